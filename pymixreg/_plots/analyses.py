"""Figures of the analyses that fit many models: selections, tests and studies."""

from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._data.grid import main_predictor
from pymixreg._data.table import Table
from pymixreg._plots import marks, style
from pymixreg._plots.scene import finish_against, positions
from pymixreg._plots.style import Axes, OptionalAxes

_MOST_ANNOTATIONS = 20
"""More labels than this would cover each other."""


def selection(ax: OptionalAxes, values: pd.Series, label: str, chosen: int, by: str) -> Axes:
    """The first k often dwarfs the rest, so each point is also given as a difference."""
    ax = style.axes(ax)
    ax.plot(values, "o-", color=style.GREY, label=label.partition(" (")[0])
    look: dict[str, Any] = {"color": style.colour(1), "markersize": 16, "mec": "black"}
    ax.plot(chosen, values[chosen], "*", label=f"k={chosen}, chosen by {by}", **look)
    box = {"color": "white", "pad": 0.5}
    above: dict[str, Any] = {"size": "small", "ha": "center", "bbox": box}
    for k, gap in (values.drop(chosen).dropna() - values[chosen]).items():
        text = f"{gap:+.1f}".replace("-", "−")
        ax.annotate(text, (k, values[k]), (0, 9), textcoords="offset points", **above)
    ax.set_xticks(values.index)
    ax.margins(0.1)
    return style.finish(ax, "number of components", label, "Labels are differences from the choice")


def probabilities(ax: OptionalAxes, posterior: pd.Series, prior: pd.Series) -> Axes:
    ax = style.axes(ax)
    ax.bar(posterior.index, posterior, color="#BBBBBB", label="posterior")
    ax.plot(prior, label="prior", **style.series(1))
    ax.set_xticks(posterior.index)
    ax.set_ylim(0, 1.02)
    return style.finish(ax, "number of components", "probability")


def test(ax: OptionalAxes, replicates: Array, statistic: float, pvalue: float, null_k: int) -> Axes:
    ax = style.axes(ax)
    marks.histogram(ax, replicates, None)
    ax.axvline(statistic, color="black", label=f"observed, p = {pvalue:.3g}")
    return style.finish(ax, f"statistic under k={null_k}", "density")


def outliers(ax: OptionalAxes, table: Table, chances: Array, title: str) -> Axes:
    ax, x = style.axes(ax), main_predictor(table)
    where, y, likely = positions(table, x, jitter=True), table.rows.y, chances > 0.5
    marks.points(ax, where, y, likely, ["ordinary", "likely outlier"])
    for i in np.flatnonzero(likely)[:_MOST_ANNOTATIONS]:
        text = f"{chances[i]:.2f}"
        ax.annotate(text, (where[i], y[i]), (5, 3), textcoords="offset points", size="small")
    return finish_against(ax, table, x, table.encoder.response.names[0], title)


def prior_sensitivity(ax: OptionalAxes, statistics: pd.DataFrame) -> Axes:
    """`statistics` has a row for each b and a column for each a."""
    ax = style.axes(ax)
    image = ax.imshow(statistics, cmap="cividis", origin="lower", aspect="auto")
    for (row, column), value in np.ndenumerate(statistics.to_numpy()):
        ink = "black" if value > np.mean(image.get_clim()) else "white"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink)
    style.name_ticks(ax, statistics.columns)
    ax.set_yticks(range(len(statistics)), [str(b) for b in statistics.index])
    return style.finish(ax, "a", "b", "Likelihood-ratio statistic under IntegratedBeta(a, b)")


def profile_likelihood(ax: OptionalAxes, table: pd.DataFrame) -> Axes:
    ax, wide = style.axes(ax), table.pivot(index="proportion", columns="shift", values="loglik")
    relative = np.exp(wide.to_numpy() - table["loglik"].max())
    levels = [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.8]
    lines = ax.contour(wide.columns, wide.index, relative, levels, colors="black", linewidths=0.8)
    ax.clabel(lines, fmt="%g")
    title = "Relative profile likelihood"
    return style.finish(ax, "shift", "proportion of the upper component", title)


def study(ax: OptionalAxes, rows: pd.DataFrame, label: str) -> Axes:
    """`rows` holds one measure, for each sample size and way of fitting."""
    ax, sizes = style.axes(ax), list(rows["n"].unique())
    for i, (name, each) in enumerate(rows.groupby("fit", sort=False)):
        where = [sizes.index(size) + 0.03 * i for size in each["n"]]
        errors = 2 * each["mcse"]
        ax.errorbar(where, each["value"], errors, label=style.text(name), **style.series(i))
    style.name_ticks(ax, sizes)
    return style.finish(ax, "sample size", label)
