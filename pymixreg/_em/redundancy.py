"""Whether `select` would prefer fewer components than a fit has."""

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Source
from pymixreg._diagnoses import Diagnosis
from pymixreg._em import rough_evidence
from pymixreg._em.fitting import Solution
from pymixreg._em.m_step import states_from
from pymixreg._em.steps import runner
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification


def about_redundancy(solution: Solution, problem: Problem) -> list[Diagnosis]:
    """Compare the fit with one component alone, and with each one left out in turn."""
    spec, source, best = solution.spec, problem.source, solution.best.free
    # The search's own sample holds more than its share of rows that fit badly.
    rows = problem.table.rows.thinned(solution.sample.n_units)
    by_evidence = rough_evidence.chooses_k(problem)
    params = spec.layout.unpack(best)

    def score(model: Specification, on: Source, free: Array) -> float:
        """A sample is charged for its parameters as all the rows would be."""
        sums = likelihood_of(model, on).sums(free)
        if not by_evidence:
            return float(sums["loglik"] - model.layout.size * np.log(source.total_weight) / 2)
        extra = model.layout.size * np.log(source.total_weight / on.total_weight) / 2
        return rough_evidence.rough_log_evidence(model, rows, free, sums) - extra

    of_fit, one = score(spec, rows, best), spec.with_k(1)
    pooled = states_from(one, rows, rows.weighted(np.ones((1, 1, rows.n_units))))[0]
    rivals = [[(one, runner(one, rows, rough_evidence.BRIEF)(pooled).state)]]
    if spec.k > 2:
        fits = (rough_evidence.fit_without(spec, rows, params, j) for j in range(spec.k))
        rivals.append([(smaller, free) for smaller, _, free in fits])
    for candidates in rivals:
        scores = np.nan_to_num([score(m, rows, free) for m, free in candidates], nan=-np.inf)
        smaller, free = candidates[scores.argmax()]
        is_better = scores.max() > of_fit
        if is_better and rows is not source:
            free = runner(smaller, source, rough_evidence.BRIEF)(free).state
            is_better = score(smaller, source, free) > score(spec, source, best)
        if is_better:
            merit = "more rough evidence" if by_evidence else "a lower BIC"
            message = (
                f"Some of the {spec.k} components look redundant: k={smaller.k} has {merit}. The "
                "fit is usable, but its components may mean little."
            )
            return [Diagnosis("redundant_components", message, "Compare with pmr.select.")]
    return []
