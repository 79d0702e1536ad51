"""Contraction orders of tensor networks."""

import functools
import math
from collections.abc import Sequence

Indices = tuple[int, ...]
# The tensors are numbered from 0, and each pair's result takes the next number.
Order = tuple[tuple[int, int], ...]

# Effort is counted in tensors visited, not in seconds, so that a plan never depends on the machine.
_GREEDY_VISITS, _MOST_TRIALS = 4_000, 12
_RESTART_VISITS = 1_000
_TEMPERATURES, _SWEEPS = 30, 5
# Improving an order takes time that is quadratic in the tensors, and cannot save a hopeless one.
_MOST_IMPROVED, _HOPELESS = 3_000, 1e19


@functools.lru_cache(maxsize=256)
def search_order(
    tensors: tuple[Indices, ...], out: Indices, sizes: tuple[int, ...], restarts: int
) -> Order:
    """The order with the fewest multiplications that cotengra's seeded search finds.

    Args:
        tensors: The indices of each. Any number of tensors may share an index.
        out: The indices that are not summed over.
        sizes: Each index's size.
        restarts: The most greedy orders to improve, by solving their small subtrees exactly. If
            there may be several, each is annealed too.

    Raises:
        OverflowError: If the sizes on the way pass the range of floats.
    """
    import cotengra
    from cotengra.pathfinders.path_basic import OptimalOptimizer, optimize_random_greedy_track_flops

    count, size_of = len(tensors), dict(enumerate(sizes))
    trials = min(_MOST_TRIALS, count, max(1, _GREEDY_VISITS // count))
    # Left to itself, cotengra turns to cotengrust where that is installed. It takes no integer
    # indices, and finds other orders.
    exact, found = OptimalOptimizer(accel=False), []
    for seed in range(min(restarts, max(1, _RESTART_VISITS // count))):
        path, log_cost = optimize_random_greedy_track_flops(
            tensors, out, size_of, trials, seed=seed, use_ssa=True
        )
        path = _pairs(path, count)
        if count > _MOST_IMPROVED or log_cost > math.log10(_HOPELESS):
            found.append((log_cost, path))
            break
        tree = cotengra.ContractionTree.from_path(tensors, out, size_of, ssa_path=path)
        tree = tree.subtree_reconfigure(subtree_size=6, seed=seed, optimize=exact)
        if restarts > 1:
            annealed = tree.simulated_anneal(
                tsteps=_TEMPERATURES, numiter=_SWEEPS, minimize="flops", seed=seed
            )
            tree = min(tree, annealed, key=lambda each: each.contraction_cost())
        tree = tree.subtree_reconfigure(seed=seed, optimize=exact)
        found.append((math.log10(tree.contraction_cost()), tree.get_ssa_path()))
    return tuple((i, j) for i, j in min(found, key=lambda each: each[0])[1])


def _pairs(path: Sequence[Sequence[int]], count: int) -> list[tuple[int, ...]]:
    """The path without its steps on one tensor."""
    number, pairs = list(range(count)), []
    for step in path:
        if len(step) > 1:
            pairs.append(tuple(number[each] for each in step))
        number.append(count + len(pairs) - 1 if len(step) > 1 else number[step[0]])
    return pairs
