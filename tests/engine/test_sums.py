"""The sums that irregular programs use: of scalars with exponents, and of logs in one pass."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import paths
import pytest
import reference
import zoo
from reference import assert_close
from scipy import special

import jaxpc as pc
from jaxpc.engine import dispatch
from jaxpc.engine.semirings.floating import Floating
from jaxpc.engine.semirings.logarithmic import running_log_sum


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


def test_a_running_sum_and_its_derivatives():
    logs = np.array([[0.3, -1, 2, 2], [-np.inf, 5e3, 5e3 + 1, -80], [-np.inf] * 4], "float32")
    shares = np.vstack([special.softmax(logs[:2].astype(float), 1), np.zeros(4)])

    def total(row):
        return running_log_sum(row, (0,))

    assert_close(jax.vmap(total)(logs), special.logsumexp(logs.astype(float), 1))
    assert_close(jax.vmap(jax.grad(total))(logs), shares)
    covariance = shares[:, None] * (np.eye(4) - shares[..., None])
    assert_close(jax.vmap(jax.hessian(total))(logs), covariance)


def test_a_program_of_many_kernels_falls_back_on_running_sums(monkeypatch):
    case = zoo.case("chain x contiguous")

    def total(circuit):
        return pc.log_value(circuit, case.x, np.ones(case.x.shape, bool)).sum()

    expected = jax.grad(total)(case.circuit)
    calls = count_calls(monkeypatch, dispatch, "running_log_sum")
    monkeypatch.setattr(dispatch, "_MANY_KERNELS", 0)
    with paths.forced(paths.FALLBACK) as reached:
        value, gradient = jax.value_and_grad(total)(case.circuit)
        assert reached() and calls
    assert_close(value, np.log(case.values).sum())
    jax.tree.map(assert_close, gradient, expected)
