"""Weighted sums of circuits."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jaxpc.circuit.build import scale_graph
from jaxpc.circuit.circuit import Circuit, Structure, weight_starts
from jaxpc.errors import StructureError
from jaxpc.models.arguments import distribution
from jaxpc.transforms.combine import with_shared_banks


def mixture(circuits: Sequence[Circuit], weights: ArrayLike | None = None) -> Circuit:
    """The sum of circuits over the same variables, with trainable weights that add to 1.

    The components may have different vtrees. Transformations apply to each in turn.

    Args:
        circuits: The components, which are not normalised first.
        weights: One probability for each. By default they are equal.
    """
    if not (circuits := list(circuits)):
        raise ValueError("A mixture needs at least one circuit.")
    components = with_shared_banks(circuits)
    first, count = components[0], len(components)
    if not all(np.array_equal(first.variables, other.variables) for other in components):
        raise StructureError("A mixture's components must have the same variables.")
    bank = distribution(np.full(count, 1 / count) if weights is None else weights, "weights")
    if bank.logits.shape != (count,):
        raise ValueError(f"There are {count} circuits but weights of shape {bank.logits.shape}.")
    start = weight_starts(first)[-1]
    structure = Structure(
        tuple(
            scale_graph(part, start + position)
            for position, component in enumerate(components)
            for part in component.structure.parts
        ),
        unit_mass=all(each.structure.unit_mass for each in components),
        generative=all(each.structure.generative for each in components),
    )
    return Circuit((*first.weights, bank), first.leaves, structure)
