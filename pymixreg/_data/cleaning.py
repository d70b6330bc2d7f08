"""From the user's columns to a frame of floats and factors with no missing value."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.columns import Reading
from pymixreg._data.frames import require_columns
from pymixreg._messages import counted, listing

_LARGEST = 1e100


def clean(
    frame: pd.DataFrame,
    readings: Mapping[Hashable, Reading],
    items: Collection[Hashable],
    weights: Hashable | None,
) -> tuple[pd.DataFrame, Array, list[str]]:
    """Convert the columns and leave out incomplete rows. An item may be missing, but not all.

    Returns the clean frame, which rows it kept, and notes for the user.
    """
    require_columns(frame, readings)
    columns, notes = {}, []
    for name, reading in readings.items():
        column, remarks = reading.convert(frame[name])
        columns[name] = column.reset_index(drop=True)
        notes += remarks
        if reading.kind == "number":
            require_finite(name, column)

    gaps = {name: column.isna().to_numpy() for name, column in columns.items()}
    unanswered = [gaps.pop(name) for name in items if name in gaps]
    missing = np.zeros(len(frame), dtype=bool)
    for gap in [*gaps.values(), *([np.all(unanswered, axis=0)] if unanswered else [])]:
        missing |= gap
    if missing.any():
        where = listing(name for name, gap in gaps.items() if gap.any()) or "every item"
        notes.append(
            f"Left out {counted(missing.sum(), 'row')} of {len(frame):,} with missing values "
            f"in {where}: {listing(frame.index[missing])}."
        )
    if weights in columns:
        missing |= _zero_weights(columns[weights].to_numpy(), frame.index, weights)

    # Under copy-on-write this shares the user's memory, yet no later edit of theirs reaches it.
    result = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
    result = result.set_axis(frame.index)
    return (result[~missing] if missing.any() else result), ~missing, notes


def require_finite(name: Hashable, column: pd.Series) -> None:
    values = column.to_numpy()
    wild = (values > _LARGEST) | (values < -_LARGEST)
    if wild.any():
        problem = "infinite" if np.isinf(values[wild][0]) else f"beyond ±{_LARGEST:g}"
        raise ValueError(f"Column {name!r} is {problem} in row {listing(column.index[wild])}.")


def _zero_weights(weights: Array, index: pd.Index, name: Hashable) -> Array:
    if (weights < 0).any():
        raise ValueError(f"freq_weights {name!r} is negative in row {listing(index[weights < 0])}.")
    return weights == 0
