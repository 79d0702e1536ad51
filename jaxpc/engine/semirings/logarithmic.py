"""Log-space semirings. Nothing in them underflows, and nothing is a matrix product."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.graph import Pattern
from jaxpc.engine.compile.lower import SCALAR_ARITY, Bands, Maximum, diagonals
from jaxpc.engine.loops import once
from jaxpc.engine.semirings.base import (
    EDGE,
    LANE,
    LN2,
    ROW,
    Operands,
    Semiring,
    Value,
    per_edge,
    per_entry,
)
from jaxpc.engine.semirings.contract import Reduce, Tensor, log_contract
from jaxpc.util.logspace import finite_part, log_add, logsumexp


@dataclasses.dataclass(frozen=True)
class Logarithmic(Semiring):
    """Bodies are logs.

    Attributes:
        reduce: The semiring's sum.
        shifted: Whether blocks have exponents, which keep bodies near 0 and so precise. `extra`
            then holds what rounding drops from the exponent.
        bands: The tables to read by their diagonals.
    """

    reduce: Reduce
    shifted: bool
    bands: Bands = ()

    def lift(self, logs: Array, leading: int) -> Value:
        if not self.shifted:
            return Value(logs, None, None)
        body, exponent = _split(logs, leading)
        return Value(body, exponent, jnp.zeros_like(exponent))

    def zero(self, dtype: np.dtype) -> Value:
        own, zero = np.array(-np.inf, dtype), np.zeros((), dtype)
        return Value(own, own, zero) if self.shifted else Value(own, None, None)

    def layer(self, pattern: Pattern, operands: Operands) -> Value:
        bodies = operands.bodies()
        if not self.shifted:
            return Value(self._contract(pattern, operands, None, bodies), None, None)
        shifts, exponent, residue = _align(operands)
        return Value(self._contract(pattern, operands, shifts, bodies), exponent, residue)

    def rescale(self, raw: Value) -> Value:
        if not self.shifted:
            return raw
        body, growth = _split(raw.body, 2)
        exponent, error = two_sum(raw.exponent, growth)
        return Value(body, exponent, raw.extra + error)

    def pullback(
        self, pattern: Pattern, operands: Operands, out: Value, cotangent: Array
    ) -> list[Array]:
        contraction = functools.partial(self._contract, pattern, operands, self.shifts(operands))
        _, transpose = jax.vjp(contraction, operands.bodies())
        return transpose(self.from_log_cotangent(out.body, cotangent))[0]

    def shifts(self, operands: Operands) -> Float[Array, "lane edge row"] | None:
        """What must be added to each edge's bodies to compare it with the others."""
        return _align(operands)[0] if self.shifted else None

    def from_linear(self, value: Value, already: Array | bool = False) -> Value:
        """Converts a value of `Scaled`, except where `already` says that it is in log space."""
        body = jnp.log(value.body)
        if self.shifted:
            own = Value(body, value.exponent, jnp.zeros_like(value.exponent))
        else:
            own = Value(body + per_entry(value.exponent, body) * LN2, None, None)
        pairs = zip(value, own, strict=True)
        return Value(*(b if a is None or b is None else jnp.where(already, a, b) for a, b in pairs))

    def _contract(
        self, pattern: Pattern, operands: Operands, shifts: Array | None, bodies: list[Array]
    ) -> Array:
        tensors = operands.tensors(pattern, bodies)
        if shifts is not None:
            tensors.insert(0, Tensor(shifts, (LANE, EDGE, ROW)))
        if not pattern.sizes and 1 < bodies[0].shape[1] <= SCALAR_ARITY:
            # Edge by edge, the gathers of scalars fuse with their sum and are never written out.
            factors = [jnp.unstack(per_edge(tensor.array), axis=1) for tensor in tensors]
            terms = [functools.reduce(jnp.add, own) for own in zip(*factors, strict=True)]
            return self.reduce(jnp.stack(terms), (0,))
        if not (offsets := diagonals(pattern, self.bands)):
            reduce = log_max if isinstance(pattern, Maximum) else self.reduce
            return log_contract(tensors, (LANE, ROW, *pattern.out), reduce)
        [out], size = pattern.out, pattern.sizes[0]
        table = tensors.pop().aligned((LANE, ROW, out, 1 - out))
        vector = log_contract(tensors, (LANE, ROW, 1 - out), self.reduce)
        line = np.arange(size, dtype=np.int32)
        ends = line + np.array(offsets, np.int32)[:, None]
        inside = (ends >= 0) & (ends < size)
        weights = _written_out(jnp.where(inside, table[..., line, ends % size], -jnp.inf))
        before, after = max(0, -min(offsets)), max(0, *offsets)
        padded = _written_out(jnp.pad(vector, ((0, 0), (0, 0), (before, after))))
        terms = [
            padded[..., before + each : before + each + size] + weights[..., i, :]
            for i, each in enumerate(offsets)
        ]
        return self.reduce(jnp.stack(terms), (0,))

    def log(self, scalars: Value) -> Array:
        if not self.shifted:
            return scalars.body
        return scalars.body + (scalars.exponent + scalars.extra) * LN2

    def from_log_cotangent(self, body: Array, cotangent: Array) -> Array:
        return jnp.where(body == -jnp.inf, 0, cotangent)

    def to_log_cotangent(self, body: Array, cotangent: Array) -> Array:
        return cotangent


def log_sum(logs: Array, axes: tuple[int, ...]) -> Array:
    if (terms := _few_terms(logs, axes)) is None:
        return logsumexp(logs, axes)
    if len(terms) <= 2:
        return functools.reduce(log_add, terms)
    # Beside a large shift, a partial sum would be rounded, and the terms' shares with it.
    shift = finite_part(jax.lax.stop_gradient(functools.reduce(jnp.maximum, terms)))
    terms = [term - shift for term in terms]
    return log_add(log_add(*terms[:2]), functools.reduce(log_add, terms[2:])) + shift


def log_max(logs: Array, axes: tuple[int, ...]) -> Array:
    terms = _few_terms(logs, axes)
    return logs.max(axes) if terms is None else functools.reduce(jnp.maximum, terms)


@jax.custom_jvp
def _written_out(logs: Array) -> Array:
    """The identity, as a fusion barrier: a fused gather or pad prevents vectorisation."""
    return once(True, logs)


_written_out.defjvps(lambda tangent, result, logs: tangent)


def _few_terms(logs: Array, axes: tuple[int, ...]) -> list[Array] | None:
    """The terms as a list, if there are few. XLA fuses an unrolled sum, but not a reduction."""
    if math.prod(logs.shape[axis] for axis in axes) > SCALAR_ARITY:
        return None
    logs = jnp.moveaxis(logs, axes, range(len(axes)))
    return [logs[index] for index in np.ndindex(logs.shape[: len(axes)])]


def _split(logs: Array, leading: int) -> tuple[Array, Array]:
    """Log blocks as bodies whose largest entry is 0, and exponents."""
    # Derivatives then pass through the bodies alone.
    peak = jax.lax.stop_gradient(logs).max(range(leading, logs.ndim))
    return logs - per_entry(finite_part(peak), logs), peak / LN2


def _align(
    operands: Operands,
) -> tuple[
    Float[Array, "lane edge row"] | None, Float[Array, "lane row"], Float[Array, "lane row"]
]:
    """Each edge's log scale relative to the largest, and the largest's exponent and residue."""
    first, *others = operands.values()
    exponent, residue = per_edge(first.exponent), per_edge(first.extra)
    for value in others:
        exponent, error = two_sum(exponent, per_edge(value.exponent))
        residue = residue + per_edge(value.extra) + error
    if exponent.shape[1] == 1:
        return None, exponent[:, 0], residue[:, 0]
    top = exponent.max(1, keepdims=True)
    bits = exponent - finite_part(top) + residue
    top_residue = finite_part(bits.max(1, keepdims=True))
    return (bits - top_residue) * LN2, top[:, 0], top_residue[:, 0]


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact rounding error (Knuth)."""
    total = a + b
    from_b = total - a
    error = (a - (total - from_b)) + (b - from_b)
    # `jnp.where` is a call, and XLA crashes on an unused reduction that has a call in it.
    return total, jax.lax.select(total == -jnp.inf, jax.lax.full_like(error, 0), error)
