"""What the user should know about censored responses, and about a fit to them."""

from dataclasses import replace

import numpy as np

from pymixreg._arrays import NUMPY, Array, Params, normalise
from pymixreg._components.regression.parts import Part
from pymixreg._components.regression.structure import LinearPredictors
from pymixreg._data.censoring import central, ends
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing

_MOST_UNITS = 5000
"""The shares that are judged here are right to about 1% from so many."""
_NEARLY_ALL = 0.9
"""Of the groups, or of a component's rows."""
_CERTAIN = 0.95
"""An interval with so much of a component's probability says next to nothing of its width."""
_WIDE = 4.0
"""In standard deviations. Nor does an interval this wide, even if it holds only half."""
_OUTLASTING = 0.05
"""If more of the uncured outlast the follow-up, the model's tail decides who is cured."""


def about_the_data(table: Table) -> list[Diagnosis]:
    rows = table.rows
    if rows.group is None or not rows.is_censored:
        return []
    firsts = np.unique(rows.group, return_index=True)[1][rows.group]
    is_repeated = (rows.by_block(rows.y != rows.y[firsts]) == 0)[rows.by_block(1.0) > 1]
    if is_repeated.sum() <= max(_NEARLY_ALL * len(is_repeated), 1):
        return []
    return [
        Diagnosis(
            "repeated_times",
            f"{table.encoder.response.names[0]!r} is the same in all the rows of a group, so each "
            "group's time counts as many times as it has rows.",
            "If a group has one time, give it in one of its rows and leave it missing in the rest. "
            "Its predictors are then those of that row, such as the values at baseline.",
        )
    ]


def about_the_fit(regression: LinearPredictors, rows: Rows, params: Params) -> list[Diagnosis]:
    if rows.until is None and not regression.traits.without_mean:
        return []
    rows, coef = rows.thinned(_MOST_UNITS), regression.coefficients(params)
    with np.errstate(all="ignore"):
        by_unit = rows.by_unit(regression.log_density(rows, params))
        shares = normalise(by_unit + np.log(params["proportions"])[:, None])[1]
        members = rows.by_row(rows.weighted(shares)) + 1e-300
        parts = [part for part in regression.parts if part.slots]
        hidden = [j for part in parts for j in _inside_intervals(part, rows, coef, members)]
        outlasting = sum(_outlasting(part, rows, coef, members) for part in parts)
    outlasting /= sum(members[part.components].sum() for part in parts)
    diagnoses = []
    if hidden:
        diagnoses.append(
            Diagnosis(
                "inside_interval",
                f"Component {listing(hidden)} has shrunk to lie inside one interval, or on the "
                "edge between two. The data cannot tell its width, nor where it lies in there.",
                "Report only its proportion, or lower k. Sharing the width settles that, but not "
                "where it lies.",
            )
        )
    if regression.traits.without_mean and outlasting > _OUTLASTING:
        diagnoses.append(
            Diagnosis(
                "short_follow_up",
                f"By the fit, {outlasting:.0%} of the uncured outlast the longest follow-up, "
                f"{central(rows).max():.4g}. That is too short to tell cure from a long tail, so "
                "the cured share rests on the shape of the family.",
                "Compare with another family, and report survival() within the follow-up.",
            )
        )
    return diagnoses


def _inside_intervals(part: Part, rows: Rows, coef: Array, members: Array) -> list[int]:
    if rows.until is None:
        return []
    row = Observed.of(rows)
    eta = part.eta(rows, coef[part.components])
    low, high = ends(rows)
    is_certain = part.distribution.log_density(NUMPY, row, *eta) > np.log(_CERTAIN)
    is_wide = np.isfinite(high - low) & (high - low > _WIDE * part.distribution.spread(row, *eta))
    is_blind = (is_certain & (low < high)) | is_wide
    part_members = members[part.components]
    return part.components[
        (part_members * is_blind).sum(axis=1) > _NEARLY_ALL * part_members.sum(axis=1)
    ].tolist()


def _outlasting(part: Part, rows: Rows, coef: Array, members: Array) -> float:
    """How many of a part's members are expected to last beyond the longest time in the data."""
    last = replace(rows.uncensored(), y=np.full(rows.n_rows, central(rows).max()))
    _, _, above = part.distribution.tails(Observed.of(last), *part.eta(rows, coef[part.components]))
    return float((members[part.components] * above).sum())
