"""Factor graphs: any product of tables, with some of their indices summed out."""

import dataclasses
import graphlib
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxpc.circuit.arguments import distribution
from jaxpc.circuit.circuit import Circuit, Model, Structure, bank_logs, weight_starts
from jaxpc.circuit.columns import Columns
from jaxpc.circuit.labels import Label, listed
from jaxpc.circuit.network import FIRST_LATENT, Network
from jaxpc.circuit.signed import as_signed
from jaxpc.circuit.signed_banks import SignedWeights, signed_parts
from jaxpc.circuit.weights import Weights, float_type, is_traced
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.planning.choose import plan_network
from jaxpc.util.arrays import stack_padded
from jaxpc.util.budget import MAX_BYTES

Scope = tuple[Label, ...]
_WAY_OUT = "The price grows with the treewidth of the factors, and with their numbers of values."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Factors(Model):
    """Tables of one shape are the pages of one weight bank.

    Attributes:
        scopes: The names of each table's indices.
        places: Each table's bank and page.
        latents: The indices that are summed out.
        directed: Whether it is a Bayesian network, with each table's own variable last.
        order: If given, the variables' names in the order of the circuit's columns.
    """

    scopes: tuple[Scope, ...]
    places: tuple[tuple[int, int], ...]
    latents: Scope = ()
    directed: bool = False
    order: Scope = ()

    @cached_property
    def variables(self) -> Scope:
        """The indices that are not latents, in the order of the circuit's columns."""
        if self.order:
            return self.order
        scopes = [scope[-1:] for scope in self.scopes] if self.directed else self.scopes
        hidden = set(self.latents)
        shown = dict.fromkeys(name for scope in scopes for name in scope if name not in hidden)
        return tuple(shown if isinstance(next(iter(shown)), str) else sorted(shown))

    def fits(self, circuit: Circuit) -> bool:
        """Whether it describes the circuit's banks and variables, as one from a file may not."""
        sizes: dict[Label, int] = {}
        for scope, (bank, page) in zip(self.scopes, self.places, strict=False):
            arrays = jax.tree.leaves(circuit.weights[bank : bank + 1]) if bank >= 0 else []
            if not arrays or arrays[0].ndim != 1 + len(scope) or not 0 <= page < len(arrays[0]):
                return False
            for name, size in zip(scope, arrays[0].shape[1:], strict=True):
                if sizes.setdefault(name, size) != size:
                    return False
        return (
            len(self.scopes) == len(self.places)
            and bool(set(sizes) - set(self.latents))
            and set(sizes) == {*self.latents, *self.variables}
            and [sizes[name] for name in self.variables] == circuit.categories.tolist()
        )

    def table_names(self) -> list[str]:
        """What `parameters` calls each table."""
        if self.directed:
            return [str(scope[-1]) for scope in self.scopes]
        return [f"factor.{number}" for number in range(len(self.scopes))]

    def complete_values(self, circuit: Circuit, x: Array, lengths: Any) -> Array | None:
        """Without latents, a row reads one entry of each table."""
        if self.latents or lengths is not None:
            return None
        column = {name: position for position, name in enumerate(self.variables)}
        banks = [bank_logs(circuit, bank) for bank in range(1 + max(self.places)[0])]
        starts, width = weight_starts(circuit), max(map(len, self.scopes))
        columns, strides = np.zeros((2, len(self.scopes), width), np.int32)
        first = np.zeros(len(self.scopes), np.int32)
        for table, (scope, (bank, page)) in enumerate(zip(self.scopes, self.places, strict=True)):
            shape = banks[bank].shape[1:]
            columns[table, : len(scope)] = [column[name] for name in scope]
            strides[table, : len(scope)] = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
            first[table] = starts[bank] + page * math.prod(shape)
        codes, sizes = x.astype(jnp.int32), circuit.categories.astype(np.int32)[None]
        valid = (codes.astype(x.dtype) == x) & (codes >= 0) & (codes < sizes)
        offsets = (jnp.where(valid, codes, 0)[:, columns] * strides[None]).sum(2, dtype=jnp.int32)
        total = jnp.concatenate([bank.ravel() for bank in banks])[first[None] + offsets].sum(1)
        return jnp.where(valid.all(1) & (total != -jnp.inf), total, -jnp.inf)


def from_factors(
    factors: Iterable[tuple[Sequence[int | str], ArrayLike]],
    *,
    latents: Iterable[int | str] = (),
    log: bool = False,
    directed: bool = False,
    signed: bool = False,
    max_bytes: float = MAX_BYTES,
    max_flops: float | None = None,
) -> Any:
    """The circuit for a product of tables, such as a Markov random field. Loops are allowed.

    Its vtree comes from a search for the cheapest order of contraction. Without latents it is
    deterministic, so `mode` and `entropy` are exact.

    Args:
        factors: Pairs of a scope and a table, which has one axis for each index in the scope and
            may be traced. Indices are all integers, or all strings. Integers are the variables'
            numbers. Strings name the circuit's columns, in the order in which they first occur.
        latents: The indices to sum out. The rest are the circuit's variables.
        log: Whether the tables hold logs, with -inf for a zero.
        directed: Whether this is a Bayesian network. Each table is then the distribution of the
            last index in its scope given the others, and named columns are in the tables' order.
            With `log`, each distribution is the softmax of its logits.
        signed: Whether they may hold negative or complex numbers, for a `SignedCircuit`.
        max_bytes: The limit on the memory for one example.
        max_flops: If given, the limit on the operations for one example, as for `multiply`.

    Returns:
        A circuit that is not normalised. Its `parameters` are `factor.0`, `factor.1` and so on. A
        Bayesian network stays normalised, names each table after its variable, and learns by EM.

    Raises:
        ValueError: If a table does not fit its scope or holds a number that is no weight, an index
            has two sizes, a latent is in no scope, or there is no variable. If `directed`, also
            for a cycle, an index without exactly one table, or a row that does not add to 1.
        TooLargeError: If the best order found passes a limit. The message gives the price.

    Example:
        >>> agree = [[2.0, 1.0], [1.0, 2.0]]
        >>> triangle = pc.from_factors([((0, 1), agree), ((1, 2), agree), ((2, 0), agree)])
        >>> print(f"{np.exp(pc.log_partition(triangle)):.0f}")
        28
    """
    scopes, tables = read_factors(factors)
    if signed:
        if log or directed:
            raise ValueError(
                "Signed tables are neither logs nor probabilities: drop `log` and `directed`."
            )
        real, *imag = signed_parts(tables, "The table of factor {}")
        model, stacks = stacked(scopes, real, latents)
        others = (stacked(scopes, part, model.latents)[1] for part in imag)
        banks = tuple(map(SignedWeights.from_parts, stacks, *others))
        return as_signed(factor_circuit(model, banks, max_bytes, max_flops))
    model, stacks = stacked(scopes, tables, latents)
    if directed:
        require_acyclic(scopes)
    build = Weights.from_logits if log else Weights.from_probs

    def bank(values: Any, name: str) -> Weights:
        if directed and not log:
            return distribution(values, name)
        return build(values, name, normalized=directed)

    def check_each() -> None:
        for number, table in enumerate(tables):
            if not is_traced(table):
                bank(table, f"The table of factor {number}")

    # Thousands of tables are checked faster in stacks, unless a traced one hides the rest.
    if is_traced(stacks):
        check_each()
    try:
        weights = tuple(bank(stack, "A table") for stack in stacks)
    except ValueError:
        check_each()
        raise
    model = dataclasses.replace(model, directed=bool(directed))
    return factor_circuit(model, weights, max_bytes, max_flops)


def require_acyclic(scopes: Sequence[Scope]) -> None:
    """Raises unless each index is last in one scope, and none is its own ancestor."""
    parents: dict[Label, Scope] = {}
    for number, scope in enumerate(scopes):
        if not scope:
            raise ValueError(f"Factor {number} has an empty scope, so it is no variable's table.")
        if scope[-1] in parents:
            raise ValueError(f"Variable {scope[-1]!r} has two tables: it is last in two scopes.")
        parents[scope[-1]] = scope[:-1]
    if lacking := [name for scope in scopes for name in scope if name not in parents]:
        raise ValueError(f"Variable {lacking[0]!r} has no table: it is last in no scope.")
    if cycle := find_cycle(parents):
        raise ValueError(f"The network has a cycle through {listed(cycle)}.")


def find_cycle(parents: Mapping[Any, Iterable[Any]]) -> list[Any]:
    """The variables on some directed cycle, or none if there is no cycle."""
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        return error.args[1][:-1]
    return []


def read_factors(factors: Iterable[Any]) -> tuple[list[Scope], list[Any]]:
    """The scopes and the tables, whose shapes are checked against each other."""
    scopes, tables, sizes = [], [], {}  # type: ignore[var-annotated]
    for number, factor in enumerate(factors):
        if not isinstance(factor, Sequence) or len(factor) != 2:
            raise ValueError(f"Factor {number} must be a pair of a scope and a table.")
        scope = _names(factor[0], f"The scope of factor {number}")
        table = jnp.asarray(factor[1]) if is_traced(factor[1]) else factor[1]
        if len(shape := np.shape(table)) != len(scope) or 0 in shape:
            raise ValueError(f"Factor {number} has the scope {scope} but a table of shape {shape}.")
        for name, size in zip(scope, shape, strict=True):
            if (known := sizes.setdefault(name, (size, number)))[0] != size:
                raise ValueError(
                    f"Index {name!r} has {known[0]} values in factor {known[1]}, and {size} in "
                    f"factor {number}."
                )
        scopes.append(scope)
        tables.append(table)
    if len({isinstance(name, str) for name in sizes}) > 1:
        raise ValueError("Name the factors' indices all by integers, or all by strings.")
    return scopes, tables


def stacked(
    scopes: Sequence[Scope], tables: Sequence[Any], latents: Iterable[Any]
) -> tuple[Factors, list[Any]]:
    """The model, and the tables of each of its banks as one array."""
    hidden, names = _names(latents, "`latents`"), {name for scope in scopes for name in scope}
    if unknown := [name for name in hidden if name not in names]:
        raise ValueError(f"The latent {unknown[0]!r} is in no factor's scope.")
    if len(names) == len(hidden):
        raise ValueError("The factors need at least one variable that is not a latent.")
    banks: dict[tuple[int, ...], tuple[int, list]] = {}
    places = []
    for table in tables:
        bank, pages = banks.setdefault(np.shape(table), (len(banks), []))
        places.append((bank, len(pages)))
        pages.append(table)

    def stack(pages: list) -> Any:
        if is_traced(pages):
            return jnp.stack([jnp.asarray(page, precision) for page in pages])
        own = np.stack([np.asarray(page, float) for page in pages])
        return own.astype(precision) if typed else own

    precision = float_type(*tables)
    # Only arrays of single precision lower it: logs are taken before any other table is rounded.
    typed = precision != jnp.result_type(float)
    return Factors(tuple(scopes), tuple(places), hidden), [stack(p) for _, p in banks.values()]


def factor_circuit(
    model: Factors, weights: Sequence[Any], max_bytes: float, max_flops: float | None = None
) -> Circuit:
    """Plans the model over these banks, whose shapes are `[pages, *table]`."""
    shapes = [jax.tree.leaves(weights[bank])[0].shape[1:] for bank, _ in model.places]
    sizes: dict[Any, int] = {}
    for scope, shape in zip(model.scopes, shapes, strict=True):
        sizes |= zip(scope, shape, strict=True)
    number: dict[Hashable, int] = {name: FIRST_LATENT + i for i, name in enumerate(model.latents)}
    shown: tuple[Any, ...] = model.variables
    named = bool(model.order) or isinstance(shown[0], str)
    number |= {name: i if named else name for i, name in enumerate(shown)}

    count, first = len(model.scopes), len(shown)
    net = Network(
        first + np.arange(count),
        *np.array(model.places).T,
        np.full(count, -1),
        stack_padded([np.array([[number[name] for name in own]], int) for own in model.scopes]),
        stack_padded([np.array([shape], int) for shape in shapes]),
        np.empty((first + count, 0), int),
    )  # type: ignore[call-arg]
    each = np.array([(number[name], sizes[name]) for name in shown]).T
    net = net.with_variables(*each, np.arange(first))  # type: ignore[call-arg]
    blueprint = plan_network(net, Banks(weights, ()), max_bytes, max_flops)
    structure = Structure(
        blueprint.parts(max_bytes, "This product of factors", _WAY_OUT),
        unit_mass=model.directed,
        deterministic=not model.latents,
        generative=model.directed,
        model=model,
        columns=Columns(shown, (None,) * first) if named else None,
    )
    return blueprint.circuit(structure)


def _names(given: Any, what: str) -> Scope:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"{what} must be a sequence of indices, such as ({given!r},).")
    names: list[Label] = []
    for name in given.tolist() if hasattr(given, "tolist") else given:
        whole = isinstance(name, numbers.Integral) and not isinstance(name, bool)
        if not (isinstance(name, str) or (whole and 0 <= name < FIRST_LATENT // 2)):
            raise ValueError(
                f"{what} holds {name!r}, which is no string or integer from 0 to 2**30."
            )
        names.append(int(name) if whole else str(name))
    if len(set(names)) < len(names):
        raise ValueError(f"{what} has an index twice: {tuple(names)}.")
    return tuple(names)
