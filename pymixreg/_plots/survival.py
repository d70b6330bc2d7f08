"""A model's survival curves, beside those that need no model."""

from typing import Any, NamedTuple

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.censoring import survival_curve
from pymixreg._data.request import UNTIL
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._plots import marks, style
from pymixreg._plots.style import Axes, OptionalAxes


class Stratum(NamedTuple):
    """The rows that have one value of a column."""

    name: str
    rows: Rows
    values: Array
    """The mixture's curve for them: (line[, lower, upper]) × time."""


def of_components(
    ax: OptionalAxes, table: Table, names: list[str], times: Array, values: Array, caption: str
) -> Axes:
    """`values` is (line[, lower, upper]) × curve × time, and the mixture's curve is the last."""
    ax = style.axes(ax)
    _without_model(ax, table.rows, times, values[0, -1], is_named=True)
    marks.curves(ax, times, values[0, :-1], names)
    for j in range(len(names)):
        marks.band(ax, times, values[:, j], j, line=False)
    if len(names) > 1:
        _mixture(ax, times, values[:, -1], color=style.GREY, linestyle="--", label="mixture")
    return _finish(ax, table, caption if len(values) > 1 else None)


def of_strata(
    ax: OptionalAxes, table: Table, times: Array, strata: list[Stratum], caption: str
) -> Axes:
    ax = style.axes(ax)
    for i, (name, rows, values) in enumerate(strata):
        _without_model(ax, rows, times, values[0], is_named=i == 0)
        _mixture(ax, times, values, **style.series(i), markevery=0.15, label=style.text(name))
    return _finish(ax, table, caption if len(strata[0].values) > 1 else None)


def _mixture(ax: Axes, times: Array, values: Array, **look: Any) -> None:
    ax.plot(times, values[0], **look)
    if len(values) > 1:
        ax.fill_between(times, *values[1:], color=style.GREY, alpha=0.2, lw=0)


def _without_model(ax: Axes, rows: Rows, times: Array, fitted: Array, is_named: bool) -> None:
    corners, heights, name, origin = survival_curve(rows)
    # Turnbull's curve may have fallen already at the first finite end.
    heights = np.r_[heights[:1], heights, heights[-1:]] if len(heights) else np.ones(2)
    if np.isfinite(origin):
        heights, name = heights * np.interp(origin, times, fitted), f"{name}, allowing for entry"
    last = np.nanmax(rows.y if len(corners) == 0 else np.r_[rows.y, corners])
    where = np.r_[max(times[0], origin), corners, last]
    ax.plot(where, heights, color="black", linewidth=1, label=name if is_named else None)


def _finish(ax: Axes, table: Table, title: str | None) -> Axes:
    ax.set_ylim(-0.03, 1.03)
    label = table.encoder.response.names[0]
    if table.rows.until is not None:
        label = f"value between {label} and {table.encoder.plan.request.columns[UNTIL]}"
    return style.finish(ax, label, "probability of survival", title)
