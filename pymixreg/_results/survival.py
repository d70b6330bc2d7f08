"""A result's survival curves, as tables and as figures."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arguments import finite_numbers
from pymixreg._arrays import Array
from pymixreg._data.limits import require_room
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import warn
from pymixreg._inference import margins, survival
from pymixreg._inference.effects import Population
from pymixreg._messages import nearest
from pymixreg._model import support
from pymixreg._parameters.constraints import interval_of_survival
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._plots import survival as figures
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.base import Result
from pymixreg._results.new_rows import crossed, in_memory
from pymixreg._results.reporting import COLUMNS, UNREAD, Level

_ROWS_OF_A_CURVE = 100
"""More would not change a curve that is averaged over the rows visibly."""
_DRAWS_OF_A_BAND = 500
"""Each costs a pass at every time, and more would hardly move a band."""
_MOST_CURVES = 8
"""There are no more markers to tell them apart."""


class Survival(Result):
    def survival(
        self,
        times: Any,
        data: Any = None,
        by_component: bool = False,
        prob: float = 0.95,
        *,
        by_row: bool = False,
        by_group: bool = False,
        interval: str = "auto",
    ) -> pd.DataFrame:
        """The chance of lasting past each time, by default averaged over the rows.

        Args:
            times: A number or a list of numbers, on the scale of the formula's left side. They
                count from the origin, whatever the time of entry.
            data: The rows, as for `means`. By default, those of the fit.
            by_component: Give each component's curve.
            prob: The level of the intervals. Wald's are on the log of the cumulative hazard.
            by_row: Give each row's own curve, from its predictors alone.
            by_group: Give each group's curve, given all its responses in `data`: its markers so
                far, and a censored time up to which it is known to have lasted. The curve is 1
                until then. In a model without `group`, each row is a group.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            `estimate`, `sd`, `lower` and `upper`, by `time`. Any row or group, and then any
            `component`, come before that in the index.

        Examples:
            >>> import pymixreg as pmr
            >>> family = [pmr.families.Censored("weibull", event="censrec"), pmr.families.Cured()]
            >>> fit = pmr.Mixture("recyrs ~ 1", pmr.datasets.load("bc"), family=family).fit()
            >>> fit.survival([1, 5])["estimate"].round(2).tolist()
            [0.91, 0.47]

            For a patient who has been free of recurrence for three years:

            >>> patient = {"recyrs": [3], "censrec": [0]}
            >>> fit.survival([1, 5], patient, by_group=True)["estimate"].round(2).tolist()
            [1.0, 0.74]
        """
        problem, times = self._problem, finite_numbers("times", times)
        level, spec = self._level(prob, interval), problem.spec
        support.require(problem, "survival()")
        if by_row and by_group:
            raise ValueError("Give by_row or by_group, but not both.")
        varies = spec.markov and (spec.markov.varies or spec.markov.start_varies)
        if varies and not by_component and (by_row or data is not None):
            raise ValueError(
                "The chain has predictors, so the states of new rows depend on the rows "
                "before them. Use by_component=True, and weigh the curves by proportions(data)."
            )
        draws, which, inner = self._all_draws, slice(self.k, None), [pd.Index(times, name="time")]
        if by_component:
            draws, which = self._draws, slice(self.k)
            inner.insert(0, pd.RangeIndex(self.k, name="component"))
        if by_group:
            support.require(problem, "A subject's curve", "survival(by_group=True)")
            table = in_memory(problem.whole or problem, data, "by_group", response=True)
            subjects = survival.Subjects.of(problem, table)
            names = table.index if table.rows.group is None else table.group_names
            curves, index = subjects.curves(times, which), crossed(names, *inner)
            warn(() if data is None else subjects.about_their_times(names, times))
        elif by_row:
            table = in_memory(problem, data, "by_row", proportions=not by_component, spread=True)
            rows = survival.without_responses(table.rows)
            curves = survival.curves_by_row(spec, rows, times, which)
            index = crossed(table.index, *inner)
        else:
            table = Population.of(problem, data, bool(by_component), "survival()", True).table
            curves = survival.average_curves(spec, survival.distinct(table.rows), times, which)
            index = pd.MultiIndex.from_product(inner) if by_component else inner[0]
        require_room(2 * len(index) * count_draws(draws), "times", "Ask for fewer times or rows.")
        columns = self._summarise_probabilities(curves, draws, level, interval_of_survival)
        warn(self._about_errors)
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index)

    def plot_survival(
        self,
        ax: OptionalAxes = None,
        *,
        prob: float | None = 0.95,
        by: Hashable | None = None,
        interval: str = "auto",
    ) -> Axes:
        """Plot each component's survival curve, and the mixture's, beside one that needs no model.

        That is Kaplan and Meier's, or Turnbull's if some responses are intervals or are censored
        below. Under delayed entry it begins once enough rows are at risk, at the model's own
        height. The curves are those of `survival`, for at most 100 rows that stand for the rest.

        Args:
            ax: Where to draw.
            prob: The level of the bands, or None for no bands.
            by: A column of the model, with up to eight values. Each then has the mixture's curve
                and one without a model, both for its own rows.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            The axes.
        """
        problem, level = self._problem, UNREAD if prob is None else self._level(prob, interval)
        rows, table = support.rows_for(problem, "survival()", "plot_survival()"), problem.table
        times, caption = survival.times_to_plot(rows), self._caption(level, "bands")
        n_lines = 1 if prob is None else 3
        if by is None:
            values = self._curves(rows, times, slice(None), level)[:n_lines]
            return figures.of_components(ax, table, self._names, times, values, caption)
        whole = (problem.whole or problem).table
        if by not in (known := list(whole.shown())):
            raise ValueError(f"by must be a column that the model uses. {nearest(by, known)}")
        column = whole.shown([by])[by].iloc[problem.among_own_rows(np.arange(len(whole.frame)))]
        codes, labels = pd.factorize(column, sort=True)
        if len(labels) > _MOST_CURVES:
            raise ValueError(
                f"by={by!r} has {len(labels):,} values, and the limit is {_MOST_CURVES}. For "
                "chosen values of a number, use survival(by_row=True)."
            )
        strata = []
        for code, label in enumerate(labels):
            some = rows.where(codes == code)
            values = self._curves(some, times, slice(self.k, None), level)[:n_lines, 0]
            name = f"{by} = {label:g}" if isinstance(label, float) else f"{by} = {label}"
            strata.append(figures.Stratum(name, some, values))
        return figures.of_strata(ax, table, times, strata, caption)

    def _curves(self, rows: Rows, times: Array, which: slice, level: Level) -> Array:
        """(line[, lower, upper], curve, time)."""
        spec, step = self._problem.spec, 1 + count_draws(self._draws) // _DRAWS_OF_A_BAND
        some = margins.representative(spec, survival.distinct(rows), self._draws, _ROWS_OF_A_CURVE)
        curves = survival.average_curves(spec, some, times, which)
        draws = select_draws(self._draws, slice(None, None, step))
        values = self._summarise_probabilities(curves, draws, level, interval_of_survival)
        values = values[[0] if np.isnan(values[2:]).all() else [0, 2, 3]]
        return values.reshape(len(values), -1, len(times))
