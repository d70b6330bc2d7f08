"""A series in the order of time, above the probabilities of its hidden states."""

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
"""More would leave each too little of the width."""
_PANELS = 0.4
"""The share of the height that the probabilities take."""


def _positions(table: Table) -> tuple[Any, object]:
    """Where the steps go, and what that axis is called."""
    plan, timeline = table.encoder.plan, table.timeline
    assert timeline is not None
    if timeline.names is not None and len(timeline.names) > 1:
        return np.arange(timeline.steps.count), f"step, by {timeline.names.name}"
    if TIME not in plan.uses:
        return np.arange(timeline.steps.count), "step"
    name, order = plan.request.columns[TIME], timeline.step.argsort()
    numbers, dates = times.as_numbers(
        name, timeline.frame[plan.key_of(TIME)].reset_index(drop=True)
    )
    return (numbers if dates is None else dates.tz_localize(None).to_numpy())[order], name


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
    chances = scene.spread(
        states.probabilities(scene.problem.spec, table.rows, steps, draws, "smoothed")
    )
    (x, axis), (y, name), ends = (
        _positions(table),
        _series(table),
        steps.starts[: _MOST_SEQUENCES + 1],
    )
    shown = slice(ends[-1])
    marks.points(ax, x[shown], y[shown], chances[0, :, shown].argmax(axis=0), scene.names)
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
    title = f"Probabilities with {100 * scene.prob:g}% credible bands" if len(chances) > 1 else None
    style.finish(ax, axis, name, title)
    ax.yaxis.label.set_y(0.65)
    return ax
