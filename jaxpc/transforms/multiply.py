"""Products of circuits, whatever their structures (paper, section 4)."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpc.circuit.budget import MAX_BYTES, Budget
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.inputs import product_distribution
from jaxpc.circuit.leaves import Leaf, ParametricLeaf
from jaxpc.errors import StructureError, TooLargeError
from jaxpc.transforms.combine import with_shared_banks
from jaxpc.transforms.construct import construct_graph
from jaxpc.transforms.meeting import Meeting, meetings, shared_order
from jaxpc.transforms.price import Price, price
from jaxpc.transforms.product import product_graph

# Once one way has fitted, another is given up at this many times its memory.
_PATIENCE = 4


def multiply(a: Circuit, b: Circuit, *more: Circuit, max_bytes: float = MAX_BYTES) -> Circuit:
    """The circuit for exactly `f_a * f_b * ...`, over the union of their variables.

    Circuits on one vtree are multiplied directly. Otherwise one is restructured to the other's
    vtree, or both to a third, whichever gives the cheapest product. One operand may be
    unstructured, such as a grammar. Parameters are kept as they are, and gradients flow back to the
    operands.

    Raises:
        StructureError: If two operands are unstructured, or their variables' domains differ.
        TooLargeError: If every way needs more than `max_bytes`; `plan(a, b)` gives the price.
    """
    operands = with_shared_banks([a, b, *more])
    # Structured operands go first, while their product is small.
    operands.sort(key=lambda each: not all(part.is_structured for part in each.structure.parts))
    budget, leaves = product_budget(max_bytes), operands[0].leaves

    def times(left: Sequence[Graph], right: Sequence[Graph]) -> tuple[Graph, ...]:
        pairs = itertools.product(left, right)
        return tuple(cheapest_product(meetings(*pair), leaves, budget).graph for pair in pairs)

    trained = [each for each in (a, b, *more) if jax.tree.leaves(each)]
    structure = Structure(
        functools.reduce(times, [each.structure.parts for each in operands]),
        deterministic=all(each.structure.deterministic for each in operands),
        generative=len(trained) <= 1 and all(each.structure.generative for each in trained),
    )
    product = Circuit(operands[0].weights, leaves, structure)
    _check_closed_form(product)
    return product


class Product(NamedTuple):
    graph: Graph
    meeting: Meeting
    price: Price
    peak: int


def product_budget(max_bytes: float) -> Budget:
    way_out = (
        "No vtree was found that suits both circuits. Products are cheap when the operands are "
        "contiguous in one order of the variables and one of them is a chain. "
    )
    return Budget(max_bytes, "Multiplying these circuits", way_out)


def cheapest_product(candidates: list[Meeting], leaves: Sequence[Leaf], budget: Budget) -> Product:
    """The product with the fewest flops of those that fit. Its price is spent from the budget."""
    found: list[Product] = []
    refusals: list[tuple[int, TooLargeError]] = []
    for meeting in candidates:
        limit = min([budget.limit, *(_PATIENCE * each.peak + 2**20 for each in found)])
        attempt = dataclasses.replace(budget, limit=limit, peak=0)
        try:
            a, b = (
                graph if placement is None else construct_graph(graph, placement, attempt)
                for graph, placement in zip(meeting.graphs, meeting.placements, strict=True)
            )
            graph = product_graph(a, b, leaves, attempt)
            cost, attempt.spent = price(graph), budget.spent
            attempt.check(cost.bytes)
        except TooLargeError as error:
            refusals.append((attempt.peak, error))
        else:
            found.append(Product(graph, meeting, cost, attempt.peak))
    if not found:
        _refuse(candidates[0], min(refusals, key=lambda refusal: refusal[0])[1])
    best = min(found, key=lambda each: each.price)
    budget.spent, budget.peak = budget.spent + best.price.bytes, max(budget.peak, best.peak)
    return best


def _refuse(meeting: Meeting, error: TooLargeError) -> None:
    a, b = meeting.graphs
    if (
        not meeting.labellings
        and np.array_equal(a.variables, b.variables)
        and shared_order(a, b) is None
    ):
        raise StructureError(
            "One circuit is not structured, and there is no order of the variables in which both "
            "are contiguous, so their product is exponentially large."
        ) from error
    raise error


def _check_closed_form(product: Circuit) -> None:
    """Fails now, rather than at the first query, if a family cannot be multiplied."""
    for factors, _ in product.structure.inputs:
        banks = [factor.bank for factor in factors]
        if len(banks) > 1 and isinstance(product.leaves[banks[0]], ParametricLeaf):
            units = [np.zeros(1, int)] * len(banks)
            jax.eval_shape(
                functools.partial(product_distribution, banks=banks, units=units), product
            )
