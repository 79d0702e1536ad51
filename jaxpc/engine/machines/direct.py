"""Runs a program of few runs as plain values and scans, with nothing updated in place."""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.engine.compile.layout import Shape
from jaxpc.engine.compile.runs import NOWHERE, Gather, Run, Runs
from jaxpc.engine.loops import Index, add_all, add_at, at_step, once, take, write
from jaxpc.engine.machines.base import Address, Chooser, Cotangents, Machine, Pools
from jaxpc.engine.semirings.base import Operands, Value

# A run, a step of it, its operands, its blocks and what has come down to them -> what goes down to
# its first operands.
Message = Callable[[Run, Index, Operands, Value, Array], list[Array]]
# Slots, each with what is to be added there.
Pieces = list[tuple[np.ndarray, Array]]


class DirectMachine(Machine):
    """A chain is one scan, and a product's irregular layers are straight-line code.

    Of the pools, `(run, 0)` is a run's result and `(run, 1)` a chain's *links*: what its first step
    was handed, and then each step's result.
    """

    @property
    def _plan(self) -> Runs:
        assert self.program.runs is not None
        return self.program.runs

    def forward(self, keep: bool) -> tuple[Value, Pools]:
        pools: Pools = {}
        for position, run in enumerate(self._plan.runs):
            pools[position, 0], links = self._run_up(run, self._children(run, pools), keep)
            if links is not None:
                pools[position, 1] = links
        return self.root(pools), pools

    def root(self, pools: Pools) -> Value:
        return jax.tree.map(lambda pool: pool[0], self._gather(self._plan.root, (), pools))

    def pull_back(self, pools: Pools, seed: Float[Array, " row"]) -> Cotangents:
        def message(run: Run, index: Index, operands: Operands, out: Value, own: Array) -> list:
            return self._pullback(run, operands, out, own)

        sums = self.feed_cotangents()
        sums, inputs = self._sweep(pools, seed, sums, message, lambda shape: shape)
        sums["inputs"].update(zip(self.stored, inputs, strict=True))
        return sums

    def _pullback(self, run: Run, operands: Operands, out: Value, own: Array) -> list[Array]:
        pulled = self.semiring.pullback(run.kernel.pattern, operands, out, own)
        return self.semiring.share_out(pulled, operands)

    def flows(self, pools: Pools) -> dict[int, Array]:
        """For each group of inputs, looked up or not, each `[block, row]`'s share of the root."""
        semiring, rows, groups = self.semiring, self.codes.shape[1], self.lowered.inputs

        def message(run: Run, index: Index, operands: Operands, out: Value, own: Array) -> list:
            found = self._pullback(run, operands, out, own)
            return [
                each if lookup < 0 else semiring.to_log_cotangent(body, each)
                for each, body, lookup in zip(
                    found, operands.bodies(), run.kernel.lookups, strict=False
                )
            ]

        shares = {
            i: jnp.zeros((len(each.which), rows, *each.shape), self.dtype)
            for i, each in enumerate(groups)
            if i not in self.stored
        }
        # XLA would make the first write into zeros a padding, and compute its value at every entry.
        shares = jax.lax.optimization_barrier(shares)
        seed = semiring.from_log_cotangent(self.root(pools).body, jnp.ones(rows, self.dtype))
        sums, stored = self._sweep(pools, seed, {"blocks": shares}, message, lambda shape: shape)
        for i, each in zip(self.stored, stored, strict=True):
            sums["blocks"][i] = semiring.to_log_cotangent(self.feeds.inputs[i].body, each)
        return sums["blocks"]

    def descend(self, pools: Pools, draws: int, choose: Chooser) -> list[Array]:
        def message(run: Run, index: Index, operands: Operands, out: Value, own: Array) -> list:
            return choose(run.number, run.start + index, operands, own)

        seed = jnp.ones((self.codes.shape[1], draws), jnp.int32)
        return self._sweep(pools, seed, {}, message, lambda shape: (draws,))[1]

    def _run_up(self, run: Run, children: Pools, keep: bool) -> tuple[Value, Value | None]:
        semiring = self.semiring

        def layer(index: Index, handed: Value | None) -> Value:
            return semiring.layer(run.kernel.pattern, self._step(run, index, children, handed)[1])

        def rescaled(index: Index, handed: Value | None) -> Value:
            return semiring.rescale(semiring.settle(layer(index, handed)))

        if run.steps == 1:
            # XLA would copy the scalar work of all earlier layers into each later one.
            raw = semiring.settle(layer(0, None))
            records, tree = jax.tree.flatten(raw._replace(body=None))
            if records:
                records = list(once(self.program.on_cpu, jnp.stack(jnp.broadcast_arrays(*records))))
            return semiring.rescale(jax.tree.unflatten(tree, records)._replace(body=raw.body)), None
        if run.chained is None:
            _, out = _scan(lambda _, i: (None, rescaled(i, None)), None, run.steps)
            return jax.tree.map(_without_steps, out), None
        first = self._first_link(run, children)
        if keep:

            def link(carry: tuple[Value, Value], index: Index) -> tuple[tuple, None]:
                own = rescaled(index, carry[0])
                kept = jax.tree.map(
                    lambda all_, new: write(all_, index + 1, new[None]), carry[1], own
                )
                return (own, kept), None

            # A step's result is stored as it is made. Storing what it was handed would cost a copy.
            links = jax.tree.map(lambda x: jnp.broadcast_to(x, (run.steps + 1, *x.shape)), first)
            return _scan(link, (first, links), run.steps)[0]
        # Rescaled by the step that reads it, a block is written once less.
        last, _ = _scan(
            lambda raw, i: (layer(i, semiring.rescale(raw)), None),
            semiring.as_raw(first),
            run.steps,
        )
        return semiring.rescale(last), None

    def _sweep(
        self,
        pools: Pools,
        seed: Array,
        sums: Cotangents,
        message: Message,
        trailing: Callable[[Shape], Shape],
    ) -> tuple[Cotangents, list[Array]]:
        """Goes down, adding up messages: in `sums` for the feeds, and for each group of inputs."""
        groups, rows = len(self.lowered.inputs), self.codes.shape[1]
        arrived: dict[int, Pieces] = {}
        put_off: dict[tuple[str, object], Pieces] = {}

        def blank(blocks: int, shape: Shape) -> Array:
            return jnp.zeros((blocks, rows, *trailing(shape)), seed.dtype)

        def send(gather: Gather, values: Array) -> None:
            start = 0
            for pool, slots in gather.pieces:
                arrived.setdefault(pool, []).append((slots, values[start : start + len(slots)]))
                start += len(slots)

        def total(pool: int, blocks: int, shape: Shape) -> Array:
            return add_all(blank(blocks, shape), arrived.pop(pool, []))

        send(self._plan.root, seed[None])
        for position, run in reversed(list(enumerate(self._plan.runs))):
            out, kernel = pools[position, 0], run.kernel
            children = self._children(run, pools)
            below = {
                side: blank(len(child.body), kernel.child_shapes[side])
                for side, child in children.items()
            }
            own = total(groups + position, len(out.body), kernel.shape)
            links = pools.get((position, 1))
            sums = {**sums, "pools": below}
            sums = self._run_down(run, children, out, links, own, sums, put_off, message)
            for side, values in sums.pop("pools").items():
                send(run.gathers[side], values)  # type: ignore[arg-type]
        for (field, key), pieces in put_off.items():
            sums[field][key] = add_all(sums[field][key], pieces)
        inputs = [(i, self.lowered.inputs[i]) for i in self.stored]
        return sums, [total(i, len(each.which), each.shape) for i, each in inputs]

    def _run_down(
        self,
        run: Run,
        children: Pools,
        out: Value,
        links: Value | None,
        own: Array,
        sums: Cotangents,
        put_off: dict[tuple[str, object], Pieces],
        message: Message,
    ) -> Cotangents:
        """What a single step adds to the weights' sums goes into `put_off` instead."""

        def step(
            sums: Cotangents, index: Index, handed: Value | None, out: Value, own: Array
        ) -> tuple[Cotangents, Any]:
            sums, passed = {field: dict(arrays) for field, arrays in sums.items()}, None
            addresses, operands = self._step(run, index, children, handed)
            messages = message(run, index, operands, out, own)
            for position, ((field, key, slots), values) in enumerate(
                zip(addresses, messages, strict=False)
            ):
                if position == run.chained:
                    passed = values[:, 0]
                elif field == "inputs" and "blocks" in sums:
                    slots = at_step(self._looked_up(run, position), index)
                    fresh = self._read_once[key]
                    sums["blocks"][key] = add_at(sums["blocks"][key], slots, values, fresh)
                elif run.steps == 1 and field in ("tables", "monomials"):
                    put_off.setdefault((field, key), []).append((np.asarray(slots), values))
                else:
                    sums[field][key] = add_at(sums[field][key], slots, values)
            return sums, passed

        def of_step(tree: Any, index: Index) -> Any:
            return jax.tree.map(lambda each: at_step(each, index), tree)

        if run.chained is None:
            both = jax.tree.map(
                lambda each: each.reshape(run.steps, -1, *each.shape[1:]), (out, own)
            )
            return _scan(lambda sums, i: step(sums, i, None, *of_step(both, i)), sums, run.steps)[0]

        def link(carry: tuple, index: Index) -> tuple[tuple, None]:
            return step(
                carry[0], index, of_step(links, index), of_step(links, index + 1), carry[1]
            ), None

        sums, passed = _scan(link, (sums, own), run.steps, reverse=True)[0]
        first = sums["pools"][run.chained]
        sums["pools"][run.chained] = add_at(first, self._first_slots(run), passed)
        return sums

    def _looked_up(self, run: Run, side: int) -> np.ndarray:
        """The blocks that a run reads there, numbered within their group of inputs."""
        blocks = run.kernel.children[side] - self.lowered.input_starts[run.kernel.lookups[side]]
        return np.maximum(blocks, 0).astype(np.int32)

    @functools.cached_property
    def _read_once(self) -> dict[object, bool]:
        """For each group of inputs that is looked up, whether no block has two readers."""
        read = defaultdict(list)
        for run in self._plan.runs:
            for side, group in enumerate(run.kernel.lookups):
                if group >= 0:
                    read[group].append(self._looked_up(run, side).ravel())
        return {group: np.bincount(np.concatenate(own)).max() == 1 for group, own in read.items()}

    def _step(
        self, run: Run, index: Index, children: Pools, handed: Value | None
    ) -> tuple[list[Address], Operands]:
        def stored(side: int) -> tuple[int, Array | np.ndarray]:
            if side == run.chained:
                return side, np.arange(run.kernel.lanes)[:, None]
            return side, at_step(run.gathers[side].slots, index)  # type: ignore[union-attr]

        addresses = self.addresses(run.kernel, index, stored)
        own = children if handed is None else {**children, run.chained: handed}
        return addresses, self.operands(run.kernel, index, addresses, own)

    def _first_slots(self, run: Run) -> np.ndarray:
        return run.gathers[run.chained].slots[0, :, 0]  # type: ignore[index, union-attr]

    def _first_link(self, run: Run, children: Pools) -> Value:
        return jax.tree.map(lambda pool: take(pool, self._first_slots(run)), children[run.chained])

    def _children(self, run: Run, pools: Pools) -> Pools:
        """For each side that is stored, the blocks that the run reads."""
        return {
            side: self._gather(gather, run.kernel.child_shapes[side], pools)
            for side, gather in enumerate(run.gathers)
            if gather is not None
        }

    def _gather(self, gather: Gather, shape: Shape, pools: Pools) -> Value:
        groups, pieces = len(self.lowered.inputs), []
        for pool, slots in gather.pieces:
            if pool == NOWHERE:
                pieces.append(self.zeros(shape, 1))
                continue
            source = self.feeds.inputs[pool] if pool < groups else pools[pool - groups, 0]
            pieces.append(jax.tree.map(lambda each, slots=slots: take(each, slots), source))
        return (
            pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *p: jnp.concatenate(p), *pieces)
        )


def _scan(body: Callable, carry: Any, steps: int, reverse: bool = False) -> tuple[Any, Any]:
    """A scan over step numbers. A single step is traced with its number known."""
    if steps == 1:
        carry, out = body(carry, 0)
        return carry, jax.tree.map(lambda each: each[None], out)
    return jax.lax.scan(body, carry, jnp.arange(steps, dtype=jnp.int32), reverse=reverse)


def _without_steps(array: Array) -> Array:
    return array.reshape(-1, *array.shape[2:])
