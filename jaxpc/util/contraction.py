"""Contraction orders of tensor networks."""

import functools
import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from opt_einsum.paths import ssa_to_linear

Indices = tuple[int, ...]
# The tensors are numbered from 0, and each pair's result takes the next number.
Order = tuple[tuple[int, int], ...]

# Writing an entry, with its rescaling and transposing, takes as long as many multiplications.
WRITE_COST = 16
# Effort is counted in tensors visited, not in seconds, so that a plan never depends on the machine.
_GREEDY_VISITS, _MOST_TRIALS = 4_000, 12
_RESTART_VISITS = 1_000
# An order this cheap runs in about a millisecond, and one more search takes hundreds.
_CHEAP = 2**22
# A greedy search scores each pair of tensors that share an index. So many pairs count as a visit.
_PAIRS_PER_VISIT = 4
_TEMPERATURES, _SWEEPS = 30, 5
_SUBTREES = 300
# Improving an order takes time that is quadratic in the tensors, and cannot save a hopeless one.
_MOST_IMPROVED, _HOPELESS = 3_000, 1e19


@functools.lru_cache(maxsize=256)
def search_order(
    tensors: tuple[Indices, ...], out: Indices, sizes: tuple[int, ...], restarts: int
) -> Order:
    """The order that cotengra's seeded search finds cheapest, in multiplications and writes.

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
    from cotengra.pathfinders.path_basic import optimize_random_greedy_track_flops

    count, size_of = len(tensors), dict(enumerate(sizes))
    holders = Counter(index for indices in tensors for index in indices)
    visits = max(count, sum(math.comb(each, 2) for each in holders.values()) // _PAIRS_PER_VISIT)
    trials = min(_MOST_TRIALS, count, max(1, _GREEDY_VISITS // visits))
    found = []
    for seed in range(min(restarts, max(1, _RESTART_VISITS // count))):
        path, log_cost = optimize_random_greedy_track_flops(
            tensors, out, size_of, trials, seed=seed, use_ssa=True
        )
        path = _pairs(path, count)
        if count > _MOST_IMPROVED or log_cost > math.log10(_HOPELESS):
            found.append((log_cost, path))
            break
        tree = cotengra.ContractionTree.from_path(tensors, out, size_of, ssa_path=path)
        tree = tree.subtree_reconfigure(subtree_size=6, seed=seed, optimize=exact_path)
        if restarts > 1:
            annealed = tree.simulated_anneal(
                tsteps=_TEMPERATURES, numiter=_SWEEPS, minimize=f"combo-{WRITE_COST}", seed=seed
            )
            tree = min(tree, annealed, key=lambda each: each.combo_cost(WRITE_COST))
        tree = tree.subtree_reconfigure(seed=seed, optimize=exact_path)
        found.append((math.log10(tree.combo_cost(WRITE_COST)), tree.get_ssa_path()))
        if tree.combo_cost(WRITE_COST) <= _CHEAP:
            break
    return tuple((i, j) for i, j in min(found, key=lambda each: each[0])[1])


def improved_order(tensors: Sequence[Indices], sizes: Sequence[int], order: Order) -> Order:
    """The order, with its costliest small subtrees solved exactly."""
    import cotengra

    tree = cotengra.ContractionTree.from_path(tensors, (), dict(enumerate(sizes)), ssa_path=order)
    tree = tree.subtree_reconfigure(seed=0, optimize=exact_path, maxiter=_SUBTREES)
    return tuple((i, j) for i, j in tree.get_ssa_path())


def elimination_order(tensors: Sequence[Indices], sizes: Sequence[int]) -> Order | None:
    """Variable elimination, each time of the index that leaves the smallest table.

    It takes about linear time on a narrow network. Ties go to the lowest index, so a chain is swept
    from one end and its layers repeat. It gives None if a table on the way is hopelessly large.
    """
    legs, pairs = [set(indices) for indices in tensors], []
    holders: list[set[int]] = [set() for _ in sizes]
    neighbours: list[set[int]] = [set() for _ in sizes]
    # Logs in fixed point add up exactly, so that ties stay ties.
    bits, weights = [round(1024 * math.log2(size)) for size in sizes], [0] * len(sizes)

    def connect(tensor: int) -> None:
        for index in legs[tensor]:
            holders[index].add(tensor)
            new = legs[tensor] - neighbours[index] - {index}
            neighbours[index] |= new
            weights[index] += sum(bits[other] for other in new)

    def multiply(group: set[int]) -> int:
        """The smallest two at a time, which makes a balanced tree of equal tensors."""
        heap = sorted((sum(bits[index] for index in legs[tensor]), tensor) for tensor in group)
        while len(heap) > 1:
            pairs.append((heapq.heappop(heap)[1], heapq.heappop(heap)[1]))
            legs.append(legs[pairs[-1][0]] | legs[pairs[-1][1]])
            heapq.heappush(heap, (sum(bits[index] for index in legs[-1]), len(legs) - 1))
        return heap[0][1]

    for tensor in range(len(tensors)):
        connect(tensor)
    waiting = sorted((weight, index) for index, weight in enumerate(weights))
    scalars = {tensor for tensor, own in enumerate(legs) if not own}
    while waiting:
        weight, index = heapq.heappop(waiting)
        if weight != weights[index] or not (group := holders[index]):
            continue
        if weight > 1024 * math.log2(_HOPELESS):
            return None
        result, holders[index] = multiply(group), set()
        legs[result].remove(index)
        for other in legs[result]:
            holders[other].difference_update(group)
            neighbours[other].remove(index)
            weights[other] -= bits[index]
        connect(result)
        for other in legs[result]:
            heapq.heappush(waiting, (weights[other], other))
        if not legs[result]:
            scalars.add(result)
    multiply(scalars)
    return tuple(pairs)


def exact_path(
    tensors: Sequence[Sequence[int]], out: Sequence[int], size_of: Mapping[int, int]
) -> Sequence[tuple[int, ...]]:
    """The cheapest path for a few tensors, in the form that cotengra asks of a solver.

    Its own solver is slower, and is swapped for one that finds other paths wherever cotengrust is
    installed. Here a subset of the tensors is a bit mask, and all of one size are solved at once.
    """
    count = len(tensors)
    holders = dict.fromkeys(out, 1 << count)
    for position, indices in enumerate(tensors):
        for index in indices:
            holders[index] = holders.get(index, 0) | 1 << position
    # Indices with the same holders are open together, so they count as one.
    merged: dict[int, int] = {}
    for index, mask in holders.items():
        merged[mask] = merged.get(mask, 1) * size_of[index]
    masks, sizes = np.array(list(merged), int)[:, None], np.array(list(merged.values()), float)
    subsets = np.arange(1 << count)
    is_open = (masks & subsets > 0) & (masks & ~subsets > 0)
    legs = np.where(is_open, sizes[:, None], 1.0)
    cost, half = np.zeros(len(subsets)), np.zeros_like(subsets)
    for whole, left in _splits(count):
        right = whole[:, None] ^ left
        totals = np.maximum(legs[:, left], legs[:, right]).prod(0) + cost[left] + cost[right]
        best = np.arange(len(whole)), totals.argmin(1)
        cost[whole], half[whole] = totals[best] + WRITE_COST * legs[:, whole].prod(0), left[best]

    pairs: list[tuple[int, ...]] = []

    def contract(subset: int) -> int:
        if subset.bit_count() == 1:
            return subset.bit_length() - 1
        pairs.append((contract(int(half[subset])), contract(subset ^ int(half[subset]))))
        return count + len(pairs) - 1

    contract(len(subsets) - 1)
    return ssa_to_linear(pairs)


@functools.cache
def _splits(count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size from two up, its subsets, and the smaller mask of each way to divide them."""
    found = []
    for size in range(2, count + 1):
        wholes = [subset for subset in range(1 << count) if subset.bit_count() == size]
        halves = [[h for h in range(1, w) if h & w == h and h < w ^ h] for w in wholes]
        found.append((np.array(wholes), np.array(halves)))
    return found


def _pairs(path: Sequence[Sequence[int]], count: int) -> list[tuple[int, ...]]:
    """The path without its steps on one tensor."""
    number, pairs = list(range(count)), []
    for step in path:
        if len(step) > 1:
            pairs.append(tuple(number[each] for each in step))
        number.append(count + len(pairs) - 1 if len(step) > 1 else number[step[0]])
    return pairs
