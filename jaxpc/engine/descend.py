"""The pass back down, which picks one derivation: at random, or the best."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.inputs import Inputs, unit_starts
from jaxpc.engine.batches import chunk_rows, even_chunks, map_chunks
from jaxpc.engine.compile.program import lower_circuit
from jaxpc.engine.dispatch import Codes, Task, block_machine, first_semiring, unless_lost
from jaxpc.engine.feeds import Feeder
from jaxpc.engine.machines.base import Feeds, Machine, Pass, Units
from jaxpc.engine.machines.kernel_draws import stages_of
from jaxpc.engine.primitive import Operation, likely_platform
from jaxpc.engine.rows import Rows, looks_up
from jaxpc.engine.semirings.scaled import Scaled
from jaxpc.engine.slicing import choose_slices

# The input unit that each derivation uses for each variable, numbered as by `unit_starts`.
Choices = Int[Array, "row draw variable"]
# The most numbers that a chunk of draws holds at once.
_DRAW_NUMBERS = 2**24
# Below this many multiplications, sampling costs as much as a log-space pass up, so a faster scaled
# pass gains little.
_WORTH_SCALING = 2**20


def draw_units(
    key: PRNGKeyArray, circuit: Circuit, rows: Rows, draws: int
) -> tuple[Float[Array, " row"], Choices]:
    """The log values, and random derivations."""
    if circuit.structure.slices:
        return choose_slices(lambda own, key: draw_units(key, own, rows, draws), circuit, key)
    task, count = _task(circuit, rows)
    together = even_chunks(draws, _DRAW_NUMBERS // (count * _numbers_per_draw(task, count)))

    def on(platform: str, key: PRNGKeyArray, circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
        feeder = Feeder(circuit, task.lowered, missing=rows.observed is not None)

        def one_chunk(keys: PRNGKeyArray, rows: Rows) -> tuple[Array, Array]:
            machine, up = _pass_to_draw_from(task, platform, *feeder(rows))

            def some_draws(key: PRNGKeyArray) -> Choices:
                return by_variable(
                    task.lowered.inputs, machine.descend(up, together, key), rows, together
                )

            if together == draws:
                return up.values, some_draws(keys[0])
            turns = jax.lax.map(some_draws, jax.random.split(keys[0], -(-draws // together)))
            return up.values, turns.swapaxes(0, 1).reshape(len(keys), -1, turns.shape[3])[:, :draws]

        return map_chunks(one_chunk, count, jax.random.split(key, len(rows.x)), rows)

    return Operation(on)(key, *jax.lax.stop_gradient((circuit, rows)))


def best_units(
    circuit: Circuit, rows: Rows, *, over_values: bool = False, over_latents: bool = True
) -> tuple[Float[Array, " row"], Choices]:
    """Each row's best derivation as one draw, and its log value.

    Args:
        over_values: Whether an unobserved variable takes its best value, rather than summing out.
        over_latents: Whether every sum is a maximum. If not, only the graph's own maxima are, and
            the derivation is any that passes through their best entries.
    """
    if circuit.structure.slices:
        best = functools.partial(best_units, over_values=over_values, over_latents=over_latents)
        return choose_slices(lambda own, _: best(own, rows), circuit, None)
    task, count = _task(circuit, rows)

    def on(platform: str, circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
        feeder = Feeder(circuit, task.lowered, rows.observed is not None, over_values)

        def one_chunk(rows: Rows) -> tuple[Array, Array]:
            machine = task.in_logs(platform, *feeder(rows), maximize=over_latents)
            up = machine.fill()
            return up.values, by_variable(
                task.lowered.inputs, machine.descend(up, 1, None), rows, 1
            )

        return map_chunks(one_chunk, count, rows)

    return Operation(on)(*jax.lax.stop_gradient((circuit, rows)))


def by_variable(groups: list[Inputs], units: Units, rows: Rows, draws: int) -> Choices:
    """Of all the blocks that read a variable, a derivation uses one."""
    found = jnp.zeros((rows.x.shape[1], len(rows.x), draws), jnp.int32)
    for inputs, own, start in zip(groups, units, unit_starts(groups), strict=False):
        firsts = start + inputs.width * jnp.arange(len(own), dtype=jnp.int32)[:, None, None]
        numbers = jnp.where(own < 0, 0, firsts + own)
        if np.array_equal(inputs.column, np.arange(len(found))):
            found = jnp.maximum(found, numbers)
        else:
            found = found.at[inputs.column].max(numbers, indices_are_sorted=True)
    return jnp.moveaxis(found, 0, 2)


def _task(circuit: Circuit, rows: Rows) -> tuple[Task, int]:
    """The task and its chunk size. Only `ChainMachine` can sample from looked-up inputs."""
    task = Task(lower_circuit(circuit))
    count = chunk_rows(task, len(rows.x))
    if not task.is_tiled and task.program(likely_platform(), count).is_chain:
        task = Task(lower_circuit(circuit, lookups=looks_up(circuit, rows)))
    return task, count


def _pass_to_draw_from(
    task: Task, platform: str, logs: Feeds, codes: Codes
) -> tuple[Machine, Pass]:
    """A machine that can sample, and its pass up, in linear space where that is faster."""
    machine = task.in_logs(platform, logs, codes)
    if task.is_tiled:
        return machine, machine.fill()
    program = task.program(platform, codes.shape[1])
    if program.multiplications * codes.shape[1] < _WORTH_SCALING:
        return machine, machine.fill()
    first: Any = block_machine(program, first_semiring(program, codes.shape[1]), logs, codes)
    if program.is_chain:
        return first, first.fill()
    # Sampling a layer in stages redoes its contractions in log space, so scaling would gain little.
    staged = any(len(stages_of(kernel)) > 1 for kernel in program.schedule.kernels)
    if staged or not isinstance(first.semiring, Scaled):
        return machine, machine.fill()
    up = first.forward(keep=True)
    pools = {key: machine.semiring.from_linear(pool) for key, pool in up.pools.items()}  # type: ignore[attr-defined]
    converted = Pass(up.values, None, pools)
    return machine, unless_lost(first, up, converted, machine.fill)


def _numbers_per_draw(task: Task, rows: int) -> int:
    """An upper bound: it counts the stages for the fewest draws, which are the widest."""
    if task.is_tiled:
        return 16 * len(task.lowered.terms.out)
    program = task.program(likely_platform(), rows)
    options = [
        kernel.lanes * math.prod(stage.options)
        for kernel in program.schedule.kernels
        for stage in stages_of(kernel)
    ]
    return sum(program.tape.sizes.values()) + 4 * sum(options)
