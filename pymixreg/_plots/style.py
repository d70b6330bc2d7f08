"""What all figures share: one colour and marker for a component, and labels that stay text."""

import math
import textwrap
from collections.abc import Container, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes

Axes: TypeAlias = "_Axes"
OptionalAxes: TypeAlias = "_Axes | None"

# Okabe and Ito's palette, which colour-blind readers can tell apart, with Tol's wine in place of
# their yellow, which is lost on white. In grey, the markers and hatches tell components apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#882255")
_MARKERS = "o^sDvPX*"
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "||||", "++++")
_DASHES = ("-", "--", ":", "-.")
GREY = "#555555"
_WIDTH_OF_LETTER = 0.56
"""In font sizes. A legend's size is estimated, since measuring it would need a canvas."""
_WIDTH_OF_HANDLE = 4.2
"""In font sizes: a legend's sample of a mark, and the space around it."""
_HEIGHT_OF_ROW = 1.6
"""In font sizes: one row of a legend."""
_LETTERS_A_LINE = 70
"""A longer title is broken into lines."""


def colour(j: int) -> str:
    return _COLOURS[j % len(_COLOURS)]


def marker(j: int) -> Any:
    return _MARKERS[j % len(_MARKERS)]


def hatch(j: int) -> str:
    return _HATCHES[j % len(_HATCHES)]


def along_a_line(j: int) -> dict[str, Any]:
    """The colour of a component's curve, and a few markers. They are hollow, unlike rows."""
    spacing = 0.3
    where = (spacing * (0.15 + 0.37 * j) % spacing, spacing)
    return {"color": colour(j), "marker": marker(j), "markevery": where, "mfc": "white", "ms": 5}


def dashes(i: int) -> Any:
    return _DASHES[i % len(_DASHES)]


def series(i: int) -> dict[str, Any]:
    """The look of a curve that belongs to no component, and so has no colour."""
    return {"color": GREY, "marker": marker(i), "fillstyle": "none", "linestyle": dashes(i)}


def component_names(proportions: Iterable[float], cured: Container[int] = ()) -> list[str]:
    shares = ("<1%" if each < 0.005 else f"{each:.0%}" for each in proportions)
    return [f"component {j}{', cured' * (j in cured)} ({share})" for j, share in enumerate(shares)]


def text(label: object) -> str:
    """Keep matplotlib from reading dollars as mathematics, or a first underscore as "hide me"."""
    plain = str(label).replace("$", r"\$").replace("\0", " ")
    return f" {plain}" if plain.startswith("_") else plain


def axes(ax: OptionalAxes) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def panels(ax: OptionalAxes, count: int) -> tuple[Axes, list[Axes]]:
    """Axes without a frame, and so many insets of theirs, in rows of up to three."""
    n_columns = 2 if count == 4 else min(count, 3)
    n_rows = math.ceil(count / n_columns)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.5 * n_columns, 4.5 * n_rows), layout="constrained")[1]
    ax.set_axis_off()
    # Each cell keeps margins for its panel's labels and title.
    size = 0.84 / n_columns, 0.76 / n_rows
    corners = (
        ((i % n_columns + 0.13) / n_columns, 1 - (i // n_columns + 0.88) / n_rows)
        for i in range(count)
    )
    return ax, [ax.inset_axes((*corner, *size)) for corner in corners]


def make_room(ax: Axes, points: float) -> None:
    """Raise the top of the axes, so that so many points of it are free of data."""
    (low, high), ticks = ax.get_ylim(), ax.get_yticks()
    height = 72 * ax.bbox.height / ax.figure.dpi
    top = high + (high - low) * points / max(height - points, points)
    if ax.get_autoscaley_on():
        # The axes then go on following what the user adds to them.
        ax.update_datalim([(0, top - ax.margins()[1] * (top - low))], updatex=False)  # type: ignore[index]
        ax.autoscale_view(scalex=False)
    else:
        # No tick should name a probability above 1.
        if ax.yaxis.get_major_locator().__class__.__name__ == "AutoLocator":
            ax.set_yticks(ticks[(ticks >= min(low, high)) & (ticks <= max(low, high))])
        ax.set_ylim(low, top)


def legend(ax: Axes, twin: OptionalAxes = None) -> None:
    """Put the legend along the top, inside the axes and above all their data."""
    from matplotlib.font_manager import FontProperties

    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    size = FontProperties(size="small").get_size_in_points()
    entry = size * (_WIDTH_OF_HANDLE + _WIDTH_OF_LETTER * max(map(len, labels)))
    most = min(max(int(72 * ax.bbox.width / ax.figure.dpi / entry), 1), len(labels))
    n_rows = math.ceil(len(labels) / most)
    for each in filter(None, (ax, twin)):
        make_room(each, size * (_HEIGHT_OF_ROW * n_rows + 1))
    look: dict[str, Any] = {"columnspacing": 1.2, "handletextpad": 0.5, "edgecolor": "none"}
    n_columns = math.ceil(len(labels) / n_rows)
    made = ax.legend(fontsize="small", loc="upper center", ncols=n_columns, framealpha=1, **look)
    for handle in made.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([30])  # type: ignore[union-attr]


def finish(
    ax: Axes, x: object, y: object, title: str | None = None, twin: OptionalAxes = None
) -> Axes:
    ax.set(xlabel=text(x), ylabel=text(y))
    if title:
        lines = (textwrap.fill(line, _LETTERS_A_LINE) for line in title.splitlines())
        ax.set_title(text("\n".join(lines)), fontsize="medium")
    legend(ax, twin)
    if "Date" in type(ax.xaxis.get_major_locator()).__name__:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax


def name_ticks(ax: Axes, names: Any) -> None:
    """Label positions 0, 1, ... on the x axis; at most 40 of them."""
    names = [text(name) for name in names]
    every = 1 + len(names) // 41
    crowded = sum(map(len, names[::every])) > 50
    turn: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(0, len(names), every), names[::every], **(turn if crowded else {}))
