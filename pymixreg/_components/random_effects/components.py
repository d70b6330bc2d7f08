"""Normal regressions in which each group has effects of its own, which are integrated out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.random_effects import checks
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.random_effects.compiled import NormalEffectsPass
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression.in_scipy import Frozen
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis


@dataclass(frozen=True, eq=False)
class RandomEffects(EffectsStructure):
    @property
    def sigma(self) -> str:
        return f"{self.lines.prefix}sigma"

    # The definition of the model, in NumPy or PyTensor.

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """A group's log density, shared out among its rows. Only their sum has a meaning."""
        sigma, design = params[self.sigma][:, None], self.design_of(rows)
        residuals = self._residuals(rows, params)
        effects, penalty = self._integrate(rows, params, residuals, xp)
        errors = (residuals - small.dot(design, [rows.by_row(each) for each in effects])) / sigma
        sizes = rows.by_unit(xp.zeros_like(design[0][None]) + 1.0, xp)[0]
        log_constant = -xp.log(sigma) - 0.5 * math.log(2 * math.pi)
        return log_constant - 0.5 * errors**2 - rows.by_row(penalty / xp.maximum(sizes, 1.0))

    def _residuals(self, rows: Rows, params: Params) -> Tensor:
        rows = rows.shifted(rows.drawn_offset(params))
        residuals = rows.y - params[self.coef] @ rows.X
        return residuals if rows.offset is None else residuals - rows.offset

    def _integrate(
        self, rows: Rows, params: Params, residuals: Tensor, xp: Namespace
    ) -> tuple[small.Vector, Tensor]:
        """Each group's expected effects, and what they take from its log density.

        This is the penalised least squares of Bates et al. (2015), which never inverts the
        covariance, and so holds where that is singular.
        """
        design, sigma = self.design_of(rows), params[self.sigma][:, None]
        q, factor = len(design), self.factor(params, xp)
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
    def fast(self) -> NormalEffectsPass:
        return NormalEffectsPass(self)  # type: ignore[arg-type]

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        return self.about_the_effects(table, params)

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        about_errors = checks.about_normal_errors(self, table, self.lines.scales.scale)
        return self.regression.data_warnings(table) + about_errors

    # Predictions. Those that do not see a group's responses average over its effects.

    def mean(self, rows: Rows, params: Params) -> Array:
        return self.lines.mean(rows, params)

    def group_effects(self, rows: Rows, params: Params) -> Array:
        return np.stack(self._integrate(rows, params, self._residuals(rows, params), NUMPY)[0], 1)

    def mean_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        effects = self.group_effects(seen, params)[..., units]
        return self.mean(rows, params) + (effects * rows.W).sum(axis=1)

    def expected(self, rows: Rows, params: Params) -> Array:
        return self.mean(rows, params)

    def variance(self, rows: Rows, params: Params) -> Array:
        return params[self.sigma][:, None] ** 2 + self.variance_of_shift(rows, params)

    def distribution(self, rows: Rows, params: Params) -> Any:
        from scipy import stats

        return Frozen(stats.norm, self.mean(rows, params), self.spread(rows, params))

    def tails(self, rows: Rows, params: Params) -> list[Array]:
        marginal = self.distribution(rows, params)
        return [below := marginal.cdf(rows.y), np.zeros(below.shape), marginal.sf(rows.y)]
