"""Lists the terms of a chain step by step: an HMM's, or those of its product with an automaton."""

import functools
from typing import NamedTuple

import numpy as np

from jaxpc.circuit.graph import Pattern
from jaxpc.circuit.inputs import Inputs
from jaxpc.engine.compile.lower import ZERO, Lowered
from jaxpc.util.arrays import grouped, ranges

# Past this many table entries for each real edge, kernels for each shape of step are faster.
_MOST_PADDING = 4


class Chain(NamedTuple):
    """Each step has *lanes*, which are an automaton's states. A lane's block is the step's table
    times a sum over its edges, and an edge multiplies an input by a lane of the next step.

    A *plain* chain has one lane and one edge in each step. Only that can have `looked_up` inputs
    or a `weight`.

    Attributes:
        blocks: `[step, lane, edge]`, each edge's input, or -1 for padding.
        targets: Likewise, its lane of the next step. It is 0 in the last step.
        sources: `[step, lane of the next step, any]`, the flat `[lane, edge]` positions of the
            edges that read that lane, padded with -1.
        looked_up: The inputs, if they are read from their table.
        link: The pattern of a block times a table.
        table, prior: Keys of `Feeds.tables`. The first step has the prior, and one lane.
        pages: The table of each step but the first, or the one that all share.
        weight: The root's row of `monomials`, or -1.
    """

    blocks: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    looked_up: Inputs | None
    link: Pattern
    table: tuple[int, tuple[int, ...]]
    pages: np.ndarray
    prior: tuple[int, tuple[int, ...]]
    prior_page: int
    weight: int


@functools.lru_cache(maxsize=32)
def as_chain(lowered: Lowered, most_edges: int | None = None) -> Chain | None:
    """The plain chain, if the terms are one. With `most_edges`, any that is padded to no more."""
    terms, plain = lowered.terms, most_edges is None
    if len(lowered.inputs) != 1 or (any(lowered.looked_up) and not plain):
        return None
    [inputs], [looked_up] = lowered.inputs, lowered.looked_up
    if terms.arity.sum() > (most := len(inputs.which) if most_edges is None else most_edges):
        return None
    terms = terms.select(np.argsort(-terms.level, kind="stable"))
    _, first, step = np.unique(-terms.level, return_index=True, return_inverse=True)
    if len(first) < 3 or first[1] != 1:
        return None
    lane, pages = np.arange(len(step)) - first[step], terms.pages[:, :1].ravel()
    edges, term = ranges(terms.first, terms.arity), np.repeat(np.arange(len(step)), terms.arity)
    left, weight = lowered.left[edges], lowered.weight[edges]
    # The term that gives each block. `ZERO` is the last entry, and stands after the last step.
    giver = np.full(lowered.num_blocks + 1, -1)
    giver[terms.out], giver[ZERO] = np.arange(len(step)), len(step)
    below = giver[lowered.right[edges]]
    root, link, last = (lowered.patterns[each] for each in terms.pattern[[0, 1, -1]])
    shape = len(first), int(lane.max()) + 1, int(terms.arity.max())
    if not (
        terms.out[0] == lowered.root
        and np.array_equal(terms.pattern[1:], terms.pattern[np.where(step[1:] < step[-1], 1, -1)])
        and _is_prior_and_link(root, link)
        and last == link._replace(right=())
        and (weight[plain:] < 0).all()
        and ((left >= 0) & (left < len(inputs.which)) & (below >= 0)).all()
        and np.array_equal(np.append(step, len(first))[below], step[term] + 1)
        and np.array_equal(pages, pages[first[step]])
    ):
        return None
    target, slot = np.append(lane, 0)[below], ranges(0 * terms.arity, terms.arity)
    inner = np.flatnonzero(below < len(step))
    readers = np.bincount(below[inner]).max()
    if shape[0] * shape[1] * max(shape[2], readers) > min(most, _MOST_PADDING * len(edges)):
        return None
    blocks, targets = np.full(shape, -1, np.int32), np.zeros(shape, np.int32)
    blocks[step[term], lane[term], slot], targets[step[term], lane[term], slot] = left, target
    read, position = step[term] * shape[1] + target, lane[term] * shape[2] + slot
    sources = grouped(read[inner], position[inner], shape[0] * shape[1]).astype(np.int32)
    pages, prior_page = pages[first[1:]].astype(np.int32), int(pages[0])
    return Chain(
        blocks,
        targets,
        sources.reshape(*shape[:2], -1),
        inputs if looked_up else None,
        last,
        (link.tables[0].bank, link.sizes),
        pages if np.ptp(pages) else pages[:1],
        (root.tables[0].bank, root.sizes),
        prior_page,
        int(weight[0]),
    )


def _is_prior_and_link(root: Pattern, link: Pattern) -> bool:
    """Whether a vector, and a square table, multiply the product of two vectors of that size."""
    return (
        len(root.sizes) == 1
        and link.sizes == root.sizes * 2
        and all(len(each.tables) == len(each.left) == 1 for each in (root, link))
        and root.left == root.right == root.tables[0].axes
        and link.left == link.right != link.out
        and link.out + link.left == link.tables[0].axes
    )
