"""Sparse relations over named variables, and their natural joins."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.budget import Budget
from jaxpc.structure.arrays import match, row_keys, unique_rows

# A node of the source, and which of its variables is meant.
Name = tuple[int, int]
Names = tuple[Name, ...]
# A join's entries are kept, and later copied, sorted and projected.
_BYTES_PER_ENTRY = 24


class Relation(NamedTuple):
    names: Names
    rows: np.ndarray

    def columns(self, names: Sequence[Name]) -> np.ndarray:
        return self.rows[:, [self.names.index(name) for name in names]]


class Algebra:
    """Joins and projections that are computed once for equal inputs, as tied layers' are."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.tables: dict[tuple, np.ndarray] = {}
        self.results: dict[tuple, tuple] = {}

    def relation(self, names: Names, rows: np.ndarray) -> Relation:
        """Equal tables become one array, which lives as long as this and so is known by its id."""
        rows = rows.astype(np.int32, copy=False)
        return Relation(names, self.tables.setdefault((rows.shape, rows.tobytes()), rows))

    def join(self, a: Relation, b: Relation) -> Relation:
        shared = [name for name in b.names if name in a.names]
        new = [name for name in b.names if name not in a.names]
        places = [(a.names.index(name), b.names.index(name)) for name in shared]
        key = id(a.rows), id(b.rows), *places
        if key not in self.results:
            keys = row_keys(np.concatenate([a.columns(shared), b.columns(shared)]))
            row_bytes = _BYTES_PER_ENTRY * (len(a.names) + len(new))
            i, j = match(
                keys[: len(a.rows)],
                keys[len(a.rows) :],
                lambda count: self.budget.spend(count * row_bytes),
            )
            self.results[key] = (np.column_stack([a.rows[i], b.columns(new)[j]]),)
        return Relation(a.names + tuple(new), *self.results[key])

    def project(self, a: Relation, names: Names) -> tuple[Relation, np.ndarray]:
        """The distinct rows over some of the names, in order, and each row's place among them."""
        key = id(a.rows), "project", *map(a.names.index, names)
        if key not in self.results:
            rows, position = unique_rows(a.columns(names))
            self.results[key] = self.relation(names, rows).rows, position.astype(np.int32)
        rows, position = self.results[key]
        return Relation(names, rows), position

    def components(self, relations: list[Relation]) -> list[Relation]:
        """Joins the relations that are connected by shared names, never by a cross product."""
        joined, pending = [], list(relations)
        while pending:
            current = pending.pop(0)
            while linked := [i for i, r in enumerate(pending) if set(r.names) & set(current.names)]:
                current = self.join(current, pending.pop(linked[0]))
            joined.append(current)
        return joined
