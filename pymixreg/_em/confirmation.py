"""When the default search may stop."""

import numpy as np

from pymixreg._arrays import Params, normalise
from pymixreg._data.rows import Rows
from pymixreg._em.optima import Optimum, retained
from pymixreg._em.screening import Screen
from pymixreg._model.specification import Specification

_ROUNDS_WITHOUT_GAIN = 5
"""The search gives up after so many rounds that find nothing higher. More would find rarer
maxima."""
_MANY_OPTIMA = 60
"""So many optima, of which nearly all are set aside, show that k is too large."""
_FEW_RETAINED = 0.1
"""The share of retained optima below which that is so."""
_RIVAL = 10.0
"""In log-likelihood. An optimum this near the best shows that the surface is rough at the top."""
_GAIN = 0.01
"""In log-likelihood. A smaller gain changes no conclusion, and does not prolong the search."""
_ROWS_A_PARAMETER = 30
"""A component with fewer rows for each parameter has rival maxima by chance."""
_CERTAIN = 0.97
"""The mean of the largest responsibility, above which the classes hardly overlap."""
_OVERLAPPING = 0.8
"""The same, below which they overlap so much that a few rows can take one over."""
_KOLMOGOROV = 1.36
"""The upper 5% point of Kolmogorov's distribution."""


def is_confirmed(
    spec: Specification, rows: Rows, optima: list[Optimum], logliks: list[float]
) -> bool:
    """Whether more starts are unlikely to find a higher maximum.

    Optima near the best that were reached only once are the sign that others are still unseen.
    Where chance makes maxima, the highest is often a rare one beside a common one, so there only
    rounds without a gain end the search.
    """
    if len(logliks) < 2:
        return False
    best = optima[0]
    # Where nearly every run ends on a few rows that line up by chance, k is too large. More starts
    # would only find the chance alignment that comes nearest to being set aside.
    if len(optima) > _MANY_OPTIMA and len(retained(optima)) < _FEW_RETAINED * len(optima):
        return True
    rivals = [each for each in retained(optima[1:]) if each.objective > best.objective - _RIVAL]
    is_common = best.n_reached >= 2 + len(rivals) and sum(r.n_reached == 1 for r in rivals) < 2
    if is_common and not _invites_chance(spec, rows, best):
        return True
    stale = (
        len(logliks) > _ROUNDS_WITHOUT_GAIN + 1
        and not logliks[-1] > logliks[-1 - _ROUNDS_WITHOUT_GAIN] + _GAIN
    )
    return stale and (best.n_reached > 1 or best.verdict is not None)


def _invites_chance(spec: Specification, rows: Rows, best: Optimum) -> bool:
    """Whether three components or more overlap on few rows. A search of so few is cheap, too."""
    if spec.k < 3 or best.verdict or rows.frequencies.sum() > _ROWS_A_PARAMETER * spec.layout.size:
        return False
    responsibilities = spec.infer(rows, spec.layout.unpack(best.free)).responsibilities
    return bool(np.average(responsibilities.max(axis=0), weights=rows.weights) < _OVERLAPPING)


def is_plain(screen: Screen, sample: Rows, optima: list[Optimum]) -> bool:
    """Whether two starts agree on a fit that leaves no room for a better one.

    Rival maxima come from classes that are small or overlap, and from a model that does not suit
    the data, as when k is too small. This fit must show none of those signs.
    """
    spec, best = screen.spec, optima[0]
    near = [each for each in retained(optima[1:]) if each.objective > screen.far_below(best)]
    if best.verdict or best.n_reached < 2 or near or screen.settings.trim:
        return False
    params = spec.layout.unpack(best.free)
    responsibilities = spec.infer(sample, params).responsibilities
    return bool(
        sample.by_row(responsibilities).sum(axis=1).min()
        > _ROWS_A_PARAMETER * spec.layout.size / spec.k
        and responsibilities.max(axis=0).mean() > _CERTAIN
        and _suits(spec, sample, params)
    )


def _suits(spec: Specification, rows: Rows, params: Params) -> bool:
    """Whether the units' log densities are distributed as those of data drawn from the fit."""
    try:
        # A generator of its own leaves the later starts as they would be without this check.
        drawn = spec.simulate(rows, params, np.random.default_rng(0))[0]
    except ValueError:  # A user's own distribution may have no way to draw.
        return False
    of_data, of_simulated = (
        np.sort(normalise(spec.log_joint(data, params))[0]) for data in (rows, drawn)
    )
    gaps = np.searchsorted(of_data, of_data, "right") - np.searchsorted(
        of_simulated, of_data, "right"
    )
    return bool(np.abs(gaps).max() < _KOLMOGOROV * np.sqrt(2 * rows.n_units))
