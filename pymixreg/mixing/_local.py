"""Proportions that are a smooth function of predictors: Young and Hunter's IGLE."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arguments import number_between, one_of
from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.constraints import Fixed, Real, places
from pymixreg._parameters.layout import Parameter
from pymixreg.mixing._contract import Mixing, MixingOptions
from pymixreg.mixing._independent import Smoothed
from pymixreg.mixing._local_linear import KERNELS, Knots, smoother

_LEAST_PROPORTION = 1e-12
"""A local line can fall below zero, and a row must stay possible in every component."""
_TRIAL_BANDWIDTHS = np.geomspace(0.05, 10, 16)
"""In standard deviations of each predictor."""


@dataclass(frozen=True)
class Local(MixingOptions):
    """Proportions from a local linear regression of the responsibilities on predictors.

    The estimates are clipped to [0, 1] and renormalised. Where a window holds no row, they are
    the overall proportions. `params` holds the bandwidths as `mixing_bandwidth`. The method is
    Young and Hunter's IGLE, as Benaglia, Chauveau, Hunter and Young (2009) describe it.

    Args:
        column: A column, or a list of them. Several get a product kernel.
        bandwidth: The half-width of the window, or the deviation of the Gaussian kernel: one
            number, or one for each column. By default it is chosen by leave-one-out
            cross-validation on the responsibilities of a fit with constant proportions.
        kernel: `"gaussian"`, `"triangular"`, `"cosine"`, `"optcosine"`, or one of the Beta
            family: `"uniform"`, `"epanechnikov"`, `"biweight"`, `"triweight"` or `"beta"`.
        power: The power of 1 - u² in the `"beta"` kernel.
    """

    column: Hashable | Sequence[Hashable]
    bandwidth: float | Sequence[float] | None = None
    kernel: str = "gaussian"
    _: KW_ONLY
    power: float = 3.0

    def __post_init__(self) -> None:
        one_of("kernel", self.kernel, KERNELS)
        number_between("power", self.power, ends="[)")
        if not self._predictors:
            raise ValueError("column must name at least one column.")
        if self.bandwidth is not None:
            if np.size(self.bandwidth) not in (1, len(self._predictors)):
                raise ValueError("bandwidth must be one number, or one for each column.")
            for width in np.ravel(self.bandwidth).tolist():
                number_between("bandwidth", width)

    @property
    def _predictors(self) -> tuple[Hashable, ...]:
        return tuple(self.column) if isinstance(self.column, list | tuple) else (self.column,)

    def _bind(self, table: Table, k: int) -> Mixing:
        Z = table.rows.Z
        assert Z is not None
        for name, values in zip(self._predictors, Z, strict=True):
            if np.ptp(values) == 0:
                raise ValueError(f"Column {name!r} is constant, so nothing can vary with it.")
        bandwidth = None if self.bandwidth is None else np.ones(len(Z)) * self.bandwidth
        return LocalMixing(k, self, Z, Knots.of(Z, table.rows.weights), bandwidth)


@dataclass(frozen=True, eq=False)
class LocalMixing(Smoothed):
    """Its state is each component's total responsibility at each knot."""

    options: Local
    Z: Array
    knots: Knots
    bandwidth: Array | None

    name = "local"

    def describe(self) -> tuple[Parameter, ...]:
        totals = Real(places(self.k, np.zeros(len(self.knots.mass))), 0.0, 1 + self.knots.mass)
        widths = np.nan if self.bandwidth is None else self.bandwidth
        fixed = Fixed(np.full((self.k, len(self.Z)), -1), widths)
        return (
            Parameter("knot_totals", ("knot",), totals, hidden=True),
            Parameter("mixing_bandwidth", ("mixing_term",), fixed),
        )

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {"mixing_term": [str(name) for name in self.options._predictors]}

    def start(self, proportions: Array) -> Params:
        fixed = self.parameters[1].constraint.value(np.empty(0))
        return {"knot_totals": np.outer(proportions, self.knots.mass), "mixing_bandwidth": fixed}

    def _smoother(self, at: Array, bandwidth: Array | None) -> Array:
        assert bandwidth is not None
        return smoother(self.knots, at, bandwidth, self.options.kernel, self.options.power)

    @cached_property
    def _smoother_at_knots(self) -> Array:
        return self._smoother(self.knots.points, self.bandwidth)

    def log_proportions(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        assert rows.Z is not None
        if rows.Z is self.Z:
            at_knots = params["knot_totals"] @ self._smoother_at_knots.T
            fitted = at_knots.reshape(-1, at_knots.shape[-1]) @ self.knots.interpolation.T
            fitted = fitted.reshape(*at_knots.shape[:-1], -1)
        else:
            fitted = params["knot_totals"] @ self._smoother(rows.Z, self.bandwidth).T
        clipped = np.clip(fitted, _LEAST_PROPORTION, 1.0)
        return np.log(clipped / clipped.sum(axis=-2, keepdims=True))

    def statistics(self, rows: Rows, params: Params, weights: Array) -> Sums:
        return {"knot_totals": (self.knots.interpolation.T @ weights.T).T}

    def maximise(self, params: Params, sums: Sums) -> Params:
        return {"knot_totals": sums["knot_totals"], "mixing_bandwidth": params["mixing_bandwidth"]}

    @property
    def is_tuned(self) -> bool:
        return self.bandwidth is not None

    def tuned(self, rows: Rows, responsibilities: Array) -> Mixing:
        if self.bandwidth is not None:
            return self
        covariance = np.atleast_2d(np.cov(self.Z, aweights=rows.weights, ddof=0))
        interpolation = self.knots.interpolation
        spread = np.sqrt(covariance.diagonal())
        totals = interpolation.T @ rows.weighted(responsibilities).T

        def held_out_error(bandwidth: Array) -> float:
            matrix = self._smoother(self.knots.points, bandwidth)
            leverage = interpolation @ matrix.diagonal()
            if leverage.max() > 1 - 1e-6:
                return np.inf
            errors = (responsibilities - (interpolation @ (matrix @ totals)).T) / (1 - leverage)
            return float(rows.weighted((errors**2).sum(axis=0)).sum())

        # Widest first, so that it wins where no bandwidth can be scored.
        trials = _TRIAL_BANDWIDTHS[::-1, None] * spread
        return replace(self, bandwidth=min(trials, key=held_out_error))
