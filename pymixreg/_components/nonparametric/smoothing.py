"""Weighted Gaussian kernel sums, exactly or by binning, and the rule for their bandwidth."""

import math

import numpy as np
from scipy import fft

from pymixreg._arrays import Array

_MOST_EXACT_PAIRS = 20_000
"""Up to so many pairs of points, the exact sum is quicker than binning."""
_BINS_A_BANDWIDTH = 32
"""The error of binning falls with the square of this, and the time grows with it."""
_REACH = 8
"""In bandwidths. Beyond it the kernel is under 1e-13 of its peak."""
_LEAST_DENSITY = 1e-13
"""Over the kernel's peak. A Fourier transform leaves only rounding below this."""


def kernel_density(points: Array, weights: Array, bandwidth: float, at: Array) -> Array:
    """The weighted density estimate, held above a floor at the level of the FFT's rounding."""
    method = exact_sums if points.size * at.size <= _MOST_EXACT_PAIRS else binned_sums
    densities = method(points / bandwidth, weights / weights.sum(), at / bandwidth)
    return np.maximum(densities, _LEAST_DENSITY) / (bandwidth * math.sqrt(2 * math.pi))


def exact_sums(points: Array, weights: Array, at: Array) -> Array:
    return np.exp(-0.5 * (at[:, None] - points) ** 2) @ weights


def binned_sums(points: Array, weights: Array, at: Array) -> Array:
    """Share each point between two bins, convolve, and interpolate."""
    pad = _REACH * _BINS_A_BANDWIDTH
    position = _close_gaps(np.concatenate([points, at])) * _BINS_A_BANDWIDTH
    left = position.astype(np.int64)
    beyond, n = position - left, len(points)
    size = fft.next_fast_len(int(left.max()) + 2 + pad, real=True)
    mass = np.bincount(left[:n], weights * (1 - beyond[:n]), size)
    mass += np.bincount(left[:n] + 1, weights * beyond[:n], size)
    # Binning and interpolating each add a sixth of a squared bin to the kernel's variance.
    variance = _BINS_A_BANDWIDTH**2 - 1 / 3
    transform = np.exp(-2 * variance * (np.pi * fft.rfftfreq(size)) ** 2)
    smooth = fft.irfft(fft.rfft(mass) * transform, size) * _BINS_A_BANDWIDTH * math.sqrt(2 * np.pi)
    return smooth[left[n:]] * (1 - beyond[n:]) + smooth[left[n:] + 1] * beyond[n:]


def _close_gaps(values: Array) -> Array:
    """Shorten each gap that no kernel reaches across, so that heavy tails need few bins."""
    if np.ptp(values) < 64 * _REACH:
        return values - values.min()
    cells = np.floor(values / _REACH)
    occupied = np.unique(cells)
    moved = np.concatenate([[0], np.minimum(np.diff(occupied), 2).cumsum()])
    within = np.clip(values - cells * _REACH, 0, _REACH)
    return within + moved[np.searchsorted(occupied, cells)] * _REACH


def silverman(values: Array, weights: Array) -> float:
    """Silverman's rule of thumb. Unit weights give R's `bw.nrd0`."""
    n = max(float(weights.sum()), 2.0)
    order = np.argsort(values, kind="stable")
    values, weights = values[order], weights[order] * (n / weights.sum())
    deviation = math.sqrt(weights @ (values - weights @ values / n) ** 2 / (n - 1))
    # A quartile is the mean of the quantile function over one row's worth of mass. That is
    # continuous in the weights, without which the iterations could cycle.
    mass = np.concatenate([[0], weights.cumsum()])
    area = np.concatenate([[0], (weights * (values - np.median(values))).cumsum()])
    begins = (n - 1) * np.array([0.25, 0.75])
    lower, upper = np.interp(begins + 1, mass, area) - np.interp(begins, mass, area)
    spread = (upper - lower) / 1.34
    return 0.9 * (spread if 1e-6 * deviation < spread < deviation else deviation) * n**-0.2
