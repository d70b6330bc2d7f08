"""Figures of the many draws of a bootstrap or a posterior."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.table import Table
from pymixreg._plots import marks, style
from pymixreg._plots.style import Axes, OptionalAxes


def joint(
    ax: OptionalAxes,
    pairs: Array,
    modes: Array,
    names: list[str],
    terms: list[str],
    prob: float,
    interval: str,
) -> Axes:
    """`pairs` is (draw, component, 2), and `modes` gives each draw's mode."""
    ax, k = style.axes(ax), pairs.shape[1]
    classes = np.tile(np.arange(k), len(pairs))
    marks.points(ax, pairs[..., 0].ravel(), pairs[..., 1].ravel(), classes, names)
    for mode in np.unique(modes):
        # A component without coefficients has NaN for them.
        for j in np.flatnonzero(np.isfinite(pairs[0, :, 0])).tolist():
            marks.region(ax, pairs[modes == mode, j], prob, j)
    return style.finish(ax, terms[0], terms[1], f"{100 * prob:g}% joint {interval} regions")


def predictive(ax: OptionalAxes, table: Table, replicates: Array) -> Axes:
    ax, observed, weights = style.axes(ax), table.rows.y, table.rows.row_weights
    labels, kind = table.encoder.response.labels, table.encoder.plan.request.kind
    label = labels[0]
    if measured := table.encoder.plan.request.measured:
        # The measures come before the cells of any other items.
        kind, label = "measures", measured[0]
    if kind in ("items", "counts"):
        # The spread of a weighted total shows dependence, which no single cell does.
        score, label = np.arange(len(observed)), "score"
        if kind == "items":
            score = labels.to_frame(index=False).groupby("item").cumcount().to_numpy()
        replicates, observed = score @ replicates, score @ observed
    elif observed.ndim == 2:
        seen = ~np.isnan(observed[0])
        replicates, observed = replicates[:, 0, seen], observed[0, seen]
        weights = None if weights is None else weights[seen]
    for i, values in enumerate(replicates):
        name = None if i else "replicated"
        ax.ecdf(values, weights, color="#999999", alpha=0.4, lw=0.7, label=name)
    ax.ecdf(observed, weights, color="black", label="observed")
    margin = 0.2 * np.ptp(observed)
    ax.set_xlim(observed.min() - margin, observed.max() + margin)
    return style.finish(ax, label, "distribution function")
