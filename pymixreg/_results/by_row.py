"""What fits and posteriors can say of each row: its class, its prediction, and plots of them."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._arguments import Seed, generator, probability
from pymixreg._arrays import Array, Params
from pymixreg._data import simulated
from pymixreg._data.grid import grid, has_grid, main_predictor
from pymixreg._data.request import EVENT, MIXING, RANDOM, RESPONSE, UNTIL, base_of, owner_of
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._inference import groups, margins, predictions
from pymixreg._inference.centres import about_medians
from pymixreg._messages import listing
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._plots import diagnostics, figures, states
from pymixreg._plots.scene import Scene
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results import sequences
from pymixreg._results.new_rows import by_row, component_columns, encoded, in_memory
from pymixreg._results.proportions import Proportions
from pymixreg._results.reporting import UNREAD
from pymixreg._results.survival import Survival


class RowResult(Proportions, Survival):
    """A result that can speak of each row."""

    def responsibilities(
        self, data: Any = None, *, filtered: bool = False, by_group: bool = False
    ) -> pd.DataFrame:
        """Give each row's probability of belonging to each component, once its response is seen.

        The rows of one group share their probabilities, which rest on all the group's responses.

        Args:
            data: New rows, with their responses. By default, those of the fit.
            filtered: For a Markov chain, whether to use no later row. By default all the rows of
                the sequence are used.
            by_group: Give one row for each group, under its name.

        Returns:
            A frame with the index of the data and a column for each component.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), k=2).fit()
            >>> fit.responsibilities({"waiting": [55, 67, 80]})[0].round(2).tolist()
            [0.0, 0.58, 1.0]
        """
        if filtered:
            support.require(self._problem, "durations()", "filtered=True")
        if by_group:
            support.require(self._problem, "by_group")
            table = in_memory(self._problem, data, "by_group", response=True)
            firsts = np.unique(table.rows.by_row(np.arange(table.rows.n_units)), True)[1]
            return self._responsibilities_in(table).iloc[firsts].set_axis(table.group_names)
        if self._problem.spec.markov:
            kind = "filtered" if filtered else "smoothed"
            return sequences.probabilities(self._problem, data, self._draws, kind)
        if data is None and not self._problem.partitioned:
            return self._responsibilities_in(self._problem.table)
        function = partial(_responsibilities, self._problem.spec, self._draws)
        return by_row(self._problem, data, function, response=True)

    def _responsibilities_in(self, table: Table) -> pd.DataFrame:
        return _responsibilities(self._problem.spec, self._draws, table)

    def classify(
        self, data: Any = None, *, path: bool = False, by_group: bool = False
    ) -> pd.Series:
        """Assign each row to its most probable component. A tie goes to the lowest number.

        Args:
            data: New rows, with their responses. By default, those of the fit. A new group is
                classified by the rows that it has here, however few.
            path: For a Markov chain, give the most probable whole path, by Viterbi's algorithm. A
                posterior takes it at the mean of its parameters.
            by_group: Give one value for each group, under its name.

        Returns:
            The number of each row's component, under the index of the data.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), k=2).fit()
            >>> fit.classify({"waiting": [55, 80]}).tolist()
            [1, 0]
        """
        if by_group:
            support.require(self._problem, "by_group")
        if path:
            support.require(self._problem, "durations()", "path=True")
            return sequences.best_path(self._problem, data, self._draws)
        chances = self.responsibilities(data, by_group=by_group)
        return chances.idxmax(axis=1).astype(int).rename("component")

    def predict(
        self, data: Any = None, by_component: bool = False, *, by_group: bool = False
    ) -> Any:
        """Predict the response. Unless `by_group` is set, no observed response is looked at.

        A Markov chain is the exception: it looks one step ahead, from the earlier responses.

        Args:
            data: New rows. By default, those of the fit.
            by_component: Give each component's mean, and not the average over the components.
            by_group: Use what the responses of a row's group tell of its component and of its
                random effects. If the group has responses in `data`, those are used, and the rows
                to be forecast leave the response missing. Otherwise its responses in the fit are.

        Returns:
            A Series, or a frame with a column for each component or response. A binomial gives
            the probability of success, and an ordinal response that of each level.

        Examples:
            >>> import pymixreg as pmr
            >>> chicks = pmr.datasets.load("chicks")
            >>> fit = pmr.Mixture("weight ~ day", chicks, k=1, group="chick", random="~ day").fit()
            >>> later = {"chick": [1, 35], "day": [22, 22]}
            >>> fit.predict(later).round().tolist()
            [215.0, 215.0]
            >>> fit.predict(later, by_group=True).round().tolist()
            [199.0, 383.0]
        """
        found = self._predict(data, by_component, by_group)
        warn([*self._about_means, *(_about_gaps(found) if self._problem.by_response else ())])
        return found

    def _predict_rows(self, data: Any, by_component: bool) -> Any:
        """Predict each row from its own predictors alone."""
        draws = self._draws if by_component else self._all_draws
        function = partial(_predictions, self._problem.spec, draws, by_component)
        return by_row(self._problem, data, function, proportions=not by_component)

    def _predict(self, data: Any, by_component: bool, by_group: bool) -> Any:
        if not (by_group or self._problem.spec.markov):
            return self._predict_rows(data, by_component)
        draws = self._draws if by_component else self._all_draws
        if not by_group:
            if by_component:
                return _predictions(
                    self._problem.spec, draws, True, sequences.predictable(self._problem, data)
                )
            table, values = sequences.one_step_ahead(self._problem, data, draws)
            return _labelled(self._problem.spec, values, False, table)
        support.require(self._problem, "by_group")
        table, values, diagnoses = groups.predict(self._problem, data, draws, by_component)
        warn(diagnoses)
        return _labelled(self._problem.spec, values, by_component, table)

    def random_effects(self, data: Any = None, by_component: bool = False) -> pd.DataFrame:
        """Predict each group's random effects: how its own line departs from its component's.

        Within a component they are the best linear unbiased predictions (Laird and Ware, 1982).
        A posterior averages them over its draws.

        Args:
            data: The rows of new groups, with their responses. By default, those of the fit.
            by_component: Give the effects that the group would have in each component. By default
                these are averaged, with the group's responsibilities as weights.

        Returns:
            A frame with a row for each group, and a column for each term of `random` or for each
            component and term. With a list of formulas, the columns also name the response.

        Examples:
            >>> import pymixreg as pmr
            >>> chicks = pmr.datasets.load("chicks")
            >>> fit = pmr.Mixture("weight ~ day", chicks, k=1, group="chick", random="~ day").fit()
            >>> fit.random_effects().loc[35].round(1).to_dict()
            {'Intercept': -25.4, 'day': 8.8}
        """
        problem = self._problem
        support.require(problem, "random_effects()")
        table = problem.table if data is None else encoded(problem, data, response=True)
        values = groups.random_effects(problem.spec, table, self._draws, by_component)
        designs = {p: each for p, each in table.encoder.designs.items() if base_of(p) == RANDOM}
        cells = [
            (j, owner_of(p), t)
            for j in range(self.k if by_component else 1)
            for p, each in designs.items()
            for t in each.terms
        ]
        terms = pd.MultiIndex.from_tuples(cells, names=["component", "response", "random_term"])
        terms = terms.droplevel(
            ["component"] * (not by_component) + ["response"] * (not problem.by_response)
        )
        return pd.DataFrame(values.reshape(len(terms), -1).T, table.group_names, terms)

    def _table_to_simulate(self, data: Any) -> Table:
        support.require(self._problem, "Drawing responses")
        if data is None:
            support.require(self._problem, "Simulating")
            return self._problem.table
        if not self._problem.has_rows and self._problem.table.encoder.plan.columns_for(
            [EVENT, UNTIL]
        ):
            raise ValueError(
                "Drawing times of censoring needs the rows of the fit, and the result was saved "
                "with data=False. Save it again with its data."
            )
        return encoded(self._problem, data, design=True)

    def simulate(self, data: Any = None, *, random_seed: Seed = None) -> pd.DataFrame:
        """Draw a data set like the fit's own, or at new rows.

        A posterior takes one of its draws as the parameters. Whole-number weights become copies.
        Each group gets new random effects, and an item that was missing stays missing. With a list
        of formulas, a response that the data have in only some rows is drawn in those alone.

        Args:
            data: The rows at which to draw responses. By default, those of the fit.
            random_seed: A number or a NumPy generator, which makes the draw repeatable.

        Returns:
            The columns that the model uses, with new responses, and each row's true `component`.

        Examples:
            >>> import pymixreg as pmr
            >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"), k=2).fit()
            >>> list(fit.simulate(random_seed=0).columns)
            ['waiting', 'component']
        """
        rng, table = generator(random_seed), self._table_to_simulate(data)
        params = select_draws(self._all_draws, int(rng.integers(count_draws(self._all_draws))))
        copies = (
            table if data is None else _with_given_gaps(self._problem, table, data)
        ).expanded()
        rows, labels = self._problem.spec.simulate(copies.rows, params, rng)
        frame, diagnoses = simulated.frame_of(table, copies, rows, labels)
        warn(diagnoses)
        return frame

    def forecast(self, future: Any, prob: float = 0.95) -> pd.DataFrame:
        """Continue each sequence of a Markov chain beyond its last row.

        A fit takes its estimates as known. A posterior's intervals include their uncertainty.

        Args:
            future: A number of steps; or a frame of the coming rows' predictors, with the column
                of their sequence if the model has one.
            prob: The level of the intervals.

        Returns:
            A row for each sequence and `step`, from 1. The columns are each component's
            probability, as `probability[0]` and so on. For one numeric response, `estimate`,
            `lower` and `upper` are the mean and the equal-tailed interval of a new response.

        Examples:
            >>> import pymixreg as pmr
            >>> rates, chain = pmr.datasets.load("fedfunds"), pmr.mixing.Markov()
            >>> model = pmr.Mixture("fedfunds ~ 1", rates, shared=["sigma"], mixing=chain)
            >>> model.fit().forecast(2)["probability[1]"].round(3).tolist()
            [0.018, 0.035]
        """
        support.require(self._problem, "forecast()")
        warn(self._about_means)
        return sequences.forecast(self._problem, future, self._draws, probability("prob", prob))

    def plot_states(self, ax: OptionalAxes = None, *, prob: float = 0.95) -> Axes:
        """Plot the series of a Markov chain, with each component's probability beneath it.

        Up to twenty sequences follow one another. More are a panel, and the figure then shows each
        state's share of them in each wave.

        Args:
            ax: Where to draw.
            prob: The level of a posterior's bands around the probabilities.

        Returns:
            The axes.
        """
        problem, level = self._problem, probability("prob", prob)
        support.require(problem, "forecast()", "plot_states()")
        return states.draw(Scene(problem, self._draws, level, np.asarray), ax)

    def plot_proportions(
        self,
        ax: OptionalAxes = None,
        *,
        x: Hashable | None = None,
        prob: float | None = 0.95,
        at: Mapping[Hashable, Any] | None = None,
        interval: str = "auto",
    ) -> Axes:
        """Plot the proportions against a predictor, with their bands.

        Args:
            ax: Where to draw.
            x: The column for the horizontal axis. By default it is the first numeric predictor of
                the proportions.
            prob: The level of the bands, or None for no bands.
            at: Values at which to hold the other predictors, as in `{"age": 70}`. By default
                numbers are at their median, and factors at their first level.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            The axes.
        """
        problem, table = self._problem, self._problem.table
        support.require(problem, "plot_proportions()")
        x, plan = main_predictor(table, x, mixing=True, at=at), table.encoder.plan
        # Against a predictor of the means alone, the proportions are level.
        parts = [MIXING, *(() if x in plan.mixing_predictors else plan.request.mean_parts)]
        points = grid(table, x, at, parts)

        def shares(draws: Params) -> Array:
            each = predictions.proportions_by_draw(problem.spec, points.rows, draws)
            return each.reshape(len(each), -1)

        level = UNREAD if prob is None else self._level(prob, interval)
        values = self._probabilities(shares, level)[: 1 if prob is None else 3]
        caption = self._caption(level, "bands")
        by_component = values.reshape(len(values), self.k, -1)
        return diagnostics.proportions(ax, points, x, by_component, self._names, caption)

    def plot_trajectories(
        self,
        ax: OptionalAxes = None,
        *,
        x: Hashable | None = None,
        prob: float | None = 0.95,
        at: Mapping[Hashable, Any] | None = None,
        interval: str = "auto",
    ) -> Axes:
        """Plot a thin line for each group, in its class's colour, under the classes' means.

        Of more than a thousand groups, a random thousand or so are drawn. For counts, ratings and
        yes-or-no answers, each class's observed mean at each time takes the place of those lines.

        Args:
            ax: Where to draw.
            x: The column for the horizontal axis. By default it is the first numeric predictor.
            prob: The level of the bands around the means, or None for no bands.
            at: Values at which to hold the other predictors, as in `{"age": 70}`. By default
                numbers are at their median, and each level of a factor has its own line.
            interval: For a fit, `"auto"`, `"wald"` or `"profile"`, as in `Fit.summary`.

        Returns:
            The axes.
        """
        problem, table = self._problem, self._problem.table
        support.require(problem, "plot_trajectories()")
        if (x := main_predictor(table, x, at=at)) is None:
            raise ValueError("plot_trajectories() needs a predictor, such as time, in the formula.")

        level = UNREAD if prob is None else self._level(prob, interval)

        def band(rows: Rows) -> Array:
            if prob is None or not has_grid(table):
                return predictions.means(problem.spec, rows, self._draws, True)[0][None]
            warn(self._about_means)
            return np.array(self._band(level, False, rows))

        caption = f"Each class's mean, with its {100 * level.prob:g}% band"
        scene = Scene(problem, self._draws, level.prob, band, x, caption=caption, at=at)
        return figures.trajectories(scene, ax)

    def plot_rootogram(self, ax: OptionalAxes = None) -> Axes:
        """Check a model of counts with a hanging rootogram (Kleiber and Zeileis, 2016).

        The observed frequency of each count hangs from the expected one, on the scale of square
        roots. A bar that ends below zero marks a count that is commoner than the model allows.

        Args:
            ax: Where to draw.

        Returns:
            The axes.
        """
        found = margins.frequencies(self._problem, self._draws)
        return diagnostics.rootogram(ax, self._problem.table, self._names, *found)


def _with_given_gaps(problem: Problem, table: Table, data: Any) -> Table:
    """Of several responses, one that new data give in only some rows is drawn in those alone."""
    frame, y = problem.new_frame(data)[table.kept], table.rows.y.copy()
    for position, own in enumerate(table.encoder.plan.members.values()):
        given = [name for name in own.columns_for([RESPONSE, UNTIL]) if name in frame]
        has_one = frame[given].notna().any(axis=1).to_numpy()
        if own.request.of_group:
            has_one = table.rows.by_row(table.rows.by_block(has_one) > 0)
        if has_one.any():
            y[position, ~has_one] = np.nan
    return replace(table, rows=replace(table.rows, y=y))


def _about_gaps(predicted: pd.DataFrame) -> list[Diagnosis]:
    if not (has_gap := predicted.isna().any(axis=1).to_numpy()).any():
        return []
    message = "Some responses are predicted as NaN, since their predictors are missing"
    remedy = "response(name).predict() has only the rows that it can predict."
    return [
        Diagnosis(
            "responses_left_out", f"{message}, in row {listing(predicted.index[has_gap])}.", remedy
        )
    ]


def _responsibilities(spec: Specification, draws: Params, table: Table) -> pd.DataFrame:
    return component_columns(predictions.responsibilities(spec, table.rows, draws), table)


def _predictions(spec: Specification, draws: Params, by_component: bool, table: Table) -> Any:
    values, has_medians = predictions.means(
        spec, table.rows, draws, by_component, spec.components.prediction
    )
    warn(about_medians(has_medians, "some predictions"))
    return _labelled(spec, values, by_component, table)


def _labelled(spec: Specification, values: Array, by_component: bool, table: Table) -> Any:
    response = table.encoder.response
    if values.ndim == 1:
        return pd.Series(values, table.index, name=response.names[0])
    if by_component and values.ndim == 2:
        return component_columns(values, table).drop(
            columns=list(spec.components.traits.without_mean)
        )
    if not by_component:
        return pd.DataFrame(values.T, table.index, response.predicted)
    frames = {
        j: pd.DataFrame(each.T, table.index, response.predicted) for j, each in enumerate(values)
    }
    return pd.concat(frames, axis=1, names=["component"])
