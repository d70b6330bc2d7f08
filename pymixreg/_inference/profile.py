"""The profile likelihood of any number that depends on the parameters.

From an optimum, the number is moved outwards in steps, and the likelihood is maximised with it
held. The hold is a constraint on the free coordinates, so it serves a mean proportion, a point on
a line or the user's own function as well as a coefficient.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._em import verdicts
from pymixreg._em.estimate import Estimate
from pymixreg._em.optima import Optimum
from pymixreg._inference import covariance as theory
from pymixreg._inference.calibration import Calibration, Samples, count_rows
from pymixreg._inference.held_maxima import Point, Surface
from pymixreg._inference.numbers import Number, Numbers
from pymixreg._model.relabelling import Labelling

_PURPOSE = "A profile interval"
_MOST_STEPS = 60
"""Towards one end. An end is usually found in three, so this only ends a failure."""
_FARTHEST = 45.0
"""In free coordinates. An end that is not reached within this distance does not exist."""
_NEAR = 0.01
"""In the root of the deviance. From this near, one step of Newton's method gives the end."""
_FINEST = 0.01
"""In standard errors: how closely the last admissible maximum is located."""
_VAST_DEVIANCE = 200.0
"""No p-value beyond this matters, so the profile is not followed farther."""


def obstacle(estimate: Estimate) -> str | None:
    """Why a fit has no profile likelihood, if it has none."""
    problem = estimate.problem
    if reason := theory.obstacle_to_maximum(estimate, _PURPOSE):
        return reason
    if problem.spec.collapsed(problem.table.rows, estimate.params).any():
        return (
            f"{_PURPOSE} needs a proper maximum, but a component has collapsed onto tied rows. "
            "Model those rows apart, as the warning of the fit says."
        )
    if (
        count_rows(problem) < problem.spec.layout.size
        and not problem.spec.components.traits.discrete
    ):
        return f"{_PURPOSE} needs more rows than parameters."
    return None


class _State(Enum):
    INSIDE = auto()
    AT_THE_EDGE = auto()
    """The number can go on to the end of its range at no further cost."""
    LOST = auto()
    """There is no maximum, or it is degenerate, or its components have changed places."""


@dataclass(frozen=True, eq=False)
class Profile:
    """It needs a fit for which there is no `obstacle`."""

    estimate: Estimate

    def calibration(self, numbers: Numbers) -> Calibration:
        with np.errstate(all="ignore"):
            return self._samples.calibration(numbers.on_links(self.peaks(1.0)[0].top.free)[1])

    @cached_property
    def _samples(self) -> Samples:
        return Samples.of(self.estimate, theory.covariance(self.estimate, "observed").free)

    @cached_property
    def surface(self) -> Surface:
        problem = self.estimate.problem
        return Surface(problem, bool(problem.spec.components.held_by_bounds(self.estimate.params)))

    @cached_property
    def labelling(self) -> Labelling:
        problem = self.estimate.problem
        return Labelling.of(problem.spec, problem.table.rows, self.estimate.params)

    def deviance(self, point: Point | Optimum) -> float:
        loglik = point.loglik if isinstance(point, Point) else point.objective
        return max(2 * (self.estimate.solution.best.objective - loglik), 1e-12)

    def peaks(self, limit: float) -> list["Peak"]:
        """The optima whose deviance is under a limit, with the fit's own first."""
        optima = [each for each in self.estimate.solution.kept if self.deviance(each) < limit]
        for optimum in optima[len(self._peaks) :]:
            self._peaks.append(self._peak(optimum))
        return self._peaks[: len(optima)]

    @cached_property
    def _peaks(self) -> list["Peak"]:
        return []

    def _peak(self, optimum: Optimum) -> "Peak":
        estimate, surface = self.estimate, self.surface
        matched = replace(optimum, free=self.labelling.apply(optimum.free[None])[0])
        there = replace(estimate, solution=replace(estimate.solution, optima=(matched,)))
        covariance = theory.covariance(there, "observed")
        # Where the data give no curvature, the first steps are of about one free unit.
        inverse = covariance.free + np.diag(1.0 * covariance.held)
        inverse += covariance.flat @ covariance.flat.T
        # A probability of 1 - 1e-12 is brought to where its logit can still be computed.
        nearer = np.where(covariance.held, np.clip(there.free, -16, 16), there.free)
        free = nearer if surface(nearer)[0] > surface(there.free)[0] - 1e-3 else there.free
        spec, rows = estimate.problem.spec, estimate.problem.table.rows
        members = verdicts.memberships(spec, rows, there.params)
        narrow = verdicts.narrow_components(spec, rows, there.params, members)
        ratios = {each.component: each.ratio for each in narrow}
        return Peak(self, Point(free, *surface(free), inverse), ratios)


@dataclass(frozen=True, eq=False)
class Peak:
    """One optimum, from which the profile is followed."""

    profile: Profile
    top: Point
    narrow_ratios: dict[int, float]
    """The relative widths of the components that are narrow here, and were judged to be real."""

    def reach(self, number: Number, sign: int, limit: float) -> float:
        """How far the number can move on the scale of its link, until the deviance is `limit`."""
        profile, (start, slope) = self.profile, number.value_and_slope(self.top.free)
        error, goal = np.sqrt(slope @ self.top.inverse @ slope), np.sqrt(limit)
        unit = float(np.linalg.norm(slope))
        inside, near, far = self.top, 0.0, np.inf
        stride = trial = min(0.6 * goal * error, unit)
        for _ in range(_MOST_STEPS):
            point, state = self._step(number, start + sign * trial, inside, sign)
            root = np.sqrt(profile.deviance(point))
            rate = 0.0 if state is _State.LOST else -sign * point.multiplier / root
            guess = trial + (goal - root) / rate if rate > 0 else np.nan
            if abs(goal - root) < _NEAR and abs(guess - trial) < 0.1 * error:
                return float(guess)
            if state is not _State.LOST and root < goal:
                if state is _State.AT_THE_EDGE or trial > _FARTHEST * unit:
                    return np.inf
                inside, stride, near = point, max(trial - near, stride / 2), trial
                far = far if far > near else np.inf
            elif trial - near < _FINEST * min(error, unit):
                if state is _State.LOST:
                    return self._reach_beyond(number, sign, limit, inside)
                return float(near)
            else:
                far = trial
            if np.isinf(far):
                trial = near + float(np.fmin(guess - near, 2 * stride))
            elif far - near < _FINEST * min(error, unit):
                # A long step may have lost the maximum, so the far side is tried again from here.
                trial = far
            else:
                trial = guess if near < guess < far else (near + far) / 2
        return np.inf if np.isinf(far) else float(far)

    def _reach_beyond(self, number: Number, sign: int, limit: float, last: Point) -> float:
        """Where the maximum is lost, the profile goes on as the parabola through its last point."""
        start, slope = number.value_and_slope(self.top.free)
        shift, rise = self._chord(slope * sign, last)
        shift = shift * np.sqrt((limit - self.profile.deviance(self.top)) / rise)
        if not np.abs(shift).max() < _FARTHEST:
            return np.inf
        ends = [number.value_and_slope(free)[0] for free in (last.free, self.top.free + shift)]
        return float(np.fmax.reduce(sign * (np.array(ends) - start)))

    def _chord(self, slope: Array, last: Point) -> tuple[Array, float]:
        """The shift from the top to a point, and the rise in deviance; Wald's if it is the top."""
        if last is self.top:
            shift = self.top.inverse @ slope
            return shift / np.sqrt(shift @ slope), 1.0
        rise = self.profile.deviance(last) - self.profile.deviance(self.top)
        return last.free - self.top.free, max(rise, 1e-12)

    def deviance_at_zero(self, number: Number) -> float:
        """The greatest deviance on the way to zero, so that a test agrees with the intervals."""
        profile, (start, slope) = self.profile, number.value_and_slope(self.top.free)
        sign, distance = -1 if start > 0 else 1, abs(start)
        scale = min(np.sqrt(slope @ self.top.inverse @ slope), float(np.linalg.norm(slope)))
        inside, near, stride, highest = self.top, 0.0, scale, profile.deviance(self.top)
        for _ in range(_MOST_STEPS):
            trial = min(near + stride, distance)
            point, state = self._step(number, start + sign * trial, inside, sign)
            if state is _State.LOST:
                stride /= 4
            else:
                inside, near, stride = point, trial, 2 * stride
                highest = max(highest, profile.deviance(point))
            if near == distance or state is _State.AT_THE_EDGE:
                return highest
            if stride < _FINEST * scale or highest > _VAST_DEVIANCE:
                break
        shift, rise = self._chord(slope * sign, inside)
        stretch = distance / (near or abs(slope @ shift))
        return float(max(highest, profile.deviance(self.top) + rise * stretch**2))

    def _step(self, number: Number, target: float, start: Point, sign: int) -> tuple[Point, _State]:
        point = self.profile.surface.maximum(number, target, start)
        if point is None:
            return start, _State.LOST
        return point, self._state(number, point, sign)

    def _state(self, number: Number, point: Point, sign: int) -> _State:
        problem = self.profile.estimate.problem
        spec, rows = problem.spec, problem.table.rows
        params = spec.layout.unpack(point.free)
        members = verdicts.memberships(spec, rows, params)
        verdict = verdicts.degeneracy(spec, rows, params, members)
        if verdict == verdicts.EMPTIED:
            is_free = self._follows(number, point, int(members.sum(axis=1).argmin()))
            return _State.AT_THE_EDGE if is_free else _State.INSIDE
        if verdict or self._is_spurious(params, members) or self._has_switched(number, point):
            return _State.LOST
        return _State.AT_THE_EDGE if number.is_at_edge(params, sign) else _State.INSIDE

    def _follows(self, number: Number, point: Point, j: int) -> bool:
        """Whether the number still moves with the parameters that only component j has."""
        slope, layout = (
            number.value_and_slope(point.free)[1],
            self.profile.estimate.problem.spec.layout,
        )
        is_own = layout.owners(layout.parameters) == j
        return bool(np.linalg.norm(slope[is_own]) > 0.01 * np.linalg.norm(slope))

    def _is_spurious(self, params: Params, members: Array) -> bool:
        """A verdict takes a fit, so it is sought only where a component has narrowed further."""
        problem = self.profile.estimate.problem
        narrow = verdicts.narrow_components(problem.spec, problem.table.rows, params, members)
        if all(each.ratio > self.narrow_ratios.get(each.component, np.inf) / 2 for each in narrow):
            return False
        return verdicts.judge(problem.spec, problem.table.rows, params) is not None

    def _has_switched(self, number: Number, point: Point) -> bool:
        """Whether the components have changed places in a way that matters to this number."""
        spec = self.profile.estimate.problem.spec
        if not spec.log_relabellings:
            return False
        order = self.profile.labelling.orders(spec.layout.unpack(point.free[None]))[0]
        if (order == np.arange(spec.k)).all():
            return False
        value, slope = number.value_and_slope(point.free)
        relabelled = number.value_and_slope(spec.layout.permute(point.free, order))[0]
        return not abs(relabelled - value) < 1e-3 * np.linalg.norm(slope)
