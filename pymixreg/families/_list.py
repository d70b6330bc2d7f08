"""A list of families, one for each component."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.contract import Components
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.distribution import Derivatives, Distribution, Scales
from pymixreg._components.regression.scales import scales_on
from pymixreg._data.request import ENTRY, LOWER
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._censored import CensoredPointMass
from pymixreg.families._cured import Cured, CuredDistribution
from pymixreg.families._names import named
from pymixreg.families._options import FamilyOptions, RegressionOptions, is_count, require
from pymixreg.families._without_parameters import Noise, PointMass, PointMassDistribution
from pymixreg.families._wrapping import Unobserved, Wrapper, typical_response, with_response


@dataclass(frozen=True)
class FamilyList(RegressionOptions):
    members: tuple[RegressionOptions, ...]

    @classmethod
    def of(cls, families: Sequence[Any]) -> "FamilyList":
        members = []
        for family in families:
            if not isinstance(options := named(family), RegressionOptions):
                raise ValueError(f"A list of families takes regression families, not {family!r}.")
            members.append(options)
        return cls(tuple(members))

    def __post_init__(self) -> None:
        fitted = [each for each in self.members if not isinstance(each, PointMass | Noise | Cured)]
        if not fitted:
            raise ValueError("family must list at least one family that has parameters.")
        for name in ("_shareable", "_varying", "_in_mean"):
            union = dict.fromkeys(value for each in fitted for value in getattr(each, name))
            object.__setattr__(self, name, tuple(union))
        agreements = {"_takes_trials": "binomial", "_ordered": "ordinal"}
        for name, kind in agreements.items():
            compared = self.members if kind == "ordinal" else fitted
            if len({getattr(each, name) for each in compared}) > 1:
                raise ValueError(f"If one family in the list is {kind}, they all must be.")
            object.__setattr__(self, name, getattr(fitted[0], name))
        if any(each._columns != self._columns for each in self._spread):
            raise ValueError(
                "The families in a list must all read the same columns, and so be censored in the "
                "same way. A PointMass is censored with them, but Noise cannot be."
            )
        if self.members.count(Cured()) > 1:
            raise ValueError(
                "family lists Cured more than once, and no data could tell those apart."
            )
        if Cured() in self.members and not self._columns.keys() - {LOWER, ENTRY}:
            raise ValueError(
                "Cured needs responses that may be censored on the right. Give it beside a family "
                "such as Censored('weibull', event='status')."
            )

    @property
    def _spread(self) -> list[RegressionOptions]:
        return [each for each in self.members if not isinstance(each, PointMass | Cured)]

    @property
    def _columns(self) -> dict[str, Any]:
        return self._spread[0]._columns

    @property
    def _special_values(self) -> tuple[float, ...]:
        return tuple(value for each in self.members for value in each._special_values)

    @property
    def _bottom(self) -> float | None:
        bottoms = {each._bottom for each in self._spread}
        return bottoms.pop() if len(bottoms) == 1 else None

    def _settled(self, table: Table) -> FamilyOptions:
        return FamilyList.of([each._settled(table) for each in self.members])

    def _distribution(self, table: Table) -> Distribution:
        return next(each for each in self._distributions(table) if each.has_parameters)

    def _distributions(self, table: Table) -> list[Distribution]:
        """Members that are equal get the same object, by which they are known to be alike."""
        firsts = [self.members.index(each) for each in self.members]
        known = {j: self.members[j]._distribution(table) for j in set(firsts)}
        if Cured() in self.members:
            known |= {
                j: d.with_follow_up_ended() for j, d in known.items() if isinstance(d, Unobserved)
            }
        spread = [d for d in known.values() if d.has_parameters or (d.has_mean and not d.atoms)]
        if len({each.discrete for each in spread}) > 1:
            raise ValueError(
                "family mixes continuous and discrete families, whose densities cannot be "
                "compared. Only PointMass goes with both."
            )
        atoms = {atom for each in known.values() for atom in each.atoms}
        if self._takes_trials and any(atoms):
            raise ValueError("Beside a binomial, PointMass must have the value 0.")
        for j, each in known.items():
            if self._columns and isinstance(each, PointMassDistribution):
                known[j] = CensoredPointMass(each.value)
            elif len(known) > 1 and each in spread:
                taken = [a for a in atoms - {*each.atoms} if not (each.discrete and is_count(a))]
                known[j] = Within(each, tuple(sorted(taken)))
        return [known[j] for j in firsts]

    def _check(self, table: Table) -> None:
        row, possible = Observed.of(table.rows), np.zeros(table.rows.n_rows, dtype=bool)
        for member, each in zip(self.members, self._distributions(table), strict=True):
            own = each.holds(NUMPY, row) if isinstance(each, Within) else np.ones_like(possible)
            member._check(with_response(table, np.where(own, row.y, typical_response(each))))
            possible |= own if each.has_parameters else each.is_exact(row)
        require(table, possible, "be a value that one of the families can have")

    def _bind(self, table: Table, k: int) -> Components:
        if (
            Cured() in self.members
            and not CuredDistribution().is_exact(Observed.of(table.rows)).any()
        ):
            raise ValueError("No response is censored on the right, so no row can be Cured.")
        return Regression.bind(self._distributions(table), table).with_k(k)

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        return sorted({value for each in self.members for value in each._examples(truth)})


@dataclass(frozen=True, eq=False)
class Within(Wrapper):
    """A distribution among others, which meets responses that it cannot have.

    Those are the ones outside its support, and any value at which another has a probability where
    it has only a density.
    """

    taken: tuple[float, ...]

    @property
    def least_squares(self) -> bool:  # type: ignore[override]
        return self.inner.least_squares

    @property
    def has_parameters(self) -> bool:  # type: ignore[override]
        return self.inner.has_parameters

    def holds(self, xp: Namespace, row: Observed) -> Tensor:
        y, (low, high) = row.y, self.support
        inside = y >= low if self.discrete else (y > low) & (y < high)
        for atom in self.inner.atoms:
            inside = inside | (xp.absolute(y - atom) <= 0)
        for atom in self.taken:
            inside = inside & (xp.absolute(y - atom) > 0)
        censored = self.inner.is_censored(xp, row)
        return inside if censored is None else inside | censored

    def _safe(self, xp: Namespace, row: Observed) -> Observed:
        return replace(row, y=xp.where(self.holds(xp, row), row.y, typical_response(self)))

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        inner = self.inner.log_density(xp, self._safe(xp, row), *eta)
        return xp.where(self.holds(xp, row), inner, -np.inf)

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        return self.inner.derivatives(xp, self._safe(xp, row), *eta)

    def mean(self, *eta: Array) -> Array:
        return self.inner.mean(*eta)

    def prediction(self, *eta: Array) -> Array:
        return self.inner.prediction(*eta)

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return self.inner.draw(rng, row, *eta)

    def recorded(self, rng: np.random.Generator, row: Observed, y: Array) -> dict[str, Array]:
        return self.inner.recorded(rng, row, y)

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        return self.inner.tails(row, *eta)

    def expected(self, row: Observed, *eta: Array) -> Array:
        return self.inner.expected(row, *eta)

    def variance(self, row: Observed, *eta: Array) -> Array:
        return self.inner.variance(row, *eta)

    def spread(self, row: Observed, *eta: Array) -> Array:
        return self.inner.spread(row, *eta)

    def is_exact(self, row: Observed) -> Array:
        return self.holds(NUMPY, row) & self.inner.is_exact(row)

    def tells_width(self, row: Observed) -> Array:
        return self.holds(NUMPY, row) & self.inner.tells_width(row)

    def linked(self, row: Observed) -> Array:
        """A response that it cannot have is put among those that it can."""
        own = self.holds(NUMPY, row)
        middle = np.median(row.y[own]) if own.any() else typical_response(self)
        return self.inner.linked(replace(row, y=np.where(own, row.y, middle)))

    def scales(self, rows: Rows, linked: Array) -> Scales:
        return scales_on(self.inner, rows, linked, self.holds(NUMPY, Observed.of(rows)))
