"""Sums of scalars that have exponents, sums of logs, and draws in proportion to their terms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import paths
import pytest
import reference
from reference import assert_close
from scipy import special, stats

import jaxpc as pc
import jaxpc.circuit.weights
from jaxpc.engine.semirings.floating import Floating
from jaxpc.util.draws import draw_category
from jaxpc.util.logspace import log_add, log_softmax


def count_calls(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or function(*given))
    jax.clear_caches()
    return calls


@pytest.mark.parametrize("rows", [1, 700])
@pytest.mark.parametrize("spread", [1, 300, 1e9])
def test_gradients_of_scalars_far_outside_the_range_of_floats(monkeypatch, spread, rows):
    calls, rng = count_calls(monkeypatch, Floating, "share_out"), np.random.default_rng(0)
    source = pc.random_circuit(
        jax.random.key(0), pc.Vtree.random(8, seed=0), hidden=3, categories=2
    )
    x = np.array(list(itertools.product(range(2), repeat=8)))
    logs = (spread * rng.normal(size=(rows, 8, 2))).astype("float32")
    logs[:, 3, 1] = -np.inf
    terms = logs.astype(float)[:, np.arange(8), x].sum(-1)
    terms += np.log(reference.random_circuit_values(source, x))
    shares = np.einsum("rx,xvc->rvc", special.softmax(terms, 1), np.eye(2)[x])

    sparse = pc.from_nodes(pc.to_nodes(source))
    counts, pullback = jax.vjp(jax.jit(lambda logs: pc.log_weighted_count(sparse, logs)), logs)
    assert_close(counts, special.logsumexp(terms, 1), atol=2e-6 * spread)
    assert_close(pullback(jnp.ones(rows))[0], shares, atol=1e-4)
    assert calls


def test_a_deep_chain_of_scalars_needs_no_log_space():
    tables = np.full(2, 0.5), np.eye(2), np.array([[0.9, 0.1], [0.1, 0.9]])
    x = np.array([[0] * 100 + [1] * 300] * 4)
    circuit = pc.from_nodes(pc.to_nodes(pc.hmm(*tables, 400)))
    with paths.forced(paths.SCALED) as reached:
        assert_close(pc.log_prob(circuit, x), reference.hmm_log_prob(*tables, x))
        assert reached()


@pytest.mark.parametrize("rows", [1, 2000])
def test_log_softmax_and_its_derivatives_in_small_tables_and_large(rows):
    logs = np.array([[0.3, -1, 2, 2], [-np.inf, 5e3, 5e3 + 1, -80], [-np.inf] * 4], "float32")
    shares = np.vstack([special.softmax(logs[:2].astype(float), 1), np.zeros(4)])

    def last(row):
        return log_softmax(jnp.tile(row, (rows, 1)))[0, -1]

    assert_close(np.exp(log_softmax(np.tile(logs, (rows, 1))))[:3], shares)
    assert_close(jax.vmap(jax.grad(last))(logs), np.eye(4)[-1] - shares)
    covariance = shares[:, None] * (np.eye(4) - shares[..., None])
    assert_close(jax.vmap(jax.hessian(last))(logs), -covariance)


@pytest.mark.parametrize("categories", [9, 64, 1000])
def test_a_draw_from_many_categories(categories):
    probs = np.random.default_rng(0).dirichlet(np.full(categories, 20)) * (
        np.arange(categories) != 3
    )
    logs = np.broadcast_to(np.float32(reference.log(probs) - 1e3), (20_000, categories))
    counts = np.bincount(draw_category(jax.random.key(0), logs), minlength=categories)
    expected = 20_000 * probs[probs > 0] / probs.sum()
    assert not counts[3] and stats.chisquare(counts[probs > 0], expected).pvalue > 1e-4


def test_a_second_eager_softmax_compiles_nothing(caplog):
    logs = np.ones((7, 13), "float32")
    counts = []
    for _ in range(2):
        with jax.log_compiles():
            log_softmax(logs)
        counts.append(sum("Compiling" in record.getMessage() for record in caplog.records))
    assert counts[0] == counts[1] > 0


def test_banks_of_many_shapes_share_a_softmax(monkeypatch):
    rng, shapes = np.random.default_rng(0), [(2,), (2, 3), (2, 3, 5), (3, 1), (5, 4)]
    scopes = [(0,), (0, 1), (0, 1, 2), (1, 3), (2, 4)]
    tables = [rng.dirichlet(np.ones(shape[-1]), shape[:-1]) for shape in shapes]
    tables[1][0] = 0.25, 0, 0.75
    network = pc.from_factors(zip(scopes, tables, strict=True), directed=True)
    x = reference.assignments(network.categories)
    joint = np.prod([t[tuple(x[:, s].T)] for s, t in zip(scopes, tables, strict=True)], 0)
    calls = count_calls(monkeypatch, jaxpc.circuit.weights, "_in_one_softmax")
    row, seen = np.array([0, 0, 0, 0, 2]), np.arange(5) == 4
    value, gradient = jax.value_and_grad(pc.log_prob)(network, row, seen)
    assert calls
    posterior = joint * (x[:, 4] == 2)
    assert_close(value, np.log(posterior.sum()))
    for scope, table, found in zip(scopes, tables, gradient.weights, strict=True):
        counts = np.zeros(table.shape)
        np.add.at(counts, tuple(x[:, scope].T), posterior / posterior.sum())
        assert_close(found.logits[0], counts - table * counts.sum(-1, keepdims=True), atol=1e-6)


def test_adding_two_logs_is_right_to_rounding_at_every_gap():
    gaps = np.float32(np.concatenate([np.linspace(0, 20, 400_001), np.geomspace(1e-9, 1e30, 999)]))
    found, exact = np.asarray(log_add(0 * gaps, -gaps)), np.logaddexp(0, -gaps.astype(float))
    assert abs(found - exact).max() < 2e-7 and abs((found - exact).mean()) < 1e-8
    assert (found >= 0).all() and not found[gaps >= 17].any()
    # A tiny share keeps its relative precision, though it is lost in the value.
    shares = jax.grad(lambda low: log_add(0 * gaps, low).sum())(-gaps)
    np.testing.assert_allclose(shares, special.expit(-gaps.astype(float)), rtol=1e-6, atol=1e-37)
    a, b = np.float32([[-np.inf, -np.inf, 0.1, np.nan, 1], [-np.inf, 0.1, -np.inf, 1, np.nan]])
    np.testing.assert_array_equal(log_add(a, b), np.float32([-np.inf, 0.1, 0.1, np.nan, np.nan]))
    with jax.enable_x64():
        np.testing.assert_allclose(log_add(np.zeros(len(gaps)), -np.float64(gaps)), exact, 0, 1e-15)
