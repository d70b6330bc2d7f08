"""Running many starts briefly, and finishing only the promising ones.

Most starts lead to a maximum that another reaches too, or to a poor one, and running to convergence
takes most of the time. So `Screen.best_of` gives every start a few iterations, and finishes the
runs from the highest downwards until enough have ended at maxima that are *retained*: not set aside
as collapsed or spurious by `verdicts.py`. Three further methods make new starts out of the best
maxima so far, and a last one improves a sample of large data. `search.py` calls them in turn.

A *state* is a free vector: the parameters in their unconstrained coordinates.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows, Source
from pymixreg._em import subsample
from pymixreg._em.fitting import run_on
from pymixreg._em.loop import FAILED, UNFINISHED, Run
from pymixreg._em.m_step import states_from
from pymixreg._em.optima import Optimum, alike, conclude, merged, ranked, retained, signatures
from pymixreg._em.starts.varied import draw_moves, other_shapes
from pymixreg._em.starts.weights import other_roles
from pymixreg._em.steps import Settings, run_briefly, runner
from pymixreg._model.specification import Specification

_BRIEF_ITERATIONS = 15
"""Each start gets so many before they are ranked. Fewer would rank slow winners too low."""
_BRIEF_TOLERANCE = 1e-4
"""In log-likelihood. A ranking needs no more digits."""
_OPENING_ITERATIONS = 4
"""Where passes are costly, the least promising runs pause after so many of their iterations."""
_MIN_ROWS_FOR_PAUSING = 1000
"""With fewer rows, a second call of each run would cost much of what is saved."""
_SHARE_CONTINUED = 0.2
"""The share of the runs that go on after their opening. `benchmarks/search.py` checks it."""
_MIN_CONTINUED = 5
"""Enough for two of them to agree on a maximum, as a confirmation needs."""
_RUNS_BEFORE_SETTLING = 40
"""After finishing so many runs, most of them set aside, a round settles for fewer optima."""
_OPTIMA_IN_OTHER_ROLES = 2
"""The best optima whose classes are tried in other components. Each order costs a start."""
_HOPELESS_GAP = 50.0
"""In log-likelihood. A brief run this far below the best does not catch it."""
_HOPELESS_GAP_A_ROW = 0.1
"""The same for each row, since in large data the gaps grow with n."""
_MIN_IMPROVEMENT = 0.01
"""In log-likelihood. A maximum that is higher by less is the same one, finished more closely."""


@dataclass(frozen=True, eq=False)
class Screen:
    spec: Specification
    rows: Rows
    """What EM runs on. A sample of large data may have weights that make it stand for them all."""
    settings: Settings
    unweighted: Rows
    """The same rows as a verdict counts them: without those weights."""
    keeps_lower: bool = True
    """Whether maxima below the best are wanted. If not, they are spared a verdict."""

    def far_below(self, optimum: Optimum) -> float:
        """The log-likelihood under which a fit is plainly worse than this one."""
        return optimum.objective - max(
            _HOPELESS_GAP, _HOPELESS_GAP_A_ROW * self.rows.frequencies.sum()
        )

    def best_of(
        self, states: Array, known: Sequence[Optimum], most: int, floor: float | None = None
    ) -> list[Optimum]:
        """Run each (start, coordinate) state briefly, and finish the highest runs.

        That ends when `most` have reached optima that are retained, or lie below one that is.

        It returns all the optima that these starts reached, ranked, with the retained ones first.
        One that is among the `known` is not judged again.

        With a `floor`, only an improvement is wanted. Runs that are still below it after their
        brief part are left out.
        """
        spec, settings = self.spec, self.settings
        n_brief = min(_BRIEF_ITERATIONS, settings.max_iter)
        runs = self._run_briefly(states, n_brief)
        finish = runner(spec, self.rows, replace(settings, max_iter=settings.max_iter - n_brief))

        optima: list[Optimum] = []
        logliks = np.array([-np.inf if run.status == FAILED else run.objective for run in runs])
        has_failed = ~np.isfinite(logliks)
        if has_failed.any():
            # All the runs that lost a component count as one optimum.
            emptied = conclude(spec, self.unweighted, settings.trim, runs[has_failed.argmax()])
            optima.append(replace(emptied, n_reached=int(has_failed.sum())))
        is_pending = ~has_failed & (logliks > (-np.inf if floor is None else floor))
        run_signatures = signatures(spec, np.nan_to_num([run.state for run in runs]))

        highest = max((each.objective for each in retained(known)), default=-np.inf)
        n_counted, seen = 0, list[float]()
        for n_finished in itertools.count():
            # However many collapsed runs stand at the top, the search goes on for a retained one.
            has_settled = n_finished >= _RUNS_BEFORE_SETTLING and highest > -np.inf
            if n_counted >= most or has_settled or not is_pending.any():
                break
            # The highest run is finished on behalf of all that have come to the same point.
            top = int(np.where(is_pending, logliks, -np.inf).argmax())
            is_twin = is_pending & alike(logliks, run_signatures, logliks[top], run_signatures[top])
            is_pending &= ~is_twin
            run = runs[top].followed_by(finish(runs[top].state))
            is_lower = run.status != FAILED and run.objective < highest - _MIN_IMPROVEMENT
            counts = is_lower
            if self.keeps_lower or not (is_lower and optima):
                end = conclude(spec, self.unweighted, settings.trim, run, [*optima, *known])
                optima = merged(spec, optima, replace(end, n_reached=int(is_twin.sum())))
                if end.verdict is None:
                    highest, counts = max(highest, end.objective), True
            # A repeat counts on every second turn, so that slow runs to one optimum end the search.
            is_repeat = any(abs(run.objective - each) < _MIN_IMPROVEMENT for each in seen)
            n_counted += counts and (not is_repeat or n_finished % 2)
            seen.append(run.objective)
        return ranked(optima)

    def _run_briefly(self, states: Array, n_iterations: int) -> list[Run]:
        """Where passes are costly, only the more promising runs go on after their opening.

        The others stay in the ranking, and are still finished if all above them are set aside.
        """
        if self.rows.n_rows < _MIN_ROWS_FOR_PAUSING or n_iterations <= _OPENING_ITERATIONS:
            return self._runs(states, n_iterations)
        runs = self._runs(states, _OPENING_ITERATIONS)
        n_continued = max(round(_SHARE_CONTINUED * len(runs)), _MIN_CONTINUED)
        promising = np.argsort([-_promise(run) for run in runs])[:n_continued]
        paused = [i for i in promising if runs[i].status == UNFINISHED]
        later = self._runs(
            np.array([runs[i].state for i in paused]), n_iterations - _OPENING_ITERATIONS
        )
        for i, run in zip(paused, later, strict=True):
            runs[i] = runs[i].followed_by(run)
        return runs

    def _runs(self, states: Array, n_iterations: int) -> list[Run]:
        settings = replace(self.settings, max_iter=n_iterations, tol=_BRIEF_TOLERANCE)
        return run_briefly(self.spec, self.rows, settings, states)

    def improve(self, optima: list[Optimum], count: int, rng: np.random.Generator) -> list[Optimum]:
        """Move single components of the best fit, for as long as that finds a better one."""
        spec = self.spec
        for _ in range(2 * spec.k):
            best = optima[0]
            if best.emptied:
                break
            moves = draw_moves(spec, self.rows, best.free, count, rng)
            floor = -np.inf if best.verdict else self.far_below(best)
            for end in self.best_of(moves, optima, 2, floor):
                # Coming back to an optimum from beside it is no new evidence for it.
                optima = merged(spec, optima, replace(end, n_reached=0))
            optima = _counted_at_least_once(optima)
            if (
                optima[0].objective < best.objective + _MIN_IMPROVEMENT
                and optima[0].verdict == best.verdict
            ):
                break
        return optima

    def with_roles_changed(self, optima: list[Optimum]) -> list[Optimum]:
        """Where components are unlike, let them take each other's classes in the best fits."""
        spec = self.spec
        for optimum in [each for each in optima if not each.emptied][:_OPTIMA_IN_OTHER_ROLES]:
            if len(weights := other_roles(spec, self.rows, optimum.free)):
                for end in self.best_of(states_from(spec, self.rows, weights, False), optima, 2):
                    optima = merged(spec, optima, replace(end, n_reached=0))
        return _counted_at_least_once(optima)

    def with_shapes_changed(self, optima: list[Optimum]) -> list[Optimum]:
        """Move each parameter in which EM `may_stall` both ways, while that improves the fit."""
        for _ in range(self.spec.k):
            best = optima[0]
            if best.emptied or not len(moves := other_shapes(self.spec, best.free)):
                break
            for end in self.best_of(moves, optima, 2):
                if end.verdict is None and end.objective > best.objective + _MIN_IMPROVEMENT:
                    optima = ranked(merged(self.spec, optima, replace(end, n_reached=1)))
            if optima[0] is best:
                break
        return optima

    def with_worst_rows(
        self, source: Source, optima: list[Optimum]
    ) -> "tuple[Screen, list[Optimum]]":
        """Add to a sample the rows that its best fit explains worst, and refit its optima."""
        params = self.spec.layout.unpack(optima[0].free)
        weighted, plain = subsample.with_worst(self.spec, source, self.rows, params)
        screen = replace(self, rows=weighted, unweighted=plain)
        return screen, run_on(self.spec, weighted, self.settings, retained(optima), plain)


def _counted_at_least_once(optima: list[Optimum]) -> list[Optimum]:
    """A move adds nothing to the count of a known optimum, but a new one has been reached."""
    return ranked([replace(optimum, n_reached=max(optimum.n_reached, 1)) for optimum in optima])


def _promise(run: Run) -> float:
    """Where a run would stand if it gained again what its last two iterations did."""
    if run.status == FAILED:
        return -np.inf
    two_before = float(run.history[max(len(run.history) - 3, 0)])
    return run.objective + (run.objective - two_before)
