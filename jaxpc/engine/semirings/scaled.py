"""The fast semiring: linear space, rescaled by powers of two, with a bound on what underflows.

Bodies are at most 1, and exponents are whole numbers, which add exactly. A block's `extra` is its
*guard*:

- Positive: every entry is right to rounding, and none that is not zero is below the guard.
- Otherwise: entries may have underflowed, and each is within minus the guard of its true value.

A layer underflows nowhere if the product of its operands' guards is a normal number. If it may
have, it carries the bound on, and forgets it once that is below the rounding of every entry. A
result whose guard is not positive is *lost*, and the caller computes it again in log space.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpc.circuit.graph import Pattern
from jaxpc.engine.loops import once
from jaxpc.engine.semirings.base import (
    LANE,
    LN2,
    ROW,
    Operands,
    Semiring,
    Value,
    per_edge,
    per_entry,
)
from jaxpc.engine.semirings.contract import Tensor, contract, linear_pairwise
from jaxpc.engine.semirings.underflow import Watch
from jaxpc.util.logspace import finite_part

# Up to here, a bound that counts every term as 1 leaves most of float32's range.
_FEW_TERMS = 2**40


@dataclasses.dataclass(frozen=True)
class Scaled(Semiring):
    on_cpu: bool = True

    def lift(self, logs: Array, leading: int) -> Value:
        body, exponent = split_logs(self.on_cpu, logs, leading)
        tiny = 2 * jnp.finfo(logs.dtype).tiny
        lowest = jnp.where(logs == -jnp.inf, 1, body).min(range(leading, logs.ndim))
        return Value(body, exponent, jnp.where(lowest >= tiny, lowest, -tiny))

    def merge(self, tables: Value) -> Value:
        inherited = jnp.maximum(-tables.extra, 0).sum(0)
        guard = jnp.where(inherited > 0, -inherited, tables.extra.prod(0))
        return Value(None, tables.exponent.sum(0), guard)

    def layer(self, pattern: Pattern, operands: Operands) -> Value:
        scales, exponent = _align(operands)
        watch = Watch() if pattern.terms > _FEW_TERMS else None
        raw = _contract(pattern, operands, scales, operands.bodies(), watch)
        return Value(raw, exponent, _error_bound(pattern, operands, scales, watch))

    def settle(self, raw: Value) -> Value:
        is_scalar = math.prod(raw.body.shape[2:]) == 1
        return raw._replace(body=once(self.on_cpu, raw.body)) if is_scalar else raw

    def rescale(self, raw: Value) -> Value:
        body, exponent, error = raw
        peak, lowest = _extremes(body, skip_zeros=error == 0)
        growth = exponent_above(peak)
        factor = power_of_two(-growth)
        exponent = jnp.where((peak == 0) & (error == 0), -jnp.inf, exponent + growth)
        return Value(body * per_entry(factor, body), exponent, _guard(lowest, error, factor))

    def as_raw(self, value: Value) -> Value:
        return value._replace(extra=jnp.maximum(-value.extra, 0))

    def pullback(
        self, pattern: Pattern, operands: Operands, out: Value, cotangent: Array
    ) -> list[Array]:
        scales, exponent = _align(operands)
        contraction = functools.partial(_contract, pattern, operands, scales)
        _, transpose = jax.vjp(contraction, operands.bodies())
        factor = per_entry(power_of_two(exponent - finite_part(out.exponent)), cotangent)
        # No mass flows through a zero, and its cotangent could grow until it overflows.
        return transpose(jnp.where(out.body == 0, 0, cotangent * factor))[0]

    def log(self, scalars: Value) -> Array:
        return jnp.log(scalars.body) + scalars.exponent * LN2

    def lost(self, scalars: Value) -> Bool[Array, "..."]:
        """Whether underflow, or an exponent too large to add exactly, may have changed a result."""
        exact_up_to = 2.0 ** jnp.finfo(scalars.body.dtype).nmant
        inexact = jnp.abs(finite_part(scalars.exponent)) > exact_up_to
        return inexact if scalars.extra is None else inexact | ~(scalars.extra > 0)

    def from_log_cotangent(self, body: Array, cotangent: Array) -> Array:
        return jnp.where(body == 0, 0, cotangent / body)

    def to_log_cotangent(self, body: Array, cotangent: Array) -> Array:
        return jnp.where(body == 0, 0, cotangent * body)


def split_logs(on_cpu: bool, logs: Array, leading: int) -> tuple[Array, Array]:
    """Bodies and whole exponents, from logs whose first `leading` axes count blocks."""
    peak = once(on_cpu, logs.max(range(leading, logs.ndim)))
    bits = finite_part(peak) / LN2
    exponent, excess = jnp.ceil(peak / LN2), (jnp.ceil(bits) - bits) * LN2
    return jnp.exp(logs - per_entry(finite_part(peak), logs) - per_entry(excess, logs)), exponent


def _align(operands: Operands) -> tuple[Array | None, Array]:
    """Each edge's scale over the largest, and that one's exponent."""
    exponent = functools.reduce(jnp.add, [per_edge(v.exponent) for v in operands.scales()])
    if exponent.shape[1] == 1:
        return None, exponent[:, 0]
    top = exponent.max(1, keepdims=True)
    return power_of_two(exponent - finite_part(top)), top[:, 0]


def _contract(
    pattern: Pattern,
    operands: Operands,
    scales: Array | None,
    bodies: list[Array],
    watch: Watch | None = None,
) -> Array:
    tensors = operands.tensors(pattern, bodies)
    if scales is not None:
        # With each edge's numbers folded into a child, the sum over edges joins a matrix product.
        if operands.weight is not None:
            scales = scales * tensors.pop(1 + (operands.right is not None)).array[..., None]
        smaller = int(operands.right is not None and tensors[1].array.size < tensors[0].array.size)
        array, names = tensors[smaller]
        tensors[smaller] = Tensor(array * per_entry(scales, array), names)
    pairwise, reduce = (watch.pairwise, watch.reduce) if watch else (linear_pairwise, jnp.sum)
    return contract(tensors, (LANE, ROW, *pattern.out), pairwise, reduce)


def _error_bound(
    pattern: Pattern, operands: Operands, scales: Array | None, watch: Watch | None
) -> Array:
    """How far each entry of the layer's result can be from the truth, rounding aside."""
    values = operands.scales()
    guards = [per_edge(value.extra) for value in values]
    tiny = jnp.finfo(guards[0].dtype).tiny
    smallest = functools.reduce(jnp.multiply, [jnp.maximum(guard, 0) for guard in guards])
    inherited = functools.reduce(jnp.add, [jnp.maximum(-guard, 0) for guard in guards])
    if scales is not None:
        smallest, inherited = smallest * scales, inherited * scales
    is_safe, terms = smallest >= 2 * tiny, float(pattern.terms)
    if watch:
        # So many terms may overflow, or sum to more than `rescale` can bring back.
        most = float(0.5 / tiny)
        carried = jnp.where(inherited == 0, 0, inherited * (terms if terms < most else math.inf))
        error = carried + jnp.where(is_safe, 0, watch.last.error * tiny)
        error, terms = jnp.where(watch.last.peak < most, error, jnp.inf), 1
    else:
        error = inherited + jnp.where(is_safe, 0, 2 * len(operands.bodies()) * tiny)
    zero = functools.reduce(jnp.add, [per_edge(value.exponent) for value in values]) == -jnp.inf
    # The spare 1% covers products of errors, which `_guard` keeps small.
    return jnp.where(zero, 0, error).sum(1) * (1.01 * terms)


def _extremes(raw: Array, skip_zeros: Array) -> tuple[Array, Array]:
    """Each block's largest and smallest entries. If all are skipped, the smallest is 0."""
    bits = _as_int(raw)
    # Subtracting 1 wraps zeros round to the largest integer.
    skip, zero = skip_zeros.astype(bits.dtype), np.zeros((), bits.dtype)
    # On a CPU one reduction with two results is several times faster than two reductions.
    peak, lowest = jax.lax.reduce(
        (bits, bits - per_entry(skip, raw)),
        (zero, ~zero),
        lambda a, b: (jnp.maximum(a[0], b[0]), jnp.minimum(a[1], b[1])),
        tuple(range(2, raw.ndim)),
    )
    return _as_float(peak, raw.dtype), _as_float(lowest + skip, raw.dtype)


def _guard(lowest: Array, error: Array, factor: Array) -> Array:
    negligible = error <= lowest * jnp.finfo(lowest.dtype).eps
    bound = jnp.where(error * factor < 1e-3, error * factor, jnp.inf)
    return jnp.where(negligible, jnp.where(lowest == 0, 1, lowest * factor), -bound)


def _as_int(x: Array) -> Array:
    """Non-negative floats are ordered as their bits, and integer reductions are faster."""
    return jax.lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}")


def _as_float(bits: Array, dtype: jnp.dtype) -> Array:
    return jax.lax.bitcast_convert_type(bits, dtype)


def exponent_above(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    return (_as_int(x) >> info.nmant).astype(jnp.int32).astype(x.dtype) - (info.maxexp - 2)


def power_of_two(exponent: Array) -> Array:
    """Exact for whole exponents, and 0 below the smallest normal number."""
    info = jnp.finfo(exponent.dtype)
    biased = jnp.maximum(exponent + (info.maxexp - 1), 0)
    return _as_float(biased.astype(f"int{info.bits}") << info.nmant, exponent.dtype)
