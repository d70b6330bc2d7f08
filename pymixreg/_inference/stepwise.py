"""Relating classes to other variables, without letting those variables change the classes.

Each estimate solves an equation that is a sum over units, and that also depends on the first fit.
Its errors are the sandwich of both steps together, so they include the uncertainty of that fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Params, indicators, normalise
from pymixreg._data.rows import Rows
from pymixreg._em.estimate import Estimate
from pymixreg._inference import information, survey
from pymixreg._inference.covariance import Covariance
from pymixreg._inference.hypotheses import Wald, wald
from pymixreg._messages import listing
from pymixreg._parameters.layout import as_draws

_NO_INFORMATION = 1e-3
"""Less than this means a standard error above 30 on the logit scale."""
_CONSTANT = 1e-12
"""A working predictor with less variance than this within groups has none but for rounding."""


@dataclass(frozen=True, eq=False)
class FirstStep:
    estimate: Estimate
    observed: Covariance

    @property
    def rows(self) -> Rows:
        return self.estimate.problem.table.rows

    @property
    def design_df(self) -> float:
        return self.estimate.problem.design_df

    def responsibilities(self, params: Params) -> Array:
        return self.estimate.problem.spec.infer(self.rows, params).responsibilities

    @cached_property
    def influence(self) -> Array:
        """(coordinate, unit): the estimates' error is about the weighted total of these."""
        spec, free = self.estimate.problem.spec, self.estimate.free
        return self.observed.free @ information.scores(spec, self.rows, free, self.observed.steps)

    def covariance_of(self, terms: Callable[[Params], Array]) -> Array:
        """The covariance of the total of (value, unit) terms that depend on the estimates."""
        estimate, rows = self.estimate, self.rows
        own = terms(estimate.params)
        slopes = information.slopes_of(
            lambda params: rows.weighted(terms(params)).sum(axis=1),
            estimate.problem.spec,
            estimate.free,
            self.observed.steps,
        )
        adjusted = own + slopes.reshape(-1, len(own)).T @ self.influence
        return survey.covariance_of_total(estimate.problem, adjusted)


def _products(by_component: Array, by_term: Array) -> Array:
    """(component × term, unit)."""
    return (by_component[:, None] * by_term).reshape(-1, by_term.shape[1])


def two_step(first: FirstStep, Z: Array, known: Array) -> tuple[Array, Array]:
    """Bakk and Kuha's logit on orthonormal (term, unit) predictors, for the units marked `known`.

    Returns the (component, term) coefficients of all but component 0, and their covariance.
    """
    from scipy import optimize

    spec, rows = first.estimate.problem.spec, first.rows
    Z, weights = Z * known, rows.weighted(1.0 * known)

    def evidence(params: Params) -> tuple[Array, Array]:
        """The log densities, and the log chances of having entered, which divide them."""
        log_density = spec.log_density(rows, params)
        if rows.entry is None:
            return log_density, np.zeros_like(log_density)
        return log_density, spec.log_density(rows.at_entry, params)

    densities = evidence(first.estimate.params)

    def log_priors(coef: Array) -> Array:
        return special.log_softmax(np.pad(coef.reshape(-1, len(Z)) @ Z, ((1, 0), (0, 0))), axis=0)

    def scores(coef: Array, log_densities: tuple[Array, Array]) -> tuple[Array, Array]:
        (loglik, divisor), (after, before) = normalise(log_priors(coef) + log_densities)
        return loglik - divisor, _products((after - before)[1:], Z)

    def loss(coef: Array) -> tuple[float, Array]:
        loglik, by_unit = scores(coef, densities)
        return float(-loglik @ weights), -by_unit @ weights

    def curvature(coef: Array) -> Array:
        after, before = normalise(log_priors(coef) + densities)[1]
        return _logit_information(before, Z, weights) - _logit_information(after, Z, weights)

    probabilities = first.estimate.params["proportions"]
    start = np.outer(
        np.log(probabilities[1:] / probabilities[0]), Z @ weights / weights.sum()
    ).ravel()
    options = {"gtol": 1e-8 * weights.sum()}
    coef = optimize.minimize(loss, start, (), "trust-exact", True, curvature, options=options).x
    if not np.linalg.eigvalsh(curvature(coef))[0] > _NO_INFORMATION:
        raise ValueError(
            "The predictors separate the classes perfectly, or a class has no rows at some level, "
            "so the coefficients have no finite best value. Drop a predictor, or pool levels."
        )
    inverse = np.linalg.inv(curvature(coef))
    spread = first.covariance_of(lambda params: scores(coef, evidence(params))[1])
    return coef.reshape(-1, len(Z)), inverse @ spread @ inverse


def _logit_information(probabilities: Array, Z: Array, weights: Array) -> Array:
    from scipy import linalg

    flat = _products(probabilities[1:], Z)
    own = linalg.block_diag(*[(Z * each * weights) @ Z.T for each in probabilities[1:]])
    return own - (flat * weights) @ flat.T


def dependence_on_predictors(first: FirstStep) -> Wald | None:
    """A score test that the classes depend on predictors which the first step's mixing lacks."""
    rows, spec = first.rows, first.estimate.problem.spec
    # Among several responses, a row may lack some predictors.
    X = np.nan_to_num(rows.X if rows.W is None else np.vstack([rows.X, rows.W]))
    if not len(X):
        return None
    sizes = rows.by_block(1.0)
    means = rows.by_unit(X) / sizes
    if np.ptp(sizes):
        # Who drops out may depend on the responses, and then so does a group's mean time. Only
        # what is constant within groups is sure to precede them.
        deviations = X - rows.by_row(means)
        spreads, axes = np.linalg.eigh(deviations @ deviations.T / rows.n_rows)
        means = axes[:, spreads < _CONSTANT].T @ means
    Z = np.ones((1, rows.n_units)) if rows.Z is None else rows.Z
    beyond = means.T - Z.T @ np.linalg.lstsq(Z.T, means.T, rcond=None)[0]
    directions, lengths, _ = np.linalg.svd(beyond, full_matrices=False)
    new = directions[:, lengths > 1e-6 * np.sqrt(rows.n_units)].T
    if not len(new):
        return None

    def terms(params: Params) -> Array:
        gaps = (
            first.responsibilities(params) - spec.shares_before_response(rows, as_draws(params))[0]
        )
        return _products(gaps[1:], new)

    scores = rows.weighted(terms(first.estimate.params)).sum(axis=1)
    return wald(scores, first.covariance_of(terms), first.design_df)


def bch(first: FirstStep, outcomes: Array, known: Array) -> tuple[Array, Array]:
    """The (component, outcome) means of (outcome, unit) values, and their covariance.

    Weighting by the inverse of the matrix of classification errors is the same as regressing the
    outcome on the responsibilities, with the assigned classes as instruments.
    """
    probabilities, k = first.responsibilities(first.estimate.params), first.estimate.problem.k
    assigned = indicators(probabilities.argmax(axis=0), k) * known
    if (empty := ~assigned.any(axis=1)).any():
        raise ValueError(
            f"No row with an outcome is assigned to class {listing(np.flatnonzero(empty))}, so "
            "the errors of classification cannot be undone. Lower k."
        )
    weighted = first.rows.weighted(assigned)
    inverse = np.linalg.inv(weighted @ probabilities.T)
    means = inverse @ weighted @ outcomes.T
    weights = inverse @ assigned

    def terms(params: Params) -> Array:
        return _products(weights, outcomes - means.T @ first.responsibilities(params))

    return means, first.covariance_of(terms)
