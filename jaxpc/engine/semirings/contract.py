"""Einsums as sequences of pairwise contractions, in linear or in log space."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import opt_einsum
from jaxtyping import Array

from jaxpc.util.contraction import Order, search_order
from jaxpc.util.logspace import logsumexp

Names = tuple[Hashable, ...]
Reduce = Callable[[Array, tuple[int, ...]], Array]

# Below this many multiplications a matrix product is faster as fused elementwise operations.
_SMALL_MATMUL = 512
_UNROLLED_TERMS = 16
# Up to this many operands, opt_einsum's near-exhaustive search is fast enough.
_FEW_OPERANDS = 6
# The most terms that a log-space contraction holds at once.
_LOG_TERMS = 2**21


class Tensor(NamedTuple):
    array: Array
    names: Names

    def aligned(self, names: Names) -> Array:
        """The array with its axes in this order, and of length 1 where it has none."""
        order = [self.names.index(name) for name in names if name in self.names]
        sizes = dict(zip(self.names, self.array.shape, strict=True))
        return self.array.transpose(order).reshape([sizes.get(name, 1) for name in names])


Pairwise = Callable[[Tensor, Tensor, Names], Array]


def axis_sizes(*tensors: Tensor) -> dict[Hashable, int]:
    """The length of each named axis, in the order that the names first appear."""
    return {n: size for t in tensors for n, size in zip(t.names, t.array.shape, strict=True)}


@functools.lru_cache(maxsize=4096)
def contraction_order(
    operands: tuple[Names, ...], out: Names, sizes: tuple[tuple[Hashable, int], ...]
) -> list[tuple[int, int, Names]]:
    """Steps `(i, j, names)`: take operands `i < j` off the list and append their contraction."""
    pending, size = list(operands), dict(sizes)
    # Results keep their axes in one order, that of `sizes`, which has the batch axes first.
    rank = {name: position for position, name in enumerate(size)}
    steps, numbers = [], list(range(len(operands)))
    for result, pair in enumerate(_order(operands, out, size), len(operands)):
        i, j = sorted(map(numbers.index, pair))
        both = set(pending.pop(j) + pending.pop(i))
        numbers = [*(number for number in numbers if number not in pair), result]
        needed = both & set(out).union(*pending)
        pending.append(tuple(sorted(needed, key=rank.__getitem__)) if pending else out)
        steps.append((i, j, pending[-1]))
    return steps


def _order(operands: tuple[Names, ...], out: Names, size: dict[Hashable, int]) -> Order:
    number = {name: position for position, name in enumerate(size)}.__getitem__
    *tensors, kept = (tuple(map(number, names)) for names in (*operands, out))
    if len(operands) > _FEW_OPERANDS:
        return search_order(tuple(tensors), kept, tuple(size.values()), 1)
    *inputs, output = (frozenset(map(opt_einsum.get_symbol, each)) for each in (*tensors, kept))
    path = opt_einsum.paths.auto(
        inputs, output, {opt_einsum.get_symbol(number(n)): size[n] for n in size}
    )
    return tuple(pair for pair in opt_einsum.paths.linear_to_ssa(path) if len(pair) == 2)  # type: ignore[misc]


def contract(tensors: Sequence[Tensor], out: Names, pairwise: Pairwise, reduce: Reduce) -> Array:
    """Multiplies the tensors and sums over every name that is not in `out`."""
    sizes = axis_sizes(*tensors)
    kept = tuple(name for name in out if sizes[name] > 1)
    pending = []
    for position, (array, names) in enumerate(tensors):
        needed = set(out).union(*(t.names for i, t in enumerate(tensors) if i != position))
        array, names = array.squeeze(), tuple(name for name in names if sizes[name] > 1)
        if private := tuple(axis for axis, name in enumerate(names) if name not in needed):
            array, names = reduce(array, private), tuple(n for n in names if n in needed)
        pending.append(Tensor(array, names))
    operands = tuple(tensor.names for tensor in pending)
    for i, j, names in contraction_order(operands, kept, tuple(sizes.items())):
        b, a = pending.pop(j), pending.pop(i)
        pending.append(Tensor(pairwise(a, b, names), names))
    return pending[0].aligned(out)


def linear_pairwise(a: Tensor, b: Tensor, out: Names) -> Array:
    """A pairwise contraction whose VJP is two more contractions.

    JAX's own VJP would pad and transpose each unrolled term.
    """

    @jax.custom_vjp
    def product(x: Array, y: Array) -> Array:
        return sum_of_products(Tensor(x, a.names), Tensor(y, b.names), out)

    def pullback(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
        x, y, z = Tensor(saved[0], a.names), Tensor(saved[1], b.names), Tensor(cotangent, out)
        return sum_of_products(z, y, a.names), sum_of_products(x, z, b.names)

    product.defvjp(lambda x, y: (product(x, y), (x, y)), pullback)
    return product(a.array, b.array)


def is_unrolled(rows: Any, terms: Any, columns: Any) -> Any:
    """Whether a matrix product of these sizes, which may be arrays, is written term by term."""
    return (terms == 1) | ((terms <= _UNROLLED_TERMS) & (rows * terms * columns <= _SMALL_MATMUL))


def sum_of_products(a: Tensor, b: Tensor, out: Names) -> Array:
    sizes = axis_sizes(a, b)
    summed = tuple(name for name in sizes if name not in out)
    terms = math.prod(sizes[name] for name in summed)
    rows, columns = (
        math.prod(sizes[name] for name in one.names if name not in other.names)
        for one, other in ((a, b), (b, a))
    )
    if is_unrolled(rows, terms, columns):
        x, y = (t.aligned(summed + out) for t in (a, b))
        x, y = (t.reshape(terms, *t.shape[len(summed) :]) for t in (x, y))
        return functools.reduce(jnp.add, [x[term] * y[term] for term in range(terms)])
    if rows == columns == 1:
        return (a.aligned(summed + out) * b.aligned(summed + out)).sum(range(len(summed)))
    # An axis of length 1 could make einsum swap the operands, and so transpose all three arrays.
    number = {name: position for position, name in enumerate(sizes) if sizes[name] != 1}
    i, j, k = ([number[n] for n in names if n in number] for names in (a.names, b.names, out))
    found = jnp.einsum(a.array.squeeze(), i, b.array.squeeze(), j, k, precision="highest")
    return found.reshape([sizes[name] for name in out])


def log_contract(tensors: Sequence[Tensor], out: Names, reduce: Reduce = logsumexp) -> Array:
    return contract(tensors, out, functools.partial(log_pairwise, reduce), reduce)


def log_pairwise(reduce: Reduce, a: Tensor, b: Tensor, out: Names) -> Array:
    """A pairwise contraction by logsumexp. Each sum has its own shift, so it is no matmul."""
    return term_by_term(jnp.add, reduce, _LOG_TERMS, a, b, out)


def term_by_term(times: Callable, total: Reduce, most: int, a: Any, b: Any, out: Names) -> Any:
    """A pairwise contraction that holds about `most` terms at once. An array may be a pytree."""
    sizes = axis_sizes(a, b)
    summed = tuple(name for name in sizes if name not in out)
    if not summed:
        return times(a.aligned(out), b.aligned(out))
    if (terms := math.prod(sizes.values())) <= most or not out:
        products = times(a.aligned(summed + out), b.aligned(summed + out))
        return total(products, tuple(range(len(summed))))
    name = max(out, key=sizes.__getitem__)

    def without(names: Names) -> Names:
        return tuple(other for other in names if other != name)

    def one_slice(index: Array) -> Any:
        x, y = (
            Tensor(t.array[(slice(None),) * t.names.index(name) + (index,)], without(t.names))
            if name in t.names
            else t
            for t in (a, b)
        )
        return term_by_term(times, total, most, x, y, without(out))

    # The last group repeats a slice to be as large as the others, so only one size is compiled.
    groups = -(-sizes[name] // max(1, most * sizes[name] // terms))
    indices = np.resize(np.arange(sizes[name], dtype=np.int32), (groups, -(-sizes[name] // groups)))
    found = jax.lax.map(jax.checkpoint(jax.vmap(one_slice)), indices)

    def joined(each: Array) -> Array:
        return jnp.moveaxis(each.reshape(-1, *each.shape[2:])[: sizes[name]], 0, out.index(name))

    return jax.tree.map(joined, found)
