"""Batches terms into steps of a few shapes, so that compile time does not grow with the circuit."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.graph import Pattern
from jaxpc.engine.compile.lower import ZERO, Lowered, Terms
from jaxpc.util.arrays import offsets, unique_rows


class Hardware(NamedTuple):
    """What a step should look like on a device, in numbers read or written.

    Attributes:
        overhead: The cost of starting a step.
        footprint: The most that a step should touch. On a CPU it should stay in the cache.
        lookup: The cost of finding a block, in rows.
    """

    overhead: int
    footprint: int
    lookup: int = 0


CPU = Hardware(overhead=2**13, footprint=2**17)
# XLA shares a gather among the cores whatever its size, which pays only if it is large.
CPU_SPARSE = Hardware(overhead=2**14, footprint=2**18, lookup=48)
ACCELERATOR = Hardware(overhead=2**20, footprint=2**25)
# A lone lane reads slices in place of gathers, and shares more of its code with other kernels.
_ONE_LANE = 0.85


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """The steps that share one compiled loop body. A step computes one block in each lane.

    Attributes:
        pattern: The contraction.
        out: `[step, lane]` blocks, `ZERO` in unused lanes.
        children: One or two `[step, lane, edge]` arrays of blocks, padded with `ZERO`.
        lookups: For each child, the inputs whose table it is read from, or -1 for a stored block.
        weight: `[step, lane, edge]` monomials, or None if all weights are 1.
        pages: For each table, `[step, lane]` pages, or the one page that all steps share.
        level: Each step's level. It reads only blocks of lower levels.
    """

    pattern: Pattern
    out: np.ndarray
    children: tuple[np.ndarray, ...]
    lookups: tuple[int, ...]
    weight: np.ndarray | None
    pages: tuple[np.ndarray | int, ...]
    level: np.ndarray

    @property
    def lanes(self) -> int:
        return self.out.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape(self.pattern.out)

    @property
    def child_shapes(self) -> tuple[tuple[int, ...], ...]:
        axes = self.pattern.left, self.pattern.right
        return tuple(self.pattern.shape(each) for each in axes[: len(self.children)])

    def edited(self, edit: Callable[[np.ndarray, int], np.ndarray]) -> "Kernel":
        """The kernel with `edit(array, its padding)` in place of each `[step, lane]` array."""

        def unless_shared(numbers: np.ndarray | int) -> np.ndarray | int:
            return numbers if isinstance(numbers, int) else edit(numbers, 0)

        return dataclasses.replace(
            self,
            out=edit(self.out, ZERO),
            children=tuple(edit(child, ZERO) for child in self.children),
            weight=None if self.weight is None else edit(self.weight, -1),
            pages=tuple(map(unless_shared, self.pages)),
        )

    def with_idle_step(self) -> "Kernel":
        """The kernel with one more step, which adds up zeros."""
        return self.edited(lambda own, zero: np.concatenate([own, np.full_like(own[:1], zero)]))


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    lowered: Lowered
    kernels: list[Kernel]

    @cached_property
    def step_starts(self) -> np.ndarray:
        """Steps are numbered kernel by kernel; this is where each kernel's start."""
        return offsets(np.array([len(kernel.level) for kernel in self.kernels], int))

    @cached_property
    def levels(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(kernel.level for kernel in self.kernels)])

    @cached_property
    def order(self) -> np.ndarray:
        """The steps in the order in which they run."""
        return np.argsort(self.levels, kind="stable")

    @cached_property
    def order_kernels(self) -> np.ndarray:
        return np.searchsorted(self.step_starts, self.order, "right") - 1


def schedule(lowered: Lowered, rows: int, hardware: Hardware) -> Schedule:
    """Steps that suit a batch of so many rows."""
    terms, starts = lowered.terms, lowered.input_starts
    rows += hardware.lookup
    lookup_of = np.array([i if on else -1 for i, on in enumerate(lowered.looked_up)] + [-1])
    left, right = lowered.left[terms.first], lowered.right[terms.first]
    lookups = [lookup_of[np.searchsorted(starts, each, "right") - 1] for each in (left, right)]
    kinds, kind = unique_rows(np.column_stack([terms.pattern, right != ZERO, *lookups]))
    by_kind = np.split(np.argsort(kind, kind="stable"), offsets(np.bincount(kind))[1:-1])
    kernels = []
    for (number, binary, *sources), members in zip(kinds.tolist(), by_kind, strict=False):
        own, pattern = terms.select(members), lowered.patterns[number]
        cost = rows * (pattern.count(pattern.left) + pattern.count(pattern.right))
        arities = _padded_arities(own.arity, cost, hardware)
        for arity in np.unique(arities).tolist():
            group = own.select(arities == arity)
            lanes = _lanes(group, pattern, arity, rows, hardware)
            kernels.append(_kernel(lowered, group, arity, lanes, tuple(sources[: 1 + binary])))
    kernels.sort(key=lambda kernel: (kernel.level[0], kernel.level[-1]))
    return Schedule(lowered, kernels)


def _padded_arities(counts: np.ndarray, edge_cost: int, hardware: Hardware) -> np.ndarray:
    """Rounds edge counts up to a few values: each costs a kernel, and padding costs time."""
    bucket = np.ceil(np.log2(counts)).astype(int)
    arity, allowance = np.zeros_like(counts), counts.sum() / 16 + 8 * hardware.overhead / edge_cost
    current = 0
    for each in np.unique(bucket)[::-1]:
        members = bucket == each
        widest = counts[members].max()
        if not current or members.sum() * (current - widest) > allowance:
            current = widest
        arity[members] = current
    return arity


def _lanes(terms: Terms, pattern: Pattern, arity: int, rows: int, hardware: Hardware) -> int:
    per_level = np.unique(terms.level, return_counts=True)[1]
    children = pattern.count(pattern.left) + pattern.count(pattern.right)
    touched = rows * (arity * children + pattern.count(pattern.out))
    for position, table in enumerate(pattern.tables):
        touched += pattern.count(table.axes) * bool(np.ptp(terms.pages[:, position]))
    most = max(1, min(int(per_level.max()), hardware.footprint // touched))
    candidates = {most} | {2**power for power in range(int(math.log2(most)) + 1)}

    def time(lanes: int) -> float:
        steps = int((-(-per_level // lanes)).sum())
        return steps * (hardware.overhead + lanes * touched) * (_ONE_LANE if lanes == 1 else 1)

    return min(sorted(candidates), key=time)


def _kernel(
    lowered: Lowered, terms: Terms, arity: int, lanes: int, lookups: tuple[int, ...]
) -> Kernel:
    terms = terms.select(np.argsort(terms.level, kind="stable"))
    levels, level, per_level = np.unique(terms.level, return_inverse=True, return_counts=True)
    steps = -(-per_level // lanes)
    position = offsets(steps)[level] * lanes + np.arange(len(level)) - offsets(per_level)[level]

    def laid_out(values: np.ndarray, padding: int) -> np.ndarray:
        table = np.full((steps.sum() * lanes, *values.shape[1:]), padding, np.int32)
        table[position] = values
        return table.reshape(-1, lanes, *values.shape[1:])

    real = np.arange(arity) < terms.arity[:, None]
    edges = terms.first[:, None] + np.arange(arity) * real
    left, right, weight = (
        laid_out(np.where(real, column[edges], -1), -1)
        for column in (lowered.left, lowered.right, lowered.weight)
    )
    pattern = lowered.patterns[terms.pattern[0]]
    pages = terms.pages.T[: len(pattern.tables)]
    return Kernel(
        pattern=pattern,
        out=laid_out(terms.out, ZERO),
        children=(left, right)[: len(lookups)],
        lookups=lookups,
        weight=weight if (weight >= 0).any() else None,
        pages=tuple(laid_out(page, 0) if np.ptp(page) else int(page[0]) for page in pages),
        level=np.repeat(levels, steps),
    )
