"""The forward and backward passes over a program, in any semiring."""

import functools
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpc.engine.loops import Index, Step, add_at, at_step, before_writes, read, take, write
from jaxpc.engine.memory import Layout, Shape
from jaxpc.engine.program import Program
from jaxpc.engine.schedule import Kernel
from jaxpc.engine.semiring import Operands, Semiring, Value

T = TypeVar("T")
Pools = dict[Shape, Value]
# Under each field of `Feeds` and under "pools", arrays by key.
Cotangents = dict[str, dict]
# A field of `Feeds` with a key into it, or "pools" with a shape; and the slots to read there.
Address = tuple[str, object, Array | np.ndarray]


class Feeds(NamedTuple, Generic[T]):
    """The numbers that a program reads: logs, a semiring's values of them, or their cotangents.

    Attributes:
        inputs: For each group of inputs, `[block, row]` blocks; or if it is looked up, a table of
            `[distinct block * code]` blocks.
        tables: For each weight bank and shape, `[row]` tables.
        monomials: Under the key 0, a weight of 1 and then each monomial.
    """

    inputs: dict[int, T]
    tables: dict[tuple[int, Shape], T]
    monomials: dict[int, T]


class Machine:
    """A program with its feeds in one semiring.

    Args:
        codes: `[variable, row]`, the position of each value in a looked-up table.
    """

    def __init__(
        self, program: Program, semiring: Semiring, logs: Feeds, codes: Int[Array, "variable row"]
    ) -> None:
        self.program, self.semiring, self.codes = program, semiring, codes
        self.kernels, self.lowered = program.schedule.kernels, program.schedule.lowered
        self.stored = [i for i, looked_up in enumerate(self.lowered.looked_up) if not looked_up]
        self.dtype = logs.monomials[0].dtype
        self.feeds = Feeds(
            {i: semiring.lift(each, 1 + (i in self.stored)) for i, each in logs.inputs.items()},
            {key: semiring.lift(each, 1) for key, each in logs.tables.items()},
            {0: semiring.lift(logs.monomials[0], 1)},
        )

    def forward(self, layout: Layout) -> Pools:
        step, pools = self.forward_step(layout), self.new_pools(layout)
        if layout is self.program.compact:
            return self.program.rounds.run(step, pools, shortcut=self._run_chain)
        return self.program.rounds.run(step, pools)

    def _run_chain(self, number: int, start: int, stop: int, pools: Pools) -> Pools | None:
        """Hands each step's blocks straight to the next, if nothing else reads them."""
        kernel, layout = self.kernels[number], self.program.compact
        if (side := self.program.chained_side(number, start, stop)) is None:
            return None

        def link(carried: Value, index: Array) -> tuple[Value, None]:
            operands = self.operands(kernel, index, layout, pools)
            own = jax.tree.map(lambda each: each[:, None], self.semiring.rescale(carried))
            return self.semiring.layer(kernel.pattern, operands._replace(**{side: own})), None

        first = self.semiring.layer(kernel.pattern, self.operands(kernel, start, layout, pools))
        last, _ = jax.lax.scan(link, first, jnp.arange(start + 1, stop))
        return self._store(kernel, layout.bases[number][stop - 1], last, pools)

    def _store(self, kernel: Kernel, base: Array | np.ndarray, raw: Value, pools: Pools) -> Pools:
        out = self.semiring.rescale(raw)
        pool = jax.tree.map(lambda old, new: write(old, base, new), pools[kernel.shape], out)
        return {**pools, kernel.shape: pool}

    def root(self, layout: Layout, pools: Pools) -> Value:
        return jax.tree.map(lambda pool: pool[layout.slot[self.lowered.root]], pools[()])

    def backward(self, pools: Pools, cotangent: Float[Array, " row"]) -> Feeds:
        """The cotangents of the feeds' logs, from that of the root's log and the tape."""
        semiring, compact, state = self.semiring, self.program.compact, self._new_cotangents()
        seed = semiring.from_log_cotangent(self.root(self.program.tape, pools).body, cotangent)
        state["pools"][()] = state["pools"][()].at[compact.slot[self.lowered.root]].set(seed)
        state = self.backward_steps(pools, state)
        for i in self.stored:
            state["inputs"][i] = self.input_slots(compact, state["pools"], i)
        return Feeds(
            *(
                {
                    key: semiring.to_log_cotangent(v.body, state[field][key])
                    for key, v in feed.items()
                }
                for field, feed in self.feeds._asdict().items()
            )
        )

    def backward_steps(self, pools: Pools, state: Cotangents) -> Cotangents:
        if not self.program.checkpoint:
            step = functools.partial(self._backward_step, pools)
            return self.program.rounds.run(step, state, reverse=True)
        segments = jnp.arange(len(self.program.segments.first_rounds) - 1)
        return jax.lax.scan(
            lambda carry, segment: (self.backward_segment(*carry, segment), None),
            (pools, state),
            segments,
            reverse=True,
        )[0][1]

    def backward_segment(
        self, pools: Pools, state: Cotangents, segment: Array
    ) -> tuple[Pools, Cotangents]:
        """Computes one segment's blocks again, and goes back through them."""
        segments = self.program.segments
        pools = segments.run(self.forward_step(self.program.tape), pools, segment=segment)
        step = functools.partial(self._backward_step, pools)
        return pools, segments.run(step, state, reverse=True, segment=segment)

    def agreed(self, flag: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether the flag is set on any device that must take the same branch."""
        return flag

    def _backward_step(
        self, pools: Pools, number: int, index: Index, state: Cotangents
    ) -> Cotangents:
        kernel, tape, compact = self.kernels[number], self.program.tape, self.program.compact
        state = {field: dict(arrays) for field, arrays in state.items()}
        base, own_base = (at_step(layout.bases[number], index) for layout in (tape, compact))
        own_pool = state["pools"][kernel.shape]

        def compute() -> tuple[list[Array], Array]:
            out = jax.tree.map(lambda pool: read(pool, base, kernel.lanes), pools[kernel.shape])
            incoming = read(own_pool, own_base, kernel.lanes)
            operands = self.operands(kernel, index, tape, pools)
            # Adding this to the base makes the write below wait for the read above.
            nothing = jnp.asarray(index < 0, jnp.int32)
            return self.semiring.pullback(kernel.pattern, operands, out, incoming), nothing

        outgoing, nothing = before_writes(index, compute)
        # The slots will be used again, and must then start from zero.
        zeros = jnp.zeros((kernel.lanes, *own_pool.shape[1:]), self.dtype)
        state["pools"][kernel.shape] = write(own_pool, own_base + nothing, zeros)
        addresses = self._addresses(kernel, index, compact)
        for (field, key, slots), values in zip(addresses, outgoing, strict=True):
            state[field][key] = add_at(state[field][key], slots, values)
        return state

    def input_slots(self, layout: Layout, pools: dict[Shape, Array], group: int) -> Array:
        """The part of a pool that belongs to one group of stored inputs."""
        inputs, first = self.lowered.inputs[group], layout.slot[self.lowered.input_starts[group]]
        return pools[inputs.shape][first : first + len(inputs.which)]

    def operands(self, kernel: Kernel, index: Index, layout: Layout, pools: Pools) -> Operands:
        sources = {"pools": pools, **self.feeds._asdict()}
        values = [
            jax.tree.map(lambda pool, slots=slots: take(pool, slots), sources[field][key])
            for field, key, slots in self._addresses(kernel, index, layout)
        ]
        left, right = values.pop(0), values.pop(0) if len(kernel.children) == 2 else None
        return Operands(
            left, right, None if kernel.weight is None else values.pop(0), tuple(values)
        )

    def _addresses(self, kernel: Kernel, index: Index, layout: Layout) -> list[Address]:
        """Where one step's operands are, in the order of `Operands.present`."""
        addresses: list[Address] = []
        for blocks, lookup, shape in zip(
            kernel.children, kernel.lookups, kernel.child_shapes, strict=True
        ):
            if lookup < 0:
                addresses.append(("pools", shape, at_step(layout.slot[blocks], index)))
                continue
            inputs = self.lowered.inputs[lookup]
            own = np.maximum(blocks - self.lowered.input_starts[lookup], 0)
            slots = take(self.codes, at_step(inputs.column[own].astype(np.int32), index))
            if len(inputs.rows) > 1:
                stride = len(self.feeds.inputs[lookup].body) // len(inputs.rows)
                slots += at_step((inputs.which[own] * stride).astype(np.int32), index)[..., None]
            addresses.append(("inputs", lookup, slots))
        if kernel.weight is not None:
            addresses.append(("monomials", 0, at_step(kernel.weight + 1, index)))
        for (bank, axes), rows in zip(kernel.pattern.tables, kernel.rows, strict=True):
            own_rows = np.array([rows]) if isinstance(rows, int) else at_step(rows, index)
            addresses.append(("tables", (bank, kernel.pattern.shape(axes)), own_rows))
        return addresses

    def forward_step(self, layout: Layout) -> Step:
        def step(number: int, index: Index, pools: Pools) -> Pools:
            kernel, base = self.kernels[number], at_step(layout.bases[number], index)
            raw = before_writes(
                index,
                lambda: self.semiring.layer(
                    kernel.pattern, self.operands(kernel, index, layout, pools)
                ),
            )
            return self._store(kernel, base, raw, pools)

        return step

    def new_pools(self, layout: Layout) -> Pools:
        pools, rows = {}, self.codes.shape[1]
        for shape, size in layout.sizes.items():
            zero = self.semiring.lift(jnp.full((1, 1, *shape), -jnp.inf, self.dtype), 2)
            pools[shape] = jax.tree.map(
                lambda z, size=size: jnp.broadcast_to(z.ravel()[0], (size, rows, *z.shape[2:])),
                zero,
            )
        for i in self.stored:
            shape, base = self.lowered.inputs[i].shape, layout.slot[self.lowered.input_starts[i]]
            pools[shape] = jax.tree.map(
                lambda old, new, base=base: write(old, base, new),
                pools[shape],
                self.feeds.inputs[i],
            )
        return pools

    def _new_cotangents(self) -> Cotangents:
        sizes, rows = self.program.compact.sizes, self.codes.shape[1]
        state: dict = {
            field: {key: jnp.zeros_like(value.body) for key, value in feed.items()}
            for field, feed in self.feeds._asdict().items()
        }
        state["inputs"] = {i: z for i, z in state["inputs"].items() if i not in self.stored}
        state["pools"] = {s: jnp.zeros((n, rows, *s), self.dtype) for s, n in sizes.items()}
        return state
