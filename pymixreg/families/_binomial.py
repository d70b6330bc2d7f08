"""Binomial regressions with a logit link."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import project
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, is_count, require


@dataclass(frozen=True)
class Binomial(RegressionOptions):
    """Successes out of `trials`, or 0/1 without it; the same as `family="binomial"`.

    The link is the logit, and the parameter is `coef`. Predictions and bands are probabilities.
    """

    _takes_trials = True

    def _check(self, table: Table) -> None:
        y, trials = table.rows.y, table.rows.trials
        if trials is None:
            require(table, (y == 0) | (y == 1), "be 0 or 1 without trials=")
            return
        table.refuse_rows(~is_count(trials) | (trials == 0), "trials must be a whole number from 1")
        require(table, is_count(y) & (y <= trials), "be a whole number from 0 to its trials")

    def _distribution(self, table: Table) -> Distribution:
        return BinomialDistribution()


class BinomialDistribution(Distribution):
    name = "binomial"
    discrete = True
    support = 0.0, 1.0
    expects_far_values = True

    def greatest(self, row: Observed) -> Tensor:
        return 1.0 if row.trials is None else row.trials

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        y, trials = row.y, self.greatest(row)
        density = y * eta[0] - trials * xp.softplus(eta[0])
        if row.trials is None:
            return density
        return density + (xp.gammaln(trials + 1) - xp.gammaln(y + 1) - xp.gammaln(trials - y + 1))

    def mean(self, *eta: Array) -> Array:
        return special.expit(eta[0])

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return rng.binomial(np.asarray(self.greatest(row), dtype=np.int64), self.mean(*eta))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.binom, self.greatest(row), self.mean(*eta))

    def linked(self, row: Observed) -> Array:
        return special.logit((row.y + 0.5) / (self.greatest(row) + 1))

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return Scales(project(rows, linked))
