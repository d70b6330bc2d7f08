"""Normal regressions in which each group has effects of its own, which are integrated out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.capabilities import (
    Collapsible,
    GroupEffects,
    Univariate,
)
from pymixreg._components.contract import Components, Traits
from pymixreg._components.random_effects import checks
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.random_effects.compiled import RandomEffectsPass
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.effects_covariance import RIDGE


@dataclass(frozen=True, eq=False)
class RandomEffects(
    EffectsStructure,
    Univariate,
    Collapsible,
    GroupEffects,
):
    @cached_property
    def traits(self) -> Traits:
        size = sum(parameter.constraint.size for parameter in self.parameters)
        return replace(self.regression.traits, rows_needed=size, exact_m_step=False)

    # The definition of the model, in NumPy or PyTensor.

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """A group's log density, shared out among its rows. Only their sum has a meaning."""
        sigma, design = params[self.sigma][:, None], self._design_of(rows)
        residuals = self._residuals(rows, params)
        effects, penalty = self._integrate(rows, params, residuals, xp)
        errors = (residuals - small.dot(design, [rows.by_row(each) for each in effects])) / sigma
        sizes = rows.by_unit(xp.zeros_like(design[0][None]) + 1.0, xp)[0]
        log_constant = -xp.log(sigma) - 0.5 * math.log(2 * math.pi)
        return log_constant - 0.5 * errors**2 - rows.by_row(penalty / xp.maximum(sizes, 1.0))

    def _residuals(self, rows: Rows, params: Params) -> Tensor:
        residuals = rows.y - params[self.coef] @ rows.X
        return residuals if rows.offset is None else residuals - rows.offset

    def _factor(self, params: Params, xp: Namespace = NUMPY) -> small.Matrix:
        """The Cholesky factor of the effects' covariance, with entries of (component, 1)."""
        q = len(self.design.terms)
        cov = small.symmetric(q, lambda i, j: params[self.cov][:, i, j][:, None])
        return small.cholesky(xp, cov, [RIDGE * cov[i][i] + 1e-300 for i in range(q)])

    def _integrate(
        self, rows: Rows, params: Params, residuals: Tensor, xp: Namespace
    ) -> tuple[small.Vector, Tensor]:
        """Each group's expected effects, and what they take from its log density.

        This is the penalised least squares of Bates et al. (2015), which never inverts the
        covariance, and so holds where that is singular.
        """
        design, sigma = self._design_of(rows), params[self.sigma][:, None]
        q, factor = len(design), self._factor(params, xp)
        gram = small.symmetric(q, lambda i, j: rows.by_unit((design[i] * design[j])[None], xp)[0])
        relative = small.matrix_of(q, lambda i, j: factor[j][i] / sigma if j >= i else 0)
        square = small.product(small.product(relative, gram), small.transposed(relative))
        root = small.cholesky(xp, small.plus_identity(square, 1.0), [1.0] * q)
        whitener = small.inverse_of_lower(root)
        cross = small.times(
            relative, [rows.by_unit(each * residuals, xp) / sigma for each in design]
        )
        standard = small.times(small.transposed(whitener), small.times(whitener, cross))
        penalty = 0.5 * small.dot(standard, standard) + sum(xp.log(root[i][i]) for i in range(q))
        return small.times(factor, standard), penalty

    # Fitting.

    @cached_property
    def fast(self) -> RandomEffectsPass:
        return RandomEffectsPass(self)  # type: ignore[arg-type]

    def admissible(self, params: Params) -> Params:
        return self.regression.admissible(params)

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        sizes = params["proportions"] * table.rows.total_weight
        return [
            *checks.about_the_sizes(sizes),
            *checks.about_the_fit(self, params[self.cov]),
        ]

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        return self.regression.data_warnings(table) + checks.about_the_data(self, table)

    # Predictions. Those that do not see a group's responses average over its effects.

    def mean(self, rows: Rows, params: Params) -> Array:
        return self.lines.mean(rows, params)

    def group_effects(self, rows: Rows, params: Params) -> Array:
        return np.stack(self._integrate(rows, params, self._residuals(rows, params), NUMPY)[0], 1)

    def for_a_prior_on_effects(self) -> Components:
        return replace(self, in_own_terms=True)

    def prediction_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        effects = self.group_effects(seen, params)[..., units]
        return self.mean(rows, params) + (effects * rows.W).sum(axis=1)

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        standard = rows.by_row(rng.standard_normal((len(self.design.terms), rows.n_units)))
        effects = small.times(self._factor(params), list(standard))
        shifts = small.dot(self._design_of(rows), effects)[labels, np.arange(rows.n_rows)]
        return replace(rows, y=self.lines.draw(rows, params, labels, rng).y + shifts)

    def expected(self, rows: Rows, params: Params) -> Array:
        return self.mean(rows, params)

    def variance(self, rows: Rows, params: Params) -> Array:
        return params[self.sigma][:, None] ** 2 + ((params[self.cov] @ rows.W) * rows.W).sum(axis=1)

    def distribution(self, rows: Rows, params: Params) -> Any:
        from scipy import stats

        return stats.norm(self.mean(rows, params), self.spread(rows, params))

    def tails(self, rows: Rows, params: Params) -> list[Array]:
        marginal = self.distribution(rows, params)
        return [below := marginal.cdf(rows.y), np.zeros(below.shape), marginal.sf(rows.y)]

    # What the search needs to know. No density exceeds that of the errors alone, so only sigma
    # can make the likelihood unbounded, and the rules of regressions apply to it.

    def features(self, rows: Rows) -> Array:
        return self.lines.features(rows) * rows.W

    def count_densities(self, rows: Rows) -> Array:
        return np.ones(rows.n_rows)

    def exact_rows(self, rows: Rows) -> Array:
        """A group's effects can pass its line through as many of its rows as there are effects."""
        sizes = rows.by_row(rows.by_unit(np.ones((1, rows.n_rows)))[0])
        return np.maximum(1 - len(self.design.terms) / sizes, 0.0)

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
