"""Families of leaf distributions. An instance is a bank of many univariate units."""

import abc
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpc.circuit.weights import Weights
from jaxpc.errors import StructureError
from jaxpc.structure.frozen import Constant


class Leaf(eqx.Module):
    """Base of all families. Subclass `FiniteLeaf` or `ParametricLeaf` to add one."""

    def statistics(self, x: Float[Array, "..."]) -> Float[Array, "... statistic"]:
        """The sufficient statistics of each value in `x`. Only EM needs them."""
        raise self._lacks("statistics", "be fitted by EM; train it by gradients")

    def maximize(
        self,
        counts: Float[Array, "*units"],
        totals: Float[Array, "*units statistic"],
        pseudocount: float,
    ) -> Self:
        """EM's update, from each unit's expected count and its expected sum of `statistics`."""
        raise self._lacks("maximize", "be fitted by EM; train it by gradients")

    def _lacks(self, method: str, consequence: str) -> StructureError:
        return StructureError(
            f"{type(self).__name__} leaves define no `{method}`, so they cannot {consequence}."
        )


class FiniteLeaf(Leaf):
    """A family over the values 0..categories-1. Every query follows from its table."""

    @abc.abstractmethod
    def log_table(self) -> Float[Array, "*units categories"]:
        """The log probability of every value under every unit."""

    @property
    @abc.abstractmethod
    def categories(self) -> int: ...

    @property
    def normalized(self) -> bool:
        """Whether every unit's probabilities add to 1."""
        return True

    def nonzero(self) -> np.ndarray | None:
        """Which entries of the table can be positive, or None if all can."""
        return None


class ParametricLeaf(Leaf):
    """A family of normalised distributions over infinitely many values.

    Every field is an array with one entry for each unit, and methods act elementwise.
    """

    discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, x: Float[Array, "..."]) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> Array:
        """One value from each unit."""

    def accepts(self, x: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether each value is one that the family is defined on. 0 or 1 must be."""
        return jnp.isfinite(x)

    def moments(self) -> tuple[Float[Array, "*units"], Float[Array, "*units"]]:
        """Each unit's mean and variance."""
        raise self._lacks("moments", "give means or variances; estimate them from samples")

    def mode(self) -> Float[Array, "*units"]:
        raise self._lacks("mode", "be maximised over; observe their variables")

    def multiply(self, other: Self) -> tuple[Self, Float[Array, "*units"]]:
        """The normalised product of the densities, and the log of its mass."""
        raise self._lacks("multiply", "be multiplied in closed form")

    def cross_entropy(self, other: Self) -> Float[Array, "*units"]:
        """The expectation of `-other.log_density` under this family."""
        raise self._lacks("cross_entropy", "give exact entropies; estimate them from samples")


class Categorical(FiniteLeaf):
    """Any distribution over 0..categories-1."""

    probs: Weights

    def log_table(self) -> Float[Array, "*units categories"]:
        return self.probs.log_weights()

    @property
    def categories(self) -> int:
        return self.probs.logits.shape[-1]

    @property
    def normalized(self) -> bool:
        return self.probs.normalized

    def nonzero(self) -> np.ndarray | None:
        return self.probs.nonzero()


class Indicator(FiniteLeaf):
    """A logical leaf: 1 on a fixed set of values and 0 elsewhere. It has no parameters."""

    allowed: Constant = eqx.field(static=True)

    def log_table(self) -> Float[Array, "*units categories"]:
        return jnp.where(self.allowed.array, 0.0, -jnp.inf)

    @property
    def categories(self) -> int:
        return self.allowed.array.shape[-1]

    @property
    def normalized(self) -> bool:
        return False

    def nonzero(self) -> np.ndarray:
        return self.allowed.array


class Gaussian(ParametricLeaf):
    """Normal distributions."""

    mean: Float[Array, "*units"]
    log_std: Float[Array, "*units"]

    def log_density(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        z = (x - self.mean) * jnp.exp(-self.log_std)
        return -0.5 * z**2 - self.log_std - 0.5 * math.log(2 * math.pi)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*units"]:
        noise = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return self.mean + jnp.exp(self.log_std) * noise

    def moments(self) -> tuple[Float[Array, "*units"], Float[Array, "*units"]]:
        return self.mean, jnp.exp(2 * self.log_std)

    def mode(self) -> Float[Array, "*units"]:
        return self.mean

    def multiply(self, other: Self) -> tuple[Self, Float[Array, "*units"]]:
        log_spread = 0.5 * jnp.logaddexp(2 * self.log_std, 2 * other.log_std)
        share = jax.nn.sigmoid(2 * (self.log_std - other.log_std))
        mean = self.mean + share * (other.mean - self.mean)
        product = type(self)(mean, self.log_std + other.log_std - log_spread)
        return product, Gaussian(other.mean, log_spread).log_density(self.mean)

    def cross_entropy(self, other: Self) -> Float[Array, "*units"]:
        return 0.5 * jnp.exp(2 * (self.log_std - other.log_std)) - other.log_density(self.mean)
