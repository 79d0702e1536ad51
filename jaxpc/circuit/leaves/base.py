"""What a family of leaves must define, and what it may."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxpc.circuit.weights import is_traced, nan_unless, on_device
from jaxpc.errors import StructureError
from jaxpc.util.logspace import log_of_given


class Leaf(eqx.Module):
    """Base of all families. Subclass `FiniteLeaf` or `ParametricLeaf` to add one."""

    def __check_init__(self) -> None:
        # Unlike `__post_init__`, this runs for every subclass, whatever its own `__init__`.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if not field.metadata.get("static") and not isinstance(value, jax.Array):
                object.__setattr__(self, field.name, jax.tree.map(_own_copy, value))

    def statistics(self, x: Float[Array, "..."]) -> Float[Array, "... statistic"]:
        """The sufficient statistics of each value in `x`. Only EM needs them.

        Args:
            x: Values. In a `ParametricLeaf` they broadcast against the fields, as in `log_density`.

        Returns:
            The statistics, along a new last axis.

        Raises:
            StructureError: If the family does not define this.
        """
        raise self._lacks("statistics", "be fitted by EM; train them by gradients")

    def maximize(
        self,
        counts: Float[Array, "*units"],
        totals: Float[Array, "*units statistic"],
        pseudocount: float,
    ) -> Self:
        """EM's update. Units with a count of 0 keep their parameters, whatever it gives for them.

        Args:
            counts: Each unit's expected count.
            totals: Its expected sum of `statistics`.
            pseudocount: The strength of the family's prior, in observations.

        Returns:
            The bank with new parameters.

        Raises:
            StructureError: If the family does not define this.
        """
        raise self._lacks("maximize", "be fitted by EM; train them by gradients")

    def recenter(
        self, counts: Float[Array, "*units"], totals: Float[Array, "*units statistic"], new: Self
    ) -> Float[Array, "*units statistic"]:
        """Moves totals to new parameters. Override it if `statistics` reads a field.

        Args:
            counts: Each unit's expected count.
            totals: Its expected sum of this bank's `statistics`.
            new: The bank after an update.

        Returns:
            The totals that `new` would have measured.
        """
        return totals

    def _lacks(self, method: str, consequence: str) -> StructureError:
        return StructureError(
            f"{type(self).__name__} leaves define no `{method}`, so they cannot {consequence}."
        )


class FiniteLeaf(Leaf):
    """A family over the values 0..categories-1. Every query follows from its table."""

    @abc.abstractmethod
    def log_table(self) -> Float[Array, "*units categories"]:
        """The log probability of every value under every unit.

        Returns:
            The logs, with -inf for a value that a unit rules out.
        """

    @property
    @abc.abstractmethod
    def categories(self) -> int:
        """The number of values."""

    @property
    def normalized(self) -> bool:
        """Whether every unit's probabilities add to 1."""
        return True

    def nonzero(self) -> np.ndarray | None:
        """Which entries of the table can be positive, whatever the parameters.

        Returns:
            A mask of the table's shape, or None if all can.
        """
        return None


class ParametricLeaf(Leaf):
    """A family of normalised distributions over infinitely many values.

    Every field is an array with one entry for each unit, and methods act elementwise.
    """

    discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Each unit's log density, or for a discrete family its log probability.

        Args:
            x: Values that `accepts` passes. They broadcast against the fields.

        Returns:
            The logs, of the broadcast shape.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Array:
        """One value from each unit.

        Args:
            key: A random key.

        Returns:
            Independent draws, of the fields' shape.
        """

    def accepts(self, x: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether each value is one that the family is defined on. 0 or 1 must be.

        Args:
            x: Any values.

        Returns:
            A mask of the shape of `x`.
        """
        return jnp.isfinite(x)

    def moments(self) -> tuple[Float[Array, "*units"], Float[Array, "*units"]]:
        """Each unit's mean and variance.

        Returns:
            The means and the variances.

        Raises:
            StructureError: If the family does not define this.
        """
        raise self._lacks("moments", "give means or variances; estimate them from samples")

    def mode(self) -> Float[Array, "*units"]:
        """Each unit's most likely value.

        Returns:
            The values, of the fields' shape.

        Raises:
            StructureError: If the family does not define this.
        """
        raise self._lacks("mode", "be maximised over; observe their variables")

    def multiply(self, other: Self) -> tuple[Self, Float[Array, "*units"]]:
        """Multiplies densities, unit by unit.

        Args:
            other: A bank of the same family and shape.

        Returns:
            The normalised product, and the log of the mass that it was divided by.

        Raises:
            StructureError: If the family does not define this.
        """
        raise self._lacks("multiply", "be multiplied in closed form")

    def cross_entropy(self, other: Self) -> Float[Array, "*units"]:
        """The expectation of `-other.log_density` under each unit here.

        Args:
            other: A bank of the same family and shape.

        Returns:
            The cross-entropies, in nats.

        Raises:
            StructureError: If the family does not define this.
        """
        raise self._lacks("cross_entropy", "give exact entropies; estimate them from samples")


def _own_copy(value: Any) -> Any:
    """The caller could change a NumPy array later, and with it the circuit."""
    return np.array(value) if isinstance(value, np.ndarray) else value


def parameter(
    values: ArrayLike,
    name: str,
    domain: str,
    inside: Callable[[Any], Any],
    unconstrain: Callable[[Callable, Any], Any],
    dtype: np.dtype,
) -> Float[Array, "..."]:
    """`unconstrain(log, values)`. They must be finite and `inside`, or if traced give NaN."""
    if is_traced(values):
        held = jnp.asarray(values, dtype)
        return unconstrain(log_of_given, nan_unless(jnp.isfinite(held) & inside(held), held))
    given = np.asarray(values, float)
    if (bad := ~(np.isfinite(given) & inside(given))).any():
        index = np.argwhere(bad)[0].tolist() if bad.ndim else ""
        raise ValueError(f"{name}{index} is {given[bad].flat[0]}, but it must be {domain}.")
    with np.errstate(divide="ignore"):
        return on_device(np.asarray(unconstrain(np.log, given)).astype(dtype))
