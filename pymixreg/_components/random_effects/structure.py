"""The parameters of regressions with random effects, and the designs that they multiply."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymixreg._arrays import NUMPY, Namespace, Params, Tensor
from pymixreg._components.contract import Components
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.random_effects.group_blocks import (
    as_blocks,
)
from pymixreg._components.regression.components import HasRegression, Regression
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.effects_covariance import EffectsCovariance, EffectsParameter
from pymixreg._parameters.layout import Parameter

NAME = "random_cov"


@dataclass(frozen=True, eq=False)
class EffectsStructure(Components, HasRegression):
    lines: Regression
    """The same components without their random effects, and before any restrictions."""
    design: Design
    """That of the random effects. It is all of `Rows.W`."""
    within: float
    """About how far the rows lie from their own group's line."""

    in_own_terms: bool = False
    """Whether the covariance's coordinates are to be those of the user's terms in any case."""

    name = "mixed-effects normal"

    @cached_property
    def regression(self) -> Regression:
        return replace(self.lines, restrictions=self.restrictions)

    @property
    def coef(self) -> str:
        """The name of that parameter, which has a prefix among several responses."""
        return f"{self.lines.prefix}coef"

    @property
    def sigma(self) -> str:
        return f"{self.lines.prefix}sigma"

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

    def _design_of(self, rows: Rows) -> small.Vector:
        assert rows.W is not None
        return [rows.W[i] for i in range(len(self.design.terms))]

    def blocks(self, rows: Rows) -> Rows:
        frame = self.covariance.frame
        if (key := (as_blocks, frame.tobytes())) not in rows.memo:
            rows.memo[key] = as_blocks(rows, frame.T @ np.array(self._design_of(rows)))
        return rows.memo[key]  # type: ignore[no-any-return]
