"""The square of a signed circuit, which is a distribution again."""

import dataclasses
import itertools

import numpy as np

from jaxpc.circuit.circuit import Circuit, Structure, require_circuit, weight_starts
from jaxpc.circuit.graph import Factor, Graph
from jaxpc.circuit.model import Square, whole
from jaxpc.circuit.signed import SignedCircuit, unchecked
from jaxpc.circuit.signed_banks import (
    ConjugateLeaf,
    ConjugateWeights,
    SignedDerivedWeights,
    is_complex_bank,
)
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.combine import Combined
from jaxpc.transforms.multiply import check_closed_form, power
from jaxpc.transforms.planning.arrangements import on_own_vtrees
from jaxpc.transforms.planning.blueprint import Blueprint, cheapest, total
from jaxpc.transforms.planning.choose import product_blueprint
from jaxpc.transforms.planning.limits import check_parts
from jaxpc.util.budget import MAX_BYTES
from jaxpc.util.frozen import Constant

_WAY_OUT = (
    "A square has a block of h**2 numbers for each one of h, and a product for each pair of a "
    "sum's terms. Use fewer states, or a `mixture` of smaller squares."
)


def square(
    f: SignedCircuit | Circuit, *, max_bytes: float = MAX_BYTES, max_flops: float | None = None
) -> Circuit:
    """The circuit for `|f| ** 2`, with the parameters of `f` and no others.

    A complete row costs one pass over `f`. The mass, and rows with missing values, cost a pass over
    the product of `f` and its conjugate. A square has likelihoods, marginals, moments, samples,
    products, mixtures and gradients, and takes `marginalize` and `condition`. Its terms can be
    negative, so modes, exact entropies, queries about latent states and EM refuse it.

    Args:
        f: A structured circuit, or a linear combination of them on any vtrees. Its leaves must be
            finite, or have products in closed form as Gaussians do.
        max_bytes: As for `multiply`.
        max_flops: Likewise. A sliced square has no samples and no moments of real variables.

    Returns:
        A circuit that is not normalised, and stays a square under any update.

    Raises:
        StructureError: If `f` is not structured, or its leaves cannot be multiplied.
        TooLargeError: As for `multiply`.

    Example:
        >>> f = pc.from_factors([((0,), [3, -4j])], signed=True)
        >>> np.asarray(pc.marginals(pc.square(f)), float).round(2).tolist()
        [[0.36, 0.64]]
    """
    if not isinstance(f, SignedCircuit):
        return power(f, 2, max_bytes=max_bytes, max_flops=max_flops)
    require_circuit(own := unchecked(f))
    amplitude, conjugate = whole(own), _conjugate(own)
    other = amplitude if conjugate is own else whole(conjugate)
    parts = own.structure.parts, conjugate.structure.parts
    both = Combined(conjugate.weights, conjugate.leaves, (amplitude, other), parts)
    regular = _on_own_vtree(both, max_bytes) if max_flops is None else None
    blueprint = regular or product_blueprint(both, max_bytes, max_flops)
    structure = Structure(
        blueprint.parts(max_bytes, "Squaring this circuit", _WAY_OUT),
        generative=False,
        model=Square(amplitude),
        columns=own.structure.columns,
    )
    check_closed_form(result := blueprint.circuit(structure))
    return result


def _on_own_vtree(both: Combined, max_bytes: float) -> Blueprint | None:
    """The square layer by layer, if all terms share a vtree and that fits.

    A searched order can have fewer flops, but its many shapes take ten times as long to compile.
    """
    if (vtree := both.operands[0].structure.vtree) is None:
        return None
    found: list[Blueprint] = []
    banks, spent = Banks(both.weights, both.leaves), 0
    for pair in itertools.product(*both.parts):
        check_parts(len(both.parts[0]) ** 2, len(found), spent, vtree.num_vars, max_bytes)
        found.append(cheapest(on_own_vtrees(pair, banks), banks, max_bytes))
        if not found[-1].fits(max_bytes):
            return None
        banks, spent = found[-1].banks, spent + found[-1].least_bytes
    blueprint = total(found, max_bytes)
    return blueprint if blueprint.fits(max_bytes) else None


def _conjugate(f: Circuit) -> Circuit:
    """A circuit with one more bank for each complex one, and graphs that read those instead."""
    if not any(map(is_complex_bank, (*f.weights, *f.leaves))):
        return f
    weights, leaves = list(f.weights), list(f.leaves)
    new_weights, new_leaves = np.arange(len(weights)), np.arange(len(leaves))
    for i, leaf in enumerate(f.leaves):
        if is_complex_bank(leaf):
            new_leaves[i] = len(leaves)
            leaves.append(ConjugateLeaf(len(leaves) - i, leaf.shape, _support(leaf)))  # type: ignore[attr-defined]
    for i, bank in enumerate(f.weights):
        read, derived = bank.leaf_bank(), isinstance(bank, SignedDerivedWeights)
        if derived or is_complex_bank(bank if read is None else f.leaves[read]):
            new_weights[i] = len(weights)
            weights.append(ConjugateWeights(len(weights) - i, bank.size, _support(bank)))
    starts = weight_starts(Circuit(tuple(weights), (), f.structure))

    def moved(factors: tuple[Factor, ...], new: np.ndarray) -> tuple[Factor, ...]:
        return tuple(Factor(int(new[bank]), axes) for bank, axes in factors)

    def conjugated(graph: Graph) -> Graph:
        patterns = tuple(
            p._replace(tables=moved(p.tables, new_weights), leaves=moved(p.leaves, new_leaves))
            for p in graph.patterns
        )
        monomials, used = graph.monomials.copy(), graph.monomials >= 0
        banks = np.searchsorted(starts, monomials[used], "right") - 1
        monomials[used] += starts[new_weights[banks]] - starts[banks]
        return dataclasses.replace(graph, patterns=patterns, monomials=monomials)

    structure = Structure(tuple(map(conjugated, f.structure.parts)))
    return Circuit(tuple(weights), tuple(leaves), structure)


def _support(bank: object) -> Constant | None:
    return None if (mask := bank.nonzero()) is None else Constant(mask)  # type: ignore[attr-defined]
