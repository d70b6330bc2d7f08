"""Whether classes are so plain to see that a few starts are enough."""

import numpy as np

from pymixreg._arrays import Params, normalise
from pymixreg._data.rows import Rows
from pymixreg._em.optima import Optimum, retained
from pymixreg._em.screening import Screen
from pymixreg._model.specification import Specification

_ROWS_A_PARAMETER = 30
"""A component with fewer rows for each parameter has rival maxima by chance."""
_CERTAIN = 0.97
"""The mean of the largest responsibility, above which the classes hardly overlap."""
_KOLMOGOROV = 1.36
"""The upper 5% point of Kolmogorov's distribution."""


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
