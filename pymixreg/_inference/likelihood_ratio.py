"""The likelihood ratio of two models, on the data and on replicates from the smaller one."""

from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Params
from pymixreg._data.roles import OBSERVED
from pymixreg._data.rows import Rows
from pymixreg._em.estimate import Estimate
from pymixreg._em.fitting import Solution
from pymixreg._em.search import default_starts, search
from pymixreg._em.steps import Settings
from pymixreg._inference.resampling import REPLICATE_TOL
from pymixreg._messages import UnsupportedError
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification

TIE = 1e-3
"""Fits that end at the null differ from it by less than this, which is the error of stopping."""


def gain(null: Solution, alternative: Solution) -> float:
    """With no retained maximum, the larger model has nothing to show over the null within it."""
    if alternative.best.verdict is not None:
        return 0.0
    statistic = 2 * (alternative.best.objective - null.best.objective)
    return statistic if statistic > TIE else 0.0


@dataclass(frozen=True, eq=False)
class NullReplicate:
    """Called with a generator, it gives the statistic of data from the null, or NaN if it fails."""

    null: Specification
    alternative: Specification
    null_rows: Rows
    rows: Rows
    """The same rows with the predictors of the alternative."""
    params: Params

    @classmethod
    def of(cls, null: Estimate, alternative: Problem) -> "NullReplicate":
        support.require(alternative, "A likelihood-ratio test")
        own, rows = (each.table.expanded().rows for each in (null.problem, alternative))
        return cls(null.problem.spec, alternative.spec, own, rows, null.params)

    def __call__(self, rng: np.random.Generator) -> float:
        drawn = self.null.simulate(self.null_rows, self.params, rng)[0]
        rows = replace(self.rows, **{name: getattr(drawn, name) for name in (*OBSERVED, "labels")})
        if rows.steps is not None and drawn.steps is not None:
            rows = replace(rows, steps=replace(rows.steps, labels=drawn.steps.labels))
        settings = Settings(tol=REPLICATE_TOL)
        try:
            null = search(self.null, drawn, settings, rng, default_starts(self.null), False)
        except UnsupportedError:
            return np.nan
        # The data's own null may be spurious too, and is then used as it is.
        if null.best.verdict is not None and null.best.verdict.kind != "spurious":
            return np.nan
        budget = default_starts(self.alternative)
        try:
            return gain(null, search(self.alternative, rows, settings, rng, budget, False))
        except UnsupportedError:
            return 0.0
