"""Which leaf distribution emitted each variable: an HMM's hidden states, for one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpc.circuit.circuit import Circuit, float_dtype
from jaxpc.circuit.inputs import Inputs
from jaxpc.circuit.leaves import Indicator
from jaxpc.engine.descend import Choices, map_best
from jaxpc.engine.evaluate import Flows, Mask, Rows, map_flows
from jaxpc.engine.program import lower_circuit
from jaxpc.engine.sharding import over_row_shards
from jaxpc.inference.derivations import by_column
from jaxpc.inference.evidence import evidence, require_possible
from jaxpc.structure.arrays import unique_rows


def latent_posteriors(
    circuit: Circuit, x: ArrayLike | None = None, observed: ArrayLike | None = None
) -> Float[Array, "*batch variables states"]:
    """For each variable, the posterior of the latent state that selects its leaf distribution.

    These are an HMM's smoothed states, and a hidden Chow-Liu tree's latents. Restructuring and
    logical constraints leave their meaning unchanged. In a product of two models a state is a pair
    in row-major order, and in a mixture the components' states follow one another. For the latents
    of inner vtree nodes, ask for the `marginals` of `augment(circuit)`.

    Impossible evidence raises a ValueError, or under `jax.jit` gives all zeros.
    """
    given = evidence(circuit, x, observed)
    values, posteriors = _posteriors(circuit, given.x, given.observed)
    require_possible(values, given, "condition")
    return given.unflatten(posteriors)


def latent_path(
    circuit: Circuit, x: ArrayLike | None = None, observed: ArrayLike | None = None
) -> Int[Array, "*batch variables"]:
    """The states of `latent_posteriors` in the most likely joint assignment of all latents.

    For an HMM this is the Viterbi path. Unobserved variables are summed out of their leaves.
    Impossible evidence raises a ValueError, or under `jax.jit` gives -1 throughout.
    """
    given = evidence(circuit, x, observed)
    values, path = _path(circuit, given.x, given.observed)
    require_possible(values, given, "condition")
    return given.unflatten(path)


def _first_states(circuit: Circuit) -> tuple[list[np.ndarray], int]:
    """For each group of inputs, the state of each block's first unit; and the most states."""
    taken, firsts = np.zeros(circuit.num_vars, int), []
    for inputs in lower_circuit(circuit).inputs:
        modelled = [not isinstance(circuit.leaves[bank], Indicator) for bank in inputs.banks]
        rows = inputs.rows[:, modelled] if any(modelled) else inputs.rows
        kinds, kind = unique_rows(np.column_stack([inputs.column, rows[inputs.which]]))
        rank = kind - np.searchsorted(kinds[:, 0], inputs.column)
        firsts.append(taken[inputs.column] + rank * inputs.width)
        taken += np.bincount(kinds[:, 0], minlength=len(taken)) * inputs.width
    return firsts, int(taken.max())


@jax.jit
@over_row_shards
def _posteriors(circuit: Circuit, x: Rows, observed: Mask) -> tuple[Array, Array]:
    firsts, states = _first_states(circuit)

    def summarize(rows: int, flows: Flows) -> Array:
        total = jnp.zeros((circuit.num_vars, states, rows), float_dtype(circuit))
        for (inputs, flow), first in zip(flows, firsts, strict=True):
            state = first[:, None] + jnp.arange(inputs.width)
            total = total.at[inputs.column[:, None], state].add(flow.swapaxes(1, 2))
        return jnp.moveaxis(total, 2, 0)

    return map_flows(circuit, x, observed, summarize)


@jax.jit
@over_row_shards
def _path(circuit: Circuit, x: Rows, observed: Mask) -> tuple[Array, Array]:
    firsts, _ = _first_states(circuit)

    def read(group: int, inputs: Inputs, block: Array, unit: Array) -> Array:
        return jnp.asarray(firsts[group])[block] + unit

    def finish(choices: Choices) -> Array:
        return by_column(circuit, choices, read, np.dtype("int32"))

    values, path = map_best(jax.lax.stop_gradient(circuit), x, observed, False, finish)
    return values, jnp.where(values[:, None] > -jnp.inf, path[:, 0], -1)
