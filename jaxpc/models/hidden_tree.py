"""Trees of latent variables with any branching, as circuits."""

import heapq
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpc.circuit.build import dense_graph
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Pattern
from jaxpc.circuit.leaves import Leaf
from jaxpc.circuit.weights import Weights
from jaxpc.models.arguments import check_count
from jaxpc.models.starts import random_leaves
from jaxpc.structure.vtree import Vtree

_PRIOR, _CONDITIONAL = 0, 1
# What a vtree node does to its latent: nothing, or sum it out against one of the two tables.
_KEEP, _TO_PARENT, _AT_ROOT = range(3)
NOISE, STICKY = 1.0, 0.5


def quad_tree(
    key: PRNGKeyArray, shape: tuple[int, int], *, hidden: int, categories: int | None
) -> Circuit:
    """A random circuit over an image, with a latent for each pixel and for each 2 x 2 of latents.

    Args:
        key: For the parameters.
        shape: The image's height and width, of any sizes. Variables are pixels in row-major order.
        hidden: The number of states of each latent.
        categories: The number of values of a pixel, or None for real pixels with Gaussian leaves.
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (height, width), not {shape!r}.")
    for value, name in zip((*shape, hidden), ("height", "width", "hidden"), strict=True):
        check_count(value, name)
    pixels = shape[0] * shape[1]
    grid, parent = np.arange(pixels).reshape(shape), [-1] * pixels
    while grid.size > 1:
        coarse = grid[::2, ::2].copy()
        for row, column in np.ndindex(coarse.shape):
            if (square := grid[2 * row : 2 * row + 2, 2 * column : 2 * column + 2]).size > 1:
                coarse[row, column] = len(parent)
                for latent in square.flat:
                    parent[latent] = len(parent)
                parent.append(-1)
        grid = coarse
    table_key, leaf_key = jax.random.split(key)
    leaf = random_leaves(leaf_key, categories, (pixels, hidden))
    return hidden_tree(table_key, np.array(parent), [leaf], np.zeros(pixels, int), hidden)


def hidden_tree(
    key: PRNGKeyArray, parent: np.ndarray, leaves: Sequence[Leaf], bank: np.ndarray, hidden: int
) -> Circuit:
    """The circuit in which latent `i` emits variable `i`, with random tables between latents.

    A latent with many children becomes a run of binary layers that share its one axis and have no
    table, so the parameters are `hidden ** 2` for each latent whatever its degree.

    Args:
        key: For the tables.
        parent: Each latent's parent, -1 at the root. Those past the last variable emit nothing,
            and have at least two children.
        leaves: Banks with units `[their variables in order, hidden]`.
        bank: Each variable's position in `leaves`.
        hidden: The number of states of each latent.
    """
    vtree, latent = _binarize(parent, len(bank))
    [root] = np.flatnonzero(parent < 0)
    sizes, patterns = {"i": hidden, "j": hidden}, []
    for out, tables in ("j", []), ("i", [(_CONDITIONAL, "ij")]), ("", [(_PRIOR, "j")]):
        patterns += [
            Pattern.named(sizes, out, tables=tables, leaves=[(number, "j")])
            for number in range(len(leaves))
        ]
        patterns += [Pattern.named(sizes, out, "j", "j", tables)]
    action = np.select([latent < 0, latent == root], [_KEEP, _AT_ROOT], _TO_PARENT)
    operand = np.where(vtree.variable >= 0, bank[vtree.variable], len(leaves))
    table_rows = np.where(action == _TO_PARENT, latent - (latent > root), 0)
    leaf_rows = np.empty(len(bank), int)
    for number in range(len(leaves)):
        leaf_rows[bank == number] = np.arange(np.sum(bank == number))
    pattern = action * (len(leaves) + 1) + operand
    graph = dense_graph(vtree, patterns, pattern, table_rows[:, None], leaf_rows[vtree.variable])
    weights = Weights(jnp.zeros(hidden)), Weights(sticky_logits(key, len(parent) - 1, hidden))
    unit_mass = all(getattr(leaf, "normalized", True) for leaf in leaves)
    return Circuit(weights, tuple(leaves), Structure((graph,), unit_mass=unit_mass))


def sticky_logits(key, count, hidden):
    noise = jax.nn.softmax(NOISE * jax.random.normal(key, (count, hidden, hidden)))
    return jnp.log((1 - STICKY) * noise + STICKY * jnp.eye(hidden))


def _binarize(parent: np.ndarray, variables: int) -> tuple[Vtree, np.ndarray]:
    """The vtree, and the latent that each of its nodes sums out, or -1."""
    children: list[list[int]] = [[] for _ in parent]
    order = []
    for latent, above in enumerate(parent.tolist()):
        (children[above] if above >= 0 else order).append(latent)
    for latent in order:
        order.extend(children[latent])

    left, right = [-1] * variables, [-1] * variables
    # Each latent's finished subtree, as (height, node).
    done: dict[int, tuple[int, int]] = {}

    def join(first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
        left.append(first[1])
        right.append(second[1])
        return max(first[0], second[0]) + 1, len(left) - 1

    for latent in reversed(order):
        # Joining the two lowest subtrees each time gives the lowest result.
        heap = sorted(done[child] for child in children[latent])
        while len(heap) > 1:
            heapq.heappush(heap, join(heapq.heappop(heap), heapq.heappop(heap)))
        # With the leaf always on the left, all such layers share one kernel.
        if latent < variables:
            heap = [join((0, latent), heap[0]) if heap else (0, latent)]
        done[latent] = heap[0]

    variable = np.where(np.array(left) < 0, np.arange(len(left)), -1)
    vtree, nodes = Vtree.from_children(left, right, variable, done[order[0]][1])
    summed = np.full(len(left), -1)
    summed[[node for _, node in done.values()]] = list(done)
    return vtree, summed[nodes]
