"""What nominal responses and choices have in common. Their only parameter is `coef`."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor
from pymixreg._components.contract import Components, Traits
from pymixreg._components.regression.checks import are_involved, loose_directions, moved_components
from pymixreg._components.regression.compiled import REACH_OF_COEF, RegressionPass
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._parameters.linear import Piece


@dataclass(frozen=True, eq=False)
class Logits(Components):
    design: Design
    prefix: str
    """Among several responses, what the names of its parameters and dimensions begin with."""

    separated_if: ClassVar[str]
    """What leaves a component's coefficients without a finite best value."""

    @property
    def coef(self) -> str:
        return f"{self.prefix}coef"

    @cached_property
    def traits(self) -> Traits:
        return Traits.of_one_family(
            self.k,
            rows_needed=self.parameters[0].constraint.size,
            rows_to_fit=int((~self.design.shared).sum()),
            exact_m_step=False,
            discrete=True,
        )

    def entries(self, name: str) -> tuple[str, tuple[int, ...] | None]:
        """The parameter that `shared` means by a name, and which of its terms."""
        return self.coef, tuple(self.design.places(name))

    def coefficients(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        """(component, coefficient)."""
        return params[self.coef].reshape((-1, self.parameters[0].constraint.index[0].size))

    @abstractmethod
    def count_answers(self, rows: Rows) -> tuple[float, int]:
        """The most answers of one unit, and how many free probabilities single answers can tell."""

    def data_warnings(self, table: Table) -> list[Diagnosis]:
        """As for a binomial: Teicher's (1961) bound, or else more probabilities than parameters."""
        repeats, n_probabilities = self.count_answers(table.rows.thinned(20_000))
        n_params = self.parameters[0].constraint.size + self.k - 1
        if repeats >= 2 * self.k - 1 or self.restrictions.labelled:
            return []
        message = (
            f"{self.k} {self.name} components are not identifiable from so few answers a unit "
            "and so few different values of the predictors: many fits are equally good."
        )
        remedy = "Give repeated answers as group=, or lower k."
        is_identified = n_probabilities * repeats > n_params
        return [] if is_identified else [Diagnosis("not_identifiable", message, remedy)]

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        basis = self.design.basis
        directions = loose_directions(self.parameters[:1], sums["information"])
        if not (loose := moved_components(directions)):
            return []
        by_term = basis @ directions.reshape(-1, len(basis), directions.shape[-1])
        moves = np.abs(by_term).sum(axis=(0, 2)) / np.linalg.norm(basis, axis=1)
        terms = np.array(self.design.terms)[are_involved(moves)].tolist()
        message = (
            f"{self.coef} of component {listing(loose)} has no finite best value in "
            f"{listing(terms)}: {self.separated_if}. Its fitted probabilities are usable, but "
            "those coefficients are only where EM stopped."
        )
        remedy = "Share or drop terms, or lower k."
        if self.k > 1 and self.count_answers(table.rows)[0] < 2:
            remedy = "Give each person's repeated answers as group=, or lower k."
        return [Diagnosis("no_finite_estimate", message, remedy)]


class LogitsPass(RegressionPass):
    def __init__(self, components: Logits) -> None:
        super().__init__(components)  # type: ignore[arg-type]

    def pieces(self) -> list[Piece]:
        constraint = self.components.parameters[0].constraint
        origin: Array = constraint.value(np.zeros(constraint.size))
        return [Piece(constraint, origin.reshape(len(origin), -1), REACH_OF_COEF)]
