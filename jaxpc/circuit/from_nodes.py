"""From explicit nodes to a circuit, through the paper's form: binary products under sums."""

import heapq
from collections.abc import Hashable
from typing import Literal, overload

import jax
import numpy as np

from jaxpc.circuit import leaves, nodes
from jaxpc.circuit.build import sparse_graph
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.nodes import Node, Product, Scope, Sum, binary_parents, find_scopes, join
from jaxpc.circuit.signed import SignedCircuit, as_signed
from jaxpc.circuit.signed_banks import SignedCategorical, signed_parts, signed_weights
from jaxpc.circuit.weights import (
    DOUBLE_ROUNDING,
    Weights,
    checked_weights,
    on_device,
    rounding_of_sum,
)
from jaxpc.errors import StructureError
from jaxpc.util.frozen import Constant

# A sum, as the weight of each product (left state, right state) or leaf (unit, -1) in it.
Terms = dict[tuple[int, int], float]


@overload
def from_nodes(root: Node, *, signed: Literal[False] = False) -> Circuit: ...
@overload
def from_nodes(root: Node, *, signed: Literal[True]) -> SignedCircuit: ...
def from_nodes(root: Node, *, signed: bool = False) -> Circuit | SignedCircuit:
    """The circuit that a smooth, decomposable graph of `jaxpc.nodes` computes.

    Products may have any number of children, sums may lie under sums, and weights need not add
    to 1. The result is structured whenever some vtree fits the graph. Zero weights stay zero.

    Args:
        root: The graph's output.
        signed: Whether weights and categorical leaves may hold negative or complex numbers. The
            result is then a `SignedCircuit`, in which the weights of zero can be trained too.

    Returns:
        A circuit. If the weights of every sum and leaf add to 1, within the rounding of their
        precision, it stays normalised in training.

    Raises:
        StructureError: If the graph is not smooth or not decomposable.
        ValueError: If a weight is not finite, or is negative without `signed`, or if a leaf's
            parameters are invalid.

    Example:
        >>> from jaxpc.nodes import Categorical, Product, Sum
        >>> zeros = Product([Categorical(0, [1, 0]), Categorical(1, [1, 0])])
        >>> ones = Product([Categorical(0, [0, 1]), Categorical(1, [0, 1])])
        >>> twins = pc.from_nodes(Sum([zeros, ones], [0.3, 0.7]))
        >>> print(f"{np.exp(pc.log_prob(twins, [1, 1])):.2f}")
        0.70
    """
    if signed:
        return as_signed(_SignedImporter(logical=False).circuit(root))
    return _Importer(logical=False).circuit(root)


def logical_from_nodes(root: Node) -> Circuit:
    """Reads sums as "or" and categorical leaves as sets of values. Nothing is trainable."""
    return _Importer(logical=True).circuit(root)


def _adds_to_one(total: float, weights: object) -> bool:
    return abs(total - 1) < DOUBLE_ROUNDING or abs(total - 1) < rounding_of_sum(weights)


class _Importer:
    def __init__(self, logical: bool) -> None:
        self.logical = logical
        self.first: dict[Scope, int] = {}
        self.states: list[tuple[Scope, Terms]] = []
        self.bare: dict[tuple[int, int], int] = {}
        self.splits: dict[frozenset[Scope], tuple[Scope, Scope]] = {}
        self.banks: dict[Hashable, list] = {}
        self.family: dict[int, Hashable] = {}
        self.literals: dict[tuple[int, bytes], int] = {}

    def circuit(self, root: Node) -> Circuit:
        order = nodes.bottom_up(root)
        scopes = find_scopes(order)
        partitions = set()
        for node in order:
            if not isinstance(node, Sum | Product):
                self.first[scopes[node]] = node.var
            elif isinstance(node, Product) and len(node.children) > 1:
                partitions.add(sides := frozenset([scopes[child] for child in node.children]))
                self.first[scopes[node]] = min([self.first[side] for side in sides])
        self.parents = binary_parents(partitions, self.first)

        terms: dict[Node, Terms] = {}
        states: dict[Node, int] = {}
        for node in order:
            if isinstance(node, Sum):
                terms[node] = self._sum(node, terms)
            elif not isinstance(node, Product):
                terms[node] = self._leaf(node)
            elif len(node.children) == 1:
                terms[node] = terms[node.children[0]]
            else:
                for child in node.children:
                    if child not in states:
                        states[child] = self._state(scopes[child], terms[child])
                terms[node] = {self._product([states[child] for child in node.children]): 1.0}
        self.states.append((scopes[root], terms[root]))
        return self._assemble()

    def _sum(self, node: Sum, terms: dict[Node, Terms]) -> Terms:
        weights = self._sum_weights(node)
        if weights.shape != (len(node.children),):
            raise ValueError(
                f"A sum has {len(node.children)} children but weights of shape {weights.shape}."
            )
        total: Terms = {}
        for child, weight in zip(node.children, weights.tolist(), strict=True):
            for term, inner in terms[child].items():
                total[term] = total.get(term, 0.0) + weight * inner
        return total

    def _sum_weights(self, node: Sum) -> np.ndarray:
        weights = checked_weights(node.weights, "A sum's weights")
        return weights / mass if _adds_to_one(mass := weights.sum(), node.weights) else weights

    def _state(self, scope: Scope, terms: Terms) -> int:
        # A lone term of weight 1 has nothing to train, so its copies can be one state.
        if len(terms) == 1 and 1.0 in terms.values():
            [(left, right)] = terms
            key = left, right if right >= 0 else -1 - self.first[scope]
            if self.bare.setdefault(key, len(self.states)) < len(self.states):
                return self.bare[key]
        self.states.append((scope, terms))
        return len(self.states) - 1

    def _product(self, states: list[int]) -> tuple[int, int]:
        """Multiplies states two at a time, along the vtree if there is one."""
        if len(states) > 2 and self.parents is not None:
            waiting: dict[Scope, int] = {}
            heap = [(self.states[state][0], state) for state in states]
            heapq.heapify(heap)
            while len(heap) + len(waiting) > 2:
                scope, state = heapq.heappop(heap)
                if (parent := self.parents[scope]) in waiting:
                    heapq.heappush(heap, (parent, self._merge(waiting.pop(parent), state)))
                else:
                    waiting[parent] = state
            states = [*waiting.values(), *(state for _, state in heap)]
        elif len(states) > 2:
            states.sort(key=lambda state: self.first[self.states[state][0]])
            while len(states) > 2:
                states.append(self._merge(states.pop(-2), states.pop()))
        return self._oriented(*states)

    def _merge(self, left: int, right: int) -> int:
        sides = self.states[left][0], self.states[right][0]
        self.first.setdefault(join(*sides), min(self.first[side] for side in sides))
        return self._state(join(*sides), {self._oriented(left, right): 1.0})

    def _oriented(self, left: int, right: int) -> tuple[int, int]:
        """The pair in the order in which its split was first seen."""
        sides = self.states[left][0], self.states[right][0]
        same = self.splits.setdefault(frozenset(sides), sides) == sides
        return (left, right) if same else (right, left)

    def _leaf(self, node: nodes.Categorical | nodes.Gaussian | nodes.Input) -> Terms:
        if isinstance(node, nodes.Input):
            return {(self._unit(node.var, jax.tree.structure(node.leaf), node.leaf), -1): 1.0}
        if isinstance(node, nodes.Gaussian):
            if not (np.isfinite(node.mean) and np.isfinite(node.std) and node.std > 0):
                raise ValueError(f"A Gaussian needs a finite mean and a positive std: {node}.")
            return {(self._unit(node.var, "Gaussian", (node.mean, node.std)), -1): 1.0}
        if np.ndim(node.probs) != 1 or not np.size(node.probs):
            raise ValueError(
                f"The probabilities of variable {node.var} must be a non-empty vector."
            )
        return self._categorical(node, f"The probabilities of variable {node.var}")

    def _categorical(self, node: nodes.Categorical, name: str) -> Terms:
        probs = checked_weights(node.probs, name)
        mass = float(probs.sum())
        probs = probs / mass if mass else np.full(len(probs), 1 / len(probs))
        if self.logical or np.count_nonzero(probs) == 1:
            if (key := (node.var, (probs > 0).tobytes())) not in self.literals:
                self.literals[key] = self._unit(node.var, len(probs), probs)
            unit = self.literals[key]
        else:
            unit = self._unit(node.var, len(probs), probs)
        return {(unit, -1): 1.0 if _adds_to_one(mass, node.probs) else mass}

    def _unit(self, variable: int, family: Hashable, parameters: object) -> int:
        if self.family.setdefault(variable, family) != family:
            names = (
                f"{kind} categories" if isinstance(kind, int) else str(kind)
                for kind in (self.family[variable], family)
            )
            raise StructureError(f"Leaves of variable {variable} disagree: {' and '.join(names)}.")
        self.banks.setdefault(family, []).append(parameters)
        return len(self.banks[family]) - 1

    def _bank(self, family: Hashable, units: list) -> leaves.Leaf:
        if family == "Gaussian":
            return leaves.Gaussian.from_mean_std(*np.array(units, float).T)
        if not isinstance(family, int):
            return jax.tree.map(lambda *fields: on_device(np.stack(fields), float), *units)
        if self.logical:
            return leaves.Indicator(Constant(np.array(units) > 0))
        return leaves.Categorical(Weights.from_probs(np.array(units), "probs", normalized=True))

    def _assemble(self) -> Circuit:
        scopes = sorted({scope for scope, _ in self.states})
        region = {scope: number for number, scope in enumerate(scopes)}
        variable = [self.first[scope] if scope[0] == 1 else -1 for scope in scopes]
        bank_of = {family: number for number, family in enumerate(self.banks)}
        edges, groups = [], []
        values: list[float] = []
        for state, (_, terms) in enumerate(self.states):
            fixed = self.logical or (len(terms) == 1 and 1.0 in terms.values())
            for term, weight in terms.items():
                if self._is_kept(weight):
                    edges.append((state, *term, -1 if fixed else len(values)))
                    if not fixed:
                        values.append(weight)
                        groups.append(state)
        graph = sparse_graph(
            np.array(variable),
            np.array([bank_of.get(self.family.get(var), -1) for var in variable]),
            np.array(
                [[region[join(*s)], region[s[0]], region[s[1]]] for s in self.splits.values()]
            ),
            np.array([region[scope] for scope, _ in self.states]),
            np.array(edges),
        )
        banks = tuple(self._bank(family, units) for family, units in self.banks.items())
        return self._circuit(graph, np.array(values), groups, banks)

    def _is_kept(self, weight: float) -> bool:
        return weight > 0

    def _circuit(self, graph: Graph, values: np.ndarray, groups: list, banks: tuple) -> Circuit:
        sums = (sum(terms.values()) for _, terms in self.states)
        normalized = not self.logical and all(abs(own - 1) < DOUBLE_ROUNDING for own in sums)
        group = np.unique(groups, return_inverse=True)[1]
        weights = Weights.from_probs(values, "Weights", normalized=normalized, groups=group)
        unit_mass = normalized and all(getattr(bank, "normalized", True) for bank in banks)
        structure = Structure((graph,), unit_mass=unit_mass)
        return Circuit((weights,) if len(values) else (), banks, structure)


class _SignedImporter(_Importer):
    """Takes every number as it is. Nothing is normalised, and no zero is dropped."""

    def _sum_weights(self, node: Sum) -> np.ndarray:
        return _checked_numbers(node.weights, "A sum's weights")

    def _categorical(self, node: nodes.Categorical, name: str) -> Terms:
        table = _checked_numbers(node.probs, name)
        return {(self._unit(node.var, len(table), table), -1): 1.0}

    def _bank(self, family: Hashable, units: list) -> leaves.Leaf:
        if not isinstance(family, int):
            return super()._bank(family, units)
        return SignedCategorical(signed_weights(np.array(units), "probs"))

    def _is_kept(self, weight: float) -> bool:
        return True

    def _circuit(self, graph: Graph, values: np.ndarray, groups: list, banks: tuple) -> Circuit:
        weights = (signed_weights(values, "Weights"),) if len(values) else ()
        return Circuit(weights, banks, Structure((graph,), generative=False))


def _checked_numbers(given: object, name: str) -> np.ndarray:
    [real], *imag = signed_parts([given], name)
    return real + 1j * imag[0][0].astype(float) if imag else real.astype(float)
