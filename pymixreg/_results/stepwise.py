"""The results of relating a fit's classes to other variables."""

import itertools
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
from pymixreg._inference.stepwise import FirstStep, SecondStep
from pymixreg._messages import listing
from pymixreg._plots.estimates import forest
from pymixreg._plots.style import Axes, OptionalAxes, component_names
from pymixreg._results import tables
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
    """The term and the component of each row of the table, but for any slopes, which are last."""
    _covariance: Array = field(kw_only=True)
    _multiplier: float = field(kw_only=True)
    _design_df: float = field(kw_only=True)
    _figure: dict[str, Any] = field(kw_only=True)

    @property
    def _by_cell(self) -> pd.DataFrame:
        return self.table.head(len(self._cells)).set_axis(pd.MultiIndex.from_tuples(self._cells))

    @property
    def _is_logit(self) -> bool:
        """Component 0 is then the reference, and has no rows."""
        return self._cells[0][1] > 0

    def contrasts(self) -> pd.DataFrame:
        """Compare the classes in pairs.

        Returns:
            For each `term`, the value in `component` less that in `other`, as `estimate`, `sd`,
            `lower`, `upper` and `pvalue`. They are not adjusted for the number of pairs.
        """
        terms, components = zip(*self._cells, strict=True)
        picks = dict(zip(self._cells, np.eye(len(self.table)), strict=False))
        pairs = list(itertools.combinations(range(max(components) + 1), 2))
        cells = [(term, *pair) for term in dict.fromkeys(terms) for pair in pairs]
        matrix = np.array([picks.get((term, i), 0) - picks[term, j] for term, i, j in cells])
        values, covariance = matrix @ self.table["estimate"], matrix @ self._covariance @ matrix.T
        index = pd.MultiIndex.from_tuples(cells, names=["term", "component", "other"])
        table = _table(index, values, covariance, self._multiplier)
        squares = (table["estimate"] / table["sd"]) ** 2
        return table.assign(pvalue=reference.pvalue(squares, 1, self._design_df))

    def tabulate(
        self, digits: int = 3, interval: bool = False, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The table that papers print: classes across and terms down, as text.

        Args:
            digits: The decimals of each number.
            interval: Whether to give the interval in place of the `sd`.
            exponentiate: For predictors of the classes, give odds ratios with their intervals.

        Returns:
            A column for each component.
        """
        if exponentiate and not self._is_logit:
            raise ValueError("exponentiate is for log odds, and these are means or shares.")
        table, digits = self._by_cell, tables.checked_digits(digits)
        table = tables.exponentiated(table) if exponentiate else table
        beside = tables.INTERVAL if interval or exponentiate else tables.ERROR
        wide: dict[int, dict[str, str]] = {}
        for (term, j), (_, row) in zip(self._cells, table.iterrows(), strict=True):
            wide.setdefault(0, {}).setdefault(term, "reference")
            wide.setdefault(j, {})[term] = tables.cell(row, digits, beside, has_units=True)
        return pd.DataFrame(wide).rename_axis(columns="component")

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot the estimates with their intervals, by component.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        return forest(ax, self._by_cell, **self._figure)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        return [*self._lines, *self._diagnoses], self.table


def _second_step(
    first: FirstStep, new: matching.Matched, known: Array
) -> tuple[SecondStep, dict[str, Array], Array]:
    """The logit on new terms and those of the fit's own mixing, those columns, and their basis."""
    problem, rows = first.estimate.problem, first.rows
    mixing, design = problem.spec.mixing, problem.table.encoder.mixing_design
    if {each.parameter for each in mixing.restrictions.fixed} & {p.name for p in mixing.parameters}:
        raise ValueError("The second step estimates the proportions, so they cannot be fixed.")
    columns: dict[str, Array] = {}
    if design is not None and rows.Z is not None:
        columns |= dict(zip(design.terms, design.on_user_scale(rows.Z), strict=True))
    columns |= dict(zip(new.names, new.values, strict=True))
    Z, weights = np.array(list(columns.values())), rows.weighted(np.ones(rows.n_units))[known]
    basis = orthonormal_basis(Z[:, known], weights, np.zeros(len(Z), dtype=bool), tuple(columns))
    return SecondStep(first, basis.T @ Z * known, known), columns, basis


def class_predictors(first: FirstStep, formula: Any, data: Any, prob: float) -> Stepwise:
    k, new = (
        first.estimate.problem.k,
        matching.predictors(first.estimate.problem.table, formula, data),
    )
    varying = [n for n, v in zip(new.names, new.values, strict=True) if np.ptp(v[new.known]) > 0]
    if not varying:
        raise ValueError(f"formula {formula!r} has no predictor that varies. Write it as '~ z'.")
    second, columns, basis = _second_step(first, new, new.known)
    to_user, terms = np.kron(np.eye(k - 1), basis), list(columns)
    values, covariance = to_user @ second.solution[0], to_user @ second.covariance @ to_user.T

    cells = [(term, j) for j in range(1, k) for term in terms]
    Z = np.array(list(columns.values()))[:, new.known]
    tested = np.kron(np.eye(k - 1), _relation(Z, np.isin(terms, varying)))
    test = wald(tested @ values, tested @ covariance @ tested.T, first.design_df)
    lines = [
        "Predictors of the classes, in two steps: the components stay as they were fitted.",
        _conclusion(test, prob, f"depend on {listing(varying)}"),
        "Each coefficient is the change in the log odds of that component against component 0.",
    ]
    return _result(
        first,
        pd.Series(values, [f"mixing_coef[{j}, {term}]" for term, j in cells]),
        covariance,
        test,
        prob,
        _lines=lines,
        _diagnoses=[*new.diagnoses, *_about_the_steps(first, test)],
        _cells=cells,
        _figure={"x": "log odds against component 0"},
    )


def _result(
    first: FirstStep, values: pd.Series, covariance: Array, test: Wald, prob: float, **more: Any
) -> Stepwise:
    warn(more["_diagnoses"])
    multiplier = reference.multiplier(prob, first.design_df)
    table = _table(values.index.rename("parameter"), values.to_numpy(), covariance, multiplier)
    more["_figure"]["legends"] = component_names(first.estimate.params["proportions"])
    more["_figure"]["title"] = f"{100 * prob:g}% confidence intervals"
    more |= {"_covariance": covariance, "_multiplier": multiplier, "_design_df": first.design_df}
    return Stepwise(table, *test, **more)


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


def _adjusted(
    first: FirstStep, outcome: matching.Matched, new: matching.Matched
) -> tuple[Array, Array]:
    """The means at the predictors' averages, followed by the slopes; and their covariance."""
    if new.names[0] != "Intercept":
        raise ValueError("Leave the intercept in the formula. The classes' means take its place.")
    known = outcome.known & new.known
    if not known.any():
        raise ValueError("No row of the fit has both the outcome and its predictors.")
    second, X = _second_step(first, new, known)[0], new.values[1:]
    X = X - np.average(X, 1, first.rows.weighted(1.0 * known))[:, None]
    return stepwise.adjusted_bch(second, X, outcome.values)


def distal_outcome(first: FirstStep, outcome: Hashable, data: Any, prob: float) -> Stepwise:
    k, table = first.estimate.problem.k, first.estimate.problem.table
    column, formula = matching.sides_of_outcome(outcome, data)
    new, is_factor = matching.outcome(table, column, data, k)
    diagnoses, terms, plan = list(new.diagnoses), [], table.encoder.plan
    inputs = "responses" + " and predictors" * bool(plan.predictors or plan.mixing_predictors)
    if formula is None:
        coef, covariance = stepwise.bch(first, new.values, new.known)
    else:
        predictors = matching.predictors(table, formula, data)
        (coef, covariance), terms = _adjusted(first, new, predictors), predictors.names[1:]
        diagnoses += [each for each in predictors.diagnoses if each not in diagnoses]
    means, size = coef[:k], len(coef)
    against_first = np.kron(np.eye(size)[1:k] - np.eye(size)[0], np.eye(len(new.names)))
    test = wald(
        against_first @ coef.ravel(), against_first @ covariance @ against_first.T, first.design_df
    )
    cells = [(str(name), j) for j in range(k) for name in new.names]
    names = [f"share[{j}, {name}]" if is_factor else f"mean[{j}]" for name, j in cells]
    diagnoses += _about_the_steps(first, test)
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
    names += [f"slope[{t}, {n}]" if is_factor else f"slope[{t}]" for t in terms for n in new.names]
    kind, given = "shares" if is_factor else "mean", " and given those terms" * bool(terms)
    lines = [
        f"The {kind} of {column!r} in each class, corrected for errors of classification (BCH)."
        + f" It is adjusted to the averages of {listing(terms)}." * bool(terms),
        _conclusion(test, prob, f"differ in {column!r}"),
        f"This assumes that, within a class{given}, {column!r} is independent of the model's "
        f"{inputs}.",
    ]
    if not is_factor and test.pvalue < 1 - prob:
        lines[1] += (
            f" It is highest in class {means.argmax()}, and lowest in class {means.argmin()}."
        )
    more = {"_lines": lines, "_diagnoses": diagnoses, "_cells": cells}
    figure = {"x": f"{kind} of {column}", "zero": False}
    values = pd.Series(coef.ravel(), names)
    return _result(first, values, covariance, test, prob, _figure=figure, **more)


def _table(index: pd.Index, values: Array, covariance: Array, multiplier: float) -> pd.DataFrame:
    sd = np.sqrt(covariance.diagonal())
    margin = multiplier * sd
    columns = {"estimate": values, "sd": sd, "lower": values - margin, "upper": values + margin}
    return pd.DataFrame(columns, index)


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
                f"The design has {first.design_df:.0f} degrees of freedom, too few to test "
                f"{test.df} values at once, so the p-value is NaN.",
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
