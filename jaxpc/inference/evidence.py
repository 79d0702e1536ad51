"""Checks that a query's data suits the circuit and its number types, and flattens its batch."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpc.circuit.circuit import Circuit, float_dtype, require_circuit
from jaxpc.circuit.leaves import FiniteLeaf, ParametricLeaf, Poisson
from jaxpc.circuit.parameters import NOTICEABLE, warn_if_rounded
from jaxpc.circuit.weights import is_readable, is_traced, on_device
from jaxpc.engine.rows import Rows, StateFactor
from jaxpc.inference.reading import Data, Layout, read
from jaxpc.util.draws import counts_fit
from jaxpc.util.ragged import broadcast, dense, widen

# Rounding by less than this share of the distance to a unit hardly changes its log density.
_FAR = 1e-4


class Evidence(NamedTuple):
    """Rows as the engine takes them. A mask or lengths that were not traced are still readable.

    Attributes:
        x: One row for each example, in a type of at least 32 bits.
        observed: Its mask, which is false past a row's end; or None if all is observed.
        batch: The shape that the rows came in.
        lengths: Each row's number of variables, or None if all have the circuit's.
        complete: Whether all is known to be observed before each row's end.
        scores: As in `Rows`.
        states: Likewise.
    """

    x: Array
    observed: Any
    batch: tuple[int, ...]
    lengths: Any = None
    complete: bool = False
    scores: Array | None = None
    states: tuple[StateFactor, ...] = ()

    @property
    def rows(self) -> Rows:
        return Rows(self.x, self.observed, self.lengths, self.scores, self.states)

    def cut(self, result: Array, filler: float) -> Array:
        """`[row, variable, ...]`, with the filler past each row's end."""
        if self.lengths is None:
            return result
        inside = self.lengths[:, None] > np.arange(result.shape[1], dtype=np.int32)[None]
        return jnp.where(inside.reshape(inside.shape + (1,) * (result.ndim - 2)), result, filler)

    def unflatten(self, result: Array) -> Array:
        return result.reshape(self.batch + result.shape[1:])


def evidence(circuit: Circuit, x: Any, observed: Any, lengths: Any = None) -> Evidence:
    """From a query's arguments. With no `x`, nothing is observed."""
    require_circuit(circuit)
    if x is None:
        if observed is not None:
            raise ValueError("`observed` masks the values in `x`, but no `x` was given.")
        if lengths is None:
            nothing = np.zeros((1, circuit.num_vars), bool)
            return Evidence(on_device(nothing.astype(np.int32)), nothing, ())
        x, observed = np.zeros(circuit.num_vars, int), np.zeros(circuit.num_vars, bool)
    data = read(Layout.of(circuit), x, lengths)
    return as_evidence(circuit, data, data.mask(observed))


def as_evidence(circuit: Circuit, data: Data, mask: Any) -> Evidence:
    """From data and a mask that have been read."""
    x, ends, width = widen(dense(data.values), circuit.num_vars), data.ends, circuit.num_vars
    masks = [] if mask is None else [widen(dense(mask), width)]
    if data.gaps and not (is_readable(present := x == x) and present.all()):
        masks.append(present)
    complete = not masks
    if ends is not None:
        positions = np.arange(width, dtype=np.int32).reshape((1,) * ends.ndim + (-1,))
        masks.append(ends[..., None] > positions)
    shape = jnp.broadcast_shapes(x.shape, *(each.shape for each in masks))
    observed = (
        functools.reduce(operator.and_, (broadcast(m, shape) for m in masks)) if masks else None
    )
    x = _checked(circuit, broadcast(x, shape), observed)
    batch, flat = shape[:-1], (math.prod(shape[:-1]), width)
    observed = None if observed is None else observed.reshape(flat)
    given = Evidence(on_device(x.reshape(flat)), observed, batch, None, complete)
    if ends is None or (is_readable(ends) and (ends == width).all()):
        return given._replace(observed=None) if complete else given
    given = given._replace(lengths=broadcast(ends, batch).reshape(flat[:1]))
    return given if is_readable(ends) else _impossible_if_out_of_range(circuit, given)


def _checked(circuit: Circuit, x: Any, observed: Any) -> Any:
    """The values, checked if they can be read, in a type that also holds a latent's states."""
    finite = circuit.categories.all()
    if is_readable((x, observed)):
        values, mask = np.asarray(x), True if observed is None else np.asarray(observed)
        check_values(circuit, values, mask)
        if not finite:
            warn_if_data_is_rounded(circuit, values, mask)
        if isinstance(x, np.ndarray) and finite:
            # Floats would round large categories, and what is masked out need not fit an integer.
            return (x if observed is None else np.where(mask, x, 0)).astype(np.int32, copy=False)
        if isinstance(x, np.ndarray):
            return x.astype(float, copy=False)
    if x.dtype.itemsize < 4:
        return x.astype(np.int32 if x.dtype.kind in "biu" else np.float32)
    return x


def _impossible_if_out_of_range(circuit: Circuit, given: Evidence) -> Evidence:
    """A traced length cannot be refused, so its row gets values that have probability 0."""
    bad, rows = (given.lengths < 0)[:, None], given.x
    if circuit.categories.all():
        rows = jnp.where(bad, -1, rows.astype(jnp.int32) if rows.dtype.kind == "u" else rows)
    else:
        rows = jnp.where(bad, jnp.nan, rows.astype(float_dtype(circuit)))
    ends = jnp.where(bad[:, 0], circuit.num_vars, given.lengths)
    return given._replace(x=rows, observed=bad | given.observed, lengths=ends)


def value_dtype(circuit: Circuit) -> np.dtype:
    """What samples are given in: integers if every variable is discrete."""
    # A bank may be left over from variables that were summed out.
    leaves: list[Any] = [circuit.leaves[factors[0].bank] for factors, _ in circuit.structure.inputs]
    discrete = all(isinstance(leaf, FiniteLeaf) or leaf.discrete for leaf in leaves)
    if not discrete:
        return float_dtype(circuit)
    return np.dtype("int32") if circuit.categories.all() else jnp.result_type(int)


def require_possible(log_values: Array, given: Evidence, action: str) -> None:
    """Raises in an eager call if some row's evidence has probability 0, or NaN."""
    if not is_readable(log_values):
        return
    if np.isnan(values := np.asarray(log_values)).any():
        raise ValueError(f"Cannot {action}: the circuit's value is NaN. Is a parameter infinite?")
    if not (impossible := values == -np.inf).any():
        return
    index = [int(i) for i in np.unravel_index(impossible.argmax(), given.batch)]
    if given.observed is not None and not np.any(given.observed[impossible.argmax()]):
        raise ValueError(
            f"Cannot {action}: the circuit is zero everywhere, as for an unsatisfiable constraint."
        )
    raise ValueError(
        f"Cannot {action}: the evidence{f' at {index}' if index else ''} has probability 0."
    )


def check_values(circuit: Circuit, x: np.ndarray, observed: np.ndarray | bool) -> None:
    """Raises if an observed value is outside its variable's domain."""
    categories = circuit.categories
    valid = (x >= 0) & (x < categories)
    if x.dtype.kind not in "biu":
        valid &= x == np.floor(x)
    families = np.empty(circuit.num_vars, object)
    for factors, columns in circuit.structure.inputs:
        if isinstance(leaf := circuit.leaves[factors[0].bank], ParametricLeaf):
            with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
                accepted = leaf.accepts(jnp.asarray(x[..., columns], float_dtype(circuit)))
            valid[..., columns] = True if is_traced(accepted) else np.asarray(accepted)
            families[columns] = type(leaf).__name__
    if (bad := ~valid & observed).any():
        index = tuple(np.argwhere(bad)[0].tolist())
        column = index[-1]
        if not categories[column] and (
            float(np.finfo(dtype := float_dtype(circuit)).max) < abs(float(x[index])) < np.inf
        ):
            raise ValueError(
                f"x{list(index)} is {x[index]}, which overflows {dtype}. Rescale the data, or turn "
                "on `jax_enable_x64` and use float64 parameters."
            )
        domain = f"whole numbers from 0 to {categories[column] - 1}"
        raise ValueError(
            f"x{list(index)} is {x[index]}, but variable {circuit.variables[column]} takes "
            + (domain if categories[column] else f"the values of a {families[column]} leaf")
            + (". Mark missing values with `observed`." if np.isnan(float(x[index])) else ".")
        )


def warn_if_data_is_rounded(circuit: Circuit, x: np.ndarray, observed: np.ndarray | bool) -> None:
    """Warns if the circuit's precision moves a value that is near a unit narrow enough to tell."""
    dtype = float_dtype(circuit)
    if np.can_cast(x.dtype, dtype) or dtype.itemsize == 8:
        return
    for factors, columns in circuit.structure.inputs:
        for factor in factors:
            mean, std = _narrow_units(circuit.leaves[factor.bank], dtype)
            if not len(mean):
                continue
            given = x[..., columns][np.broadcast_to(observed, x.shape)[..., columns]].astype(float)
            held = given.astype(dtype).astype(float)
            nearest = np.searchsorted((mean[1:] + mean[:-1]) / 2, given)
            near = np.abs(held - given) > _FAR * np.abs(given - mean[nearest])
            warn_if_rounded("the data", given[near], held[near], std[nearest[near]], dtype)


def require_counts_fit(circuit: Circuit) -> None:
    """Raises in an eager call if a Poisson leaf's values could overflow JAX's integers."""
    for leaf in circuit.leaves:
        if isinstance(leaf, Poisson) and is_readable(leaf):
            rate: Any = np.exp(np.asarray(leaf.log_rate, float))
            if not counts_fit(rate).all():
                raise ValueError(
                    f"Counts at a Poisson rate of {rate.max():.3g} overflow JAX's integers, which "
                    "have 32 bits unless `jax_enable_x64` is on."
                )


def _narrow_units(leaf: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The means, in order, and deviations of the units around which floats are too far apart."""
    known = isinstance(leaf, ParametricLeaf) and type(leaf).moments is not ParametricLeaf.moments
    if not known or not is_readable(leaf):
        return np.empty(0), np.empty(0)
    with jax.ensure_compile_time_eval():
        mean, variance = (np.asarray(each, float).ravel() for each in leaf.moments())
    narrow = np.flatnonzero(np.finfo(dtype).eps * np.abs(mean) > NOTICEABLE * np.sqrt(variance))
    narrow = narrow[np.argsort(mean[narrow])]
    return mean[narrow], np.sqrt(variance[narrow])
