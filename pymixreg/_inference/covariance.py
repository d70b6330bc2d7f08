"""The covariance of the estimates, on the user's scale, and why part of it may not exist."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array, Params, weighted_quantile
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.estimate import Estimate
from pymixreg._inference import information, reference, survey
from pymixreg._messages import counted, either, listing
from pymixreg._model import support
from pymixreg._model.problem import Problem

KINDS = ("observed", "expected", "sandwich")
_SINGULAR = 1e-7
"""An eigenvalue of the scaled information below this is within the error of its differences."""
_INVOLVED = 1e-2
"""A number has no error if this share of its gradient lies along a direction without
information."""
_FEW_DF = 14
"""With fewer degrees of freedom, cluster-robust errors are noticeably too small."""


@dataclass(frozen=True)
class Covariance:
    free: Array
    """Of the free coordinates, and zero along the directions in `flat`."""
    flat: Array
    """(coordinate, direction): where the data say nothing."""
    matrix: Array
    """Of the numbers that a result shows. Those without an error are NaN."""
    diagnoses: tuple[Diagnosis, ...]
    held: Array
    """Which coordinates lie at the edge of their range, and are taken as known."""
    slopes: Array
    """(coordinate, shown number)."""

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(self.matrix.diagonal()))

    @cached_property
    def steps(self) -> Array:
        """(step, coordinate): shifts that are small beside the errors, along their principal axes.

        Along single coordinates, the errors of two slopes could cancel and leave only rounding.
        """
        errors = np.sqrt(np.abs(self.free.diagonal()))
        steps, moves = np.diag(np.full(len(errors), 1e-5)), np.ix_(errors > 0, errors > 0)
        errors = errors[errors > 0]
        variances, axes = np.linalg.eigh(self.free[moves] / errors / errors[:, None])
        shifts = 1e-3 * (axes * np.sqrt(np.where(variances > 1e-13, variances, 1.0))).T * errors
        longest = np.abs(shifts).max(axis=1, keepdims=True, initial=1e-300)
        steps[moves] = shifts * np.clip(longest, 1e-9, 1e-4) / longest
        return steps

    def of(self, slopes: Array) -> Array:
        """The variance of each function whose gradient is a column of `slopes`."""
        variance = ((self.free @ slopes) * slopes).sum(axis=0)
        return np.where(_leans_on(self.flat, slopes), np.nan, np.maximum(variance, 0))


def _leans_on(flat: Array, slopes: Array) -> Array:
    return np.linalg.norm(flat.T @ slopes, axis=0) > _INVOLVED * np.linalg.norm(slopes, axis=0)


def obstacle(estimate: Estimate, method: str, called: str | None = None) -> str | None:
    """Why a method that rests on large-sample theory does not hold for this fit, if it does not."""
    reason = support.obstacle(estimate.problem, method, called)
    if reason is None and estimate.settings.trim:
        return (
            f"{called or method} is not valid for a trimmed fit, whose rows were chosen for "
            "fitting well. Use bootstrap(kind='pairs'), which trims each replicate anew."
        )
    return reason


def obstacle_to_errors(estimate: Estimate) -> str | None:
    """Why the fit has no errors of its default kind, if it has none."""
    reason = obstacle(estimate, "A standard error")
    if reason is None and estimate.problem.survey:
        return obstacle(estimate, "The sandwich", "A standard error for a survey design")
    return reason


def require_theory(estimate: Estimate, method: str, called: str | None = None) -> None:
    if reason := obstacle(estimate, method, called):
        raise ValueError(reason)


def obstacle_to_maximum(estimate: Estimate, method: str, called: str | None = None) -> str | None:
    """Why the fit is not a proper maximum of its likelihood, if it is not."""
    purpose, best = called or method, estimate.solution.best
    if reason := obstacle(estimate, method, called):
        return reason
    if estimate.settings.method != "em":
        return f"{purpose} needs a maximum of the likelihood: use method='em'."
    if best.verdict is not None:
        return f"{purpose} needs a proper maximum, but {best.verdict.reason}. Lower k."
    return None if best.converged else f"{purpose} needs a fit that has converged. Raise max_iter."


def require_maximum(estimate: Estimate, method: str, called: str | None = None) -> None:
    if reason := obstacle_to_maximum(estimate, method, called):
        raise ValueError(reason)


def remedy_for_wald(estimate: Estimate, whose: str = "") -> str:
    """A sentence that advises profile intervals, if this fit has them."""
    if obstacle_to_maximum(estimate, "A profile interval"):
        return ""
    collapsed = estimate.problem.spec.collapsed(estimate.problem.table.rows, estimate.params)
    return "" if collapsed.any() else f"Use {whose}summary(interval='profile')."


def default_kind(problem: Problem) -> str:
    return "sandwich" if problem.survey else "observed"


def covariance(estimate: Estimate, kind: str) -> Covariance:
    problem, free = estimate.problem, estimate.free
    spec, source = problem.spec, problem.source
    require_theory(estimate, "A standard error")
    if kind != "observed":
        method = "The expected information" if kind == "expected" else "The sandwich"
        require_theory(estimate, method, f"kind={kind!r}")
    axes = information.axes(spec, problem.table.rows)
    matrix = information.observed(spec, source, free, axes)
    steps = information.steps_for(matrix, axes)
    if kind == "expected":
        matrix = information.expected(spec, problem.table.rows, free, steps, source.total_weight)
        matrix = axes.T @ matrix @ axes

    collapsed = spec.collapsed(problem.table.rows, estimate.params)
    edges = {n: c.at_boundary(estimate.params[n]) for n, c in problem.constraints.items()}
    edges |= spec.components.held_by_bounds(estimate.params)
    held = np.zeros(len(free), dtype=bool)
    for parameter, part in spec.layout.parts:
        if parameter.name != "proportions":
            edges[parameter.name][collapsed] = True
        entries, coordinates, _ = parameter.constraint.slopes
        held[part][coordinates[edges[parameter.name].ravel()[entries]]] = True
    inverse, flat, is_maximum = _invert(matrix, held)
    inverse, flat, diagnoses = axes @ inverse @ axes.T, np.linalg.qr(axes @ flat)[0], []
    if kind == "sandwich" and problem.survey:
        diagnoses += _about_clusters(problem)
        scores = information.scores(spec, problem.table.rows, free, steps)
        inverse = survey.covariance_of_total(problem, inverse @ scores)
    elif kind == "sandwich":
        inverse = inverse @ information.score_products(spec, source, free, steps) @ inverse

    slopes = shown_slopes(estimate.problem, estimate.free)
    on_edge = problem.flatten(edges)
    unknown = _leans_on(flat, slopes) & ~on_edge
    result = slopes.T @ inverse @ slopes
    result[on_edge | unknown] = result[:, on_edge | unknown] = np.nan
    if posterior := proportion_draws(estimate):
        nodes, probabilities = posterior
        result[: spec.k, : spec.k] = np.cov(nodes.T, aweights=probabilities, ddof=0)
    if on_edge.any():
        diagnoses.append(
            Diagnosis(
                "on_boundary",
                "Estimates at the edge of their range have no standard error, so it is NaN for "
                f"{listing(problem.names[on_edge])}. The other errors take them as known.",
                remedy_for_wald(estimate),
            )
        )
    if unknown.any():
        cause = "the data cannot tell some components or terms apart"
        cause = cause if is_maximum else "the fit is not at a maximum of the likelihood"
        remedies = {"lower k": spec.k > 1, "share terms": spec.k > 1, "drop a term": spec.k == 1}
        remedies["use sample()"] = not support.obstacle(problem, "A posterior")
        diagnoses.append(
            Diagnosis(
                "singular_information",
                f"The information matrix is singular, because {cause}. The errors of "
                f"{listing(problem.names[unknown])} are NaN.",
                either(remedies),
            )
        )
    return Covariance(inverse, flat, result, tuple(diagnoses), held, slopes)


def _about_clusters(problem: Problem) -> list[Diagnosis]:
    design, size = problem.survey_design, problem.spec.layout.size
    if design is None or problem.table.rows.cluster is None or design.df >= max(_FEW_DF, size):
        return []
    strata = f" in {len(design.sizes)} strata" * (len(design.sizes) > 1)
    message = f"{len(design.stratum)} clusters{strata} are few for {counted(size, 'parameter')}"
    return [Diagnosis("few_clusters", f"{message}, so robust errors may be too small.")]


def _invert(matrix: Array, held: Array) -> tuple[Array, Array, bool]:
    """Invert in the directions that have curvature, and return the others too."""
    matrix = np.where(held | held[:, None], 0.0, np.nan_to_num(matrix)) + np.diag(1.0 * held)
    scale = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1.0))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors, firm = vectors / scale[:, None], values > _SINGULAR
    inverse = (vectors[:, firm] / values[firm]) @ vectors[:, firm].T
    inverse[held] = inverse[:, held] = 0.0
    return inverse, vectors[:, ~firm], bool(values.min(initial=0) > -1e-3)


def shown(problem: Problem, states: Array) -> Array:
    """(state, shown number), for states that may be complex. Integrated proportions are 0."""
    spec = problem.spec
    params = spec.layout.unpack(states)
    if spec.integrated:
        params["proportions"] = np.zeros((len(states), spec.k))
    if spec.derived or "proportions" not in params:
        params = spec.with_row_means(problem.table.rows.thinned(100_000), params)
    return problem.flatten(spec.layout.to_user(params))


def shown_slopes(problem: Problem, free: Array) -> Array:
    """(coordinate, shown number), by complex steps, which lose no digits to large values."""
    return shown(problem, free + 1e-30j * np.eye(len(free))).imag * 1e30


def unflatten_draws(problem: Problem, flat: Array) -> Params:
    """From (draw, shown number) to draws of the parameters on the user's scale."""
    places = problem.unflatten(np.arange(1, flat.shape[1] + 1))
    padded = np.pad(flat, ((0, 0), (1, 0)))
    return {name: padded[:, at.astype(int)] for name, at in places.items()}


def proportion_draws(estimate: Estimate) -> tuple[Array, Array] | None:
    """The posterior of any integrated proportions: (node, component) values and probabilities."""
    spec = estimate.problem.spec
    return spec.mixing.posterior_nodes(estimate.problem.source, estimate.params, spec.log_density)


def intervals(
    estimate: Estimate, errors: Params, prob: float, posterior: tuple[Array, Array] | None = None
) -> tuple[Params, Params]:
    """Wald intervals, on scales where they cannot leave a parameter's range.

    `posterior` is the result of `proportion_draws`, if it is at hand.
    """
    problem, z = estimate.problem, reference.multiplier(prob, estimate.problem.design_df)
    values = problem.spec.layout.to_user(estimate.params)
    with np.errstate(all="ignore"):
        ends = {n: c.interval(values[n], z * errors[n]) for n, c in problem.constraints.items()}
    if posterior := posterior or proportion_draws(estimate):
        nodes, probabilities = posterior
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        ends["proportions"] = tuple(
            np.transpose([weighted_quantile(v, levels, probabilities) for v in nodes.T])
        )
    return {n: end[0] for n, end in ends.items()}, {n: end[1] for n, end in ends.items()}
