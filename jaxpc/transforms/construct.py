"""Algorithm 1, without its divisions: `normalize` supplies those."""

import numpy as np

from jaxpc.circuit.budget import Budget
from jaxpc.circuit.circuit import Circuit, require_circuit
from jaxpc.circuit.graph import Graph
from jaxpc.errors import StructureError
from jaxpc.structure.arrays import unique_rows
from jaxpc.structure.latent_tree import LatentTree
from jaxpc.transforms.dense import dense_layers
from jaxpc.transforms.placement import Placement
from jaxpc.transforms.sparse import sparse_layers


def construct_graph(source: Graph, placement: Placement, budget: Budget) -> Graph:
    """The same function, of the same parameters, over the placement's regions."""
    patterns, layer_pattern, layer_rows = dense_layers(source, placement, budget)
    wiring = sparse_layers(source, placement, budget)
    return Graph(
        variable=placement.variable,
        layer_region=placement.layer_region,
        layer_left=placement.layer_left,
        layer_right=placement.layer_right,
        layer_pattern=layer_pattern,
        layer_rows=layer_rows,
        units=source.units,
        patterns=patterns,
        **wiring._asdict(),
    )


def graph_latent_tree(graph: Graph) -> LatentTree:
    """A latent has a state for each product node: a pair of its children's sums."""
    assert graph.vtree is not None
    dense = np.array([float(p.count(p.left + p.right)) for p in graph.patterns])
    layer = graph.per_edge(np.arange(graph.num_regions))
    pairs = unique_rows(np.column_stack([layer, graph.edge_left, graph.edge_right]))[0]
    sizes = dense[graph.layer_pattern] * np.bincount(pairs[:, 0], minlength=graph.num_regions)
    return LatentTree(graph.vtree, np.where(graph.variable >= 0, 1, np.maximum(sizes, 1)))


def structured_parts(circuit: Circuit, task: str) -> tuple[Graph, ...]:
    require_circuit(circuit)
    if not all(part.is_structured for part in circuit.structure.parts):
        raise StructureError(
            f"{task} needs a structured circuit or a mixture of them, but this one splits some "
            "scope in more than one way, as a grammar does."
        )
    return circuit.structure.parts
