"""Hidden Chow-Liu trees (Liu and Van den Broeck, 2021)."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy.sparse import csgraph
from scipy.special import xlogy

from jaxpc.circuit.arguments import check_count, unit_shape
from jaxpc.circuit.circuit import Circuit, with_structure
from jaxpc.circuit.columns import Columns
from jaxpc.circuit.frames import check_columns, columns_of
from jaxpc.circuit.leaves import Bernoulli, Binomial, Categorical, Gaussian, Leaf, Poisson
from jaxpc.circuit.weights import Weights, on_device
from jaxpc.inference.reading import Layout
from jaxpc.learning.data import Table, generator
from jaxpc.learning.templates import leaf_families, own_parents, parents_on, template_vtree
from jaxpc.models.random import hidden_tree
from jaxpc.structure.vtree import Vtree
from jaxpc.util.arrays import offsets
from jaxpc.util.containers import as_frame, as_rows

# A built-in class of leaves, or a function of a key, a column's observed values and `hidden`.
Family = type[Leaf] | Callable[[PRNGKeyArray, np.ndarray, int], Leaf]

_BUILT_IN = Categorical, Bernoulli, Binomial, Poisson, Gaussian
# The tree and the starting parameters come from a sample of at most so many rows.
_SAMPLE_ROWS = 2**14
# Mutual information reads ordered values as so many quantiles, and all columns as so many values.
_QUANTILES, _ALL_VALUES = 8, 2**12
# Each number of categories is a bank of leaves, which the engine compiles for separately.
_MOST_BANKS = 8
# The spread of the starting logits around a column's marginal.
_SCATTER = 0.5
# How many joint counts are held at once.
_ENTRIES_AT_ONCE = 2**22


def hclt(
    key: PRNGKeyArray,
    data: Any,
    *,
    hidden: int,
    categories: int | Sequence[int | None] | Mapping[Any, int] | None = None,
    families: Family | Sequence[Family] | Mapping[Any, Family] | None = None,
    observed: ArrayLike | None = None,
    like: Circuit | Vtree | None = None,
) -> Circuit:
    """A hidden Chow-Liu tree, ready for `fit_em`: one latent for each variable, linked as a tree.

    Args:
        key: For the starting parameters, which are scattered around the data's marginals.
        data: `[rows, variables]`, in any form that `fit_em` takes. NaN marks a missing value.
            The circuit keeps a frame's names, and the labels of its strings, booleans and
            categoricals. `categories` and `families` may then be dictionaries by name.
        hidden: The number of states of each latent.
        categories: The number of values of all variables, or of each. It matters only to
            categorical and binomial leaves. By default it is a column's largest value plus 1, and
            at least 2; if that gives over eight different numbers, as for pixels, all take the
            largest. Give it if later data may hold larger values.
        families: The leaves of all variables, or of each: `Categorical` (the default),
            `Bernoulli`, `Binomial`, `Poisson` or `Gaussian` from `jaxpc.leaves`. For another
            family, give a function of a key, a column's observed values and `hidden`, that returns
            `hidden` units.
        observed: A boolean mask that broadcasts to `data`, false where a value is missing.
        like: A structured circuit or a vtree, whose tree is used in place of the data's. Products
            of models on one tree are cheap at any number of variables. A circuit also gives its
            names and labels, by which `data` is read, and the defaults of `categories` and
            `families`. Unless it has one latent for each variable, some latents emit nothing.

    Returns:
        A structured circuit that stays normalised in training. Variable `i` is column `i`, or
        with `like` the variables are its own.

    Raises:
        ValueError: If a value is outside its family's domain, or `categories`, `families` or
            `like` has the wrong number of variables.
        StructureError: If `like` is not structured.

    Example:
        >>> data = np.random.default_rng(0).integers(0, 3, (100, 4))
        >>> pc.hclt(jax.random.key(0), data, hidden=2).categories.tolist()
        [3, 3, 3, 3]
    """
    check_count(hidden, "hidden")
    vtree = None if like is None else template_vtree(like)
    model = like if isinstance(like, Circuit) else None
    columns = (model and model.structure.columns) or _columns(data)
    table = None if columns else Table(Layout(), data, observed, "data")
    width = table.width if table else len(columns.names)  # type: ignore[union-attr]
    if vtree is not None and width != vtree.num_vars:
        raise ValueError(f"data has {width} columns, but `like` has {vtree.num_vars} variables.")
    usual = leaf_families(model) if model else [Categorical] * width
    counts = [count or None for count in model.categories.tolist()] if model else [None] * width
    each = _per_variable(families, "families", columns, usual)
    given = _per_variable(categories, "categories", columns, counts)
    if columns:
        columns, given = _labelled(columns, each, given)
    table = table or Table(Layout(columns=columns), data, observed, "data")
    if table.width != width:
        raise ValueError(f"data has {table.width} columns, but `like` has {width} variables.")
    sizes = _categories(table, columns, each, given)
    table_key, leaf_key = jax.random.split(key)
    rng = generator(leaf_key)
    rows = np.sort(rng.choice(len(table), min(len(table), _SAMPLE_ROWS), replace=False))
    x, mask = table.read(rows)

    banks, bank = {}, []  # type: ignore[var-annotated]
    for column, family in enumerate(each):
        seen = x[mask[:, column], column].astype(float)
        if family in _BUILT_IN:
            kind: Hashable = family, sizes[column]
            units = _start(rng, family, seen, sizes[column], hidden)
        else:
            units = _own_start(jax.random.fold_in(leaf_key, column), family, seen, hidden)
            kind = jax.tree.structure(units), *map(np.shape, jax.tree.leaves(units))
        banks.setdefault(kind, []).append(units)
        bank.append(list(banks).index(kind))
    leaves = [
        jax.tree.map(lambda *fields: on_device(np.stack(fields), float), *units)
        for units in banks.values()
    ]

    def build(parent: np.ndarray) -> Circuit:
        return hidden_tree(table_key, parent, leaves, np.array(bank), hidden)

    circuit = build(_chow_liu(x, mask, each)) if vtree is None else _on_tree(build, vtree, model)
    if columns is None:
        return circuit
    check_columns(columns, circuit.categories)
    return with_structure(circuit, columns=columns)


def _chow_liu(x: np.ndarray, mask: np.ndarray, families: list) -> np.ndarray:
    """Each column's parent in the tree of greatest mutual information."""
    most, codes = max(2, _ALL_VALUES // len(families)), np.empty(x.shape, np.int16, "F")
    for column, family in enumerate(families):
        values = np.where(mask[:, column], x[:, column].astype(float), np.nan)
        bins = most if family is Categorical else min(most, _QUANTILES)
        codes[:, column] = discretize(values, bins)
    return spanning_tree(mutual_information(codes))


def _on_tree(
    build: Callable[[np.ndarray], Circuit], vtree: Vtree, model: Circuit | None
) -> Circuit:
    """A circuit with the vtree's splits, and with the model's own latents if those give them."""

    def renumbered(circuit: Circuit) -> Circuit:
        [graph] = circuit.structure.parts
        variable = np.where(graph.variable < 0, -1, vtree.variables[graph.variable])
        return with_structure(circuit, parts=(dataclasses.replace(graph, variable=variable),))

    if model and (parent := own_parents(model)) is not None:
        circuit = renumbered(build(parent))
        if circuit.vtree is not None and circuit.vtree.same_splits(vtree):
            return circuit
    return renumbered(build(parents_on(vtree)))


def _columns(data: Any) -> Columns | None:
    """A list of series whose labels are not text is one of sequences, which have no names."""
    if (frame := as_frame(data)) is None or not len(frame.names):
        return None
    named = frame.partial or as_rows(data) is None or all(isinstance(n, str) for n in frame.names)
    return columns_of(frame) if named else None


def _labelled(columns: Columns, families: list, given: list) -> tuple[Columns, list]:
    """Labels fix a column's categories, unless they are numbers that the arguments ask to use."""
    labels, categories = list(columns.labels), list(given)
    for i, (own, family) in enumerate(zip(columns.labels, families, strict=True)):
        if own is None:
            continue
        fits = family is Categorical or (family is Bernoulli and len(own) == 2)
        if own and fits and given[i] in (None, len(own)):
            categories[i] = len(own)
        elif not any(isinstance(label, str) for label in own):
            labels[i] = None
        elif family in _BUILT_IN:
            raise ValueError(
                f"Column {columns.names[i]!r} has {len(own)} labels, so it takes categorical "
                f"leaves with {len(own)} categories."
            )
    return Columns(columns.names, tuple(labels)), categories


def _per_variable(given: Any, name: str, columns: Columns | None, defaults: list) -> list:
    variables = len(defaults)
    if isinstance(given, Mapping):
        if columns is None:
            raise ValueError(f"{name} is a dictionary, which needs a data frame.")
        by_position = {columns.position(key): value for key, value in given.items()}
        return [by_position.get(i, default) for i, default in enumerate(defaults)]
    each = list(given) if np.ndim(given) else [given] * variables
    if len(each) != variables:
        raise ValueError(f"{name} has {len(each)} entries for {variables} variables.")
    return [default if own is None else own for own, default in zip(each, defaults, strict=True)]


def _categories(table: Table, columns: Columns | None, families: list, given: list) -> list[int]:
    """Each variable's number of values, or 0 if its family needs none. Checks every value."""
    counted = np.array([family in (Categorical, Binomial) for family in families])
    whole = counted | [family in (Bernoulli, Poisson) for family in families]
    limit = np.array([2 if family is Bernoulli else np.inf for family in families])
    for column in np.flatnonzero(counted):
        if given[column] is not None:
            check_count(given[column], "categories")
            limit[column] = given[column]
    largest = np.ones(table.width)
    for start, x, _ in table.chunks():
        x = x.astype(float)
        if (bad := ~np.isfinite(x) | whole & ((x < 0) | (x >= limit) | (x != np.floor(x)))).any():
            row, column = np.argwhere(bad)[0]
            name = repr(columns.names[column]) if columns else column
            top = f" to {limit[column] - 1:g}" if limit[column] < np.inf else ""
            domain = f"whole numbers from 0{top}" if whole[column] else "finite values"
            raise ValueError(
                f"data[{start + row}, {column}] is {x[row, column]:g}, but variable {name} takes "
                f"{domain}. `families` chooses each variable's leaves."
            )
        largest = np.maximum(largest, x.max(0))
    inferred = counted & (limit == np.inf)
    if len(np.unique(largest[inferred])) > _MOST_BANKS:
        largest[:] = largest[inferred].max()
    return np.where(inferred, largest + 1, np.where(counted, limit, 0)).astype(int).tolist()


def _start(
    rng: np.random.Generator, family: Any, seen: np.ndarray, categories: int, hidden: int
) -> Leaf:
    """One variable's units, as NumPy arrays."""
    if family is Categorical:
        marginal = np.log(np.bincount(seen.astype(int), minlength=categories) + 1)
        noise = _SCATTER * rng.normal(size=(hidden, categories))
        return Categorical(Weights(marginal - marginal.max() + noise))  # type: ignore[arg-type]
    # Each unit starts near its own quantile, so that every mode of the column has one.
    levels = (rng.permutation(hidden) + rng.random(hidden)) / hidden
    seen = seen if len(seen) else np.zeros(1)
    near: Any = np.quantile(seen, levels)
    if family is Gaussian:
        return Gaussian(near, np.full(hidden, np.log(seen.std() or 1)))  # type: ignore[arg-type]
    near = 0.8 * near + 0.2 * (seen.sum() + 0.5) / (len(seen) + 1)
    jitter = rng.normal(size=hidden) / np.sqrt(1 + near)
    if family is Poisson:
        return Poisson(np.log(near) + jitter)
    if family is Bernoulli:
        return Bernoulli(np.log(near / (1 - near)) + jitter)
    if categories < 2:
        raise ValueError("Binomial leaves need at least 2 categories.")
    return Binomial(np.log(near / (categories - 1 - near)) + jitter, categories - 1)


def _own_start(key: PRNGKeyArray, family: Any, seen: np.ndarray, hidden: int) -> Leaf:
    if isinstance(family, type) or not callable(family):
        raise TypeError(
            f"{family!r} is not a family that `hclt` can start. Give one of "
            f"{', '.join(each.__name__ for each in _BUILT_IN)} from jaxpc.leaves, or a function "
            "(key, values, hidden) -> leaf."
        )
    units = family(key, seen, hidden)
    if not isinstance(units, Leaf) or unit_shape(units) != (hidden,):
        raise ValueError(f"A function in `families` must return a leaf of {hidden} units.")
    return units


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
    step = max(1, _ENTRIES_AT_ONCE // int(starts[-1] * sizes.max()))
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
