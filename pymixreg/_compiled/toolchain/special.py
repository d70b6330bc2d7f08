"""Elementary and special functions of `Lanes`, accurate to the last digit or two.

The C library's own functions take one number at a time, and would cost most of a pass.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from pymixreg._compiled.toolchain.lanes import Lanes, where

__all__ = ["where"]

_LN2_HIGH = 0.693147180369123816490
"""The leading bits of log 2, few enough that its product with an exponent is exact."""
_LN2_LOW = 1.90821492927058770002e-10
"""The rest of log 2."""
# Adding 1.5 * 2^52 rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 6755399441055744.0
_TAYLOR = [1 / math.factorial(power) for power in range(14)]
_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]
_SHIFT = 8
"""From here upwards, Stirling's series is exact to rounding."""
_ERFCX_PIVOT = 3.0
"""The argument that is mapped to the middle of the interval on which erfcx is approximated."""


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """The even and the odd powers are summed apart, so that neither waits for the other."""
    square = x * x
    halves = [x.like(0.0), x.like(0.0)]
    for parity in (0, 1):
        *rest, last = coefficients[parity::2]
        halves[parity] = x.like(last)
        for coefficient in reversed(rest):
            halves[parity] = halves[parity] * square + coefficient
    return halves[0] + x * halves[1]


def maximum(x: Any, y: Any) -> Lanes:
    return where(y > x, y, x)


def minimum(x: Any, y: Any) -> Lanes:
    return where(y < x, y, x)


def absolute(x: Lanes) -> Lanes:
    return x.apply("fabs")


def sqrt(x: Lanes) -> Lanes:
    return x.apply("sqrt")


def exp_of_negative(x: Lanes, least: float = -600.0) -> Lanes:
    """exp(x) where it cannot overflow. Zero below `least` spares later products from underflow."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    power = rounded - _ROUNDER
    value = _polynomial(x - power * _LN2_HIGH - power * _LN2_LOW, _TAYLOR[:13])
    return where(x < least, 0.0, value * rounded.on_bits(("add", 1023), ("shl", 52)))


def exp(x: Lanes) -> Lanes:
    return where(x > 709.0, math.inf, exp_of_negative(x, -708.0))


def expm1(x: Lanes) -> Lanes:
    return where(absolute(x) < 0.3, x * _polynomial(x, _TAYLOR[1:]), exp(x) - 1)


def log_of_positive(x: Lanes) -> Lanes:
    """Split x into a power of two and a factor near 1, whose logarithm is 2 artanh of a ratio."""
    shifted = x.on_bits(("add", _bits(1.0) - _bits(math.sqrt(0.5))))
    power = shifted.on_bits(("lshr", 52), ("or_", _bits(2.0**52))) - (2.0**52 + 1023)
    factor = shifted.on_bits(("and_", 2**52 - 1), ("add", _bits(math.sqrt(0.5))))
    ratio = (factor - 1) / (factor + 1)
    series = _polynomial(ratio * ratio, [2 / odd for odd in range(1, 21, 2)])
    return power * math.log(2) + ratio * series


def log(x: Lanes) -> Lanes:
    edge = where(x >= 0.0, where(x > 0.0, x, -math.inf), math.nan)
    return where((x > 0.0) & (x < math.inf), log_of_positive(x), edge)


def log1p(x: Lanes) -> Lanes:
    """The second term puts back what was lost in rounding 1 + x."""
    rounded = 1 + x
    return log(rounded) + where(absolute(x) < 0.5, (x - (rounded - 1)) * (1 - x), 0.0)


def softplus(x: Lanes) -> Lanes:
    return maximum(x, 0.0) + log1p(exp_of_negative(-absolute(x), -708.0))


def expit(x: Lanes) -> Lanes:
    small = exp_of_negative(-absolute(x), -708.0)
    return where(x > 0.0, 1.0, small) * (1 / (1 + small))


def _shifted(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Move a small x up by `_SHIFT`.

    Returns the new x, and the product x (x + 1) ... of the steps with its first two derivatives.
    """
    product, slope, second_derivative = x, x.like(1.0), x.like(0.0)
    for step in range(1, _SHIFT):
        factor = x + step
        product, slope, second_derivative = (
            product * factor,
            slope * factor + product,
            second_derivative * factor + 2 * slope,
        )
    small = x < _SHIFT
    moved = where(small, x + _SHIFT, x)
    return (
        moved,
        where(small, product, 1.0),
        where(small, slope, 0.0),
        where(small, second_derivative, 0.0),
    )


def gammaln(x: Lanes) -> Lanes:
    z, product, _, _ = _shifted(x)
    r = 1 / z
    series = _polynomial(r * r, [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)])
    return (z - 0.5) * log(z) - z + 0.5 * math.log(2 * math.pi) + r * series - log(product)


def digamma(x: Lanes) -> Lanes:
    z, product, slope, _ = _shifted(x)
    r = 1 / z
    series = _polynomial(r * r, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    return log(z) - r * (0.5 + r * series) - slope * (1 / product)


def trigamma(x: Lanes) -> Lanes:
    z, product, slope, second_derivative = _shifted(x)
    r, inverse = 1 / z, 1 / product
    steps = (slope * inverse) * (slope * inverse) - second_derivative * inverse
    return r * (1 + r * (0.5 + r * _polynomial(r * r, _BERNOULLI))) + steps


@cache
def _erfcx_series() -> list[float]:
    """(1 + 2z) erfcx(z) is smooth in (z - pivot) / (z + pivot), so a short polynomial fits it."""

    def scaled(t: Any) -> Any:
        z = _ERFCX_PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * z) * special.erfcx(z)

    return list(
        np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 22))
    )


def log_ndtr(x: Lanes) -> Lanes:
    z = minimum(absolute(x), 1e150) * math.sqrt(0.5)
    series = _polynomial((z - _ERFCX_PIVOT) / (z + _ERFCX_PIVOT), _erfcx_series())
    scaled = series / (2 + 4 * z)
    return where(x < 0.0, log(scaled) - z * z, log1p(-scaled * exp_of_negative(-z * z, -708.0)))
