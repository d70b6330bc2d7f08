"""Numbers that were stored as text."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymixreg._arrays import Array

_SPACES = " \u00a0\u202f'"
_DATE = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}( .*)?")


def _notation(point: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(point)
    plain = rf"(\d+({point}\d*)?|{point}\d+)(e[+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{thousands}]\d{{3}})+({point}\d*)?"
    return re.compile(rf"[+-]?({plain}|{grouped}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NOTATIONS = {".": _notation(".", "," + _SPACES), ",": _notation(",", "." + _SPACES)}


def tidy(column: pd.Series) -> pd.Series:
    """Strip the padding from text. What is left blank is missing."""
    codes, values = pd.factorize(column)
    stripped = np.array([str(value).strip() or None for value in values] + [None], dtype=object)
    return pd.Series(stripped[codes], index=column.index, dtype=object)


def _read(text: str, point: str) -> float:
    text = text.replace("\u2212", "-")
    if not _NOTATIONS[point].fullmatch(text):
        return np.nan
    marks = _SPACES + ("," if point == "." else ".")
    return float(text.translate(dict.fromkeys(map(ord, marks))).replace(",", "."))


def numbers_in(name: Hashable, text: pd.Series, required: bool) -> Array | None:
    """Read tidy text as numbers, or return None if it holds labels and may do so."""
    codes, values = pd.factorize(text)
    readings = {point: np.array([_read(v, point) for v in values]) for point in _NOTATIONS}
    whole = {point: numbers for point, numbers in readings.items() if not np.isnan(numbers).any()}
    if len(whole) == 2 and (with_comma := [value for value in values if "," in value]):
        raise ValueError(
            f"Column {name!r} is text, and in {with_comma[0]!r} the comma could mark decimals or "
            "thousands. Read the file again with decimal= or thousands=."
        )
    if whole:
        return np.append(next(iter(whole.values())), np.nan)[codes]

    counts = np.bincount(codes[codes >= 0])
    unread = min((np.isnan(numbers) for numbers in readings.values()), key=counts.dot)
    stray = int(np.argmax(unread))
    where = f"{values[stray]!r} in row {text.index[[np.argmax(codes == stray)]].tolist()[0]!r}"
    if all(_DATE.fullmatch(value) for value in values):
        raise ValueError(
            f"Column {name!r} holds dates as text, such as {where}. Convert it with "
            "pandas.to_datetime, or put it inside C() to use the dates as labels."
        )
    if required or counts.dot(unread) <= counts.sum() / 2:
        advice = "" if required else " If the values are labels, put the column inside C()."
        raise ValueError(
            f"Column {name!r} should hold numbers, but has {where}. "
            f"Correct that value, or make it missing.{advice}"
        )
    return None
