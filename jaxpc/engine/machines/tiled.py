"""Runs a dense graph of many different layers as tiles, so that few loops are compiled.

Each tensor has one scale for each row, known once its last tile is written. A contraction divides
its operands by their scales, and the root's value is multiplied by all of them at the end. The
backward pass is more steps of the same loop, and gives the flows of the leaves. Here a *leaf* is
any input tensor of the network, tables included.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpc.engine.compile import tiles
from jaxpc.engine.compile.lower import Lowered
from jaxpc.engine.compile.pairs import Network, network
from jaxpc.engine.compile.program import compile_tiles
from jaxpc.engine.loops import Index, Rounds, add_at, any_of, at_step, once, read, take, write
from jaxpc.engine.machines.base import Feeds, Machine, Pass, Units
from jaxpc.engine.machines.tile_draws import choose_values
from jaxpc.engine.semirings.base import ROW
from jaxpc.engine.semirings.contract import Tensor, is_unrolled
from jaxpc.engine.semirings.scaled import log_extremes
from jaxpc.engine.semirings.tile_spaces import (
    LinearSpace,
    Lines,
    LogSpace,
    Records,
    Space,
    largest,
    of_leaves,
)
from jaxpc.util.logspace import finite_part

Entries = Float[Array, "entry row"]


class TiledMachine(Machine):
    """Its passes are never lost. One that is kept holds the flows of the leaves' entries.

    Args:
        linear: Whether to try linear space first.
        maximize: Whether every sum is a maximum.
    """

    def __init__(
        self, lowered: Lowered, on_cpu: bool, linear: bool, logs: Feeds, rows: int, maximize: bool
    ) -> None:
        self.logs, self.rows, self.on_cpu, self.linear = logs, rows, on_cpu, linear
        self.compile = functools.partial(compile_tiles, lowered, on_cpu, maximize=maximize)
        self.net = network(lowered, maximize)
        lines = [self.net.lines(each) for each in self.net.leaf_tensors]
        self.leaf_of_line = np.repeat(np.arange(len(lines), dtype=np.int32), lines)
        self.leaves, self.lowest, self.log_scale = self._leaves()

    def forward(self, keep: bool) -> Pass:
        if not self.linear:
            return self.run(LogSpace(), keep)
        values, lost, flows = self.run(LinearSpace(), keep)
        redone = functools.partial(self.run, LogSpace(), keep)
        return jax.lax.cond(any_of(lost), redone, lambda: Pass(values, None, flows))

    def run(self, space: Space, keep: bool) -> Pass:
        """A pass in one space, with nothing behind it."""
        net, tiling = self.compile(space.in_logs, outsides=keep)
        values, lost, (pool, records, leaves) = self._fill(space, net, tiling)
        if not keep:
            return Pass(values, lost, None)
        insides = np.array(self.net.leaf_tensors, np.int32)
        outsides = insides + len(self.net.indices)
        places = np.concatenate([tiles.positions(net, tiling, each) for each in outsides.tolist()])
        flows, also = space.flows(
            leaves[: len(self.leaves)],
            take(pool, places, summed=False),
            take(records, np.stack([insides, outsides]), summed=False),
            self.leaf_of_line,
        )
        return Pass(values, jax.tree.map(jnp.logical_or, lost, also), flows)

    def backward(self, up: Pass, cotangent: Float[Array, " row"]) -> Feeds:
        net, found, start = self.net, jax.tree.map(jnp.zeros_like, self.logs), 0
        for (field, key), (pages, tensors) in net.leaves.items():
            feed, stop = getattr(found, field), start + len(pages) * net.lines(tensors[0])
            own = up.pools[start:stop].reshape(len(pages), -1, self.rows)
            own, start = own[:, : net.count(net.indices[tensors[0]])] * cotangent[None, None], stop
            own = own.swapaxes(1, 2) if field == "inputs" else own.sum(2)
            feed[key] = add_at(feed[key], pages, own.reshape(-1, *feed[key].shape[1:]))
        return found

    def fill(self) -> Pass:
        return self._fill(LogSpace(), *self.compile(True))

    def descend(self, up: Pass, draws: int, key: PRNGKeyArray | None) -> Units:
        values, found = choose_values(*self.compile(True), up.pools[0], draws, key), []
        for group in sorted(self.logs.inputs):
            tensors = self.net.leaves["inputs", group][1]
            units = jnp.zeros((len(tensors), self.rows, draws), jnp.int32)
            for indices in np.array([self.net.indices[each] for each in tensors], np.int32).T:
                units = units * self.net.sizes[indices[0]] + take(values, indices)
            found.append(units)
        return found

    def _leaves(self) -> tuple[Lines, Float[Array, "leaf row"], Float[Array, " row"]]:
        """The leaves' logs less their peaks, the lowest finite one of each, and the peaks' sum."""
        leaf, line, pieces = self.leaf_of_line, self.net.line, []
        for (field, key), (pages, tensors) in self.net.leaves.items():
            own = take(getattr(self.logs, field)[key], pages)
            count = self.net.count(self.net.indices[tensors[0]])
            own = own.reshape(len(own), -1, count).swapaxes(1, 2)
            own = jnp.pad(own, ((0, 0), (0, -count % line), (0, 0)), constant_values=-np.inf)
            own = jnp.broadcast_to(own, (*own.shape[:2], self.rows))
            pieces.append(own.reshape(-1, line, self.rows))
        logs = jnp.concatenate(pieces)
        highest, lowest = log_extremes(logs.swapaxes(1, 2), 2)
        ends = jnp.stack([highest, jnp.where(highest == -jnp.inf, highest, -lowest)], 1)
        peaks, depths = jnp.unstack(largest(ends, leaf), axis=1)
        return logs - of_leaves(finite_part(peaks), leaf), -depths - peaks, peaks.sum(0)

    def _fill(self, space: Space, net: Network, tiling: tiles.Tiling) -> Pass:
        logs, lowest = self.leaves, self.lowest
        # The root's outside, if there is one, is a last leaf with the one entry 1.
        if len(net.leaf_tensors) > len(lowest):
            logs = jnp.pad(logs, ((0, 1), (0, 0), (0, 0)))
            lowest = jnp.pad(lowest, ((0, 1), (0, 0)))
        leaves, records = space.lift(logs, lowest)
        # All other tensors, and the spare one, start with records of -inf.
        places = np.full(len(net.indices) + 1, len(records), np.int32)
        places[net.leaf_tensors] = np.arange(len(records))
        records = take(jnp.pad(records, ((0, 1), (0, 0), (0, 0)), constant_values=-np.inf), places)
        # Without the barrier, XLA would turn the write into a slow padding.
        pool = jnp.full((tiling.size, self.rows), space.zero, logs.dtype)
        pool = write(jax.lax.optimization_barrier(pool), 0, leaves.reshape(-1, self.rows))
        step = functools.partial(self._step, space, tiling)
        pool, records = Rounds(tiling.order, self.on_cpu).run(step, (pool, records))
        root = pool[tiling.layouts[net.root][0]]
        values, lost = space.value(root, net.root, records[: len(self.net.indices)])
        return Pass(values + self.log_scale, lost, (pool, records, leaves))

    def _step(
        self, space: Space, tiling: tiles.Tiling, number: int, index: Index, carry: tuple
    ) -> tuple[Entries, Records]:
        """Computes one tile, or adds more terms to it."""
        kernel, (pool, records) = tiling.kernels[number], carry
        step, shape = tiles.Step(*jnp.unstack(at_step(kernel.steps, index))), kernel.tile

        def operand(names: str, offsets: np.ndarray, row: Array, start: Array) -> Tensor:
            # Gather from a slice of the pool, since XLA multithreads any gather from a large array.
            source, axes = read(pool, start, offsets.max() + 1), shape.axes(names)
            # This bound on unsigned offsets spares XLA its own two, which take twice as long.
            found = take(source, jnp.minimum(at_step(offsets, row), len(source) - 1))
            return Tensor(found.reshape(*map(shape.side, axes), self.rows), (*axes, ROW))

        a = operand("lmk", kernel.offsets[0], step.a_offsets, step.a_start)
        b = operand("lkn", kernel.offsets[1], step.b_offsets, step.b_start)
        # Fused with a gather or a write, a product of single terms would not be vectorised.
        by_terms = self.on_cpu and not space.in_logs and is_unrolled(*map(shape.side, "mkn"))
        if not kernel.masks.all():
            # A factor for padding is vectorised with the product, and a select would not be.
            factors = np.where(kernel.masks, space.one, space.zero).astype(pool.dtype)
            real = Tensor(jnp.asarray(at_step(factors, step.mask)), ("k",)).aligned(a.names)
            a = a._replace(array=space.times(a.array, real))
            if by_terms or (self.rows > 1 and not space.in_logs):
                a = a._replace(array=once(self.on_cpu, a.array))
        own = take(records, step.a), take(records, step.b)
        tile = space.product(a, b, own, (*shape.axes("lmn"), ROW), kernel.maximize)
        count = tile.size // self.rows
        if kernel.continues:
            earlier = read(pool, step.out_start, count).reshape(tile.shape)
            tile = space.add(earlier, tile, kernel.maximize)
        tile = (once(self.on_cpu, tile) if by_terms else tile).reshape(count, self.rows)
        pool = write(pool, step.out_start, tile)
        # Otherwise read the tile back from the pool, or XLA would compute it again for the record.
        written = tile if by_terms else jax.lax.stop_gradient(read(pool, step.out_start, count))
        record = space.record(written, own, step.terms)[None]
        return pool, write(records, step.out, jnp.maximum(read(records, step.out, 1), record))
