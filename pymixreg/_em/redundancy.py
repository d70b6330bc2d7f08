"""Whether `select` would prefer fewer components than a fit has."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymixreg._arrays import Array
from pymixreg._data.rows import Rows, Source
from pymixreg._diagnoses import Diagnosis
from pymixreg._em import rough_evidence
from pymixreg._em.fitting import Solution
from pymixreg._em.m_step import states_from
from pymixreg._em.steps import runner
from pymixreg._messages import UnsupportedError
from pymixreg._model.likelihood import likelihood_of
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification

_PLAIN_LEAD = 5.0
"""In log-likelihood. A longer search among chance maxima seldom gains so much."""


class Scores(NamedTuple):
    """By the two default rules for k, on the scale of a log-likelihood."""

    bic: float
    evidence: float

    def lead_over(self, other: "Scores") -> float:
        """By the rule under which it is less."""
        return min(self.bic - other.bic, self.evidence - other.evidence)


@dataclass(frozen=True, eq=False)
class Redundancy:
    """Compares fits of one model with the fits that are left when components are taken out."""

    spec: Specification
    source: Source
    sample: Rows
    """An even sample of the source, or the source itself."""
    _rivals: dict[int, Scores] = field(default_factory=dict)
    """By k, what a smaller model has scored on all the rows. Any fit with more must beat that."""
    _known: dict[tuple[bytes, bool], int] = field(default_factory=dict)

    def scores(self, model: Specification, on: Source, free: Array) -> Scores:
        """A sample is charged for its parameters as all the rows would be."""
        sums, size, n = (
            likelihood_of(model, on).sums(free),
            model.layout.size,
            self.source.total_weight,
        )
        bic = evidence = sums["loglik"] - size * np.log(n) / 2
        if self.spec.unbounded:
            evidence = rough_evidence.rough_log_evidence(model, self.sample, free, sums)
            evidence -= size * np.log(n / on.total_weight) / 2
        return Scores(*np.nan_to_num([bic, evidence], nan=-np.inf))

    def on_all_rows(self, model: Specification, free: Array) -> Scores:
        """The scores of a smaller model that was fitted to the sample."""
        if self.sample is not self.source:
            free = runner(model, self.source, rough_evidence.BRIEF)(free).state
        return self.scores(model, self.source, free)

    def smaller_fits(self, free: Array) -> Iterator[tuple[Specification, Array]]:
        """On the sample, take out the component that is missed least, and then another."""
        model, rows = self.spec, self.sample
        while model.k > 1:
            params, logliks = model.layout.unpack(free), {}
            for j in range(model.k if model.k > 2 or not model.all_alike else 1):
                with suppress(UnsupportedError):
                    smaller, _, start = rough_evidence.start_without(model, rows, params, j)
                    loglik = likelihood_of(smaller, rows).stepper()(start)[0]
                    logliks[j] = np.nan_to_num(loglik, nan=-np.inf)
            if not logliks:
                return
            model, _, free = rough_evidence.fit_without(
                model, rows, params, max(logliks, key=logliks.__getitem__)
            )
            yield model, free

    def count_spare(self, free: Array, on_all_rows: bool = True) -> int:
        """How many components a fit can lose, and then lead by both rules beyond doubt."""
        spec, key = self.spec, (free.tobytes(), on_all_rows and self.sample is not self.source)
        if spec.restrictions or not spec.parametric or spec.stand_in is not spec:
            return 0
        if key not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = self._count_spare(free, key[1])
        return self._known[key]

    def _count_spare(self, free: Array, on_all_rows: bool) -> int:
        k = self.spec.k
        if on_all_rows and self._rivals:
            of_fit = self.scores(self.spec, self.source, free)
            leading = [
                m for m, each in self._rivals.items() if each.lead_over(of_fit) > _PLAIN_LEAD
            ]
            if leading:
                return k - min(leading)
        of_fit, ahead = self.scores(self.spec, self.sample, free), []
        for model, state in self.smaller_fits(free):
            lead = self.scores(model, self.sample, state).lead_over(of_fit)
            # On few rows each spare component costs little, and only their total is plain.
            if not lead > -_PLAIN_LEAD:
                break
            if lead > _PLAIN_LEAD:
                ahead.append((model, state))
        if not (on_all_rows and ahead):
            return k - min((model.k for model, _ in ahead), default=k)
        # The sample may hide a component that all the rows show.
        of_fit = self.scores(self.spec, self.source, free)
        for model, state in reversed(ahead):
            self._rivals[model.k] = self.on_all_rows(model, state)
            if self._rivals[model.k].lead_over(of_fit) > _PLAIN_LEAD:
                return k - model.k
        return 0


def about_redundancy(solution: Solution, problem: Problem) -> list[Diagnosis]:
    """Compare the fit with one component alone, and with one component fewer."""
    spec, source, best = solution.spec, problem.source, solution.best.free
    # The search's own sample holds more than its share of rows that fit badly.
    rows = problem.table.rows.thinned(solution.sample.n_units)
    redundancy, by_evidence = Redundancy(spec, source, rows), rough_evidence.chooses_k(problem)

    def is_higher(one: Scores, other: Scores) -> bool:
        return one.evidence > other.evidence if by_evidence else one.bic > other.bic

    of_fit, one = redundancy.scores(spec, rows, best), spec.with_k(1)
    pooled = states_from(one, rows, rows.weighted(np.ones((1, 1, rows.n_units))))[0]
    rivals = [(one, runner(one, rows, rough_evidence.BRIEF)(pooled).state)]
    if spec.k > 2:
        rivals.append(next(redundancy.smaller_fits(best)))
    for smaller, free in rivals:
        if is_higher(redundancy.scores(smaller, rows, free), of_fit) and (
            rows is source
            or is_higher(
                redundancy.on_all_rows(smaller, free), redundancy.scores(spec, source, best)
            )
        ):
            merit = "more rough evidence" if by_evidence else "a lower BIC"
            message = (
                f"Some of the {spec.k} components look redundant: k={smaller.k} has {merit}. The "
                "fit is usable, but its components may mean little."
            )
            return [Diagnosis("redundant_components", message, "Compare with pmr.select.")]
    return []
