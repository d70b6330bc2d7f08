"""The first stage: from the user's columns to floats and labels that are our own."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymixreg._data.columns import LARGEST, ReadAs, Reading, epsilon_of, learn_reading
from pymixreg._data.formula.scope import MISSING, callers_value
from pymixreg._data.frames import require_columns
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing

# From pandas 3 on, a column may share the user's memory and yet be safe from their later edits.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@dataclass(frozen=True, eq=False)
class Columns:
    """Converted columns under a plain index, in which what is missing is NaN."""

    by_key: dict[Hashable, pd.Series]
    epsilons: dict[Hashable, float]
    """The relative precision in which each was stored, or 0 for the usual one."""
    index: pd.Index
    diagnoses: list[Diagnosis]

    @property
    def frame(self) -> pd.DataFrame:
        """By key, under the user's index."""
        plain = pd.DataFrame(self.by_key, pd.RangeIndex(len(self.index)), copy=False)
        return plain.set_axis(self.index)


def require_used_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    for name in names:
        try:
            require_columns(frame, [name])
        except ValueError as error:
            value = callers_value(str(name))
            if name in frame.columns or value is MISSING or callable(value):
                raise
            raise ValueError(
                f"{error} There is a variable {name!r}, but whatever has one value a row must be "
                "a column."
            ) from None


def learn_readings(
    frame: pd.DataFrame, sources: Mapping[Hashable, tuple[Hashable, ReadAs]]
) -> dict[Hashable, Reading]:
    """`sources` gives the column and the role for each key."""
    require_used_columns(frame, [name for name, _ in sources.values()])
    return {key: learn_reading(name, frame[name], role) for key, (name, role) in sources.items()}


def read(frame: pd.DataFrame, readings: Mapping[Hashable, Reading]) -> Columns:
    require_columns(frame, [reading.name for reading in readings.values()])
    columns, epsilons, diagnoses = {}, {}, []
    for key, reading in readings.items():
        given = frame[reading.name]
        column, remarks = reading.convert(given)
        if reading.kind in ("number", "boolean"):
            require_finite(reading.name, column)
        column = column.copy(deep=not _COPY_ON_WRITE)
        column.index = pd.RangeIndex(len(column))
        columns[key], epsilons[key] = column, epsilon_of(given)
        diagnoses += remarks
    return Columns(columns, epsilons, frame.index, list(dict.fromkeys(diagnoses)))


def require_finite(name: Hashable, column: pd.Series) -> None:
    values = column.to_numpy()
    wild = (values > LARGEST) | (values < -LARGEST)
    if wild.any():
        problem = "infinite" if np.isinf(values[wild][0]) else f"beyond ±{LARGEST:g}"
        raise ValueError(f"Column {name!r} is {problem} in row {listing(column.index[wild])}.")
