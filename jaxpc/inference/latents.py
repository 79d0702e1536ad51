"""Which leaf distribution emitted each variable: an HMM's hidden states, for one."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxpc.circuit.circuit import Circuit
from jaxpc.engine.batches import over_row_shards
from jaxpc.engine.calls import query
from jaxpc.engine.descend import best_units, draw_units
from jaxpc.engine.evaluate import log_values
from jaxpc.engine.feeds import log_offset
from jaxpc.engine.rows import Rows
from jaxpc.inference.asking import answer
from jaxpc.inference.assignments import draw_assignments, draw_shape
from jaxpc.inference.components import with_summed_components
from jaxpc.inference.coupled import coupled_posteriors
from jaxpc.inference.evidence import evidence, require_possible
from jaxpc.inference.parts import Part, Parts, Piece
from jaxpc.inference.scores import scored
from jaxpc.inference.states import (
    chosen_states,
    joining_variables,
    piece_posteriors,
    piece_values,
)
from jaxpc.transforms.building.banks import has_copies
from jaxpc.util.draws import draw_category
from jaxpc.util.logspace import log_softmax, logsumexp


def latent_posteriors(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Float[Array, "*batch variables states"]:
    """For each variable, the posterior of the latent state that selects its leaf distribution.

    These are an HMM's smoothed states, and a hidden Chow-Liu tree's latents. Restructuring and
    logical constraints leave their numbers unchanged. In a product of models a state is a tuple,
    in row-major order, and in a mixture the components' states follow one another. For the latents
    of inner vtree nodes, ask for the `marginals` of `augment(circuit)`.

    Args:
        circuit: Any circuit.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask. With one, a product with variables in its labels may take a pass for
            each variable and each state of its first operand.
        lengths: Each row's number of steps, as for `log_value`. Past its end all is 0.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        Probabilities, padded with zeros where a variable has fewer states. Under `jax.jit`,
        impossible evidence gives all zeros.

    Raises:
        ValueError: In an eager call, if the evidence is impossible.
        TooLargeError: If those passes would take over 1e14 flops for each row.

    Example:
        >>> sticky = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], 3)
        >>> np.asarray(pc.latent_posteriors(sticky, [0, 1, 0]), float)[:, 0].round(2).tolist()
        [0.75, 0.67, 0.75]
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    values, posteriors = answer(
        row_posteriors, circuit, given, bool(joining_variables(circuit, given))
    )
    require_possible(values, given, "condition")
    return given.unflatten(given.cut(posteriors, 0))


def latent_path(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Int[Array, "*batch variables"]:
    """The states of `latent_posteriors` in the most likely joint assignment of all latents.

    For an HMM this is the Viterbi path. The components of mixture emissions are summed out.

    Args:
        circuit: Any circuit.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask. Unobserved variables are summed out of their leaves.
        lengths: Each row's number of steps, as for `log_value`, in an HMM or a mixture or product
            of them. Past its end the path is -1.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        A state for each variable. Under `jax.jit`, impossible evidence gives -1 throughout.

    Raises:
        ValueError: In an eager call, if the evidence is impossible.
        StructureError: If mixture emissions meet another operand's leaves at a variable that may
            be unobserved, or another model's under `state_log_weights`.
        TooLargeError: If a product is too large without its unobserved variables in labels. Under
            a traced mask, any variable may be unobserved.

    Example:
        >>> sticky = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], 3)
        >>> pc.latent_path(sticky, [0, 1, 0]).tolist()
        [0, 0, 0]
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    if (joining := joining_variables(circuit, given)) and not has_copies(circuit):
        # The circuit's own graph serves every mask, so they share one program.
        joining = tuple(circuit.variables.tolist())
    values, path = answer(_path, circuit, given, joining, maximum=True)
    require_possible(values, given, "condition")
    return given.unflatten(given.cut(path, -1))


def sample_latents(
    key: PRNGKeyArray,
    circuit: Circuit,
    shape: int | Sequence[int] = (),
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Int[Array, "*shape_and_batch variables"]:
    """Independent joint samples of the states of `latent_posteriors`, given the evidence.

    For an HMM these are hidden paths, drawn from their posterior.

    Args:
        key: A random key.
        circuit: Any circuit.
        shape: How many paths to draw for each row of `x`.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask.
        lengths: Each row's number of steps, as for `log_value`. Past its end a path is -1.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        `[*shape, *batch, variables]`. Under `jax.jit`, impossible evidence gives -1 throughout.

    Raises:
        ValueError: In an eager call, if the evidence is impossible.

    Example:
        >>> frozen = pc.hmm([0.5, 0.5], np.eye(2), [[1, 0], [0.5, 0.5]], 3)
        >>> pc.sample_latents(jax.random.key(0), frozen, 2, [0, 1, 0]).tolist()
        [[1, 1, 1], [1, 1, 1]]
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    shape, joined = draw_shape(shape), bool(joining_variables(circuit, given))
    full_shape = (*shape, *given.batch, circuit.num_vars)
    if 0 in shape:
        return jnp.zeros(full_shape, jnp.int32)
    ask = functools.partial(_draw_paths, key=key)
    values, paths = answer(ask, circuit, given, math.prod(shape), joined)
    require_possible(values, given, "sample")
    return given.cut(paths.swapaxes(1, 2), -1).transpose(2, 0, 1).reshape(full_shape)


@query(2)
@over_row_shards
def row_posteriors(circuit: Circuit, rows: Rows, joined: bool) -> tuple[Array, Array]:
    """`joined` says that unobserved variables may link the operands of a product."""
    parts = Parts(circuit, rows)
    width, coupled = int(parts.numbers.counts.max()), joined and rows.lengths is None

    def of(part: Part) -> tuple[Array, Array]:
        found = None
        if coupled and part.own is None and len(part.graphs) > 1 and not rows.states:
            found = coupled_posteriors(parts, part)
        values, joint, numbers = found or _by_pieces(
            parts, part, circuit.variables.tolist() * joined
        )
        return values, _placed(joint, part.base[:, None] + numbers, width)

    values, tables = zip(*map(of, parts.parts), strict=True)
    if len(values) == 1:
        return values[0], jnp.where(values[0][:, None, None] != -jnp.inf, tables[0], 0)
    shares = jnp.exp(log_softmax(jnp.stack(values, 1)))
    return logsumexp(jnp.stack(values), 0), (jnp.stack(tables, 3) * shares[:, None, None]).sum(3)


def _by_pieces(parts: Parts, part: Part, joining: list[int]) -> tuple[Array, Array, np.ndarray]:
    """The log values, `[row, variable, tuple]` posteriors, and each tuple's state less the base."""
    shape = parts.rows.x.shape
    values, tables, numbers = [], [], np.zeros((shape[1], 1), int)
    for piece in parts.pieces(part, joining):
        if not piece.states:
            values.append(piece_values(piece))
            continue
        (own, table), stride = piece_posteriors(piece), np.zeros(shape[1], int)
        stride[piece.columns] = piece.stride
        if len(piece.columns) < shape[1]:
            # A variable that the piece lacks is in its state 0.
            lacking = jnp.zeros((*shape, table.shape[2]), table.dtype).at[..., 0].set(1)
            table = lacking.at[:, piece.columns].set(table)
        steps = stride[:, None, None] * np.arange(table.shape[2])
        numbers = (numbers[..., None] + steps).reshape(shape[1], -1)
        values.append(own)
        tables.append(table)
    total = functools.reduce(jnp.add, values)
    return total, functools.reduce(_outer, tables or [jnp.ones((*shape, 1), total.dtype)]), numbers


def _outer(a: Array, b: Array) -> Array:
    return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:2], -1)


def _placed(joint: Array, states: np.ndarray, width: int) -> Array:
    """From `[row, variable, tuple]`, and the state of each `[variable, tuple]`."""
    if np.array_equal(states, np.broadcast_to(np.arange(width), (len(states), width))):
        return joint
    # Tuples past a variable's own numbers of states have probability 0, wherever they land.
    variables = np.arange(len(states), dtype=np.int32)[:, None]
    total = jnp.zeros((*joint.shape[:2], width), joint.dtype)
    return total.at[:, variables, states.astype(np.int32)].add(joint, mode="drop")


@query(2)
@over_row_shards
def _path(circuit: Circuit, rows: Rows, joining: tuple[int, ...]) -> tuple[Array, Array]:
    def best(piece: Piece) -> tuple[Array, Array]:
        return best_units(piece.circuit, with_summed_components(piece).rows)

    values, paths = _each_part(circuit, rows, joining, 1, best)
    best_path = jnp.take_along_axis(paths[:, :, 0], values.argmax(0)[None, :, None], 0)[0]
    return values.max(0), jnp.where(values.max(0)[:, None] > -jnp.inf, best_path, -1)


@query(2, 3)
@over_row_shards
def _draw_paths(
    circuit: Circuit, rows: Rows, draws: int, joined: bool, *, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The log values, and `[row, draw, variable]` states."""
    keys = (jax.random.fold_in(key, number) for number in itertools.count())
    if joined and has_copies(circuit) and not rows.states and rows.lengths is None:
        # The operands' latents may never meet in a layer. Given all values they are independent.
        values, x = draw_assignments(circuit, rows, draws, key=next(keys))
        paths = _draw_paths(circuit, Rows(x.reshape(-1, x.shape[2])), 1, False, key=next(keys))[1]
        return values, paths.reshape(x.shape)

    def drawn(piece: Piece) -> tuple[Array, Array | None]:
        if not piece.states:
            return log_values(piece.circuit, piece.rows), None
        return draw_units(next(keys), piece.circuit, piece.rows, draws)

    values, paths = _each_part(circuit, rows, circuit.variables.tolist() * joined, draws, drawn)
    if len(values) > 1:
        logs = jnp.broadcast_to(values.T[:, None], (len(rows.x), draws, len(values)))
        paths = jnp.take_along_axis(paths, draw_category(next(keys), logs)[None, ..., None], 0)
    total = logsumexp(values, 0)
    return total, jnp.where(total[:, None, None] > -jnp.inf, paths[0], -1)


def _each_part(
    circuit: Circuit,
    rows: Rows,
    joining: Sequence[int],
    draws: int,
    choose: Callable[[Piece], tuple],
) -> tuple[Float[Array, "part row"], Int[Array, "part row draw variable"]]:
    """Each part's log values and states, from the derivations that `choose` finds in its pieces."""
    parts, found = Parts(*jax.lax.stop_gradient((circuit, rows))), []
    for part in parts.parts:
        total, path = jnp.array(0.0), jnp.asarray(part.base, np.int32)
        path = jnp.broadcast_to(path, (len(rows.x), draws, circuit.num_vars))
        for piece in parts.pieces(part, joining):
            values, choices = choose(piece)
            total += values + log_offset(piece.circuit)
            path += chosen_states(piece, choices, circuit.num_vars) if piece.states else 0
        found.append((total, path))
    values, paths = map(jnp.stack, zip(*found, strict=True))
    return values, paths
