"""Responses that are known only to lie between two values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Derivatives, Observed
from pymixreg._data.columns import LARGEST
from pymixreg.families._bins import NO_RULE, Bins
from pymixreg.families._standard_forms import Curve, Standardisation
from pymixreg.families._wrapping import Unobserved

_NARROW = 0.01
"""In standard units, times 1 + the slope of the log density. Quadrature is right to 12 digits over
a narrower interval, and so is the difference of two tails over a wider one."""
_GAUSS = 0.5 - 0.5 / math.sqrt(3)
"""Where the first node of the two-point Gauss rule lies in an interval of length 1."""


@dataclass(frozen=True)
class _Terms:
    """A log probability, and what the chain rule needs to carry it to the parameters."""

    value: Tensor
    slopes: tuple[Tensor, Tensor]
    """As both ends shift, and as both are stretched from zero."""
    bends: tuple[Tensor, Tensor, Tensor]
    """Minus the second derivatives: in the shift, in both, and in the stretch."""


def _either(xp: Namespace, condition: Tensor, one: Curve, other: Curve) -> Curve:
    first, second, third = (xp.where(condition, a, b) for a, b in zip(one, other, strict=True))
    return first, second, third


def _by_quadrature(xp: Namespace, standard: Standardisation, z: Tensor, width: Tensor) -> _Terms:
    """The mean density over an interval. With no width, this is the density at z."""
    first, second = z + _GAUSS * width, z + (1 - _GAUSS) * width
    (one, slope, bend), (other, other_slope, _) = (
        standard.form.density(xp, first),
        standard.form.density(xp, second),
    )
    share = xp.expit(one - other)
    value = one + xp.softplus(other - one) - math.log(2)
    shift = share * slope + (1 - share) * other_slope
    stretch = share * slope * first + (1 - share) * other_slope * second + 1
    return _Terms(value, (shift, stretch), (bend, bend * first, bend * first**2 + 1))


def _by_tails(
    xp: Namespace, standard: Standardisation, z: Tensor, width: Tensor, until: Tensor
) -> _Terms:
    """The larger tail less the smaller, on the side where both keep their digits."""
    form, is_closed = standard.form, xp.absolute(until) < LARGEST
    is_above = (until >= LARGEST) | (is_closed & (z + width / 2 > 0))
    near, far = xp.where(is_above, z, z + width), xp.where(is_above, z + width, z)
    (larger, slope, bend), (smaller, far_slope, far_bend) = (
        _either(xp, is_above, form.above(xp, end), form.below(xp, end)) for end in (near, far)
    )
    # Only an interval that is narrow, and so is not served here, has tails closer than this.
    gap = xp.minimum(smaller - larger, -0.1 * _NARROW)
    ratio, rest = xp.where(is_closed, xp.exp(gap), 0.0), xp.where(is_closed, -xp.expm1(gap), 1.0)
    apart = slope - far_slope, slope * near - far_slope * far
    bends = [
        ratio * apart[a] * apart[b] / rest**2
        + (bend * near ** (a + b) - ratio * far_bend * far ** (a + b)) / rest
        for a, b in ((0, 0), (1, 0), (1, 1))
    ]
    slopes = (slope - ratio * far_slope) / rest, (slope * near - ratio * far_slope * far) / rest
    return _Terms(larger + xp.log(rest), slopes, (bends[0], bends[1], bends[2]))


def _closed_end(xp: Namespace, row: Observed) -> Tensor:
    """The upper end, or `y` again if the interval is open."""
    return (
        row.y if row.until is None else xp.where(xp.absolute(row.until) < LARGEST, row.until, row.y)
    )


@dataclass(frozen=True, eq=False)
class IntervalDistribution(Unobserved):
    bins: Bins | None = None

    def _terms(self, xp: Namespace, row: Observed, *eta: Tensor) -> _Terms:
        standard, until = self._standard, row.y if row.until is None else row.until
        length = _closed_end(xp, row) - row.y
        length = xp.log1p(length / row.y) if standard.of_log else length
        z, width = standard.z(xp, row.y, *eta), length * xp.exp(standard.sign * eta[1])
        steepness = 1 + xp.absolute(standard.form.density(xp, z)[1])
        is_narrow = (xp.absolute(until) < LARGEST) & (width * steepness < _NARROW)
        narrow = _by_quadrature(xp, standard, z, xp.where(is_narrow, width, 0.0))
        wide = _by_tails(xp, standard, z, width, until)
        # An exact value has the response's density, and an interval that of z times its length.
        volume = xp.log(xp.where(length > 0, length, 1 / row.y if standard.of_log else 1.0))
        value = xp.where(is_narrow, narrow.value + standard.sign * eta[1] + volume, wide.value)
        shift, stretch = (
            xp.where(is_narrow, *each) for each in zip(narrow.slopes, wide.slopes, strict=True)
        )
        return _Terms(value, (shift, stretch), _either(xp, is_narrow, narrow.bends, wide.bends))

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return self._terms(xp, row, *eta).value

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        terms, sign = self._terms(xp, row, *eta), self._standard.sign
        (shift, stretch), bends, by_mean = terms.slopes, terms.bends, -xp.exp(sign * eta[1])
        curvatures = {
            (0, 0): bends[0] * by_mean**2,
            (1, 0): bends[1] * (sign * by_mean),
            (1, 1): bends[2],
        }
        return Derivatives([shift * by_mean, sign * stretch], curvatures)

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        if row.until is None:
            return self.inner.tails(row, *eta)
        below = self.inner.tails(row, *eta)[0]
        above = self.inner.tails(replace(row, y=_closed_end(NUMPY, row)), *eta)[2]
        at = np.exp(np.where(self.is_exact(row), -np.inf, self.log_density(NUMPY, row, *eta)))
        return below * (row.until > -LARGEST), at, above * (row.until < LARGEST)

    @property
    def can_record(self) -> bool:
        return self.bins is not None

    def recorded(self, rng: np.random.Generator, row: Observed, y: Array) -> dict[str, Array]:
        if self.bins is None:
            raise ValueError(f"Drawing responses {NO_RULE}")
        return dict(zip(("y", "until"), self.bins.recorded(rng, y), strict=True))

    def with_follow_up_ended(self) -> "IntervalDistribution":
        if self.bins is None:
            return self
        return replace(self, bins=replace(self.bins, follow_up=self.bins.follow_up.ended()))

    def is_censored(self, xp: Namespace, row: Observed) -> Tensor:
        return None if row.until is None else xp.absolute(row.until - row.y) > 0

    def is_exact(self, row: Observed) -> Array:
        return row.y == (row.y if row.until is None else row.until)

    def tells_width(self, row: Observed) -> Array:
        return (row.y if row.until is None else row.until) < LARGEST

    def linked(self, row: Observed) -> Array:
        return self.inner.linked(replace(row, y=(row.y + _closed_end(NUMPY, row)) / 2))
