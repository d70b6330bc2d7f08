"""Forest plots: estimates with their intervals, one line of the plot for each term."""

import numpy as np
import pandas as pd

from pymixreg._plots import style
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._plots.view import View

_INCHES_A_MARK = 0.16
"""The least spacing at which the marks of a forest plot stay apart."""


def forest(
    ax: OptionalAxes, table: pd.DataFrame, legends: list[str], x: str, title: str, zero: bool = True
) -> Axes:
    """`table` has `estimate`, `lower` and `upper`, under an index of the term and the component."""
    terms, components = (table.index.get_level_values(level) for level in (0, 1))
    names, shown = terms.unique(), np.unique(components)
    if ax is None:
        ax = style.axes(None)
        height = 2.0 + _INCHES_A_MARK * len(names) * (len(shown) + 1)
        ax.figure.set_figheight(min(max(height, 2.8), 24))  # type: ignore[union-attr]
    # An interval without an end runs off the axes, and its estimate may be as good as infinite.
    ends = table[["lower", "upper"]].to_numpy()
    is_open = np.isinf(ends).any(axis=1)
    view = View.around(ends, table["estimate"][~is_open], np.zeros(1 * zero), reach=0.1)
    table = table.clip(*view) if is_open.any() else table
    if zero:
        ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=0)
    for place, j in enumerate(shown.tolist()):
        own = table[components == j]
        y = names.get_indexer(terms[components == j]) + (place + 1) / (len(shown) + 1) - 0.5
        look = {"color": style.colour(j), "marker": style.marker(j), "linestyle": "none"}
        ax.hlines(y, own["lower"], own["upper"], color=style.colour(j))
        for end, arrow in enumerate("<>"):
            runs_off = np.isinf(ends[components == j, end])
            if runs_off.any():
                ax.scatter(
                    [view[end]] * runs_off.sum(), y[runs_off], 40, style.colour(j), marker=arrow
                )
        ax.plot(
            own["estimate"].where(own["estimate"].between(*view, "neither")),
            y,
            markersize=5,
            label=legends[j],
            **look,
        )
    for stripe in range(1, len(names), 2):
        ax.axhspan(stripe - 0.5, stripe + 0.5, color="#F2F2F2", linewidth=0, zorder=-1)
    ax.set_yticks(range(len(names)), [style.text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    return style.finish(ax, x, "", title)
