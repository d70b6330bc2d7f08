"""Intervals and tests that invert the likelihood ratio, and the rule for when a fit uses them."""

from collections.abc import Iterable

import numpy as np

from pymixreg._arrays import Array
from pymixreg._em.estimate import Estimate
from pymixreg._inference.calibration import count_rows
from pymixreg._inference.numbers import Numbers
from pymixreg._inference.profile import Peak, Profile

_ROWS_A_PARAMETER = 30
"""With fewer in a component, 95% Wald intervals of lines cover under about 93.5%."""
_MOST_WORK = 30_000_000
"""The default rule's limit, in the units of `is_affordable`. It is about a second."""
_WORK_OF_ANY_PASS = 100_000
"""What a pass costs however few its rows."""
_MOST_EXACT = 32
"""The points of a curve with more than this are not all followed."""
_MOST_KNOTS = 200
_WIDEST_ANGLE = 0.15
"""In radians, between the directions in which two numbers vary. So near, their intervals are
stretched alike, to within about 1%."""
_MOST_PEAKS = 4
"""Lower optima than these widen an interval only as far as their own estimates."""


def fewest_rows(estimate: Estimate) -> float:
    """How many rows the smallest component holds, of those that have parameters."""
    problem = estimate.problem
    has_parameters = problem.spec.components.traits.has_parameters
    return float(count_rows(problem) * estimate.params["proportions"][has_parameters].min())


def wald_is_short(estimate: Estimate, n_rows: float) -> bool:
    """Whether a component of so many rows is too small for the normal approximation."""
    problem = estimate.problem
    n_parameters = problem.spec.layout.size / problem.spec.components.traits.has_parameters.sum()
    # A row of several responses has a value for each, and each has parameters of its own.
    n_values = n_rows * len(problem.table.encoder.response.names)
    return bool(n_values < _ROWS_A_PARAMETER * n_parameters)


def is_affordable(estimate: Estimate, n_numbers: int) -> bool:
    """Each end takes more passes the more parameters there are, and each pass reads every row."""
    problem = estimate.problem
    size = problem.spec.layout.size
    work = n_numbers * np.sqrt(size) * (problem.source.n_rows * size + _WORK_OF_ANY_PASS)
    return not problem.partitioned and bool(work < _MOST_WORK)


def intervals(
    profile: Profile,
    numbers: Numbers,
    limits: Array,
    wanted: Array | None = None,
    are_curves: bool = False,
) -> Array:
    """The (2, number) ends where the deviance reaches its limit, around all the optima within it.

    They are NaN for a number that is not `wanted`, or that the parameters do not move.
    """
    with np.errstate(all="ignore"):
        peaks = profile.peaks(limits.max())
        starts, slopes = numbers.on_links(peaks[0].top.free)
        moves = slopes.any(axis=0) & np.isfinite(starts) & np.isfinite(slopes).all(axis=0)
        moves &= True if wanted is None else wanted
        ends = np.where(moves, [starts, starts], np.nan)
        for rank, peak in enumerate(peaks):
            if rank:
                starts, slopes = numbers.on_links(peak.top.free)
            errors = np.sqrt((slopes * (peak.top.inverse @ slopes)).sum(axis=0))
            # A lower optimum matters only where twice its Wald interval would stick out.
            room = limits - profile.deviance(peak.top)
            reach = 2 * np.sqrt(room) * errors
            sticks_out = np.array([starts - reach < ends[0], starts + reach > ends[1]])
            followed = moves & sticks_out & (errors > 0) & np.isfinite(errors + starts)
            followed &= rank < _MOST_PEAKS
            reaches = np.zeros(ends.shape)
            stretches = _stretches(peak, numbers, starts, slopes, followed, limits, are_curves)
            reaches[followed] = stretches * errors[followed.nonzero()[1]]
            counts = moves & (room > 0)
            ends[0, counts] = np.fmin(ends[0], starts - reaches[0])[counts]
            ends[1, counts] = np.fmax(ends[1], starts + reaches[1])[counts]
        return numbers.off_links(ends)


def _stretches(
    peak: Peak,
    numbers: Numbers,
    starts: Array,
    slopes: Array,
    followed: Array,
    limits: Array,
    are_curves: bool,
) -> Array:
    """For each (side, number) that is `followed`, its reach in standard errors."""
    sides, positions = followed.nonzero()
    signs, top = 2 * sides - 1, peak.top
    variances, axes = np.linalg.eigh(top.inverse)
    directions = (signs * slopes[:, positions]).T @ (axes * np.sqrt(variances.clip(0)))
    errors = np.linalg.norm(directions, axis=1)
    directions /= errors[:, None]
    known: dict[bytes | int, float] = {}

    def stretch(end: int) -> float:
        i, sign = positions[end], signs[end]
        number = numbers.one(i, top.free, starts[i], slopes[:, i])
        # Shared numbers, and two proportions, move along one and the same path.
        path = (directions[end].round(6) + 0.0).tobytes() if number.is_linear else end
        if path not in known:
            known[path] = peak.reach(number, sign, limits[i]) / errors[end]
        return known[path]

    if not are_curves or len(positions) <= 2 * _MOST_EXACT:
        return np.array([stretch(end) for end in range(len(positions))])
    knots, neighbours, distances = _knots(directions)
    at_knots = np.array([stretch(end) for end in knots])[neighbours]
    between = (at_knots * distances[::-1]).sum(axis=0) / distances.sum(axis=0)
    return np.where(np.isfinite(between) & (distances[1] < 1), between, at_knots[0])


def _knots(directions: Array) -> tuple[list[int], Array, Array]:
    """Choose some of the (end, coordinate) unit vectors, so that every one is near one of those.

    Also returns, as (2, end) arrays, which two knots are nearest to each, and how far they are.
    """
    knots: list[int] = []
    neighbours, distances = np.zeros((2, len(directions)), int), np.full((2, len(directions)), 9.0)
    while len(knots) < _MOST_KNOTS and distances[0].max() > _WIDEST_ANGLE:
        knots.append(int(distances[0].round(4).argmax()))
        gaps = np.linalg.norm(directions - directions[knots[-1]], axis=1)
        distances = np.vstack([distances, gaps])
        neighbours = np.vstack([neighbours, np.full(len(gaps), len(knots) - 1)])
        nearest = distances.argsort(axis=0, kind="stable")[:2]
        neighbours, distances = (np.take_along_axis(a, nearest, 0) for a in (neighbours, distances))
    return knots, neighbours, distances


def deviances_at_zero(profile: Profile, numbers: Numbers, positions: Iterable[int]) -> Array:
    """For each of some numbers, the least limit at which its interval would hold zero."""
    with np.errstate(all="ignore"):
        peaks = profile.peaks(profile.calibration(numbers).threshold(0.999).max())
        known = [numbers.on_links(peak.top.free) for peak in peaks]
        deviances = []
        for i in positions:
            least = np.inf
            for rank, (peak, (starts, slopes)) in enumerate(zip(peaks, known, strict=True)):
                if profile.deviance(peak.top) >= least:
                    break
                if starts[i] * known[0][0][i] <= 0:
                    least = profile.deviance(peak.top)
                elif rank < _MOST_PEAKS:
                    number = numbers.one(i, peak.top.free, starts[i], slopes[:, i])
                    least = min(least, peak.deviance_at_zero(number))
            deviances.append(least)
    return np.array(deviances)


def agreeing(deviances: Array, ends: Array, limits: Array) -> Array:
    """Where a profile is lost or jumps, two walks along it may differ. The interval decides."""
    holds_zero = (ends[0] <= 0) & (ends[1] >= 0)
    return np.where(
        holds_zero, np.minimum(deviances, 0.999 * limits), np.maximum(deviances, 1.001 * limits)
    )
