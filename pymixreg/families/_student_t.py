"""Regressions with Student's t errors."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymixreg._arguments import number_between
from pymixreg._arrays import Array, Namespace, Tensor
from pymixreg._components.regression.distribution import (
    AuxiliaryParameter,
    Derivatives,
    Distribution,
    Scales,
)
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._components.regression.scales import location_and_sigma
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.priors import GammaPrior
from pymixreg.families._options import RegressionOptions

_LEAST_NU = 1.0
"""The Cauchy. With fewer degrees of freedom, a component can collapse onto a single row."""
_MOST_NU = 200.0
"""No data can tell a t with more from the normal."""
_TYPICAL_NU = 5.0
"""EM starts from tails that already resist outliers."""


@dataclass(frozen=True)
class StudentT(RegressionOptions):
    """Heavy-tailed errors. Its parameters are `coef`, `sigma` and `nu`.

    Args:
        nu: Fixed degrees of freedom. By default, and with `family="t"`, EM estimates them
            between 1 and 200.
    """

    nu: float | None = None

    _shareable = ("sigma", "nu")
    _varying = ("sigma",)

    def __post_init__(self) -> None:
        if self.nu is not None:
            number_between("nu", self.nu)

    def _distribution(self, table: Table) -> Distribution:
        return StudentTDistribution(self.nu)


@dataclass(frozen=True)
class StudentTDistribution(Distribution):
    fixed_nu: float | None

    name = "t"
    least_squares = True
    expects_far_values = True

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        mean, log_sigma, log_nu = eta
        z, nu = (row.y - mean) * xp.exp(-log_sigma), xp.exp(log_nu)
        log_constant = (
            xp.gammaln((nu + 1) / 2) - xp.gammaln(nu / 2) - (log_nu + math.log(math.pi)) / 2
        )
        return (log_constant - log_sigma) - (nu + 1) / 2 * xp.log1p(z**2 * (1 / nu))

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        """These curvatures make the M-step weighted least squares, which needs a third the work."""
        mean, log_sigma, log_nu = eta
        inverse, nu = xp.exp(-log_sigma), xp.exp(log_nu)
        z = (row.y - mean) * inverse
        # The t is a normal with a random precision, and this is its expectation for each row.
        precision = (nu + 1) / (nu + z**2)
        stretch = precision * z**2 - 1
        digammas = xp.digamma((nu + 1) / 2) - xp.digamma(nu / 2)
        trigammas = xp.trigamma(nu / 2) - xp.trigamma((nu + 1) / 2)
        tails = (nu * (digammas - xp.log1p(z**2 * (1 / nu))) + stretch) * 0.5
        curvatures = {
            (0, 0): precision * inverse**2,
            (1, 1): 2 * nu / (nu + 3),
            (2, 2): nu**2 * (trigammas / 4 - (nu + 5) / (2 * nu * (nu + 1) * (nu + 3))),
        }
        return Derivatives([precision * z * inverse, stretch, tails], curvatures)

    def mean(self, *eta: Array) -> Array:
        return eta[0]

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return eta[0] + np.exp(eta[1]) * rng.standard_t(np.exp(eta[2]))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        from scipy import stats

        return Frozen(stats.t, np.exp(eta[2]), eta[0], np.exp(eta[1]))

    def spread(self, row: Observed, *eta: Array) -> Array:
        """A t has its sigma even where it has no standard deviation."""
        return np.exp(eta[1])

    def linked(self, row: Observed) -> Array:
        return row.y

    def scales(self, rows: Rows, linked: Array) -> Scales:
        prior = partial(GammaPrior.alike, 2.0, 0.1 * _TYPICAL_NU, 1.0)
        nu = AuxiliaryParameter(
            "nu", _TYPICAL_NU, prior, bounds=(_LEAST_NU, _MOST_NU), fixed=self.fixed_nu
        )
        scales = location_and_sigma(rows, linked)
        return replace(scales, auxiliaries=(*scales.auxiliaries, nu))
