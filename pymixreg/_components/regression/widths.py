"""The widths of a regression's components, by which its degenerate maxima are recognised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymixreg._arrays import Array, Params, Sums
from pymixreg._components import precisions
from pymixreg._components.capabilities import Collapsible
from pymixreg._components.regression.distribution import AuxiliaryParameter
from pymixreg._components.regression.parts import Part, Slot
from pymixreg._components.regression.predictor import linked_bounds
from pymixreg._components.regression.structure import LinearPredictors
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows

_ON_THE_LINE = 50.0
"""The score of a width is about the squared residual in widths. Below this, a row is close."""
_PATCH = 16.0
"""Rows that are so many times narrower than the rest of their component may be fitting
themselves."""


@dataclass(frozen=True, eq=False)
class Width:
    """The parameter that sets the width of some components."""

    part: Part
    position: int
    auxiliary: AuxiliaryParameter

    @classmethod
    def of(cls, part: Part) -> "Width | None":
        for position, slot in enumerate(part.slots):
            if slot.auxiliary is not None and slot.auxiliary.width_power:
                return cls(part, position, slot.auxiliary)
        return None

    @property
    def slot(self) -> Slot:
        return self.part.slots[self.position]

    @property
    def name(self) -> str:
        return self.slot.predictor.parameter.name

    @property
    def varies(self) -> bool:
        return self.slot.predictor.source is not None

    def above_floor(self, eta: Array) -> Array:
        """The log of the width over the least that is allowed."""
        return self.auxiliary.width_power * (eta - self._floor)

    def at_floor(self, eta: Array) -> Array:
        return self.above_floor(eta) < np.log1p(self.auxiliary.floor_slack)

    @cached_property
    def _floor(self) -> float:
        return linked_bounds(self.auxiliary)[self.auxiliary.width_power < 0]


class Widths(LinearPredictors, Collapsible):
    @cached_property
    def widths(self) -> tuple[Width, ...]:
        return tuple(filter(None, map(Width.of, self.parts)))

    @cached_property
    def own_widths(self) -> Array:
        """Which components have a width that is neither fixed nor shared."""
        has_own = np.zeros(self.k, dtype=bool)
        known = {p.name: p for p in self.parameters}
        for width in self.widths:
            index = known[width.name].constraint.index.reshape(self.k, -1)
            alone = (index >= 0) & (np.bincount(index.ravel() + 1)[index + 1] == 1)
            has_own[width.part.components] = alone.any(axis=1)[width.part.components]
        return has_own

    @property
    def unbounded(self) -> bool:
        return self.k > 1 and self.min_ratio == 0 and bool(self.own_widths.any())

    def exact_rows(self, rows: Rows) -> Array:
        return self.response.tells_width(Observed.of(rows))

    def collapsed(self, rows: Rows, params: Params) -> Array:
        result, coef = np.zeros(self.k, dtype=bool), self.coefficients(params)
        for width in self.widths:
            part, part_coef = width.part, coef[width.part.components]
            narrow = width.at_floor(width.slot.linear(rows, part_coef))
            if width.varies and narrow.any():
                # Where a component has no rows, its formula may run to any width without harm.
                derivatives = part.distribution.derivatives_at(
                    Observed.of(rows), *part.eta(rows, part_coef)
                )
                narrow &= np.abs(derivatives.scores[width.position]) < _ON_THE_LINE
                narrow &= part.distribution.is_exact(Observed.of(rows))
            # Without exact rows the likelihood is bounded, however narrow a component is.
            if narrow.any() and part.distribution.is_exact(Observed.of(rows)).any():
                result[part.components] = narrow.any(axis=1)
        return result

    def relative_width(
        self, rows: Rows, params: Params, j: int, members: Array, others: Array
    ) -> float:
        if not self.own_widths[j]:
            return 1.0
        width = next(each for each in self.widths if j in each.part.components)
        predictor, auxiliary = width.slot.predictor, width.auxiliary
        # The widths of other families are comparable if they measure the same thing.
        comparable = [
            other is not None and other.typical == auxiliary.typical
            for other in (family.auxiliary(auxiliary.name) for family in self.families)
        ]
        coef, weights = predictor.coefficients(params), others * comparable
        if total := weights.sum():
            usual = weights @ coef / total
        else:
            constraint = predictor.parameter.constraint
            typical = constraint.value(np.zeros(constraint.size))
            usual = predictor.coefficients({width.name: typical})[j]
        gap = (coef[j] - usual) @ width.slot.design(rows) @ members / members.sum()
        return float(np.exp(min(auxiliary.width_power * gap, 0.0)))

    def log_precisions(self, params: Params, sums: Sums) -> dict[str, float]:
        if not self.widths:
            return {}
        priors = {width.name: precisions.OF_A_WIDTHS_PRIOR for width in self.widths}
        priors[self.parameters[0].name] = precisions.OF_A_LOCATIONS_PRIOR
        return {
            parameter.name: precisions.log_precision(
                parameter.constraint,
                sums["information"][:, columns, columns],
                priors[parameter.name],
            )
            for parameter, columns in zip(self.parameters, self.columns, strict=True)
            if parameter.name in priors
        }

    def narrow_patch(self, rows: Rows, params: Params, members: Array) -> float | None:
        """How many rows a formula for the width singles out for its line to pass through, if any.

        They are much narrower than the rest of their component, and mostly fit themselves.
        """
        coef = self.coefficients(params)
        for width in (each for each in self.widths if each.varies):
            part = width.part
            exact = width.part.distribution.is_exact(Observed.of(rows))
            logs = width.above_floor(part.eta(rows, coef[part.components])[width.position])
            for log_widths, weights in zip(logs, members[part.components] * exact, strict=True):
                relative = log_widths - log_widths @ weights / max(weights.sum(), 1e-300)
                patch = (relative < -np.log(_PATCH)) & (weights > rows.frequencies / 2)
                if not patch.any():
                    continue
                scaled = rows.X * np.sqrt(weights) * np.exp(-relative.clip(-30, 30))
                leverage = (np.linalg.qr(scaled.T)[0] ** 2).sum(axis=1)
                if leverage[patch].sum() > weights[patch].sum() / 2:
                    return float(weights[patch].sum())
        return None

    @property
    def takes_min_sigma_ratio(self) -> bool:
        if not self.least_squares or len({width.auxiliary.typical for width in self.widths}) > 1:
            return False
        unrestricted = self.parameters[1] is self.predictors[1].parameter
        return unrestricted and all(each.scales is not None for each in self.families)

    def with_min_sigma_ratio(self, ratio: float) -> Self:
        if self.takes_min_sigma_ratio:
            return replace(self, min_ratio=ratio)
        if not self.response.least_squares:
            raise ValueError(f"min_sigma_ratio does not apply to the {self.name} family.")
        raise ValueError(
            "min_sigma_ratio needs every component to have one sigma, which has no formula and is "
            "neither fixed nor shared by only some of them."
        )

    def admissible(self, params: Params) -> Params:
        params = dict(params)
        for width in (each for each in self.widths if not each.varies and each.auxiliary.bounds):
            values, in_part = params[width.name].copy(), width.part.components
            low, high = width.auxiliary.bounds  # type: ignore[misc]
            values[in_part] = np.clip(
                values[in_part], max(low, self.min_ratio * values.max()), high
            )
            params[width.name] = values
        return params

    def held_by_bounds(self, params: Params) -> dict[str, Array]:
        if not self.min_ratio or not self.own_widths.any():
            return {}
        name, slack = self.widths[0].name, 1 + 1e-6
        narrowest = params[name] < slack * self.min_ratio * params[name].max()
        return {name: narrowest | (params[name] * self.min_ratio * slack > params[name].min())}
