"""The priors of a posterior: their draws, their description, and their density at its draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Params
from pymixreg._inference.centres import centres, spreads
from pymixreg._messages import listing
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import select_draws
from pymixreg._sampling.target import GivenPrior, Target

_DRAWS_TO_DESCRIBE = 20_000
"""They give a deviation to 0.5%, and the ends of a 95% interval to 2% of a deviation."""
_DRAWS_FOR_MEANS = 2_000
"""Means over the rows are described from fewer, since each can cost a pass through a chain."""
_ROWS_FOR_MEANS = 200
"""A mean over the rows, such as a varying proportion, is taken over so many for each draw."""


@dataclass(frozen=True, eq=False)
class SavedPriors:
    """What a file keeps of them."""

    description: pd.DataFrame
    written: Any
    """What `priors=` would give them again, or None if some were the user's own distributions."""

    def describe(self) -> pd.DataFrame:
        return self.description.copy()


@dataclass(frozen=True, eq=False)
class ChosenPriors:
    """The user's priors, and for the other parameters the defaults of this problem."""

    problem: Problem
    given: Mapping[str, GivenPrior]
    written: Any
    """What the user gave as `priors=`."""

    @cached_property
    def target(self) -> Target:
        return Target(self.problem.spec, self.problem.table.rows, self.given)

    def draw(self, rng: np.random.Generator, count: int) -> Params:
        if improper := self.target.improper:
            raise ValueError(f"The prior of {listing(improper)} is improper, so it has no draws.")
        return self._with_row_means(self._draw_proper(rng, count))

    def _draw_proper(self, rng: np.random.Generator, count: int) -> Params:
        """The default stands in for a prior that is improper."""
        spec = self.problem.spec
        states = np.zeros((count, spec.layout.size))
        for parameter, part in spec.layout.parts:
            given = self.given.get(parameter.name)
            prior = given if given is not None and given.is_proper else parameter.prior
            if prior is not None and parameter.constraint.size:
                states[:, part] = prior.draw(rng, count)
        if spec.layout.to_priors is not None:
            states = np.linalg.solve(spec.layout.to_priors, states.T).T
        with np.errstate(over="ignore", invalid="ignore"):
            return spec.layout.unpack(states) | spec.mixing.draw_integrated(rng, count)

    def _with_row_means(self, draws: Params) -> Params:
        rows = self.problem.table.rows.thinned(_ROWS_FOR_MEANS)
        with np.errstate(over="ignore", invalid="ignore"):
            return self.problem.spec.with_row_means(rows, draws)

    def describe(self) -> pd.DataFrame:
        problem = self.problem
        draws = self._draw_proper(np.random.default_rng(0), _DRAWS_TO_DESCRIBE)
        first_draws = self._with_row_means(select_draws(draws, slice(_DRAWS_FOR_MEANS)))
        draws = select_draws(first_draws, np.arange(_DRAWS_TO_DESCRIBE) % _DRAWS_FOR_MEANS) | draws
        with np.errstate(all="ignore"):
            values = problem.flatten(problem.spec.layout.to_user(draws))
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], 0, method="nearest")
        sd = spreads(values, np.zeros(len(median), dtype=bool))
        numbers = {
            "median": median,
            "sd": np.where(centres(values, problem.are_probabilities)[1], np.inf, sd),
        }
        table = pd.DataFrame(numbers | {"lower": lower, "upper": upper}, problem.names)
        table.loc[[name in self.target.improper for name, _ in problem.entries]] = np.nan
        table.insert(0, "prior", [self._name_of(*entry) for entry in problem.entries])
        return table

    def _name_of(self, name: str, entry: tuple[int, ...]) -> str:
        spec = self.problem.spec
        if (parameter := spec.layout.by_name.get(name)) is None:
            return "the mixing's own" if spec.integrated and name == "proportions" else "implied"
        constraint = parameter.constraint
        # The first of some probabilities has no coordinate, but moves with the others.
        moved = parameter.to_user(
            constraint.value(np.outer([0, 1], np.cos(range(constraint.size))))
        )
        if moved[(0, *entry)] == moved[(1, *entry)] or parameter.prior is None:
            return "fixed"
        if name in self.given:
            return str(self.given[name].names[entry])
        return f"default {parameter.prior.name}"

    def log_densities(self, draws: Params) -> dict[str, Array]:
        """By parameter, the log prior density of each draw's values on the user's scale."""
        layout = self.problem.spec.layout
        states = layout.pack(draws)
        by_parameter = self.target.log_priors(states)
        return {
            p.name: by_parameter[p.name] - [p.log_jacobian(each) for each in states[:, part]]
            for p, part in layout.parts
            if p.name in by_parameter
        }
