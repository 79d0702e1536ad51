"""The pass back down that gives *flows*: the probability that each input unit is used."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.inputs import input_groups
from jaxpc.circuit.slices import one_slice
from jaxpc.engine.batches import chunk_rows
from jaxpc.engine.compile.program import lower_circuit
from jaxpc.engine.derivatives import log_root_and_flows
from jaxpc.engine.dispatch import Task
from jaxpc.engine.feeds import Feeder
from jaxpc.engine.machines.chain import ChainMachine
from jaxpc.engine.primitive import Operation, forward_mode
from jaxpc.engine.rows import Rows, looks_up
from jaxpc.engine.slicing import average_slices


class Flows:
    """Flows are far larger than what queries make of them, so a query takes them chunk by chunk.

    Attributes:
        inputs: The circuit's groups of inputs.
        chunk_size: How many of the rows to ask about at once.
    """

    def __init__(self, circuit: Circuit, rows: Rows) -> None:
        self.circuit, self.inputs, count = circuit, input_groups(circuit), len(rows.x)
        own = one_slice(circuit, jnp.int32(0)) if circuit.structure.slices else circuit
        self.stored, self.looking_up = (
            Task(lower_circuit(own, rows=count, lookups=each))
            for each in (False, looks_up(own, rows))
        )
        self.chunk_size = chunk_rows(self.looking_up, count, flows=True)

    def __call__(self, rows: Rows) -> tuple[Array, list[Float[Array, "block row unit"]]]:
        """The log values, and the flows of each group of inputs."""
        operation = Operation(self._fast, functools.partial(forward_mode, self._stored))
        if self.circuit.structure.slices:
            values, flows = average_slices(lambda own: operation(own, rows), self.circuit)
        else:
            values, flows = operation(self.circuit, rows)
        return values, [
            flows[i].reshape(-1, len(values), own.width) for i, own in enumerate(self.inputs)
        ]

    def _stored(self, circuit: Circuit, rows: Rows) -> tuple[Array, dict[int, Array]]:
        feeder = Feeder(circuit, self.stored.lowered, missing=rows.observed is not None)
        return log_root_and_flows(self.stored, *feeder(rows))

    def _fast(self, platform: str, circuit: Circuit, rows: Rows) -> tuple[Array, dict[int, Array]]:
        """A chain never writes out its inputs for each row. This has no derivatives."""
        task = self.looking_up
        if task.is_tiled or not task.program(platform, len(rows.x)).is_chain:
            return self._stored(circuit, rows)
        feeder = Feeder(circuit, task.lowered, missing=rows.observed is not None)
        machine = task.fastest(platform, *feeder(rows), value_only=False)
        assert isinstance(machine, ChainMachine)
        up = machine.forward(keep=True)
        return up.values, {0: machine.flows(up)}
