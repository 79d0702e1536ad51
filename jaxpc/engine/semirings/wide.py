"""Real or complex numbers that each have an exponent of their own, so that none underflows.

There are two kinds of zero. One that no parameter can change has the exponent -inf. One that is
only 0 at these parameters has a derivative, and its exponent gives the scale of that.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxpc.engine.loops import once
from jaxpc.engine.semirings.base import LN2
from jaxpc.engine.semirings.contract import Names, Tensor, contract, term_by_term
from jaxpc.engine.semirings.scaled import exponent_above, power_of_two
from jaxpc.util.logspace import finite_part, safe_log

# The most terms that a contraction holds at once.
_MOST_TERMS = 2**23
# Normalising takes long to compile, and a product of so few bodies stays in range without it.
_FEW_FACTORS = 6
# A product of two zeros has no first derivative, so it should not set the scale of a sum.
_SECOND_ORDER = 2.0**-32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Wide:
    """The array `body * 2**exponent`. Only the body has derivatives.

    Attributes:
        exponent: Whole numbers, or -inf.
        guide: The body, except at a zero. There it is what the body would be if a factor that is
            0 were 1, which keeps derivatives in range through any number of zeros.
    """

    body: Any
    exponent: Any
    guide: Any

    @classmethod
    def of(cls, values: Inexact[Array, "..."], support: np.ndarray | None = None) -> "Wide":
        """From plain numbers. Where `support` is false they are 0, whatever is given."""
        exponent = jnp.zeros(values.shape, jnp.finfo(values.dtype).dtype)
        if support is not None:
            mask = support.reshape(values.shape)
            values, exponent = jnp.where(mask, values, 0), jnp.where(mask, exponent, -jnp.inf)
        return cls(values, exponent, jax.lax.stop_gradient(values)).normalized()

    @classmethod
    def from_logs(cls, logs: Float[Array, "..."]) -> "Wide":
        fixed = jax.lax.stop_gradient(logs)
        bits = once(True, fixed / LN2)
        excess = jnp.ceil(finite_part(bits)) - finite_part(bits)
        body = jnp.exp(logs - finite_part(fixed) - excess * LN2)
        return cls(body, jnp.ceil(bits), jax.lax.stop_gradient(body))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.body.shape

    @property
    def dtype(self) -> np.dtype:
        return self.body.dtype

    def __len__(self) -> int:
        return len(self.body)

    def map(self, move: Callable[[Array], Array]) -> "Wide":
        """Applies a function that only moves entries."""
        return jax.tree.map(move, self)

    def __getitem__(self, index: Any) -> "Wide":
        return self.map(lambda each: each[index])

    def reshape(self, *shape: Any) -> "Wide":
        return self.map(lambda each: each.reshape(*shape))

    def transpose(self, order: Sequence[int]) -> "Wide":
        return self.map(lambda each: each.transpose(order))

    def squeeze(self) -> "Wide":
        return self.map(jnp.squeeze)

    def astype(self, dtype: np.dtype) -> "Wide":
        return Wide(self.body.astype(dtype), self.exponent, self.guide.astype(dtype))

    def conj(self) -> "Wide":
        return Wide(self.body.conj(), self.exponent, self.guide.conj())

    def where(self, mask: Array | np.ndarray) -> "Wide":
        """Itself where the mask is true, and elsewhere 0."""
        return jax.tree.map(lambda a, b: jnp.where(mask, a, b), self, Wide(0, -jnp.inf, 0))

    def __mul__(self, other: "Wide") -> "Wide":
        guide = self.guide * other.guide
        guide = jnp.where((self.body == 0) & (other.body == 0), guide * _SECOND_ORDER, guide)
        return Wide(self.body * other.body, self.exponent + other.exponent, guide)

    def normalized(self) -> "Wide":
        """The same numbers, with guides whose magnitudes are from 1/2 to 1."""
        guide = jnp.where(self.guide == 0, 1, self.guide)
        guide = jnp.where(self.body == 0, guide, jax.lax.stop_gradient(self.body))
        most = jnp.finfo(guide.dtype).maxexp - 2
        growth = once(True, jnp.minimum(exponent_above(magnitude(guide)), most))
        factor = power_of_two(-growth)
        return Wide(times(self.body, factor), self.exponent + growth, times(guide, factor))

    def top(self, axes: Sequence[int]) -> Array:
        """The largest exponent along the axes, which are kept. Zeros count only if all are 0."""
        exponent = jax.lax.stop_gradient(self.exponent)
        both, least = (
            (jnp.where(self.body == 0, -jnp.inf, exponent), exponent),
            exponent.dtype.type(-np.inf),
        )
        live, every = jax.lax.reduce(both, (least, least), _each(jax.lax.max), tuple(axes))
        return jnp.expand_dims(jnp.where(live == -jnp.inf, every, live), tuple(axes))

    def over(self, exponent: Array) -> Inexact[Array, "..."]:
        """The plain numbers divided by `2**exponent`."""
        return times(self.body, relative(self.exponent, exponent))

    def sum(self, axes: Sequence[int]) -> "Wide":
        """The result is not normalised."""
        top = self.top(axes)
        scale = relative(self.exponent, top)
        body, guide = (times(each, scale).sum(axes) for each in (self.body, self.guide))
        return Wide(body, top.squeeze(tuple(axes)), guide)

    def log_abs(self) -> Float[Array, "..."]:
        """It is -inf at a zero, with a gradient of 0."""
        return safe_log(self.body.real**2 + self.body.imag**2) / 2 + self.exponent * LN2

    def log_positive(self) -> Float[Array, "..."]:
        """For numbers that only rounding can make negative or complex. A negative one is 0."""
        real = self.body.real
        return safe_log(jnp.where(real < 0, 0, real)) + self.exponent * LN2


def _each(combine: Callable) -> Callable:
    return lambda a, b: tuple(map(combine, a, b))


def magnitude(values: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """The absolute value, or for complex numbers a bound on it that needs no square root."""
    return abs(values.real) + abs(values.imag) if jnp.iscomplexobj(values) else abs(values)


def times(values: Inexact[Array, "..."], real: Float[Array, "..."]) -> Inexact[Array, "..."]:
    return values * real.astype(values.dtype)


def relative(exponent: Array, top: Array) -> Array:
    """`2**(exponent - top)`. Only a zero can be far above the top, and it must not meet an inf."""
    most = jnp.finfo(exponent.dtype).maxexp // 2
    return power_of_two(jnp.minimum(exponent - finite_part(top), most))


def concatenate(parts: Sequence[Wide], axis: int = 0) -> Wide:
    return jax.tree.map(lambda *each: jnp.concatenate(each, axis), *parts)


def wide_contract(tensors: Sequence[Tensor], out: Names) -> Wide:
    """Multiplies the tensors and sums over every name that is not in `out`."""
    # For each result so far, how many normalised numbers each of its terms is a product of.
    factors: dict[Wide, int] = {}

    def pairwise(a: Any, b: Any, names: Names) -> Any:
        result = term_by_term(operator.mul, Wide.sum, _MOST_TERMS, a, b, names)  # type: ignore[arg-type]
        if (count := factors.get(a.array, 1) + factors.get(b.array, 1)) > _FEW_FACTORS:
            return result.normalized()
        factors[result] = count
        return result

    return contract(tensors, out, pairwise, Wide.sum).normalized()  # type: ignore[arg-type, attr-defined]
