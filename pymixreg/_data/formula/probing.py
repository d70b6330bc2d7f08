"""What an expression gave, and whether its value in one row depends on the others."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._compat import formulaic
from pymixreg._data.formula.expressions import Expression
from pymixreg._data.limits import MOST_TERMS
from pymixreg._messages import warnings_dropped
from pymixreg._signals import reraise_if_from_signal

_ROWS_TOGETHER = 100
"""The size of the subset on which a term is evaluated again, to see if it looks at other rows."""
_MOST_ALONE = 12
"""The single rows on which it is evaluated too. Each costs a call."""


def columns_of(values: Any) -> list[Array]:
    """The columns of whatever an expression gave, before any factor is coded."""
    values = formulaic.unwrap(values)
    if isinstance(values, dict | pd.DataFrame):
        inner = [each for key, each in values.items() if not str(key).startswith("__")]
        return [column for each in inner for column in columns_of(each)]
    array = np.asarray(values)
    return list(array.T) if array.ndim == 2 else [array]


def levels_of(values: Any) -> pd.Index | None:
    """The distinct values of a factor, or None for numbers."""
    plain = formulaic.unwrap(values)
    labelled = isinstance(plain, pd.Series | pd.Categorical) and plain.dtype.kind == "O"
    if labelled or formulaic.is_marked_categorical(values):
        return pd.Index(np.asarray(pd.Series(plain).unique(), dtype=object), dtype=object)
    return None


def telling_rows(values: Any) -> Array:
    """The positions of each level's first row, or of the extremes of numbers."""
    if levels_of(values) is not None:
        repeated = pd.Series(formulaic.unwrap(values)).duplicated().to_numpy()
        return np.flatnonzero(~repeated)[: MOST_TERMS + 2]
    numbers = [each for each in columns_of(values) if each.ndim == 1 and each.dtype.kind in "biuf"]
    return np.array([end for each in numbers for end in (each.argmin(), each.argmax())], dtype=int)


def looks_at_other_rows(expression: Expression, frame: pd.DataFrame, values: Any) -> bool:
    """Evaluate some rows again in other company, and see whether any of them changes.

    Means, ranks and lags show when a row stands alone. Clipping shows only at the extremes, so
    those are among the rows that are tried.
    """
    n, whole = len(frame), columns_of(values)
    telling = [telling_rows(each)[:4] for each in (values, *map(frame.get, expression.roles))]
    alone = list(dict.fromkeys([0, n // 2, n - 1, *np.concatenate(telling)]))[:_MOST_ALONE]
    # A row is given twice, since honest functions may squeeze a single row into a scalar.
    trials = [np.array([row, row]) for row in alone]
    trials.append(np.random.default_rng(0).choice(n, min(_ROWS_TOGETHER, n // 2 + 1), False))
    used = frame[list(expression.roles)]
    for rows in trials:
        try:
            # The user did not ask for these evaluations, and has had any warning on the real one.
            with warnings_dropped():
                again = columns_of(expression(used.take(rows).reset_index(drop=True)))
        except Exception as error:
            reraise_if_from_signal(error)
            return True
        if len(again) != len(whole) or not all(
            _agree(ours, theirs, rows) for ours, theirs in zip(whole, again, strict=True)
        ):
            return True
    return False


def _agree(whole: Array, again: Array, rows: Array) -> bool:
    expected = whole[rows] if whole.ndim else whole
    if expected.shape != again.shape:
        return False
    if whole.dtype.kind != "f" or again.dtype.kind not in "biuf":
        return bool(np.all((expected == again) | (pd.isna(expected) & pd.isna(again))))
    # Vectorised arithmetic may round differently on a short array.
    tolerance, size = 1e3 * np.finfo(whole.dtype).eps, np.abs(whole.ravel()[:100]).mean()
    return np.allclose(again, expected, tolerance, tolerance * np.nan_to_num(size), equal_nan=True)


def digest(expression: Expression, frame: pd.DataFrame) -> bytes:
    """Identify the rows that an expression sees, in their order."""
    used = frame[list(expression.roles)] if expression.roles else frame
    hashes = pd.util.hash_pandas_object(used.assign(_row_=0), index=False)
    return hashlib.sha256(hashes.to_numpy().tobytes()).digest()
