"""Variables in labels: their price, and that the results are still circuits with their latents."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import paths
import pytest
import reference
import zoo
from reference import assert_close, log, node_splits, node_values, vtree_splits
from scipy import stats
from scipy.special import softmax

import jaxpc as pc
from jaxpc.transforms.building.banks import has_copies

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _search_small_products_too(monkeypatch):
    monkeypatch.setattr("jaxpc.transforms.planning.choose._FEW_FLOPS", 0)
    monkeypatch.setattr("jaxpc.transforms.planning.choose._WORTH_LEAVING", 1)


def tree(n, seed, hidden, categories=2):
    vtree = pc.Vtree.random(n, seed=seed)
    return pc.random_circuit(jax.random.key(seed), vtree, hidden=hidden, categories=categories)


def as_sparse(circuit):
    return pc.from_nodes(pc.to_nodes(circuit))


def table(circuit, x):
    return node_values(pc.to_nodes(circuit), x[:, circuit.variables], circuit.variables)


def joint(circuit, x):
    """A `random_circuit` written out: `[row, assignment of latents]`, and each leaf's states."""
    vtree, (prior, moves, emit) = circuit.vtree, jax.tree.leaves(circuit)
    prior, moves, emit = (softmax(np.asarray(each, float), -1) for each in (prior, moves, emit))
    inner = np.flatnonzero(vtree.variable < 0).tolist()
    z = dict(zip(inner, reference.assignments([len(prior)] * len(inner)).T, strict=True))
    weight = prior[z[vtree.root]]
    for move, node in zip(moves, inner, strict=False):
        weight = weight * move[z[vtree.parent[node]], z[node]]
    states = np.stack([z[parent] for parent in vtree.parent[vtree.leaves]], 1)
    columns = np.arange(circuit.num_vars)
    return weight * emit[columns, states, x[:, None, circuit.variables]].prod(-1), states


OPERANDS = {
    "dense": lambda: [tree(7, 0, 5), tree(7, 50, 5)],
    "sparse": lambda: [as_sparse(tree(7, 2, 5)), as_sparse(tree(7, 52, 5))],
    "mixed": lambda: [as_sparse(tree(7, 3, 5)), tree(7, 53, 5)],
    "three": lambda: [tree(7, 2, 4), tree(7, 52, 4), tree(7, 102, 4)],
    "fewer variables": lambda: [tree(7, 3, 6), tree(5, 53, 6)],
    "mixture": lambda: [pc.mixture([tree(7, 4, 5), tree(7, 54, 4)]), pc.normalize(tree(7, 9, 5))],
    "grammar": lambda: [tree(7, 5, 12), pc.from_nodes(zoo.contiguous_nodes(7, 0))],
}
X = reference.assignments([2] * 7)


@pytest.mark.parametrize("kind", OPERANDS)
def test_a_product_with_variables_in_its_labels_is_a_circuit(kind, tmp_path):
    first, *others = operands = OPERANDS[kind]()
    values, product = np.prod([table(each, X) for each in operands], 0), pc.multiply(*operands)
    assert has_copies(product) and pc.plan(first, others).size == product.size
    pc.save(tmp_path / "product", product)
    loaded = pc.load(tmp_path / "product")
    assert jax.tree.structure(loaded) == jax.tree.structure(product)
    root = pc.to_nodes(loaded)
    assert_close(node_values(root, X), values, atol=0)
    assert product.vtree is None or node_splits(root) == vtree_splits(product.vtree)
    assert pc.is_deterministic(product) is False


def test_its_own_graph_gives_marginals_and_samples():
    operands = OPERANDS["mixed"]()
    values, product = np.prod([table(each, X) for each in operands], 0), pc.multiply(*operands)
    observed = np.arange(7) < 2
    weights = values * (X[:, :2] == X[70, :2]).all(1)
    assert has_copies(product)
    assert_close(pc.log_value(product, X[70], observed), log(weights.sum()))
    drawn = np.asarray(pc.sample(KEY, product, 4000, X[70], observed))
    counts = np.bincount(np.ravel_multi_index(drawn.T, [2] * 7), minlength=len(X))
    assert (
        stats.chisquare(counts[weights > 0], 4000 * weights[weights > 0] / weights.sum())[1] > 1e-4
    )


def test_indices_are_drawn_in_stages_where_a_layer_has_many():
    source, x = tree(8, 1, 24), reference.assignments([2] * 8)
    moved, values = pc.restructure(source, pc.Vtree.random(8, seed=2)), table(source, x)
    assert max(np.prod(p.sizes, dtype=float) for p in moved.structure.parts[0].patterns) > 1e8
    drawn = np.asarray(pc.sample(KEY, moved, 20_000))
    counts = np.bincount(np.ravel_multi_index(drawn.T, [2] * 8), minlength=len(x))
    assert stats.chisquare(counts, 20_000 * values / values.sum()).pvalue > 1e-4
    assert (pc.approximate_mode(moved) == pc.approximate_mode(source)).all()


@pytest.mark.parametrize("path", [paths.SCALED, paths.FALLBACK])
def test_gradients_reach_both_operands_through_the_products_own_graph(path):
    a, b = tree(5, 0, 6), tree(5, 50, 6)
    x = reference.assignments([2] * 5)
    assert has_copies(pc.multiply(a, b))

    def enumerated(a, b):
        return jax.nn.logsumexp(pc.log_value(a, x) + pc.log_value(b, x))

    expected = jax.jit(jax.grad(enumerated, (0, 1)))(a, b)
    with paths.forced(path) as reached:
        mass = jax.grad(lambda a, b: pc.log_partition(pc.multiply(a, b)), (0, 1))
        jax.tree.map(assert_close, jax.jit(mass)(a, b), expected)
        assert reached()


def test_complete_rows_do_not_evaluate_the_products_graph():
    product = pc.multiply(*OPERANDS["dense"]())
    [graph] = product.structure.parts
    # The engine builds its blocks when it is lowered, so a jaxpr does not show them.
    text = jax.jit(pc.log_value).lower(product, X).as_text()
    masked = jax.jit(pc.log_value).lower(product, X, X >= 0).as_text()
    widest = max((p.shape(p.out) for p in graph.patterns), key=len)
    shape = "x".join(map(str, (len(X), *widest, "f32")))
    assert shape in masked and shape not in text


@pytest.mark.parametrize("plain_fits", [True, False])
def test_a_products_latents_are_pairs_under_any_evidence(plain_fits, monkeypatch):
    a, b, x = tree(5, 0, 6), tree(4, 52, 4), reference.assignments([2] * 5)
    product, row, observed = pc.multiply(a, b), x[11], np.array([1, 0, 0, 1, 0], bool)
    assert has_copies(product)
    (first, first_states), (second, second_states) = joint(a, x), joint(b, x)
    # The last variable has no second latent.
    states = first_states[:, None] * [4, 4, 4, 4, 1] + np.pad(second_states, ((0, 0), (0, 1)))
    if not plain_fits:
        monkeypatch.setattr("jaxpc.inference.coupled._plain_is_cheaper", lambda *_: False)
        jax.clear_caches()
    for mask in (observed, None) if plain_fits else (observed,):
        agrees = (x == row)[:, slice(None) if mask is None else mask].all(1)
        weights = first[agrees].T @ second[agrees]
        expected = [
            np.bincount(own.ravel(), weights.ravel(), 24) for own in states.transpose(2, 0, 1)
        ]
        assert_close(pc.latent_posteriors(product, row, mask), np.array(expected) / weights.sum())
        if plain_fits:
            best = pc.latent_path(product, row, mask)
            assert weights[(states == np.asarray(best)).all(2)].max() == weights.max()


def test_a_constraint_on_another_vtree_keeps_a_models_latents():
    model, x = tree(5, 0, 6), reference.assignments([2] * 5)
    two = pc.sum_constraint(pc.Vtree.random(5, seed=3), 2, 2)
    product = pc.multiply(two, pc.restructure(model, two.vtree))
    assert has_copies(product)
    weights, states = joint(model, x)
    weights = weights[(x.sum(1) == 2) & (x[:, 0] == 1)].sum(0)
    expected = np.array([np.bincount(own, weights) for own in states.T]) / weights.sum()
    assert_close(pc.latent_posteriors(product, x[-1], np.arange(5) == 0), expected)


def test_states_are_row_major_and_keep_their_numbers_under_a_constraint():
    def classes(firsts, weights):
        rest = pc.nodes.Categorical(1, [0.5, 0.5])
        parts = [pc.nodes.Product([pc.nodes.Categorical(0, first), rest]) for first in firsts]
        return pc.from_nodes(pc.nodes.Sum(parts, weights))

    sparse = classes([[1, 0], [0.5, 0.5], [0.2, 0.8]], [0.2, 0.3, 0.5])
    dense = pc.hmm([0.1, 0.9], np.eye(2), np.full((2, 2), 0.5), 2)
    product = pc.multiply(dense, pc.regex("1.", ["0", "1"], 2), pc.mixture([sparse, dense]))
    third = np.array([0, 0.15, 0.4, 0.05, 0.45])
    for x, observed in ([1, 0], None), ([0, 0], [False, False]):
        found = pc.latent_posteriors(product, x, observed)[0]
        assert_close(found, np.outer([0.1, 0.9], third / third.sum()).ravel())


@pytest.mark.parametrize("source", [tree(8, 1, 8), as_sparse(tree(8, 3, 6)), tree(8, 1, 8, 3)])
def test_a_plans_labelling_names_variables_and_can_be_given_back(source):
    target, x = pc.Vtree.random(8, seed=2), np.random.default_rng(0).integers(2, size=(20, 8))
    plan = pc.plan(source, target)
    assert plan.flops < pc.plan(source, target, "minimum").flops
    assert any(source.vtree.variable[each] >= 0 for label in plan.labels for each in label)
    pc.check_labelling(pc.latent_tree(source), plan.labelling)
    moved = pc.restructure(source, target, plan.labelling)
    assert moved.structure == pc.restructure(source, target).structure
    assert_close(table(moved, x), table(source, x), atol=0)


def test_a_real_variable_stays_out_of_labels():
    target, kinds = pc.Vtree.random(6, seed=2), [2, None, 2, 2, None, 2]
    source, x = tree(6, 1, 8, kinds), np.random.default_rng(0).integers(2, size=(9, 6))
    moved = pc.restructure(source, target)
    assert has_copies(moved)
    assert_close(table(moved, x), table(source, x), atol=0)
    every = pc.Labelling(target, [source.vtree.leaves.tolist()] * target.root + [[]])
    with pytest.raises(pc.StructureError, match=r"Variable [14] .* cannot be in a label"):
        pc.restructure(source, target, every)


def test_a_product_multiplies_again_at_the_price_of_all_three():
    a, b, c = OPERANDS["three"]()
    again = pc.multiply(pc.multiply(a, b), c)
    assert pc.plan(pc.multiply(a, b), c).flops <= pc.plan(a, [b, c]).flops
    with pytest.raises(ValueError, match=r"plan_product\(a, b, c\)"):
        pc.plan(a, b, c)
    assert_close(table(again, X), table(a, X) * table(b, X) * table(c, X), atol=0)


def test_em_and_entropy_see_through_copies():
    source = tree(5, 1, 8)
    moved, x = pc.restructure(source, pc.Vtree.random(5, seed=2)), zoo.X[3:20]
    assert has_copies(moved)
    stepped = (jax.tree.leaves(pc.em_step(each, x)) for each in (moved, source))
    jax.tree.map(assert_close, *stepped)
    case = zoo.deterministic()
    target = pc.Vtree.random(5, seed=2)
    every = pc.Labelling(target, [case.circuit.vtree.leaves.tolist()] * target.root + [[]])
    moved = pc.restructure(case.circuit, target, every)
    assert has_copies(moved)
    assert_close(pc.entropy(moved), stats.entropy(case.values))


def interleaved(n, strands):
    def chain(parts):
        *upper, nested = parts
        for part in reversed(upper):
            nested = (part, nested)
        return nested

    return pc.Vtree.from_nested(chain([chain(range(n)[i::strands]) for i in range(strands)]))


def test_a_third_vtree_is_cheap_where_both_operands_are_exponential():
    a, b = (pc.random_circuit(KEY, interleaved(60, k), hidden=2, categories=None) for k in (2, 3))
    assert pc.plan(a, b.vtree, "greedy").lower_bound > 2**12
    assert pc.plan(b, a.vtree, "greedy").lower_bound > 2**12
    assert pc.plan(a, b).flops < 60 * 2**10


@pytest.mark.parametrize("name", ["nltcs-chain"])
def test_learned_pairs_cost_what_their_best_contraction_does(name, data):
    expected = json.loads((data / "expected.json").read_text())["products"][name]
    a, b = (pc.load(data / "products" / f"{name}-{side}.jaxpc") for side in "ab")
    assert pc.plan(a, b).flops <= 4 * expected["flops"]
    assert_close(pc.log_partition(pc.multiply(a, b)), expected["log_mass"])


def test_a_way_with_fewer_flops_wins_although_its_edges_take_more_memory_to_list(data):
    psdd, other = pc.read_psdd(data / "psdd" / "nltcs.psdd"), tree(16, 0, 3)
    plan, x = pc.plan(psdd, other), reference.assignments([2] * 16)
    assert plan.bytes > 10**7 and plan.flops < 400_000
    expected = jax.nn.logsumexp(pc.log_value(psdd, x) + pc.log_value(other, x))
    assert_close(pc.log_partition(pc.multiply(psdd, other)), expected)


def test_elimination_orders_give_exact_products(monkeypatch):
    operands = as_sparse(tree(7, 2, 2)), tree(6, 52, 3)
    for other in "by_search", "with_variables", "on_own_vtrees":
        monkeypatch.setattr(f"jaxpc.transforms.planning.arrangements.{other}", lambda *_: [])
    assert pc.plan(*operands).method == "third vtree"
    values = np.prod([table(each, X) for each in operands], 0)
    assert_close(table(pc.multiply(*operands), X), values, atol=0)


def test_plans_are_the_same_in_every_process(tmp_path):
    # cotengra turns to a package of this name if it finds one, and that takes no integer indices.
    (tmp_path / "cotengrust.py").write_text("optimize_optimal = optimize_greedy = None")
    script = (
        "import jax, jaxpc as pc; print(pc.plan(*(pc.random_circuit(jax.random.key(0), "
        "pc.Vtree.random(14, seed=s), hidden=8, categories=2) for s in (0, 1))).layer_sizes)"
    )
    path = os.pathsep.join([str(tmp_path), *sys.path])
    environment = {**os.environ, "PYTHONHASHSEED": "7", "PYTHONPATH": path}
    shown = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert shown.strip() == str(pc.plan(tree(14, 0, 8), tree(14, 1, 8)).layer_sizes)


def test_a_refusal_gives_the_plans_price_and_advice_that_works():
    a, b = tree(12, 0, 8), tree(12, 1, 8)
    price = pc.plan(a, b, max_bytes=1000).bytes
    with pytest.raises(pc.TooLargeError, match=f"needs {price:,} bytes.*max_bytes={price:_}"):
        pc.multiply(a, b, max_bytes=1000)
    assert pc.multiply(a, b, max_bytes=price).vtree is not None
    with pytest.raises(pc.TooLargeError, match="No `max_bytes` can help"):
        pc.multiply(tree(120, 0, 16, None), tree(120, 1, 16, None))
    with pytest.raises(pc.TooLargeError, match="bytes"):
        pc.multiply(tree(40, 0, 16, None), pc.from_nodes(wide_grammar()))


def wide_grammar():
    leaves = [pc.nodes.Gaussian(variable, 0.0, 1.0) for variable in range(40)]
    left = right = None
    for first, last in zip(leaves, leaves[::-1], strict=True):
        left = first if left is None else pc.nodes.Product([left, first])
        right = last if right is None else pc.nodes.Product([last, right])
    return pc.nodes.Sum([left, right], [0.5, 0.5])


def test_a_normalised_operand_stays_normalised_and_loops_stay_flat():
    case, other = zoo.sparse(), zoo.hmm()
    product = pc.multiply(pc.normalize(case.circuit), other.circuit)
    moved = jax.tree.map(lambda p: p + 1, product)
    first = table(jax.tree.map(lambda p: p + 1, case.circuit), zoo.X)
    assert_close(table(moved, zoo.X), first / first.sum() * other.values, atol=0)
    assert_close(pc.log_value(moved, zoo.X), log(first / first.sum() * other.values))

    belief, values = case.circuit, case.values
    for probs in np.random.default_rng(0).dirichlet([1, 1], (40, zoo.N)):
        belief = pc.normalize(pc.multiply(belief, pc.factorized(probs, vtree=belief.vtree)))
        values = values * probs[np.arange(zoo.N), zoo.X].prod(1)
    assert not any(each.structure.operands for each in belief.structure.operands)
    assert_close(table(belief, zoo.X), values / values.sum(), rtol=1e-4, atol=0)


def test_distant_gaussians_multiply_without_cancellation():
    gaussian = pc.leaves.Gaussian.from_mean_std
    near, far = (pc.factorized(gaussian([mean] * 2, [1.0] * 2)) for mean in (0.0, 1e4))
    product, x = pc.multiply(near, far), np.array([5000.0, 5001.0])
    logs = stats.norm.logpdf(x, 5000, 0.5**0.5)
    assert_close(pc.log_prob(product, x), logs.sum())
    assert_close(pc.log_conditional(product, x, [True, False], [False, True]), logs[0])
    assert_close(pc.log_partition(product), 2 * stats.norm.logpdf(1e4, 0, 2**0.5))
    assert_close(pc.log_value(product, x), stats.norm.logpdf(x[:, None], [0, 1e4]).sum())
    with pytest.warns(UserWarning, match="hardly overlap.*x64"):
        pc.mixture([pc.normalize(product), near])


def test_a_mixture_keeps_its_components_precision_under_x64():
    single = pc.factorized(np.float32([[0.25, 0.75]]))
    with jax.enable_x64():
        assert pc.log_prob(pc.mixture([single, single], [0.5, 0.5]), [1]).dtype == np.float32
