"""Tables that are contractions of other tables, such as the message from a chain's prefix."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.graph import Pattern
from jaxpc.engine.semirings.contract import Tensor
from jaxpc.transforms.removal.banks import Arithmetic, Remainder, within
from jaxpc.util.frozen import Constant

# In place of a bank, for the result of an earlier contraction.
RESULT = -1


class Contraction(NamedTuple):
    """An einsum of tables. Each has a page of its bank, or the number of an earlier contraction."""

    pattern: Pattern
    pages: tuple[int, ...]

    @property
    def needs(self) -> list[int]:
        pairs = zip(self.pattern.tables, self.pages, strict=True)
        return [page for table, page in pairs if table.bank == RESULT]


class Contracted(Remainder):
    """Results of one size, from stages that are each one `scan` of batched einsums.

    Results wait in *slots*, of which each size has its own, and a slot is reused once it is read.

    Attributes:
        first: The bank that the patterns call 0.
        patterns: Each stage's einsum.
        stages: Each `[iteration, batch, table + 1]`: the tables' pages or slots, then the result's.
        outputs: The slots that are this bank's pages.
        width: The size of a page.
    """

    first: int = eqx.field(static=True)
    patterns: tuple[Pattern, ...] = eqx.field(static=True)
    stages: tuple[Constant, ...] = eqx.field(static=True)
    outputs: Constant = eqx.field(static=True)
    width: int = eqx.field(static=True)
    support: Constant | None = eqx.field(static=True, default=None)

    def compute(self, circuit: Circuit, arithmetic: Arithmetic) -> Any:
        read = {table.bank for pattern in self.patterns for table in pattern.tables} - {RESULT}
        banks = {bank: arithmetic.weights(circuit, self.first + bank) for bank in sorted(read)}
        slots = {
            size: arithmetic.from_logs(circuit, jnp.zeros((count, size)))
            for size, count in self._slots().items()
        }
        for pattern, stage in zip(self.patterns, self.stages, strict=True):
            step = functools.partial(_step, arithmetic, pattern, banks)
            if len(stage.array) == 1:
                slots = step(slots, jnp.asarray(stage.array[0]))[0]
            else:
                slots = jax.lax.scan(jax.checkpoint(step), slots, jnp.asarray(stage.array))[0]
        return slots[self.width][self.outputs.array]

    def _slots(self) -> dict[int, int]:
        counts: dict[int, int] = collections.defaultdict(int)
        for pattern, stage in zip(self.patterns, self.stages, strict=True):
            size = pattern.count(pattern.out)
            counts[size] = max(counts[size], int(stage.array[..., -1].max()) + 1)
        return counts

    def shifted(self, weights: int, leaves: int) -> Self:
        return dataclasses.replace(self, first=self.first + weights)

    def fits(self, circuit: Circuit, position: int) -> bool:
        slots, total = self._slots(), sum(stage.array.size for stage in self.stages)
        for pattern, stage in zip(self.patterns, self.stages, strict=True):
            limits = []
            for bank, axes in pattern.tables:
                if bank == RESULT:
                    limits.append(slots[pattern.count(axes)])
                elif 0 <= self.first <= self.first + bank < position:
                    limits.append(circuit.weights[self.first + bank].size // pattern.count(axes))
                else:
                    return False
            if stage.array.ndim != 3 or not within(stage.array, np.array([*limits, total])):
                return False
        return within(self.outputs.array, slots[self.width])

    @property
    def size(self) -> int:
        return len(self.outputs.array) * self.width

    def nonzero(self) -> np.ndarray | None:
        return None if self.support is None else self.support.array


def _step(
    arithmetic: Arithmetic,
    pattern: Pattern,
    banks: dict[int, Any],
    slots: dict[int, Any],
    pages: Array,
) -> tuple[dict[int, Any], None]:
    tensors = []
    for i, (bank, axes) in enumerate(pattern.tables):
        source = slots[pattern.count(axes)] if bank == RESULT else banks[bank]
        source = source.reshape(-1, *pattern.shape(axes))
        # A table that is tied is not copied for each member of the batch.
        tied = len(source) == 1 and i > 0
        tensors.append(
            Tensor(source[0], axes) if tied else Tensor(source[pages[:, i]], ("b", *axes))
        )
    size = pattern.count(pattern.out)
    result = arithmetic.contract(tensors, ("b", *pattern.out)).reshape(-1, size)
    written = jax.tree.map(lambda old, new: old.at[pages[:, -1]].set(new), slots[size], result)
    return {**slots, size: written}, None


def contracted(work: Sequence[Contraction], outputs: Sequence[int]) -> Contracted:
    """The bank of these results, which have one size. No result may be read twice."""
    slot: dict[int, int] = {}
    free: dict[int, list[int]] = collections.defaultdict(list)
    fresh: dict[int, Iterator[int]] = collections.defaultdict(itertools.count)
    batches = []

    def size(number: int) -> int:
        return math.prod(work[number].pattern.shape(work[number].pattern.out))

    for pattern, batch in _batches(work, outputs):
        for needed in (needed for number in batch for needed in work[number].needs):
            free[size(needed)].append(slot[needed])
        rows = []
        for number in batch:
            slot[number] = free[own].pop() if free[own := size(number)] else next(fresh[own])
            pairs = zip(pattern.tables, work[number].pages, strict=True)
            rows.append([*(slot[p] if t.bank == RESULT else p for t, p in pairs), slot[number]])
        batches.append((pattern, rows))
    runs = [
        (pattern, Constant(np.array([rows for _, rows in run], np.int32)))
        for (pattern, _), run in itertools.groupby(batches, lambda own: (own[0], len(own[1])))
    ]
    patterns, stages = zip(*runs, strict=True)
    pages = Constant(np.array([slot[number] for number in outputs], np.int32))
    return Contracted(0, patterns, stages, pages, size(outputs[0]))


def _batches(
    work: Sequence[Contraction], outputs: Sequence[int]
) -> Iterator[tuple[Pattern, list[int]]]:
    """All that the outputs need. It stays with one pattern while it can, which makes long runs."""
    ready: dict[Pattern, list[int]] = {}
    reader: dict[int, int] = {}
    waiting, pending = {}, list(outputs)
    for number in pending:
        needs = work[number].needs
        reader |= dict.fromkeys(needs, number)
        waiting[number] = len(needs)
        pending += needs
        if not needs:
            ready.setdefault(work[number].pattern, []).append(number)
    pattern = next(iter(ready))
    while ready:
        pattern = pattern if pattern in ready else next(iter(ready))
        yield pattern, (batch := ready.pop(pattern))
        for number in (reader[done] for done in batch if done in reader):
            waiting[number] -= 1
            if not waiting[number]:
                ready.setdefault(work[number].pattern, []).append(number)
