import itertools
import math

import numpy as np
import pytest

from jaxpc.util.contraction import WRITE_COST, exact_path


def step(tensors, pair, out, sizes):
    """What one contraction costs, and the tensors that are left."""
    rest = [each for position, each in enumerate(tensors) if position not in pair]
    both = tensors[pair[0]] | tensors[pair[1]]
    kept = both & out.union(*rest)
    multiplied, written = (math.prod(sizes[index] for index in each) for each in (both, kept))
    return multiplied + WRITE_COST * written, [*rest, kept]


def least_cost(tensors, out, sizes):
    pairs = itertools.combinations(range(len(tensors)), 2)
    steps = (step(tensors, pair, out, sizes) for pair in pairs)
    return min((cost + least_cost(rest, out, sizes) for cost, rest in steps), default=0)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6])
def test_the_exact_path_is_the_cheapest_of_all(count):
    random = np.random.default_rng(count)
    for _ in range(10):
        sizes = dict(enumerate(random.integers(1, 9, 8).tolist()))
        # Each index has two or more holders, and the last holder is the output.
        holders = [random.permutation(count + 1)[: random.integers(2, 4)] for _ in sizes]
        *tensors, out = ({i for i in sizes if t in holders[i]} for t in range(count + 1))
        total, rest = 0, tensors
        for pair in exact_path([tuple(each) for each in tensors], tuple(out), sizes):
            cost, rest = step(rest, pair, out, sizes)
            total += cost
        assert rest == [out]
        assert total == least_cost(tensors, out, sizes)
