"""A regression family for each of several formulas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pymixreg._components.contract import Components
from pymixreg._components.joint.components import Joint
from pymixreg._components.regression.components import HasRegression
from pymixreg._data.joint import JointEncoder
from pymixreg._data.table import Table
from pymixreg._messages import listing
from pymixreg.families._options import FamilyOptions


@dataclass(frozen=True)
class JointFamilies(FamilyOptions):
    members: Mapping[str, FamilyOptions]
    """By response."""

    _response = "joint"

    def _settled(self, table: Table) -> FamilyOptions:
        return JointFamilies(
            {n: each._settled(table.of_response(n)) for n, each in self.members.items()}
        )

    def _check(self, table: Table) -> None:
        for name, member in self.members.items():
            if (own := table.of_response(name)).rows.n_rows:
                member._check(own)

    def _bind(self, table: Table, k: int) -> Components:
        assert isinstance(table.encoder, JointEncoder)
        members: dict[str, Any] = {
            n: each._bind(table.of_response(n), k) for n, each in self.members.items()
        }
        names = ["mixing_coef", "mixing_term", "transition_coef", "transition_term"]
        names += ["initial_coef", "initial_term"]
        for own in members.values():
            names += [
                *(p.name for p in own.parameters),
                *(
                    p.name
                    for p in (own.regression.derived if isinstance(own, HasRegression) else ())
                ),
                *own.coords(table),
            ]
        if clashes := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"The names of the responses would give {listing(clashes)} two meanings. "
                "Rename a response."
            )
        return Joint(k, members, table.encoder.portions)
