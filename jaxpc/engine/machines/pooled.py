"""Runs any program, with one loop for each kernel and one pool of blocks for each shape.

Regions inside one device's stretch form that device's section of the program. The few regions above
them form a last section, which every device runs once the stretches' blocks have been exchanged.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpc.engine.compile.layout import Layout, Shape
from jaxpc.engine.compile.program import Program
from jaxpc.engine.compile.schedule import Kernel
from jaxpc.engine.loops import Index, Step, add_at, at_step, before_writes, read, take, write
from jaxpc.engine.machines import kernel_draws
from jaxpc.engine.machines.base import Codes, Feeds, Machine, Pass, Units
from jaxpc.engine.semirings.base import Operands, Semiring, Value
from jaxpc.engine.semirings.logarithmic import Logarithmic
from jaxpc.engine.semirings.scaled import Scaled

Pools = dict[Shape, Value]
# Under each field of `Feeds` and under "pools", arrays by key.
Cotangents = dict[str, dict]
# A field of `Feeds` or "pools", a key into it, and the slots to read there.
Address = tuple[str, object, Array | np.ndarray]
# A kernel's number, a step of it, its operands, and the entry of each of its blocks that each
# derivation passes through -> the edge that it takes, and its entry in each child.
Chooser = Callable[[int, Index, Operands, Int[Array, "lane row draw"]], tuple[Array, list[Array]]]
T = TypeVar("T")
AXIS = "stretch"
# XLA leaves to one thread the kernels that read pools no larger than this.
_ONE_THREAD_NUMBERS = 2**15


class PooledMachine(Machine):
    """Its compile time follows the number of kernels, however their steps interleave."""

    def __init__(self, program: Program, semiring: Semiring, logs: Feeds, codes: Codes) -> None:
        self.program, self.semiring, self.codes = program, semiring, codes
        self.kernels, self.lowered = program.schedule.kernels, program.schedule.lowered
        self.stored = [i for i, looked_up in enumerate(self.lowered.looked_up) if not looked_up]
        self.dtype = logs.monomials[0].dtype
        self.feeds = Feeds(
            {i: semiring.lift(each, 1 + (i in self.stored)) for i, each in logs.inputs.items()},
            {key: semiring.lift(each, 1) for key, each in logs.tables.items()},
            {0: semiring.lift(logs.monomials[0], 1)},
        )
        if not program.on_cpu:
            self.kernels = [kernel.with_idle_step() for kernel in self.kernels]

    def forward(self, keep: bool) -> Pass:
        semiring, layout = self.semiring, self.program.tape if keep else self.program.compact
        pools = self.forward_steps(layout)
        root = self._root(layout, pools)
        lost = (
            semiring.lost(root)
            if isinstance(semiring, Scaled) and self.program.needs_guards
            else None
        )
        return Pass(semiring.log(root), lost, pools if keep else None)

    def forward_steps(self, layout: Layout) -> Pools:
        return self.program.rounds.run(self.forward_step(layout), self.new_pools(layout))

    def backward(self, up: Pass, cotangent: Float[Array, " row"]) -> Feeds:
        semiring, compact = self.semiring, self.program.compact
        bodies = jax.tree.map(lambda v: v.body, self.feeds, is_leaf=lambda v: isinstance(v, Value))
        sums = jax.tree.map(jnp.zeros_like, bodies)._asdict()
        # Steps read stored inputs from the pools, so their cotangents are found there.
        sums["inputs"] = {i: z for i, z in sums["inputs"].items() if i not in self.stored}
        seed = semiring.from_log_cotangent(self._root(self.program.tape, up.pools).body, cotangent)
        own = {s: jnp.zeros((n, len(seed), *s), self.dtype) for s, n in compact.sizes.items()}
        own[()] = own[()].at[compact.slot[self.lowered.root]].set(seed)
        sums = self.backward_steps(up.pools, {**sums, "pools": own})
        own = sums.pop("pools")
        sums["inputs"] |= {i: self._input_slots(compact, own, i) for i in self.stored}
        return jax.tree.map(semiring.to_log_cotangent, bodies, Feeds(**sums))

    def descend(self, up: Pass, draws: int, key: PRNGKeyArray | None) -> Units:
        def choose(number: int, index: Index, operands: Operands, entry: Array) -> tuple:
            assert isinstance(self.semiring, Logarithmic)
            own = (
                None if key is None else jax.random.fold_in(key, index * len(self.kernels) + number)
            )
            return kernel_draws.choose(self.kernels[number], self.semiring, operands, entry, own)

        return self.follow(up.pools, draws, choose)

    def follow(self, pools: Pools, draws: int, choose: Chooser) -> Units:
        """The derivations that these choices make, from entry 0 of the root."""
        tape, rows = self.program.tape, self.codes.shape[1]

        def step(number: int, index: Index, chosen: dict[Shape, Array]) -> dict[Shape, Array]:
            """Here entries count from 1, and a block that is not used has 0."""
            kernel, chosen = self.kernels[number], dict(chosen)

            def compute() -> list[Array]:
                entry = read(chosen[kernel.shape], at_step(tape.bases[number], index), kernel.lanes)
                operands = self._operands(kernel, index, tape, pools)
                edge, children = choose(number, index, operands, jnp.maximum(entry - 1, 0))
                edges = np.arange(kernel.children[0].shape[2], dtype=np.int32)[None, :, None, None]
                taken = (edge[:, None] == edges) & (entry[:, None] > 0)
                return [jnp.where(taken, child[:, None] + 1, 0) for child in children]

            updates = self._before_writes(index, compute)
            addresses = self._addresses(kernel, index, tape)
            for (_, shape, slots), update in zip(addresses, updates, strict=False):
                chosen[shape] = add_at(chosen[shape], slots, update)  # type: ignore[index]
            return chosen

        chosen = {shape: jnp.zeros((n, rows, draws), jnp.int32) for shape, n in tape.sizes.items()}
        chosen[()] = chosen[()].at[tape.slot[self.lowered.root]].set(1)
        chosen = self.program.rounds.run(step, chosen, reverse=True)
        return [self._input_slots(tape, chosen, i) - 1 for i in self.stored]

    def backward_steps(self, pools: Pools, sums: Cotangents) -> Cotangents:
        if not self.program.checkpoint:
            step = functools.partial(self._backward_step, pools)
            return self.program.rounds.run(step, sums, reverse=True)
        sections = jnp.arange(self.program.sections.num_sections)
        return jax.lax.scan(
            lambda carry, section: (self.backward_section(*carry, section), None),
            (pools, sums),
            sections,
            reverse=True,
        )[0][1]

    def backward_section(
        self, pools: Pools, sums: Cotangents, section: Array
    ) -> tuple[Pools, Cotangents]:
        """Computes one section's blocks again, and goes back through them."""
        sections = self.program.sections
        pools = sections.run(self.forward_step(self.program.tape), pools, section=section)
        step = functools.partial(self._backward_step, pools)
        return pools, sections.run(step, sums, reverse=True, section=section)

    def _backward_step(
        self, pools: Pools, number: int, index: Index, sums: Cotangents
    ) -> Cotangents:
        kernel, tape, compact = self.kernels[number], self.program.tape, self.program.compact
        sums = {field: dict(arrays) for field, arrays in sums.items()}
        base, own_base = (at_step(layout.bases[number], index) for layout in (tape, compact))
        own_pool = sums["pools"][kernel.shape]

        def compute() -> tuple[Any, Array]:
            out = jax.tree.map(lambda pool: read(pool, base, kernel.lanes), pools[kernel.shape])
            incoming = read(own_pool, own_base, kernel.lanes)
            operands = self._operands(kernel, index, tape, pools)
            # Adding this to the base makes the write below wait for the read above.
            nothing = jnp.asarray(index < 0, jnp.int32)
            return self.semiring.pullback(kernel.pattern, operands, out, incoming), nothing

        pulled, nothing = self._before_writes(index, compute)
        outgoing = self.semiring.share_out(pulled, self._operands(kernel, index, tape, pools))
        # The slots will be used again, and must then start from zero.
        zeros = jnp.zeros((kernel.lanes, *own_pool.shape[1:]), self.dtype)
        sums["pools"][kernel.shape] = write(own_pool, own_base + nothing, zeros)
        addresses = self._addresses(kernel, index, compact)
        for (field, key, slots), values in zip(addresses, outgoing, strict=True):
            sums[field][key] = add_at(sums[field][key], slots, values)
        return sums

    def _before_writes(self, index: Index, compute: Callable[[], T]) -> T:
        # Steps that only multiply are too short to gain from threads.
        one_thread = self.semiring.defers_sums and (
            self.codes.shape[1] * self.program.tape.numbers_per_row > _ONE_THREAD_NUMBERS
        )
        return before_writes(self.program.on_cpu, index, compute, one_thread)

    def _input_slots(self, layout: Layout, pools: dict[Shape, Array], group: int) -> Array:
        """The part of a pool that belongs to one group of stored inputs."""
        inputs, first = self.lowered.inputs[group], layout.slot[self.lowered.input_starts[group]]
        return pools[inputs.shape][first : first + len(inputs.which)]

    def _root(self, layout: Layout, pools: Pools) -> Value:
        return jax.tree.map(lambda pool: pool[layout.slot[self.lowered.root]], pools[()])

    def _operands(self, kernel: Kernel, index: Index, layout: Layout, pools: Pools) -> Operands:
        sources, summed = {"pools": pools, **self.feeds._asdict()}, not self.semiring.defers_sums
        left, *others = [
            jax.tree.map(functools.partial(take, slots=slots, summed=summed), sources[field][key])
            for field, key, slots in self._addresses(kernel, index, layout)
        ]
        right = others.pop(0) if len(kernel.children) == 2 else None
        weight = None if kernel.weight is None else others.pop(0)
        return Operands(left, right, weight, tuple(others))

    def _addresses(self, kernel: Kernel, index: Index, layout: Layout) -> list[Address]:
        """Where one step's operands are, in the order of `Operands.bodies`."""
        addresses: list[Address] = []
        for blocks, shape, lookup in zip(
            kernel.children, kernel.child_shapes, kernel.lookups, strict=True
        ):
            if lookup < 0:
                addresses.append(("pools", shape, at_step(layout.slot[blocks], index)))
                continue
            inputs = self.lowered.inputs[lookup]
            own = np.maximum(blocks - self.lowered.input_starts[lookup], 0)
            slots = take(self.codes, at_step(inputs.column[own].astype(np.int32), index))
            if len(inputs.pages) > 1:
                stride = len(self.feeds.inputs[lookup].body) // len(inputs.pages)
                slots += at_step((inputs.which[own] * stride).astype(np.int32), index)[..., None]
            addresses.append(("inputs", lookup, slots))
        if kernel.weight is not None:
            addresses.append(("monomials", 0, at_step(kernel.weight + 1, index)))
        for (bank, axes), pages in zip(kernel.pattern.tables, kernel.pages, strict=True):
            key = bank, kernel.pattern.shape(axes)
            own = np.array([pages], np.int32) if isinstance(pages, int) else at_step(pages, index)
            addresses.append(("tables", key, own))
        return addresses

    def forward_step(self, layout: Layout) -> Step:
        def step(number: int, index: Index, pools: Pools) -> Pools:
            kernel, base = self.kernels[number], at_step(layout.bases[number], index)

            def compute() -> Value:
                operands = self._operands(kernel, index, layout, pools)
                raw = self.semiring.layer(kernel.pattern, operands)
                return self.semiring.settle(raw) if isinstance(index, int) else raw

            out = self.semiring.rescale(self._before_writes(index, compute))
            pool = jax.tree.map(lambda old, new: write(old, base, new), pools[kernel.shape], out)
            return {**pools, kernel.shape: pool}

        return step

    def new_pools(self, layout: Layout) -> Pools:
        zero, pools = self.semiring.zero(self.dtype), {}
        for shape, size in layout.sizes.items():
            whole = size, self.codes.shape[1], *shape
            own = whole if self.semiring.records_per_entry else whole[:2]
            records = jax.tree.map(functools.partial(jnp.broadcast_to, shape=own), zero)
            pools[shape] = records._replace(body=jnp.broadcast_to(zero.body, whole))
        for i in self.stored:
            shape, base = self.lowered.inputs[i].shape, layout.slot[self.lowered.input_starts[i]]
            pools[shape] = jax.tree.map(
                lambda old, new, base=base: write(old, base, new),
                pools[shape],
                self.feeds.inputs[i],
            )
        return pools


class SplitMachine(PooledMachine):
    """Runs inside a `shard_map` over `AXIS` whose arguments and results are replicated."""

    def forward_steps(self, layout: Layout) -> Pools:
        step, sections = self.forward_step(layout), self.program.sections
        pools = sections.run(step, self.new_pools(layout), section=jax.lax.axis_index(AXIS))
        for shape, (blocks, mine) in self._exchanged.items():
            slots = layout.slot[blocks]
            pools[shape] = jax.tree.map(
                lambda pool, slots=slots, mine=mine: pool.at[slots].set(
                    jax.lax.psum(_only(mine, pool[slots]), AXIS)
                ),
                pools[shape],
            )
        return sections.run(step, pools, section=jnp.asarray(self.lowered.devices))

    def backward_steps(self, pools: Pools, sums: Cotangents) -> Cotangents:
        devices, layout = self.lowered.devices, self.program.compact
        pools, sums = self.backward_section(pools, sums, jnp.asarray(devices))
        # shard_map adds the devices' gradients, having divided the cotangent among them. That suits
        # the last section, which all run. A stretch's one owner must take its cotangent whole.
        for shape, (blocks, mine) in self._exchanged.items():
            pool, slots = sums["pools"][shape], layout.slot[blocks]
            sums["pools"][shape] = pool.at[slots].set(devices * _only(mine, pool[slots]))
        return self.backward_section(pools, sums, jax.lax.axis_index(AXIS))[1]

    def agreed(self, flag: Bool[Array, ""]) -> Bool[Array, ""]:
        return jax.lax.psum(flag.astype(jnp.int32), AXIS) > 0

    @property
    def _exchanged(self) -> dict[Shape, tuple[np.ndarray, Bool[Array, " block"]]]:
        """The stretches' blocks that the last section reads, and which are this device's."""
        last = self.lowered.devices
        owner = np.full(self.lowered.num_blocks + 1, last)
        owner[self.lowered.terms.out] = self.lowered.section_of(self.lowered.terms.level)
        found: dict[Shape, np.ndarray] = {}
        for kernel in self.program.schedule.kernels:
            for blocks, shape in zip(kernel.children, kernel.child_shapes, strict=True):
                read = blocks[self.lowered.section_of(kernel.level) == last]
                found[shape] = np.union1d(found.get(shape, read[:0]), read[owner[read] < last])
        device = jax.lax.axis_index(AXIS)
        return {
            shape: (own, owner[own].astype(device.dtype) == device)
            for shape, own in found.items()
            if own.size
        }


def _only(mine: Bool[Array, " block"], blocks: Array) -> Array:
    return jnp.where(jnp.expand_dims(mine, range(1, blocks.ndim)), blocks, 0)
