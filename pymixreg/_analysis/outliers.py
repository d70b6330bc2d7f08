"""Aitkin and Rubin's test for outliers."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._analysis.lr_test import LikelihoodRatioTest, run_test
from pymixreg._api.building import build
from pymixreg._api.sampling import draw_posterior, sampling_options
from pymixreg._arguments import Seed, generator, one_of
from pymixreg._arrays import Array
from pymixreg._diagnoses import warn
from pymixreg._inference import predictions
from pymixreg._messages import counted, listing
from pymixreg._model.problem import Problem
from pymixreg._plots import analyses
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.posterior import Posterior
from pymixreg._results.printing import Line
from pymixreg.families._wider_outliers import WiderOutliers
from pymixreg.mixing._integrated import Integrated, IntegratedBeta

_UNIFORM = IntegratedBeta(1, 1)
_LIKE_HEIGHT = 3.0
"""In log-likelihood. A maximum this near to the best has over a twentieth of its likelihood."""
_LEVEL = 0.05
"""The conventional level, which only the printed sentence uses."""


@dataclass(frozen=True, repr=False, eq=False)
class OutlierTest(LikelihoodRatioTest):
    """The result of `outlier_test`: a likelihood-ratio test, and more.

    Attributes:
        kind: `"shift"` or `"scale"`.
        probabilities: Each row's probability of being an outlier at the estimates, supposing that
            there is a second component.
        posterior: With `bayes=True`, that of the model with outliers.
        bayes_factor: With `bayes=True`, for outliers against none.
        posterior_probabilities: With `bayes=True`, `probabilities` averaged over the posterior.
    """

    kind: str
    probabilities: pd.Series
    posterior: Posterior | None = None
    bayes_factor: float | None = None
    posterior_probabilities: pd.Series | None = None

    @property
    def outliers(self) -> pd.Index:
        """The rows whose probability is above one half: with `bayes=True`, the posterior one."""
        return self.probabilities.index[self._best_probabilities > 0.5]

    @property
    def _best_probabilities(self) -> Array:
        averaged = self.posterior_probabilities
        return (self.probabilities if averaged is None else averaged).to_numpy()

    def _rivals(self) -> dict[tuple[Hashable, ...], float]:
        """The rows that each maximum of like height names, and how far it is below the best."""
        problem, solution = self.fit._problem, self.fit._estimate.solution
        rivals: dict[tuple[Hashable, ...], float] = {}
        for optimum in solution.kept:
            if (shortfall := solution.best.objective - optimum.objective) < _LIKE_HEIGHT:
                params = problem.spec.layout.unpack(optimum.free)
                labels = problem.spec.infer(problem.table.rows, params)
                rows = tuple(problem.table.index[labels.responsibilities[1] > 0.5])
                rivals.setdefault(rows, shortfall)
        return {rows: each for rows, each in rivals.items() if rows and rows != (*self.outliers,)}

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot the rows, with the probability beside each likely outlier.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        title = f"Outliers by {self.kind}: p = {self.pvalue:.3g}"
        return analyses.outliers(ax, self.fit._problem.table, self._best_probabilities, title)

    def _report(self) -> tuple[list[Line], None]:
        lines, rows = super()._report()[0], self.outliers
        verdict = "There is" if self.pvalue <= _LEVEL else "There is no clear"
        lines.append(f"{verdict} evidence of outliers by {self.kind} at the {_LEVEL:.0%} level.")
        if len(rows):
            lead = "The likely outliers are" if self.pvalue <= _LEVEL else "The most suspect are"
            source = "" if self.posterior is None else ", by the posterior"
            lines.append(f"{lead} {counted(len(rows), 'row')}{source}: {listing(rows, len(rows))}.")
        for others, shortfall in self._rivals().items():
            which = (
                f"A maximum {shortfall:.2g} lower in log-likelihood"
                if shortfall
                else "The best maximum"
            )
            named = f"{counted(len(others), 'row')}: {listing(others, len(others))}"
            lines.append(f"{which} names instead {named}.")
        if self.bayes_factor is not None:
            lines.append(f"The Bayes factor for outliers against none is {self.bayes_factor:.3g}.")
        return lines, None


def outlier_problem(formula: str, data: Any, prior: Any, kind: str) -> Problem:
    if not isinstance(prior, Integrated):
        raise TypeError(f"prior must be a pmr.mixing.IntegratedBeta, not {prior!r}.")
    if one_of("kind", kind, ("shift", "scale")) == "scale":
        return build(formula, data, 2, WiderOutliers(), prior, ["coef"])
    design = build(formula, data, 1, "normal", None, ()).table.encoder.design
    if design is None or "Intercept" not in design.terms:
        raise ValueError("kind='shift' needs an intercept in the formula.")
    shared = ["sigma", *(term for term in design.terms if term != "Intercept")]
    return build(formula, data, 2, "normal", prior, shared)


def outlier_test(
    formula: str,
    data: Any,
    prior: IntegratedBeta = _UNIFORM,
    kind: str = "shift",
    n_boot: int = 999,
    *,
    bayes: bool = False,
    sample_options: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> OutlierTest:
    """Test a sample or a normal regression for a second, smaller component of outliers.

    Args:
        formula: `"y ~ 1"` for a sample, or a regression.
        data: As for `Mixture`.
        prior: On the proportion of ordinary rows, which is integrated out.
        kind: `"shift"` gives the outliers their own intercept, and `"scale"` their own, larger
            sigma. All else is shared.
        n_boot: Replicates for the p-value.
        bayes: Also sample, under the default priors, for the Bayes factor and the
            probabilities averaged over the posterior.
        sample_options: Keywords for that `sample`.
        random_seed: A seed gives the same result on any number of cores.
        cores: How many processes fit the replicates.
        progressbar: Whether long work shows a bar.

    Returns:
        The test, with its `pvalue`, each row's `probabilities` and the likely `outliers`.

    References:
        Aitkin and Rubin (1985), Estimation and hypothesis testing in finite mixture models,
        Journal of the Royal Statistical Society B 47.

    Examples:
        >>> import pymixreg as pmr
        >>> darwin = pmr.datasets.load("darwin")
        >>> test = pmr.outlier_test("difference ~ 1", darwin, n_boot=9, random_seed=1)
        >>> round(test.statistic, 1), darwin["difference"][test.outliers].tolist()
        (5.2, [-67, -48])
    """
    problem, rng = outlier_problem(formula, data, prior, kind), generator(random_seed)
    test = run_test(problem, 1, n_boot, rng, cores, progressbar)
    diagnoses = [*problem.table.diagnoses, *test._diagnoses]
    values = {field.name: getattr(test, field.name) for field in fields(test)}
    result = OutlierTest(
        **values, kind=kind, probabilities=test.fit.responsibilities()[1].rename("outlier")
    )
    if bayes:
        options = sampling_options(**(sample_options or {}))
        null, posterior = (
            draw_posterior(f._problem, f, None, options, rng) for f in (test.null_fit, test.fit)
        )
        log_factor = float(posterior.log_evidence()) - float(null.log_evidence())
        # Component 1 is the outliers by definition, so every draw counts as it is.
        every = predictions.responsibilities(problem.spec, problem.table.rows, posterior._all_draws)
        averaged = pd.Series(every[1], problem.table.index, name="outlier")
        factor = float(np.exp(min(log_factor, 700)))
        result = replace(
            result, posterior=posterior, bayes_factor=factor, posterior_probabilities=averaged
        )
        diagnoses += posterior._diagnoses
    # A wild value is what this test is for, and without outliers their component is spare.
    expected = "wild_value", "poorly_identified"
    warn(diagnoses := [each for each in diagnoses if each.code not in expected])
    return replace(result, _diagnoses=diagnoses)
