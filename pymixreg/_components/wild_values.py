"""Values that lie so far out that they are probably errors in the data."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._components.spread import sample_for_scales
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing

_WILD = 50.0
"""In multiples of the distance within which 98% of the rows lie. Skewed real data stay below it."""


def _remoteness(values: Array, sample: Array) -> Array:
    """Distances from the median, over that within which 98% of a sample lie; or else zeros."""
    centre = np.median(sample)
    distances = np.sort(np.abs(sample - centre))
    usual = distances[-2 - len(distances) // 50] if len(distances) >= 5 else 0.0
    return np.abs(values - centre) / usual if usual else np.zeros(len(values))


def _is_explained(table: Table, y: Array, remoteness: Array, sample: Rows) -> Array:
    """A response may lie far out where a predictor does, unless both hold one code."""
    leverage = np.max([0 * y, *map(_remoteness, table.rows.X, sample.X)], axis=0)
    predictors = table.frame[list(table.encoder.plan.predictors)].select_dtypes("number")
    return (remoteness < _WILD * leverage) & ~predictors.eq(y, axis=0).any(axis=1).to_numpy()


def wild_values(table: Table) -> list[Diagnosis]:
    """Name the few rows, if any, that lie very much further out than all the rest."""
    diagnoses = []
    rows, sample = table.rows, sample_for_scales(table.rows)
    columns = np.atleast_2d(rows.y), np.atleast_2d(sample.y)
    for name, y, usual in zip(table.encoder.response.names, *columns, strict=True):
        remoteness = _remoteness(y, usual)
        wild = remoteness > _WILD
        if wild.any():
            wild &= ~_is_explained(table, y, remoteness, sample)
        if wild.any():
            diagnoses.append(
                Diagnosis(
                    "wild_value",
                    f"{name!r} has a wild value, {y[wild][0]:.10g}, in row "
                    f"{listing(table.index[wild])}.",
                    "If it is a code for a missing value, make it NaN.",
                )
            )
    return diagnoses
