"""Products of independent variables."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpc.circuit.arguments import distribution, unit_shape
from jaxpc.circuit.build import dense_graph
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Factor, Pattern
from jaxpc.circuit.leaves import Categorical, Leaf
from jaxpc.circuit.weights import (
    Weights,
    as_float,
    float_type,
    is_traced,
    on_device,
    without_offset,
)
from jaxpc.structure.vtree import Vtree, require_vtree


def factorized(
    probs: ArrayLike | Leaf | None = None,
    *,
    logits: ArrayLike | None = None,
    vtree: Vtree | None = None,
) -> Circuit:
    """The circuit in which every variable is independent. A neural network may give the arguments.

    The semantic loss of a constraint is `-log_expectation(factorized(logits=...), constraint)`.

    Args:
        probs: `[variables, categories]` probabilities, or a bank from `jaxpc.leaves` with one unit
            for each variable, such as `Bernoulli(logits)`.
        logits: `[variables, categories]`, in place of `probs`.
        vtree: By default, the right-linear one. Give a constraint's own, to multiply them directly.

    Returns:
        A circuit that stays normalised in training.

    Raises:
        ValueError: If the shapes do not fit, or `probs` are not probabilities that add to 1.

    Example:
        >>> coins = pc.factorized([[0.5, 0.5], [0.1, 0.9]])
        >>> print(f"{np.exp(pc.log_prob(coins, [0, 1])):.2f}")
        0.45
    """
    if (probs is None) == (logits is None):
        raise ValueError("Give either `probs` or `logits`.")
    given: Any = logits if probs is None else probs
    if not isinstance(given, Leaf) and len(shape := np.shape(given)) != 2:
        raise ValueError(
            f"Expected [variables, categories], but the shape is {shape}. For binary "
            "variables, give `leaves.Bernoulli(logits)` or `leaves.Bernoulli.from_probs(probs)`."
        )
    if probs is None:
        leaf: Leaf = Categorical(Weights(_as_logits(logits)))
    else:
        leaf = probs if isinstance(probs, Leaf) else Categorical(distribution(probs, "probs"))
    if len(units := unit_shape(leaf)) != 1:
        raise ValueError(f"Expected one unit for each variable, but the units have shape {units}.")
    vtree = Vtree.right_linear(units[0]) if vtree is None else vtree
    require_vtree(vtree)
    if vtree.num_vars != units[0]:
        raise ValueError(f"There are {units[0]} distributions for {vtree.num_vars} variables.")
    graph = dense_graph(
        vtree,
        [Pattern(), Pattern(leaves=(Factor(0, ()),))],
        (vtree.variable >= 0).astype(int),
        np.empty((vtree.num_nodes, 0), int),
        np.searchsorted(vtree.variables, vtree.variable),
    )
    return Circuit((), (leaf,), Structure((graph,), unit_mass=getattr(leaf, "normalized", True)))


def _as_logits(logits: Any) -> Float[Array, "variables categories"]:
    if isinstance(logits, Array) or is_traced(logits):
        return as_float(logits)
    return on_device(without_offset(np.asarray(logits, float)), float_type(logits))
