"""Runs a sliced circuit one slice at a time, and combines what the slices give."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.slices import count_slices, one_slice
from jaxpc.engine.semirings.base import per_entry
from jaxpc.engine.semirings.wide import Wide
from jaxpc.util.logspace import finite_part, logsumexp

_AXIS = "slices"


def sum_slices(
    evaluate: Callable[..., Any], circuit: Circuit, *rows: Any, mesh: Mesh | None = None
) -> Any:
    """Adds up the logs or `Wide` numbers that `evaluate(slice, *rows)` gives.

    A gradient keeps only one slice's blocks.
    """

    def some(numbers: Array, circuit: Circuit, *rows: Any) -> Any:
        one = jax.checkpoint(lambda n: evaluate(one_slice(circuit, n), *rows), prevent_cse=False)
        each = jax.lax.map(one, numbers)
        return each.sum([0]).normalized() if isinstance(each, Wide) else logsumexp(each, 0)

    count = count_slices(circuit)
    if mesh is None:
        return some(jnp.arange(count, dtype=jnp.int32), circuit, *rows)
    each = -(-count // mesh.size)

    def share(*arguments: Any) -> Array:
        numbers = jax.lax.axis_index(_AXIS) * each + jnp.arange(each, dtype=jnp.int32)
        return some(numbers, *arguments)[None]

    flat, specs = Mesh(mesh.devices.ravel(), (_AXIS,)), (PartitionSpec(), PartitionSpec(_AXIS))
    shared = jax.shard_map(share, mesh=flat, in_specs=specs[0], out_specs=specs[1], check_vma=False)
    return logsumexp(shared(circuit, *rows), 0)


def average_slices(evaluate: Callable[[Circuit], tuple], circuit: Circuit) -> tuple[Array, Any]:
    """From each slice's log values and `[block, row, ...]` flows, those of their sum."""

    def merge(_: Array, old: tuple, new: tuple) -> tuple:
        total = logsumexp(jnp.stack([old[0], new[0]]), 0)
        a, b = (jnp.exp(each[0] - finite_part(total))[None] for each in (old, new))
        mean = jax.tree.map(lambda x, y: per_entry(a, x) * x + per_entry(b, y) * y, old[1], new[1])
        return total, mean

    return _fold(lambda own, _: evaluate(own), merge, circuit)


def choose_slices(
    evaluate: Callable[[Circuit, Any], tuple], circuit: Circuit, key: PRNGKeyArray | None
) -> tuple[Array, Any]:
    """From each slice's log values and `[row, draw, ...]` draws, those of their sum.

    With no key, the best slice's.
    """

    def keys(number: Array) -> Any:
        return (None, None) if key is None else jax.random.split(jax.random.fold_in(key, number))

    def merge(number: Array, old: tuple, new: tuple) -> tuple:
        total, taken = jnp.maximum(old[0], new[0]), new[0] > old[0]
        if key is not None:
            total = logsumexp(jnp.stack([old[0], new[0]]), 0)
            noise = jax.random.uniform(keys(number)[0], new[1].shape[:2], total.dtype)
            taken = noise < jnp.exp(new[0] - finite_part(total))[:, None]
        return total, jnp.where(per_entry(taken, new[1]), new[1], old[1])

    return _fold(lambda own, number: evaluate(own, keys(number)[1]), merge, circuit)


def _fold(evaluate: Callable, merge: Callable, circuit: Circuit) -> tuple[Array, Any]:
    @jax.jit
    def one(number: Array) -> tuple:
        return evaluate(one_slice(circuit, number), number)

    def step(carry: tuple, number: Array) -> tuple[tuple, None]:
        return merge(number, carry, one(number)), None

    numbers = jnp.arange(count_slices(circuit), dtype=jnp.int32)
    values, rest = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, numbers[0]))
    start = values - jnp.inf, rest
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, numbers)[0]
