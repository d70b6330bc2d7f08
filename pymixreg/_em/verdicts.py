"""Which maxima are real. Every rule here compares like with like, so none depends on units."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pymixreg._arrays import Array, Params, normalise
from pymixreg._components.capabilities import Collapsible, Ordered
from pymixreg._data.rows import Rows
from pymixreg._em.rough_evidence import evidence_at, fit_without
from pymixreg._messages import UnsupportedError
from pymixreg._model.specification import Specification

_EMPTY = 1e-4
"""A component is empty if it is expected to hold less than this fraction of one row."""
POINT_MASS_SHARE = 0.15
"""A tie is a point mass only if it holds this share of the rows. Smaller ties come from
rounding."""
_POINT_MASS_ROWS = 10
"""It must also hold so many rows, since a few agree by chance."""
_POINT_MASS_LEAD = 3
"""It must also be so many times as large as the next tie."""
_MOST_SELECTION = 100.0
"""One component's chance of entering over another's. A greater ratio is all extrapolation."""
NARROW = 1 / 4
"""A component this much narrower than the rest is suspect. It is also the fallback bound."""
FEW_RESIDUAL_ROWS = 20
"""A width that rests on fewer rows, beyond those that its line can pass through, is fragile."""


@dataclass(frozen=True)
class Verdict:
    kind: str
    reason: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


EMPTIED = Verdict("emptied", "a component has lost all its rows")


class Narrow(NamedTuple):
    """A component that is much narrower than the rest."""

    component: int
    ratio: float
    n_rows: float
    n_residual_rows: float

    def __str__(self) -> str:
        times = f"{1 / self.ratio:,.0f} times narrower than the rest"
        return f"{self.n_rows:.3g} rows make a component {times}"


def judge(spec: Specification, rows: Rows, params: Params) -> Verdict | None:
    """Say why a maximum is set aside, or return None to retain it."""
    members = memberships(spec, rows, params)
    if verdict := degeneracy(spec, rows, params, members):
        return verdict
    if rows.entry is not None and (verdict := _unseen_at_entry(spec, rows, params)):
        return verdict
    if isinstance(spec.components, Ordered):
        # The wider component is the outliers by definition, so the labels cannot be exchanged.
        outliers = members[1] > members[0]
        allowed = spec.mixing.greatest_proportions[1]
        if (count := rows.frequencies @ outliers) > allowed * rows.total_weight:
            return Verdict("spurious", f"{count:g} rows are outliers, which the prior rules out")
    for narrow in narrow_components(spec, rows, params, members):
        if not _pays_for_itself(spec, rows, params, members, narrow.component):
            return Verdict("spurious", f"{narrow}, and gain too little for that")
    return None


def _unseen_at_entry(spec: Specification, rows: Rows, params: Params) -> Verdict | None:
    """A component that dies out before its rows can enter may have had any proportion."""
    with np.errstate(all="ignore"):
        entering = spec.infer(rows.at_entry, params).responsibilities
        at_origin = np.exp(spec.mixing.log_proportions(rows, params)) + 0 * entering
        ratios = rows.weighted(entering).sum(axis=1) / rows.weighted(at_origin).sum(axis=1)
    if ratios.max() < _MOST_SELECTION * ratios.min():
        return None
    return Verdict("spurious", "a component dies out before entry, so it could have any proportion")


def memberships(spec: Specification, rows: Rows, params: Params) -> Array:
    """(component, row): the responsibilities, times the rows' weights."""
    with np.errstate(all="ignore"):
        return rows.by_row(rows.weighted(spec.infer(rows, params).responsibilities))


def degeneracy(spec: Specification, rows: Rows, params: Params, members: Array) -> Verdict | None:
    """Whether a component has lost its rows or its width, or has a line that fits itself."""
    counts = members.sum(axis=1)[spec.components.traits.has_parameters]
    if not counts.min() > _EMPTY * min(1.0, rows.total_weight / rows.n_units):
        return EMPTIED
    verdicts = (
        _degeneracy_of_widths(response, response_rows, params, members[:, positions])
        for response, positions, response_rows in spec.responses_with_rows(rows)
    )
    return min(
        filter(None, verdicts), key=lambda verdict: verdict.kind != "collapsed", default=None
    )


def _degeneracy_of_widths(
    spec: Specification, rows: Rows, params: Params, members: Array
) -> Verdict | None:
    """For one response."""
    if not isinstance(spec.components, Collapsible):
        return None
    collapsed = spec.components.collapsed(rows, params)
    # Where the width has a formula, a component may have collapsed on a few of its rows alone.
    has_formulas = spec.regression and spec.regression.derived
    if collapsed.any() and (
        has_formulas or not _are_point_masses(spec, rows, params, members, collapsed)
    ):
        held = members.sum(axis=1)[collapsed].min()
        return Verdict("collapsed", f"a component has narrowed to nothing on {held:.3g} rows")
    if spec.regression and (patch := spec.regression.narrow_patch(rows, params, members)):
        reason = f"the formula for the width lets a line pass through {patch:.3g} rows"
        return Verdict("spurious", reason)
    return None


def narrow_components(
    spec: Specification, rows: Rows, params: Params, members: Array
) -> Iterator[Narrow]:
    """The suspects, in any response, from the smallest up. A point mass is none."""
    for response, positions, response_rows in spec.responses_with_rows(rows):
        family, weights = response.components, members[:, positions]
        if not (isinstance(family, Collapsible) and family.unbounded):
            continue
        counts = np.where(family.collapsed(response_rows, params), 0.0, weights.sum(axis=1))
        for j in np.argsort(counts).tolist():
            others = np.where(np.arange(spec.k) == j, 0.0, counts)
            if not (counts[j] > 0 and others.any()):
                continue
            shares = others / others.sum()
            ratio = family.relative_width(response_rows, params, j, weights[j], shares)
            if ratio < NARROW:
                exact = weights[j] @ family.exact_rows(response_rows)
                yield Narrow(j, ratio, counts[j], exact - family.traits.rows_to_fit)


def _pays_for_itself(
    spec: Specification, rows: Rows, params: Params, members: Array, j: int
) -> bool:
    """Whether a maximum has more rough evidence than the fit without component j."""
    if j in spec.restrictions.labelled:
        return True
    if spec.stand_in is not spec:
        # Integrated and local proportions have no parameters to charge, and are slow to fit.
        spec = spec.stand_in
        params = params | {"proportions": members.sum(axis=1) / members.sum()}
    with np.errstate(all="ignore"):
        evidence = evidence_at(spec, rows, spec.layout.pack(params))
        return not evidence < _evidence_without(spec, rows, params, j)


def _evidence_without(spec: Specification, rows: Rows, params: Params, j: int) -> float:
    # One component has one maximum, which then serves all the runs of a search.
    known = rows.memo.setdefault(_evidence_without, WeakKeyDictionary()).setdefault(spec, {})
    if (family := spec.components.traits.families[j]) in known:
        return float(known[family])
    try:
        evidence = evidence_at(*fit_without(spec, rows, params, j))
    except UnsupportedError:
        # The others have no parameters, so there is nothing to fit or to pay for.
        log_densities = np.delete(spec.log_density(rows, params), j, axis=0)
        return float(rows.weighted(normalise(log_densities - np.log(spec.k - 1))[0]).sum())
    if spec.k == 2 and rows.labels is None:
        known[family] = evidence
    return evidence


def _are_point_masses(
    spec: Specification, rows: Rows, params: Params, members: Array, collapsed: Array
) -> bool:
    """A large tie that stands out from the other ties. Rounding makes many ties of like size.

    Censored rows are no tie, and a tie that the user gave a component of its own needs no other.
    """
    assert isinstance(spec.components, Collapsible)
    exact = spec.components.exact_rows(rows)
    tied = members[collapsed] * exact
    # A line passes through as many rows as it has terms, so only the rows beyond those count.
    beyond = tied.sum(axis=1).min() - (spec.components.traits.rows_to_fit - 1) + 1e-3
    if beyond < max(POINT_MASS_SHARE * members.sum(), _POINT_MASS_ROWS):
        return False
    if spec.regression and spec.regression.sets_apart(rows, tied.sum(axis=0)):
        return False
    rest = members[~collapsed].sum(axis=0) * exact
    responses = [*np.atleast_2d(rows.y)]
    if spec.regression:
        # Where the predictors are rounded too, the other ties lie on lines beside this one.
        residuals = spec.regression.linked_response(rows) - (
            params[spec.regression.parameters[0].name][collapsed] @ rows.X
        )
        responses += [*np.round(residuals / spec.regression.scales.scale, 5)]
    next_tie = max(np.bincount(np.unique(y, return_inverse=True)[1], rest).max() for y in responses)
    return bool(beyond >= _POINT_MASS_LEAD * next_tie)
