"""The rows that a question is asked of: the fit's own or new ones, in memory or in partitions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.frames import is_dask
from pymixreg._data.request import GROUP
from pymixreg._data.table import Table, new_table
from pymixreg._diagnoses import warn
from pymixreg._model.problem import Problem


def encoded(problem: Problem, data: Any, **needs: Any) -> Table:
    table = problem.encode(data, **needs)
    warn(table.diagnoses)
    return table


def in_memory(problem: Problem, data: Any, purpose: str, **needs: Any) -> Table:
    if is_dask(data) or (data is None and problem.partitioned):
        raise ValueError(f"{purpose} needs its rows in memory. Give a computed frame as data.")
    return problem.table if data is None else encoded(problem, data, **needs)


def by_row(problem: Problem, data: Any, function: Callable[[Table], Any], **needs: bool) -> Any:
    if is_dask(data) or (data is None and problem.partitioned):
        return _lazily(problem, data, function, needs)
    return function(problem.table if data is None else encoded(problem, data, **needs))


def _lazily(
    problem: Problem, data: Any, function: Callable[[Table], Any], needs: dict[str, bool]
) -> Any:
    """A result by row for a Dask frame: the given one, or else that of the fit."""
    from pymixreg._data.partitions import first_table, lazily

    encoder = problem.table.encoder
    if needs.get("response") and GROUP in encoder.plan.uses:
        raise ValueError(
            "The rows of a group are classified together, and a Dask frame may hold them in "
            "different partitions. Compute the frame."
        )
    encode: Callable[[Any], Table] = partial(encoded, problem.for_workers, **needs)
    if data is None:
        data, encode = problem.source.frame, partial(new_table, encoder)  # type: ignore[attr-defined]
    columns = encoder.plan.columns_for(encoder.plan.uses)
    example = problem.table if problem.has_rows else first_table(data, encode)
    return lazily(data, columns, encode, function, function(example))


def component_columns(values: Array, table: Table) -> pd.DataFrame:
    """From (component, row) values."""
    return pd.DataFrame(values.T, table.index, pd.RangeIndex(len(values), name="component"))


def crossed(index: pd.Index, *inner: pd.Index) -> pd.Index:
    """Each label of an index, which may repeat or have levels, with each cell of some others."""
    cells = pd.MultiIndex.from_product([range(len(index)), *inner])
    outer = index[cells.get_level_values(0)]
    levels = [outer.get_level_values(i) for i in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays(
        [*levels, *(cells.get_level_values(1 + i) for i in range(len(inner)))]
    )
