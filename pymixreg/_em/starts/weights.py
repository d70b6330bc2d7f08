"""Starts as (start, component, unit) weights, which one M-step of any family turns into states."""

import itertools
from collections.abc import Iterator

import numpy as np

from pymixreg._arrays import Array, Params, indicators, normalise
from pymixreg._components.regression.components import Regression
from pymixreg._data.rows import Rows
from pymixreg._model.specification import Specification

_MOST_PERMUTED = 4
"""Up to so many components, every order is tried. With more, only swaps are."""
_FAINT_FOR_MEASURES = 1e-5, 0.3
"""The range of the weight of all other rows, over that of the few, which a line fits exactly."""
_FAINT_FOR_COUNTS = 1e-3, 1.0
"""The same for counts, whose rare maxima have steep lines. `search.py --rough` checks it."""
_FAINT_FOR_OTHERS = 0.1, 3.0
"""The same for the other kinds, which a few rows alone would leave degenerate."""
_SHARE_OF_CROSSINGS = 0.4
"""The moves in which two components trade their rows on one side of a plane in the predictors.
With factors, most rival maxima differ only in which line serves which cells."""


def few_rows(
    spec: Specification, rows: Rows, shape: tuple[int, ...], rng: np.random.Generator, among: Array
) -> Array:
    """Pass a component through a few random units. A faint weight on the rest sets its width."""
    family, n = spec.components, rows.n_units
    size = max(1, round(family.traits.rows_to_fit * n / rows.n_rows))
    faintest, strongest = _FAINT_FOR_OTHERS
    if isinstance(family, Regression):
        faintest, strongest = _FAINT_FOR_COUNTS if family.traits.discrete else _FAINT_FOR_MEASURES
    faint = np.exp(rng.uniform(np.log(faintest), np.log(strongest), (*shape, 1))) * size
    weights = faint * rows.weighted(np.ones(n)) / rows.total_weight
    np.put_along_axis(weights, rng.choice(n, (*shape, size), p=among / among.sum()), 1.0, axis=-1)
    return weights * (rows.total_weight / spec.k / weights.sum(axis=-1, keepdims=True))


def unit_features(spec: Specification, rows: Rows) -> Array:
    features = spec.components.features(rows)
    if rows.group is None:
        return features
    return np.array([np.bincount(rows.group, f) for f in features]) / np.bincount(rows.group)


def nearest_seed(features: Array, k: int, count: int, rng: np.random.Generator) -> Array:
    """Labels from k-means++ seeds, which find small groups that lie far out: (start, unit)."""
    n, lengths = features.shape[1], (features**2).sum(axis=0)
    labels = np.zeros((count, n), dtype=np.int64)
    nearest = np.full((count, n), np.inf)
    seeds = rng.integers(n, size=count)
    for j in range(k):
        distances = np.abs(lengths[seeds, None] + lengths - 2 * features[:, seeds].T @ features)
        labels[distances < nearest] = j
        nearest = np.minimum(nearest, distances)
        cumulative = nearest.cumsum(axis=1)
        seeds = (cumulative[:, :-1] < rng.random((count, 1)) * cumulative[:, -1:]).sum(axis=1)
    return labels


def k_means(features: Array, labels: Array, k: int, steps: int = 8) -> Array:
    for _ in range(steps):
        members = indicators(labels, k)
        centres = members @ features.T / np.maximum(members.sum(axis=-1, keepdims=True), 1)
        labels = ((centres**2).sum(axis=-1, keepdims=True) - 2 * centres @ features).argmin(axis=-2)
    return labels


def softened(labels: Array, k: int, rows: Rows) -> Array:
    """Weights from labels, with a trace of every unit so that a tiny class can be estimated."""
    return rows.weighted(indicators(labels, k) + 0.02 / rows.n_units)


def random_subsets(spec: Specification, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """Fit each component to a handful of random units.

    A random partition of all the rows would make twins, and EM hardly leaves that saddle.
    """
    k, n = spec.k, rows.n_units
    size = max(1, min(3 * (spec.components.traits.rows_to_fit + 1) * n // rows.n_rows, n // k))
    labels = rng.permuted(np.tile(np.arange(n) // size, (count, 1)), axis=1)
    weights = softened(labels, k, rows)
    return weights * (rows.total_weight / k / weights.sum(axis=-1, keepdims=True))


def varied(spec: Specification, rows: Rows, count: int, rng: np.random.Generator) -> Array:
    """The random starts of the default search."""
    k, features = spec.k, unit_features(spec, rows)
    if not spec.components.traits.parametric:
        # A kernel density keeps whatever shape it starts with, so it needs a sensible one.
        return softened(k_means(features, nearest_seed(features, k, count, rng), k), k, rows)
    n_seeded, n_random = count // 5, count // 15
    labels = nearest_seed(features, k, n_seeded, rng)
    labels[::2] = k_means(features, labels[::2], k)
    among = rows.weighted(np.ones(rows.n_units))
    through_rows = few_rows(spec, rows, (count - n_seeded - n_random, k), rng, among)
    shuffled = random_subsets(spec, rows, n_random, rng)
    return np.concatenate([through_rows, softened(labels, k, rows), shuffled])


def ties(spec: Specification, rows: Rows, least_share: float) -> Array:
    """One start with a component on the commonest response, if that is common."""
    none = np.empty((0, spec.k, rows.n_units))
    if not spec.unbounded or rows.y.ndim > 1 or rows.group is not None:
        return none
    codes = np.unique(rows.y, return_inverse=True)[1]
    counts = np.bincount(codes, rows.weights)
    if counts.max() < least_share * rows.total_weight:
        return none
    ranks = unit_features(spec, rows)[0].argsort().argsort()
    labels = np.where(codes == counts.argmax(), 0, 1 + ranks * (spec.k - 1) // rows.n_units)
    return rows.weighted(indicators(labels[None], spec.k))


def neighbours(
    spec: Specification, rows: Rows, state: Array, count: int, rng: np.random.Generator
) -> Array:
    """Move a component onto rows that fit badly or into half of another, or let two lines cross."""
    params = spec.layout.unpack(state)
    log_joint = np.maximum(spec.log_joint(rows, params), -1e300)
    badness = (-log_joint.max(axis=0)).argsort().argsort() + 1.0
    features, predictors = (
        unit_features(spec, rows),
        rows.by_unit(rows.X) / rows.by_unit(np.ones((1, rows.n_rows))),
    )
    can_cross = predictors.size and np.ptp(predictors, axis=1).max() > 1e-6
    starts = np.empty((count, spec.k, rows.n_units))
    for number, weights in enumerate(starts):
        moved = number % spec.k
        other = (moved + rng.integers(1, spec.k)) % spec.k
        if can_cross and rng.random() < _SHARE_OF_CROSSINGS:
            weights[:] = rows.weighted(normalise(log_joint)[1] + 1e-6 / rows.n_units)
            positions = rng.normal(size=len(predictors)) @ predictors
            beyond = positions <= np.sort(positions)[rng.integers(rows.n_units // 2 + 1)]
            weights[np.ix_([moved, other], beyond)] = weights[np.ix_([other, moved], beyond)]
            continue
        rest = np.where(np.arange(spec.k)[:, None] == moved, -np.inf, log_joint)
        weights[:] = rows.weighted(normalise(rest)[1] + 1e-6 / rows.n_units)
        if rng.random() < 0.6:
            among = (badness / rows.n_units) ** (0, 10, 100)[rng.integers(3)]
            weights[moved] = few_rows(spec, rows, (), rng, among) * rng.uniform(0.05, 0.5)
            continue
        direction = rng.normal(size=len(features)) @ features
        if isinstance(spec.components, Regression) and rows.group is None:
            residuals = spec.components.linked_response(rows) - params["coef"][other] @ rows.X
            direction = residuals * (rng.normal(size=len(rows.X)) @ rows.X)
        above = direction > direction @ weights[other] / weights[other].sum()
        weights[moved] = weights[other] * np.where(above, 0.99, 0.01)
        weights[other] -= weights[moved]
    return starts


def split_largest(spec: Specification, rows: Rows, params: Params) -> Array:
    """The responsibilities of a fit, with those of its largest component shared with a new one."""
    shares = spec.infer(rows, params).responsibilities
    largest, position = shares.sum(axis=1).argmax(), unit_features(spec, rows)[0]
    is_above = position > np.average(position, weights=shares[largest])
    new = shares[largest] * np.where(is_above, 0.6, 0.4)
    shares[largest] -= new
    return np.vstack([shares, new])


def other_roles(spec: Specification, rows: Rows, state: Array) -> Array:
    """Give the classes of a fit to other components, where the components are not all alike."""
    movable = np.flatnonzero(spec.components.traits.has_parameters)
    exchangeable_sets = spec.exchangeable_sets
    orders = {tuple(exchangeable_sets[movable]): movable}
    few = len(movable) <= _MOST_PERMUTED
    for order in map(np.array, itertools.permutations(movable) if few else _swaps(movable)):
        orders.setdefault(tuple(exchangeable_sets[order]), order)
    responsibilities = rows.weighted(spec.infer(rows, spec.layout.unpack(state)).responsibilities)
    starts = np.repeat(responsibilities[None], len(orders) - 1, axis=0)
    for start, order in zip(starts, list(orders.values())[1:], strict=True):
        start[order] = responsibilities[movable]
    return starts + 1e-6 / rows.n_units


def _swaps(items: Array) -> Iterator[Array]:
    for pair in map(list, itertools.combinations(range(len(items)), 2)):
        swapped = items.copy()
        swapped[pair] = items[pair[::-1]]
        yield swapped
