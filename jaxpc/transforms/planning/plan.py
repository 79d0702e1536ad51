"""What a restructuring or a product would cost, before it is built."""

from collections.abc import Sequence

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.signed import takes_signed
from jaxpc.labelling.labelling import Labelling
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.combine import combine
from jaxpc.transforms.planning.blueprint import Plan
from jaxpc.transforms.planning.choose import plan_restructuring, product_blueprint
from jaxpc.util.budget import (
    MAX_BYTES,
    refusal,
)


@takes_signed
def plan(
    circuit: Circuit,
    vtree: Vtree | Circuit | Sequence[Circuit],
    labelling: str | Labelling = "auto",
    *,
    max_bytes: float = MAX_BYTES,
    max_flops: float | None = None,
) -> Plan:
    """Prices `restructure(circuit, vtree, labelling)`.

    No parameters are read and no layer's numbers are allocated. The same structures always give the
    same plan, and it is the one that the transformation follows.

    Args:
        circuit: The circuit to restructure.
        vtree: The target. Given a circuit or a list of them here, this is `plan_product`.
        labelling: As for `restructure`. A product chooses its own.
        max_bytes: The most memory to use for listing the live states of sparse layers. Of several
            ways, the one with the fewest flops that fits in this is chosen.
        max_flops: If given, a result that does not fit is sliced, as for `multiply`.

    Returns:
        The plan. If its `bytes` or `flops` pass their limits, the transformation would be refused.

    Raises:
        StructureError: Where the transformation would raise it.
        TooLargeError: If the result is too large even to price.
        ValueError: If a product is given a `labelling`.

    Example:
        >>> key = jax.random.key(0)
        >>> tree = pc.random_circuit(key, pc.Vtree.random(12), hidden=64, categories=2)
        >>> target = pc.Vtree.balanced(12)
        >>> pc.plan(tree, target).flops < pc.plan(tree, target, "greedy").flops / 1000
        True
    """
    others = list(vtree) if isinstance(vtree, list | tuple) else [vtree]
    if not others or not all(isinstance(other, Circuit) for other in others):
        return plan_restructuring(circuit, vtree, labelling, max_bytes, max_flops).plan
    if isinstance(labelling, Circuit):
        raise ValueError("To price three operands, use `plan_product(a, b, c)`.")
    if labelling != "auto":
        raise ValueError("A product chooses its own labellings, so `labelling` must be 'auto'.")
    return plan_product(circuit, *others, max_bytes=max_bytes, max_flops=max_flops)  # type: ignore[arg-type]


@takes_signed
def plan_product(
    a: Circuit,
    b: Circuit,
    *more: Circuit,
    max_bytes: float = MAX_BYTES,
    max_flops: float | None = None,
) -> Plan:
    """Prices `multiply` with the same arguments, without reading a parameter.

    Args:
        a: The first operand.
        b: The second.
        *more: Any others.
        max_bytes: Of several ways, the one with the fewest flops that fits in this is chosen.
        max_flops: If given, a product that does not fit is sliced, as for `multiply`.

    Returns:
        The plan. If its `bytes` or `flops` pass their limits, the product would be refused.

    Raises:
        StructureError: Where `multiply` would raise it.
        TooLargeError: If the product is too large even to price.

    Example:
        >>> chain = pc.random_hmm(jax.random.key(0), 8, hidden=4, categories=8)
        >>> pc.plan_product(chain, chain).method
        'same vtree'
    """
    blueprint = product_blueprint(combine([a, b, *more]), max_bytes, max_flops)
    if not blueprint.plan.layer_sizes:
        raise refusal("Pricing this product", max_bytes, blueprint.least_bytes)
    return blueprint.plan
