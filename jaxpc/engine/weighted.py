"""Weighted counts: the mass of a circuit times a weight for each value, which may vary by row."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.inputs import Inputs, product_table
from jaxpc.circuit.leaves import Indicator
from jaxpc.circuit.signed_banks import has_signs
from jaxpc.engine.batches import chunk_rows, map_chunks
from jaxpc.engine.compile.lower import Lowered, without_ones
from jaxpc.engine.compile.program import lower_circuit
from jaxpc.engine.derivatives import log_root
from jaxpc.engine.dispatch import Task
from jaxpc.engine.evaluate import log_values
from jaxpc.engine.feeds import Feeder
from jaxpc.engine.primitive import Operation, forward_mode
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.logarithmic import log_sum
from jaxpc.util.logspace import finite_part

LogWeights = Float[Array, "row variable value"]


def log_weighted_masses(circuit: Circuit, logs: LogWeights) -> Float[Array, " row"]:
    """Under `vmap`, the members' weights become more rows of one pass, where that is possible."""
    if has_signs(circuit) or circuit.structure.slices:
        nothing = jnp.zeros(logs.shape[:2], bool)
        rows = Rows(nothing.astype(jnp.int32), nothing, scores=logs)
        return log_values(circuit, rows).astype(logs.dtype)

    def jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array]:
        if jax.tree.leaves(tangents[0]):
            return forward_mode(_masses, arguments, tangents)
        masses, flows = _masses_and_flows(*arguments)
        return masses, (flows * tangents[1]).sum((1, 2))

    return Operation(lambda _, *both: _masses(*both), jvp, shapes=_first, by_rows=True)(
        circuit, logs
    )


def _masses_and_flows(circuit: Circuit, logs: LogWeights) -> tuple[Array, LogWeights]:
    def both(circuit: Circuit, logs: LogWeights) -> tuple[Array, LogWeights]:
        def one_chunk(logs: LogWeights) -> tuple[Array, LogWeights]:
            masses, pullback = jax.vjp(lambda logs: _masses(circuit, logs), logs)
            return masses, pullback(jnp.ones_like(masses))[0]

        return map_chunks(one_chunk, chunk_rows(_task(circuit, len(logs)), len(logs)), logs)

    def shapes(circuit: Circuit, logs: LogWeights) -> Any:
        return _first(circuit, logs), logs

    return Operation(
        lambda _, *arguments: both(*arguments),
        lambda arguments, tangents: forward_mode(both, arguments, tangents),
        shapes=shapes,
        by_rows=True,
    )(circuit, logs)


def _task(circuit: Circuit, rows: int) -> Task:
    lowered = lower_circuit(circuit, rows=rows)
    return Task(_simplified(lowered, _ones(circuit, lowered)))


def _ones(circuit: Circuit, lowered: Lowered) -> tuple[int, ...]:
    """The inputs that allow every value, and so are 1 once each variable's weights add to 1."""
    found: list[Any] = [np.zeros(0, bool)]
    for inputs in lowered.inputs:
        allowed = _literals(circuit, inputs)
        found.append(np.zeros(len(inputs.which), bool) if allowed is None else allowed.all(1))
    return tuple(np.flatnonzero(np.concatenate(found)).tolist())


def _literals(circuit: Circuit, inputs: Inputs) -> Bool[np.ndarray, "block value"] | None:
    """The values that each input allows, if that is always one value or all."""
    leaf = circuit.leaves[inputs.banks[0]]
    if len(inputs.banks) > 1 or not isinstance(leaf, Indicator) or inputs.shape:
        return None
    allowed = leaf.allowed.array.reshape(-1, leaf.categories)[inputs.pages[inputs.which, 0]]
    return allowed if ((allowed.sum(1) == 1) | allowed.all(1)).all() else None


@functools.lru_cache(maxsize=16)
def _simplified(lowered: Lowered, ones: tuple[int, ...]) -> Lowered:
    plain = not any(pattern.tables for pattern in lowered.patterns)
    suits = ones and plain and lowered.is_sparse
    return without_ones(lowered, np.array(ones)) if suits else lowered


def _first(circuit: Circuit, logs: LogWeights) -> Array:
    return logs[:, 0, 0]


def _masses(circuit: Circuit, logs: LogWeights) -> Array:
    task = _task(circuit, len(logs))
    feeder = Feeder(circuit, task.lowered, missing=False)
    has_ones = bool(_ones(circuit, task.lowered))

    def one_chunk(logs: LogWeights) -> Array:
        own = np.arange(logs.shape[2]) < circuit.categories[:, None]
        by_variable = jnp.where(own[..., None], logs.transpose(1, 2, 0), -jnp.inf)
        by_variable -= (peaks := finite_part(jax.lax.stop_gradient(by_variable).max(1)))[:, None]
        totals = log_sum(by_variable, (1,))
        if not has_ones:
            # The totals' derivatives would only cancel, and take the smallest shares with them.
            totals = jax.lax.stop_gradient(totals)
        shares = by_variable - finite_part(totals)[:, None]
        inputs = {i: _inputs(circuit, each, shares) for i, each in enumerate(task.lowered.inputs)}
        masses = log_root(task, feeder.with_inputs(inputs), jnp.zeros((1, len(logs)), jnp.int32))
        masses += (totals + peaks).sum(0)
        return jnp.where(masses == -jnp.inf, -jnp.inf, masses)

    return map_chunks(one_chunk, chunk_rows(task, len(logs)), logs)


def _inputs(circuit: Circuit, inputs: Inputs, logs: Float[Array, "variable value row"]) -> Array:
    """`[block, row, *shape]`: each unit's table, weighted and summed."""
    if (allowed := _literals(circuit, inputs)) is not None:
        shares = logs[inputs.column, allowed.argmax(1).astype(np.int32)]
        return jnp.where(allowed.all(1, keepdims=True), 0, shares)
    table = product_table(circuit, inputs.banks, inputs.all_bank_units()).astype(logs.dtype)
    terms = table[inputs.which, ..., None] + logs[inputs.column, None, : table.shape[2]]
    return log_sum(terms, (2,)).swapaxes(1, 2).reshape(len(inputs.which), -1, *inputs.shape)
