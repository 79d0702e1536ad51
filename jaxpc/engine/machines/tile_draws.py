"""Sampling and backtracking on tiles: picks a value for every index, from the root down."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpc.engine.compile.pairs import Network
from jaxpc.engine.compile.tiles import ABSENT, Tiling, index_groups, offset
from jaxpc.engine.loops import take
from jaxpc.util.arrays import ranges
from jaxpc.util.draws import gumbel
from jaxpc.util.logspace import finite_part

# One step compares some joint values of a pair's summed indices. It takes as long to start as it
# takes to score this many.
_STEP_COST = 512


def choose_values(
    net: Network, up: Tiling, pool: Float[Array, "entry row"], draws: int, key: PRNGKeyArray | None
) -> Int[Array, "index row draw"]:
    """Random derivations, or with no key the best, from the pool of a pass up in log space."""
    rows, spare = pool.shape[1], len(net.sizes)
    values = jnp.zeros((spare + 1, rows, draws), jnp.int32)
    pairs = [(pair, free) for pair in net.pairs[::-1] if (free := index_groups(net, pair)[3])]
    if not pairs:
        return values

    def described(groups: list) -> np.ndarray:
        """`[pair, field, index]`: each index, its size, its place value, and its two strides."""
        table = np.tile([spare, 1, 1, *ABSENT, *ABSENT], (len(pairs), max(1, *map(len, groups)), 1))
        for own, (pair, _), group in zip(table, pairs, groups, strict=True):
            a, b = (up.layouts[each][1] for each in (pair.a, pair.b))
            for at, i in enumerate(group):
                own[at] = (
                    i,
                    net.sizes[i],
                    net.count(group[:at]),
                    *a.get(i, ABSENT),
                    *b.get(i, ABSENT),
                )
        return table.swapaxes(1, 2).astype(np.int32)

    known = described([net.indices[pair.out] for pair, _ in pairs])
    summed = described([free for _, free in pairs])
    starts = np.array([[up.layouts[each][0] for each in pair[1:3]] for pair, _ in pairs], np.int32)

    sizes, widths = summed[:, 1].prod(1), 2 ** np.arange(1, 15)
    times = (-(-sizes[:, None] // widths)).sum(0) * (_STEP_COST + widths * rows * draws)
    width = int(widths[times.argmin()])

    def offsets(table: Array, values: Array) -> Array:
        """What the `[index, ...]` values add to positions in the two operands."""
        strides = table[3:].reshape(2, 3, -1, *[1] * (values.ndim - 1)).swapaxes(0, 1)
        return offset(values[None].astype(np.uint32), strides.astype(np.uint32)).sum(1, np.int32)

    def step(carry: tuple[Array, Array, Array], given: tuple) -> tuple[tuple, None]:
        (values, top, best), (number, pair, first) = carry, given
        start, fixed, free = (take(jnp.asarray(each), pair) for each in (starts, known, summed))
        options = first + np.arange(width, dtype=np.int32)
        tried = options[None] // free[2, :, None] % free[1, :, None]
        places = start[:, None, None] + offsets(fixed, take(values, fixed[0]))
        places = places[..., None] + offsets(free, tried)[:, None, None]
        row = np.arange(rows, dtype=np.int32)[None, :, None, None]
        scores = take(pool.ravel(), places * rows + row).sum(0)
        scores = jnp.where(options[None, None] < free[1].prod(dtype=np.int32), scores, -jnp.inf)
        top, best = (jnp.where(first == 0, -jnp.inf, each) for each in (top, best))
        # Subtract the running maximum, or large logs would round the Gumbel noise away.
        shift = finite_part(new_top := jnp.maximum(top, scores.max(2)))
        scores, best = scores - shift[..., None], best + (top - shift)
        if key is not None:
            scores += gumbel(jax.random.fold_in(key, number), scores.shape, pool.dtype)
        better = scores.max(2) > best
        chosen = jnp.where(better[None], tried[:, scores.argmax(2)], take(values, free[0]))
        return (values.at[free[0]].set(chosen), new_top, jnp.maximum(best, scores.max(2))), None

    counts = -(-sizes // width)
    pair, first = np.repeat(np.arange(len(pairs)), counts), width * ranges(0 * counts, counts)
    steps = tuple(each.astype(np.int32) for each in (np.arange(len(pair)), pair, first))
    nothing = jnp.zeros((rows, draws), pool.dtype)
    return jax.lax.scan(step, (values, nothing, nothing), steps)[0][0]
