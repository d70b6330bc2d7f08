"""From the arguments of `Mixture.fit` to a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymixreg._arguments import Seed, generator, number_between, one_of, repetitions, whole_number
from pymixreg._arrays import Array
from pymixreg._data.limits import require_room
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.estimate import Estimate, Start, bounded_if_degenerate, estimate
from pymixreg._em.finishing import TOLERANCE_IF_SPARE
from pymixreg._em.fitting import NAMED_STARTS, run_on, tuned
from pymixreg._em.m_step import translate
from pymixreg._em.optima import Optimum, merged, ranked
from pymixreg._em.starts import given
from pymixreg._em.starts.moments import MomentsStart
from pymixreg._em.starts.weights import split_largest
from pymixreg._em.steps import Settings
from pymixreg._em.stochastic import DEFAULT_ITERATIONS
from pymixreg._inference.far_predictions import about_predictions
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import PAIRS, as_draws
from pymixreg._progress import progress
from pymixreg._results.fit import Fit
from pymixreg.mixing._independent import Smoothed


def fit(
    problem: Problem,
    method: str = "em",
    *,
    start: Any = "auto",
    n_starts: int | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    min_sigma_ratio: float | None = None,
    posterior_weighted: bool = False,
    trim: float = 0.0,
    accelerate: bool = True,
    random_seed: Seed = None,
    progressbar: bool = False,
    checked: bool = True,
    compared: bool = False,
) -> Fit:
    """Fit without warning. If `checked`, the result keeps its diagnoses.

    `compared` means that the caller compares several k. The fit is then neither checked for
    redundant components, nor made again under a bound if every maximum was set aside.
    """
    one_of("method", method, ("em", "cem", "sem"))
    if max_iter is None:
        max_iter = DEFAULT_ITERATIONS if method == "sem" else Settings().max_iter
    settings = Settings(
        method,
        None if tol is None else number_between("tol", tol, ends="[)"),
        whole_number("max_iter", max_iter, least=0),
        bool(accelerate),
        bool(posterior_weighted),
        number_between("trim", trim, 0, 0.5, "[]"),
    )
    _require_compatible(problem, settings)
    if min_sigma_ratio is not None:
        ratio = number_between("min_sigma_ratio", min_sigma_ratio, 0, 1, "[]")
        problem = replace(problem, spec=problem.spec.with_min_sigma_ratio(ratio))
    problem, first = _read_start(problem, start)
    searched = isinstance(first, str) and first == "auto"
    if n_starts is not None:
        n_starts = repetitions("n_starts", n_starts)
        if n_starts > 1 and not (searched or (isinstance(first, str) and first == "random")):
            raise ValueError(
                "n_starts is for start='auto' and start='random'; others are one start."
            )
    rng = generator(random_seed, default=0)
    with progress("Fitting", None, progressbar) as tick:
        settings, diagnoses = replace(settings, tick=tick), list[Diagnosis]()
        result = estimate(problem, settings, rng, first, n_starts)
        if searched and checked and not compared and not min_sigma_ratio:
            result, diagnoses = bounded_if_degenerate(result, settings, rng, n_starts)
    if checked:
        diagnoses += _diagnoses_of(result, isinstance(first, str) and not compared)
    return Fit(result, diagnoses)


def at_least_as_high(larger: Fit, smaller: Fit) -> Fit:
    """If a short search has left a fit below that with one component fewer, split one of those."""
    problem, rows = larger._problem, smaller._problem.source
    is_nested = problem.spec.all_alike and problem.spec.stand_in is problem.spec
    is_lower = larger._estimate.solution.best.verdict or larger.loglik < smaller.loglik
    if not (is_nested and is_lower and isinstance(rows, Rows)):
        return larger
    shares = split_largest(smaller._problem.spec, rows, smaller._estimate.params)
    settings = replace(larger._estimate.settings, tol=TOLERANCE_IF_SPARE)
    start = Optimum(given.from_responsibilities(problem, shares), np.empty(0), False, None)
    solution = larger._estimate.solution
    end = run_on(problem.spec, rows, settings, [start], solution.sample)[0]
    optima = ranked(merged(problem.spec, list(solution.optima), end))
    if optima[0] is not end or end.verdict:
        return larger
    result = replace(larger._estimate, solution=replace(solution, optima=tuple(optima)))
    result = result.reordered(problem.spec.order_by(-result.params["proportions"]))
    return Fit(result, _diagnoses_of(result, redundancy=False))


def _diagnoses_of(result: Estimate, redundancy: bool) -> list[Diagnosis]:
    diagnoses = result.diagnoses(redundancy)
    if result.settings.max_iter and not result.settings.trim:
        diagnoses += about_predictions(result.problem, as_draws(result.params))
    return diagnoses


def _require_compatible(problem: Problem, settings: Settings) -> None:
    spec = problem.spec
    if settings.posterior_weighted and settings.method == "em":
        raise ValueError("posterior_weighted is for method='cem' and method='sem'.")
    if settings.method == "sem":
        require_room(settings.max_iter * spec.layout.size, "SEM's chain", "Lower max_iter.")
    if settings.method != "em":
        support.require(problem, settings.method.upper())
    if settings.trim:
        rows = support.rows_for(problem, "trim")
        if rows.frequencies.sum() * (1 - settings.trim) < (
            needed := spec.components.traits.rows_needed
        ):
            raise ValueError(f"trim={settings.trim} leaves under the {needed} rows needed.")


def _read_start(problem: Problem, start: Any) -> tuple[Problem, Start]:
    if isinstance(start, str):
        return problem, one_of("start", start, NAMED_STARTS)
    if isinstance(start, MomentsStart):
        return problem, start
    spec = problem.spec
    ordinary = (
        replace(problem, spec=spec.ordinary) if isinstance(spec.mixing, Smoothed) else problem
    )
    if isinstance(start, Fit):
        state = states_of(ordinary, start)[0]
    elif isinstance(start, Mapping):
        state = given.from_params(ordinary, start)
    elif start is None or np.isscalar(start):
        raise TypeError(
            f"start must be a name, a Fit, a mapping or one label a row, not {start!r}."
        )
    else:
        state = given.from_labels(ordinary, start)
    if ordinary is problem:
        return problem, state
    tuned_spec = tuned(spec, problem.source, state)
    return replace(problem, spec=tuned_spec), translate(spec.ordinary, tuned_spec, state[None])[0]


def states_of(problem: Problem, other: Fit) -> list[Array]:
    """The estimate of a fit and then its other optima, as states of this problem."""
    theirs, spec = other._estimate, other._problem.spec
    if other.k != problem.k:
        raise ValueError(f"start is a fit with k={other.k}, but this model has k={problem.k}.")
    rest = [
        o.free for o in theirs.solution.optima[1:] if not o.verdict or o.verdict.kind == "spurious"
    ]
    if spec.components is problem.spec.components and spec.mixing is problem.spec.mixing:
        return [theirs.free, *rest]
    same = all(
        problem.coords.get(dim) == names
        for dim, names in other._problem.coords.items()
        if dim in ("term", "response", "item", "level")
        or (dim in problem.coords and dim not in ("component", PAIRS))
    )
    if not (
        same
        and problem.spec.components.traits.parametric
        and spec.components.name == problem.spec.components.name
    ):
        return [_through_responsibilities(problem, other)]
    states = []
    for state in [theirs.free, *rest]:
        values = spec.layout.to_user(
            spec.complete(other._problem.source, spec.layout.unpack(state))
        )
        shapes = {name: constraint.index.shape for name, constraint in problem.constraints.items()}
        usable = {name: value for name, value in values.items() if shapes.get(name) == value.shape}
        states.append(given.from_params(problem, usable, strict=False))
    return states


def _through_responsibilities(problem: Problem, other: Fit) -> Array:
    """A fit of another model of the same rows can still say which rows belong together."""
    ours, theirs = (
        support.rows_for(problem, "A start from labels", "That start"),
        other._problem.table.rows,
    )
    if ours.n_units != theirs.n_units:
        raise ValueError("start is a fit of other terms and other rows than this model's.")
    responsibilities = other._problem.spec.infer(theirs, other._estimate.params).responsibilities
    return given.from_responsibilities(problem, responsibilities)
