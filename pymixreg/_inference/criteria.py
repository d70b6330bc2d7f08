"""Information criteria, on the deviance scale, and how well the classes are separated."""

from functools import partial

import numpy as np
from scipy import special

from pymixreg._arrays import Params, Sums
from pymixreg._data.rows import Rows, total_over
from pymixreg._em import rough_evidence
from pymixreg._em.estimate import Estimate
from pymixreg._inference.covariance import require_theory
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.specification import Specification

CRITERIA = ("aic", "bic", "icl", "caic")
"""Those that a printed fit shows. `criterion` also knows "sabic"."""
_FAR_BELOW = 3.0
"""In log-likelihood, for each parameter. A lower maximum would not make that up in its volume."""


def criterion(estimate: Estimate, name: str) -> float:
    """-2 loglik plus a penalty for each parameter. ICL adds twice the `total_entropy` to this."""
    require_theory(estimate, "A criterion", name.upper())
    n = estimate.problem.source.total_weight
    log_n, adjusted = np.log(n), np.log((n + 2) / 24)
    penalty = {"aic": 2, "bic": log_n, "icl": log_n, "caic": log_n + 1, "sabic": adjusted}[name]
    return float(-2 * estimate.sums["loglik"] + penalty * estimate.problem.spec.layout.size)


def total_entropy(estimate: Estimate) -> float:
    """The entropy of the responsibilities, summed over the units that the likelihood counts."""
    of_piece = partial(_entropy, estimate.problem.spec, estimate.params)
    return float(total_over(estimate.counted, of_piece)["entropy"])


def _entropy(spec: Specification, params: Params, rows: Rows, _: int) -> Sums:
    responsibilities = spec.infer(rows, params).responsibilities
    return {"entropy": rows.weighted(special.entr(responsibilities)).sum()}


def rough_log_evidence(estimate: Estimate) -> float:
    """The highest among the maxima that were kept, which need not be that of the fit."""
    spec, rows = estimate.problem.spec, estimate.problem.table.rows
    with np.errstate(all="ignore"):
        best = rough_evidence.rough_log_evidence(spec, rows, estimate.free, estimate.sums)
        for optimum in estimate.solution.kept[1:]:
            if optimum.objective < estimate.solution.best.objective - _FAR_BELOW * spec.layout.size:
                break
            sums = likelihood_of(spec, estimate.counted).sums(optimum.free)
            best = max(best, rough_evidence.rough_log_evidence(spec, rows, optimum.free, sums))
    return best
