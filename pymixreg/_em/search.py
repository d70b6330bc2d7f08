"""The default search for the highest maximum."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._components.contract import Equivalent
from pymixreg._data.merging import merged_rows
from pymixreg._data.rows import Rows, Source
from pymixreg._em import subsample
from pymixreg._em.confirmation import is_confirmed
from pymixreg._em.finishing import Finishing
from pymixreg._em.fitting import Solution, require_components, run_from, tuned
from pymixreg._em.m_step import states_from, translate
from pymixreg._em.optima import Optimum, merged, ranked, retained, same
from pymixreg._em.redundancy import Redundancy
from pymixreg._em.screening import Screen
from pymixreg._em.separation import is_plain
from pymixreg._em.starts.varied import draw_starts, other_shapes
from pymixreg._em.steps import Settings
from pymixreg._model.specification import Specification

_FIRST_ROUND = 10
"""The starts after which plainly separated classes may end the search."""
_NONPARAMETRIC_ROUND = 8
"""Kernel densities are slow to fit and need sensible starts, so they get few."""
MOST_ROUNDS = 30
"""It bounds the time on a rough likelihood. `benchmarks/search.py` checks all these numbers."""
_ROUNDS_IF_SPARE, _ROUNDS_IF_SPARE_IN_MANY_ROWS, _MANY_ROWS = 5, 2, 1000
"""Chance maxima have no end, so a fit with a spare component gets only a moment's search."""
_FINISHED_A_ROUND = 6
"""The different optima that a whole round runs to their ends. Finishing takes most of the time."""


def search(
    spec: Specification,
    source: Source,
    settings: Settings,
    rng: np.random.Generator,
    n_starts: int | None = None,
    keeps_lower: bool = True,
) -> Solution:
    """Find the optima of a model from many starts.

    The search goes in rounds, each of which has these stages:

    1. Draw varied starts, run each of them briefly, and run the most promising to their ends.
    2. Move single components of the round's best fit, for as long as that improves it, and
       likewise any shapes in which EM may stall.
    3. If the components are not all alike, try the best classes in each other's roles.
    4. Finish the best optima on all the rows, and under the mixing that was asked for. The other
       stages see only a sample of large data, and constant proportions in place of a mixing
       that is slow to fit.

    Identical rows are searched as one row with a weight.

    No round depends on how many will follow, so a longer search contains a shorter one. Without
    `n_starts`, the rounds end when the best optimum has been confirmed, which takes two
    rounds unless the classes are plain to see, or when it proves to have a spare component.
    Unless the search `keeps_lower`, only its best optimum is of use.
    """
    if (
        isinstance(source, Rows)
        and spec.stand_in is spec
        and (other := spec.components.equivalent(source))
    ):
        quicker = Specification(other.components, spec.mixing)
        optima_of_other = search(quicker, other.rows, settings, rng, n_starts, keeps_lower)
        return _carried_back(optima_of_other, other, spec, source)
    given = source
    if isinstance(source, Rows) and spec.additive and not settings.trim:
        source = merged_rows(source)
    rows = subsample.to_search(spec, source, rng)
    # Where rows were merged, what is judged one row at a time takes a sample of the real ones.
    unmerged = (
        rows if given is source else subsample.to_search(spec, given, np.random.default_rng(0))
    )
    if spec.k == 1 and not settings.trim:
        return replace(_fit_one_component(spec, source, settings, rows), sample=unmerged)
    stand_in = spec.stand_in
    is_final = rows is source and stand_in is spec
    rough = replace(settings, tol=1e-4, max_iter=min(settings.max_iter, 300))
    screen = Screen(stand_in, rows, settings if is_final else rough, rows, keeps_lower)
    redundancy = Redundancy(spec, source, rows)
    may_stop_short = n_starts is None and settings == Settings(tick=settings.tick)
    finishing = Finishing(
        spec, source, settings, rng.spawn(1)[0], redundancy if may_stop_short else None
    )

    optima: list[Optimum] = []
    unconfirmed = False
    for number, count in enumerate(_rounds(spec, n_starts)):
        starts = draw_starts(stand_in, screen.rows, count, rng, with_fixed=number == 0)
        new = screen.best_of(starts, optima, most=_finished(stand_in, count))
        if (
            number == 0
            and rows is not source
            and stand_in.separable
            and not settings.trim
            and retained(new)
        ):
            screen, new = screen.with_worst_rows(source, new)
        if moved := _worth_moving(stand_in, new[0], optima, number, rows is not source):
            new = screen.improve(new, max(default_starts(spec) // 4, 1), rng)
        new = screen.with_shapes_changed(new)
        if not stand_in.all_alike:
            new = screen.with_roles_changed(new)
        for optimum in new:
            optima = merged(stand_in, optima, optimum)
        optima = ranked(optima)
        if not is_final:
            finishing = finishing.after(screen, optima)

        if n_starts is not None:
            continue
        ends = optima
        if not is_final and stand_in is spec:
            ends = finishing.ends(screen, optima) or optima
        if number == 0:
            is_settled = moved and stand_in is spec and is_plain(screen, unmerged, optima)
        else:
            is_settled = is_confirmed(stand_in, rows, optima) or is_confirmed(stand_in, rows, ends)
        if is_settled or _is_in_vain(redundancy, ends[0], number + 1):
            break
    else:
        unconfirmed = (
            n_starts is None and spec.components.traits.parametric and optima[0].n_reached == 1
        )

    require_components(spec, optima)
    solution = (
        Solution(spec, tuple(optima), rows) if is_final else finishing.solution(screen, optima)
    )
    sample = solution.sample if given is source else unmerged
    return replace(solution, sample=sample, unconfirmed=unconfirmed)


def _carried_back(
    solution: Solution, other: Equivalent, spec: Specification, rows: Rows
) -> Solution:
    with np.errstate(all="ignore"):
        states = [
            spec.layout.pack(other.back(solution.spec.layout.unpack(o.free)))
            for o in solution.optima
        ]
    optima = tuple(replace(o, free=s) for o, s in zip(solution.optima, states, strict=True))
    return replace(solution, spec=spec, optima=optima, sample=rows.thinned(solution.sample.n_units))


def _is_in_vain(redundancy: Redundancy, best: Optimum, n_rounds: int) -> bool:
    """Whether k is plainly too large, so that no higher maximum would be chosen either."""
    most = (
        _ROUNDS_IF_SPARE if redundancy.sample.n_rows < _MANY_ROWS else _ROUNDS_IF_SPARE_IN_MANY_ROWS
    )
    # Among many components, one may only look spare because another covers two classes.
    most = max(most, redundancy.spec.k - 3)
    # With two spare components, it ends a round sooner.
    if not (n_needed := max(most + 1 - n_rounds, 1)) < min(redundancy.spec.k, 3):
        return False
    return (1 if best.verdict else redundancy.count_spare(best.free)) >= n_needed


def default_starts(spec: Specification) -> int:
    """The starts of the first two rounds together, and of each later round."""
    return min(30 * spec.k, 200) if spec.components.traits.parametric else _NONPARAMETRIC_ROUND


def _rounds(spec: Specification, n_starts: int | None) -> Iterator[int]:
    """How many starts each round has. `n_starts` is rounded up to whole rounds."""
    size, done = default_starts(spec), 0
    opening = [_FIRST_ROUND, size - _FIRST_ROUND] if spec.components.traits.parametric else []
    budget = n_starts or (size * (MOST_ROUNDS - 1) if spec.components.traits.parametric else size)
    while done < budget:
        count = opening.pop(0) if opening else size
        done += count
        yield count


def _finished(spec: Specification, count: int) -> int:
    """How many different optima a round of so many starts runs to their ends."""
    return max(2, round(_FINISHED_A_ROUND * count / default_starts(spec)))


def _worth_moving(
    spec: Specification, best: Optimum, known: list[Optimum], number: int, sampled: bool
) -> bool:
    """Two components seldom need it, unless the search has proved hard or misses rare rows."""
    if not spec.components.traits.parametric or spec.k == 1:
        return False
    if number >= 2:
        return True
    return (spec.k > 2 or sampled) and not (known and same(spec, known[0], best))


def _fit_one_component(
    spec: Specification, source: Source, settings: Settings, rows: Rows
) -> Solution:
    everything: Array = rows.weighted(np.ones((1, 1, rows.n_units)))
    pooled = states_from(spec.ordinary, rows, everything)
    spec = tuned(spec, source, pooled[0])
    states = translate(spec.ordinary, spec, pooled)
    solution = run_from(spec, source, settings, states, rows)
    if not settings.max_iter or not len(others := other_shapes(spec, solution.best.free)):
        return solution
    best = run_from(spec, source, settings, np.vstack([solution.best.free, others]), rows).best
    return (
        replace(solution, optima=(best,))
        if best.objective > solution.best.objective + 0.01
        else solution
    )
