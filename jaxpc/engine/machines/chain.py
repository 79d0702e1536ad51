"""Runs a chain, such as an HMM, as one loop up and one loop down, with little else to compile.

The loop up goes from the last step to the second. A step's *block* is its input times its *sums*,
and a table times that block gives the sums of the step before. Inputs, tables and sums are each
relative to their largest entry. The first step and the root are always done in log space.

The loops have two forms: matrix products, and log space. If the first is tried and may be wrong,
the second writes over its results. Otherwise the second runs no steps.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpc.engine.compile.chain import Chain
from jaxpc.engine.loops import Carry, Index, add_at, any_of, at_step, put, take, write
from jaxpc.engine.machines.base import Codes, Feeds, Machine, Pass, Units
from jaxpc.engine.semirings.base import LN2, Operands, Value, per_entry
from jaxpc.engine.semirings.contract import Tensor, sum_of_products
from jaxpc.engine.semirings.logarithmic import Logarithmic, two_sum
from jaxpc.engine.semirings.scaled import exponent_above, extremes, log_extremes, power_of_two
from jaxpc.util.draws import draw_category
from jaxpc.util.logspace import centered, finite_part

Block = Float[Array, "row state"]
# The gain leaves room for a sum of 2**this many terms.
_SUM_BITS = 28
# With so many rows and multiplications, a step adds its share to the tables' gradient at once.
_MANY_ROWS, _LARGE_STEP = 128, 2**19


class Floors(NamedTuple):
    """The constants of `ChainMachine`'s matrix products.

    Attributes:
        least_sum: The smallest sum, times the gain, in which the floors are lost in rounding.
    """

    gain_bits: int
    gain: float
    floor: float
    least_sum: float

    @classmethod
    def of(cls, dtype: np.dtype, terms: int) -> "Floors":
        info = jnp.finfo(dtype)
        bits = info.maxexp - _SUM_BITS
        floor = 2.0 ** ((info.minexp - bits) // 2 + 1)
        # Each term of a sum has three factors that may be at the floor.
        return cls(bits, 2.0**bits, floor, 3 * terms * floor * 2.0**bits / float(info.eps))


class _Logs(NamedTuple):
    """Blocks of logs, and the largest in each."""

    logs: Array
    peaks: Array

    @classmethod
    def of(cls, logs: Array, leading: int) -> "_Logs":
        return cls(logs, _peaks(logs, leading))

    def centered(self, read: Callable[[Array], Array] = lambda each: each) -> Array:
        """The blocks that `read` picks, less their peaks."""
        logs = read(self.logs)
        return logs - per_entry(finite_part(read(self.peaks)), logs)


class Tape(NamedTuple):
    """What a pass up keeps.

    Attributes:
        blocks: Those of all steps but the first, or None if no pass down follows.
        shifts: The log that each step's sums are divided by, to base 2 in linear space.
        sums: The first step's in linear space, or None if that was not tried.
        first: The log of the first step's block times the prior.
        in_logs: Whether the blocks are logs, or None if they always are.
    """

    blocks: Float[Array, "step-1 row state"] | Any
    shifts: Float[Array, "step-1 row"]
    sums: Block | Any
    first: Block
    in_logs: Bool[Array, ""] | Any


class ChainMachine(Machine):
    """Its passes are never lost.

    No positive number enters a matrix product below a *floor*, and blocks are multiplied by a
    *gain*, with which the product of two floors is a normal number. So every zero is exact, and
    the result is right to rounding unless some positive sum is too small to hide the floors.

    Args:
        semiring: Log space, with sums or with maxima.
        linear: Whether to try matrix products first.
    """

    def __init__(
        self,
        chain: Chain,
        on_cpu: bool,
        semiring: Logarithmic,
        linear: bool,
        logs: Feeds,
        codes: Codes,
    ) -> None:
        self.chain, self.on_cpu, self.linear = chain, on_cpu, linear
        self.logs, self.codes = logs, codes
        self.semiring = dataclasses.replace(semiring, shifted=False)
        inputs, tables, prior, weight = self._parts(logs)
        self.inputs, self.tables = _Logs.of(inputs, inputs.ndim - 1), _Logs.of(tables, 1)
        self.prior, self.weight = _Logs.of(prior, 0), weight
        self.dtype, self.tiny = prior.dtype, float(jnp.finfo(prior.dtype).tiny)
        self.steps, self.shape = len(chain.blocks), (codes.shape[1], len(prior))
        self.gain_bits, self.gain, self.floor, self.least_sum = Floors.of(self.dtype, len(prior))

    def forward(self, keep: bool) -> Pass:
        logs = jnp.zeros(self.shape, self.dtype)
        blocks = lax.broadcast(logs, [self.steps - 1]) if keep else None
        shifts, sums, lost = lax.broadcast(logs[:, 0], [self.steps - 1]), None, None
        if self.linear:
            sums, blocks, shifts = self._up_linear((logs + self.gain, blocks, shifts))
            last = (sums > 0) & ~(sums >= self.least_sum)
            lost = any_of(jnp.concatenate([jnp.isnan(shifts), last.T]))
        logs, blocks, shifts = self._loop(lost, self._step_in_logs, (logs, blocks, shifts), up=True)
        scales = shifts
        if sums is not None and lost is not None:
            logs = lax.select(lost, logs, jnp.log(sums / self.gain))
            scales = lax.select(lost, shifts, shifts * LN2)
        first = logs + self._log_input(0) + self.prior.centered()[None]
        values = self._total(scales, self.semiring.reduce(first, (1,)))
        return Pass(values, None, Tape(blocks, shifts, sums, first, lost))

    def _up_linear(self, start: tuple) -> tuple:
        inputs, tables = self._floored()

        def one_step(step: Index, carry: tuple) -> tuple:
            sums, blocks, shifts = carry
            peak, lowest = extremes(sums, jnp.ones(len(sums), bool))
            shift = jnp.where(peak == 0, 0, exponent_above(peak) - self.gain_bits)
            own = self._input(inputs, step)
            block = sums * power_of_two(-self.gain_bits - shift)[:, None] * own
            raised = jnp.where(
                lax.min(sums, own) == 0, 0, jnp.maximum(block, self.floor) * self.gain
            )
            # NaN marks a row as lost.
            shift = jnp.where((peak == 0) | (lowest >= self.least_sum), shift, jnp.nan)
            sums = _product("rj,ij->ri", raised, _page(tables, step))
            return sums, _kept(blocks, step, block), _kept(shifts, step, shift)

        return self._loop(None, one_step, start, up=True)

    def _step_in_logs(self, step: Index, carry: tuple) -> tuple:
        sums, blocks, shifts = carry
        own = _Logs.of(sums, 1)
        block = own.centered() + self._log_input(step)
        sums = self._log_sums(block, self._log_table(step))
        return sums, _kept(blocks, step, block), _kept(shifts, step, own.peaks)

    def _log_sums(self, block: Block, table: Float[Array, "state state"]) -> Block:
        left, own = (Value(each[None], None, None) for each in (block[None], table))
        return self.semiring.layer(self.chain.link, Operands(left, None, None, (own,))).body[0]

    def _total(self, scales: Float[Array, "step-1 row"], root: Array) -> Float[Array, " row"]:
        """The root's log with all that was divided out. One huge term must not swallow the rest."""
        steps = np.arange(self.steps, dtype=np.int32)
        terms = jnp.pad(scales + self.tables.peaks[:, None], ((1, 0), (0, 0)))
        terms = lax.stop_gradient(terms + take(self.inputs.peaks, self._slots(steps), summed=False))

        def add(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            total, error = two_sum(a[0], b[0])
            return total, a[1] + b[1] + error

        zero = np.zeros((), self.dtype)
        total, residue = lax.reduce((terms, jnp.zeros_like(terms)), (zero, zero), add, [0])
        return total + (residue + root + self.prior.peaks + self.weight)

    def backward(self, up: Pass, cotangent: Float[Array, " row"]) -> Feeds:
        found = self._down(up.pools, cotangent, jnp.zeros_like(self.inputs.logs), self._slots)
        return jax.linear_transpose(self._parts, self.logs)((*found, found[2].sum()))[0]

    def flows(self, up: Pass) -> Float[Array, "block row state"]:
        """Each input's shares of the root, even if it is looked up."""
        zeros = jnp.zeros((self.steps, *self.shape), self.dtype)
        return self._down(up.pools, jnp.ones_like(up.values), zeros, self._block)[0]

    def _down(
        self, tape: Tape, cotangent: Array, inputs: Array, slots: Callable[[Index], Any]
    ) -> tuple[Array, Array, Array]:
        """The cotangents of the logs of the inputs, the tables and the prior."""
        # Under `vmap` the tape has a flag for each member.
        lost = any_of(tape.in_logs) if self.linear else None
        first = jnp.exp(centered(tape.first))
        total = first.sum(1, keepdims=True)
        first = jnp.where(self.weight == -jnp.inf, 0, first / jnp.where(total == 0, 1, total))

        def added(inputs: Array, step: Index, flows: Block) -> Array:
            if inputs.ndim == 2:
                return add_at(inputs, slots(step), flows)
            return put(0, inputs, slots(step), flows)

        def in_logs(step: Index, carry: tuple) -> tuple:
            flows, inputs, tables = carry
            operands = self._log_block(tape, step), self._log_table(step)
            flows, table = jax.vjp(self._log_sums, *operands)[1](flows)
            return flows, added(inputs, step, flows), _added_to_page(tables, step, table)

        flows, tables = first * cotangent[:, None], jnp.zeros_like(self.tables.logs)
        # XLA would make the first write into zeros a padding, and compute its value at every entry.
        inputs = added(lax.optimization_barrier(inputs), 0, flows)
        if self.linear:
            inputs, tables = self._down_linear(
                tape._replace(in_logs=lost), first, cotangent, inputs, added
            )
        _, inputs, tables = self._loop(lost, in_logs, (flows, inputs, tables))
        return inputs, tables, flows.sum(0)

    def _down_linear(
        self, tape: Tape, first: Block, cotangent: Array, inputs: Array, added: Callable
    ) -> tuple[Array, Array]:
        own_inputs, tables = self._floored()
        # With seeds of at most 1, and no sum near the floor, no cotangent can overflow.
        size = jnp.maximum(_peaks(jnp.abs(cotangent), 0), self.tiny)
        seed = first * (cotangent / size)[:, None] * (self.gain / tape.sums)
        is_large = len(seed) >= _MANY_ROWS and seed.size * seed.shape[1] >= _LARGE_STEP

        def one_step(step: Index, carry: tuple) -> tuple:
            """The carry has the gain times the cotangent of the sums of the step before."""
            above, kept, inputs = carry
            block = jnp.asarray(at_step(tape.blocks, step - 1))
            own = jnp.where(block == 0, 0, _product("ri,ij->rj", above, _page(tables, step)))
            factor = power_of_two(-jnp.asarray(at_step(tape.shifts, step - 1)))[:, None]
            below = own * self._input(own_inputs, step) * factor
            if is_large:
                kept = _added_to_page(kept, step, _product("ri,rj->ij", above, block))
            else:
                kept = _kept(kept, step, above)
            return below, kept, added(inputs, step, own * block * size)

        kept = jnp.zeros_like(tables if is_large else tape.blocks)
        carry = jnp.where(tape.sums == 0, 0, seed), kept, inputs
        _, kept, inputs = self._loop(~tape.in_logs, one_step, carry)
        if not is_large:
            # Small steps together make one product, which is faster than one in each step.
            kept = _product("tri,trj->" + ("tij" if len(tables) > 1 else "ij"), kept, tape.blocks)
        # Without floors, a tiny weight's flow stays in proportion to it.
        flows = kept.reshape(tables.shape) * jnp.exp(self.tables.centered())
        return inputs, jnp.where(tape.in_logs, 0, flows * size)

    def descend(self, up: Pass, draws: int, key: PRNGKeyArray | None) -> Units:
        tape = up.pools

        def choose(step: Index, scores: Float[Array, "row draw state"]) -> Int[Array, "row draw"]:
            if key is None:
                return lax.argmax(scores, 2, jnp.int32)
            return draw_category(jax.random.fold_in(key, step), scores)

        def one_step(step: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            moves = take(self._log_table(step), carry[0], summed=False)
            state = choose(step, moves + self._log_block(tape, step)[:, None])
            return state, write(carry[1], self._block(step), state[None])

        rows, size = self.shape
        first = choose(0, jnp.broadcast_to(tape.first[:, None], (rows, draws, size)))
        states = jnp.broadcast_to(first, (self.steps, rows, draws))
        return [self._loop(None, one_step, (first, states))[1]]

    def _loop(self, wanted: Array | None, step: Callable, carry: Carry, up: bool = False) -> Carry:
        """Runs all steps but the first, unless `wanted` is false."""

        def run(stop: Array | np.int32) -> Carry:
            def one_step(count: Array, carry: Carry) -> Carry:
                return step(self.steps - count if up else count, carry)

            return lax.fori_loop(np.int32(1), stop, one_step, carry)

        every = np.int32(self.steps)
        if wanted is None:
            return run(every)
        if not self.on_cpu:
            return lax.cond(wanted, lambda: run(every), lambda: carry)
        # A conditional would copy the carry, and have more to compile.
        return run(lax.select(wanted, every, np.int32(1)))

    def _parts(self, logs: Feeds) -> tuple[Array, Array, Array, Array]:
        """The logs of the inputs, the tables, the prior and the root's weight."""
        tables = take(logs.tables[self.chain.table], self.chain.pages)
        prior = logs.tables[self.chain.prior][self.chain.prior_page]
        return logs.inputs[0], tables, prior, logs.monomials[0][self.chain.weight + 1]

    def _floored(self) -> list[Array]:
        """The inputs and tables in linear space, where only an exact zero is 0."""
        return [
            jnp.where(own.logs == -jnp.inf, 0, jnp.maximum(jnp.exp(own.centered()), floor))
            for own, floor in ((self.inputs, self.tiny), (self.tables, self.floor))
        ]

    def _log_block(self, tape: Tape, step: Index) -> Block:
        if not self.linear:
            return jnp.asarray(at_step(tape.blocks, step - 1))
        # On two axes, XLA would write out the log for each state, which is slow to compile.
        block = jnp.asarray(at_step(tape.blocks.reshape(self.steps - 1, -1), step - 1))
        return lax.select(tape.in_logs, block, jnp.log(block)).reshape(self.shape)

    def _log_input(self, step: Index) -> Block:
        return self.inputs.centered(lambda each: self._input(each, step))

    def _log_table(self, step: Index) -> Float[Array, "state state"]:
        return self.tables.centered(lambda each: _page(each, step))

    def _block(self, step: Any) -> Any:
        return _nth(self.chain.blocks.ravel(), step)

    def _slots(self, step: Any) -> Any:
        """Where a step's input is: one slot for all rows, or if it is looked up, one for each."""
        if (inputs := self.chain.looked_up) is None:
            return self._block(step)
        stride, blocks = len(self.inputs.logs) // len(inputs.pages), self.chain.blocks.ravel()
        codes = take(self.codes, _nth(inputs.column[blocks], step))
        return codes + _nth(inputs.which[blocks] * stride, step)[..., None]

    def _input(self, inputs: Array, step: Index) -> Block:
        return take(inputs, self._slots(step))


def _peaks(logs: Array, leading: int) -> Array:
    """XLA would compile a plain maximum of more than 32 numbers as two kernels."""
    return log_extremes(logs, leading)[0]


def _page(tables: Array, step: Index) -> Any:
    """The table that leads to this step."""
    return tables[0] if len(tables) == 1 else at_step(tables, step - 1)


def _added_to_page(tables: Array, step: Index, own: Array) -> Array:
    return tables + own[None] if len(tables) == 1 else put(0, tables, step - 1, own)


def _kept(earlier: Array | None, step: Index, own: Array) -> Array | None:
    return None if earlier is None else put(0, earlier, step - 1, own)


def _product(formula: str, a: Array, b: Array) -> Array:
    left, right, out = map(tuple, formula.replace("->", ",").split(","))
    return sum_of_products(Tensor(a, left), Tensor(b, right), out)


def _nth(numbers: np.ndarray, step: Any) -> Any:
    """`numbers[step]`, with no table to read if they are evenly spaced."""
    if not isinstance(step, jax.Array):
        return np.asarray(numbers[step])
    first, gap = int(numbers[0]), int(numbers[1] - numbers[0])
    return first + gap * step if (np.diff(numbers) == gap).all() else at_step(numbers, step)
