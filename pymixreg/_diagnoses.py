"""What can be wrong with the data or a result, as values that a script can test for."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

from pymixreg._messages import MixtureWarning, users_frame

Code: TypeAlias = Literal[
    # About the data.
    "rows_left_out", "repeated_index", "numbers_as_text", "similar_labels", "empty_level",
    "time_zone", "second_role", "wild_value", "fractional_weights", "uncounted_measures",
    "not_identifiable", "unknown_group", "no_mean", "uneven_times", "repeated_times",
    "responses_left_out",
    # About a fit.
    "unsupported_k", "redundant_components", "not_converged", "point_mass", "constant_column",
    "collinear_columns", "parameter_at_limit", "lone_group", "singular_random_cov", "unseen_level",
    "no_finite_estimate", "sem_rejections", "inside_interval", "short_follow_up",
    "narrow_component", "far_predictions",
    # About errors and tests.
    "singular_information", "on_boundary", "no_standard_errors", "failed_replicates",
    "few_clusters", "sparse_table", "survey_criteria", "unscored_rows", "failed_samples",
    "short_intervals",
    # About what is reported.
    "not_finite", "invalid_contrast", "uncertain_matching", "biased_first_step", "outside_range",
    "undetermined_first_step", "cured_left_out", "known_outcome", "no_time_survived",
    "different_classes",
    # About a posterior.
    "divergences", "high_r_hat", "few_effective_draws", "uncertain_masses", "uncertain_evidence",
    "improper_prior", "unsampled_modes", "prior_conflict", "other_components", "median_for_mean",
    "poorly_identified",
    # About draws from the user's own model.
    "label_switching", "chains_in_different_modes", "missed_mode", "no_responses",
    # From the scikit-learn estimator.
    "collinear_predictors", "fewer_components",
    # From a file that does not tell.
    "other",
]  # fmt: skip
"""Users' scripts and saved files hold these, so one may be added but never changed."""


@dataclass(frozen=True)
class Diagnosis:
    code: Code
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()

    def at(self, k: int) -> Self:
        """The same diagnosis, for a result that holds fits at several k."""
        return replace(self, message=f"At k={k}: {self.message}")

    def of_response(self, name: str) -> Self:
        """The same diagnosis, for a model of several responses."""
        return replace(self, message=f"For the response {name!r}: {self.message}")

    def advising(self, remedy: str) -> Self:
        """The same diagnosis with one more remedy."""
        return replace(self, remedy=f"{self.remedy} {remedy}".strip())


def warn(diagnoses: Iterable[Diagnosis]) -> None:
    """Give one warning that holds them all, each with its code, at the user's own line."""
    if text := "\n".join(dict.fromkeys(f"{each} [{each.code}]" for each in diagnoses)):
        warnings.warn(text, MixtureWarning, stacklevel=users_frame()[1])


def by_code(diagnoses: Iterable[Diagnosis]) -> dict[str, str]:
    """Each code's message. Several with one code get a line each."""
    lines: dict[str, list[str]] = {}
    for each in dict.fromkeys(diagnoses):
        lines.setdefault(each.code, []).append(str(each))
    return {code: "\n".join(own) for code, own in lines.items()}


class Diagnosed:
    _diagnoses: Sequence[Diagnosis] = ()

    @property
    def warnings(self) -> dict[str, str]:
        """What the call that made this warned of: a message for each code, such as `"wild_value"`.

        It is empty if there was no warning. The manual lists the codes, which do not change.
        """
        return by_code(self._diagnoses)
