"""What a paper reports, for fits, bootstraps and posteriors alike."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import probability
from pymixreg._arrays import Array, Params
from pymixreg._data.formula.names import as_spelt_in
from pymixreg._data.request import SAMPLING_WEIGHTS
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._inference import contrasts, predictions
from pymixreg._inference.effects import Population, effects_of
from pymixreg._inference.numbers import Function
from pymixreg._messages import listing, nearest
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._plots.estimates import forest
from pymixreg._plots.scene import legend_names
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results import tables
from pymixreg._results.derived import Derived

COLUMNS = ["estimate", "sd", "lower", "upper"]
_MOST_ROWS_JUDGED = 1000


class Level(NamedTuple):
    """The intervals that were asked for."""

    prob: float
    method: str = "auto"


UNREAD = Level(0.95, "wald")
"""The cheapest, for a table whose intervals will not be read."""


class Reporting(ABC):
    _problem: Problem
    _interval: str
    """What its intervals are called."""

    @property
    @abstractmethod
    def _draws(self) -> Params:
        """Working parameters with the draw as their first axis."""

    @property
    def _all_draws(self) -> Params:
        """The draws for what is not by component, if some have the components in other places."""
        return self._draws

    @abstractmethod
    def _summarise(
        self, function: Function, draws: Params, index: pd.Index, level: Level
    ) -> list[Array]:
        """The four `COLUMNS` for the values of a function of the parameters."""

    def _level(self, prob: float, interval: str = "auto") -> Level:
        if not (isinstance(interval, str) and interval == "auto"):
            raise ValueError(
                f"interval={interval!r} is for a fit. These intervals come from the draws."
            )
        return Level(probability("prob", prob))

    def _caption(self, level: Level, what: str, simultaneous: bool = False) -> str:
        kind = f"simultaneous {self._interval}" if simultaneous else self._interval
        return f"{100 * level.prob:g}% {kind} {what}"

    def _table(
        self, function: Function, index: pd.Index, level: Level, by_component: bool = True
    ) -> pd.DataFrame:
        draws = self._draws if by_component else self._all_draws
        columns = self._summarise(function, draws, index, level)
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index)

    @property
    def _about_means(self) -> list[Diagnosis]:
        diagnoses = []
        for problem in self._problem.by_response.values() or [self._problem]:
            if regression := problem.spec.regression:
                rows = problem.table.rows.thinned(_MOST_ROWS_JUDGED) if problem.has_rows else None
                diagnoses += regression.about_means
                diagnoses += regression.about_infinite_means(rows, self._draws)
        return diagnoses

    def _of_means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Leave out the components that have no mean, and say so."""
        warn(self._about_means)
        if "component" not in table.index.names:
            return table
        without = self._problem.spec.components.traits.without_mean
        return table[~table.index.get_level_values("component").isin(without)]

    def _shown(self, draws: Params) -> Array:
        return self._problem.flatten(self._problem.spec.layout.to_user(draws))

    def derive(
        self, function: Callable[[xr.Dataset], Any], prob: float = 0.95, *, interval: str = "auto"
    ) -> pd.DataFrame:
        """Summarise any function of the parameters.

        A fit's errors come from the delta method, so its Wald intervals are symmetric. Its profile
        intervals need not be. A bootstrap and a posterior apply the function to each draw.

        Args:
            function: It takes one set of parameters, shaped like a fit's `params`. It returns a
                number, an array, a DataArray, or a dict of those under names of your choice.
            prob: The level of the intervals.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            Each value's `estimate`, `sd`, `lower` and `upper`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit()
            >>> table = fit.derive(lambda p: {"gap": p["coef"][0, 0] - p["coef"][1, 0]})
            >>> table.loc["gap"].round(1).to_dict()
            {'estimate': 25.5, 'sd': 0.8, 'lower': 24.0, 'upper': 27.0}
        """
        if not callable(function):
            raise TypeError("function must take params, as in lambda p: np.exp(p['coef']).")
        derived = Derived(self._problem, function)
        index, exists = derived.labels(select_draws(self._draws, 0))
        table = self._table(
            lambda draws: derived(draws)[:, exists], index[exists], self._level(prob, interval)
        )
        broken = (
            ~np.isfinite(table["estimate"]) | (count_draws(self._draws) > 1) & table["sd"].isna()
        )
        if broken.any():
            warn(
                [
                    Diagnosis(
                        "not_finite",
                        f"The function is not always finite for {listing(table.index[broken])}.",
                    )
                ]
            )
        return table

    def contrasts(self, prob: float = 0.95, *, interval: str = "auto") -> pd.DataFrame:
        """The difference in each term between each pair of components.

        The terms of a regression are its coefficients. For other models they are the components'
        parameters, such as an item's probabilities.

        Args:
            prob: The level of the intervals.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            For each `term`, the value in `component` less that in `other`, as `estimate`, `sd`,
            `lower` and `upper`.
        """
        if not (pairs := contrasts.pairs(self._problem)):
            raise ValueError("contrasts() needs at least two components that have the same terms.")
        first, second = np.transpose(list(pairs.values()))

        def differences(draws: Params) -> Array:
            values = self._shown(draws)
            return values[:, first] - values[:, second]

        index = pd.MultiIndex.from_tuples(list(pairs), names=["term", "component", "other"])
        return self._table(differences, index, self._level(prob, interval))

    def means(
        self, data: Any = None, prob: float = 0.95, *, interval: str = "auto"
    ) -> pd.DataFrame:
        """Each component's predicted mean, averaged over the same rows.

        Args:
            data: The rows; by default those of the fit. They count with the model's weights, if
                they have that column.
            prob: The level of the intervals.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            `estimate`, `sd`, `lower` and `upper` on the response's scale, by `component`, and by
            response if there are several.
        """
        support.require(self._problem, "Averaging", "means()")
        population = Population.of(self._problem, data, True, "means()")
        rows = population.rows()

        def averages(draws: Params) -> Array:
            return population.average(rows, draws).reshape(count_draws(draws), -1)

        index, level = self._index_of(population, {}), self._level(prob, interval)
        return self._of_means(self._table(averages, index, level))

    def effects(
        self,
        column: Hashable,
        data: Any = None,
        by_component: bool = False,
        prob: float = 0.95,
        *,
        interval: str = "auto",
    ) -> pd.DataFrame:
        """The average marginal effect of a column, on the response's scale.

        The column is changed in every row and the mean is predicted again, so the effect follows it
        through transforms, interactions and the offset. For a number it is the slope of the mean.
        For a factor it is the difference between each level and the first, and for a boolean that
        between True and False. The rows are taken as fixed, and add nothing to the errors.
        For choices, each alternative is changed alone, and the effect is on its own share.

        Args:
            column: A predictor of the mean or of the proportions.
            data: The rows to average over, as for `means`.
            by_component: Give the effect within each component. The overall effect also includes
                the column's path through the proportions.
            prob: The level of the intervals.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            `estimate`, `sd`, `lower` and `upper`, by `effect`, and by `component` if that is asked.

        Examples:
            >>> import pymixreg as pmr
            >>> data = pmr.datasets.load("biochemists")
            >>> fit = pmr.Mixture("art ~ ment", data, family="poisson").fit()
            >>> fit.effects("ment")["estimate"].round(2).tolist()
            [0.05]
        """
        population = Population.of(self._problem, data, bool(by_component), "effects()")
        names, effects = effects_of(population, column)

        def averages(draws: Params) -> Array:
            return effects(draws).reshape(count_draws(draws), -1)

        index, level = self._index_of(population, {"effect": names}), self._level(prob, interval)
        return self._of_means(self._table(averages, index, level, bool(by_component)))

    def _index_of(self, population: Population, levels: dict[str, Any]) -> pd.Index:
        indexes = [pd.Index(values, name=name) for name, values in levels.items()]
        if population.by_component:
            indexes.append(pd.RangeIndex(self._problem.k, name="component"))
        if population.table.rows.y.ndim > 1 or population.table.encoder.plan.request.nominal:
            indexes.append(population.table.encoder.response.predicted)
        if len(indexes) == 1:
            return indexes[0]
        parts = ([each if index.nlevels > 1 else (each,) for each in index] for index in indexes)
        cells = [sum(cell, ()) for cell in itertools.product(*parts)]
        return pd.MultiIndex.from_tuples(cells, names=[n for each in indexes for n in each.names])

    @abstractmethod
    def summary(self, prob: float = 0.95) -> pd.DataFrame: ...

    @property
    def _central_draws(self) -> Params:
        """The draws from which rows are classified."""
        return self._draws

    @property
    def _names(self) -> list[str]:
        """What legends call the components."""
        return legend_names(self._problem, self._central_draws)

    def tabulate(
        self, digits: int = 3, interval: bool | str = False, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The table that papers print: components across and terms down, as text.

        A shared parameter is given once, and a fixed one is marked. `size` is the number of rows,
        or of groups, that are assigned to each component; a result that was saved without its data
        has none. The frame's `to_latex(escape=True)` and `to_markdown()` write it out.

        Args:
            digits: The decimals of each number.
            interval: Whether to give the 95% interval of `summary` in place of its `sd`. A fit
                also takes `"wald"` and `"profile"`, as in its `summary`.
            exponentiate: Give each coefficient on a log or a logit as a ratio of odds, rates or
                times, in a row such as `exp(x)`. All cells then have intervals.

        Returns:
            A column for each component, with cells such as `1.561 (0.089)`. A dash stands for an
            error that does not exist, as at the edge of a parameter's range.

        Examples:
            >>> import pymixreg as pmr
            >>> pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit().tabulate(2)
            component              0             1
            Intercept   80.09 (0.50)  54.61 (0.70)
            sigma        5.87 (0.40)   5.87 (0.54)
            proportion   0.64 (0.03)   0.36 (0.03)
            size                 173            99
        """
        problem, digits = self._problem, tables.checked_digits(digits)
        interval = interval or bool(exponentiate)
        level = self._level(0.95, interval if isinstance(interval, str) else "auto")
        summary = self._summary_at(level if interval else UNREAD)
        table = tables.wide(problem, summary, digits, bool(interval), bool(exponentiate))
        if problem.has_rows:
            # Sampling weights make no row count for more than one.
            is_sample = SAMPLING_WEIGHTS in problem.survey
            source = problem.table.rows.with_weights(None) if is_sample else problem.source
            sizes = predictions.assignments(problem.spec, source, self._central_draws)
            table.loc["size"] = [f"{each:.0f}" for each in sizes.sum(axis=1)]
        return table

    def _summary_at(self, level: Level) -> pd.DataFrame:
        return self.summary(level.prob)

    def plot_coefficients(
        self,
        ax: OptionalAxes = None,
        *,
        terms: Sequence[str] | None = None,
        prob: float = 0.95,
        interval: str = "auto",
    ) -> Axes:
        """A forest plot of each component's coefficients, with the intervals of `summary`.

        A model without coefficients shows its components' parameters.

        Args:
            ax: Where to draw.
            terms: The terms to show, in that order. By default, all.
            prob: The level of the intervals.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            The axes.
        """
        known = contrasts.terms(self._problem)
        wanted = [terms] if isinstance(terms, str) else list(known if terms is None else terms)
        cells: dict[tuple[str, int], int] = {}
        for term in (as_spelt_in(known, each) for each in wanted):
            if term not in known:
                raise ValueError(f"There is no term {term!r}. {nearest(term, list(known))}")
            cells |= {(term, j): position for j, position in known[term].items()}
        if not cells:
            raise ValueError("There is no term to plot.")
        level = self._level(prob, interval)
        table = tables.with_open_ends(self._problem, self._summary_at(level)).iloc[
            list(cells.values())
        ]
        title = self._caption(level, "intervals")
        return forest(
            ax,
            table.set_axis(pd.MultiIndex.from_tuples(list(cells))),
            self._names,
            "estimate",
            title,
        )
