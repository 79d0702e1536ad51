"""Restructuring to a target vtree (paper, section 3) and depth reduction (section 5)."""

import dataclasses
from collections.abc import Sequence

from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.model import whole
from jaxpc.circuit.signed import takes_signed
from jaxpc.labelling.balanced import balanced_labelling
from jaxpc.labelling.labelling import Labelling
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.building.construct import graph_latent_tree, structured_parts
from jaxpc.transforms.planning.arrangements import by_labels
from jaxpc.transforms.planning.blueprint import Blueprint, cheapest, total
from jaxpc.transforms.planning.choose import plan_restructuring
from jaxpc.util.budget import MAX_BYTES


@takes_signed
def restructure(
    circuit: Circuit,
    vtree: Vtree,
    labelling: str | Labelling = "auto",
    *,
    max_bytes: float = MAX_BYTES,
    max_flops: float | None = None,
) -> Circuit:
    """The same function of the same parameters, as a circuit that respects `vtree` (Algorithm 1).

    Determinism is preserved, and gradients flow back to `circuit`.

    Args:
        circuit: A structured circuit, or a mixture of them. It may be signed.
        vtree: The target, over the circuit's variables.
        labelling: "auto" for the cheapest found, whose labels may hold finite variables. "greedy",
            "chain", "segment" and "minimum" label with latents alone, as the paper does. Any valid
            `Labelling` will do too.
        max_bytes: The limit on `plan(circuit, vtree).bytes`.
        max_flops: If given, the result may be sliced to fit, as for `multiply`.

    Returns:
        A circuit on `vtree` with the same parameters and the same latents.

    Raises:
        StructureError: If the variables differ, or the labelling is invalid or does not apply.
        TooLargeError: Past the limit, before the memory is taken.

    Example:
        >>> chain = pc.random_hmm(jax.random.key(0), 4, hidden=3, categories=2)
        >>> pc.restructure(chain, pc.Vtree.balanced(4)).vtree
        Vtree(((0, 1), (2, 3)))
    """
    blueprint = plan_restructuring(circuit, vtree, labelling, max_bytes, max_flops)
    way_out = (
        "Choose a target that keeps the source's neighbouring variables together (`plan` prices "
        "one), or use `reduce_depth` if any shallow vtree will do. `project` fits an approximate "
        "circuit with few states on any vtree."
    )
    if labelling != "auto":
        way_out += ' With labelling="auto", variables can be in labels, which may be far cheaper.'
    parts = blueprint.parts(max_bytes, "Restructuring to this vtree", way_out)
    return _restructured(circuit, parts, blueprint)


@takes_signed
def reduce_depth(
    circuit: Circuit, *, chain_length: int = 1, max_bytes: float = MAX_BYTES
) -> Circuit:
    """The same function on a vtree of depth at most `2 log2 n`, with `M' <= 3` (section 5).

    Args:
        circuit: A structured circuit, or a mixture of them. It may be signed.
        chain_length: For partial reduction: stretches of this many variables stay sequential and
            run side by side, and only the tree that joins them is shallow.
        max_bytes: The limit on the memory for one example.

    Returns:
        A circuit with the same parameters and the same latents.

    Raises:
        StructureError: If the circuit is not structured.
        TooLargeError: Past the limit, before the memory is taken.

    Example:
        >>> chain = pc.random_hmm(jax.random.key(0), 64, hidden=4, categories=3)
        >>> pc.reduce_depth(chain).vtree.depth
        6
    """
    task, found = "Reducing the depth", []
    parts, banks = structured_parts(circuit, task), Banks(circuit.weights, circuit.leaves)
    for part in parts:
        tree = graph_latent_tree(part)
        way = by_labels(part, tree, balanced_labelling(tree, chain_length=chain_length), banks)
        found.append(cheapest([way], banks, max_bytes))
    blueprint = total(found, max_bytes)
    shallow = blueprint.parts(max_bytes, task, "Its blocks hold h**2 numbers, not h.")
    return _restructured(circuit, shallow, blueprint)


def restructure_parts(circuit: Circuit, vtrees: Sequence[Vtree], max_bytes: float) -> Circuit:
    """`restructure` with a target for each part, since those of a mixture may differ."""
    if all(map(vtrees[0].same_splits, vtrees)):
        blueprint = plan_restructuring(circuit, vtrees[0], "auto", max_bytes, None)
    else:
        found, banks = [], Banks(circuit.weights, circuit.leaves)
        for part, vtree in zip(circuit.structure.parts, vtrees, strict=True):
            alone = banks.circuit(Structure((part,)))
            found.append(plan_restructuring(alone, vtree, "auto", max_bytes, None))
            banks = found[-1].banks
        blueprint = total(found, max_bytes)
    return _restructured(circuit, blueprint.parts(max_bytes, "Restructuring", ""), blueprint)


def _restructured(circuit: Circuit, parts: tuple[Graph, ...], blueprint: Blueprint) -> Circuit:
    structure = circuit.structure
    if (parts, blueprint.slices) == (structure.parts, structure.slices):
        return circuit
    built = Structure(structure.parts, slices=structure.slices)
    original = structure.original or dataclasses.replace(whole(circuit), structure=built)
    return blueprint.circuit(dataclasses.replace(structure, parts=parts, original=original))
