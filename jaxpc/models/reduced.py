"""Marginal and conditional distributions, as circuits over the variables that are left."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxpc.circuit.circuit import Circuit, float_dtype, require_circuit, with_structure
from jaxpc.circuit.columns import variable_numbers
from jaxpc.circuit.weights import is_readable
from jaxpc.inference.evidence import evidence, require_possible
from jaxpc.inference.likelihood import log_partition
from jaxpc.transforms.removal.banks import Removal
from jaxpc.transforms.removal.circuits import removed
from jaxpc.util.budget import MAX_BYTES


def marginalize(
    circuit: Circuit, variables: int | str | Iterable[int | str], *, max_bytes: float = MAX_BYTES
) -> Circuit:
    """The circuit summed, or integrated, over some of its variables.

    Args:
        circuit: Any circuit. A restructured one keeps its vtree, less these variables. If that
            would pass `max_bytes`, it is taken as it was built, with a warning.
        variables: The variables to sum out, by number or by name.
        max_bytes: The limit on the memory of building the result, and of one example. A grammar, or
            a product with a constraint on these variables, has its dense layers written out.

    Returns:
        A circuit with the same mass and the same parameters, over the other variables, which keep
        their numbers and names. Rows have one column for each of those. It is no longer an HMM, a
        grammar or a square, nor a product if the operands shared one of the variables. The
        marginal of a square has negative terms too, so it refuses the queries that a square does.

    Raises:
        ValueError: If a variable is unknown, or none would be left.
        TooLargeError: Past the limit.

    Example:
        >>> sticky = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], 3)
        >>> ends = pc.marginalize(sticky, [1])
        >>> ends.variables.tolist(), f"{np.exp(pc.log_prob(ends, [0, 0])):.3f}"
        ([0, 2], '0.308')
    """
    require_circuit(circuit)
    listed: Any = variables
    if isinstance(variables, Iterable) and not (
        isinstance(variables, str) or hasattr(listed, "shape")
    ):
        listed = list(variables)
    if any(isinstance(each, bool) for each in np.asarray(listed, object).ravel().tolist()):
        raise ValueError(
            "`variables` must be numbers or names. For a mask, pass `circuit.variables[mask]`."
        )
    gone = np.unique(variable_numbers(circuit, listed))
    if len(gone) == circuit.num_vars:
        raise ValueError(
            "A circuit needs a variable. `log_partition` gives the sum over all of them."
        )
    return removed(circuit, Removal(gone), max_bytes)


def condition(
    circuit: Circuit, x: Any, observed: ArrayLike | None = None, *, max_bytes: float = MAX_BYTES
) -> Circuit:
    """The distribution of the unobserved variables, given the values of the others.

    Known values are compiled in, so other values compile anew. To share one program, call this
    under `jax.jit` or `jax.vmap` with `x` traced. Use the result there too: it holds traced values
    as arrays, which an optimiser would take for parameters.

    Args:
        circuit: Any circuit. A restructured one keeps its vtree, as in `marginalize`.
        x: One row, as for `log_value`. For named columns it may be a dictionary of those given.
        observed: Its mask, which cannot be traced.
        max_bytes: As for `marginalize`.

    Returns:
        A normalised circuit with the same parameters, over the unobserved variables, which keep
        their numbers and names. Rows have one column for each of those. EM on it raises the
        probability of the rows together with `x`. The conditional of a square is a square.

    Raises:
        ValueError: If `x` is a batch, all of it is observed, or the mask is traced; in an eager
            call, if the evidence is impossible.
        TooLargeError: Past the limit.

    Example:
        >>> sticky = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], 3)
        >>> after = pc.condition(sticky, [0, 0, 0], [True, True, False])
        >>> after.variables.tolist(), f"{np.exp(pc.log_prob(after, [0])):.2f}"
        ([2], '0.70')
    """
    with jax.ensure_compile_time_eval():
        given = evidence(circuit, x, observed)
    if math.prod(given.batch) != 1:
        raise ValueError(
            f"`condition` takes one row, not a batch of shape {given.batch}. Use `jax.vmap`."
        )
    if not is_readable(given.observed):
        raise ValueError(
            "The mask decides which variables are left, so it cannot be traced. Make it a NumPy "
            "array outside `jax.jit`, or pass it to the queries."
        )
    if given.observed is None or (mask := np.asarray(given.observed)[0]).all():
        raise ValueError("Every variable is observed, so none is left. Pass a mask as `observed`.")
    if is_readable(given.x):
        values = np.asarray(given.x)[0, mask]
    else:
        values = given.x[0, np.flatnonzero(mask)].astype(float_dtype(circuit))
    result = removed(circuit, Removal(circuit.variables[mask], values), max_bytes, any_scale=True)
    if is_readable(result):
        require_possible(
            log_partition(with_structure(result, divided=False))[None], given, "condition"
        )
    return with_structure(result, divided=True)
