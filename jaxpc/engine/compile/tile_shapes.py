"""Chooses a few tile shapes for many contractions, by a model of the time that steps take."""

import collections
import functools
from typing import NamedTuple

import numpy as np

from jaxpc.engine.semirings.contract import is_unrolled

_SIDES = 1, 2, 4, 8, 10, 16, 24, 32, 50, 64, 128, 256, 512
_LANES = 1, 2, 4, 8, 32, 128, 512
_MOST_STEP_ENTRIES, _MOST_LOG_TERMS = 2**18, 2**18


class Tile(NamedTuple):
    """A shape of tile: its sides `l`, `m`, `n` and `k`, and their order in memory."""

    sides: tuple[int, ...]
    order: str

    def side(self, name: str) -> int:
        return self.sides["lmnk".index(name)]

    def axes(self, names: str) -> tuple[str, ...]:
        return tuple(name for name in self.order if name in names)


class Costs(NamedTuple):
    """A model of a step's time, in nanoseconds.

    Attributes:
        step: To start one.
        matmul: For each term of a large matrix product. If None, every term is computed alone.
        term: For each term that is computed alone.
        shapes: The most tile shapes to compile.
        gain: The share of the time that one more shape must save.
    """

    step: float
    matmul: float | None
    term: float
    shapes: int
    gain: float


LINEAR = Costs(step=1500, matmul=0.02, term=0.15, shapes=5, gain=0.06)
# Each shape takes several times as long to compile in log space. One alone would pad the pool up
# to sevenfold, and a program allocates its fallback's pool even when that does not run.
LOGS = Costs(step=2000, matmul=None, term=1.0, shapes=2, gain=0.3)
# Nanoseconds for an entry read or written, and to start a matrix product or one more lane.
_READ, _WRITE, _MATMUL_CALL, _MATMUL_LANE = 0.6, 0.5, 1000, 400


def on_accelerator(costs: Costs) -> Costs:
    """Few large steps of one shape, which make a loop with a static bound."""
    return costs._replace(step=500 * costs.step, shapes=1)


def for_rows(costs: Costs, rows: int) -> Costs:
    """Rows share the start of a step, so smaller tiles with less padding pay."""
    return costs._replace(step=2 * costs.step / rows)


@functools.lru_cache(maxsize=4096)
def widths_in_tile(sizes: tuple[int, ...], side: int) -> tuple[tuple[int, ...], int]:
    """How many values of each index go into a tile of this side, and how many tiles that makes."""
    widths, tiles = [], 1
    for size in sizes:
        widths.append(min(size, side))
        tiles, side = tiles * -(-size // widths[-1]), side // widths[-1]
    return tuple(widths), tiles


@functools.cache
def _candidates(costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """Tile shapes as positions in `_LANES` and `_SIDES`, and the time of a step of each."""
    which = np.indices((len(_LANES), *[len(_SIDES)] * 3)).reshape(4, -1)
    lanes, (m, n, k) = np.array(_LANES)[which[0]], np.array(_SIDES)[which[1:]]
    terms, read, written = lanes * m * n * k, lanes * k * (m + n), lanes * m * n
    fits, work = read + written <= _MOST_STEP_ENTRIES, costs.term * terms
    if costs.matmul is None:
        fits &= terms <= _MOST_LOG_TERMS
    else:
        matmul = _MATMUL_CALL + _MATMUL_LANE * (lanes - 1) + costs.matmul * terms
        work = np.where(is_unrolled(m, k, n), work, matmul)
    nanoseconds = costs.step + _READ * read + _WRITE * written + work
    return which[:, fits], nanoseconds[fits].astype(np.float32)


def choose_shapes(kinds: list[tuple], costs: Costs) -> list[Tile]:
    """For each contraction's sizes, one of the few tile shapes that together are fastest."""
    repeats, (which, nanoseconds) = collections.Counter(kinds), _candidates(costs)
    times = np.outer(np.array(list(repeats.values()), np.float32), nanoseconds)
    for group, sides in enumerate((_LANES, _SIDES, _SIDES, _SIDES)):
        tiles = [[widths_in_tile(kind[group], side)[1] for side in sides] for kind in repeats]
        times *= np.array(tiles, np.float32)[:, which[group]]
    # To save time, try only the shapes that suit some contraction, and the best single one.
    useful = (times < 1.5 * times.min(1, keepdims=True)).any(0)
    useful[times.sum(0).argmin()] = True
    times, which = times[:, useful], which[:, useful]

    def best_beside(others: list[int]) -> tuple[int, float]:
        totals = np.minimum(times, times[:, others].min(1, keepdims=True, initial=np.inf)).sum(0)
        return int(totals.argmin()), totals.min()

    chosen: list[int] = []
    total = np.inf
    for _ in range(costs.shapes):
        more = [*chosen, best_beside(chosen)[0]]
        # Beside the new shape, each of the others may no longer be the best choice.
        for _ in more:
            last, time = best_beside(more[1:])
            more = [*more[1:], last]
        if time > total * (1 - costs.gain):
            break
        chosen, total = more, time
    best = which[:, np.array(chosen)[times[:, chosen].argmin(1)]].T.tolist()
    shapes = [_tile(_LANES[lanes], *(_SIDES[each] for each in sides)) for lanes, *sides in best]
    return list(map(dict(zip(repeats, shapes, strict=True)).__getitem__, kinds))


def _tile(lanes: int, m: int, n: int, k: int) -> Tile:
    """Term by term, the longest side goes last, where loops are vectorised."""
    return Tile((lanes, m, n, k), "kmnl" if lanes > n and is_unrolled(m, k, n) else "lmkn")
