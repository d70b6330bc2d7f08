"""What the families without a parametric form share.

Their densities are kernel estimates from the rows of the fit, so the state of EM holds each
row's weight in each component. They are bound to those rows for good.
"""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.contract import Traits
from pymixreg._components.multivariate.measures import Measures
from pymixreg._components.nonparametric.smoothing import kernel_density
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.constraints import Positive, Real, places
from pymixreg._parameters.layout import Parameter


@dataclass(frozen=True)
class KernelEstimate:
    """One component's density in one block: a mixture of normals with a common deviation."""

    points: Array
    weights: Array
    bandwidth: float

    def __call__(self, at: Array) -> Array:
        densities = kernel_density(self.points, self.weights, self.bandwidth, at.ravel())
        return densities.reshape(at.shape)

    def moments(self) -> tuple[float, float]:
        mean = np.average(self.points, weights=self.weights)
        variance = np.average((self.points - mean) ** 2, weights=self.weights)
        return float(mean), float(np.sqrt(variance + self.bandwidth**2))

    def draw(self, size: tuple[int, int], rng: np.random.Generator) -> Array:
        chosen = rng.choice(self.points, size, p=self.weights / self.weights.sum())
        return rng.normal(chosen, self.bandwidth)


@dataclass(frozen=True, eq=False)
class Nonparametric(Measures):
    y: Array
    block: Array
    """Each column's block, numbered from 0."""
    block_names: tuple[str, ...]

    @cached_property
    def traits(self) -> Traits:
        return Traits.of_one_family(self.k, rows_needed=2 * self.k, parametric=False)

    @abstractmethod
    def estimate(self, params: Params, j: int, block: int) -> KernelEstimate: ...

    @property
    def n_blocks(self) -> int:
        return len(self.block_names)

    @property
    def row_weights(self) -> Parameter:
        index = places(self.k, np.zeros(self.y.shape[1]))
        return Parameter("row_weights", ("row",), Real(index), hidden=True)

    def by_response(self, name: str, positive: bool) -> Parameter:
        """A parameter with one value a block, which results repeat for each of its columns."""
        index = places(self.k, np.zeros(self.n_blocks))[:, self.block]
        centre, scale = (self.block_means(values) for values in (self.centre, self.scale))
        constraint = Positive(index) if positive else Real(index, centre, scale)
        return Parameter(name, ("response",), constraint)

    def block_means(self, values: Array) -> Array:
        """Average (..., column) values within blocks, and repeat that for each column."""
        same = self.block[:, None] == self.block
        return values @ (same / same.sum(axis=0))

    def column_means(self, values: Array, weights: Array) -> Array:
        """Average (column, row) or (component, column, row) values within components and blocks."""
        totals = (values * weights[:, None, :]).sum(axis=2)
        return self.block_means(totals / weights.sum(axis=1, keepdims=True))

    def coords(self, table: Table) -> dict[str, list[str]]:
        return super().coords(table) | {"block": list(self.block_names)}

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        total = np.zeros((self.k, rows.n_rows))
        for j, block in np.ndindex(self.k, self.n_blocks):
            densities = self.estimate(params, j, block)(rows.y[self.block == block])
            total[j] += np.log(densities).sum(axis=0)
        return total

    def statistics(self, weights: Array) -> Sums:
        return {"row_weights": weights}

    def mean(self, rows: Rows, params: Params) -> Array:
        return self.each_row(self.column_means(self.y, params["row_weights"]), rows)

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        y = np.empty((len(self.block), rows.n_rows))
        for j, block in np.ndindex(self.k, self.n_blocks):
            columns, members = self.block == block, labels == j
            size = int(columns.sum()), int(members.sum())
            y[np.ix_(columns, members)] = self.estimate(params, j, block).draw(size, rng)
        return replace(rows, y=y)


def read_blocks(table: Table, blocks: Sequence[Hashable] | None) -> tuple[Array, tuple[str, ...]]:
    """Number the blocks. Without any, each column is its own."""
    names = table.encoder.response.names
    if blocks is not None and len(blocks) != len(names):
        raise ValueError(f"blocks has {len(blocks)} labels, but there are {len(names)} columns.")
    codes, labels = pd.factorize(pd.Index(names if blocks is None else blocks), blocks is not None)
    return codes, tuple(str(label) for label in labels)
