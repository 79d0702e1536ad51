"""Input units: the products of leaf distributions that leaf layers read."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpc.circuit.circuit import Circuit, float_dtype, widened
from jaxpc.circuit.graph import Graph, Pattern
from jaxpc.circuit.leaves import FiniteLeaf, Leaf, ParametricLeaf
from jaxpc.errors import TooLargeError
from jaxpc.util.arrays import offsets, ranges, unique_rows


class Inputs(NamedTuple):
    """The input blocks of a graph that multiply the same leaf banks.

    Attributes:
        banks: The leaf banks.
        sizes: How many consecutive units of each bank a block takes.
        shape: A block's shape: `sizes`, without the factors that have no axis.
        pages: `[distinct, banks]`, the different pages of the banks that blocks read.
        which: Each block's position in `pages`. Tied blocks share one.
        column: Each block's column of `x`.
    """

    banks: tuple[int, ...]
    sizes: tuple[int, ...]
    shape: tuple[int, ...]
    pages: np.ndarray
    which: np.ndarray
    column: np.ndarray

    @property
    def width(self) -> int:
        """The number of units in a block."""
        return math.prod(self.sizes)

    def is_finite(self, circuit: Circuit) -> bool:
        return isinstance(circuit.leaves[self.banks[0]], FiniteLeaf)

    def bank_units(self, which: Int[Array, "..."], unit: Int[Array, "..."]) -> list[Array]:
        """For these units of these distinct blocks, the unit of each flattened bank."""
        pages, within = jnp.asarray(self.pages)[which], jnp.unravel_index(unit, self.sizes)
        return [pages[..., i] * size + within[i] for i, size in enumerate(self.sizes)]

    def all_bank_units(self) -> list[np.ndarray]:
        """`bank_units` for every unit of every distinct block, each `[distinct, width]`."""
        within = np.unravel_index(np.arange(self.width), self.sizes)
        return [self.pages[:, [i]] * size + within[i] for i, size in enumerate(self.sizes)]


def find_inputs(graph: Graph) -> tuple[list[Inputs], np.ndarray]:
    """The graph's inputs, and the block that each leaf edge reads, counted through the list."""
    layers = np.flatnonzero(graph.layer_left < 0)
    keys = [(tuple(f.bank for f in p.leaves), _sizes(p), p.shape(p.left)) for p in graph.patterns]
    kinds = list(dict.fromkeys(key for key in keys if key[0]))
    kind_of = np.array([kinds.index(key) if key[0] else -1 for key in keys])
    found: list[Inputs] = []
    edge_block, start = np.full(len(graph.edge_out), -1, np.int32), 0
    for kind, (banks, sizes, shape) in enumerate(kinds):
        own = layers[kind_of[graph.layer_pattern[layers]] == kind]
        edges = ranges(graph.edge_starts[own], graph.layer_edges[own])
        if not len(edges):
            continue
        columns = np.searchsorted(graph.variables, graph.variable[graph.layer_region[own]])
        pages, which = unique_rows(graph.units[graph.edge_left[edges], : len(banks)])
        blocks, block = unique_rows(
            np.column_stack([np.repeat(columns, graph.layer_edges[own]), which])
        )
        # These outlive a trace, and JAX keeps a 64-bit array's type when x64 mode is switched.
        indices = (each.astype(np.int32) for each in (pages, blocks[:, 1], blocks[:, 0]))
        found.append(Inputs(banks, sizes, shape, *indices))
        edge_block[edges] = start + block
        start += len(blocks)
    return found, edge_block


def input_groups(circuit: Circuit) -> list[Inputs]:
    """The inputs of all the circuit's parts."""
    return [inputs for part in circuit.structure.parts for inputs in find_inputs(part)[0]]


def unit_starts(groups: Sequence[Inputs]) -> list[int]:
    """Each group's first number, if the units of all blocks are counted in order."""
    starts = offsets(np.array([len(each.which) * each.width for each in groups], int)).tolist()
    if starts[-1] >= 2**31:
        raise TooLargeError(f"A derivation chooses among {starts[-1]:,} leaf units, past 2**31.")
    return starts


def _sizes(pattern: Pattern) -> tuple[int, ...]:
    return tuple(pattern.count(factor.axes) for factor in pattern.leaves)


def bank_tables(circuit: Circuit, banks: Sequence[int]) -> list[Float[Array, "units values"]]:
    """The log tables of finite leaf banks, flattened."""
    leaves = [circuit.leaves[bank] for bank in banks]
    return [
        leaf.log_table().reshape(-1, leaf.categories).astype(float_dtype(circuit))
        for leaf in leaves
        if isinstance(leaf, FiniteLeaf)
    ]


def product_table(
    circuit: Circuit, banks: Sequence[int], units: Sequence[Array | np.ndarray]
) -> Float[Array, "*units values"]:
    """The log table of products of finite units, one from each bank."""
    tables = bank_tables(circuit, banks)
    return functools.reduce(jnp.add, [t[unit] for t, unit in zip(tables, units, strict=True)])


def product_distribution(
    circuit: Circuit, banks: Sequence[int], units: Sequence[Array | np.ndarray]
) -> tuple[ParametricLeaf, Float[Array, "*units"]]:
    """Products of parametric units, one from each bank: normalised, and their log masses."""
    product, *others = [
        select_units(widened(circuit).leaves[bank], unit)
        for bank, unit in zip(banks, units, strict=True)
    ]
    log_mass = jnp.zeros(units[0].shape, float_dtype(circuit))
    for other in others:
        product, log_overlap = product.multiply(other)
        log_mass += log_overlap
    return product, log_mass


def select_units(leaf: Leaf, units: Array | np.ndarray) -> ParametricLeaf:
    return jax.tree.map(lambda field: jnp.ravel(field)[units], leaf)


def unit_supports(leaves: Sequence[Leaf], pattern: Pattern, units: np.ndarray) -> np.ndarray:
    """`[units, values]`, where some unit of each block can be positive.

    Blocks that are positive everywhere come as a single true column, which broadcasts.
    """
    support = np.ones((len(units), 1), bool)
    for position, (bank, axes) in enumerate(pattern.leaves):
        leaf = leaves[bank]
        if isinstance(leaf, FiniteLeaf) and (mask := leaf.nonzero()) is not None:
            by_page = mask.reshape(-1, pattern.count(axes), leaf.categories)
            pages, page = np.unique(units[:, position], return_inverse=True)
            support = support & by_page[pages].any(1)[page]
    return support
