"""Draws from the priors alone."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pymixreg._arguments import Seed, probability
from pymixreg._arrays import Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import warn
from pymixreg._messages import counted
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import count_draws
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._results.base import summary_of_draws
from pymixreg._results.posterior_draws import PosteriorDraws
from pymixreg._results.printing import Line, Printable, describe


class _Draws(PosteriorDraws):
    """The methods of a posterior, of which only some make sense for a prior."""

    _interval = "prior"

    def __init__(self, problem: Problem, draws: Params) -> None:
        self._problem, self._given = problem, draws
        self._statistics = {"mode": np.zeros((1, count_draws(draws)), dtype=int)}

    @property
    def _draws(self) -> Params:
        return self._given

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        frame, diagnoses = summary_of_draws(self._problem, self._draws, probability("prob", prob))
        warn(diagnoses)
        return frame

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        frame, diagnoses = summary_of_draws(self._problem, self._draws, 0.95)
        line = f"{counted(count_draws(self._draws), 'draw')} from the prior."
        return [*describe(self._problem), line, *diagnoses], frame

    def _plot(
        self, ax: OptionalAxes, prob: float, band: Callable[[Rows], Any], **more: Any
    ) -> Axes:
        return super()._plot(ax, prob, band, is_prior=True, **more)

    def _to_record(self, data: bool) -> NoReturn:
        raise NotImplementedError


class PriorSample(Printable):
    """The result of `Mixture.sample_prior`. Its methods are those of a `Posterior`."""

    def __init__(self, problem: Problem, draws: Params) -> None:  # noqa: DOC101, DOC103
        self._inner = _Draws(problem, draws)

    @property
    def params(self) -> xr.Dataset:
        """The draws, by `chain` and `draw`. There is one chain."""
        return self._inner.params

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, as the group `prior`, with `observed_data`."""
        from pymixreg._compat.arviz import inference_data

        observed = self._inner._responses(self._inner._problem.table)
        return inference_data({"prior": self.params, "observed_data": observed})

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's prior mean as `estimate`, its `sd` and its highest-density interval.

        Args:
            prob: The level of the intervals.

        Returns:
            One row for each number in `params`.
        """
        return self._inner.summary(prob)

    def bands(
        self, data: Any = None, prob: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Equal-tailed bands for each component's mean, before the responses are seen.

        Args:
            data: Where to evaluate them. By default, a grid along the first numeric predictor.
            prob: Their level.
            simultaneous: Whether each band is to hold that share of whole lines.

        Returns:
            The predictors, `component`, `estimate`, `lower` and `upper`.
        """
        return self._inner.bands(data, prob, simultaneous)

    def plot(
        self,
        ax: OptionalAxes = None,
        *,
        x: Hashable | None = None,
        prob: float = 0.95,
        at: Mapping[Hashable, Any] | None = None,
    ) -> Axes:
        """Plot the prior's bands over the data. The view ends at twice the data's range from them.

        Args:
            ax: Where to draw. By default, a new figure.
            x: The predictor on the horizontal axis. By default, the first numeric one.
            prob: The level of the bands.
            at: Values at which to hold the other predictors, as in `{"age": 70}`. By default
                numbers are at their median, and each level of a factor has its own line.

        Returns:
            The axes.
        """
        return self._inner.plot(ax, x=x, prob=prob, at=at)

    def predictive(
        self, data: Any = None, *, draws: int | None = None, random_seed: Seed = None
    ) -> xr.DataArray:
        """Draw responses from the prior predictive distribution.

        Args:
            data: The rows at which to draw them. By default, those of the model.
            draws: How many sets of responses. By default, one for each draw of the parameters.
            random_seed: A number or a NumPy generator, which makes the draws repeatable.

        Returns:
            The responses by `draw` and `row`, and by `column` if a row has several.
        """
        return self._inner.predictive(data, draws=draws, random_seed=random_seed)

    def plot_predictive(
        self, ax: OptionalAxes = None, *, draws: int = 50, random_seed: Seed = None
    ) -> Axes:
        """Plot the response's distribution among those of data that the prior expects.

        Args:
            ax: Where to draw. By default, a new figure.
            draws: How many data sets to draw.
            random_seed: For those.

        Returns:
            The axes.
        """
        return self._inner.plot_predictive(ax, draws=draws, random_seed=random_seed)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        return self._inner._report()
