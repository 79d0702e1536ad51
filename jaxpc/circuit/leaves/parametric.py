"""Families over infinitely many values."""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxpc.circuit.leaves.base import ParametricLeaf, parameter

# From this count on, four terms of Stirling's series are exact in float64.
_STIRLING_FROM = 32
# How many roundings a sum over a batch may be off by.
_ROUNDINGS = 16


class Gaussian(ParametricLeaf):
    """Normal distributions."""

    mean: Float[Array, "*units"]
    log_std: Float[Array, "*units"]

    @classmethod
    def from_mean_std(cls, mean: ArrayLike, std: ArrayLike) -> Self:
        """From means and standard deviations, which broadcast against each other."""
        fields = (
            parameter(mean, "mean", "finite", lambda xp, mean: mean),
            parameter(std, "std", "positive and finite", lambda xp, std: xp.log(std)),
        )
        return cls(*jnp.broadcast_arrays(*fields))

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

    def statistics(self, x: Float[Array, "..."]) -> Float[Array, "... 2"]:
        """Moments about each unit's own mean: about 0, they would cancel for data far from 0."""
        return jnp.stack([x - self.mean, (x - self.mean) ** 2], -1)

    def maximize(
        self, counts: Float[Array, "*units"], totals: Float[Array, "*units 2"], pseudocount: float
    ) -> Self:
        """Maximum likelihood. There is no prior: EM's `min_std` keeps a unit from collapsing."""
        shift, square = totals[..., 0] / counts, totals[..., 1] / counts
        # After a long move the difference is all rounding. The next step, from nearby, resolves it.
        rounding = _ROUNDINGS * jnp.finfo(square.dtype).eps * square
        variance = jnp.maximum(square - shift**2, rounding)
        return dataclasses.replace(self, mean=self.mean + shift, log_std=0.5 * jnp.log(variance))

    def recenter(
        self, counts: Float[Array, "*units"], totals: Float[Array, "*units 2"], new: Self
    ) -> Float[Array, "*units 2"]:
        move, first, second = new.mean - self.mean, totals[..., 0], totals[..., 1]
        moved = first - counts * move
        rounding = _ROUNDINGS * jnp.finfo(second.dtype).eps * second
        return jnp.stack([moved, jnp.maximum(second - move * (first + moved), rounding)], -1)


class Poisson(ParametricLeaf):
    """Distributions over 0, 1, 2, ... Their products and entropies have no closed form."""

    log_rate: Float[Array, "*units"]
    discrete: ClassVar[bool] = True

    @classmethod
    def from_rate(cls, rate: ArrayLike) -> Self:
        """From each unit's mean."""
        return cls(parameter(rate, "rate", "positive and finite", lambda xp, rate: xp.log(rate)))

    def log_density(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        x = jnp.asarray(x, jnp.result_type(self.log_rate))
        # The usual three terms are huge and cancel for large counts. These two are both small.
        some, positive = x > 0, jnp.where(x > 0, x, 1)
        gap = jnp.where(self.log_rate > -jnp.inf, self.log_rate, 0) - jnp.log(positive)
        logs = positive * (gap - jnp.expm1(gap)) - _stirling_remainder(positive)
        logs = jnp.where(self.log_rate > -jnp.inf, logs, -jnp.inf)
        return jnp.where(some, logs, -jnp.exp(self.log_rate))

    def sample(self, key: PRNGKeyArray) -> Int[Array, "*units"]:
        return jax.random.poisson(key, jnp.exp(self.log_rate))

    def accepts(self, x: Float[Array, "..."]) -> Bool[Array, "..."]:
        return jnp.isfinite(x) & (x >= 0) & (x == jnp.floor(x))

    def moments(self) -> tuple[Float[Array, "*units"], Float[Array, "*units"]]:
        return jnp.exp(self.log_rate), jnp.exp(self.log_rate)

    def mode(self) -> Float[Array, "*units"]:
        return jnp.floor(jnp.exp(self.log_rate))

    def statistics(self, x: Float[Array, "..."]) -> Float[Array, "... 1"]:
        return x[..., None]

    def maximize(
        self, counts: Float[Array, "*units"], totals: Float[Array, "*units 1"], pseudocount: float
    ) -> Self:
        """The prior is `pseudocount` more observations of 1, so that no rate is 0."""
        log_rate = jnp.log(totals[..., 0] + pseudocount) - jnp.log(counts + pseudocount)
        return dataclasses.replace(self, log_rate=log_rate)


def _stirling_remainder(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log x! - x log x + x`, for positive `x`."""
    inverse = 1 / x**2
    series = (1 / 12 - inverse * (1 / 360 - inverse * (1 / 1260 - inverse / 1680))) / x
    large = 0.5 * jnp.log(2 * math.pi * x) + series
    return jnp.where(x < _STIRLING_FROM, gammaln(x + 1) - x * jnp.log(x) + x, large)
