"""Reads probabilistic sentential decision diagrams (Kisa et al., 2014) from .psdd files."""

import math

import jax.numpy as jnp
import numpy as np

from jaxpc.circuit.build import sparse_graph
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.leaves import Categorical
from jaxpc.circuit.weights import Weights, on_device
from jaxpc.errors import FormatError
from jaxpc.io.files import MAX_FILE_BYTES, PathLike
from jaxpc.io.listing import (
    ROUNDING,
    Listing,
    counted_fields,
    expect,
    literal,
    log_complement,
    log_total,
    log_weight,
    unknown_kind,
    variable,
)
from jaxpc.io.vtree import as_vtree, describe, leaf_of
from jaxpc.structure.vtree import Vtree
from jaxpc.util.frozen import Constant


def read_psdd(
    path: PathLike, vtree: Vtree | PathLike | None = None, *, max_bytes: float = MAX_FILE_BYTES
) -> Circuit:
    """Reads a .psdd file, gzipped or not. The file's variable 1 becomes variable 0.

    If every node's weights add to 1 within 2e-6, they are renormalised in float64 and the circuit
    is known to be normalised. Otherwise they are kept as they are.

    Args:
        path: The file.
        vtree: A vtree or the path of one, which the circuit must respect. By default it is inferred
            from the nodes' scopes.
        max_bytes: The limit on the length of the text.

    Returns:
        A structured circuit over binary variables, with the file's weights as parameters.

    Raises:
        FormatError: If the file is malformed or contradicts the vtree.
    """
    regions = _Regions(None if vtree is None else as_vtree(vtree, max_bytes))
    diagram, num_elements = _Diagram(regions), 0
    with Listing[int](path, "psdd", max_bytes) as file:
        for kind, fields in file:
            if kind == "L":
                state = diagram.literal(*literal(expect(fields, "id, vtree id, literal")[2]))
            elif kind == "T":
                logs = _terminal_logs(fields)
                state = diagram.terminal(variable(fields[2]), logs)
            elif kind == "D":
                elements = counted_fields(fields, 2, 3)
                num_elements += len(elements) // 3
                state = diagram.decision(
                    [file.child(name) for name in elements[0::3]],
                    [file.child(name) for name in elements[1::3]],
                    [log_weight(field) for field in elements[2::3]],
                )
            else:
                raise unknown_kind(kind, "LTD")
            file.define(fields[0], state)
        circuit = diagram.circuit(file.root())
        file.check_count(elements=num_elements)
    return circuit


def _terminal_logs(fields: list[str]) -> tuple[float, float]:
    """The log probabilities of false and true. Most writers give only the second."""
    if len(fields) == 5:
        return log_weight(fields[3]), log_weight(fields[4])
    true = log_weight(expect(fields, "id, vtree id, variable, log probability")[3])
    return log_complement(true), true


class _Regions:
    """The nodes of a vtree that is given, or that grows as the file's elements join scopes."""

    def __init__(self, vtree: Vtree | None) -> None:
        self.given = vtree is not None
        self.variable: list[int] = []
        self.leaves: dict[int, int] = {}
        self.children: dict[int, tuple[int, int]] = {}
        self.parent: dict[int, int] = {}
        if vtree is not None:
            for entry in np.column_stack([vtree.variable, vtree.left, vtree.right]).tolist():
                self._add(*entry)

    def _add(self, var: int, left: int = -1, right: int = -1) -> None:
        region = len(self.variable)
        self.variable.append(var)
        if var >= 0:
            self.leaves[var] = region
        else:
            self.children[region] = left, right
            self.parent[left] = self.parent[right] = region

    def leaf(self, var: int) -> int:
        if not self.given and var not in self.leaves:
            self._add(var)
        return leaf_of(self.leaves, var)

    def join(self, left: int, right: int) -> int:
        if left == right:
            raise FormatError(f"a prime and its sub are both over {describe(self.scope(left))}.")
        if left not in self.parent and right not in self.parent:
            self._add(-1, left, right)
        if self.parent.get(left) != self.parent.get(right):
            known = left if left in self.parent else right
            sibling = sum(self.children[self.parent[known]]) - known
            a, b, c, d = (describe(self.scope(each)) for each in (left, right, known, sibling))
            source = "the vtree" if self.given else "an earlier element"
            raise FormatError(
                f"an element pairs variables {a} with {b}, but {source} pairs {c} with {d}."
            )
        return self.parent[left]

    def scope(self, region: int) -> np.ndarray:
        below = [region]
        for each in below:
            below.extend(self.children.get(each, ()))
        return np.array([self.variable[each] for each in below if each not in self.children])


class _Diagram:
    """Collects states and edges for `sparse_graph`. Weights never leave log space."""

    def __init__(self, regions: _Regions) -> None:
        self.regions = regions
        self.region: list[int] = []
        self.edges: list[tuple[int, int, int]] = []
        self.logs: list[float] = []
        self.totals: list[float] = []
        self.units: list[tuple[float, float]] = []
        # Literals and lone elements have nothing to train, so their copies are one state.
        self.literals: dict[tuple[int, bool], int] = {}
        self.lone: dict[tuple[int, int], int] = {}
        self.largest = float(jnp.finfo(jnp.result_type(float)).max)

    def literal(self, var: int, value: bool) -> int:
        if (var, value) not in self.literals:
            logs = (-math.inf, 0.0) if value else (0.0, -math.inf)
            self.literals[var, value] = self.terminal(var, logs)
        return self.literals[var, value]

    def terminal(self, var: int, logs: tuple[float, float]) -> int:
        self._check_range(list(logs))
        total = log_total(logs)
        self.units.append((logs[0] - total, logs[1] - total) if total > -math.inf else (0.0, 0.0))
        weight = 0.0 if abs(total) <= ROUNDING else total
        return self._state(self.regions.leaf(var), [len(self.units) - 1], [-1], [weight])

    def decision(self, primes: list[int], subs: list[int], logs: list[float]) -> int:
        if not logs:
            raise FormatError("a decision node needs at least one element.")
        splits = [(self.region[p], self.region[s]) for p, s in zip(primes, subs, strict=True)]
        region = self.regions.join(*splits[0])
        for split in splits:
            if split != splits[0]:
                a, b, c, d = (describe(self.regions.scope(each)) for each in (*splits[0], *split))
                raise FormatError(
                    f"one element pairs variables {a} with {b}, but another pairs {c} with {d}."
                )
        if splits[0] != self.regions.children[region]:
            primes, subs = subs, primes
        if logs == [0.0]:
            state = self.lone.setdefault((primes[0], subs[0]), len(self.region))
            if state < len(self.region):
                return state
        self._check_range(logs)
        return self._state(region, primes, subs, logs)

    def _check_range(self, logs: list[float]) -> None:
        for log in logs:
            if self.largest < abs(log) < math.inf:
                raise FormatError(f"the log weight {log} needs float64. Enable `jax_enable_x64`.")

    def _state(self, region: int, lefts: list[int], rights: list[int], logs: list[float]) -> int:
        state = len(self.region)
        self.region.append(region)
        self.edges += [(state, left, right) for left, right in zip(lefts, rights, strict=True)]
        self.logs += logs
        self.totals.append(log_total(logs))
        return state

    def circuit(self, root: int) -> Circuit:
        regions, region = self.regions, np.array(self.region)
        if left_out := regions.leaves.keys() - regions.scope(region[root]).tolist():
            source = "the vtree" if regions.given else "the file"
            raise FormatError(
                f"the last node, the root, lacks variables {describe(np.array([*left_out]))} of "
                f"{source}. Is the file cut short?"
            )
        # Learners leave unused nodes in their files, whose weights must not become parameters.
        used = np.zeros(len(region), bool)
        used[root] = True
        for (state, left, right), log in zip(self.edges[::-1], self.logs[::-1], strict=True):
            if used[state] and right >= 0 and log > -math.inf:
                used[left] = used[right] = True
        edges, logs = np.array(self.edges), np.array(self.logs)
        live = used[edges[:, 0]] & (logs > -math.inf)
        edges, logs, number = edges[live], logs[live], np.cumsum(used) - 1
        inner = edges[:, 2] >= 0
        edges[:, 0], edges[inner, 1:] = number[edges[:, 0]], number[edges[inner, 1:]]
        kept, edges[~inner, 1] = np.unique(edges[~inner, 1], return_inverse=True)
        units = np.array(self.units)[kept if len(kept) else [0]]
        region, totals = region[used], np.array(self.totals)[used]

        if normalized := bool((np.abs(totals) <= ROUNDING).all()):
            logs = logs - totals[edges[:, 0]]
        free = (np.bincount(edges[:, 0], minlength=len(region))[edges[:, 0]] > 1) | (logs != 0)
        groups = np.unique(edges[free, 0], return_inverse=True)[1].astype(np.int32)
        weights = Weights(on_device(logs[free], float), None, Constant(groups), normalized)
        graph = sparse_graph(
            np.array(regions.variable),
            np.zeros(len(regions.variable), int),
            np.array([(each, *pair) for each, pair in regions.children.items()]),
            region,
            np.column_stack([edges, np.where(free, np.cumsum(free) - 1, -1)]),
        )
        support = units > -math.inf
        logits = on_device(np.where(support, units, 0), float)
        leaf = Categorical(Weights(logits, None if support.all() else Constant(support)))
        structure = Structure((graph,), unit_mass=normalized)
        return Circuit((weights,) if free.any() else (), (leaf,), structure)
