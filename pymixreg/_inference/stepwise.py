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
_STEP = 1e-5
"""In the coefficients of orthonormal predictors, for central differences."""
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


@dataclass(frozen=True, eq=False)
class SecondStep:
    """Bakk and Kuha's logit for the classes, with the components held at their estimates."""

    first: FirstStep
    Z: Array
    """Orthonormal (term, unit) predictors, with zeros where they are not `known`."""
    known: Array

    @cached_property
    def _weights(self) -> Array:
        return self.first.rows.weighted(1.0 * self.known)

    def evidence(self, params: Params) -> Array:
        """The log densities, and the log chances of having entered, which divide them."""
        spec, rows = self.first.estimate.problem.spec, self.first.rows
        log_density = spec.log_density(rows, params)
        if rows.entry is None:
            return np.array([log_density, np.zeros_like(log_density)])
        return np.array([log_density, spec.log_density(rows.at_entry, params)])

    def infer(self, coef: Array, evidence: Array) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and its classes' chances after and before its response."""
        logits = np.pad(coef.reshape(-1, len(self.Z)) @ self.Z, ((1, 0), (0, 0)))
        (loglik, divisor), chances = normalise(special.log_softmax(logits, axis=0) + evidence)
        return loglik - divisor, chances

    def scores(self, chances: Array) -> Array:
        return _products((chances[0] - chances[1])[1:], self.Z)

    @cached_property
    def solution(self) -> tuple[Array, Array]:
        """The flat coefficients of all but component 0, and the inverse of their information."""
        from scipy import optimize

        Z, weights, params = self.Z, self._weights, self.first.estimate.params
        evidence = self.evidence(params)

        def loss(coef: Array) -> tuple[float, Array]:
            loglik, chances = self.infer(coef, evidence)
            return float(-loglik @ weights), -self.scores(chances) @ weights

        def curvature(coef: Array) -> Array:
            after, before = self.infer(coef, evidence)[1]
            return _logit_information(before, Z, weights) - _logit_information(after, Z, weights)

        log_odds = np.log(params["proportions"][1:] / params["proportions"][0])
        start = np.outer(log_odds, Z @ weights / weights.sum()).ravel()
        options = {"gtol": 1e-8 * weights.sum()}
        coef = optimize.minimize(loss, start, (), "trust-exact", True, curvature, options=options).x
        if not np.linalg.eigvalsh(curvature(coef))[0] > _NO_INFORMATION:
            raise ValueError(
                "The predictors separate the classes perfectly, or a class has no rows at some "
                "level, so the coefficients have no finite best value. Drop a predictor, or pool "
                "levels."
            )
        return coef, np.linalg.inv(curvature(coef))

    @property
    def covariance(self) -> Array:
        coef, inverse = self.solution
        return self.first.covariance_of(
            lambda params: inverse @ self.scores(self.infer(coef, self.evidence(params))[1])
        )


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


def _instrumented(
    first: FirstStep, probabilities: Array, X: Array, outcomes: Array, known: Array
) -> tuple[Array, Array]:
    """Regress outcomes on the responsibilities and X, with the assigned classes as instruments.

    Returns the (class and term, outcome) coefficients, and each unit's weight in each of them.
    """
    assigned = indicators(probabilities.argmax(axis=0), len(probabilities)) * known
    if (empty := ~assigned.any(axis=1)).any():
        raise ValueError(
            f"No row with an outcome is assigned to class {listing(np.flatnonzero(empty))}, so "
            "the errors of classification cannot be undone. Lower k."
        )
    instruments, regressors = np.vstack([assigned, X * known]), np.vstack([probabilities, X])
    weights = np.linalg.solve(first.rows.weighted(instruments) @ regressors.T, instruments)
    return first.rows.weighted(weights) @ outcomes.T, weights


def bch(first: FirstStep, outcomes: Array, known: Array) -> tuple[Array, Array]:
    """The (component, outcome) means of (outcome, unit) values, and their covariance.

    The instruments are the same as weights from the inverse of the matrix of classification errors.
    """
    probabilities = first.responsibilities(first.estimate.params)
    means, weights = _instrumented(first, probabilities, outcomes[:0], outcomes, known)

    def terms(params: Params) -> Array:
        return _products(weights, outcomes - means.T @ first.responsibilities(params))

    return means, first.covariance_of(terms)


def adjusted_bch(second: SecondStep, X: Array, outcomes: Array) -> tuple[Array, Array]:
    """The same for a regression on the classes and on X, whose slopes follow the means.

    A confounder tells of the class too, so the responsibilities are those of the second step.
    """
    first, (logit, inverse) = second.first, second.solution
    evidence = second.evidence(first.estimate.params)
    probabilities = second.infer(logit, evidence)[1][0]
    coef, weights = _instrumented(first, probabilities, X, outcomes, second.known)

    def own_terms(chances: Array) -> Array:
        return _products(weights, outcomes - coef.T @ np.vstack([chances[0], X]))

    def total(at: Array) -> Array:
        return first.rows.weighted(own_terms(second.infer(at, evidence)[1])).sum(axis=1)

    shifts = _STEP * np.eye(len(logit))
    slopes = np.transpose([total(logit + s) - total(logit - s) for s in shifts]) / (2 * _STEP)

    def terms(params: Params) -> Array:
        chances = second.infer(logit, second.evidence(params))[1]
        return own_terms(chances) + slopes @ inverse @ second.scores(chances)

    return coef, first.covariance_of(terms)
