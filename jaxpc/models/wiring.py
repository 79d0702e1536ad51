"""Sparse graphs from edges that are already in order, which saves sorting them."""

import numpy as np

from jaxpc.circuit.graph import Factor, Graph, Pattern

# An edge is built in a few copies of four int32 columns.
BYTES_PER_WIRED_EDGE = 48


def wired_graph(
    variable: np.ndarray, num_states: np.ndarray, layers: np.ndarray, edges: np.ndarray
) -> Graph:
    """A graph of scalar sum nodes over one leaf bank.

    Args:
        variable: As in `Graph`.
        num_states: As in `Graph`.
        layers: `[layers, 4]` of (region, left, right, number of edges).
        edges: `[4, edges]` of (state, left state or leaf unit, right state, weight). States are
            counted within their regions. The weight is a position in the banks, or -1 for 1.
    """
    region, left, right, count = layers.T
    is_leaf = left < 0
    units = edges[1][np.repeat(is_leaf, count)].max(initial=0) + 1
    return Graph(
        variable=variable,
        num_states=num_states,
        layer_region=region,
        layer_left=left,
        layer_right=right,
        layer_pattern=~is_leaf,
        layer_rows=np.empty((len(layers), 0)),
        layer_edges=count,
        edge_out=edges[0],
        edge_left=edges[1],
        edge_right=edges[2],
        edge_weight=edges[3] + 1,
        monomials=np.arange(-1, edges[3].max(initial=-1) + 1)[:, None],
        units=np.arange(units)[:, None],
        patterns=(Pattern(leaves=(Factor(0, ()),)), Pattern())[: 1 + (not is_leaf.all())],
    )
