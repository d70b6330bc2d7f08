"""Components that are multivariate normal distributions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._compiled.em.normals_m_step import LEAST_EIGENVALUE
from pymixreg._components import precisions
from pymixreg._components.contract import Traits
from pymixreg._components.multivariate.measure_passes import (
    NormalPass,
    ProfilePass,
)
from pymixreg._components.multivariate.measures import NormalMeasures
from pymixreg._components.passes import Pass
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Real, places
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.restrictions import Restricted


@dataclass(frozen=True, eq=False)
class MultivariateNormals(NormalMeasures):
    diagonal: bool
    shared_location: bool
    shared_cov: bool

    name = "mvnormal"

    def describe(self) -> tuple[Parameter, ...]:
        d = len(self.centre)
        location = Real(places(self.k, np.full(d, self.shared_location)), self.centre, self.scale)
        cov = CovarianceMatrix.of(self.k, self.scale, self.diagonal, self.shared_cov)
        prior = cov.prior_with(partial(defaults.of_widths, 1.0, self.rounding, 1.0))
        return (
            Parameter("location", ("response",), location, defaults.normal(location.size)),
            Parameter("cov", ("response", "response_2"), cov, prior),
        )

    def coords(self, table: Table) -> dict[str, list[str]]:
        names = super().coords(table)["response"]
        return {"response": names, "response_2": names}

    @cached_property
    def fast(self) -> Pass:
        if self.diagonal:
            return ProfilePass(self, np.flatnonzero(np.eye(len(self.centre))))
        return NormalPass(self)

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        d, factor = len(self.centre), xp.cholesky(params["cov"])
        whitened = xp.inv(factor) @ (rows.y - params["location"][:, :, None])
        log_volume = xp.log(factor[:, np.arange(d), np.arange(d)]).sum(axis=1)
        log_constant = -log_volume - 0.5 * d * math.log(2 * math.pi)
        return log_constant[:, None] - 0.5 * (whitened**2).sum(axis=1)

    @property
    def _is_restricted(self) -> bool:
        return any(isinstance(each.constraint, Restricted) for each in self.parameters)

    def admissible(self, params: Params) -> Params:
        deviations, correlation = self._split(params["cov"])
        values, vectors = np.linalg.eigh(correlation)
        raised = vectors * np.maximum(values, LEAST_EIGENVALUE)[:, None, :]
        cov = raised @ vectors.swapaxes(1, 2) * deviations[:, :, None] * deviations[:, None, :]
        return params | {"cov": cov}

    def _split(self, cov: Array) -> tuple[Array, Array]:
        deviations = np.sqrt(np.maximum(cov.diagonal(axis1=1, axis2=2), self.floor**2))
        correlation = cov / deviations[:, :, None] / deviations[:, None, :]
        return deviations, np.where(np.eye(len(self.floor)), 1.0, correlation.clip(-1, 1))

    def mean(self, rows: Rows, params: Params) -> Array:
        return self.each_row(params["location"], rows)

    @property
    def independent(self) -> bool:
        return self.diagonal

    def deviations(self, params: Params) -> Array:
        return self._split(params["cov"])[0]

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        errors = np.linalg.cholesky(params["cov"]) @ rng.standard_normal(rows.y.shape)
        chosen = params["location"][labels] + errors[labels, :, np.arange(rows.n_rows)]
        return replace(rows, y=np.ascontiguousarray(chosen.T))

    @property
    def _has_closed_form(self) -> bool:
        return not (self.shared_location or self._is_restricted)

    @cached_property
    def traits(self) -> Traits:
        to_fit = 1 if self.diagonal else len(self.centre)
        needed = self.k + to_fit * (1 if self.shared_cov else self.k)
        return Traits.of_one_family(
            self.k, needed, rows_to_fit=to_fit, exact_m_step=self._has_closed_form
        )

    @property
    def unbounded(self) -> bool:
        return self.k > 1 and not self.shared_cov

    def collapsed(self, rows: Rows, params: Params) -> Array:
        deviations, correlation = self._split(params["cov"])
        flat = np.linalg.eigvalsh(correlation)[:, 0] < 4 * LEAST_EIGENVALUE
        return flat | (deviations < 2 * self.floor).any(axis=1)

    def relative_width(
        self, rows: Rows, params: Params, j: int, members: Array, others: Array
    ) -> float:
        """In the direction where it is least."""
        usual = np.linalg.cholesky(np.tensordot(others, params["cov"], 1))
        relative = np.linalg.solve(usual, np.linalg.cholesky(params["cov"][j]))
        return float(np.linalg.svd(relative, compute_uv=False)[-1])

    def log_precisions(self, params: Params, sums: Sums) -> dict[str, float]:
        """A row has the information 2 for a log deviation.

        For the determinant, it has cosh(z) to the power 2c for a correlation's z in column c.
        """
        location, cov = (parameter.constraint for parameter in self.parameters)
        counts, d = sums["members"][:, None, None], len(self.centre)
        stretches = np.cosh(cov.linked(params["cov"])) ** (2 * np.arange(1, d + 1))
        return {
            "location": precisions.log_precision(
                location, counts * np.linalg.inv(params["cov"]), precisions.OF_A_LOCATIONS_PRIOR
            ),
            "cov": precisions.log_precision_of_entries(
                cov, counts * np.where(np.eye(d), 2.0, stretches), precisions.OF_A_WIDTHS_PRIOR
            ),
        }
