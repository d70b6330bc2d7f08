"""What callers ask of any components. `capabilities` has the questions that suit only some."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.passes import Pass
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.restrictions import Restrictions

FLOOR = 1e-8
"""The smallest sigma, over the response's spread. Its square is about the rounding of a float."""


@dataclass(frozen=True, eq=False)
class Traits:
    """Plain facts about some components."""

    families: Array
    """For each component, the number of the first one that has the same family."""
    has_parameters: Array
    """False for a component such as a point mass."""
    rows_needed: int
    """The fewest rows from which all the components can be estimated."""
    rows_to_fit: int = 1
    """How many rows one component's own location parameters can pass through."""
    exact_m_step: bool = True
    """Whether one M-step reaches the maximum for fixed weights."""
    discrete: bool = False
    smooth: bool = True
    """Whether the likelihood has no kinks, so that its curvature measures the information."""
    parametric: bool = True
    without_mean: tuple[int, ...] = ()
    """The components whose mean is infinite, which predictions leave out."""
    can_draw: bool = True
    """Whether it is known how new responses would be recorded."""
    has_quadrature: bool = False
    """Whether densities and means are integrals over random effects that have no closed form."""

    @classmethod
    def of_one_family(cls, k: int, rows_needed: int, **facts: Any) -> Self:
        return cls(np.zeros(k, dtype=int), np.ones(k, dtype=bool), rows_needed, **facts)


class Equivalent(NamedTuple):
    """Other components, which have the same likelihood on other rows and are quicker to fit."""

    components: "Components"
    rows: Rows
    back: Callable[[Params], Params]
    """Adds the original's parameters to theirs."""


@dataclass(frozen=True, eq=False)
class Components(ABC):
    """The components of one model, scaled to its data.

    Weights and densities are (component, row). Methods treat each component on its own, so many
    draws can be evaluated at once by laying them along the component axis.
    """

    k: int
    restrictions: Restrictions = field(default=Restrictions(), kw_only=True)

    name: ClassVar[str]

    @cached_property
    def traits(self) -> Traits:
        return Traits.of_one_family(self.k, rows_needed=self.k)

    @abstractmethod
    def describe(self) -> tuple[Parameter, ...]:
        """The parameters' names, shapes, constraints and default priors, before restrictions."""

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(self.restrictions.apply, self.describe()))

    @abstractmethod
    def coords(self, table: Table) -> dict[str, list[str]]:
        """The labels along the parameters' dimensions."""

    @abstractmethod
    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """Each component's log density of each row, with every constant."""

    @cached_property
    def fast(self) -> Pass:
        """The form that the engine takes. A parametric kind has a pass of its own."""
        return Pass(self)

    def statistics(self, weights: Array) -> Sums:
        """For a kind without a compiled pass, the weighted sums from which `maximise` works."""
        raise NotImplementedError

    def maximise(self, params: Params, sums: Sums) -> Params:
        """The M-step of a kind without a compiled pass."""
        raise NotImplementedError

    def admissible(self, params: Params) -> Params:
        """Move a start inside the bounds that the M-step keeps to."""
        return params

    @abstractmethod
    def mean(self, rows: Rows, params: Params) -> Array:
        """Each component's expected response: (component, row), or (component, column, row)."""

    def prediction(self, rows: Rows, params: Params) -> Array:
        """What `predict` gives: the mean, or for ordered levels their probabilities."""
        return self.mean(rows, params)

    def mean_slopes(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        """How fast the means change as the predictors do at some rates, for short `steps`."""
        return np.zeros(self.mean(rows, params).shape)

    def slopes_by_differences(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        def moved(by: Array) -> Array:
            names = [name for name in ("X", "W", "offset") if getattr(rates, name) is not None]
            arrays = {name: getattr(rows, name) + by * getattr(rates, name) for name in names}
            return self.mean(replace(rows, **arrays), params)

        return np.asarray((moved(steps) - moved(-steps)) / (2 * steps))

    @abstractmethod
    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        """The rows with new responses, each from the component that its label names."""

    def with_k(self, k: int) -> "Components":
        return replace(self, k=k)

    def without(self, j: int) -> "Components":
        """The other components. Restrictions name components by number, so they must be gone."""
        return self.with_k(self.k - 1)

    @property
    def fineness(self) -> float:
        """What the spacing of any quadrature is divided by."""
        return 1.0

    def with_fineness(self, fineness: float) -> Self:
        return self

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        """What the user should know about these data, whatever the fit."""
        return []

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        """What the user should know about a fit that ended here."""
        return []

    def features(self, rows: Rows) -> Array:
        """(feature, row): coordinates in which rows of one component lie close, for the starts."""
        return rows.y

    def equivalent(self, rows: Rows) -> Equivalent | None:
        """What the search may fit in their place."""
        return None

    def count_densities(self, rows: Rows) -> Array:
        """(row,): how many responses have a density, which depends on their units."""
        return np.zeros(rows.n_rows)

    # Widths. By default the components have none.

    @property
    def unbounded(self) -> bool:
        """Whether one component can raise the likelihood without limit by narrowing."""
        return False

    def collapsed(self, rows: Rows, params: Params) -> Array:
        """(component,): which have narrowed to the floor."""
        return np.zeros(self.k, dtype=bool)

    def log_precisions(self, params: Params, sums: Sums) -> dict[str, float]:
        """For each line and width, the log determinant of the information in its free coordinates.

        The information is taken from the sums of a pass, as if each row's component were known.
        """
        return {}

    @property
    def takes_min_sigma_ratio(self) -> bool:
        """Whether the widths can be kept within a ratio of each other (Hathaway, 1985)."""
        return False

    def with_min_sigma_ratio(self, ratio: float) -> Self:
        raise ValueError(f"min_sigma_ratio does not apply to the {self.name} family.")

    def held_by_bounds(self, params: Params) -> dict[str, Array]:
        """Mark the entries that such a bound keeps from their best values."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """What was derived from the fields may hold compiled code, so it is derived anew."""
        return {each.name: getattr(self, each.name) for each in fields(self)}
