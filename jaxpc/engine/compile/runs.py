"""Cuts a schedule into *runs*, each a plain scan or a single step, if few of them will do."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxpc.engine.compile.lower import ZERO
from jaxpc.engine.compile.schedule import Kernel, Schedule

# A kernel in a loop over pools takes about as long to compile as this many runs.
_RUNS_PER_KERNEL = 3
# The pool of a block that no run makes.
NOWHERE = -1


class Gather(NamedTuple):
    """How a run finds one side's children.

    Attributes:
        pieces: Pools, each with the slots to take from it. Joined, they are the run's own pool.
        slots: `[step, lane, edge]` positions in that.
    """

    pieces: list[tuple[int, np.ndarray]]
    slots: np.ndarray


class Run(NamedTuple):
    """Consecutive steps of one kernel, whose blocks form a pool of their own.

    Attributes:
        number: The kernel's number in the schedule.
        start: Its first step in that kernel.
        kernel: The kernel with these steps alone.
        chained: The side on which each step reads the one before, and is its only reader; or None
            if the steps are independent. A chain's pool holds only its last step's blocks.
        gathers: For each side, or None where it is looked up. A chain's is for its first step.
    """

    number: int
    start: int
    kernel: Kernel
    chained: int | None
    gathers: tuple[Gather | None, ...]

    @property
    def steps(self) -> int:
        return len(self.kernel.out)


class Runs(NamedTuple):
    """Pools are numbered by group of inputs, and then by run.

    Attributes:
        root: Where the root is.
    """

    runs: list[Run]
    root: Gather


def find_runs(schedule: Schedule) -> Runs | None:
    """None if there would be too many to compile one by one."""
    lowered, kernel_at = schedule.lowered, schedule.order_kernels
    most = _RUNS_PER_KERNEL * len(schedule.kernels)
    firsts = np.flatnonzero(np.diff(kernel_at, prepend=-1))
    if len(firsts) > most:
        return None
    pool, slot = np.full((2, lowered.num_blocks + 1), NOWHERE)
    for group, (start, stop) in enumerate(
        zip(lowered.input_starts, lowered.input_starts[1:], strict=False)
    ):
        pool[start:stop], slot[start:stop] = group, np.arange(stop - start)
    read = [child.ravel() for kernel in schedule.kernels for child in kernel.children]
    readers = np.bincount(np.concatenate([[ZERO], *read]) + 1, minlength=len(pool))[1:]

    def gather(blocks: np.ndarray) -> Gather:
        distinct, position = np.unique(
            pool[blocks] * len(pool) + np.maximum(slot[blocks], 0), return_inverse=True
        )
        pools, slots = np.divmod(distinct, len(pool))
        pieces = [(each, slots[pools == each]) for each in np.unique(pools).tolist()]
        return Gather(pieces, position.reshape(blocks.shape).astype(np.int32))

    runs: list[Run] = []
    for first, count in zip(firsts, np.diff(firsts, append=len(kernel_at)), strict=True):
        number = int(kernel_at[first])
        start = int(schedule.order[first] - schedule.step_starts[number])
        stop = start + int(count)
        while start < stop:
            if len(runs) == most:
                return None
            steps, chained = _longest_run(_steps(schedule.kernels[number], start, stop), readers)
            own = _steps(schedule.kernels[number], start, start + steps)
            gathers = tuple(
                None if lookup >= 0 else gather(blocks[:1] if side == chained else blocks)
                for side, (blocks, lookup) in enumerate(zip(own.children, own.lookups, strict=True))
            )
            made = (own.out if chained is None else own.out[-1]).ravel()
            pool[made], slot[made] = len(lowered.inputs) + len(runs), np.arange(len(made))
            pool[ZERO] = NOWHERE
            runs.append(Run(number, start, own, chained, gathers))
            start += steps
    return Runs(runs, gather(np.array([lowered.root])))


def _longest_run(kernel: Kernel, readers: np.ndarray) -> tuple[int, int | None]:
    """How many of the first steps make a run, and its chained side."""
    independent = int(np.searchsorted(kernel.level, kernel.level[0], "right"))
    if independent > 1 or kernel.children[0].shape[2] > 1:
        return independent, None
    made = kernel.out[:-1]
    private = (readers[made] == 1) | (made == ZERO)
    for side, child in enumerate(kernel.children):
        linked = np.append(((child[1:, :, 0] == made) & private).all(1), False)
        if linked[0] and kernel.lookups[side] < 0:
            return 1 + int(linked.argmin()), side
    return 1, None


def _steps(kernel: Kernel, start: int, stop: int) -> Kernel:
    # A single step needs no unused lanes.
    lanes = np.count_nonzero(kernel.out[start] != ZERO) if stop - start == 1 else None
    own = kernel.edited(lambda array, _: array[start:stop, :lanes])
    return dataclasses.replace(own, level=kernel.level[start:stop])
