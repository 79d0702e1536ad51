"""Without evidence, regions with the same layers over the same parameters have the same value."""

import dataclasses

import numpy as np

from jaxpc.circuit.graph import Graph
from jaxpc.structure.arrays import ranges, row_keys


def share_regions(graph: Graph) -> Graph:
    """One region for each class of equal ones. It computes the total mass and nothing else.

    A grammar's spans of one length become one, as do a depth-reduced HMM's subtrees.
    """
    kinds = row_keys(np.column_stack([graph.layer_pattern, graph.layer_rows])).tolist()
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

    number = np.array(class_of)
    own = ranges(graph.layer_starts[kept], np.diff(graph.layer_starts)[kept])
    edges = ranges(graph.edge_starts[own], graph.layer_edges[own])
    return dataclasses.replace(
        graph,
        variable=graph.variable[kept],
        num_states=graph.num_states[kept],
        layer_region=number[graph.layer_region[own]],
        layer_left=number[graph.layer_left[own]],
        layer_right=number[graph.layer_right[own]],
        layer_pattern=graph.layer_pattern[own],
        layer_rows=graph.layer_rows[own],
        layer_edges=graph.layer_edges[own],
        edge_out=graph.edge_out[edges],
        edge_left=graph.edge_left[edges],
        edge_right=graph.edge_right[edges],
        edge_weight=graph.edge_weight[edges],
    )
