"""Annealed importance sampling for a product that is too large to build.

A chain holds one derivation of each operand, which picks one leaf distribution for each of its
variables. At a given *noise*, every such leaf is mixed with that share of the uniform distribution.
At noise 1 the operands are independent, so their masses and samples are exact. At noise 0 the mass
is the product's. In between, the other operands are only scores on an operand's variables, so its
derivation can be redrawn exactly.

Raising leaves to a power would keep their zeros at every power, and a constraint or a PSDD would
freeze the chains. Noise fills those zeros, so each stage's support contains the next one's. That is
all that the weights need to be unbiased.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.inputs import product_table
from jaxpc.circuit.weights import is_traced
from jaxpc.engine.calls import query
from jaxpc.engine.descend import draw_units
from jaxpc.inference.assignments import chosen_units
from jaxpc.inference.operands import Overlap, scored_rows
from jaxpc.util.logspace import log_softmax, logsumexp

# For each operand, the logs of its chosen leaves over the uniform distribution. Padding is 0.
Leaves = tuple[Float[Array, "chain variable value"], ...]

# The noise at time t is (1 - t) to this power, since rare disagreements last until it is tiny.
_POWER = 4
# The trial run that spaces the steps has one step for every so many of the main run.
_STEPS_PER_TRIAL_STEP = 8
# The share of the steps that are spread evenly, in case the trial run missed a hard stretch.
_EVEN_SHARE = 0.2


def trial_steps(steps: int) -> int:
    return -(-steps // _STEPS_PER_TRIAL_STEP)


def anneal(
    key: PRNGKeyArray, circuits: tuple[Circuit, ...], chains: int, steps: int, tick: Callable
) -> tuple[Float[Array, " chain"], Leaves]:
    """Each chain's log weight and last leaves. The mean weight estimates a ratio of masses.

    That is the product's mass over the mass at noise 1. `tick` is called after each eager step.
    """
    trial_key, main_key = jax.random.split(key)
    times = np.linspace(0, 1, trial_steps(steps) + 1, dtype=Overlap.of(circuits).dtype)
    # Steps that were spaced by the same chains that they weight would bias the estimate.
    spreads = _run(trial_key, circuits, chains, times, tick)[1]
    return _run(main_key, circuits, chains, _respaced(times, spreads, steps), tick)[0]


@query(2)
def _respaced(times: Array, spreads: Array, steps: int) -> Array:
    """Times between which the log weights spread equally, which minimises their variance."""
    shares = spreads / jnp.where(spreads.any(), spreads.sum(), 1)
    lengths = jnp.pad(jnp.cumsum((1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)), (1, 0))
    wanted = jnp.linspace(0, lengths[-1], steps + 1, dtype=times.dtype)
    inner = jnp.minimum(jnp.interp(wanted[1:-1], lengths, times), 1 - jnp.finfo(times.dtype).eps)
    return jnp.concatenate([times[:1], inner, times[-1:]])


def _run(
    key: PRNGKeyArray, circuits: tuple[Circuit, ...], chains: int, times: Any, tick: Callable
) -> tuple[tuple[Array, Leaves], Float[Array | np.ndarray, " step"]]:
    """The log weights and leaves at the end, and how far each step spread the log weights."""
    overlap = Overlap.of(circuits)
    shapes = [(chains, len(own), overlap.valid.shape[1]) for own in overlap.columns]
    leaves = tuple(np.zeros(shape, overlap.dtype) for shape in shapes)
    state: Any = np.zeros(chains, overlap.dtype), leaves
    numbers = np.arange(len(times) - 1, dtype=np.int32)
    if is_traced((key, circuits, times)):
        stages = numbers, times[:-1], times[1:]
        return jax.lax.scan(lambda state, own: _step(key, circuits, state, *own), state, stages)
    times, spreads = np.asarray(times), []
    for stage in zip(numbers, times[:-1], times[1:], strict=True):
        state, spread = _step(key, circuits, state, *stage)
        spreads.append(np.asarray(spread))
        tick()
    return state, np.array(spreads)


@query()
def _step(
    key: PRNGKeyArray,
    circuits: tuple[Circuit, ...],
    state: tuple[Array, Leaves],
    number: Array,
    time: Array,
    next_time: Array,
) -> tuple[tuple[Array, Leaves], Array]:
    """Redraws each operand's derivation given the others, and then lowers the noise."""
    overlap, log_weights, leaves = Overlap.of(circuits), state[0], list(state[1])
    noise, next_noise = (1 - time) ** _POWER, (1 - next_time) ** _POWER
    noisy = [_mixed(own, 0, noise) for own in leaves]
    total = overlap.total(noisy)
    keys = jax.random.split(jax.random.fold_in(key, number), len(circuits))
    for i, (circuit, columns) in enumerate(zip(circuits, overlap.columns, strict=True)):
        others, valid = total[:, columns] - noisy[i], overlap.valid[columns]
        scores = _mixed(others, _log_mean(others, valid)[..., None], noise)
        leaves[i] = _draw_leaves(keys[i], circuit, scores, valid)
        noisy[i] = _mixed(leaves[i], 0, noise)
        total = total.at[:, columns].set(others + noisy[i], unique_indices=True)
    after = overlap.total([_mixed(own, 0, next_noise) for own in leaves])
    gains = (_log_mean(after, overlap.valid) - _log_mean(total, overlap.valid)).sum(1)
    # At noise 0, a chain whose leaves contradict each other gains -inf. For spacing the steps, it
    # counts as the loss of one nat.
    spread = jnp.where(gains > -jnp.inf, gains, -1).std()
    return (log_weights + gains, tuple(leaves)), spread


def _mixed(logs: Array, uniform: Array | int, noise: Array) -> Array:
    return jnp.logaddexp(jnp.log1p(-noise) + logs, jnp.log(noise) + uniform)


def _log_mean(logs: Float[Array, "chain variable value"], valid: np.ndarray) -> Array:
    log_counts = np.log(valid.sum(1)).astype(logs.dtype)
    return logsumexp(jnp.where(valid[None], logs, -jnp.inf), 2) - log_counts[None]


def _draw_leaves(key: PRNGKeyArray, circuit: Circuit, scores: Array, valid: np.ndarray) -> Array:
    """An entry of `Leaves`, from one derivation under each row of scores."""
    choices = draw_units(key, circuit, scored_rows(circuit, scores), 1)[1]
    tables = jnp.zeros((len(scores), *valid.shape), scores.dtype)
    for inputs, columns, used, units in chosen_units(circuit, choices):
        if inputs.is_finite(circuit):
            logs = log_softmax(product_table(circuit, inputs.banks, units)).astype(scores.dtype)
            own = jnp.where(used[..., None], logs + float(np.log(logs.shape[-1])), 0)
            tables = tables.at[:, columns, : own.shape[-1]].add(own[:, 0])
    return tables
