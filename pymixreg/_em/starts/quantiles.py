"""Grimes's (2016) start: components at evenly spaced quantiles, from the least to the greatest."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.scales import project
from pymixreg._data.rows import Rows
from pymixreg._model.specification import Specification


def obstacle(spec: Specification) -> str | None:
    family = spec.components
    if not isinstance(family, Regression):
        return f"it is for regressions, not the {family.name} family"
    if len(family.parts) > 1:
        return "it needs components of one family"
    if family.design.terms[:1] != ("Intercept",) or family.design.shared[0]:
        return "it needs each component to have an intercept of its own"
    return None


def states(spec: Specification, rows: Rows) -> Array:
    """With predictors, the components are parallel lines at quantiles of the residuals."""
    if reason := obstacle(spec):
        raise ValueError(f"start='quantiles' does not apply: {reason}.")
    family, layout = spec.components, spec.layout
    assert isinstance(family, Regression)
    residuals, weights = family.features(rows)[0], rows.row_weights
    method = "linear" if weights is None else "inverted_cdf"
    levels = np.linspace(0, 1, spec.k)
    shifts = np.quantile(residuals, levels, weights=weights, method=method)  # type: ignore[call-overload]
    params = layout.unpack(np.zeros(layout.size))
    params["coef"] = params["coef"] + np.outer(shifts, project(rows, np.ones(rows.n_rows)))
    for width in (each for each in family.widths if not each.varies):
        params[width.name] = params[width.name] * (1 / spec.k) ** (1 / width.auxiliary.width_power)
    return layout.pack(params)[None]
