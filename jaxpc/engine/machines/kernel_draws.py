"""One step of the pass down through a kernel in log space, which picks an edge and its indices."""

import functools
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpc.circuit.graph import Pattern
from jaxpc.engine.compile.schedule import Kernel
from jaxpc.engine.loops import take
from jaxpc.engine.semirings.base import EDGE, LANE, ROW, Operands
from jaxpc.engine.semirings.contract import Names, Tensor, contraction_order, log_pairwise
from jaxpc.engine.semirings.logarithmic import Logarithmic
from jaxpc.util.draws import gumbel, noise_needed, pick

# A layer's indices are chosen in stages if that pays for its draws, counted as at least so many.
# Each stage is charged so many operations for being compiled.
_FEWEST_DRAWS, _STAGE_COST = 16, 2**16


class _Stage(NamedTuple):
    """Indices that are chosen together, given those of earlier stages.

    Attributes:
        tensors: Those that score the choice. The operands' come first, and then each stage's
            product, from the last stage back.
        free: The indices to choose.
        options: Their sizes.
        kept: The indices of the tensors' product, which an earlier stage has among its tensors.
    """

    tensors: tuple[int, ...]
    free: Names
    options: tuple[int, ...]
    kept: Names


def stages_of(kernel: Kernel, draws: int = 1) -> list[_Stage]:
    edges, draws = kernel.children[0].shape[2], max(draws, _FEWEST_DRAWS)
    return _plan_stages(kernel.pattern, edges, len(kernel.children), draws)


@functools.lru_cache(maxsize=4096)
def _plan_stages(pattern: Pattern, edges: int, children: int, draws: int) -> list[_Stage]:
    """Undoes the layer's contractions one by one, as far as choosing all at once would be dear."""
    sizes: dict[Hashable, int] = dict([(EDGE, edges), *enumerate(pattern.sizes)])
    names: list[Names] = [(EDGE, *axes) for axes in (pattern.left, pattern.right)[:children]]
    names += [table.axes for table in pattern.tables]

    def stage(tensors: list[int], kept: Names) -> _Stage:
        free = tuple(n for n in sizes if n not in kept and any(n in names[t] for t in tensors))
        return _Stage(tuple(tensors), free, tuple(sizes[name] for name in free), kept)

    pending, later, spent = list(range(len(names))), [], 0  # type: ignore[var-annotated]
    best = [stage(pending, pattern.out)]
    least = draws * math.prod(best[0].options)
    if least <= _STAGE_COST:
        return best
    for i, j, kept in contraction_order(tuple(names), pattern.out, tuple(sizes.items()))[:-1]:
        later.insert(0, stage([pending.pop(j), pending.pop(i)], kept))
        pending.append(len(names))
        names.append(kept)
        entries = math.prod(sizes[name] for name in kept)
        spent += _STAGE_COST + (entries + draws) * math.prod(later[0].options)
        first = stage(pending, pattern.out)
        if (cost := spent + draws * math.prod(first.options)) < least:
            best, least = [first, *later], cost
    return best


def choose(
    kernel: Kernel,
    semiring: Logarithmic,
    operands: Operands,
    entry: Int[Array, "lane row draw"],
    key: PRNGKeyArray | None,
) -> tuple[Int[Array, "lane row draw"], list[Int[Array, "lane row draw"]]]:
    """Given an entry of each lane's block: one of its edges, and the children's entries."""
    pattern, stages, noise = kernel.pattern, stages_of(kernel, entry.shape[2]), None
    needed = sum(noise_needed(math.prod(stage.options)) for stage in stages)
    if key is not None and needed:
        noise = gumbel(key, (*entry.shape, needed), operands.left.body.dtype)
    tensors = operands.tensors(pattern, operands.bodies())
    per_edge = [] if operands.weight is None else [tensors.pop(len(kernel.children))]
    if (shifts := semiring.shifts(operands)) is not None:
        per_edge.append(Tensor(shifts, (LANE, EDGE, ROW)))
    for tensor in per_edge:
        array, names = tensors[0]
        tensors[0] = Tensor(array + tensor.aligned(names), names)
    for stage in reversed(stages[1:]):
        a, b = (tensors[each] for each in stage.tensors)
        names = (*(name for name in (LANE, ROW) if name in a.names + b.names), *stage.kept)
        tensors.append(Tensor(log_pairwise(semiring.reduce, a, b, names), names))

    lane, row, _ = np.indices((*entry.shape[:2], 1), np.int32, sparse=True)
    given = {LANE: lane, ROW: row, **_digits(entry, pattern.out, kernel.shape)}
    for stage in stages:
        best = jnp.zeros_like(entry)
        if (count := math.prod(stage.options)) > 1:
            score = _scores([tensors[each] for each in stage.tensors], given, stage, entry.shape)
            if noise is None:
                best = jax.lax.argmax(score, 3, jnp.int32)
            else:
                own, noise = jnp.split(noise, [noise_needed(count)], -1)
                best = pick(score, own)
        given |= _digits(best, stage.free, stage.options)
    children = []
    for axes in (pattern.left, pattern.right)[: len(kernel.children)]:
        child = jnp.zeros_like(entry)
        for axis in axes:
            child = child * pattern.sizes[axis] + given[axis]
        children.append(child)
    return given[EDGE], children


def _scores(
    tensors: list[Tensor], given: dict, stage: _Stage, shape: tuple[int, ...]
) -> Float[Array, "lane row draw option"]:
    """The sum of the tensors at the given indices, for every value of the free ones."""
    total = jnp.zeros((*shape, *stage.options), tensors[0].array.dtype)
    for tensor in tensors:
        fixed = tuple(name for name in tensor.names if name not in stage.free)
        array, position = tensor.aligned(fixed + stage.free), np.zeros((1, 1, 1), np.int32)
        for name, size in zip(fixed, array.shape, strict=False):
            position = position * size + given[name]
        total += take(array.reshape(-1, *array.shape[len(fixed) :]), position)
    return total.reshape(*shape, -1)


def _digits(number: Array, names: Names, sizes: tuple[int, ...]) -> dict:
    """The row-major indices that a flat one stands for."""
    digits = {}
    for name, size in zip(names[::-1], sizes[::-1], strict=True):
        digits[name], number = (
            jax.lax.rem(number, np.int32(size)),
            jax.lax.div(number, np.int32(size)),
        )
    return digits
