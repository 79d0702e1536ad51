"""The chain machine on scores of any range, against the forward-backward algorithm in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import paths
import pytest
from reference import assert_close
from scipy.special import logsumexp

import jaxpc as pc
from jaxpc.circuit.chains import Chain
from jaxpc.circuit.weights import Weights

ROWS, STEPS, STATES = 3, 9, 5


def log_mass(prior, moves, scores):
    """Each state has one value to emit, whose weight is its score."""
    prior, moves, scores = (Weights(x, normalized=False) for x in (prior, moves, scores[..., None]))
    chain = Chain(STATES, STEPS, 1, moves.logits.ndim == 3, True)
    return pc.log_partition(chain.circuit((prior, moves), (pc.leaves.Categorical(scores),)))


def forward_backward(prior, moves, scores):
    """The log mass, and its gradients in the prior, in each step's table and in the scores."""
    moves = np.broadcast_to(moves, (STEPS - 1, STATES, STATES))
    ahead, behind = [prior + scores[0]], [np.zeros(STATES)]
    for step in range(1, STEPS):
        ahead.append(logsumexp(ahead[-1][:, None] + moves[step - 1], 0) + scores[step])
        behind.insert(0, logsumexp(moves[-step] + (scores[-step] + behind[0])[None], 1))
    ahead, behind, mass = np.array(ahead), np.array(behind), logsumexp(ahead[-1])
    shift = mass if mass > -np.inf else 0
    states = np.exp(ahead + behind - shift)
    pairs = np.exp(ahead[:-1, :, None] + moves + (scores + behind)[1:, None] - shift)
    return mass, states[0], pairs, states


@pytest.mark.parametrize("tied", [True, False], ids=["one table", "a table for each row and step"])
@pytest.mark.parametrize("large", [False, True], ids=["small steps", "as large steps"])
def test_values_and_gradients_at_any_range_with_exact_zeros(tied, large, monkeypatch):
    for limit in ["_MANY_ROWS", "_LARGE_STEP"] * large:
        monkeypatch.setattr(f"jaxpc.engine.machines.chain.{limit}", 0)
    shapes = [STATES], [STATES] * 2 if tied else [ROWS, STEPS - 1, STATES, STATES]
    rng, verdicts = np.random.default_rng(0), []

    @jax.jit
    def ours(logs, cotangent):
        values, pullback = jax.vjp(jax.vmap(log_mass, (None, None if tied else 0, 0)), *logs)
        return values, *pullback(cotangent)

    with paths.forced(paths.SCALED, paths.CHAIN) as reached:
        for trial, spread in enumerate(np.repeat([1, 10, 20, 40, 300], 12)):
            logs = [
                np.where(
                    rng.random(shape) < trial % 4 / 6, -np.inf, spread * rng.normal(size=shape)
                )
                for shape in (*shapes, [ROWS, STEPS, STATES])
            ]
            prior, moves, scores = (np.float64(np.float32(each)) for each in logs)
            each = [
                forward_backward(prior, moves if tied else moves[r], scores[r]) for r in range(ROWS)
            ]
            masses, first, pairs, states = map(np.array, zip(*each, strict=True))
            weights, size = rng.normal(size=ROWS), 10.0 ** (30 * (trial % 3 - 1))
            values, *found = ours(list(map(np.float32, logs)), np.float32(size * weights))
            verdicts.append(reached())
            assert_close(values, masses, atol=1e-5 * spread)
            pairs = np.einsum("r,rtij->ij" if tied else "r,rtij->rtij", weights, pairs)
            expected = weights @ first, pairs, weights[:, None, None] * states
            for own, theirs in zip(found, expected, strict=True):
                assert_close(np.float64(own) / size, theirs, atol=2e-5 * spread)
            assert not np.asarray(found[2])[scores == -np.inf].any()
    # Zeros alone never need log space, and the widest scores do.
    assert all(verdicts[:12]) and not any(verdicts[-12:])


def test_a_vmap_over_rows_alone_is_one_batch():
    model, x = (
        pc.random_hmm(jax.random.key(0), 50, hidden=32, categories=3),
        jnp.zeros((7, 50), int),
    )
    text = jax.jit(jax.vmap(pc.log_prob, (None, 0))).lower(model, x).as_text()
    assert "7x32xf32" in text and "7x1x32xf32" not in text


def test_the_slope_in_a_probability_far_below_the_floor():
    emission, x = np.float32([[0.9, 0.1], [0.3, 0.7]]), np.array([0, 1, 1, 0])

    def by_circuit(p):
        moves = jnp.array([[1 - p, p], [0.5, 0.5]])
        return pc.log_prob(pc.hmm([0.5, 0.5], moves, emission, len(x)), x)

    with paths.forced(paths.SCALED, paths.CHAIN) as reached:
        slope = jax.jit(jax.grad(by_circuit))
        assert_close(slope(1e-36), slope(1e-12), rtol=1e-4)
        assert reached()
