"""The least solutions of the equations that unit rules and empty rules give."""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxpc.models.grammars.formula import Formula

# A sum of terms, as each term's coefficient: a position in a `Formula`.
Row = dict[Any, int]
# A coefficient, and at most two unknowns that it multiplies.
Monomial = tuple[int, tuple[int, ...]]
# At worst Newton's method gains a bit a step, and once it is close it doubles its bits.
_NEWTON_STEPS = 32
_CONSTANT = ()


class DivergenceError(ArithmeticError):
    """An unknown, the error's argument, is infinite."""


def solve_linear(formula: Formula, rows: dict[int, Row]) -> None:
    """Eliminates, in place, every term that is itself the key of a row."""

    def substitute(row: Row, unknown: int) -> None:
        coefficient = row.pop(unknown)
        for term, value in rows[unknown].items():
            row[term] = formula.add(row.get(term), formula.multiply(coefficient, value))

    for component in _components(rows):
        for row in (rows[unknown] for unknown in component):
            for solved in [term for term in row if term in rows and term not in component]:
                substitute(row, solved)
        for unknown in component:
            if (loop := rows[unknown].pop(unknown, None)) is not None:
                if not formula.converges(loop):
                    raise DivergenceError(unknown)
                series = formula.star(loop)
                rows[unknown] = {t: formula.multiply(series, v) for t, v in rows[unknown].items()}
            for other in component:
                if unknown in rows[other]:
                    substitute(rows[other], unknown)


def solve_quadratic(formula: Formula, system: Mapping[int, Sequence[Monomial]]) -> dict[int, int]:
    """The least solution of `x = f(x)`, in which every unknown must be positive."""
    solution: dict[int, int] = {}
    needs = {x: [y for _, factors in terms for y in factors] for x, terms in system.items()}
    for component in _components(needs):
        own: list[tuple[int, Monomial]] = []
        for unknown in component:
            for coefficient, factors in system[unknown]:
                for factor in factors:
                    if factor not in component:
                        coefficient = formula.multiply(coefficient, solution[factor])
                own.append((unknown, (coefficient, tuple(f for f in factors if f in component))))
        solution |= _newton(formula, own)
    return solution


def _newton(formula: Formula, terms: list[tuple[int, Monomial]]) -> dict[int, int]:
    """From 0. The residual after a step is the quadratic part of `f` at that step, so nothing is
    subtracted, and all of it can be done in log space."""
    x: dict[int, int] = {}
    step: dict[int, int] = {}

    def add(row: Row, term: Any, value: int) -> None:
        row[term] = formula.add(row.get(term), value)

    for _ in range(_NEWTON_STEPS):
        rows: dict[int, Row] = {unknown: {} for unknown, _ in terms}
        for unknown, (coefficient, factors) in terms:
            if len(factors) == 2:
                for varied, held in (factors, factors[::-1]):
                    if held in x:
                        add(rows[unknown], varied, formula.multiply(coefficient, x[held]))
                if all(factor in step for factor in factors):
                    square = formula.multiply(step[factors[0]], step[factors[1]])
                    add(rows[unknown], _CONSTANT, formula.multiply(coefficient, square))
            elif factors or not x:
                add(rows[unknown], factors[0] if factors else _CONSTANT, coefficient)
        solve_linear(formula, rows)
        step = {unknown: row[_CONSTANT] for unknown, row in rows.items() if row}
        for unknown, value in step.items():
            add(x, unknown, value)
        if all(len(factors) < 2 for _, (_, factors) in terms):
            break
    return x


def _components(needs: Mapping[int, Collection]) -> Iterator[dict[int, None]]:
    """The strongly connected components as ordered sets, each after those that it needs."""
    if len(needs) <= 1:
        yield dict.fromkeys(needs)
        return
    index = {unknown: i for i, unknown in enumerate(needs)}
    pairs = [(index[x], index[y]) for x, terms in needs.items() for y in terms if y in index]
    ends = np.array(pairs, np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(index), len(index)))
    count, label = connected_components(graph, connection="strong")
    members: list[dict[int, None]] = [{} for _ in range(count)]
    for unknown, i in index.items():
        members[label[i]][unknown] = None
    order = graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for later, earlier in label[ends].tolist():
        if later != earlier:
            order.add(later, earlier)
    yield from (members[i] for i in order.static_order())
