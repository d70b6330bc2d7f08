"""Simulation studies: how well ways of fitting recover a known truth."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymixreg._analysis.study_table import Outcome, Study, tabulate
from pymixreg._api import fitting
from pymixreg._api.mixture import Mixture
from pymixreg._api.responses import family_options
from pymixreg._arguments import Seed, generator, probability, repetitions, whole_number, workers
from pymixreg._arrays import Params
from pymixreg._components.capabilities import Univariate
from pymixreg._data.formula.parsing import split
from pymixreg._data.frames import as_frame
from pymixreg._data.limits import require_room_for_rows
from pymixreg._data.request import LABELS, WEIGHTS
from pymixreg._data.rows import Rows, concatenate
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis, warn
from pymixreg._em.estimate import Estimate
from pymixreg._em.starts.given import given_array
from pymixreg._inference import covariance, predictions
from pymixreg._messages import UnsupportedError
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling
from pymixreg._parallel import replicate
from pymixreg._parameters.layout import as_draws
from pymixreg._results.fit import Fit
from pymixreg.families._options import RegressionOptions
from pymixreg.mixing._independent import Varying

_ROWS_FOR_TRUTH = 200_000
"""Rows from a design that is a function. A mean proportion over them is right to about 0.001."""


@dataclass(frozen=True, eq=False)
class _Experiment:
    """Called with a generator, it draws one sample and fits it in each way."""

    problem: Problem
    truth: Params
    design: Callable[[int, np.random.Generator], Any] | None
    n: int
    fits: dict[str, dict[str, Any]]
    prob: float

    def table(self, rng: np.random.Generator) -> Table:
        table = self.problem.table
        if self.design is not None:
            return _encoded(self.problem, self.design(self.n, rng))
        if self.n == table.rows.n_units:
            return table
        return table.take(rng.integers(table.rows.n_units, size=self.n))

    def __call__(self, rng: np.random.Generator) -> list[Outcome | None]:
        spec, table = self.problem.spec, self.table(rng)
        rows, labels = spec.simulate(table.rows, self.truth, rng)
        fresh = spec.simulate(self.table(rng).rows, self.truth, rng)[0]
        labelling, seed = Labelling.of(spec, rows, self.truth), int(rng.integers(2**32))
        try:
            problem = self.problem.with_table(replace(table, rows=rows))
        except ValueError:  # This sample cannot be fitted at all: its response is constant, say.
            return [None] * len(self.fits)
        outcomes: list[Outcome | None] = []
        for options in self.fits.values():
            if (estimate := self._fit(problem, options, seed, labelling)) is None:
                outcomes.append(None)
                continue
            classes = rows.by_row(spec.infer(rows, estimate.params).responsibilities.argmax(0))
            errors = (
                predictions.errors(spec, fresh, as_draws(estimate.params))
                if isinstance(spec.components, Univariate)
                else np.nan
            )
            rmsep, correct = np.sqrt(np.mean(errors**2)), np.mean(classes == labels)
            lower, upper = self._intervals(estimate)
            outcomes.append(
                Outcome(estimate.flat, lower, upper, len(estimate.history) - 1, rmsep, correct)
            )
        return outcomes

    def _fit(
        self, problem: Problem, options: dict[str, Any], seed: int, labelling: Labelling
    ) -> Estimate | None:
        options = {"random_seed": seed} | options
        if isinstance(options.get("start"), str) and options["start"] == "truth":
            options["start"] = problem.spec.layout.to_user(self.truth)
        try:
            fit = fitting.fit(problem, checked=False, **options)
        except UnsupportedError:
            return None
        estimate = fit._estimate
        if estimate.chain is None and estimate.solution.best.verdict is not None:
            return None
        return estimate.reordered(labelling.orders(as_draws(estimate.params))[0])

    def _intervals(self, estimate: Estimate) -> list[Any]:
        problem = estimate.problem
        if covariance.obstacle_to_errors(estimate):
            return [estimate.flat * np.nan] * 2
        errors = problem.unflatten(
            covariance.covariance(estimate, covariance.default_kind(problem)).errors
        )
        return [problem.flatten(end) for end in covariance.intervals(estimate, errors, self.prob)]


def study(
    truth: Fit | Mapping[str, Any],
    design: Any = None,
    n: int | Iterable[int] | None = None,
    fits: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    formula: str = "y ~ x",
    model_options: Mapping[str, Any] | None = None,
    n_samples: int = 200,
    prob: float = 0.95,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Study:
    """Draw samples from a known mixture, fit each in several ways, and measure how they do.

    Args:
        truth: A `Fit`, or the parameters of a regression as for `fit(start=...)`.
        design: The predictors: a function of `(n, rng)` that returns a frame, or a frame whose rows
            are drawn with replacement, unless n is its length. By default, the rows of the `Fit`.
        n: The sample sizes, in rows or groups. By default, that of the frame or the `Fit`.
        fits: Keywords for `fit` by a name, as in `{"SEM": {"method": "sem"}}`. Here `start` may
            also be `"truth"`. By default, the default fit.
        formula: The model, if `truth` is not a `Fit`.
        model_options: Its other keywords for `Mixture`, such as `family`.
        n_samples: How many samples of each size.
        prob: The level of the intervals whose coverage is measured.
        random_seed: A seed gives the same table on any number of cores.
        cores: How many processes. By default all cores are used if the work proves long.
        progressbar: Whether long work shows a bar.

    Returns:
        The study, whose `table` has each measure for each sample size and way of fitting.

    Examples:
        >>> import pymixreg as pmr
        >>> fit = pmr.Mixture("waiting ~ 1", pmr.datasets.load("faithful")).fit()
        >>> found = pmr.study(fit, n=[100, 400], n_samples=5, random_seed=1)
        >>> found.table["measure"].unique().tolist()[:3]
        ['bias', 'mse', 'coverage']
    """
    rng, count = generator(random_seed), repetitions("n_samples", n_samples, least=2)
    if n is None and not isinstance(truth, Fit) and (design is None or callable(design)):
        raise ValueError("n must be given, since neither truth nor design has a number of rows.")
    sizes = [] if n is None else [whole_number("n", each) for each in np.ravel(n).tolist()]  # type: ignore[arg-type]
    require_room_for_rows(max(sizes, default=0), 2, "n")
    if not isinstance(truth, Fit):
        example = design(max(sizes), rng) if callable(design) else design
        truth = _as_fit(truth, formula, example, max(sizes, default=0), dict(model_options or {}))
    problem = truth._problem
    support.require(problem, "A study")
    given = design is not None and not callable(design)
    table = _encoded(problem, design) if given else problem.table.expanded()
    problem = replace(problem, table=table, source=table.rows)

    ways = {name: dict(options) for name, options in (fits or {"default": {}}).items()}
    outcomes: dict[tuple[int, str], list[Outcome | None]] = {}
    for size in sizes or [table.rows.n_units]:
        function = design if callable(design) else None
        experiment = _Experiment(
            problem, truth._estimate.params, function, size, ways, probability("prob", prob)
        )
        samples = replicate(experiment, count, rng, workers(cores), f"n = {size}", progressbar)
        outcomes |= {(size, name): [sample[i] for sample in samples] for i, name in enumerate(ways)}
    failures = [
        Diagnosis(
            "failed_samples",
            f"No sample of n={size} could be fitted by {name!r}, so the table has only its "
            "failures.",
        )
        for (size, name), each in outcomes.items()
        if not any(each)
    ]
    warn(diagnoses := [*(table.diagnoses if given else ()), *failures])
    population = table.rows
    if callable(design) and (isinstance(problem.spec.mixing, Varying) or problem.spec.derived):
        count = -(-_ROWS_FOR_TRUTH // max(sizes or [table.rows.n_units]))
        tables = (experiment.table(rng) for _ in range(min(count, 1000)))
        population = concatenate([each.rows for each in tables])
    result = tabulate(outcomes, _true_values(problem, truth._estimate, population))
    return replace(result, _diagnoses=diagnoses)


def _encoded(problem: Problem, design: Any) -> Table:
    table = problem.encode(design, design=True, optional=[WEIGHTS, LABELS])
    support.require(replace(problem, table=table), "A study")
    return table.expanded()


def _true_values(problem: Problem, truth: Estimate, rows: Rows) -> pd.Series:
    """What is a mean over the rows, as varying proportions are, is taken over the study's own."""
    spec, params = problem.spec, truth.params
    if spec.integrated is None:
        params = spec.complete(rows, spec.layout.unpack(truth.free))
    return pd.Series(problem.flatten(spec.layout.to_user(params)), problem.names)


def _as_fit(truth: Any, formula: str, design: Any, n: int, options: dict[str, Any]) -> Fit:
    if not isinstance(truth, Mapping) or "coef" not in truth:
        raise TypeError("truth must be a Fit, or a mapping of parameters that has 'coef'.")
    frame = pd.DataFrame(index=range(n)) if design is None else as_frame(design, "design")
    response = str(split(formula, frame.columns, "formula")[0])
    # A model needs some response to be built on. Each sample then brings its own.
    family = family_options(options.get("family", "normal"))
    if not isinstance(family, RegressionOptions):
        raise ValueError("truth must be a Fit, unless the family is one of regressions.")
    frame = frame.assign(**{response: np.resize(family._examples(truth), len(frame))})
    model = Mixture(formula, frame, len(truth["coef"]), **options)
    fit = fitting.fit(model._problem, start=truth, max_iter=0, checked=False)
    for fixed in model._problem.spec.restrictions.fixed:
        if fixed.parameter in truth:
            true = given_array(model._problem, fixed.parameter, truth[fixed.parameter], "truth")
            if not np.isclose(true[fixed.entry], fixed.value, 1e-6, 0):
                raise ValueError(
                    f"truth has {true[fixed.entry]:g} for an entry of {fixed.parameter!r} that "
                    f"model_options fixes at {fixed.value:g}. The samples are drawn from the model "
                    "that is fitted, so the two must agree."
                )
    return fit
