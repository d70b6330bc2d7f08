"""The errors, intervals, bands and Wald tests of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymixreg._arguments import one_of, probability
from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.estimate import Estimate
from pymixreg._inference import bands as banding
from pymixreg._inference import contrasts, delta, hypotheses, profile
from pymixreg._inference import covariance as theory
from pymixreg._messages import listing
from pymixreg._model import support
from pymixreg._parameters.layout import as_draws
from pymixreg._results.base import Interval, Result, summary_frame


class Uncertainty(Result):
    _estimate: Estimate
    _covariances: dict[str, theory.Covariance]
    """Each kind that has been computed so far."""

    @property
    def _draws(self) -> Params:
        return as_draws(self._estimate.params)

    @cached_property
    def _proportion_draws(self) -> tuple[Array, Array]:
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
                With `cluster` or `sampling_weights` it is `"sandwich"`, which follows the design.

        Returns:
            A dataset that is shaped like `params`.
        """
        return self._problem.dataset(self._problem.unflatten(self._covariance(kind).errors))

    def summary(
        self,
        prob: float = 0.95,
        *,
        kind: str | None = None,
        interval: str = "wald",
        tests: bool = False,
    ) -> pd.DataFrame:
        """Each parameter's estimate, standard error and confidence interval.

        A trimmed or nonparametric fit has estimates alone, and warns of that.

        Args:
            prob: The level of the intervals.
            kind: As for `standard_errors`.
            interval: `"wald"` intervals come from the errors, on the log scale for widths and the
                logit scale for probabilities. They are too short in small samples. `"profile"`
                intervals hold the values that a likelihood-ratio test does not reject, and cover
                any other optimum of nearly the same likelihood. Where such an interval has no end,
                it runs to the bound of the parameter's range.
            tests: Whether to add Wald tests against 0. They are NaN where 0 is the edge of the
                range, as for a sigma or a proportion, and for a fixed value.

        Returns:
            The columns `estimate`, `sd`, `lower` and `upper`, and with tests `z` and `pvalue`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2")).fit()
            >>> fit.summary().loc["coef[1, GNP]"].round(2).tolist()
            [0.68, 0.03, 0.61, 0.74]
            >>> fit.summary(interval="profile").loc["coef[1, GNP]"].round(2).tolist()
            [0.68, 0.03, 0.58, 0.79]
        """
        table = self._with_intervals(probability("prob", prob), kind, interval)
        if tests:
            problem = self._problem
            signed = problem.flatten({name: c.signed for name, c in problem.constraints.items()})
            table["z"] = table["estimate"] / table["sd"].where(signed & (table["sd"] > 0))
            table["pvalue"] = 2 * special.ndtr(-table["z"].abs())
        return table

    def _with_intervals(self, prob: float, kind: str | None, interval: str) -> pd.DataFrame:
        if one_of("interval", interval, ("wald", "profile")) == "profile":
            if kind == "sandwich":
                raise ValueError("A profile interval trusts the likelihood, so it has no sandwich.")
            ends, found = profile.intervals(self._estimate, prob), self._covariance(kind, True)
            # The remedy for an estimate on the boundary is the profile itself.
            warn(replace(d, remedy="") if d.code == "on_boundary" else d for d in found.diagnoses)
            table = self._summary(found, prob)
            table[["lower", "upper"]] = np.where(
                np.isnan(ends.T), table[["lower", "upper"]], ends.T
            )
            return table
        if reason := theory.obstacle_to_errors(self._estimate):
            warn([Diagnosis("no_standard_errors", reason)])
            return self._estimates().assign(sd=np.nan, lower=np.nan, upper=np.nan)
        return self._summary(self._covariance(kind), prob)

    def _estimates(self) -> pd.DataFrame:
        return summary_frame(self._problem, estimate=self._estimate.flat)

    def _summary(self, found: theory.Covariance, prob: float) -> pd.DataFrame:
        problem = self._problem
        posterior = self._proportion_draws if problem.spec.integrated else None
        ends = theory.intervals(self._estimate, problem.unflatten(found.errors), prob, posterior)
        lower, upper = map(problem.flatten, ends)
        return self._estimates().assign(sd=found.errors, lower=lower, upper=upper)

    @property
    def _about_errors(self) -> Sequence[Diagnosis]:
        if reason := theory.obstacle_to_errors(self._estimate):
            return [Diagnosis("no_standard_errors", reason)]
        return self._covariance(None, quiet=True).diagnoses

    def _summary_with(self, interval: bool | str) -> pd.DataFrame:
        return self.summary(interval=interval if isinstance(interval, str) else "wald")

    def _summarise(
        self, function: delta.Function, draws: Params, index: pd.Index, prob: float
    ) -> list[Array]:
        values = function(draws)[0]
        warn(self._about_errors)
        sd = np.full(len(values), np.nan)
        if not theory.obstacle_to_errors(self._estimate):
            sd = delta.errors(function, self._estimate, self._covariance(None, quiet=True))
        margin = special.ndtri((1 + prob) / 2) * sd
        return [values, sd, values - margin, values + margin]

    def _summarise_probabilities(
        self, function: delta.Function, draws: Params, prob: float, interval: Interval
    ) -> Array:
        values = function(draws)[0]
        if theory.obstacle_to_errors(self._estimate):
            return np.vstack([values, np.full((3, len(values)), np.nan)])
        errors = delta.errors(function, self._estimate, self._covariance(None, quiet=True))
        # The error of a probability that is 0 or 1 is only rounding.
        margins = np.where(
            (values > 0) & (values < 1 - 1e-14), special.ndtri((1 + prob) / 2) * errors, 0
        )
        with np.errstate(all="ignore"):
            return np.array([values, errors, *interval(values, margins)])

    def contrasts(self, prob: float = 0.95) -> pd.DataFrame:
        """The difference in each term between each pair of components, and a test of them all.

        The terms of a regression are its coefficients. For other models they are the components'
        parameters, such as an item's probabilities.

        Args:
            prob: The level of the intervals.

        Returns:
            For each `term`, the value in `component` less that in `other`, as `estimate`, `sd`,
            `lower` and `upper`. `joint_pvalue` is a Wald test that no components differ in the
            term. It is NaN for a term that they all share, and, with a warning, where they would
            then be identical.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone")).fit()
            >>> fit.contrasts()["estimate"].round(2).tolist()
            [1.56, -0.78]
        """
        table = super().contrasts(prob)
        if theory.obstacle_to_errors(self._estimate):
            return table.assign(joint_pvalue=np.nan)
        found = self._covariance(None, quiet=True)
        pvalues, invalid = contrasts.joint_pvalues(self._problem, self._estimate.flat, found)
        diagnosis = Diagnosis(
            "invalid_contrast",
            f"Components that did not differ in {listing(invalid)} would be identical, so no Wald "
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
        test = hypotheses.value_test(values, self._estimate.flat[at], found.matrix[np.ix_(at, at)])
        return replace(test, _diagnoses=found.diagnoses)

    def _band(self, prob: float, simultaneous: bool, kind: str | None, at: Rows) -> banding.Band:
        if kind is not None and one_of("kind", kind, (*theory.KINDS, "assigned")) == "assigned":
            theory.require_theory(self._estimate, "kind='assigned'")
            return banding.assigned(self._problem, self._estimate, at, prob, simultaneous)
        return banding.wald(
            self._problem, self._estimate, self._covariance(kind), at, prob, simultaneous
        )

    def bands(
        self,
        data: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
        *,
        kind: str | None = None,
    ) -> pd.DataFrame:
        """Confidence bands for each component's mean, on the response's scale.

        Args:
            data: Where to evaluate them. By default, a grid along the first numeric predictor, at
                each level of the factors, with other numbers at their median. If a term such as a
                rank has no value between the rows of the fit, those rows take the grid's place.
            prob: Their level.
            simultaneous: Give Working-Hotelling bands, which cover the whole of a line.
            kind: As for `standard_errors`; or `"assigned"`, for separate regressions on the
                assigned rows. Those ignore the uncertainty of assignment, so they are too narrow.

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
        return self._band_frame(
            data, partial(self._band, probability("prob", prob), simultaneous, kind)
        )
