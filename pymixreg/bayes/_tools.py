"""What makes a hand-built PyMC model usable."""

from typing import Any

import numpy as np
import xarray as xr

from pymixreg._arguments import Seed, generator
from pymixreg._arrays import NUMPY, Array, normalise
from pymixreg._compat.arviz import group, set_group
from pymixreg._messages import nearest
from pymixreg._model.relabelling import best_orders, settle, units_for_matching
from pymixreg._sampling.sampling import with_proportions
from pymixreg.bayes._draws import permuted
from pymixreg.families._normal import normal_log_density

_DRAWS_A_BATCH = 200
"""The draws whose responsibilities are computed at once, to bound the memory."""


def relabel(
    idata: Any,
    X: Any,
    y: Any,
    *,
    reference: Any = None,
    proportions: str = "proportions",
    coef: str = "coef",
    sigma: str = "sigma",
) -> Any:
    """Undo label switching in the draws of a model with a `RegressionMixture`.

    It is valid only if the priors treat all components alike. For a model that has a `Mixture`,
    use `Mixture.posterior`.

    Args:
        idata: ArviZ data, which are not changed.
        X: The predictors that the distribution was given.
        y: Its observed values.
        reference: A `Fit` whose order to take. By default, that of falling proportion.
        proportions: The name of that variable in the posterior.
        coef: The name of the coefficients.
        sigma: The name of the standard deviations.

    Returns:
        A copy, in which those three and every variable on their component dimension are permuted.
    """
    posterior = group(idata, "posterior")
    X = np.asarray(X, dtype=float)
    y = np.asarray(y, dtype=float)
    for name in (proportions, coef, sigma):
        if name not in posterior:
            raise ValueError(
                f"The posterior has no variable {name!r}. {nearest(name, list(posterior))}"
            )
    lines = posterior[coef]
    if lines.ndim < 4 or X.shape != (len(y), lines.shape[-1]):
        raise ValueError(
            f"X must be (row, term) and {coef!r} (component, term), with one y for each row."
        )
    dims = {
        lines.dims[-2],
        *(posterior[n].dims[-1] for n in (proportions, sigma) if posterior[n].ndim > 2),
    }

    def by_row(name: str, core: int) -> Array:
        """(draw, row, ...), where a variable that is the same for all rows is broadcast."""
        values = posterior[name].to_numpy()
        values = values.reshape(-1, *[1] * (core + 3 - values.ndim), *values.shape[2:])
        return np.broadcast_to(values, (len(values), len(y), *values.shape[2:]))

    draws = by_row(proportions, 1), by_row(coef, 2), by_row(sigma, 1)

    def responsibilities(which: slice, rows: Any) -> Array:
        weights, lines, widths = (each[which, rows] for each in draws)
        residuals = y[rows, None] - np.einsum("dnkp,np->dnk", lines, X[rows])
        log_joint = np.log(weights + 1e-300) + normal_log_density(residuals, widths, NUMPY)
        return normalise(log_joint.swapaxes(1, 2))[1]

    first = responsibilities(slice(1), slice(None))[0]
    rows = units_for_matching(first)
    firsts = range(0, len(draws[0]), _DRAWS_A_BATCH)
    every_draw = np.concatenate(
        [responsibilities(slice(i, i + _DRAWS_A_BATCH), rows) for i in firsts]
    )
    settled = settle(every_draw, first[:, rows])
    orders = best_orders(every_draw, settled)
    if reference is None:
        sizes = np.take_along_axis(draws[0][:, rows].mean(axis=1), orders, axis=1).mean(axis=0)
        orders = orders[:, np.argsort(-sizes)]
    else:
        orders = orders[
            :, best_orders(settled[None], reference.responsibilities().to_numpy()[rows].T)[0]
        ]

    ordered, by_chain = posterior.copy(), orders.reshape(*lines.shape[:2], -1)
    for key, array in posterior.items():
        ordered[key] = permuted(array.variable, dims & set(array.dims), by_chain)
    result = idata.copy()
    set_group(result, "posterior", ordered)
    return result


def recover_proportions(model: Any, idata: Any, *, random_seed: Seed = None) -> xr.DataArray:
    """Draw integrated proportions for the posterior of `model.to_pymc()`, as `sample` does.

    Args:
        model: The `Mixture`.
        idata: What `pm.sample` returned.
        random_seed: For the draws.

    Returns:
        The proportions, by `chain`, `draw` and `component`. `Mixture.posterior` includes them.
    """
    problem, posterior = model._problem, group(idata, "posterior")
    if problem.spec.integrated is None:
        raise ValueError(
            "This model does not integrate its proportions, so idata has them already."
        )
    draws = {
        p.name: p.from_user(posterior[p.name].to_numpy().reshape(-1, *p.constraint.index.shape))
        for p in problem.spec.layout.parameters
    }
    values = with_proportions(problem, draws, generator(random_seed))["proportions"]
    coords = {dim: posterior[dim] for dim in ("chain", "draw", "component")}
    shape = posterior.sizes["chain"], posterior.sizes["draw"], problem.k
    return xr.DataArray(values.reshape(shape), coords, tuple(coords), name="proportions")
