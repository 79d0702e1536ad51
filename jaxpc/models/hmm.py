"""Hidden Markov models."""

import numpy as np
from jaxtyping import ArrayLike

from jaxpc.circuit.build import dense_graph
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Pattern
from jaxpc.circuit.leaves import Categorical, Leaf
from jaxpc.models.arguments import check_count, distribution, unit_shape
from jaxpc.structure.vtree import Vtree

_INITIAL, _TRANSITION, _EMISSION = 0, 1, 0


def hmm(
    initial: ArrayLike, transition: ArrayLike, emission: ArrayLike | Leaf, length: int
) -> Circuit:
    """An HMM over `length` variables, on the right-linear vtree. It stays normalised in training.

    Tables without a time axis are tied across time. The arguments may be traced, so a neural
    network can produce them.

    Args:
        initial: `[hidden]` probabilities.
        transition: `[hidden, hidden]` from -> to, or `[length - 1, hidden, hidden]`.
        emission: `[hidden, categories]` or `[length, hidden, categories]` probabilities; or a bank
            from `jaxpc.leaves`, such as Gaussians, with units `[hidden]` or `[length, hidden]`.
        length: The number of variables.
    """
    check_count(length, "length")
    weights = distribution(initial, "initial"), distribution(transition, "transition")
    leaf = (
        emission if isinstance(emission, Leaf) else Categorical(distribution(emission, "emission"))
    )
    if weights[_INITIAL].logits.ndim != 1:
        raise ValueError(f"initial must be a vector, but its shape is {np.shape(initial)}.")
    [hidden] = weights[_INITIAL].logits.shape
    steps = _varies(weights[_TRANSITION].logits.shape, (hidden, hidden), length - 1, "transition")
    emissions = _varies(unit_shape(leaf), (hidden,), length, "emission, without its categories,")

    sizes, emit = {"i": hidden, "j": hidden}, [(_EMISSION, "j")]
    start, step = [(_INITIAL, "j")], [(_TRANSITION, "ij")]
    patterns = [
        Pattern.named(sizes, "j", leaves=emit),
        # The last variable has no inner node of its own, so its leaf takes the last transition.
        Pattern.named(sizes, "i", tables=step, leaves=emit),
        Pattern.named(sizes, "i", "j", "j", step),
        Pattern.named(sizes, "", "j", "j", start),
    ]
    # Nodes are the leaves in order, and then the inner nodes from the last to the root.
    time = np.concatenate([np.arange(length), np.arange(length - 2, -1, -1)])
    pattern = np.repeat([0, 1, 2, 3], [length - 1, 1, max(length - 2, 0), min(length - 1, 1)])
    if length == 1:
        patterns, pattern = [Pattern.named(sizes, "", tables=start, leaves=emit)], np.zeros(1, int)
    table_rows = np.maximum(time - 1, 0)[:, None] * steps
    graph = dense_graph(Vtree.right_linear(length), patterns, pattern, table_rows, time * emissions)
    structure = Structure((graph,), unit_mass=getattr(leaf, "normalized", True))
    return Circuit(weights, (leaf,), structure)


def _varies(shape: tuple[int, ...], one: tuple[int, ...], count: int, name: str) -> bool:
    """Whether a table has a time axis."""
    if shape not in (one, (count, *one)):
        raise ValueError(f"{name} must have shape {one} or {(count, *one)}, but it has {shape}.")
    return shape != one
