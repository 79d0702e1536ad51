"""Sliced circuits, against enumeration."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import reference
import zoo
from reference import assert_close

import jaxpc as pc
from jaxpc.engine.machines import kernel_draws

KEY, SIZES, LIMIT = jax.random.key(0), (3,) * 6, 1_500
X = reference.assignments(SIZES)
SEEN = np.arange(6) == 2


@functools.cache
def operands():
    trees = (pc.Vtree.random(6, seed=seed) for seed in (1, 2))
    return [zoo.dense(seed, 6, SIZES, vtree) for seed, vtree in enumerate(trees)]


def sliced(*circuits):
    product = pc.multiply(*circuits, max_bytes=LIMIT, max_flops=1e9)
    assert product.structure.slices
    return product


def test_queries_add_up_the_slices():
    a, b = operands()
    product, values = sliced(a.circuit, b.circuit), a.values * b.values
    given = values * (X[:, 2] == 1)
    row = np.ones(6, int)
    assert_close(pc.log_value(product, row, SEEN), np.log(given.sum()))
    assert_close(
        pc.marginals(product, row, SEEN), np.einsum("x,xnv->nv", given, np.eye(3)[X]) / given.sum()
    )
    drawn = np.asarray(pc.sample(KEY, product, 20_000, row, SEEN))
    pairs = np.bincount(drawn[:, 0] * 3 + drawn[:, 5]) / len(drawn)
    assert_close(pairs, np.bincount(X[:, 0] * 3 + X[:, 5], given) / given.sum(), atol=0.012)
    whole = pc.multiply(a.circuit, b.circuit)
    assert pc.approximate_mode(product).tolist() == pc.approximate_mode(whole).tolist()


def test_a_mixture_keeps_slices_and_gradients_match_the_listed_sum(tmp_path):
    a, b = (each.circuit for each in operands())
    pc.save(tmp_path / "mixed", pc.mixture([sliced(a, b), a], [0.9, 0.1]))
    mixed = pc.load(tmp_path / "mixed")
    assert "slices" in pc.evaluator(mixed, X[0], SEEN)
    found = jax.jit(jax.value_and_grad(pc.log_partition))(mixed)
    listed = jax.jit(jax.value_and_grad(lambda own: jax.nn.logsumexp(pc.log_value(own, X))))(mixed)
    jax.tree.map(assert_close, found, listed)


def test_a_refusal_gives_a_price_that_works():
    a, b = (each.circuit for each in operands())
    with pytest.raises(pc.TooLargeError, match="estimate_log_partition") as refusal:
        pc.multiply(a, b, max_bytes=LIMIT)
    flops = int(re.search(r"max_flops=([\d_]+)", str(refusal.value))[1])
    plan = pc.plan(a, b, max_bytes=LIMIT, max_flops=flops)
    assert plan.bytes <= LIMIT < pc.plan(a, b).bytes and plan.flops == flops and plan.slices > 1
    with pytest.raises(pc.TooLargeError, match=f"max_flops={flops:_}"):
        pc.multiply(a, b, max_bytes=LIMIT, max_flops=flops - 1)
    assert not pc.multiply(a, b, max_flops=1e9).structure.slices


def test_restructuring_slices_too():
    a = operands()[0]
    moved = pc.restructure(
        a.circuit, pc.Vtree.right_linear(6), "greedy", max_bytes=800, max_flops=1e9
    )
    assert moved.structure.slices
    assert_close(np.exp(pc.log_value(moved, X[::50])), a.values[::50])


def test_devices_share_the_slices_of_a_mass_and_its_gradient():
    """JAX fixes its number of devices when it starts, so this needs a new process."""
    script = """
import jax, numpy as np, jaxpc as pc
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
import test_slicing
product = test_slicing.sliced(*(each.circuit for each in test_slicing.operands()))
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("any",))
shared = jax.jit(jax.value_and_grad(lambda own: pc.log_partition(own, split=mesh)))(product)
listed = jax.value_and_grad(lambda own: jax.nn.logsumexp(pc.log_value(own, test_slicing.X)))
jax.tree.map(test_slicing.assert_close, shared, jax.jit(listed)(product))
"""
    folders = [str(Path(__file__).parents[up]) for up in range(3)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=600)


def test_many_draws_choose_a_wide_layers_indices_in_more_stages(monkeypatch):
    product, options = sliced(*(each.circuit for each in operands())), []

    def scores(tensors, given, stage, shape, original=kernel_draws._scores):
        options.append(np.prod(stage.options))
        return original(tensors, given, stage, shape)

    def widest(draws):
        options.clear()
        jax.eval_shape(lambda: pc.sample(KEY, product, draws))
        return max(options)

    monkeypatch.setattr(kernel_draws, "_scores", scores)
    assert 10 * widest(1_000) <= widest(1)
