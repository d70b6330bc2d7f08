"""Survey designs, under which the likelihood that is maximised is not that of the data."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis
from pymixreg._model.problem import Problem


def about_criteria(problem: Problem) -> list[Diagnosis]:
    if not (given := problem.survey):
        return []
    return [
        Diagnosis(
            "survey_criteria",
            f"With {' and '.join(given)} the likelihood is not that of the data, so the criteria "
            "are only a guide, and tend to favour too many components.",
        )
    ]


def primary_units(problem: Problem) -> Array | None:
    """For each unit, the number of what was sampled: its cluster, or else itself.

    It is None without a survey design, where each copy of a weighted unit was sampled apart.
    """
    if not problem.survey:
        return None
    rows = problem.table.rows.as_blocks
    if rows.cluster is None:
        return np.arange(rows.n_units)
    return np.unique(rows.cluster, return_inverse=True)[1]


def covariance_of_total(problem: Problem, by_unit: Array) -> Array:
    """The covariance of the weighted total of (value, unit) terms whose expectation is zero."""
    rows: Rows = problem.table.rows.as_blocks
    weighted, primary = rows.weighted(by_unit), primary_units(problem)
    if primary is None:
        return weighted @ by_unit.T
    if rows.cluster is None:
        return weighted @ weighted.T
    count = primary.max() + 1
    totals = np.array([np.bincount(primary, each) for each in weighted]).reshape(-1, count)
    return totals @ totals.T * count / (count - 1)
