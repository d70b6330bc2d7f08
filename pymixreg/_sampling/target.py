"""The posterior as a plain function of the free vector."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.posterior import (
    PosteriorDensity,
    Priors,
    log_posteriors,
    log_prior,
)
from pymixreg._data.rows import Rows
from pymixreg._model.likelihood import Likelihood, likelihood_of
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import CELLS_A_BATCH
from pymixreg._parameters.terms import PriorTerms

_ROWS_A_CALL = 20_000_000
"""Compiled code cannot be interrupted, so it is given about this much work at a time."""


class GivenPrior(Protocol):
    """A prior that the user gave for one parameter, as a density of its free coordinates."""

    @property
    def terms(self) -> PriorTerms | None:
        """Its compiled form, if it has one."""

    @property
    def is_proper(self) -> bool: ...

    @property
    def typical_states(self) -> Array:
        """Some (draw, coordinate) points that spread over its support."""

    @property
    def names(self) -> Array:
        """For each entry of the parameter, what its prior is called."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(draw, coordinate)."""

    def add(self, free: Array, gradient: Array) -> float:
        """Return the log density, and add its gradient in place."""


@dataclass(frozen=True, eq=False)
class Target:
    spec: Specification
    rows: Rows
    given: Mapping[str, GivenPrior]

    def __getstate__(self) -> dict[str, object]:
        return {"spec": self.spec, "rows": self.rows, "given": self.given}

    @cached_property
    def terms(self) -> list[PriorTerms]:
        """Each parameter's prior. It has no terms if it cannot be compiled."""
        by_parameter = []
        for parameter, _ in self.spec.layout.parts:
            size = parameter.constraint.size
            prior = self.given.get(parameter.name, parameter.prior)
            terms = prior.terms if prior is not None and size else None
            by_parameter.append(terms or PriorTerms.of(np.empty((0, size))))
        return by_parameter

    @cached_property
    def all_terms(self) -> PriorTerms:
        terms = PriorTerms.joined(self.terms)
        to_priors = self.spec.layout.to_priors
        return terms if to_priors is None else terms.of_function(to_priors)

    @cached_property
    def priors(self) -> Priors:
        return self.all_terms.compiled()

    @cached_property
    def interpreted(self) -> dict[int, tuple[GivenPrior, slice]]:
        """The priors that cannot be compiled, and their coordinates, by the parameter's number."""
        return {
            number: (prior, part)
            for number, (parameter, part) in enumerate(self.spec.layout.parts)
            if (prior := self.given.get(parameter.name)) is not None and prior.terms is None
        }

    @cached_property
    def owned(self) -> Array:
        """(component, coordinate): which coordinates of the components are one's alone."""
        spec = self.spec
        owned = np.zeros((spec.k, spec.layout.size), dtype=bool)
        for parameter, part in spec.layout.parts[len(spec.mixing.parameters) :]:
            constraint = parameter.constraint
            if constraint.size:
                entries, places, _ = constraint.slopes
                owned[entries // constraint.index[0].size, part.start + places] = True
        return owned & (owned.sum(axis=0) == 1)

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.spec, self.rows)

    @cached_property
    def compiled(self) -> PosteriorDensity | None:
        """The whole density as compiled code, if it has that form."""
        if self.interpreted or self.likelihood.engine is None:
            return None
        return PosteriorDensity(engine=self.likelihood.engine, priors=self.priors)

    def __call__(self, free: Array) -> tuple[float, Array]:
        """The log posterior density, with every constant, and its gradient."""
        free = np.ascontiguousarray(free)
        value, gradient = self.likelihood.value_and_gradient(free)
        value += self.add_prior(free, gradient)
        return (value, gradient) if -np.inf < value < np.inf else (-np.inf, np.zeros_like(free))

    def add_prior(self, free: Array, gradient: Array) -> float:
        """Return the log prior density, and add its gradient in place."""
        value = log_prior(self.priors, free, gradient)
        for prior, part in self.interpreted.values():
            value += prior.add(free[part], gradient[part])
        return value

    def log_priors(self, states: Array) -> dict[str, Array]:
        """By parameter, the log prior density of its coordinates in each of some states."""
        by_parameter, to_priors = {}, self.spec.layout.to_priors
        states = states if to_priors is None else states @ to_priors.T
        for number, (parameter, part) in enumerate(self.spec.layout.parts):
            if number in self.interpreted:
                add = self.interpreted[number][0].add
                unused = np.zeros(parameter.constraint.size)
                by_parameter[parameter.name] = np.array(
                    [add(each, unused) for each in states[:, part]]
                )
            elif parameter.constraint.size:
                by_parameter[parameter.name] = self.terms[number].log_densities(states[:, part])
        return by_parameter

    def log_densities(self, states: Array) -> Array:
        """The log posterior density of each of some states, without its gradient."""
        states, values = np.ascontiguousarray(states), np.empty(len(states))
        cells = CELLS_A_BATCH if self.compiled is None else _ROWS_A_CALL
        size = max(1, cells // (self.rows.n_rows * self.spec.k))
        for first in range(0, len(states), size):
            batch = states[first : first + size]
            if self.compiled is None:
                values[first : first + size] = self._in_numpy(batch)
            else:
                log_posteriors(self.compiled, batch, len(batch), batch.shape[1], values[first:])
        return values

    def _in_numpy(self, states: Array) -> Array:
        """All at once, unless one is singular."""
        spec, rows = self.spec, self.rows
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            draws = spec.layout.unpack(states)
            logliks = spec.mixing.e_step(rows, draws, spec.log_densities).loglik
            values = logliks + sum(self.log_priors(states).values())
            return np.where(np.isfinite(values), values, -np.inf)
        return np.array([self(state)[0] for state in states])

    @property
    def improper(self) -> list[str]:
        """The parameters whose priors have no finite integral."""
        return [name for name, prior in self.given.items() if not prior.is_proper]

    @property
    def improper_in_components(self) -> list[str]:
        """Those of them that the components do not all share."""
        indexes = {name: self.spec.layout.by_name[name].constraint.index for name in self.improper}
        return [name for name, index in indexes.items() if (index != index[0]).any()]

    def typical_states(self, around: Array) -> Array:
        """Copies of a state, with the parameters that have the user's priors spread over those."""
        count = min(len(prior.typical_states) for prior in self.given.values())
        states = np.tile(around, (count, 1))
        for parameter, part in self.spec.layout.parts:
            if parameter.name in self.given:
                states[:, part] = self.given[parameter.name].typical_states[:count]
        return states

    def exchangeable_sets(self, around: Array) -> Array:
        """For each component, the first one that neither likelihood nor priors tell it from."""
        alike, sets = self.spec.alike_sets, np.arange(self.spec.k)
        if not self.given:
            return alike
        for j in range(self.spec.k):
            firsts = (i for i in np.unique(sets[:j]) if alike[i] == alike[j])
            sets[j] = next((i for i in firsts if self._can_swap(i, j, around)), j)
        return sets

    def _can_swap(self, i: int, j: int, around: Array) -> bool:
        layout = self.spec.layout
        orders = np.tile(np.arange(self.spec.k), (2, 1))
        orders[1, [i, j]] = j, i
        noise = np.random.default_rng(0).normal(size=(4, len(around))) * [[0], [0.01], [0.1], [1]]
        states = np.vstack([around + noise, self.typical_states(around)])
        unused = 0 * around
        with np.errstate(all="ignore"):
            images = [layout.permute(states, np.tile(order, (len(states), 1))) for order in orders]
            usable = np.isfinite(images).all(axis=(0, 2))
            values = np.array(
                [[self.add_prior(s, unused) for s in each[usable]] for each in images]
            )
        # Where no order has any density, the comparison proves nothing.
        values = values[:, np.isfinite(values).any(axis=0)]
        return bool(values.size) and np.allclose(values, values[0], rtol=1e-7, atol=1e-7)
