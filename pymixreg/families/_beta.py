"""Beta regressions for shares, with a logit link (Ferrari and Cribari-Neto, 2004)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution, Scales
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import project, relative_precision
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._options import RegressionOptions, require

_LARGEST_LOGIT = 100.0
"""Beyond this, the smaller shape of the beta would underflow in its log gamma."""


@dataclass(frozen=True)
class Beta(RegressionOptions):
    _shareable = _varying = ("precision",)

    def _check(self, table: Table) -> None:
        require(table, (table.rows.y > 0) & (table.rows.y < 1), "lie strictly between 0 and 1")

    def _distribution(self, table: Table) -> Distribution:
        return BetaDistribution()

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        return 0.3, 0.6


class BetaDistribution(Distribution):
    """The variance is mean (1 - mean) / (1 + precision)."""

    name = "beta"
    expects_far_values = True
    support = 0.0, 1.0

    def _shapes(self, xp: Namespace, *eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logit = xp.minimum(xp.maximum(eta[0], -_LARGEST_LOGIT), _LARGEST_LOGIT)
        precision = xp.exp(eta[1])
        return precision * xp.expit(logit), precision * xp.expit(-logit), precision

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        a, b, precision = self._shapes(xp, *eta)
        log_constant = xp.gammaln(precision) - xp.gammaln(a) - xp.gammaln(b)
        return log_constant + (a - 1) * xp.log(row.y) + (b - 1) * xp.log1p(-row.y)

    def mean(self, *eta: Array) -> Array:
        return special.expit(eta[0])

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        drawn = rng.beta(*self._shapes(NUMPY, *eta)[:2])
        return drawn.clip(np.finfo(float).tiny, np.nextafter(1.0, 0.0))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.beta, *self._shapes(NUMPY, *eta)[:2])

    def above(self, row: Observed, *eta: Array) -> Array:
        """By symmetry, since SciPy's upper tail takes twelve times as long as its lower one."""
        a, b, _ = self._shapes(NUMPY, *eta)
        return special.betainc(b, a, 1 - row.y.clip(0, 1))

    def linked(self, row: Observed) -> Array:
        return special.logit(row.y)

    def scales(self, rows: Rows, linked: Array) -> Scales:
        mean = np.average(rows.y, weights=rows.row_weights)
        variance = np.average((rows.y - mean) ** 2, weights=rows.row_weights)
        typical = float(np.clip(mean * (1 - mean) / max(variance, 1e-300), 1.0, 1e6))
        precision = relative_precision("precision", rows, linked, typical)
        return Scales(project(rows, linked), 1.0, (precision,))
