"""Survey designs, under which the likelihood that is maximised is not that of the data."""

from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import in_words
from pymixreg._model.problem import Problem


def about_criteria(problem: Problem) -> list[Diagnosis]:
    if not (given := problem.survey):
        return []
    return [
        Diagnosis(
            "survey_criteria",
            f"With {in_words(given)} the likelihood is not that of the data, so the criteria "
            "are only a guide, and tend to favour too many components.",
        )
    ]


def covariance_of_total(problem: Problem, by_unit: Array) -> Array:
    """The covariance of the weighted total of (value, unit) terms whose expectation is zero."""
    weighted = problem.table.rows.as_blocks.weighted(by_unit)
    if problem.survey_design is None:
        # Each copy of a weighted unit was sampled apart.
        return weighted @ by_unit.T
    return problem.survey_design.covariance_of_total(weighted)
