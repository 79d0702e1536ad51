"""The static structure of a circuit: a region graph whose layers are dense, sparse or both.

A *region* is a scope. It holds some *states*, and each state is a *block* of sum nodes: a tensor
with one axis for each dense latent. A *layer* is one way to split a region in two. Each of its
*edges* adds to one state of the region the product of

    a scalar weight, a state of the left region, a state of the right region, and some tables,

contracted as the layer's `Pattern` says. A dense layer has one edge, and large blocks. A sparse
layer has many edges, and scalar blocks. Their product has both.

In a graph for marginal modes, a region's block may start with axes that its reader lacks, and the
root's may have any. The block is maximised over those.
"""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpc.structure.orders import RegionGraph
from jaxpc.structure.vtree import Vtree
from jaxpc.util.arrays import offsets
from jaxpc.util.frozen import Frozen

Axes = tuple[int, ...]


class Factor(NamedTuple):
    """A tensor read from a bank: one *page* of the bank reshaped to `[-1, *sizes of axes]`."""

    bank: int
    axes: Axes


class Pattern(NamedTuple):
    """What is dense in a layer, as an einsum over the indices `0..len(sizes)-1`.

    In a leaf layer the left operand is the product of `leaves`, each with one axis or none, and
    there is no right operand.
    """

    sizes: tuple[int, ...] = ()
    out: Axes = ()
    left: Axes = ()
    right: Axes = ()
    tables: tuple[Factor, ...] = ()
    leaves: tuple[Factor, ...] = ()

    def shape(self, axes: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in axes)

    def count(self, axes: Sequence[int]) -> int:
        """How many joint values these indices have."""
        return math.prod(self.shape(list(set(axes))))

    @property
    def terms(self) -> int:
        """How many products each entry of the layer sums for each edge, if it were written out."""
        return math.prod(self.sizes) // self.count(self.out)

    @classmethod
    def named(
        cls,
        sizes: Mapping | Sequence[int],
        out: Sequence[Hashable],
        left: Sequence[Hashable] = (),
        right: Sequence[Hashable] = (),
        tables: Sequence[tuple[int, Sequence[Hashable]]] = (),
        leaves: Sequence[tuple[int, Sequence[Hashable]]] = (),
    ) -> "Pattern":
        """From indices with any names, such as letters. `leaves`, if given, define `left`."""
        numbers: dict = {}

        def number(names: Sequence[Hashable]) -> Axes:
            return tuple([numbers.setdefault(name, len(numbers)) for name in names])

        axes = number(out), number([n for _, names in leaves for n in names] or left), number(right)
        factors = [
            tuple([Factor(int(bank), number(names)) for bank, names in group])
            for group in (tables, leaves)
        ]
        return cls(tuple([int(sizes[name]) for name in numbers]), *axes, *factors)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph(Frozen):
    """Regions come children first and end with the root, which has one scalar state.

    Layers are sorted by region, and edges by layer. Each variable has one leaf region, with one
    layer. If no region has two layers, regions and layers are numbered as their vtree's nodes.

    Attributes:
        variable: Each region's variable, or -1 if it is not a leaf.
        num_states: Each region's number of states.
        layer_region: The region that each layer adds to.
        layer_left: Its left region, or -1 in a leaf layer.
        layer_right: Its right region, likewise.
        layer_pattern: Its position in `patterns`.
        layer_pages: The page of each of its pattern's tables, padded with -1.
        layer_edges: Its number of edges.
        edge_out: Each edge's state, counted within its region.
        edge_left: Its left state. In a leaf layer, an index into `units`.
        edge_right: Its right state. In a leaf layer, 0.
        edge_weight: Its weight, as an index into `monomials`.
        monomials: Products of weights. Entries are positions in the concatenation of all flattened
            weight banks, padded with -1.
        units: The page of each of a leaf pattern's `leaves`, padded with -1.
    """

    variable: np.ndarray
    num_states: np.ndarray
    layer_region: np.ndarray
    layer_left: np.ndarray
    layer_right: np.ndarray
    layer_pattern: np.ndarray
    layer_pages: np.ndarray
    layer_edges: np.ndarray
    edge_out: np.ndarray
    edge_left: np.ndarray
    edge_right: np.ndarray
    edge_weight: np.ndarray
    monomials: np.ndarray
    units: np.ndarray
    patterns: tuple[Pattern, ...]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self)[:-1]:
            dtype = np.int64 if field.name == "monomials" else np.int32
            object.__setattr__(self, field.name, np.asarray(getattr(self, field.name), dtype))
        super().__post_init__()

    @property
    def num_regions(self) -> int:
        return len(self.variable)

    @property
    def is_structured(self) -> bool:
        return len(self.layer_region) == self.num_regions

    @cached_property
    def vtree(self) -> Vtree | None:
        if not self.is_structured:
            return None
        return Vtree(self.layer_left, self.layer_right, self.variable)

    @cached_property
    def region_graph(self) -> RegionGraph:
        inner = self.layer_left >= 0
        splits = self.layer_region[inner], self.layer_left[inner], self.layer_right[inner]
        return RegionGraph(self.variable, *splits)

    @cached_property
    def variables(self) -> np.ndarray:
        return np.sort(self.variable[self.variable >= 0])

    @cached_property
    def leaf_layers(self) -> np.ndarray:
        """The leaf layer of each of `variables`."""
        layers = np.flatnonzero(self.layer_left < 0)
        return layers[np.argsort(self.variable[self.layer_region[layers]])]

    @cached_property
    def state_starts(self) -> np.ndarray:
        return offsets(self.num_states)

    @cached_property
    def layer_starts(self) -> np.ndarray:
        return offsets(np.bincount(self.layer_region, minlength=self.num_regions))

    @cached_property
    def edge_starts(self) -> np.ndarray:
        return offsets(self.layer_edges)

    def edges(self, layer: int) -> slice:
        return slice(self.edge_starts[layer], self.edge_starts[layer + 1])

    def pattern(self, layer: int) -> Pattern:
        return self.patterns[self.layer_pattern[layer]]

    def per_edge(self, per_layer: np.ndarray) -> np.ndarray:
        return np.repeat(per_layer, self.layer_edges, axis=0)

    def global_edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge's out, left and right states, counted across regions. -1 below a leaf."""
        starts = self.state_starts.astype(np.int32)
        inner = self.per_edge(self.layer_left >= 0)
        return (
            self.per_edge(starts[self.layer_region]) + self.edge_out,
            np.where(inner, self.per_edge(starts[self.layer_left]) + self.edge_left, -1),
            np.where(inner, self.per_edge(starts[self.layer_right]) + self.edge_right, -1),
        )

    @cached_property
    def is_dense(self) -> bool:
        """Whether every region has one state and every layer one edge."""
        return bool((self.layer_edges == 1).all() and (self.num_states == 1).all())

    @cached_property
    def heights(self) -> np.ndarray:
        """Each region's distance from its farthest leaf."""
        heights = [0] * self.num_regions
        layers = self.layer_region.tolist(), self.layer_left.tolist(), self.layer_right.tolist()
        for region, left, right in zip(*layers, strict=True):
            if left >= 0:
                heights[region] = max(heights[region], heights[left] + 1, heights[right] + 1)
        return np.array(heights)

    @cached_property
    def size(self) -> int:
        """The number of weighted edges in the paper's explicit form."""
        edges = np.bincount(self.layer_pattern, self.layer_edges, len(self.patterns))
        pairs = zip(edges.tolist(), self.patterns, strict=True)
        return sum(int(count) * p.count(p.out + p.left + p.right) for count, p in pairs)
