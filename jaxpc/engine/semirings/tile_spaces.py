"""The arithmetic of tiles, in linear space and in log space."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpc.engine.loops import take
from jaxpc.engine.semirings import scaled
from jaxpc.engine.semirings.base import LN2
from jaxpc.engine.semirings.contract import Names, Tensor, log_pairwise, sum_of_products
from jaxpc.engine.semirings.logarithmic import log_max, log_sum
from jaxpc.util.logspace import finite_part

# Statistics of each tensor, such as its largest entry. Its tiles' records merge by a maximum.
Records = Float[Array, "*tensors field row"]
# The leaves' entries, in lines of `Network.line`. Each leaf is padded to whole lines.
Lines = Float[Array, "line entry row"]
# The rows that may have underflowed.
Lost = Bool[Array, " row"] | None


class LinearSpace:
    """Matrix products, under the guard of `Scaled`. Scales are powers of two.

    A record holds a tensor's largest entry, its smallest entry negated, and its error bound.
    """

    in_logs, zero, one, times = False, 0.0, 1.0, staticmethod(jnp.multiply)

    def lift(self, logs: Lines, lowest: Array) -> tuple[Lines, Records]:
        """The leaves and their records. Each leaf's logs peak at 0, and go down to `lowest`."""
        # A leaf of zeros has no smallest entry, and nothing in it to underflow.
        below = scaled.power_of_two(jnp.floor(jnp.minimum(lowest, 0) / LN2) - 1)
        below = jnp.where(jnp.isnan(lowest), 1, below)
        error = jnp.where(below > 0, 0, 4 * jnp.finfo(logs.dtype).tiny)
        # Any recorded peak in (0.5, 1) gives a scale of 1.
        return jnp.exp(logs), jnp.stack([jnp.full_like(below, 0.75), -below, error], 1)

    def product(
        self, a: Tensor, b: Tensor, operands: Sequence[Records], out: Names, maximize: bool
    ) -> Array:
        """The contraction of two tiles, divided by their tensors' scales."""
        return sum_of_products(a, b, out) * jnp.multiply(*map(_factor, operands))[None, None, None]

    def add(self, old: Array, new: Array, maximize: bool) -> Array:
        return old + new

    def record(self, tile: Array, operands: Sequence[Records], terms: Array) -> Records:
        """A finished tile's record, from its operands' records and the terms in each sum."""
        # Scales are divided out after the product, which magnifies any underflow by this factor.
        more = jnp.maximum(jnp.multiply(*map(_factor, operands)), 1)
        error = scaled.term_error([*map(_guard, operands)], 2, 1 / more)
        error = error * more * terms.astype(tile.dtype)
        peak, lowest = scaled.extremes(tile.T, error == 0)
        # A tile of exact zeros must not hide the smallest entry of another.
        depth, field = jnp.where(peak + error == 0, -jnp.inf, -lowest), np.arange(3)[:, None]
        # Unlike `stack`, selects let XLA update the record in place, in one kernel.
        return jnp.where(field == 0, peak[None], jnp.where(field == 1, depth[None], error[None]))

    def value(self, entry: Array, root: int, records: Records) -> tuple[Array, Lost]:
        """The log of the root's entry, with all tensors' scales restored."""
        exponent = scaled.exponent_above(records[:, 0]).sum(0)
        own = records[root]
        return jnp.log(entry * _factor(own)) + exponent * LN2, ~(_guard(own) > 0)

    def flows(
        self, leaves: Lines, outsides: Lines, records: Records, leaf: np.ndarray
    ) -> tuple[Lines, Lost]:
        """`leaves * outsides`, normalised in each leaf. `records` is `[2, leaf]`, for the two."""
        flows, totals = _shares(leaves * (outsides * of_leaves(_factor(records[1]), leaf)), leaf)
        entries = (leaves.shape[1] * np.bincount(leaf)[:, None]).astype(leaves.dtype)
        error = scaled.term_error(list(_guard(records)), 2) * entries
        return flows, ~(error <= totals * jnp.finfo(leaves.dtype).eps).all(0)


class LogSpace:
    """The same where nothing underflows. A tensor's record is its largest entry."""

    in_logs, zero, one, times = True, -np.inf, 0.0, staticmethod(jnp.add)

    def lift(self, logs: Lines, lowest: Array) -> tuple[Lines, Records]:
        return logs, jnp.zeros_like(lowest)[:, None]

    def product(
        self, a: Tensor, b: Tensor, operands: Sequence[Records], out: Names, maximize: bool
    ) -> Array:
        a, b = (
            each._replace(array=each.array - finite_part(record)[None, None])
            for each, record in zip((a, b), operands, strict=True)
        )
        return log_pairwise(log_max if maximize else log_sum, a, b, out)

    def add(self, old: Array, new: Array, maximize: bool) -> Array:
        return (log_max if maximize else log_sum)(jnp.stack([old, new]), (0,))

    def record(self, tile: Array, operands: Sequence[Records], terms: Array) -> Records:
        return scaled.log_extremes(tile.T, 1)[0][None]

    def value(self, entry: Array, root: int, records: Records) -> tuple[Array, Lost]:
        return entry - finite_part(records[root, 0]) + records.sum((0, 1)), None

    def flows(
        self, leaves: Lines, outsides: Lines, records: Records, leaf: np.ndarray
    ) -> tuple[Lines, Lost]:
        logs = leaves + (outsides - of_leaves(finite_part(records[1, :, 0]), leaf))
        peaks = largest(jax.lax.stop_gradient(logs).max(1), leaf)
        return _shares(jnp.exp(logs - of_leaves(finite_part(peaks), leaf)), leaf)[0], None


Space = LinearSpace | LogSpace


def largest(of_lines: Array, leaf: np.ndarray) -> Array:
    """For each leaf, the largest number among its lines. `leaf` gives each line's leaf."""
    return jax.ops.segment_max(of_lines, leaf, leaf[-1] + 1, indices_are_sorted=True)


def of_leaves(numbers: Float[Array, "leaf row"], leaf: np.ndarray) -> Float[Array, "line 1 row"]:
    return take(numbers, leaf)[:, None]


def _shares(terms: Lines, leaf: np.ndarray) -> tuple[Lines, Float[Array, "leaf row"]]:
    """The terms divided by their leaves' totals, and those totals."""
    totals = jax.ops.segment_sum(terms.sum(1), leaf, leaf[-1] + 1, indices_are_sorted=True)
    return terms / of_leaves(jnp.where(totals == 0, 1, totals), leaf), totals


def _factor(record: Records) -> Array:
    return scaled.power_of_two(-scaled.exponent_above(record[..., 0, :]))


def _guard(record: Records) -> Array:
    lowest = -finite_part(record[..., 1, :])
    return scaled.guard(lowest, record[..., 2, :], _factor(record))
