"""Plans marginal MAP: a contraction that sums out everything else before the queried variables."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.leaves import Leaf
from jaxpc.circuit.model import sources
from jaxpc.engine.compile.price import layer_sizes, price
from jaxpc.engine.compile.program import tile_bytes
from jaxpc.errors import TooLargeError
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.building.construct import construct_product
from jaxpc.transforms.building.open_variables import Sizes, closing_regions, opened_graph
from jaxpc.transforms.building.placement import on_vtree
from jaxpc.transforms.planning.blueprint import Plan
from jaxpc.util.budget import Budget, refusal

TASK = "This marginal mode"
WAY_OUT = (
    "The price grows with the number of joint values of the variables that latents join, so ask "
    "for fewer. `approximate_mode` and `sample` take any number."
)
# Above this size, refuse without computing the exact price.
_MOST_PRICED_BYTES = 2**64
# The pass down holds a choice for each block, and scores each entry of the largest.
_COPIES = 3
# Below this many flops, running the plan is faster than looking for a better root.
_FEW_FLOPS = 10**6


class VariablesLast(NamedTuple):
    """A plan, with the structure that it prices and the leaf banks that this adds."""

    plan: Plan
    structure: Structure
    leaves: tuple[Leaf, ...]

    def of(self, circuit: Circuit) -> Circuit:
        return Circuit(circuit.weights, circuit.leaves + self.leaves, self.structure)


def plan_variables_last(
    circuit: Circuit, variables: Sequence[int], observed: Sequence[int], max_bytes: float
) -> VariablesLast:
    """For a circuit that is not zero, and rows that all have the `observed` variables.

    Raises:
        TooLargeError: If it is too large even to price.
    """
    counts = circuit.categories[np.searchsorted(circuit.variables, variables)].tolist()
    sizes, banks = dict(zip(variables, counts, strict=True)), Banks(circuit.weights, circuit.leaves)
    # For a restructured model, use the original graph, whose blocks are smaller.
    graphs = [
        source.scaled_graphs()[0] if len(source.graphs) == 1 else part
        for part, source in zip(circuit.structure.parts, sources(circuit), strict=True)
        if len(part.edge_out)
    ]
    alone = len(graphs) == 1
    parts = tuple(_opened(graph, sizes, observed, alone, banks, max_bytes) for graph in graphs)
    last = len(parts[0].pattern(-1).out) == len(sizes)
    plan = price_parts(parts, "variables last" if last else "maxima inside", _COPIES)
    compact = plan.bytes > max_bytes or tile_bytes(parts) > max_bytes
    added = tuple(banks.leaves[len(circuit.leaves) :])
    return VariablesLast(plan, Structure(parts, compact=compact), added)


def price_parts(parts: Sequence[Graph], method: str, copies: int = 1) -> Plan:
    flops, size = map(sum, zip(*map(price, parts), strict=True))
    layers = tuple(each for part in parts for each in layer_sizes(part))
    return Plan(None, method, layers, flops, copies * size)


def _opened(
    graph: Graph, sizes: Sizes, observed: Sequence[int], alone: bool, banks: Banks, max_bytes: float
) -> Graph:
    """The cheaper of the graph and a re-rooted one.

    A mixture's sum lies above each of its parts, so only a part that is `alone` may take maxima.
    """
    budget = Budget(_MOST_PRICED_BYTES, TASK)

    def opened(own: Graph) -> Graph:
        closing = closing_regions(own, banks.leaves, [*sizes], observed) if alone else {}
        return opened_graph(own, sizes, closing, banks, budget)

    def rank(own: Graph) -> tuple[int, int]:
        flops, size = price(own)
        return size * (_COPIES * size > max_bytes), flops

    try:
        ways = [opened(graph)]
    except TooLargeError:
        raise refusal(TASK, max_bytes, budget.peak, None, WAY_OUT) from None
    if graph.is_structured and rank(ways[0]) > (0, max(_FEW_FLOPS, 2 * price(graph).flops)):
        with contextlib.suppress(TooLargeError):
            ways.append(opened(_hung_from(graph, _best_edge(graph, sizes), banks, max_bytes)))
    return min(ways, key=rank)


def _best_edge(graph: Graph, sizes: Sizes) -> int:
    """The node above which to put the root, so that the blocks' total size is least."""
    vtree = graph.vtree
    assert vtree is not None
    inside = [sizes.get(variable, 1) for variable in vtree.variable.tolist()]
    parents = vtree.parent.tolist()[:-1]
    for node, parent in enumerate(parents):
        inside[parent] *= inside[node]
    blocks = np.array([pattern.count(pattern.out) for pattern in graph.patterns], object)
    widths = (blocks[graph.layer_pattern] * graph.num_states).tolist()
    # Moving the root reverses the edges on the path to it. `turned` is what that adds to the total.
    turned, costs = [0] * vtree.num_nodes, [math.inf] * vtree.num_nodes
    for node, parent in reversed(list(enumerate(parents))):
        outside = inside[-1] // inside[node]
        costs[node] = turned[parent] + widths[node] * outside
        turned[node] = costs[node] - widths[node] * inside[node]
    return min(range(vtree.num_nodes), key=costs.__getitem__)


def _hung_from(graph: Graph, node: int, banks: Banks, max_bytes: float) -> Graph:
    """The graph with its root moved to just above this node. No label grows."""
    vtree = graph.vtree
    assert vtree is not None
    path = [node]
    while path[-1] != vtree.root:
        path.append(int(vtree.parent[path[-1]]))
    if len(path) <= 2:
        return graph
    below, turned = np.array(path[:-1]), np.array(path[1:])
    siblings = vtree.left[turned] + vtree.right[turned] - below
    left, right = vtree.left.copy(), vtree.right.copy()
    left[turned] = [*siblings[:-1], turned[0]]
    right[turned] = [*turned[1:-1], siblings[-1], node]
    target, old = Vtree.from_children(left, right, vtree.variable, vtree.root)
    places = np.argsort(old)
    places[vtree.root] = places[turned[-2]]
    budgets = Budget(max_bytes, TASK), Budget(max_bytes, TASK)
    return construct_product([(graph, on_vtree(places, target))], banks, *budgets)
