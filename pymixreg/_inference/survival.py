"""The chance of lasting past some times: on average, for each row, and given a subject's past."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import Univariate
from pymixreg._data.censoring import ends
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._inference.margins import ungrouped
from pymixreg._inference.numbers import Function, Separable
from pymixreg._messages import listing
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import batches, count_draws, fold
from pymixreg.mixing._independent import Varying

_MOST_CELLS = 20_000
"""Rows times values of the response, at one call of a distribution function."""
_TIMES = 40
"""The points of a curve that are evenly spaced. As many again are at quantiles."""


def times_to_plot(rows: Rows) -> Array:
    """From the least finite end of any response to the greatest."""
    values = np.concatenate(ends(rows))
    values, levels = values[np.isfinite(values)], np.linspace(0, 1, _TIMES)
    first = values.min() if rows.entry is None else rows.entry.min()
    return np.union1d(np.linspace(first, values.max(), _TIMES), np.quantile(values, levels))


def without_responses(rows: Rows) -> Rows:
    return replace(ungrouped(rows), y=np.ones(rows.n_rows)).uncensored()


def distinct(rows: Rows) -> Rows:
    """Rows without groups or responses. Those with the same predictors are one, with a weight."""
    rows = without_responses(rows)
    _, firsts, which = np.unique(rows.columns, True, True, axis=1)
    return rows.take(firsts).with_weights(np.bincount(which.ravel(), rows.frequencies))


def _beyond(spec: Specification, rows: Rows, times: Array, draws: Params) -> Array:
    """(draw, component, time, row), for (time, row) values that may be infinite."""
    assert isinstance(spec.components, Univariate)
    finite = np.where(np.isinf(times), 1.0, times)
    at = replace(rows.take(np.tile(np.arange(rows.n_rows), len(times))), y=finite.ravel())
    above = spec.components.above(at, fold(draws)).reshape(-1, spec.k, *times.shape)
    return np.where(np.isinf(times), times < 0, above)


def _with_mixture(spec: Specification, rows: Rows, times: Array, draws: Params) -> Array:
    """(draw, curve, time, row). The mixture is the last curve, if the rows have its predictors."""
    above = _beyond(spec, rows, np.outer(times, np.ones(rows.n_rows)), draws)
    if rows.Z is None and isinstance(spec.mixing, Varying):
        return above
    proportions = np.exp(spec.mixing.log_proportions(rows, draws))[:, :, None]
    return np.hstack([above, (above * proportions).sum(axis=1, keepdims=True)])


def averaged(spec: Specification, rows: Rows, times: Array, draws: Params) -> Array:
    """(draw, curve, time): the curves of the components and the mixture, averaged over the rows."""
    shares, by_times = rows.frequencies / rows.frequencies.sum(), []
    for some in np.array_split(times, min(-(-len(times) * rows.n_rows // _MOST_CELLS), len(times))):
        pieces = batches(draws, spec.k * len(some) * rows.n_rows)
        by_times.append(np.vstack([_with_mixture(spec, rows, some, p) @ shares for p in pieces]))
    return np.concatenate(by_times, axis=-1).clip(0, 1)


def average_curves(spec: Specification, rows: Rows, times: Array, which: slice) -> Separable:
    """Some of the `averaged` curves, laid end to end."""

    def curves(draws: Params) -> Array:
        return averaged(spec, rows, times, draws)[:, which].reshape(count_draws(draws), -1)

    def point(position: int) -> Function:
        curve, time = divmod(position, len(times))
        return lambda draws: averaged(spec, rows, times[[time]], draws)[:, which][:, [curve], 0]

    return Separable(curves, point)


def curves_by_row(spec: Specification, rows: Rows, times: Array, which: slice) -> Separable:
    """The same for each row in turn."""

    def curves(draws: Params) -> Array:
        pieces = batches(draws, spec.k * len(times) * rows.n_rows)
        values = np.vstack([_with_mixture(spec, rows, times, p)[:, which] for p in pieces])
        return np.moveaxis(values, 3, 1).reshape(len(values), -1).clip(0, 1)

    def point(position: int) -> Function:
        row, within = divmod(position, len(range(spec.k + 1)[which]) * len(times))
        return average_curves(spec, rows.take(np.array([row])), times, which).single(within)

    return Separable(curves, point)


@dataclass(frozen=True, eq=False)
class Subjects:
    """Some units, with all their responses so far."""

    whole: Specification
    of_time: Specification
    seen: Rows
    predictors: Rows
    """One row for each unit, with the predictors of its time."""
    low: Array
    high: Array
    """Its time is known to lie above `low`, and not above `high`."""

    @classmethod
    def of(cls, problem: Problem, table: Table) -> "Subjects":
        """`problem` is that of the time, and `table` holds all the responses."""
        whole, rows = problem.whole or problem, table.rows
        of_time = rows
        if whole.spec.joint is not None:
            name = problem.table.encoder.plan.prefix.removesuffix("_")
            of_time = whole.spec.joint.portions[name].of(rows)
        has_time, unit = ~np.isnan(of_time.y), rows.by_row(np.arange(rows.n_units))
        if (several := rows.by_block(has_time) > 1).any():
            raise ValueError(
                "by_group needs one time for each group, but there are several in group "
                f"{listing(table.group_names[several])}."
            )
        predictors = without_responses(of_time)
        is_known = np.isfinite(predictors.columns).all(axis=0)
        order = np.lexsort([~is_known, ~has_time, unit])
        chosen = order[np.unique(unit[order], return_index=True)[1]]
        table.refuse_rows(
            np.isin(np.arange(rows.n_rows), chosen) & ~is_known,
            "Each subject needs the predictors of the time",
        )
        with np.errstate(invalid="ignore"):
            low, high = (end[chosen] for end in ends(of_time))
        low, high = np.where(has_time[chosen], [low, high], [[-np.inf], [np.inf]])
        return cls(whole.spec, problem.spec, rows, predictors.take(chosen), low, high)

    def take(self, units: Array) -> "Subjects":
        rows = self.seen.take(units), self.predictors.take(units)
        return Subjects(self.whole, self.of_time, *rows, self.low[units], self.high[units])

    def about_their_times(self, names: pd.Index, times: Array) -> list[Diagnosis]:
        """The two usual slips in asking for a prognosis."""
        remedy = "For a prognosis, give the time survived so far as a censored time."
        is_known = (self.low == self.high) | (self.low >= times.max())
        is_timeless = np.isinf(self.low) & np.isinf(self.high) & (self.seen.by_block(1.0) > 1)
        known = f"The data hold the outcome of {listing(names[is_known])} at all these times."
        timeless = (
            f"The data give no time for {listing(names[is_timeless])}, so the curve does not use "
            "the survival until the last visit."
        )
        return [Diagnosis("known_outcome", known, remedy)] * bool(is_known.any()) + [
            Diagnosis("no_time_survived", timeless, remedy)
        ] * bool(is_timeless.any())

    def _lasting(self, times: Array, draws: Params) -> Array:
        """(draw, unit, curve, time). The mixture weighs each component by its responsibility."""
        within = np.clip(times[:, None], self.low, self.high)
        at = np.vstack([self.low, self.high, within])
        first, last, above = np.split(_beyond(self.of_time, self.predictors, at, draws), [1, 2], 2)
        curves = ((above - last) / (first - last + 1e-300)).clip(0, 1)
        curves = np.where(times[:, None] <= self.low, 1.0, curves) * (times[:, None] < self.high)
        shares = self.whole.infer_each(self.seen, draws).responsibilities[:, :, None]
        mixture = (curves * shares).sum(axis=1, keepdims=True) / shares.sum(axis=1, keepdims=True)
        return np.moveaxis(np.hstack([curves, mixture]), 3, 1)

    def curves(self, times: Array, which: slice) -> Separable:
        def values(subjects: Subjects, at: Array, draws: Params) -> Array:
            pieces = batches(draws, self.whole.k * subjects.seen.n_rows * (2 + len(at)))
            return np.vstack([subjects._lasting(at, piece)[:, :, which] for piece in pieces])

        def point(position: int) -> Function:
            shape = len(self.low), len(range(self.whole.k + 1)[which]), len(times)
            unit, curve, time = np.unravel_index(position, shape)
            one = self.take(np.array([unit]))
            return lambda draws: values(one, times[[time]], draws)[:, 0, curve]

        return Separable(lambda d: values(self, times, d).reshape(count_draws(d), -1), point)
