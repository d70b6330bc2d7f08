"""Where a posterior departs from the likelihood's maximum, and whether a prior is the cause."""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.estimate import estimate
from pymixreg._em.steps import Settings
from pymixreg._inference import covariance as theory
from pymixreg._messages import UnsupportedError
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import best_orders
from pymixreg._parameters.simplex import Simplex
from pymixreg._sampling.record import ModeDraws, Sampled
from pymixreg._sampling.target import Target

_DRAWS = 100
"""Their median lies within about an eighth of a deviation of the posterior's."""
_CLIMB = Settings(tol=1e-4, max_iter=300)
"""A maximum that takes longer than this to reach is not well identified."""
_ERRORS_APART = 2.0
"""A posterior this many standard errors from the maximum has left the usual interval."""
_DROP = 2.0
"""In log density. A prior that has caused so large a gap is lower at the maximum by about twice
this. Skewness can open the same gap, but then the prior is nearly level."""
_FEWEST_UNITS = 10
"""The likelihood of a smaller component may peak at a chance spike, which a prior should resist."""
_UNITS = 2000
"""Enough to compare two sets of classes."""
_SAME_CLASS = 0.5
"""Two classes are the same if they have this share of their units in common."""


def about_conflict(problem: Problem, target: Target, part: ModeDraws) -> list[Diagnosis]:
    """Climb the likelihood from the middle of a mode, and see which priors have held it back."""
    layout, draws = problem.spec.layout, part.spaced(_DRAWS)
    centre = np.median(layout.pack(draws), axis=0)
    try:
        maximum = estimate(problem, _CLIMB, np.random.default_rng(0), centre)
    except UnsupportedError:
        return []
    best = maximum.solution.best
    if best.verdict or not best.converged or not _resisted(target, centre, best.free):
        return []
    if theory.obstacle(maximum, "A standard error"):
        return []
    covariance = theory.covariance(maximum, "observed")
    # A coordinate without information has no variance here, and is left out.
    errors = np.sqrt(covariance.of(np.eye(layout.size)))
    apart = (errors > 0) & (np.abs(best.free - centre) > _ERRORS_APART * errors)
    sizes = likelihood_of(problem.spec, target.rows).sums(maximum.free)["members"]
    apart &= ~target.owned[sizes < _FEWEST_UNITS].any(axis=0)
    for _, coordinates in layout.parts[: len(problem.spec.mixing.parameters)]:
        # A spare component may take any share of another's rows, so no proportion is identified.
        apart[coordinates] &= not part.spare.any()
    for parameter, coordinates in layout.parts:
        if parameter.name not in target.given:
            # The default of a probability is flat, and a spare component is expected to follow its.
            of_spare = target.owned[part.spare].any(axis=0)[coordinates]
            apart[coordinates] &= ~of_spare & (not isinstance(parameter.constraint, Simplex))
    medians = np.median(problem.flatten(layout.to_user(draws)), axis=0)
    gaps = np.abs(medians - maximum.flat) / np.where(
        covariance.errors > 0, covariance.errors, np.inf
    )
    diagnoses = []
    for name in _resisted(target, centre, np.where(apart, best.free, centre)):
        worst = int(np.argmax(gaps * [each == name for each, _ in problem.entries]))
        whose = "The default"
        if (given := target.given.get(name)) is not None:
            # A prior on one entry can move another, which keeps its default.
            is_named = not given.names[problem.entries[worst][1]].startswith("default")
            whose = "Your" if is_named else "The"
        diagnoses.append(
            Diagnosis(
                "prior_conflict",
                f"{whose} prior of {name!r} conflicts with the data: the posterior has "
                f"{problem.names[worst]} near {medians[worst]:.3g}, and the likelihood alone has "
                f"{maximum.flat[worst]:.3g} ± {covariance.errors[worst]:.2g}.",
                "See prior_influence(), and widen the prior unless you mean it.",
            )
        )
    return diagnoses


def _resisted(target: Target, centre: Array, other: Array) -> list[str]:
    """The parameters whose priors are much lower at another state."""
    log_priors = target.log_priors(np.array([centre, other]))
    return [name for name, (here, there) in log_priors.items() if there < here - _DROP]


def beside_the_fit(problem: Problem, fitted: Array, sampled: Sampled) -> Sampled:
    """Note which mode divides the units as the fit does, and warn if none does."""
    spec, rows = problem.spec, problem.table.rows
    rows = rows if spec.integrated else rows.thinned(_UNITS)
    with np.errstate(all="ignore"):
        of_fit = spec.infer(rows, spec.layout.unpack(fitted)).responsibilities
    if spec.k == 1 or not np.isfinite(of_fit).all():
        return sampled
    unlike = []
    for number, part in enumerate(sampled.parts):
        of_posterior = np.nanmean(
            spec.infer_each(rows, part.spaced(_DRAWS)).responsibilities, axis=0
        )
        order = best_orders(rows.weighted(of_fit)[None], of_posterior)[0]
        matched = of_fit[order]
        common, either = (
            rows.weighted(f(of_posterior, matched)).sum(1) for f in (np.minimum, np.maximum)
        )
        unlike.append(np.flatnonzero((common < _SAME_CLASS * either) & ~part.spare))
        if not len(unlike[-1]):
            moved = (order != np.arange(spec.k))[~part.spare].any()
            return replace(
                sampled, fitted_mode=number, fitted_order=tuple(order.tolist()) if moved else ()
            )
    diagnosis = Diagnosis(
        "other_components",
        f"The posterior's components are not the fit's: its component {unlike[0][0]} holds other "
        "rows than any of the fit's. The fit is the highest point, but the posterior's mass lies "
        "elsewhere.",
        "Compare their plots, and do not match their tables by number.",
    )
    return replace(sampled, diagnoses=(*sampled.diagnoses, diagnosis))
