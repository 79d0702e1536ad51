"""Scopes of explicit nodes, and whether they are smooth and decomposable."""

import numbers
import random
from collections import Counter

from jaxpc.circuit.nodes import Node, Product, Sum, bottom_up
from jaxpc.errors import StructureError

# A scope is its size and the sum of a random 128-bit number for each variable. Sets would take
# quadratic time and memory on a chain.
Scope = tuple[int, int]


def join(*scopes: Scope) -> Scope:
    return sum([scope[0] for scope in scopes]), sum([scope[1] for scope in scopes])


def find_scopes(order: list[Node]) -> dict[Node, Scope]:
    """Each node's scope. Raises StructureError unless the graph is smooth and decomposable."""
    draw = random.Random(0).getrandbits
    singletons: dict[int, Scope] = {}
    scopes: dict[Node, Scope] = {}
    consistent = True
    for node in order:
        if isinstance(node, Sum | Product):
            if not len(node.children):
                raise StructureError(f"A {type(node).__name__} node has no children.")
            parts = [scopes[child] for child in node.children]
            scopes[node] = join(*parts) if isinstance(node, Product) else parts[0]
            consistent &= isinstance(node, Product) or len(set(parts)) == 1
        else:
            if not isinstance(node.var, numbers.Integral) or not 0 <= node.var < 2**31:
                raise ValueError(f"A leaf's variable must be an integer from 0, not {node.var!r}.")
            scopes[node] = singletons.setdefault(node.var, (1, draw(128)))
    # In a smooth graph, a variable that any product repeats is repeated at the root.
    if not consistent or scopes[order[-1]][0] != len(singletons):
        raise StructureError(" ".join(violations(order[-1]).values()))
    return scopes


def violations(root: Node) -> dict[str, str]:
    """For "smooth" and "decomposable", if the graph is not, a sentence on the first fault."""
    found: dict[str, str] = {}
    bits: dict[int, int] = {}
    masks: dict[Node, int] = {}
    order = bottom_up(root)
    readers = Counter(child for node in order for child in getattr(node, "children", ()))
    for node in order:
        if not isinstance(node, Sum | Product):
            masks[node] = 1 << bits.setdefault(node.var, len(bits))
            continue
        union, repeated, common = 0, 0, -1
        for child in node.children:
            mask = masks[child]
            union, repeated, common = union | mask, repeated | (union & mask), common & mask
            readers[child] -= 1
            if not readers[child]:
                del masks[child]
        masks[node] = union
        if isinstance(node, Product) and repeated:
            name, faulty, fault = "decomposable", repeated, "two children of a product share"
        elif isinstance(node, Sum) and union & ~common:
            name, faulty, fault = "smooth", union & ~common, "only some children of a sum have"
        else:
            continue
        if name not in found:
            variable = list(bits)[faulty.bit_length() - 1]
            found[name] = f"The graph is not {name}: {fault} variable {variable}."
    return found


def binary_parents(partitions: set[frozenset[Scope]], first: dict[Scope, int]) -> dict | None:
    """A vtree that refines every partition, as each scope's parent, or None if none does.

    Args:
        partitions: The ways in which products split their scopes.
        first: Each scope's smallest variable. The vtree's new scopes are added to it.
    """
    by_scope: dict[Scope, set[Scope]] = {}
    for parts in partitions:
        by_scope.setdefault(join(*parts), set()).update(parts)
    parent: dict[Scope, Scope] = {}
    shortcut: dict[Scope, Scope] = {}

    def top(scope: Scope) -> Scope:
        path = []
        while scope in shortcut:
            path.append(scope)
            scope = shortcut[scope]
        shortcut.update(dict.fromkeys(path, scope))
        return scope

    for scope in sorted(by_scope):
        clusters = sorted({top(part) for part in by_scope[scope]}, key=first.__getitem__)
        if join(*clusters) != scope:
            return None
        while len(clusters) > 1:
            merged = []
            for left, right in zip(clusters[::2], clusters[1::2], strict=False):
                both = parent[left] = parent[right] = join(left, right)
                shortcut[left] = shortcut[right] = both
                first[both] = first[left]
                merged.append(both)
            clusters = merged + clusters[2 * len(merged) :]
    return parent
