"""The result of EM, CEM or SEM."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import Seed, generator, one_of, probability, repetitions, workers
from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.estimate import Estimate
from pymixreg._inference import covariance as theory
from pymixreg._inference import predictions, resampling, survey
from pymixreg._inference.criteria import CRITERIA
from pymixreg._inference.plausible import plausible_draws
from pymixreg._messages import counted, in_words
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parallel import replicate
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results import nested, predictive
from pymixreg._results.base import dataset_of
from pymixreg._results.bootstrap import Bootstrap
from pymixreg._results.classes import Classified
from pymixreg._results.diagnostics import Diagnostics
from pymixreg._results.fit_checks import Checks
from pymixreg._results.fit_criteria import Criteria
from pymixreg._results.fit_other_variables import OtherVariables
from pymixreg._results.fit_profiles import DEFAULT
from pymixreg._results.fit_uncertainty import Uncertainty
from pymixreg._results.new_rows import component_columns
from pymixreg._results.printing import Line, about_entry, describe, shares_at_entry, with_summary
from pymixreg._results.reporting import UNREAD, Level
from pymixreg._results.shapes import Shapes
from pymixreg._storage import estimates
from pymixreg._storage import format as stored
from pymixreg._storage.format import Record
from pymixreg._storage.schema import require

_MOST_PRINTED_ERRORS = 200
"""With more parameters, finding the errors would make printing slow."""


class Fit(Checks, OtherVariables, Uncertainty, Criteria, Diagnostics, Shapes, Classified):
    """A fitted mixture. `Mixture.fit` makes one.

    Attributes:
        method: `"em"`, `"cem"` or `"sem"`.
        converged: Whether the stopping rule was met. SEM has none, and counts as converged.
        history: The objective at the start and after each iteration: the log-likelihood, or for
            CEM the classification log-likelihood.
        n_iter: How many iterations that is.
    """

    _interval = "confidence"

    def __init__(self, estimate: Estimate, diagnoses: Sequence[Diagnosis] = ()) -> None:  # noqa: DOC101, DOC103
        self._estimate, self._problem, self._diagnoses = (
            estimate,
            estimate.problem,
            tuple(diagnoses),
        )
        self._covariances, self._profile_tables = {}, {}
        self.method = estimate.settings.method
        self.converged = estimate.chain is not None or estimate.solution.best.converged
        self.history = estimate.history.copy()
        self.n_iter = len(self.history) - 1

    def _to_record(self, data: bool) -> tuple[str, Record]:
        estimate, diagnoses = self._estimate, stored.warnings_record(self._diagnoses_to_save(data))
        record: Record = {"estimate": estimates.record_of(estimate), "notes": diagnoses}
        if data:
            return "Fit", record
        names = dict(stored.FROM_ROWS)
        if self._proportion_draws is None:
            del names["proportion_draws"]
        if not theory.obstacle_to_errors(estimate):
            self._covariance(None, quiet=True)
            if (profiled := self._profile_table(DEFAULT, tests=True)) is not None:
                record["profile"] = profiled
        return "Fit", record | {
            "from_rows": {key: getattr(self, name) for key, name in names.items()},
            "covariances": {
                kind: estimates.covariance_record(estimate, each)
                for kind, each in self._covariances.items()
            },
        }

    @classmethod
    def _from_record(cls, problem: Problem, record: Record) -> "Fit":
        fit = cls(
            estimates.estimate_from(record["estimate"], problem),
            stored.warnings_from(record["notes"]),
        )
        for kind, each in record.get("covariances", {}).items():
            fit._covariances[kind] = estimates.covariance_from(each, fit._estimate)
        if "profile" in record:
            require(record["profile"].shape == (4, len(problem.names)), "the profile intervals")
            fit._profile_tables[DEFAULT] = record["profile"]
        from_rows = record.get("from_rows", {})
        vars(fit).update(
            {name: from_rows[key] for key, name in stored.FROM_ROWS.items() if key in from_rows}
        )
        return fit

    @cached_property
    def _shares_at_entry(self) -> list[float]:
        return shares_at_entry(self._problem, self._draws)

    @cached_property
    def params(self) -> xr.Dataset:
        """The estimates, by `component`."""
        return dataset_of(self._problem, self._estimate.params)

    @cached_property
    def optima(self) -> pd.DataFrame:
        """Each distinct optimum: `loglik`, `n_reached`, `converged`, `retained`, `reason`.

        The fit is the first. For CEM, `loglik` is the classification one.
        """
        rows = [
            (o.objective, int(o.n_reached), o.converged, not o.verdict, str(o.verdict or ""))
            for o in self._estimate.solution.optima
        ]
        columns = ["loglik", "n_reached", "converged", "retained", "reason"]
        return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="optimum"), columns)

    @cached_property
    def chain(self) -> xr.Dataset:
        """SEM's parameters at each `iteration`, with labels matched, and `burn_in` in its attrs."""
        chain = self._estimate.chain
        if chain is None:
            raise AttributeError("Only a fit by method='sem' has a chain.")
        return dataset_of(self._problem, chain.draws, ("iteration",)).assign_attrs(
            burn_in=chain.burn_in
        )

    @property
    def trimmed(self) -> pd.Index:
        """The index of the rows that `trim` set aside."""
        return self._problem.table.index[self._trimmed]

    @property
    def _trimmed(self) -> Array:
        rows, kept = self._estimate.problem.table.rows, self._estimate.counted
        if not self._estimate.settings.trim:
            return np.zeros(self._problem.table.rows.n_rows, dtype=bool)
        assert isinstance(kept, Rows)
        return self._problem.among_own_rows(kept.frequencies < rows.frequencies * (1 - 1e-9))

    def _responsibilities_in(self, table: Table) -> pd.DataFrame:
        spec, rows = self._problem.spec, table.rows
        if not (spec.integrated and table is self._problem.table):
            return super()._responsibilities_in(table)
        # These rows also inform the proportions, so the mean of those does not stand in.
        by_unit = spec.infer(rows, self._estimate.params).responsibilities
        return component_columns(rows.by_row(by_unit), table)

    def predictive_intervals(
        self, data: Any = None, prob: float = 0.95, *, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Give intervals for new responses. Those of `bands` are for the components' means.

        Parameters are drawn around the estimates, as far as their errors and the likelihood allow,
        and then a response from each.

        Args:
            data: The rows for which to give them. By default, those of the fit.
            prob: Their level. They have equal tails.
            random_seed: For those draws. Without one the result is still repeatable.

        Returns:
            Each row's mean new response as `estimate`, with `lower` and `upper`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("eruptions ~ waiting", pmr.datasets.load("faithful"), k=1).fit()
            >>> fit.predictive_intervals({"waiting": [80]}).round().to_numpy().tolist()
            [[4.0, 3.0, 5.0]]
        """
        estimate, rng = self._estimate, generator(random_seed, default=0)
        theory.require_theory(estimate, "A fit's predictive interval", "predictive_intervals()")
        table, prob = self._table_to_simulate(data), probability("prob", prob)
        count = predictive.count_for(table.rows)
        draws = plausible_draws(estimate, self._covariance(None), count, rng)
        values = predictions.predictive(self._problem.spec, table.rows, draws, rng)
        return predictive.intervals(table, values, prob)

    def proportions_posterior(self) -> pd.DataFrame:
        """The posterior of integrated proportions, given the other estimates.

        Returns:
            Sets of proportions, one a row and one column a component, with their `probability`.
        """
        support.require(self._problem, "proportions_posterior()")
        assert self._proportion_draws is not None
        nodes, probabilities = self._proportion_draws
        return (
            pd.DataFrame(nodes).assign(probability=probabilities).sort_values(0, ignore_index=True)
        )

    @property
    def integration_error(self) -> float:
        """The error of `loglik` from integrating proportions or random effects numerically, or 0.

        For proportions it is a bound with two components, and a standard error with more. For
        random effects it is the change that nodes twice as dense would make.
        """
        spec, rows, params = self._problem.spec, self._problem.table.rows, self._estimate.params
        of_proportions = spec.mixing.integration_error(rows, params, spec.log_density)
        return of_proportions + spec.quadrature_error(rows, params)

    def reorder(self, order: Sequence[int]) -> "Fit":
        """Number the components in another order.

        Args:
            order: The old component `order[j]` becomes component j.

        Returns:
            The same fit under the new numbers.
        """
        if sorted(order) != list(range(self.k)):
            raise ValueError(f"order must hold each of 0 to {self.k - 1} once, not {order!r}.")
        support.require(self._problem, "reorder()")
        if (
            self._problem.spec.exchangeable_sets[list(order)]
            != self._problem.spec.exchangeable_sets
        ).any():
            raise ValueError("Only components that the model describes alike can change places.")
        estimate = self._estimate.reordered(np.array(order))
        # Most warnings name components by their numbers, so those are written anew.
        stale, fresh = (each.diagnoses(redundancy=False) for each in (self._estimate, estimate))
        return Fit(
            estimate,
            [*fresh, *(diagnosis for diagnosis in self._diagnoses if diagnosis not in stale)],
        )

    def plot(
        self,
        ax: OptionalAxes = None,
        *,
        x: Hashable | None = None,
        prob: float | None = 0.95,
        simultaneous: bool = False,
        kind: str | None = None,
        at: Mapping[Hashable, Any] | None = None,
        interval: str = "auto",
    ) -> Axes:
        """Plot the data with the components: as lines, densities, ellipses or profiles.

        Args:
            ax: Where to draw.
            x: The column for the horizontal axis.
            prob: The level of the bands, or None for no bands.
            simultaneous: As for `bands`.
            kind: As for `bands`.
            at: Values at which to hold the other predictors, as in `{"age": 70}`. By default
                numbers are at their median, and each level of a factor has its own line.
            interval: As for `summary`.

        Returns:
            The axes.
        """
        if self._problem.by_response:
            options = {"simultaneous": simultaneous, "kind": kind, "interval": interval}
            return self._plot_responses(ax, x, at, prob=prob, **options)
        level = UNREAD if prob is None else self._level(prob, interval, kind)
        is_plain = prob is None or bool(theory.obstacle_to_errors(self._estimate))

        def band(rows: Rows) -> Any:
            if is_plain:
                return [self._problem.spec.components.mean(rows, self._estimate.params)]
            return self._band(level, simultaneous, rows, kind)

        def ends() -> list[Params]:
            table = self._summary(level, kind)[0]
            return [self._problem.unflatten(table[end].to_numpy()) for end in ("lower", "upper")]

        caption = self._caption(level, "bands", simultaneous)
        more = {"x": x, "at": at, "trimmed": self._trimmed, "ends": None if is_plain else ends}
        by_theory = partial(self._probabilities, level=Level(level.prob, "wald"))
        return self._plot(ax, level.prob, band, caption=caption, by_theory=by_theory, **more)

    def test_nested(
        self,
        restricted: "Fit",
        n_boot: int = 0,
        *,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> nested.NestedTest:
        """A likelihood-ratio test of a special case of this model, with the same k and data.

        χ² is refused where it is not valid: if the restriction lies on the boundary of a range, as
        a Poisson does within a negative binomial, or if it makes two components identical.

        Args:
            restricted: The fit of a model that fixes, shares or leaves out some of what this one
                estimates.
            n_boot: With 0 the p-value is from χ². Otherwise it is from so many data sets, drawn
                from the restricted fit.
            random_seed: A seed gives the same result on any number of cores.
            cores: How many processes. By default all cores are used if the work proves long.
            progressbar: Whether long work shows a bar.

        Returns:
            The test, with its `statistic`, `df` and `pvalue`.

        Examples:
            >>> import pymixreg as pmr
            >>> faithful = pmr.datasets.load("faithful")
            >>> fit = pmr.Mixture("eruptions ~ 1", faithful).fit()
            >>> one_sigma = pmr.Mixture("eruptions ~ 1", faithful, shared=["sigma"]).fit()
            >>> test = fit.test_nested(one_sigma)
            >>> round(test.statistic, 1), test.df
            (21.9, 1)
        """
        if not isinstance(restricted, Fit):
            raise TypeError(f"restricted must be a Fit, not {type(restricted).__name__}.")
        options = repetitions("n_boot", n_boot, least=0), generator(random_seed), workers(cores)
        return nested.compare(self._estimate, restricted._estimate, *options, progressbar)

    def bootstrap(
        self,
        n_boot: int = 500,
        kind: str = "pairs",
        *,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Fit replicates of the data, each from every optimum that this fit retained.

        Args:
            n_boot: How many.
            kind: `"pairs"` resamples rows, or whole groups or clusters, within any strata.
                `"parametric"` draws new responses.
            random_seed: A seed gives the same result on any number of cores.
            cores: How many processes. By default all cores are used if the work proves long.
            progressbar: Whether long work shows a bar.

        Returns:
            The replicates, with `summary`, `bands`, `test` and the rest.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit()
            >>> bootstrap = fit.bootstrap(100, random_seed=1)
            >>> bootstrap.params["sigma"].shape, bootstrap.n_failed
            ((100, 2), 0)
        """
        n_boot, rng = repetitions("n_boot", n_boot, least=2), generator(random_seed)
        if one_of("kind", kind, resampling.KINDS) == "parametric":
            theory.require_theory(self._estimate, "A parametric bootstrap")
        resampler = resampling.Resampler.of(self._estimate, kind)
        replicates = replicate(resampler, n_boot, rng, workers(cores), "Bootstrap", progressbar)
        result = Bootstrap(self._estimate, kind, replicates)
        warn(result._diagnoses)
        return result

    @cached_property
    def _n_trimmed(self) -> int:
        return len(self.trimmed) if self._estimate.settings.trim else 0

    def _about_the_table(self) -> list[Line]:
        if given := self._problem.survey:
            robust = f"The errors are robust, and allow for {in_words(given)}."
            robust += f" Intervals use t on {self._problem.design_df:,.0f} degrees of freedom."
            return [robust, *survey.about_criteria(self._problem)]
        return [self._about_intervals()]

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        state = "converged" if self._estimate.solution.best.converged else "did not converge"
        state = "ran" if self._estimate.chain else state
        search = f"{self.method.upper()} {state} in {counted(self.n_iter, 'iteration')}."
        if len(self.optima) > 1:
            aside = (~self.optima["retained"]).sum()
            search += f" The search found {len(self.optima)} optima, and set {aside} aside."
        lines = [
            *describe(self._problem),
            *about_entry(self._problem, self._shares_at_entry),
            search,
        ]
        if self._estimate.solution.unconfirmed:
            lines.append(
                "The search used all its starts and reached this optimum only once, so a higher "
                "one may exist. Raise n_starts to look further."
            )
        if self._estimate.settings.trim:
            lines.append(f"Trimmed {counted(self._n_trimmed, 'row')}.")
        loglik = f"log-likelihood {self.loglik:.4f}"
        if theory.obstacle_to_errors(self._estimate):
            return with_summary(
                self._problem, [*lines, loglik, *self._diagnoses], self._estimates()
            )
        lines.append(
            "   ".join([loglik, *(f"{n.upper()} {getattr(self, n):.2f}" for n in CRITERIA)])
        )
        if self.n_params > _MOST_PRINTED_ERRORS:
            lines += [*survey.about_criteria(self._problem), *self._diagnoses]
            lines.append("summary() adds standard errors.")
            return with_summary(self._problem, lines, self._estimates())
        table, about_errors = self._summary(DEFAULT)
        lines += [*self._about_the_table(), *self._diagnoses, *about_errors]
        return with_summary(self._problem, lines, table)
