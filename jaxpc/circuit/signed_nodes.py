"""From a signed circuit to explicit nodes."""

import collections
from typing import Any

import jax
import numpy as np

from jaxpc.circuit import nodes
from jaxpc.circuit.circuit import Circuit, bank_logs, widened
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.inputs import Inputs, bank_tables, find_inputs
from jaxpc.circuit.nodes import Node, Product, Sum
from jaxpc.circuit.signed_banks import (
    ConjugateLeaf,
    ConjugateWeights,
    SignedCategorical,
    SignedDerivedWeights,
    SignedWeights,
)


def signed_terms(
    circuit: Circuit, graph: Graph, leaf_nodes: Any
) -> tuple[list[Node], list[complex]]:
    """The children and weights of an expanded graph's root.

    Args:
        circuit: The graph's owner.
        graph: A result of `expand`.
        leaf_nodes: From inputs that are not finite to their nodes and their log masses.
    """
    all_inputs, edge_block = find_inputs(graph)
    count = int(graph.state_starts[-1])
    built: list[Any] = [None] * count
    masses = [np.ones(count)]
    for inputs in all_inputs:
        if inputs.is_finite(circuit):
            made, logs = _finite_nodes(circuit, inputs, graph.variables), 0.0 * inputs.which
        else:
            made, logs = leaf_nodes(circuit, inputs, graph.variables)
        built += made
        masses.append(np.exp(logs))
    banks = [_weights(circuit, bank).ravel() for bank in range(len(circuit.weights))]
    out, left, right = graph.global_edges()
    left = np.where(left < 0, count + edge_block, left)
    weights = np.concatenate([*banks, [1.0]])[graph.monomials].prod(1)[graph.edge_weight]
    weights = weights * np.concatenate(masses)[left]

    sums: dict[int, dict[tuple[int, int], complex]] = collections.defaultdict(dict)
    for state, a, b, weight in zip(*(e.tolist() for e in (out, left, right, weights)), strict=True):
        sums[state][a, b] = sums[state].get((a, b), 0) + weight
    products: dict[tuple[int, int], Node] = {}
    children: list[Node] = []
    own: list[complex] = []
    for state, terms in sorted(sums.items()):
        children = [
            built[a] if b < 0 else products.setdefault((a, b), Product((built[a], built[b])))
            for a, b in terms
        ]
        own = list(terms.values())
        is_leaf = own == [1] and not isinstance(children[0], Product)
        built[state] = children[0] if is_leaf else Sum(children, np.array(own))
    return children, own


def _finite_nodes(circuit: Circuit, inputs: Inputs, variables: np.ndarray) -> list[Node]:
    units = zip(inputs.banks, inputs.all_bank_units(), strict=True)
    table = np.prod([_table(circuit, bank)[unit[:, 0]] for bank, unit in units], 0)
    blocks = zip(variables[inputs.column].tolist(), inputs.which.tolist(), strict=True)
    return [nodes.Categorical(variable, table[page]) for variable, page in blocks]


def _weights(circuit: Circuit, bank: int) -> np.ndarray:
    own = circuit.weights[bank]
    if isinstance(own, ConjugateWeights):
        return _weights(circuit, bank - own.back).conj()
    if (leaf := own.leaf_bank()) is not None:
        return _table(circuit, leaf)
    if isinstance(own, SignedWeights):
        return _masked(own)
    if isinstance(own, SignedDerivedWeights):
        wide = own.derive_signed(widened(circuit))
        return np.asarray(wide.body) * np.exp2(np.asarray(wide.exponent, float))
    return np.exp(np.asarray(bank_logs(circuit, bank), float))


def _table(circuit: Circuit, bank: int) -> np.ndarray:
    own = circuit.leaves[bank]
    if isinstance(own, ConjugateLeaf):
        return _table(circuit, bank - own.back).conj()
    if isinstance(own, SignedCategorical):
        return _masked(own.table).reshape(-1, own.categories)
    return np.exp(np.asarray(bank_tables(circuit, [bank])[0], float))


def _masked(bank: SignedWeights) -> np.ndarray:
    values = np.asarray(jax.device_get(bank.values()), float if bank.imag is None else complex)
    return values if bank.support is None else values * bank.support.array
