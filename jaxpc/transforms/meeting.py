"""Ways to bring two graphs onto the same regions, so that they can be multiplied."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.graph import Graph, Pattern
from jaxpc.errors import StructureError, TooLargeError
from jaxpc.structure.choose import choose_labelling
from jaxpc.structure.common_vtree import common_vtrees
from jaxpc.structure.labelling import Labelling, exact_layer_sizes, identity_labelling
from jaxpc.structure.latent_tree import LatentTree
from jaxpc.structure.orders import common_order
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.construct import graph_latent_tree
from jaxpc.transforms.placement import (
    Placement,
    at_nearest_leaves,
    by_labelling,
    by_segment_covers,
)

# No labelling of another vtree does better than this, so there is no need to look further.
_CHEAP_CARDINALITY = 3


class Meeting(NamedTuple):
    """Attributes:
    graphs: The operands.
    placements: Where each goes, or None if it stays as it is.
    method: A description for a plan.
    labellings: Each operand's labelling, where the regions are a vtree's.
    bound: Each layer's size if nothing were sparse. Empty if not known.
    """

    graphs: tuple[Graph, Graph]
    placements: tuple[Placement | None, Placement | None]
    method: str
    labellings: tuple[Labelling, ...] = ()
    bound: tuple[int, ...] = ()


def meetings(a: Graph, b: Graph) -> list[Meeting]:
    """The candidates, the most promising first."""
    if not (a.is_structured or b.is_structured):
        raise StructureError(
            "Neither circuit is structured, so neither can be restructured to fit the other. "
            "Products of two such circuits, grammars for one, are #P-hard in general."
        )
    if not (a.is_structured and b.is_structured):
        return list(_on_the_fly(a, b))
    trees = graph_latent_tree(a), graph_latent_tree(b)
    if trees[0].vtree.same_splits(trees[1].vtree):
        target = trees[0].vtree
        labellings = tuple(identity_labelling(tree, target) for tree in trees)
        return [_on_vtree((a, b), trees, target, labellings, "same vtree")]

    found, refusal = [], None
    for kept, name in ((0, "second"), (1, "first")):
        target = _extended(trees[kept].vtree, trees[1 - kept].vtree)
        try:
            labellings = tuple(_label(tree, target) for tree in trees)
        except TooLargeError as error:
            refusal = error
            continue
        found.append(_on_vtree((a, b), trees, target, labellings, f"{name} operand restructured"))
    if all(max(each.cardinality for each in m.labellings) > _CHEAP_CARDINALITY for m in found):
        for target, *both in common_vtrees(*trees):
            found.append(_on_vtree((a, b), trees, target, tuple(both), "third vtree"))
    if not found and refusal is not None:
        raise refusal
    return sorted(found, key=lambda meeting: sum(meeting.bound))


def _label(tree: LatentTree, target: Vtree) -> Labelling:
    if target.num_vars > tree.vtree.num_vars:
        target = target.restrict(tree.vtree.variables)[0]
    return choose_labelling(tree, target).labelling


def _on_vtree(
    graphs: tuple[Graph, Graph],
    trees: tuple[LatentTree, LatentTree],
    target: Vtree,
    labellings: tuple[Labelling, ...],
    method: str,
) -> Meeting:
    bound, placements = np.ones(target.num_nodes, object), []
    for tree, labelling in zip(trees, labellings, strict=True):
        nodes = slice(None)
        if target.num_vars > tree.vtree.num_vars:
            nodes = target.restrict(tree.vtree.variables)[1]  # type: ignore[assignment]
        bound[nodes] *= np.array(exact_layer_sizes(tree, labelling), object)
        placements.append(None if tree.vtree == target else by_labelling(tree, labelling, target))
    return Meeting(graphs, (placements[0], placements[1]), method, labellings, tuple(bound))


def _extended(vtree: Vtree, other: Vtree) -> Vtree:
    """The vtree, beside the other's variables that it lacks."""
    missing = np.setdiff1d(other.variables, vtree.variables)
    if not missing.size:
        return vtree
    rest = other.restrict(missing)[0]
    return Vtree.from_postorder(np.concatenate([vtree.variable, rest.variable, [-1]]))


def _on_the_fly(a: Graph, b: Graph) -> Iterator[Meeting]:
    """Section 4.2: the structured operand follows each split of the other."""
    source, target = (a, b) if a.is_structured else (b, a)
    assert source.vtree is not None
    if (missing := np.setdiff1d(source.variables, target.variables)).size:
        target = _times_one(target, source.vtree.restrict(missing)[0])
    placements = {"on the fly": at_nearest_leaves(source.vtree, target)}
    if not source.vtree.is_linear and (order := shared_order(source, target)) is not None:
        placements["on the fly, by segment covers"] = by_segment_covers(source.vtree, target, order)
    for method, placement in placements.items():
        if source is a:
            yield Meeting((source, target), (placement, None), method)
        else:
            yield Meeting((target, source), (None, placement), method)


def shared_order(a: Graph, b: Graph) -> np.ndarray | None:
    if not np.array_equal(a.variables, b.variables):
        return None
    return common_order([a.region_graph, b.region_graph])


def _times_one(graph: Graph, vtree: Vtree) -> Graph:
    """The graph times the constant 1 over a vtree of new variables. Its leaves have no factors."""
    start, count = graph.num_regions, vtree.num_nodes + 1

    def children(own: np.ndarray, of_root: int) -> np.ndarray:
        return np.append(np.where(own < 0, -1, own + start), of_root)

    added = {
        "variable": np.append(vtree.variable, -1),
        "num_states": np.ones(count),
        "layer_region": start + np.arange(count),
        "layer_left": children(vtree.left, start - 1),
        "layer_right": children(vtree.right, start + vtree.root),
        "layer_pattern": np.full(count, len(graph.patterns)),
        "layer_rows": np.full((count, graph.layer_rows.shape[1]), -1),
        "layer_edges": np.ones(count),
        "edge_weight": np.full(count, len(graph.monomials)),
        "monomials": np.full((1, graph.monomials.shape[1]), -1),
        **dict.fromkeys(["edge_out", "edge_left", "edge_right"], np.zeros(count)),
    }
    fields = {name: np.concatenate([getattr(graph, name), new]) for name, new in added.items()}
    return dataclasses.replace(graph, patterns=(*graph.patterns, Pattern()), **fields)
