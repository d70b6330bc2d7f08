"""When the default search may stop: once more starts are unlikely to change a conclusion."""

import numpy as np

from pymixreg._data.rows import Rows
from pymixreg._em.optima import Optimum, retained
from pymixreg._model.specification import Specification

_NEAR = 10.0
"""In log-likelihood. Maxima this near the best show how rough the surface is at the top."""
_MOST_UNSEEN = 0.15
"""The search goes on while so large a share of the runs that end near the best find a new one."""
_CHANCE_MAXIMA = 500
"""It sets the length of a search on few rows. `benchmarks/search.py --rough` checks all three."""


def is_confirmed(spec: Specification, rows: Rows, optima: list[Optimum]) -> bool:
    """Whether the best was reached twice, and few of the maxima near it were reached only once.

    Their share of the runs is Good's (1953) estimate of the chance that the next run which ends
    near the best will end at a maximum that is still unseen.
    """
    best = optima[0]
    if best.verdict or best.n_reached < 2:
        return False
    counts = [
        each.n_reached for each in retained(optima) if each.objective > best.objective - _NEAR
    ]
    expected = _chance_maxima(spec, rows, best)
    return counts.count(1) + expected <= _MOST_UNSEEN * (sum(counts) + expected)


def _chance_maxima(spec: Specification, rows: Rows, best: Optimum) -> float:
    """How many rare maxima to expect before any is seen. They are often higher than a common one.

    Where three components or more overlap, a few rows can take one over at little cost to the rest.
    """
    if spec.k < 3:
        return 0.0
    responsibilities = spec.infer(rows, spec.layout.unpack(best.free)).responsibilities
    overlap = 1 - np.average(responsibilities.max(axis=0), weights=rows.weights)
    return float(_CHANCE_MAXIMA * overlap * spec.layout.size / rows.frequencies.sum())
