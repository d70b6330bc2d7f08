"""The likelihood-ratio test of the number of components, by parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special

from pymixreg._api import fitting
from pymixreg._api.mixture import Mixture, problem_of
from pymixreg._arguments import Seed, generator, repetitions, whole_number, workers
from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import Univariate
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.search import default_starts
from pymixreg._inference.hypotheses import monte_carlo_pvalue
from pymixreg._inference.likelihood_ratio import NullReplicate, gain
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parallel import replicate
from pymixreg._plots import analyses
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.fit import Fit
from pymixreg._results.printing import Line, Printable, describe


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodRatioTest(Printable):
    """The result of `lr_test`.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        pvalue: (1 + replicates at least as large) / (1 + replicates).
        replicates: The statistics of data drawn from the null fit.
        n_failed: Replicates that the null model could not fit. They are left out, never redrawn.
        null_fit: The fit with fewer components.
        fit: The fit of the model itself.
    """

    statistic: float
    pvalue: float
    replicates: Array
    n_failed: int
    null_fit: Fit
    fit: Fit
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)

    @property
    def df(self) -> int:
        """How many more parameters the model has than the null."""
        return self.fit.n_params - self.null_fit.n_params

    @property
    def chi2_pvalue(self) -> float | None:
        """Aitkin and Rubin's p-value on `df`, if the proportions are integrated; else None.

        It is too small in small samples. Report `pvalue` first.
        """
        integrated = self.fit._problem.spec.integrated
        return float(special.chdtrc(self.df, self.statistic)) if integrated else None

    @property
    def correlation(self) -> float | None:
        """The correlation between rows that integrating the proportions induces.

        It is that of Aitkin and Rubin's Appendix, at the fit with ordinary proportions, and is a
        mean over the rows if there are predictors. It is None for other models.
        """
        problem = self.fit._problem
        if problem.spec.integrated is None or problem.table.rows.y.ndim > 1:
            return None
        ordinary = fitting.fit(replace(problem, spec=problem.spec.ordinary), checked=False)
        return correlation(problem, ordinary._estimate.params)

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot the statistic among its replicates.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        return analyses.test(ax, self.replicates, self.statistic, self.pvalue, self.null_fit.k)

    def _report(self) -> tuple[list[Line], pd.DataFrame | None]:
        line = (
            f"k={self.null_fit.k} against k={self.fit.k}: statistic {self.statistic:.4g}, "
            f"p = {self.pvalue:.3g} from {len(self.replicates)} replicates"
        )
        if self.chi2_pvalue is not None:
            line += f" (by χ² on {self.df} df, {self.chi2_pvalue:.3g})"
        return [*describe(self.fit._problem), line], None


def correlation(problem: Problem, params: Params) -> float:
    spec, rows = problem.spec, problem.table.rows.thinned(5000)
    assert spec.integrated is not None and isinstance(spec.components, Univariate)
    mean, covariance = spec.integrated.prior_moments()
    means = spec.components.mean(rows, params) * (1 if rows.trials is None else rows.trials)
    variances = spec.components.variance(rows, params)
    means = means - mean @ means
    between = (means * (covariance @ means)).sum(axis=0)
    return float(np.average(between / (mean @ (variances + means**2)), weights=rows.frequencies))


def fit_for_test(problem: Problem) -> Fit:
    """The data get the same number of starts as each replicate, or the test would favour them."""
    return fitting.fit(problem, n_starts=default_starts(problem.spec), compared=True)


def compare_fits(
    null: Fit, fit: Fit, n_boot: int, rng: np.random.Generator, cores: int | None, progressbar: bool
) -> LikelihoodRatioTest:
    task = NullReplicate.of(null._estimate, fit._problem)
    values = np.array(replicate(task, n_boot, rng, workers(cores), "Test", progressbar))
    failed, statistic = np.isnan(values), gain(null._estimate.solution, fit._estimate.solution)
    diagnoses = [diagnosis.at(each.k) for each in (null, fit) for diagnosis in each._diagnoses]
    if failed.any():
        diagnoses.append(
            Diagnosis(
                "failed_replicates",
                f"{failed.sum()} of {n_boot} replicates could not be fitted with k={null.k}, and "
                "are left out. The p-value may be off; test a smaller k.",
            )
        )
    pvalue = monte_carlo_pvalue(statistic, values[~failed])
    parts = statistic, pvalue, values[~failed], int(failed.sum()), null, fit
    return LikelihoodRatioTest(*parts, _diagnoses=diagnoses)


def run_test(
    problem: Problem,
    null_k: int | None,
    n_boot: int,
    random_seed: Seed,
    cores: int | None,
    progressbar: bool,
) -> LikelihoodRatioTest:
    support.require(problem, "A likelihood-ratio test")
    nested, n_boot = problem.spec.mixing.nested_ks, repetitions("n_boot", n_boot)
    if problem.k == 1:
        raise ValueError("The model must have k of 2 or more to be tested against fewer.")
    null_k = nested[-1] if null_k is None else whole_number("null_k", null_k)
    if null_k >= problem.k:
        raise ValueError(f"null_k must be below the model's k={problem.k}, not {null_k}.")
    if null_k not in nested:
        raise ValueError(
            "With integrated proportions null_k must be 1. Models with more components have "
            "priors of their own, and are not nested."
        )
    fits = [fit_for_test(each) for each in (problem.with_k(null_k), problem)]
    return compare_fits(fits[0], fits[1], n_boot, generator(random_seed), cores, progressbar)


def lr_test(
    model: Mixture,
    null_k: int | None = None,
    n_boot: int = 999,
    *,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> LikelihoodRatioTest:
    """Test fewer components against the model's, on data drawn from the smaller fit.

    The data and each replicate get the same search, with 30 k starts.

    Args:
        model: The larger model.
        null_k: By default one fewer. With integrated proportions it can only be 1.
        n_boot: How many replicates.
        random_seed: A seed gives the same result on any number of cores.
        cores: How many processes. By default all cores are used if the work proves long.
        progressbar: Whether long work shows a bar.

    Returns:
        The test, with its `statistic`, its `pvalue`, the `replicates` and both fits.

    References:
        McLachlan (1987), On bootstrapping the likelihood ratio test statistic for the number of
        components in a normal mixture, Applied Statistics 36.

    Examples:
        >>> import pymixreg as pmr
        >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), shared=["sigma"])
        >>> test = pmr.lr_test(model, n_boot=19, random_seed=1)
        >>> round(test.statistic, 1), test.pvalue
        (122.6, 0.05)
    """
    test = run_test(problem_of(model), null_k, n_boot, random_seed, cores, progressbar)
    warn(test._diagnoses)
    return test
