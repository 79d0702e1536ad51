"""Restructuring to a target vtree (paper, section 3) and depth reduction (section 5)."""

from collections.abc import Callable

from jaxpc.circuit.budget import MAX_BYTES, Budget
from jaxpc.circuit.circuit import Circuit, with_structure
from jaxpc.circuit.graph import Graph
from jaxpc.structure.balanced import balanced_labelling
from jaxpc.structure.choose import choose_labelling
from jaxpc.structure.labelling import Labelling
from jaxpc.structure.latent_tree import LatentTree
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.construct import construct_graph, graph_latent_tree, structured_parts
from jaxpc.transforms.placement import by_labelling
from jaxpc.transforms.price import price


def restructure(
    circuit: Circuit,
    vtree: Vtree,
    labelling: str | Labelling = "auto",
    *,
    max_bytes: float = MAX_BYTES,
) -> Circuit:
    """The same function of the same parameters, as a circuit that respects `vtree` (Algorithm 1).

    Determinism is preserved, and gradients flow back to `circuit`.

    Args:
        circuit: A structured circuit, or a mixture of them.
        vtree: The target, over the circuit's variables.
        labelling: "auto", "greedy", "chain", "segment", "minimum", or any valid `Labelling`.
        max_bytes: The limit on `plan(circuit, vtree).bytes`.

    Raises:
        StructureError: If the variables differ, or the labelling is invalid or does not apply.
        TooLargeError: Past the limit, before the memory is taken.
    """
    require_vtree(vtree)
    way_out = (
        "Choose a target that keeps the source's neighbouring variables together (`plan` prices "
        'one), try labelling="minimum", or use `reduce_depth` if any shallow vtree will do. '
    )
    budget = Budget(max_bytes, "Restructuring to this vtree", way_out)
    return _rebuild(
        circuit, lambda tree: choose_labelling(tree, vtree, labelling).labelling, budget
    )


def reduce_depth(
    circuit: Circuit, *, chain_length: int = 1, max_bytes: float = MAX_BYTES
) -> Circuit:
    """The same function on a vtree of depth at most `2 log2 n`, with `M' <= 3` (section 5).

    Args:
        circuit: A structured circuit, or a mixture of them.
        chain_length: For partial reduction: stretches of this many variables stay sequential and
            run side by side, and only the tree that joins them is shallow.
        max_bytes: The limit on the memory for one example.
    """
    budget = Budget(max_bytes, "Reducing the depth", "Its blocks hold h**2 numbers, not h. ")
    return _rebuild(
        circuit, lambda tree: balanced_labelling(tree, chain_length=chain_length), budget
    )


def _rebuild(circuit: Circuit, label: Callable[[LatentTree], Labelling], budget: Budget) -> Circuit:
    parts = []
    for part in structured_parts(circuit, budget.task):
        tree = graph_latent_tree(part)
        parts.append(rebuild_graph(part, tree, label(tree), budget))
    return with_structure(circuit, parts=tuple(parts))


def rebuild_graph(source: Graph, tree: LatentTree, labelling: Labelling, budget: Budget) -> Graph:
    """Leaves the budget with the result's price spent, and the work space of joins returned."""
    before = budget.spent
    graph = construct_graph(source, by_labelling(tree, labelling, labelling.vtree), budget)
    budget.spent = before
    budget.spend(price(graph).bytes)
    return graph


def require_vtree(vtree: object) -> None:
    if not isinstance(vtree, Vtree):
        raise TypeError(
            f"Expected a Vtree, but got {type(vtree).__name__}. Vtree.from_nested makes one."
        )
