"""From the mapping that the user gives as `priors=` to a prior for each parameter."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymixreg._arrays import Array
from pymixreg._compat.pytensor import has_point_mass, holds_a_draw, lkj_arguments
from pymixreg._data.formula.names import as_spelt_in
from pymixreg._messages import nearest
from pymixreg._model.problem import Problem
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import Contrast
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.links import IDENTITY, LOG
from pymixreg._parameters.simplex import HeldSimplex, Simplex
from pymixreg._sampling.target import Target
from pymixreg.bayes._user_density import UserDensity
from pymixreg.bayes._user_priors import UserPrior

_WHOLE, _TERM, _ENTRY = range(3)
"""What a key may name, from the widest to the narrowest."""


class _Key(NamedTuple):
    """A key of `priors`, as it bears on one parameter."""

    text: str
    width: int
    n_parameters: int
    """Of which it names entries. A term may occur in several responses."""
    places: Array

    @property
    def narrowness(self) -> tuple[int, int, int]:
        return self.width, -self.n_parameters, -len(self.places)


def read_priors(problem: Problem, priors: Mapping[str, Any]) -> dict[str, UserPrior]:
    keys: dict[str, list[_Key]] = {}
    for text in priors:
        for name, width, where in (named := _named_by(problem, text)):
            places = _places(problem, text, name, where)
            keys.setdefault(name, []).append(_Key(text, width, len(named), places))
    known = problem.spec.layout.by_name
    given = {
        n: _read(known[n], each, priors) for n, each in keys.items() if known[n].constraint.size
    }
    for name, prior in given.items():
        if [key.width for key in keys[name]] == [_WHOLE] and _is_alike_for_all_contrasts(prior):
            others = {other: each for other, each in given.items() if other != name}
            given[name] = replace(prior, views=_other_references(problem, prior.parameter, others))
    return given


def _named_by(problem: Problem, key: str) -> list[tuple[str, int, Any]]:
    """The parameters that a key is of, how narrow the key is, and which entries if not all."""
    spec = problem.spec
    if key in spec.layout.by_name:
        return [(key, _WHOLE, None)]
    if (spelt := as_spelt_in(list(problem.names), key)) in problem.names:
        name, entry = problem.entries[problem.names.get_loc(spelt)]
        return [(name, _ENTRY, entry)]
    entries = spec.entries(key) if isinstance(key, str) else []
    if found := [(name, _TERM, (..., list(terms))) for name, terms in entries if terms]:
        return list(found)
    terms = (own.prefix + term for own in spec.with_terms for term in own.design.terms)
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


def _read(parameter: Parameter, keys: list[_Key], priors: Mapping[str, Any]) -> UserPrior:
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
    for number, key in enumerate(keys):
        distinct = np.full(constraint.index.shape, is_simplex)
        distinct[constraint.first] = owners == number
        density = _density(key.text, priors[key.text], distinct, link, key.width == _WHOLE)
        densities += [density] * bool(distinct.any())
    return UserPrior(parameter, tuple(densities), parameter.prior)


def _owners(keys: list[_Key], size: int) -> Array:
    """For each place, the number of the narrowest key that names it, or -1."""
    owners = np.full(size, -1)
    for number, key in sorted(enumerate(keys), key=lambda pair: pair[1].narrowness):
        for other in owners[key.places]:
            if other >= 0 and keys[other].narrowness == key.narrowness:
                raise ValueError(
                    f"priors names one value twice, as {keys[other].text!r} and {key.text!r}."
                )
        owners[key.places] = number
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
    if has_point_mass(distribution):
        raise ValueError(
            f"{what} puts mass on a single value, which no sampler of densities can visit. To "
            "bound it, use pm.Truncated. To weigh that value, compare the evidence of a model that "
            "fixes it."
        )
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


def _is_alike_for_all_contrasts(prior: UserPrior) -> bool:
    shape = _shape_of(prior.densities[0].distribution)
    return type(prior.parameter.constraint) is Contrast and (len(shape) < 2 or shape[0] == 1)


def _other_references(
    problem: Problem, parameter: Parameter, other_priors: Mapping[str, UserPrior]
) -> tuple[Array, ...]:
    """The maps that make the reference each class that nothing else tells from component 0."""
    spec, constraint = problem.spec, parameter.constraint
    target = Target(spec, problem.table.rows, other_priors)
    alike = np.flatnonzero(target.exchangeable_sets(np.zeros(spec.layout.size)) == 0)
    if len(alike) == 1:
        return ()
    swaps = np.tile(np.arange(spec.k), (len(alike), 1))
    swaps[:, 0], swaps[range(len(alike)), alike] = alike, 0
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
    return UserPrior(parameter, (density,), constraint.prior_with(defaults.normal, eta), eta=eta)
