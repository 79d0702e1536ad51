"""What products and mixtures share: putting circuits' banks side by side."""

from collections.abc import Sequence

import numpy as np

from jaxpc.circuit.build import shift_banks
from jaxpc.circuit.circuit import Circuit, require_circuit, with_structure
from jaxpc.circuit.leaves import FiniteLeaf
from jaxpc.errors import StructureError
from jaxpc.transforms.normalize import undivided


def with_shared_banks(circuits: Sequence[Circuit]) -> list[Circuit]:
    """The same functions over one list of banks. A circuit given twice stays tied to itself."""
    weights: tuple = ()
    leaves: tuple = ()
    structures = {}
    for given in circuits:
        require_circuit(given)
        if id(given) not in structures:
            circuit = undivided(given)
            shifts = len(weights), sum(bank.size for bank in weights), len(leaves)
            parts = tuple(shift_banks(part, *shifts) for part in circuit.structure.parts)
            structures[id(given)] = with_structure(circuit, parts=parts).structure
            weights, leaves = weights + circuit.weights, leaves + circuit.leaves
    _check_domains(circuits)
    return [Circuit(weights, leaves, structures[id(given)]) for given in circuits]


def _check_domains(circuits: Sequence[Circuit]) -> None:
    seen: list[tuple[str, np.ndarray]] = []
    for circuit in circuits:
        for factors, columns in circuit.structure.inputs:
            leaf, variables = circuit.leaves[factors[0].bank], circuit.variables[columns]
            finite = isinstance(leaf, FiniteLeaf)
            domain = f"{leaf.categories} categories" if finite else f"{type(leaf).__name__} leaves"  # type: ignore[attr-defined]
            for other, others in seen:
                if other != domain and (shared := np.intersect1d(variables, others)).size:
                    raise StructureError(
                        f"Variable {shared[0]} has {other} in one circuit and {domain} in another."
                    )
            seen.append((domain, variables))
