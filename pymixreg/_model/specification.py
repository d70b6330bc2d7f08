"""A model is its components and their mixing. This joins them into one likelihood."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import (
    Array,
    Params,
    Sums,
    draw_labels,
)
from pymixreg._compiled.em.engine import Engine, Proportions
from pymixreg._components.capabilities import (
    Ordered,
)
from pymixreg._components.contract import Components
from pymixreg._components.joint.components import Joint
from pymixreg._components.logits.choices import Choices
from pymixreg._components.logits.common import Logits
from pymixreg._components.passes import Pass, no_proportions
from pymixreg._components.regression.components import HasRegression, Regression
from pymixreg._data.rows import OFFSET, Rows, Source, total_over
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.layout import Layout, Parameter, as_draws, batches, fold
from pymixreg._parameters.restrictions import Restrictions
from pymixreg.mixing._contract import LabelPosterior, Mixing
from pymixreg.mixing._independent import ConstantMixing, Independent, Smoothed
from pymixreg.mixing._integrated import IntegratedMixing
from pymixreg.mixing._markov import MarkovMixing


@dataclass(frozen=True, eq=False)
class Specification:
    components: Components
    mixing: Mixing
    sets_by_priors: tuple[int, ...] | None = None
    """Where a user's priors tell only some components apart, the sets that remain exchangeable."""

    @property
    def k(self) -> int:
        return self.components.k

    @cached_property
    def layout(self) -> Layout:
        return Layout((*self.mixing.parameters, *self.components.parameters))

    # What kind of model this is.

    @property
    def parametric(self) -> bool:
        return self.components.traits.parametric and not isinstance(self.mixing, Smoothed)

    @property
    def separable(self) -> bool:
        """Whether each unit's proportions and likelihood are unaffected by the other units."""
        return isinstance(self.mixing, Independent) and not isinstance(self.mixing, Smoothed)

    @property
    def additive(self) -> bool:
        """Whether the E-step and the sums can be taken on pieces of the data."""
        return self.components.traits.parametric and self.separable

    @property
    def integrated(self) -> IntegratedMixing | None:
        return self.mixing if isinstance(self.mixing, IntegratedMixing) else None

    @property
    def markov(self) -> MarkovMixing | None:
        return self.mixing if isinstance(self.mixing, MarkovMixing) else None

    @cached_property
    def regression(self) -> Regression | None:
        """The regression that gives the components' means, if they have one."""
        return self.components.regression if isinstance(self.components, HasRegression) else None

    @property
    def joint(self) -> Joint | None:
        return self.components if isinstance(self.components, Joint) else None

    @cached_property
    def by_response(self) -> tuple["Specification", ...]:
        """A model of each response that has a formula of its own, or else only this one."""
        if self.joint is None:
            return (self,)
        return tuple(replace(self, components=each) for each in self.joint.members.values())

    def responses_with_rows(self, rows: Rows) -> list[tuple["Specification", Any, Rows]]:
        """Each of `by_response`, with the positions of the rows that have it, and those rows."""
        if self.joint is None:
            return [(self, slice(None), rows)]
        pairs = zip(self.by_response, self.joint.portions.values(), strict=True)
        answered = [(own, *portion.answered(rows)) for own, portion in pairs]
        return [each for each in answered if len(each[1])]

    @cached_property
    def regressions(self) -> list[Regression]:
        return [each.regression for each in self.by_response if each.regression]

    @cached_property
    def with_terms(self) -> list[Regression | Logits]:
        """What holds the design of each response that has a formula."""
        each = (own.regression or own.components for own in self.by_response)
        return [own for own in each if isinstance(own, Regression | Logits)]

    @property
    def choices(self) -> Choices | None:
        return self.components if isinstance(self.components, Choices) else None

    def entries(self, name: str) -> list[tuple[str, tuple[int, ...] | None]]:
        """The parameters that a name or a term stands for, and which entries if not all."""
        if name in self.layout.by_name or not self.with_terms:
            return [(name, None)]
        entries: list[tuple[str, tuple[int, ...] | None]] = []
        for regression in self.with_terms:
            if regression.prefix + name in self.layout.by_name:
                entries.append((regression.prefix + name, None))
            else:
                entries += map(
                    regression.entries, dict.fromkeys([name, name.removeprefix(regression.prefix)])
                )
        return [each for each in entries if each[1] != ()]

    @property
    def fast(self) -> Pass:
        return self.components.fast

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def derived(self) -> tuple[Parameter, ...]:
        """What results show besides the parameters, as means over the rows."""
        parts: list[Mixing | Regression] = [self.mixing, *self.regressions]
        return tuple(parameter for part in parts for parameter in part.derived)

    def collapsed(self, rows: Rows, params: Params) -> Array:
        """(component,): which have narrowed to the floor, in any of their responses."""
        collapsed = np.zeros(self.k, dtype=bool)
        for response, _, response_rows in self.responses_with_rows(rows):
            collapsed |= response.components.collapsed(response_rows, params)
        return collapsed

    @property
    def unbounded(self) -> bool:
        return any(response.components.unbounded for response in self.by_response)

    def with_min_sigma_ratio(self, ratio: float) -> "Specification":
        return replace(self, components=self.components.with_min_sigma_ratio(ratio))

    def with_fineness(self, fineness: float) -> "Specification":
        return replace(self, components=self.components.with_fineness(fineness))

    def quadrature_error(self, rows: Rows, params: Params) -> float:
        """How far the log-likelihood moves if the nodes of random effects are twice as dense."""
        if not self.components.traits.has_quadrature:
            return 0.0
        finer = self.with_fineness(2 * self.components.fineness)
        return abs(float(finer.infer(rows, params).loglik - self.infer(rows, params).loglik))

    def fit_warnings(self, table: Table, params: Params, sums: Sums) -> list[Diagnosis]:
        of_components = self.components.fit_warnings(table, params, sums)
        return of_components + self.mixing.fit_warnings(params, sums)

    # Related models.

    @cached_property
    def given_proportions(self) -> "Specification":
        """The model in which any integrated proportions are parameters, as in a posterior draw."""
        mixing = self.mixing.given_proportions
        return self if mixing is self.mixing else replace(self, mixing=mixing)

    @property
    def unit_by_unit(self) -> "Specification":
        """A model in which each unit has a likelihood of its own, given the derived proportions."""
        given = self.given_proportions
        return given if isinstance(given.mixing, Independent) else self.ordinary

    @property
    def stand_in(self) -> "Specification":
        """The model on which maxima are sought and compared."""
        return self.ordinary if self.mixing.needs_stand_in else self

    def with_k(self, k: int) -> "Specification":
        return replace(self, components=self.components.with_k(k), mixing=self.mixing.with_k(k))

    def without(self, j: int) -> "Specification":
        """The other components, free of any restrictions."""
        if j not in self._reduced:
            free = self.restricted(Restrictions())
            smaller = free.components.without(j), free.mixing.with_k(self.k - 1)
            self._reduced[j] = Specification(*smaller)
        return self._reduced[j]

    @cached_property
    def _reduced(self) -> dict[int, "Specification"]:
        return {}

    @cached_property
    def ordinary(self) -> "Specification":
        """The same components in constant proportions."""
        constant = ConstantMixing(self.k, restrictions=self.mixing.restrictions)
        components = self.components
        return Specification(
            components.unordered() if isinstance(components, Ordered) else components, constant
        )

    @property
    def restrictions(self) -> Restrictions:
        return self.components.restrictions

    def restricted(self, restrictions: Restrictions) -> "Specification":
        """The same model under other restrictions. Each part takes those that name its own."""
        return Specification(
            replace(self.components, restrictions=restrictions),
            replace(self.mixing, restrictions=restrictions),
        )

    @cached_property
    def exchangeable_sets(self) -> Array:
        """For each component, the first one with which it is exchangeable.

        Two components are exchangeable if swapping them leaves the model as it was.
        """
        return self.alike_sets if self.sets_by_priors is None else np.array(self.sets_by_priors)

    @cached_property
    def alike_sets(self) -> Array:
        """The same for the likelihood alone, whatever priors the user gives."""
        return self.mixing.exchangeable_sets(self._alike_under_restrictions())

    def _alike_under_restrictions(self) -> Array:
        families = self.components.traits.families
        if not self.restrictions:
            return families
        # A swap must keep every constraint. Those are linear, so one random point tests that.
        params = self.layout.unpack(np.random.default_rng(0).uniform(-1, 1, self.layout.size))

        def alike(i: int, j: int) -> bool:
            if families[i] != families[j] or {i, j} & {*self.restrictions.labelled}:
                return False
            order = np.arange(self.k)
            order[[i, j]] = j, i
            if not self.mixing.is_symmetric(order):
                return False
            swapped = self.reorder(params, order)
            return all(p.constraint.allows(swapped[p.name]) for p in self.layout.parameters)

        return np.array([next((i for i in range(j) if alike(i, j)), j) for j in range(self.k)])

    @property
    def all_alike(self) -> bool:
        return not self.exchangeable_sets.any()

    @property
    def log_relabellings(self) -> float:
        """The log of the number of orders that leave the model as it is."""
        return float(special.gammaln(np.bincount(self.exchangeable_sets) + 1).sum())

    def reorder(self, params: Params, order: Array) -> Params:
        """Permute the components of one set of parameters, or of each of many draws."""
        known = {each.name: each for each in (*self.layout.parameters, *self.derived)}
        plain = self.components.parameters[0]
        moved = {name: v[known.get(name, plain).reordering(order)] for name, v in params.items()}
        return self.layout.rebased(moved)

    def order_by(self, keys: Array) -> Array:
        """The order that sorts each set of exchangeable components by a key, in its own places."""
        order = np.empty(self.k, dtype=int)
        order[np.argsort(self.exchangeable_sets, kind="stable")] = np.lexsort(
            [keys, self.exchangeable_sets]
        )
        return order

    # The likelihood.

    def log_density(self, rows: Rows, params: Params) -> Array:
        """Each component's log density of each unit."""
        # The compiled pass reads only such offsets as are data.
        return (Pass(self.components) if OFFSET in params else self.fast).log_density(rows, params)

    def log_densities(self, rows: Rows, draws: Params) -> Array:
        """The same for many draws: (draw, component, unit)."""
        return self.log_density(rows, fold(draws)).reshape(-1, self.k, rows.n_units)

    def infer(self, rows: Rows, params: Params) -> LabelPosterior:
        """The E-step."""
        return self.mixing.e_step(rows, params, self.log_density)

    def infer_each(self, rows: Rows, draws: Params) -> LabelPosterior:
        """The E-step for many draws at once. Each has its own value of integrated proportions."""
        return self.mixing.given_proportions.e_step(rows, draws, self.log_densities)

    def shares_before_response(self, rows: Rows, draws: Params) -> Array:
        """(draw, component, unit): the proportions, given earlier rows and any delayed entry."""
        if rows.entry is None:
            return self.mixing.predicted(rows, draws, self.log_density)
        return self.infer_each(rows.at_entry, draws).responsibilities

    def log_joint(self, rows: Rows, params: Params) -> Array:
        """Log proportion plus log density, from which starts are built."""
        return self.log_density(rows, params) + self.mixing.log_proportions(rows, params)

    # The engine's share of the model. `likelihood.py` joins it to the rest.

    @cached_property
    def is_compiled(self) -> bool:
        """Whether the engine has the whole model."""
        # The engine's coordinates are linear on each link, and an order among components is not.
        is_linear = not isinstance(self.components, Ordered)
        return is_linear and self.fast.is_compiled and self.mixing.compiled is not None

    @property
    def proportions(self) -> Proportions:
        return self.mixing.compiled or no_proportions(self.k)

    def engine(self, rows: Rows, curvature: bool = True) -> Engine:
        """A function of the `compiled_coordinates`. A gradient alone needs no `curvature`."""
        Z, sequences = self.mixing.terms(rows), self.mixing.sequences(rows)
        return self.fast.engine(rows, self.proportions, Z, sequences, curvature)

    @cached_property
    def n_mixing_coordinates(self) -> int:
        """They come first in the free vector."""
        return sum(parameter.constraint.size for parameter in self.mixing.parameters)

    @cached_property
    def compiled_coordinates(self) -> slice:
        first = self.n_mixing_coordinates if self.mixing.compiled is None else 0
        return slice(first, None if self.fast.is_compiled else self.n_mixing_coordinates)

    @cached_property
    def interpreted_parts(self) -> list[tuple[Mixing | Components, Layout, slice]]:
        """The parts whose M-step is in Python, each with its own layout and coordinates."""
        parts: list[tuple[Mixing | Components, slice]] = []
        if self.mixing.compiled is None and self.mixing.parameters:
            parts.append((self.mixing, slice(self.n_mixing_coordinates)))
        if not self.fast.is_compiled:
            parts.append((self.components, slice(self.n_mixing_coordinates, None)))
        return [(part, Layout(part.parameters), coordinates) for part, coordinates in parts]

    # What is derived from the parameters, and new data.

    def complete(self, source: Source, params: Params) -> Params:
        """Add what is derived from the parameters: means over the rows, and `proportions`."""
        params = self.mixing.completed(source, params, self.log_density)
        if "proportions" in params and not self.derived:
            return params
        totals = total_over(source, partial(_weighted_means, self, params))
        weight = totals.pop("weight")
        return params | {name: total / weight for name, total in totals.items()}

    def with_row_means(self, rows: Rows, draws: Params) -> Params:
        """Add the means over the rows to each of many draws, which may be complex."""
        if not self.derived and "proportions" in draws:
            return draws
        pieces = [self._row_means(rows, piece) for piece in batches(draws, self.k * rows.n_rows)]
        return draws | {name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]}

    def _row_means(self, rows: Rows, draws: Params) -> Params:
        means: Params = {}
        for response, _, response_rows in self.responses_with_rows(rows):
            means |= (
                response.regression.row_means(response_rows, fold(draws))
                if response.regression
                else {}
            )
        means = {name: each.reshape(-1, self.k) for name, each in means.items()}
        return means | self.mixing.row_means(rows, draws, self.log_density)

    def simulate(self, rows: Rows, params: Params, rng: np.random.Generator) -> tuple[Rows, Array]:
        """The same rows with new responses, and each row's component."""
        if rows.entry is None:
            rows, by_unit = self.mixing.simulate(rows, params, rng)
        else:
            by_unit = draw_labels(self.infer(rows.at_entry, params).responsibilities, rng)
        if rows.labels is not None:
            # The same units have a label as before, and it tells their new component.
            rows = replace(rows, labels=np.where(rows.labels < 0, -1, by_unit))
        labels = rows.by_row(by_unit)
        return self.components.draw(rows, params, labels, rng), labels


def _weighted_means(spec: Specification, params: Params, rows: Rows, _: int) -> Sums:
    """Partitions hold no groups, so one weight serves for means over rows and over units."""
    means, weight = spec._row_means(rows, as_draws(params)), rows.total_weight
    return {name: weight * mean[0] for name, mean in means.items()} | {"weight": weight}
