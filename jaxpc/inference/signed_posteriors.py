"""Posteriors of single variables in a circuit that holds a square."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpc.circuit.circuit import Circuit, float_dtype
from jaxpc.engine.batches import chunk_rows
from jaxpc.engine.compile.program import lower_circuit
from jaxpc.engine.derivatives import log_root
from jaxpc.engine.dispatch import SignedTask
from jaxpc.engine.evaluate import log_values
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.wide import Wide
from jaxpc.engine.signed_feeds import SignedFeeder
from jaxpc.errors import StructureError


def signed_marginals(circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
    """The log values, and each value's posterior: the derivative of those in its score."""
    shape = *rows.x.shape, int(circuit.categories.max())
    scores = jnp.zeros(shape, float_dtype(circuit)) if rows.scores is None else rows.scores
    values, pullback = jax.vjp(lambda own: log_values(circuit, rows._replace(scores=own)), scores)
    # Cancellation can leave a probability of 0 a rounding error below that.
    tables = jnp.maximum(pullback(jnp.where(values > -jnp.inf, jnp.ones_like(values), 0))[0], 0)
    totals = tables.sum(2, keepdims=True)
    return values, tables / jnp.where(totals == 0, 1, totals)


class Outsides:
    """For each input unit, the derivative of a row's log value: all the rest of the circuit."""

    def __init__(self, circuit: Circuit, rows: int, query: str) -> None:
        if circuit.structure.slices:
            raise StructureError(
                f"{query} does not take a sliced circuit that holds a square. Build it with a "
                "larger `max_bytes`, and without `max_flops`."
            )
        self.task = SignedTask(lower_circuit(circuit, rows=rows))
        self.feeder = SignedFeeder(circuit, self.task.lowered, missing=True)
        self.inputs = self.task.lowered.inputs
        self.chunk_size = chunk_rows(self.task, rows, flows=True)

    def __call__(self, rows: Rows) -> tuple[Float[Array, " row"], list[Wide], list[Wide]]:
        """The log values, and for each group of inputs its `[block, row, *shape]` units twice:
        their values, and their outsides."""
        feeds, codes = self.feeder(rows)
        units = list(feeds.inputs.values())

        def log_value(bodies: list[Array]) -> Array:
            own = (Wide(body, u.exponent, u.guide) for body, u in zip(bodies, units, strict=True))
            root: Any = log_root(self.task, feeds._replace(inputs=dict(enumerate(own))), codes)
            return root.log_positive()

        values, pullback = jax.vjp(log_value, [unit.body for unit in units])
        [slopes] = pullback(jnp.where(values > -jnp.inf, jnp.ones_like(values), 0))
        outsides = [
            Wide(slope, -unit.exponent, slope).where(unit.exponent > -jnp.inf)
            for slope, unit in zip(slopes, units, strict=True)
        ]
        return values, units, outsides


def signed_flows(unit: Wide, outside: Wide) -> Float[Array, "block row unit"]:
    """Each unit's share of the row's value. A variable's shares add to 1, and may be negative."""
    return (unit.body * outside.body).real.reshape(*unit.shape[:2], -1)


class SignedFlows:
    """As the engine's `Flows`, for the inputs that are not finite."""

    def __init__(self, circuit: Circuit, rows: int) -> None:
        self.outsides = Outsides(circuit, rows, "`moments` of a real variable")
        every, self.chunk_size = self.outsides.inputs, self.outsides.chunk_size
        self.groups = [i for i, each in enumerate(every) if not each.is_finite(circuit)]
        self.inputs = [every[i] for i in self.groups]

    def __call__(self, rows: Rows) -> tuple[Array, list[Array]]:
        values, units, outsides = self.outsides(rows)
        return values, [signed_flows(units[i], outsides[i]) for i in self.groups]
