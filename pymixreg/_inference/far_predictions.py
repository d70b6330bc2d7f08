"""Whether a result predicts its own data on average."""

import numpy as np

from pymixreg._arrays import NUMPY, Params
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis
from pymixreg._inference import predictions
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg.mixing._independent import ConstantMixing

_MOST_UNITS, _MOST_DRAWS = 2000, 200
"""A gap that matters shows in so many."""
_ERRORS = 4.0
"""In standard errors of the mean response. One wild value moves that mean by one."""
_SPREADS = 0.5
"""In deviations of the response, or in its mean if it is positive and that is smaller."""


def about_predictions(problem: Problem, draws: Params) -> list[Diagnosis]:
    """Each line is fitted to its own rows, but the mean prediction carries it to all of them."""
    spec, diagnoses = problem.spec, []
    if spec.k == 1 or not spec.separable:
        return []
    draws = select_draws(draws, slice(None, None, 1 + count_draws(draws) // _MOST_DRAWS))
    for response, _, rows in spec.responses_with_rows(problem.table.rows.thinned(_MOST_UNITS)):
        if _has_comparable_mean(response, rows) and (means := _far_means(response, rows, draws)):
            remedy = "Put the predictors that tell the components apart into mixing."
            diagnosis = Diagnosis(
                "far_predictions",
                f"The mean prediction is {means[0]:.3g}, but the mean response is {means[1]:.3g}. "
                "A component's line may have been carried to rows that are unlike its own.",
                remedy if isinstance(spec.mixing, ConstantMixing) else "Check the family and k.",
            )
            name = response.regression.prefix.removesuffix("_") if response.regression else ""
            diagnoses.append(diagnosis.of_response(name) if name else diagnosis)
    return diagnoses


def _has_comparable_mean(spec: Specification, rows: Rows) -> bool:
    if spec.regression is None or spec.regression.about_means or len(rows.X) < 2:
        return False
    row, distributions = Observed.of(rows), [part.distribution for part in spec.regression.parts]
    return all(each.is_censored(NUMPY, row) is None and not each.period for each in distributions)


def _far_means(spec: Specification, rows: Rows, draws: Params) -> tuple[float, float] | None:
    """The mean prediction and the mean response, if they are far apart."""
    names = [*spec.layout.by_name]
    with np.errstate(all="ignore"):
        errors = predictions.errors(spec, rows, {name: draws[name] for name in names})
    mean = np.average(rows.y, weights=rows.row_weights)
    deviation = np.sqrt(np.average((rows.y - mean) ** 2, weights=rows.row_weights))
    gap = np.average(errors, weights=rows.row_weights)
    spread = min(deviation, mean) if rows.y.min() >= 0 else deviation
    is_far = abs(gap) > max(_ERRORS * deviation / np.sqrt(rows.total_weight), _SPREADS * spread)
    return (mean - gap, mean) if is_far else None
