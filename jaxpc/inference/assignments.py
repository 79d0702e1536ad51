"""Samples and modes: the variables' values in a random derivation, or in the best."""

import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, Real

from jaxpc.circuit.circuit import Circuit, widened
from jaxpc.circuit.inputs import (
    Inputs,
    bank_tables,
    input_groups,
    product_distribution,
    unit_starts,
)
from jaxpc.circuit.properties import require_deterministic
from jaxpc.circuit.signed_banks import has_signs, require_no_signs
from jaxpc.engine.batches import over_row_shards
from jaxpc.engine.calls import query
from jaxpc.engine.descend import Choices, best_units, draw_units
from jaxpc.engine.rows import Rows
from jaxpc.inference.asking import answer
from jaxpc.inference.evidence import evidence, require_counts_fit, require_possible, value_dtype
from jaxpc.inference.parts import planned
from jaxpc.inference.scores import scored
from jaxpc.inference.signed_draws import require_drawn, signed_draws
from jaxpc.util.draws import draw_category

# The most table entries that are gathered at once.
_TABLE_NUMBERS = 2**22


def sample(
    key: PRNGKeyArray,
    circuit: Circuit,
    shape: int | Sequence[int] = (),
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Real[Array, "*shape_and_batch variables"]:
    """Independent samples from `f / Z`, given the observed values of `x` if there are any.

    Args:
        key: A random key of any implementation.
        circuit: The function `f`.
        shape: How many samples to draw for each row of `x`.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask.
        lengths: Each row's number of steps, as for `log_value`. Past its end all is -1 or NaN.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        `[*shape, *batch of x, variables]`, with the samples first as in JAX's distributions, and
        unlike the `k` of `latent_paths`. They are integers if all variables are discrete, and else
        floats. Under `jax.jit`, a sample from impossible evidence or a zero circuit is -1
        throughout, or NaN throughout if it is floats.

    Raises:
        ValueError: In an eager call, if the evidence is impossible, the circuit is zero, or a
            Poisson rate is too large for JAX's integers. Under `jax.jit` such a count is -1.

    Example:
        >>> frozen = pc.hmm([0.5, 0.5], np.eye(2), np.eye(2), 3)
        >>> pc.sample(jax.random.key(0), frozen, 2, [1, 0, 0], [True, False, False]).tolist()
        [[1, 1, 1], [1, 1, 1]]
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    require_counts_fit(circuit)
    shape = draw_shape(shape)
    full_shape = (*shape, *given.batch, circuit.num_vars)
    if 0 in shape:
        return jnp.zeros(full_shape, value_dtype(circuit))

    values, drawn = answer(
        functools.partial(draw_assignments, key=key), circuit, given, math.prod(shape)
    )
    require_possible(values, given, "sample")
    if has_signs(circuit):
        require_drawn(drawn)
    if given.lengths is not None:
        drawn = given.cut(drawn.swapaxes(1, 2), _marker(drawn)).swapaxes(1, 2)
    return drawn.swapaxes(0, 1).reshape(full_shape)


def draw_shape(shape: Any) -> tuple[int, ...]:
    shape = (int(shape),) if isinstance(shape, numbers.Integral) else tuple(shape)
    if any(size < 0 for size in shape):
        raise ValueError(f"A shape cannot be negative: {shape}.")
    return shape


@query(2)
@over_row_shards
def draw_assignments(
    circuit: Circuit, rows: Rows, draws: int, *, key: PRNGKeyArray
) -> tuple[Array, Array]:
    circuit, rows = jax.lax.stop_gradient((circuit, rows))
    if has_signs(circuit):
        values, drawn, kept = signed_draws(key, circuit, rows, draws)
        possible = kept.T[..., None]
    else:
        (own, scored_rows), keys = planned(circuit, rows), jax.random.split(key)
        values, choices = draw_units(keys[0], own, scored_rows, draws)
        drawn = _leaf_values(own, rows.scores, choices, keys[1])
        possible = values[:, None] > -jnp.inf
    drawn = completed(drawn.swapaxes(0, 1), *rows[:2], possible)
    return values, drawn.swapaxes(0, 1)


def mode(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Real[Array, "*batch variables"]:
    """A most likely assignment that agrees with the evidence.

    Args:
        circuit: A deterministic circuit.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask.
        lengths: Each row's number of steps, as for `log_value`. Past its end all is -1 or NaN.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        One assignment for each row. Impossible evidence is treated as by `sample`.

    Raises:
        StructureError: If the circuit is not known to be deterministic: the query is then NP-hard.
        ValueError: As for `sample`.

    Example:
        >>> pc.mode(pc.factorized([[0.6, 0.4], [0.1, 0.9]])).tolist()
        [0, 1]
    """
    require_deterministic(circuit, "The mode", "`approximate_mode` gives the max-product guess")
    return approximate_mode(
        circuit,
        x,
        observed,
        lengths=lengths,
        log_weights=log_weights,
        state_log_weights=state_log_weights,
    )


def approximate_mode(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Real[Array, "*batch variables"]:
    """The variables' values in the most likely joint assignment of variables and latents.

    This is the mode if the circuit is deterministic, and may be far from it otherwise.

    Args:
        circuit: Any circuit.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask.
        lengths: Each row's number of steps, as for `log_value`. Past its end all is -1 or NaN.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        One assignment for each row. Impossible evidence is treated as by `sample`.

    Raises:
        ValueError: As for `sample`.
    """
    given = scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights)
    require_no_signs(circuit, "The mode")
    require_counts_fit(circuit)
    values, best = answer(best_assignments, circuit, given, maximum=True)
    require_possible(values, given, "maximise")
    return given.unflatten(given.cut(best, _marker(best)))


@query()
@over_row_shards
def best_assignments(circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
    circuit, rows = jax.lax.stop_gradient((circuit, rows))
    circuit, rows = planned(circuit, rows)
    values, choices = best_units(circuit, rows, over_values=True)
    best = _leaf_values(circuit, rows.scores, choices, None)
    return values, completed(best[:, 0], *rows[:2], values[:, None] > -jnp.inf)


def chosen_units(
    circuit: Circuit, choices: Choices
) -> Iterator[tuple[Inputs, np.ndarray, Bool[Array, "row draw column"], list[Array]]]:
    """For each group of inputs: its columns, where it is used, and each of its banks' units."""
    groups = input_groups(circuit)
    for inputs, start in zip(groups, unit_starts(groups), strict=False):
        columns = np.unique(inputs.column)
        own = (choices if len(columns) == circuit.num_vars else choices[..., columns]) - start
        used = (own >= 0) & (own < len(inputs.which) * inputs.width)
        block, unit = jnp.divmod(jnp.where(used, own, 0), inputs.width)
        yield inputs, columns, used, inputs.bank_units(jnp.asarray(inputs.which)[block], unit)


def _leaf_values(
    circuit: Circuit, scores: Array | None, choices: Choices, key: PRNGKeyArray | None
) -> Real[Array, "row draw variable"]:
    """Values drawn from the chosen units, or with no key their modes."""
    circuit, found = widened(circuit), jnp.zeros(choices.shape, value_dtype(circuit))
    for group, (inputs, columns, used, units) in enumerate(chosen_units(circuit, choices)):
        own_key = None if key is None else jax.random.fold_in(key, group)
        if inputs.is_finite(circuit):
            tables = bank_tables(circuit, inputs.banks)
            if scores is not None:
                # A row's scores for a variable are one more table, with a unit for each pair.
                own = scores[:, columns, : tables[0].shape[1]].astype(tables[0].dtype)
                tables.append(own.reshape(-1, own.shape[2]))
                pairs = jnp.arange(len(tables[-1]), dtype=jnp.int32).reshape(len(own), 1, -1)
                units.append(jnp.broadcast_to(pairs, used.shape))
            values = _finite_values(tables, units, own_key)
        else:
            leaf = product_distribution(circuit, inputs.banks, units)[0]
            values = leaf.mode() if own_key is None else leaf.sample(own_key)
        at = slice(None) if len(columns) == circuit.num_vars else columns
        found = found.at[..., at].set(jnp.where(used, values.astype(found.dtype), found[..., at]))
    return found


def _finite_values(tables: list[Array], units: list[Array], key: PRNGKeyArray | None) -> Array:
    def some_values(index: Array) -> Array:
        rows = [table[own[index]] for table, own in zip(tables, flat, strict=True)]
        logs = functools.reduce(jnp.add, rows)
        if key is None:
            return jnp.argmax(logs, -1)
        return draw_category(jax.random.fold_in(key, index[0]), logs)

    flat, count = [own.ravel() for own in units], units[0].size
    together = max(1, min(count, _TABLE_NUMBERS // tables[0].shape[1]))
    rounds = -(-count // together)
    indices = jnp.minimum(jnp.arange(rounds * together), count - 1).reshape(rounds, together)
    return jax.lax.map(some_values, indices).ravel()[:count].reshape(units[0].shape)


def completed(
    values: Array, x: Array, observed: Bool[Array, "..."] | None, possible: Bool[Array, "..."]
) -> Array:
    """The evidence where there is any, and -1 or NaN throughout a row that is impossible."""
    values = jnp.where(True if observed is None else observed, x.astype(values.dtype), values)
    return jnp.where(possible, values, _marker(values))


def _marker(values: Array) -> float:
    return jnp.nan if jnp.issubdtype(values.dtype, jnp.floating) else -1
