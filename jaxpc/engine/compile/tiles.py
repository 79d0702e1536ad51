"""Cuts pairwise contractions into tiles of a few shapes, so that their own shapes become data.

Every pairwise contraction is a batch of matrix products, `out[l,m,n] = sum_k a[l,m,k] b[l,k,n]`,
where each of `l`, `m`, `n` and `k` stands for a group of indices. A *tile* is a range of each
group. Tensors lie in one flat pool, where an entry's position is a sum of one offset for each
index. The tiles of an operand then differ only in where they start, and share one table of offsets.
A step gathers two tiles, and writes its result to one stretch of the pool.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpc.circuit.graph import Axes
from jaxpc.engine.compile.pairs import Network, Pair
from jaxpc.engine.compile.tile_shapes import Costs, Tile, choose_shapes, widths_in_tile
from jaxpc.util.arrays import offsets, ranges

# An index is cut into pieces of a width. These are that width, the stride from piece to piece, and
# the stride within a piece.
Strides = tuple[int, int, int]
ABSENT: Strides = 1, 0, 0
# A tensor's start in the pool, and the strides of its indices.
Layout = tuple[int, dict[int, Strides]]


class Step(NamedTuple):
    """What a step reads and writes.

    Attributes:
        a, b: The operands' numbers.
        out: The result's, or until its tile is complete, a spare number.
        terms: How many products an entry of the result sums.
        a_start, b_start, out_start: Where the three tiles start.
        a_offsets, b_offsets, mask: Rows of the kernel's tables.
    """

    a: Any
    b: Any
    out: Any
    terms: Any
    a_start: Any
    b_start: Any
    out_start: Any
    a_offsets: Any
    b_offsets: Any
    mask: Any


class TileKernel(NamedTuple):
    """The steps that share one tile shape.

    Attributes:
        maximize: Whether sums are maxima.
        continues: Whether any tile's sum takes several steps.
        steps: A row for each `Step`. The last is idle.
        offsets: For each operand, the different tables of its tiles' offsets. Padding repeats real
            entries.
        masks: The different rows of flags along `k`, which are false for padding.
    """

    tile: Tile
    maximize: bool
    continues: bool
    steps: np.ndarray
    offsets: tuple[np.ndarray, ...]
    masks: np.ndarray

    @property
    def bytes(self) -> int:
        return sum(each.nbytes for each in (self.steps, *self.offsets, self.masks))


class Tiling(NamedTuple):
    """A network as steps. Its pool starts with its leaves, in row-major order and whole lines.

    Attributes:
        order: The kernel of each step, in running order.
        size: The length of the pool.
    """

    kernels: list[TileKernel]
    order: np.ndarray
    size: int
    layouts: dict[int, Layout]


def offset(value: Any, strides: Any) -> Any:
    """What an index with this value adds to a position. Both may be arrays."""
    return value // strides[0] * strides[1] + value % strides[0] * strides[2]


def positions(net: Network, tiling: Tiling, tensor: int) -> np.ndarray:
    """Where each entry of a tensor is, in row-major order. Repeats pad it to whole lines."""
    start, strides = tiling.layouts[tensor]
    places = np.array(start)
    for index in net.indices[tensor]:
        places = np.add.outer(places, offset(np.arange(net.sizes[index]), strides[index]))
    return np.resize(places, (net.lines(tensor), net.line)).astype(np.int32)


def index_groups(net: Network, pair: Pair) -> tuple[Axes, ...]:
    """`l`, `m`, `n` and `k`, each with its largest indices first."""
    first, second, result = (set(net.indices[each]) for each in pair[1:3] + pair[:1])
    groups = result & first & second, result - second, result & second - first
    return tuple(
        tuple(sorted(each, key=lambda index: (-net.sizes[index], -index)))
        for each in (*groups, (first | second) - result)
    )


def tile(net: Network, costs: Costs) -> Tiling:
    """Chooses the shapes, and gives each tensor its place and each pair its steps."""
    layouts: dict[int, Layout] = {}
    size, pairs, groups = 0, [], []
    for tensor in net.leaf_tensors:
        own = net.indices[tensor]
        layouts[tensor] = size, {i: (1, net.count(own[at + 1 :]), 0) for at, i in enumerate(own)}
        size += net.line * net.lines(tensor)
    for pair in net.pairs:
        lane, first, second, summed = index_groups(net, pair)
        # Loops are vectorised along `n` rather than `m`, so the longer side goes there.
        if net.count(first) > net.count(second):
            pair, first, second = pair._replace(a=pair.b, b=pair.a), second, first
        pairs.append(pair)
        groups.append((lane, first, second, summed))
    chosen: dict[int, tuple[Tile, bool]] = {}
    for maximize in {pair.maximize for pair in pairs}:
        numbers = [number for number, pair in enumerate(pairs) if pair.maximize == maximize]
        shapes = choose_shapes([tuple(map(net.shape, groups[each])) for each in numbers], costs)
        chosen |= {number: (shape, maximize) for number, shape in zip(numbers, shapes, strict=True)}
    kinds = sorted(set(chosen.values()))
    kernel = [kinds.index(chosen[number]) for number in range(len(pairs))]

    work: list[list[tuple[Pair, list[Axes]]]] = [[] for _ in kinds]
    order: list[int] = []
    for number in _in_runs(pairs, kernel):
        pair, shape = pairs[number], chosen[number][0]
        ordered, strides, counts = _cut(net, pair, groups[number], shape, layouts)
        layouts[pair.out] = size, strides
        size += math.prod(counts[:3]) * math.prod(shape.sides[:3])
        work[kernel[number]].append((pair, ordered))
        order += [kernel[number]] * math.prod(counts)
    kernels = [
        _kernel(net, *kind, own, layouts, size) for kind, own in zip(kinds, work, strict=True)
    ]
    # With tables of one length, XLA compiles what all kernels do alike only once.
    longest = max((len(each.steps) for each in kernels), default=0)
    kernels = [
        each._replace(steps=np.pad(each.steps, ((0, longest - len(each.steps)), (0, 0)), "edge"))
        for each in kernels
    ]
    # No slice may pass the end of the pool, or XLA would move it back.
    ends = [size + math.prod(each.tile.sides[:3]) for each in kernels]
    for each in kernels:
        starts = Step(*each.steps.T).a_start, Step(*each.steps.T).b_start
        ends += [int(a.max() + b.max()) + 1 for a, b in zip(starts, each.offsets, strict=True)]
    return Tiling(kernels, np.array(order, int), max(ends, default=size), layouts)


def _in_runs(pairs: list[Pair], kernel: Sequence[int]) -> list[int]:
    """An order in which each kernel in turn does all that it can, so that loops are long."""
    made = {each.out: number for number, each in enumerate(pairs)}
    readers, waiting = collections.defaultdict(list), [0] * len(pairs)
    ready: list[list[int]] = [[] for _ in range(max(kernel, default=-1) + 1)]
    for number, each in enumerate(pairs):
        for operand in filter(made.__contains__, (each.a, each.b)):
            readers[made[operand]].append(number)
            waiting[number] += 1
        ready[kernel[number]] += [number] * (not waiting[number])
    order: list[int] = []
    for stack in itertools.cycle(ready):
        while stack:
            order.append(stack.pop())
            for reader in readers[order[-1]]:
                waiting[reader] -= 1
                ready[kernel[reader]] += [reader] * (not waiting[reader])
        if len(order) == len(pairs):
            break
    return order


def _cut(
    net: Network, pair: Pair, groups: Sequence[Axes], tile: Tile, layouts: dict[int, Layout]
) -> tuple[list[Axes], dict[int, Strides], list[int]]:
    """The groups in cutting order, the result's strides, and each group's number of tiles."""
    smaller, larger = sorted(pair[1:3], key=lambda each: net.count(net.indices[each]))
    nearest, ordered, cuts = layouts[smaller][1] | layouts[larger][1], [], []
    for group, side in zip(groups, tile.sides, strict=True):
        cut = widths_in_tile(net.shape(group), side)
        if len(group) > 1:
            # Indices by increasing stride keep a tile in the cache, unless that adds a tile.
            near = tuple(sorted(group, key=lambda index: offset(1, nearest[index])))
            if (other := widths_in_tile(net.shape(near), side))[1] <= cut[1]:
                group, cut = near, other
        ordered.append(group)
        cuts.append(cut)
    counts, strides = [count for _, count in cuts], {}
    across, within = math.prod(tile.sides[:3]), 1
    inner = dict.fromkeys(tile.axes("lmn")[::-1], 1)
    for name in inner:
        inner[name], within = within, within * tile.side(name)
    for position in 2, 1, 0:
        within = inner["lmn"[position]]
        for index, width in zip(ordered[position], cuts[position][0], strict=True):
            strides[index] = width, across, within
            across, within = across * -(-net.sizes[index] // width), within * width
    return ordered, strides, counts


class _Side(NamedTuple):
    """One group of indices of many pairs, cut into tiles that are numbered pair by pair.

    Attributes:
        counts: Each pair's number of tiles.
        real: `[tile, place]`, false for padding.
        offsets: `[operand, tile, place]`, what each place adds to positions in the operand.
    """

    counts: np.ndarray
    real: np.ndarray
    offsets: np.ndarray


def _side(net: Network, groups: list[Axes], side: int, operands: list[list[dict]]) -> _Side:
    cuts = [widths_in_tile(net.shape(group), side) for group in groups]
    counts, ranks = np.array([count for _, count in cuts]), np.array(list(map(len, groups)))
    facts = [
        (net.sizes[index], width, *a.get(index, ABSENT), *b.get(index, ABSENT))
        for group, (widths, _), (a, b) in zip(groups, cuts, operands, strict=True)
        for index, width in zip(group, widths, strict=True)
    ]
    table, pair = np.array(facts, np.int32), np.repeat(np.arange(len(groups)), counts)
    tiles = ranges(0 * counts, counts).astype(np.int32)[:, None]
    places = np.tile(np.arange(side, dtype=np.int32), (len(pair), 1))
    real, total = np.ones(places.shape, bool), np.zeros((2, *places.shape), np.int32)
    for rank in range(ranks.max()):
        own = np.flatnonzero(ranks[pair] > rank)
        size, width, *strides = table[offsets(ranks)[pair[own]] + rank].T[..., None]
        tiles[own], piece = np.divmod(tiles[own], -(-size // width))
        places[own], within = np.divmod(places[own], width)
        real[own] &= (value := piece * width + within) < size
        value = np.minimum(value, size - 1)
        total[:, own] += np.stack([offset(value, strides[:3]), offset(value, strides[3:])])
    return _Side(counts, real & (places == 0), total)


def _kernel(
    net: Network,
    tile: Tile,
    maximize: bool,
    work: list[tuple[Pair, list[Axes]]],
    layouts: dict[int, Layout],
    end: int,
) -> TileKernel:
    """The steps of these pairs in order, with `k` varying fastest. The idle one writes at `end`."""
    operands = [[layouts[pair.a][1], layouts[pair.b][1]] for pair, _ in work]
    sides = {
        name: _side(net, [groups[position] for _, groups in work], tile.side(name), operands)
        for position, name in enumerate("lmnk")
    }
    counts = np.prod([side.counts for side in sides.values()], 0)
    pair, rest, tiles = np.repeat(np.arange(len(work)), counts), ranges(0 * counts, counts), {}
    written, turn = np.divmod(rest, turns := sides["k"].counts[pair])
    for name in "knml":
        rest, own = np.divmod(rest, sides[name].counts[pair])
        tiles[name] = offsets(sides[name].counts)[pair] + own
    facts = [(*p[:3], net.count(groups[3]), *(layouts[t][0] for t in p[:3])) for p, groups in work]
    out, a, b, terms, out_start, *starts = np.array(facts)[pair].T

    tables, rows = [], []
    for operand, names in enumerate((tile.axes("lmk"), tile.axes("lkn"))):
        each = [sides[name].offsets[operand] for name in names]
        starts[operand] += sum(own[tiles[name], 0] for own, name in zip(each, names, strict=True))
        distinct, kinds = zip(*(_distinct(own - own[:, :1]) for own in each), strict=True)
        used, row = _distinct(np.stack([k[tiles[n]] for k, n in zip(kinds, names, strict=True)], 1))
        x, y, z = (own[chosen] for own, chosen in zip(distinct, used.T, strict=True))
        tables.append(x[:, :, None, None] + y[:, None, :, None] + z[:, None, None])
        rows.append(row)
    masks, mask = _distinct(sides["k"].real)
    spare, entries = len(net.indices), math.prod(tile.sides[:3])
    out = np.where(turn == turns - 1, out, spare)
    columns = a, b, out, terms, *starts, out_start + written * entries, *rows, mask[tiles["k"]]
    idle = Step(spare, spare, spare, 0, 0, 0, end, 0, 0, 0)
    steps = np.vstack([np.column_stack(columns), idle]).astype(np.int32)
    flat = tuple(table.reshape(len(table), -1).astype(np.uint32) for table in tables)
    return TileKernel(tile, maximize, bool(turn.any()), steps, flat, masks)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `unique_rows`, but faster on long rows."""
    _, example, row = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], True, True)
    return rows[example], row
