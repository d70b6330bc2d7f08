"""Where the parameters of a regression lie for some data, in the usual cases."""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._components.contract import FLOOR
from pymixreg._components.regression.distribution import AuxiliaryParameter, Distribution, Scales
from pymixreg._components.spread import measure_spread, sample_for_scales
from pymixreg._data.rows import Rows

_MOST_PRECISION = 1e8
"""A coefficient of variation of 1e-4. Beyond it, rounding spoils a density."""


def without_offset(rows: Rows, linked: Array) -> Array:
    return linked if rows.offset is None else linked - rows.offset


def project(rows: Rows, values: Array) -> Array:
    """Least squares, which on orthonormal predictors is an average."""
    weights = rows.row_weights
    if weights is None:
        return rows.X @ values / rows.n_rows
    return rows.X @ (weights * values) / weights.sum()


def location_and_sigma(rows: Rows, linked: Array, power: float = 1.0) -> Scales:
    """The scales of a response that lies about its line with errors of size `sigma`.

    With another `power`, the prior is for a parameter to that power of which sigma is proportional.
    """
    centre = project(rows, linked)
    sample = sample_for_scales(replace(rows, y=linked))
    residuals = sample.y - centre @ sample.X
    spread = measure_spread(sample.y, residuals, sample.row_weights)
    scale = max(spread.typical, np.sqrt(np.average(residuals**2, weights=sample.row_weights)))
    prior = spread.prior(scale, scale, power)
    sigma = AuxiliaryParameter(
        "sigma", float(scale), prior, bounds=(spread.floor, np.inf), width_power=1.0
    )
    return Scales(centre, float(scale), (sigma,))


def location_and_shape(rows: Rows, linked: Array, sd_at_shape_one: float) -> Scales:
    """The shape of a time takes the place of 1 / sigma in a normal regression of its log."""
    scales = location_and_sigma(rows, linked, power=-1.0)
    sigma = scales.auxiliaries[0]
    assert sigma.bounds is not None
    bounds = 0.0, sd_at_shape_one / sigma.bounds[0]
    shape = AuxiliaryParameter(
        "shape", sd_at_shape_one / sigma.typical, sigma.prior, bounds=bounds, width_power=-1
    )
    return replace(scales, auxiliaries=(shape,))


def relative_precision(
    name: str, rows: Rows, linked: Array, typical: float = 1.0
) -> AuxiliaryParameter:
    """A parameter that is about 1 over the variance of `linked`."""
    sample = sample_for_scales(replace(rows, y=linked))
    spread = measure_spread(sample.y, sample.y - sample.y.mean(), sample.row_weights)
    prior = spread.prior(typical**-0.5, power=-0.5)
    bounds, slack = (0.0, _MOST_PRECISION), FLOOR * _MOST_PRECISION**0.5
    return AuxiliaryParameter(
        name, typical, prior, bounds=bounds, width_power=-0.5, floor_slack=slack
    )


def scales_on(distribution: Distribution, rows: Rows, linked: Array, chosen: Array) -> Scales:
    """Measure only some rows, on which the predictors are not orthonormal."""
    if chosen.all() or not chosen.any():
        return distribution.scales(rows, linked)
    chosen_rows = rows.ungrouped().where(chosen)
    values, vectors = np.linalg.eigh(
        chosen_rows.weighted(chosen_rows.X) @ chosen_rows.X.T / chosen_rows.total_weight
    )
    whitener = vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))
    scales = distribution.scales(replace(chosen_rows, X=whitener.T @ chosen_rows.X), linked[chosen])
    return replace(scales, centre=whitener @ scales.centre)
