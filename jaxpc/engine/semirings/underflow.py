"""Bounds what underflow inside one contraction can change in its result."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpc.engine.semirings.contract import Names, Tensor, axis_sizes, linear_pairwise

# An intermediate is measured once its bounds have grown by this factor for each of its entries.
_GROWTH_PER_ENTRY = 2**12


class Bounds(NamedTuple):
    """What is known of an array's entries.

    Attributes:
        peak: None of them is larger.
        error: Each is within so many smallest normal numbers of the truth, rounding aside.
        growth: How many terms they have summed since they were measured.
    """

    peak: Array | float = 1.0
    error: Array | float = 1.0
    growth: int = 1


class Watch:
    """Does the steps of one `contract`, whose operands are at most 1, and bounds their error.

    Counting every term as 1 gives 1e20 in a layer of twenty tables, whose sums are in fact near 1.
    So a few intermediates are measured, and an error below the rounding of all their entries is
    forgotten.

    Attributes:
        last: The bounds of the last step's result.
    """

    def __init__(self) -> None:
        self.last = Bounds()
        # Each array is kept with its bounds, so that no other can take its id.
        self._steps: dict[int, tuple[Array, Bounds]] = {}

    def reduce(self, array: Array, axes: tuple[int, ...]) -> Array:
        terms = math.prod(array.shape[axis] for axis in axes)
        return self._record(array.sum(axes), Bounds(float(terms), float(terms), terms))

    def pairwise(self, a: Tensor, b: Tensor, out: Names) -> Array:
        terms = math.prod(size for name, size in axis_sizes(a, b).items() if name not in out)
        x, y = self._bounds(a.array), self._bounds(b.array)
        error = x.error * y.peak + y.error * x.peak + 1
        bounds = Bounds(terms * x.peak * y.peak, terms * error, terms * x.growth * y.growth)
        return self._record(linear_pairwise(a, b, out), bounds)

    def _record(self, array: Array, bounds: Bounds) -> Array:
        self._steps[id(array)], self.last = (array, bounds), bounds
        return array

    def _bounds(self, array: Array) -> Bounds:
        _, bounds = self._steps.get(id(array), (array, Bounds()))
        if bounds.growth < _GROWTH_PER_ENTRY * array.size:
            return bounds
        info, array = jnp.finfo(array.dtype), jax.lax.stop_gradient(array)
        absolute = bounds.error * jnp.asarray(info.tiny)
        negligible = absolute <= info.eps * array.min()
        return Bounds(array.max() + absolute, jnp.where(negligible, 0, bounds.error))
