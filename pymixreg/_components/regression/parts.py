"""The components of a regression that have the same distribution, and what it is given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import (
    AuxiliaryParameter,
    Derivatives,
    Distribution,
    Scales,
)
from pymixreg._components.regression.predictor import Predictor, linked_bounds
from pymixreg._data.rows import Rows
from pymixreg._messages import UnsupportedError
from pymixreg._parameters.links import LOG

_LOG_LARGEST = 200.0
"""How far a logarithm may lie from its typical value, so that a cube of it is still a float."""
_STEP = 1e-5
"""Central differences with this step are right to about ten digits."""


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution, with where its parameters lie for the data at hand, if it has any."""

    distribution: Distribution
    scales: Scales | None

    def auxiliary(self, name: str) -> AuxiliaryParameter | None:
        auxiliaries = self.scales.auxiliaries if self.scales else ()
        return next((each for each in auxiliaries if each.name == name), None)


@dataclass(frozen=True, eq=False)
class Slot:
    """One of the values `eta` that a distribution takes."""

    predictor: Predictor
    columns: slice
    """Where its coefficients lie among all those of a component."""
    auxiliary: AuxiliaryParameter | None

    def design(self, rows: Rows) -> Tensor:
        """What the coefficients multiply, (term, row)."""
        if self.predictor.source is None:
            return np.ones((1, rows.n_rows))
        return getattr(rows, self.predictor.source)[self.predictor.terms]

    def linear(self, rows: Rows | None, coef: Tensor) -> Tensor:
        """(component, row), where one row stands for all if they are alike."""
        if self.predictor.source is None:
            return coef[:, self.columns.start][:, None]
        assert rows is not None
        return coef[:, self.columns] @ self.design(rows)

    @property
    def limits(self) -> tuple[float, float] | None:
        """A formula cannot keep a positive parameter in its bounds, so its values are clipped."""
        if (
            self.auxiliary is None
            or self.predictor.source is None
            or self.auxiliary.link is not LOG
        ):
            return None
        low, high = linked_bounds(self.auxiliary)
        centre = float(np.log(self.auxiliary.typical))
        return max(low, centre - _LOG_LARGEST), min(high, centre + _LOG_LARGEST)

    def clipped(self, xp: Namespace, value: Tensor) -> Tensor:
        if (limits := self.limits) is None:
            return value
        low, high = map(xp.measured, limits)
        return xp.minimum(xp.maximum(value, low), high)

    def masked(self, xp: Namespace, value: Tensor, derivative: Tensor) -> Tensor:
        if (limits := self.limits) is None:
            return derivative
        low, high = map(xp.measured, limits)
        return xp.where((value > low) & (value < high), derivative, 0.0)


@dataclass(frozen=True, eq=False)
class Part:
    distribution: Distribution
    components: Array
    slots: tuple[Slot, ...]
    unit: float = 1.0
    """How far the rows lie from their line, on the scale of the linear predictor."""

    @classmethod
    def of(
        cls,
        family: Family,
        components: Array,
        predictors: Sequence[Predictor],
        columns: Sequence[slice],
    ) -> "Part":
        if family.scales is None:
            return cls(family.distribution, components, ())
        named = {p.name: (p, at) for p, at in zip(predictors, columns, strict=True)}
        slots = [Slot(predictors[0], columns[0], None)]
        for auxiliary in family.scales.auxiliaries:
            predictor, its_columns = named[auxiliary.name]
            entries = [slice(i, i + 1) for i in range(its_columns.start, its_columns.stop)]
            slots += [
                Slot(predictor, e, auxiliary)
                for e in ([its_columns] if predictor.source else entries)
            ]
        return cls(family.distribution, components, tuple(slots), family.scales.scale)

    def eta(self, rows: Rows, coef: Tensor, xp: Namespace = NUMPY) -> list[Tensor]:
        """What the distribution takes, from (component, coefficient) values."""
        return self.finished(xp, [slot.linear(rows, coef) for slot in self.slots], rows.offset)

    def finished(self, xp: Namespace, linear: Sequence[Tensor], offset: Tensor) -> list[Tensor]:
        eta = [slot.clipped(xp, value) for slot, value in zip(self.slots, linear, strict=True)]
        return eta if offset is None or not eta else [eta[0] + offset, *eta[1:]]

    def mean_slope(self, eta: Sequence[Array], i: int) -> Array:
        """The slope of the mean in one of `eta`. It is exact for an identity link."""
        # An inverse link may leave the whole predictor tiny, and an identity link huge.
        size, unit = np.abs(eta[i]), min(self.unit, 1.0) if i == 0 else 1.0
        step = np.maximum(_STEP * np.clip(size, unit, 1.0), 1e3 * np.spacing(size))
        above, below = eta[i] + step, eta[i] - step
        ends = [self.distribution.mean(*eta[:i], each, *eta[i + 1 :]) for each in (above, below)]
        return (ends[0] - ends[1]) / (above - below)

    def clipped(self, xp: Namespace, eta: Sequence[Tensor], unmasked: Derivatives) -> Derivatives:
        """The distribution's derivatives, but zero in a value that has been clipped."""

        def masked(derivative: Tensor, *which: int) -> Tensor:
            for i in set(which):
                derivative = self.slots[i].masked(xp, eta[i], derivative)
            return derivative

        return Derivatives(
            [masked(score, i) for i, score in enumerate(unmasked.scores)],
            {pair: masked(value, *pair) for pair, value in unmasked.curvatures.items()},
        )


def with_length(families: Sequence[Family], k: int) -> tuple[Family, ...]:
    """Vary how many times the first family that has parameters is repeated.

    Where that would leave none of it, a cured component goes instead.
    """
    first = next(each for each in families if each.scales is not None)
    places = [j for j, each in enumerate(families) if each is first]
    count = k - len(families) + len(places)
    if count < 1 and len(rest := [f for f in families if f.distribution.has_mean]) < len(families):
        return with_length(rest, k)
    if count < 1:
        raise UnsupportedError(f"k={k} leaves no {first.distribution.name} component in the list.")
    kept = [each for j, each in enumerate(families) if j not in places[count:]]
    after = places[:count][-1] + 1
    return (*kept[:after], *[first] * (k - len(kept)), *kept[after:])
