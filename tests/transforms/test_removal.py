"""`marginalize` and `condition`, against enumeration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import zoo
from scipy import stats

import jaxpc as pc
from jaxpc.engine.compile.price import price
from jaxpc.io.validation import validate
from jaxpc.transforms.removal.contraction import Contracted

KEY = jax.random.key(0)
close = functools.partial(np.testing.assert_allclose, rtol=3e-4, atol=2e-6)


def values(circuit, exp=np.exp):
    return exp(pc.log_value(circuit, reference.assignments(circuit.categories)))


def by_axis(case):
    table = np.zeros(case.circuit.categories)
    table[tuple(case.x.T)] = case.values
    return table


def at(table):
    return table[tuple(reference.assignments(table.shape).T)]


def sliced(table, x, gone):
    return table[tuple(x[i] if i in gone else slice(None) for i in range(table.ndim))]


def loops(seed=0, count=6):
    """A factor graph with zeros, in which every pair of variables has a table."""
    rng, pairs = np.random.default_rng(seed), list(zip(*np.triu_indices(count, 1), strict=True))
    tables = rng.random((len(pairs), 2, 2)) + 0.2
    tables[::5, 1, 0] = 0
    x = reference.assignments([2] * count)
    expected = np.prod([t[x[:, a], x[:, b]] for (a, b), t in zip(pairs, tables, strict=True)], 0)
    return zoo.Case(pc.from_factors(zip(pairs, tables, strict=True)), x, expected)


KINDS = [
    ("hmm with zeros, reduced", (0, 1, 2, 3)),
    ("dense with mixed categories", (1, 2)),
    ("sparse, moved and normalised", (0, 2, 3)),
    ("irregular nodes", (1, 4)),
    ("dense grammar", (1,)),
    ("square", (0, 3)),
    ("three operands, one normalised", (1, 2)),
    ("different variables", (0, 2, 3)),
    ("chain x contiguous", (0, 2)),
    ("mixture x chain", (4,)),
]


@pytest.mark.parametrize(("name", "gone"), KINDS, ids=[name for name, _ in KINDS])
def test_every_kind_of_circuit(name, gone):
    case = zoo.case(name)
    table, x = by_axis(case), case.x[case.values.argmax()]
    summed = pc.marginalize(case.circuit, gone)
    given = pc.condition(case.circuit, x, np.isin(np.arange(len(x)), gone))
    close(values(summed), at(table.sum(gone)))
    close(values(given), at(sliced(table, x, gone)) / sliced(table, x, gone).sum())
    for result in summed, given:
        validate(result)
        assert list(pc.parameters(result)) == list(pc.parameters(case.circuit))


def test_long_stretches_are_contracted_in_a_loop(tmp_path):
    model = pc.random_hmm(KEY, 60, hidden=3, categories=3)
    x, seen = np.asarray(pc.sample(KEY, model)), ~np.isin(np.arange(60), [20, 21, 40])

    def ours(model, x):
        return pc.log_prob(pc.condition(model, x, seen), x[~seen])

    def theirs(model):
        return pc.log_prob(model, x) - pc.log_prob(model, x, seen)

    found, expected = jax.jit(jax.value_and_grad(ours))(model, x), jax.value_and_grad(theirs)(model)
    jax.tree.map(functools.partial(close, atol=1e-4), found, expected)
    pc.save(tmp_path / "few.jaxpc", pc.marginalize(model, np.flatnonzero(seen)))
    few = pc.load(tmp_path / "few.jaxpc")
    assert 0 < sum(len(bank.stages) for bank in few.weights if isinstance(bank, Contracted)) < 12
    close(pc.log_prob(few, x[~seen]), pc.log_prob(model, x, ~seen))


def test_zeros_and_entropies_of_deterministic_circuits():
    case, gone = loops(), (0, 2, 3, 5)
    x = case.x[case.values.argmax()]
    table = sliced(by_axis(case), x, gone)
    given = pc.condition(case.circuit, x, np.isin(range(6), gone))
    close(pc.entropy(given), stats.entropy(table.ravel()))
    assert pc.model_count(given) == np.count_nonzero(table)
    close(values(pc.marginalize(case.circuit, gone)), at(by_axis(case).sum(gone)))
    coins = pc.marginalize(pc.factorized([[0.5, 0.5], [0.1, 0.9]]), 0)
    close(pc.entropy(coins), stats.entropy([0.1, 0.9]))
    three = pc.sum_constraint(pc.Vtree.balanced(7), 3, 3)
    assert pc.model_count(pc.condition(three, [1, 0, 0, 0, 0, 0, 0], np.arange(7) < 2)) == 10


def test_results_multiply_restructure_and_are_reduced_again(tmp_path):
    a, b = zoo.sparse(), zoo.hmm()
    first, second = (
        pc.marginalize(a.circuit, [1]),
        pc.condition(b.circuit, zoo.X[0], np.arange(5) == 1),
    )
    product = pc.restructure(pc.multiply(second, first), pc.Vtree.from_nested(((0, 3), (2, 4))))
    expected = by_axis(a).sum(1) * by_axis(b)[:, 0] / by_axis(b)[:, 0].sum()
    close(values(product), at(expected))
    pc.save(tmp_path / "again.jaxpc", pc.marginalize(product, [3]))
    close(values(pc.load(tmp_path / "again.jaxpc")), at(expected.sum(2)))


def test_a_normalised_component_keeps_its_share_of_a_mixture():
    case = zoo.mixed(zoo.normalized(zoo.sparse()), zoo.hmm())
    table = by_axis(case)[1, :, 1]
    given = pc.condition(case.circuit, [1] * 5, np.isin(range(5), [0, 2]))
    close(values(given), at(table) / table.sum())


def test_real_values_are_differentiable():
    model = pc.power(pc.random_hmm(KEY, 3, hidden=2, categories=None), 2)
    x, seen = jnp.array([0.3, -1.0, 0.5]), np.array([True, False, True])
    found = jax.grad(lambda x: pc.log_prob(pc.condition(model, x, seen), x[1:2]))(x)
    close(
        found, jax.grad(lambda x: pc.log_prob(model, x) - pc.log_prob(model, x, seen))(x), atol=1e-5
    )
    close(pc.log_value(pc.marginalize(model, 1), x[seen]), pc.log_value(model, x, seen))


def test_em_on_a_marginal_is_em_with_missing_values():
    model, seen = zoo.hmm().circuit, np.array([True, False, True, True, False])
    found = pc.em_step(pc.marginalize(model, [1, 4]), zoo.X[:9, seen])[0]
    expected = pc.em_step(model, zoo.X[:9], seen)[0]
    jax.tree.map(close, pc.parameters(found), pc.parameters(expected))


def test_names_stay_and_bad_requests_are_refused():
    model = pc.from_factors([(("a", "b"), [[1, 0], [2, 0]]), (("b", "c"), [[1, 3], [1, 1]])])
    assert list(pc.marginalize(model, "b").columns) == ["a", "c"]
    given = pc.condition(model, {"a": 1, "b": 0})
    close(np.exp(pc.log_prob(given, {"c": 1})), 0.75)
    for message, call in {
        "probability 0": lambda: pc.condition(model, {"b": 1}),
        "none is left": lambda: pc.condition(model, [0, 0, 0]),
        "one row": lambda: pc.condition(model, np.zeros((2, 3), int), [True, False, False]),
        "cannot be traced": lambda: jax.jit(lambda m: pc.condition(model, [0] * 3, m))(
            np.eye(3, dtype=bool)[0]
        ),
        "no variable 7": lambda: pc.marginalize(model, [7]),
        "needs a variable": lambda: pc.marginalize(model, {"a", "b", "c"}),
        "For a mask": lambda: pc.marginalize(model, np.array([True, False, False])),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_evidence_may_rule_out_one_component_of_a_mixture():
    rules = [pc.regex(pattern, ["0", "1"], 4) for pattern in ("0.*", "1.1.")]
    given = pc.condition(pc.mixture(rules), [1, 0, 0, 0], np.arange(4) < 2)
    validate(given)
    close(values(given), at(np.array([[0, 0], [0.5, 0.5]])))
    with pytest.raises(ValueError, match="probability 0"):
        pc.condition(rules[0], [1, 0, 0, 0], np.arange(4) < 2)


def test_a_grammar_with_a_gap_still_multiplies_with_a_chain():
    grammar = pc.Grammar.from_string("S -> S S [0.3] | 'a' S 'b' [0.3] | 'a' 'b' [0.4]")
    product = pc.multiply(pc.pcfg(grammar, 6, ["a", "b"]), zoo.hmm(6, hidden=2).circuit)
    table = by_axis(zoo.Case(product, reference.assignments([2] * 6), values(product)))
    given = pc.condition(product, [0] * 6, np.isin(range(6), [0, 2]))
    assert len(pc.operands(given)) == 2
    close(values(given), at(table[0, :, 0]) / table[0, :, 0].sum())
    close(values(pc.marginalize(product, [1, 2])), at(table.sum((1, 2))))


def test_a_conditional_has_the_posteriors_of_its_source():
    model = pc.random_hmm(KEY, 4, hidden=2, categories=[2, None], components=2)
    x, seen = np.array([0, 0.5, 1, -1.0, 1, 0.2, 0, 2.0]), np.arange(8) < 3
    found = pc.latent_posteriors(pc.condition(model, x, seen), x[~seen])
    close(found, pc.latent_posteriors(model, x)[~seen])


def test_a_circuit_whose_real_variables_are_summed_out_is_discrete():
    key = jax.random.key(0)
    mixed = pc.random_circuit(key, pc.Vtree.balanced(3), hidden=2, categories=[2, None, 3])
    rest = pc.marginalize(mixed, [1])
    assert pc.sample(key, rest).dtype == np.int32 and pc.model_count(pc.support(rest)) == 6


def complex_chain(count=6):
    """A chain of complex tables with zeros, and its values by enumeration."""
    tables = np.random.default_rng(0).normal(size=(count - 1, 2, 2, 2)) @ [1, 1j]
    tables[::2, 1, 0] = 0
    x = reference.assignments([2] * count)
    f = pc.from_factors([((i, i + 1), table) for i, table in enumerate(tables)], signed=True)
    return f, x, np.prod([t[x[:, i], x[:, i + 1]] for i, t in enumerate(tables)], 0)


def test_the_conditional_of_a_complex_square_under_traced_evidence():
    f, x, amplitudes = complex_chain()
    square, seen = pc.square(f), np.arange(6) < 4
    row, table = x[abs(amplitudes).argmax()], by_axis(zoo.Case(square, x, abs(amplitudes) ** 2))
    found = jax.jit(lambda row: values(pc.condition(square, row, seen), jnp.exp))(row)
    close(found, at(table[*row[:4]]) / table[*row[:4]].sum())


def test_the_marginal_of_a_square_in_a_product(tmp_path):
    f, x, amplitudes = complex_chain(4)
    product = pc.multiply(pc.square(f), pc.regex("0.*|.*1", ["0", "1"], 4))
    table = by_axis(zoo.Case(product, x, abs(amplitudes) ** 2 * (x[:, 0] <= x[:, 3])))
    pc.save(tmp_path / "rest.jaxpc", pc.marginalize(product, [1, 3]))
    close(values(pc.load(tmp_path / "rest.jaxpc")), at(table.sum((1, 3))))


def test_a_restructuring_is_kept_if_it_fits():
    model, seen = pc.random_hmm(KEY, 16, hidden=8, categories=2), np.arange(16) % 4 == 1
    shallow, gone = pc.reduce_depth(model), np.flatnonzero(seen)
    rest = pc.marginalize(shallow, gone)
    assert rest.vtree.same_splits(shallow.vtree.restrict(rest.variables)[0])
    x = np.arange(16) % 3 % 2
    close(pc.log_prob(rest, x[~seen]), pc.log_prob(model, x, ~seen))
    limit = price(rest.structure.parts[0]).bytes - 1
    with pytest.warns(UserWarning, match="does not keep the restructured vtree"):
        deep = pc.marginalize(shallow, gone, max_bytes=limit)
    assert deep.vtree == pc.marginalize(model, gone).vtree
    with pytest.raises(pc.TooLargeError):
        pc.marginalize(shallow, gone, max_bytes=10)
