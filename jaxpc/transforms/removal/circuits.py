"""Removes variables from each of a circuit's operands if it can, and else from its graphs."""

import dataclasses
import warnings

import jax
import numpy as np

from jaxpc.circuit.circuit import Circuit, Model, Operand, Structure, with_structure
from jaxpc.circuit.model import Mixture, Product, Square, as_built
from jaxpc.circuit.signed import as_signed
from jaxpc.engine.compile.price import price
from jaxpc.errors import TooLargeError
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.combine import combine
from jaxpc.transforms.normalize import InverseMass, replace_divisions
from jaxpc.transforms.operands import with_operands
from jaxpc.transforms.removal import dense, sparse
from jaxpc.transforms.removal.banks import Removal, SourceMass
from jaxpc.transforms.restructure import restructure_parts
from jaxpc.transforms.square import square
from jaxpc.util.budget import Budget

_WAY_OUT = "The queries' `observed` gives the same numbers without building a circuit."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reduced(Model):
    """Another circuit without some of its variables. That one's banks come first, and name them."""

    source: Operand


def removed(
    circuit: Circuit, removal: Removal, max_bytes: float, any_scale: bool = False
) -> Circuit:
    """The function of the other variables. With `any_scale`, it may be off by a constant factor."""
    stays = ~np.isin(circuit.variables, removal.variables)
    if stays.all():
        return circuit
    if circuit.structure.original is not None:
        result = removed(as_built(circuit), removal, max_bytes, any_scale)
        return _restructured_as(circuit, result, max_bytes)
    own, summing = circuit.structure, removal.values is None
    # A sum leaves the mass as it was, so a division by that can come afterwards.
    if summing or any_scale or not own.needs_division:
        circuit = with_structure(circuit, divided=False)
    if isinstance(own.model, Square) and not summing and not circuit.structure.needs_division:
        # Fixing values commutes with squaring, and the amplitude's tables are far smaller.
        amplitude = removed(own.model.amplitude.of(circuit), removal, max_bytes)
        result = square(as_signed(amplitude), max_bytes=max_bytes)
    elif _distributes(circuit.structure, removal):
        inner = any_scale and isinstance(own.model, Product)
        each = {
            o: removed(o.of(circuit), removal, max_bytes, inner)
            for o in dict.fromkeys(own.operands)
        }
        result = with_operands(circuit, [each[operand] for operand in own.operands], max_bytes)
    else:
        result = _from_graphs(circuit, removal, max_bytes)
    return with_structure(
        result,
        unit_mass=own.unit_mass and summing,
        divided=own.divided and summing,
        deterministic=own.deterministic and not summing,
        columns=own.columns and own.columns.select(np.flatnonzero(stays).tolist()),
    )


def _restructured_as(source: Circuit, result: Circuit, max_bytes: float) -> Circuit:
    """The result on the projections of the source's vtrees, unless that would pass the limit."""
    vtrees = [part.vtree.restrict(result.variables)[0] for part in source.structure.parts]  # type: ignore[union-attr]
    try:
        return restructure_parts(result, vtrees, max_bytes)
    except TooLargeError as error:
        warnings.warn(f"The result does not keep the restructured vtree. {error}", stacklevel=4)
        return result


def _distributes(structure: Structure, removal: Removal) -> bool:
    """Whether the variables can be taken out of each operand, which must keep at least one."""
    if structure.needs_division or not isinstance(structure.model, Product):
        return isinstance(structure.model, Mixture) and not structure.needs_division
    scopes = [operand.structure.parts[0].variables for operand in structure.operands]
    shared = sum(np.isin(removal.variables, scope) for scope in scopes) > 1
    emptied = any(np.isin(scope, removal.variables).all() for scope in scopes)
    return not emptied and not (removal.values is None and np.any(shared))


def _from_graphs(circuit: Circuit, removal: Removal, max_bytes: float) -> Circuit:
    combined, own = combine([circuit]), circuit.structure
    circuit = Circuit(combined.weights, combined.leaves, Structure(combined.parts[0]))
    banks = Banks(replace_divisions(circuit, SourceMass), circuit.leaves)
    budget, parts = Budget(max_bytes, "Taking these variables out", _WAY_OUT), []
    for graph in circuit.structure.parts:
        method = dense if graph.is_dense and graph.is_structured else sparse
        parts.append(method.without_variables(circuit, graph, removal, banks, budget))
    Budget(max_bytes, budget.task, _WAY_OUT).check(sum(price(part).bytes for part in parts))
    # EM leaves out an `InverseMass` that depends on the parameters, but not a `SourceMass`.
    divisors = [b.operand.of(circuit) for b in circuit.weights if isinstance(b, InverseMass)]
    generative = own.generative and not jax.tree.leaves(divisors)
    model = Reduced(combined.operands[0])
    return banks.circuit(
        Structure(tuple(parts), generative=generative, model=model, compact=own.compact)
    )
