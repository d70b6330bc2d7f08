"""A column of times as numbers, and whether they are evenly spaced."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import learn_reading
from pymixreg._messages import listing

_EVEN = 1.15
"""The longest gap over the shortest. For calendar months it is 31 days over 28."""


def as_numbers(name: Hashable, column: pd.Series) -> tuple[Array, pd.DatetimeIndex | None]:
    """Numbers that have the order of the times, and the dates if they are dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered:
            return column.cat.codes.to_numpy(dtype=float), None
        column = column.astype(column.cat.categories.dtype)
    if pd.api.types.infer_dtype(column) == "string":
        column = _from_text(name, column)
    if (reading := learn_reading(name, column, "predictor")).is_factor:
        raise TypeError(f"time {name!r} must hold numbers, dates or an ordered categorical.")
    values = reading.convert(column)[0].to_numpy()
    return values, pd.DatetimeIndex(reading.restore(values)) if reading.kind == "date" else None


def _from_text(name: Hashable, column: pd.Series) -> pd.Series:
    """Only forms that cannot be misread are taken, since a wrong order would not show."""
    if (numbers := pd.to_numeric(column, errors="coerce")).notna().all():
        return numbers
    if column.str.fullmatch(r"\d{4}Q[1-4]").all():
        return pd.Series(pd.PeriodIndex(column, freq="Q"))
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():
        raise TypeError(
            f"time {name!r} holds text such as {listing(column[dates.isna()], 2)}, whose order is "
            "not known. Give numbers, dates or an ordered categorical."
        )
    return dates


def uneven(times: Array, dates: pd.DatetimeIndex | None, follows: Array) -> Array:
    """Of times in order, those that `follow` in a sequence after an unusual gap."""
    gaps = np.diff(times, prepend=np.nan)
    if not follows.any() or gaps[follows].max() < _EVEN * gaps[follows].min():
        return np.zeros(len(times), dtype=bool)
    if dates is not None:
        days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
        between = np.r_[1, np.busday_count(days[:-1], days[1:])]
        if np.is_busday(days).all() and between[follows].min() == 1:
            gaps = between
    usual = np.quantile(gaps[follows], 0.5, method="lower")
    return follows & ((gaps > _EVEN**0.5 * usual) | (gaps < usual / _EVEN**0.5))
