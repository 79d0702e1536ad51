"""Explicit nodes, which users reach as `jaxpc.nodes`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpc.circuit.leaves import FiniteLeaf, ParametricLeaf


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Categorical:
    """The function `probs[x[var]]`. The probabilities need not add to 1."""

    var: int
    probs: Sequence[float] | np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Gaussian:
    """A normal density over one variable."""

    var: int
    mean: float
    std: float


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Input:
    """One unit of any other family: a leaf whose fields are scalars."""

    var: int
    leaf: ParametricLeaf | FiniteLeaf


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Sum:
    """A weighted sum of nodes with one scope. The weights need not add to 1."""

    children: "Sequence[Node]"
    weights: Sequence[float] | np.ndarray

    def __repr__(self) -> str:
        return f"Sum({len(self.children)} children)"


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Product:
    """A product of nodes with disjoint scopes."""

    children: "Sequence[Node]"

    def __repr__(self) -> str:
        return f"Product({len(self.children)} children)"


Node = Categorical | Gaussian | Input | Sum | Product


def bottom_up(root: Node) -> list[Node]:
    """Every node under `root` once, children before parents."""
    order: list[Node] = []
    finished: dict[Node, bool] = {}
    stack = [(root, False)]
    while stack:
        node, expanded = stack.pop()
        if not isinstance(node, Node):
            raise TypeError(f"Expected a node from jaxpc.nodes, but got {type(node).__name__}.")
        if expanded:
            finished[node] = True
            order.append(node)
        elif node not in finished:
            finished[node] = False
            stack.append((node, True))
            if isinstance(node, Sum | Product):
                stack.extend([(child, False) for child in reversed(node.children)])
        elif not finished[node]:
            raise ValueError(f"The graph has a cycle: {node!r} lies below itself.")
    return order
