"""Posteriors of single variables, from one pass up and one back down."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpc.circuit.circuit import Circuit, float_dtype, widened
from jaxpc.circuit.columns import variable_numbers
from jaxpc.circuit.inputs import Inputs, product_distribution, product_table
from jaxpc.circuit.leaves import Identity
from jaxpc.circuit.signed_banks import has_signs
from jaxpc.engine.batches import map_chunks, over_row_shards
from jaxpc.engine.calls import query
from jaxpc.engine.flows import Flows
from jaxpc.engine.rows import Rows
from jaxpc.errors import StructureError
from jaxpc.inference.asking import answer
from jaxpc.inference.evidence import evidence, require_possible
from jaxpc.inference.parts import planned, planned_values
from jaxpc.inference.scores import scored
from jaxpc.inference.signed_posteriors import SignedFlows, signed_marginals
from jaxpc.util.logspace import log_softmax


def marginals(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    variables: Sequence[int | str] | None = None,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Float[Array, "*batch variables categories"]:
    """The distribution of each variable given the evidence.

    Args:
        circuit: Any circuit.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask.
        variables: The variables to report, by number or name, and by default all. They must have
            finitely many values.
        lengths: Each row's number of steps, as for `log_value`. Past its end all is 0.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        Probabilities. An observed variable's are one-hot, and one with fewer categories than the
        rest is padded with zeros. Under `jax.jit`, impossible evidence gives all zeros.

    Raises:
        ValueError: In an eager call, if the evidence is impossible.
        StructureError: If one of the variables has infinitely many values.

    Example:
        >>> chain = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], np.eye(2), 3)
        >>> print(np.round(pc.marginals(chain, [1, 0, 0], [True, False, False])[:, 1], 2))
        [1.   0.9  0.82]
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    wanted = circuit.variables if variables is None else variable_numbers(circuit, variables)
    columns = np.searchsorted(circuit.variables, wanted)
    if (infinite := wanted[circuit.categories[columns] == 0]).size:
        raise StructureError(
            f"Variable {infinite[0]} has infinitely many values, so its marginal is no table. Use "
            "`moments` or `log_prob` for it, and `variables=` to choose the others."
        )
    values, tables = answer(_marginals, circuit, given)
    require_possible(values, given, "condition")
    tables = given.cut(tables, 0)
    if variables is not None:
        tables = tables[:, columns, : circuit.categories[columns].max(initial=0)]
    return given.unflatten(tables)


def moments(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> tuple[Float[Array, "*batch variables"], Float[Array, "*batch variables"]]:
    """Each variable's mean and variance given the evidence.

    Args:
        circuit: Any circuit whose leaves define `moments`.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask.
        lengths: Each row's number of steps, as for `log_value`. Past its end all is NaN.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        The means and the variances. Under `jax.jit`, impossible evidence gives NaN.

    Raises:
        ValueError: In an eager call, if the evidence is impossible.

    Example:
        >>> mean, variance = pc.moments(pc.factorized([[0.1, 0.9]]))
        >>> print(f"{mean[0]:.2f} {variance[0]:.2f}")
        0.90 0.09
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    values, mean, variance = answer(_moments, circuit, given)
    require_possible(values, given, "condition")
    return given.unflatten(given.cut(mean, np.nan)), given.unflatten(given.cut(variance, np.nan))


@query()
@over_row_shards
def _marginals(circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
    if has_signs(circuit):
        return signed_marginals(circuit, rows)
    if rows.scores is not None:
        # A value's posterior is the derivative of the log value in its score.
        values, pullback = jax.vjp(
            lambda scores: planned_values(circuit, rows._replace(scores=scores)), rows.scores
        )
        return values, pullback(jnp.where(values > -jnp.inf, jnp.ones_like(values), 0))[0]
    (circuit, rows), width = planned(circuit, rows), circuit.categories.max()
    (x, observed), flows = rows[:2], Flows(circuit, rows)

    def one_chunk(rows: Rows) -> tuple[Array, Array]:
        values, found = flows(rows)
        tables = jnp.zeros((circuit.num_vars, len(values), width), float_dtype(circuit))
        for inputs, flow in zip(flows.inputs, found, strict=True):
            if inputs.is_finite(circuit):
                columns, mixed = _mix(circuit, inputs, flow)
                tables = tables.at[columns, :, : mixed.shape[2]].add(mixed)
        return values, tables.swapaxes(0, 1)

    values, tables = map_chunks(one_chunk, flows.chunk_size, rows)
    seen = (
        jax.nn.one_hot(x.astype(jnp.int32), width, dtype=bool) & (values > -jnp.inf)[:, None, None]
    )
    return values, jnp.where(
        True if observed is None else observed[..., None], seen.astype(tables.dtype), tables
    )


def _unit_tables(circuit: Circuit, inputs: Inputs) -> Float[Array, "distinct unit value"]:
    return jnp.exp(log_softmax(product_table(circuit, inputs.banks, inputs.all_bank_units())))


def _mix(circuit: Circuit, inputs: Inputs, flow: Array) -> tuple[np.ndarray, Array]:
    """Columns, and `[column, row, value]` mixtures of tables to add to them."""
    leaf, *others = (circuit.leaves[bank] for bank in inputs.banks)
    if isinstance(leaf, Identity) and not others and inputs.width == leaf.categories:
        return inputs.column, flow
    columns, column = np.unique(inputs.column, return_inverse=True)
    tables = _unit_tables(circuit, inputs)
    if len(columns) * len(tables) > 4 * len(flow):
        mixed = jnp.einsum("bru,buv->brv", flow, tables[inputs.which], precision="highest")
        return inputs.column, mixed
    # Tied tables are multiplied with all their flows at once, rather than copied for each.
    spread = jnp.zeros((len(columns), len(tables), *flow.shape[1:]), flow.dtype)
    spread = spread.at[column, inputs.which].set(flow)
    return columns, jnp.einsum("cdru,duv->crv", spread, tables, precision="highest")


@query()
@over_row_shards
def _moments(circuit: Circuit, rows: Rows) -> tuple[Array, Array, Array]:
    signed, finite = has_signs(circuit), circuit.categories > 0
    x, observed, dtype = *rows[:2], float_dtype(circuit)
    if not (signed and finite.all()):
        values, mean, variance = _mixed_moments(*planned(widened(circuit), rows))
    if rows.scores is not None or (signed and finite.any()):
        # Scores change a finite unit's moments from row to row, and a signed unit has none.
        values, tables = _marginals(circuit, rows)
        own = _table_moments(tables)
        others = own if finite.all() else (mean, variance)
        mean, variance = (jnp.where(finite[None], *both) for both in zip(own, others, strict=True))
    seen, possible = True if observed is None else observed, (values > -jnp.inf)[:, None]
    mean, variance = jnp.where(seen, x.astype(dtype), mean), jnp.where(seen, 0, variance)
    variance = jnp.maximum(variance, 0) if signed else variance
    return values, jnp.where(possible, mean, jnp.nan), jnp.where(possible, variance, jnp.nan)


def _mixed_moments(circuit: Circuit, rows: Rows) -> tuple[Array, Array, Array]:
    """The log values, and the moments of each variable's mixture of units."""
    flows = SignedFlows(circuit, len(rows.x)) if has_signs(circuit) else Flows(circuit, rows)
    units = [_unit_moments(circuit, inputs) for inputs in flows.inputs]

    def one_chunk(rows: Rows) -> tuple[Array, Array, Array]:
        values, found = flows(rows)

        def average(term: Callable[..., Array | int]) -> Array:
            total = jnp.zeros((circuit.num_vars, len(values)), float_dtype(circuit))
            for inputs, flow, own in zip(flows.inputs, found, units, strict=True):
                total = total.at[inputs.column].add((flow * term(inputs, *own)).sum(2))
            return total

        # Flows add to 1 only within rounding, which matters for data far from 0.
        mass = average(lambda *_: 1)
        mass = jnp.where(mass > 0, mass, 1)
        center = average(lambda _, mean, variance: mean) / mass
        spread = average(lambda own, mean, var: var + (mean - center[own.column, :, None]) ** 2)
        return values, center.T, (spread / mass).T

    return map_chunks(one_chunk, flows.chunk_size, rows)


def _unit_moments(circuit: Circuit, inputs: Inputs) -> tuple[Array, Array]:
    """Each `[block, 1, unit]`."""
    if inputs.is_finite(circuit):
        mean, variance = _table_moments(_unit_tables(circuit, inputs))
    else:
        leaf, _ = product_distribution(circuit, inputs.banks, inputs.all_bank_units())
        mean, variance = leaf.moments()
    return mean[inputs.which, None], variance[inputs.which, None]


def _table_moments(tables: Float[Array, "a b value"]) -> tuple[Array, Array]:
    values = jnp.arange(tables.shape[2], dtype=tables.dtype)[None, None]
    mean = (tables * values).sum(2)
    return mean, (tables * (values - mean[..., None]) ** 2).sum(2)
