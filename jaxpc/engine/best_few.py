"""The k best derivations of each row: one pass up in the ranked semiring, and one down."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.graph import Graph
from jaxpc.engine.batches import even_chunks, map_chunks
from jaxpc.engine.compile.price import price
from jaxpc.engine.compile.program import compile_program, lower_circuit
from jaxpc.engine.descend import Choices, by_variable
from jaxpc.engine.dispatch import log_semiring
from jaxpc.engine.feeds import Feeder
from jaxpc.engine.loops import Index
from jaxpc.engine.machines.base import Units
from jaxpc.engine.machines.pooled import PooledMachine, Pools
from jaxpc.engine.primitive import CPU, Operation
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.base import Operands
from jaxpc.engine.semirings.logarithmic import log_max
from jaxpc.engine.semirings.ranked import Ranked
from jaxpc.util.budget import BYTES_PER_NUMBER

_CHUNK_BYTES = 2**28
# Each candidate term stores its log and its position in each child.
_NUMBERS_PER_TERM = 4
# Longer sums are split into terms of at most this many edges.
_MOST_EDGES = 64


def ranking_bytes(graph: Graph, k: int) -> int:
    """About the memory for one row: `k` of every block, and the terms that one layer compares."""
    pairs, edges, terms = math.ceil(k * (1 + math.log(k))), int(graph.layer_edges.max()), 0
    for pattern in graph.patterns:
        entries = pattern.count(pattern.out)
        options = min(edges, _MOST_EDGES) * pattern.terms
        terms = max(terms, max(entries, k) * (options + min(options, k) * pairs))
    return 2 * k * price(graph).bytes + terms * _NUMBERS_PER_TERM * BYTES_PER_NUMBER


def best_few_units(circuit: Circuit, rows: Rows, k: int) -> tuple[Float[Array, "row k"], Choices]:
    """As `best_units`, with `k` draws in order. Past the last derivation, logs are -inf."""
    lowered = lower_circuit(circuit)
    each = sum(ranking_bytes(part, k) for part in circuit.structure.parts)
    count = even_chunks(len(rows.x), _CHUNK_BYTES // each)

    def on(platform: str, circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
        program = compile_program(lowered, count * k, platform == CPU)
        semiring = Ranked(log_max, log_semiring(program).shifted, k=k)
        feeder = Feeder(circuit, lowered, missing=rows.observed is not None)

        def one_chunk(rows: Rows) -> tuple[Array, Array]:
            feeds, codes = feeder(rows)
            feeds = feeds._replace(inputs={i: _first_of(k, own) for i, own in feeds.inputs.items()})
            machine = PooledMachine(program, semiring, feeds, jnp.repeat(codes, k, 1))
            values, _, pools = machine.forward(keep=True)
            return values.reshape(-1, k), by_variable(
                lowered.inputs, _descend(machine, pools), rows, k
            )

        return map_chunks(one_chunk, count, rows)

    return Operation(on)(*jax.lax.stop_gradient((circuit, rows)))


def _first_of(k: int, blocks: Float[Array, "block row ..."]) -> Array:
    """Gives each input `k` ranks. It has one derivation, so all but the first are -inf."""
    padding = [(0, (k - 1) * (axis == 2)) for axis in range(blocks.ndim + 1)]
    ranked = jnp.pad(blocks[:, :, None], padding, constant_values=-jnp.inf)
    return ranked.reshape(len(blocks), -1, *blocks.shape[2:])


def _descend(machine: PooledMachine, pools: Pools) -> Units:
    """Backtracks all `k` derivations at once. Row `d` of an example follows its `d`-th best.

    Each block records the entry and rank to follow, as `entry * k + (rank - d) % k`. With that
    offset, the root's initial record of 0 means rank `d` in row `d`.
    """
    semiring = machine.semiring
    assert isinstance(semiring, Ranked)
    k, own = semiring.k, np.arange(semiring.k, dtype=np.int32)[None, None]

    def choose(number: int, index: Index, operands: Operands, record: Array) -> tuple:
        kernel = machine.kernels[number]
        entry, rank = jnp.divmod(record.reshape(len(record), -1, k), k)
        found, records = semiring.ranking(kernel.pattern, operands, entry).children, []
        for positions, shape in zip(found, kernel.child_shapes, strict=True):
            position = jnp.take_along_axis(positions, ((rank + own) % k)[..., None], 3)[..., 0]
            edge, position = jnp.divmod(position, math.prod(shape) * k)
            records.append((position // k * k + (position - own) % k).reshape(record.shape))
        return edge.reshape(record.shape), records

    return [each.reshape(len(each), -1, k) // k for each in machine.follow(pools, 1, choose)]
