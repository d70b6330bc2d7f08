"""The hidden states: their probabilities below a series, or their shares in a panel's waves."""

from typing import Any

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data import times
from pymixreg._data.request import TIME
from pymixreg._data.table import Table
from pymixreg._inference import states
from pymixreg._plots import marks, style
from pymixreg._plots.scene import Scene
from pymixreg._plots.style import Axes, OptionalAxes

_MOST_SEQUENCES = 20
"""More would leave each too little of the width, and are shown as a panel."""
_MOST_TICKS = 12
_PANELS = 0.4
"""The share of the height that the probabilities take."""


def _times(table: Table) -> Any:
    """The time of each step, as a number or a date. Skipped steps lie evenly between their rows."""
    plan, timeline = table.encoder.plan, table.timeline
    assert timeline is not None
    column = timeline.frame[plan.key_of(TIME)].reset_index(drop=True)
    numbers, dates = times.as_numbers(plan.request.columns[TIME], column)
    if dates is not None:
        numbers = dates.tz_localize(None).as_unit("us").to_numpy().astype(np.int64)
    order = timeline.step.argsort()
    by_step = np.interp(np.arange(timeline.steps.count), timeline.step[order], numbers[order])
    return by_step if dates is None else by_step.astype("datetime64[us]")


def _positions(table: Table) -> tuple[Any, object]:
    """Where the steps go, and what that axis is called."""
    plan, timeline = table.encoder.plan, table.timeline
    assert timeline is not None
    if timeline.names is not None and len(timeline.names) > 1:
        return np.arange(timeline.steps.count), f"step, by {timeline.names.name}"
    if TIME not in plan.uses:
        return np.arange(timeline.steps.count), "step"
    return _times(table), plan.request.columns[TIME]


def _waves(table: Table) -> tuple[Any, object]:
    """Each step's time if the sequences have their times in common, or else its number."""
    plan, steps = table.encoder.plan, table.rows.steps
    assert steps is not None
    if TIME in plan.uses and len(np.unique(by_step := _times(table))) <= 2 * steps.lengths.max():
        return by_step, plan.request.columns[TIME]
    return np.arange(steps.count) - steps.starts[steps.sequence] + 1, "step"


def _series(table: Table) -> tuple[Array, object]:
    """The first response at each step, and its name. An item gives the number of its level."""
    rows, response = table.rows, table.encoder.response
    assert rows.steps is not None
    y, values = np.atleast_2d(rows.y), np.full(rows.steps.count, np.nan)
    if not response.measures:
        cells = y[: response.n_levels[0]]
        y = np.where(cells.any(axis=0), cells.argmax(axis=0), np.nan)[None]
    values[rows.step] = y[0]
    return values, response.names[0]


def draw(scene: Scene, ax: OptionalAxes) -> Axes:
    ax, table, k = style.axes(ax), scene.problem.table, scene.problem.k
    steps = table.rows.steps
    assert steps is not None
    draws = states.affordable(scene.draws, 10 * k * steps.count)
    by_draw = states.probabilities(scene.problem.spec, table.rows, steps, draws, "smoothed")
    if steps.n_sequences > _MOST_SEQUENCES:
        return _draw_panel(scene, ax, by_draw)
    return _draw_series(scene, ax, scene.spread(by_draw))


def _draw_panel(scene: Scene, ax: Axes, by_draw: Array) -> Axes:
    """`by_draw` holds (draw, state, step) probabilities."""
    table, steps = scene.problem.table, scene.problem.table.rows.steps
    assert steps is not None
    x, axis = _waves(table)
    waves, wave = np.unique(x, return_inverse=True)
    weights = table.rows.as_blocks.frequencies[steps.sequence]
    totals = np.array([[np.bincount(wave, weights * state) for state in draw] for draw in by_draw])
    shares = scene.spread(totals / totals.sum(axis=1, keepdims=True))
    marks.curves(ax, waves, shares[0], scene.names, markevery=1 + len(waves) // _MOST_TICKS)
    for j in range(scene.problem.k):
        marks.band(ax, waves, shares[:, j], j, line=False)
    if len(waves) <= _MOST_TICKS and waves.dtype.kind != "M":
        ax.set_xticks(waves)
    ax.set_ylim(-0.03, 1.03)
    return style.finish(ax, axis, "share of the sequences", _title(scene, "Shares", shares))


def _title(scene: Scene, what: str, values: Array) -> str | None:
    return f"{what} with {100 * scene.prob:g}% credible bands" if len(values) > 1 else None


def _draw_series(scene: Scene, ax: Axes, chances: Array) -> Axes:
    """`chances` holds the (state, step) probabilities, and then the ends of any intervals."""
    table, k = scene.problem.table, scene.problem.k
    assert table.rows.steps is not None
    (x, axis), (y, name), ends = _positions(table), _series(table), table.rows.steps.starts
    marks.points(ax, x, y, chances[0].argmax(axis=0), scene.names)
    spells = list(map(slice, ends[:-1], ends[1:]))
    for spell in spells:
        ax.plot(x[spell], y[spell], color="#BBBBBB", linewidth=0.8, zorder=0)
    for end in ends[1:-1]:
        ax.axvline(end - 0.5, color=style.GREY, linewidth=0.6)
    (low, high), ticks = ax.get_ylim(), ax.get_yticks()
    bottom = low - (high - low) * _PANELS / (1 - _PANELS)
    ax.set_yticks(ticks[(ticks >= low) & (ticks <= high)])
    ax.set(xlim=ax.get_xlim(), ylim=(bottom, high))
    for j in range(k):
        height = (low - bottom) / k
        bounds = 0, low - (j + 1) * height, 1, height
        panel = ax.inset_axes(bounds, transform=ax.get_yaxis_transform(), sharex=ax)
        for spell in spells:
            look: dict[str, Any] = {"color": style.colour(j), "linewidth": 0}
            panel.plot(x[spell], chances[0, j, spell], color=style.colour(j), linewidth=1)
            lower, upper = chances[1:, j, spell] if len(chances) > 1 else (0, chances[0, j, spell])
            panel.fill_between(x[spell], lower, upper, alpha=0.3, **look)
        panel.set(ylim=(-0.2, 1.2), yticks=[0, 1])
        panel.set_ylabel(f"P({j})", fontsize="small")
        panel.tick_params(labelsize="x-small", bottom=False, labelbottom=False)
    style.finish(ax, axis, name, _title(scene, "Probabilities", chances))
    ax.yaxis.label.set_y(0.65)
    return ax
