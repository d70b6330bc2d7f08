"""The one table of which models support which methods.

The refusals come from it, and the tests hold the methods and the manual's table to it. What a
method needs of a particular fit, such as convergence, is checked where that fit is used.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymixreg._components.capabilities import GroupEffects, SeveralResponses, Univariate
from pymixreg._data.request import GROUP
from pymixreg._data.responses import Items
from pymixreg._data.rows import Rows
from pymixreg._messages import in_words
from pymixreg._model.problem import Problem
from pymixreg.families._bins import NO_RULE
from pymixreg.mixing._independent import Independent


@dataclass(frozen=True)
class Need:
    name: str
    """What the manual calls it."""
    is_met: Callable[[Problem], object]
    reason: str
    """What a refusal says, after the name of the method. `obstacle` fills its fields."""


def _has_whole_weights(problem: Problem) -> bool:
    weights = problem.table.rows.weights
    return weights is None or bool((weights == np.round(weights)).all())


def _count_blocks(problem: Problem) -> float:
    return problem.spec.mixing.count_blocks(problem.table.rows if problem.has_rows else None)


def _has_comparable_units(problem: Problem) -> bool:
    """Whether the order of the units' likelihoods is the same in any units of the response."""
    components, rows = problem.spec.components, problem.table.rows
    return not np.ptp(rows.by_unit(1.0 * components.count_densities(rows)[None]))


KEPT_ROWS = Need(
    "saved rows",
    lambda p: p.has_rows,
    "needs the rows of the fit, and the result was saved with data=False. Give new data if the "
    "method takes them, or save the result again with its data.",
)
_IN_MEMORY = Need(
    "rows in memory",
    lambda p: not p.partitioned,
    "needs all rows at once, which a Dask frame does not allow. Compute the frame, or a sample of "
    "it, and build the model on that.",
)
_ROWS = KEPT_ROWS, _IN_MEMORY
_LIKELIHOOD = Need(
    "a parametric model",
    lambda p: p.spec.parametric,
    "is not defined for a {nonparametric} model: it has no finite set of parameters, and its fit "
    "does not maximise a likelihood.",
)
_NO_SURVEY = Need(
    "no survey design",
    lambda p: not p.survey,
    "is not valid with {survey}, since the likelihood is then not that of the data. Use a fit's "
    "robust errors and its test(), or bootstrap(kind='pairs').",
)
_INDEPENDENT = Need(
    "independent labels",
    lambda p: isinstance(p.spec.given_proportions.mixing, Independent),
    "needs labels that are independent, and those of {mixing} proportions are not: one row's "
    "component tells of another's. Fit with constant or logistic proportions for that.",
)
_FEWEST_SEQUENCES = 10
"""The spread among fewer blocks than this is far too rough a guide to the errors."""
_BLOCKS = Need(
    f"independent labels or {_FEWEST_SEQUENCES} sequences",
    lambda p: _INDEPENDENT.is_met(p) or _count_blocks(p) >= _FEWEST_SEQUENCES,
    "needs labels that are independent, and those of {mixing} proportions are not; or else a "
    f"Markov chain with {_FEWEST_SEQUENCES} sequences or more. The default errors, "
    "bootstrap(kind='parametric'), BIC and the evidence need neither.",
)
_MARKOV = Need(
    "`mixing=Markov(...)`",
    lambda p: p.spec.markov,
    "is for a Markov chain, and this model has {mixing} proportions.",
)
_NO_CHAIN = Need(
    "no Markov chain",
    lambda p: not p.spec.markov,
    "does not apply to a Markov chain, whose rows depend on their neighbours. "
    "durations() and plot_states() show how much each state is used.",
)
_ONE_PATH = Need(
    "no weights on a Markov chain",
    lambda p: not (p.spec.markov and p.table.encoder.plan.weights_part),
    "draws one path for each sequence, so a Markov chain takes no weights.",
)
_EXPRESSED = Need(
    "independent labels or a Markov chain",
    lambda p: p.spec.mixing.has_graph,
    _INDEPENDENT.reason,
)
_OWN_LIKELIHOODS = Need(
    "proportions that are not integrated",
    lambda p: not p.spec.integrated,
    "needs independent rows, each with its own likelihood, and integrated proportions tie them "
    "together. Fit with constant proportions, or use a bootstrap.",
)
_APART = _INDEPENDENT, _OWN_LIKELIHOODS
_CURVATURE = Need(
    "a smooth density if the rows are dependent",
    lambda p: p.spec.components.traits.smooth or p.spec.separable,
    "of a density with a kink needs independent rows. Use a bootstrap.",
)
_WHOLE_WEIGHTS = Need(
    "whole-number `freq_weights`",
    lambda p: p.survey or _has_whole_weights(p),
    "needs whole-number freq_weights, since it draws rows.",
)
_NO_SAMPLING_WEIGHTS = Need(
    "no `sampling_weights`",
    lambda p: "sampling_weights" not in p.survey,
    "draws a component for each row, so it takes no sampling_weights.",
)
_COMPARABLE = Need(
    "likelihoods that are comparable between rows",
    _has_comparable_units,
    "compares the likelihoods of rows or groups, and here they hold different numbers of "
    "densities, through censoring, point masses, gaps or unequal groups. Which of them is least "
    "likely would then depend on the units of the response. Fit without trim, and look for "
    "outliers among the responsibilities and residuals.",
)
_CLASSES = Need(
    "two components or more", lambda p: p.k > 1, "needs at least two classes, and this fit has k=1."
)
_ONE_FORMULA = Need(
    "one response at a time",
    lambda p: not p.spec.joint,
    "is for one response at a time. Choose one with response(name).",
)
_FORMULAS = Need(
    "a list of formulas",
    lambda p: p.spec.joint,
    "is for a model with a list of formulas, such as ['y ~ x', 'z ~ 1'].",
)
_REGRESSION = Need(
    "a regression of one number",
    lambda p: p.spec.regression and isinstance(p.spec.components, Univariate),
    "is for regressions of one number, and the {family} family is not one.",
)
_ONE_PREDICTOR = Need(
    "one main linear predictor",
    lambda p: p.spec.choices or isinstance(p.spec.components, Univariate),
    "adds to the main linear predictor, and this model of the {family} family has no single one.",
)
_NO_CHOICES = Need(
    "no choices",
    lambda p: not p.spec.choices,
    "says nothing of choices, whose shares add up to 1. Average predict() by alternative.",
)
_COUNTS = Need(
    "counts", lambda p: p.spec.components.traits.discrete, "is for counts, not the {family} family."
)
_TIMES = Need(
    "a continuous response",
    lambda p: not p.spec.components.traits.discrete,
    "is for times, not the {family} family.",
)
_GROUPS = Need(
    "`group`",
    lambda p: GROUP in p.table.encoder.plan.request.columns,
    "is for a model with group=, and this one has no groups.",
)
_RANDOM = Need(
    "`random`",
    lambda p: any(isinstance(each.components, GroupEffects) for each in p.spec.by_response),
    "does not apply: there are no random effects. They need Mixture's group= and random=.",
)
_KERNELS = Need(
    "a kernel family",
    lambda p: not p.spec.components.traits.parametric,
    "does not apply: the {family} family has no kernel densities, and params holds its components.",
)
_INTEGRATED = Need(
    "integrated proportions",
    lambda p: p.spec.integrated,
    "does not apply. Only integrated proportions have a posterior in a fit. Use sample().",
)
_FREE_ORDER = Need(
    _OWN_LIKELIHOODS.name,
    _OWN_LIKELIHOODS.is_met,
    "does not apply: the prior of integrated proportions fixes the components' order.",
)
_ITEMS = Need(
    "categorical items alone",
    lambda p: isinstance(p.table.encoder.response, Items),
    "is for categorical items, not the {family} family. See bivariate_residuals(), "
    "plot_quantiles() or plot_rootogram().",
)
_LOCAL_INDEPENDENCE = Need(
    "several responses that are independent within a component",
    lambda p: (
        isinstance(components := p.spec.components, SeveralResponses)
        and components.independent
        and len(p.table.encoder.response.names) > 1
    ),
    "is for two or more responses that the model takes to be independent within a component, and "
    "this model of the {family} family has none.",
)
_RULE = Need("intervals in common, if any", lambda p: p.spec.components.traits.can_draw, NO_RULE)
_POSTERIOR = _NO_SURVEY, _LIKELIHOOD, *_ROWS

METHODS: dict[str, tuple[str, tuple[Need, ...]]] = {
    "trim": ("`fit(trim=...)`", (*_ROWS, _LIKELIHOOD, *_APART, _COMPARABLE)),
    "CEM": ("`fit('cem')`", (_INDEPENDENT,)),
    "SEM": ("`fit('sem')`", (_NO_SAMPLING_WEIGHTS, _WHOLE_WEIGHTS, _ONE_PATH)),
    "A start from labels": ("`fit(start=labels)`", _ROWS),
    "A criterion": ("`n_params`, `bic` and the other criteria, `select`", (_LIKELIHOOD,)),
    "Cross-validation": ("`select(by='cv')`", (_LIKELIHOOD, *_ROWS, _BLOCKS)),
    "A standard error": ("A fit's errors, intervals and Wald tests", (_LIKELIHOOD, _CURVATURE)),
    "The sandwich": ("`kind='sandwich'`", (_LIKELIHOOD, _BLOCKS, _OWN_LIKELIHOODS)),
    "The expected information": ("`kind='expected'`", (_LIKELIHOOD, *_APART, _RULE)),
    "A profile interval": (
        "`summary(interval='profile')`",
        (_NO_SURVEY, _LIKELIHOOD, _CURVATURE, KEPT_ROWS),
    ),
    "A bootstrap": ("`bootstrap()`", (*_ROWS, _LIKELIHOOD, _BLOCKS, _WHOLE_WEIGHTS)),
    "A parametric bootstrap": (
        "`bootstrap(kind='parametric')`",
        (*_POSTERIOR, _WHOLE_WEIGHTS, _RULE),
    ),
    "A likelihood-ratio test": ("`lr_test`", (*_POSTERIOR, _WHOLE_WEIGHTS, _RULE)),
    "test_nested()": ("`test_nested`", (_NO_SURVEY, _LIKELIHOOD, _INDEPENDENT, KEPT_ROWS)),
    "goodness_of_fit()": ("`goodness_of_fit`", (_ITEMS, _LIKELIHOOD, *_ROWS, *_APART)),
    "bivariate_residuals()": (
        "`bivariate_residuals`",
        (_LOCAL_INDEPENDENCE, _LIKELIHOOD, *_ROWS, *_APART, _RULE),
    ),
    "A fit's predictive interval": (
        "A fit's `predictive_intervals`",
        (_LIKELIHOOD, _CURVATURE, KEPT_ROWS, _RULE),
    ),
    "Pooling": ("`pool`", (_LIKELIHOOD, _CURVATURE, *_ROWS, _OWN_LIKELIHOODS)),
    "A study": ("`study`", (*_POSTERIOR, _INDEPENDENT, _WHOLE_WEIGHTS, _RULE)),
    "A stepwise analysis": (
        "`class_predictors`, `distal_outcome`",
        (_LIKELIHOOD, *_ROWS, _CLASSES, *_APART),
    ),
    "A posterior": ("`sample`, `posterior`, `prior_sensitivity`, `profile_likelihood`", _POSTERIOR),
    "A PyMC model": ("`to_pymc`, `observe`", (*_POSTERIOR, _EXPRESSED)),
    "An offset tensor": (
        "`observe(offset=)`",
        (*_POSTERIOR, _EXPRESSED, _ONE_PREDICTOR),
    ),
    "A pointwise log-likelihood": (
        "`loo`, `compute_log_likelihood`",
        (*_POSTERIOR, _BLOCKS, _WHOLE_WEIGHTS),
    ),
    "n_occupied()": ("`n_occupied`", (*_POSTERIOR, _WHOLE_WEIGHTS, _NO_CHAIN)),
    "similarity()": ("`similarity`", (_NO_SURVEY, _LIKELIHOOD, _INDEPENDENT)),
    "bands()": (
        "`bands`, `plot_joint`, `residuals` and their plots",
        (
            _ONE_FORMULA,
            _REGRESSION,
        ),
    ),
    "kind='assigned'": ("`bands(kind='assigned')`", (_ONE_FORMULA, _REGRESSION, *_POSTERIOR)),
    "Simulating": ("`cdf`, and without new data `simulate`, `means` and `effects`", _ROWS),
    "Drawing responses": ("`simulate`, `predictive` and their plots", (_RULE,)),
    "means()": ("`effects`", (_ONE_FORMULA,)),
    "Averaging": ("`means`", (_ONE_FORMULA, _NO_CHOICES)),
    "response()": ("`response`", (_FORMULAS,)),
    "by_group": ("`predict`, `responsibilities` and `classify` with `by_group=True`", (_GROUPS,)),
    "plot_trajectories()": ("`plot_trajectories`", (_GROUPS, _ONE_FORMULA, _REGRESSION)),
    "random_effects()": ("`random_effects`", (_RANDOM,)),
    "plot_rootogram()": ("`plot_rootogram`", (_ONE_FORMULA, _REGRESSION, _COUNTS)),
    "survival()": ("`survival`, `plot_survival`", (_ONE_FORMULA, _REGRESSION, _TIMES)),
    "A subject's curve": ("`survival(by_group=True)`", (_INDEPENDENT,)),
    "plot_proportions()": ("`plot_proportions`", (_NO_CHAIN,)),
    "durations()": ("`durations`, `filtered=True`, `path=True`", (_MARKOV,)),
    "transition_probabilities()": ("`transition_probabilities`", (_MARKOV,)),
    "forecast()": (
        "`forecast`, `plot_states`, and `durations` with predictors",
        (_MARKOV, KEPT_ROWS),
    ),
    "density()": ("`density`, `density_moments`, `integrated_squared_error`", (_KERNELS,)),
    "proportions_posterior()": ("`proportions_posterior`", (_INTEGRATED,)),
    "reorder()": ("`reorder`", (_FREE_ORDER, KEPT_ROWS)),
    "data=False": ("`save(data=False)`", (_LIKELIHOOD,)),
}
"""By what a refusal calls each method: the calls that it stands for, and what they need."""


def obstacle(problem: Problem, method: str, called: str | None = None) -> str | None:
    """Why the model does not support a method, if it does not. It may be `called` more exactly."""
    spec = problem.spec
    unmet = (need for need in METHODS[method][1] if not need.is_met(problem))
    if (need := next(unmet, None)) is None:
        return None
    family, mixing = spec.components.name, spec.mixing.name
    reason = need.reason.format(
        family=family,
        mixing=mixing,
        nonparametric=mixing if spec.components.traits.parametric else family,
        survey=in_words(problem.survey),
    )
    return f"{called or method} {reason}"


def require(problem: Problem, method: str, called: str | None = None) -> None:
    if reason := obstacle(problem, method, called):
        raise ValueError(reason)


def rows_for(problem: Problem, method: str, called: str | None = None) -> Rows:
    """The rows of a model that supports the method."""
    require(problem, method, called)
    return problem.table.rows
