"""Weights that are sums of products of other weights, one scalar at a time."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpc.circuit.circuit import Circuit, weight_starts
from jaxpc.engine.semirings.contract import Tensor
from jaxpc.transforms.removal.banks import Arithmetic, Remainder, within
from jaxpc.util.arrays import offsets, ranges
from jaxpc.util.budget import Budget
from jaxpc.util.frozen import Constant

ONE = 0


class Summed(Remainder):
    """The results of a straight-line program, whose values are its inputs and then its steps'.

    Attributes:
        first: The bank at whose start `monomials` count 0.
        monomials: The inputs, as in a `Graph`.
        steps: `[step, 3, width]`: whether to add rather than multiply, and which two values.
        outputs: The values that are this bank's weights.
    """

    first: int = eqx.field(static=True)
    monomials: Constant = eqx.field(static=True)
    steps: Constant = eqx.field(static=True)
    outputs: Constant = eqx.field(static=True)

    def compute(self, circuit: Circuit, arithmetic: Arithmetic) -> Any:
        own, (count, _, width) = self.monomials.array, self.steps.array.shape
        inputs = arithmetic.monomials(
            circuit, np.where(own < 0, -1, own + weight_starts(circuit)[self.first])
        )

        def run(values: Any, work: tuple[Array, Array]) -> tuple[Any, None]:
            start, step = work
            pairs, out = values[step[1:]], ("width",)
            sums = arithmetic.contract([Tensor(pairs, ("pair", *out))], out)
            products = arithmetic.contract([Tensor(pairs[0], out), Tensor(pairs[1], out)], out)

            def write(old: Array, added: Array, multiplied: Array) -> Array:
                results = jnp.where(step[0] == 1, added, multiplied)
                return jax.lax.dynamic_update_slice(old, results, (start,))

            return jax.tree.map(write, values, sums, products), None

        values = jax.tree.map(lambda each: jnp.pad(each, (0, count * width)), inputs)
        work = jnp.arange(count) * width + len(own), jnp.asarray(self.steps.array)
        return jax.lax.scan(run, values, work)[0][self.outputs.array]

    def shifted(self, weights: int, leaves: int) -> Self:
        return dataclasses.replace(self, first=self.first + weights)

    def fits(self, circuit: Circuit, position: int) -> bool:
        starts, (count, _, width) = weight_starts(circuit), self.steps.array.shape
        known = len(self.monomials.array) + width * np.arange(count + 1)
        return (
            0 <= self.first <= position
            and within(self.monomials.array + 1, starts[position] - starts[self.first] + 1)
            and within(self.steps.array[:, 1:], known[:-1, None, None])
            and within(self.outputs.array, known[-1])
        )

    @property
    def size(self) -> int:
        return self.outputs.array.size


class Program:
    """Records arithmetic on arrays of values, each named by its position. The first is `ONE`."""

    def __init__(self, inputs: int, budget: Budget) -> None:
        self.inputs = self.count = inputs
        self.budget = budget
        self._levels = np.zeros(inputs, np.int32)
        self._operations = [np.empty((0, 3), np.int64)]

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result, real = np.maximum(a, b), (a != ONE) & (b != ONE)
        result[real] = self._record(False, a[real], b[real])
        return result

    def totals(self, terms: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The sum of each group's terms, in increasing order of the groups that have any."""
        order = np.argsort(group, kind="stable")
        terms, group = terms[order], group[order]
        while (odd := (np.arange(len(group)) - np.searchsorted(group, group)) % 2 == 1).any():
            second = np.flatnonzero(odd)
            terms[second - 1] = self._record(True, terms[second - 1], terms[second])
            terms, group = terms[~odd], group[~odd]
        return terms

    def bank(self, monomials: np.ndarray, outputs: np.ndarray) -> Summed:
        """The bank of these values. `monomials` are the inputs."""
        operations, levels = (
            np.concatenate(self._operations),
            self._levels[self.inputs : self.count],
        )
        read = np.unique(np.append(operations[:, 1:][operations[:, 1:] < self.inputs], ONE))
        sizes = np.bincount(levels)[1:]
        width = -(-len(levels) // len(sizes))
        starts, slot = offsets(-(-sizes // width) * width), np.empty(len(levels), int)
        slot[np.argsort(levels, kind="stable")] = ranges(starts[:-1], sizes)
        position = np.concatenate([np.searchsorted(read, np.arange(self.inputs)), len(read) + slot])
        steps = np.zeros((starts[-1], 3), np.int32)
        steps[slot] = np.column_stack([operations[:, 0], position[operations[:, 1:]]])
        steps = np.ascontiguousarray(steps.reshape(-1, width, 3).swapaxes(1, 2))
        return Summed(
            0, *map(Constant, (monomials[read], steps, position[outputs].astype(np.int32)))
        )

    def _record(self, add: bool, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        self.budget.spend_edges(len(a))
        results = self.count + np.arange(len(a))
        self.count += len(a)
        if self.count > len(self._levels):
            self._levels = np.pad(self._levels, (0, self.count))
        self._levels[results] = 1 + np.maximum(self._levels[a], self._levels[b])
        self._operations.append(np.column_stack([np.full(len(a), add), a, b]))
        return results
