"""The classes' profiles: over binary items as lines, and over items of more levels as bars."""

from typing import Any

import numpy as np

from pymixreg._arrays import Array
from pymixreg._components.multivariate.cells import Cells
from pymixreg._components.multivariate.profiles import Profiles
from pymixreg._plots import marks, style
from pymixreg._plots.scene import Scene
from pymixreg._plots.style import Axes

_STANDARDISED = "mean, in standard deviations of all rows"
_GUTTER = 0.07
"""On each side of a class's panel, as a share of its width."""
_GAP = 1.6
"""In rows, between the measures and the items. It holds the measures' ticks."""
_HEADING = 26
"""In points: the room for a panel's title, of two lines."""


def draw(family: Cells | Profiles, scene: Scene, ax: Axes) -> Axes:
    measures = None
    if isinstance(family, Profiles):
        measures = (scene.estimates("location") - family.centre) / family.scale
    cells = family.items if isinstance(family, Profiles) else family
    if cells is not None and max(scene.problem.table.encoder.response.n_levels, default=0) > 2:
        return _bars(scene, ax, measures, _by_cell(cells, scene.draws["probs"]).mean(axis=0))
    return _lines(scene, ax, measures, cells)


def _by_cell(family: Cells, probs: Any) -> Array:
    return np.asarray(probs[..., *family.cells])


def _profile(scene: Scene, ax: Axes, first: int, values: Array) -> None:
    for j, name in enumerate(scene.names):
        where = first + np.arange(values.shape[-1])
        marks.intervals(ax, where, values[:, j], j, scene.problem.k, name)


def _lines(scene: Scene, ax: Axes, measures: Array | None, cells: Cells | None) -> Axes:
    """Any standardised measures, and beside them the items, on an axis of their own."""
    names, axis, height, twin = [], "item", _STANDARDISED, None
    if measures is not None:
        names = list(scene.problem.table.encoder.response.measures)
        _profile(scene, ax, 0, values := measures)
    if cells is not None:
        values, labels, axis, of_cells = _cells(cells, scene)
        own: Any = ax.twinx() if names else ax
        _profile(scene, own, len(names), values)
        own.set(ylim=(-0.03, 1.03) if "item" in cells.dims else None, ylabel=style.text(of_cells))
        if names:
            twin = own
            ax.axvline(len(names) - 0.5, color=style.GREY, linewidth=0.8)
        names, height = names + labels, height if names else of_cells
    style.name_ticks(ax, names)
    ax.set_xlim(-0.5, len(names) - 0.5)
    caption = (
        scene.caption.replace("bands", "intervals") if scene.caption and len(values) > 1 else None
    )
    if caption and np.isnan(values).any():
        caption += ", for the estimates that have them"
    return style.finish(ax, axis, height, caption, twin)


def _cells(family: Cells, scene: Scene) -> tuple[Array, list[Any], str, str]:
    """The probabilities to draw, their names, and the titles of the two axes."""
    response, values = (
        scene.problem.table.encoder.response,
        _by_cell(family, scene.estimates("probs")),
    )
    if "item" not in family.dims:
        return values, list(response.labels), "category", "probability"
    # An item's first level is what the other leaves, so it is not drawn.
    later = response.cells.get_level_values(0).duplicated()
    values, labels = values[..., later], response.cells[later]
    if labels.get_level_values(1).nunique() == 1:
        return values, [item for item, _ in labels], "item", f"probability of {labels[0][1]}"
    return values, [f"{item} = {level}" for item, level in labels], "item", "probability"


def _shades(count: int) -> Array:
    """From dark to light, so that the levels keep their order in grey."""
    from matplotlib import colormaps

    return np.asarray(colormaps["cividis"](np.linspace(0.05, 0.95, count)))


def _bars(scene: Scene, ax: Axes, measures: Array | None, probabilities: Array) -> Axes:
    """A panel for each class, with a row for each response. `probabilities` is (class, cell)."""
    response, k = scene.problem.table.encoder.response, scene.problem.k
    n_measures, ends = len(response.measures), np.cumsum([0, *response.n_levels])
    levels = np.split(response.cells.get_level_values(1).to_numpy(), ends[1:-1])
    are_alike = all(list(each) == list(levels[0]) for each in levels)
    rows = np.arange(len(levels)) + (n_measures + _GAP) * bool(n_measures)
    for j, name in enumerate(scene.names):
        panel = _panel(ax, j, rows[0], rows[-1])
        for row, own in zip(rows, np.split(probabilities[j], ends[1:-1]), strict=True):
            panel.barh(
                row, own, 0.75, own.cumsum() - own, color=_shades(len(own)), ec="white", lw=0.5
            )
        panel.set_xlim(0, 1)
        panel.set_xticks([0, 0.5, 1], ["0", "0.5", "1"])
        if measures is not None:
            panel = _panel(ax, j, 0, n_measures - 1)
            _measures(panel, measures, j)
        panel.set_title(name.replace(" (", "\n("), fontsize="small", pad=3)
    names = [str(each) for each in response.names]
    if are_alike:
        for level, shade in zip(levels[0], _shades(len(levels[0])), strict=True):
            ax.fill([], [], color=shade, label=style.text(level))
    else:
        pairs = zip(names[n_measures:], levels, strict=True)
        names[n_measures:] = [f"{name}\n{' | '.join(own)}"[:70] for name, own in pairs]
    ax.set_yticks([*range(n_measures), *rows], map(style.text, names))
    ax.set(xlim=(0, k), ylim=(rows[-1] + 0.5, -0.5), xticks=[], frame_on=False)
    ax.tick_params(length=0, labelsize="small")
    ax.xaxis.labelpad = 18
    style.make_room(ax, _HEADING)
    label = "probability of each level" + ("" if are_alike else ", in the order given")
    return style.finish(ax, label, "item", f"Above: the {_STANDARDISED}" if n_measures else None)


def _panel(ax: Axes, j: int, first: float, last: float) -> Axes:
    bounds = j + _GUTTER, first - 0.5, 1 - 2 * _GUTTER, last - first + 1
    panel = ax.inset_axes(bounds, transform=ax.transData)
    panel.set(ylim=(last + 0.5, first - 0.5), yticks=[])
    panel.tick_params(labelsize="small")
    panel.spines[["left", "right", "top"]].set_visible(False)
    return panel


def _measures(panel: Axes, values: Array, j: int) -> None:
    rows, reach = (
        np.arange(values.shape[-1]),
        1.1 * np.abs(values[np.isfinite(values)]).max() + 0.01,
    )
    # An interval without an end runs to the edge of the panel.
    values = values.clip(-reach, reach)
    panel.axvline(0, color=style.GREY, linewidth=0.8)
    panel.plot(values[0, j], rows, linestyle="none", marker=style.marker(j), color=style.colour(j))
    if len(values) > 1:
        panel.hlines(rows, values[1, j], values[2, j], color=style.colour(j))
    panel.set_xlim(-reach, reach)
