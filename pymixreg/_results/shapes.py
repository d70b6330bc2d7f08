"""The components' distributions, for fits that do not assume their form."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import finite_numbers
from pymixreg._arrays import Array
from pymixreg._components.nonparametric.components import KernelEstimate, Nonparametric
from pymixreg._data.cutpoints import as_measures
from pymixreg._data.identity import positions_of_rows
from pymixreg._em.estimate import Estimate
from pymixreg._inference import predictions
from pymixreg._messages import nearest
from pymixreg._model import support
from pymixreg._plots import diagnostics
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.by_row import RowResult

_REACH = 8
"""In bandwidths. A normal kernel is below rounding beyond this."""
_POINTS_A_BANDWIDTH = 8
"""The trapezium rule integrates a normal kernel to rounding at this spacing."""


class Shapes(RowResult):
    _estimate: Estimate

    def _kernels(self) -> tuple[list[str], list[list[KernelEstimate]]]:
        family, params = self._problem.spec.components, self._estimate.params
        support.require(self._problem, "density()")
        assert isinstance(family, Nonparametric)
        blocks = range(family.n_blocks)
        kernels = [[family.estimate(params, j, block) for block in blocks] for j in range(self.k)]
        return list(family.block_names), kernels

    def density(self, at: Any) -> xr.DataArray:
        """Evaluate the kernel densities of a nonparametric family.

        Args:
            at: The values of the response at which to evaluate them.

        Returns:
            The densities, by `component`, `block` and `value`.
        """
        (blocks, kernels), values = self._kernels(), finite_numbers("at", at)
        coords = {"component": np.arange(self.k), "block": blocks, "value": values}
        estimates = [[kernel(values) for kernel in row] for row in kernels]
        return xr.DataArray(estimates, coords, tuple(coords), name="density")

    def density_moments(self) -> pd.DataFrame:
        """The mean and standard deviation of each kernel density.

        Returns:
            A table of `mean` and `sd`, by component and block. The kernel's own spread is included.
        """
        blocks, kernels = self._kernels()
        index = pd.MultiIndex.from_product([range(self.k), blocks], names=["component", "block"])
        return pd.DataFrame(
            [each.moments() for row in kernels for each in row], index, ["mean", "sd"]
        )

    def integrated_squared_error(
        self, density: Callable[[Array], Array], component: int, block: Hashable | None = None
    ) -> float:
        """The integral of the squared difference between one kernel density and a function.

        Args:
            density: The function to compare with, such as the true density in a simulation. It
                takes an array.
            component: Whose density to compare.
            block: A block's label, or a column if the family has no blocks. By default, the first.

        Returns:
            The integral over all values of the response.
        """
        from scipy import integrate

        blocks, kernels = self._kernels()
        if block is not None and str(block) not in blocks:
            raise ValueError(f"There is no block {block!r}. {nearest(block, blocks)}")
        if component not in range(self.k):
            raise ValueError(f"component must be from 0 to {self.k - 1}, not {component!r}.")
        kernel = kernels[component][0 if block is None else blocks.index(str(block))]
        low = kernel.points.min() - _REACH * kernel.bandwidth
        high = kernel.points.max() + _REACH * kernel.bandwidth
        count = np.clip(_POINTS_A_BANDWIDTH * (high - low) / kernel.bandwidth, 20_000, 2e6)
        at = np.linspace(low, high, int(count))
        inside = integrate.trapezoid((kernel(at) - density(at)) ** 2, at)
        tails = [(-np.inf, low), (high, np.inf)]
        return float(inside + sum(integrate.quad(lambda v: density(v) ** 2, *t)[0] for t in tails))

    def cdf(self, measures: Any = None, at: Any = None) -> pd.DataFrame:
        """Each component's distribution function: the values, weighted by the responsibilities.

        Args:
            measures: The repeated measures, one row for each row of the data. After `cut_counts`,
                give the table that was cut. By default, the model's own response.
            at: Where to evaluate it. By default, at each value that occurs.

        Returns:
            One column for each component, indexed by the value.
        """
        table, rows = self._problem.table, support.rows_for(self._problem, "Simulating", "cdf()")
        if measures is None and table.encoder.plan.request.kind in ("counts", "items"):
            raise ValueError("measures must be given: the values from which the counts were made.")
        values = np.atleast_2d(rows.y)
        if measures is not None:
            by_row, index = as_measures(measures, "measures")
            labelled = isinstance(measures, pd.DataFrame | pd.Series)
            positions = positions_of_rows(
                table, len(index), index if labelled else None, "measures"
            )
            values = by_row[positions].T
        responsibilities = (
            predictions.responsibilities(self._problem.spec, rows, self._draws) * rows.frequencies
        )
        order = np.argsort(values.ravel())[: np.isfinite(values).sum()]
        ordered = values.ravel()[order]
        totals = np.tile(responsibilities, len(values))[:, order].cumsum(axis=1)
        at = np.unique(ordered) if at is None else finite_numbers("at", at)
        estimates = np.pad(totals / totals[:, -1:], ((0, 0), (1, 0)))[
            :, ordered.searchsorted(at, "right")
        ]
        return pd.DataFrame(
            estimates.T, pd.Index(at, name="value"), pd.RangeIndex(self.k, name="component")
        )

    def plot_cdf(self, ax: OptionalAxes = None, *, measures: Any = None) -> Axes:
        """Plot each component's distribution function, as `cdf` gives it.

        Args:
            ax: Where to draw.
            measures: The repeated measures. After `cut_counts`, give the table that was cut. By
                default, the model's own response.

        Returns:
            The axes.
        """
        return diagnostics.distribution_functions(ax, self.cdf(measures), self._names)
