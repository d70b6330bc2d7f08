"""A family for each column, which the user writes as a mapping."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from pymixreg._components.contract import Components
from pymixreg._components.multivariate.measures import measure
from pymixreg._components.multivariate.profiles import NAMES, Profiles
from pymixreg._data.table import Table
from pymixreg._messages import listing
from pymixreg.families._categorical import Categorical, latent_classes
from pymixreg.families._normal import Normal
from pymixreg.families._options import FamilyOptions


@dataclass(frozen=True)
class MixedItems(FamilyOptions):
    normal: tuple[Hashable, ...]
    categorical: tuple[Hashable, ...]

    _response = "items"

    @classmethod
    def of(cls, families: Mapping[Hashable, Any]) -> "MixedItems":
        normal, categorical = [], []
        for column, family in families.items():
            if isinstance(family, str | Normal) and family in ("normal", Normal()):
                normal.append(column)
            elif isinstance(family, str | Categorical) and family in ("categorical", Categorical()):
                categorical.append(column)
            else:
                raise ValueError(
                    f"family[{column!r}] must be 'normal' or 'categorical', not {family!r}."
                )
        return cls(tuple(normal), tuple(categorical))

    @property
    def _shareable(self) -> tuple[str, ...]:  # type: ignore[override]
        return NAMES if self.normal else ()

    @property
    def _measured(self) -> tuple[Hashable, ...]:
        return self.normal

    def require_columns(self, columns: Any) -> None:
        named = self.normal + self.categorical
        if strangers := [name for name in named if name not in columns]:
            raise ValueError(f"family names {listing(strangers)}, which the formula does not list.")
        if lacking := [name for name in columns if name not in named]:
            raise ValueError(
                f"family must say of each column whether it is 'normal' or 'categorical', and "
                f"leaves out {listing(lacking)}."
            )

    def _bind(self, table: Table, k: int) -> Components:
        if not self.normal:
            return Categorical()._bind(table, k)
        answers = latent_classes(table, k) if self.categorical else None
        return Profiles(k, *measure(table), table.encoder.plan.request.shared, answers)
