"""The default priors. They are proper, free of units, and alike for all components.

Their scales come from the pooled data, and a component may be quite unlike the pool. So their
tails fall only as a power: however far out the data lie, the prior then moves an estimate by a
small part of its standard error. `benchmarks/posteriors.py` checks these choices.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymixreg._arrays import Array
from pymixreg._data.design import Design
from pymixreg._parameters.elliptical import EllipticalPrior
from pymixreg._parameters.priors import Prior, WidthPrior

_DEGREES = 3.0
"""The fewest with which a coefficient of an empty component still has a variance."""
_DEGREES_OF_GAPS = 10.0
"""With 3, an empty component would draw gaps so small that two thresholds round to one number."""
_SCALE_OF_COEFFICIENTS = 3.0
"""In pooled deviations of the response, or units of its link, for a deviation of a predictor."""
_SCALE_OF_LOGITS = 1.5
"""For each class. Their differences then spread the proportions about evenly over 0 to 1."""
_SHARE_OF_SCATTER = 0.6
"""Where the prior of a width turns, over the pooled scatter. Its mean is then about a half."""
_RISE = 2.0
"""The density of a width rises from zero in proportion to it, which keeps spikes unlikely."""
_FALL = 4.0
"""The power with which that of its log falls. The variance of an empty component has a mean."""


def normal(size: int, scale: float = _SCALE_OF_COEFFICIENTS) -> Prior:
    return EllipticalPrior.spherical(np.zeros(size), scale)


def independent_ts(size: int, scale: float = _SCALE_OF_COEFFICIENTS) -> Prior:
    return EllipticalPrior.spherical(np.arange(size), scale, _DEGREES)


def of_thresholds(size: int) -> Prior:
    return EllipticalPrior.spherical(np.arange(size), _SCALE_OF_COEFFICIENTS, _DEGREES_OF_GAPS)


def of_coefficients(
    index: Array, design: Design, scale: float = _SCALE_OF_COEFFICIENTS
) -> EllipticalPrior:
    return _by_component(index, None if design.bulk is None else _bulk_factor(design), scale)


def of_levels(index: Array, design: Design) -> EllipticalPrior:
    """For (component, level, term) differences from a baseline, whichever level that is.

    With two levels it is the prior of a binomial.
    """
    factor = np.kron(2**0.5 * _of_differences(index.shape[1] + 1), _bulk_factor(design))
    return _by_component(index.reshape(len(index), -1), factor, _SCALE_OF_COEFFICIENTS)


def _by_component(index: Array, factor: Array | None, scale: float) -> EllipticalPrior:
    """One block for each component's own places, after one for the shared."""
    places, firsts, counts = np.unique(index, return_index=True, return_counts=True)
    blocks = np.where(counts > 1, -1, firsts // max(index.shape[1], 1))[places >= 0]
    prior = EllipticalPrior.spherical(blocks, scale, _DEGREES)
    if factor is not None:
        whitener = np.zeros((len(blocks), len(blocks)))
        for component_places in index[(index >= 0).all(axis=1)]:
            whitener[np.ix_(component_places, component_places)] = factor / scale
        prior = replace(prior, whitener=whitener)
    return prior


def of_coefficients_with_levels(index: Array, design: Design) -> EllipticalPrior:
    """As `of_coefficients` for the slopes, and then a block for the intercepts.

    Those are the differences of like levels from the first.
    """
    slopes, n_levels = (
        of_coefficients(index[:, 1:], design.without_levels()),
        (index[:, 0] >= 0).sum(),
    )
    if not n_levels:
        return slopes
    levels = _of_differences(len(index)) / _SCALE_OF_COEFFICIENTS
    whitener = np.diag(slopes.whitener) if slopes.whitener.ndim == 1 else slopes.whitener
    blocks = np.r_[slopes.blocks, np.full(n_levels, slopes.blocks.max(initial=-1) + 1)]
    return EllipticalPrior(0.0 * blocks, linalg.block_diag(whitener, levels), blocks, _DEGREES)


def _of_differences(k: int) -> Array:
    """The matrix that whitens the differences of k standard values from the first."""
    return np.linalg.cholesky(np.eye(k - 1) - 1 / k).T


def _bulk_factor(design: Design) -> Array:
    """R with R'R the moments of the bulk. The rows of the shared terms involve no other term."""
    factor = np.eye(len(design.terms))
    if design.bulk is not None:
        order = np.argsort(design.shared, kind="stable")
        factor[np.ix_(order, order)] = np.linalg.cholesky(design.bulk[np.ix_(order, order)]).T
    return factor


def of_contrasts(k: int, design: Design) -> Prior:
    """The differences of k like vectors from the first, so that no component is special."""
    whitener = np.kron(_of_differences(k) / _SCALE_OF_LOGITS, _bulk_factor(design))
    zeros = np.zeros(len(whitener), dtype=int)
    return EllipticalPrior(1.0 * zeros, whitener, zeros, _DEGREES)


def of_widths(scatter: Array | float, rounding: Array | float, power: float, size: int) -> Prior:
    """For parameters to whose `power` a width is proportional.

    The pooled `scatter` and the `rounding` of the data are relative to the width at the
    parameter's typical value. They repeat to fill the size.
    """
    scatter, rounding = np.resize(scatter, size), np.resize(rounding, size)
    return WidthPrior(_SHARE_OF_SCATTER * scatter, rounding, power, _RISE, _FALL)


def of_random_deviations(size: int) -> Prior:
    """A half t, so that random effects may be as near zero as the data like."""
    return WidthPrior(np.full(size, _DEGREES**0.5), np.zeros(size), 1.0, 1.0, _DEGREES)
