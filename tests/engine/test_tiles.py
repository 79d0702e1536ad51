"""Products of trees, which run as tiles, against enumeration."""

import itertools
import re

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import paths
import pytest
import reference
from reference import assert_close
from scipy import special, stats

import jaxpc as pc
from jaxpc.engine.compile.price import written_entries
from jaxpc.engine.compile.program import compile_tiles, lower_circuit
from jaxpc.engine.feeds import Feeder
from jaxpc.engine.machines.tiled import TiledMachine
from jaxpc.engine.semirings.tile_spaces import LinearSpace
from jaxpc.util.logspace import finite_part, logsumexp

KEY, VARIABLES = jax.random.key(0), 11
X = reference.assignments([2] * VARIABLES)


def trees(variables=VARIABLES, hidden=(7, 5)):
    """Their sizes divide no side of a tile, so that tiles are padded."""
    return tuple(
        pc.random_circuit(
            jax.random.key(h), pc.Vtree.random(variables, seed=h), hidden=h, categories=2
        )
        for h in hidden
    )


def mass(both):
    return pc.log_partition(pc.multiply(*both))


def tree_logs(circuit):
    """`reference.random_circuit_values` in log space, and in JAX."""
    prior, tables, emission = (
        each - finite_part(logsumexp(each, -1, keepdims=True)) for each in jax.tree.leaves(circuit)
    )
    order = itertools.count()

    def given_own_latent(tree):
        if not isinstance(tree, tuple):
            return emission[tree].T[X[:, tree]]
        return given_parent(tree[0]) + given_parent(tree[1])

    def given_parent(tree):
        logs = given_own_latent(tree)
        if not isinstance(tree, tuple):
            return logs
        return logsumexp(logs[:, None] + tables[next(order)][None], 2)

    return logsumexp(given_own_latent(circuit.vtree.to_nested()) + prior[None], 1)


@jax.jit
def enumerated(both):
    return tree_logs(both[0]) + tree_logs(both[1])


def listed_mass(both):
    return jax.nn.logsumexp(enumerated(both))


@jax.jit
def fast_pass(both):
    """The linear pass alone: the log mass, and whether it reports that lost."""
    lowered = lower_circuit(product := pc.multiply(*both))
    feeds, _ = Feeder(product, lowered, missing=True).summed_out()
    return TiledMachine(lowered, True, True, feeds, 1, False).run(LinearSpace(), keep=True)[:2]


def test_tiles_take_few_rows_of_a_product_of_trees():
    both, hidden = trees(), np.zeros((1, VARIABLES), bool)
    assert "tiles" in pc.evaluator(pc.multiply(*both), X[:1], hidden)
    assert "tiles" not in pc.evaluator(pc.multiply(*both), X, hidden)
    assert "tiles" not in pc.evaluator(both[0], X[:1], hidden)


def test_a_limit_with_no_room_for_tiles_gives_kernels_and_is_not_saved(tmp_path):
    both, hidden = trees(), np.zeros((1, VARIABLES), bool)
    limit = pc.plan(*both).bytes - 1
    product = pc.multiply(*both, max_bytes=limit)
    assert pc.plan(*both, max_bytes=limit).bytes < limit
    assert "pools" in pc.evaluator(product, X[:1], hidden)
    pc.save(tmp_path / "product.jaxpc", product)
    assert pc.load(tmp_path / "product.jaxpc").structure == pc.multiply(*both).structure


def test_the_fast_pass_is_right_unless_it_says_otherwise():
    ours, listed = (jax.jit(jax.value_and_grad(each)) for each in (mass, listed_mass))
    verdicts, rng = [], np.random.default_rng(0)
    for sharpness in np.repeat([1, 8, 20, 40, 300], 6):

        def sharpened(logits, sharpness=sharpness):
            logits = sharpness * rng.normal(size=logits.shape)
            return np.where(rng.random(logits.shape) < 0.03, -np.inf, logits).astype("float32")

        both = jax.tree.map(sharpened, trees())
        expected, (value, lost) = listed(both), fast_pass(both)
        verdicts.append(bool(lost[0]))
        if not lost[0]:
            assert_close(value[0], expected[0])
        # Float32 holds a log of 3,000 to about 2e-4.
        jax.tree.map(
            lambda a, b, s=sharpness: assert_close(a, b, atol=2e-5 * s), ours(both), expected
        )
    assert not any(verdicts[:6]) and all(verdicts[-6:])


def test_rows_that_are_impossible_or_underflow_leave_the_others_alone():
    both = trees()
    logits = np.array(both[0].leaves[0].probs.logits)
    logits[0, :, 1], logits[1, :, 1] = -np.inf, -500 - 90 * np.arange(7)
    both = eqx.tree_at(lambda both: both[0].leaves[0].probs.logits, both, jnp.asarray(logits))
    x, observed = X[[0, 512, 1024]], np.arange(VARIABLES) < 2
    logs = np.where((X[:, :2] == x[:, None, :2]).all(-1), np.float64(enumerated(both)), -np.inf)
    product = pc.multiply(*both)
    assert_close(pc.log_value(product, x, observed), special.logsumexp(logs, 1))
    found = jax.jit(pc.marginals)(product, x, observed)[..., 1]
    assert_close(found, [*special.softmax(logs[:2], 1) @ X, np.zeros(VARIABLES)], atol=1e-4)


def test_a_huge_outlier_leaves_the_other_posteriors_alone():
    tables = reference.hmm_tables(3, 2)[:2]
    chain = pc.hmm(*tables, pc.leaves.Gaussian(jnp.array([-1.0, 0, 2]), jnp.zeros(3)), 6)
    x, observed = np.array([0.3, 3e4, 0, -1, 0, 0.5]), np.arange(6) % 2 == 1
    # So far out, the second state is certain.
    likelihoods = np.where(observed[:, None], stats.norm([-1, 0, 2]).pdf(x[:, None]), 1)
    likelihoods[1] = [0, 0, 1]
    states = reference.assignments([3] * 6)
    weights = tables[0][states[:, 0]] * tables[1][states[:, :-1], states[:, 1:]].prod(1)
    weights *= likelihoods[np.arange(6), states].prod(1)
    means = np.where(observed, x, weights @ np.array([-1, 0, 2])[states] / weights.sum())
    with paths.forced(paths.SCALED, paths.TILES) as reached:
        moved = pc.restructure(chain, pc.Vtree.random(6, seed=0))
        assert_close(pc.moments(moved, x, observed)[0], means, atol=1e-4)
        assert reached(alone=False)


def test_second_derivatives_forward_mode_and_vmap():
    both = trees(5, (3, 2))
    direction = jax.tree.map(lambda each: jax.random.normal(KEY, each.shape), both)

    def derivatives(function):
        def along(step):
            return function(jax.tree.map(lambda p, d: p + step * d, both, direction))

        first = jax.grad(along)
        return jax.jit(jax.vmap(lambda t: (jax.jacfwd(along)(t), first(t), jax.grad(first)(t))))

    steps = jnp.array([0.0, 0.7])
    # The list repeats each assignment of so few variables, which changes no derivative.
    with paths.forced(paths.SCALED, paths.TILES) as reached:
        assert_close(derivatives(mass)(steps), derivatives(listed_mass)(steps), rtol=1e-4)
        assert reached(alone=False)


def test_samples_and_modes_where_sums_have_many_terms():
    both = trees(6, (37, 3))
    x = reference.assignments([2] * 6)
    values = np.prod([reference.random_circuit_values(each, x) for each in both], 0)
    with paths.forced(paths.LOG, paths.TILES) as reached:
        product = pc.multiply(*both)
        counts = np.bincount(np.asarray(pc.sample(KEY, product, 20_000)) @ 2 ** np.arange(6)[::-1])
        assert stats.chisquare(counts, 20_000 * values / values.sum()).pvalue > 1e-4
        table = values.reshape([2] * 6).sum((1, 4))
        best = np.unravel_index(table.argmax(), table.shape)
        assert pc.marginal_mode(product, [0, 2, 3, 5]).tolist() == list(best)
        assert reached()


def test_a_marginal_mode_that_maximises_inside_the_tree():
    tables = reference.hmm_tables(3, 2)[:2]
    chain, x = pc.hmm(*tables, np.eye(3), 7), reference.assignments([3] * 7)
    table = np.exp(reference.hmm_log_prob(*tables, np.eye(3), x)).reshape([3] * 7).sum((1, 4))
    assert pc.plan_marginal_mode(chain, [0, 2, 3, 5, 6]).method == "maxima inside"
    with paths.forced(paths.LOG, paths.TILES) as reached:
        found = pc.marginal_mode(chain, [0, 2, 3, 5, 6]).tolist()
        assert reached() and found == list(np.unravel_index(table.argmax(), table.shape))


def test_the_program_does_not_grow_with_the_shapes_and_its_tables_are_priced():
    def sizes(variables):
        both = trees(variables, (4, 3))
        text = jax.jit(jax.grad(mass)).lower(both).as_text()
        [graph] = pc.multiply(*both).structure.parts
        return len(graph.patterns), text.count("\n"), both

    (few, short, _), (many, long, both) = sizes(14), sizes(40)
    assert many > 2 * few and long < 1.5 * short
    plan, (_, tiling) = (
        pc.plan(*both),
        compile_tiles(lower_circuit(pc.multiply(*both)), True, False),
    )
    tables = sum(kernel.bytes for kernel in tiling.kernels)
    assert tables + 4 * tiling.size <= plan.bytes and tables < plan.flops


def test_padding_leaves_a_large_products_price_in_proportion(data):
    both = [pc.load(data / "products" / f"baudio-{side}.jaxpc") for side in "ab"]
    [graph] = pc.multiply(*both).structure.parts
    assert pc.plan(*both).bytes < 3 * 4 * written_entries(graph)


def test_a_gradients_fallback_needs_about_as_much_room_as_its_first_pass(data):
    both = [pc.load(data / "products" / f"plants-{side}.jaxpc") for side in "ab"]
    lowered = lower_circuit(pc.multiply(*both))
    first, fallback = (compile_tiles(lowered, True, logs, outsides=True)[1] for logs in (0, 1))
    assert fallback.size < 1.5 * first.size


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_is_given_loops_of_static_length(platform):
    text = jax.export.export(jax.jit(jax.grad(mass)), platforms=[platform])(trees()).mlir_module()
    bounds = re.findall(r"cond \{.*?compare +LT, %\w+, %c(?:_\d+)?,", text, re.DOTALL)
    assert len(bounds) == text.count("stablehlo.while") > 0 and "custom_call" not in text
