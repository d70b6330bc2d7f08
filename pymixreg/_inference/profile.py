"""Intervals that invert the likelihood ratio.

From each optimum, one number at a time is moved outwards in steps, and the likelihood is maximised
with that number held. The hold is a constraint on the free coordinates, so it serves derived
numbers, such as a mean proportion or a covariance, as well as coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array
from pymixreg._em.estimate import Estimate
from pymixreg._em.verdicts import EMPTIED, judge
from pymixreg._inference import covariance as theory
from pymixreg._inference.held_maxima import Number, Point, Surface
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling
from pymixreg._parameters.links import IDENTITY, LOG, LOGIT

_PURPOSE = "A profile interval"
_MOST_STEPS = 60
"""Towards one end. An end is usually found in three, so this only ends a failure."""
_FARTHEST = 45.0
"""In free coordinates. An end that is not reached within this distance does not exist."""
_NEAR = 0.01
"""In the root of the deviance. From this near, one step of Newton's method gives the end."""
_FINEST = 0.01
"""In standard errors: how closely the last admissible maximum is located."""


def threshold(problem: Problem, prob: float) -> float:
    """The deviance at an interval's ends. For one normal regression it is exact."""
    if problem.spec.components.traits.discrete:
        return float(special.chdtri(1, 1 - prob))
    rows = problem.table.rows
    n = problem.source.total_weight if rows.group is None else rows.frequencies.sum()
    if (spare := n - problem.spec.layout.size) < 1:
        raise ValueError(f"{_PURPOSE} needs more rows than parameters.")
    return float(n * np.log1p(special.fdtri(1, spare, prob) / spare))


def intervals(estimate: Estimate, prob: float) -> Array:
    """The (2, shown number) ends. They are NaN for integrated proportions, which have none."""
    problem, spec = estimate.problem, estimate.problem.spec
    theory.require_maximum(estimate, _PURPOSE)
    rows = problem.table.rows
    if spec.collapsed(rows, estimate.params).any():
        raise ValueError(
            f"{_PURPOSE} needs a proper maximum, but a component has collapsed onto tied rows. "
            "Model those rows apart, as the warning of the fit says."
        )
    top, limit = estimate.solution.best.objective, threshold(problem, prob)
    labelling = Labelling.of(spec, rows, estimate.params)
    bounded = bool(spec.held_by_bounds(estimate.params))
    profile = _Profile(Surface(problem, bounded), labelling, top, limit)
    ends = []
    for optimum in (o for o in estimate.solution.kept if 2 * (top - o.objective) < limit):
        matched = replace(optimum, free=labelling.apply(optimum.free[None])[0])
        at = replace(estimate, solution=replace(estimate.solution, optima=(matched,)))
        with np.errstate(all="ignore"):
            ends.append(profile.around(at))
    lower, upper = np.swapaxes(ends, 0, 1)
    return np.array([lower.min(axis=0), upper.max(axis=0)])


@dataclass(frozen=True, eq=False)
class _Profile:
    surface: Surface
    labelling: Labelling
    top: float
    limit: float

    @property
    def problem(self) -> Problem:
        return self.surface.problem

    @cached_property
    def ranges(self) -> Array:
        """(2, shown number): what each one's Wald interval becomes when its error is infinite."""
        each = {
            name: c.interval(np.full(c.index.shape, 0.5), np.full(c.index.shape, np.inf))
            for name, c in self.problem.constraints.items()
        }
        return np.array([self.problem.flatten({n: e[i] for n, e in each.items()}) for i in (0, 1)])

    @cached_property
    def typical(self) -> Array:
        return theory.shown(self.problem, np.zeros((1, self.problem.spec.layout.size)))[0]

    def around(self, optimum: Estimate) -> Array:
        problem, found = self.problem, theory.covariance(optimum, "observed")
        # Where the data give no curvature, the first steps are of about one free unit.
        inverse = found.free + np.diag(1.0 * found.held) + found.flat @ found.flat.T
        free = self._off_the_edge(optimum.free, found.held)
        peak = Point(free, *self.surface(free), inverse)
        values, slopes = theory.shown(problem, free[None])[0], theory.shown_slopes(problem, free)
        elsewhere = free + np.random.default_rng(0).uniform(-0.1, 0.1, len(free))
        others = theory.shown(problem, elsewhere[None])[0]
        depends = (slopes != 0) | (theory.shown_slopes(problem, elsewhere) != 0)
        ends, known = np.array([optimum.flat, optimum.flat]), dict[bytes, float]()
        if problem.spec.integrated:
            ends[:, : problem.k] = np.nan
        for i in np.flatnonzero(slopes.any(axis=0)):
            low, high = self.ranges[:, i]
            link = IDENTITY if np.isinf(low) else LOG if np.isinf(high) else LOGIT
            start = link.apply(NUMPY, values[i])
            slope = slopes[:, i] * link.pull(values[i], np.ones(()))
            change = link.apply(NUMPY, others[i]) - start
            linear = bool(np.isclose(change, slope @ (elsewhere - free), 1e-7, 0))
            line = (slope, start - slope @ free) if linear else None
            number = Number(problem, int(i), link, line, np.eye(len(free))[depends[:, i]])
            for side, sign in enumerate((-1, 1)):
                # Shared numbers, and two proportions, move along one and the same path.
                path = np.r_[sign * slope, 0 if linear else i + 1].astype(np.float32) + 0.0
                if (key := path.tobytes()) not in known:
                    known[key] = self._reach(number, peak, sign)
                end = link.undo(NUMPY, start + sign * known[key])
                # The walk may begin a little inside an estimate that lies at the edge.
                ends[side, i] = (min, max)[side](end, ends[side, i])
        return ends

    def _off_the_edge(self, free: Array, held: Array) -> Array:
        """Bring a probability of 1 - 1e-12 to where its logit can still be computed."""
        nearer = np.where(held, np.clip(free, -16, 16), free)
        return nearer if self.surface(nearer)[0] > self.surface(free)[0] - 1e-3 else free

    def _reach(self, number: Number, peak: Point, sign: int) -> float:
        """How far the number can move on the scale of its link, until the deviance is too high."""
        start, slope = number.value_and_slope(peak.free)
        error, goal = np.sqrt(slope @ peak.inverse @ slope), np.sqrt(self.limit)
        unit = float(np.linalg.norm(slope))
        inside, near, far = peak, 0.0, np.inf
        stride = trial = min(0.6 * goal * error, unit)
        for _ in range(_MOST_STEPS):
            point = self.surface.maximum(number, start + sign * trial, inside)
            state = "failed" if point is None else self._state(number, point, sign)
            root = np.inf if point is None else np.sqrt(max(2 * (self.top - point.loglik), 1e-12))
            rate = 0.0 if point is None or state == "failed" else -sign * point.multiplier / root
            guess = trial + (goal - root) / rate if rate > 0 else np.nan
            if abs(goal - root) < _NEAR and abs(guess - trial) < 0.1 * error:
                return float(guess)
            if point is not None and state != "failed" and root < goal:
                if state == "at the edge" or trial > _FARTHEST * unit:
                    return np.inf
                inside, stride, near = point, max(trial - near, stride / 2), trial
                far = far if far > near else np.inf
            elif trial - near < _FINEST * min(error, unit):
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

    def _state(self, number: Number, point: Point, sign: int) -> str:
        """A maximum has "failed" if it is collapsed or spurious, or its labels have switched."""
        problem, spec, i = self.problem, self.problem.spec, number.position
        params = spec.layout.unpack(point.free)
        if (verdict := judge(spec, problem.table.rows, params)) is not None:
            return "at the edge" if verdict == EMPTIED else "failed"
        if spec.log_relabellings:
            order = self.labelling.orders(spec.layout.unpack(point.free[None]))[0]
            if (order != np.arange(spec.k)).any():
                return "failed"
        name, entry = problem.entries[i]
        if number.link is not IDENTITY and name in params:
            value = number.link.undo(NUMPY, number.value_and_slope(point.free)[0])
            outwards = sign * (value - self.typical[i]) > 0
            if outwards and problem.constraints[name].at_boundary(params[name])[entry]:
                return "at the edge"
        return "inside"
