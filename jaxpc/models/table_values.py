"""From a bank's parameters to the tables that a user sees, and back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.arguments import distribution, unit_shape
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.leaves import Bernoulli, Binomial, Categorical, Diagonal
from jaxpc.circuit.parameters import warn_if_rounded
from jaxpc.circuit.signed_banks import SignedWeights
from jaxpc.circuit.weights import (
    Weights,
    as_float,
    checked_logits,
    checked_weights,
    float_type,
    is_traced,
    nan_unless,
    on_device,
)
from jaxpc.constraints.grammars.dense import RuleCorner
from jaxpc.constraints.grammars.pcfg import RuleWeights
from jaxpc.errors import StructureError
from jaxpc.models.table_names import Table, field_name
from jaxpc.transforms.building.banks import LeafTable
from jaxpc.transforms.removal.banks import Remainder
from jaxpc.util.frozen import Constant
from jaxpc.util.logspace import log_of_given, logsumexp

# The banks whose table is that of the `Weights` in one of their fields.
_HOLDERS: dict[type, str] = {Categorical: "probs", Diagonal: "weights", RuleWeights: "rules"}
# Probabilities that were rounded, to bfloat16 at worst, are this near to what they should be.
_ROUNDING, _TRACED_ROUNDING = 1e-3, 2e-2


def bank_values(circuit: Circuit, table: Table, logits: bool) -> Float[Array, "..."]:
    """The table, or if it is a page, all the pages of its bank."""
    bank = table.bank_of(circuit)
    if table.field:
        values = as_float(_fields(bank)[table.field])
        return jnp.exp(values) if table.field.startswith("log_") and not logits else values
    if isinstance(own := getattr(bank, "table", bank), SignedWeights) and not logits:
        return (
            own.values() if own.support is None else jnp.where(own.support.array, own.values(), 0)
        )
    if (weights := _weights_in(bank)) is not None:
        logs = weights.log_weights().reshape(_shown_shape(circuit, table, weights))
    else:
        logs = bank.log_table() if table.is_leaf else bank.log_weights()
    return logs if logits else jnp.exp(logs)


def with_bank_values(circuit: Circuit, given: dict[Table, Any], logits: bool) -> Circuit:
    """The circuit with one table replaced, or several pages of one bank."""
    table, values = next(iter(given.items()))
    bank = table.bank_of(circuit)
    banks: list[list[Any]] = [list(circuit.weights), list(circuit.leaves)]
    if isinstance(signed := getattr(bank, "table", bank), SignedWeights):
        new = _with_signed(signed, given, logits)
        new = new if signed is bank else dataclasses.replace(bank, table=new)
    elif complex_ones := [each.name for each, own in given.items() if jnp.iscomplexobj(own)]:
        raise ValueError(f"The table {complex_ones[0]!r} must hold real numbers.")
    elif table.field:
        new = _with_field(bank, table, values, logits)
    elif isinstance(bank, Bernoulli | Binomial):
        new = _with_successes(bank, table, values, logits)
    elif (weights := _weights_in(bank)) is not None:
        new = _with_weights(circuit, weights, given, logits)
        if new.support != weights.support:
            banks[0] = [_without_copied_zeros(each, table) for each in banks[0]]
        if bank is not weights:
            new = dataclasses.replace(bank, **{_HOLDERS[type(bank)]: new})
    else:
        raise StructureError(
            f"The table {table.name!r} is computed by a {type(bank).__name__}, whose fields do not "
            "follow from it. Set those with `equinox.tree_at`."
        )
    banks[table.is_leaf][table.bank] = new
    return Circuit(tuple(banks[0]), tuple(banks[1]), circuit.structure)


def _weights_in(bank: Any) -> Weights | None:
    if type(bank) in _HOLDERS:
        return getattr(bank, _HOLDERS[type(bank)])
    return bank if isinstance(bank, Weights) else None


def _shown_shape(circuit: Circuit, table: Table, weights: Weights) -> tuple[int, ...]:
    """A dense grammar's bank has one axis for both children, so that a softmax spans them."""
    for corner in () if table.is_leaf else circuit.weights:
        if isinstance(corner, RuleCorner) and corner.rules == table.bank:
            return len(weights.logits), sum(corner.symbols), sum(corner.symbols)
    return np.shape(weights.logits)


def _with_weights(circuit: Circuit, bank: Weights, given: dict[Table, Any], logits: bool) -> Any:
    first, dtype = next(iter(given)), float_type(bank.logits)
    page_axes = first.page is not None
    shown, shape = _shown_shape(circuit, first, bank)[page_axes:], bank.logits.shape[page_axes:]
    support = (
        np.ones(bank.logits.shape, bool) if bank.support is None else bank.support.array.copy()
    )
    may_prune = first.is_leaf or bank.groups is not None
    zeros_stay = bank.support is not None and may_prune and _has_sparse_graphs(circuit.structure)
    # What is left of a removed variable was built around the zeros of every table.
    zeros_stay |= bank.support is not None and any(
        isinstance(b, Remainder) for b in circuit.weights
    )
    pages = []
    for table, values in given.items():
        _require_shape(table, values, shown)
        where = ... if table.page is None else table.page
        logs = _checked_logs(bank, table, values.reshape(shape), logits)
        if zeros_stay:
            logs = _require(
                support[where] | (logs == -np.inf),
                logs,
                table,
                "must stay zero, since this circuit was built without the edges that it rules out. "
                "Build the circuit from a table without zeros",
            )
        else:
            support[where] |= is_traced(logs) or logs > -np.inf
        pages.append(_numpy_for(logs).where(support[where], logs, 0).astype(dtype))
    if first.page is None:
        new = on_device(pages[0])
    else:
        positions = np.array([table.page for table in given], np.int32)
        new = jnp.asarray(bank.logits, dtype).at[positions].set(_numpy_for(pages).stack(pages))
    kept = None if support.all() else Constant(support)
    return dataclasses.replace(bank, logits=new, support=kept)


def _with_signed(bank: SignedWeights, given: dict[Table, Any], logits: bool) -> Any:
    parts = [on_device(part) for part in jax.tree.leaves(bank)]
    for table, values in given.items():
        if logits or (bank.imag is None and jnp.iscomplexobj(values)):
            kind = "real" if bank.imag is None else "complex"
            raise ValueError(f"The table {table.name!r} takes {kind} numbers, and not their logs.")
        where = ... if table.page is None else table.page
        _require_shape(table, values, bank.real.shape[table.page is not None :])
        values = _require(_numpy_for(values).isfinite(values), values, table, "is not finite")
        if bank.support is not None:
            allowed = bank.support.array[where] | (values == 0)
            values = _require(allowed, values, table, "must stay zero")
        new = zip(parts, (values.real, values.imag), strict=False)
        parts = [part.at[where].set(own.astype(part.dtype)) for part, own in new]
    return jax.tree.unflatten(jax.tree.structure(bank), parts)


def _checked_logs(bank: Weights, table: Table, values: Any, logits: bool) -> Any:
    """The logs of a table for this bank. They are NumPy's float64 unless they are traced."""
    logs, xp = _logs(table, values, logits), _numpy_for(values)
    if not bank.normalized:
        return logs

    def each_sum(terms: Any) -> Any:
        if bank.groups is None:
            return terms.sum(-1, keepdims=True)
        groups = bank.groups.array
        if xp is np:
            return np.bincount(groups, terms)[groups]
        return jax.ops.segment_sum(terms, groups, int(groups.max(initial=-1)) + 1)[groups]

    if not logits:
        if bank.groups is None:
            checked = distribution(values, table.name)
            return checked.logits if xp is jnp else logs
        near = abs(each_sum(xp.exp(logs)) - 1) <= (_ROUNDING if xp is np else _TRACED_ROUNDING)
        return _require(near, logs, table, "is in a sum whose weights do not add to 1")
    alive = each_sum((logs != -np.inf).astype(logs.dtype)) > 0
    logs = _require(alive, logs, table, "is in a sum whose logits are all -inf")
    if xp is np and bank.groups is None:
        # Rounded with a large offset, the logits would lose their differences.
        logs = logs - np.logaddexp.reduce(logs, -1, keepdims=True)
    return logs


def _logs(table: Table, values: Any, logits: bool) -> Any:
    if is_traced(values):
        return as_float(values) if logits else log_of_given(as_float(values))
    if logits:
        return checked_logits(values, table.name)
    with np.errstate(divide="ignore"):
        return np.log(checked_weights(values, table.name))


def _has_sparse_graphs(structure: Structure) -> bool:
    """Whether any graph in the circuit's making could have lost edges to a zero."""
    pending = [structure]
    while pending:
        own = pending.pop()
        if not all(part.is_dense and part.is_structured for part in own.parts):
            return True
        pending += [each.structure for each in (*own.operands, own.original) if each is not None]
    return False


def _without_copied_zeros(bank: Any, table: Table) -> Any:
    """A bank that is derived from the table holds a copy of where its zeros were."""
    if table.is_leaf:
        is_derived = isinstance(bank, LeafTable) and bank.leaf == table.bank
    else:
        is_derived = isinstance(bank, RuleCorner) and bank.rules == table.bank
    return dataclasses.replace(bank, support=None) if is_derived else bank


def _with_successes(leaf: Bernoulli | Binomial, table: Table, values: Any, logits: bool) -> Any:
    """The log odds follow from the table's mean."""
    _require_shape(table, values, (*unit_shape(leaf), leaf.categories))
    with jax.ensure_compile_time_eval():
        rows = Weights(jnp.zeros(()))
        logs = on_device(_checked_logs(rows, table, values, logits), float_type(leaf.logits))
        wins = log_of_given(
            jnp.broadcast_to(np.arange(leaf.categories), logs.shape).astype(logs.dtype)
        )
        odds = logsumexp(logs + wins, -1) - logsumexp(logs + wins[..., ::-1], -1)
        if leaf.categories > 2:
            found = dataclasses.replace(leaf, logits=odds).log_table()
            error = jnp.abs(jnp.exp(found) - jax.nn.softmax(logs)).max(-1)
            near = error <= (_TRACED_ROUNDING if is_traced(error) else _ROUNDING)
            odds = _require(near, odds, table, "is not a binomial distribution")
    return dataclasses.replace(leaf, logits=odds)


def _with_field(leaf: Any, table: Table, values: Any, logits: bool) -> Any:
    fields = _fields(leaf)
    _require_shape(table, values, np.shape(fields[table.field]))
    if table.field.startswith("log_"):
        new = _logs(table, values, logits)
    else:
        new = as_float(values) if is_traced(values) else np.asarray(values, float)
    infinities = dict(zip(fields, getattr(leaf, "_refused", ()), strict=False))
    valid = new == new
    for infinity in infinities.get(table.field, ()):
        valid &= new != infinity
    new = _require(valid, new, table, f"is outside the range of a {type(leaf).__name__}")
    held = new.astype(float_type(fields[table.field]))
    if table.field == "mean" and "log_std" in fields and not is_traced((new, fields)):
        std = np.exp(np.asarray(fields["log_std"], float))
        warn_if_rounded(table.name, new, held.astype(float), std, held.dtype)
    fields[table.field] = on_device(held)
    return jax.tree.unflatten(jax.tree.structure(leaf), list(fields.values()))


def _fields(leaf: Any) -> dict[str, Any]:
    return {field_name(path): field for path, field in jax.tree.leaves_with_path(leaf)}


def _require_shape(table: Table, values: Any, shape: tuple[int, ...]) -> None:
    if values.shape != shape:
        is_batch = values.ndim > len(shape) and values.shape[values.ndim - len(shape) :] == shape
        raise ValueError(
            f"The table {table.name!r} must have shape {shape}, but it has {values.shape}."
            + " For a batch, use `jax.vmap`." * is_batch
        )


def _require(valid: Any, values: Any, table: Table, complaint: str) -> Any:
    """The values if all are valid. Otherwise an error, or NaN if they are traced."""
    if is_traced(valid):
        return nan_unless(valid, values)
    if not np.all(valid):
        index = np.argwhere(~np.atleast_1d(valid))[0].tolist()
        raise ValueError(f"Entry {index} of the table {table.name!r} {complaint}.")
    return values


def _numpy_for(values: Any) -> Any:
    return jnp if is_traced(values) else np
