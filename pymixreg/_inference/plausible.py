"""Parameters that a fit's data allow, from a split t around the estimate (Geweke, 1989)."""

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._em.estimate import Estimate
from pymixreg._inference.covariance import Covariance
from pymixreg._model.likelihood import likelihood_of

_REACH = 2.0
"""In standard errors: where each half of an axis is matched to the likelihood."""
_ROUNDS = 4
"""Of that matching. Each can shorten a half to a quarter."""
_LONGEST = 1.5
"""In its own errors. A half that is longer is flat, and changes no prediction."""
_FEWEST_DF = 3.0
"""With fewer, the draws would have no variance."""


def plausible_draws(
    estimate: Estimate, covariance: Covariance, count: int, rng: np.random.Generator
) -> Params:
    problem, layout = estimate.problem, estimate.problem.spec.layout
    variances, directions = np.linalg.eigh(covariance.free)
    # Eigenvectors are not unique where variances tie, but this root is, so a seed gives one answer.
    axes = (directions * np.sqrt(variances.clip(0))) @ directions.T
    df = max(min(problem.design_df, problem.source.total_weight - layout.size), _FEWEST_DF)
    t = rng.standard_normal((count, layout.size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
    if not problem.survey:
        above, below = ([_length(estimate, sign * axis) for axis in axes] for sign in (1, -1))
        t *= np.where(t > 0, above, below)
    constants = {name: np.repeat(value[None], count, 0) for name, value in estimate.params.items()}
    return constants | layout.unpack(estimate.free + t @ axes)


def _length(estimate: Estimate, axis: Array) -> float:
    """The error along half an axis, as the fall of the likelihood measures it."""
    likelihood, length = likelihood_of(estimate.problem.spec, estimate.problem.source), 1.0
    top = likelihood.value_and_gradient(estimate.free)[0]
    for _ in range(_ROUNDS):
        fall = top - likelihood.value_and_gradient(estimate.free + _REACH * length * axis)[0]
        root = np.sqrt(2 * np.clip(np.nan_to_num(fall, nan=np.inf), 1e-12, 8 * _REACH**2))
        length = min(length * _REACH / root, _LONGEST)
        if abs(root - _REACH) < 0.1:
            break
    return length
