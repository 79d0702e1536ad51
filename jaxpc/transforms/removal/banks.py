"""What is left of a removed variable's leaves: weights that follow from their parameters."""

import abc
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.arguments import unit_shape
from jaxpc.circuit.circuit import Circuit, bank_logs, float_dtype, monomial_logs
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.inputs import bank_tables, find_inputs, product_distribution
from jaxpc.circuit.leaves import FiniteLeaf
from jaxpc.circuit.signed_banks import SignedDerivedWeights
from jaxpc.engine.semirings.contract import Names, Tensor, log_contract
from jaxpc.engine.semirings.wide import Wide, wide_contract
from jaxpc.engine.signed_feeds import leaf_numbers, monomial_numbers, number_type, weight_numbers
from jaxpc.transforms.normalize import InverseMass
from jaxpc.util.arrays import unique_rows
from jaxpc.util.frozen import Constant


class Removal(NamedTuple):
    """Variables in increasing order, and their values; or None to sum over them."""

    variables: np.ndarray
    values: Any = None


class Arithmetic(NamedTuple):
    """How to read a circuit's banks and compute with them: as logs, or as `Wide` numbers."""

    weights: Callable[[Circuit, int], Any]
    leaf: Callable[[Circuit, int], Any]
    monomials: Callable[[Circuit, np.ndarray], Any]
    from_logs: Callable[[Circuit, Array], Any]
    contract: Callable[[Sequence[Tensor], Names], Any]


_LOGS = Arithmetic(
    bank_logs,
    lambda circuit, bank: bank_tables(circuit, [bank])[0],
    monomial_logs,
    lambda circuit, logs: logs.astype(float_dtype(circuit)),
    log_contract,
)
_SIGNED = Arithmetic(
    weight_numbers,
    leaf_numbers,
    monomial_numbers,
    lambda circuit, logs: Wide.from_logs(logs.astype(float_dtype(circuit))).astype(
        number_type(circuit)
    ),
    wide_contract,
)


class Remainder(SignedDerivedWeights):
    """Weights that stand for a removed part of a circuit. Each may be a sum of many terms."""

    def derive(self, circuit: Circuit) -> Float[Array, "..."]:
        return self.compute(circuit, _LOGS)

    def derive_signed(self, circuit: Circuit) -> Wide:
        return self.compute(circuit, _SIGNED)

    @abc.abstractmethod
    def compute(self, circuit: Circuit, arithmetic: Arithmetic) -> Any:
        """The weights, in either kind of number."""

    @abc.abstractmethod
    def fits(self, circuit: Circuit, position: int) -> bool:
        """Whether all its indices are in range, and it reads only the banks before its own."""


class SourceMass(Remainder):
    """An `InverseMass` over variables that the circuit no longer has, and so cannot renumber."""

    inverse: InverseMass

    def compute(self, circuit: Circuit, arithmetic: Arithmetic) -> Any:
        return arithmetic.from_logs(circuit, self.inverse.derive(circuit))

    def shifted(self, weights: int, leaves: int) -> Self:
        return type(self)(self.inverse.shifted(weights, leaves))

    def fits(self, circuit: Circuit, position: int) -> bool:
        return isinstance(self.inverse, InverseMass) and self.inverse.operand.weights[1] == position

    @property
    def size(self) -> int:
        return 1


class LeafValues(Remainder):
    """Blocks of products of leaves, each at one value of its variable or summed over all.

    Attributes:
        banks: As in `Inputs`.
        sizes: Likewise.
        pages: `[block, bank]`, the page that each block reads of each bank.
        values: Each block's value, or None.
        traced: The same, in place of `values`, if they were not known when this was built.
    """

    banks: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    pages: Constant = eqx.field(static=True)
    values: Constant | None = eqx.field(static=True, default=None)
    support: Constant | None = eqx.field(static=True, default=None)
    traced: Float[Array, " block"] | None = None

    def compute(self, circuit: Circuit, arithmetic: Arithmetic) -> Any:
        pages, first = self.pages.array, circuit.leaves[self.banks[0]]
        x: Any = self.traced if self.values is None else self.values.array
        if not isinstance(first, FiniteLeaf):
            return arithmetic.from_logs(circuit, self._log_densities(circuit, x))
        if x is None and len(self.banks) == 1 and first.normalized:
            # As for a missing value, so that EM counts nothing here.
            return arithmetic.from_logs(circuit, jnp.zeros((len(pages), *self.sizes)))
        tensors = []
        if x is not None:
            x = jnp.asarray(x)
            whole = x.astype(jnp.int32)
            valid = (whole.astype(x.dtype) == x) & (whole >= 0) & (whole < first.categories)
            allowed = arithmetic.from_logs(circuit, jnp.where(valid, 0, -jnp.inf))
            tensors.append(Tensor(allowed, ("block",)))
        for i, (bank, size) in enumerate(zip(self.banks, self.sizes, strict=True)):
            table = arithmetic.leaf(circuit, bank).reshape(-1, size, first.categories)
            if x is None:
                tensors.append(Tensor(table[pages[:, i]], ("block", i, "value")))
            else:
                tensors.append(
                    Tensor(table[pages[:, i], :, jnp.where(valid, whole, 0)], ("block", i))
                )
        return arithmetic.contract(tensors, ("block", *range(len(self.banks))))

    def _log_densities(self, circuit: Circuit, x: Any) -> Float[Array, "block unit"]:
        within = np.unravel_index(np.arange(math.prod(self.sizes)), self.sizes)
        units = [self.pages.array[:, [i]] * size + within[i] for i, size in enumerate(self.sizes)]
        leaf, log_mass = product_distribution(circuit, self.banks, units)
        if x is None:
            return log_mass
        x = jnp.asarray(x, float_dtype(circuit))[:, None]
        return jnp.where(leaf.accepts(x), leaf.log_density(x) + log_mass, -jnp.inf)

    def shifted(self, weights: int, leaves: int) -> Self:
        return dataclasses.replace(self, banks=tuple(bank + leaves for bank in self.banks))

    def fits(self, circuit: Circuit, position: int) -> bool:
        pages, x = self.pages.array, self.traced if self.values is None else self.values.array
        return (
            all(0 <= bank < len(circuit.leaves) for bank in self.banks)
            and pages.shape[1:] == (len(self.banks),) == (len(self.sizes),)
            and (x is None or x.shape == pages.shape[:1])
            and all(
                size > 0 and within(own, math.prod(unit_shape(circuit.leaves[bank])) // size)
                for bank, size, own in zip(self.banks, self.sizes, pages.T, strict=True)
            )
        )

    @property
    def size(self) -> int:
        return len(self.pages.array) * math.prod(self.sizes)

    def nonzero(self) -> np.ndarray | None:
        return None if self.support is None else self.support.array


def within(indices: np.ndarray, stop: Any) -> bool:
    return indices.dtype.kind == "i" and bool(((indices >= 0) & (indices < stop)).all())


def leaf_values(
    circuit: Circuit, graph: Graph, removal: Removal
) -> tuple[list[LeafValues], np.ndarray, np.ndarray]:
    """New banks; and for each edge of a removed leaf, its bank among them and its page, or -1."""
    groups, edge_block = find_inputs(graph)
    banks: list[LeafValues] = []
    found = []
    for inputs in groups:
        variables = graph.variables[inputs.column]
        places = np.full((len(variables), 2), -1)
        found.append(places)
        if not (gone := np.isin(variables, removal.variables)).any():
            continue
        pages, page, x = inputs.pages[inputs.which[gone]], np.arange(gone.sum()), None
        if removal.values is None:
            pages, page = unique_rows(pages)
        else:
            x = removal.values[np.searchsorted(removal.variables, variables[gone])]
        known = x is None or isinstance(x, np.ndarray)
        places[gone] = np.column_stack([0 * page + len(banks), page])
        bank = LeafValues(
            inputs.banks,
            inputs.sizes,
            Constant(pages),
            Constant(x) if isinstance(x, np.ndarray) else None,
            traced=None if known else x,
        )
        support = _support(circuit, bank, x if known else None)
        banks.append(dataclasses.replace(bank, support=support))
    bank_of, page_of = np.concatenate([*found, [[-1, -1]]])[edge_block].T
    return banks, bank_of, page_of


def _support(circuit: Circuit, bank: LeafValues, x: np.ndarray | None) -> Constant | None:
    """The zeros that the leaves were built with. `support` and `model_count` need them."""
    pages, count = bank.pages.array, len(bank.banks)
    operands: list = []
    for i, (number, size) in enumerate(zip(bank.banks, bank.sizes, strict=True)):
        leaf = circuit.leaves[number]
        if isinstance(leaf, FiniteLeaf) and (mask := leaf.nonzero()) is not None:
            mask = mask.reshape(-1, size, leaf.categories)
            own = mask[pages[:, i]] if x is None else mask[pages[:, i], :, x.astype(int), None]
            operands += [own.astype(np.float32), [count, i, count + 1]]
        else:
            operands += [np.ones((len(pages), size), np.float32), [count, i]]
    positive = np.einsum(*operands, [count, *range(count)], optimize=True) > 0
    return None if positive.all() else Constant(positive)
