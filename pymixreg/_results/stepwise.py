"""The results of relating a fit's classes to other variables."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymixreg._arrays import Array
from pymixreg._data.design import orthonormal_basis
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._inference import matching, reference, stepwise
from pymixreg._inference.hypotheses import Wald, wald
from pymixreg._inference.stepwise import FirstStep
from pymixreg._messages import listing
from pymixreg._plots.estimates import forest
from pymixreg._plots.style import Axes, OptionalAxes, component_names
from pymixreg._results.printing import Line, Printable

_DEPENDENT = 0.01
"""The level of the test that the classes depend on the regression's own predictors."""


@dataclass(frozen=True, repr=False, eq=False)
class Stepwise(Printable):
    """The result of `Fit.class_predictors` or of `Fit.distal_outcome`.

    Attributes:
        table: Each number's `estimate`, `sd`, `lower` and `upper`.
        statistic: Wald's, for no relation between the classes and the new variables.
        df: Its degrees of freedom.
        pvalue: From χ², or under a survey design from the adjusted F.
        df_denominator: Of that F. It is infinite without a survey design.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    pvalue: float
    df_denominator: float
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)
    _lines: list[str] = field(kw_only=True)
    _cells: list[tuple[str, int]] = field(kw_only=True)
    """For each row of the table, its line in the plot and its component."""
    _figure: dict[str, Any] = field(kw_only=True)

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot the estimates with their intervals, by component.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        table = self.table.set_axis(pd.MultiIndex.from_tuples(self._cells))
        return forest(ax, table, **self._figure)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        return [*self._lines, *self._diagnoses], self.table


def class_predictors(first: FirstStep, formula: Any, data: Any, prob: float) -> Stepwise:
    problem, rows = first.estimate.problem, first.rows
    mixing, design = problem.spec.mixing, problem.table.encoder.mixing_design
    if {each.parameter for each in mixing.restrictions.fixed} & {p.name for p in mixing.parameters}:
        raise ValueError("class_predictors() estimates the proportions, so they cannot be fixed.")
    new = matching.predictors(problem.table, formula, data)
    # The terms of the first step's own mixing stay.
    columns: dict[str, Array] = {}
    if design is not None and rows.Z is not None:
        columns |= dict(zip(design.terms, design.on_user_scale(rows.Z), strict=True))
    columns |= dict(zip(new.names, new.values, strict=True))
    varying = [n for n, v in zip(new.names, new.values, strict=True) if np.ptp(v[new.known]) > 0]
    if not varying:
        raise ValueError(f"formula {formula!r} has no predictor that varies. Write it as '~ z'.")
    terms, Z = tuple(columns), np.array(list(columns.values()))
    weights = rows.weighted(np.ones(rows.n_units))[new.known]
    basis = orthonormal_basis(Z[:, new.known], weights, np.zeros(len(Z), dtype=bool), terms)
    working, covariance = stepwise.two_step(first, basis.T @ Z, new.known)
    to_user = np.kron(np.eye(problem.k - 1), basis)
    values, covariance = to_user @ working.ravel(), to_user @ covariance @ to_user.T

    cells = [(term, j) for j in range(1, problem.k) for term in terms]
    tested = np.kron(np.eye(problem.k - 1), _relation(Z[:, new.known], np.isin(terms, varying)))
    test = wald(tested @ values, tested @ covariance @ tested.T, first.design_df)
    names = [f"mixing_coef[{j}, {term}]" for term, j in cells]
    table = _table(names, values, covariance, reference.multiplier(prob, first.design_df))
    diagnoses = [*new.diagnoses, *_about_the_steps(first, test)]
    lines = [
        "Predictors of the classes, in two steps: the components stay as they were fitted.",
        _conclusion(test, prob, f"depend on {listing(varying)}"),
        "Each coefficient is the change in the log odds of that component against component 0.",
    ]
    warn(diagnoses)
    legends = component_names(first.estimate.params["proportions"])
    figure = {"legends": legends, "x": "log odds against component 0", "title": _title(prob)}
    return Stepwise(table, *test, _lines=lines, _diagnoses=diagnoses, _cells=cells, _figure=figure)


def _relation(Z: Array, varying: Array) -> Array:
    """(contrast, term): the combinations of coefficients that vanish if the new terms do nothing.

    Without an intercept the levels of a factor add up to one, and then only their differences do.
    """
    tested, unit_length = np.eye(len(Z))[varying], Z / np.linalg.norm(Z, axis=1, keepdims=True)
    weights = np.linalg.lstsq(unit_length.T, np.ones(Z.shape[1]), rcond=None)[0]
    if (np.ptp(Z, axis=1) == 0).any() or not np.allclose(weights @ unit_length, 1):
        return tested
    constant = (weights / np.linalg.norm(Z, axis=1))[varying]
    return linalg.null_space(constant[None]).T @ tested


def _dependence(first: FirstStep) -> list[Diagnosis]:
    test = stepwise.dependence_on_predictors(first)
    if test is None or not test.pvalue < _DEPENDENT:
        return []
    table = first.estimate.problem.table
    names = list(table.encoder.plan.predictors)
    remedy = f"Add {listing(names)} to mixing="
    if table.rows.group is not None:
        varies = table.frame[names].groupby(table.rows.group).nunique().gt(1).any()
        if np.ptp(table.rows.by_block(1.0)):
            remedy = f"Add {listing(varies.index[~varies])} to mixing="
        elif varies.any():
            remedy = f"Give mixing= a summary of {listing(names)} in each group, such as the mean"
    return [
        Diagnosis(
            "biased_first_step",
            f"The classes depend on the regression's own predictors (p = {test.pvalue:.2g}), "
            "which the fit's mixing lacks. That biases the fit, and so these estimates.",
            f"{remedy}, and fit again.",
        )
    ]


def distal_outcome(first: FirstStep, column: Hashable, data: Any, prob: float) -> Stepwise:
    k = first.estimate.problem.k
    new, is_factor = matching.outcome(first.estimate.problem.table, column, data, k)
    means, covariance = stepwise.bch(first, new.values, new.known)
    against_first = np.kron(np.eye(k)[1:] - np.eye(k)[0], np.eye(len(new.names)))
    test = wald(
        against_first @ means.ravel(), against_first @ covariance @ against_first.T, first.design_df
    )
    cells = [(str(name), j) for j in range(k) for name in new.names]
    names = [f"share[{j}, {name}]" if is_factor else f"mean[{j}]" for name, j in cells]
    diagnoses = [*new.diagnoses, *_about_the_steps(first, test)]
    seen = new.values[:, new.known]
    outside = (means < seen.min(axis=1) - 1e-9) | (means > seen.max(axis=1) + 1e-9)
    if outside.any():
        diagnoses.append(
            Diagnosis(
                "outside_range",
                f"{listing(np.array(names)[outside.ravel()])} lie outside the range of the "
                "outcome. The correction can overshoot where a level is rare or the classes "
                "overlap much.",
            )
        )
    plan = first.estimate.problem.table.encoder.plan
    inputs = "responses" + " and predictors" * bool(plan.predictors or plan.mixing_predictors)
    kind = "shares" if is_factor else "mean"
    lines = [
        f"The {kind} of {column!r} in each class, corrected for errors of classification (BCH).",
        _conclusion(test, prob, f"differ in {column!r}"),
        f"This assumes that, within a class, {column!r} is independent of the model's {inputs}.",
    ]
    if not is_factor and test.pvalue < 1 - prob:
        lines[1] += (
            f" It is highest in class {means.argmax()}, and lowest in class {means.argmin()}."
        )
    warn(diagnoses)
    table = _table(names, means.ravel(), covariance, reference.multiplier(prob, first.design_df))
    legends = component_names(first.estimate.params["proportions"])
    figure = {"legends": legends, "x": f"{kind} of {column}", "title": _title(prob), "zero": False}
    return Stepwise(table, *test, _lines=lines, _diagnoses=diagnoses, _cells=cells, _figure=figure)


def _table(names: list[str], values: Array, covariance: Array, multiplier: float) -> pd.DataFrame:
    sd = np.sqrt(covariance.diagonal())
    margin = multiplier * sd
    columns = {"estimate": values, "sd": sd, "lower": values - margin, "upper": values + margin}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def _about_the_steps(first: FirstStep, test: Wald) -> list[Diagnosis]:
    diagnoses = _dependence(first)
    if any(each.code == "singular_information" for each in first.observed.diagnoses):
        diagnoses.append(
            Diagnosis(
                "undetermined_first_step",
                "The data do not determine all the parameters of the fit, so these errors leave "
                "out some of its uncertainty.",
                "See its summary().",
            )
        )
    if not test.df_denominator:
        diagnoses.append(
            Diagnosis(
                "few_clusters",
                f"{first.design_df + 1:.0f} clusters are too few to test {test.df} values at once, "
                "so the p-value is NaN.",
                "Use fewer terms.",
            )
        )
    return diagnoses


def _conclusion(test: Wald, prob: float, claim: str) -> str:
    if np.isnan(test.pvalue):
        return f"There is no test of whether the classes {claim}."
    found = "evidence" if test.pvalue < 1 - prob else "no evidence"
    return (
        f"At the {100 * (1 - prob):.3g}% level there is {found} that the classes {claim} "
        f"(Wald statistic {test.statistic:.4g} {reference.in_words(test.df, test.df_denominator)}, "
        f"p = {test.pvalue:.3g})."
    )


def _title(prob: float) -> str:
    return f"{100 * prob:g}% confidence intervals"
