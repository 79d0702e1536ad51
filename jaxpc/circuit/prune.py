"""Drops the states, layers and regions that add nothing to the root."""

import dataclasses
import itertools

import numpy as np

from jaxpc.circuit.graph import Graph
from jaxpc.structure.vtree import Vtree
from jaxpc.util.arrays import offsets, ranges


def prune(graph: Graph, allowed: np.ndarray | None = None) -> Graph:
    """The same function on live states only, with edges outside `allowed` taken as zero.

    A graph for the zero function keeps one vtree's worth of empty layers.
    """
    out, left, right = graph.global_edges()
    live = np.ones(len(out), bool) if allowed is None else allowed.copy()
    bounds = graph.edge_starts[graph.layer_starts].tolist()
    regions = [slice(*pair) for pair in itertools.pairwise(bounds)]

    # The extra last entry stands for what lies below a leaf.
    nonempty = np.zeros(graph.state_starts[-1] + 1, bool)
    nonempty[-1] = True
    for edges in regions:
        live[edges] &= nonempty[left[edges]] & nonempty[right[edges]]
        nonempty[out[edges][live[edges]]] = True
    used = np.zeros_like(nonempty)
    used[-2] = True
    for edges in reversed(regions):
        live[edges] &= used[out[edges]]
        used[left[edges][live[edges]]] = used[right[edges][live[edges]]] = True

    before = offsets(used[:-1]).astype(np.int32)
    first = before[graph.state_starts]

    def renumber(states: np.ndarray, layer_regions: np.ndarray) -> np.ndarray:
        return before[states[live]] - graph.per_edge(first[layer_regions])[live]

    is_leaf = left[live] < 0
    pruned = dataclasses.replace(
        graph,
        num_states=np.diff(first),
        layer_edges=np.diff(offsets(live)[graph.edge_starts]),
        edge_out=renumber(out, graph.layer_region),
        edge_left=np.where(is_leaf, graph.edge_left[live], renumber(left, graph.layer_left)),
        edge_right=np.where(is_leaf, 0, renumber(right, graph.layer_right)),
        edge_weight=graph.edge_weight[live],
    )
    return _keep_layers(
        pruned, np.flatnonzero(pruned.layer_edges) if live.any() else _one_tree(graph)
    )


def _one_tree(graph: Graph) -> np.ndarray:
    layers, stack = [], [graph.num_regions - 1]
    while stack:
        layers.append(layer := graph.layer_starts[stack.pop()])
        if graph.layer_left[layer] >= 0:
            stack += [graph.layer_left[layer], graph.layer_right[layer]]
    return np.sort(layers)


def _keep_layers(graph: Graph, layers: np.ndarray) -> Graph:
    regions = np.unique(graph.layer_region[layers])
    number = np.full(graph.num_regions + 1, -1)
    number[regions] = np.arange(len(regions))
    if len(regions) == len(layers):
        children = number[graph.layer_left[layers]], number[graph.layer_right[layers]]
        _, order = Vtree.from_children(*children, graph.variable[regions], len(regions) - 1)
        regions, layers = regions[order], layers[order]
        number[regions] = np.arange(len(regions))
    kept = subgraph(graph, regions, layers, number)
    patterns, layer_pattern = np.unique(kept.layer_pattern, return_inverse=True)
    used = tuple(graph.patterns[pattern] for pattern in patterns)
    return dataclasses.replace(kept, layer_pattern=layer_pattern, patterns=used)


def subgraph(graph: Graph, regions: np.ndarray, layers: np.ndarray, number: np.ndarray) -> Graph:
    """These regions and layers, with each old region's new `number`, and a last one of -1."""
    edges = ranges(graph.edge_starts[layers], graph.layer_edges[layers])
    return dataclasses.replace(
        graph,
        variable=graph.variable[regions],
        num_states=graph.num_states[regions],
        layer_region=number[graph.layer_region[layers]],
        layer_left=number[graph.layer_left[layers]],
        layer_right=number[graph.layer_right[layers]],
        layer_pattern=graph.layer_pattern[layers],
        layer_pages=graph.layer_pages[layers],
        layer_edges=graph.layer_edges[layers],
        edge_out=graph.edge_out[edges],
        edge_left=graph.edge_left[edges],
        edge_right=graph.edge_right[edges],
        edge_weight=graph.edge_weight[edges],
    )
