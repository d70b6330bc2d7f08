"""A column of times as numbers, and how many steps lie between them."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import learn_reading
from pymixreg._messages import listing

_EVEN = 1.15
"""The longest gap over the shortest. For calendar months it is 31 days over 28."""
UNITS = "month", "business day", "day", "elapsed"
"""In which gaps may be counted, by preference. A day is that of the clock, even if it changes.
Elapsed time is in the column's own unit, or in days for dates."""
_SLACK = 0.1
"""In steps. A gap may differ by so much from a whole number of them, as rounded times do."""
_DAYS_A_MONTH, _SLACK_OF_A_MONTH = 365.25 / 12, 6.0
"""In days. The slack allows for short months, and for the last business day of each."""
_CODES = {8: "%Y%m%d", 6: "%Y%m"}
"""By their number of digits, the forms in which dates are kept as whole numbers."""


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


def _decoded(numbers: Array) -> pd.DatetimeIndex | None:
    """The dates that codes such as 20011231, 200112, 20014 or 2001.4 stand for, if all are such."""
    for codes in (numbers, 10 * numbers, 100 * numbers):
        if np.allclose(codes, codes.round(), rtol=0, atol=1e-6):
            break
    else:
        return None
    if not 1e4 <= codes.min() <= codes.max() < 1e8:
        return None
    codes = codes.round().astype(int)
    if codes.max() < 1e5 and np.isin(quarters := codes % 10, (1, 2, 3, 4)).all():
        codes = codes // 10 * 100 + 3 * quarters
    if (form := _CODES.get(digits := len(str(codes.min())))) is None:
        return None
    years = codes // 10 ** (digits - 4)
    if years.min() < 1700 or years.max() > 2200:
        return None
    dates = pd.to_datetime(codes.astype(str), format=form, errors="coerce")
    return None if dates.hasnans else dates


@dataclass(frozen=True, eq=False)
class Times:
    """Times in the order of their sequences, and within each in their own."""

    numbers: Array
    dates: pd.DatetimeIndex | None
    follows: Array
    """Whether each has an earlier one in its sequence."""

    def gaps(self, unit: str) -> Array:
        """Before each time that follows another. NaN where the unit does not measure it."""
        if unit == "elapsed":
            return np.diff(self.numbers)[self.follows[1:]]
        dates = _decoded(self.numbers) if self.dates is None else self.dates.tz_localize(None)
        if dates is None:
            return np.full(self.follows.sum(), np.nan)
        gaps = in_days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
        if unit == "month":
            months = np.diff(dates.to_numpy().astype("datetime64[M]").astype(int))
            is_monthly = np.abs(in_days - _DAYS_A_MONTH * months) < _SLACK_OF_A_MONTH
            gaps = np.where(is_monthly & (months > 0), months, np.nan)
        elif unit == "business day":
            days = dates.to_numpy().astype("datetime64[D]")
            is_open = np.is_busday(days[:-1]) & np.is_busday(days[1:])
            gaps = np.where(is_open, np.busday_count(days[:-1], days[1:]), np.nan)
        return gaps[self.follows[1:]]

    def clock(self) -> tuple[str, float] | None:
        """The unit and the length of a step, if the least gap is the commonest and divides all."""
        for unit in UNITS if self.follows.any() else ():
            if not (least := (gaps := self.gaps(unit)).min()) > 0:
                continue
            step = float(gaps[gaps < _EVEN * least].mean())
            spans_no_weekend = unit == "business day" and (self.gaps("day") < gaps + 1).all()
            if unit == "business day" and (step != 1 or spans_no_weekend):
                continue
            if unit == "day" and step < 1 - _SLACK:
                continue
            strides, is_odd = _in_steps(gaps, step)
            if not is_odd.any() and np.unique(strides, return_counts=True)[1].argmax() == 0:
                return unit, step
        return None

    def strides(self, unit: str | None, step: float) -> tuple[Array, Array]:
        """The number of steps into each time, and whether its gap is odd and so counts as one."""
        strides, is_odd = np.ones(len(self.follows)), np.zeros(len(self.follows), dtype=bool)
        if unit is not None:
            strides[self.follows], is_odd[self.follows] = _in_steps(self.gaps(unit), step)
        elif self.follows.any():
            is_odd[self.follows] = self._unusual_gaps()
        return strides, is_odd

    def _unusual_gaps(self) -> Array:
        if (clock := self.clock()) is not None:
            return _in_steps(self.gaps(clock[0]), clock[1])[0] > 1
        gaps = self.gaps("elapsed")
        if gaps.max() < _EVEN * gaps.min():
            return np.zeros(len(gaps), dtype=bool)
        usual = np.quantile(gaps, 0.5, method="lower")
        return (gaps > _EVEN**0.5 * usual) | (gaps < usual / _EVEN**0.5)


def _in_steps(gaps: Array, step: float) -> tuple[Array, Array]:
    strides = np.round(gaps / step)
    is_odd = ~((np.abs(gaps / step - strides) <= _SLACK) & (strides >= 1))
    return np.where(is_odd, 1.0, strides), is_odd
