"""Every kind of circuit on every machine and semiring that can take it, against enumeration."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import paths
import pytest
import reference
import zoo
from paths import BITS, CHAIN, FALLBACK, LOG, POOLS, SCALED, TILES
from reference import assert_close, log
from scipy.stats import binom

import jaxpc as pc

# Which machines take a circuit is known only once it is built, which is too slow for collection.
CHAINS = ["hmm", "hmm with one state"]
TREES = [
    *CHAINS,
    "hmm of length 1",
    "hmm of length 2, reduced",
    "hmm with zeros, reduced",
    "dense with mixed categories",
    "dense, moved twice",
    "dense x dense",
    "square",
    "different variables",
]
ON = {POOLS: list(zoo.BUILDERS), CHAIN: CHAINS, TILES: TREES}
PATHS = [(name, m, s) for m, names in ON.items() for name in names for s in (LOG, SCALED)]
# One circuit for each machine. A sparse one has a scaled semiring of its own.
EXAMPLES = [
    ("hmm", CHAIN),
    ("dense x dense", TILES),
    ("hmm with zeros, reduced", POOLS),
    ("sparse", POOLS),
]
# These run with XLA's default flags, and so not a second time without them.
OPTIMISED = [(*example, each) for example in EXAMPLES for each in (LOG, SCALED, FALLBACK)]
OPTIMISED += [("dense grammar", POOLS, SCALED)]
DEFAULT_FLAGS = not jax.config.read("jax_disable_most_optimizations")
PATHS = [each for each in PATHS if each not in OPTIMISED] + OPTIMISED * DEFAULT_FLAGS


def test_the_lists_name_every_machine_for_every_circuit():
    for name in zoo.BUILDERS:
        listed = [machine for machine, names in ON.items() if name in names]
        assert listed == paths.machines(zoo.case(name).circuit), name


@functools.cache
def problem(name):
    """Rows with masks from empty to full, the assignments that agree with each, a direction for
    the parameters, and the slope of the rows' mean log value that way, by finite differences."""
    case, rng = zoo.case(name), np.random.default_rng(0)
    x = case.x[rng.choice(len(case.x), 4, p=case.values / case.values.sum())]
    observed = rng.random(x.shape) < np.linspace(0, 1, len(x))[:, None]
    agree = ((case.x == x[:, None]) | ~observed[:, None]).all(-1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), case.circuit)

    def objective(step):
        with jax.enable_x64():
            moved = jax.tree.map(
                lambda p, d: np.asarray(p, float) + step * d, case.circuit, direction
            )
            values = reference.node_values(pc.to_nodes(moved), case.x)
        return np.log(agree @ values).mean()

    return x, observed, agree, direction, (objective(1e-5) - objective(-1e-5)) / 2e-5


def check_gradient(name):
    case, (x, observed, agree, direction, slope) = zoo.case(name), problem(name)

    def mean(circuit):
        values = pc.log_value(circuit, np.where(observed, x, np.nan), observed)
        return values.mean(), values

    gradient, values = jax.jit(jax.grad(mean, has_aux=True))(case.circuit)
    assert_close(values, log(agree @ case.values))
    found = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert_close(found, slope, rtol=1e-4, atol=1e-4)


def check_marginals_and_samples(name, draws=20_000):
    case, (x, observed, agree, *_) = zoo.case(name), problem(name)
    shares = case.values * agree / (agree @ case.values)[:, None]
    one_hot = np.eye(case.x.max() + 1)[case.x]
    assert_close(pc.marginals(case.circuit, x, observed), np.tensordot(shares, one_hot, 1))
    drawn = np.asarray(pc.sample(jax.random.key(0), case.circuit, draws, x, observed))
    for row, share in enumerate(shares):
        cells = np.ravel_multi_index(drawn[:, row].T, case.circuit.categories)
        counts = np.bincount(cells, minlength=len(share))
        assert not counts[share == 0].any()
        # Exact tails, since some cells expect few draws.
        own = binom(draws, share.clip(0, 1))
        assert np.minimum(own.cdf(counts), own.sf(counts - 1)).min() > 1e-6


@pytest.mark.parametrize(("name", "machine", "semiring"), PATHS)
def test_queries(name, machine, semiring):
    whole = (name, machine) in EXAMPLES
    with paths.forced(semiring, machine, fallback=whole) as reached:
        check_gradient(name)
        # Marginals share the gradient's code, and samples are drawn in log space. So on most
        # circuits, they are tried in that semiring alone.
        if whole or semiring == LOG:
            check_marginals_and_samples(name, 20_000 if whole else 2_000)
        # Tiles draw samples from log space alone.
        assert reached(alone=machine != TILES or not whole)


@pytest.mark.parametrize(("name", "machine"), [*EXAMPLES[:2], ("contiguous", POOLS)])
def test_queries_as_on_an_accelerator(name, machine):
    with paths.forced(SCALED, machine, accelerator=True) as reached:
        check_gradient(name)
        check_marginals_and_samples(name)
        assert reached(alone=machine != TILES)


@pytest.mark.parametrize(("name", "machine"), EXAMPLES)
def test_values_alone_and_modes_under_vmap(name, machine):
    circuit, x, values = zoo.case(name)
    possible = x[values > 0]
    with paths.forced(SCALED, machine) as reached:
        found = jax.jit(jax.vmap(pc.log_value, (None, 0, 0)))(circuit, x, x >= 0)
        assert_close(found, log(values))
        assert reached()
        best = pc.approximate_mode(circuit, possible, np.arange(x.shape[1]) < 2)
    with paths.forced(LOG, POOLS):
        assert (best == pc.approximate_mode(circuit, possible, np.arange(x.shape[1]) < 2)).all()


def test_complete_rows_on_bits():
    case = zoo.case("deterministic, reduced")
    with paths.forced(LOG, BITS) as reached:
        assert_close(pc.log_value(case.circuit, case.x), log(case.values))
        assert reached()


WITH_DEFAULT_FLAGS = [f"engine/test_paths.py::test_queries[{'-'.join(each)}]" for each in OPTIMISED]
WITH_DEFAULT_FLAGS += [
    "engine/test_paths.py::test_complete_rows_on_bits",
    # The machines and semirings that the circuits here do not reach.
    "engine/test_wired_chain.py::test_values_and_gradients_at_any_range_with_exact_zeros"
    "[one table, short rows]",
    "inference/test_best_paths.py::test_products[True]",
    "signs/test_signs.py::test_a_complex_square_and_its_gradient",
    "signs/test_signs.py::test_a_state_that_falls_out_of_range_and_then_wins",
]


def test_each_path_with_xlas_default_flags():
    """XLA reads its flags once, so this takes another process."""
    command = [sys.executable, "-m", "pytest", "--default-xla", "-q", "-p", "no:cacheprovider"]
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    command += [f"{Path(__file__).parents[1]}/{test}" for test in WITH_DEFAULT_FLAGS]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert not result.returncode, result.stdout
    assert f"{len(WITH_DEFAULT_FLAGS)} passed" in result.stdout, result.stdout
