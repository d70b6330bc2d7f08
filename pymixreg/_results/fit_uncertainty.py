"""The errors, intervals, bands and tests of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import one_of
from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._inference import bands as banding
from pymixreg._inference import contrasts, delta, hypotheses, reference
from pymixreg._inference import covariance as theory
from pymixreg._inference.numbers import Function
from pymixreg._messages import listing
from pymixreg._model import support
from pymixreg._parameters.layout import as_draws
from pymixreg._parameters.links import LOGIT
from pymixreg._results.base import WaldEnds, summary_frame
from pymixreg._results.fit_profiles import Profiled
from pymixreg._results.reporting import Level


class Uncertainty(Profiled):
    _covariances: dict[str, theory.Covariance]
    """Each kind that has been computed so far."""

    @property
    def _draws(self) -> Params:
        return as_draws(self._estimate.params)

    @cached_property
    def _proportion_draws(self) -> tuple[Array, Array] | None:
        return theory.proportion_draws(self._estimate)

    def _covariance(self, kind: str | None, quiet: bool = False) -> theory.Covariance:
        kind = theory.default_kind(self._problem) if kind is None else kind
        if one_of("kind", kind, theory.KINDS) not in self._covariances:
            if not self._problem.has_rows:
                theory.require_theory(self._estimate, "A standard error")
                support.require(self._problem, "Simulating", f"kind={kind!r}")
            self._covariances[kind] = theory.covariance(self._estimate, kind)
        warn(() if quiet else self._covariances[kind].diagnoses)
        return self._covariances[kind]

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates.

        Args:
            kind: As for `standard_errors`.

        Returns:
            A square frame, labelled as in `summary`.
        """
        return pd.DataFrame(self._covariance(kind).matrix, self._problem.names, self._problem.names)

    def standard_errors(self, kind: str | None = None) -> xr.Dataset:
        """The standard errors of the estimates.

        Args:
            kind: `"observed"` or `"expected"` information of the whole mixture, or `"sandwich"`,
                which holds even if the family is not quite right. The default is `"observed"`.
                Under a survey design it is `"sandwich"`, which follows that design.

        Returns:
            A dataset that is shaped like `params`.
        """
        return self._problem.dataset(self._problem.unflatten(self._covariance(kind).errors))

    def summary(
        self,
        prob: float = 0.95,
        *,
        kind: str | None = None,
        interval: str = "auto",
        tests: bool = False,
    ) -> pd.DataFrame:
        """Each parameter's estimate, standard error and confidence interval.

        A trimmed or nonparametric fit has estimates alone, and warns of that.

        Args:
            prob: The level of the intervals.
            kind: As for `standard_errors`. Naming one makes the default intervals Wald's.
            interval: `"wald"` intervals come from the errors, on the log scale for widths and the
                logit scale for probabilities. They are too short in small samples. `"profile"`
                intervals hold the values that a likelihood-ratio test does not reject, and cover
                any other optimum of nearly the same likelihood. Where such an interval has no end,
                it runs to the bound of the parameter's range. `"auto"` takes them where a
                component has under 30 rows a parameter, or an estimate is at the edge of its
                range, unless the model is large. The printed fit says which it took.
            tests: Whether to add tests against 0, of the same kind as the intervals. They are NaN
                where 0 is the edge of the range, as for a sigma, and for a fixed value.

        Returns:
            The columns `estimate`, `sd`, `lower` and `upper`, and with tests `z` and `pvalue`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2")).fit()
            >>> fit.summary().loc["coef[1, GNP]"].round(2).tolist()
            [0.68, 0.03, 0.29, 0.81]
            >>> fit.summary(interval="wald").loc["coef[1, GNP]"].round(2).tolist()
            [0.68, 0.03, 0.61, 0.74]
        """
        level = self._level(prob, interval, kind)
        if level.method != "profile" and (reason := theory.obstacle_to_errors(self._estimate)):
            warn([Diagnosis("no_standard_errors", reason)])
            blanks = ["sd", "lower", "upper", *(["z", "pvalue"] if tests else [])]
            return self._estimates().assign(**dict.fromkeys(blanks, np.nan))
        table, diagnoses = self._summary(level, kind, bool(tests))
        warn(diagnoses)
        return table

    def _summary_at(self, level: Level) -> pd.DataFrame:
        return self.summary(level.prob, interval=level.method)

    def _summary(
        self, level: Level, kind: str | None = None, tests: bool = False
    ) -> tuple[pd.DataFrame, list[Diagnosis]]:
        problem, covariance = self._problem, self._covariance(kind, quiet=True)
        errors = problem.unflatten(covariance.errors)
        ends = theory.intervals(self._estimate, errors, level.prob, self._proportion_draws)
        lower, upper = map(problem.flatten, ends)
        table = self._estimates().assign(sd=covariance.errors, lower=lower, upper=upper)
        if tests:
            table["z"] = table["estimate"] / table["sd"].where(self._signed & (table["sd"] > 0))
            table["pvalue"] = reference.pvalue(table["z"] ** 2, 1, problem.design_df)
        if (profiled := self._profile_table(level, tests)) is None:
            return table, [*covariance.diagnoses, *self._about_lost_profile(level)]
        columns = table.columns[2:]
        is_profiled = ~np.isnan(profiled[0])
        table.loc[is_profiled, columns] = profiled[: len(columns), is_profiled].T
        # The remedy for an estimate on the boundary is the profile itself.
        diagnoses = covariance.diagnoses
        return table, [replace(d, remedy="") if d.code == "on_boundary" else d for d in diagnoses]

    def _estimates(self) -> pd.DataFrame:
        return summary_frame(self._problem, estimate=self._estimate.flat)

    @property
    def _about_errors(self) -> Sequence[Diagnosis]:
        if reason := theory.obstacle_to_errors(self._estimate):
            return [Diagnosis("no_standard_errors", reason)]
        return self._covariance(None, quiet=True).diagnoses

    def _summarise(
        self, function: Function, draws: Params, index: pd.Index, level: Level
    ) -> list[Array]:
        values = function(draws)[0]
        warn([*self._about_errors, *self._about_lost_profile(level)])
        sd = np.full(len(values), np.nan)
        if not theory.obstacle_to_errors(self._estimate):
            sd = delta.errors(function, self._estimate, self._covariance(None, quiet=True))
        margin = reference.multiplier(level.prob, self._problem.design_df) * sd
        wald = np.array([values - margin, values + margin])
        return [values, sd, *self._profile_ends(function, level, wald)]

    def _summarise_probabilities(
        self, function: Function, draws: Params, level: Level, wald_ends: WaldEnds
    ) -> Array:
        values = function(draws)[0]
        if theory.obstacle_to_errors(self._estimate):
            return np.vstack([values, np.full((3, len(values)), np.nan)])
        warn(self._about_lost_profile(level))
        errors = delta.errors(function, self._estimate, self._covariance(None, quiet=True))
        # The error of a probability that is 0 or 1 is only rounding.
        is_inside = (values > 0) & (values < 1 - 1e-14)
        margins = is_inside * errors * reference.multiplier(level.prob, self._problem.design_df)
        with np.errstate(all="ignore"):
            wald = np.array(wald_ends(values, margins))
        return np.array([values, errors, *self._profile_ends(function, level, wald, LOGIT)])

    def contrasts(self, prob: float = 0.95, *, interval: str = "auto") -> pd.DataFrame:
        """The difference in each term between each pair of components, and a test of them all.

        The terms of a regression are its coefficients. For other models they are the components'
        parameters, such as an item's probabilities.

        Args:
            prob: The level of the intervals.
            interval: As for `summary`.

        Returns:
            For each `term`, the value in `component` less that in `other`, as `estimate`, `sd`,
            `lower` and `upper`. `joint_pvalue` tests that no components differ in the term, in the
            same way as the intervals are made. It is NaN for a term that they all share, and, with
            a warning, where they would then be identical.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone")).fit()
            >>> fit.contrasts()["estimate"].round(2).tolist()
            [1.56, -0.78]
        """
        table = super().contrasts(prob, interval=interval)
        if theory.obstacle_to_errors(self._estimate):
            return table.assign(joint_pvalue=np.nan)
        covariance = self._covariance(None, quiet=True)
        profile = self._profile_for(self._level(prob, interval))
        pvalues, invalid = contrasts.joint_pvalues(self._estimate, covariance, profile)
        diagnosis = Diagnosis(
            "invalid_contrast",
            f"Components that did not differ in {listing(invalid)} would be identical, so no "
            "test of that is valid and joint_pvalue is NaN.",
            ""
            if support.obstacle(self._problem, "A likelihood-ratio test")
            else "Use pmr.lr_test.",
        )
        warn([diagnosis] if invalid else [])
        return table.assign(joint_pvalue=[pvalues[term] for term, *_ in table.index])

    def test(self, values: Mapping[str, float], *, kind: str | None = None) -> hypotheses.ValueTest:
        """A Wald test that parameters have stated values, all at once.

        Args:
            values: By their names in `summary`, as in `{"coef[0, x]": 0, "coef[1, x]": 1}`.
            kind: As for `standard_errors`.

        Returns:
            The test, with its `statistic`, `df`, `pvalue` and `table`.
        """
        at = hypotheses.positions(self._problem.names, values)
        found = self._covariance(kind)
        estimates, covariance = self._estimate.flat[at], found.matrix[np.ix_(at, at)]
        test = hypotheses.value_test(values, estimates, covariance, self._problem.design_df)
        return replace(test, _diagnoses=found.diagnoses)

    def _band(
        self, level: Level, simultaneous: bool, at: Rows, kind: str | None = None
    ) -> banding.Band:
        problem, estimate = self._problem, self._estimate
        if kind is not None and one_of("kind", kind, (*theory.KINDS, "assigned")) == "assigned":
            theory.require_theory(estimate, "kind='assigned'")
            return banding.assigned(problem, estimate, at, level.prob, simultaneous)
        covariance = self._covariance(kind)
        if profile := self._profile_for(level):
            return banding.profiled(problem, profile, at, level.prob, simultaneous)
        warn(self._about_lost_profile(level))
        return banding.wald(problem, estimate, covariance, at, level.prob, simultaneous)

    def bands(
        self,
        data: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        *,
        kind: str | None = None,
        interval: str = "auto",
    ) -> pd.DataFrame:
        """Confidence bands for each component's mean, on the response's scale.

        Args:
            data: Where to evaluate them. By default, a grid along the first numeric predictor, at
                each level of the factors, with other numbers at their median. If a term such as a
                rank has no value between the rows of the fit, those rows take the grid's place.
            prob: Their level.
            simultaneous: Give bands that cover the whole of a line, as Working and Hotelling's do.
            kind: As for `standard_errors`; or `"assigned"`, for separate regressions on the
                assigned rows. Those ignore the uncertainty of assignment, so they are too narrow.
            interval: As for `summary`.

        Returns:
            The predictors, `component`, `estimate`, `lower` and `upper`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone")).fit()
            >>> fit.bands({"stretchratio": [3.0]}).round(2)
               stretchratio  component  estimate  lower  upper
            0           3.0          0      2.21   2.13    2.3
            0           3.0          1      3.00   3.00    3.0
        """
        level = self._level(prob, interval, kind)
        return self._band_frame(data, partial(self._band, level, simultaneous, kind=kind))
