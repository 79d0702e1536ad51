"""The circuit pytree."""

import abc
import dataclasses
import html
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.columns import Columns
from jaxpc.circuit.graph import Factor, Graph
from jaxpc.circuit.labels import Label
from jaxpc.circuit.leaves import FiniteLeaf, Leaf
from jaxpc.circuit.parameters import Shapes, parameter_shapes, require_numbers, require_shapes
from jaxpc.circuit.weights import AbstractWeights, float_type, small_banks_logs
from jaxpc.structure.vtree import Vtree
from jaxpc.util.arrays import offsets
from jaxpc.util.frozen import Frozen


class HasBanks(Protocol):
    @property
    def weights(self) -> Sequence[AbstractWeights]: ...

    @property
    def leaves(self) -> Sequence[Leaf]: ...


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operand(Frozen):
    """A circuit that another was made from, and whose banks are among the other's.

    Attributes:
        structure: Its structure, which counts its banks from 0.
        weights: The start and stop of its weight banks in the other circuit.
        leaves: The same for its leaf banks.
    """

    structure: "Structure"
    weights: tuple[int, int]
    leaves: tuple[int, int]

    def of(self, owner: HasBanks) -> "Circuit":
        """The operand, with the parameters that its owner has now."""
        weights = shifted_banks(
            owner.weights[slice(*self.weights)], -self.weights[0], -self.leaves[0]
        )
        return Circuit(weights, tuple(owner.leaves[slice(*self.leaves)]), self.structure)

    def shifted(self, weights: int, leaves: int) -> "Operand":
        """The operand of an owner that has so many more banks in front."""
        (a, b), (c, d) = self.weights, self.leaves
        return Operand(self.structure, (a + weights, b + weights), (c + leaves, d + leaves))

    @property
    def inner(self) -> list["Operand"]:
        """Its own operands, within the same owner's banks."""
        return [each.shifted(self.weights[0], self.leaves[0]) for each in self.structure.operands]

    def as_built(self) -> "Operand":
        """The operand before any restructuring, without the banks that this added."""
        if (original := self.structure.original) is None:
            return self
        graphs = {"parts": original.structure.parts, "slices": original.structure.slices}
        own = dataclasses.replace(self.structure, original=None, **graphs)  # type: ignore[arg-type]
        moved = original.shifted(self.weights[0], self.leaves[0])
        return dataclasses.replace(moved, structure=own)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Frozen):
    """What a circuit stands for, whichever graph evaluates it. Each kind of model is a subclass."""

    def complete_values(self, circuit: "Circuit", x: Array, lengths: Any) -> Array | None:
        """The logs of rows with nothing unobserved, if the model has a shorter way than its graph.

        They are not divided by the mass. Past a row's `lengths`, if given, `x` may hold anything.
        """
        return None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Structure(Frozen):
    """All of a circuit but its parameters. The flags hold for every value of those.

    Attributes:
        parts: Graphs over the same variables, whose values are added. Only a mixture has several.
        unit_mass: The sum of the parts is known to have mass 1.
        divided: The circuit is the sum of the parts divided by its mass: see `normalize`.
        deterministic: The circuit is known to be deterministic. False means not known.
        generative: Each derivation's weight is a product of one model's conditional probabilities,
            so that EM applies. A product of two trainable circuits is not.
        model: What the parts are a plan for. It is None where the graph says all there is to say,
            as for explicit nodes and latent trees.
        original: If the circuit was restructured, the parts and banks that it was built with. They
            define the latents, and are what later transformations are planned from.
        columns: The variables' names and their values' labels, if they have any.
        slices: For each part, the dense indices that the engine loops over to save memory; or
            empty if there are none. This changes no result.
        compact: It was built under a `max_bytes` that leaves no room for the engine's tiles. This
            changes no result, and is not saved.
    """

    parts: tuple[Graph, ...]
    unit_mass: bool = False
    divided: bool = False
    deterministic: bool = False
    generative: bool = True
    model: Model | None = None
    original: Operand | None = None
    columns: Columns | None = None
    slices: tuple[tuple[int, ...], ...] = ()
    compact: bool = False

    @property
    def operands(self) -> tuple[Operand, ...]:
        """Those of a product or a mixture."""
        return getattr(self.model, "operands", ())

    @property
    def needs_division(self) -> bool:
        """Whether the circuit differs from the sum of its parts."""
        return self.divided and not self.unit_mass

    @cached_property
    def vtree(self) -> Vtree | None:
        first, *others = (part.vtree for part in self.parts)
        agree = first is not None and all(v is not None and first.same_splits(v) for v in others)
        return first if agree else None

    @cached_property
    def inputs(self) -> list[tuple[tuple[Factor, ...], np.ndarray]]:
        """Each product of leaf banks in the first part, with the columns of `x` that it reads."""
        graph = self.parts[0]
        patterns = graph.layer_pattern[graph.leaf_layers]
        return [
            (graph.patterns[pattern].leaves, np.flatnonzero(patterns == pattern))
            for pattern in np.unique(patterns)
        ]


class Circuit(eqx.Module):
    """A smooth, decomposable circuit: a non-negative function, normalised or not.

    Every pytree leaf is a float array of unconstrained parameters, so `jax.jit`, `jax.grad`,
    `jax.vmap` and optax take a circuit as it is. Build one with `hmm`, `from_nodes` and the like.

    Attributes:
        weights: The banks of sum weights.
        leaves: The banks of leaf distributions.
        structure: Everything that is not a parameter. It is static under `jax.jit`.

    Example:
        >>> model = pc.random_hmm(jax.random.key(0), 8, hidden=4, categories=3)
        >>> model.num_vars, model.num_parameters
        (8, 32)
        >>> type(jax.grad(pc.log_prob)(model, np.zeros(8, int))).__name__
        'Circuit'
    """

    weights: tuple[AbstractWeights, ...]
    leaves: tuple[Leaf, ...]
    structure: Structure = eqx.field(static=True)
    # Mapping over a pytree keeps this, which is how a stack or a wrong table is noticed.
    _shapes: Shapes = eqx.field(static=True, default=(), kw_only=True)

    def __post_init__(self) -> None:
        self._shapes = parameter_shapes(self)

    @property
    def vtree(self) -> Vtree | None:
        """The vtree that the circuit respects, or None if it is not structured."""
        return self.structure.vtree

    @property
    def variables(self) -> np.ndarray:
        """The variables in increasing order. Column `i` of any `x` is `variables[i]`."""
        return self.structure.parts[0].variables

    @property
    def columns(self) -> dict[Label, tuple[Label, ...] | None] | None:
        """Each variable's name with its labels (None for numbers), or None if it has no names."""
        own = self.structure.columns
        return None if own is None else dict(zip(own.names, own.labels, strict=True))

    @property
    def num_vars(self) -> int:
        """The number of variables."""
        return len(self.variables)

    @property
    def categories(self) -> np.ndarray:
        """Each variable's number of values, or 0 where there are infinitely many."""
        categories = np.zeros(self.num_vars, int)
        for factors, columns in self.structure.inputs:
            leaf = self.leaves[factors[0].bank]
            categories[columns] = leaf.categories if isinstance(leaf, FiniteLeaf) else 0
        return categories

    @property
    def depth(self) -> int:
        """The most products on a path from the root to a leaf."""
        return max(int(part.heights[-1]) for part in self.structure.parts)

    @property
    def size(self) -> int:
        """The number of weighted edges, were every dense layer written out as in the paper."""
        return sum(part.size for part in self.structure.parts)

    @property
    def num_parameters(self) -> int:
        """The number of trainable scalars. One that is tied counts once."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self))

    def __repr__(self) -> str:
        kind = "not structured" if self.vtree is None else "structured"
        return (
            f"Circuit({self.num_vars:,} variables, {kind}, depth {self.depth:,}, "
            f"size {self.size:,}, {self.num_parameters:,} parameters)"
        )

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


class DerivedWeights(AbstractWeights):
    """Weights that follow from other banks of their circuit, and have no parameters themselves."""

    @abc.abstractmethod
    def derive(self, circuit: Circuit) -> Float[Array, "..."]:
        """The log weights."""

    @abc.abstractmethod
    def shifted(self, weights: int, leaves: int) -> Self:
        """The bank for a circuit that has so many more banks in front."""

    def log_weights(self) -> Float[Array, "..."]:
        raise TypeError("Derived weights need their circuit: use `bank_logs`.")


def bank_logs(circuit: Circuit, bank: int) -> Float[Array, "..."]:
    """The logs of one bank of weights, in the circuit's precision."""
    own = circuit.weights[bank]
    logs = own.derive(circuit) if isinstance(own, DerivedWeights) else own.log_weights()
    return logs.astype(float_dtype(circuit))


def logs_of_banks(circuit: Circuit, banks: Iterable[int]) -> dict[int, Float[Array, "..."]]:
    """`bank_logs` of each. A Bayesian network has a small bank for every shape of table."""
    own, dtype = {bank: circuit.weights[bank] for bank in sorted(banks)}, float_dtype(circuit)
    small = small_banks_logs(own)
    return {b: small[b].astype(dtype) if b in small else bank_logs(circuit, b) for b in own}


def shifted_banks(
    banks: Sequence[AbstractWeights], weights: int, leaves: int
) -> tuple[AbstractWeights, ...]:
    return tuple(b.shifted(weights, leaves) if isinstance(b, DerivedWeights) else b for b in banks)


def with_structure(circuit: Circuit, **changes: Any) -> Circuit:
    """The same parameters under a structure with some fields replaced."""
    require_shapes(circuit, circuit._shapes)
    structure = dataclasses.replace(circuit.structure, **changes)
    return Circuit(circuit.weights, circuit.leaves, structure)


def float_dtype(circuit: Circuit) -> np.dtype:
    """The precision that the circuit computes in: its widest parameter's, and float32 at least.

    Without parameters it is JAX's default.
    """
    return float_type(*jax.tree.leaves(circuit))


def widened(circuit: Circuit) -> Circuit:
    """The circuit with every parameter in the precision that it computes in."""
    dtype = float_dtype(circuit)
    return jax.tree.map(lambda parameter: jnp.asarray(parameter, dtype), circuit)


def weight_starts(circuit: HasBanks) -> np.ndarray:
    """Where each weight bank starts in the numbering that monomials use, then the total."""
    return offsets(np.array([bank.size for bank in circuit.weights], int))


def monomial_logs(circuit: Circuit, monomials: np.ndarray) -> Float[Array, " monomials"]:
    """The log of each product of weights."""
    starts, dtype = weight_starts(circuit), float_dtype(circuit)
    banks = np.searchsorted(starts, monomials, "right") - 1
    pieces, positions = [jnp.zeros(1, dtype)], np.zeros(monomials.shape, np.int32)
    for bank in np.unique(banks[monomials >= 0]):
        shift = sum(piece.size for piece in pieces) - starts[bank]
        positions[banks == bank] = monomials[banks == bank] + shift
        pieces.append(bank_logs(circuit, bank).reshape(-1))
    return jnp.concatenate(pieces)[positions].sum(1)


def require_circuit(value: object) -> None:
    """Raises unless the value is one circuit, whose parameters are valid where they can be read."""
    if not isinstance(value, Circuit):
        advice = getattr(type(value), "_as_circuit_advice", "")
        raise TypeError(f"Expected a Circuit, but got {type(value).__name__}.{advice}")
    require_shapes(value, value._shapes)
    require_numbers(value)
