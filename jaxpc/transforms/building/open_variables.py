"""Builds the graph for marginal MAP, in which the queried variables are contracted last.

A queried variable is *open* while it is an axis of the blocks. Max and sum do not commute, so a
region may *close* it, by a maximum, only if no sum above can mix the region's entries. That holds
if queried or observed variables determine the entry.
The root closes all that are left.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpc.circuit.graph import Graph, Pattern
from jaxpc.circuit.leaves import FiniteLeaf, Leaf
from jaxpc.circuit.network import index_names
from jaxpc.transforms.building.banks import Banks
from jaxpc.util.arrays import stack_padded
from jaxpc.util.budget import BYTES_PER_NUMBER, Budget

Open = tuple[int, ...]
# The number of values of each variable to open.
Sizes = Mapping[int, int]


def closing_regions(
    graph: Graph, leaves: Sequence[Leaf], opened: Sequence[int], observed: Sequence[int]
) -> dict[int, set[int]]:
    """The non-root regions that can close variables, each with the variables it must keep open."""
    if not graph.is_structured:
        return {}
    fixed_by: dict[int, int] = {}
    names = None
    if graph.is_dense:
        names = index_names(graph)
        # Observed variables come last so that they win: they fix an index without an open axis.
        for variable in (*opened, *observed):
            node = graph.leaf_layers[np.searchsorted(graph.variables, variable)]
            fixed_by |= dict.fromkeys(names[node, _fixed_axes(graph, node, leaves)], variable)
    found = {}
    for region in np.flatnonzero((graph.layer_edges == 1) & (graph.num_states == 1)).tolist():
        pattern = graph.pattern(region)
        keepers = [
            None if names is None else fixed_by.get(names[region, axis])
            for axis in pattern.out
            if pattern.sizes[axis] > 1
        ]
        if None not in keepers:
            found[region] = {each for each in keepers if each is not None}
    found.pop(graph.num_regions - 1, None)
    return found


def _fixed_axes(graph: Graph, node: int, leaves: Sequence[Leaf]) -> list[int]:
    """The axes of a dense leaf layer whose index is determined by the variable's value."""
    pattern = graph.pattern(node)
    fixed: list[int] = []
    for (bank, axes), page in zip(pattern.leaves, graph.units[graph.edge_left[node]], strict=False):
        leaf = leaves[bank]
        if isinstance(leaf, FiniteLeaf) and (mask := leaf.nonzero()) is not None:
            units = mask.reshape(-1, pattern.count(axes), leaf.categories)[page]
            fixed += axes * bool(units.sum(0).max() <= 1)
    return fixed


def opened_graph(
    graph: Graph, sizes: Sizes, closing: Mapping[int, set[int]], banks: Banks, budget: Budget
) -> Graph:
    """The graph with these variables open. Their leaves get an `Identity` as a last factor."""
    rank = {variable: region for region, variable in enumerate(graph.variable.tolist())}
    patterns: dict[Pattern, int] = {}
    numbers: dict[tuple, int] = {}
    # What each region's reader sees open, in the order of the leaves. The last is for no region.
    kept: list[Open] = [()] * (graph.num_regions + 1)
    layer_pattern, edge_left, units = [], graph.edge_left.copy(), [graph.units]
    rows = graph.layer_region, graph.layer_left, graph.layer_right
    for layer, (region, left, right) in enumerate(np.column_stack(rows).tolist()):
        old, below, variable = graph.pattern(layer), kept[left], int(graph.variable[region])
        if variable in sizes:
            below, edges = (variable,), graph.edges(layer)
            own = graph.units[edge_left[edges], : len(old.leaves)]
            edge_left[edges] = sum(map(len, units)) + np.arange(len(own))
            units.append(np.column_stack([own, np.zeros(len(own), int)]))
        # The roots of a mixture's parts are added, so their axes must be in one order.
        out = sorted(below + kept[right], key=rank.get if region < graph.num_regions - 1 else None)  # type: ignore[arg-type]
        budget.check(math.prod(map(sizes.__getitem__, out)) * BYTES_PER_NUMBER)
        kept[region] = tuple(each for each in out if each in closing.get(region, out))
        closed = tuple(each for each in out if each not in kept[region])
        if (key := (old, closed + kept[region], below, kept[right])) not in numbers:
            numbers[key] = patterns.setdefault(_widened(sizes, banks, *key), len(patterns))
        layer_pattern.append(numbers[key])
    return dataclasses.replace(
        graph,
        layer_pattern=np.array(layer_pattern),
        edge_left=edge_left,
        units=stack_padded(units),
        patterns=tuple(patterns),
    )


def _widened(
    sizes: Sizes, banks: Banks, old: Pattern, out: Open, left: Open, right: Open
) -> Pattern:
    """The pattern with an index for each open variable. A leaf layer's variable is in `left`."""

    def named(variables: Open, axes: Sequence[int] = ()) -> list:
        return [*(("open", variable) for variable in variables), *axes]

    own: dict = {("open", variable): sizes[variable] for variable in left + right}
    leaves = [(bank, list(axes)) for bank, axes in old.leaves]
    if leaves and left:
        leaves.append((banks.identity(sizes[left[0]]), named(left)))
    blocks = named(out, old.out), named(left, old.left), named(right, old.right)
    return Pattern.named(own | dict(enumerate(old.sizes)), *blocks, old.tables, leaves)
