"""How much a test of two components owes to its prior, and what the likelihood alone says."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymixreg._analysis.lr_test import correlation, gain
from pymixreg._api import fitting
from pymixreg._api.mixture import Mixture, problem_of
from pymixreg._arguments import probability
from pymixreg._arrays import Array, Params
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.scales import project
from pymixreg._em.loop import Stopping, guarded, iterate
from pymixreg._model import support
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.specification import Specification
from pymixreg._plots import analyses
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.printing import Line, Printable
from pymixreg.mixing._independent import Varying
from pymixreg.mixing._integrated import IntegratedBeta

_SHAPES = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0)
"""The default grid of Beta priors, from U-shaped through uniform to peaked."""


@dataclass(frozen=True, repr=False, eq=False)
class PriorSensitivity(Printable):
    """The result of `prior_sensitivity`.

    Attributes:
        table: For each `a` and `b`, the `statistic`, its `chi2_pvalue` and the `correlation`.
    """

    table: pd.DataFrame

    def _wide(self) -> pd.DataFrame:
        return self.table.pivot(index="b", columns="a", values="statistic")

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot the statistic at each prior.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        return analyses.prior_sensitivity(ax, self._wide())

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        return ["The likelihood-ratio statistic under IntegratedBeta(a, b)"], self._wide()


def prior_sensitivity(
    model: Mixture, a: Sequence[float] = _SHAPES, b: Sequence[float] = _SHAPES
) -> PriorSensitivity:
    """Test one component against two under a grid of `IntegratedBeta(a, b)` priors.

    The defaults give Aitkin and Rubin's Table 1. A model that has such a prior keeps its `lower`.

    Args:
        model: A model with k=2, whose proportions are the same for all rows.
        a: The values of the prior's first shape.
        b: Those of its second.

    Returns:
        A `table` of the statistic under each prior, and `plot()`.

    Examples:
        >>> import pymixreg as pmr
        >>> model = pmr.Mixture("difference ~ 1", pmr.datasets.load("darwin"), shared=["sigma"])
        >>> pmr.prior_sensitivity(model, a=[1, 2], b=[1]).table["statistic"].round(2).tolist()
        [5.2, 5.72]
    """
    problem = problem_of(model)
    rows = support.rows_for(problem, "A posterior", "A likelihood-ratio test")
    lower = getattr(problem.mixing_options, "lower", 0.5)
    if problem.k != 2 or isinstance(problem.spec.mixing, Varying):
        raise ValueError("model must have k=2, and proportions that are the same for all rows.")
    ordinary = replace(problem, spec=problem.spec.ordinary)
    null, plain = (
        fitting.fit(each, checked=False)._estimate for each in (ordinary.with_k(1), ordinary)
    )
    records = []
    for shapes in itertools.product(a, b):
        mixing = IntegratedBeta(*shapes, lower)._bind(problem.table, 2)
        each = replace(problem, spec=Specification(problem.spec.components, mixing))
        statistic = gain(null.solution, fitting.fit(each, checked=False)._estimate.solution)
        pvalue = special.chdtrc(each.spec.layout.size - null.problem.spec.layout.size, statistic)
        records.append(
            (
                *shapes,
                statistic,
                pvalue,
                correlation(each, plain.params) if rows.y.ndim == 1 else np.nan,
            )
        )
    return PriorSensitivity(
        pd.DataFrame(records, columns=["a", "b", "statistic", "chi2_pvalue", "correlation"])
    )


@dataclass(frozen=True, repr=False, eq=False)
class ProfileLikelihood(Printable):
    """The result of `profile_likelihood`.

    Attributes:
        table: For each `shift` and `proportion`, the greatest `loglik`.
    """

    table: pd.DataFrame

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot contours of the likelihood, relative to its greatest.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        return analyses.profile_likelihood(ax, self.table)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        return ["The profile likelihood's highest points"], self.table.nlargest(5, "loglik")


def profile_likelihood(
    model: Mixture, shifts: Any = None, proportions: Any = None
) -> ProfileLikelihood:
    """Maximise over all but the shift between two components and the upper one's proportion.

    Args:
        model: A regression with k=2 in which all but the intercept is shared, as in Aitkin and
            Rubin's Figure 1.
        shifts: Differences of the intercepts. By default 30, up to the range of the residuals.
        proportions: By default 25, from 0.01 to 0.99.

    Returns:
        A `table` of the greatest log-likelihood at each shift and proportion, and `plot()`.

    Examples:
        >>> import pymixreg as pmr
        >>> model = pmr.Mixture("difference ~ 1", pmr.datasets.load("darwin"), shared=["sigma"])
        >>> profile = pmr.profile_likelihood(model, shifts=[0, 90], proportions=[0.87])
        >>> profile.table["loglik"].round(1).tolist()
        [-75.2, -71.8]
    """
    problem = problem_of(model)
    spec, rows = (
        problem.spec.ordinary,
        support.rows_for(problem, "A posterior", "A profile likelihood"),
    )
    family, layout = spec.components, spec.layout
    one = fitting.fit(replace(problem, spec=spec).with_k(1), checked=False)._estimate
    if (
        not isinstance(family, Regression)
        or spec.k != 2
        or not family.is_plain
        or family.design.centred
        or layout.size != len(one.free) + 2
        or family.design.terms[family.design.shared.argmin()] != "Intercept"
    ):
        raise ValueError("model must be a regression with k=2 that shares all but the intercept.")
    shifts = (
        np.linspace(0, np.ptp(family.features(rows)), 30) if shifts is None else np.ravel(shifts)
    )
    levels = np.linspace(0.01, 0.99, 25) if proportions is None else np.ravel(proportions)
    # With every term shared, EM moves the two lines together and so keeps their shift.
    together = replace(family, design=replace(family.design, shared=np.ones(len(rows.X), bool)))
    constant = project(rows, np.ones(rows.n_rows))

    likelihood = likelihood_of(spec, rows)
    of_one_line = likelihood_of(replace(spec, components=together), rows)

    def step(state: Array) -> tuple[float, Array]:
        params, sums, tied = layout.unpack(state), likelihood.sums(state), of_one_line.spec.layout
        moved = tied.unpack(of_one_line.update(tied.pack(params), sums))
        moved["coef"] = moved["coef"] + params["coef"] - params["coef"][0]
        return sums["loglik"], layout.pack(moved | {"proportions": params["proportions"]})

    def profile(shift: float, upper: float) -> float:
        logliks = []
        for centre in {0.0, 1 - probability("proportions", upper), 1.0}:
            params: Params = {
                name: np.repeat(value, 2, axis=0) for name, value in one.params.items()
            }
            params["proportions"] = np.array([upper, 1 - upper])
            params["coef"] += np.outer([centre * shift, (centre - 1) * shift], constant)
            logliks.append(
                iterate(
                    guarded(step), layout.pack(params), Stopping(1e-5, 500, True, True)
                ).objective
            )
        return float(np.nanmax(logliks))

    records = [
        (*point, profile(*point)) for point in itertools.product(shifts.tolist(), levels.tolist())
    ]
    return ProfileLikelihood(pd.DataFrame(records, columns=["shift", "proportion", "loglik"]))
