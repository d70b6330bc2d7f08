"""Distributions in which a response, or its log, is a shifted and stretched standard variable.

Their tails are then as simple as their densities, which is what censoring needs.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

from pymixreg._arrays import Namespace, Tensor
from pymixreg._components.regression.distribution import Derivatives

Curve: TypeAlias = tuple[Tensor, Tensor, Tensor]
"""A log density or log probability, its slope in z, and minus its second derivative."""
_FAR = 100.0
"""In deviations. Further into the tail, a series is more accurate than the ratio of two logs."""


class StandardForm(ABC):
    @abstractmethod
    def density(self, xp: Namespace, z: Tensor) -> Curve: ...

    @abstractmethod
    def below(self, xp: Namespace, z: Tensor) -> Curve: ...

    @abstractmethod
    def above(self, xp: Namespace, z: Tensor) -> Curve: ...


class StandardNormal(StandardForm):
    def density(self, xp: Namespace, z: Tensor) -> Curve:
        return -0.5 * z**2 - 0.5 * math.log(2 * math.pi), -z, 1.0

    def below(self, xp: Namespace, z: Tensor) -> Curve:
        near, r = xp.maximum(z, -_FAR), -1 / xp.minimum(z, -_FAR)
        # Far out, the hazard exceeds -z by so little that only a series can give the excess.
        excess = r * (1 + r**2 * (-2 + r**2 * (10 - 74 * r**2)))
        log_tail = xp.log_ndtr(z)
        hazard = xp.exp(self.density(xp, near)[0] - xp.where(z < -_FAR, 0.0, log_tail))
        hazard = xp.where(z < -_FAR, excess - z, hazard)
        return log_tail, hazard, hazard * xp.where(z < -_FAR, excess, hazard + z)

    def above(self, xp: Namespace, z: Tensor) -> Curve:
        value, slope, curvature = self.below(xp, -z)
        return value, -slope, curvature


class SmallestExtreme(StandardForm):
    """The distribution of the log of a standard exponential."""

    def density(self, xp: Namespace, z: Tensor) -> Curve:
        value, slope, curvature = self.above(xp, z)
        return value + xp.minimum(z, 1e6), slope + 1, curvature

    def below(self, xp: Namespace, z: Tensor) -> Curve:
        t = xp.exp(xp.minimum(xp.maximum(z, -300.0), 6.5))
        slope = t / xp.expm1(t)
        value = xp.log(-xp.expm1(-t)) + xp.minimum(z + 300.0, 0.0)
        return value, slope, slope * (t + slope - 1)

    def above(self, xp: Namespace, z: Tensor) -> Curve:
        t = xp.exp(xp.minimum(z, 300.0))
        return -t, -t, t


@dataclass(frozen=True)
class Standardisation:
    """z is (y - eta[0]) times exp(sign × eta[1]), with log y in place of y if `of_log`."""

    form: StandardForm
    of_log: bool
    sign: float

    def z(self, xp: Namespace, y: Tensor, *eta: Tensor) -> Tensor:
        return ((xp.log(y) if self.of_log else y) - eta[0]) * xp.exp(self.sign * eta[1])

    def log_density(self, xp: Namespace, y: Tensor, *eta: Tensor) -> Tensor:
        value = self.form.density(xp, self.z(xp, y, *eta))[0] + self.sign * eta[1]
        return value - xp.log(y) if self.of_log else value

    def derivatives(
        self, xp: Namespace, z: Tensor, curve: Curve, exact: Tensor, *eta: Tensor
    ) -> Derivatives:
        """`exact` is 1 for a density and 0 for a tail. The curvature is Gauss and Newton's."""
        (_, slope, bend), by_mean = curve, -xp.exp(self.sign * eta[1])
        scores = [slope * by_mean, self.sign * (slope * z + exact)]
        curvatures = {
            (0, 0): bend * by_mean**2,
            (1, 0): bend * z * (self.sign * by_mean),
            (1, 1): bend * z**2 + exact,
        }
        return Derivatives(scores, curvatures)
