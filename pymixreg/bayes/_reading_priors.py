"""From the mapping that the user gives as `priors=` to a prior for each parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymixreg._arrays import Array
from pymixreg._compat.pytensor import holds_a_draw, lkj_arguments
from pymixreg._data.formula.names import as_spelt_in
from pymixreg._messages import nearest
from pymixreg._model.problem import Problem
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Contrast
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.links import IDENTITY, LOG
from pymixreg._parameters.simplex import HeldSimplex, Simplex
from pymixreg.bayes._user_density import UserDensity
from pymixreg.bayes._user_priors import UserPrior

_WHOLE, _TERM, _ENTRY = range(3)
"""What a key may name, from the widest to the narrowest."""


def read_priors(problem: Problem, priors: Mapping[str, Any]) -> dict[str, UserPrior]:
    keys: dict[str, list[tuple[str, int, Array]]] = {}
    for key in priors:
        for name, width, where in _named_by(problem, key):
            keys.setdefault(name, []).append((key, width, _places(problem, key, name, where)))
    known = problem.spec.layout.by_name
    return {
        n: _read(known[n], each, priors) for n, each in keys.items() if known[n].constraint.size
    }


def _named_by(problem: Problem, key: str) -> list[tuple[str, int, Any]]:
    """The parameters that a key is of, how narrow the key is, and which entries if not all."""
    spec = problem.spec
    if key in spec.layout.by_name:
        return [(key, _WHOLE, None)]
    if (spelt := as_spelt_in(list(problem.names), key)) in problem.names:
        name, entry = problem.entries[problem.names.get_loc(spelt)]
        return [(name, _ENTRY, entry)]
    entries = spec.entries(key) if isinstance(key, str) else []
    if found := [(name, _TERM, (slice(None), list(terms))) for name, terms in entries if terms]:
        return list(found)
    terms = (own.prefix + term for own in spec.regressions for term in own.design.terms)
    choices = [*spec.layout.by_name, *terms]
    raise ValueError(f"priors names {key!r}, which is not sampled. {nearest(key, choices)}")


def _places(problem: Problem, key: str, name: str, where: Any) -> Array:
    """Those of the distinct values of a parameter that some of its entries have."""
    known = problem.spec.layout.by_name
    if where is None:
        return np.arange(known[name].constraint.size)
    places = np.unique(known[name].constraint.index[where]) if name in known else np.empty(0)
    if name in known and isinstance(known[name].constraint, Simplex | CovarianceMatrix):
        raise ValueError(f"priors names {key!r}, but {name!r} takes only a prior for the whole.")
    if not (places >= 0).any():
        raise ValueError(
            f"priors names {key!r}, which is not sampled: it is fixed, or follows from the other "
            "parameters."
        )
    return places[places >= 0]


def _read(
    parameter: Parameter, keys: list[tuple[str, int, Array]], priors: Mapping[str, Any]
) -> UserPrior:
    constraint = parameter.constraint
    if isinstance(constraint, CovarianceMatrix):
        return _of_covariance(parameter, constraint, priors[parameter.name])
    is_simplex = isinstance(constraint, Simplex)
    is_plain = not isinstance(constraint, HeldSimplex) and constraint.exists.all()
    if parameter.prior is None or not (
        is_plain if is_simplex else constraint.link in (IDENTITY, LOG)
    ):
        raise ValueError(
            f"The prior of {parameter.name!r} cannot be replaced in this model. Write your own "
            "PyMC model."
        )
    link = "logit" if is_simplex else "log" if constraint.link is LOG else "identity"
    owners = _owners(keys, constraint.size)
    densities = []
    for number, (key, width, _) in enumerate(keys):
        distinct = np.full(constraint.index.shape, is_simplex)
        distinct[constraint.first] = owners == number
        density = _density(key, priors[key], distinct, link, is_whole=width == _WHOLE)
        densities += [density] * bool(distinct.any())
    views = (
        _other_references(constraint, densities[0]) if [w for _, w, _ in keys] == [_WHOLE] else ()
    )
    return UserPrior(parameter, tuple(densities), parameter.prior, views)


def _owners(keys: list[tuple[str, int, Array]], size: int) -> Array:
    """For each place, the number of the narrowest key that names it, or -1."""
    owners = np.full(size, -1)
    ranks = [(width, -len(places)) for _, width, places in keys]
    for number in sorted(range(len(keys)), key=ranks.__getitem__):
        key, _, places = keys[number]
        for other in owners[places]:
            if other >= 0 and ranks[other] == ranks[number]:
                raise ValueError(
                    f"priors names one value twice, as {keys[other][0]!r} and {key!r}."
                )
        owners[places] = number
    return owners


def _shape_of(distribution: Any) -> tuple[int, ...]:
    given = distribution.type.shape
    return tuple(distribution.shape.eval(mode="FAST_COMPILE").tolist() if None in given else given)


def _density(
    key: str, distribution: Any, distinct: Array, link: str, is_whole: bool
) -> UserDensity:
    what, shape = f"The prior of {key!r}", distinct.shape
    operation: Any = getattr(getattr(distribution, "owner", None), "op", None)
    if not hasattr(operation, "ndim_supp") or not distribution.dtype.startswith("float"):
        raise TypeError(f"{what} must be a continuous PyMC distribution made by .dist().")
    if link == "logit" and operation.ndim_supp != 1:
        raise ValueError(f"{what} must be a distribution of probabilities, such as a Dirichlet.")
    given = _shape_of(distribution)
    if not is_whole and given:
        raise ValueError(f"{what} has shape {given}, but must be of one number.")
    if len(given) > len(shape) or any(
        g not in (1, s) for g, s in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{what} has shape {given}, which does not fit {shape}.")
    if operation.ndim_supp and (distinct.any(axis=-1) != distinct.all(axis=-1)).any():
        raise ValueError(
            f"{what} cannot be multivariate when only some entries are shared, fixed or named."
        )
    density = UserDensity(distribution, shape, link, tuple(distinct.ravel().tolist()))
    if holds_a_draw(density.terms(pt.tensor(shape=shape))):
        raise ValueError(
            f"{what} has a random variable as a parameter, which would be drawn anew at each step "
            "and never learnt. For a hierarchical prior, write a PyMC model in which that variable "
            "has a name, and give it the likelihood with Mixture.observe."
        )
    if link != "identity" and np.isfinite(density.evaluate(np.full(shape, -1e-3))).any():
        raise ValueError(f"{what} gives weight to negative values. Choose a positive one.")
    return density


def _other_references(constraint: Any, density: UserDensity) -> tuple[Array, ...]:
    """The maps that make each class the reference, if one density is given for all contrasts."""
    given, k = _shape_of(density.distribution), len(constraint.index)
    if type(constraint) is not Contrast or (len(given) == 2 and given[0] > 1):
        return ()
    swaps = np.tile(np.arange(k), (k, 1))
    swaps[:, 0], swaps[range(k), range(k)] = range(k), 0
    units = constraint.value(np.eye(constraint.size))
    return tuple(constraint.free(units[:, order]).T for order in swaps)


def _of_covariance(parameter: Parameter, constraint: CovarianceMatrix, given: Any) -> UserPrior:
    what, d = f"The prior of {parameter.name!r}", len(constraint.scale)
    if (found := lkj_arguments(given)) is None:
        raise TypeError(f"{what} must be made by pm.LKJCholeskyCov.dist(n={d}, eta=, sd_dist=).")
    n, eta, deviations = found
    if n != d or not eta > 0:
        raise ValueError(f"{what} must have n={d} and eta above 0, not n={n} and eta={eta:g}.")
    places = constraint.index.diagonal(axis1=1, axis2=2)
    distinct = np.zeros(places.size, dtype=bool)
    distinct[np.unique(places, return_index=True)[1]] = True
    density = _density(parameter.name, deviations, distinct.reshape(places.shape), "log", True)
    return UserPrior(parameter, (density,), constraint.prior_with(defaults.normal, eta))
