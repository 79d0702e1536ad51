"""Where blocks are kept. There is one pool for each block shape, and its slot 0 holds zeros."""

import dataclasses
import math
from collections import defaultdict

import numpy as np

from jaxpc.engine.compile.lower import ZERO
from jaxpc.engine.compile.schedule import Schedule

Shape = tuple[int, ...]
# Only pools of up to so many numbers for each row are padded.
_SMALL_POOL = 2**15


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Attributes:
    sizes: Each pool's number of slots.
    slot: Each block's slot, with that of `ZERO` last. Stored inputs follow slot 0, in order.
    bases: For each kernel, the first of each step's consecutive slots.
    """

    sizes: dict[Shape, int]
    slot: np.ndarray
    bases: list[np.ndarray]

    @property
    def numbers_per_row(self) -> int:
        return sum(size * (math.prod(shape) + 2) for shape, size in self.sizes.items())


def last_reads(schedule: Schedule) -> np.ndarray:
    """For each position in the running order, the last position that reads its blocks."""
    count = len(schedule.order)
    time = np.argsort(schedule.order)
    made = np.full(schedule.lowered.num_blocks + 1, count)
    for start, kernel in zip(schedule.step_starts, schedule.kernels, strict=False):
        made[kernel.out] = time[start : start + len(kernel.out), None]
    made[ZERO] = count
    last = np.arange(count + 1)
    for start, kernel in zip(schedule.step_starts, schedule.kernels, strict=False):
        for child in kernel.children:
            readers = np.repeat(time[start : start + len(child)], child[0].size)
            np.maximum.at(last, made[child.ravel()], readers)
    last[made[schedule.lowered.root]] = count
    return last[:count]


def allocate(schedule: Schedule, idle: bool, released: np.ndarray | None) -> Layout:
    """Gives each step slots, which are free again after the position that `released` names.

    With `idle`, each kernel gets slots for one more step, which nothing reads.
    """
    lowered, kernels = schedule.lowered, schedule.kernels
    shapes = [kernel.shape for kernel in kernels] + [each.shape for each in lowered.inputs]
    sizes = dict.fromkeys([(), *shapes], 1)
    slot = np.zeros(lowered.num_blocks + 1, np.int32)
    for start, inputs, looked_up in zip(
        lowered.input_starts, lowered.inputs, lowered.looked_up, strict=False
    ):
        if not looked_up:
            count = len(inputs.which)
            slot[start : start + count] = sizes[inputs.shape] + np.arange(count)
            sizes[inputs.shape] += count

    keys = [(kernel.shape, kernel.lanes) for kernel in kernels]
    free: dict[tuple[Shape, int], list[int]] = {key: [] for key in keys}
    returning: dict[int, list[tuple[list[int], int]]] = defaultdict(list)
    count = len(schedule.order)
    times = [count] * count if released is None else released.tolist()
    in_order = []
    for time, (kernel, until) in enumerate(
        zip(schedule.order_kernels.tolist(), times, strict=True)
    ):
        shape, lanes = key = keys[kernel]
        if free[key]:
            base = free[key].pop()
        else:
            base = sizes[shape]
            sizes[shape] += lanes
        in_order.append(base)
        if until < count:
            returning[until].append((free[key], base))
        for free_list, base in returning.pop(time, ()):
            free_list.append(base)

    by_step = np.empty(count, np.int32)
    by_step[schedule.order] = in_order
    bases = np.split(by_step, schedule.step_starts[1:-1])[: len(kernels)]
    for each, own in zip(kernels, bases, strict=True):
        slot[each.out] = own[:, None] + np.arange(each.lanes)
    slot[ZERO] = 0
    for number, each in enumerate(kernels if idle else ()):
        bases[number] = np.append(bases[number], np.int32(sizes[each.shape]))
        sizes[each.shape] += each.lanes
    return Layout({shape: _size_class(shape, size) for shape, size in sizes.items()}, slot, bases)


def _size_class(shape: Shape, slots: int) -> int:
    """Up to a quarter more slots, so that similar circuits in one program share their kernels."""
    unit = 2 ** max(0, slots.bit_length() - 3)
    return -(-slots // unit) * unit if shape and slots * math.prod(shape) <= _SMALL_POOL else slots
