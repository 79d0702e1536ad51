"""Banks of real or complex numbers. They have no logs, so a query that reads logs refuses them."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxpc.circuit.circuit import Circuit, DerivedWeights, HasBanks
from jaxpc.circuit.leaves import FiniteLeaf
from jaxpc.circuit.weights import AbstractWeights, float_type, is_traced, on_device
from jaxpc.errors import StructureError
from jaxpc.util.frozen import Constant


def refuse_signs(what: str = "This query") -> NoReturn:
    raise StructureError(
        f"{what} needs non-negative weights, but the circuit holds a square. A square's terms can "
        "be negative, so it has no latent states and no best derivation. It does have likelihoods, "
        "marginals, moments, samples, products and gradients."
    )


class SignedWeights(AbstractWeights):
    """Trainable weights of any sign, held as they are. One that is 0 still has a gradient.

    Attributes:
        real: The real parts.
        imag: The imaginary parts, or None for real weights. As two real arrays, complex weights
            need no conjugation by an optimiser.
        support: False at weights that are 0 whatever their parameters.
    """

    real: Float[Array, "..."]
    imag: Float[Array, "..."] | None = None
    support: Constant | None = eqx.field(static=True, default=None)
    _refused: ClassVar = ((np.inf, -np.inf),) * 2

    @classmethod
    def from_parts(cls, *parts: Any) -> Self:
        """From the real parts, and the imaginary ones if there are any."""
        return cls(*(on_device(part, float_type(*parts)) for part in parts))  # type: ignore[arg-type]

    def values(self) -> Inexact[Array, "..."]:
        """The weights, with no regard for `support`."""
        dtype = float_type(self.real, self.imag)
        real = jnp.asarray(self.real, dtype)
        return real if self.imag is None else jax.lax.complex(real, jnp.asarray(self.imag, dtype))

    def log_weights(self) -> NoReturn:
        refuse_signs()

    @property
    def size(self) -> int:
        return self.real.size

    def nonzero(self) -> np.ndarray | None:
        return None if self.support is None else self.support.array


class ConjugateWeights(AbstractWeights):
    """The complex conjugate of the weight bank that is `back` places before this one."""

    back: int = eqx.field(static=True)
    entries: int = eqx.field(static=True)
    support: Constant | None = eqx.field(static=True, default=None)

    def log_weights(self) -> NoReturn:
        refuse_signs()

    @property
    def size(self) -> int:
        return self.entries

    def nonzero(self) -> np.ndarray | None:
        return None if self.support is None else self.support.array


class SignedDerivedWeights(DerivedWeights):
    """Derived weights that are negative or complex if the banks that they read are."""

    @abc.abstractmethod
    def derive_signed(self, circuit: Circuit) -> Any:
        """The weights of a widened circuit, as the engine's `Wide` numbers."""


class SignedLeaf(FiniteLeaf):
    """Units that are any functions of a variable with finitely many values."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the units, and then the number of values."""
        raise NotImplementedError

    def log_table(self) -> NoReturn:
        refuse_signs()

    @property
    def categories(self) -> int:
        return self.shape[-1]

    @property
    def normalized(self) -> bool:
        return False


class SignedCategorical(SignedLeaf):
    """A trainable table for each unit, with the values along its last axis."""

    table: SignedWeights

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.real.shape

    def nonzero(self) -> np.ndarray | None:
        return self.table.nonzero()


class ConjugateLeaf(SignedLeaf):
    """The complex conjugate of the leaf bank that is `back` places before this one."""

    back: int = eqx.field(static=True)
    table_shape: tuple[int, ...] = eqx.field(static=True)
    support: Constant | None = eqx.field(static=True, default=None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table_shape

    def nonzero(self) -> np.ndarray | None:
        return None if self.support is None else self.support.array


def table_shape(leaf: FiniteLeaf) -> tuple[int, ...]:
    """The shape of any finite leaf's table, which is not computed."""
    if isinstance(leaf, SignedLeaf):
        return leaf.shape
    return jax.eval_shape(type(leaf).log_table, leaf).shape


def has_signs(circuit: HasBanks) -> bool:
    """Whether any bank is signed, as in a square."""
    banks = *circuit.weights, *circuit.leaves
    return any(isinstance(bank, SignedWeights | SignedLeaf) for bank in banks)


def require_no_signs(circuit: HasBanks, what: str) -> None:
    if has_signs(circuit):
        refuse_signs(what)


def is_complex_bank(bank: Any) -> bool:
    own = bank.table if isinstance(bank, SignedCategorical) else bank
    if isinstance(own, SignedWeights):
        return own.imag is not None
    return isinstance(own, ConjugateWeights | ConjugateLeaf)


def has_complex_values(circuit: HasBanks) -> bool:
    """Whether some complex bank is outside every square."""
    for banks in circuit.weights, circuit.leaves:
        pairs = [(i, i - bank.back) for i, bank in enumerate(banks) if hasattr(bank, "back")]
        squared = {position for pair in pairs for position in pair}
        if any(is_complex_bank(bank) for i, bank in enumerate(banks) if i not in squared):
            return True
    return False


def signed_parts(tables: Sequence[Any], name: str) -> list[list[Any]]:
    """The tables' real parts, and their imaginary parts if any is complex.

    Args:
        tables: Arrays or lists, which must be finite unless they are traced.
        name: What an error calls a table. Any `{}` in it is replaced by the table's position.
    """
    arrays = [jnp.asarray(table) if is_traced(table) else np.asarray(table) for table in tables]
    for number, array in enumerate(arrays):
        if not is_traced(array) and (bad := ~np.isfinite(array.astype(complex))).any():
            index = np.argwhere(bad)[0].tolist()
            raise ValueError(
                f"{name.format(number)} must be finite, but entry {index} is {array[*index]}."
            )
    if not any(map(np.iscomplexobj, arrays)):
        return [[array.real for array in arrays]]
    return [[array.real for array in arrays], [array.imag for array in arrays]]


def signed_weights(values: Any, name: str) -> SignedWeights:
    """A bank of these numbers. `name` is what an error calls them."""
    return SignedWeights.from_parts(*(part for [part] in signed_parts([values], name)))
