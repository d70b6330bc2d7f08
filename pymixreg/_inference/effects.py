"""Predictions that are averaged over rows, and how they respond to a column."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Params
from pymixreg._components.logits.choices import alternatives_of
from pymixreg._data import text
from pymixreg._data.frames import is_dask
from pymixreg._data.grid import keys_of_column, levels_of_column
from pymixreg._data.rates import rates_of
from pymixreg._data.request import GROUP, INITIAL, MIXING, OF_LABELS
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import warn
from pymixreg._inference.predictions import among_means
from pymixreg._messages import nearest
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import batches, count_draws, fold


@dataclass(frozen=True, eq=False)
class Population:
    """The rows over which predictions are averaged."""

    problem: Problem
    table: Table
    row_weights: Array
    by_component: bool

    @classmethod
    def of(
        cls, problem: Problem, data: Any, by_component: bool, purpose: str, spread: bool = False
    ) -> "Population":
        """With `spread`, new data need the predictors of the whole distribution."""
        support.require(problem, "means()", purpose)
        if data is None:
            support.require(problem, "Simulating", purpose)
            table = problem.table
        elif is_dask(data):
            raise TypeError(f"{purpose} needs its data in memory. Compute the Dask frame.")
        else:
            plan = problem.table.encoder.plan
            optional = [plan.weights_part, GROUP if plan.request.of_group else None]
            table = problem.encode(
                data, proportions=not by_component, spread=spread, optional=optional
            )
            warn(table.diagnoses)
            if (rows := table.rows).group is not None and plan.request.of_group:
                # A group's own response counts once, however many rows the group has.
                shares = rows.weighted(1 / rows.by_block(1.0))
                table = replace(table, rows=rows.with_weights(shares))
        frequencies = table.rows.frequencies
        return cls(problem, table, frequencies / frequencies.sum(), by_component)

    @property
    def parts(self) -> list[str]:
        parts = self.table.encoder.plan.request.mean_parts
        return [*parts] if self.by_component else [*parts, MIXING]

    def rows(self, level: pd.DataFrame | None = None) -> Rows:
        """The rows without their groups. A `level` has one row, whose values they all take."""
        frame = self.table.frame.copy(deep=False)
        for key, values in () if level is None else level.items():
            frame[key] = values.array.take(np.zeros(len(frame), dtype=int))
        return replace(self.table.encoder.rows_of(frame, self.parts), among=self.table.rows.among)

    @cached_property
    def _unchanged(self) -> Rows:
        return self.rows()

    def average(self, rows: Rows, draws: Params) -> Array:
        """(draw, [component,] [column]): the rows' predicted means, averaged."""
        totals = []
        for piece in batches(draws, self.problem.k * rows.y.size):
            totals.append(self._averaged(self._means(rows, piece), self._proportions(rows, piece)))
        return np.concatenate(totals)

    def average_slope(self, rows: Rows, rates: Rows, steps: Array, draws: Params) -> Array:
        """The slope of `average`, when the rows' working predictors change at some rates.

        It is found by the chain rule, since a difference of two means would lose the digits of a
        response that lies far from zero.
        """
        components, totals = self.problem.spec.components, []
        for piece in batches(draws, self.problem.k * rows.y.size):
            means, proportions = self._means(rows, piece), self._proportions(rows, piece)
            slopes = components.mean_slopes(rows, rates, steps, fold(piece)).reshape(means.shape)
            total = self._averaged(slopes, proportions)
            if rows.Z is not None and rates.Z is not None:
                above, below = (
                    self._proportions(replace(rows, Z=rows.Z + side * steps * rates.Z), piece)
                    for side in (1, -1)
                )
                total += self._averaged(means - means[:, :1], (above - below) / (2 * steps))
            totals.append(total)
        return np.concatenate(totals)

    def _means(self, rows: Rows, draws: Params) -> Array:
        if choices := self.problem.spec.choices:
            means = choices.own_shares(rows, self._unchanged, fold(draws))
        else:
            means = self.problem.spec.components.mean(rows, fold(draws))
        return means.reshape(count_draws(draws), self.problem.k, *means.shape[1:])

    def _proportions(self, rows: Rows, draws: Params) -> Any:
        if self.by_component:
            return None
        spec = self.problem.spec
        return among_means(spec, np.exp(spec.mixing.log_proportions(rows, draws)))

    def _averaged(self, values: Array, proportions: Array | None) -> Array:
        if proportions is None:
            return values @ self.row_weights
        return np.einsum("dk...n,dkn->d...", values, proportions * self.row_weights)


def _require_attribute(population: Population, column: Hashable, key: Hashable) -> None:
    codes = text.factorize(population.table.frame[key])[0]
    is_of_person = column in population.table.encoder.plan.mixing_predictors
    if is_of_person or not alternatives_of(population.table.rows).varies(codes):
        raise ValueError(
            f"{column!r} is the same for all the alternatives of a choice, whose shares add up to "
            "1. Compare predict() at two of its values."
        )


def effects_of(
    population: Population, column: Hashable
) -> tuple[list[str], Callable[[Params], Array]]:
    """The names of a column's effects, and the function from draws to (draw, effect, ...).

    A number has one effect, its slope. A factor has one for each level against the first.
    """
    encoder = population.table.encoder
    known = encoder.plan.columns_for([*encoder.plan.request.mean_parts, *OF_LABELS])
    if column not in known:
        raise ValueError(f"{column!r} is not a predictor of the model. {nearest(column, known)}")
    spec = population.problem.spec
    is_in_mean = column in encoder.plan.columns_for(encoder.plan.request.mean_parts)
    if not is_in_mean and len(spec.components.traits.without_mean) == spec.k - 1 > 0:
        raise ValueError(
            f"{column!r} acts only on the chance of cure, and these effects are on the mean time "
            "of the uncured. Read mixing_coef, or compare survival() at two of its values."
        )
    if spec.markov and column in encoder.plan.mixing_predictors and not population.by_component:
        raise ValueError(
            f"{column!r} acts on the transitions, so its effect builds up over the later rows. "
            "Read transition_coef, or use by_component=True for its effect on the means."
        )
    if column in encoder.plan.columns_for([INITIAL]) and not population.by_component:
        raise ValueError(
            f"{column!r} acts on the first state, so its effect fades over the later rows. "
            "Read initial_coef, or use by_component=True for its effect on the means."
        )
    if not (keys := keys_of_column(encoder, column, population.parts)):
        raise ValueError(
            f"{column!r} acts only on the proportions, so it has no effect within a component. "
            "Use by_component=False."
        )
    if spec.choices:
        _require_attribute(population, column, keys[0])
    if (levels := levels_of_column(encoder, keys)) is None:
        spread = population.problem.spread_of(keys[0])
        rates = rates_of(population.table, keys, population.parts, spread)
        slope = partial(population.average_slope, population.rows(), *rates)
        return [str(column)], lambda draws: slope(draws)[:, None]

    def differences(draws: Params) -> Array:
        # Each level has a design of its own, so only one is held at a time.
        each = [population.average(population.rows(levels[j : j + 1]), draws) for j in levels.index]
        return np.stack(each[1:], axis=1) - each[0][:, None]

    factor = next((r for key in keys if (r := encoder.readings[key]).is_factor), None)
    if factor is None:
        return [str(column)], differences
    return [f"{column}[{level} - {factor.levels[0]}]" for level in factor.levels[1:]], differences
