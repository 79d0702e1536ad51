"""Runs a small product of a chain and an automaton as one loop up and one loop down.

A CRF under a regular expression is such a product. Pools need several kernels for it in each of
two semirings, and take a few times as long to compile.

Blocks are logs, relative to an offset for each lane and row. Each step's table is applied as a
matrix product, with the floors and the gain of `ChainMachine`. A step in which those could matter
is done again in log space, so no pass is ever lost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpc.engine.compile.chain import Chain
from jaxpc.engine.loops import any_of, take
from jaxpc.engine.machines.base import Feeds, Machine, Pass, Units
from jaxpc.engine.machines.chain import Floors
from jaxpc.engine.semirings.logarithmic import two_sum
from jaxpc.util.logspace import finite_part, logsumexp

Terms = Float[Array, "lane edge row state"]
Blocks = Float[Array, "lane row state"]
Table = Float[Array, "state state"]


class Tape(NamedTuple):
    """For each step, its terms less their lane's largest, and its sums times the gain."""

    terms: Float[Array, "step lane edge row state"]
    sums: Float[Array, "step lane row state"]


class WiredChainMachine(Machine):
    """It gives sums and their gradients only."""

    def __init__(self, chain: Chain, logs: Feeds) -> None:
        self.chain, self.logs = chain, logs
        self.inputs, tables = logs.inputs[0], self._tables(logs)
        self.table_peaks = tables.max((1, 2))
        self.tables = tables - finite_part(self.table_peaks)[:, None, None]
        self.floors = Floors.of(tables.dtype, tables.shape[1] * chain.blocks.shape[2])

    def forward(self, keep: bool) -> Pass:
        def step(below: tuple[Blocks, Array], given: tuple) -> tuple[tuple, Tape | None]:
            blocks, targets, table = given
            inputs = take(self.inputs, blocks.clip(0), summed=False)
            own = take(input_peaks, blocks.clip(0), summed=False)
            peaks = jnp.where(blocks[..., None] < 0, -jnp.inf, own)
            # What rounding drops from an offset goes into the logs, so a huge one swallows nothing.
            offsets, error = two_sum(peaks, take(below[1], targets, summed=False))
            top = offsets.max(1)
            shifts = offsets - finite_part(top)[:, None] + error
            terms = inputs - finite_part(own)[..., None] + take(below[0], targets, summed=False)
            terms += shifts[..., None]
            peak = terms.max((1, 3))
            terms -= finite_part(peak)[:, None, :, None]
            linear = self._floored(terms).sum(1) * self.floors.gain
            sums = jnp.einsum("qrj,ij->qri", linear, self._floored(table), precision="highest")
            logs = lax.cond(
                self._is_doubtful(sums),
                lambda: _log_sums(terms, table),
                lambda: jnp.log(sums / self.floors.gain),
            )
            offset, error = two_sum(top, peak)
            return (logs + error[..., None], offset), Tape(terms, sums) if keep else None

        input_peaks = self.inputs.max(2)
        ones = lax.broadcast(jnp.zeros_like(self.inputs[0]), self.chain.blocks.shape[1:2])
        steps = self.chain.blocks, self.chain.targets, self.tables
        (logs, offset), tape = lax.scan(step, (ones, ones[..., 0]), steps, reverse=True)
        return Pass(offset[0] + (logs[0, :, 0] + self.table_peaks.sum()), None, tape)

    def backward(self, up: Pass, cotangent: Float[Array, " row"]) -> Feeds:
        def step(flows: Blocks, given: tuple) -> tuple[Blocks, tuple[Terms, Table]]:
            (terms, sums), sources, table = given

            def by_products() -> tuple[Terms, Table]:
                # Each flow is in proportion to its own factor, which is therefore not floored.
                above = jnp.where(sums == 0, 0, flows * (self.floors.gain / sums))
                own = jnp.exp(terms)
                back = jnp.einsum("qri,ij->qrj", above, self._floored(table), precision="highest")
                pairs = jnp.einsum("qri,qrj->ij", above, own.sum(1), precision="highest")
                return back[:, None] * own, pairs * jnp.exp(table)

            found = lax.cond(
                self._is_doubtful(sums), lambda: _flows_in_logs(terms, table, flows), by_products
            )
            edges = take(found[0].reshape(-1, *flows.shape[1:]), sources.clip(0), summed=False)
            return jnp.where((sources >= 0)[..., None, None], edges, 0).sum(1), found

        # With seeds of at most 1, and no sum near the floor, nothing overflows.
        size = jnp.maximum(jnp.abs(cotangent).max(), jnp.finfo(cotangent.dtype).tiny)
        lanes, _, states = up.pools.sums.shape[1:]
        root = (np.arange(lanes)[:, None, None] == 0) & (np.arange(states)[None, None] == 0)
        seed = jnp.where(root, (cotangent / size)[None, :, None], 0)
        _, found = lax.scan(step, seed, (up.pools, self.chain.sources, self.tables))
        flows = jax.linear_transpose(self._parts, self.logs)(found)[0]
        return jax.tree.map(lambda each: each * size, flows)

    def descend(self, up: Pass, draws: int, key: PRNGKeyArray | None) -> Units:
        raise TypeError("A wired chain's derivations are drawn by the pooled machine.")

    def _tables(self, logs: Feeds) -> Float[Array, "step state state"]:
        """In the first step's table, every line is the prior."""
        pages = np.resize(self.chain.pages, len(self.chain.blocks) - 1)
        tables = take(logs.tables[self.chain.table], pages)
        prior = logs.tables[self.chain.prior][self.chain.prior_page]
        return jnp.concatenate([jnp.broadcast_to(prior, tables[:1].shape), tables])

    def _parts(self, logs: Feeds) -> tuple[Array, Array]:
        """Each edge's input, and each step's table. No flow passes through padding."""
        return take(logs.inputs[0], self.chain.blocks.clip(0)), self._tables(logs)

    def _floored(self, logs: Array) -> Array:
        return jnp.where(logs == -jnp.inf, 0, jnp.maximum(jnp.exp(logs), self.floors.floor))

    def _is_doubtful(self, sums: Blocks) -> Bool[Array, ""]:
        return any_of((sums > 0) & (sums < self.floors.least_sum))


def _log_sums(terms: Terms, table: Table) -> Blocks:
    return logsumexp(terms[..., None, :] + table[None, None, None], (1, 4))


def _flows_in_logs(terms: Terms, table: Table, flows: Blocks) -> tuple[Terms, Table]:
    return jax.vjp(_log_sums, terms, table)[1](flows)
