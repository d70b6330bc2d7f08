"""Regressions of an unordered response."""

from dataclasses import dataclass

from pymixreg._components.contract import Components
from pymixreg._components.logits import nominal
from pymixreg._data.responses import Levels
from pymixreg._data.table import Table
from pymixreg.families._options import FamilyOptions


@dataclass(frozen=True)
class Nominal(FamilyOptions):
    _response = "regression"

    def _bind(self, table: Table, k: int) -> Components:
        response, design = table.encoder.response, table.encoder.design
        assert isinstance(response, Levels) and design is not None
        if len(response.levels) < 2:
            name, level = response.names[0], response.level_names[0]
            raise ValueError(f"The response {name!r} is constant: every value is {level!r}.")
        return nominal.Nominal(k, design, table.encoder.plan.prefix, tuple(response.level_names))
