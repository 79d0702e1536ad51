"""Lowers graphs to *terms*: sums of a few edges with one pattern, each giving one block."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.graph import Graph, Pattern
from jaxpc.circuit.inputs import Inputs, find_inputs
from jaxpc.circuit.prune import subgraph
from jaxpc.util.arrays import offsets, ranges, row_keys, stack_padded, unique_rows

# The most edges in a term. Sums of a few scalars are written out, and sums of large blocks should
# stay in the cache.
SCALAR_ARITY, _LARGE_ARITY, _ARITY = 4, 16, 64
_LARGE_BLOCK = 2**11
ZERO = -1
# Room between the levels of a region and its parent for the terms that add up partial sums.
LEVELS_PER_HEIGHT = 32
_LEVELS_PER_SECTION = 2**40
# A bank, a table's size, and the offsets of the diagonals that are not exact zeros.
Bands = tuple[tuple[int, int, tuple[int, ...]], ...]


class Maximum(Pattern):
    """The pattern of a term that takes the maximum of one block over its first axes."""


class Terms(NamedTuple):
    """A table with a row for each term. Its edges are `first:first + arity` of the edge arrays."""

    out: np.ndarray
    pattern: np.ndarray
    level: np.ndarray
    first: np.ndarray
    arity: np.ndarray
    pages: np.ndarray

    def select(self, which: np.ndarray) -> "Terms":
        return Terms(*(column[which] for column in self))


@dataclasses.dataclass(frozen=True, eq=False)
class Lowered:
    """Blocks are numbered inputs first, in the order of `inputs`. `ZERO` is a block of zeros.

    Attributes:
        looked_up: For each of `inputs`, whether terms read it straight from its table.
        weight: Each edge's row of `monomials`, or -1 for a weight of 1.
        small_logs: Whether values' logs stay small enough to be precise as they are.
        devices: How many devices share the terms. Levels then ascend by device: see
            `SplitMachine`.
        bands: The square tables whose weights lie on a few diagonals.
        suits_tiles: Whether to run it as tiles. It is then a tree of terms of one edge each.
        tile_rows: How many rows, at least, are expected to share each step of the tiles.
    """

    inputs: list[Inputs]
    looked_up: list[bool]
    patterns: list[Pattern]
    terms: Terms
    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray
    monomials: np.ndarray
    num_blocks: int
    root: int
    small_logs: bool
    devices: int
    bands: Bands = ()
    suits_tiles: bool = False
    tile_rows: int = 1

    @property
    def input_starts(self) -> np.ndarray:
        return offsets(np.array([len(inputs.which) for inputs in self.inputs], int))

    @property
    def is_sparse(self) -> bool:
        """Whether every block is a scalar."""
        return not any(pattern.sizes for pattern in self.patterns)

    def section_of(self, level: np.ndarray) -> np.ndarray:
        """The device that computes each level, or `devices` where all do."""
        return level // _LEVELS_PER_SECTION


def diagonals(pattern: Pattern, bands: Bands) -> tuple[int, ...]:
    """If the layer is a vector times one banded table: from each index out to those summed."""
    if len(pattern.sizes) != 2 or len(pattern.tables) != 1 or len(pattern.out) != 1:
        return ()
    [(bank, axes)], [out] = pattern.tables, pattern.out
    if len(axes) != 2 or out in pattern.left + pattern.right or not pattern.left + pattern.right:
        return ()
    for own, size, steps in bands:
        if own == bank and pattern.sizes == (size, size):
            return tuple(each if axes[0] == out else -each for each in steps)
    return ()


def lower(
    parts: Sequence[Graph], tabular: frozenset[tuple[int]], small_logs: bool, devices: int
) -> Lowered:
    """The terms that compute the sum of the parts. `tabular` leaf banks may be looked up."""
    found = [find_inputs(part) for part in parts]
    inputs = [each for part_inputs, _ in found for each in part_inputs]
    looked_up = [
        part.is_dense and part.is_structured and each.width > 1 and each.banks in tabular
        for part, (part_inputs, _) in zip(parts, found, strict=True)
        for each in part_inputs
    ]
    root = sum(len(each.which) for each in inputs)
    patterns: dict[Pattern, int] = {}
    tables, edges = [], []
    first_input, first_state, first_edge, first_monomial = 0, root + 1, 0, 0
    for part, (part_inputs, edge_input) in zip(parts, found, strict=True):
        out, left, right = part.global_edges()
        out = np.where(out == part.state_starts[-1] - 1, root, out + first_state)
        left = np.where(left < 0, edge_input + first_input, left + first_state)
        right = np.where(right < 0, ZERO, right + first_state)
        trivial = part.monomials.max(1, initial=-1)[part.edge_weight] < 0
        weight = np.where(trivial, -1, part.edge_weight + first_monomial)
        terms, order = _group_edges(part, out, _levels(part, devices), patterns)
        tables.append(terms._replace(first=terms.first + first_edge))
        edges.append([column[order] for column in (left, right, weight)])
        first_input += sum(len(each.which) for each in part_inputs)
        first_state += int(part.state_starts[-1])
        first_edge += len(order)
        first_monomial += len(part.monomials)

    finished, terms, num_blocks = [], _concatenate(tables), first_state
    while True:
        terms = _limit_arity(terms, np.array(list(map(_most_edges, patterns)))[terms.pattern])
        is_partial = np.bincount(terms.out, minlength=1)[terms.out] > 1
        finished.append(terms.select(~is_partial))
        if not is_partial.any():
            break
        partial = terms.select(
            np.flatnonzero(is_partial)[np.argsort(terms.out[is_partial], kind="stable")]
        )
        blocks = num_blocks + np.arange(len(partial.out))
        finished.append(partial._replace(out=blocks))
        edges.append([blocks, np.full(len(blocks), ZERO), np.full(len(blocks), -1)])
        terms = _add_up(partial, first_edge, patterns)
        num_blocks, first_edge = num_blocks + len(blocks), first_edge + len(blocks)

    left, right, weight = (np.concatenate(column) for column in zip(*edges, strict=True))
    monomials = stack_padded([part.monomials for part in parts])
    lowered = Lowered(
        inputs, looked_up, list(patterns), _concatenate(finished),
        left, right, weight, monomials, num_blocks, root, small_logs, devices,
    )  # fmt: skip
    return _skip_copies(_with_maxima(lowered))


def _with_maxima(lowered: Lowered) -> Lowered:
    """Adds a `Maximum` over the axes of a block that its reader lacks, and over all the root's."""
    terms, patterns = lowered.terms, lowered.patterns
    out, *sides = np.array([[*map(len, (p.out, p.left, p.right))] for p in patterns]).T[
        :, terms.pattern
    ]
    read = np.full(lowered.num_blocks + 1, out.max(initial=0))
    read[lowered.left[terms.first]], read[lowered.right[terms.first]] = sides
    read[lowered.root] = 0
    if not (closed := np.flatnonzero(out > read[terms.out])).size:
        return lowered
    own, none = terms.select(closed), np.full(len(closed), -1)
    kinds, kind = unique_rows(np.column_stack([own.pattern, out[closed] - read[own.out]]))
    each = [(patterns[number], surplus) for number, surplus in kinds.tolist()]
    maxima = [Maximum.named(p.sizes, p.out[surplus:], p.out) for p, surplus in each]
    distinct = list(dict.fromkeys(maxima))
    numbers = len(patterns) + np.array([*map(distinct.index, maxima)])[kind]
    blocks, moved = lowered.num_blocks + np.arange(len(closed)), terms.out.copy()
    moved[closed] = blocks
    first = len(lowered.left) + np.arange(len(closed))
    added = Terms(own.out, numbers, own.level + 1, first, -none, own.pages[:, :0])
    return dataclasses.replace(
        lowered,
        patterns=patterns + distinct,
        terms=_concatenate([terms._replace(out=moved), added]),
        left=np.append(lowered.left, blocks),
        right=np.append(lowered.right, none),
        weight=np.append(lowered.weight, none),
        num_blocks=lowered.num_blocks + len(closed),
    )


def _levels(graph: Graph, devices: int) -> np.ndarray:
    levels = graph.heights * LEVELS_PER_HEIGHT
    if devices == 1:
        return levels
    is_leaf = graph.variable >= 0
    section = ((np.cumsum(is_leaf) - 1) * devices // is_leaf.sum()).tolist()
    first = graph.layer_starts[:-1]
    children = zip(graph.layer_left[first].tolist(), graph.layer_right[first].tolist(), strict=True)
    for region, (left, right) in enumerate(children):
        if left >= 0:
            section[region] = section[left] if section[left] == section[right] else devices
    section[-1] = devices
    return levels + np.array(section) * _LEVELS_PER_SECTION


def _group_edges(
    graph: Graph, out: np.ndarray, levels: np.ndarray, patterns: dict[Pattern, int]
) -> tuple[Terms, np.ndarray]:
    """A term for each state and set of tables, and the order of edges that makes them runs."""
    numbers = [patterns.setdefault(p._replace(leaves=()), len(patterns)) for p in graph.patterns]
    pattern = np.array(numbers)[graph.layer_pattern]
    tables = np.unique(row_keys(np.column_stack([pattern, graph.layer_pages])), return_inverse=True)
    keys = out.astype(np.int64) * len(tables[0]) + graph.per_edge(tables[1])
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(np.diff(keys[order], prepend=-1))
    layer = np.searchsorted(graph.edge_starts, order[first], "right") - 1
    level = levels[graph.layer_region[layer]]
    count = np.diff(first, append=len(order))
    return Terms(
        out[order[first]], pattern[layer], level, first, count, graph.layer_pages[layer]
    ), order


def _most_edges(pattern: Pattern) -> int:
    block = max(pattern.count(pattern.left), pattern.count(pattern.right))
    return _LARGE_ARITY if block >= _LARGE_BLOCK else _ARITY if pattern.sizes else SCALAR_ARITY


def _limit_arity(terms: Terms, most: np.ndarray) -> Terms:
    pieces = -(-terms.arity // most)
    term = np.repeat(np.arange(len(pieces)), pieces)
    skipped = (np.arange(len(term)) - offsets(pieces)[term]) * most[term]
    count = np.minimum(terms.arity[term] - skipped, most[term])
    return terms.select(term)._replace(first=terms.first[term] + skipped, arity=count)


def _add_up(partial: Terms, first_edge: int, patterns: dict[Pattern, int]) -> Terms:
    """Terms that add the partial sums of each block. Those are sorted by block."""
    first = np.flatnonzero(np.diff(partial.out, prepend=-1))
    adders = [Pattern.named(p.sizes, p.out, p.out) for p in patterns]
    numbers = np.array([patterns.setdefault(adder, len(patterns)) for adder in adders])
    return Terms(
        out=partial.out[first],
        pattern=numbers[partial.pattern[first]],
        level=np.maximum.reduceat(partial.level, first) + 1,
        first=first + first_edge,
        arity=np.diff(first, append=len(partial.out)),
        pages=np.empty((len(first), 0), int),
    )


def _concatenate(tables: list[Terms]) -> Terms:
    *columns, rows = zip(*tables, strict=True)
    return Terms(*map(np.concatenate, columns), stack_padded(list(rows)))  # type: ignore[call-arg]


def without_ones(lowered: Lowered, ones: np.ndarray) -> Lowered:
    """Drops the scalar terms that multiply by these inputs, or by their products, which are 1.

    Much of a smoothed formula is such terms.
    """
    terms, source = lowered.terms, np.append(np.arange(lowered.num_blocks), ZERO)
    source[ones] = one = ones[0]
    lone = (terms.arity == 1) & (lowered.weight[terms.first] < 0) & (terms.out != lowered.root)
    order, level = np.argsort(terms.level, kind="stable"), np.zeros(len(source), int)
    dropped = np.zeros(len(order), bool)
    for own in np.split(order, np.flatnonzero(np.diff(terms.level[order])) + 1):
        edges = ranges(terms.first[own], terms.arity[own])
        below = np.maximum(level[source[lowered.left[edges]]], level[source[lowered.right[edges]]])
        level[terms.out[own]] = 1 + np.maximum.reduceat(below, offsets(terms.arity[own])[:-1])
        left, right = (source[side[terms.first[own]]] for side in (lowered.left, lowered.right))
        dropped[own] = copies = lone[own] & ((right == one) | (right == ZERO) | (left == one))
        source[terms.out[own][copies]] = np.where((left == one) & (right != ZERO), right, left)[
            copies
        ]
    terms = terms._replace(level=level[terms.out] * LEVELS_PER_HEIGHT).select(~dropped)
    return dataclasses.replace(
        lowered, terms=terms, left=source[lowered.left], right=source[lowered.right]
    )


def _skip_copies(lowered: Lowered) -> Lowered:
    """Lets readers of a leaf layer that only copies its input read the input."""
    terms = lowered.terms
    copies = np.array([not p.tables and p.left == p.out for p in lowered.patterns])
    is_copy = copies[terms.pattern] & (terms.arity == 1) & (terms.out != lowered.root)
    is_copy &= (lowered.right[terms.first] == ZERO) & (lowered.weight[terms.first] < 0)
    is_copy &= lowered.left[terms.first] < lowered.root
    source = np.full(lowered.num_blocks + 1, ZERO)
    source[: lowered.root] = np.arange(lowered.root)
    source[terms.out] = terms.out
    source[terms.out[is_copy]] = source[lowered.left[terms.first[is_copy]]]
    return dataclasses.replace(
        lowered,
        terms=terms.select(~is_copy),
        left=source[lowered.left],
        right=source[lowered.right],
        root=int(source[lowered.root]),
    )


def share_regions(graph: Graph) -> Graph:
    """One region for each class of equal ones. It computes the total mass and nothing else.

    A grammar's spans of one length become one, as do a depth-reduced HMM's subtrees.
    """
    kinds = row_keys(np.column_stack([graph.layer_pattern, graph.layer_pages])).tolist()
    columns = graph.edge_out, graph.edge_left, graph.edge_right, graph.edge_weight
    wiring = np.column_stack(columns).tobytes()
    ends = (graph.edge_starts * sum(column.itemsize for column in columns)).tolist()
    left, right = graph.layer_left.tolist(), graph.layer_right.tolist()
    starts = graph.layer_starts.tolist()

    classes: dict[tuple, int] = {}
    class_of = [-1] * (graph.num_regions + 1)
    kept: list[int] = []
    for region, states in enumerate(graph.num_states.tolist()):
        layers = [
            (kinds[i], class_of[left[i]], class_of[right[i]], wiring[ends[i] : ends[i + 1]])
            for i in range(starts[region], starts[region + 1])
        ]
        class_of[region] = classes.setdefault((states, *layers), len(kept))
        if class_of[region] == len(kept):
            kept.append(region)

    own = ranges(graph.layer_starts[kept], np.diff(graph.layer_starts)[kept])
    return subgraph(graph, np.array(kept), own, np.array(class_of))
