"""Numbers, text, dates, arrays and pandas' containers, as JSON and a set of numeric arrays."""

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._storage.schema import require

_MOST_INLINE = 200
"""Smaller arrays go in the JSON, since a variable of netCDF takes milliseconds to make."""
_MOST_DIGITS = 400
"""Of a decimal, and its largest power of ten: more than any float has."""
_LEAST_ROOM = 1e8
"""The bytes that unpacking may make, however small the file."""
_ROOM_A_BYTE = 100
"""More for each byte of the file, since a code of one byte may stand for a label."""

# NumPy and pandas take the name of a type as a size to allocate, or as a file to open.
_NUMERIC = re.compile(r"bool|(u?int|float)(8|16|32|64|128)")
_TIMES = re.compile(r"(datetime|timedelta)64\[[A-Za-z]{1,2}\]")
_ZONED = re.compile(r"datetime64\[(\w+), .+\]")
_OF_AN_INDEX = re.compile(
    rf"{_NUMERIC.pattern}|{_TIMES.pattern}|(U?Int|Float)(8|16|32|64)|boolean|object|str|string"
    r"|period\[[\w-]{1,12}\]|interval\[[\w, \[\]]+\]|\w+(\[\w+\])?\[pyarrow\]"
)
_FREQUENCY = re.compile(r"-?\d{0,4}[A-Za-z]+(-\w{1,5})?")
_ZONE = re.compile(r"(?:tzfile\('(?:.*zoneinfo/)?)?([A-Za-z][\w+-]*(?:/[\w+-]+){0,2})(?:'\))?")


class NotPlainError(TypeError):
    """A value that only a pickle could hold."""


def pack(value: Any, arrays: dict[str, Array]) -> Any:
    """Give JSON for a value, and add its larger arrays to `arrays`.

    Whatever JSON lacks becomes an object with one key, its type, under which are its parts.
    """
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list):
        return [pack(each, arrays) for each in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        if value.size <= _MOST_INLINE:
            return {"numbers": [value.ravel().tolist(), value.dtype.name, value.shape]}
        arrays[name := f"array{len(arrays)}"] = value
        return {"variable": [name]}
    kind, *parts = _taken_apart(value)
    return {kind: pack(parts, arrays)}


def is_plain(value: Any) -> bool:
    try:
        pack(value, {})
    except NotPlainError:
        return False
    return True


def unpack(packed: Any, arrays: Mapping[str, Array], size: int = 0) -> Any:
    """The inverse of `pack`, for JSON of `size` characters that may come from anywhere."""
    size += sum(each.nbytes for each in arrays.values())
    return _Unpacking(dict(arrays), _LEAST_ROOM + _ROOM_A_BYTE * size).value(packed)


@dataclass
class _Unpacking:
    arrays: dict[str, Array]
    """Those that have not been used yet. Each serves once."""
    room: float
    """The bytes that may still be made of values that a file holds in a shorter form."""

    def value(self, packed: Any) -> Any:
        if isinstance(packed, list):
            return [self.value(each) for each in packed]
        if not isinstance(packed, dict):
            return packed
        ((kind, parts),) = packed.items()
        if kind == "variable":
            return self.arrays.pop(parts[0])
        require(kind in _MAKERS and isinstance(parts, list), f"a value of type {kind!r}")
        parts = self.value(parts)
        self.room -= _bytes_of(kind, *parts)
        require(self.room >= 0, "values that are far larger than the file")
        return _MAKERS[kind](*parts)


def _bytes_of(kind: str, *parts: Any) -> float:
    """About how much memory a value takes, if it can take much more than its description."""
    if kind == "range":
        return 8 * len(range(*parts))
    if kind == "labels":
        codes, distinct = parts[:2]
        # A container would be repeated for the price of its name.
        require(all(map(_is_label, distinct)), "a label")
        return float(np.array([len(str(each)) for each in distinct] or [0])[codes].sum())
    if kind == "objects":
        values, dtype = parts[:2]
        longest = max((len(each) for each in values if isinstance(each, str | bytes)), default=0)
        return 0 if dtype == "|O" else 4 * len(values) * longest
    if kind == "multi_index":
        require(all(isinstance(each, pd.Index) for each in parts[0]), "the levels of an index")
        return sum(each.nbytes for each in parts[0])
    if kind in ("index", "series", "frame", "categorical"):
        # These may copy their parts, so a deep nest of them would add up.
        return sum(getattr(each, "nbytes", 0) for each in parts)
    return 0


def _is_label(value: Any) -> bool:
    if isinstance(value, tuple | set):
        return all(map(_is_label, value))
    return pd.api.types.is_scalar(value) or isinstance(value, uuid.UUID)


def _taken_apart(value: Any) -> tuple[Any, ...]:
    match value:
        case tuple():
            return "tuple", *value
        case range():
            return "range", value.start, value.stop, value.step
        case set() | frozenset():
            return "set", *value
        case Mapping():
            return "dict", *([key, each] for key, each in value.items())
        case np.ndarray() if value.dtype.kind in "mM":
            return "times", value.view(np.int64), value.dtype.name
        case np.ndarray():
            return "objects", value.ravel().tolist(), value.dtype.str, value.shape
        case pd.Index():
            return _index_apart(value)
        case pd.Series():
            return "series", pd.Index(value, tupleize_cols=False), value.index
        case pd.DataFrame():
            columns = [pd.Index(each, tupleize_cols=False) for _, each in value.items()]
            return "frame", value.index, columns
    return _scalar_apart(value)


def _index_apart(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.MultiIndex):
        return "multi_index", [index.get_level_values(i) for i in range(index.nlevels)]
    if isinstance(index, pd.RangeIndex):
        return "index", range(index.start, index.stop, index.step), "int64", index.name, None
    if isinstance(index, pd.CategoricalIndex):
        return "categorical", np.asarray(index.codes), index.categories, index.ordered, index.name
    facts = str(index.dtype), index.name, getattr(index, "freqstr", None)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return "index", index.to_numpy(), *facts
    # pandas would read plain text only up to a NUL character, unless it is among other objects.
    values = np.append(index.to_numpy(), [0]) if index.dtype == object else index
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    codes = codes[: len(index)]
    distinct = distinct[: codes.max(initial=-1) + 1]
    return "labels", codes, list(distinct), *facts


def _scalar_apart(value: Any) -> tuple[Any, ...]:
    if value is pd.NA or value is pd.NaT:
        return "missing", value is pd.NaT
    match value:
        case datetime.datetime() | np.datetime64():
            time = pd.Timestamp(value)
            return "time", time.isoformat(), None if time.tz is None else str(time.tz)
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta() | np.timedelta64():
            return "duration", pd.Timedelta(value).value
        case pd.Period():
            return "period", value.start_time, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case decimal.Decimal():
            return "decimal", str(value)
        case uuid.UUID():
            return "uuid", str(value)
        case bytes():
            return "bytes", value.hex()
    raise NotPlainError(f"{value!r} is a {type(value).__name__}")


def _numbers(values: list[Any], dtype: str, shape: list[int]) -> Array:
    require(_NUMERIC.fullmatch(dtype), "the type of an array")
    require(all(type(each) in (bool, int, float) for each in values), "the values of an array")
    return _shaped(np.array(values, dtype), shape)


def _objects(values: list[Any], dtype: str, shape: Any) -> Array:
    if dtype == "|O":
        return _shaped(np.fromiter(values, object, len(values)), shape)
    kind: type = {"U": str, "S": bytes}[dtype[1]]
    require(all(type(each) is kind for each in values), "the values of an array")
    return _shaped(np.array(values, kind), shape)


def _shaped(values: Array, shape: Any) -> Array:
    # An array without values may claim any length along its other axes.
    require(math.prod(max(each, 1) for each in shape) <= max(values.size, 1e7), "a shape")
    return values.reshape(shape)


def _times(values: Array, dtype: str) -> Array:
    require(_TIMES.fullmatch(dtype), "the type of an array")
    return values.astype(dtype)


def _index(values: Any, dtype: str, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, name=name, tupleize_cols=False)
    # Another version of pandas may lack a type or a frequency, and the values do without them.
    with suppress(TypeError, ValueError, ImportError):
        if zoned := _ZONED.fullmatch(dtype):
            zones = {str(each.tz): each.tz for each in index if each is not pd.NaT}
            zone = zones.popitem()[1] if len(zones) == 1 else "UTC"
            index = pd.to_datetime(index, utc=True).tz_convert(zone).as_unit(zoned[1])
        elif _OF_AN_INDEX.fullmatch(dtype) and not (dtype == "str" and index.dtype == object):
            index = index if str(index.dtype) == dtype else index.astype(dtype)
        if frequency is not None and _FREQUENCY.fullmatch(frequency):
            index = type(index)(index, freq=frequency)
    return index


def _labels(codes: Array, distinct: list[Any], *facts: Any) -> pd.Index:
    return _index(np.fromiter(distinct, object, len(distinct))[codes], *facts)


def _time(text: str, zone: str | None) -> pd.Timestamp:
    time = pd.Timestamp(text)
    # The text has the offset from UTC, which serves if this machine does not know the zone.
    with suppress(KeyError, ValueError, OSError):
        # dateutil calls a zone after its file. Only the name is used, so that no path is opened.
        named = _ZONE.fullmatch(zone or "")
        return time.tz_convert(named[1]) if named and not named[1].startswith("dateutil") else time
    return time


def _decimal(text: str) -> decimal.Decimal:
    """A short text can stand for a number of millions of digits, which pandas would write out."""
    value = decimal.Decimal(text)
    require(len(text) <= _MOST_DIGITS and abs(value.adjusted()) <= _MOST_DIGITS, "a decimal")
    return value


def _frame(index: pd.Index, columns: list[pd.Index]) -> pd.DataFrame:
    require(columns and all(len(each) == len(index) for each in columns), "a frame")
    by_name = {each.name: pd.Series(each, dtype=each.dtype) for each in columns}
    return pd.DataFrame(by_name, index=pd.RangeIndex(len(index))).set_axis(index)


_MAKERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "range": range,
    "set": lambda *items: set(items),
    "dict": lambda *pairs: dict(pairs),
    "numbers": _numbers,
    "times": _times,
    "objects": _objects,
    "index": _index,
    "labels": _labels,
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "categorical": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "series": lambda values, index: pd.Series(values).set_axis(index),
    "frame": _frame,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "time": _time,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "period": lambda start, frequency: pd.Period(start, frequency),
    "interval": pd.Interval,
    "decimal": _decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
}
