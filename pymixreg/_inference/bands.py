"""Bands for each component's mean, as (estimate, lower, upper) arrays of (component, row)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Params
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.parts import Part, Slot
from pymixreg._data.rows import Rows
from pymixreg._em.estimate import Estimate
from pymixreg._inference import delta, reference
from pymixreg._inference.centres import centres
from pymixreg._inference.covariance import Covariance
from pymixreg._inference.numbers import FunctionValues, Separable
from pymixreg._inference.profile import Profile
from pymixreg._inference.profile_intervals import intervals
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.constraints import interval_of_probability
from pymixreg._parameters.layout import count_draws, fold
from pymixreg._parameters.links import IDENTITY, link_for
from pymixreg.families._normal import NormalDistribution

Band = tuple[Array, Array, Array]
_CELLS_A_CHUNK = 4_000_000
"""The drawn curves are made so many numbers at a time, which takes 32 MB."""


def regression_of(problem: Problem, called: str | None = None) -> Regression:
    """The regression that gives the components' means. It knows nothing of any random effects."""
    support.require(problem, "bands()", called)
    assert problem.spec.regression is not None
    return problem.spec.regression


def wald(
    problem: Problem,
    estimate: Estimate,
    covariance: Covariance,
    at: Rows,
    prob: float,
    simultaneous: bool,
) -> Band:
    """Pointwise, or Working and Hotelling's: for the whole of each line, one line at a time.

    A band is formed on a scale where it cannot leave the range of the mean. That is the linear
    predictor, if the mean depends on nothing else.
    """
    regression, layout = regression_of(problem), estimate.problem.spec.layout
    if problem.spec.components.traits.has_quadrature:
        return _by_the_delta_method(problem, estimate, covariance, at, prob, simultaneous)
    coef = regression.coefficients(estimate.params)
    by_free = regression.coefficient_slopes(layout, estimate.free)
    means = regression.mean(at, estimate.params)
    ends, multiplier = (
        np.array([means, means]),
        partial(reference.multiplier, prob, problem.design_df),
    )
    for part in (each for each in regression.parts if each.slots):
        for j in part.components:
            ends[:, j] = _ends(part, at, coef[j], by_free[j], covariance, multiplier, simultaneous)
    return means, ends.min(axis=0), ends.max(axis=0)


def _ends(
    part: Part,
    at: Rows,
    coef: Array,
    by_free: Array,
    covariance: Covariance,
    multiplier: Callable[[int], float],
    simultaneous: bool,
) -> Array:
    """One component's band. `by_free` is the slope of its coefficients in the free vector."""
    eta, mean = [each[0] for each in part.eta(at, coef[None])], part.distribution.mean
    alone, used = _slots_of_the_mean(part, eta)
    gradient = sum(by_free[slot.columns].T @ (s * slot.design(at)) for slot, s in used)
    degrees = _dimensions(used, by_free) if simultaneous else 1
    margin = multiplier(degrees) * np.sqrt(covariance.of(np.asarray(gradient)))
    with np.errstate(all="ignore"):
        if alone:
            return np.array([mean(eta[0] + sign * margin, *eta[1:]) for sign in (-1, 1)])
        return np.array(_within(part.distribution.support, mean(*eta), margin))


def _slots_of_the_mean(part: Part, eta: list[Array]) -> tuple[bool, list[tuple[Slot, Array]]]:
    """Whether the mean follows the linear predictor alone; what it follows, with its slopes."""
    slopes = [part.mean_slope(eta, i) for i in range(len(eta))]
    used = [(slot, s) for slot, s in zip(part.slots, slopes, strict=True) if np.any(s)]
    if all(slot is part.slots[0] for slot, _ in used):
        return True, [(part.slots[0], np.ones(1))]
    return False, used


def _dimensions(used: list[tuple[Slot, Array]], by_free: Array) -> int:
    """In how many directions a whole line can move."""
    moving = np.vstack([by_free[slot.columns] for slot, _ in used])
    return max(int(np.linalg.matrix_rank(moving)), 1) if moving.size else 1


def profiled(problem: Problem, profile: Profile, at: Rows, prob: float, simultaneous: bool) -> Band:
    """Each point's profile interval. A simultaneous band has the threshold of the whole line."""
    regression, estimate = regression_of(problem), profile.estimate
    if problem.spec.components.traits.has_quadrature:
        return _by_profiles_of_means(problem, profile, at, prob, simultaneous)
    coef = regression.coefficients(estimate.params)
    by_free = regression.coefficient_slopes(estimate.problem.spec.layout, estimate.free)
    means = regression.mean(at, estimate.params)
    ends = np.array([means, means])
    for part in (each for each in regression.parts if each.slots):
        for j in part.components:
            eta = [each[0] for each in part.eta(at, coef[j, None])]
            alone, used = _slots_of_the_mean(part, eta)
            degrees = _dimensions(used, by_free[j]) if simultaneous else 1
            line = _line(regression, part, j, at, alone)
            link = IDENTITY if alone else link_for(part.distribution.support[0], np.inf)
            numbers = FunctionValues(estimate, line, link)
            limits = profile.calibration(numbers).threshold(prob, degrees)
            found = intervals(profile, numbers, limits, are_curves=True)
            with np.errstate(all="ignore"):
                if alone:
                    found = np.array([_mean_at(part, end, eta[1:]) for end in found])
            ends[:, j] = np.where(np.isnan(found), means[j], found)
    return means, ends.min(axis=0), ends.max(axis=0)


def _line(regression: Regression, part: Part, j: int, at: Rows, linear: bool) -> Separable:
    """One component's mean at some rows, or its `linear` predictor."""

    def values(rows: Rows, draws: Params) -> Array:
        eta = part.eta(rows, regression.coefficients(fold(draws))[j :: regression.k])
        return np.asarray(eta[0] if linear else part.distribution.mean(*eta))

    rows = at.ungrouped()
    return Separable(partial(values, rows), lambda i: partial(values, rows.take(np.array([i]))))


def _mean_at(part: Part, linear: Array, others: list[Array]) -> Array:
    """A family may clip its linear predictor, but an end that does not exist has no bound."""
    means = part.distribution.mean(linear, *others)
    return np.where(np.isinf(linear) & (means > 1e15), np.inf, means)


def _within(support: tuple[float, float], estimate: Array, margin: Array) -> tuple[Array, Array]:
    low, high = support
    if np.isinf(low):
        return estimate - margin, estimate + margin
    if np.isinf(high):
        factor = np.exp(margin / (estimate - low))
        return low + (estimate - low) / factor, low + (estimate - low) * factor
    lower, upper = interval_of_probability((estimate - low) / (high - low), margin / (high - low))
    return low + (high - low) * lower, low + (high - low) * upper


def _means(problem: Problem, at: Rows, j: int) -> Separable:
    """One component's mean at some rows, for a model in which that follows no single predictor."""

    def values(rows: Rows, draws: Params) -> Array:
        return problem.spec.components.mean(
            rows, {name: each[:, j] for name, each in draws.items()}
        )

    rows = at.ungrouped()
    return Separable(partial(values, rows), lambda i: partial(values, rows.take(np.array([i]))))


def _dimensions_of_means(problem: Problem, estimate: Estimate, at: Rows, j: int) -> int:
    """Random effects add to those of the line, but for a single intercept under a plain link."""
    regression, cov = regression_of(problem), problem.spec.components.parameters[-1].constraint
    (part,), layout = regression.parts, estimate.problem.spec.layout
    eta = [each[0] for each in part.eta(at, regression.coefficients(estimate.params)[j, None])]
    by_free = regression.coefficient_slopes(layout, estimate.free)[j]
    n_effects = len(np.unique(cov.index[j][cov.index[j] >= 0]))
    is_absorbed = n_effects == 1 and part.distribution.link_name != "logit"
    return _dimensions(_slots_of_the_mean(part, eta)[1], by_free) + n_effects * (not is_absorbed)


def _by_the_delta_method(
    problem: Problem,
    estimate: Estimate,
    covariance: Covariance,
    at: Rows,
    prob: float,
    simultaneous: bool,
) -> Band:
    means, ends = problem.spec.components.mean(at, estimate.params), []
    for j, mean in enumerate(means):
        degrees = _dimensions_of_means(problem, estimate, at, j) if simultaneous else 1
        errors = delta.errors(_means(problem, at, j), estimate, covariance)
        margin = reference.multiplier(prob, problem.design_df, degrees) * errors
        with np.errstate(all="ignore"):
            ends.append(_within(regression_of(problem).response.support, mean, margin))
    lower, upper = np.swapaxes(ends, 0, 1)
    return means, lower, upper


def _by_profiles_of_means(
    problem: Problem, profile: Profile, at: Rows, prob: float, simultaneous: bool
) -> Band:
    estimate, (low, high) = profile.estimate, regression_of(problem).response.support
    means, ends = problem.spec.components.mean(at, estimate.params), []
    for j, mean in enumerate(means):
        degrees = _dimensions_of_means(problem, estimate, at, j) if simultaneous else 1
        link = link_for(low, 1.0 if high == 1 else np.inf)
        numbers = FunctionValues(estimate, _means(problem, at, j), link)
        limits = profile.calibration(numbers).threshold(prob, degrees)
        found = intervals(profile, numbers, limits, are_curves=True)
        ends.append(np.where(np.isnan(found), mean, found).clip(low, high))
    lower, upper = np.swapaxes(ends, 0, 1)
    return means, lower, upper


def assigned(
    problem: Problem, estimate: Estimate, at: Rows, prob: float, simultaneous: bool
) -> Band:
    """Least squares on each component's own rows, as if they were known to be its own."""
    family = regression_of(problem)
    if not isinstance(family.response, NormalDistribution):
        raise ValueError(f"kind='assigned' is for the normal family, not the {family.name}.")
    if family.formulas or family.restrictions.fixed or family is not problem.spec.components:
        raise ValueError(
            "kind='assigned' fits plain regressions, with no fixed, formulas or random."
        )
    rows, p = problem.table.rows, len(at.X)
    whole = estimate.problem
    by_unit = whole.spec.infer(whole.table.rows, estimate.params).responsibilities
    classes = problem.among_own_rows(whole.table.rows.by_row(by_unit.argmax(axis=0)))
    y, centres, margins = family.linked_response(rows), [], []
    for j in range(problem.k):
        weights = rows.frequencies * (classes == j)
        gram, spare = (rows.X * weights) @ rows.X.T, weights.sum() - p
        if spare <= 0 or np.linalg.matrix_rank(gram) < p:
            raise ValueError(
                f"Component {j} has too few assigned rows for a regression of its own."
            )
        coef = np.linalg.solve(gram, rows.X @ (weights * y))
        variance = weights @ (y - coef @ rows.X) ** 2 / spare
        degrees = p if simultaneous else 1
        multiple = degrees * special.fdtri(degrees, spare, prob)
        centres.append(coef)
        margins.append(np.sqrt(multiple * variance * (at.X * np.linalg.solve(gram, at.X)).sum(0)))
    centre = family.mean(at, estimate.params | {family.parameters[0].name: np.array(centres)})
    return centre, centre - margins, centre + margins


def of_draws(
    problem: Problem, draws: Params, at: Rows, prob: float, simultaneous: bool
) -> tuple[Band, Array]:
    """Equal tails. A simultaneous band widens them until `prob` of the lines lie wholly inside.

    Also which components' lines are medians, somewhere.
    """
    regression_of(problem)
    family, n_draws = problem.spec.components, count_draws(draws)
    pieces = 1 + at.n_rows * n_draws * problem.k // _CELLS_A_CHUNK
    chunks = [at.take(chunk) for chunk in np.array_split(np.arange(at.n_rows), pieces)]

    def curves(rows: Rows) -> Array:
        means = family.mean(rows, fold(draws))
        return np.moveaxis(means.reshape(n_draws, problem.k, -1), 0, -1).copy()

    tails = np.full(problem.k, (1 - prob) / 2)
    if simultaneous and n_draws > 1:
        depth = np.min([_depth(curves(rows)) for rows in chunks], axis=0)
        tails = np.minimum(
            tails, np.quantile(depth, 1 - prob, axis=1, method="lower") / (n_draws - 1)
        )
    parts = []
    for rows in chunks:
        values = curves(rows)
        ends = [np.quantile(v, [t, 1 - t], axis=1) for v, t in zip(values, tails, strict=True)]
        parts.append([*centres(np.moveaxis(values, 2, 0)), *np.swapaxes(ends, 0, 1)])
    mean, is_median, lower, upper = map(np.hstack, zip(*parts, strict=True))
    return (mean, lower, upper), is_median.any(axis=1)


def _depth(curves: Array) -> Array:
    """For (component, row, draw) curves, how many others lie beyond each at its most extreme."""
    ranks = curves.argsort(axis=2).argsort(axis=2)
    return np.minimum(ranks, curves.shape[2] - 1 - ranks).min(axis=1)
