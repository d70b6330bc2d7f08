"""Running many starts briefly, and finishing only the promising ones."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows, Source
from pymixreg._em import subsample
from pymixreg._em.fitting import run_on
from pymixreg._em.loop import FAILED, UNFINISHED
from pymixreg._em.m_step import states_from
from pymixreg._em.optima import Optimum, alike, conclude, merged, ranked, retained, signatures
from pymixreg._em.starts.varied import draw_moves, other_shapes
from pymixreg._em.starts.weights import other_roles
from pymixreg._em.steps import Settings, runner
from pymixreg._model.specification import Specification

_BRIEF_ITERATIONS = 15
"""Each start gets so many before they are ranked. Fewer are quicker, but rank slow winners too
low."""
_FIRST_ITERATIONS = 4
"""Those of them after which the least promising runs are abandoned, if passes are costly."""
_COSTLY_ROWS = 1000
"""With fewer rows, a second call of each run would cost much of what is saved."""
_PACE = 1.0
"""A run is expected to gain so many times what its last two iterations did."""
_GOING_ON = 0.2
"""The share of the runs that go on. `benchmarks/search.py` checks it."""
_FEWEST_GOING_ON = 5
"""Enough for two of them to agree on a maximum, as a confirmation needs."""
_RUNS_BEFORE_SETTLING = 40
"""After finishing so many runs, most of them set aside, a round settles for fewer optima."""
_OPTIMA_IN_OTHER_ROLES = 2
"""The best optima whose classes are tried in other components. Each costs a start for each
order."""
_FAR = 50.0
"""In log-likelihood. A brief run this far below the best does not catch it."""
_FAR_A_ROW = 0.1
"""The same for each row, since in large data the gaps grow with n."""


@dataclass(frozen=True, eq=False)
class Screen:
    spec: Specification
    rows: Rows
    settings: Settings
    evidence: Rows
    """The rows as a verdict counts them: without the weights of a sample."""

    def far_below(self, optimum: Optimum) -> float:
        """The log-likelihood under which a fit is plainly worse than this one."""
        return optimum.objective - max(_FAR, _FAR_A_ROW * self.rows.frequencies.sum())

    def best_of(
        self, states: Array, known: Sequence[Optimum], most: int, floor: float | None = None
    ) -> list[Optimum]:
        """Run each state briefly, and finish from the top until `most` optima are retained.

        With a `floor`, only an improvement is wanted. Runs that are still below it after their
        brief part are left out, and so is whatever lies below very many that are set aside.
        """
        spec, settings, optima = self.spec, self.settings, list[Optimum]()
        steps = min(_BRIEF_ITERATIONS, settings.max_iter)
        run = runner(spec, self.rows, replace(settings, max_iter=settings.max_iter - steps))
        runs = self._briefly(states, steps)
        logliks = np.array([-np.inf if r[2] == FAILED else r[1][-1] for r in runs])
        pending = np.isfinite(logliks)
        if not pending.all():
            lost = conclude(spec, self.evidence, settings.trim, *runs[pending.argmin()])
            optima.append(replace(lost, n_reached=int((~pending).sum())))
        pending &= logliks > (-np.inf if floor is None else floor)
        places = signatures(spec, np.nan_to_num([state for state, _, _ in runs]))
        # However many collapsed runs stand at the top, the search goes on below them, unless it
        # only seeks to improve on an optimum that is retained.
        n_retained, fewest = 0, 0 if floor is not None and retained(known) else 2
        for turn in itertools.count():
            enough = most if turn < _RUNS_BEFORE_SETTLING else fewest
            if n_retained >= enough or not pending.any():
                break
            top = int(np.where(pending, logliks, -np.inf).argmax())
            twins = pending & alike(logliks, places, logliks[top], places[top])
            pending &= ~twins
            state, history, status = run(runs[top][0])
            history = np.concatenate([runs[top][1][:-1], history])
            end = conclude(
                spec, self.evidence, settings.trim, state, history, status, [*optima, *known]
            )
            before, optima = optima, merged(spec, optima, replace(end, n_reached=int(twins.sum())))
            # A repeat counts for half, so that many slow runs to one optimum end the search too.
            n_retained += end.verdict is None and (len(optima) > len(before) or turn % 2)
        return ranked(optima)

    def _briefly(self, states: Array, steps: int) -> list[tuple[Array, Array, int]]:
        """Where passes are costly, only the more promising runs go on after their first few steps.

        The others stay in the ranking, and are still finished if all above them are set aside.
        """
        first = (
            _FIRST_ITERATIONS
            if self.rows.n_rows >= _COSTLY_ROWS and steps > _FIRST_ITERATIONS
            else steps
        )
        begin, go_on = (
            runner(self.spec, self.rows, replace(self.settings, max_iter=count, tol=1e-4))
            for count in (first, steps - first)
        )
        runs = [begin(state) for state in states]
        if first == steps:
            return runs
        # A run is given the credit of going on at its present pace.
        hopes = [
            -np.inf if r[2] == FAILED else r[1][-1] + (r[1][-1] - r[1][-3:][0]) * _PACE
            for r in runs
        ]
        for i in np.argsort(np.negative(hopes))[
            : max(round(_GOING_ON * len(runs)), _FEWEST_GOING_ON)
        ]:
            if runs[i][2] == UNFINISHED:
                state, history, status = go_on(runs[i][0])
                runs[i] = state, np.concatenate([runs[i][1][:-1], history]), status
        return runs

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
            optima = ranked([replace(each, n_reached=each.n_reached or 1) for each in optima])
            if optima[0].objective < best.objective + 0.01 and optima[0].verdict == best.verdict:
                break
        return optima

    def with_roles_changed(self, optima: list[Optimum]) -> list[Optimum]:
        """Try the classes of the best fits in the other components, where those differ."""
        spec = self.spec
        for optimum in [each for each in optima if not each.emptied][:_OPTIMA_IN_OTHER_ROLES]:
            if len(weights := other_roles(spec, self.rows, optimum.free)):
                for end in self.best_of(states_from(spec, self.rows, weights, False), optima, 2):
                    optima = merged(spec, optima, replace(end, n_reached=0))
        return ranked([replace(each, n_reached=each.n_reached or 1) for each in optima])

    def with_shapes_changed(self, optima: list[Optimum]) -> list[Optimum]:
        """Move each shape of the best fit to either side, for as long as that improves it."""
        for _ in range(self.spec.k):
            best = optima[0]
            if best.emptied or not len(moves := other_shapes(self.spec, best.free)):
                break
            for end in self.best_of(moves, optima, 2):
                if end.verdict is None and end.objective > best.objective + 0.01:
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
        screen = replace(self, rows=weighted, evidence=plain)
        return screen, run_on(self.spec, weighted, self.settings, retained(optima), plain)
