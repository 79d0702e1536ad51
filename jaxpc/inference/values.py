"""Rows' values, which for complete rows of a product or a square come from its operands."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.circuit import Circuit, bank_logs, float_dtype, widened
from jaxpc.circuit.model import Mixture, Square, is_plain_product
from jaxpc.engine.batches import over_row_shards
from jaxpc.engine.evaluate import roots
from jaxpc.engine.feeds import log_offset, multiplies_densities
from jaxpc.engine.rows import Rows
from jaxpc.inference.asking import require_plain_lengths
from jaxpc.inference.parts import planned_values, row_masses
from jaxpc.util.logspace import finite_part, logsumexp


@over_row_shards
def row_values(
    circuit: Circuit,
    rows: Rows,
    complete: bool = False,
    chunk_size: int | None = None,
    checkpoint: bool = False,
) -> Float[Array, " row"]:
    """The logs of the sum of the circuit's parts, less its `log_offset`.

    `complete` says that nothing is unobserved before a row's end, though there may be a mask.
    """
    complete |= rows.observed is None
    if not complete or rows.states:
        return planned_values(circuit, rows, chunk_size, checkpoint)
    if rows.scores is not None:
        values = row_values(circuit, rows._replace(scores=None), True, chunk_size, checkpoint)
        own = jnp.nan_to_num(rows.x).astype(jnp.int32)[..., None]
        total = values + jnp.take_along_axis(rows.scores, own, 2, mode="clip").sum((1, 2))
        return jnp.where(total == -jnp.inf, -jnp.inf, total)
    if isinstance(square := circuit.structure.model, Square):
        require_plain_lengths(rows)
        f = square.amplitude.of(widened(circuit))
        size = roots(f, Rows(rows.x), chunk_size, checkpoint, signed=True).log_abs()
        return 2 * (size + log_offset(f)) - log_offset(circuit)
    model = circuit.structure.model if circuit.structure.original is None else None
    if (
        model
        # A normalised circuit's short rows come with a mask in place of their lengths.
        and (rows.observed is None or rows.lengths is not None)
        and (found := model.complete_values(widened(circuit), rows.x, rows.lengths)) is not None
    ):
        return found
    if by_operands(circuit):
        return _operand_values(circuit, rows, chunk_size, checkpoint)
    return planned_values(circuit, rows, chunk_size, checkpoint)


def _operand_values(
    circuit: Circuit, rows: Rows, chunk_size: int | None, checkpoint: bool
) -> Array:
    """With every variable observed, the operands share nothing that is summed over."""
    circuit, values = widened(circuit), []
    for operand in circuit.structure.operands:
        own = operand.of(circuit)
        given = rows.select(np.searchsorted(circuit.variables, own.variables))
        given = given._replace(lengths=None) if own.structure.unit_mass else given
        value = row_values(own, given, True, chunk_size, checkpoint) + log_offset(own)
        value = value.astype(float_dtype(circuit))
        if operand.structure.needs_division:
            division = bank_logs(circuit, operand.weights[1])
            if rows.lengths is not None:
                division = -finite_part(row_masses(own, given) + log_offset(own))
            value += division.astype(value.dtype)
        values.append(value)
    if isinstance(circuit.structure.model, Mixture):
        total = logsumexp(jnp.stack(values) + bank_logs(circuit, -1)[:, None], 0)
        return total - log_offset(circuit)
    # A row that one operand rules out has no gradient in the others either.
    total = functools.reduce(jnp.add, values)
    return jnp.where(total == -jnp.inf, -jnp.inf, total)


def by_operands(circuit: Circuit) -> bool:
    """Whether complete rows are cheaper on the circuit's operands, and as precise."""
    structure = circuit.structure
    if isinstance(structure.model, Mixture) and structure.original is None:
        return any(
            isinstance(each.structure.model, Square) or by_operands(each.of(circuit))
            for each in structure.operands
        )
    # Far apart, two densities have large logs that cancel in their product's mass.
    return is_plain_product(structure) and not multiplies_densities(circuit)
