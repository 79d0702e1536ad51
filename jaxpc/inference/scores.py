"""Reads the scores that a query may be given for each row, on values and on latent states."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpc.circuit.chains import step_width
from jaxpc.circuit.circuit import Circuit, float_dtype
from jaxpc.circuit.weights import is_readable, on_device
from jaxpc.engine.rows import StateFactor
from jaxpc.errors import StructureError
from jaxpc.inference.evidence import Evidence
from jaxpc.inference.state_numbers import numbering
from jaxpc.util.containers import numbers
from jaxpc.util.ragged import broadcast


def scored(circuit: Circuit, given: Evidence, log_weights: Any, state_log_weights: Any) -> Evidence:
    """The evidence with these scores. Their leading axes broadcast with its batch."""
    tables = {}
    if log_weights is not None:
        if not circuit.categories.any():
            raise StructureError(
                "`log_weights` scores variables with finitely many values, and this circuit has "
                "none. To score its latent states, use `state_log_weights`."
            )
        tables["log_weights"] = _table(log_weights, "log_weights", circuit.categories, 1)
    if state_log_weights is not None:
        tables["state_log_weights"] = state_table(circuit, state_log_weights)
    if not tables:
        return given
    try:
        batch = jnp.broadcast_shapes(given.batch, *(own.shape[:-2] for own, _ in tables.values()))
    except ValueError:
        shapes = " and ".join(f"`{name}` has {own.shape[:-2]}" for name, (own, _) in tables.items())
        raise ValueError(f"The rows have the batch shape {given.batch}, but {shapes}.") from None

    def flat(array: Any, axes: int) -> Any:
        rest = array.shape[array.ndim - axes :]
        return broadcast(array, batch + rest).reshape(math.prod(batch), *rest)

    x, observed, lengths = jax.tree.map(
        lambda each: flat(given.unflatten(each), each.ndim - 1),
        (given.x, given.observed, given.lengths),
    )
    logs = {
        name: checked_scores(flat(own, 2), counts, lengths, name, float_dtype(circuit))
        for name, (own, counts) in tables.items()
    }
    states = (StateFactor(logs["state_log_weights"]),) if state_log_weights is not None else ()
    return Evidence(x, observed, batch, lengths, given.complete, logs.get("log_weights"), states)


def state_table(circuit: Circuit, given: Any) -> tuple[Any, np.ndarray]:
    """`[*batch, variables, states]` scores, and each variable's number of states."""
    return _table(given, "state_log_weights", numbering(circuit).counts, step_width(circuit))


def _table(given: Any, name: str, counts: np.ndarray, features: int) -> tuple[Any, np.ndarray]:
    logs, shape = numbers(given)[0], (len(counts), int(counts.max()))
    if logs.dtype == bool:
        raise ValueError(f"`{name}` must be logs, not a mask. Use 0 to allow, and -inf to forbid.")
    if features > 1 and logs.shape[-2:] == (shape[0] // features, shape[1]):
        # A step's features share one latent, so the first of them carries its scores.
        padding = [(0, (features - 1) * (axis == logs.ndim - 1)) for axis in range(logs.ndim + 1)]
        xp: Any = np if isinstance(logs, np.ndarray) else jnp
        logs = xp.pad(logs[..., None, :], padding).reshape(*logs.shape[:-2], *shape)
    if logs.shape[-2:] != shape:
        raise ValueError(f"`{name}` must end in the axes {shape}, but its shape is {logs.shape}.")
    return logs, counts


def checked_scores(logs: Any, counts: np.ndarray, lengths: Any, name: str, dtype: np.dtype) -> Any:
    """`[row, variable, any]`, with 0 past a row's end and past a variable's own count.

    Traced scores cannot be refused, so +inf becomes NaN.
    """
    used: Any = (np.arange(logs.shape[2]) < counts[:, None])[None]
    if lengths is not None:
        used = (lengths[:, None] > np.arange(len(counts), dtype=np.int32)[None])[..., None] & used
    if is_readable((logs, used)):
        if (bad := ~(np.asarray(logs, float) < np.inf) & np.asarray(used)).any():
            row, *index = np.argwhere(bad)[0].tolist()
            raise ValueError(
                f"`{name}` must be finite or -inf, but entry {index} of row {row} is "
                f"{np.asarray(logs)[row, *index]}."
            )
        return jnp.where(used, jnp.asarray(logs, dtype), 0)
    logs = on_device(logs, dtype)
    logs = jnp.where(logs == jnp.inf, jnp.nan, logs)
    return logs if is_readable(used) and np.all(used) else jnp.where(used, logs, 0)
