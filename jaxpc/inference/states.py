"""Reads latent states off the engine's results for one piece of a circuit."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpc.circuit.circuit import Circuit, float_dtype
from jaxpc.circuit.model import sources
from jaxpc.circuit.weights import is_readable
from jaxpc.engine.batches import map_chunks
from jaxpc.engine.descend import Choices
from jaxpc.engine.evaluate import log_values
from jaxpc.engine.feeds import log_offset
from jaxpc.engine.flows import Flows
from jaxpc.engine.rows import Rows
from jaxpc.errors import StructureError
from jaxpc.inference.evidence import Evidence
from jaxpc.inference.parts import Piece
from jaxpc.inference.state_numbers import numbering


def require_states(circuit: Circuit, given: Evidence) -> None:
    if given.lengths is not None and not numbering(circuit).modelled.all():
        raise StructureError(
            "The leaves of a logical circuit differ from length to length, so it has no latent "
            "states for rows of unequal length. Multiply it with a model, or use `marginals`."
        )


def joining_variables(circuit: Circuit, given: Evidence) -> tuple[int, ...]:
    """The variables that several operands of a product have, and that some row may leave out."""
    require_states(circuit, given)
    if given.complete or not circuit.structure.operands:
        return ()
    open_ = np.ones(circuit.num_vars, bool)
    if is_readable((given.observed, given.lengths)):
        ends = circuit.num_vars if given.lengths is None else np.asarray(given.lengths)[:, None]
        open_ = (~np.asarray(given.observed) & (np.arange(circuit.num_vars) < ends)).any(0)
    shared = np.zeros(circuit.num_vars, bool)
    for source in sources(circuit):
        shared |= sum(np.isin(circuit.variables, graph.variables) for graph in source.graphs) > 1
    return tuple(circuit.variables[open_ & shared].tolist())


def piece_values(piece: Piece) -> Float[Array, " row"]:
    return log_values(piece.circuit, piece.rows) + log_offset(piece.circuit)


def piece_posteriors(piece: Piece) -> tuple[Float[Array, " row"], Float[Array, "row column state"]]:
    circuit, states, flows = piece.circuit, piece.states, Flows(piece.circuit, piece.rows)
    width = 1 + max(int(own.max()) for own in states)
    places = [own.column[:, None] * width + s for own, s in zip(flows.inputs, states, strict=True)]
    in_order = np.arange(circuit.num_vars * width).reshape(-1, width)

    def one_chunk(rows: Rows) -> tuple[Array, Array]:
        values, found = flows(rows)
        if len(found) == 1 and np.array_equal(places[0], in_order):
            return values, found[0].swapaxes(0, 1)
        total = jnp.zeros((in_order.size, len(values)), float_dtype(circuit))
        for place, flow in zip(places, found, strict=True):
            total = total.at[place].add(flow.swapaxes(1, 2))
        return values, total.T.reshape(-1, *in_order.shape)

    values, posteriors = map_chunks(one_chunk, flows.chunk_size, piece.rows)
    return values + log_offset(circuit), posteriors


def chosen_states(
    piece: Piece, choices: Choices, variables: int
) -> Int[Array, "row draw variable"]:
    """What the piece's states in these derivations add to those of the whole circuit."""
    states = np.concatenate([each.ravel() for each in piece.states])
    width = piece.states[0].shape[1]
    plain = np.array_equal(states, np.arange(len(states)) % width)
    own = choices % width if plain else jnp.asarray(states)[choices]
    own *= piece.stride.astype(np.int32)[None, None]
    if np.array_equal(piece.columns, np.arange(variables)):
        return own
    return jnp.zeros((*own.shape[:2], variables), np.int32).at[:, :, piece.columns].add(own)
