"""Components whose log density is the sum of those of several regressions, one a response."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.capabilities import (
    GroupEffects,
    SeveralResponses,
)
from pymixreg._components.contract import Components, Equivalent, Traits
from pymixreg._components.joint.compiled import JointPass
from pymixreg._components.joint.ratings import as_latent_classes
from pymixreg._components.logits.nominal import Nominal
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression.components import Regression
from pymixreg._data.joint import Portion, with_drawn
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.layout import Parameter

Member: TypeAlias = Regression | EffectsStructure | Nominal
_FEWEST_WEAK_RESPONSES = 3
"""Responses that cannot identify the classes alone, as binary ones cannot, may do so from three."""


@dataclass(frozen=True, eq=False)
class Joint(
    Components,
    GroupEffects,
    SeveralResponses,
):
    """Each member names its parameters with its own prefix, so all read the same `params`."""

    unrestricted: dict[str, Member]
    portions: dict[str, Portion]

    @cached_property
    def members(self) -> dict[str, Member]:
        return {n: replace(m, restrictions=self.restrictions) for n, m in self.unrestricted.items()}

    def answered(self, rows: Rows) -> Iterator[tuple[Member, Tensor, Rows]]:
        """For each response that some rows have: its components, those positions, those rows."""
        for name, member in self.members.items():
            positions, response_rows = self.portions[name].answered(rows)
            if not isinstance(positions, np.ndarray) or len(positions):
                yield member, positions, response_rows

    @property
    def name(self) -> str:  # type: ignore[override]
        return " and ".join(dict.fromkeys(each.name for each in self.members.values()))

    def with_k(self, k: int) -> Components:
        members: dict[str, Any] = {name: each.with_k(k) for name, each in self.unrestricted.items()}
        return replace(self, k=k, unrestricted=members)

    def without(self, j: int) -> Components:
        members: dict[str, Any] = {n: each.without(j) for n, each in self.unrestricted.items()}
        return replace(self, k=self.k - 1, unrestricted=members)

    @property
    def fineness(self) -> float:
        return max(member.fineness for member in self.unrestricted.values())

    def with_fineness(self, fineness: float) -> Self:
        members = {name: each.with_fineness(fineness) for name, each in self.unrestricted.items()}
        return replace(self, unrestricted=members)

    @cached_property
    def traits(self) -> Traits:
        of_members = [member.traits for member in self.members.values()]
        families = np.transpose([own.families for own in of_members]).tolist()
        return Traits(
            np.array([families.index(own) for own in families]),
            has_parameters=np.any([own.has_parameters for own in of_members], axis=0),
            rows_needed=max(own.rows_needed for own in of_members),
            rows_to_fit=max(own.rows_to_fit for own in of_members),
            exact_m_step=False,
            discrete=all(own.discrete for own in of_members),
            smooth=all(own.smooth for own in of_members),
            can_draw=all(own.can_draw for own in of_members),
            has_quadrature=any(own.has_quadrature for own in of_members),
        )

    def describe(self) -> tuple[Parameter, ...]:
        return tuple(each for member in self.unrestricted.values() for each in member.describe())

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(each for member in self.members.values() for each in member.parameters)

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {d: names for own in self.members.values() for d, names in own.coords(table).items()}

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return sum(
            xp.sum_groups(member.log_density(response_rows, params, xp), positions, rows.n_rows)
            for member, positions, response_rows in self.answered(rows)
        )

    # Fitting. The sums have the coefficients of the responses side by side.

    def coefficients(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return xp.concatenate(
            [each.coefficients(params, xp) for each in self.members.values()], axis=1
        )

    @cached_property
    def _columns(self) -> dict[Member, slice]:
        params = {p.name: p.constraint.value(np.zeros(p.constraint.size)) for p in self.parameters}
        members = list(self.members.values())
        ends = np.cumsum([0, *(each.coefficients(params).shape[1] for each in members)]).tolist()
        return dict(zip(members, map(slice, ends[:-1], ends[1:]), strict=True))

    def _sums_of(self, member: Member, sums: Sums) -> Sums:
        columns, wanted = self._columns[member], sums.keys() & {"information"}
        return {"score": sums["score"][:, columns]} | {
            n: sums[n][:, columns, columns] for n in wanted
        }

    def log_precisions(self, params: Params, sums: Sums) -> dict[str, float]:
        return {
            name: value
            for member in self.members.values()
            for name, value in member.log_precisions(params, self._sums_of(member, sums)).items()
        }

    @cached_property
    def fast(self) -> JointPass:
        passes: list[Any] = [(own.fast, self.portions[n]) for n, own in self.members.items()]
        return JointPass(self, passes)

    def admissible(self, params: Params) -> Params:
        for member in self.members.values():
            params = member.admissible(params)
        return params

    def features(self, rows: Rows) -> Array:
        """Each response counts alike in its unit's mean, however few of the rows have it."""
        features, ones = [], np.ones((1, rows.n_rows))
        for member, positions, response_rows in self.answered(rows):
            values = member.features(response_rows)
            spread = np.sqrt(values.var(axis=1).sum()) or 1.0
            counts = response_rows.by_row(response_rows.by_unit(ones[:, positions]))
            features.append(NUMPY.sum_groups(values / spread / counts, positions, rows.n_rows))
        return np.vstack(features) * rows.by_row(rows.by_unit(ones))

    def equivalent(self, rows: Rows) -> Equivalent | None:
        return as_latent_classes(list(self.members.values()), rows)

    def count_densities(self, rows: Rows) -> Array:
        counts = np.zeros(rows.n_rows)
        for member, positions, response_rows in self.answered(rows):
            counts[positions] += member.count_densities(response_rows)
        return counts

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        return [
            diagnosis.of_response(name)
            for name, member in self.members.items()
            for diagnosis in member.fit_warnings(
                table.of_response(name), params, self._sums_of(member, sums)
            )
        ]

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        by_response = {
            n: member.data_warnings(table.of_response(n)) for n, member in self.members.items()
        }
        weak = [
            name
            for name, diagnoses in by_response.items()
            if not isinstance(self.members[name], EffectsStructure)
            and any(d.code == "not_identifiable" for d in diagnoses)
        ]
        is_identified = len(weak) < len(by_response) or len(weak) >= _FEWEST_WEAK_RESPONSES
        return [
            diagnosis.of_response(name)
            for name, diagnoses in by_response.items()
            for diagnosis in diagnoses
            if not (is_identified and name in weak and diagnosis.code == "not_identifiable")
        ]

    # Predictions, as (component, column, row). They are NaN where a predictor is missing.

    @cached_property
    def places(self) -> dict[str, slice]:
        """Each response's columns. A nominal one has as many as it has levels."""
        members = self.members.values()
        widths = (len(own.levels) if isinstance(own, Nominal) else 1 for own in members)
        ends = np.cumsum([0, *widths]).tolist()
        return dict(zip(self.members, map(slice, ends[:-1], ends[1:]), strict=True))

    @property
    def independent(self) -> bool:
        """A nominal response has no residual, so its independence cannot be checked by them."""
        return not any(isinstance(own, Nominal) for own in self.members.values())

    def mean(self, rows: Rows, params: Params) -> Array:
        by_response = []
        for name, member in self.members.items():
            means = member.mean(self.portions[name].of(rows), params) + np.zeros(rows.n_rows)
            by_response.append(means if means.ndim > 2 else means[:, None])
            is_cured = np.isin(np.arange(len(means)) % self.k, member.traits.without_mean)
            means[is_cured] = np.inf
        return np.concatenate(by_response, axis=1)

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        drawn = []
        for name, member in self.members.items():
            positions, response_rows = self.portions[name].answered(rows)
            drawn.append(
                (
                    positions,
                    member.draw(response_rows, params, labels[positions], rng)
                    if len(positions)
                    else response_rows,
                )
            )
        return with_drawn(rows, drawn)

    def residuals(self, rows: Rows, params: Params) -> Array:
        residuals = np.zeros((self.k, *rows.y.shape))
        for position, (name, member) in enumerate(self.members.items()):
            positions, response_rows = self.portions[name].answered(rows)
            assert not isinstance(member, Nominal)
            if response_rows.is_censored:
                # The middle of a censored row's range of probabilities has the mean of a uniform.
                below, within, _ = member.tails(response_rows, params)
                residuals[:, position, positions] = np.sqrt(12) * (below + within / 2 - 0.5)
            else:
                means = member.expected(response_rows, params)
                residuals[:, position, positions] = (response_rows.y - means) / np.maximum(
                    member.spread(response_rows, params), 1e-150
                )
        return residuals

    # Random effects, of those responses that have any.

    def group_effects(self, rows: Rows, params: Params) -> Array:
        by_response = []
        for name, member in self.members.items():
            if isinstance(member, EffectsStructure):
                positions, response_rows = self.portions[name].answered(rows)
                by_response.append(
                    effects := np.zeros(
                        (len(params[member.cov]), len(member.design.terms), rows.n_units)
                    )
                )
                if len(positions):
                    units = np.unique(rows.by_row(np.arange(rows.n_units))[positions])
                    effects[..., units] = member.group_effects(response_rows, params)
        return np.hstack(by_response)

    def mean_in_groups(self, rows: Rows, params: Params, seen: Rows, units: Array) -> Array:
        means = self.mean(rows, params)
        for name, member in self.members.items():
            portion = self.portions[name]
            positions, answered = portion.answered(seen)
            if isinstance(member, EffectsStructure) and len(positions):
                having = np.unique(seen.by_row(np.arange(seen.n_units))[positions])
                has_any = np.isin(units, having)
                own, numbers = portion.of(rows).where(has_any), having.searchsorted(units[has_any])
                means[:, self.places[name].start, has_any] = member.mean_in_groups(
                    own, params, answered, numbers
                )
        return means

    def for_a_prior_on_effects(self) -> Components:
        members: dict[str, Any] = {
            name: member.for_a_prior_on_effects() if isinstance(member, GroupEffects) else member
            for name, member in self.unrestricted.items()
        }
        return replace(self, unrestricted=members)
