"""Distributions in which a response, or its log, is a shifted and stretched standard variable.

Their tails are then as simple as their densities, which is what censoring needs.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg.families._poisson import LOG_LARGEST_MEAN


class StandardForm(ABC):
    """The log density of the standard variable z, and the logs of its two tails."""

    @abstractmethod
    def log_density(self, xp: Namespace, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor: ...

    @abstractmethod
    def outlasted_by(self, log_share: Array) -> Array:
        """The inverse of `log_survival`."""


class StandardNormal(StandardForm):
    def log_density(self, xp: Namespace, z: Tensor) -> Tensor:
        return -0.5 * z**2 - 0.5 * math.log(2 * math.pi)

    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.log_ndtr(z)

    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.log_ndtr(-z)

    def outlasted_by(self, log_share: Array) -> Array:
        return -special.ndtri_exp(log_share)


class SmallestExtreme(StandardForm):
    """The distribution of the log of a standard exponential."""

    def log_density(self, xp: Namespace, z: Tensor) -> Tensor:
        return self.log_survival(xp, z) + xp.minimum(z, 1e6)

    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor:
        cumulative_hazard = xp.exp(xp.minimum(xp.maximum(z, -300.0), 6.5))
        return xp.log(-xp.expm1(-cumulative_hazard)) + xp.where(z < -300.0, z + 300.0, 0.0)

    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor:
        return -xp.exp(xp.minimum(z, 300.0))

    def outlasted_by(self, log_share: Array) -> Array:
        return np.log(-log_share)


class StandardLogistic(StandardForm):
    def log_density(self, xp: Namespace, z: Tensor) -> Tensor:
        return self.log_cdf(xp, z) + self.log_survival(xp, z)

    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor:
        return -xp.softplus(-z)

    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor:
        return -xp.softplus(z)

    def outlasted_by(self, log_share: Array) -> Array:
        return np.log(-np.expm1(log_share)) - log_share


@dataclass(frozen=True)
class Standardisation:
    """z is (y - eta[0]) times exp(sign × eta[1]), with log y in place of y if `of_log`.

    With a `sign` of 0, there is no `eta[1]`.
    """

    form: StandardForm
    of_log: bool
    sign: float

    def log_stretch(self, *eta: Tensor) -> Tensor:
        return self.sign * eta[1] if self.sign else 0.0

    def stretch(self, xp: Namespace, *eta: Tensor) -> Tensor:
        return xp.exp(self.log_stretch(*eta)) if self.sign else 1.0

    def z(self, xp: Namespace, y: Tensor, *eta: Tensor) -> Tensor:
        return ((xp.log(y) if self.of_log else y) - eta[0]) * self.stretch(xp, *eta)

    def log_density(self, xp: Namespace, y: Tensor, *eta: Tensor) -> Tensor:
        value = self.form.log_density(xp, self.z(xp, y, *eta)) + self.log_stretch(*eta)
        return value - xp.log(y) if self.of_log else value

    def log_survival(self, y: Array, *eta: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.form.log_survival(NUMPY, self.z(NUMPY, y, *eta))

    def outlasted_by(self, log_share: Array, *eta: Array) -> Array:
        """The inverse of `log_survival`."""
        y = eta[0] + self.form.outlasted_by(log_share) / self.stretch(NUMPY, *eta)
        return np.exp(y.clip(-LOG_LARGEST_MEAN, LOG_LARGEST_MEAN)) if self.of_log else y
