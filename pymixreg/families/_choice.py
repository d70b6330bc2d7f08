"""Choices among alternatives that have attributes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._components.contract import Components
from pymixreg._components.logits.choices import Choices, alternatives_of
from pymixreg._data.alternatives import names_of_choices
from pymixreg._data.request import AMONG
from pymixreg._data.table import Table
from pymixreg._messages import listing
from pymixreg.families._options import FamilyOptions, require


@dataclass(frozen=True)
class Choice(FamilyOptions):
    """The conditional logit, for data with a row for each alternative of each choice.

    The response is 1 for the alternative that was chosen, and 0 for the others. There is no
    intercept, and a factor loses its first level. With `group`, a person keeps one class in all
    their choices. Without it, each choice has its own.

    Args:
        among: The column that tells which rows are one choice. It may restart in each group.

    Examples:
        >>> import pymixreg as pmr
        >>> data, family = pmr.datasets.load("catsup"), pmr.families.Choice(among="purchase")
        >>> model = pmr.Mixture("chosen ~ brand + price", data, family=family, group="household")
        >>> model.fit().params["coef"].sel(term="price").values.round(1).tolist()
        [-1.8, -1.8]
    """

    among: str

    _response = "regression"

    def __post_init__(self) -> None:
        if not isinstance(self.among, str):
            raise TypeError(f"among must be the name of a column, not {type(self.among).__name__}.")

    @property
    def _columns(self) -> dict[str, Any]:
        return {AMONG: self.among}

    def _check(self, table: Table) -> None:
        y, sets = table.rows.y, alternatives_of(table.rows)
        require(table, (y == 0) | (y == 1), "be 1 for the chosen alternative and 0 for the others")
        n_chosen = sets.reduced(np.add, y)
        faults = {
            "has only one alternative": sets.sizes[sets.choice] < 2,
            "has no chosen alternative": n_chosen < 1,
            "has more than one chosen alternative": n_chosen > 1,
        }
        for fault, rows in faults.items():
            if rows.any():
                names = listing(names_of_choices(table.encoder.plan, table.frame[rows]))
                raise ValueError(
                    f"The choice {names} {fault}. A choice is the rows that share {self.among!r}, "
                    "within a group. If that column restarts for each person, give group=."
                )

    def _bind(self, table: Table, k: int) -> Components:
        assert table.encoder.design is not None
        return Choices(k, table.encoder.design, "")
