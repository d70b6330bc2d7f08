"""A Dask frame as a source of rows. The only module that imports Dask."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from formulaic import ModelSpec

from pymixreg._data.columns import learn_reading
from pymixreg._data.design import evaluate
from pymixreg._data.frames import require_columns
from pymixreg._data.limits import MOST_TERMS
from pymixreg._data.request import Plan
from pymixreg._data.rows import Rows
from pymixreg._data.table import Encoder, NoRowsError, Table, learn_table
from pymixreg._messages import counted

T = TypeVar("T")
_LEAST_SAMPLE, _MOST_SAMPLE = 2000, 20_000


@dataclass(frozen=True, eq=False)
class Partitions:
    frame: Any
    pieces: tuple[Any, ...]
    """Delayed `Rows`, none of them empty."""
    n_units: int
    total_weight: float

    @property
    def n_rows(self) -> int:
        return self.n_units

    def map(self, function: Callable[[Rows, int], T]) -> list[T]:
        return _each(function, self.pieces)


def _each(function: Callable[[Any, int], T], pieces: Any) -> list[T]:
    # Wrapped once, the function is sent to a worker once and not with each of its partitions.
    shared = dask.delayed(_Box(function), traverse=False)
    call = dask.delayed(_Box.call)
    return list(dask.compute(*(call(shared, piece, at) for at, piece in enumerate(pieces))))


class _Box:
    def __init__(self, function: Callable[[Any, int], Any]) -> None:
        self.function = function

    def call(self, piece: Any, position: int) -> Any:
        return self.function(piece, position)


def learn_partitions(
    plan: Plan, frame: Any, check: Callable[[Table], None]
) -> tuple[Table, Partitions]:
    """Fix the encoding on a sample that holds every level and extreme, then check all rows."""
    require_columns(frame._meta, plan.roles)
    frame = frame[list(plan.roles)]
    raw = frame.to_delayed()
    n_rows = sum(_each(lambda piece, _: len(piece), raw))
    share = np.clip(n_rows // 4, _LEAST_SAMPLE, _MOST_SAMPLE) / max(n_rows, 1)
    table = learn_table(plan, _join(_each(partial(_sample, plan, share), raw)))
    for design in (table.encoder.design, table.encoder.mixing_design):
        if design is not None:
            _centre_on_all_rows(table.encoder, design.spec.transform_state, raw)

    encode = dask.delayed(_Box(partial(_encode, table.encoder, check)), traverse=False)
    pieces = [dask.delayed(_Box.call)(encode, piece, at) for at, piece in enumerate(raw)]
    if _has_client():
        # Workers spill what they cannot hold, and rebuild what a lost worker held.
        pieces = list(dask.persist(*pieces))
    sizes = np.array(
        _each(lambda rows, _: (0, 0) if rows is None else (rows.n_units, rows.total_weight), pieces)
    )
    n_units, total_weight = int(sizes[:, 0].sum()), float(sizes[:, 1].sum())
    notes = [note for note in table.notes if not note.startswith("Left out")]
    if n_units < n_rows:
        reason = "missing values" + ("" if plan.request.weights is None else " or no weight")
        notes.append(f"Left out {counted(n_rows - n_units, 'row')} of {n_rows:,} with {reason}.")
    table = replace(table.encoder.encode_clean(table.frame), notes=tuple(notes))
    kept = tuple(piece for piece, size in zip(pieces, sizes[:, 0], strict=True) if size)
    return table, Partitions(frame, kept, n_units, total_weight)


def _has_client() -> bool:
    return "Client" in getattr(dask.base.get_scheduler(), "__qualname__", "")


def _sample(plan: Plan, share: float, piece: pd.DataFrame, position: int) -> pd.DataFrame:
    piece = piece.dropna()
    if plan.request.weights is not None:
        piece = piece[piece[plan.request.weights] != 0]
    chosen = np.random.default_rng(position).random(len(piece)) < share
    for name, role in plan.roles.items() if len(piece) else ():
        column = piece[name].reset_index(drop=True)
        if learn_reading(name, column, role).is_factor:
            chosen[np.flatnonzero(~column.duplicated())[: MOST_TERMS + 2]] = True
        else:
            chosen[[column.argmin(), column.argmax()]] = True
    return piece[chosen]


def _join(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Partitions may each know only their own categories."""
    pieces = [piece for piece in pieces if len(piece)] or pieces[:1]
    joined = pd.concat(pieces)
    for name, dtype in pieces[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and joined[name].dtype != dtype:
            joined[name] = joined[name].astype("category")
    return joined


def _centre_on_all_rows(encoder: Encoder, states: dict[str, Any], raw: Any) -> None:
    """Give center() and scale() the mean and deviation of all rows, not those of the sample."""
    for call, state in states.items():
        if "center" in state and "scale" in state:
            spec = ModelSpec(formula=[call], transform_state=states, na_action="ignore")
            n, total, squares = np.sum(_each(partial(_moments, encoder, spec), raw), axis=0)
            unit = 1.0 if state["scale"] is None else state["scale"]
            if state["center"] is not None:
                state["center"] = state["center"] + unit * total / n
                squares -= total**2 / n
            if state["scale"] is not None:
                state["scale"] = unit * np.sqrt(squares / (n - state["ddof"]))


def _moments(encoder: Encoder, spec: Any, piece: pd.DataFrame, _: int) -> tuple[float, ...]:
    try:
        values = evaluate(spec, encoder.encode(piece).frame)[1][0]
    except NoRowsError:
        return 0, 0, 0
    return len(values), values.sum(), values @ values


def _encode(
    encoder: Encoder, check: Callable[[Table], None], piece: pd.DataFrame, _: int
) -> Rows | None:
    try:
        table = encoder.encode(piece)
    except NoRowsError:
        return None
    check(table)
    return table.rows


def lazily(
    frame: Any, encode: Callable[[Any], Table], function: Callable[[Table], Any], example: Any
) -> Any:
    """A Dask frame or series of some result by row."""
    empty = example.iloc[:0].set_axis(frame._meta.index)
    box = dask.delayed(_Box(partial(_result, encode, function, empty)), traverse=False)
    pieces = [dask.delayed(_Box.call)(box, piece, 0) for piece in frame.to_delayed()]
    return dd.from_delayed(pieces, meta=empty, divisions=frame.divisions, verify_meta=False)


def _result(
    encode: Callable[[Any], Table], function: Callable[[Table], Any], empty: Any, piece: Any, _: int
) -> Any:
    try:
        return function(encode(piece))
    except NoRowsError:
        return empty
