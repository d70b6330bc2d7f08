"""A fit's diagnostics, as data and as plots."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arguments import Seed, generator, one_of
from pymixreg._arrays import Array, Params
from pymixreg._data.grid import main_predictor
from pymixreg._data.table import Table
from pymixreg._em.estimate import Estimate
from pymixreg._em.starts import moments
from pymixreg._em.starts.given import labels_by_row
from pymixreg._inference import predictions
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._plots import diagnostics
from pymixreg._plots.scene import positions
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.by_row import RowResult
from pymixreg._results.new_rows import by_row


class Diagnostics(RowResult):
    _estimate: Estimate

    def residuals(self, kind: str = "standardized", *, random_seed: Seed = None) -> pd.Series:
        """Each row's residual.

        Args:
            kind: `"standardized"`, from its most probable component and divided by that one's
                sigma or standard deviation; `"response"`, the same undivided; or `"quantile"`,
                its place in the whole mixture, which is standard normal if the model is right.
                For a censored row, the first two are of its bound and not of its true value.
            random_seed: Quantile residuals of counts and of censored rows are randomised (Dunn
                and Smyth, 1996). Without a seed they are still repeatable.

        Returns:
            One value a row, under the data's index.
        """
        one_of("kind", kind, ("standardized", "response", "quantile"))
        support.require(self._problem, "bands()", "residuals()")
        seed = int(generator(random_seed, default=0).integers(2**32))
        function = partial(_residuals, self._problem.for_workers, self._estimate.params, kind, seed)
        return by_row(self._problem, None, function)

    def _own(self) -> tuple[Table, Any]:
        """The rows to plot, with their (component, row) responsibilities."""
        table = self._problem.table
        return table, predictions.own_responsibilities(self._problem, self._draws)

    def plot_residuals(self, ax: OptionalAxes = None, *, x: Hashable | None = None) -> Axes:
        """Plot the standardised residuals against a predictor.

        A curve or a funnel in one component's colour shows a missing term or uneven scatter.

        Args:
            ax: Where to draw.
            x: The column for the horizontal axis. By default it is the first numeric predictor.

        Returns:
            The axes.
        """
        support.require(self._problem, "bands()", "residuals()")
        table, responsibilities = self._own()
        values = _residuals(
            self._problem, self._estimate.params, "standardized", 0, table
        ).to_numpy()
        return diagnostics.residuals(
            ax, table, main_predictor(table, x), values, responsibilities.argmax(0), self._names
        )

    def plot_quantiles(self, ax: OptionalAxes = None) -> Axes:
        """Plot the quantile residuals against the quantiles of a standard normal.

        They follow the diagonal if the family suits the data.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        support.require(self._problem, "bands()", "residuals()")
        table, responsibilities = self._own()
        values = _residuals(self._problem, self._estimate.params, "quantile", 0, table).to_numpy()
        return diagnostics.quantiles(ax, table, values, responsibilities.argmax(0), self._names)

    def running_responsibilities(self, x: Hashable | None = None) -> pd.DataFrame:
        """The responsibilities' mean over the fifth of the rows that are nearest in a predictor.

        It is level if the proportions are constant, which is De Veaux's (1989) check.

        Args:
            x: The predictor. By default it is the first numeric one.

        Returns:
            One column for each component, with the rows in order of `x` and indexed by it.
        """
        table, responsibilities = self._own()
        where = positions(table, main_predictor(table, x, mixing=True))
        order, means = _running_mean(np.asarray(where), responsibilities, table.rows.frequencies)
        return pd.DataFrame(means.T, where[order], pd.RangeIndex(self.k, name="component"))

    def plot_responsibilities(
        self, ax: OptionalAxes = None, *, x: Hashable | None = None, component: int = 0
    ) -> Axes:
        """Plot one component's responsibilities against a predictor, with their running mean.

        A running mean that is not level suggests a formula for the proportions.

        Args:
            ax: Where to draw.
            x: The column for the horizontal axis. By default it is the first numeric predictor.
            component: Whose responsibilities to plot.

        Returns:
            The axes.
        """
        if component not in range(self.k):
            raise ValueError(f"component must be from 0 to {self.k - 1}, not {component!r}.")
        (table, responsibilities), running = self._own(), self.running_responsibilities(x)
        x, overall = main_predictor(table, x, mixing=True), self._estimate.params["proportions"]
        return diagnostics.responsibilities(
            ax,
            table,
            x,
            component,
            responsibilities[component],
            running[component],
            overall[component],
        )

    def plot_classes(self, ax: OptionalAxes = None, *, classes: Any = None) -> Axes:
        """Plot a histogram of the response, coloured by assigned class or by one label a row.

        Args:
            ax: Where to draw.
            classes: One label a row, such as a known grouping. By default, each row's most probable
                component.

        Returns:
            The axes.
        """
        responsibilities = self._own()[1]
        codes, names = responsibilities.argmax(axis=0), self._names
        if classes is not None:
            codes, labels = pd.factorize(
                labels_by_row(self._problem, classes, "classes"), sort=True
            )
            names = [str(label) for label in labels]
        first = next(iter(self._problem.by_response.values()), self._problem)
        return diagnostics.classes(ax, first.table, first.among_own_rows(codes), names)

    def plot_history(self, ax: OptionalAxes = None) -> Axes:
        """Plot the objective at each iteration.

        That is the log-likelihood, or for CEM the classification log-likelihood.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        estimate = self._estimate
        burn_in = None if estimate.chain is None else estimate.chain.burn_in
        kind = "classification " if estimate.settings.method == "cem" else ""
        return diagnostics.history(ax, estimate.history, burn_in, f"{kind}log-likelihood")

    def moments_start(
        self, bins: Sequence[tuple[float, float]] | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """How De Veaux's (1989) start sees these data.

        Args:
            bins: Three `(low, high)` ranges of the predictor, as for `MomentsStart`. By default
                they are chosen as `start="moments"` does.

        Returns:
            A table of the three bins, where `by_moments` is false if the nonic had no admissible
            root and the bin was split in two instead; and one of the two candidate pairs of lines.
        """
        spec, rows = self._problem.spec.ordinary, self._problem.table.rows
        found = moments.analyse(spec, rows, moments.MomentsStart(bins).bins)
        by_bin = [
            (b.low, b.high, b.centre, len(b.rows), *b.means, b.by_moments) for b in found.bins
        ]
        by_line = [
            (name, j, *pair["coef"][j], pair["sigma"][j], pair["proportions"][j], rank == 0)
            for rank, (name, pair) in enumerate(found.pairs.items())
            for j in range(2)
        ]
        bin_columns = ["low", "high", "centre", "rows", "lower_mean", "upper_mean", "by_moments"]
        line_columns = ["pair", "line", "intercept", "slope", "sigma", "proportion", "chosen"]
        return pd.DataFrame(by_bin, columns=bin_columns), pd.DataFrame(
            by_line, columns=line_columns
        )

    def plot_moments_start(
        self, ax: OptionalAxes = None, *, bins: Sequence[tuple[float, float]] | None = None
    ) -> Axes:
        """Plot the bins of De Veaux's start, their means and the two candidate pairs of lines.

        Args:
            ax: Where to draw.
            bins: Three `(low, high)` ranges of the predictor, as for `MomentsStart`. By default
                they are chosen as `start="moments"` does.

        Returns:
            The axes.
        """
        return diagnostics.moments_start(ax, self._problem.table, *self.moments_start(bins))


def _running_mean(x: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """The order of x, and in that order each (component, row) value's mean over its neighbours."""
    order, n = np.argsort(x, kind="stable"), len(x)
    reach, sorted_x = max(n // 10, 2), x[order]
    # Whole runs of tied x are in or out, so that the curve does not depend on the rows' order.
    low = np.searchsorted(
        sorted_x, sorted_x[np.maximum(np.searchsorted(sorted_x, sorted_x) - reach, 0)]
    )
    last = np.minimum(np.searchsorted(sorted_x, sorted_x, "right") - 1 + reach, n - 1)
    high = np.searchsorted(sorted_x, sorted_x[last], "right")
    totals = np.pad(
        np.vstack([weights, values * weights])[:, order].cumsum(axis=1), ((0, 0), (1, 0))
    )
    window = totals[:, high] - totals[:, low]
    return order, window[1:] / window[0]


def _residuals(problem: Problem, params: Params, kind: str, seed: int, table: Table) -> pd.Series:
    values = predictions.residuals(problem, table.rows, params, kind, np.random.default_rng(seed))
    return pd.Series(values, table.index, name="residual")
