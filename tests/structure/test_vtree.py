import pickle

import numpy as np
import pytest
from definitions import orders, pairs, seeded, vtrees_over
from hypothesis import given
from hypothesis import strategies as st

from jaxpc.errors import StructureError
from jaxpc.structure.vtree import Vtree

vtrees = orders(12).flatmap(vtrees_over)


def subtrees(nested, depth=0):
    """In post-order: each subtree, its variables from left to right, and its depth."""
    if not isinstance(nested, tuple):
        return [(nested, [nested], depth)]
    left, right = (subtrees(child, depth + 1) for child in nested)
    return [*left, *right, (nested, left[-1][1] + right[-1][1], depth)]


def scopes(vtree):
    return {frozenset(variables) for _, variables, _ in subtrees(vtree.to_nested())}


def test_named_shapes():
    assert Vtree.right_linear(4).to_nested() == (0, (1, (2, 3)))
    assert Vtree.left_linear(4).to_nested() == (((0, 1), 2), 3)
    assert Vtree.balanced(5).to_nested() == ((0, 1), (2, (3, 4)))
    assert Vtree.random(30, seed=1) == Vtree.random(30, seed=1) != Vtree.random(30, seed=2)
    assert Vtree.random(30).variables.tolist() == list(range(30)) != Vtree.random(30).order.tolist()


@pytest.mark.parametrize("shape", ["right_linear", "left_linear", "balanced", "random"])
def test_one_and_two_variables(shape):
    make = getattr(Vtree, shape)
    assert (make(1).to_nested(), make(1).depth, make(1).is_linear) == (0, 0, True)
    assert make(2).same_splits(Vtree.from_nested((1, 0)))
    with pytest.raises(StructureError, match="at least one variable"):
        make(0)
    with pytest.raises(TypeError, match="integer"):
        make(2.5)


@seeded()
@given(vtrees)
def test_arrays_agree_with_the_nested_form(vtree):
    nodes = subtrees(vtree.to_nested())
    for node, (nested, variables, depth) in enumerate(nodes):
        assert vtree.scope(node).tolist() == sorted(variables)
        assert vtree.node_depth[node] == depth
        if isinstance(nested, tuple):
            assert (nodes[vtree.left[node]][0], nodes[vtree.right[node]][0]) == nested
            assert vtree.parent[vtree.left[node]] == vtree.parent[vtree.right[node]] == node
    assert vtree.order.tolist() == nodes[-1][1]
    pairs_below = [nested for nested, _, _ in nodes if isinstance(nested, tuple)]
    assert vtree.is_linear == all(int in map(type, pair) for pair in pairs_below)
    assert pickle.loads(pickle.dumps(vtree)) == vtree


@seeded()
@given(vtrees, st.data())
def test_from_children_undoes_any_numbering(vtree, data):
    name = np.array(data.draw(st.permutations(range(vtree.num_nodes))))
    back = np.argsort(name)
    left, right = (np.where(side < 0, -1, name[side])[back] for side in (vtree.left, vtree.right))
    result, old = Vtree.from_children(left, right, vtree.variable[back], name[-1])
    assert result == vtree
    assert old.tolist() == name.tolist()


@seeded()
@given(vtrees, st.data())
def test_restrict_intersects_the_scopes(vtree, data):
    kept = data.draw(st.sets(st.sampled_from(vtree.variables.tolist()), min_size=1))
    result, old = vtree.restrict(kept)
    assert scopes(result) == {scope & kept for scope in scopes(vtree)} - {frozenset()}
    for node, origin in enumerate(old):
        holders = [v for v in range(vtree.num_nodes) if {*result.scope(node)} <= {*vtree.scope(v)}]
        assert origin == holders[0]


@seeded(200)
@given(pairs(largest=5))
def test_same_splits_means_the_same_scopes(pair):
    tree, other = pair
    assert tree.vtree.same_splits(other) == (scopes(tree.vtree) == scopes(other))


def test_deep_vtrees_do_not_recurse_and_print_briefly():
    chain = Vtree.right_linear(20_000)
    assert Vtree.from_nested(chain.to_nested()) == chain
    assert repr(chain) == "Vtree(20,000 variables, depth 19,999, linear)"


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: Vtree.from_nested((0, (1, 0))), StructureError, "Variable 0 is repeated"),
        (lambda: Vtree.from_nested(((3, 4),) * 2), StructureError, "Variable 4 is repeated"),
        (lambda: Vtree.from_nested((0, 1, 2)), StructureError, "3 children"),
        (lambda: Vtree.from_nested((0, -1)), StructureError, "negative"),
        (lambda: Vtree.from_nested((0, "a")), TypeError, "integer variables"),
        (lambda: Vtree.from_children([0], [0], [-1], 0), StructureError, "reached twice"),
        (lambda: Vtree.from_children([-1, 0], [-1, 7], [0, -1], 1), StructureError, "node 7"),
        (lambda: Vtree([-1, -1, 1], [-1, -1, 0], [0, 1, -1]), StructureError, "post-order"),
        (lambda: Vtree.from_postorder([0, -1, 1]), StructureError, "post-order"),
        (lambda: Vtree.balanced(3).restrict([5]), StructureError, "Variable 5 is not"),
        (lambda: Vtree.balanced(3).restrict([]), StructureError, "at least one"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()
