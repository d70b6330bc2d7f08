"""A Dask frame as a source of rows."""

import uuid
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress, pairwise
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._compat.dask import empty_frame, has_client, is_still_held
from pymixreg._data.cleaning import Clean, NoRowsError, clean
from pymixreg._data.columns import Reading, learn_reading
from pymixreg._data.encoding import Encoder, training_for
from pymixreg._data.formula import learning, probing
from pymixreg._data.formula.learning import Training
from pymixreg._data.limits import MOST_TERMS
from pymixreg._data.reading import learn_readings, read, require_used_columns
from pymixreg._data.request import LABELS, RESPONSE, UNTIL, Plan
from pymixreg._data.roles import MAY_BE_MISSING
from pymixreg._data.rows import Rows, concatenate
from pymixreg._data.table import Table, learn_table, new_table, training_of
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import counted, warnings_dropped

T = TypeVar("T")
_LEAST_SAMPLE = 2000
"""The rows that the client holds: at least as many as the search runs on."""
_MOST_SAMPLE = 20_000
"""At most so many, since they are sent to the client."""


@dataclass(frozen=True, eq=False)
class Partitions:
    frame: Any
    pieces: tuple[Any, ...]
    """Delayed `Rows`, none of them empty."""
    held: tuple[Any, ...] | None
    """The same as the workers of a cluster hold them, if there was one."""
    sizes: tuple[int, ...]
    total_weight: float

    @property
    def n_units(self) -> int:
        return sum(self.sizes)

    @property
    def n_rows(self) -> int:
        return self.n_units

    def map(self, function: Callable[[Rows, int], T]) -> list[T]:
        # What workers hold goes with their client, but the frame can still be read again.
        is_held = self.held is not None and is_still_held(self.held[0])
        return _each(function, self.held if is_held else self.pieces)

    def take(self, units: Array) -> Rows:
        firsts = np.cumsum([0, *self.sizes])
        own = [units[(a <= units) & (units < b)] - a for a, b in pairwise(firsts)]
        return concatenate(self.map(lambda rows, at: rows.take(own[at])))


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
    plan: Plan, frame: Any, k: int, check: Callable[[Table], None]
) -> tuple[Table, Partitions]:
    """Fix the encoding on a sample that holds every level and extreme, then check all rows."""
    require_used_columns(empty_frame(frame), names := plan.columns_for(plan.uses))
    raw = frame[names].to_delayed()
    n_rows = sum(_each(lambda piece, _: len(piece), raw))
    share = np.clip(n_rows // 4, _LEAST_SAMPLE, _MOST_SAMPLE) / max(n_rows, 1)
    sample = _join(_each(partial(_sample, plan, share), raw))
    table = learn_table(plan, sample, k, partial(_training_on_all_rows, raw, n_rows))

    encode = dask.delayed(_Box(partial(_encode, table.encoder, check)), traverse=False)
    pieces = [dask.delayed(_Box.call)(encode, piece, at) for at, piece in enumerate(raw)]
    # Workers spill what they cannot hold, and rebuild what a lost worker held.
    held = dask.persist(*pieces) if has_client() else None
    sizes = np.array(
        _each(
            lambda rows, _: (0, 0) if rows is None else (rows.n_units, rows.total_weight),
            held or pieces,
        )
    )
    n_units, total_weight = int(sizes[:, 0].sum()), float(sizes[:, 1].sum())
    diagnoses = [each for each in table.diagnoses if each.code != "rows_left_out"]
    if n_units < n_rows:
        reason = "missing values" + ("" if plan.weights_part is None else " or no weight")
        diagnoses.append(
            Diagnosis(
                "rows_left_out",
                f"Left out {counted(n_rows - n_units, 'row')} of {n_rows:,} with {reason}.",
            )
        )
    table = replace(table, diagnoses=tuple(diagnoses))
    kept, held = tuple(compress(pieces, sizes[:, 0])), held and tuple(compress(held, sizes[:, 0]))
    n_kept = tuple(int(n) for n in sizes[:, 0] if n)
    return table, Partitions(frame, kept, held, n_kept, total_weight)


def _sample(plan: Plan, share: float, piece: pd.DataFrame, position: int) -> pd.DataFrame:
    optional = [*MAY_BE_MISSING, RESPONSE] if UNTIL in plan.uses else MAY_BE_MISSING
    piece = piece.dropna(subset=plan.columns_for(p for p in plan.uses if p not in optional))
    if plan.weights_part is not None:
        piece = piece[piece[plan.request.columns[plan.weights_part]] != 0]
    chosen = np.random.default_rng(position).random(len(piece)) < share
    for name, role in plan.sources.values() if len(piece) else ():
        column = piece[name].reset_index(drop=True)
        # Only all the partitions together show whether text holds labels or numbers.
        is_text = pd.api.types.infer_dtype(column) == "string"
        is_labels = name == plan.request.columns.get(LABELS)
        if is_text or is_labels or learn_reading(name, column, role).is_factor:
            chosen[np.flatnonzero(~column.duplicated())[: MOST_TERMS + 2]] = True
            column = (
                pd.to_numeric(column.astype(object), errors="coerce") if is_text else column[:0]
            )
        if column.notna().any():
            chosen[[column.argmin(), column.argmax()]] = True
    # A fault in the data or in a formula is reported when the sample, or all rows, are encoded.
    with suppress(ValueError, TypeError):
        chosen[_telling_for_expressions(plan, piece)] = True
    return piece[chosen]


def _telling_for_expressions(plan: Plan, piece: pd.DataFrame) -> list[int]:
    """The rows with each level and extreme of what formulas compute, such as `C(x // 10)`."""
    computed = [(p, e) for p, s in plan.sides.items() for e in s.expressions.values()]
    if not (computed := [(part, each) for part, each in computed if not each.is_column]):
        return []
    readings = learn_readings(piece, plan.sources)
    cleaned = clean(plan, read(piece, readings), readings)
    whole, rows = replace(training_of(plan, cleaned), weights=None), list[int]()
    for part, expression in computed:
        training = training_for(plan, part, whole)
        few = replace(training, frame=training.frame.head(10))
        with suppress(ValueError):
            if len(probing.columns_of(learning.learn(expression, few)[1])) == 1:
                rows += probing.telling_rows(learning.learn(expression, training)[1]).tolist()
    return np.flatnonzero(cleaned.kept)[rows].tolist()


def _join(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """Partitions may each know only their own categories."""
    pieces = [piece for piece in pieces if len(piece)] or pieces[:1]
    joined = pd.concat(pieces)
    for name, dtype in pieces[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype) and joined[name].dtype != dtype:
            joined[name] = joined[name].astype("category")
    return joined


def _training_on_all_rows(raw: Any, n_rows: int, plan: Plan, sample: Clean) -> Training:
    def partitions(function: Callable[[Training], Any]) -> list[Any]:
        results = _each(partial(_on_clean_piece, plan, sample.readings, function), raw)
        return [result for each in results for result in each]

    return replace(training_of(plan, sample), n_given=n_rows, partitions=partitions)


def _on_clean_piece(
    plan: Plan,
    readings: dict[Hashable, Reading],
    function: Callable[[Training], Any],
    piece: pd.DataFrame,
    _: int,
) -> list[Any]:
    try:
        cleaned = clean(plan, read(piece, readings), readings)
    except NoRowsError:
        return []
    return [function(training_of(plan, cleaned))]


def _encode(
    encoder: Encoder, check: Callable[[Table], None], piece: pd.DataFrame, _: int
) -> Rows | None:
    try:
        table = new_table(encoder, piece)
    except NoRowsError:
        return None
    check(table)
    return table.rows


def first_table(frame: Any, encode: Callable[[Any], Table]) -> Table:
    """The first partition that has a complete row, encoded."""
    for piece in frame.partitions:
        with suppress(NoRowsError), warnings_dropped():
            return encode(piece.compute())
    raise NoRowsError("The data have no complete row.")


def lazily(
    frame: Any,
    columns: Iterable[Hashable],
    encode: Callable[[Any], Table],
    function: Callable[[Table], Any],
    example: Any,
) -> Any:
    """A Dask frame or series of some result by row, which reads only the given columns.

    It is mapped over the frame's own partitions. Dask then knows that the two line up, and does
    not match them by an index that may start again in each partition.
    """
    empty = example.iloc[:0].set_axis(empty_frame(frame).index)
    used = frame[[name for name in columns if name in frame.columns]]
    return used.map_partitions(_Result(encode, function, empty), meta=empty, enforce_metadata=False)


@dataclass(frozen=True, eq=False)
class _Result:
    encode: Callable[[Any], Table]
    function: Callable[[Table], Any]
    empty: Any
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, piece: pd.DataFrame) -> Any:
        try:
            return self.function(self.encode(piece))
        except NoRowsError:
            return self.empty
