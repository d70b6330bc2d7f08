"""The components' terms side by side, their differences, and tests that they do not differ."""

import itertools
from functools import partial

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._em.estimate import Estimate
from pymixreg._inference.covariance import Covariance
from pymixreg._inference.hypotheses import wald
from pymixreg._inference.numbers import FunctionValues
from pymixreg._inference.profile import Profile
from pymixreg._inference.profile_intervals import deviances_at_zero
from pymixreg._model.problem import Problem
from pymixreg._parameters.links import IDENTITY

_ROUNDING = 1e-9
"""Relative. Numbers that differ by less are shared."""


def terms(problem: Problem) -> dict[str, dict[int, int]]:
    """For each term, the position among the shown numbers of each component's value of it.

    The terms of a regression are its coefficients, and those of its formula go by their own names.
    Other components have no coefficients, so all their parameters count.
    """
    own = [each for each in problem.spec.components.parameters if not each.hidden]
    coefficients = [each.name for each in own if each.basis is not None]
    chosen, found = coefficients or [each.name for each in own], dict[str, dict[int, int]]()
    for position, (name, entry) in enumerate(problem.entries):
        is_baseline = len(entry) > 2 and name in coefficients and entry[1] == 0
        if (
            name in chosen
            and problem.constraints[name].distinct_entry(entry) == entry
            and not is_baseline
        ):
            dims = zip(problem.dims[name][1:], entry[1:], strict=True)
            label = ", ".join(str(problem.coords[dim][i]) for dim, i in dims)
            label = (
                label
                if [name] == coefficients[:1] and not problem.spec.joint
                else f"{name}[{label}]"
                if label
                else name
            )
            found.setdefault(label, {})[entry[0]] = position
    return found


def pairs(problem: Problem) -> dict[tuple[str, int, int], tuple[int, int]]:
    """By term and pair of components, the positions of the two numbers."""
    return {
        (term, i, j): (at[i], at[j])
        for term, at in terms(problem).items()
        for i, j in itertools.combinations(at, 2)
    }


def joint_pvalues(
    estimate: Estimate, covariance: Covariance, profile: Profile | None
) -> tuple[dict[str, float], list[str]]:
    """For each term, a test that no components differ in it; and the terms that allow none."""
    problem, values, pvalues, invalid = estimate.problem, estimate.flat, {}, []
    for term, at in terms(problem).items():
        positions = list(at.values())
        if _makes_twins(problem, at, values, covariance.slopes):
            pvalues[term] = np.nan
            invalid.append(term)
            continue
        differences, spread = _differences(positions, covariance.matrix)
        test = wald(differences @ values[positions], spread, problem.design_df)
        pvalues[term] = test.pvalue
        if profile is not None and test.df:
            # Wald's statistic is that of one contrast, whose likelihood ratio now takes its place.
            weights = np.linalg.pinv(spread) @ differences @ values[positions] @ differences
            contrast = partial(_weighted_sum, problem, positions, weights)
            number = FunctionValues(estimate, contrast, IDENTITY)
            deviance = deviances_at_zero(profile, number, [0])
            pvalues[term] = float(profile.calibration(number).pvalue(deviance, test.df)[0])
    return pvalues, invalid


def _weighted_sum(problem: Problem, positions: list[int], weights: Array, draws: Params) -> Array:
    return problem.flatten(problem.spec.layout.to_user(draws))[:, positions] @ weights[:, None]


def _differences(positions: list[int], covariance: Array) -> tuple[Array, Array]:
    """The matrix that takes the first of some numbers from the rest, and their covariance then."""
    matrix = np.eye(len(positions))[1:] - np.eye(len(positions))[0]
    own = covariance[np.ix_(positions, positions)]
    result = matrix @ own @ matrix.T
    # Numbers that are shared differ by rounding alone.
    moving = ~(result.diagonal() <= _ROUNDING * own.diagonal().max())
    return matrix[moving], result[np.ix_(moving, moving)]


def _makes_twins(problem: Problem, at: dict[int, int], values: Array, slopes: Array) -> bool:
    """Whether two components would be identical if they did not differ in one term."""
    components = problem.spec.components
    names = {each.name for each in components.parameters}
    owners = np.array([entry[0] if name in names else -1 for name, entry in problem.entries])
    for i, j in itertools.combinations(at, 2):
        if components.traits.families[i] != components.traits.families[j]:
            continue
        ours, theirs = slopes[:, owners == i], slopes[:, owners == j]
        gaps, sizes = np.linalg.norm(ours - theirs, axis=0), np.linalg.norm(ours, axis=0)
        moving = gaps > _ROUNDING * sizes
        equal = np.isclose(values[owners == i], values[owners == j], _ROUNDING, 0)
        freedom = (
            np.linalg.matrix_rank((ours - theirs)[:, moving] / gaps[moving], 1e-7)
            if moving.any()
            else 0
        )
        own = moving[np.flatnonzero(owners == i) == at[i]].all()
        if own and freedom == 1 and equal[~moving].all():
            return True
    return False
