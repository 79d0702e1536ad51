"""Chooses which ways to price for a restructuring, a network of factors or a product."""

import itertools
import math
from collections.abc import Sequence

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.model import multiplied, sources
from jaxpc.circuit.network import Network
from jaxpc.errors import StructureError, TooLargeError
from jaxpc.labelling.labelling import Labelling
from jaxpc.structure.vtree import require_vtree
from jaxpc.transforms.building.banks import Banks, copy_sizes
from jaxpc.transforms.building.construct import structured_parts
from jaxpc.transforms.combine import Combined
from jaxpc.transforms.planning import arrangements
from jaxpc.transforms.planning.arrangements import Arrangement
from jaxpc.transforms.planning.blueprint import DENSE_BYTES, Blueprint, cheapest, total
from jaxpc.transforms.planning.limits import check_operands, check_parts
from jaxpc.util.budget import (
    refusal,
)

# A plan with at most this many latents per layer is *regular*: its few shapes compile fast.
_REGULAR_CARDINALITY = 3
# A regular plan is given up only for one this many times cheaper. It is not even compared with one
# if it has so few flops, or so many variables.
_WORTH_LEAVING, _FEW_FLOPS, _MANY_VARIABLES = 2, 20_000, 256
# Variables in labels make a regular plan cheaper only if it has fewer variables than this.
_FEW_VARIABLES = 32
_RESTARTS = 4


def plan_restructuring(
    circuit: Circuit,
    vtree: object,
    labelling: str | Labelling,
    max_bytes: float,
    max_flops: float | None,
) -> Blueprint:
    vtree = require_vtree(vtree)
    parts = structured_parts(circuit, "Restructuring")
    found, banks = [], Banks(circuit.weights, circuit.leaves)
    for part, source in zip(parts, sources(circuit), strict=True):
        papers = arrangements.by_choice(part, vtree, labelling, banks)
        ways = [papers]
        if labelling == "auto" and papers.method != "identity":
            regular = papers.cardinality <= _REGULAR_CARDINALITY and vtree.num_vars > _FEW_VARIABLES
            if not regular and all(graph.is_structured for graph in source.graphs):
                ways += arrangements.with_variables(source.scaled_graphs(), vtree, banks)
        found.append(cheapest(ways, banks, max_bytes))
        banks = found[-1].banks
    return total(found, max_bytes, max_flops)


def plan_network(
    net: Network, banks: Banks, max_bytes: float, max_flops: float | None
) -> Blueprint:
    try:
        way = arrangements.of_network(net)
    except OverflowError:
        raise refusal("Contracting these factors", max_bytes, DENSE_BYTES) from None
    return total([cheapest([way], banks, max_bytes)], max_bytes, max_flops)


def product_blueprint(
    combined: Combined, max_bytes: float, max_flops: float | None = None
) -> Blueprint:
    found, banks = [], Banks(combined.weights, combined.leaves)
    count, spent = math.prod(map(len, combined.parts)), 0
    variables = max(len(parts[0].variables) for parts in combined.parts)
    check_parts(count, 0, spent, variables, max_bytes)
    choices = itertools.product(*combined.parts), itertools.product(*combined.sources)
    for graphs, factors in zip(*choices, strict=True):
        found.append(plan_part(graphs, multiplied(factors).scaled_graphs(), banks, max_bytes))
        banks, spent = found[-1].banks, spent + found[-1].least_bytes
        check_parts(count, len(found), spent, variables, max_bytes)
    return total(found, max_bytes, max_flops)


def plan_part(
    graphs: Sequence[Graph], models: Sequence[Graph], banks: Banks, max_bytes: float
) -> Blueprint:
    """The product of the graphs, which is also that of the models that they were made from."""
    check_operands(models, banks, max_bytes)
    unstructured = [graph for graph in graphs if not graph.is_structured]
    if not unstructured:
        return _structured_product(graphs, models, banks, max_bytes)
    if len(unstructured) > 1:
        raise StructureError(
            "Neither circuit is structured, so neither can be restructured to fit the other. "
            "Products of two such circuits, grammars for one, are #P-hard in general."
        )
    structured = [graph for graph in graphs if graph.is_structured]
    return _on_the_fly(structured, unstructured[0], banks, max_bytes)


def _structured_product(
    graphs: Sequence[Graph], models: Sequence[Graph], banks: Banks, max_bytes: float
) -> Blueprint:
    """The operands as they are on one of their vtrees, or their models on a searched one."""
    if not all(model.is_structured for model in models):
        models = graphs
    try:
        papers = arrangements.on_own_vtrees(graphs, banks)
    except TooLargeError:
        if not (others := _other_vtrees(graphs, models, banks)):
            raise
        return cheapest(others, banks, max_bytes)
    regular = [way for way in papers if way.cardinality <= _REGULAR_CARDINALITY]
    if regular and (best := cheapest(papers, banks, max_bytes)).fits(max_bytes):
        dense = [graph for graph in models if graph.is_dense and copy_sizes(graph, banks).any()]
        direct = regular[0].method == "same vtree" and len(dense) < 2
        small = best.plan.flops <= _FEW_FLOPS or len(best.plan.layer_sizes) > 2 * _MANY_VARIABLES
        if direct or small:
            return best
        ways = arrangements.by_search(models, banks, 1) if dense else []
        if regular[0].method != "same vtree" and len(best.plan.layer_sizes) < 2 * _FEW_VARIABLES:
            ways += _onto_sparse_operands(graphs, banks)
        other = cheapest(ways, banks, max_bytes, best)
        return other if _WORTH_LEAVING * other.plan.flops <= best.plan.flops else best
    others = _other_vtrees(graphs, models, banks) + _onto_sparse_operands(graphs, banks)
    return cheapest(papers + others, banks, max_bytes)


def _other_vtrees(
    graphs: Sequence[Graph], models: Sequence[Graph], banks: Banks
) -> list[Arrangement]:
    ways = arrangements.by_elimination(graphs[0], graphs[1], banks) if len(graphs) == 2 else []
    if max(len(graph.variables) for graph in models) > _MANY_VARIABLES and not ways:
        # On this many variables a hopeless search takes minutes, so test each pair first.
        pairs = itertools.combinations(models, 2)
        if not all(arrangements.by_elimination(*pair, banks) for pair in pairs):
            return []
    # The search only guesses at a sparse operand's cost, so polishing its order gains little.
    restarts = _RESTARTS if all(model.is_dense for model in models) else 1
    return ways + arrangements.by_search(models, banks, restarts)


def _onto_sparse_operands(graphs: Sequence[Graph], banks: Banks) -> list[Arrangement]:
    """The search cannot see how few of a sparse operand's states occur together."""
    return [
        way
        for position, target in arrangements.own_vtrees(graphs).items()
        if not graphs[position].is_dense
        for way in arrangements.with_variables(graphs, target, banks)
    ]


def _on_the_fly(
    structured: Sequence[Graph], unstructured: Graph, banks: Banks, max_bytes: float
) -> Blueprint:
    """Structured operands are multiplied first, while their product is small."""
    [source, *others] = structured
    if others:
        first = cheapest(arrangements.on_own_vtrees(structured, banks), banks, max_bytes)
        if not first.fits(max_bytes):
            first = _structured_product(structured, structured, banks, max_bytes)
        if first.graphs is None:
            return first
        [source], banks = first.graphs, first.banks
    best = cheapest(arrangements.on_the_fly(source, unstructured), banks, max_bytes)
    if others or (chain := arrangements.chain_to_follow(source, unstructured)) is None:
        return best
    for way in arrangements.with_variables([source], chain, banks):
        if (moved := cheapest([way], banks, max_bytes)).graphs:
            ways = arrangements.on_the_fly(moved.graphs[0], unstructured)
            best = cheapest(ways, moved.banks, max_bytes, best)
    return best
