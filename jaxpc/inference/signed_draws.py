"""Samples from a circuit that holds a square, one variable at a time.

Terms that can be negative are no mixture to choose from. Each variable is drawn instead from its
exact distribution given those before it, which takes one pass up and one down.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpc.circuit.circuit import Circuit, widened
from jaxpc.circuit.inputs import Inputs, product_distribution
from jaxpc.circuit.leaves import FiniteLeaf, Gaussian
from jaxpc.circuit.weights import is_readable
from jaxpc.engine.batches import map_chunks
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.contract import Tensor
from jaxpc.engine.semirings.wide import Wide, concatenate
from jaxpc.errors import StructureError
from jaxpc.inference.evidence import value_dtype
from jaxpc.inference.signed_posteriors import Outsides, signed_flows
from jaxpc.util.arrays import grouped
from jaxpc.util.draws import draw_category

# No uniform float64 lies further out in a normal distribution than so many deviations.
_REACH = 9
_HALVINGS = 64


def signed_draws(
    key: PRNGKeyArray, circuit: Circuit, rows: Rows, draws: int
) -> tuple[Float[Array, " row"], Array, Bool[Array, "row draw"]]:
    """The rows' log values, `[row, draw, variable]` samples, and which of those are sound."""
    circuit, count = widened(circuit), len(rows.x)
    for leaf in circuit.leaves:
        if not isinstance(leaf, FiniteLeaf | Gaussian):
            raise StructureError(
                "Samples of a circuit that holds a square need finite or Gaussian leaves, but this "
                f"one has {type(leaf).__name__} leaves."
            )
    outsides, dtype = Outsides(circuit, count * draws, "`sample`"), value_dtype(circuit)

    def one_variable(rows: Rows, step: tuple) -> tuple[Rows, Array]:
        column, key = step
        assert rows.observed is not None
        values, units, rest = outsides(rows)
        finite, real = [], []
        for inputs, unit, outside in zip(outsides.inputs, units, rest, strict=True):
            blocks = _blocks_of(inputs, circuit.num_vars, column)
            own = outside[blocks].where(jnp.expand_dims(blocks >= 0, range(1, len(outside.shape))))
            which = jnp.asarray(inputs.which)[blocks]
            if inputs.is_finite(circuit):
                finite.append(_value_weights(outsides, inputs, which, own))
            else:
                leaf = product_distribution(circuit, inputs.banks, inputs.all_bank_units())[0]
                fields = (each[which].ravel() for each in (leaf.mean, leaf.log_std))  # type: ignore[attr-defined]
                flows = signed_flows(unit[blocks], own).swapaxes(0, 1)
                real.append((flows.reshape(len(flows), -1), *fields))
        drawn = []
        if finite:
            logs = concatenate(finite).sum([0]).log_positive()
            logs += 0 if rows.scores is None else rows.scores[:, column]
            drawn.append(draw_category(key, logs).astype(dtype))
        if real:
            mixture = (jnp.concatenate(each, -1) for each in zip(*real, strict=True))
            drawn.append(_from_gaussians(key, *mixture))
        new = jnp.where(jnp.asarray(circuit.categories > 0)[column], drawn[0], drawn[-1])
        x = rows.x.at[:, column].set(jnp.where(rows.observed[:, column], rows.x[:, column], new))
        return rows._replace(x=x, observed=rows.observed.at[:, column].set(True)), values

    def one_chunk(rows: Rows, numbers: Array) -> tuple[Array, Array, Array]:
        keys = jax.random.split(jax.random.fold_in(key, numbers[0]), circuit.num_vars)
        rows, values = jax.lax.scan(one_variable, rows, (jnp.arange(circuit.num_vars), keys))
        return values[0], rows.x, (values > -jnp.inf).all(0)

    observed = jnp.ones(rows.x.shape, bool) if rows.observed is None else rows.observed
    # A traced value that is no category must stay impossible as an integer.
    x = rows.x.astype(dtype)
    x = jnp.where(x.astype(rows.x.dtype) == rows.x, x, -1) if dtype.kind == "i" else x
    each = jax.tree.map(lambda a: jnp.repeat(a, draws, 0), rows._replace(x=x, observed=observed))
    found = map_chunks(one_chunk, outsides.chunk_size, each, jnp.arange(count * draws))
    values, drawn, sound = (own.reshape(count, draws, *own.shape[1:]) for own in found)
    return values[:, 0], drawn, sound


def require_drawn(drawn: Array) -> None:
    """Raises in an eager call if a sample was given up, although its evidence is possible."""
    if is_readable(drawn):
        own = np.asarray(drawn)
        if (np.isnan(own) if own.dtype.kind == "f" else own < 0).any():
            raise ValueError(
                "Cannot sample: the square's terms cancel to within rounding. Turn on "
                "`jax_enable_x64`, and use float64 parameters."
            )


def _blocks_of(inputs: Inputs, variables: int, column: Array) -> Int[Array, " block"]:
    """The blocks that read this column, padded with -1."""
    table = grouped(inputs.column, np.arange(len(inputs.column)), variables)
    return jnp.asarray(table, jnp.int32)[column]


def _value_weights(outsides: Outsides, inputs: Inputs, which: Array, outside: Wide) -> Wide:
    """`[1, row, value]`: what these blocks add to the weight of each value of their variable."""
    feeder = outsides.feeder
    tensors, units = feeder.factors(inputs, jnp.asarray(inputs.pages)[which])
    rest: Any = outside.reshape(*outside.shape[:2], *inputs.sizes)
    tensors.append(Tensor(rest, ("block", "row", *units)))
    weights, values = feeder.contract(tensors, ("row", "value")), feeder.circuit.categories.max()
    own = np.arange(values, dtype=np.int32)
    padded = weights[None, :, np.minimum(own, weights.shape[1] - 1)]
    return padded.where(own[None, None] < weights.shape[1])


def _from_gaussians(
    key: PRNGKeyArray, weights: Float[Array, "row unit"], mean: Array, log_std: Array
) -> Float[Array, " row"]:
    """From a mixture whose weights may be negative, by bisection of its distribution function."""
    mean, std = mean[None], jnp.exp(log_std)[None]
    target = jax.random.uniform(key, (len(weights),), weights.dtype) * weights.sum(1)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = (weights * ndtr((middle[:, None] - mean) / std)).sum(1) < target
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    low = jnp.where(weights == 0, jnp.inf, mean - _REACH * std).min(1)
    high = jnp.where(weights == 0, -jnp.inf, mean + _REACH * std).max(1)
    return jax.lax.fori_loop(0, _HALVINGS, halve, (low, high))[1]
