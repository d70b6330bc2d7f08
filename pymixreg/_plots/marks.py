"""The marks that figures are made of, each coloured by component."""

from typing import Any

import numpy as np
from scipy import stats

from pymixreg._arrays import Array
from pymixreg._plots import style
from pymixreg._plots.style import Axes

_MOST_POINTS = 20_000
"""More would fill the panel and make the file large, so a sample is drawn."""
_MOST_GROUPS = 1000
"""The same for the lines of groups."""
_MOST_TIMES, _POOLED_TIMES = 30, 12
"""Observed means at more times than the first would be noisy, so they are pooled to the second."""
_MOST_KERNELS, _CONTOUR_STEPS = 2000, 60
"""With more draws or a finer mesh, a contour would take long and look the same."""


def points(ax: Axes, x: Any, y: Array, classes: Array, names: list[str]) -> None:
    shown = np.random.default_rng(0).random(len(y)) < _MOST_POINTS / max(len(y), 1)
    size = float(np.clip(4000 / max(len(y), 1), 4, 22))
    for j, name in enumerate(names):
        mine = shown & (classes == j)
        look = {"color": style.colour(j), "marker": style.marker(j), "label": style.text(name)}
        ax.scatter(x[mine], y[mine], s=size, alpha=0.7, linewidths=0, **look)


def unclassified_points(ax: Axes, x: Any, y: Array) -> None:
    shown = np.random.default_rng(0).random(len(y)) < _MOST_POINTS / max(len(y), 1)
    ax.scatter(x[shown], y[shown], s=8, color=style.GREY, alpha=0.7, linewidths=0)


def trajectories(
    ax: Axes, x: Any, y: Array, group: Array, classes: Array, names: list[str]
) -> None:
    """A thin line through each group's rows. A group of one row is a dot."""
    n_groups = group.max() + 1
    shown = (np.random.default_rng(0).random(n_groups) < _MOST_GROUPS / n_groups)[group]
    alone, order = np.bincount(group)[group] == 1, np.lexsort([np.argsort(x).argsort(), group])
    alpha = float(np.clip(6 / np.sqrt(n_groups), 0.15, 0.5))
    for j, name in enumerate(names):
        own = order[(shown & (classes == j))[order]]
        # A repeated row without a height lifts the pen between two groups.
        starts = np.flatnonzero(np.diff(group[own])) + 1
        rows, heights = np.insert(own, starts, own[starts]), np.insert(y[own], starts, np.nan)
        look: dict[str, Any] = {"color": style.colour(j), "alpha": alpha, "zorder": 0.5}
        ax.plot(x[rows], heights, marker=".", markevery=alone[rows].tolist(), lw=0.6, **look)
        name_line(ax, j, name)


def observed_means(ax: Axes, x: Any, y: Array, members: Array, names: list[str]) -> None:
    """Each component's mean response at each x, under (component, row) weights.

    Where x has many values, neighbours are pooled. A point's area grows with its weight.
    """
    x = np.asarray(x)
    values, place, counts = np.unique(x, return_inverse=True, return_counts=True)
    if len(values) > _MOST_TIMES:
        bins = (counts.cumsum() - counts) * _POOLED_TIMES // len(x)
        place = np.unique(bins, return_inverse=True)[1][place]
        counts = np.bincount(place)
        values = np.sort(x)[counts.cumsum() - (counts + 1) // 2]
    totals = np.array([np.bincount(place, weights) for weights in members])
    for j, name in enumerate(names):
        has_rows = totals[j] >= 0.5 * members.sum(axis=0).min()
        means = np.bincount(place, members[j] * y)[has_rows] / totals[j, has_rows]
        sizes = 10 + 50 * totals[j, has_rows] / totals.max()
        look = {"color": style.colour(j), "marker": style.marker(j), "label": style.text(name)}
        ax.scatter(values[has_rows], means, sizes, edgecolors="black", linewidths=0.5, **look)


def crosses(ax: Axes, x: Any, y: Array, label: str) -> None:
    if len(y):
        ax.scatter(x, y, color="black", marker="x", s=30, linewidths=1, label=label)


def outlines(ax: Axes, x: Any, y: Array, shape: str, label: str) -> None:
    if len(y):
        look: dict[str, Any] = {"facecolors": "none", "edgecolors": style.GREY, "linewidths": 0.6}
        ax.scatter(x[:_MOST_POINTS], y[:_MOST_POINTS], 55, marker=shape, label=label, **look)


def band(
    ax: Axes,
    x: Any,
    values: Array,
    j: int,
    level: int = 0,
    line: bool = True,
    has_rows: Array | None = None,
    shade: float = 0.2,
) -> None:
    """`values` holds a line and, if it has any, its lower and upper ends.

    Where the component does not have rows, the line is dotted and the band is faint.
    """
    solid = np.ones(len(x), dtype=bool) if has_rows is None else has_rows
    # The parts share their ends, so that they meet.
    beyond = np.convolve(~solid, [1, 1, 1])[1:-1] > 0
    if line and np.isfinite(values[0, solid]).any():
        ax.plot(x[solid], values[0, solid], linestyle=style.dashes(level), **style.along_a_line(j))
    if line and beyond.any():
        heights = np.where(beyond, values[0], np.nan)
        ax.plot(x, heights, color=style.colour(j), linestyle=(0, (1, 3)), linewidth=1)
    for part, alpha in ((solid, shade), (beyond, shade / 3)):
        if len(values) > 1 and part.any():
            ax.fill_between(
                x, values[1], values[2], where=part, color=style.colour(j), alpha=alpha, lw=0
            )


def fitted_values(ax: Axes, x: Any, values: Array, j: int) -> None:
    """The same as `band`, for rows that lie on no one line."""
    ax.plot(x, values[0], "_", color=style.colour(j))
    if len(values) > 1:
        ax.vlines(x, values[1], values[2], color=style.colour(j), alpha=0.2)


def intervals(ax: Axes, x: Array, values: Array, j: int, k: int, label: str | None = None) -> None:
    """The same as `band`, at separate positions, with the components side by side."""
    x = x + 0.3 * (j - (k - 1) / 2) / k
    ax.plot(
        x,
        values[0],
        linestyle="-" if label else "none",
        color=style.colour(j),
        marker=style.marker(j),
        mec="black",
        mew=0.5,
        label=label,
    )
    if len(values) > 1:
        ax.vlines(x, values[1], values[2], color=style.colour(j))


def curves(ax: Axes, x: Any, values: Array, names: list[str], **options: Any) -> None:
    """One labelled curve for each component."""
    for j, (each, name) in enumerate(zip(values, names, strict=True)):
        ax.plot(x, each, label=name, **style.along_a_line(j) | options)


def name_line(ax: Axes, j: int, name: str) -> None:
    options: dict[str, Any] = style.along_a_line(j) | {"markevery": None}
    ax.plot([], [], label=name, **options)


def key(ax: Axes, label: str, level: int) -> None:
    """Explain a line style in the legend."""
    ax.plot([], [], color=style.GREY, linestyle=style.dashes(level), label=style.text(label))


def bin_edges(y: Array) -> Array:
    """For whole numbers, each bin holds equally many of them. Otherwise bins would look uneven."""
    y = y[~np.isnan(y)]
    count = int(np.clip(1.5 * np.sqrt(len(y)), 10, 60))
    if (y != np.round(y)).any() or np.abs(y).max() > 1e12:
        return np.histogram_bin_edges(y, count)
    width = 1 if np.ptp(y) <= 30 else max(round(np.ptp(y) / count), 1)
    return y.min() - 0.5 + width * np.arange(np.ptp(y) // width + 2)


def histogram(ax: Axes, y: Array, weights: Array | None, total: float | None = None) -> float:
    """Draw a density histogram, and give the height of its tallest bar.

    Its area is 1, unless the weights are a part of some greater `total`.
    """
    edges, weights = bin_edges(y), np.ones(len(y)) if weights is None else weights
    heights = weights / (total or weights[~np.isnan(y)].sum()) / (edges[1] - edges[0])
    bars = ax.hist(y, edges.tolist(), weights=heights, color="#D9D9D9", edgecolor="white")
    return float(np.max(bars[0]))


def stacked_histogram(ax: Axes, y: Array, weights: Array, classes: Array, names: list[str]) -> None:
    """Rows of the class -1 are censored, and lie on top in an outline."""
    numbers = [*range(len(names)), *[-1] * bool((classes < 0).any())]
    members = [(classes == j) & ~np.isnan(y) for j in numbers]
    bars: Any = ax.hist(
        [y[mine] for mine in members],
        bin_edges(y).tolist(),
        weights=[weights[mine] for mine in members],
        stacked=True,
        color=["none" if j < 0 else style.colour(j) for j in numbers],
        label=["censored" if j < 0 else style.text(names[j]) for j in numbers],
    )[2]
    for j, own in zip(numbers, bars if len(numbers) > 1 else [bars], strict=True):
        for bar in own:
            edge = style.GREY if j < 0 and bar.get_height() else "white"
            bar.set(hatch=style.hatch(max(j, 0)), edgecolor=edge)


def ellipse(ax: Axes, centre: Array, cov: Array, prob: float, j: int) -> None:
    """The region that holds `prob` of a bivariate normal."""
    ax.plot(*_outline(centre, cov, -2 * np.log1p(-prob)), **style.along_a_line(j))


def region(ax: Axes, draws: Array, prob: float, j: int) -> None:
    """Outline where (draw, 2) points are densest, around `prob` of them, by a kernel estimate."""
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=3.5, foreground="white")]
    draws = draws[:: 1 + len(draws) // _MOST_KERNELS]
    centre, units = np.median(draws, axis=0), np.where(np.ptp(draws, axis=0), draws.std(axis=0), 1)
    scores, lengths, axes = np.linalg.svd((draws - centre) / units, full_matrices=False)
    if len(draws) < 4 or lengths[-1] <= 1e-9 * lengths[0]:
        # A coefficient that is fixed has no spread, and the outline is then a line.
        ends = np.quantile(scores[:, 0], [(1 - prob) / 2, (1 + prob) / 2]) * lengths[0]
        outline = centre + np.outer(ends, axes[0]) * units
        ax.plot(*outline.T, color=style.colour(j), path_effects=halo)
        return
    density = stats.gaussian_kde(scores.T)
    heights = density(scores.T)
    inside = scores[heights >= (level := np.quantile(heights, 1 - prob))]
    margin = 2 * np.sqrt(density.covariance.diagonal())
    steps = np.linspace(inside.min(axis=0) - margin, inside.max(axis=0) + margin, _CONTOUR_STEPS)
    mesh = np.stack(np.meshgrid(*steps.T), axis=-1)
    surface = density(mesh.reshape(-1, 2).T).reshape(mesh.shape[:2])
    x, y = np.moveaxis(centre + (mesh * lengths) @ axes * units, -1, 0)
    contour = ax.contour(x, y, surface, [level], colors=style.colour(j), linewidths=1.5)
    contour.set(path_effects=halo)
    # A contour would otherwise pull the limits of the axes tight around its mesh.
    ax.use_sticky_edges = False
    ax.autoscale()


def _outline(centre: Array, cov: Array, squared_radius: float) -> Array:
    angles, (values, vectors) = np.linspace(0, 2 * np.pi, 120), np.linalg.eigh(cov)
    radii = np.sqrt(squared_radius * np.maximum(values, 0))
    return centre[:, None] + (vectors * radii) @ [np.cos(angles), np.sin(angles)]
