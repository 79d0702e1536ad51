"""Rewrites a dense graph's terms as a tree of pairwise contractions over named indices."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.graph import Axes
from jaxpc.engine.compile.lower import ZERO, Lowered, Maximum
from jaxpc.engine.semirings.contract import contraction_order

# A field of `Feeds`, and a key into it.
Feed = tuple[str, object]
# Between these lengths XLA writes out an exponential for each entry, which is slow to compile.
_SHORT_LINE, _LONG_LINE = 8, 64


class Pair(NamedTuple):
    """`out` is the product of `a` and `b`, summed or maximised over the indices that it lacks."""

    out: int
    a: int
    b: int
    maximize: bool


class Network(NamedTuple):
    """Tensors are numbered from 0. Each is read by one pair, but for the root.

    Attributes:
        sizes: Each index's size.
        indices: Each tensor's indices, without those of size 1.
        pairs: The contractions, children first.
        leaves: For each feed, `[2, leaf]`: the pages that are read from it, and their tensors.
        root: The scalar that is the value.
        line: Leaves of all sizes are summed at once, first along lines of so many entries.
    """

    sizes: list[int]
    indices: list[Axes]
    pairs: list[Pair]
    leaves: dict[Feed, np.ndarray]
    root: int
    line: int

    @property
    def leaf_tensors(self) -> list[int]:
        return [each for _, tensors in self.leaves.values() for each in tensors.tolist()]

    def shape(self, indices: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.sizes[index] for index in indices)

    def count(self, indices: Sequence[int]) -> int:
        return math.prod(self.shape(indices))

    def lines(self, tensor: int) -> int:
        """How many lines hold the tensor's entries."""
        return -(-self.count(self.indices[tensor]) // self.line)


@functools.lru_cache(maxsize=16)
def network(lowered: Lowered, maximize: bool) -> Network:
    """For terms of one edge each, whose blocks have one reader each.

    With `maximize`, every sum is a maximum.
    """
    terms, starts = lowered.terms, lowered.input_starts
    sizes: list[int] = []
    indices: list[Axes] = []
    pairs: list[Pair] = []
    leaves = collections.defaultdict(list)
    # For each block that has been read, its tensor and the names of its axes.
    read: dict[int, tuple[int, Sequence[int]]] = {}

    def tensor(names: Sequence[int], feed: Feed | None = None, page: int = 0) -> int:
        indices.append(tuple(name for name in names if sizes[name] > 1))
        if feed:
            leaves[feed].append((page, len(indices) - 1))
        return len(indices) - 1

    def block(number: int, names: Sequence[int]) -> int:
        if number >= starts[-1]:
            return read.setdefault(number, (tensor(names), names))[0]
        group = int(np.searchsorted(starts, number, "right")) - 1
        return tensor(names, ("inputs", group), number - starts[group])

    root = block(lowered.root, ())
    for term in np.argsort(terms.level)[::-1].tolist():
        pattern, edge = lowered.patterns[terms.pattern[term]], terms.first[term]
        out, out_names = read.pop(terms.out[term])
        name: dict = {index: len(sizes) + index for index in range(len(pattern.sizes))}
        name |= zip(pattern.out, out_names, strict=True)
        sizes += pattern.sizes
        operands = [(block(lowered.left[edge], [name[i] for i in pattern.left]), pattern.left)]
        if (right := lowered.right[edge]) != ZERO:
            operands.append((block(right, [name[i] for i in pattern.right]), pattern.right))
        for table, page in zip(pattern.tables, terms.pages[term], strict=False):
            feed = "tables", (table.bank, pattern.shape(table.axes))
            operands.append((tensor([name[i] for i in table.axes], feed, page), table.axes))
        pending, axes = map(list, zip(*operands, strict=True))
        order = list(contraction_order(tuple(axes), pattern.out, tuple(enumerate(pattern.sizes))))
        if lowered.weight[edge] >= 0 or not order:
            pending.insert(0, tensor((), ("monomials", 0), lowered.weight[edge] + 1))
            order = [*((i + 1, j + 1, kept) for i, j, kept in order), (0, 1, pattern.out)]
        own = []
        for i, j, kept in order:
            b, a = pending.pop(j), pending.pop(i)
            pending.append(tensor([name[each] for each in kept]) if pending else out)
            own.append(Pair(pending[-1], a, b, maximize or isinstance(pattern, Maximum)))
        pairs += reversed(own)
    arrays = {feed: np.array(sorted(leaves[feed]), np.int32).T for feed in sorted(leaves)}
    net = Network(sizes, indices, pairs[::-1], arrays, root, _LONG_LINE)
    entries = np.mean([net.count(indices[each]) for each in net.leaf_tensors])
    return net if entries >= 2 * _LONG_LINE else net._replace(line=_SHORT_LINE)


def with_outsides(net: Network) -> Network:
    """Adds each tensor's *outside*, the contraction of all that is not under it.

    That is the root's derivative in the tensor, and one more pair: of the parent's outside and the
    sibling. Tensor `t` has the outside `t + len(net.indices)`. The root's is a leaf, the scalar 1.
    """
    count = len(net.indices)
    down = [
        Pair(own + count, out + count, other, False)
        for out, a, b, _ in reversed(net.pairs)
        for own, other in ((a, b), (b, a))
    ]
    leaves = {**net.leaves, ("one", 0): np.array([[0], [net.root + count]], np.int32)}
    return net._replace(indices=2 * net.indices, pairs=net.pairs + down, leaves=leaves)
