"""The spanning tree of greatest mutual information (Chow and Liu, 1968)."""

import numpy as np
from scipy.sparse import csgraph
from scipy.special import xlogy

from jaxpc.structure.arrays import offsets

# How many joint counts are held at once.
_BLOCK = 2**22


def discretize(values: np.ndarray, bins: int) -> np.ndarray:
    """Codes from 0, with -1 for NaN: one for each value if they are few, else for each quantile."""
    seen = values[~np.isnan(values)]
    distinct = np.unique(seen)
    edges = distinct[:-1]
    if len(distinct) > bins:
        quantiles = np.quantile(seen, np.arange(1, bins) / bins, method="lower")
        edges = np.unique(np.minimum(quantiles, edges[-1]))
    return np.where(np.isnan(values), -1, np.searchsorted(edges, values))


def mutual_information(codes: np.ndarray) -> np.ndarray:
    """For each pair of columns, from the rows in which neither is -1.

    The estimate's bias (Miller and Madow) is subtracted. It would favour the pairs that have many
    values or few rows.
    """
    sizes = np.maximum(codes.max(0) + 1, 1)
    starts = offsets(sizes)
    one_hot = np.zeros((len(codes), starts[-1]), np.float32)
    for column, start in zip(codes.T, starts, strict=False):
        one_hot[column >= 0, start + column[column >= 0]] = 1
    information = np.empty((len(sizes), len(sizes)))
    step = max(1, _BLOCK // int(starts[-1] * sizes.max()))
    for first in range(0, len(sizes), step):
        own = starts[first : first + step + 1]
        joint = (one_hot[:, own[0] : own[-1]].T @ one_hot).astype(float)
        cuts = own[:-1] - own[0], starts[:-1]
        left, right = np.add.reduceat(joint, cuts[1], 1), np.add.reduceat(joint, cuts[0], 0)
        rows = np.add.reduceat(left, cuts[0], 0)
        total = np.add.reduceat(np.add.reduceat(xlogy(joint, joint), cuts[0], 0), cuts[1], 1)
        freedom = np.ones(rows.shape)
        for axis, marginal in enumerate((left, right)):
            total -= np.add.reduceat(xlogy(marginal, marginal), cuts[axis], axis)
            freedom *= np.add.reduceat(marginal > 0, cuts[axis], axis, int).clip(1) - 1
        total += xlogy(rows, rows) - freedom / 2
        information[first : first + step] = total / np.maximum(rows, 1)
    return information


def spanning_tree(information: np.ndarray) -> np.ndarray:
    """Each column's parent in the best tree, or -1 at its centre, from where it is shallowest."""
    # SciPy reads a weight of 0 as no edge.
    tree = csgraph.minimum_spanning_tree(np.triu(information.max() + 1 - information, 1))

    def search(root: int) -> tuple[np.ndarray, np.ndarray]:
        return csgraph.breadth_first_order(tree, root, directed=False)

    order, parent = search(search(0)[0][-1])
    longest = [order[-1]]
    while parent[longest[-1]] >= 0:
        longest.append(parent[longest[-1]])
    return np.maximum(search(longest[len(longest) // 2])[1], -1)
