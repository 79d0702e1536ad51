"""Dividing a circuit by its mass."""

import jax.numpy as jnp

from jaxpc.circuit.build import scale_graph
from jaxpc.circuit.circuit import Circuit, require_circuit, weight_starts, with_structure
from jaxpc.circuit.logspace import finite_part
from jaxpc.circuit.weights import Weights
from jaxpc.engine.evaluate import log_mass


def normalize(circuit: Circuit) -> Circuit:
    """The circuit for `f / Z`, in which every sum's weights add to 1.

    For a restructured circuit those are the paper's `p(C_l, C_r | C_w)`, and `to_nodes` shows them.
    They are kept factored, as the original weights times the ratio of the children's masses to the
    sum's, which cancels to `1 / Z`. So parameters stay tied, and any update stays normalised.
    """
    require_nonzero(circuit, "cannot be normalised")
    return with_structure(circuit, divided=True)


def require_nonzero(circuit: Circuit, consequence: str) -> None:
    require_circuit(circuit)
    if not any(len(part.edge_out) for part in circuit.structure.parts):
        raise ValueError(f"The circuit is zero everywhere, so it {consequence}.")


def undivided(circuit: Circuit) -> Circuit:
    """The same function, with a normalised circuit's `1 / Z` as one more weight at its root."""
    structure = circuit.structure
    if not structure.divided or structure.unit_mass:
        return with_structure(circuit, divided=False) if structure.divided else circuit
    scale = Weights(jnp.reshape(-finite_part(log_mass(circuit)), 1), normalized=False)
    parts = tuple(scale_graph(part, weight_starts(circuit)[-1]) for part in structure.parts)
    scaled = with_structure(circuit, parts=parts, divided=False)
    return Circuit((*circuit.weights, scale), circuit.leaves, scaled.structure)
