"""Values and means of circuits that may be negative or complex."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.parameters import nan_if_invalid
from jaxpc.circuit.signed import SignedCircuit, unchecked
from jaxpc.circuit.signed_banks import has_complex_values
from jaxpc.engine.batches import over_row_shards
from jaxpc.engine.calls import query
from jaxpc.engine.evaluate import roots
from jaxpc.engine.feeds import log_offset
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.base import LN2
from jaxpc.engine.semirings.wide import Wide, times
from jaxpc.inference.asking import answer, require_plain_lengths
from jaxpc.inference.evidence import Evidence, evidence, require_possible
from jaxpc.util.logspace import finite_part


def signed_log_value(
    f: SignedCircuit | Circuit, x: ArrayLike | None = None, observed: ArrayLike | None = None
) -> tuple[Inexact[Array, "*batch"], Float[Array, "*batch"]]:
    """`f(x)` as a sign and the log of its size, like `slogdet`. Missing variables are summed out.

    Args:
        f: Any circuit, signed or not.
        x: `[*batch, variables]` or a frame, as for `log_value`. With None, nothing is observed.
        observed: Its mask.

    Returns:
        The signs and the logs, so that `f(x)` is `sign * exp(log)`. A sign is -1 or 1, or for a
        complex circuit a number of modulus 1. A zero has the sign 0 and the log -inf, and neither
        has a gradient there.

    Raises:
        ValueError: As for `log_value`.
        StructureError: If the rows differ in length.

    Example:
        >>> f = pc.from_factors([((0, 1), [[1, -2], [0, 4]])], signed=True)
        >>> sign, log_size = pc.signed_log_value(f, [[0, 1], [1, 0], [1, 1]])
        >>> print(sign, np.exp(log_size).round(2))
        [-1.  0.  1.] [2. 0. 4.]
    """
    given = evidence(circuit := unchecked(f), x, observed)
    require_plain_lengths(given.rows)
    sign, log_size = answer(_sign_and_log, circuit, given)
    return given.unflatten(sign), given.unflatten(log_size)


def signed_mean(p: Circuit, product: Circuit, given: Evidence) -> Inexact[Array, "*batch"]:
    """The mean of a signed function, given its product with `p`, which is not divided."""
    require_plain_lengths(given.rows)
    values, means = answer(lambda own, rows: _means((p, own), rows), product, given)
    require_possible(values, given, "condition")
    return given.unflatten(means)


def _values(circuit: Circuit, rows: Rows) -> Wide:
    """A real circuit is computed in complex numbers if it holds the square of a complex one."""
    values = roots(circuit, rows, signed=True)
    return values if has_complex_values(circuit) else values.map(jnp.real)


@query()
@over_row_shards
def _sign_and_log(circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
    values = _values(circuit, rows)
    size = abs(jnp.where(values.body == 0, 1, values.body))
    sign = times(values.body, 1 / size) if jnp.iscomplexobj(values.body) else jnp.sign(values.body)
    needs_division = circuit.structure.needs_division
    shift = (
        -finite_part(roots(circuit, None, signed=True).log_abs())
        if needs_division
        else log_offset(circuit)
    )
    return jnp.where(values.body == 0, 0, sign), nan_if_invalid(circuit, values.log_abs() + shift)


@query()
@over_row_shards
def _means(circuits: tuple[Circuit, Circuit], rows: Rows) -> tuple[Array, Array]:
    """The evidence's log values, and the means. Exponents are subtracted exactly."""
    p, product = circuits
    total, mass = _values(product, rows), _values(p, rows)
    dtype, possible = total.exponent.dtype, mass.body > 0
    bits = total.exponent - finite_part(mass.exponent).astype(dtype)
    offset = log_offset(product) - log_offset(p).astype(dtype)
    scale = jnp.exp(bits * LN2 + offset)
    means = times(total.body, scale / jnp.where(possible, mass.body, 1).astype(dtype))
    return mass.log_positive(), jnp.where(possible, means, jnp.nan)
