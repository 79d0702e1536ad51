"""Log values in NumPy, for an eager call that would spend longer compiling than computing.

It works on float64 logs. Each contraction is a matrix product if its operands' ranges prove that
nothing underflows, and otherwise gives every sum its own maximum.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxpc.circuit.circuit import PRODUCT, Circuit, bank_logs, float_dtype, weight_starts
from jaxpc.circuit.inputs import Inputs
from jaxpc.circuit.leaves import Categorical, FiniteLeaf, Indicator
from jaxpc.circuit.weights import Weights
from jaxpc.engine.compile.lower import ZERO, Lowered, Terms
from jaxpc.engine.compile.price import price
from jaxpc.engine.compile.program import lower_circuit
from jaxpc.engine.semirings.base import EDGE, LANE, ROW
from jaxpc.engine.semirings.contract import Names, Tensor, axis_sizes, contract
from jaxpc.util.arrays import offsets, row_keys

# Rough seconds for a step, a flop, and a byte of a price.
_STEP, _FLOP, _BYTE = 1.5e-4, 1e-10, 8e-9
# The log of a normal float64, with room to spare.
_LEAST_LOG = -690
_TERMS_AT_ONCE = 2**22


def seconds(circuit: Circuit, rows: int, complete: bool) -> float:
    """About how long a call would take, or inf if some leaf is not finite."""
    if not all(isinstance(leaf, FiniteLeaf) for leaf in circuit.leaves):
        return math.inf
    if complete and circuit.structure.operation == PRODUCT:
        return sum(seconds(each.of(circuit), rows, True) for each in circuit.structure.operands)
    total = _BYTE * circuit.num_parameters + _BYTE * int(circuit.categories.sum())
    for part in circuit.structure.parts:
        steps, cost = (
            min(len(part.layer_region), part.heights[-1] * len(part.patterns)),
            price(part),
        )
        total += _STEP * steps + rows * (_FLOP * cost.flops + _BYTE * cost.bytes)
    return total


def log_values(circuit: Circuit, x: Any, observed: Any) -> jax.Array:
    """As the compiled `log_values`."""
    x, observed = np.asarray(x), None if observed is None else np.asarray(observed)
    return jax.device_put(_log_values(circuit, x, observed).astype(float_dtype(circuit)))


def log_mass(circuit: Circuit) -> jax.Array:
    """As the compiled `log_mass`."""
    mass = np.zeros(1)
    if not circuit.structure.unit_mass:
        nothing = np.zeros((1, circuit.num_vars), bool)
        mass = _Evaluation(circuit, lower_circuit(circuit, evidence=False), nothing, nothing).root()
    return jax.device_put(mass.astype(float_dtype(circuit)).reshape(()))


def _log_values(circuit: Circuit, x: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    if observed is not None or circuit.structure.operation != PRODUCT:
        return _Evaluation(circuit, lower_circuit(circuit), x, observed).root()
    total = np.zeros(len(x))
    for operand in circuit.structure.operands:
        own = operand.of(circuit)
        total += _log_values(own, x[:, np.searchsorted(circuit.variables, own.variables)], None)
        if operand.structure.needs_division:
            total += np.asarray(bank_logs(circuit, operand.weights[1]))
    return total


class _Evaluation:
    """Every block is kept, in one pool for each shape."""

    def __init__(
        self, circuit: Circuit, lowered: Lowered, x: np.ndarray, observed: np.ndarray | None
    ) -> None:
        self.circuit, self.lowered, self.rows = circuit, lowered, len(x)
        self.bank = functools.cache(functools.partial(_bank_logs, circuit))
        counts = circuit.categories
        valid = (x >= 0) & (x < counts) & (x == np.floor(x.astype(float)))
        codes = np.where(valid, x, counts + 1).astype(int)
        self.codes = (codes if observed is None else np.where(observed, codes, counts)).T

    def root(self) -> np.ndarray:
        lowered, terms = self.lowered, self.lowered.terms
        shapes = [pattern.shape(pattern.out) for pattern in lowered.patterns]
        sizes = dict.fromkeys([(), *shapes, *(each.shape for each in lowered.inputs)], 1)
        self.slot = np.zeros(lowered.num_blocks + 1, int)
        inputs = [
            np.arange(*pair)
            for pair in zip(lowered.input_starts, lowered.input_starts[1:], strict=False)
        ]
        made = [(shape, terms.out[terms.pattern == i]) for i, shape in enumerate(shapes)]
        for shape, blocks in [
            *zip((each.shape for each in lowered.inputs), inputs, strict=True),
            *made,
        ]:
            self.slot[blocks] = sizes[shape] + np.arange(len(blocks))
            sizes[shape] += len(blocks)
        self.pools = {shape: np.empty((size, self.rows, *shape)) for shape, size in sizes.items()}
        for pool in self.pools.values():
            pool[0] = -np.inf
        self.weights = self._monomials()
        keys = np.column_stack(
            [terms.level, terms.pattern, lowered.right[terms.first] == ZERO, terms.arity]
        )
        _, step, counts = np.unique(row_keys(keys), return_inverse=True, return_counts=True)
        with np.errstate(divide="ignore", under="ignore"):
            for each, blocks in zip(lowered.inputs, inputs, strict=True):
                self.pools[each.shape][self.slot[blocks]] = self._inputs(each)
            for members in np.split(np.argsort(step, kind="stable"), offsets(counts)[1:])[:-1]:
                self._step(terms.select(members))
        return self.pools[()][self.slot[lowered.root]]

    def _step(self, terms: Terms) -> None:
        lowered, pattern = self.lowered, self.lowered.patterns[terms.pattern[0]]
        edges = terms.first[:, None] + np.arange(terms.arity[0])
        tensors: list[Tensor] = []
        for blocks, axes in (
            (lowered.left[edges], pattern.left),
            (lowered.right[edges], pattern.right),
        ):
            if not tensors or blocks[0, 0] != ZERO:
                logs = self.pools[pattern.shape(axes)][self.slot[blocks]]
                tensors.append(Tensor(logs, (LANE, EDGE, ROW, *axes)))
        if (lowered.weight[edges] >= 0).any():
            tensors.append(Tensor(self.weights[lowered.weight[edges]], (LANE, EDGE)))  # type: ignore[arg-type]
        for (bank, axes), pages in zip(pattern.tables, terms.pages.T, strict=False):
            table = self.bank(bank).reshape(-1, *pattern.shape(axes))
            shared = (pages == pages[0]).all()
            tensors.append(
                Tensor(table[pages[0]], axes) if shared else Tensor(table[pages], (LANE, *axes))
            )
        out = contract(tensors, (LANE, ROW, *pattern.out), _pairwise, _log_sum)
        self.pools[pattern.shape(pattern.out)][self.slot[terms.out]] = out

    def _monomials(self) -> np.ndarray:
        """Their logs, and then that of 1."""
        monomials = self.lowered.monomials
        starts, logs = weight_starts(self.circuit), np.zeros(monomials.shape)
        banks = np.searchsorted(starts, monomials, "right") - 1
        for bank in np.unique(banks[monomials >= 0]).tolist():
            logs[banks == bank] = self.bank(bank).ravel()[monomials[banks == bank] - starts[bank]]
        return np.append(logs.sum(1), 0)

    def _inputs(self, inputs: Inputs) -> np.ndarray:
        """`[block, row, *shape]`"""
        codes, values = self.codes[inputs.column], self.circuit.categories[inputs.column[0]]
        logs: Any = np.where(codes > values, -np.inf, 0)[..., None]
        factors = [Tensor(np.zeros(len(inputs.pages)), ("block",))]  # type: ignore[arg-type]
        for position, (bank, size) in enumerate(zip(inputs.banks, inputs.sizes, strict=True)):
            table = _leaf_logs(self.circuit.leaves[bank]).reshape(-1, size, values)
            pages = inputs.pages[:, position]
            factor = table[pages[inputs.which, None], :, np.minimum(codes, values - 1)]
            logs = (logs[..., None] + factor[..., None, :]).reshape(*codes.shape, -1)
            names = "block", position, "value"
            factors.append(
                Tensor(table[pages], names) if np.ptp(pages) else Tensor(table[pages[0]], names[1:])
            )
        if (missing := codes == values).any():
            masses = contract(factors, ("block", *range(len(inputs.banks))), _pairwise, _log_sum)
            logs = np.where(
                missing[..., None], masses.reshape(-1, inputs.width)[inputs.which, None], logs
            )
        return logs.reshape(*codes.shape, *inputs.shape)


def _bank_logs(circuit: Circuit, bank: int) -> np.ndarray:
    own = circuit.weights[bank]
    if type(own) is Weights:
        return _weight_logs(own)
    return np.asarray(bank_logs(circuit, bank), float)


def _leaf_logs(leaf: Any) -> np.ndarray:
    """The commonest banks are read without JAX, which would compile for each new shape."""
    if type(leaf) is Categorical:
        return _weight_logs(leaf.probs)
    if isinstance(leaf, Indicator):
        return np.where(leaf.allowed.array, 0, -np.inf)
    return np.asarray(leaf.log_table(), float)


def _weight_logs(bank: Weights) -> np.ndarray:
    logs = np.asarray(bank.logits).astype(float)
    if bank.support is not None:
        logs = np.where(bank.support.array, logs, -np.inf)
    if not bank.normalized or not logs.size:
        return logs
    if bank.groups is None:
        logs = logs - _peak(logs, -1)
        return logs - _finite(_log_sum(logs, -1))[..., None]
    totals = np.full(bank.groups.array.max() + 1, -np.inf)
    np.maximum.at(totals, bank.groups.array, logs)
    logs = logs - _finite(totals)[bank.groups.array]
    return (
        logs
        - np.log(np.maximum(np.bincount(bank.groups.array, np.exp(logs)), 1))[bank.groups.array]
    )


def _pairwise(a: Tensor, b: Tensor, out: Names) -> Any:
    sizes = axis_sizes(a, b)
    summed = tuple(name for name in sizes if name not in out)
    if not summed:
        return a.aligned(out) + b.aligned(out)
    both = tuple(name for name in out if name in a.names and name in b.names)
    left, right = (tuple(n for n in t.names if n in out and n not in both) for t in (a, b))

    def stacked(tensor: Tensor, *groups: Names) -> np.ndarray:
        shape = [math.prod(sizes[name] for name in group) for group in groups]
        return np.asarray(tensor.aligned(sum(groups, ()))).reshape(shape)

    product = _log_matmul(stacked(a, both, left, summed), stacked(b, both, summed, right))
    names = both + left + right
    return Tensor(product.reshape([sizes[name] for name in names]), names).aligned(out)  # type: ignore[arg-type]


def _log_matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    peaks = _peak(a, 2), _peak(b, 1)
    a, b = a - peaks[0], b - peaks[1]
    if sum(each.min(initial=0, where=each > -np.inf) for each in (a, b)) > _LEAST_LOG:
        return np.log(np.exp(a) @ np.exp(b)) + peaks[0] + peaks[1]
    together = max(1, _TERMS_AT_ONCE // b.size)
    pieces = [
        _log_sum(a[:, start : start + together, :, None] + b[:, None], 2)
        for start in range(0, a.shape[1], together)
    ]
    return np.concatenate(pieces, 1) + peaks[0] + peaks[1]


def _log_sum(logs: Any, axes: Any) -> Any:
    peak = _peak(logs, axes)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - peak).sum(axes)) + peak.squeeze(axes)


def _peak(logs: np.ndarray, axes: Any) -> np.ndarray:
    return _finite(logs.max(axes, keepdims=True))


def _finite(logs: np.ndarray) -> np.ndarray:
    return np.where(logs == -np.inf, 0, logs)
