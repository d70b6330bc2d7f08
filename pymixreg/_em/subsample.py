"""Small stand-ins for large data, on which the search runs."""

from functools import partial

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows, Source, concatenate
from pymixreg._model.specification import Specification

_LEAST_ROWS = 2000
"""The sample that the search runs on. Fewer rows are quicker, but show small classes less well."""
_ROWS_A_PARAMETER = 30
"""A model with many parameters gets a larger sample, or chance would make its optima."""
_LEAST_GROUPS = 300
"""Long groups are sampled by their number too, since the classes are of groups."""
_WORST = 200
"""The worst-fitting units that join the sample: enough to estimate a rare component among them."""
_LABELLED = 20
"""The labelled units of each component that join it."""


def to_search(spec: Specification, source: Source, rng: np.random.Generator) -> Rows:
    """The rows themselves or, if they are many, a sample of their units."""
    rows = max(_LEAST_ROWS, _ROWS_A_PARAMETER * spec.ordinary.layout.size)
    units = max(rows * source.n_units // source.n_rows, _LEAST_GROUPS)
    if isinstance(source, Rows) and (
        source.n_units <= 2 * units or not spec.components.traits.parametric
    ):
        return source
    if spec.markov:
        assert isinstance(source, Rows)
        # Known states could not be added to stretches, and may be all that tells some apart.
        return source if source.labels is not None else source.thinned(units)
    sample = uniform(source, min(units, source.n_units), rng)
    if sample.labels is None:
        return sample
    # A few labels among many rows are all that tells the components apart, so none may be missed.
    return concatenate([sample, _labelled(concatenate(source.map(_labelled)), 0)])


def _labelled(rows: Rows, _: int) -> Rows:
    assert rows.labels is not None
    by_component = [
        np.flatnonzero(rows.labels == j)[:_LABELLED] for j in range(rows.labels.max(initial=0) + 1)
    ]
    return rows.take(np.concatenate(by_component))


def uniform(source: Source, size: int, rng: np.random.Generator) -> Rows:
    if isinstance(source, Rows):
        return source.take(np.sort(rng.choice(source.n_units, size, replace=False)))
    share, seed = size / source.n_units, int(rng.integers(2**32))
    return concatenate(source.map(partial(_thin, share, seed)))


def _thin(share: float, seed: int, rows: Rows, position: int) -> Rows:
    chosen = np.random.default_rng([seed, position]).random(rows.n_units) < share
    return rows.take(np.flatnonzero(chosen))


def with_worst(
    spec: Specification, source: Source, sample: Rows, params: Params
) -> tuple[Rows, Rows]:
    """Add the units that a fit explains worst, among which a rare component would be.

    Returns the rows weighted to stand for all the data, and the same rows as they are.
    """
    logliks, pieces = zip(*source.map(partial(_worst, spec, params)), strict=True)
    by_unit = np.concatenate(logliks)
    worst = np.argsort(by_unit)[: min(_WORST, sample.n_units // 4)]
    typical = _fit_of_units(spec, params, sample) > by_unit[worst[-1]]
    if not typical.any():
        return sample, sample
    both = concatenate(
        [sample.take(np.flatnonzero(typical)), concatenate(list(pieces)).take(worst)]
    )
    share = sample.n_units / source.n_units
    importance = np.where(np.arange(both.n_units) < typical.sum(), 1.0, share)
    return both.with_weights(both.weighted(importance)), both


def _worst(spec: Specification, params: Params, rows: Rows, _: int) -> tuple[Array, Rows]:
    by_unit = _fit_of_units(spec, params, rows)
    worst = np.argpartition(by_unit, min(_WORST, len(by_unit) - 1))[:_WORST]
    return by_unit[worst], rows.take(worst)


def _fit_of_units(spec: Specification, params: Params, rows: Rows) -> Array:
    """The log joint density of each unit's likeliest component, which needs no exponentials."""
    return spec.log_joint(rows, params).max(axis=0)
