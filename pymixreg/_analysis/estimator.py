"""The scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import (
    check_is_fitted,
    check_random_state,
    validate_data,
)

from pymixreg._api import fitting
from pymixreg._api.building import about_fractional_weights, build
from pymixreg._api.responses import family_options
from pymixreg._arguments import whole_number
from pymixreg._arrays import NUMPY, Array
from pymixreg._compat.sklearn import checked_weights
from pymixreg._components.contract import FLOOR
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._messages import UnsupportedError, listing
from pymixreg._results.fit import Fit
from pymixreg.families._normal import Normal, normal_log_density
from pymixreg.families._options import RegressionOptions

_RANK_TOLERANCE = 1e-9
"""Of the standardised columns. A smaller singular value is only rounding, and counts as zero."""


class MixtureRegressor(RegressorMixin, BaseEstimator):
    """A mixture of regressions, for scikit-learn.

    Where `Mixture` would refuse the data, this class warns and falls back: to fewer components,
    and to minimum-norm coefficients for collinear columns.

    Args:
        n_components: k.
        fit_intercept: Whether each line has an intercept.
        shared: Any of `"Intercept"`, `"slopes"` and the family's parameters, such as `"sigma"`.
        method: As for `Mixture.fit`.
        n_starts: As for `Mixture.fit`.
        max_iter: As for `Mixture.fit`.
        random_state: Without one the fit is still repeatable.
        family: A regression family or a list of them, as for `Mixture`. It cannot be ordinal, or
            name a column.

    Attributes:
        n_components_: How many components were fitted.
        proportions_: (component,).
        coef_: (component, feature).
        intercept_: (component,).
        sigma_: (component,), if the family has it. Its other parameters are named alike.
        n_iter_: The iterations of the best run.
    """

    proportions_: Array
    sigma_: Array

    def __init__(
        self,
        n_components: int = 2,
        *,
        fit_intercept: bool = True,
        shared: Sequence[str] = (),
        method: str = "em",
        n_starts: int | None = None,
        max_iter: int | None = None,
        random_state: Any = None,
        family: Any = "normal",
    ) -> None:
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.shared = shared
        self.method = method
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.random_state = random_state
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit by the default search.

        Args:
            X: The features, as (sample, feature).
            y: The responses.
            sample_weight: Frequency weights.

        Returns:
            The estimator itself.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weights = checked_weights(sample_weight, X)
        if not weights.any():
            raise ValueError("sample_weight must have at least one weight that is not zero.")
        diagnoses = about_fractional_weights("sample_weight", weights, weights.sum(), X.shape[1])
        X, y, weights = _merge_repeats(X, y.astype(float), weights)
        # Averaging about the first row leaves a constant column exactly zero.
        centre = (X[0] + np.average(X - X[0], axis=0, weights=weights)) * self.fit_intercept
        basis = _row_space(X - centre, weights)
        if basis.shape[1] < X.shape[1]:
            diagnoses.append(
                Diagnosis(
                    "collinear_predictors",
                    "The columns of X are collinear, so the coefficients have minimum norm.",
                )
            )

        Z, wanted = (X - centre) @ basis, whole_number("n_components", self.n_components)
        if isinstance(self.family, list | tuple) and len(self.family) != wanted:
            raise ValueError(
                f"family lists {len(self.family)} families, so n_components must be that."
            )
        fit = self._largest_supported(Z, y, weights, wanted)
        if fit is None and not self._is_normal:
            raise ValueError("The data do not support even one component of this family.")
        if fit is None:
            found = _single_line(Z, y, weights, self.fit_intercept)
        else:
            found = {str(name): values.to_numpy() for name, values in fit.params.items()}
        coef = found.pop("coef")
        for name in getattr(self, "_parameter_names", ()):
            delattr(self, f"{name}_")
        self._parameter_names = list(found)
        for name, values in found.items():
            setattr(self, f"{name}_", values)
        # The lines of a normal mixture need none of the rows, so those are not kept.
        self._fit, self._centre, self._basis = None if self._is_normal else fit, centre, basis
        self.coef_ = coef[:, int(self.fit_intercept) :] @ basis.T
        self.intercept_ = (
            coef[:, 0] - self.coef_ @ centre if self.fit_intercept else np.zeros(len(coef))
        )
        self.n_components_, self.n_iter_ = len(coef), 1 if fit is None else fit.n_iter
        if len(coef) < wanted:
            diagnoses.append(
                Diagnosis(
                    "fewer_components",
                    f"The data do not support {wanted} components, so {len(coef)} were fitted.",
                )
            )
        warn([*diagnoses, *(() if fit is None else fit._diagnoses)])
        return self

    @property
    def _is_normal(self) -> bool:
        return family_options(self.family) == Normal()

    def _largest_supported(self, Z: Array, y: Array, weights: Array, wanted: int) -> Fit | None:
        family = family_options(self.family)
        by_column = any(isinstance(each, str) for each in family._columns.values())
        if not isinstance(family, RegressionOptions) or family._ordered or by_column:
            raise ValueError(
                "family must be a regression that is not ordinal or nominal, and names no column."
            )
        known = [*family._shareable, "Intercept", "slopes"]
        if unknown := set(self.shared) - set(known):
            raise ValueError(f"shared takes {listing(known)}, not {unknown}.")
        if np.ptp(y) == 0 or not (Z.shape[1] or self.fit_intercept):
            return None
        slopes = {f"x{j}": column for j, column in enumerate(Z.T)}
        formula = " + ".join([f"y ~ {int(self.fit_intercept)}", *slopes])
        shared = [term for name in self.shared for term in (slopes if name == "slopes" else [name])]
        seed = (
            None
            if self.random_state is None
            else check_random_state(self.random_state).randint(2**31)
        )
        options = {"n_starts": self.n_starts, "max_iter": self.max_iter, "random_seed": seed}
        data, counts = slopes | {"y": y}, None if (weights == 1).all() else weights
        for k in range(wanted, 0, -1):
            try:
                problem = build(formula, data, k, family, None, shared, freq_weights=counts)
                fit = fitting.fit(problem, self.method, compared=True, **options)  # type: ignore[arg-type]
            except UnsupportedError:
                continue
            if fit._estimate.solution.best.verdict is None:
                return fit
        return None

    def predict_components(self, X: Any) -> Array:
        """Predict each component's mean.

        Args:
            X: The features, as (sample, feature).

        Returns:
            The means, as (sample, component).
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        if self._fit is None:
            return X @ self.coef_.T + self.intercept_
        return self._fit.predict(self._frame(X), by_component=True).to_numpy()

    def _frame(self, X: Array) -> pd.DataFrame:
        return pd.DataFrame((X - self._centre) @ self._basis).add_prefix("x")

    def predict(self, X: Any) -> Array:
        """Predict the mean of the components, weighted by their proportions.

        Args:
            X: The features, as (sample, feature).

        Returns:
            One prediction for each sample.
        """
        return self.predict_components(X) @ self.proportions_

    def _log_joint(self, X: Any, y: Any) -> Array:
        means, y = self.predict_components(X), np.ravel(y).astype(float)
        if len(y) != len(means) or not np.isfinite(y).all():
            raise ValueError(f"y must hold {len(means)} finite numbers, one for each row of X.")
        if self._fit is not None:
            problem = self._fit._problem
            frame = self._frame(np.asarray(X, dtype=float)).assign(y=y)
            rows = problem.encode(frame, response=True).rows
            return problem.spec.log_joint(rows, self._fit._estimate.params).T
        return np.log(self.proportions_) + normal_log_density(
            y[:, None] - means, self.sigma_, NUMPY
        )

    def responsibilities(self, X: Any, y: Any) -> Array:
        """Give each sample's probability of belonging to each component.

        Args:
            X: The features, as (sample, feature).
            y: The responses.

        Returns:
            The probabilities, as (sample, component).
        """
        return special.softmax(self._log_joint(X, y), axis=1)

    def log_likelihood(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log density of y.

        Unlike `score`, which is R², it can choose `n_components`. Give
        `scoring=MixtureRegressor.log_likelihood`, or `pmr.log_likelihood_scorer` for a pipeline.

        Args:
            X: The features, as (sample, feature).
            y: The responses.
            sample_weight: The weights of the mean.

        Returns:
            The score, which is higher for a better model.
        """
        return float(
            np.average(special.logsumexp(self._log_joint(X, y), axis=1), weights=sample_weight)
        )


def log_likelihood_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """Score a `MixtureRegressor`, or a `Pipeline` that ends in one, by its `log_likelihood`.

    Args:
        estimator: The fitted estimator or pipeline, or a fitted search over one.
        X: The features, as (sample, feature).
        y: The responses.
        sample_weight: The weights of the mean.

    Returns:
        The mean log density of the responses.

    Examples:
        >>> import pymixreg as pmr
        >>> tone = pmr.datasets.load("tone")
        >>> X, y = tone[["stretchratio"]], tone["tuned"]
        >>> round(pmr.log_likelihood_scorer(pmr.MixtureRegressor().fit(X, y), X, y), 2)
        0.97
    """
    if hasattr(estimator, "best_estimator_"):
        return log_likelihood_scorer(estimator.best_estimator_, X, y, sample_weight)
    if hasattr(estimator, "steps"):
        return log_likelihood_scorer(
            estimator[-1],
            estimator[:-1].transform(X) if len(estimator) > 1 else X,
            y,
            sample_weight,
        )
    return float(estimator.log_likelihood(X, y, sample_weight))


def _merge_repeats(X: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Sort and merge equal rows, so that weights and copies lead the search along the same path."""
    rows, inverse = np.unique(np.column_stack([X, y])[weights > 0], axis=0, return_inverse=True)
    return rows[:, :-1], rows[:, -1], np.bincount(inverse, weights[weights > 0])


def _row_space(X: Array, weights: Array) -> Array:
    """An orthonormal basis of the coefficients that the data can tell apart."""
    lengths = np.sqrt(weights @ X**2)
    scaled = np.divide(X, lengths, out=np.zeros_like(X), where=lengths > 0)
    _, values, directions = linalg.svd(scaled * np.sqrt(weights)[:, None], full_matrices=False)
    rank = int((values > _RANK_TOLERANCE).sum())
    return np.eye(rank) if rank == X.shape[1] else np.linalg.qr((directions[:rank] * lengths).T)[0]


def _single_line(Z: Array, y: Array, weights: Array, intercept: bool) -> dict[str, Array]:
    """Least squares, for data that one line fits exactly or that are too few for a sigma."""
    design, root = np.column_stack([np.ones((len(y), int(intercept))), Z]), np.sqrt(weights)
    coef = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
    sigma = np.sqrt(np.average((y - design @ coef) ** 2, weights=weights))
    sigma = max(sigma, FLOOR * (np.abs(y).max() or 1.0))
    return {"coef": coef[None], "sigma": np.array([sigma]), "proportions": np.ones(1)}
