"""Computes what a program reads from a circuit's parameters and a batch of evidence."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpc.circuit.circuit import Circuit, float_dtype, logs_of_banks, monomial_logs, widened
from jaxpc.circuit.inputs import Inputs, bank_tables, input_groups, product_distribution
from jaxpc.circuit.leaves import DiagonalLeaf, ParametricLeaf
from jaxpc.engine.compile.lower import Lowered
from jaxpc.engine.loops import once, take
from jaxpc.engine.machines.base import Feeds
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.contract import Names, Tensor, log_contract
from jaxpc.util.logspace import finite_part, logsumexp


class Reader(NamedTuple):
    """How to find an entry of `Feeds.inputs`.

    Attributes:
        given: From rows with variables on their first axis, and their codes.
        summed_out: For one row in which nothing is observed.
    """

    given: Callable[[Rows, Array], Array]
    summed_out: Callable[[], Array]


def multiplies_densities(circuit: Circuit) -> bool:
    return any(
        len(pattern.leaves) > 1
        and isinstance(circuit.leaves[pattern.leaves[0].bank], ParametricLeaf)
        for part in circuit.structure.parts
        for pattern in part.patterns
    )


def log_offset(circuit: Circuit) -> Float[Array, ""]:
    """What is left out of every log value that the engine gives, so that it cancels exactly."""
    if not multiplies_densities(circuit):
        return jnp.zeros((), float_dtype(circuit))
    return _column_offsets(circuit).sum()


def _column_offsets(circuit: Circuit) -> Float[Array, " variable"]:
    """The largest log mass of each variable's units. Two distant densities overlap very little."""
    largest = jnp.full(circuit.num_vars, -jnp.inf, float_dtype(circuit))
    for inputs in input_groups(circuit):
        if not inputs.is_finite(circuit):
            masses = product_distribution(circuit, inputs.banks, inputs.all_bank_units())[1]
            largest = largest.at[inputs.column].max(masses.max(1)[inputs.which])
    return finite_part(jax.lax.stop_gradient(largest))


class Feeder:
    """Does the work on parameters once, however many chunks of rows follow.

    Its numbers are logs. A subclass may use any pytree that can be indexed like an array.

    Args:
        missing: Whether any value can be unobserved.
        maximize: Whether an unobserved variable takes its best value, rather than summing out.
    """

    zero: Any = -np.inf

    def __init__(
        self, circuit: Circuit, lowered: Lowered, missing: bool, maximize: bool = False
    ) -> None:
        self.circuit, self.lowered, self.dtype = widened(circuit), lowered, float_dtype(circuit)
        self.missing, self.maximize = missing, maximize
        finite = {bank for each in lowered.inputs if each.is_finite(circuit) for bank in each.banks}
        self.leaves = {bank: self._leaf(bank) for bank in sorted(finite)}
        self.readers = [
            self._finite(inputs, looked_up)
            if inputs.is_finite(circuit)
            else self._parametric(inputs)
            for inputs, looked_up in zip(lowered.inputs, lowered.looked_up, strict=True)
        ]
        keys = {(t.bank, p.shape(t.axes)) for p in lowered.patterns for t in p.tables}
        banks = self._banks({bank for bank, _ in keys})
        self.tables = {(bank, own): banks[bank].reshape(-1, *own) for bank, own in sorted(keys)}
        one = np.full((1, lowered.monomials.shape[1]), -1)
        self.monomials = self._monomials(np.concatenate([one, lowered.monomials]))

    def _banks(self, banks: set[int]) -> dict[int, Any]:
        return logs_of_banks(self.circuit, banks)

    def _monomials(self, monomials: np.ndarray) -> Array:
        return monomial_logs(self.circuit, monomials)

    def _leaf(self, bank: int) -> Float[Array, "unit value"]:
        return bank_tables(self.circuit, [bank])[0]

    def _from_logs(self, logs: Array) -> Array:
        return logs.astype(self.dtype)

    def _times(self, a: Array, b: Array) -> Array:
        return a + b

    def contract(self, tensors: list[Tensor], out: Names) -> Array:
        return log_contract(tensors, out, jnp.max if self.maximize else logsumexp)

    def __call__(self, rows: Rows) -> tuple[Feeds, Int[Array, "variable row"]]:
        """The feeds, and each value's code: itself, V if it is missing, V + 1 if impossible.

        Inputs can be looked up only for plain rows.
        """
        x, observed = rows.x.T, jnp.ones((1, 1), bool) if rows.observed is None else rows.observed.T
        counts = self.circuit.categories.astype(np.int32)
        counts = counts[:1, None] if (counts == counts[0]).all() else counts[:, None]
        whole = x.astype(jnp.int32)
        valid = (whole.astype(x.dtype) == x) & (whole >= 0) & (whole < counts)
        codes = jnp.where(observed, jnp.where(valid, whole, counts + 1), counts)
        scores = None if rows.scores is None else rows.scores.swapaxes(0, 1).astype(self.dtype)
        turned, inputs = Rows(x, jnp.broadcast_to(observed, x.shape), None, scores), {}
        for i, (reader, own) in enumerate(zip(self.readers, self.lowered.inputs, strict=True)):
            inputs[i] = reader.given(turned, codes)
            if rows.lengths is not None or rows.states:
                logs = self._with_factors(inputs[i].reshape(-1, len(rows.x), own.width), i, rows)
                inputs[i] = logs.reshape(inputs[i].shape)
        return self.with_inputs(inputs), codes

    def _with_factors(self, logs: Array, group: int, rows: Rows) -> Float[Array, "block row unit"]:
        inputs = self.lowered.inputs[group]
        if rows.lengths is not None:
            past = (inputs.column[:, None] >= rows.lengths[None])[..., None]
            offsets = _column_offsets(self.circuit)[inputs.column, None, None]
            logs = jnp.where(past, -offsets if multiplies_densities(self.circuit) else 0, logs)
        for factor in rows.states:
            logs += factor.logs(group, inputs).astype(self.dtype)
        return logs

    def summed_out(self) -> tuple[Feeds, Int[Array, "variable 1"]]:
        """The same for one row in which nothing is observed. No input may be looked up."""
        inputs = {i: reader.summed_out() for i, reader in enumerate(self.readers)}
        return self.with_inputs(inputs), jnp.zeros((1, 1), jnp.int32)

    def with_inputs(self, inputs: dict[int, Array]) -> Feeds:
        dtype = next(iter(inputs.values()), self.monomials).dtype
        weights = jax.tree.map(lambda logs: logs.astype(dtype), (self.tables, {0: self.monomials}))
        return Feeds(inputs, *weights)

    def _finite(self, inputs: Inputs, looked_up: bool) -> Reader:
        values, unobserved = self.leaves[inputs.banks[0]].shape[1], self._unobserved(inputs)
        pairs = zip(inputs.banks, inputs.sizes, strict=True)
        tables = [
            self.leaves[b].reshape(-1, size, values).transpose((0, 2, 1)) for b, size in pairs
        ]

        def summed_out() -> Array:
            return _take(unobserved, inputs.which).reshape(-1, 1, *inputs.shape)

        if looked_up:
            ends = unobserved[:, None], _where(np.False_, unobserved[:, None], self.zero)
            own = _take(tables[0], inputs.pages[:, 0])
            table = jax.tree.map(lambda *each: jnp.concatenate(each, 1), own, *ends)
            return Reader(lambda *_: table.reshape(-1, *inputs.shape), summed_out)

        def outer(a: Array, b: Array) -> Array:
            return self._times(a[..., None], b[..., None, :]).reshape(*a.shape[:2], -1)

        def read(rows: Rows, codes: Array) -> Array:
            if len(inputs.column) > 2 * len(codes):
                # XLA would work each code out again for every block that reads it.
                codes = once(True, codes)
            code, pages = codes[inputs.column][..., None], inputs.pages[inputs.which]
            if rows.scores is not None or self._value_axis(inputs) is not None:
                allowed = (code == values) | (code == np.arange(values, dtype=np.int32)[None, None])
                scores = (
                    0 if rows.scores is None else take(rows.scores, inputs.column)[..., :values]
                )
                found = self._over_values(inputs, pages, jnp.where(allowed, scores, -jnp.inf))
            else:
                each = [
                    _entries(table, own, code) for table, own in zip(tables, pages.T, strict=True)
                ]
                found = _where(code > values, self.zero, functools.reduce(outer, each))
                if self.missing:
                    found = _where(code == values, unobserved[inputs.which, None], found)
            return found.reshape(*code.shape[:2], *inputs.shape)

        return Reader(read, summed_out)

    def _unobserved(self, inputs: Inputs) -> Float[Array, "distinct width"]:
        leaf, count = self.circuit.leaves[inputs.banks[0]], len(inputs.pages)
        known = len(inputs.banks) == 1 and getattr(leaf, "normalized", False) and not self.maximize
        if known or not self.missing:
            return self._from_logs(jnp.zeros((count, inputs.width)))
        return self._over_values(inputs, inputs.pages, jnp.zeros((count, 1))).reshape(count, -1)

    def _over_values(
        self, inputs: Inputs, pages: np.ndarray, logs: Float[Array, "block row *value"]
    ) -> Float[Array, "block row *units"]:
        """The leaves times these logs, with the value summed out."""
        (tensors, units), axis = self.factors(inputs, pages), self._value_axis(inputs)
        given = Tensor(self._from_logs(logs), ("block", "row", "value")[: logs.ndim])
        found = self.contract([given, *tensors], ("block", "row", *units))
        if axis is None or inputs.sizes[axis] == found.shape[2 + axis]:
            return found
        # A diagonal's end unit has no value of its own. `_with_factors` overwrites it.
        return jnp.pad(found, [(0, int(i == 2 + axis)) for i in range(found.ndim)])

    def factors(self, inputs: Inputs, pages: Any) -> tuple[list[Tensor], Names]:
        """The leaves of blocks with these `[block, bank]` pages, and the names of their units."""
        tensors, axis = [], self._value_axis(inputs)
        for i, (bank, size) in enumerate(zip(inputs.banks, inputs.sizes, strict=True)):
            leaf: Any = self.circuit.leaves[bank]
            names: Names = ("value",) if i == axis else (i, "value")
            if i == axis:
                table = self._from_logs(leaf.log_diagonal()).reshape(-1, leaf.categories)
            else:
                table = self.leaves[bank].reshape(-1, size, leaf.categories)
            # A factor that all blocks share, such as an HMM's emissions, is not copied.
            if np.ptp(inputs.pages[:, i]):
                tensors.append(Tensor(_take(table, pages[:, i]), ("block", *names)))
            else:
                tensors.append(Tensor(table[inputs.pages[0, i]], names))
        return tensors, tuple("value" if i == axis else i for i in range(len(inputs.banks)))

    def _value_axis(self, inputs: Inputs) -> int | None:
        """The factor whose unit is the variable's value, so that it needs no square table."""
        kinds = [isinstance(self.circuit.leaves[bank], DiagonalLeaf) for bank in inputs.banks]
        return max(
            (i for i, size in enumerate(inputs.sizes) if kinds[i] and size > 1), default=None
        )

    def _parametric(self, inputs: Inputs) -> Reader:
        distinct = product_distribution(self.circuit, inputs.banks, inputs.all_bank_units())
        leaf, log_mass = jax.tree.map(lambda field: field[inputs.which, None], distinct)
        if multiplies_densities(self.circuit):
            log_mass -= _column_offsets(self.circuit)[inputs.column, None, None]
        unobserved = leaf.log_density(leaf.mode()) if self.maximize and self.missing else 0

        def read(rows: Any, codes: Array) -> Array:
            values = rows.x[inputs.column, :, None].astype(self.dtype)
            seen, valid = rows.observed[inputs.column, :, None], leaf.accepts(values)
            # What is masked out must be harmless too, or its NaN would reach the gradient.
            harmless = jnp.where(leaf.accepts(jnp.zeros((), self.dtype)), 0, 1)
            logs = leaf.log_density(jnp.where(seen & valid, values, harmless))
            logs = jnp.where(seen, jnp.where(valid, logs, -jnp.inf), unobserved) + log_mass
            return self._from_logs(logs.reshape(*logs.shape[:2], *inputs.shape))

        return Reader(read, lambda: self._from_logs(log_mass.reshape(-1, 1, *inputs.shape)))


def _take(numbers: Any, slots: Any) -> Any:
    return jax.tree.map(lambda each: take(each, slots), numbers)


def _where(mask: Any, a: Any, b: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, mask), a, b)


def _entries(
    table: Float[Array, "pages values size"], pages: np.ndarray, code: Int[Array, "block row 1"]
) -> Float[Array, "block row size"]:
    """Each block's entries at each code. Any code past the last value gives the last."""
    if table.shape[1] != 2:
        return table[pages[:, None], jnp.minimum(code[..., 0], table.shape[1] - 1)]
    # For binary variables use a select, which XLA vectorises, unlike a gather.
    return _where(code == 0, table[pages, None, 0], table[pages, None, 1])
