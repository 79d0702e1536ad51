"""Which pairs of edges of two graphs over the same regions can be positive together.

This is the sparse side of the product of two circuits, and the test of determinism.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.graph import Graph
from jaxpc.circuit.inputs import unit_supports
from jaxpc.circuit.leaves import Leaf
from jaxpc.util.arrays import match, unique_rows
from jaxpc.util.budget import Budget
from jaxpc.util.recursion import recurse


class Pairs(NamedTuple):
    """The product's edges, layer by layer: the two edges paired, and the states of the pair."""

    a: np.ndarray
    b: np.ndarray
    out: np.ndarray
    left: np.ndarray
    right: np.ndarray
    layer_edges: np.ndarray
    num_states: np.ndarray


def pair_edges(a: Graph, b: Graph, leaves: Sequence[Leaf], budget: Budget) -> Pairs:
    """Pairs reached from the root whose leaves overlap. Some may still be empty: prune them."""
    if a.is_dense or b.is_dense:
        return _with_dense(a, b)
    walk = _Walk(a, b, leaves, budget)
    if a.is_structured:
        walk.through_tree()
    else:
        walk.through_graph()
    edge_a, edge_b, out, left, right = np.concatenate(walk.layers).T
    layer_edges = np.array([len(layer) for layer in walk.layers])
    return Pairs(edge_a, edge_b, out, left, right, layer_edges, walk.num_states)


def _with_dense(a: Graph, b: Graph) -> Pairs:
    sparse = b if a.is_dense else a
    layers, edges = (
        sparse.per_edge(np.arange(len(sparse.layer_edges))),
        np.arange(len(sparse.edge_out)),
    )
    return Pairs(
        layers if a.is_dense else edges,
        edges if a.is_dense else layers,
        sparse.edge_out,
        sparse.edge_left,
        sparse.edge_right,
        sparse.layer_edges,
        sparse.num_states,
    )


class _Walk:
    """A walk from the root. A region's states are the pairs of states that its parents ask for."""

    def __init__(self, a: Graph, b: Graph, leaves: Sequence[Leaf], budget: Budget) -> None:
        self.a, self.b, self.leaves, self.budget = a, b, leaves, budget
        self.layers = [np.zeros((0, 5), np.int32)] * len(a.layer_region)
        self.num_states = np.zeros(a.num_regions, int)

    def through_tree(self) -> None:
        recurse(self._visit, self.a.num_regions - 1, np.zeros((1, 2), int))

    def _visit(
        self, region: int, states: np.ndarray
    ) -> Generator[tuple[int, np.ndarray], np.ndarray, np.ndarray]:
        """Asks its children for pairs of states, and answers which of its own are not empty.

        The right child is asked only for what survives the left: in a deterministic circuit that
        is a small part of it.
        """
        edges = self._edges(region, states)
        for column, child in ((3, self.a.layer_left[region]), (4, self.a.layer_right[region])):
            if child >= 0:
                asked, edges[:, column] = unique_rows(self._child_states(edges, column))
                nonempty = yield child, asked
                edges = edges[nonempty[edges[:, column]]]
        self._record(region, edges)
        self.num_states[region] = len(states)
        return np.bincount(edges[:, 2], minlength=len(states)) > 0

    def through_graph(self) -> None:
        a = self.a
        askers: list[list[tuple[np.ndarray, int]]] = [[] for _ in range(a.num_regions)]
        for region in reversed(range(a.num_regions)):
            requests = [self._child_states(*asker) for asker in askers[region]]
            states, position = unique_rows(np.concatenate(requests or [np.zeros((1, 2), int)]))
            for edges, column in askers[region]:
                edges[:, column], position = position[: len(edges)], position[len(edges) :]
            self.num_states[region] = len(states)
            for layer in range(a.layer_starts[region], a.layer_starts[region + 1]):
                self._record(layer, edges := self._edges(layer, states))
                if a.layer_left[layer] >= 0:
                    askers[a.layer_left[layer]].append((edges, 3))
                    askers[a.layer_right[layer]].append((edges, 4))

    def _record(self, layer: int, edges: np.ndarray) -> None:
        self.budget.spend(edges.nbytes * 4)
        self.layers[layer] = edges

    def _edges(self, layer: int, states: np.ndarray) -> np.ndarray:
        """Rows of (edge of a, edge of b, state, 0, 0) for every pair of edges into `states`."""
        own_a, own_b = self.a.edges(layer), self.b.edges(layer)
        state, edge_a = match(states[:, 0], self.a.edge_out[own_a], self.budget.check_edges)
        pair, edge_b = match(states[state, 1], self.b.edge_out[own_b], self.budget.check_edges)
        edges = np.zeros((len(pair), 5), np.int32)
        edges[:, 0], edges[:, 1] = edge_a[pair] + own_a.start, edge_b + own_b.start
        edges[:, 2] = state[pair]
        return edges if self.a.layer_left[layer] >= 0 else edges[self._overlap(layer, edges)]

    def _child_states(self, edges: np.ndarray, column: int) -> np.ndarray:
        a, b = (g.edge_left if column == 3 else g.edge_right for g in (self.a, self.b))
        return np.column_stack([a[edges[:, 0]], b[edges[:, 1]]])

    def _overlap(self, layer: int, edges: np.ndarray) -> np.ndarray:
        supports, positions = [], []
        for graph, own in ((self.a, edges[:, 0]), (self.b, edges[:, 1])):
            units, position = np.unique(graph.edge_left[own], return_inverse=True)
            supports.append(unit_supports(self.leaves, graph.pattern(layer), graph.units[units]))
            positions.append(position)
        values = max(support.shape[1] for support in supports)
        a, b = (np.broadcast_to(s, (len(s), values)).astype(np.float32) for s in supports)
        return (a @ b.T > 0)[positions[0], positions[1]]
