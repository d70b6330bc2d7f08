"""Components that are regressions: a distribution, and a predictor for each of its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.capabilities import Univariate
from pymixreg._components.contract import Components, Traits
from pymixreg._components.regression import censoring_checks, checks
from pymixreg._components.regression.compiled import RegressionPass
from pymixreg._components.regression.distribution import Distribution
from pymixreg._components.regression.parts import Family, with_length
from pymixreg._components.regression.predictor import (
    Formula,
)
from pymixreg._components.regression.scales import project, without_offset
from pymixreg._components.regression.widths import Widths
from pymixreg._data.request import formula_part
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import UnsupportedError, listing
from pymixreg._parameters.layout import count_draws, fold


class HasRegression(ABC):
    @property
    @abstractmethod
    def regression(self) -> "Regression":
        """The regression that gives the components' means."""


@dataclass(frozen=True, eq=False)
class Regression(Widths, Univariate, HasRegression):
    @classmethod
    def bind(cls, distributions: Sequence[Distribution], table: Table) -> Self:
        """Scale one distribution for each component to the data."""
        rows, encoder = table.rows, table.encoder
        assert encoder.design is not None
        distinct = {id(each): each for each in distributions}
        checks.require_variation(table, list(distinct.values()))
        known = {key: _measured(each, rows) for key, each in distinct.items()}
        auxiliaries = [a for each in known.values() if each.scales for a in each.scales.auxiliaries]
        formulas, shared = {}, list(encoder.plan.request.shared)
        for name in dict.fromkeys(auxiliary.name for auxiliary in auxiliaries):
            if (part := formula_part(name)) in encoder.designs:
                assert rows.W is not None
                terms = encoder.place_of(part)
                constant = project(replace(rows, X=rows.W[terms]), np.ones(rows.n_rows))
                formulas[name] = Formula(encoder.designs[part], terms, constant)
        if encoder.plan.has_lone_responses and rows.Z is None:
            shared += [a.name for a in auxiliaries if a.pooled and a.name not in formulas]
        families = tuple(known[id(each)] for each in distributions)
        return cls(
            len(families),
            families,
            encoder.design,
            tuple(shared),
            formulas,
            prefix=encoder.plan.prefix,
        )

    def with_k(self, k: int) -> Components:
        return replace(self, k=k, families=with_length(self.families, k))

    def without(self, j: int) -> Self:
        families = (*self.families[:j], *self.families[j + 1 :])
        if all(family.scales is None for family in families):
            raise UnsupportedError(f"Only component {j} has parameters.")
        return replace(self, k=self.k - 1, families=families)

    @property
    def regression(self) -> Self:
        return self

    @cached_property
    def traits(self) -> Traits:
        weighted_alike = self.k == 1 or not (self.design.shared.any() and self.own_widths.any())
        in_closed_form = self.is_plain and self.least_squares and len(self.predictors) == 2
        return Traits(
            self.family_numbers,
            has_parameters=np.array([each.scales is not None for each in self.families]),
            rows_needed=sum(parameter.constraint.size for parameter in self.parameters[:2]),
            rows_to_fit=int((~self.design.shared).sum()),
            exact_m_step=in_closed_form and weighted_alike,
            discrete=self.response.discrete,
            smooth=all(part.distribution.smooth for part in self.parts),
            without_mean=tuple(
                j for j, f in enumerate(self.families) if not f.distribution.has_mean
            ),
            can_draw=self.response.can_record,
        )

    # The definition of the model, in NumPy or PyTensor.

    def _by_part(
        self, rows: Rows, params: Params, function: Callable[..., Tensor], xp: Namespace = NUMPY
    ) -> Tensor:
        """Call a function of (distribution, *eta) for each part, and join the components."""
        coef, drawn = self.coefficients(params, xp), rows.drawn_offset(params)
        if len(self.parts) == 1:
            return function(self.response, *self.parts[0].eta(rows.shifted(drawn), coef, xp))
        family_numbers = np.resize(self.family_numbers, len(coef) if xp is NUMPY else self.k)
        pieces = []
        for part in self.parts:
            own = np.flatnonzero(family_numbers == part.components[0])
            eta = part.eta(rows if drawn is None else rows.shifted(drawn[own]), coef[own], xp)
            blank = xp.zeros_like(coef[own][:, 0])[:, None] + xp.zeros_like(rows.y)
            pieces.append(function(part.distribution, *eta) + blank)
        return xp.concatenate(pieces, axis=0)[np.argsort(family_numbers, kind="stable").argsort()]

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        row = Observed.of(rows)
        return self._by_part(rows, params, lambda d, *eta: d.log_density(xp, row, *eta), xp)

    @cached_property
    def fast(self) -> RegressionPass:
        return RegressionPass(self)

    def mean(self, rows: Rows, params: Params) -> Array:
        return self._by_part(rows, params, lambda d, *eta: d.mean(*eta))

    def mean_slopes(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        coef, drawn = self.coefficients(params), rows.drawn_offset(params)
        family_numbers = np.resize(self.family_numbers, len(coef))
        slopes = np.zeros((len(coef), rows.n_rows))
        for part in self.parts:
            in_part = family_numbers == part.components[0]
            eta = part.eta(rows if drawn is None else rows.shifted(drawn[in_part]), coef[in_part])
            for i, slot in enumerate(part.slots):
                if slot.predictor.source is not None:
                    rate = slot.masked(NUMPY, eta[i], slot.linear(rates, coef[in_part]))
                    rate = rate if i or rates.offset is None else rate + rates.offset
                    slopes[in_part] += part.mean_slope(eta, i) * rate
        return slopes

    def prediction(self, rows: Rows, params: Params) -> Array:
        return self._by_part(rows, params, lambda d, *eta: d.prediction(*eta))

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        coef, y = self.coefficients(params), np.empty(rows.n_rows)
        for part in self.parts:
            in_part = np.isin(labels, part.components)
            part_rows = rows if in_part.all() else rows.ungrouped().where(in_part)
            shape = (self.k, part_rows.n_rows)
            drawn_entries = (labels[in_part], np.arange(part_rows.n_rows))
            shifted = part_rows.shifted(part_rows.drawn_offset(params))
            eta = (np.broadcast_to(each, shape)[drawn_entries] for each in part.eta(shifted, coef))
            y[in_part] = part.distribution.draw(rng, Observed.of(part_rows), *eta)
        recorded: dict[str, Any] = self.response.recorded(rng, Observed.of(rows), y)
        return replace(rows, **recorded)

    def distribution(self, rows: Rows, params: Params) -> Any:
        row = Observed.of(rows)
        if len(self.parts) > 1:
            return None
        return self._by_part(rows, params, lambda d, *eta: d.in_scipy(row, *eta))

    def tails(self, rows: Rows, params: Params) -> list[Array]:
        row = Observed.of(rows)
        if len(self.parts) == 1:
            return list(self._by_part(rows, params, lambda d, *eta: d.tails(row, *eta)))
        return [
            self._by_part(rows, params, lambda d, *eta, i=i: d.tails(row, *eta)[i])
            for i in range(3)
        ]

    def above(self, rows: Rows, params: Params) -> Array:
        return self._by_part(rows, params, lambda d, *eta: d.above(Observed.of(rows), *eta))

    def expected(self, rows: Rows, params: Params) -> Array:
        return self._by_part(rows, params, lambda d, *eta: d.expected(Observed.of(rows), *eta))

    def variance(self, rows: Rows, params: Params) -> Array:
        return self._by_part(rows, params, lambda d, *eta: d.variance(Observed.of(rows), *eta))

    def spread(self, rows: Rows, params: Params) -> Array:
        return self._by_part(rows, params, lambda d, *eta: d.spread(Observed.of(rows), *eta))

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        return [
            *checks.about_the_fit(self, table.rows, params, sums),
            *censoring_checks.about_the_fit(self, table.rows, params),
        ]

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        return checks.about_the_data(self, table) + censoring_checks.about_the_data(table)

    @property
    def about_means(self) -> list[Diagnosis]:
        """What the user should know about predictions and bands."""
        cured = Diagnosis(
            "cured_left_out",
            f"Component {listing(self.traits.without_mean)} is cured, so its mean time is "
            "infinite. These means are of the uncured alone.",
            "survival() includes the cured.",
        )
        return ([cured] if self.traits.without_mean else []) + [
            Diagnosis(
                "no_mean",
                f"PyMC knows no mean of the {distribution.name} distribution, so predictions and "
                f"bands are of {distribution.in_place_of_mean!r}.",
            )
            for distribution in (part.distribution for part in self.parts)
            if distribution.in_place_of_mean
        ]

    def about_infinite_means(self, rows: Rows | None, draws: Params) -> list[Diagnosis]:
        """Without `rows`, a shape that has a formula is not judged."""
        diagnoses = []
        for part in (each for each in self.parts if each.distribution.infinite_mean_if):
            coef = self.coefficients(fold(draws)).reshape(count_draws(draws), self.k, -1)
            slot = part.slots[1]
            if rows is None and slot.predictor.source:
                continue
            lacking = [
                j
                for j in part.components.tolist()
                if np.isinf(
                    part.distribution.mean(np.zeros(1), slot.linear(rows, coef[:, j]))
                ).any()
            ]
            where = " in some draws" if len(coef) > 1 else ""
            message = (
                f"Component {listing(lacking)} has {part.distribution.infinite_mean_if}{where}, so "
                "its mean time is infinite."
            )
            if lacking:
                diagnoses.append(Diagnosis("no_mean", message, "Use survival()."))
        return diagnoses

    # What the search needs to know.

    def linked_response(self, rows: Rows) -> Array:
        """The response on the scale of the linear predictor, less any offset."""
        return without_offset(rows, self.response.linked(Observed.of(rows)))

    def features(self, rows: Rows) -> Array:
        return (self.linked_response(rows) - self.scales.centre @ rows.X)[None]

    def sets_apart(self, rows: Rows, members: Array) -> bool:
        """Whether most of the rows in the range of some component without parameters are these."""
        ranges = (p.distribution.is_exact(Observed.of(rows)) for p in self.parts if not p.slots)
        return any(members @ inside > rows.frequencies @ inside / 2 for inside in ranges)

    def count_densities(self, rows: Rows) -> Array:
        spread = [p.distribution for p in self.parts if p.slots or not p.distribution.atoms]
        spread = [each for each in spread if each.has_mean]
        exact = [each.is_exact(Observed.of(rows)) for each in spread if not each.discrete]
        return np.any([np.zeros(rows.n_rows), *exact], axis=0)

    def in_first_period(self, rows: Rows, params: Params) -> Params:
        """The same components, with any mean that is an angle within half a turn of zero."""
        periodic = [part for part in self.parts if part.distribution.period]
        if not periodic:
            return params
        name = self.parameters[0].name
        coef = params[name].copy()
        constant = np.linalg.lstsq(rows.X.T, np.ones(rows.n_rows), rcond=None)[0]
        for part in periodic:
            period, in_part = part.distribution.period, part.components
            middles = part.eta(rows, self.coefficients(params)[in_part])[0].mean(axis=1)
            coef[in_part] -= np.outer(period * np.round(middles / period), constant)
        # Without a free intercept, the line cannot be moved as a whole.
        constraint = self.parameters[0].constraint
        movable = np.allclose(constraint.value(constraint.free(coef)), coef)
        return params | {name: coef} if movable and np.allclose(constant @ rows.X, 1) else params


def _measured(distribution: Distribution, rows: Rows) -> Family:
    if not distribution.has_parameters:
        return Family(distribution, None)
    linked = without_offset(rows, distribution.linked(Observed.of(rows)))
    return Family(distribution, distribution.scales(rows, linked))
