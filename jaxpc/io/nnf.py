"""Reads decomposable negation normal forms (Darwiche, 2001) in the .nnf format of c2d."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxpc.circuit.circuit import Circuit, with_structure
from jaxpc.circuit.from_nodes import logical_from_nodes
from jaxpc.circuit.nodes import Categorical, Node, Product, Sum
from jaxpc.errors import FormatError
from jaxpc.io.files import MAX_FILE_BYTES, PathLike
from jaxpc.io.gates import Scopes
from jaxpc.io.listing import Listing, counted_fields, expect, integer, literal, unknown_kind

# Even a variable that the formula leaves out takes two regions, as much memory as so many edges.
_EDGES_PER_VARIABLE = 32


class _Gate(NamedTuple):
    """A smooth subformula.

    Attributes:
        node: Its node, or None for a constant.
        scope: Its variables.
        true: The variables that are true in all its models.
        false: Those that are false in all.
        terms: How many products it is the sum of, which a sum above it will copy.
    """

    node: Node | None
    scope: int = 0
    true: int = 0
    false: int = 0
    terms: int = 1


_TRUE, _FALSE = _Gate(None), _Gate(None, terms=0)


def read_nnf(path: PathLike, *, max_bytes: float = MAX_FILE_BYTES) -> Circuit:
    """Reads an .nnf file of c2d or Dsharp, gzipped or not, as a logical circuit.

    The circuit is smoothed over all the variables that the header counts. The file's variable 1
    becomes variable 0. For a d-DNNF the circuit is 1 on models and 0 elsewhere. Where the children
    of an "or" overlap, a model counts once for each, and `is_deterministic` says so.

    Raises:
        FormatError: If the file is malformed, an "and" is not decomposable, or the text or the
            smoothed circuit passes `max_bytes`.
    """
    formula = _Formula(Scopes(max_bytes))
    with Listing[_Gate](path, "nnf", max_bytes) as file:
        for kind, fields in file:
            if len(file.header) != 3:
                raise FormatError(
                    "the header `nnf nodes edges variables` must come first. Files in d4's own "
                    "format, which has none, cannot be read."
                )
            if kind == "L":
                var, value = literal(expect(fields, "literal")[0])
                if var >= file.header[2]:
                    raise FormatError(
                        f"variable {var + 1} is past the header's {file.header[2]} variables."
                    )
                gate = formula.literal(var, value)
            elif kind == "A":
                gate = formula.conjoin([file.child(name) for name in counted_fields(fields, 0, 1)])
            elif kind == "O":
                names = counted_fields(fields, 1, 1)
                integer(fields[0])  # The variable that the file says is decided. It is not trusted.
                gate = formula.disjoin([file.child(name) for name in names])
            else:
                raise unknown_kind(kind, "LAO")
            file.define(len(file), gate)
        file.check_count()
        file.line = 0
        return formula.circuit(file.root(), file.header[2])


class _Formula:
    def __init__(self, scopes: Scopes) -> None:
        self.scopes = scopes
        self.either = functools.cache(lambda var: Categorical(var, (1.0, 1.0)))
        self.padded: dict[tuple[Node | None, int], _Gate] = {}
        # Whether every "or" so far has two children that imply opposite values of a variable.
        self.decisions_only = True

    def literal(self, var: int, value: bool) -> _Gate:
        bit = self.scopes.of(var)
        node = Categorical(var, (0.0, 1.0) if value else (1.0, 0.0))
        return _Gate(node, bit, true=bit if value else 0, false=0 if value else bit)

    def conjoin(self, gates: list[_Gate]) -> _Gate:
        scope = self.scopes.disjoint_union(gate.scope for gate in gates)
        if _FALSE in gates:
            return _FALSE
        gates = [gate for gate in gates if gate is not _TRUE]
        if len(gates) < 2:
            return gates[0] if gates else _TRUE
        self.scopes.spend(len(gates))
        true = self._fold(operator.or_, (gate.true for gate in gates))
        false = self._fold(operator.or_, (gate.false for gate in gates))
        return _Gate(Product(_nodes(gates)), scope, true, false)

    def disjoin(self, gates: list[_Gate]) -> _Gate:
        if _TRUE in gates:
            return _TRUE
        gates = [gate for gate in gates if gate is not _FALSE]
        if len(gates) < 2:
            return gates[0] if gates else _FALSE
        a, b, *more = gates
        self.decisions_only &= not more and bool(a.true & b.false or a.false & b.true)
        scope = self._fold(operator.or_, (gate.scope for gate in gates))
        gates = [self._pad(gate, scope) for gate in gates]
        self.scopes.spend(terms := sum(gate.terms for gate in gates))
        true = self._fold(operator.and_, (gate.true for gate in gates))
        false = self._fold(operator.and_, (gate.false for gate in gates))
        return _Gate(Sum(_nodes(gates), [1.0] * len(gates)), scope, true, false, terms)

    def _fold(self, combine: Callable[[int, int], int], masks: Iterable[int]) -> int:
        return self.scopes.keep(functools.reduce(combine, masks))

    def _pad(self, gate: _Gate, scope: int) -> _Gate:
        if gate.scope == scope:
            return gate
        if (gate.node, scope) not in self.padded:
            self.scopes.spend((missing := scope ^ gate.scope).bit_count())
            node = Product([*_nodes([gate]), *map(self.either, self.scopes.members(missing))])
            self.padded[gate.node, scope] = gate._replace(node=node, scope=scope, terms=1)
        return self.padded[gate.node, scope]

    def circuit(self, root: _Gate, num_vars: int) -> Circuit:
        if num_vars < 1:
            raise FormatError("the header counts no variables, and a circuit needs at least one.")
        self.scopes.spend(num_vars * _EDGES_PER_VARIABLE)
        mentioned = set(self.scopes.members(root.scope))
        free = [self.either(var) for var in range(num_vars) if var not in mentioned]
        whole = Sum([Product([*_nodes([root]), *free])], [float(root is not _FALSE)])
        return with_structure(logical_from_nodes(whole), deterministic=self.decisions_only)


def _nodes(gates: list[_Gate]) -> list[Node]:
    return [gate.node for gate in gates if gate.node is not None]
