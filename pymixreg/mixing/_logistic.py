"""Proportions that follow a multinomial logit: a mixture of experts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._compiled.em.engine import Proportions, independent, update_logits
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Contrast
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.linear import NO_PROBABILITIES, Piece, linear_form
from pymixreg.mixing._capabilities import CompiledForm, Varying
from pymixreg.mixing._contract import Mixing, MixingOptions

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
class LogisticMixing(Varying, CompiledForm):
    design: Design
    constant: Array
    """The working coefficients that come nearest to adding 1 for every unit."""

    name = "logistic"
    exact_m_step = False

    def describe(self) -> tuple[Parameter, ...]:
        q = len(self.constant)
        index = np.maximum(np.arange(-q, (self.k - 1) * q), -1).reshape(self.k, q)
        prior, basis = defaults.of_contrasts(self.k, self.design), self.design.basis
        return (Parameter("mixing_coef", ("mixing_term",), Contrast(index), prior, basis),)

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {"mixing_term": list(self.design.terms)}

    def start(self, proportions: Array) -> Params:
        return {"mixing_coef": np.outer(np.log(proportions / proportions[0]), self.constant)}

    def log_proportions(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        logits = params["mixing_coef"] @ rows.Z
        return logits - xp.logsumexp(logits, -2)

    def statistics(self, rows: Rows, params: Params, weights: Array) -> Sums:
        assert rows.Z is not None
        fitted, total = np.exp(self.log_proportions(rows, params)), weights.sum(axis=0)
        q, free = len(rows.Z), self.k - 1
        products = fitted[1:, None, :] * rows.Z
        flat = products.reshape(free * q, rows.n_units)
        information = -((flat * total) @ flat.T).reshape(free, q, free, q)
        information[range(free), :, range(free), :] += (products * total) @ rows.Z.T
        score = (weights - fitted * total) @ rows.Z.T
        score[0] = 0.0  # The reference has no coefficients of its own.
        return super().statistics(rows, params, weights) | {
            "mixing_score": score,
            "mixing_information": information.reshape(free * q, free * q),
        }

    def logits(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return params["mixing_coef"]

    def terms(self, rows: Rows) -> Array | None:
        return rows.Z

    @cached_property
    def compiled(self) -> Proportions:
        constraint = self.parameters[0].constraint
        origin = constraint.value(np.zeros(constraint.size))
        piece = Piece(constraint, origin, _LONGEST_STEP, together=True)
        return independent(linear_form([piece]), NO_PROBABILITIES)

    def maximise(self, params: Params, sums: Sums) -> Params:
        constraint, q = self.parameters[0].constraint, len(self.constant)
        free = np.array(constraint.free(params["mixing_coef"]))
        update_logits(
            self.compiled.logits, sums["mixing_score"], sums["mixing_information"], q, free
        )
        return {"mixing_coef": constraint.value(free)}

    def gradient(self, params: Params, sums: Sums) -> Params:
        return {"mixing_coef": sums["mixing_score"]}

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
