"""How one parameter of a distribution varies over rows and components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor
from pymixreg._components.regression.distribution import AuxiliaryParameter, Scales
from pymixreg._data.design import Design
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import (
    Constraint,
    Fixed,
    Increasing,
    Positive,
    Probability,
    Real,
    WithLevels,
    places,
)
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.links import IDENTITY, INCREASING, LOG, LOGIT, Link
from pymixreg._parameters.priors import joined
from pymixreg._parameters.restrictions import FixedEntry, Restrictions

_SD_ON_A_LINK = 2.0
"""Of the default prior of a formula's coefficients. It allows factors of fifty either way."""


@dataclass(frozen=True, eq=False)
class Formula:
    """The predictors that the user gave to a parameter such as sigma."""

    design: Design
    terms: slice
    """Where they lie in `Rows.W`."""
    constant: Array
    """The working coefficients that come nearest to 1 for every row."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """The values that a distribution gets for one of its parameters.

    They are a linear function of some *coefficients*. A parameter that is the same for all rows,
    such as a constant sigma, is its own coefficient, on the scale of its link.
    """

    name: str
    parameter: Parameter
    link: Link
    """Takes the parameter's values to the coefficients."""
    source: str | None = None
    """The field of `Rows` that holds what the coefficients multiply, unless they are constants."""
    terms: slice | None = None
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)
    """The range of the (component, coefficient) values that EM keeps to."""

    @property
    def width(self) -> int:
        return self.parameter.constraint.index[0].size

    def coefficients(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """(component, coefficient)."""
        values = self.link.apply(xp, params[self.parameter.name])
        return values if self.parameter.dims else values[:, None]


def linked_bounds(auxiliary: AuxiliaryParameter) -> tuple[float, float]:
    if auxiliary.bounds is None:
        return -np.inf, np.inf
    with np.errstate(divide="ignore"):
        low, high = auxiliary.link.apply(NUMPY, np.array(auxiliary.bounds))
    return float(low), float(high)


def _index(having: Sequence[object], shared: Array | bool) -> Array:
    """Number the entries of the components that have a parameter, which are those not None."""
    has = np.array([each is not None for each in having])
    index = np.full((len(has), *np.shape(shared)), -1)
    index[has] = places(int(has.sum()), shared)
    return index


def first_predictor(design: Design, scales: Sequence[Scales | None]) -> Predictor:
    """The predictor of `coef`. There are `scales` for each component that has it."""
    first = next(each for each in scales if each is not None)
    if design.has_levels:
        return _predictor_with_levels(design, len(scales), first.auxiliaries[0])
    centre = np.where(design.shared, first.centre, [(each or first).centre for each in scales])
    scale = np.where(design.shared, first.scale, [[(each or first).scale] for each in scales])
    constraint = Real(_index(scales, design.shared), centre, scale)
    parameter = Parameter(
        "coef",
        ("term",),
        constraint,
        defaults.of_coefficients(constraint.index, design),
        design.basis,
    )
    return Predictor("coef", parameter, IDENTITY, "X", slice(0, len(design.terms)))


def _predictor_with_levels(design: Design, k: int, thresholds: AuxiliaryParameter) -> Predictor:
    """Under shared thresholds, each component but the first has an intercept, in their unit."""
    slopes = places(k, design.shared[1:])
    intercepts = np.r_[-1, slopes.max(initial=-1) + np.arange(1, k)]
    index = np.column_stack([np.where(design.shared[0], -1, intercepts), slopes])
    scale = np.r_[np.ravel(thresholds.unit)[0], np.ones(slopes.shape[1])]
    parameter = Parameter(
        "coef",
        ("term",),
        WithLevels(index, 0.0, scale),
        defaults.of_coefficients_with_levels(index, design),
        design.basis,
        levels_in=thresholds.name,
    )
    return Predictor("coef", parameter, IDENTITY, "X", slice(0, len(design.terms)))


def _for_all(
    auxiliaries: Sequence[AuxiliaryParameter | None], shared: bool
) -> list[AuxiliaryParameter]:
    """The first one stands in for those that are lacking, and for all if they are shared."""
    first = next(each for each in auxiliaries if each is not None)
    return [first if shared or each is None else each for each in auxiliaries]


def constant_predictor(auxiliaries: Sequence[AuxiliaryParameter | None], shared: bool) -> Predictor:
    """Each component has an auxiliary parameter, or None if its distribution lacks it."""
    filled = _for_all(auxiliaries, shared)
    first = filled[0]
    index = _index(auxiliaries, np.full(np.shape(filled[0].typical), shared))
    if any(a is not None and a.link is not first.link for a in auxiliaries):
        raise ValueError(f"The families in the list must have the same link for {first.name!r}.")
    fixed = {j: a.fixed for j, a in enumerate(auxiliaries) if a is not None and a.fixed is not None}
    dims = () if first.labels is None else first.labels[:1]
    if len(fixed) == len(auxiliaries):
        held = Fixed(np.full_like(index, -1), np.array(list(fixed.values()), dtype=float))
        return Predictor(first.name, Parameter(first.name, dims, held), first.link)
    constraint = _constraint(filled, index)
    owners = [a for a, own in zip(filled, auxiliaries, strict=True) if own is not None]
    prior = first.prior(constraint.size)
    if not shared and any(a is not owners[0] for a in owners):
        prior = joined([a.prior(np.size(a.typical)) for a in owners])
    restrictions = Restrictions(
        tuple(FixedEntry(first.name, (j,), value) for j, value in fixed.items())
    )
    parameter = restrictions.apply(Parameter(first.name, dims, constraint, prior))
    low, high = np.transpose([linked_bounds(a) for a in filled])[..., None]
    return Predictor(first.name, parameter, first.link, bounds=(low, high))


def _constraint(auxiliaries: Sequence[AuxiliaryParameter], index: Array) -> Constraint:
    link = auxiliaries[0].link
    typical = np.array([a.typical for a in auxiliaries])
    if link is LOG:
        # A width at its bound belongs to a collapsed component, which is reported in another way.
        edges = [(a.width_power <= 0 and a.bounds) or (0.0, np.inf) for a in auxiliaries]
        low, high = np.transpose(edges)
        return Positive(index, typical, (low, high))
    if link is LOGIT:
        return Probability(index, link.apply(NUMPY, typical))
    kind = Increasing if link is INCREASING else Real
    return kind(index, link.apply(NUMPY, typical), np.array([a.unit for a in auxiliaries]))


def varying_predictor(
    auxiliaries: Sequence[AuxiliaryParameter | None], formula: Formula, shared: bool
) -> tuple[Predictor, Parameter]:
    """The predictor of a parameter with a formula, and that parameter as a mean over the rows."""
    filled = _for_all(auxiliaries, shared)
    constant = constant_predictor(auxiliaries, shared)
    name, design = constant.name, formula.design
    centre = np.outer([a.link.apply(NUMPY, a.typical) for a in filled], formula.constant)
    index = _index(auxiliaries, np.full(len(design.terms), shared))
    constraint = Real(index, centre, np.array([[a.unit] for a in filled]))
    prior = defaults.of_coefficients(index, design, _SD_ON_A_LINK)
    parameter = Parameter(f"{name}_coef", (f"{name}_term",), constraint, prior, design.basis)
    predictor = Predictor(name, parameter, IDENTITY, "W", formula.terms)
    return predictor, replace(constant.parameter, prior=None)
