"""What the user writes as `family=`. It knows no data until it is bound to some."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from pymixreg._arrays import Array
from pymixreg._components.contract import Components
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.distribution import Distribution
from pymixreg._data.request import ResponseKind
from pymixreg._data.table import Table


class FamilyOptions(ABC):
    _response: ClassVar[ResponseKind]
    _shareable: tuple[str, ...] = ()
    """The parameters, other than coefficients, that `shared` may name."""
    _varying: tuple[str, ...] = ()
    """The parameters that `formulas` may name."""
    _in_mean: tuple[str, ...] = ()
    """Those of them on which the mean depends."""
    _takes_trials: bool = False
    _ordered: bool = False
    """Whether the response has ordered levels."""

    @abstractmethod
    def _bind(self, table: Table, k: int) -> Components: ...

    @property
    def _missing(self) -> str | None:
        """Whether to "keep" or "drop" a row that lacks some measures, if the user can choose."""
        return None

    @property
    def _measured(self) -> tuple[Hashable, ...]:
        """Those of the items that are numbers."""
        return ()

    @property
    def _special_values(self) -> tuple[float, ...]:
        """Values of the response that it tells from their neighbours, as a point mass does."""
        return ()

    @property
    def _bottom(self) -> float | None:
        """If responses are intervals, the least value that the family allows, if it has one."""
        return None

    def _least_parameters(self, n_responses: int, k: int, shared: Collection[str]) -> int:
        """A count that needs no data, by which a model that is too large is refused at once."""
        return 0

    def _check(self, table: Table) -> None:
        """Refuse a response outside the support, naming its row."""
        return

    @property
    def _columns(self) -> dict[str, Any]:
        """The user's further columns that it reads, by their roles in `_data/roles.py`."""
        return {}

    def _settled(self, table: Table) -> "FamilyOptions":
        """The same family with whatever it takes from the data fixed, for folds and replicates."""
        return self


class RegressionOptions(FamilyOptions):
    _response = "regression"

    @abstractmethod
    def _distribution(self, table: Table) -> Distribution: ...

    def _bind(self, table: Table, k: int) -> Components:
        distribution = self._distribution(table)
        if not distribution.has_parameters:
            raise ValueError(
                f"A {distribution.name} component has no parameters. Give it in a list, beside a "
                "regression family."
            )
        return Regression.bind([distribution] * k, table)

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        """Some responses in the support, on which a study builds its model before it has data."""
        return (0, 1) if self._takes_trials else (1, 2)


def require(table: Table, allowed: Array, requirement: str) -> None:
    """Refuse the rows that are not `allowed`, with a sentence that begins "The response must"."""
    name = table.encoder.response.names[0]
    table.refuse_rows(~allowed, f"The response {name!r} must {requirement}")


def is_count(values: Any) -> Array:
    return (values >= 0) & (values == np.round(values))
