"""One fit, as results see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array, Params, Sums
from pymixreg._data.rows import Rows, Source
from pymixreg._diagnoses import Diagnosis
from pymixreg._em import checks, fitting
from pymixreg._em.fitting import Solution
from pymixreg._em.levels import unseen_levels
from pymixreg._em.m_step import translate
from pymixreg._em.redundancy import about_redundancy
from pymixreg._em.search import search
from pymixreg._em.starts.moments import MomentsStart
from pymixreg._em.steps import Settings, trimmed
from pymixreg._em.stochastic import SemChain, run_chain
from pymixreg._em.verdicts import FEW_RESIDUAL_ROWS, NARROW
from pymixreg._messages import UnsupportedError
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.simplex import Simplex
from pymixreg._progress import no_progress

Start = str | MomentsStart | Array
"""A name, or a state."""
_MOST_ERROR, _FINEST = 0.003, 8
"""Of a quadrature: in the log-likelihood, and the most that its spacing is divided by."""
_FAR_BETTER = 10.0
"""In log-likelihood. A maximum that leads by this much, even when widened, is no chance
alignment."""


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    settings: Settings
    solution: Solution
    chain: SemChain | None = None

    @property
    def free(self) -> Array:
        return self.solution.best.free if self.chain is None else self.chain.mean

    @cached_property
    def params(self) -> Params:
        spec = self.problem.spec
        return spec.complete(self.problem.source, spec.layout.unpack(self.free))

    @property
    def history(self) -> Array:
        return self.solution.best.history if self.chain is None else self.chain.history

    @property
    def flat(self) -> Array:
        """The numbers that a result shows."""
        return self.problem.flatten(self.problem.spec.layout.to_user(self.params))

    @cached_property
    def counted(self) -> Source:
        """The rows that the likelihood counts: without those that were trimmed."""
        problem, trim = self.problem, self.settings.trim
        return (
            trimmed(problem.spec, problem.table.rows, self.params, trim) if trim else problem.source
        )

    @cached_property
    def sums(self) -> Sums:
        with np.errstate(all="ignore"):
            return likelihood_of(self.problem.spec, self.counted).sums(self.free)

    def reordered(self, order: Array) -> "Estimate":
        layout, chain = self.problem.spec.layout, self.chain
        if (order == np.arange(len(order))).all():
            return self
        with np.errstate(all="ignore"):
            optima = [
                replace(o, free=layout.permute(o.free, order)) for o in self.solution.optima[:1]
            ]
        if chain is not None:
            draws = self.problem.spec.reorder(
                chain.draws, np.tile(order, (len(chain.draws["proportions"]), 1))
            )
            for parameter in self.problem.spec.mixing.parameters:
                # Coefficients of the proportions are relative to whichever component is first.
                if not isinstance(parameter.constraint, Simplex):
                    draws[parameter.name] = parameter.constraint.value(
                        parameter.constraint.free(draws[parameter.name])
                    )
            chain = replace(chain, draws=draws, mean=layout.permute(chain.mean, order))
        solution = replace(self.solution, optima=(*optima, *self.solution.optima[1:]))
        return replace(self, solution=solution, chain=chain)

    def diagnoses(self, redundancy: bool) -> list[Diagnosis]:
        problem, spec, settings = self.problem, self.problem.spec, self.settings
        diagnoses = checks.data_warnings(problem) if not settings.trim else []
        if not settings.max_iter:
            return diagnoses
        if self.chain is None:
            diagnoses += checks.about_the_end(problem, self.solution, settings)
        elif self.chain.n_rejected:
            diagnoses.append(
                Diagnosis(
                    "sem_rejections",
                    f"In {self.chain.n_rejected} of {settings.max_iter} iterations SEM drew too "
                    "few rows for a component, and stayed where it was.",
                    "Lower k, or use method='em'.",
                )
            )
        diagnoses += spec.fit_warnings(problem.table, self.params, self.sums)
        diagnoses += unseen_levels(problem, self.params)
        plain = spec.all_alike and not spec.restrictions
        has_evidence = spec.parametric and spec.stand_in is spec
        comparable = has_evidence and plain and not settings.trim
        best = self.solution.best
        if (
            redundancy
            and comparable
            and spec.k > 1
            and settings.method != "cem"
            and best.converged
            and not best.verdict
        ):
            with np.errstate(all="ignore"):
                diagnoses += about_redundancy(self.solution, problem)
        return diagnoses


def estimate(
    problem: Problem,
    settings: Settings,
    rng: np.random.Generator,
    start: Start = "auto",
    n_starts: int | None = None,
) -> Estimate:
    spec, source, chain = problem.spec, problem.source, None
    stochastic = settings.method == "sem"
    searched = isinstance(start, str) and start == "auto"
    # SEM's chain begins at the start itself, or at the best of several once EM has ranked them.
    first = settings
    if stochastic:
        several = isinstance(start, str | MomentsStart) and start != "quantiles"
        first = Settings(max_iter=1000 if several and settings.max_iter else 0, trim=settings.trim)
    if searched:
        solution = search(spec, source, first, rng, n_starts)
    else:
        rows = problem.table.rows
        if isinstance(start, np.ndarray):
            states = start[None]
        else:
            states = fitting.named_states(spec, rows, start, n_starts, rng)
            states = states if first.max_iter or start == "random" else states[:1]
            spec = fitting.tuned(spec, source, states[0])
            states = translate(spec.ordinary, spec, states)
        solution = fitting.run_from(spec, source, first, states, rows)
    solution = _with_enough_nodes(solution, source, first)
    if stochastic and settings.max_iter:
        sample = solution.sample.thinned(2000) if spec.parametric else solution.sample
        chain = run_chain(solution.spec, source, sample, settings, solution.best.free, rng)

    problem = replace(problem, spec=solution.spec) if solution.spec is not problem.spec else problem
    result = Estimate(problem, replace(settings, tick=no_progress), solution, chain)
    if isinstance(start, np.ndarray):
        return result
    return result.reordered(spec.order_by(-result.params["proportions"]))


def _with_enough_nodes(solution: Solution, source: Source, settings: Settings) -> Solution:
    """Check any quadrature at the maximum, and climb again on a finer one while it falls short."""
    while isinstance(source, Rows) and (spec := solution.spec).components.fineness < _FINEST:
        if not spec.quadrature_error(source, spec.layout.unpack(solution.best.free)) > _MOST_ERROR:
            break
        finer = spec.with_fineness(2 * spec.components.fineness)
        states = np.array([optimum.free for optimum in solution.kept])
        solution = fitting.run_from(finer, source, settings, states, solution.sample)
    return solution


def _is_outdone(result: Estimate, bounded: Specification) -> bool:
    """Whether the best fit rests on a few rows, and one set aside is far better even if widened.

    Outliers widen the other components, which lets a chance alignment pass for a real one.
    """
    spec, solution = result.problem.spec, result.solution
    aside = [each for each in solution.optima if each.verdict and not each.emptied]
    least = result.params["proportions"].min() * solution.sample.frequencies.sum()
    is_small = least < spec.components.traits.rows_to_fit + FEW_RESIDUAL_ROWS
    if not aside or result.settings.trim or not is_small:
        return False
    highest = spec.layout.unpack(max(aside, key=lambda optimum: optimum.objective).free)
    of_fit, widened = (
        spec.infer(solution.sample, params).loglik
        for params in (result.params, bounded.components.admissible(highest))
    )
    return widened > of_fit + _FAR_BETTER


def bounded_if_degenerate(
    result: Estimate, settings: Settings, rng: np.random.Generator, n_starts: int | None
) -> tuple[Estimate, list[Diagnosis]]:
    """If the best maximum was set aside or is outdone, search under Hathaway's bound and say so."""
    spec, verdict = result.problem.spec, result.solution.best.verdict
    if not spec.components.takes_min_sigma_ratio:
        return result, []
    bounded = spec.with_min_sigma_ratio(NARROW)
    if verdict is None and not _is_outdone(result, bounded):
        return result, []
    try:
        second = estimate(replace(result.problem, spec=bounded), settings, rng, "auto", n_starts)
    except UnsupportedError:
        return result, []
    if second.solution.best.verdict is not None:
        return result, []
    optima = second.solution.optima + result.solution.optima
    rows = second.params["proportions"].min() * second.counted.total_weight
    others = "collapsed or spurious" if verdict else "collapsed, spurious or much worse"
    diagnosis = Diagnosis(
        "unsupported_k",
        f"The data do not support k={spec.k} with free sigmas: every maximum was {others}, so "
        f"this is the best fit with min_sigma_ratio={NARROW}. Its smallest component holds "
        f"{rows:.3g} rows.",
        "Lower k, or share sigma.",
    )
    return replace(second, solution=replace(second.solution, optima=optima)), [diagnosis]
