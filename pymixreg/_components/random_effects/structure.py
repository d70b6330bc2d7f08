"""The parameters of regressions with random effects, and the designs that they multiply."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.capabilities import Collapsible, GroupEffects, Univariate
from pymixreg._components.contract import Components, Traits
from pymixreg._components.random_effects import checks
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.regression.components import HasRegression, Regression
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters import defaults
from pymixreg._parameters.effects_covariance import RIDGE, EffectsCovariance, EffectsParameter
from pymixreg._parameters.layout import Parameter

NAME = "random_cov"


@dataclass(frozen=True, eq=False)
class EffectsStructure(Components, HasRegression, Univariate, Collapsible, GroupEffects):
    lines: Regression
    """The same components without their random effects, and before any restrictions."""
    design: Design
    """That of the random effects. It is the last in `Rows.W`."""
    within: float
    """About how far the rows lie from their own group's line."""

    in_own_terms: bool = False
    """Whether the covariance's coordinates are to be those of the user's terms in any case."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"mixed-effects {self.lines.name}"

    @cached_property
    def traits(self) -> Traits:
        size = sum(parameter.constraint.size for parameter in self.parameters)
        return replace(self.regression.traits, rows_needed=size, exact_m_step=False)

    @cached_property
    def regression(self) -> Regression:
        return replace(self.lines, restrictions=self.restrictions)

    @property
    def coef(self) -> str:
        """The name of that parameter, which has a prefix among several responses."""
        return f"{self.lines.prefix}coef"

    @property
    def cov(self) -> str:
        return self.lines.prefix + NAME

    def with_k(self, k: int) -> Components:
        lines = self.lines.with_k(k)
        assert isinstance(lines, Regression)
        return replace(self, k=k, lines=lines)

    def without(self, j: int) -> Self:
        return replace(self, k=self.k - 1, lines=self.lines.without(j))

    @cached_property
    def covariance(self) -> EffectsCovariance:
        # Only coordinates of the user's own terms can hold one entry of the matrix at a value.
        held = any(each.parameter == self.cov for each in self.restrictions.fixed)
        frame = (
            np.linalg.inv(self.design.basis)
            if held or self.in_own_terms
            else np.eye(len(self.design.terms))
        )
        shared = NAME in self.lines.shared
        return EffectsCovariance.within(self.k, frame, self.lines.scales.scale, self.within, shared)

    def describe(self) -> tuple[Parameter, ...]:
        dims, cov = ("random_term", "random_term_2"), self.covariance
        parameter = EffectsParameter(
            NAME, dims, cov, cov.prior_with(defaults.of_random_deviations), terms=self.design.basis
        )
        return *self.lines.describe(), parameter.prefixed(self.lines.prefix)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        parameter = self.describe()[-1]
        assert isinstance(parameter, EffectsParameter)
        return *self.regression.parameters, parameter.under(self.restrictions)

    def coords(self, table: Table) -> dict[str, list[str]]:
        names = list(self.design.terms)
        return self.lines.coords(table) | dict.fromkeys(self.parameters[-1].dims, names)

    def coordinates(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """(component, term, term): the log deviations, and below them the correlations' angles."""
        cov = self.covariance
        return cov.coordinates(params[self.cov], xp) + np.diag(np.log(cov.scale))

    def coefficients(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """(component, coefficient), as the pass takes them."""
        of_covariance = self.coordinates(params, xp).reshape((-1, len(self.design.terms) ** 2))
        return xp.concatenate([self.lines.coefficients(params, xp), of_covariance], axis=1)

    def for_a_prior_on_effects(self) -> Components:
        return replace(self, in_own_terms=True)

    def design_of(self, rows: Rows) -> small.Vector:
        assert rows.W is not None
        return [rows.W[i] for i in range(-len(self.design.terms), 0)]

    def framed_design(self, rows: Rows) -> Array:
        """What the effects that the coordinates describe multiply, (term, row)."""
        return self.covariance.frame.T @ np.array(self.design_of(rows))

    def factor(self, params: Params, xp: Namespace = NUMPY) -> small.Matrix:
        """The Cholesky factor of the effects' covariance, with entries of (component, 1)."""
        q = len(self.design.terms)
        cov = small.symmetric(q, lambda i, j: params[self.cov][:, i, j][:, None])
        return small.cholesky(xp, cov, [RIDGE * cov[i][i] + 1e-300 for i in range(q)])

    def variance_of_shift(self, rows: Rows, params: Params) -> Array:
        """(component, row): that of what the effects add to the linear predictor."""
        design = np.array(self.design_of(rows))
        return np.asarray(((params[self.cov] @ design) * design).sum(axis=1).clip(0))

    def mean_slopes(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        return self.lines.mean_slopes(rows, rates, steps, params)

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        standard = rows.by_row(rng.standard_normal((len(self.design.terms), rows.n_units)))
        effects = small.times(self.factor(params), list(standard))
        shifts = small.dot(self.design_of(rows), effects)[labels, np.arange(rows.n_rows)]
        return replace(
            self.lines.draw(rows.shifted(shifts), params, labels, rng), offset=rows.offset
        )

    def admissible(self, params: Params) -> Params:
        return self.regression.admissible(params)

    def about_the_effects(self, table: Table, params: Params) -> list[Diagnosis]:
        sizes = params["proportions"] * table.rows.total_weight
        parameter, negligible = self.parameters[-1], self.covariance.negligible
        return [
            *checks.about_the_sizes(sizes),
            *checks.about_the_fit(parameter, self.design, params[self.cov], negligible),
        ]

    # What the search needs to know. No density exceeds that of the errors alone, so only their
    # width can make the likelihood unbounded, and the rules of regressions apply to it.

    def features(self, rows: Rows) -> Array:
        return self.lines.features(rows) * np.array(self.design_of(rows))

    def count_densities(self, rows: Rows) -> Array:
        return self.lines.count_densities(rows)

    def exact_rows(self, rows: Rows) -> Array:
        """A group's effects can pass its line through as many of its rows as there are effects."""
        exact = self.lines.exact_rows(rows)
        sizes = rows.by_row(rows.by_unit(1.0 * exact[None])[0])
        return np.asarray(exact * np.maximum(1 - len(self.design.terms) / sizes.clip(1), 0.0))

    @property
    def unbounded(self) -> bool:
        return self.regression.unbounded

    def collapsed(self, rows: Rows, params: Params) -> Array:
        return self.regression.collapsed(rows, params)

    def relative_width(
        self, rows: Rows, params: Params, j: int, members: Array, others: Array
    ) -> float:
        return self.regression.relative_width(rows, params, j, members, others)

    def log_precisions(self, params: Params, sums: Sums) -> dict[str, float]:
        return self.regression.log_precisions(params, sums)
