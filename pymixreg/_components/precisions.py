"""The information about one parameter, carried to its free coordinates."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._parameters.constraints import Constraint

OF_A_LOCATIONS_PRIOR = 1 / 9
OF_A_WIDTHS_PRIOR = 1.0
"""About the precisions of the default priors, which are all that is left where no row informs."""


def log_precision(constraint: Constraint, information: Array, of_prior: float) -> float:
    """log det(Σ_j S_j' I_j S_j + `of_prior`), where S_j holds component j's slopes.

    `information` is (component, entry, entry), for the values on the scale of their link.
    """
    slopes = constraint.dense_slopes.reshape(*information.shape[:2], constraint.size)
    free = (slopes.mT @ information @ slopes).sum(axis=0)
    if not np.isfinite(free).all():
        return np.inf
    return float(np.log(np.linalg.eigvalsh(free).clip(0) + of_prior).sum())


def log_precision_of_entries(constraint: Constraint, information: Array, of_prior: float) -> float:
    """The same where each entry is a coordinate, and `information` is shaped like the values."""
    totals = np.bincount(constraint.index.ravel() + 1, information.ravel())[1:]
    return float(np.log(totals + of_prior).sum())
