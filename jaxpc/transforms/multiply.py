"""Products of circuits, whatever their structures (paper, section 4)."""

import functools
import numbers
from collections.abc import Sequence

import jax
import numpy as np

from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.inputs import product_distribution
from jaxpc.circuit.leaves import ParametricLeaf
from jaxpc.circuit.model import Product
from jaxpc.circuit.signed import takes_signed
from jaxpc.errors import TooLargeError
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.combine import Combined, combine
from jaxpc.transforms.normalize import factors
from jaxpc.transforms.planning.choose import plan_part, product_blueprint
from jaxpc.transforms.planning.limits import MOST_EXPONENT, WITHOUT_A_PRODUCT
from jaxpc.util.budget import MAX_BYTES

_WAY_OUT = (
    "No order of contraction was found that suits all the operands. The price falls steeply with "
    "their numbers of states, and is low if they share a vtree, or if one is a chain and both are "
    f"contiguous in its order: `hclt(like=)` and `project` give such models. {WITHOUT_A_PRODUCT}"
)


@takes_signed
def multiply(
    a: Circuit,
    b: Circuit,
    *more: Circuit,
    max_bytes: float = MAX_BYTES,
    max_flops: float | None = None,
) -> Circuit:
    """The circuit for exactly `f_a * f_b * ...`, over the union of their variables.

    Its vtree is an operand's, or comes from a search for the cheapest order in which to contract
    all their tables. One operand may be unstructured, such as a grammar. Operands whose variables
    have names are matched by those, and any others by number.

    Args:
        a: The first operand.
        b: The second.
        *more: Any others. They are planned together, which can be far cheaper than two at a time.
        max_bytes: The limit on `plan_product(a, b).bytes`.
        max_flops: If given, the limit on the operations for one example. Within it, the result may
            be *sliced* to fit `max_bytes`: some indices are fixed, and queries loop over their
            values. That is exact.

    Returns:
        The product, which is not normalised. It holds each operand's parameters as they are, so
        gradients flow back to them. A circuit given twice is two operands: `power` ties them.
        It is a `SignedCircuit` if an operand is.

    Raises:
        StructureError: If two operands are unstructured, or their variables' domains or labels
            differ.
        TooLargeError: If every way passes a limit. The message gives the price, and the ways on.
            Also past 65,536 choices of mixtures' components, or 32 operands with latent states
            on one variable.

    Example:
        >>> model = pc.random_hmm(jax.random.key(0), 5, hidden=3, categories=2)
        >>> odd = pc.dfa([[0, 1], [1, 0]], 0, [False, True], 5)
        >>> x = pc.sample(jax.random.key(1), pc.multiply(model, odd), 4)
        >>> (x.sum(1) % 2).tolist()
        [1, 1, 1, 1]
    """
    return _product(combine([a, b, *more]), max_bytes, max_flops)


@takes_signed
def power(
    circuit: Circuit, exponent: int, *, max_bytes: float = MAX_BYTES, max_flops: float | None = None
) -> Circuit:
    """The product of a circuit with itself, in which all factors share one set of parameters.

    Args:
        circuit: A structured circuit, or a mixture of them.
        exponent: How many factors there are, from 2 to 1,024.
        max_bytes: As for `multiply`.
        max_flops: Likewise.

    Returns:
        The circuit for `f ** exponent`, which stays a power under any update.

    Raises:
        StructureError: If the circuit is not structured.
        TooLargeError: As for `multiply`.

    Example:
        >>> square = pc.power(pc.factorized([[0.6, 0.4]]), 2)
        >>> print(f"{np.exp(pc.log_partition(square)):.2f}", square.num_parameters)
        0.52 2
    """
    if not isinstance(exponent, numbers.Integral) or exponent < 2:
        raise ValueError(f"exponent must be an integer of at least 2, not {exponent!r}.")
    if exponent > MOST_EXPONENT:
        raise TooLargeError(f"The exponent is {exponent:,}, past the limit of {MOST_EXPONENT:,}.")
    return tied_product([circuit], [0] * exponent, max_bytes, max_flops)


def tied_product(
    circuits: Sequence[Circuit],
    order: Sequence[int],
    max_bytes: float,
    max_flops: float | None = None,
) -> Circuit:
    """The product of the circuits at these positions. One that recurs has one set of parameters."""
    once = combine(circuits)
    operands, parts = (tuple(each[i] for i in order) for each in (once.operands, once.parts))
    return _product(once._replace(operands=operands, parts=parts), max_bytes, max_flops)  # type: ignore[arg-type]


def product_of_graphs(graphs: Sequence[Graph], banks: Banks, max_bytes: float) -> Circuit:
    """A bare product of graphs over the same banks, with the pinned leaves at their variables."""
    blueprint = plan_part(graphs, graphs, banks, max_bytes)
    task = "Multiplying these circuits with their unobserved variables out of labels"
    parts = blueprint.parts(max_bytes, task, "Complete rows cost only what the operands do.")
    return blueprint.banks.circuit(Structure(parts))


def _product(combined: Combined, max_bytes: float, max_flops: float | None) -> Circuit:
    blueprint = product_blueprint(combined, max_bytes, max_flops)
    parts = blueprint.parts(max_bytes, "Multiplying these circuits", _WAY_OUT)
    circuits = [operand.of(combined) for operand in combined.operands]
    trained = [each.structure for each in circuits if jax.tree.leaves(each)]
    structure = Structure(
        parts,
        deterministic=all(each.structure.deterministic for each in circuits),
        generative=len(trained) <= 1 and all(each.generative for each in trained),
        model=Product(tuple(each for operand in combined.operands for each in factors(operand))),
        columns=combined.columns,
    )
    product = blueprint.circuit(structure)
    check_closed_form(product)
    return product


def check_closed_form(product: Circuit) -> None:
    """Fails now, rather than at the first query, if a family cannot be multiplied."""
    for leaves, _ in product.structure.inputs:
        banks = [leaf.bank for leaf in leaves]
        if len(banks) > 1 and isinstance(product.leaves[banks[0]], ParametricLeaf):
            units = [np.zeros(1, int)] * len(banks)
            jax.eval_shape(
                functools.partial(product_distribution, banks=banks, units=units), product
            )
