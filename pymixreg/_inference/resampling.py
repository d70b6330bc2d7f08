"""Bootstrap replicates of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._data.survey import SurveyDesign
from pymixreg._em.estimate import Estimate
from pymixreg._em.m_step import states_from
from pymixreg._em.optima import conclude, ranked
from pymixreg._em.steps import Settings, runner
from pymixreg._em.stochastic import run_chain
from pymixreg._model import support
from pymixreg._model.relabelling import Labelling
from pymixreg._model.specification import Specification

KINDS = ("pairs", "parametric")
REPLICATE_TOL = 1e-6
"""In log-likelihood. A replicate then stops about a thousandth of a standard error short."""


@dataclass(frozen=True)
class Replicate:
    params: Params
    switched: bool


@dataclass(frozen=True, eq=False)
class Resampler:
    """Called with a generator, it draws and fits one replicate. A failed one gives None."""

    spec: Specification
    rows: Rows
    kind: str
    params: Params
    starts: tuple[Array, ...]
    settings: Settings
    labelling: Labelling
    design: SurveyDesign | None

    @classmethod
    def of(cls, estimate: Estimate, kind: str) -> "Resampler":
        problem, method = (
            estimate.problem,
            "A bootstrap" if kind == "pairs" else "A parametric bootstrap",
        )
        spec, rows, design = problem.spec, support.rows_for(problem, method), problem.survey_design
        starts = tuple(optimum.free for optimum in estimate.solution.kept)
        # A fit that was held at its start still has replicates that are fitted.
        max_iter = estimate.settings.max_iter or Settings().max_iter
        settings = replace(estimate.settings, tol=REPLICATE_TOL, max_iter=max_iter)
        labelling = Labelling.of(spec, rows, estimate.params)
        rows = problem.table.expanded().rows if kind == "parametric" else rows
        return cls(spec, rows, kind, estimate.params, starts, settings, labelling, design)

    def __call__(self, rng: np.random.Generator) -> Replicate | None:
        spec, settings, rows = self.spec, self.settings, self._draw(rng)
        stochastic = settings.method == "sem"
        run = runner(
            spec, rows, Settings(tol=settings.tol, trim=settings.trim) if stochastic else settings
        )
        ends = [conclude(spec, rows, settings.trim, run(start)) for start in self.starts]
        best = ranked(ends)[0]
        # A small component is by chance much narrower in some replicates. That is its variation,
        # and leaving those out would make the intervals too short.
        if best.verdict is not None:
            best = ends[0]
        if (best.verdict and best.verdict.kind != "spurious") or not best.converged:
            return None
        higher = best.objective > ends[0].objective + 1e-3
        switched = higher or best.verdict != ends[0].verdict
        state = (
            run_chain(spec, rows, rows, settings, best.free, rng).mean if stochastic else best.free
        )
        state = self.labelling.apply(state[None])[0]
        return Replicate(spec.complete(rows, spec.layout.unpack(state)), switched)

    def _draw(self, rng: np.random.Generator) -> Rows:
        rows = self.rows
        if self.kind == "parametric":
            return self.spec.simulate(rows, self.params, rng)[0]
        if self.design is not None:
            return rows.reweighted(rows.weighted(self.design.resampled(rng)[rows.block]))
        blocks = rows.as_blocks
        probabilities = blocks.weighted(np.ones(blocks.n_units)) / blocks.total_weight
        return rows.reweighted(
            rng.multinomial(round(blocks.total_weight), probabilities)[rows.block]
        )


@dataclass(frozen=True, eq=False)
class NullStatistic:
    """Called with a generator, it gives a statistic of data from the fit, fitted anew; or None."""

    spec: Specification
    rows: Rows
    free: Array
    statistic: Callable[[Rows, Params], Any]

    def __call__(self, rng: np.random.Generator) -> Any:
        spec, params = self.spec, self.spec.layout.unpack(self.free)
        rows = spec.simulate(self.rows, params, rng)[0]
        # EM is slow to leave a probability of 0, so a second start has none.
        blurred = 0.9 * spec.infer(rows, params).responsibilities + 0.1 / spec.k
        run = runner(spec, rows, Settings(tol=REPLICATE_TOL))
        starts = self.free, *states_from(spec, rows, blurred[None])
        best = ranked([conclude(spec, rows, 0.0, run(start)) for start in starts])[0]
        if best.verdict and best.verdict.kind != "spurious":
            return None
        return self.statistic(rows, spec.layout.unpack(best.free))
