"""When a fit's intervals come from the profile likelihood, and what it keeps of them."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from pymixreg._arguments import one_of, probability
from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.estimate import Estimate
from pymixreg._inference import profile, profile_intervals
from pymixreg._inference.covariance import Covariance
from pymixreg._inference.numbers import Function, FunctionValues, ShownNumbers
from pymixreg._parameters.links import Link
from pymixreg._results.base import Result
from pymixreg._results.reporting import Level

DEFAULT = Level(0.95)


class Profiled(Result):
    _estimate: Estimate
    _profile_tables: dict[Level, Array]
    """What `_profile_table` has given so far. A fit without rows has the one that was saved."""

    @abstractmethod
    def _covariance(self, kind: str | None, quiet: bool = False) -> Covariance: ...

    def _level(self, prob: float, interval: str = "auto", kind: str | None = None) -> Level:
        if one_of("interval", interval, ("auto", "wald", "profile")) == "profile":
            if kind in ("sandwich", "assigned"):
                raise ValueError(f"A profile interval trusts the likelihood, so it has no {kind}.")
            if reason := profile.obstacle(self._estimate):
                raise ValueError(reason)
        elif kind is not None:
            interval = "wald"
        return Level(probability("prob", prob), interval)

    def _caption(self, level: Level, what: str, simultaneous: bool = False) -> str:
        caption = super()._caption(level, what, simultaneous)
        return f"{caption}, from the profile likelihood" if self._profile_for(level) else caption

    @cached_property
    def _fewest_rows(self) -> float:
        return profile_intervals.fewest_rows(self._estimate)

    @cached_property
    def _wald_is_short(self) -> bool:
        return profile_intervals.wald_is_short(self._estimate, self._fewest_rows)

    @cached_property
    def _profile(self) -> profile.Profile | None:
        return None if profile.obstacle(self._estimate) else profile.Profile(self._estimate)

    def _profile_for(self, level: Level) -> profile.Profile | None:
        """The profile likelihood, if all the intervals that were asked for come from it."""
        estimate = self._estimate
        is_default = (
            level.method == "auto"
            and self._wald_is_short
            and profile_intervals.is_affordable(estimate, estimate.problem.spec.layout.size)
        )
        return self._profile if is_default or level.method == "profile" else None

    @property
    def _signed(self) -> Array:
        problem = self._problem
        return problem.flatten({name: c.signed for name, c in problem.constraints.items()})

    def _profile_table(self, level: Level, tests: bool) -> Array | None:
        """The lower and upper ends, and with `tests` z and p, by row of the summary.

        They are NaN where Wald's stand, and there is no table if all do.
        """
        table = self._profile_tables.get(level)
        has_no_error = np.isnan(self._covariance(None, quiet=True).errors)
        if table is None and (wanted := self._to_profile(level, has_no_error)).any():
            assert self._profile is not None
            numbers, flat = self._shown_numbers, self._estimate.flat
            limits = self._profile.calibration(numbers).threshold(level.prob)
            ends = profile_intervals.intervals(self._profile, numbers, limits, wanted)
            # A walk may begin a little inside an estimate that lies at the edge.
            table = np.array([np.minimum(ends[0], flat), np.maximum(ends[1], flat)])
        if table is None:
            return None
        if tests and len(table) == 2:
            table = np.vstack([table, self._tests(table, level)])
        self._profile_tables[level] = table
        return table

    @cached_property
    def _shown_numbers(self) -> ShownNumbers:
        return ShownNumbers(self._estimate)

    def _to_profile(self, level: Level, has_no_error: Array) -> Array:
        """Which of some numbers get profile intervals: all, or else those without Wald's."""
        if self._profile_for(level) is not None:
            return np.ones_like(has_no_error)
        is_affordable = profile_intervals.is_affordable(self._estimate, has_no_error.sum())
        if level.method == "auto" and has_no_error.any() and is_affordable and self._profile:
            return has_no_error.copy()
        return np.zeros_like(has_no_error)

    def _tests(self, ends: Array, level: Level) -> Array:
        assert self._profile is not None
        calibration = self._profile.calibration(self._shown_numbers)
        deviances = np.full(ends.shape[1], np.nan)
        tested = np.flatnonzero(self._signed & ~np.isnan(ends[0]))
        deviances[tested] = profile_intervals.agreeing(
            profile_intervals.deviances_at_zero(self._profile, self._shown_numbers, tested),
            ends[:, tested],
            calibration.threshold(level.prob)[tested],
        )
        z = np.sign(self._estimate.flat) * np.sqrt(calibration.statistic(deviances))
        return np.array([z, calibration.pvalue(deviances)])

    def _profile_ends(
        self, function: Function, level: Level, wald: Array, link: Link | None = None
    ) -> Array:
        """The (2, value) ends for a function, given Wald's. Values with a `link` lie on curves."""
        wanted = self._to_profile(level, np.isnan(wald).any(axis=0))
        if not wanted.any() or (likelihood := self._profile) is None:
            return wald
        numbers = FunctionValues(self._estimate, function, link)
        if self._problem.spec.integrated:
            # Integrated proportions are no parameters, and so have no profile.
            wanted &= ~numbers.read_row_means
        limits = likelihood.calibration(numbers).threshold(level.prob)
        ends = profile_intervals.intervals(likelihood, numbers, limits, wanted, link is not None)
        return np.where(np.isnan(ends), wald, ends)

    def _about_lost_profile(self, level: Level) -> list[Diagnosis]:
        was_profiled = DEFAULT in self._profile_tables and self._wald_is_short
        if self._problem.has_rows or level.method != "auto" or not was_profiled:
            return []
        message = (
            "These are Wald's intervals, which are too short for so few rows. Profile intervals "
            "need the rows, and the fit was saved with data=False."
        )
        return [Diagnosis("short_intervals", message, "Save it again with its data.")]

    def _about_intervals(self) -> str:
        table = self._profile_table(DEFAULT, tests=False)
        is_saved = not self._problem.has_rows and self._wald_is_short
        if table is not None and (is_saved or self._profile_for(DEFAULT)):
            return "The 95% intervals are from the profile likelihood."
        words = "The 95% intervals are Wald's"
        if table is not None:
            words += ", or from the profile likelihood where there is no standard error"
        if not self._wald_is_short:
            return f"{words}."
        advice = " Use summary(interval='profile')." if self._profile else ""
        few = f"the smallest component has only about {self._fewest_rows:.0f} rows"
        return f"{words}. They may be too short, since {few}.{advice}"
