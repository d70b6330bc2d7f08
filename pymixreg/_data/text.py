"""Text in a column: numbers that were stored as text, and labels that were typed in two ways."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing

_SPACES = " \u00a0\u202f'"
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\ufeff"))
_DATE = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([ T].*)?|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}( .*)?")


def _notation(point: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(point)
    plain = rf"(\d+({point}\d*)?|{point}\d+)(e[+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{thousands}]\d{{3}})+({point}\d*)?"
    return re.compile(rf"[+-]?({plain}|{grouped}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NOTATIONS = {".": _notation(".", "," + _SPACES), ",": _notation(",", "." + _SPACES)}


def factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    """As `pandas.factorize`, which for plain objects reads text only up to a NUL character."""
    if column.dtype != object:
        codes, values = pd.factorize(column)
        return codes, values
    # With one value that is not text, pandas compares whole objects.
    codes, values = pd.factorize(np.append(column.to_numpy(), [None]))
    return codes[:-1], pd.Index(values, dtype=object, tupleize_cols=False)


def about_spelling(name: Hashable, labels: Iterable[Any], cased: bool = False) -> list[Diagnosis]:
    """Notice labels that differ only in the way that they were typed.

    In `cased` labels, such as the codes that name groups, a capital is a different letter.
    """
    spellings: dict[str, list[str]] = {}
    for label in (each for each in labels if isinstance(each, str)):
        plain = " ".join(unicodedata.normalize("NFKC", label).translate(_INVISIBLE).split())
        plain = plain.rstrip(".,;:!? ") or plain
        spellings.setdefault(plain if cased else plain.casefold(), []).append(label)
    if not (alike := [each for each in spellings.values() if len(each) > 1]):
        return []
    more = f", and {len(alike) - 1} more such sets" if len(alike) > 1 else ""
    return [
        Diagnosis(
            "similar_labels",
            f"Column {name!r} has the labels {listing(alike[0])}{more}, which differ only in "
            "letter case, spaces, final punctuation or Unicode form. They count as different.",
            "If they mean the same, spell them alike.",
        )
    ]


def tidy(column: pd.Series) -> pd.Series:
    """Strip the padding from text. What is left blank is missing."""
    codes, values = factorize(column)
    stripped = np.array([str(value).strip() or None for value in values] + [None], dtype=object)
    return pd.Series(stripped[codes], index=column.index, dtype=object)


def _read(text: str, point: str) -> float:
    text = text.replace("\u2212", "-")
    if not _NOTATIONS[point].fullmatch(text):
        return np.nan
    marks = _SPACES + ("," if point == "." else ".")
    return float(text.translate(dict.fromkeys(map(ord, marks))).replace(",", "."))


def decimal_point(text: pd.Series) -> str | None:
    """The mark of the one notation in which all of some tidy text is numbers, if there is one."""
    values = factorize(text)[1]
    points = [p for p in _NOTATIONS if not any(np.isnan(_read(value, p)) for value in values)]
    return points[0] if len(points) == 1 else None


def numbers_in(
    name: Hashable, text: pd.Series, required: bool, known_point: str | None = None
) -> Array | None:
    """Read tidy text as numbers, or return None if it holds labels and may do so.

    Where it could be read in two ways, a `known_point` from other rows of the column decides.
    """
    codes, values = factorize(text)
    readings = {point: np.array([_read(v, point) for v in values]) for point in _NOTATIONS}
    whole = {point: numbers for point, numbers in readings.items() if not np.isnan(numbers).any()}
    if known_point in whole:
        whole = {known_point: whole[known_point]}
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
