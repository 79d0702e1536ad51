"""Checks of the arguments that models are built from."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpc.circuit.leaves import FiniteLeaf, Leaf
from jaxpc.circuit.signed_banks import table_shape
from jaxpc.circuit.weights import (
    Weights,
    as_float,
    checked_weights,
    float_type,
    is_traced,
    nan_unless,
    rounding_of_sum,
)

# Probabilities that were computed in float32, or printed to a few places, add to 1 this nearly.
_ROUNDING = 1e-3
# Traced ones also get room for bfloat16, and for a step of finite differences.
_TRACED_ROUNDING = 2e-2


def distribution(probs: Any, name: str, like: Any = None, *, logits: bool = False) -> Weights:
    """Weights that are normalised along their last axis, from probabilities that already are.

    Probabilities with no type of their own, such as a list, take the precision of the tree `like`.
    Traced ones that an eager call would refuse give NaN, so that they are not another model.
    With `logits`, `probs` holds logs, and each row may have any offset.
    """
    if is_traced(probs) and not hasattr(probs, "shape"):
        probs = jnp.asarray(probs)
    if not np.ndim(probs) or not np.shape(probs)[-1]:
        raise ValueError(
            f"{name} must have an axis of probabilities; its shape is {np.shape(probs)}."
        )
    if not isinstance(logits, bool | np.bool_):
        raise TypeError("`logits` is True or False. Pass the logs in place of the probabilities.")
    if logits:
        bank = Weights.from_logits(probs, name, normalized=True)
    else:
        bank = Weights.from_probs(_checked(probs, name), name, normalized=True)
    dtype = float_type(*jax.tree.leaves((probs, like)))
    return dataclasses.replace(bank, logits=bank.logits.astype(dtype))


def _checked(probs: Any, name: str) -> Any:
    if is_traced(probs):
        held = as_float(probs)
        near = jnp.abs(held.sum(-1, keepdims=True) - 1) <= _TRACED_ROUNDING
        return nan_unless(near & (held >= 0), held)
    sums = checked_weights(probs, name).sum(-1)
    if (off := np.abs(sums - 1) > max(_ROUNDING, rounding_of_sum(probs))).any():
        index = np.argwhere(np.atleast_1d(off))[0].tolist() if sums.ndim else ""
        raise ValueError(f"{name}{index} adds to {sums[off].flat[0]:.6g}, not to 1.")
    return probs


def unit_shape(leaf: Leaf) -> tuple[int, ...]:
    if isinstance(leaf, FiniteLeaf):
        return table_shape(leaf)[:-1]
    shapes = {jnp.shape(field) for field in jax.tree.leaves(leaf)}
    if len(shapes) != 1:
        raise ValueError(f"A leaf's fields must have one shape, but they have {sorted(shapes)}.")
    return shapes.pop()


def check_count(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
