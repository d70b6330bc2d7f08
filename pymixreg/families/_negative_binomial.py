"""Negative-binomial regressions, for counts that vary more than a Poisson would."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import AuxiliaryParameter, Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import project
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.priors import GammaPrior
from pymixreg.families._counts import CountDistribution
from pymixreg.families._options import RegressionOptions, is_count, require
from pymixreg.families._poisson import LOG_LARGEST_MEAN, draw_counts

_TYPICAL_SHAPE = 2.0
"""EM starts from marked overdispersion, from which it can move either way."""
_LEAST_SHAPE = 1e-6
"""A smaller shape gives nothing but zeros."""
_MOST_SHAPE = 1e6
"""Over the mean count. The variance is then the Poisson's to six digits."""
_STIRLING = 100.0
"""Above this shape, a difference of two log gammas would lose the digits that matter."""


@dataclass(frozen=True)
class NegativeBinomial(RegressionOptions):
    _shareable = _varying = ("shape",)

    def _check(self, table: Table) -> None:
        require(table, is_count(table.rows.y), "be a whole number from 0 up")

    def _distribution(self, table: Table) -> Distribution:
        return NegativeBinomialDistribution()


class NegativeBinomialDistribution(CountDistribution):
    """The variance is mean + mean² / shape."""

    name = "negative binomial"

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        y, log_mean, shape = row.y, xp.minimum(eta[0], LOG_LARGEST_MEAN), xp.exp(eta[1])
        # This is the log of shape (shape + 1) ... (shape + y - 1) / shape^y.
        q, inverse = shape / (shape + y), 1 / shape
        series = (y + (shape - 0.5)) * xp.log1p(y * inverse) - y
        series += (q - 1) * (inverse / 12) - (q**3 - 1) * (inverse**3 / 360)
        direct = xp.gammaln(y + shape) - xp.gammaln(shape) - y * eta[1]
        rising = xp.where(shape > _STIRLING, series, direct)
        kernel = y * log_mean - (y + shape) * xp.softplus(log_mean - eta[1])
        return rising + kernel - xp.gammaln(y + 1)

    def log_zero(self, xp: Namespace, *eta: Tensor) -> Tensor:
        return -xp.exp(eta[1]) * xp.softplus(xp.minimum(eta[0], LOG_LARGEST_MEAN) - eta[1])

    def mean(self, *eta: Array) -> Array:
        return np.exp(np.minimum(eta[0], LOG_LARGEST_MEAN))

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        shape = np.exp(eta[1])
        return draw_counts(rng, rng.gamma(shape, self.mean(*eta) / shape))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.nbinom, np.exp(eta[1]), special.expit(eta[1] - eta[0]))

    def linked(self, row: Observed) -> Array:
        return np.log(row.y + 0.5)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        most = _MOST_SHAPE * max(1.0, float(np.average(rows.y, weights=rows.row_weights)))
        # The excess coefficient of variation, 1 / sqrt(shape), has a standard exponential prior.
        prior = partial(GammaPrior.alike, 1.0, _TYPICAL_SHAPE**-0.5, -0.5)
        limit = (
            "at the Poisson limit: its counts show no overdispersion, so its shape is only the "
            "largest that is allowed. The other estimates are those of a Poisson, and are usable"
        )
        shape = AuxiliaryParameter(
            "shape", _TYPICAL_SHAPE, prior, bounds=(_LEAST_SHAPE, most), limit=limit
        )
        return Scales(project(rows, linked), 1.0, (shape,))
