"""Each row's chances of being in each component, before its response is seen."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arrays import Array, Params
from pymixreg._data.limits import require_room
from pymixreg._data.table import Table
from pymixreg._diagnoses import warn
from pymixreg._inference import predictions, states
from pymixreg._inference.margins import ungrouped
from pymixreg._inference.numbers import Function
from pymixreg._model import support
from pymixreg._model.specification import Specification
from pymixreg._parameters.constraints import interval_of_probability
from pymixreg._parameters.layout import PAIRS, count_draws
from pymixreg._results import sequences
from pymixreg._results.base import Result
from pymixreg._results.new_rows import by_row, component_columns, crossed, in_memory
from pymixreg._results.reporting import COLUMNS, Level


class Proportions(Result):
    def proportions(self, data: Any = None, prob: float | None = None) -> pd.DataFrame:
        """Give each row's probability of belonging to each component, before its response is seen.

        These differ between rows only if `mixing` has predictors, or is a Markov chain. That
        looks one step ahead, from those earlier responses that the data have.

        Args:
            data: New rows, which need only those predictors. By default, the rows of the fit.
            prob: The level of intervals, if they are wanted.

        Returns:
            A frame with the index of the data and a column for each component. With `prob`, the
            `estimate`, `sd`, `lower` and `upper` of each row and `component`.

        Examples:
            >>> import pymixreg as pmr
            >>> family = [pmr.families.Censored("weibull", event="censrec"), pmr.families.Cured()]
            >>> bc = pmr.datasets.load("bc")
            >>> model = pmr.Mixture("recyrs ~ 1", bc, family=family, mixing="~ group")
            >>> model.fit().proportions({"group": ["Good"]}, 0.95).loc[0, 1].round(2).tolist()
            [0.67, 0.04, 0.58, 0.75]
        """
        problem, spec = self._problem, self._problem.spec
        if prob is None and spec.markov:
            return sequences.probabilities(problem, data, self._central_draws, "predicted")
        if prob is None:
            function = partial(_proportions, spec, self._central_draws)
            return by_row(problem, data, function, predictors=False)
        level, components = self._level(prob), pd.RangeIndex(self.k, name="component")
        if spec.markov:
            timeline, seen = sequences.evidence(problem, data, False)

            def predicted(draws: Params) -> Array:
                return states.probabilities(spec, seen, timeline.steps, draws, "predicted").mT

            index = crossed(timeline.frame.index, components)
            return self._table_by_row(predicted, timeline.step, index, level)
        table = in_memory(problem, data, "proportions(prob=...)", predictors=False)
        rows = ungrouped(table.rows)
        firsts, kinds = distinct_columns(rows.Z, rows.n_rows)

        def shares(draws: Params) -> Array:
            return predictions.proportions_by_draw(spec, rows.take(firsts), draws).mT

        return self._table_by_row(shares, kinds, crossed(table.index, components), level)

    def transition_probabilities(self, data: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """Give the probability of each move of a Markov chain, at some rows' predictors.

        Args:
            data: Rows with the predictors of the transitions. By default, those rows of the fit
                that a move enters.
            prob: The level of the intervals.

        Returns:
            `estimate`, `sd`, `lower` and `upper` for each row, and each move from `component` to
            `component_2`.

        Examples:
            >>> import pymixreg as pmr
            >>> rates, chain = pmr.datasets.load("fedfunds")[4:], pmr.mixing.Markov("~ inf")
            >>> fit = pmr.Mixture("fedfunds ~ 1", rates, shared=["sigma"], mixing=chain).fit()
            >>> fit.transition_probabilities({"inf": [2, 8]}).shape
            (8, 4)
        """
        problem, level = self._problem, self._level(prob)
        support.require(problem, "transition_probabilities()")
        assert problem.spec.markov is not None
        transitions = problem.spec.markov.transitions
        index, Z = sequences.entered_rows(problem, data)
        firsts, kinds = distinct_columns(Z, len(index))

        def matrices(draws: Params) -> Array:
            at = None if Z is None else Z[:, firsts]
            return np.asarray(transitions.matrices(draws[transitions.name], at))

        states = (pd.RangeIndex(self.k, name=name) for name in ("component", PAIRS))
        return self._table_by_row(matrices, kinds, crossed(index, *states), level)

    def _table_by_row(
        self, function: Function, kinds: Array, index: pd.Index, level: Level
    ) -> pd.DataFrame:
        """The function gives (draw, kind, ...) probabilities, and each row is of one kind."""
        n_cells = len(index) // len(kinds)
        require_room(
            2 * count_draws(self._draws) * (kinds.max() + 1) * n_cells, "data", "Give fewer rows."
        )
        columns = self._summarise_probabilities(
            lambda draws: function(draws).reshape(count_draws(draws), -1),
            self._draws,
            level,
            interval_of_probability,
        )
        warn(self._about_errors)
        values = columns.reshape(len(COLUMNS), -1, n_cells)[:, kinds].reshape(len(COLUMNS), -1)
        return pd.DataFrame(values.T, index, COLUMNS)


def distinct_columns(Z: Array | None, n_rows: int) -> tuple[Array, Array]:
    """A row for each value of some (term, row) predictors, and which of those each row is like."""
    _, firsts, kinds = np.unique(np.zeros((1, n_rows)) if Z is None else Z, True, True, axis=1)
    return firsts, kinds.ravel()


def _proportions(spec: Specification, draws: Params, table: Table) -> pd.DataFrame:
    return component_columns(predictions.proportions(spec, table.rows, draws), table)
