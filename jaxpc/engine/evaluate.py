"""The engine's upward queries.

They give the sum of a circuit's parts, never divided, and less its `log_offset`.
"""

from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.signed_banks import has_signs
from jaxpc.engine.batches import chunk_rows, even_chunks, map_chunks, over_row_shards
from jaxpc.engine.calls import query
from jaxpc.engine.compile.program import lower_circuit
from jaxpc.engine.derivatives import log_root
from jaxpc.engine.dispatch import SignedTask, Task, by_bits
from jaxpc.engine.feeds import Feeder, log_offset
from jaxpc.engine.machines import bitwise
from jaxpc.engine.machines.pooled import AXIS
from jaxpc.engine.primitive import likely_platform
from jaxpc.engine.rows import Rows, looks_up
from jaxpc.engine.signed_feeds import SignedFeeder
from jaxpc.engine.slicing import sum_slices
from jaxpc.errors import StructureError


def roots(
    circuit: Circuit,
    rows: Rows | None,
    chunk_size: int | None = None,
    checkpoint: bool = False,
    devices: int = 1,
    *,
    signed: bool,
) -> Any:
    """Each row's log, or if `signed` its `Wide` number. With no rows, the mass as one row."""
    if circuit.structure.slices:
        return sum_slices(
            lambda own: roots(own, rows, chunk_size, checkpoint, signed=signed), circuit
        )
    kind, feeds = (SignedTask, SignedFeeder) if signed else (Task, Feeder)
    if rows is None:
        lowered = lower_circuit(circuit, evidence=False)
        return log_root(kind(lowered), *feeds(circuit, lowered, missing=True).summed_out())
    count, complete = len(rows.x), rows.observed is None and rows.is_plain and devices == 1
    together, lookups = min(count, chunk_size or count), looks_up(circuit, rows)
    task = kind(lower_circuit(circuit, rows=together, lookups=lookups, devices=devices), checkpoint)
    if complete and not signed and by_bits(circuit, task, likely_platform(), count):
        on_bits, most = bitwise.evaluator(circuit)
        return map_chunks(on_bits, even_chunks(count, chunk_size or most), rows.x)
    feeder = feeds(circuit, task.lowered, missing=rows.observed is not None)
    chunk_size = chunk_rows(task, count, chunk_size)
    return map_chunks(lambda chunk: log_root(task, *feeder(chunk)), chunk_size, rows)


@over_row_shards
def log_values(circuit: Circuit, rows: Rows | None, *options: Any) -> Float[Array, " row"]:
    """The logs of a circuit that is nowhere negative. The options are those of `roots`."""
    found = roots(circuit, rows, *options, signed=has_signs(circuit))
    return found.log_positive() if has_signs(circuit) else found


@query()
def log_mass(circuit: Circuit) -> Float[Array, ""]:
    return -log_offset(circuit) if circuit.structure.unit_mass else log_values(circuit, None)[0]


def split_log_values(
    circuit: Circuit, rows: Rows, chunk_size: int | None, mesh: Mesh
) -> Float[Array, " row"]:
    """`log_values`, with the slices, or else the variables, shared among the mesh's devices."""
    if has_signs(circuit):
        raise StructureError("`split` does not take a circuit that holds a square. Shard the rows.")
    if circuit.structure.slices:
        return sum_slices(lambda *both: log_values(*both, chunk_size), circuit, rows, mesh=mesh)
    return jax.shard_map(
        lambda *arguments: log_values(*arguments, chunk_size, False, mesh.size),
        mesh=Mesh(mesh.devices.ravel(), (AXIS,)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(circuit, rows)
