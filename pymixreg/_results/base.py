"""What fits, bootstraps and posteriors have in common."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import probability
from pymixreg._arrays import Array, Params
from pymixreg._data.formula.names import as_spelt_in
from pymixreg._data.grid import grid, main_predictor
from pymixreg._data.rows import OFFSET, Rows
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.checks import data_warnings
from pymixreg._inference import bands as banding
from pymixreg._inference import states
from pymixreg._inference.centres import about_medians, centres, spreads
from pymixreg._inference.numbers import Function
from pymixreg._messages import listing, nearest
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.constraints import interval_of_probability
from pymixreg._parameters.layout import count_draws
from pymixreg._plots import figures, style
from pymixreg._plots.draws import joint
from pymixreg._plots.scene import Scene
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.printing import Printable
from pymixreg._results.reporting import UNREAD, Level, Reporting
from pymixreg._results.responses import Response
from pymixreg._storage import files, model
from pymixreg._storage.files import FilePath
from pymixreg._storage.format import Record

WaldEnds: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From estimates and margins of error to lower and upper ends."""
_ENDLESS = 1e9
"""In steps. A longer stay comes from a probability of leaving that is 0 but for rounding."""


class Result(Reporting, Printable):
    params: Any

    @property
    def k(self) -> int:
        """The number of components."""
        return self._problem.k

    def save(self, path: FilePath, data: bool = True) -> None:
        """Write the result to one netCDF file, which `pmr.load` reopens.

        The file holds no pickle. If the writing fails, a file that was there before stays whole.

        Args:
            path: The file, whose name usually ends in `.nc`.
            data: Whether to keep the rows, of those columns that the model uses. Without them the
                result still has its summary, and predicts, classifies and gives bands for new data.

        Examples:
            >>> import tempfile
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit()
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/geyser.nc", data=False)
            ...     again = pmr.load(f"{folder}/geyser.nc")
            >>> again.classify({"waiting": [55, 80]}).tolist()
            [1, 0]
        """
        if not isinstance(data, bool | np.bool_):
            raise TypeError(f"data must be True or False, not {type(data).__name__}.")
        # A result that was loaded without its rows has none to keep.
        data = data and self._problem.has_rows
        params = {name: each[0] for name, each in self._draws.items() if name != OFFSET}
        record = {"model": model.record_of(self._problem, params, data)}
        kind, result = self._to_record(data)
        files.write(path, self.params, record | {"kind": kind, "result": result})

    @abstractmethod
    def _to_record(self, data: bool) -> tuple[str, Record]:
        """The kind of result, and all of it but its problem."""

    def _diagnoses_to_save(self, data: bool) -> list[Diagnosis]:
        """A warning about the data may quote a row, so without the rows only its code is kept."""
        problem = self._problem
        private = data_warnings(problem) if problem.has_rows and not data else []
        withheld = "A warning about the data is left out, since it may quote their rows."
        return [Diagnosis(d.code, withheld) if d in private else d for d in self._diagnoses]

    @property
    def _about_errors(self) -> Sequence[Diagnosis]:
        """What the user should know about the intervals of any function of the parameters."""
        return ()

    def _summarise_probabilities(
        self, function: Function, draws: Params, level: Level, wald_ends: WaldEnds
    ) -> Array:
        """The four `COLUMNS` for probabilities. Only a fit needs `wald_ends`."""
        values = function(draws)
        ends = np.quantile(values, [(1 - level.prob) / 2, (1 + level.prob) / 2], 0)
        return np.array([values.mean(axis=0), values.std(axis=0), *ends])

    def _probabilities(
        self, function: Function, level: Level, wald_ends: WaldEnds = interval_of_probability
    ) -> Array:
        """(line[, lower, upper], value), for a function whose values are probabilities."""
        values = self._summarise_probabilities(function, self._draws, level, wald_ends)[[0, 2, 3]]
        return values[:1] if np.isnan(values[1:]).all() else values

    def durations(self, prob: float = 0.95, *, interval: str = "auto") -> pd.DataFrame:
        """The expected number of steps for which a Markov chain stays in each component.

        It is 1 / (1 − the probability of staying). If the transitions have predictors, it is the
        steps that the model expects in the component over the moves that it expects out of it, at
        the predictors of the fit. A component that is never left has an infinite stay.

        Args:
            prob: The level of the intervals, which are those of the probability, transformed.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            `estimate`, `sd`, `lower` and `upper`, by `component`.
        """
        problem, markov = self._problem, self._problem.spec.markov
        varies = markov is not None and markov.varies
        support.require(problem, "forecast()" if varies else "durations()", "durations()")

        def leaving(draws: Params) -> Array:
            if varies:
                return states.leaving(problem.spec, problem.table.rows, draws)
            return np.asarray((draws["transitions"] * (1 - np.eye(self.k))).sum(axis=-1))

        index, level = pd.RangeIndex(self.k, name="component"), self._level(prob, interval)
        table = pd.DataFrame(
            {"estimate": np.inf, "sd": 0.0, "lower": np.inf, "upper": np.inf}, index
        )
        if (is_left := leaving(self._draws)[0] > 0).any():
            table[is_left] = self._table(
                lambda d: 1 / leaving(d)[:, is_left], index[is_left], UNREAD
            )
            ends = self._probabilities(lambda draws: leaving(draws)[:, is_left], level)[1:]
            with np.errstate(divide="ignore"):
                table.loc[is_left, ["upper", "lower"]] = 1 / ends.T if len(ends) else np.nan
        return table.mask(table > _ENDLESS, np.inf)

    def response(self, name: str) -> Response:
        """A view of one response, in a model with a list of formulas.

        Args:
            name: The first column on the left side of its formula.

        Returns:
            The view, which has the usual `predict`, `bands`, `effects`, `residuals` and plots.

        Examples:
            >>> import pymixreg as pmr
            >>> data, family = pmr.datasets.load("npreg"), {"yp": "poisson"}
            >>> fit = pmr.Mixture(["yn ~ x + I(x**2)", "yp ~ x"], data, family=family).fit()
            >>> fit.response("yp").predict({"x": [0]}, by_component=True).round(1).values.tolist()
            [[7.0, 2.8]]
        """
        support.require(self._problem, "response()")
        if not isinstance(name, str) or name not in self._problem.by_response:
            raise ValueError(
                f"There is no response {name!r}. {nearest(name, list(self._problem.by_response))}"
            )
        return Response(self, name)

    def _of_response(self, name: str) -> Self:
        """The same estimates or draws, whose model of the rows is that of one response."""
        alone = copy.copy(self)
        alone._problem = self._problem.by_response[name]
        return alone

    def _plot_responses(self, ax: OptionalAxes, x: Any, at: Any, **options: Any) -> Axes:
        """A panel for each response. `x` and `at` apply to those that have such predictors."""
        table = self._problem.table
        grid(table, main_predictor(table, x, at=at), at)
        ax, panels = style.panels(ax, len(self._problem.by_response))
        for (name, problem), panel in zip(self._problem.by_response.items(), panels, strict=True):
            plan = problem.table.encoder.plan
            held = {
                c: v
                for c, v in (at or {}).items()
                if c in plan.columns_for(plan.request.mean_parts)
            }
            own = x if x in plan.predictors else None
            self.response(name).plot(panel, x=own, at=held or None, **options)
        return ax

    @abstractmethod
    def _band(self, level: Level, simultaneous: bool, at: Rows) -> banding.Band: ...

    def _band_frame(self, data: Any, band: Callable[[Rows], Any]) -> pd.DataFrame:
        problem = self._problem
        banding.regression_of(problem)
        warn(self._about_means)
        if data is None:
            at = grid(problem.table, main_predictor(problem.table))
        else:
            at = problem.encode(data, proportions=False)
            warn(at.diagnoses)
        values = dict(zip(("estimate", "lower", "upper"), band(at.rows), strict=True))
        shown = at.shown()
        # A predictor may have the name of one of our own columns.
        shown.columns = [f"{c}_" if c in ("component", *values) else c for c in shown.columns]
        parts = [
            shown.assign(component=j, **{n: v[j] for n, v in values.items()})
            for j in range(self.k)
            if j not in problem.spec.components.traits.without_mean
        ]
        return pd.concat(parts, ignore_index=data is None)

    def _plot(
        self, ax: OptionalAxes, prob: float, band: Callable[[Rows], Any], **more: Any
    ) -> Axes:
        # The figure itself says that the cured have no line.
        warn(each for each in self._about_means if each.code != "cured_left_out")
        scene = Scene(self._problem, self._draws, prob, lambda at: np.array(band(at)), **more)
        return figures.draw(scene, ax)


class DrawsResult(Result):
    """A result that consists of many draws."""

    _interval = "credible"

    def _band(self, level: Level, simultaneous: bool, at: Rows) -> banding.Band:
        band, is_median = banding.of_draws(self._problem, self._draws, at, level.prob, simultaneous)
        warn(
            about_medians(is_median, f"the line of component {listing(np.flatnonzero(is_median))}")
        )
        return band

    def _summarise(
        self, function: Function, draws: Params, index: pd.Index, level: Level
    ) -> list[Array]:
        from pymixreg._compat.arviz import highest_density

        values = function(draws)
        estimates, is_median = centres(values)
        warn(about_medians(is_median, listing(index[is_median])))
        return [estimates, spreads(values, is_median), *highest_density(values[None], level.prob)]

    def bands(
        self, data: Any = None, prob: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Equal-tailed bands for each component's mean, on the response's scale.

        Args:
            data: Where to evaluate them. By default, a grid along the first numeric predictor.
            prob: Their level.
            simultaneous: Widen each band until that share of the component's drawn lines lie
                inside it at every row at once.

        Returns:
            The predictors, `component`, `estimate`, `lower` and `upper`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone")).fit()
            >>> bands = fit.bootstrap(50, random_seed=1).bands({"stretchratio": [3.0]})
            >>> bands["estimate"].round(2).tolist()
            [2.21, 3.0]
        """
        return self._band_frame(data, partial(self._band, self._level(prob), simultaneous))

    def plot(
        self,
        ax: OptionalAxes = None,
        *,
        x: Hashable | None = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        at: Mapping[Hashable, Any] | None = None,
    ) -> Axes:
        """Plot the data and the components with their bands.

        Args:
            ax: Where to draw.
            x: The column for the horizontal axis.
            prob: The level of the bands.
            simultaneous: As for `bands`.
            at: Values at which to hold the other predictors, as in `{"age": 70}`. By default
                numbers are at their median, and each level of a factor has its own line.

        Returns:
            The axes.
        """
        return self._plot_draws(ax, x, prob, simultaneous, at)

    def _plot_draws(
        self,
        ax: OptionalAxes,
        x: Any,
        prob: float,
        simultaneous: bool,
        at: Any,
        remark: str = "",
        modes: Any = (),
    ) -> Axes:
        if self._problem.by_response:
            return self._plot_responses(ax, x, at, prob=prob, simultaneous=simultaneous)
        band = partial(self._band, self._level(prob), simultaneous)
        caption = self._caption(self._level(prob), "bands", simultaneous) + remark
        return self._plot(ax, prob, band, x=x, caption=caption, modes=modes, at=at)

    def plot_joint(
        self, ax: OptionalAxes = None, *, terms: Sequence[str] | None = None, prob: float = 0.95
    ) -> Axes:
        """Plot the joint region of two coefficients: by default the intercept and the slope.

        The outline follows the density of the draws and holds `prob` of them, in each mode.

        Args:
            ax: Where to draw.
            terms: The names of the two terms.
            prob: The share of the draws inside the outline.

        Returns:
            The axes.
        """
        known = list(banding.regression_of(self._problem, "plot_joint()").design.terms)
        terms = known[:2] if terms is None else [as_spelt_in(known, term) for term in terms]
        if len(terms) != 2:
            raise ValueError(f"terms must name two of the model's terms, which are {known}.")
        for term in terms:
            if term not in known:
                raise ValueError(f"There is no term {term!r}. {nearest(term, known)}")
        coef = dataset_of(self._problem, self._draws, ("draw",))["coef"].to_numpy()
        pairs = coef[..., [known.index(term) for term in terms]]
        return joint(
            ax, pairs, self._modes, self._names, terms, probability("prob", prob), self._interval
        )

    @property
    def _modes(self) -> Array:
        return np.zeros(count_draws(self._draws), dtype=int)


def summary_of_draws(
    problem: Problem, draws: Params, prob: float
) -> tuple[pd.DataFrame, list[Diagnosis]]:
    from pymixreg._compat.arviz import highest_density

    values = problem.flatten(problem.spec.layout.to_user(draws))
    estimates, is_median = centres(values, problem.are_probabilities)
    lower, upper = highest_density(values[None], prob)
    frame = summary_frame(
        problem, estimate=estimates, sd=spreads(values, is_median), lower=lower, upper=upper
    )
    return frame, about_medians(is_median, listing(problem.names[is_median]))


def summary_frame(problem: Problem, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(columns, index=problem.names)


def dataset_of(problem: Problem, working: Params, leading: tuple[str, ...] = ()) -> xr.Dataset:
    return problem.dataset(problem.spec.layout.to_user(working), leading)
