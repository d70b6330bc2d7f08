"""Regressions with random effects, which `random=` asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymixreg._components.contract import Components
from pymixreg._components.random_effects.components import RandomEffects
from pymixreg._components.random_effects.group_blocks import as_blocks, within_deviation
from pymixreg._components.random_effects.integrated import IntegratedEffects
from pymixreg._components.random_effects.structure import NAME
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.distribution import Distribution
from pymixreg._components.regression.parts import Family
from pymixreg._components.spread import measure_spread
from pymixreg._data.limits import MOST_RANDOM_TERMS
from pymixreg._data.request import ENTRY, RANDOM
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg.families._list import FamilyList
from pymixreg.families._normal import Normal
from pymixreg.families._options import FamilyOptions, RegressionOptions

_GROUPS_FOR_SCALES = 5000
"""The deviation within groups is right to about 1% from so many."""
_MOST_INTEGRATED = 2


@dataclass(frozen=True)
class NormalWithRandomEffects(Normal):
    _shareable = ("sigma", NAME)  # type: ignore[assignment]
    _varying = ()  # type: ignore[assignment]

    def _bind(self, table: Table, k: int) -> Components:
        design, sample = table.encoder.designs[RANDOM], table.rows.thinned(_GROUPS_FOR_SCALES)
        if len(design.terms) > MOST_RANDOM_TERMS:
            raise ValueError(
                f"random has {len(design.terms)} terms, and the limit is {MOST_RANDOM_TERMS}."
            )
        _require_groups(table)
        lines = Regression.bind([self._distribution(table)] * k, table)
        scales = lines.scales
        assert sample.W is not None
        # The rows lie much nearer to their own group's line than to the line of all groups, so
        # sigma takes its start, its floor and its prior from there.
        within = within_deviation(as_blocks(sample, sample.W), len(design.terms))
        residual = np.array([scales.scale / 2 if within is None else within])
        spread = measure_spread(sample.y, residual, None)
        sigma = replace(
            scales.auxiliaries[0],
            typical=spread.typical,
            prior=spread.prior(spread.typical),
            bounds=(spread.floor, np.inf),
        )
        family = Family(lines.response, replace(scales, auxiliaries=(sigma,)))
        return RandomEffects(k, replace(lines, families=(family,) * k), design, spread.typical)


def _require_groups(table: Table) -> None:
    if table.rows.total_weight < 2:
        raise ValueError("random needs at least two groups, but the data have one.")


@dataclass(frozen=True)
class WithRandomEffects(RegressionOptions):
    """Any other family, whose effects are integrated out by quadrature."""

    family: RegressionOptions

    def __post_init__(self) -> None:
        for name in ("_varying", "_in_mean", "_takes_trials", "_ordered"):
            object.__setattr__(self, name, getattr(self.family, name))
        object.__setattr__(self, "_shareable", (*self.family._shareable, NAME))

    @property
    def _columns(self) -> dict[str, Any]:
        return self.family._columns

    @property
    def _special_values(self) -> tuple[float, ...]:
        return self.family._special_values

    @property
    def _bottom(self) -> float | None:
        return self.family._bottom

    def _check(self, table: Table) -> None:
        self.family._check(table)

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        return self.family._examples(truth)

    def _distribution(self, table: Table) -> Distribution:
        return self.family._distribution(table)

    def _bind(self, table: Table, k: int) -> Components:
        design, lines = table.encoder.designs[RANDOM], self.family._bind(table, k)
        assert isinstance(lines, Regression)
        _require_groups(table)
        _require_smooth_and_unbounded(lines.response)
        if len(design.terms) > _MOST_INTEGRATED:
            raise ValueError(
                f"random has {len(design.terms)} terms, and the limit for the {lines.name} family "
                f"is {_MOST_INTEGRATED}. Its integral has no closed form, and a third effect would "
                "take thousands of nodes for each group."
            )
        if lines.widths:
            lines = _with_widths_within_groups(lines, table.rows.thinned(_GROUPS_FOR_SCALES))
        return IntegratedEffects(k, lines, design, lines.scales.scale)


def _require_smooth_and_unbounded(distribution: Distribution) -> None:
    if distribution.link_name != "log" and distribution.name.endswith("gamma"):
        raise ValueError(
            f"random needs the log link of the gamma family. Under the {distribution.link_name} "
            "link, a normal effect would allow a negative mean."
        )
    if not distribution.smooth or distribution.period:
        raise ValueError(
            f"random needs a density with one smooth peak, and that of the {distribution.name} "
            "family has kinks or repeats itself, which defeats the quadrature."
        )


def _with_widths_within_groups(lines: Regression, rows: Rows) -> Regression:
    """A width takes its start and its prior from the scatter around each group's own level."""
    linked, sizes = lines.linked_response(rows), rows.by_block(1.0)
    levels = rows.by_block(linked - lines.scales.centre @ rows.X) / sizes * (sizes > 1)
    within = lines.response.scales(rows, linked - rows.by_row(levels))
    family = Family(lines.response, replace(lines.scales, auxiliaries=within.auxiliaries))
    return replace(lines, families=(family,) * lines.k)


def with_random_effects(family: FamilyOptions, has_formulas: bool) -> FamilyOptions:
    if isinstance(family, Normal) and not has_formulas:
        return NormalWithRandomEffects()
    if isinstance(family, FamilyList):
        raise ValueError(
            "random takes one family for all the components, and not a list. For extra zeros, "
            "use ZeroInflated or Hurdle."
        )
    if not isinstance(family, RegressionOptions):
        raise ValueError(
            "random adds to one linear predictor, and this family has none, or has one for each "
            "level or alternative. Use group= alone."
        )
    if ENTRY in family._columns:
        raise ValueError(
            "random needs several times in a group, and entry allows for only one spell of each."
        )
    return WithRandomEffects(family)
