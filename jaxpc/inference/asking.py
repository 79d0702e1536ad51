"""Asks a query of rows that may end early, and of batches that have no rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.signed_banks import has_signs, refuse_signs
from jaxpc.engine.rows import Rows
from jaxpc.errors import StructureError
from jaxpc.inference.evidence import Evidence
from jaxpc.inference.parts import require_sequences


def answer(
    ask: Callable[..., Any], circuit: Circuit, given: Evidence, *static: Any, maximum: bool = False
) -> Any:
    """`ask(circuit, rows, *static)`, whose results have rows first. It never gets an empty batch.

    A normalised model needs only the mask of a short row, unless the query is a `maximum`, which
    would go on choosing states past the row's end.
    """
    rows = given.rows
    if 0 in given.batch:
        one = Rows(jnp.zeros((1, circuit.num_vars), rows.x.dtype))
        results = jax.eval_shape(lambda: ask(circuit, one, *static))
        return jax.tree.map(lambda each: jnp.zeros((0, *each.shape[1:]), each.dtype), results)
    if circuit.structure.unit_mass and not maximum:
        rows = rows._replace(lengths=None)
    if has_signs(circuit):
        require_plain_lengths(rows)
    if rows.lengths is not None:
        require_sequences(circuit, rows.lengths)
    return ask(circuit, rows, *static)


def require_plain_lengths(rows: Rows) -> None:
    """Raises on what a circuit with signed weights cannot take."""
    if rows.states:
        refuse_signs("A score for latent states")
    if rows.lengths is not None:
        raise StructureError(
            "A circuit with signed weights takes no rows of unequal length. Pad them, and mask the "
            "padding with `observed`."
        )
