"""Intervals for new responses, from many that were drawn."""

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.limits import require_room
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import warn
from pymixreg._inference.centres import about_medians, centres

_DRAWS = 400, 4000
"""The fewest and the most. They put each tail of a 95% interval right to 0.8% and to 0.25%."""
_CELLS = 20_000_000
"""Between those, so many responses are drawn in all, which takes 160 MB."""


def count_for(rows: Rows) -> int:
    count = int(np.clip(_CELLS // rows.y.size, *_DRAWS))
    require_room(count * rows.y.size, "That", "Give fewer rows as data.")
    return count


def intervals(table: Table, values: Array, prob: float) -> pd.DataFrame:
    """From (draw, [column,] row) responses."""
    ends = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="inverted_cdf")
    estimates, is_median = centres(values)
    warn(about_medians(is_median, "some new responses"))
    columns = dict(zip(("estimate", "lower", "upper"), (estimates, *ends), strict=True))
    if values.ndim == 2:
        return pd.DataFrame(columns, table.index)
    labels = table.encoder.response.labels
    frames = {name: pd.DataFrame(each.T, table.index, labels) for name, each in columns.items()}
    return pd.concat(frames, axis=1)
