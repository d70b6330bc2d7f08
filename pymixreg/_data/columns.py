"""How one column is read: decided on the data of the fit, and applied to new data alike."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pymixreg._arrays import Array
from pymixreg._data import text
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._signals import reraise_if_from_signal

ReadAs: TypeAlias = Literal[
    "number",
    "bound",
    "binary",
    "predictor",
    "factor",
    "ordered",
    "label",
    "predictor of moves",
    "factor of moves",
]
"""A predictor may be a number or a factor. A label, such as a group's, may be new in new data.

A bound is a number that may be infinite. An ordered column is a factor whose order is known.
A binary column is a number, or else has two labels.
"""
OF_MOVES: dict[ReadAs, ReadAs] = {"predictor": "predictor of moves", "factor": "factor of moves"}
"""A chain with an estimated start reads no first row, so its factors may have fewer levels."""

LARGEST = 1e100
"""The cube of a larger number would overflow."""
_DAY = pd.Timedelta(days=1)
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATES = {"datetime64", "datetime", "date"}
_DURATIONS = {"timedelta64", "timedelta"}


@dataclass(frozen=True, eq=False)
class Reading:
    name: Hashable
    kind: Literal["number", "boolean", "bound", "date", "duration", "factor", "text", "label"]
    origin: Any = None
    levels: Any = None
    ordered: bool = False
    """Whether the user stated an order for the levels."""
    epsilon: float = 0.0
    """The relative precision of the column, if its floats are narrower than 64 bits."""
    in_days: bool = False
    """Whether a number or a bound was given as durations."""
    decimal_point: str | None = None
    """If numbers were given as text, the mark that they used."""
    labels: Any = None
    """If a binary column was given as labels, those that stand for 0 and for 1."""

    @property
    def is_factor(self) -> bool:
        return self.kind in ("factor", "text")

    @property
    def has_levels(self) -> bool:
        """Whether nothing lies between its values. A boolean is coded as a number all the same."""
        return self.is_factor or self.kind == "boolean"

    @property
    def unit(self) -> str | None:
        if self.kind == "date":
            return f"days since {self.origin:%Y-%m-%d}"
        return "days" if self.kind == "duration" or self.in_days else None

    def convert(self, column: pd.Series) -> tuple[pd.Series, list[Diagnosis]]:
        """Give floats or labels, with what is missing as NaN, and any warning for the user."""
        column = _with_categories(column)
        if self.kind in ("label", "factor"):
            return column, []
        if self.kind == "text":
            return text.tidy(column), []
        if self.kind in ("number", "boolean"):
            return self._numbers(column)
        if self.kind == "bound":
            values, diagnoses = self._numbers(column)
            return values.clip(-LARGEST, LARGEST), diagnoses
        if _contents(column) not in (_DATES if self.kind == "date" else _DURATIONS) | {"empty"}:
            raise TypeError(f"Column {self.name!r} must hold {self.kind}s, as it did in the fit.")
        if self.kind == "duration":
            return _floats(pd.to_timedelta(_plain(column)) / _DAY), []
        return self._days(_plain(column))

    def _days(self, column: pd.Series) -> tuple[pd.Series, list[Diagnosis]]:
        """If either these dates or those of the fit lack a time zone, the clock decides."""
        zone, diagnoses = self.origin.tz, []
        instants = pd.to_datetime(column, utc=True)
        if column.notna().any() and (zone is None) != (_zone_of(column) is None):
            clock = instants.dt.tz_convert(_zone_of(column))
            clock = clock if zone is not None else clock.dt.tz_localize(None)
            try:
                by_clock = pd.to_datetime(clock.dt.tz_localize(zone), utc=True)
            except Exception as error:  # Each library of time zones has errors of its own.
                reraise_if_from_signal(error)
                raise ValueError(
                    f"Column {self.name!r} needs a time zone, as it had in the fit: {error}"
                ) from None
            if not (by_clock == instants)[column.notna()].all():
                diagnoses.append(
                    Diagnosis(
                        "time_zone",
                        f"Column {self.name!r} has a time zone in only one of the fit and these "
                        "data, so its times were compared as a clock shows them.",
                    )
                )
            instants = by_clock
        return _floats((instants - pd.to_datetime(self.origin, utc=True)) / _DAY), diagnoses

    def _numbers(self, column: pd.Series) -> tuple[pd.Series, list[Diagnosis]]:
        if self.labels is not None and _contents(column) not in _NUMBERS:
            factor = Reading(self.name, "factor", levels=self.labels).categorise(text.tidy(column))
            return factor.cat.codes.where(factor.notna()).astype(float), []
        if self.in_days and _contents(column) in _DURATIONS:
            return _floats(pd.to_timedelta(_plain(column)) / _DAY), []
        if isinstance(column.dtype, pd.CategoricalDtype):
            if not types.is_numeric_dtype(column.cat.categories):
                raise TypeError(f"Column {self.name!r} must hold numbers, but is categorical.")
            column = column.astype(object)
        contents = _contents(column)
        if contents in _NUMBERS:
            return _floats(column), []
        if contents in _DATES | _DURATIONS | {"complex"}:
            raise TypeError(f"Column {self.name!r} must hold real numbers, not {contents} values.")
        numbers = text.numbers_in(self.name, text.tidy(column), True, self.decimal_point)
        diagnosis = Diagnosis(
            "numbers_as_text",
            f"Column {self.name!r} holds numbers stored as text, and was read as numbers.",
            f"If they are codes, write C({self.name}) in the formula.",
        )
        return pd.Series(numbers, index=column.index), [diagnosis] if contents == "string" else []

    def with_levels_of(self, column: pd.Series) -> "Reading":
        """Fix a factor's levels to those that occur, in the user's order if there is one."""
        if not self.is_factor:
            return self
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.remove_unused_categories().cat.categories
            return replace(self, levels=levels, ordered=bool(column.cat.ordered))
        values = text.factorize(column)[1].tolist()
        try:
            return replace(self, levels=pd.Index(sorted(values)))
        except TypeError:
            return replace(self, levels=pd.Index(sorted(values, key=str)))

    def categorise(self, column: pd.Series) -> pd.Series:
        if not self.is_factor:
            return column
        found, distinct = text.factorize(column)
        values = pd.Index(np.asarray(distinct.astype(object)), dtype=object, tupleize_cols=False)
        places = self.levels.astype(object).get_indexer(values)
        codes = np.append(places, -1)[found]
        if (places < 0).any():
            raise ValueError(
                f"Column {self.name!r} has the level {listing(values[places < 0])}, which "
                f"the fit never saw. Its levels are {listing(self.levels)}."
            )
        return pd.Series(self.from_codes(codes), index=column.index)

    def from_codes(self, codes: Array) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, self.levels, self.ordered)

    def restore(self, values: Any) -> Any:
        """Turn converted values back into what the user gave, for plots and tables."""
        if self.kind == "boolean" and np.isin(values, (0, 1)).all():
            return np.asarray(values, dtype=bool)
        if self.kind not in ("date", "duration"):
            return values
        elapsed = pd.to_timedelta(np.round(np.asarray(values) * 86_400e6), unit="us")
        return elapsed if self.kind == "duration" else self.origin + elapsed


def learn_reading(name: Hashable, column: pd.Series, role: ReadAs) -> Reading:
    column = _with_categories(column)
    if role == "ordered":
        _require_order(name, column)
    if role == "ordered" or role == "factor of moves":
        return Reading(name, "factor")
    if role == "binary":
        return Reading(name, "number", labels=_two_labels(name, column))
    if role == "number" or role == "bound":
        in_days = _contents(column) in _DURATIONS
        return Reading(name, role, in_days=in_days, decimal_point=_decimal_point(column))
    if role == "factor" or role == "label":
        return Reading(name, role)
    contents = _contents(column)
    if contents == "categorical":
        return Reading(name, "factor")
    if contents in _DATES and column.notna().any():
        return Reading(name, "date", origin=pd.Timestamp(_plain(column).dropna().min()).normalize())
    if contents in _DURATIONS:
        return Reading(name, "duration")
    if contents == "boolean":
        return Reading(name, "boolean")
    if contents in _NUMBERS | _DATES | {"complex"}:
        return Reading(name, "number")
    labels = text.numbers_in(name, text.tidy(column), required=False) is None
    return (
        Reading(name, "text")
        if labels
        else Reading(name, "number", decimal_point=_decimal_point(column))
    )


def _decimal_point(column: pd.Series) -> str | None:
    return text.decimal_point(text.tidy(column)) if _contents(column) == "string" else None


def _two_labels(name: Hashable, column: pd.Series) -> pd.Index | None:
    """In the order of their categories or of the alphabet. None if the column holds numbers."""
    if _contents(column) not in ("string", "categorical"):
        return None
    values = Reading(name, "factor").with_levels_of(column).levels
    labels = pd.Index(text.tidy(pd.Series(values)).dropna().unique())
    if (
        types.infer_dtype(values) in _NUMBERS
        or pd.to_numeric(labels, errors="coerce").notna().any()
    ):
        return None
    if len(labels) != 2:
        raise ValueError(
            f"A yes-or-no response needs two labels, but {name!r} has {listing(labels)}. For more, "
            "choose family='ordinal' or 'categorical'."
        )
    return labels if _contents(column) == "categorical" else pd.Index(sorted(labels, key=str.lower))


def _require_order(name: Hashable, column: pd.Series) -> None:
    if _contents(column) in _NUMBERS:
        return
    if _contents(column) == "categorical":
        levels = column.cat.categories
        if column.cat.ordered or (
            types.is_numeric_dtype(levels) and levels.is_monotonic_increasing
        ):
            return
    raise TypeError(
        f"The levels of the response {name!r} have no stated order. Give numbers, or convert the "
        "column with pandas.Categorical(column, categories=[lowest, ..., highest], ordered=True)."
    )


def _with_categories(column: pd.Series) -> pd.Series:
    """Arrow's dictionary is its form of a categorical."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow

    if not pyarrow.types.is_dictionary(column.dtype.pyarrow_dtype):
        return column
    return pd.Series(pyarrow.array(column).to_pandas().array, column.index)


def _contents(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categorical"
    if isinstance(column.dtype, pd.PeriodDtype):
        return "datetime"
    return str(types.infer_dtype(_plain(column), skipna=True))


def _plain(column: pd.Series) -> pd.Series:
    """Periods and Arrow's dates in the forms that pandas' own date functions take."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "MmO":
        return column.astype(object).infer_objects()
    return column


def _zone_of(dates: pd.Series) -> Any:
    return getattr(dates.dropna().iloc[0], "tzinfo", None)


def epsilon_of(column: pd.Series) -> float:
    """The relative precision of floats that are narrower than 64 bits, and else 0."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    is_narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return float(np.finfo(dtype).eps) if is_narrow else 0.0


def _floats(column: pd.Series) -> pd.Series:
    if column.dtype == np.float64:
        return column
    values: Array = column.to_numpy(dtype=float, na_value=np.nan)
    return pd.Series(values, index=column.index, copy=False)
