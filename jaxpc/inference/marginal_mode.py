"""Exact marginal MAP: the most probable values of some variables, with all else summed out."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxpc.circuit.circuit import Circuit, require_circuit
from jaxpc.circuit.columns import variable_numbers
from jaxpc.circuit.inputs import input_groups, unit_starts
from jaxpc.circuit.properties import is_deterministic
from jaxpc.circuit.signed_banks import require_no_signs
from jaxpc.circuit.weights import is_readable
from jaxpc.engine.batches import over_row_shards
from jaxpc.engine.calls import query
from jaxpc.engine.descend import best_units
from jaxpc.engine.rows import Rows
from jaxpc.errors import StructureError
from jaxpc.inference.asking import answer
from jaxpc.inference.assignments import best_assignments
from jaxpc.inference.evidence import Evidence, as_evidence, evidence, require_possible
from jaxpc.inference.reading import Layout, read
from jaxpc.inference.scores import scored
from jaxpc.transforms.normalize import require_nonzero
from jaxpc.transforms.planning.blueprint import Plan
from jaxpc.transforms.planning.variables_last import (
    TASK,
    WAY_OUT,
    VariablesLast,
    plan_variables_last,
    price_parts,
)
from jaxpc.util.budget import MAX_BYTES, refusal

Variables = tuple[int, ...]


def marginal_mode(
    circuit: Circuit,
    variables: Sequence[Any] | np.ndarray,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    lengths: ArrayLike | None = None,
    max_bytes: float = MAX_BYTES,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> Int[Array, "*batch asked"]:
    """The most probable joint values of some variables, given the evidence: exact marginal MAP.

    Latents and the other unobserved variables are summed out. The price is about the number of
    joint values of `variables` times the states of one latent, and less where the structure lets a
    maximum be taken early, as in a Markov chain. `plan_marginal_mode` gives it.

    Args:
        circuit: Any circuit. For a constraint, give its product with the model.
        variables: The distinct variables to maximise over, by number or by column name, each with
            finitely many values. They cannot be traced.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask. By default all is observed but `variables`, whose values in `x` are
            ignored. One of them that the mask observes keeps its value.
        lengths: Each row's number of steps, in a normalised model. Nothing past a row's end is
            observed, so a variable there is forecast.
        max_bytes: The limit on the memory for one row.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, if the circuit is deterministic and no
            variable is summed out.

    Returns:
        A value for each of `variables`, in their order. Under `jax.jit`, impossible evidence gives
        -1 throughout.

    Raises:
        StructureError: If one of `variables` has infinitely many values, or rows of unequal length
            are given to a circuit that is not normalised.
        TooLargeError: Past the limit, before the memory is taken. The message gives the price.
        ValueError: If a variable is unknown or repeated, or the circuit was built to be zero; in an
            eager call, if the evidence is impossible.

    Example:
        >>> sticky = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], 5)
        >>> pc.marginal_mode(sticky, [2, 4], [1, 0, 0, 0, 0], np.arange(5) == 0).tolist()
        [1, 1]
    """
    asked = _asked(circuit, variables)
    given = scored(
        circuit, _evidence(circuit, asked, x, observed, lengths), log_weights, state_log_weights
    )
    known = _always_observed(circuit, given, x)

    def ask(circuit: Circuit, rows: Rows) -> tuple[Array, Array]:
        if len({*asked, *known}) == circuit.num_vars and is_deterministic(circuit):
            _require_room(price_parts(circuit.structure.parts, "max-product"), max_bytes)
            values, best = best_assignments(circuit, rows)
            best = best[:, np.searchsorted(circuit.variables, asked)]
            return values, jnp.where(jnp.isnan(best), -1, best).astype(jnp.int32)
        if rows.states:
            raise StructureError(
                "A marginal mode that sums over latents or variables takes no `state_log_weights`. "
                "For few variables, list their joint values as rows of `log_value`."
            )
        found: Any = _plan(circuit, asked, known, max_bytes)
        _require_room(found.plan, max_bytes)
        return _best_values(found.of(circuit), rows, asked)

    values, best = answer(ask, circuit, given)
    require_possible(values, given, "maximise")
    return given.unflatten(best)


@query(2)
@over_row_shards
def _best_values(opened: Circuit, rows: Rows, asked: Variables) -> tuple[Array, Array]:
    """An open variable's value is the last axis of its leaf's block."""
    values, choices = best_units(opened, rows, over_latents=False)
    columns, starts = np.searchsorted(opened.variables, asked), unit_starts(input_groups(opened))
    own, firsts = choices[:, 0, columns], jnp.asarray(starts, jnp.int32)
    own -= firsts[jnp.searchsorted(firsts, own, "right", method="compare_all") - 1]
    best = own % opened.categories[None, columns].astype(np.int32)
    return values, jnp.where(values[:, None] > -jnp.inf, best, -1)


def _require_room(plan: Plan, max_bytes: float) -> None:
    if plan.bytes > max_bytes:
        raise refusal(TASK, max_bytes, plan.bytes, plan.bytes, WAY_OUT)


def plan_marginal_mode(
    circuit: Circuit,
    variables: Sequence[Any] | np.ndarray,
    observed: ArrayLike | None = None,
    *,
    max_bytes: float = MAX_BYTES,
) -> Plan:
    """Prices `marginal_mode` for one row, without reading a parameter.

    Args:
        circuit: Any circuit.
        variables: As for `marginal_mode`.
        observed: The mask that it will be given. By default nothing is observed.
        max_bytes: Of several ways, the one with the fewest flops that fits in this is chosen.

    Returns:
        The plan. If its `bytes` pass `max_bytes`, the query would be refused.

    Raises:
        StructureError: As for `marginal_mode`.
        TooLargeError: If the query is too large even to price.
        ValueError: As for `marginal_mode`.

    Example:
        >>> model = pc.random_hmm(jax.random.key(0), 40, hidden=4, categories=2)
        >>> pc.plan_marginal_mode(model, range(36)).bytes > 2**36
        True
    """
    asked = _asked(circuit, variables)
    x = None if observed is None else np.zeros(circuit.num_vars, int)
    known = _always_observed(circuit, evidence(circuit, x, observed), x)
    found = _plan(circuit, asked, known, max_bytes)
    return found if isinstance(found, Plan) else found.plan


def _asked(circuit: Circuit, variables: Any) -> Variables:
    require_circuit(circuit)
    require_no_signs(circuit, "The marginal mode")
    if not is_readable(variables):
        raise ValueError("`variables` decide the order of contraction, so they cannot be traced.")
    given = np.asarray(variables)
    if given.ndim != 1 or not given.size or given.dtype.kind in "bf":
        raise ValueError(
            f"variables must list at least one variable, by number or by name, not {variables!r}."
        )
    asked = variable_numbers(circuit, variables)
    distinct, counts = np.unique(asked, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"Variable {distinct[counts.argmax()]} is asked for more than once.")
    if (infinite := asked[circuit.categories[np.searchsorted(circuit.variables, asked)] == 0]).size:
        raise StructureError(
            f"A marginal mode is over finitely many values, but variable {infinite[0]} has "
            "infinitely many. `moments` gives its mean."
        )
    require_nonzero(circuit, "has no mode")
    return tuple(asked.tolist())


def _evidence(circuit: Circuit, asked: Variables, x: Any, observed: Any, lengths: Any) -> Evidence:
    """With no mask, the values of `asked` are left out. An array may hold anything there."""
    if observed is None and x is not None:
        data = read(Layout.of(circuit), x, lengths)
        given = as_evidence(circuit, data, data.fitted(~np.isin(circuit.variables, asked)))
    else:
        given = evidence(circuit, x, observed, lengths)
    if given.lengths is not None and not circuit.structure.unit_mass:
        raise StructureError(
            "A marginal mode takes rows of unequal length only in a normalised model. For prefixes "
            "under a constraint, mask the rest with `observed`."
        )
    return given


def _always_observed(circuit: Circuit, given: Evidence, x: Any) -> Variables:
    if x is None or not is_readable(given.observed):
        return ()
    return tuple(circuit.variables[np.asarray(given.observed).all(0)].tolist())


def _plan(
    circuit: Circuit, asked: Variables, observed: Variables, max_bytes: float
) -> VariablesLast | Plan:
    """Just a price, where the best derivation has the answer."""
    if len({*asked, *observed}) == circuit.num_vars and is_deterministic(circuit):
        return price_parts(circuit.structure.parts, "max-product")
    # Evidence fixes a latent only through a leaf with zeros. Otherwise all masks share a plan.
    if all(getattr(leaf, "nonzero", lambda: None)() is None for leaf in circuit.leaves):
        observed = ()
    arrays, treedef = jax.tree.flatten(circuit)
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    return _plan_structure(treedef, shapes, tuple(sorted(asked)), observed, max_bytes)


@functools.lru_cache(maxsize=16)
def _plan_structure(treedef: Any, shapes: tuple, *arguments: Any) -> VariablesLast:
    return plan_variables_last(jax.tree.unflatten(treedef, shapes), *arguments)
