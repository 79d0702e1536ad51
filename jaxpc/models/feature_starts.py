"""First emissions for an HMM with several features or with mixtures, from clusters of its steps."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxpc.circuit.arguments import check_count
from jaxpc.circuit.leaves import Categorical, Gaussian, Leaf, Poisson
from jaxpc.circuit.weights import Weights, on_device
from jaxpc.inference.reading import Layout, read
from jaxpc.models.emissions import Features, MixtureEmission
from jaxpc.util.ragged import Ragged

# A number of symbols, None for a Gaussian, or `Poisson`.
Family = int | None | type[Poisson]
Steps = Float[np.ndarray, "step feature"]
_SAMPLE, _RESTARTS, _ROUNDS = 2**13, 4, 12
# Noise in log space, which tells apart the units whose clusters are equal or empty.
_JITTER, _TABLE_JITTER = 0.1, 0.5


def random_features(
    key: PRNGKeyArray, categories: Any, hidden: int, components: int, data: Any
) -> Leaf | Features | MixtureEmission:
    """An emission for `hmm`. Neighbouring features of one family share a bank."""
    families: list[Family] = list(categories) if np.ndim(categories) else [categories]
    if not families:
        raise ValueError("categories must have an entry for each feature, but it is empty.")
    for family in families:
        if family not in (None, Poisson):
            check_count(family, "categories")
    units = (hidden, components)[: 1 + (components > 1)]
    runs = [(family, len(list(run))) for family, run in itertools.groupby(families)]
    shapes = [(count,) * (count > 1) + units for _, count in runs]
    keys = jax.random.split(key, len(runs))
    if data is None:
        leaves = [
            _random(k, run[0], shape) for k, run, shape in zip(keys, runs, shapes, strict=True)
        ]
    else:
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        steps = _steps(data, families)
        steps = steps[rng.choice(len(steps), min(len(steps), _SAMPLE), replace=False)]
        cluster = _clusters(rng, _points(steps, families), hidden, components)
        members = (cluster == np.arange(hidden * components)[:, None]).astype(float)
        columns = np.split(steps, np.cumsum([count for _, count in runs])[:-1], 1)
        leaves = [
            _fitted(rng, family, own, members, shape)
            for (family, _), own, shape in zip(runs, columns, shapes, strict=True)
        ]
    if components > 1:
        return MixtureEmission(np.full(units, 1 / components), tuple(leaves))
    return leaves[0] if len(families) == 1 else Features(leaves)


def _random(key: PRNGKeyArray, family: Family, shape: tuple[int, ...]) -> Leaf:
    if family is None:
        return Gaussian(jax.random.normal(key, shape), jnp.zeros(shape))
    if isinstance(family, type):
        return Poisson(jax.random.normal(key, shape))
    return Categorical(Weights(jax.random.normal(key, (*shape, family))))


def _steps(data: Any, families: Sequence[Family]) -> Steps:
    """The steps that have any value, with NaN for what is missing."""
    count = len(families)
    rows = read(Layout(step=count), data, name="data").values
    if not isinstance(rows, Ragged) and (rows.shape or (1,))[-1] % count:
        raise ValueError(f"data has shape {rows.shape}, but each step has {count} features.")
    steps = np.asarray(rows.flat if isinstance(rows, Ragged) else rows, float).reshape(-1, count)
    for number, (family, values) in enumerate(zip(families, steps.T, strict=True)):
        if not len(values := values[~np.isnan(values)]) or np.isinf(values).any():
            raise ValueError(
                f"Feature {number} of data needs a value, and may have no infinite one."
            )
        end = np.inf if isinstance(family, type) else family
        if end is not None and (bad := (values < 0) | (values >= end) | (values % 1 != 0)).any():
            raise ValueError(
                f"Feature {number} of data holds {values[bad][0]:g}, but it takes the whole "
                f"numbers from 0{f' to {end - 1}' if end < np.inf else ''}. For real values, make "
                "its entry in `categories` None."
            )
    return steps[~np.isnan(steps).all(1)]


def _points(steps: Steps, families: Sequence[Family]) -> Float[np.ndarray, "step axis"]:
    """The features that are numbers, standardised, with a missing value at the mean."""
    return _standardised(steps[:, [family in (None, Poisson) for family in families]])


def _standardised(numbers: Steps) -> Steps:
    mean, std = _moments(numbers)
    return np.nan_to_num((numbers - mean) / np.where(std > 0, std, 1))


def _moments(values: Steps) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean and deviation. A rare one may have no value in the sample."""
    counts = np.maximum((~np.isnan(values)).sum(0), 1)
    mean = np.nansum(values, 0) / counts
    return mean, np.sqrt(np.nansum((values - mean) ** 2, 0) / counts)


def _clusters(
    rng: np.random.Generator, points: np.ndarray, hidden: int, components: int
) -> np.ndarray:
    """Each point's unit. A state's cluster is split again among its components."""
    state = _k_means(rng, points, hidden)
    component = np.zeros_like(state)
    for own in np.unique(state):
        component[state == own] = _k_means(rng, _standardised(points[state == own]), components)
    return state * components + component


def _k_means(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """Each point's cluster, in the best of several runs from k-means++ seeds."""
    if count == 1 or not points.shape[1]:
        return rng.integers(count, size=len(points))
    runs = []
    for _ in range(_RESTARTS):
        centres, squares = np.empty((count, points.shape[1])), np.full(len(points), np.inf)
        for i in range(count):
            far = i > 0 and squares.any()
            centres[i] = points[rng.choice(len(points), p=squares / squares.sum() if far else None)]
            squares = np.minimum(squares, ((points - centres[i]) ** 2).sum(1))
        for _ in range(_ROUNDS):
            nearest = ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)
            moves = np.zeros_like(centres)
            np.add.at(moves, nearest, points - centres[nearest])
            centres += moves / np.maximum(np.bincount(nearest, minlength=count), 1)[:, None]
        runs.append((((points - centres[nearest]) ** 2).sum(), nearest))
    return min(runs, key=lambda run: run[0])[1]


def _fitted(
    rng: np.random.Generator,
    family: Family,
    values: Steps,
    members: Float[np.ndarray, "unit step"],
    shape: tuple[int, ...],
) -> Leaf:
    """A bank for these features, whose units start at their clusters' values."""
    seen = ~np.isnan(values)
    if family not in (None, Poisson):
        return _categorical(rng, family, values, members.argmax(0), shape)  # type: ignore[arg-type]
    (mean, std), counts = _moments(values), members @ seen
    means = mean + members @ np.where(seen, values - mean, 0) / np.maximum(counts, 1)
    noise = _JITTER * rng.normal(size=means.shape)
    if family is Poisson:
        rates = (means * counts + mean + _JITTER) / (counts + 1) * np.exp(noise * (counts < 2))
        return Poisson.from_rate(rates.T.reshape(shape))
    spread = _moments(values - members.T @ means)[1]
    # With no more distinct values than units, the clusters have no width to go by.
    scale = np.select([std > 0, mean != 0], [std, np.abs(mean)], 1)
    spread = np.where(spread > 1e-6 * scale, spread, 0.1 * scale)
    fields = means + noise * spread * (counts == 0), np.broadcast_to(spread, means.shape)
    return Gaussian.from_mean_std(*(each.T.reshape(shape) for each in fields))


def _categorical(
    rng: np.random.Generator, symbols: int, values: Steps, unit: np.ndarray, shape: tuple[int, ...]
) -> Leaf:
    """Half of each unit's table is its cluster's frequencies, and half is the whole data's."""
    step, feature = np.nonzero(~np.isnan(values))
    counts = np.zeros((*shape, symbols)).reshape(values.shape[1], -1, symbols)
    np.add.at(counts, (feature, unit[step], values[step, feature].astype(int)), 1)
    tables = counts + (counts.sum(1, keepdims=True) + 1) / counts.shape[1]
    logs = np.log(tables) + _TABLE_JITTER * rng.normal(size=counts.shape)
    return Categorical(Weights(on_device(logs.reshape(*shape, symbols))))
