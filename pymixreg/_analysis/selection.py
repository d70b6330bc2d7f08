"""The choice of the number of components."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymixreg._analysis.cross_validation import cross_validate, make_folds
from pymixreg._analysis.lr_test import compare_fits, fit_for_test
from pymixreg._api import fitting
from pymixreg._api.mixture import Mixture, problem_of
from pymixreg._api.sampling import draw_posterior, sampling_options
from pymixreg._arguments import (
    Seed,
    generator,
    number_between,
    one_of,
    probability,
    repetitions,
    whole_number,
)
from pymixreg._data.limits import MOST_COMPONENTS
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.rough_evidence import chooses_k
from pymixreg._inference import survey
from pymixreg._inference.criteria import CRITERIA, rough_log_evidence
from pymixreg._messages import UnsupportedError
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._plots import analyses
from pymixreg._plots.style import Axes, OptionalAxes
from pymixreg._progress import progress
from pymixreg._results import tables
from pymixreg._results.fit import Fit
from pymixreg._results.posterior import Posterior
from pymixreg._results.printing import Line, Printable

_ROUGH = "rough_evidence"
_SCORES = {
    _ROUGH: "rough_log_evidence",
    "cv": "cv_loglik",
    "evidence": "log_evidence",
    "loo": "elpd_loo",
}
"""The column that each of these ways maximises, if every k has the same prior probability."""
_OF_TOO_LARGE_A_K = "poorly_identified", "far_predictions"
"""These warnings are expected among the k that are tried, and cast no doubt on the scores."""
_MOST_LISTED = 1000
"""Far above any k that can be fitted. It keeps an endless range from being read."""
_CRITERIA = (*CRITERIA, "sabic")
_LAST_COLUMNS = (
    "note",
    "sabic",
    "entropy",
    "smallest_share",
    "prior_probability",
    "rough_log_evidence",
)


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Printable):
    """The result of `select`.

    Attributes:
        table: One row for each k. Where the data cannot support it, `note` gives the reason.
            `smallest_share` is the least of a fit's proportions. With `by="evidence"`,
            `probability` is the posterior probability of that k.
        k: The chosen number of components.
        by: The rule that chose it. In place of `"auto"` it is `"rough_evidence"` or `"bic"`.
        fits: The fit at each supported k. A posterior needs no maximum, so where `by` samples and
            every maximum was set aside, this has the fit that `fit()` falls back on.
        posteriors: The posterior at each, if `by` needed them.
    """

    table: pd.DataFrame
    k: int
    by: str
    fits: dict[int, Fit]
    posteriors: dict[int, Posterior]
    _diagnoses: Sequence[Diagnosis] = field(default=(), kw_only=True)

    @property
    def best(self) -> Fit:
        """The fit at the chosen k."""
        return self.fits[self.k]

    def plot(self, ax: OptionalAxes = None) -> Axes:
        """Plot the criterion or the score that chose k, or the probability of each k.

        Args:
            ax: Where to draw. By default, a new figure.

        Returns:
            The axes.
        """
        if self.by == "evidence":
            table = self.table
            return analyses.probabilities(ax, table["probability"], table["prior_probability"])
        if self.by in _SCORES:
            values, label = self.table[_SCORES[self.by]], f"{_SCORES[self.by]} (higher is better)"
        elif self.by in _CRITERIA:
            values, label = self.table[self.by], f"{self.by.upper()} (lower is better)"
        else:
            values, label = self.table["loglik"], "log-likelihood"
        return analyses.selection(ax, values, label, self.k, self.by)

    def _report(self) -> tuple[list[Line], pd.DataFrame]:
        notes = [f"k={k}: {note}" for k, note in self.table["note"].items() if note]
        about = _about_criteria(self.best._problem, self.by)
        table = self.table.drop(columns="note").apply(tables.told_apart)
        marked = [f"{k} {'*' if k == self.k else ' '}" for k in table.index]
        choice = f"k={self.k} is chosen by {self.by}, and marked *."
        if self.k == self.table.index.max() > self.table.index.min():
            choice += " It is the largest that was tried."
        lines: list[Line] = [choice, *notes, *about]
        return lines, table.set_axis(pd.Index(marked, name=table.index.name))


def select(
    model: Mixture,
    k: Iterable[int] = range(1, 6),
    by: str = "auto",
    *,
    folds: int = 10,
    n_boot: int = 199,
    alpha: float = 0.05,
    priors: Any = None,
    k_prior: Mapping[int, float] | Iterable[float] | Callable[[int], float] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    sample_options: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Selection:
    """Fit a model at several k, and choose one.

    Args:
        model: The model. Its own k plays no part.
        k: The numbers to try.
        by: `"auto"` takes `"rough_evidence"` where the components have widths of their own, and
            otherwise, or under a survey design, `"bic"`. The rough evidence is Laplace's
            approximation, which charges a narrow component more than BIC does. The other rules
            are `"aic"`, `"sabic"`, `"icl"` and `"caic"`; `"cv"`, the held-out log-likelihood;
            `"lr_test"`, which tests upwards until a test does not reject; `"evidence"`, which
            takes the k of the greatest posterior probability; and `"loo"`.
        folds: For `"cv"`, which also reports RMSEP. A held-out row with a level that its
            training fold lacks is left out of both scores at every k, with a note.
        n_boot: Replicates for each test of `"lr_test"`.
        alpha: The level of those tests.
        priors: For `"evidence"` and `"loo"`: as for `sample`, or a function from k to that.
        k_prior: For `"evidence"`: each k's prior weight, as a mapping, a function of k, or a
            list in the order of `k`. The weights need not total 1. By default they are equal.
        fit_options: Keywords for each `fit`.
        sample_options: Keywords for each `sample`.
        random_seed: Without one, criteria and folds are still repeatable.
        cores: For the tests of `"lr_test"`.
        progressbar: Whether long work shows a bar.

    Returns:
        A `Selection`, with the `table` of all k, the chosen `k` and its fit as `best`.

    Examples:
        >>> import pymixreg as pmr
        >>> model = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful"))
        >>> pmr.select(model, k=[1, 2, 3], progressbar=False).k
        2
    """
    problem, options = problem_of(model), dict(fit_options or {})
    one_of("by", by, ("auto", *_CRITERIA, *_SCORES, "lr_test"))
    support.require(problem, "A criterion", "Choosing k by the likelihood")
    if not isinstance(k, Iterable) or not (listed := _listed(k)):
        raise TypeError(
            f"k must list the numbers of components to try, as range(1, 6) does, not {k!r}."
        )
    if k_prior is not None and by != "evidence":
        raise ValueError(f"k_prior is for by='evidence', not by={by!r}.")
    ks, weights = sorted(set(listed)), _prior_weights(k_prior, listed)
    by = _default_rule(problem, ks) if by == "auto" else by
    if by in ("evidence", "loo"):
        support.require(problem, "A posterior")
    if by == "lr_test":
        support.require(problem, "A likelihood-ratio test")
        n_boot = repetitions("n_boot", n_boot)
    if by == "lr_test" and options:
        raise ValueError(
            "by='lr_test' takes no fit_options: data and replicates get the same search."
        )
    rng = generator(random_seed, default=None if by in ("lr_test", "evidence", "loo") else 0)
    held, unscored = None, list[Diagnosis]()
    if by == "cv":
        support.require(problem, "Cross-validation")
        held, unscored = make_folds(problem.table, whole_number("folds", folds, 2), rng)

    rows: dict[int, dict[str, Any]] = {}
    fits, diagnoses = dict[int, Fit](), list[Diagnosis]()
    posteriors: dict[int, Posterior] = {}
    with progress("Selecting", len(ks), progressbar) as advance:
        for each in ks:
            fit = None
            try:
                resized = problem.with_k(each)
                fit = _fit_to_compare(resized, None if by == "lr_test" else options)
                if not options and by != "lr_test" and each - 1 in fits:
                    fit = fitting.at_least_as_high(fit, fits[each - 1])
                rows[each] = _criteria(fit, unscored, by) | (
                    {} if held is None else cross_validate(fit._problem, held, options)
                )
                fits[each] = fit
            except UnsupportedError as error:
                rows[each] = {"note": f"Not supported: {error}"}
            if fit is not None and by in ("evidence", "loo"):
                if each not in fits:
                    rows[each] = {"note": "Every maximum was set aside, so there are no criteria."}
                    fits[each] = fitting.fit(resized, **options)
                given = priors(each) if callable(priors) else priors
                settings = sampling_options(**(sample_options or {}))
                posteriors[each] = draw_posterior(fit._problem, fit, given, settings, rng)
                scores, of_score = _bayesian_scores(posteriors[each], posteriors.get(each - 1), by)
                rows[each] |= scores
                diagnoses += [
                    d.at(each)
                    for d in (*posteriors[each]._diagnoses, *of_score)
                    if d.code not in _OF_TOO_LARGE_A_K
                ]
            advance()
    if not fits:
        raise UnsupportedError(f"The data support none of k={ks}. {rows[ks[0]]['note']}")
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(ks).rename_axis("k")

    if by == "lr_test":
        chosen, tests, remarks = _test_upwards(
            fits, probability("alpha", alpha), n_boot, rng, cores, progressbar
        )
        table, diagnoses = table.join(tests), remarks
    elif by == "evidence":
        table = table.join(_probabilities(table.loc[list(fits), "log_evidence"], weights))
        chosen = int(table["probability"].idxmax())
    else:
        chosen = int(table[_SCORES[by]].idxmax() if by in _SCORES else table[by].idxmin())
    for name in filter(table.__contains__, _LAST_COLUMNS):
        table[name] = table.pop(name)
    if chosen in posteriors:
        about_chosen = posteriors[chosen]._diagnoses
        diagnoses += [d.at(chosen) for d in about_chosen if d.code in _OF_TOO_LARGE_A_K]
    diagnoses += _about_criteria(problem, by)
    warn(diagnoses := [*unscored, *diagnoses, *(d.at(chosen) for d in fits[chosen]._diagnoses)])
    return Selection(table, chosen, by, fits, posteriors, _diagnoses=diagnoses)


def _listed(ks: Iterable[int]) -> list[int]:
    listed = [whole_number("k", each) for each in itertools.islice(ks, _MOST_LISTED + 1)]
    if len(listed) > _MOST_LISTED:
        raise ValueError(
            f"k lists over {_MOST_LISTED:,} numbers, and k is at most {MOST_COMPONENTS}."
        )
    return listed


def _default_rule(problem: Problem, ks: list[int]) -> str:
    for k in ks:
        with suppress(UnsupportedError):
            if chooses_k(problem.with_k(k)):
                return _ROUGH
    return "bic"


def _fit_to_compare(problem: Problem, options: dict[str, Any] | None) -> Fit:
    if options is None:
        return fit_for_test(problem)
    return fitting.fit(problem, compared=True, **options)


def _criteria(fit: Fit, diagnoses: list[Diagnosis], by: str) -> dict[str, Any]:
    if verdict := fit._estimate.solution.best.verdict:
        raise UnsupportedError(f"every maximum was set aside. In the best, {verdict.reason}.")
    values = {name: getattr(fit, name) for name in ("loglik", "n_params", *_CRITERIA, "entropy")}
    if by == _ROUGH:
        values[_SCORES[by]] = rough_log_evidence(fit._estimate)
    smallest = float(fit.params["proportions"].min())
    return values | {
        "smallest_share": smallest,
        "note": " ".join(map(str, [*fit._diagnoses, *diagnoses])),
    }


def _about_criteria(problem: Problem, by: str) -> list[Diagnosis]:
    return survey.about_criteria(problem) if by in _CRITERIA else []


def _bayesian_scores(
    posterior: Posterior, fewer: Posterior | None, by: str
) -> tuple[dict[str, float], list[Diagnosis]]:
    """The columns of the table, and their warnings. `fewer` is the posterior at k - 1."""
    from pymixreg._compat.arviz import loo_estimate

    if by == "loo":
        return dict(zip(("elpd_loo", "elpd_se"), loo_estimate(posterior.loo()), strict=True)), []
    evidence, diagnoses = posterior._evidence(None if fewer is None else fewer._sampled.evidence)
    return {"log_evidence": evidence.estimate, "mcse": evidence.mcse}, diagnoses


def _prior_weights(k_prior: Any, ks: list[int]) -> pd.Series:
    if k_prior is None:
        values = [1.0] * len(ks)
    elif isinstance(k_prior, Mapping | pd.Series):
        if lacking := [k for k in ks if k not in k_prior]:
            raise ValueError(f"k_prior gives no weight for k={lacking[0]}.")
        values = [k_prior[k] for k in ks]
    elif callable(k_prior):
        values = [k_prior(k) for k in ks]
    elif not isinstance(k_prior, Iterable) or len(values := list(k_prior)) != len(ks):
        raise ValueError(f"k_prior must give one weight for each of k={ks}, not {k_prior!r}.")
    weights = {
        k: number_between(f"k_prior at k={k}", value, ends="[)")
        for k, value in zip(ks, values, strict=True)
    }
    if not any(weights.values()):
        raise ValueError("k_prior gives every k a weight of 0.")
    return pd.Series(weights)


def _probabilities(log_evidence: pd.Series, weights: pd.Series) -> pd.DataFrame:
    """Both are among the k that the data support."""
    weights = weights[log_evidence.index]
    if not weights.any():
        raise ValueError(f"k_prior gives no weight to the supported k={weights.index.tolist()}.")
    with np.errstate(divide="ignore"):
        posterior = special.softmax((log_evidence + np.log(weights)).to_numpy(dtype=float))
    return pd.DataFrame({"probability": posterior, "prior_probability": weights / weights.sum()})


def _test_upwards(
    fits: dict[int, Fit], alpha: float, *arguments: Any
) -> tuple[int, pd.DataFrame, list[Diagnosis]]:
    """Each row of the table tests the supported k before it against its own."""
    chosen, *larger = fits
    if any(small not in fits[k]._problem.spec.mixing.nested_ks for small, k in pairwise(fits)):
        raise ValueError(
            "With integrated proportions by='lr_test' takes k=[1, 2], or 1 and another k: "
            "others are not nested."
        )
    tests, diagnoses = pd.DataFrame(columns=["statistic", "pvalue"], dtype=float), list[Diagnosis]()
    for k in larger:
        test = compare_fits(fits[chosen], fits[k], *arguments)
        tests.loc[k], diagnoses = (test.statistic, test.pvalue), [*diagnoses, *test._diagnoses]
        if test.pvalue > alpha:
            break
        chosen = k
    return chosen, tests, diagnoses
