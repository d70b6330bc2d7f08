"""Whether bounds and intervals are on the scale of a transformed response, as they must be."""

import re

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import LARGEST
from pymixreg._data.encoding import Encoder
from pymixreg._data.request import LOWER, RESPONSE, UNTIL, UPPER


def require_bounds_on_scale(encoder: Encoder, frame: pd.DataFrame) -> None:
    """Refuse those that the data show to be in the units of the response's own column."""
    plan = encoder.plan
    parts = [part for part in (LOWER, UPPER, UNTIL) if part in plan.uses]
    if not parts or len(plan.responses) > 1 or not encoder.codings[RESPONSE].portable:
        return
    frame = frame[frame[plan.key_of(RESPONSE)].abs().lt(LARGEST).to_numpy()]
    raw, y = frame[plan.key_of(RESPONSE)].to_numpy(), encoder.values_of(RESPONSE, frame)
    for part in parts:
        limit = encoder.values_of(part, frame)
        known = np.isfinite(y) & (np.abs(limit) < LARGEST)
        # After a shift, the ends of an interval may well be values of the column.
        if not known.any() or np.allclose(y[known] - raw[known], (y - raw)[known][0]):
            continue
        test = _is_end_of_column if part == UNTIL else _is_bound_of_column
        if test(raw[known], y[known], limit[known]):
            raise ValueError(_right_spelling(encoder, part, raw[known], y[known], limit[known]))


def _is_bound_of_column(raw: Array, y: Array, bound: Array) -> bool:
    """The column's values pile up at the bound, and none passes it."""
    is_passed = (raw < bound).any() and (raw > bound).any()
    return not is_passed and np.isclose(raw, bound).sum() > np.isclose(y, bound).sum()


def _is_end_of_column(raw: Array, y: Array, until: Array) -> bool:
    """The upper ends never lie below the column's values, and lie nearer to those than to y."""
    is_above = (until >= raw) | np.isclose(until, raw)
    return bool(is_above.all() and np.median(np.abs(until - y)) > np.median(until - raw))


def _right_spelling(encoder: Encoder, part: str, raw: Array, y: Array, limit: Array) -> str:
    (column,), left = encoder.plan.responses, str(encoder.response.names[0])
    if part != UNTIL and not np.ptp(limit):
        remedy = f"Give {part}={float(y[np.isclose(raw, limit)][0])!r}"
    else:
        name = str(encoder.plan.request.columns[part])
        transformed = re.sub(rf"\b{re.escape(str(column))}\b", lambda _: name, left)
        remedy = f"Give {part}= a new column that holds {transformed}"
    if re.fullmatch(rf"(np\.)?log\({re.escape(str(column))}\)", left):
        remedy += f", or model {column} itself with Censored('lognormal', ...)"
    return (
        f"{part} is in the units of the column {column!r}, but must be on the scale of the "
        f"response, {left}. {remedy}."
    )
