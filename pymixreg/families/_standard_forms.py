"""Distributions in which a response, or its log, is a shifted and stretched standard variable.

Their tails are then as simple as their densities, which is what censoring needs.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from pymixreg._arrays import Namespace, Tensor


class StandardForm(ABC):
    """The log density of the standard variable z, and the logs of its two tails."""

    @abstractmethod
    def log_density(self, xp: Namespace, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor: ...

    @abstractmethod
    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor: ...


class StandardNormal(StandardForm):
    def log_density(self, xp: Namespace, z: Tensor) -> Tensor:
        return -0.5 * z**2 - 0.5 * math.log(2 * math.pi)

    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.log_ndtr(z)

    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor:
        return xp.log_ndtr(-z)


class SmallestExtreme(StandardForm):
    """The distribution of the log of a standard exponential."""

    def log_density(self, xp: Namespace, z: Tensor) -> Tensor:
        return self.log_survival(xp, z) + xp.minimum(z, 1e6)

    def log_cdf(self, xp: Namespace, z: Tensor) -> Tensor:
        cumulative_hazard = xp.exp(xp.minimum(xp.maximum(z, -300.0), 6.5))
        return xp.log(-xp.expm1(-cumulative_hazard)) + xp.where(z < -300.0, z + 300.0, 0.0)

    def log_survival(self, xp: Namespace, z: Tensor) -> Tensor:
        return -xp.exp(xp.minimum(z, 300.0))


@dataclass(frozen=True)
class Standardisation:
    """z is (y - eta[0]) times exp(sign × eta[1]), with log y in place of y if `of_log`."""

    form: StandardForm
    of_log: bool
    sign: float

    def z(self, xp: Namespace, y: Tensor, *eta: Tensor) -> Tensor:
        return ((xp.log(y) if self.of_log else y) - eta[0]) * xp.exp(self.sign * eta[1])

    def log_density(self, xp: Namespace, y: Tensor, *eta: Tensor) -> Tensor:
        value = self.form.log_density(xp, self.z(xp, y, *eta)) + self.sign * eta[1]
        return value - xp.log(y) if self.of_log else value
