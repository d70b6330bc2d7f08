"""Normal regressions with random effects, which `random=` asks for."""

from dataclasses import dataclass, replace

import numpy as np

from pymixreg._components.contract import Components
from pymixreg._components.random_effects.components import RandomEffects
from pymixreg._components.random_effects.group_blocks import as_blocks, within_deviation
from pymixreg._components.random_effects.structure import NAME
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.parts import Family
from pymixreg._components.spread import measure_spread
from pymixreg._data.limits import MOST_RANDOM_TERMS
from pymixreg._data.request import RANDOM
from pymixreg._data.table import Table
from pymixreg.families._normal import Normal

_GROUPS_FOR_SCALES = 5000
"""The deviation within groups is right to about 1% from so many."""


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
        if table.rows.total_weight < 2:
            raise ValueError("random needs at least two groups, but the data have one.")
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
