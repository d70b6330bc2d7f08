"""What the user should be told about a fit."""

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._diagnoses import Diagnosis
from pymixreg._em import verdicts
from pymixreg._em.fitting import Solution
from pymixreg._em.steps import Settings
from pymixreg._messages import either, listing
from pymixreg._model import support
from pymixreg._model.problem import Problem
from pymixreg._model.specification import Specification

_VERY_NARROW = 1 / 50
"""A few rows that line up this much better than the rest often share an artefact of recording."""
_IF_ROUNDED = "If rounding made the ties, give the intervals with Censored(..., until=)."


def data_warnings(problem: Problem) -> list[Diagnosis]:
    """What the components say of the data, with those remedies that this model allows."""
    diagnoses = problem.spec.components.data_warnings(problem.table)
    spec = problem.spec
    if all(each.code != "wild_value" for each in diagnoses):
        return diagnoses
    takes_t = spec.regression is spec.components and spec.regression.response.least_squares
    ways = [] if support.obstacle(problem, "trim") else ["trim="]
    if takes_t:
        ways.append("family='t'")
    advice = f"If it is real, fit with {' or '.join(ways)}." if ways else ""
    return [each.advising(advice) if each.code == "wild_value" else each for each in diagnoses]


def about_the_end(problem: Problem, solution: Solution, settings: Settings) -> list[Diagnosis]:
    best, spec, diagnoses = solution.best, solution.spec, []
    params = spec.layout.unpack(best.free)
    if best.verdict is not None:
        remedies = {"lower k": spec.k > 1, "share the width": spec.unbounded}
        remedies["set min_sigma_ratio"] = spec.k > 1 and spec.components.takes_min_sigma_ratio
        diagnoses.append(
            Diagnosis(
                "unsupported_k",
                f"The data do not support k={spec.k} from these starts: every maximum was set "
                f"aside, and in the one returned {best.verdict.reason}.",
                either(remedies),
            )
        )
    elif spec.collapsed(solution.sample, params).any():
        members = solution.sample.by_row(spec.infer(solution.sample, params).responsibilities > 0.5)
        problems = problem.by_response.values() or [problem]
        for one, (response, positions, rows) in zip(
            problems, spec.responses_with_rows(solution.sample), strict=False
        ):
            if (collapsed := response.collapsed(rows, params)).any():
                diagnoses.append(
                    _about_ties(
                        one, rows, np.flatnonzero(collapsed), members[collapsed][:, positions]
                    )
                )
    elif narrow := _very_narrow(spec, solution.sample, params):
        diagnoses.append(
            Diagnosis(
                "narrow_component",
                f"In this fit {narrow}. That is beyond chance, but may come from how the "
                "data were rounded or derived.",
                "Look at those rows. To exclude such a component, share the width or lower k.",
            )
        )
    if not best.converged:
        diagnoses.append(
            Diagnosis(
                "not_converged",
                f"{settings.method.upper()} did not converge in {len(best.history) - 1} "
                "iterations. The components may overlap heavily.",
                "Raise max_iter, or lower k.",
            )
        )
    return diagnoses


def _very_narrow(spec: Specification, rows: Rows, params: Params) -> verdicts.Narrow | None:
    if not spec.unbounded:
        return None
    members = verdicts.memberships(spec, rows, params)
    for narrow in verdicts.narrow_components(spec, rows, params, members):
        if narrow.ratio < _VERY_NARROW and narrow.n_residual_rows < verdicts.FEW_RESIDUAL_ROWS:
            return narrow
    return None


def _about_ties(problem: Problem, rows: Rows, which: Array, members: Array) -> Diagnosis:
    """`members` marks the rows of each component whose width is at the floor."""
    floor = "is at the floor, and the log-likelihood and the criteria depend on that floor."
    # The cells of categorical items follow the measures, and a measure may have gaps.
    measured = problem.table.encoder.plan.request.measured
    by_component = [(rows.y[: len(measured)] if measured else rows.y)[..., own] for own in members]
    spreads = np.array(
        [np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1) for y in by_component if y.size]
    )
    if rows.y.ndim == 1 and spreads.any():
        return Diagnosis(
            "point_mass",
            f"Component {listing(which)} is a point mass about its line: its rows lie exactly "
            f"on it. The other components are usable, but its width {floor}",
            f"Share the width, or model those rows apart. {_IF_ROUNDED}",
        )
    if not spreads.any():
        remedy = "Consider modelling the tied rows apart."
        if problem.spec.regression is problem.spec.components:
            remedy = "Give the tied rows a component of their own with families.PointMass."
            if rows.y.min() == 0 and not rows.y[members.any(axis=0)].any():
                remedy += " For zeros below positive responses, see also families.Hurdle."
            remedy += f" {_IF_ROUNDED}"
        return Diagnosis(
            "point_mass",
            f"Component {listing(which)} is a point mass: its rows are tied exactly. The "
            f"other components are usable, but its width {floor}",
            remedy,
        )
    names = problem.table.encoder.response.names
    constant = [names[i] for i in np.flatnonzero((spreads == 0).any(axis=0))]
    if not constant:
        return Diagnosis(
            "collinear_columns",
            f"Within component {listing(which)} the columns are exactly collinear, so its "
            f"width {floor}",
            "Leave out a column that the others determine.",
        )
    return Diagnosis(
        "constant_column",
        f"Column {listing(constant)} has only one value within component {listing(which)}, so "
        f"its width there {floor}",
        "If the column is categorical, give a family for each column, as in "
        f"family={{{constant[0]!r}: 'categorical', ...}}.",
    )
