"""What the main figure of a result is drawn from, and what its kinds share."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.censoring import ends
from pymixreg._data.grid import is_logged
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._inference import predictions
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._plots import marks, style
from pymixreg._plots.style import Axes

_MOST_DRAWS = 200
"""More would not change a curve visibly."""


@dataclass(frozen=True)
class Scene:
    problem: Problem
    draws: Params
    prob: float
    band: Callable[[Rows], Array]
    """Gives (line[, lower, upper]) × component × row."""
    x: Hashable | None = None
    trimmed: Array | None = None
    caption: str | None = None
    modes: tuple[tuple[str, Params], ...] = ()
    """The name and the draws of each mode, if there are several."""
    at: Mapping[Hashable, Any] | None = None
    """The user's values for the predictors that are not varied."""
    ends: Callable[[], tuple[Params, Params]] | None = None
    """Gives the lower and the upper end of each parameter's interval, if there is only one draw."""
    is_prior: bool = False
    """Draws from a prior have not seen the rows, so they divide them into no classes."""

    by_theory: Callable[[Callable[[Params], Array]], Array] | None = None
    """Gives a fit's estimates and intervals for a function whose values are probabilities."""

    def probabilities(self, function: Callable[[Params], Array]) -> Array:
        """(line[, lower, upper], value)."""
        if self.ends is None or self.by_theory is None:
            return self.spread(function(self.draws))
        return self.by_theory(function)

    @property
    def names(self) -> list[str]:
        return legend_names(self.problem, self.draws)

    def estimates(self, name: str) -> Array:
        """A parameter's values and, if it has any, the ends of their intervals."""
        if self.ends is None:
            return self.spread(self.draws[name])
        return np.array([self.draws[name][0], *(each[name] for each in self.ends())])

    @property
    def few_draws(self) -> Params:
        return select_draws(
            self.draws, slice(None, None, 1 + count_draws(self.draws) // _MOST_DRAWS)
        )

    @cached_property
    def responsibilities(self) -> Array:
        """(component, row)."""
        return predictions.own_responsibilities(self.problem, self.few_draws)

    @cached_property
    def classes(self) -> Array:
        classes = self.responsibilities.argmax(axis=0)
        return classes if self.trimmed is None else np.where(self.trimmed, -1, classes)

    @property
    def chosen_response(self) -> int:
        """Among several responses, the position of the one that `x` names, or of the first."""
        names = self.problem.table.encoder.response.names
        if self.x is not None and self.x not in names:
            raise ValueError(f"x={self.x!r} is not one of the columns {list(names)}.")
        return 0 if self.x is None else names.index(self.x)

    def spread(self, values: Array) -> Array:
        """The mean of (draw, ...) values and, if there are several draws, their interval."""
        if len(values) == 1:
            return values
        limits = np.quantile(values, [(1 - self.prob) / 2, (1 + self.prob) / 2], axis=0)
        return np.concatenate([values.mean(axis=0)[None], limits])

    def show_rows(self, ax: Axes, x: Any, y: Array) -> None:
        if self.is_prior:
            marks.unclassified_points(ax, x, y)
            for j, name in enumerate(self.names):
                marks.name_line(ax, j, name)
        else:
            classes = self.classes
            marks.points(ax, x, y, classes, self.names)
            marks.crosses(ax, x[classes < 0], y[classes < 0], "trimmed")
        mark_censored(ax, self.problem.table.rows, x, y)


def legend_names(problem: Problem, draws: Params) -> list[str]:
    """What legends call the components."""
    cured = problem.spec.components.traits.without_mean
    return style.component_names(draws["proportions"].mean(axis=0), cured)


def censored(rows: Rows) -> tuple[Array, Array]:
    """Which rows have their true values below the recorded ones, and which above."""
    if not rows.is_censored:
        return np.zeros(rows.n_rows, dtype=bool), np.zeros(rows.n_rows, dtype=bool)
    low, high = ends(rows)
    return np.isinf(low), np.isinf(high)


def mark_censored(ax: Axes, rows: Rows, x: Any, y: Array) -> None:
    """Ring each censored row with a triangle that points to where its true value lies."""
    for mine, shape, side in zip(censored(rows), "v^", ("below", "above"), strict=True):
        marks.outlines(ax, x[mine], y[mine], shape, f"censored {side}")


def where_it_has_rows(at: Any, x: Any, is_member: Array) -> Array:
    """Which points of a grid lie in the range of a component's rows, or next to it."""
    at, x = np.asarray(at), np.asarray(x)
    if not is_member.any():
        return np.zeros(len(at), dtype=bool)
    low, high = x[is_member].min(), x[is_member].max()
    return (at >= at[at <= low].max(initial=at.min())) & (
        at <= at[at >= high].min(initial=at.max())
    )


def positions(table: Table, x: Hashable | None, jitter: bool = False) -> Any:
    """Where rows go along the x axis: dates as dates, and levels at 0, 1, ..."""
    if x is None:
        return np.arange(len(table.frame))
    reading, column = table.encoder.readings[table.keys[x]], table.frame[table.keys[x]]
    if reading.is_factor:
        noise = np.random.default_rng(0).uniform(-0.25, 0.25, len(column))
        return column.cat.codes.to_numpy() + jitter * noise
    return reading.restore(column.to_numpy()) if reading.kind == "date" else column.to_numpy()


def finish_against(
    ax: Axes, table: Table, x: Hashable | None, y: object, title: str | None = None
) -> Axes:
    if x is None:
        return style.finish(ax, "row", y, title)
    reading = table.encoder.readings[table.keys.get(x, x)]
    if reading.is_factor:
        style.name_ticks(ax, reading.levels)
    elif is_logged(table.encoder, x):
        ax.set_xscale("log")
    return style.finish(ax, f"{x} (days)" if reading.kind == "duration" else x, y, title)
