"""Reads an HMM's tables back from its circuit."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpc.circuit.circuit import Circuit, require_circuit
from jaxpc.circuit.leaves import Categorical, Leaf
from jaxpc.circuit.weights import Weights
from jaxpc.errors import StructureError
from jaxpc.models.hmm import hmm


def hmm_tables(
    circuit: Circuit,
) -> tuple[Float[Array, " hidden"], Float[Array, "*time hidden hidden"], Array | Leaf]:
    """The current `initial`, `transition` and `emission` of a circuit from `hmm`, as it takes them.

    Raises:
        StructureError: If the circuit is not from `hmm`, or has been transformed since.
    """
    require_circuit(circuit)
    if not is_hmm(circuit):
        raise StructureError("The circuit is not from `hmm`, or it has been transformed since.")
    initial, transition = (jnp.exp(bank.log_weights()) for bank in circuit.weights)
    [leaf] = circuit.leaves
    tabular = isinstance(leaf, Categorical) and leaf.normalized
    return initial, transition, jnp.exp(leaf.log_table()) if tabular else leaf  # type: ignore[attr-defined]


def is_hmm(circuit: Circuit) -> bool:
    tables = [b.logits for b in circuit.weights if isinstance(b, Weights) and b.normalized]
    if (len(tables), len(circuit.weights), len(circuit.leaves)) != (2, 2, 1):
        return False
    try:
        build = functools.partial(hmm, length=circuit.num_vars)
        expected = jax.eval_shape(build, *tables, *circuit.leaves).structure
    except ValueError:
        return False
    rescaled = circuit.structure.divided and not expected.unit_mass
    return circuit.structure.parts == expected.parts and not rescaled
