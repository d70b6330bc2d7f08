"""Multivariate normal components for rows that lack some of their columns."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._components.multivariate.measures import is_seen
from pymixreg._components.multivariate.normals import MultivariateNormals
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing

_ROWS_A_PRODUCT = 32
"""From this many rows a pattern, one matrix product for each pattern is the faster way."""


@dataclass(frozen=True)
class Patterns:
    """The different sets of columns that rows have."""

    seen: Array
    """(pattern, column)."""
    of_row: Array
    members: list[Array] | None
    """The rows of each pattern, if the patterns are few."""

    @classmethod
    def of(cls, rows: Rows) -> "Patterns":
        if cls not in rows.memo:
            seen = is_seen(rows.y).T
            packed = np.ascontiguousarray(np.packbits(seen, axis=1))
            keys = packed.view(f"V{packed.shape[1]}")[:, 0]
            _, firsts, of_row, sizes = np.unique(keys, True, True, True)
            few = len(firsts) * _ROWS_A_PRODUCT <= rows.n_rows
            members = np.split(of_row.argsort(kind="stable"), sizes.cumsum()[:-1]) if few else None
            rows.memo[cls] = cls(seen[firsts], of_row, members)
        return rows.memo[cls]  # type: ignore[no-any-return]

    def precisions(self, cov: Array) -> tuple[Array, Array]:
        """Each pattern's part of `cov`: its inverse, padded with zeros, and its log determinant."""
        both = self.seen[:, :, None] & self.seen[:, None, :]
        factor = np.linalg.cholesky(np.where(both, cov[:, None], np.eye(cov.shape[-1])))
        whitener = np.linalg.inv(factor)
        return whitener.mT @ whitener * both, 2 * np.log(factor.diagonal(0, 2, 3)).sum(axis=-1)

    def times(self, matrices: Array, values: Array) -> Array:
        """Multiply (component, column, row) values by the matrix of each row's pattern."""
        result = np.empty(values.shape)
        if self.members is None:
            for i in range(values.shape[1]):
                result[:, i] = np.einsum("knj,kjn->kn", matrices[:, self.of_row, i], values)
            return result
        for pattern, pattern_rows in enumerate(self.members):
            result[..., pattern_rows] = matrices[:, pattern] @ values[..., pattern_rows]
        return result


@dataclass(frozen=True, eq=False)
class IncompleteNormals(MultivariateNormals):
    """A row's density is that of the columns that it has."""

    has_gaps: bool
    """Whether the data of the fit have any. New rows may have them in any case."""

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        if xp is not NUMPY:
            return self._column_by_column(rows, params, xp)
        patterns = Patterns.of(rows)
        residuals = self._residuals(rows, params, xp)
        precisions, log_volumes = patterns.precisions(params["cov"])
        log_constants = log_volumes + math.log(2 * math.pi) * patterns.seen.sum(axis=1)
        squares = (residuals * patterns.times(precisions, residuals)).sum(axis=1)
        return -0.5 * (log_constants[:, patterns.of_row] + squares)

    def _column_by_column(self, rows: Rows, params: Params, xp: Namespace) -> Tensor:
        """The same density for rows whose patterns are not yet known.

        It is the product of each seen column's density given those before it.
        """
        seen, residuals = is_seen(rows.y), self._residuals(rows, params, xp)
        cov, total = params["cov"][..., None], 0.0
        for i in range(len(self.centre)):
            first, variance, shared = residuals[:, 0], cov[:, 0, 0], cov[:, 1:, 0]
            total -= 0.5 * seen[i] * (xp.log(2 * math.pi * variance) + first**2 / variance)
            slopes = shared * (seen[i] / variance)[:, None]
            residuals = residuals[:, 1:] - slopes * first[:, None]
            cov = cov[:, 1:, 1:] - slopes[:, :, None] * shared[:, None]
        return total

    def _residuals(self, rows: Rows, params: Params, xp: Namespace) -> Tensor:
        seen = is_seen(rows.y)
        return (xp.where(seen, rows.y, 0.0) - params["location"][:, :, None]) * seen

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        complete = super().draw(rows, params, labels, rng).y
        return replace(rows, y=np.where(is_seen(rows.y), complete, np.nan))

    @property
    def _has_closed_form(self) -> bool:
        return super()._has_closed_form and not self.has_gaps

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        seen, names = Patterns.of(table.rows).seen, table.encoder.response.names
        estimated = (self.parameters[1].constraint.index >= 0).any(axis=0)
        pairs = [(names[j], names[i]) for i, j in np.argwhere(estimated & ~(seen.T @ seen))]
        if not pairs:
            return super().data_warnings(table)
        return [
            *super().data_warnings(table),
            Diagnosis(
                "not_identifiable",
                f"No row has both columns of {listing(pairs)}, so their covariance is arbitrary. "
                "The classes are usable.",
                "Leave a column out, or choose covariance='diagonal'.",
            ),
        ]
