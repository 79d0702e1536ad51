import jax
import numpy as np
import pytest
from definitions import is_valid, latent_trees, seeded, vtrees_over
from hypothesis import given
from hypothesis import strategies as st

import jaxpc as pc
from jaxpc.structure.choose import choose_labelling
from jaxpc.structure.common_vtree import common_vtrees, product_layer_sizes
from jaxpc.structure.labelling import check_labelling
from jaxpc.structure.latent_tree import LatentTree
from jaxpc.structure.vtree import Vtree

some_variables = st.lists(st.integers(0, 10), min_size=1, unique=True)
any_trees = some_variables.flatmap(vtrees_over).flatmap(latent_trees)


def chain(parts):
    *upper, nested = parts
    for part in reversed(upper):
        nested = (part, nested)
    return nested


def interleaved(variables, strands):
    """Chains that take turns over the variables, joined at their first ends."""
    return chain([chain(variables[start::strands]) for start in range(strands)])


def two_strands_and_three(n):
    return (Vtree.from_nested(interleaved(range(n), strands)) for strands in (2, 3))


def each_bad_on_one_half(n):
    low, high = range(n // 2), range(n // 2, n)
    return map(
        Vtree.from_nested, [(chain(low), interleaved(high, 2)), (interleaved(low, 2), chain(high))]
    )


@seeded(150)
@given(any_trees, any_trees)
def test_both_labellings_are_valid_whatever_the_variables(a, b):
    candidates = common_vtrees(a, b)
    assert candidates
    for vtree, *labellings in candidates:
        assert np.array_equal(vtree.variables, np.union1d(a.vtree.variables, b.vtree.variables))
        for tree, labelling in zip((a, b), labellings, strict=True):
            assert labelling.vtree == vtree.restrict(tree.vtree.variables)[0]
            assert is_valid(tree, labelling)


@pytest.mark.parametrize("make", [two_strands_and_three, each_bad_on_one_half])
def test_a_third_vtree_is_cheap_where_both_operands_are_exponential(make):
    a, b = (LatentTree.uniform(vtree, 2) for vtree in make(240))
    assert choose_labelling(a, b.vtree, "greedy").lower_bound > 2**50
    assert choose_labelling(b, a.vtree, "greedy").lower_bound > 2**50
    best = common_vtrees(a, b)[0]
    check_labelling(a, best.a)
    check_labelling(b, best.b)
    assert max(product_layer_sizes(a, b, best)) <= 2**10


def test_a_third_vtree_turns_a_refusal_into_a_product():
    a, b = (
        pc.random_circuit(jax.random.key(seed), vtree, hidden=3, categories=2)
        for seed, vtree in enumerate(each_bad_on_one_half(80))
    )
    for circuit, other in ((a, b), (b, a)):
        with pytest.raises(pc.TooLargeError):
            pc.restructure(circuit, other.vtree, "greedy")
    x = np.random.default_rng(0).integers(2, size=(4, 80))
    expected = pc.log_value(a, x) + pc.log_value(b, x)
    np.testing.assert_allclose(pc.log_value(pc.multiply(a, b), x), expected, rtol=1e-5)


def test_disjoint_operands_do_not_multiply_their_sizes():
    a, b = (LatentTree.uniform(Vtree.from_nested(chain(range(k, 40, 2))), 5) for k in (0, 1))
    assert max(product_layer_sizes(a, b, common_vtrees(a, b)[0])) == 25


def test_a_hopeless_pair_has_no_candidates():
    assert common_vtrees(*(LatentTree.uniform(Vtree.random(500, seed), 2) for seed in (0, 1))) == []
