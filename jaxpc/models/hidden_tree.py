"""Trees of latent variables with any branching, as circuits."""

import heapq
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpc.circuit.build import dense_graph
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph, Pattern
from jaxpc.circuit.leaves import Leaf
from jaxpc.circuit.weights import Weights
from jaxpc.models.arguments import check_count
from jaxpc.models.starts import random_leaves, sticky_tables
from jaxpc.structure.vtree import Vtree

_PRIOR, _CONDITIONAL = 0, 1
# What a vtree node does to its latent: nothing, or sum it out against one of the two tables.
_KEEP, _TO_PARENT, _AT_ROOT = range(3)
# A height, and a node of the vtree.
Subtree = tuple[int, int]
# A latent starts out copying its parent this often, so that distant variables interact at once.
_STICKINESS = 0.8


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
    grid: np.ndarray = np.arange(pixels).reshape(shape)
    parent = [-1] * pixels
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

    Args:
        key: For the tables.
        parent: Each latent's parent, -1 at the root. Those past the last variable emit nothing,
            and have at least two children.
        leaves: Banks with units `[their variables in order, hidden]`.
        bank: Each variable's position in `leaves`.
        hidden: The number of states of each latent.
    """
    latents, leaf_rows = np.arange(len(parent)), np.empty(len(bank), int)
    for number in range(len(leaves)):
        leaf_rows[bank == number] = np.arange(np.sum(bank == number))
    table_rows = latents - (latents > parent.argmin())
    graph = tree_graph(parent, table_rows, latents[: len(bank)], bank, leaf_rows, hidden)
    tables = sticky_tables(key, (len(parent) - 1, hidden, hidden), _STICKINESS)
    weights = Weights(jnp.zeros(hidden)), Weights(jnp.log(tables))
    unit_mass = all(getattr(leaf, "normalized", True) for leaf in leaves)
    return Circuit(weights, tuple(leaves), Structure((graph,), unit_mass=unit_mass))


def tree_graph(
    parent: np.ndarray,
    table_rows: np.ndarray,
    emitter: np.ndarray,
    bank: np.ndarray,
    leaf_rows: np.ndarray,
    hidden: int,
) -> Graph:
    """A graph whose weight banks are the root's prior and the tables `[parent's state, state]`.

    A latent with many neighbours becomes a run of binary layers that share its one axis and have no
    table, so it costs `hidden ** 2` whatever its degree.

    Args:
        parent: Each latent's parent, -1 at the root.
        table_rows: Each latent's table.
        emitter: Each variable's latent. A latent that has none has at least two children.
        bank: Each variable's leaf bank.
        leaf_rows: Each variable's row in that bank.
        hidden: The number of states of each latent.
    """
    vtree, latent = _binarize(parent, emitter)
    sizes, banks, patterns = {"i": hidden, "j": hidden}, int(bank.max()) + 1, []
    for out, tables in ("j", []), ("i", [(_CONDITIONAL, "ij")]), ("", [(_PRIOR, "j")]):
        patterns += [
            Pattern.named(sizes, out, tables=tables, leaves=[(own, "j")]) for own in range(banks)
        ]
        patterns += [Pattern.named(sizes, out, "j", "j", tables)]
    action = np.select([latent < 0, parent[latent] < 0], [_KEEP, _AT_ROOT], _TO_PARENT)
    pattern = action * (banks + 1) + np.where(vtree.variable >= 0, bank[vtree.variable], banks)
    rows = np.where(action == _TO_PARENT, table_rows[latent], 0)
    return dense_graph(vtree, patterns, pattern, rows[:, None], leaf_rows[vtree.variable])


def _binarize(parent: np.ndarray, emitter: np.ndarray) -> tuple[Vtree, np.ndarray]:
    """The vtree, and the latent that each of its nodes sums out, or -1."""
    children: list[list[int]] = [[] for _ in parent]
    emitted: list[list[Subtree]] = [[] for _ in parent]
    order: list[int] = []
    for latent, above in enumerate(parent.tolist()):
        (children[above] if above >= 0 else order).append(latent)
    for latent in order:
        order.extend(children[latent])
    for variable, latent in enumerate(emitter.tolist()):
        emitted[latent].append((0, variable))
    left, right = [-1] * len(emitter), [-1] * len(emitter)

    def join(first: Subtree, second: Subtree) -> Subtree:
        left.append(first[1])
        right.append(second[1])
        return max(first[0], second[0]) + 1, len(left) - 1

    def join_all(heap: list[Subtree]) -> list[Subtree]:
        """Joining the two lowest subtrees each time gives the lowest result."""
        heapq.heapify(heap)
        while len(heap) > 1:
            heapq.heappush(heap, join(heapq.heappop(heap), heapq.heappop(heap)))
        return heap

    done: dict[int, Subtree] = {}
    for latent in reversed(order):
        # With the leaves always on the left, all such layers share one kernel.
        halves = join_all(emitted[latent]) + join_all([done[child] for child in children[latent]])
        done[latent] = join(*halves) if len(halves) > 1 else halves[0]

    variables = np.where(np.array(left) < 0, np.arange(len(left)), -1)
    vtree, nodes = Vtree.from_children(left, right, variables, done[order[0]][1])
    summed = np.full(len(left), -1)
    summed[[node for _, node in done.values()]] = list(done)
    return vtree, summed[nodes]
