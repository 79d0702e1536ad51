"""Counts derivations in NumPy, where integers can be of any size."""

import numpy as np

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.inputs import unit_supports


def count_derivations(
    circuit: Circuit, graph: Graph, x: np.ndarray | None = None, times: np.ndarray | None = None
) -> np.ndarray:
    """How many induced trees of an expanded graph are positive.

    Args:
        circuit: The owner of the graph.
        graph: A result of `expand`.
        x: `[row, variable]`, for a count for each row as floats. If None, there is one count, a
            Python integer, summed over all assignments.
        times: How many edges each monomial stands for, if not one.
    """
    out, left, right = graph.global_edges()
    shape, dtype = ((1,), object) if x is None else ((len(x),), float)
    counts = np.zeros((graph.state_starts[-1], *shape), dtype)
    categories = circuit.categories
    for region, variable in enumerate(graph.variable.tolist()):
        first, last = graph.layer_starts[region : region + 2]
        edges = slice(graph.edge_starts[first], graph.edge_starts[last])
        if variable < 0:
            terms = counts[left[edges]] * counts[right[edges]]
        else:
            column = np.searchsorted(graph.variables, variable)
            units = graph.units[graph.edge_left[edges]]
            support = unit_supports(circuit.leaves, graph.pattern(first), units)
            support = np.broadcast_to(support, (len(units), max(categories[column], 1)))
            terms = support.sum(1, keepdims=True) if x is None else support[:, x[:, column]]
            terms = terms.astype(dtype)
        if times is not None:
            terms = terms * times[graph.edge_weight[edges], None]
        np.add.at(counts, out[edges], terms)
    return counts[-1]
