"""Repeated measures as counts between cutpoints."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import Reading
from pymixreg._data.frames import as_frame, named_columns
from pymixreg._data.reading import require_finite
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._messages import counted


def as_measures(table: Any, argument: str) -> tuple[Array, pd.Index]:
    """(row, column) numbers, with NaN for what is missing, and the rows' index."""
    frame = as_frame(table if isinstance(table, Mapping) else named_columns(table, "y", argument))
    if not frame.shape[1]:
        raise ValueError(f"{argument} has no column.")
    columns, diagnoses = [], []
    for name in frame.columns:
        column, remarks = Reading(name, "number").convert(frame[name])
        require_finite(name, column)
        columns.append(column.to_numpy())
        diagnoses += remarks
    warn(diagnoses)
    return np.transpose(columns), frame.index


def cut_counts(table: Any, cuts: Sequence[float]) -> pd.DataFrame:
    """Count each row's measures between cutpoints, for `family="multinomial"`.

    Args:
        table: A frame or a 2-D array, with one column for each repeated measure.
        cuts: Increasing cutpoints. The intervals are closed on the right, and the outer two are
            unbounded.

    Returns:
        One column for each interval, under the table's index. A missing measure is not counted.

    Examples:
        >>> import pymixreg as pmr
        >>> counts = pmr.cut_counts({"first": [-3, 4], "second": [0, 9]}, cuts=[0, 5])
        >>> counts.to_dict("list")
        {'(-inf, 0]': [2, 0], '(0, 5]': [0, 1], '(5, inf]': [0, 1]}
    """
    points = np.atleast_1d(np.asarray(cuts, dtype=float))
    if (
        points.ndim != 1
        or not points.size
        or not np.isfinite(points).all()
        or (np.diff(points) <= 0).any()
    ):
        raise ValueError(f"cuts must be finite numbers in increasing order, not {cuts!r}.")
    values, index = as_measures(table, "table")
    if missing := np.isnan(values).sum():
        warn(
            [
                Diagnosis(
                    "uncounted_measures",
                    f"{counted(missing, 'missing measure')} of table went into no count.",
                )
            ]
        )
    at_most = np.array([(values <= point).sum(axis=1) for point in [-np.inf, *points, np.inf]])
    ends = [f"{point:.12g}" for point in [-np.inf, *points, np.inf]]
    names = [f"({low}, {high}]" for low, high in itertools.pairwise(ends)]
    return pd.DataFrame(np.diff(at_most, axis=0).T, index, names)
