"""Logarithms whose gradients stay finite at exact zeros."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

SMALL_TABLE, _SHORT_ROW = 2**12, 2**7
# For a gap `d` of up to 17, `log(1 + exp(-d))` is `(1 - d / 17) * P(d) / Q(d)` to within 5e-8.
# These are the coefficients of a minimax fit, highest power first.
_WIDEST_GAP = 17
_P = 1.391809e-05, -0.00078418344, 0.017171973, -0.1740233, 0.6931472
_Q = 8.376538e-05, 0.0003396184, 0.0053510093, 0.035695333, 0.15602535, 0.4114604, 1.0


def safe_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log`, with a gradient of 0 rather than NaN at 0."""
    zero = x == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, x)))


def log_of_given(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`safe_log` for a caller's weights, whose second derivative `1 / x**2` could overflow."""
    size = jax.lax.stop_gradient(x)
    return safe_log(size) + jnp.log(jnp.where(x == 0, 1, x / jnp.where(x == 0, 1, size)))


def finite_part(log_value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Replaces -inf by 0, for use as a shift: -inf minus itself is NaN."""
    return jnp.where(log_value == -jnp.inf, 0, log_value)


@jax.jit
def log_add(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`logaddexp`, with finite derivatives at -inf."""
    # At a tie, `maximum` and `minimum` split the gradient, which zeroes the second derivative.
    high, low = jnp.where(a >= b, a, b), jnp.where(a >= b, b, a)
    return high + _gain(finite_part(high) - low)


@jax.custom_jvp
def _gain(gap: Float[Array, "..."]) -> Float[Array, "..."]:
    """`log(1 + exp(-gap))`. In float32 the fit is as precise, and on a CPU much faster."""
    if gap.dtype != np.float32:
        return jnp.log(1 + jnp.exp(-gap))
    gap = jnp.where(gap > _WIDEST_GAP, _WIDEST_GAP, gap)
    p, q = (functools.reduce(lambda total, c: total * gap + c, each) for each in (_P, _Q))
    return (_WIDEST_GAP - gap) * p / (_WIDEST_GAP * q)


_gain.defjvps(lambda tangent, _, gap: -tangent * (share := jnp.exp(-gap)) / (1 + share))


def logsumexp(
    x: Float[Array, "..."], axis: int | tuple[int, ...], keepdims: bool = False
) -> Float[Array, "..."]:
    """`jax.nn.logsumexp`, with a gradient of 0 rather than NaN where every term is -inf."""
    shift = finite_part(jax.lax.stop_gradient(x).max(axis, keepdims=True, initial=-jnp.inf))
    total = safe_log(jnp.exp(x - shift).sum(axis, keepdims=True)) + shift
    return total if keepdims else total.squeeze(axis)


@jax.jit
def log_softmax(x: Float[Array, "... last"]) -> Float[Array, "... last"]:
    """Normalises the last axis. A row of zeros stays a row of zeros.

    Without `jit`, every eager call would compile the reduction of a small table again.
    """
    if x.size <= SMALL_TABLE and x.shape[-1] <= _SHORT_ROW:
        # XLA writes out a log for each entry of a short last axis, so the rows get just one axis.
        return _small_log_softmax(x.reshape(math.prod(x.shape[:-1]), x.shape[-1])).reshape(x.shape)
    # Added to a large offset, the log of the sum would be rounded away.
    x = centered(x)
    return x - finite_part(safe_log(jnp.exp(x).sum(-1, keepdims=True)))


@jax.custom_jvp
def _small_log_softmax(x: Float[Array, "... last"]) -> Float[Array, "... last"]:
    """With a running maximum. That is not vectorised, but compiles in half the time."""

    def add(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        ratio = jax.lax.exp(-abs(a[0] - b[0]))
        total = jax.lax.select(a[0] >= b[0], a[1] + b[1] * ratio, b[1] + a[1] * ratio)
        return jax.lax.max(a[0], b[0]), total

    start = jnp.finfo(x.dtype).min, np.zeros((), x.dtype)
    terms = jnp.maximum(x, start[0]), (x > -jnp.inf).astype(x.dtype)
    peak, total = jax.lax.reduce(terms, start, add, [x.ndim - 1])
    return x - peak[..., None] - jnp.log(jnp.maximum(total, 1))[..., None]


@_small_log_softmax.defjvp
def _small_log_softmax_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    logs = _small_log_softmax(*primals)
    return logs, tangents[0] - (jnp.exp(logs) * tangents[0]).sum(-1, keepdims=True)


def centered(x: Float[Array, "... last"]) -> Float[Array, "... last"]:
    """Shifts each row so that its largest entry is 0. Gradients take the shift as a constant."""
    return x - finite_part(jax.lax.stop_gradient(x).max(-1, keepdims=True, initial=-jnp.inf))
