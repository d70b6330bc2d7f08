"""The result of a bootstrap."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.estimate import Estimate
from pymixreg._inference import hypotheses, reference
from pymixreg._inference.bands import Band, of_draws
from pymixreg._inference.centres import spreads
from pymixreg._inference.covariance import remedy_for_wald
from pymixreg._inference.numbers import Function
from pymixreg._inference.resampling import Replicate
from pymixreg._messages import UnsupportedError, listing
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import as_draws, count_draws, select_draws, stack_draws
from pymixreg._results.base import DrawsResult, WaldEnds, dataset_of
from pymixreg._results.printing import Line, about_entry, describe, shares_at_entry, with_summary
from pymixreg._results.proportions import Proportions
from pymixreg._results.reporting import Level
from pymixreg._results.survival import Survival
from pymixreg._storage import estimates, model
from pymixreg._storage.format import Record

_NEARLY_ALL = 0.9
"""With a greater share of replicates at one value, an 80% interval has no length."""


class Bootstrap(DrawsResult, Proportions, Survival):
    """Replicates of a fit, with their labels matched to it. `Fit.bootstrap` makes one.

    Attributes:
        kind: `"pairs"` or `"parametric"`.
        n_boot: How many replicates were drawn.
        n_failed: How many did not converge, or had a component collapse or lose its rows. They
            are left out, and never redrawn.
        n_switched: How many did better from another of the fit's optima than from its best.
    """

    _interval = "bootstrap"

    def __init__(self, estimate: Estimate, kind: str, replicates: list[Replicate | None]) -> None:  # noqa: DOC101, DOC103
        done = [replicate for replicate in replicates if replicate is not None]
        self.kind, self.n_boot = kind, len(replicates)
        self.n_failed = len(replicates) - len(done)
        self.n_switched = sum(replicate.switched for replicate in done)
        if len(done) < 2:
            k = estimate.problem.k
            raise UnsupportedError(f"{self._failures} The data do not support k={k}.")
        self._problem, self._estimate = estimate.problem, estimate
        self._stacked = stack_draws([replicate.params for replicate in done])

    def _to_record(self, data: bool) -> tuple[str, Record]:
        counts = {name: getattr(self, name) for name in ("kind", "n_failed", "n_switched")}
        estimate = estimates.record_of(self._estimate)
        return "Bootstrap", counts | {"estimate": estimate, "draws": self._stacked}

    @classmethod
    def _from_record(cls, problem: Problem, record: Record) -> "Bootstrap":
        draws, estimate = record["draws"], estimates.estimate_from(record["estimate"], problem)
        model.require_params(problem, draws, 1)
        replicates: list[Replicate | None] = [
            Replicate(select_draws(draws, i), i < record["n_switched"])
            for i in range(count_draws(draws))
        ]
        return cls(estimate, record["kind"], replicates + [None] * record["n_failed"])

    @property
    def _draws(self) -> Params:
        return self._stacked

    @property
    def _central_draws(self) -> Params:
        return as_draws(self._estimate.params)

    @cached_property
    def params(self) -> xr.Dataset:
        """The replicates' estimates, along `draw`."""
        return dataset_of(self._problem, self._draws, ("draw",))

    @property
    def _failures(self) -> str:
        return (
            f"{self.n_failed} of {self.n_boot} replicates failed: they did not converge, or a "
            "component collapsed or lost its rows."
        )

    @property
    def _diagnoses(self) -> list[Diagnosis]:  # type: ignore[override]
        diagnosis = Diagnosis(
            "failed_replicates",
            f"{self._failures} They are left out, so the intervals may be too narrow.",
        )
        return [diagnosis] * bool(self.n_failed) + self._about_edges

    @cached_property
    def _about_edges(self) -> list[Diagnosis]:
        """Resampling cannot bring a level into a class that had no row with it."""
        problem, constraints = self._problem, self._problem.constraints.items()
        edges = {name: each.at_boundary(self._draws[name]) for name, each in constraints}
        if not (stuck := problem.flatten(edges).mean(axis=0) > _NEARLY_ALL).any():
            return []
        return [
            Diagnosis(
                "on_boundary",
                f"{listing(problem.names[stuck])} lie at the edge of their range in nearly all "
                "replicates, so their intervals have no length and say nothing of the uncertainty.",
                remedy_for_wald(self._estimate, "the fit's "),
            )
        ]

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, with its error and interval from the replicates.

        Args:
            prob: The level of the intervals.

        Returns:
            The fit's own `estimate`, the replicates' `sd`, and their percentiles as `lower` and
            `upper`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit()
            >>> table = fit.bootstrap(200, random_seed=1).summary()
            >>> table.loc["proportions[0]", ["estimate", "sd"]].round(2).tolist()
            [0.64, 0.03]
        """
        return self._table(self._shown, self._problem.names, self._level(prob))

    def _expanded(self, prob: float) -> float:
        """The share of the replicates inside an interval. Few clusters need more than `prob`.

        Their spread is itself estimated, as for a t (Hesterberg, 2015).
        """
        if np.isinf(df := self._problem.design_df):
            return prob
        return float(2 * special.ndtr(reference.multiplier(prob, df)) - 1)

    def _summarise(
        self, function: Function, draws: Params, index: pd.Index, level: Level
    ) -> list[Array]:
        values, tail = function(self._draws), (1 - self._expanded(level.prob)) / 2
        centre = function(as_draws(self._estimate.params))[0]
        return [
            centre,
            spreads(values, np.zeros(len(centre), dtype=bool)),
            *np.quantile(values, [tail, 1 - tail], axis=0),
        ]

    def _summarise_probabilities(
        self, function: Function, draws: Params, level: Level, wald_ends: WaldEnds
    ) -> Array:
        return np.array(self._summarise(function, draws, pd.Index([]), level))

    def test(self, values: Mapping[str, float]) -> hypotheses.ValueTest:
        """Test that parameters have stated values, against the spread of the replicates.

        Args:
            values: By their names in `summary`, as in `{"coef[0, x]": 0, "coef[1, x]": 1}`.

        Returns:
            The test, with its `statistic`, `df`, `pvalue` and `table`.
        """
        at = hypotheses.positions(self._problem.names, values)
        draws = self._shown(self._draws)[:, at]
        covariance = np.atleast_2d(np.cov((draws - draws[0]).T))
        estimates, df = self._estimate.flat[at], self._problem.design_df
        return hypotheses.value_test(values, estimates, covariance, df, draws)

    def _band(self, level: Level, simultaneous: bool, at: Rows) -> Band:
        prob = self._expanded(level.prob)
        _, lower, upper = of_draws(self._problem, self._draws, at, prob, simultaneous)[0]
        return self._problem.spec.components.mean(at, self._estimate.params), lower, upper

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        counts = f"{self.n_failed} failed, {self.n_switched} preferred another optimum"
        title = f"{self.kind.capitalize()} bootstrap of {self.n_boot} replicates: {counts}"
        shares = shares_at_entry(self._problem, self._central_draws)
        lines = [*describe(self._problem), *about_entry(self._problem, shares)]
        lines += [title, *self._about_edges]
        return with_summary(self._problem, lines, self.summary())
