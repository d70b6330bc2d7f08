"""The main figure of a result, which depends on the kind of data that its family describes."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial, singledispatch

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._components.contract import Components
from pymixreg._components.logits.choices import Choices
from pymixreg._components.logits.nominal import Nominal
from pymixreg._components.multivariate.cells import Cells
from pymixreg._components.multivariate.normals import MultivariateNormals
from pymixreg._components.multivariate.profiles import Profiles
from pymixreg._components.nonparametric.components import Nonparametric
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression.components import HasRegression, Regression
from pymixreg._data.censoring import central, ends, survival_curve
from pymixreg._data.columns import LARGEST
from pymixreg._data.grid import grid, has_grid, held_in_words, main_predictor
from pymixreg._data.request import UNTIL
from pymixreg._data.responses import Levels
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._inference import predictions, survival
from pymixreg._parameters.layout import count_draws, fold, select_draws
from pymixreg._plots import items, logits, marks, style
from pymixreg._plots.scene import (
    Scene,
    censored,
    finish_against,
    mark_censored,
    positions,
    where_it_has_rows,
)
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._plots.view import View

_REACH = 0.5
"""Bands and dotted lines are cut off so many ranges beyond the data and the solid lines."""
_REACH_OF_A_PRIOR = 2.0
"""The same for a prior, beyond the data alone. Under a log link its bands are vast."""
_PRIOR_LINES = 15
"""The draws of a prior that are shown as lines of their own."""
_MOST_EDGES = 30
"""Intervals with more distinct ends than this are pooled for a histogram."""


def draw(scene: Scene, ax: OptionalAxes) -> Axes:
    if scene.at and main_predictor(scene.problem.table) is None:
        raise ValueError("at is for the predictors of a regression, and this model has none.")
    # These two figures choose their own size.
    if isinstance(family := scene.problem.spec.components, Choices):
        return logits.tastes(family, scene, ax)
    if isinstance(family, Nominal):
        return logits.levels(family, scene, ax)
    return _draw(family, scene, style.axes(ax))


@singledispatch
def _draw(family: Components, scene: Scene, ax: Axes) -> Axes:
    raise ValueError(f"The {family.name} family has no plot.")


def trajectories(scene: Scene, ax: OptionalAxes) -> Axes:
    return _lines(scene.problem.spec.components, scene, style.axes(ax), joined=True)


@_draw.register(Regression)
@_draw.register(EffectsStructure)
def _lines(family: Components, scene: Scene, ax: Axes, joined: bool = False) -> Axes:
    """The rows are points or, if they are `joined`, one line for each group."""
    table, rows = scene.problem.table, scene.problem.table.rows
    x, response = main_predictor(table, scene.x, at=scene.at), table.encoder.response.names[0]
    y = rows.y
    if rows.until is not None:
        y, response = (
            central(rows),
            f"value between {response} and {table.encoder.plan.request.columns[UNTIL]}",
        )
    if x is None:
        return _densities(scene, ax, y, response)
    y = y if rows.trials is None else y / rows.trials
    remark = None
    if joined and family.traits.discrete:
        # Lines through a subject's counts or answers would only zigzag between the same few values.
        members = scene.responsibilities * rows.frequencies
        marks.observed_means(ax, positions(table, x), y, members, scene.names)
        remark = "The points are each class's observed means"
        if len(table.encoder.plan.predictors) > 1:
            remark += ", whatever the other predictors"
    elif joined and rows.group is not None:
        marks.trajectories(ax, positions(table, x), y, rows.group, scene.classes, scene.names)
    else:
        scene.show_rows(ax, positions(table, x, jitter=True), y)
    if isinstance(levelled := table.encoder.response, Levels):
        ax.set_yticks(range(len(levelled.levels)), map(style.text, levelled.level_names))
        # A few means may all lie between two levels, where the axis would have no label.
        ax.update_datalim([(0, 0), (0, len(levelled.levels) - 1)], updatex=False)
    at, readings = grid(table, x, scene.at), table.encoder.readings
    values, where, lined = scene.band(at.rows), positions(at, x), _with_lines(family)
    shown = at.shown()
    levelled_names = (name for name in shown if name != x and readings[name].has_levels)
    factors = [name for name in levelled_names if shown[name].nunique() > 1]
    label = response if rows.trials is None else f"{response} / trials"
    if family.traits.without_mean:
        remark = "The lines are the mean times of the uncured"
    caption = "\n".join(filter(None, [scene.caption if len(values) > 1 else None, remark]))
    if not has_grid(table) and len(shown.columns) > 1 + len(factors):
        view = View.around(y, values[0, lined], reach=_REACH)
        for j in lined:
            marks.fitted_values(ax, where, view.drawable(values[:, j]), j)
        view.keep(ax)
        return finish_against(ax, table, x, label, caption)
    caption = "\n".join(filter(None, [caption, held_in_words(at, x)]))
    levels, of_rows = _levels(shown, factors), _levels(table.shown(factors), factors)
    # A line is drawn where its levels have rows, and is solid where its component has them.
    exists, has_rows = np.zeros(len(where), bool), np.zeros((family.k, len(where)), bool)
    for name in dict.fromkeys(levels):
        points, rows_there = levels == name, of_rows == name
        in_range = partial(where_it_has_rows, where[points], positions(table, x))
        exists[points] = in_range(rows_there)
        for j in lined:
            has_rows[j, points] = in_range(rows_there & (scene.is_prior | (scene.classes == j)))
    if scene.is_prior:
        view = View.around(y, reach=_REACH_OF_A_PRIOR)
    else:
        view = View.around(y, values[0][has_rows], reach=_REACH)
    values = view.drawable(values)
    for level, name in enumerate(dict.fromkeys(levels[exists])):
        points = (levels == name) & exists
        for j in lined:
            if readings[x].is_factor:
                marks.intervals(ax, where[points], values[:, j, points], j, family.k)
            else:
                marks.band(
                    ax,
                    where[points],
                    values[:, j, points],
                    j,
                    level,
                    line=bool(factors) or not scene.modes,
                    has_rows=has_rows[j, points],
                    shade=0.05 if scene.is_prior else 0.2,
                )
        if factors and not readings[x].is_factor:
            marks.key(ax, name, level)
    if not factors and not readings[x].is_factor:
        # A component whose band was withheld would swamp the data in a single mode too.
        with_bands = [j for j in lined if not np.isnan(values[0, j]).all()]
        _lines_of_modes(scene, ax, at, x, with_bands, view)
    if scene.is_prior and not readings[x].is_factor:
        first = np.flatnonzero(levels == levels[0])
        _drawn_lines(scene, ax, at.rows.take(first), where[first])
    view.keep(ax)
    return finish_against(ax, table, x, label, caption)


def _levels(frame: pd.DataFrame, factors: list[Hashable]) -> Array:
    """Each row's levels of some factors, as one text."""
    if not factors:
        return np.full(len(frame), "")
    first, *others = (frame[name].astype(str) for name in factors)
    return np.asarray(first.str.cat(others, sep=", ") if others else first, dtype=str)


def _lines_of_modes(
    scene: Scene, ax: Axes, at: Table, x: Hashable, components: list[int], view: View
) -> None:
    """Each mode's lines, which are dotted where a component has no rows in that mode."""
    where, of_rows = positions(at, x), positions(scene.problem.table, x)
    for level, (name, draws) in enumerate(scene.modes):
        means = view.drawable(predictions.means(scene.problem.spec, at.rows, draws, True)[0])
        classes = replace(scene, draws=draws).classes
        for j in components:
            has_rows = where_it_has_rows(where, of_rows, classes == j)
            marks.band(ax, where, means[j, None], j, level, has_rows=has_rows)
        marks.key(ax, name, level)


def _drawn_lines(scene: Scene, ax: Axes, rows: Rows, where: Array) -> None:
    """A prior's bands may fill the panel, and single draws then show what it holds possible."""
    spec, draws = scene.problem.spec, select_draws(scene.draws, slice(_PRIOR_LINES))
    with np.errstate(over="ignore"):
        means = spec.components.prediction(rows, fold(draws)).reshape(-1, spec.k, rows.n_rows)
    for j in _with_lines(spec.components):
        lines = np.where(np.abs(means[:, j]) < LARGEST, means[:, j], np.nan)
        ax.plot(where, lines.T, color=style.colour(j), linewidth=0.5, alpha=0.5, scaley=False)


def _with_lines(family: Components) -> list[int]:
    """The components whose rows gather around their mean. Those of uniform noise do not."""
    assert isinstance(family, HasRegression)
    parts = family.regression.parts
    lined = [part for part in parts if part.distribution.has_parameters or part.distribution.atoms]
    return sorted(j for part in lined for j in part.components.tolist())


def _exact_rows(scene: Scene, ax: Axes, y: Array) -> float:
    """A histogram that estimates the density where rows are seen exactly. Gives its height.

    As in Kaplan and Meier's estimate, a row that is censored above passes its weight to later ones.
    """
    rows = scene.problem.table.rows
    if rows.until is not None or rows.entry is not None:
        return _intervals(scene, ax)
    (below, above), weights = censored(rows), rows.frequencies
    if (exact := ~(below | above)).all():
        return marks.histogram(ax, y, weights)
    if not exact.any():
        return np.inf
    order = np.lexsort([above, y])
    at_risk = weights[order][::-1].cumsum()[::-1]
    hazards = np.where(above[order], 0.0, weights[order] / at_risk)
    masses = np.empty(len(y))
    masses[order] = hazards * np.r_[1.0, (1 - hazards).cumprod()[:-1]]
    return marks.histogram(ax, y[exact], masses[exact], 1.0)


def _intervals(scene: Scene, ax: Axes) -> float:
    """A histogram of the curve that needs no model, in the data's own bins if they are few."""
    spec, rows = scene.problem.spec, scene.problem.table.rows
    edges = np.unique(np.round(np.concatenate(ends(rows)), 12))
    corners, heights, _, origin = survival_curve(rows)
    edges = edges[np.isfinite(edges) & (edges >= origin)]
    if len(edges) < 2:
        return np.inf
    if np.isfinite(origin):
        some = survival.distinct(rows)
        heights *= survival.averaged(spec, some, np.array([origin]), scene.few_draws)[:, -1].mean()
    if len(edges) > _MOST_EDGES:
        edges = np.linspace(edges[0], edges[-1], _MOST_EDGES // 3)
    densities = -np.diff(np.interp(edges, corners, heights)) / np.diff(edges)
    ax.bar(edges[:-1], densities, np.diff(edges), align="edge", color="#D9D9D9", edgecolor="white")
    return float(densities.max())


def _densities(scene: Scene, ax: Axes, y: Array, label: object) -> Axes:
    spec, rows, draws = scene.problem.spec, scene.problem.table.rows, scene.few_draws
    earlier_top = ax.get_ylim()[1] if ax.has_data() else 0.0
    tallest = _exact_rows(scene, ax, y)
    reach = 0.0 if spec.components.traits.discrete else 0.08 * np.ptp(y)
    # A response that must be positive has no density to show below zero.
    at = np.linspace(
        max(y.min() - reach, y.min() / 2) if y.min() > 0 else y.min() - reach, y.max() + reach, 400
    )
    at = np.unique(np.round(at)) if spec.components.traits.discrete else at
    heights = np.zeros((count_draws(draws), spec.k, len(at)))
    # Offsets and trials differ between rows, so the curve is a mean over some of them.
    some = rows.ungrouped().uncensored().with_weights(None).thinned(30)
    alike = rows.offset is None and rows.trials is None and rows.W is None
    for i in range(n_rows := 1 if alike else some.n_rows):
        grid_rows = replace(some.take(np.full(len(at), i)), y=at.reshape(*rows.y.shape[:-1], -1))
        with np.errstate(all="ignore"):
            density = np.exp(spec.components.log_density(grid_rows, fold(draws)))
        heights += np.nan_to_num(density).reshape(heights.shape) / n_rows
    heights *= draws["proportions"][..., None]
    values = scene.spread(heights)
    marks.curves(ax, at, values[0], scene.names)
    for j in range(spec.k if len(values) > 1 else 0):
        marks.band(ax, at, values[:, j], j, line=False)
    ax.plot(at, values[0].sum(axis=0), color=style.GREY, linestyle=":", label="mixture")
    mark_censored(ax, rows, y, 0 * y)
    if scene.trimmed is not None:
        marks.crosses(ax, y[scene.trimmed], 0 * y[scene.trimmed], "trimmed")
    if ax.get_autoscaley_on() and ax.get_ylim()[1] > max(1.6 * tallest, earlier_top):
        # A gamma of shape below 1 has no greatest density, and a very narrow component has a
        # great one. Either would flatten the histogram, so the curve runs off the top instead.
        ax.set_ylim(0, max(1.25 * tallest, earlier_top))
    return style.finish(ax, label, "density", scene.caption if len(values) > 1 else None)


@_draw.register(MultivariateNormals)
def _ellipses(family: MultivariateNormals, scene: Scene, ax: Axes) -> Axes:
    y, names = scene.problem.table.rows.y, scene.problem.table.encoder.response.names
    if len(y) == 1:
        return _densities(scene, ax, y[0], names[0])
    first = scene.chosen_response
    pair = [first, (first + 1) % len(names)]
    # A row that lacks one of the two columns has no point.
    scene.show_rows(ax, *y[pair])
    location, cov = scene.draws["location"].mean(axis=0), scene.draws["cov"].mean(axis=0)
    for j in range(family.k):
        marks.ellipse(ax, location[j, pair], cov[j][np.ix_(pair, pair)], scene.prob, j)
    title = f"Ellipses hold {scene.prob:.0%} of each component"
    return style.finish(ax, names[pair[0]], names[pair[1]], title)


_draw.register(Cells, items.draw)
_draw.register(Profiles, items.draw)


@_draw.register(Nonparametric)
def _kernel_densities(family: Nonparametric, scene: Scene, ax: Axes) -> Axes:
    names, params = scene.problem.table.encoder.response.names, select_draws(scene.draws, 0)
    block = family.block[scene.chosen_response]
    columns, weights = family.block == block, scene.problem.table.rows.row_weights
    y = family.y[columns].ravel()
    marks.histogram(ax, y, None if weights is None else np.tile(weights, columns.sum()))
    at = np.linspace(y.min() - 0.08 * np.ptp(y), y.max() + 0.08 * np.ptp(y), 400)
    heights = np.array([family.estimate(params, j, block)(at) for j in range(family.k)])
    marks.curves(ax, at, heights * params["proportions"][:, None], scene.names)
    return style.finish(ax, ", ".join(str(names[i]) for i in np.flatnonzero(columns)), "density")
