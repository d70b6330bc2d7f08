"""Carrying the search's optima to all the rows, and to the mixing that was asked for."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows, Source
from pymixreg._em.fitting import Solution, require_components, run_on, tuned
from pymixreg._em.m_step import states_from, translate
from pymixreg._em.optima import Optimum, merged, ranked, retained, same
from pymixreg._em.redundancy import Redundancy
from pymixreg._em.screening import Screen
from pymixreg._em.starts.varied import draw_cuts, draw_starts
from pymixreg._em.steps import Settings, runner
from pymixreg._model.specification import Specification
from pymixreg.mixing._independent import Varying

_MOST_CARRIED = 6
"""The optima of a round that are continued under the user's mixing. Each costs a slow run."""
_MOST_ON_ALL_ROWS = 3
"""The optima of a sample that are finished on all the rows. Each costs several whole passes."""
_MOST_ORDERS = 24
"""The runs that are shared among the orders of those optima, where the order matters."""
TOLERANCE_IF_SPARE = 1e-3
"""In log-likelihood. A spare component makes ridges, whose last digits cost thousands of passes."""


@dataclass(frozen=True, eq=False)
class Finishing:
    spec: Specification
    source: Source
    settings: Settings
    rng: np.random.Generator
    redundancy: Redundancy | None
    """If given, a fit with a component that is plainly spare is not taken to its last digits."""
    done: tuple[tuple[Optimum, Optimum], ...] = ()
    """Each optimum of the search that has been finished, with one of the ends that it led to."""
    direct: tuple[Optimum, ...] = ()
    """The ends of starts that were drawn for the mixing itself."""

    def after(self, screen: Screen, searched: list[Optimum]) -> "Finishing":
        """Finish what a round has added. A bandwidth that is still to be chosen must wait."""
        return self._advance(screen, searched) if self.spec.mixing.is_tuned else self

    def solution(self, screen: Screen, searched: list[Optimum]) -> Solution:
        last = self
        if not self.spec.mixing.is_tuned:
            spec = tuned(self.spec, self.source, searched[0].free)
            last = replace(self, spec=spec)._advance(screen, searched)._retuned(self.spec)
        require_components(last.spec, optima := last.ends(screen, searched))
        rows = screen.unweighted if last.spec.separable else self.source
        assert isinstance(rows, Rows)
        return Solution(last.spec, tuple(optima), rows)

    def ends(self, screen: Screen, searched: list[Optimum]) -> list[Optimum]:
        """The distinct optima that have been finished, ranked."""
        optima: list[Optimum] = []
        for origin, end in self.done:
            # Later rounds may have reached the same optimum of the search again.
            now = next((each for each in searched if same(screen.spec, each, origin)), origin)
            optima = merged(self.spec, optima, replace(end, n_reached=now.n_reached))
        for end in self.direct:
            optima = merged(self.spec, optima, end)
        return ranked(optima)

    def _advance(self, screen: Screen, searched: list[Optimum]) -> "Finishing":
        if searched[0].emptied:
            return self
        candidates = retained(searched) or [each for each in searched if not each.emptied]
        if self.spec.markov:
            return self._on_whole_sequences(
                screen, candidates if retained(searched) else searched[:1]
            )
        if self.spec.separable:
            candidates = _contenders(
                screen, self.source, candidates if retained(searched) else searched[:1]
            )
        elif screen.unweighted is not self.source:
            candidates = [
                optimum for optimum in candidates if optimum.objective > searched[0].objective - 10
            ]
        origins = [origin for origin, _ in self.done]
        new = [
            candidate
            for candidate in candidates[:_MOST_CARRIED]
            if not any(same(screen.spec, candidate, origin) for origin in origins)
        ]
        if self.spec.separable:
            done = [
                *self.done,
                *((each, self._on_all_rows(each, screen.unweighted)) for each in new),
            ]
            # A chance maximum of the sample may prove spurious, and the next in line is then tried.
            for each in retained(searched)[:_MOST_CARRIED]:
                if not any(
                    end.verdict is None or same(self.spec, each, origin) for origin, end in done
                ):
                    done.append((each, self._on_all_rows(each, screen.unweighted)))
            return replace(self, done=tuple(done))
        assert isinstance(self.source, Rows)
        final = Screen(self.spec, self.source, self.settings, self.source)
        done = [*self.done, *((each, end) for each in new for end in _carry_over(final, each))]
        direct = self._search_directly(
            final, ranked([end for _, end in done])[0], screen, searched[0]
        )
        return replace(self, done=tuple(done), direct=(*self.direct, *direct))

    def _on_all_rows(self, optimum: Optimum, judged_on: Rows) -> Optimum:
        spec, source, redundancy = self.spec, self.source, self.redundancy
        if redundancy and redundancy.count_spare(optimum.free, on_all_rows=False):
            settings = replace(self.settings, tol=TOLERANCE_IF_SPARE)
            optimum = run_on(spec, source, settings, [optimum], judged_on)[0]
            if optimum.emptied or redundancy.count_spare(optimum.free):
                return optimum
        return run_on(spec, source, self.settings, [optimum], judged_on)[0]

    def _on_whole_sequences(self, screen: Screen, optima: list[Optimum]) -> "Finishing":
        """Stretches begin elsewhere than the sequences do, so the start is estimated afresh."""
        spec, layout, rows = self.spec, self.spec.layout, self.source
        assert isinstance(rows, Rows)
        optima = optima[: 2 * _MOST_CARRIED]
        even = spec.markov.starting_in(np.full(spec.k, 1 / spec.k)) if spec.markov else {}
        states = np.array([layout.pack(layout.unpack(each.free) | even) for each in optima])
        done = list(self.done)
        for i in _highest(screen, rows, states):
            if not any(same(spec, optima[i], origin) for origin, _ in done):
                start = replace(optima[i], free=states[i])
                done.append((optima[i], self._on_all_rows(start, rows)))
        return replace(self, done=tuple(done))

    def _search_directly(
        self, final: Screen, best: Optimum, screen: Screen, ordinary: Optimum
    ) -> list[Optimum]:
        """Look for optima that have no counterpart under constant proportions."""
        spec, rows = self.spec, final.rows
        if isinstance(spec.mixing, Varying):
            states = states_from(spec, rows, draw_cuts(spec, rows, 2 + 2 * spec.k, self.rng))
            return final.best_of(states, [best], most=2)
        # A prior on the proportions can only lower the likelihood. So another optimum can win
        # only if this one has lost more to the prior than a vague prior would take.
        without_prior = screen.spec.infer(rows, screen.spec.layout.unpack(ordinary.free)).loglik
        vague = 2 + (spec.k - 1) * np.log(rows.total_weight) / 2
        if self.settings.method != "em" or best.objective > without_prior - vague:
            return []
        starts = draw_starts(spec.ordinary, rows, 10 * spec.k, self.rng, with_fixed=False)
        return final.best_of(translate(spec.ordinary, spec, starts), [best], most=2)

    def _retuned(self, untuned: Specification) -> "Finishing":
        """Choose the bandwidth again if the best classes are not those that it was chosen for."""
        carried, best = ranked([end for _, end in self.done])[0], ranked(list(self.direct))[0]
        if best.verdict or not (carried.verdict or best.objective > carried.objective + 1):
            return self
        rows = self.source
        assert isinstance(rows, Rows)
        responsibilities = self.spec.infer(
            rows, self.spec.layout.unpack(best.free)
        ).responsibilities
        spec = replace(untuned, mixing=untuned.mixing.tuned(rows, responsibilities))
        ends = run_on(spec, rows, self.settings, [best, carried], rows)
        return replace(self, spec=spec, done=(), direct=tuple(ends))


def _carry_over(final: Screen, optimum: Optimum) -> list[Optimum]:
    """Continue from a fit with constant proportions, in each order where the order matters."""
    spec, ordinary, states = final.spec, final.spec.ordinary, optimum.free[None]
    if not np.array_equal(spec.alike_sets, ordinary.alike_sets):
        orders = np.array(list(itertools.permutations(range(spec.k))))
        orders = orders[
            (ordinary.exchangeable_sets[orders] == ordinary.exchangeable_sets).all(axis=1)
        ]
        states = ordinary.layout.permute(np.repeat(states, len(orders), axis=0), orders)
    states = translate(ordinary, spec, states)
    if len(states) > _MOST_ORDERS // _MOST_CARRIED:
        order = np.argsort(-_logliks(spec, final.rows, final.settings, states))
        states = states[order[: _MOST_ORDERS // _MOST_CARRIED]]
    return final.best_of(states, [], most=2)


def _logliks(spec: Specification, source: Source, settings: Settings, states: Array) -> Array:
    look = runner(spec, source, replace(settings, max_iter=0))
    return np.array([look(state).objective for state in states])


def _contenders(screen: Screen, source: Source, optima: list[Optimum]) -> list[Optimum]:
    """The sample's optima that could be best on all rows, given the error of its estimates."""
    spec, sample = screen.spec, screen.rows
    if len(optima) > 1:
        by_unit = np.array(
            [spec.infer(sample, spec.layout.unpack(o.free)).by_block for o in optima]
        )
        errors = np.sqrt(sample.weighted((by_unit - by_unit[0]) ** 2).sum(axis=1))
        optima = [
            optimum
            for optimum, error in zip(optima, errors, strict=True)
            if not optima[0].objective - optimum.objective > 5 * error + spec.layout.size
        ][: 2 * _MOST_CARRIED]
    return [optima[i] for i in _highest(screen, source, np.array([each.free for each in optima]))]


def _highest(screen: Screen, source: Source, states: Array) -> list[int]:
    """Which of some estimates from a sample are high enough on all rows to be finished there."""
    if len(states) == 1:
        return [0]
    logliks = _logliks(screen.spec, source, screen.settings, states)
    least = logliks.max() - 20 - 2 * states.shape[1] * source.n_units / screen.rows.n_units
    return [i for i in np.argsort(-logliks)[:_MOST_ON_ALL_ROWS].tolist() if not logliks[i] < least]
