"""Banks of sum weights. Layers refer to them by index, which is how parameters are tied."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpc.util.frozen import Constant
from jaxpc.util.logspace import SMALL_TABLE, finite_part, log_of_given, log_softmax, safe_log

_SINGLE_ROUNDING, DOUBLE_ROUNDING = 2e-6, 1e-12
# Past this, float32 holds the differences between logits to less than five places.
_LARGE_LOGIT = 128
# Past so many small banks of short sums, one softmax for all compiles faster than one for each.
_FEW_BANKS, _SHORT_SUM = 3, 16


class AbstractWeights(eqx.Module):
    """An array of non-negative weights."""

    @abc.abstractmethod
    def log_weights(self) -> Float[Array, "..."]: ...

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many weights `log_weights` gives."""

    def nonzero(self) -> np.ndarray | None:
        """Which weights can be positive, or None if all can. It never depends on parameters."""
        return None

    def leaf_bank(self) -> int | None:
        """The leaf bank whose table these weights are, if any."""
        return None


class Weights(AbstractWeights):
    """Trainable weights, held as unconstrained logits.

    Attributes:
        logits: The parameters. Those of exact zeros are ignored.
        support: False at exact zeros. A logit of -inf would turn NaN under weight decay.
        groups: For a flat bank, the sum node that each weight belongs to. If None, each row of the
            last axis is one sum node.
        normalized: Whether each sum's weights are a softmax of its logits, or just their `exp`.
    """

    logits: Float[Array, "..."]
    support: Constant | None = eqx.field(static=True, default=None)
    groups: Constant | None = eqx.field(static=True, default=None)
    normalized: bool = eqx.field(static=True, default=True)
    # For each parameter in turn, the infinities that have no meaning.
    _refused: ClassVar = ((np.inf,),)

    @classmethod
    def from_probs(
        cls, probs: ArrayLike, name: str, *, normalized: bool, groups: np.ndarray | None = None
    ) -> Self:
        """From weights in linear space. `name` is what an error calls them."""
        static_groups = None if groups is None else Constant(np.array(groups, np.int32))
        if is_traced(probs):
            return cls(log_of_given(as_float(probs)), None, static_groups, normalized)
        values = checked_weights(probs, name)
        positive = values > 0
        logits = on_device(np.log(np.where(positive, values, 1)), float_type(probs))
        support = None if positive.all() else Constant(positive)
        return cls(logits, support, static_groups, normalized)

    @classmethod
    def from_logits(cls, logits: Any, name: str, *, normalized: bool) -> Self:
        """From logs, with -inf for a zero. If `normalized`, each row's offset is free."""
        if is_traced(logits):
            return cls(as_float(logits), None, None, normalized)
        values = checked_logits(logits, name)
        positive = values > -np.inf
        if normalized:
            if not values.ndim or not positive.any(-1).all():
                raise ValueError(f"{name} needs a finite logit in each row of its last axis.")
            values = without_offset(values)
        held = on_device(np.where(positive, values, 0), float_type(logits))
        return cls(held, None if positive.all() else Constant(positive), None, normalized)

    def log_weights(self) -> Float[Array, "..."]:
        logits = as_float(self.logits)
        if self.support is not None:
            logits = jnp.where(self.support.array, logits, -jnp.inf)
        return self.log_normalize(logits) if self.normalized else logits

    def log_normalize(self, logs: Float[Array, "..."]) -> Float[Array, "..."]:
        """Shifts log weights of this bank's shape so that each sum's weights add to 1."""
        if self.groups is None:
            return log_softmax(logs)
        groups = self.groups.array
        count = int(groups.max(initial=-1)) + 1
        shift = finite_part(jax.ops.segment_max(jax.lax.stop_gradient(logs), groups, count))
        logs = logs - shift[groups]
        return (
            logs - finite_part(safe_log(jax.ops.segment_sum(jnp.exp(logs), groups, count)))[groups]
        )

    def unnormalized(self) -> Self:
        """The same weights with free logits, whose gradients are then expected counts."""
        return dataclasses.replace(self, logits=self.log_weights(), normalized=False)

    @property
    def size(self) -> int:
        return self.logits.size

    def nonzero(self) -> np.ndarray | None:
        return None if self.support is None else self.support.array


def small_banks_logs(banks: dict[int, AbstractWeights]) -> dict[int, Float[Array, "..."]]:
    """`log_weights` of the small banks whose rows are short sums, if there are many of those."""
    small = {
        number: bank
        for number, bank in banks.items()
        if isinstance(bank, Weights) and bank.normalized and bank.groups is None
        if 0 < bank.size <= SMALL_TABLE and bank.logits.shape[-1] <= _SHORT_SUM
    }
    if len(small) <= _FEW_BANKS:
        return {}
    return dict(zip(small, _in_one_softmax(list(small.values())), strict=True))


def _in_one_softmax(banks: Sequence[Weights]) -> list[Float[Array, "..."]]:
    flat = jnp.concatenate([as_float(bank.logits).ravel() for bank in banks])
    masks = [True if bank.support is None else bank.support.array for bank in banks]
    shapes = [bank.logits.shape for bank in banks]
    support = np.concatenate(list(map(np.broadcast_to, masks, shapes)), None)
    widths = np.repeat([own[-1] for own in shapes], [math.prod(own[:-1]) for own in shapes])
    real = np.arange(widths.max())[None] < widths[:, None]
    places = np.where(real, real.cumsum().reshape(real.shape) - 1, 0).astype(np.int32)
    rows = log_softmax(jnp.where(real & support[places], flat[places], -jnp.inf))
    logs = rows.ravel()[np.flatnonzero(real).astype(np.int32)]
    pieces = jnp.split(logs, np.cumsum([bank.size for bank in banks[:-1]]))
    return list(map(jnp.reshape, pieces, shapes))


class FixedWeights(AbstractWeights):
    """Positive weights that are not parameters, such as counts of derivations."""

    values: Constant = eqx.field(static=True)

    def log_weights(self) -> Float[Array, "..."]:
        return on_device(np.log(self.values.array.astype(float)))

    @property
    def size(self) -> int:
        return self.values.array.size


def is_traced(tree: Any) -> bool:
    """Whether any value is abstract, so that it cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: Any) -> bool:
    """Whether values can be checked: they are not traced, and no other process holds any."""
    arrays = jax.tree.leaves(tree)
    return not is_traced(arrays) and all(getattr(a, "is_fully_addressable", True) for a in arrays)


def float_type(*arrays: Any) -> np.dtype:
    """The precision to compute with these in: the widest float's, and float32 at least.

    Lists, integers and weakly typed arrays have no say. If nothing has, it is JAX's default.
    """
    widths = [
        array.dtype.itemsize
        for array in arrays
        if isinstance(getattr(array, "dtype", None), np.dtype)
        and jnp.issubdtype(array.dtype, jnp.floating)
        and not getattr(array, "weak_type", False)
    ]
    return np.dtype("float32") if max(widths, default=8) <= 4 else jnp.result_type(float)


def as_float(array: Any) -> Float[Array, "..."]:
    return on_device(array, float_type(array))


def on_device(array: Any, dtype: Any = None) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape of NumPy array."""
    if isinstance(array, np.ndarray) and array.dtype.kind in "biuf":
        return jax.device_put(np.array(array, dtype))
    return jnp.asarray(array, dtype)


def rounding_of_sum(weights: Any) -> float:
    """How far from 1 rounding alone can take the sum of these weights."""
    given = np.asarray(weights)
    if jnp.issubdtype(given.dtype, jnp.floating) and given.dtype.itemsize < 4:
        return 2 * float(jnp.finfo(given.dtype).eps)
    # A list does not say that its numbers came from float32, but their digits do.
    with np.errstate(over="ignore"):
        double = float_type(given).itemsize == 8 and (given.astype(np.float32) != given).any()
    return DOUBLE_ROUNDING if double else _SINGLE_ROUNDING


def nan_unless(valid: Bool[Array, "..."], values: Float[Array, "..."]) -> Float[Array, "..."]:
    """What cannot be refused because it is traced: NaN throughout, unless all is valid."""
    return values * jnp.where(valid.all(), 1, jnp.nan).astype(values.dtype)


def checked_weights(weights: Any, name: str) -> np.ndarray:
    """The weights as float64, or an error if one is negative, infinite or NaN."""
    values = np.asarray(weights, float)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        index = tuple(np.argwhere(bad)[0].tolist())
        cause = (
            "NaN" if np.isnan(values[index]) else "negative" if values[index] < 0 else "infinite"
        )
        raise ValueError(
            f"{name} must be finite and non-negative, but entry {list(index)} is {cause} "
            f"({values[index]}). Give weights in linear space, not their logarithms."
        )
    return values


def without_offset(logits: np.ndarray) -> np.ndarray:
    """Takes a large common offset off each row, with which rounding would lose its differences."""
    peaks = logits.max(-1, keepdims=True, initial=-np.inf)
    return logits - np.where(np.isfinite(peaks) & (np.abs(peaks) > _LARGE_LOGIT), peaks, 0)


def checked_logits(logits: Any, name: str) -> np.ndarray:
    """The logs as float64, or an error if one is NaN or +inf."""
    values = np.asarray(logits, float)
    if (bad := ~(values < np.inf)).any():
        index = tuple(np.argwhere(bad)[0].tolist())
        raise ValueError(
            f"{name} must be finite or -inf, but entry {list(index)} is {values[index]}."
        )
    return values
