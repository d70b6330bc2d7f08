"""Starting the user's own PyMC model at a fit."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize

from pymixreg._arrays import Array, Tensor
from pymixreg._compat.pytensor import ancestors
from pymixreg._messages import listing, nearest
from pymixreg._parameters.layout import Parameter
from pymixreg.bayes._given import is_shared, restricted, typical
from pymixreg.bayes._names import AS_USED
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.bayes._symmetry import Probe, interpreted

_MATCHED = 1e-4
"""A parameter is reached if it is this near, in units of one free coordinate."""


def initial_values(fit: Any, **names: str | None) -> dict[str, Array]:
    """Give a fit's estimates as `initvals` for `pm.sample`, or as `start` for `pm.find_MAP`.

    Call it inside the model. A parameter that is a function of other variables there, as under a
    non-centred prior, is then replaced by values of those variables that give it.

    Args:
        fit: A `Fit`. With a `RegressionMixture`, the columns of your `X` must be in the order of
            its `term`.
        **names: Your own name for a parameter, as in `coef="beta"`, or None to leave it out.

    Returns:
        The parameters that are estimated, and any others that are named. One that all components
        share is given once, without that axis, which suits a default variable too.

    Raises:
        ValueError: If the model in context cannot give a parameter its estimate.

    Examples:
        >>> import pymixreg as pmr
        >>> fit = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"), shared=["sigma"]).fit()
        >>> {name: v.shape for name, v in pmr.bayes.initial_values(fit, coef="beta").items()}
        {'proportions': (2,), 'beta': (2, 2), 'sigma': ()}
    """
    params, problem = fit.params, fit._problem
    for name in names:
        if name not in params:
            raise ValueError(f"The fit has no parameter {name!r}. {nearest(name, list(params))}")
    model, values, derived = pm.Model.get_context(error_if_none=False), {}, {}
    for name, array in params.items():
        parameter, value = problem.spec.layout.by_name.get(name), array.to_numpy()
        is_estimated = parameter is not None and parameter.constraint.size
        if (key := names.get(name, name if is_estimated else None)) is None:
            continue
        if parameter is not None:
            # A component that lacks a parameter has NaN, from which no sampler can start.
            value = np.where(np.isnan(value), typical(parameter), value)
            if (deterministic := _deterministic(model, key)) is not None:
                derived[parameter] = deterministic, value
                continue
            asked = name in problem.table.encoder.plan.request.shared
            if is_shared(parameter) and (asked or (~parameter.lacking).sum() > 1):
                value = value[parameter.lacking.argmin()]
        values[key] = np.array(value)
    return _solved(model, derived, values) | values if derived else values


def _deterministic(model: Any, key: str) -> Tensor | None:
    for name in (key + AS_USED, key) if model else ():
        if (variable := model.root.named_vars.get(model.name_for(name))) is not None:
            return variable if variable in model.root.deterministics else None
    return None


def _solved(
    model: Any, derived: dict[Parameter, tuple[Tensor, Array]], given: dict[str, Array]
) -> dict[str, Array]:
    """Values of the free variables, near their initial ones, that make each tensor right."""
    root, held = model.root, {model.name_for(name): value for name, value in given.items()}
    free = set(root.free_RVs)
    gaps = {p: _gap(p, *pair) for p, pair in derived.items() if free & {*ancestors(pair[:1])}}
    sources = set(ancestors(gaps.values()))
    probe = Probe(root, {v: held[v.name] for v in root.free_RVs if v in sources and v.name in held})
    places = [
        i
        for i, variable in enumerate(root.free_RVs)
        if variable in sources and variable.name not in held and probe.start[i].dtype.kind == "f"
    ]
    if not places:
        return {}
    ends = np.cumsum([probe.start[i].size for i in places])

    def point(vector: Array) -> list[Array]:
        pieces = dict(zip(places, np.split(vector, ends[:-1]), strict=True))
        return [pieces.get(i, each).reshape(each.shape) for i, each in enumerate(probe.start)]

    (gap,), weights = root.replace_rvs_by_values([pt.concatenate([*gaps.values()])]), pt.vector()
    slopes = pt.grad(gap @ weights, [probe.inputs[i] for i in places], disconnected_inputs="ignore")
    residuals = interpreted(probe.inputs, [gap])
    pullback = interpreted([*probe.inputs, weights], [pt.concatenate([s.ravel() for s in slopes])])
    units = np.eye(len(residuals(probe.start)[0]))
    best = optimize.least_squares(
        lambda vector: residuals(point(vector))[0],
        np.concatenate([probe.start[i].ravel() for i in places]),
        lambda vector: np.array([pullback([*point(vector), unit])[0] for unit in units]),
        gtol=1e-14,
    )
    by_parameter = np.split(best.fun, np.cumsum([p.constraint.index.size for p in gaps])[:-1])
    pairs = zip(gaps, by_parameter, strict=True)
    if missed := [p.name for p, each in pairs if not np.abs(each).max() < _MATCHED]:
        raise ValueError(
            f"No values of the model's free variables were found that give the fit's "
            f"{listing(missed)}. Fit a mixture with the same constraints, or leave it out with "
            f"{missed[0]}=None."
        )
    variables = [root.free_RVs[i] for i in places]
    constrained = probe.function(variables)(point(best.x))
    return {v.name: value for v, value in zip(variables, constrained, strict=True)}


def _gap(parameter: Parameter, tensor: Tensor, estimate: Array) -> Tensor:
    """How far each entry is from its estimate, in units that do not depend on the data's."""
    constraint = parameter.constraint
    origin, moved = constraint.value(np.outer([0, 1], np.ones(constraint.size)))
    unit = np.abs(moved - origin).max()
    used = restricted(parameter, pt.broadcast_to(tensor, constraint.index.shape), PYTENSOR)
    return (parameter.from_user(used - estimate) / (unit or 1.0)).ravel()
