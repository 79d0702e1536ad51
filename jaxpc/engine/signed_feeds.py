"""What a program reads from a circuit that has signed banks: `Wide` numbers in place of logs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpc.circuit.circuit import Circuit, bank_logs, float_dtype, weight_starts
from jaxpc.circuit.inputs import Inputs, bank_tables
from jaxpc.circuit.signed_banks import (
    ConjugateLeaf,
    ConjugateWeights,
    SignedCategorical,
    SignedDerivedWeights,
    SignedLeaf,
    SignedWeights,
    is_complex_bank,
)
from jaxpc.engine.feeds import Feeder
from jaxpc.engine.machines.base import Feeds
from jaxpc.engine.semirings.contract import Names, Tensor
from jaxpc.engine.semirings.wide import Wide, concatenate, wide_contract


def number_type(circuit: Circuit) -> np.dtype:
    """The real or complex type that the circuit computes in."""
    dtype = float_dtype(circuit)
    is_complex = any(map(is_complex_bank, (*circuit.weights, *circuit.leaves)))
    return np.promote_types(dtype, np.complex64) if is_complex else dtype


def weight_numbers(circuit: Circuit, bank: int) -> Wide:
    """Any weight bank of a widened circuit."""
    own = circuit.weights[bank]
    if isinstance(own, ConjugateWeights):
        return weight_numbers(circuit, bank - own.back).conj()
    if (leaf := own.leaf_bank()) is not None:
        return leaf_numbers(circuit, leaf)
    if isinstance(own, SignedWeights):
        return Wide.of(own.values(), own.nonzero()).astype(number_type(circuit))
    if isinstance(own, SignedDerivedWeights):
        return own.derive_signed(circuit)
    return Wide.from_logs(bank_logs(circuit, bank)).astype(number_type(circuit))


def leaf_numbers(circuit: Circuit, bank: int) -> Wide:
    """`[unit, value]`, the table of any finite leaf bank."""
    own = circuit.leaves[bank]
    if isinstance(own, ConjugateLeaf):
        return leaf_numbers(circuit, bank - own.back).conj()
    if isinstance(own, SignedCategorical):
        table = Wide.of(own.table.values(), own.nonzero()).reshape(-1, own.categories)
    else:
        table = Wide.from_logs(bank_tables(circuit, [bank])[0])
    return table.astype(number_type(circuit))


def monomial_numbers(circuit: Circuit, monomials: np.ndarray) -> Wide:
    """Each product of weights."""
    starts, one = weight_starts(circuit), Wide.of(jnp.ones(1, number_type(circuit)))
    banks = np.searchsorted(starts, monomials, "right") - 1
    pieces, positions = [one], np.zeros(monomials.shape, np.int32)
    for bank in np.unique(banks[monomials >= 0]).tolist():
        positions[banks == bank] = monomials[banks == bank] + sum(map(len, pieces)) - starts[bank]
        pieces.append(weight_numbers(circuit, bank).reshape(-1))
    numbers = concatenate(pieces)
    factors = [numbers[column] for column in positions.T if column.any()]
    if not factors:
        return one[np.zeros(len(monomials), np.int32)]
    return functools.reduce(lambda a, b: (a * b).normalized(), factors)


class SignedFeeder(Feeder):
    """It takes masks and scores for values, but no lengths and no factors on states."""

    zero = Wide(0, -np.inf, 0)

    def _banks(self, banks: set[int]) -> dict[int, Any]:
        return {bank: self._bank(bank) for bank in sorted(banks)}

    def _bank(self, bank: int) -> Any:
        """Signed tables are fed as they are, which saves an exponent for each entry."""
        own = self.circuit.weights[bank]
        if isinstance(own, ConjugateWeights):
            return self._bank(bank - own.back).conj()
        if isinstance(own, SignedWeights) and own.support is None:
            return own.values().astype(number_type(self.circuit))
        return weight_numbers(self.circuit, bank)

    def _monomials(self, monomials: np.ndarray) -> Any:
        return monomial_numbers(self.circuit, monomials)

    def _leaf(self, bank: int) -> Any:
        return leaf_numbers(self.circuit, bank)

    def _from_logs(self, logs: Array) -> Any:
        return Wide.from_logs(logs.astype(self.dtype)).astype(number_type(self.circuit))

    def _times(self, a: Any, b: Any) -> Any:
        return (a * b).normalized()

    def contract(self, tensors: list[Tensor], out: Names) -> Any:
        return wide_contract(tensors, out)

    def with_inputs(self, inputs: dict[int, Any]) -> Feeds:
        def bodies_only(own: Any) -> Any:
            if not isinstance(own, Wide):
                return own
            return Wide(own.body, *jax.lax.stop_gradient((own.exponent, own.guide)))

        feeds = Feeds(inputs, self.tables, {0: self.monomials})
        return jax.tree.map(bodies_only, feeds, is_leaf=lambda node: isinstance(node, Wide))

    def _unobserved(self, inputs: Inputs) -> Any:
        if not (self.missing and self._is_squared(inputs)):
            return super()._unobserved(inputs)
        # Here a matrix product is safe: what underflows is far below the sums of squares.
        banks: Any = [self.leaves[bank] for bank in inputs.banks]
        each = zip(banks, inputs.sizes, inputs.pages.T, strict=True)
        a, b = (bank.reshape(-1, size, bank.shape[1])[pages] for bank, size, pages in each)
        rows, columns = a.top([2]), b.top([2])
        sums = jnp.einsum("biv,bjv->bij", a.over(rows), b.over(columns), precision="highest")
        found = Wide(sums, rows + columns.swapaxes(1, 2), jax.lax.stop_gradient(sums))
        return found.normalized().reshape(len(inputs.pages), -1)

    def _is_squared(self, inputs: Inputs) -> bool:
        """Whether the leaves are a signed bank and its conjugate."""
        leaves = [self.circuit.leaves[bank] for bank in inputs.banks]
        if len(leaves) != 2 or not all(isinstance(leaf, SignedLeaf) for leaf in leaves):
            return False
        a, b = (i - getattr(leaf, "back", 0) for i, leaf in zip(inputs.banks, leaves, strict=True))
        return a == b
