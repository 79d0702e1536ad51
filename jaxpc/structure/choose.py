"""Picks a labelling by name, or the best of those that apply."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

from jaxpc.errors import StructureError
from jaxpc.structure.contiguous import chain_labelling, segment_labelling
from jaxpc.structure.greedy import greedy_labelling
from jaxpc.structure.labelling import (
    Labelling,
    identity_labelling,
    trim_labelling,
)
from jaxpc.structure.latent_tree import LatentTree
from jaxpc.structure.vtree import Vtree

_NAMED: dict[str, Callable[[LatentTree, Vtree], Labelling]] = {
    "greedy": greedy_labelling,
    "chain": chain_labelling,
    "segment": segment_labelling,
}


class Choice(NamedTuple):
    labelling: Labelling
    method: str
    proven_minimal: bool
    lower_bound: float


def choose_labelling(
    tree: LatentTree, target: Vtree, labelling: str | Labelling = "auto"
) -> Choice:
    """A valid labelling of `target`, with no redundant latents."""
    tree.leaves_in(target)
    if isinstance(labelling, Labelling):
        if labelling.vtree != target:
            raise StructureError("The labelling is of another vtree than the target.")
        return Choice(trim_labelling(tree, labelling), "given", False, 1.0)
    if labelling in _NAMED:
        return Choice(_NAMED[labelling](tree, target), labelling, False, 1.0)
    if labelling not in ("auto", "minimum"):
        raise ValueError(f"Unknown labelling {labelling!r}.")
    if tree.vtree.same_splits(target):
        return Choice(identity_labelling(tree, target), "identity", False, 1.0)
    with contextlib.suppress(StructureError):
        return Choice(chain_labelling(tree, target), "chain", False, 1.0)
    return Choice(greedy_labelling(tree, target), "greedy", False, 1.0)
