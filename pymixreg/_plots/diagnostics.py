"""Figures that check a fit: its residuals, its classes, its start and its progress."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymixreg._arrays import Array
from pymixreg._data.censoring import central
from pymixreg._data.grid import held_in_words
from pymixreg._data.table import Table
from pymixreg._plots import marks, style
from pymixreg._plots.scene import censored, finish_against, mark_censored, positions
from pymixreg._plots.style import Axes, OptionalAxes


def residuals(
    ax: OptionalAxes,
    table: Table,
    x: Hashable | None,
    values: Array,
    classes: Array,
    names: list[str],
) -> Axes:
    ax, where = style.axes(ax), positions(table, x, jitter=True)
    marks.points(ax, where, values, classes, names)
    mark_censored(ax, table.rows, where, values)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    return finish_against(ax, table, x, "standardised residual")


def quantiles(
    ax: OptionalAxes, table: Table, values: Array, classes: Array, names: list[str]
) -> Axes:
    ax, order = style.axes(ax), np.argsort(values)
    weights = table.rows.frequencies[order]
    normal = special.ndtri((weights.cumsum() - weights / 2) / weights.sum())
    marks.points(ax, normal, values[order], classes[order], names)
    ax.axline((0, 0), slope=1, color=style.GREY, linewidth=0.8)
    return style.finish(ax, "normal quantile", "quantile residual")


def responsibilities(
    ax: OptionalAxes,
    table: Table,
    x: Hashable | None,
    j: int,
    responsibilities: Array,
    running: pd.Series,
    overall: float,
) -> Axes:
    ax = style.axes(ax)
    ax.scatter(positions(table, x, jitter=True), responsibilities, 12, style.colour(j), alpha=0.5)
    ax.plot(running, color=style.colour(j), label="running mean")
    ax.axhline(overall, color=style.GREY, linestyle="--", label="overall proportion")
    return finish_against(ax, table, x, f"responsibility of component {j}")


def proportions(
    ax: OptionalAxes, at: Table, x: Hashable | None, values: Array, names: list[str], caption: str
) -> Axes:
    """`values` is (line[, lower, upper]) × component × row, on a grid along x."""
    ax, where, k = style.axes(ax), positions(at, x), len(names)
    for j, name in enumerate(names):
        if x is None or at.encoder.readings[at.keys[x]].is_factor:
            marks.intervals(ax, where, values[:, j], j, k)
        elif pd.Index(where).is_unique:
            marks.band(ax, where, values[:, j], j)
        else:
            marks.fitted_values(ax, where, values[:, j], j)
        marks.name_line(ax, j, name)
    ax.set_ylim(-0.03, 1.03)
    title = "\n".join(filter(None, [caption * (len(values) > 1), held_in_words(at, x)]))
    return finish_against(ax, at, x, "proportion", title)


def classes(ax: OptionalAxes, table: Table, codes: Array, names: list[str]) -> Axes:
    ax, rows = style.axes(ax), table.rows
    codes = np.where(np.logical_or(*censored(rows)), -1, codes)
    marks.stacked_histogram(ax, np.atleast_2d(central(rows))[0], rows.frequencies, codes, names)
    first = table.encoder.plan.request.measured or table.encoder.response.labels
    return style.finish(ax, first[0], "rows")


def distribution_functions(ax: OptionalAxes, heights: pd.DataFrame, names: list[str]) -> Axes:
    ax = style.axes(ax)
    marks.curves(
        ax,
        heights.index,
        heights.to_numpy().T,
        names,
        drawstyle="steps-post",
        markevery=1 + len(heights) // 5,
    )
    return style.finish(ax, "value", "distribution function")


def rootogram(
    ax: OptionalAxes, table: Table, names: list[str], counts: Array, seen: Array, expected: Array
) -> Axes:
    """`expected` is (component, count)."""
    ax, tops = style.axes(ax), np.sqrt(expected.sum(axis=0).clip(0))
    ax.use_sticky_edges = False
    width = 0.85 * np.diff(counts).min(initial=np.inf) if len(counts) > 1 else 0.85
    ax.bar(counts, -np.sqrt(seen), width, tops, color="#D9D9D9", label="observed")
    if len(expected) > 1:
        marks.curves(ax, counts, np.sqrt(expected.clip(0)), names, linewidth=1)
    ax.plot(counts, tops, ".-", color="black", label="expected")
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return style.finish(ax, table.encoder.response.names[0], "square root of the frequency")


def history(ax: OptionalAxes, values: Array, burn_in: int | None, objective: str) -> Axes:
    ax = style.axes(ax)
    ax.plot(values, color=style.GREY, marker="." if len(values) < 99 else "")
    if burn_in is not None:
        ax.axvline(burn_in, color="black", linestyle=":", label="end of burn-in")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return style.finish(ax, "iteration", objective)


def moments_start(ax: OptionalAxes, table: Table, by_bin: pd.DataFrame, lines: Any) -> Axes:
    ax, design = style.axes(ax), table.encoder.design
    assert design is not None
    x = design.on_user_scale(table.rows.X)[1]
    ax.scatter(x, table.rows.y, 10, "#999999", linewidths=0)
    for each in by_bin.itertuples():
        ax.axvspan(each.low, each.high, color="#EEEEEE", zorder=0)
    means = by_bin[["lower_mean", "upper_mean"]].to_numpy()
    marks.crosses(ax, by_bin["centre"].repeat(2), means.ravel(), "bin means")
    ends = np.array([x.min(), x.max()])
    for line in lines.itertuples():
        label = f"{line.pair} pair{', chosen' if line.chosen else ''}" if line.line == 0 else None
        dashes = "-" if line.chosen else ":"
        ax.plot(ends, line.intercept + line.slope * ends, dashes, color="black", lw=1, label=label)
    return style.finish(ax, design.terms[1], table.encoder.response.names[0])
