"""Proportions that follow a multinomial logit: a mixture of experts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._compiled.em.engine import Proportions, independent
from pymixreg._compiled.em.probabilities import NO_PROBABILITIES
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Contrast
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg.mixing._contract import Mixing, MixingOptions
from pymixreg.mixing._independent import Varying

_LONGEST_STEP = 3.0
"""Of a logit. A longer Newton step can overshoot where the classes are nearly separated."""
_NO_INFORMATION = 1e-3
"""Less than this means a standard error above 30 on the logit scale."""


@dataclass(frozen=True)
class Logistic(MixingOptions):
    formula: str

    @property
    def _predictors(self) -> str:
        return self.formula

    def _bind(self, table: Table, k: int) -> Mixing:
        design, Z = table.encoder.mixing_design, table.rows.Z
        assert design is not None and Z is not None
        constant = np.linalg.lstsq(Z @ Z.T, Z.sum(axis=1), rcond=None)[0]
        return LogisticMixing(k, design, constant)


@dataclass(frozen=True, eq=False)
class LogisticMixing(Varying):
    design: Design
    constant: Array
    """The working coefficients that come nearest to adding 1 for every unit."""

    name = "logistic"
    exact_m_step = False

    def describe(self) -> tuple[Parameter, ...]:
        constraint = Contrast.of(self.k, len(self.constant))
        prior = defaults.of_contrasts(self.k, self.design)
        basis = self.design.basis
        return (Parameter("mixing_coef", ("mixing_term",), constraint, prior, basis),)

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {"mixing_term": list(self.design.terms)}

    def start(self, proportions: Array) -> Params:
        return {"mixing_coef": np.outer(np.log(proportions / proportions[0]), self.constant)}

    def log_proportions(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        logits = params["mixing_coef"] @ rows.Z
        return logits - xp.logsumexp(logits, -2)

    def logits(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return params["mixing_coef"]

    def terms(self, rows: Rows) -> Array | None:
        return rows.Z

    @cached_property
    def compiled(self) -> Proportions:
        constraint = self.parameters[0].constraint
        origin = constraint.value(np.zeros(constraint.size))
        piece = Piece(constraint, origin, _LONGEST_STEP, together=True)
        return independent(linear_form([piece]), NO_PROBABILITIES, origin[1:].size)

    def fit_warnings(self, params: Params, sums: Sums) -> list[Diagnosis]:
        slopes = self.parameters[0].constraint.dense_slopes[len(self.constant) :]
        information = np.linalg.eigvalsh(slopes.T @ sums["mixing_information"] @ slopes)
        if information.min(initial=np.inf) > _NO_INFORMATION:
            return []
        return [
            Diagnosis(
                "no_finite_estimate",
                "The predictors of the proportions separate the components perfectly, so "
                "mixing_coef has no finite best value and is only where EM stopped. The "
                "components and the classes are usable.",
                "Drop a predictor, or pool its levels.",
            )
        ]
