"""Runs a schedule's steps in order, with each kernel's body traced about once."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpc.engine.compile.lower import SCALAR_ARITY
from jaxpc.util.arrays import ranges

Carry = TypeVar("Carry")
Index = int | Array
# (kernel, step within the kernel, carry) -> carry
Step = Callable[[int, Index, Carry], Carry]
# An accelerator gets up to this many separate loops per kernel before `Rounds` pads with idle
# steps.
_RUNS_PER_KERNEL = 4
# The most entries in a table of steps that has been padded, and its fewest steps.
_SMALL_TABLE, _SHORTEST_TABLE = 2**11, 64


class Rounds:
    """Runs steps in *rounds*, in each of which every kernel in turn runs the steps that are next.

    On a CPU each kernel has a while loop, which ends when the next step is another kernel's. That
    replaces `lax.switch`, whose branches would copy the pools that they update. On an accelerator,
    each such loop test would wait for the host. So there every kernel runs exactly one step in each
    round, and runs a dummy *idle* step if it has nothing to do.

    Args:
        kernel: The kernel of each step, in running order. Each kernel's steps run in their order.
        on_cpu: Whether a loop's end may depend on a table.
        section: If given, each step's section, in increasing order. Sections can be run alone.
    """

    def __init__(self, kernel: np.ndarray, on_cpu: bool, section: np.ndarray | None = None) -> None:
        self.kernel, self.on_cpu, self.counts = kernel, on_cpu, np.bincount(kernel)
        self.section = np.zeros_like(kernel) if section is None else section
        self.num_sections = int(self.section.max(initial=0)) + 1
        self.index = np.empty_like(kernel)
        self.index[np.argsort(kernel, kind="stable")] = ranges(0 * self.counts, self.counts)
        # On a CPU, a kernel may run several steps in one round.
        opens = np.diff(kernel, prepend=len(self.counts)) < (0 if on_cpu else 1)
        self.round = np.cumsum(opens | (np.diff(self.section, prepend=0) > 0)) - 1

    def run(
        self, step: Step, carry: Carry, *, reverse: bool = False, section: Array | None = None
    ) -> Carry:
        """Runs every step, or those of one section."""
        if section is None and (stretches := self._stretches()) is not None:
            for first, stop in list(itertools.pairwise(stretches))[:: 1 - 2 * reverse]:
                if np.ptp(self.kernel[first:stop]):
                    carry = self._in_rounds(step, carry, reverse, np.array([first, stop]), 0)
                    continue
                own, start = functools.partial(step, int(self.kernel[first])), self.index[first]
                carry = loop(int(start), int(start) + stop - first, own, carry, reverse)
            return carry
        if not self.on_cpu:
            return self._in_lockstep(step, carry, reverse, 0 if section is None else section)
        assert section is not None
        firsts = np.searchsorted(self.section, np.arange(self.num_sections + 1))
        return self._in_rounds(step, carry, reverse, firsts, section)

    def _stretches(self) -> list[int] | None:
        """Where to cut the steps into separate loops, without tracing many kernels twice."""
        runs, kernels = (
            np.flatnonzero(np.diff(self.kernel, prepend=-1, append=-1)),
            self.counts.size,
        )
        if len(runs) - 1 <= (kernels + 2 if self.on_cpu else _RUNS_PER_KERNEL * kernels):
            return runs.tolist()
        if not self.on_cpu:
            return None
        # Cut wherever every kernel that has started has also finished.
        unfinished = np.cumsum(self.index == 0) - np.cumsum(
            self.index + 1 == self.counts[self.kernel]
        )
        return [0, *(np.flatnonzero(unfinished == 0) + 1).tolist()]

    def _in_rounds(
        self, step: Step, carry: Carry, reverse: bool, firsts: np.ndarray, part: Index
    ) -> Carry:
        """Runs the steps from `firsts[part]` up to `firsts[part + 1]`."""
        direction = 1 - 2 * reverse
        kernels = np.unique(self.kernel[firsts[0] : firsts[-1]]).tolist()[::direction]
        # Where each kernel starts in each round, and so where it stopped in the one before.
        rounds = np.arange(self.round[-1] + 2)
        starts = [self.round[self.kernel == each].searchsorted(rounds) for each in kernels]
        ends = [np.stack([each[:-1], each[1:]])[::direction] - reverse for each in starts]

        def one_step(kernel: int, state: tuple[Array, Array, Carry]) -> tuple[Array, Array, Carry]:
            index, stop, carry = state
            return index + direction, stop, step(kernel, index, carry)

        def one_round(now: Index, carry: Carry) -> Carry:
            for kernel, own in zip(kernels, ends, strict=True):
                index, stop = (jnp.asarray(at_step(each, now)) for each in own.astype(np.int32))
                index, stop, carry = jax.lax.while_loop(
                    lambda state: state[0] != state[1],
                    functools.partial(one_step, kernel),
                    (index, stop, carry),
                )
                # This adds 0, but makes the next kernel's reads wait. With over eight operations
                # ready at once, XLA would move each round to another thread.
                now += index - stop
            return carry

        # An empty section has no rounds.
        first = np.append(self.round, self.round[-1] + 1)[firsts[:-1]]
        stop = np.append(0, self.round + 1)[firsts[1:]]
        bounds = [at_step(each.astype(np.int32), part) for each in (first, stop)]
        # Hide the bounds from XLA, whose trip-count analysis is slow on constant ones.
        start, end = jax.lax.optimization_barrier(bounds)
        return loop(start, end, one_round, carry, reverse)

    def _in_lockstep(self, step: Step, carry: Carry, reverse: bool, section: Index) -> Carry:
        rounds = self.round - self.round[np.searchsorted(self.section, self.section)]
        shape = self.num_sections, rounds.max(initial=0) + 1, len(self.counts)
        # One past a kernel's last step is its idle step.
        steps = np.broadcast_to(self.counts, shape).astype(np.int32)
        steps[self.section, rounds, self.kernel] = self.index

        def one_round(carry: Carry, steps: Array | np.ndarray) -> tuple[Carry, None]:
            for kernel in range(len(self.counts))[:: 1 - 2 * reverse]:
                carry = step(kernel, steps[kernel], carry)
            return carry, None

        return jax.lax.scan(one_round, carry, at_step(steps, section), reverse=reverse)[0]


def loop(
    start: Index,
    stop: Index,
    body: Callable[[Index, Carry], Carry],
    carry: Carry,
    reverse: bool = False,
) -> Carry:
    if isinstance(start, int) and isinstance(stop, int) and stop - start == 1:
        return body(start, carry)
    return jax.lax.fori_loop(
        start, stop, lambda i, carry: body(start + stop - 1 - i if reverse else i, carry), carry
    )


def before_writes(
    on_cpu: bool, step: Index, compute: Callable[[], Carry], one_thread: bool
) -> Carry:
    """`compute()`, finished before any pool that it reads is written.

    XLA would fuse parts of it into each write, and then copy whole pools at every step to keep
    their old values. On a CPU it drops optimisation barriers before it fuses, but it never fuses
    across a conditional.

    XLA also multithreads any kernel that reads from a large pool, however little it reads, unless
    the kernel updates an array in place. `one_thread` makes each result such an update, for steps
    that are too short to gain from threads.
    """
    if isinstance(step, int) or not on_cpu:
        return jax.lax.optimization_barrier(compute())

    def padded(x: Array) -> Array:
        if not one_thread or not x.ndim:
            return x
        return write(jnp.zeros((len(x) + 1, *x.shape[1:]), x.dtype), jnp.int32(step < 0), x)

    # jit caches its trace, so the shapes and the branch need only one.
    traced = jax.jit(lambda: jax.tree.map(padded, compute()))
    shapes = traced.eval_shape()
    found = jax.lax.cond(step >= 0, traced, lambda: jax.tree.map(jnp.zeros_like, shapes))
    return jax.tree.map(lambda x: x[:-1] if one_thread and x.ndim else x, found)


def once(on_cpu: bool, x: Array) -> Array:
    """`x`, materialised so that XLA computes it only once.

    Fusion may recompute cheap arithmetic for each consumer, and round it differently each time. A
    block and its exponent could then disagree on which side of a power of two a number lies.
    """
    if not on_cpu:
        return jax.lax.optimization_barrier(x)
    # On a CPU barriers are dropped before fusion, but a reduction is never repeated.
    bits = jax.lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}")
    twice = jnp.broadcast_to(bits, (2, *x.shape))
    return jax.lax.bitcast_convert_type(jnp.bitwise_or.reduce(twice, axis=0), x.dtype)


@jax.custom_batching.custom_vmap
def any_of(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over `vmap`'s axes too: `lax.cond` runs both branches if its predicate is batched."""
    if flags.size == 1:
        return flags.reshape(())
    # XLA splits a plain reduction into several kernels, but keeps a variadic one as a single
    # kernel.
    ends, axes = (np.False_, np.False_), range(flags.ndim)
    both = jax.lax.reduce((flags, flags), ends, lambda a, b: (a[0] | b[0], a[1] | b[1]), axes)
    return both[0] | both[1]


any_of.def_vmap(lambda size, batched, flags: (any_of(flags), False))


def at_step(table: np.ndarray | Array, step: Index) -> Array | np.ndarray:
    if isinstance(step, int):
        return table[step]
    # XLA compiles identical kernels once, so small tables of similar length get the same length.
    length = max(_SHORTEST_TABLE, 2 ** (len(table) - 1).bit_length())
    if isinstance(table, np.ndarray) and len(table) > 1 and length * table[0].size <= _SMALL_TABLE:
        table = table[np.minimum(np.arange(length), len(table) - 1)]
    return jax.lax.dynamic_index_in_dim(table, step, keepdims=False, allow_negative_indices=False)


def take(pool: Array, slots: Array | np.ndarray, summed: bool = True) -> Array:
    """`pool[slots]` for slots known to be in range, as a slice where they are consecutive.

    `summed` says that the caller may sum over the second axis of `slots`.
    """
    if (start := _stretch_start(slots)) is not None:
        stretch = jax.lax.slice_in_dim(pool, start, start + slots.size)
        return stretch.reshape(slots.shape + pool.shape[1:])
    if slots.size == 1:
        one = jax.lax.dynamic_slice_in_dim(pool, slots.reshape(()), 1, allow_negative_indices=False)
        return one.reshape(slots.shape + pool.shape[1:])
    if summed and pool.ndim == slots.ndim == 2 and 1 < slots.shape[1] <= SCALAR_ARITY:
        # XLA vectorises a sum over edges of scalar blocks only if each edge has its own gather.
        return jnp.stack([take(pool, slots[:, edge]) for edge in range(slots.shape[1])], 1)
    return pool.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(pool: Array, slots: Array | np.ndarray, values: Array) -> Array:
    """The transpose of `take`."""
    if (start := _stretch_start(slots)) is not None and slots.size == len(pool):
        return pool + values.reshape(pool.shape)
    if start is not None:
        total = (take(pool, slots) + values).reshape(-1, *pool.shape[1:])
        return write(pool, np.int32(start), total)
    if slots.size == 1:
        total = take(pool, slots) + values
        return write(pool, slots.reshape(()), total.reshape(1, *pool.shape[1:]))
    return pool.at[slots].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _stretch_start(slots: Array | np.ndarray) -> int | None:
    """The first slot, if they are known and consecutive."""
    if isinstance(slots, np.ndarray) and slots.size and (np.diff(slots.ravel()) == 1).all():
        return int(slots.flat[0])
    return None


def read(pool: Array, base: Array | np.ndarray, lanes: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(pool, base, lanes, allow_negative_indices=False)


def write(pool: Array, base: Index | np.ndarray | np.integer, values: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(pool, values, base, 0, allow_negative_indices=False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def put(axis: int, pool: Array, slot: Any, value: Array) -> Array:
    """Writes floats to a slot that is the same for every member of a `vmap`.

    Under `vmap`, `write` would become a scatter, with several extra kernels for bounds checks.
    """

    @jax.custom_batching.custom_vmap
    def plain(pool: Array, slot: Array, value: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            pool, value, slot, axis, allow_negative_indices=False
        )

    @plain.def_vmap
    def _(size: int, mapped: list[bool], pool: Array, slot: Array, value: Array) -> tuple:
        pool = pool if mapped[0] else jax.lax.broadcast(pool, [size])
        value = value if mapped[2] else jax.lax.broadcast(value, [size])
        return put(axis + 1, pool, slot, value), True

    return plain(pool, slot, value)


put.defjvp(lambda axis, x, t: (put(axis, *x), put(axis, t[0], x[1], t[2])))
