"""Whatever the user calls a table, as a pandas frame. The user's own object is never changed."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._messages import listing, nearest


def library_of(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask(data: object) -> bool:
    return library_of(data) in ("dask", "dask_expr")


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping):
        return _from_columns(data, argument)
    raise TypeError(
        f"{argument} must be a pandas or polars frame, or a dict of columns, "
        f"not {type(data).__name__}."
    )


def as_new_frame(data: Any, names: list[Hashable]) -> pd.DataFrame:
    """New data may also be an array, with the columns of the fit in their order."""
    if not isinstance(data, np.ndarray | list | tuple | pd.Series):
        return as_frame(data)
    columns = list(named_columns(data, "x", "data").values())
    if len(columns) != len(names):
        raise ValueError(f"data has {len(columns)} columns, but must have {listing(names)}.")
    return as_frame(dict(zip(names, columns, strict=True)))


def _from_polars(column: Any) -> Any:
    kind = str(column.dtype.base_type())
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_nested() or kind in ("Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object)
    # NumPy has neither time zones nor whole numbers with gaps.
    if kind == "Datetime" and column.dtype.time_zone is not None:
        return pd.to_datetime(column.to_numpy(), utc=True).tz_convert(column.dtype.time_zone)
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def _from_columns(columns: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    series = {name: as_column(values, f"Column {name!r}") for name, values in columns.items()}
    lengths = {name: len(values) for name, values in series.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {argument} differ in length: {lengths}.")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise ValueError(f"The columns of {argument} are Series with different indexes.")
    frame = pd.DataFrame(series, copy=False)
    return frame.set_axis(indexes[0]) if indexes else frame


def as_column(values: Any, what: str) -> pd.Series:
    """One column by position, with a plain index."""
    if library_of(values) == "polars" and hasattr(values, "to_list"):
        return pd.Series(_from_polars(values))
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values).reset_index(drop=True)
    if np.ma.isMaskedArray(values):
        return pd.Series(values.ravel() if values.shape[1:] == (1,) else values)
    plain = isinstance(values, list | tuple)
    array = np.asarray(values, dtype=object if plain else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{what} must be one-dimensional, but has shape {array.shape}.")
    return pd.Series(array).infer_objects()


def named_columns(values: Any, stem: str, what: str) -> dict[str, Any]:
    """Split a 1-D or 2-D array into columns, which keep their names if they have any."""
    if isinstance(values, pd.DataFrame) or hasattr(values, "get_columns"):
        frame = as_frame(values)
        require_columns(frame, frame.columns)
        return {str(name): frame[name] for name in frame.columns}
    try:
        dimensions = np.ndim(values)
    except ValueError:
        raise ValueError(f"The rows of {what} differ in length.") from None
    if dimensions == 1:
        name = getattr(values, "name", None)
        return {name if name and isinstance(name, str) else stem: values}
    if dimensions != 2:
        raise ValueError(f"{what} must have one or two dimensions, not {dimensions}.")
    array = np.asanyarray(values)
    if array.shape[1] == 1:
        return {stem: array[:, 0]}
    return {f"{stem}{j}": array[:, j] for j in range(array.shape[1])}


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    repeated = () if frame.columns.is_unique else frame.columns[frame.columns.duplicated()]
    for name in names:
        if name in repeated:
            raise ValueError(f"The data have more than one column named {name!r}.")
        if name not in frame.columns:
            raise ValueError(f"The data have no column {name!r}. {_hint(frame, name)}")


def _hint(frame: pd.DataFrame, name: Hashable) -> str:
    top = frame.head(10)
    for position, column in enumerate(top.columns):
        if any(str(value).strip() == name for value in top.iloc[:, position]):
            return (
                f"That is a value in column {column!r}: was a title row read as the header? "
                "Read the file again with skiprows=."
            )
    if frame.shape[1] == 1 and any(mark in str(frame.columns[0]) for mark in ";\t|"):
        return f"Their one column is {listing(frame.columns)}: read the file again with sep=."
    return f"{nearest(name, list(frame.columns))} Names with spaces or dots go in backticks."
