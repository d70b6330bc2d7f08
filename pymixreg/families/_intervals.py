"""Responses that are known only to lie between two values."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._data.columns import LARGEST
from pymixreg._data.roles import Observed
from pymixreg.families._bins import NO_RULE, Bins
from pymixreg.families._standard_forms import StandardForm
from pymixreg.families._wrapping import Unobserved

_NARROW = 0.01
"""The width in standard units, plus the change in the log density. Quadrature is right to 12 digits
over a narrower interval, and so is the difference of two tails over a wider one."""
_GAUSS = 0.5 - 0.5 / math.sqrt(3)
"""Where the first node of the two-point Gauss rule lies in an interval of length 1."""


def _log_mean_density(xp: Namespace, form: StandardForm, z: Tensor, width: Tensor) -> Tensor:
    """Over an interval, by the two-point Gauss rule. With no width, this is the density at z."""
    first = form.log_density(xp, z + _GAUSS * width)
    second = form.log_density(xp, z + (1 - _GAUSS) * width)
    return first + xp.softplus(second - first) - math.log(2)


def _log_difference_of_tails(
    xp: Namespace, form: StandardForm, z: Tensor, width: Tensor, until: Tensor
) -> Tensor:
    """The larger tail less the smaller, on the side where both keep their digits."""
    is_closed = xp.absolute(until) < LARGEST
    is_above = (until >= LARGEST) | (is_closed & (z + width / 2 > 0))
    near, far = xp.where(is_above, z, z + width), xp.where(is_above, z + width, z)
    larger, smaller = (
        xp.where(is_above, form.log_survival(xp, end), form.log_cdf(xp, end)) for end in (near, far)
    )
    # Only an interval that is narrow, and so is not served here, has tails closer than this.
    log_ratio = xp.minimum(smaller - larger, -0.1 * _NARROW)
    return larger + xp.log(xp.where(is_closed, -xp.expm1(log_ratio), 1.0))


def _closed_end(xp: Namespace, row: Observed) -> Tensor:
    """The upper end, or `y` again if the interval is open."""
    return (
        row.y if row.until is None else xp.where(xp.absolute(row.until) < LARGEST, row.until, row.y)
    )


@dataclass(frozen=True, eq=False)
class IntervalDistribution(Unobserved):
    bins: Bins | None = None

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        standard, form = self._standard, self._standard.form
        until = row.y if row.until is None else row.until
        length = _closed_end(xp, row) - row.y
        length = xp.log1p(length / row.y) if standard.of_log else length
        z, width = standard.z(xp, row.y, *eta), length * standard.stretch(xp, *eta)
        change = xp.absolute(form.log_density(xp, z + width) - form.log_density(xp, z))
        is_narrow = (xp.absolute(until) < LARGEST) & (width + change < _NARROW)
        narrow = _log_mean_density(xp, form, z, xp.where(is_narrow, width, 0.0))
        wide = _log_difference_of_tails(xp, form, z, width, until)
        # An exact value has the response's density, and an interval that of z times its length.
        log_length = xp.log(xp.where(length > 0, length, 1 / row.y if standard.of_log else 1.0))
        return xp.where(is_narrow, narrow + standard.log_stretch(*eta) + log_length, wide)

    def tails_before_entry(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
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
        return dict(zip(("y", "until"), self.bins.recorded(rng, y, row.entry), strict=True))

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
