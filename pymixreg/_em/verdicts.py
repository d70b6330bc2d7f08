"""Which maxima are real. Every rule here compares like with like, so none depends on units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import Collapsible
from pymixreg._data.rows import Rows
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
NARROW = 1 / 4
"""A small component this much narrower than the rest is suspect. It is also the fallback bound."""
_SEPARATED = 0.9
"""A narrow component that keeps this share of its rows when widened is a real group."""
_TOO_FEW = 4
"""With fewer rows than this beyond those that it can pass through, a narrow component is
spurious."""
ENOUGH = 20
"""With so many such rows, it is real however narrow."""
_LOG_RARE = -3.0
"""An alignment is real if chance is expected to make fewer than exp of this, which is 0.05."""


@dataclass(frozen=True)
class Verdict:
    kind: str
    reason: str

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"


EMPTIED = Verdict("emptied", "a component has lost all its rows")


Suspicion: TypeAlias = Callable[[float, float, float, float], bool]
"""Judges a narrow component from all the rows, its own, its spare ones, and its relative width."""


def _could_be_chance(n: float, count: float, spare: float, ratio: float) -> bool:
    """Among all sets of `count` rows, about ratio^spare of them line up this well by chance."""
    log_sets = -special.betaln(n - count + 1, count + 1) - np.log(n + 1)
    return bool(spare < _TOO_FEW or log_sets + spare * np.log(ratio) > _LOG_RARE)


def judge(
    spec: Specification, rows: Rows, params: Params, is_suspect: Suspicion = _could_be_chance
) -> Verdict | None:
    """Say why a maximum is set aside, or return None to retain it."""
    family = spec.components
    with np.errstate(all="ignore"):
        responsibilities = spec.infer(rows, params).responsibilities
    members = rows.by_row(rows.weighted(responsibilities))
    counts = members.sum(axis=1)
    if not counts[family.traits.has_parameters].min() > _EMPTY * min(
        1.0, rows.total_weight / rows.n_units
    ):
        return EMPTIED
    each = (
        _judge_widths(
            own,
            some,
            params,
            members[:, at],
            partial(_responsibilities, spec, rows, at),
            is_suspect,
        )
        for own, at, some in spec.with_own_rows(rows)
    )
    return min(filter(None, each), key=lambda verdict: verdict.kind != "collapsed", default=None)


def _responsibilities(spec: Specification, rows: Rows, at: Any, params: Params) -> Array:
    return rows.by_row(spec.infer(rows, params).responsibilities)[:, at]


def _judge_widths(
    spec: Specification,
    rows: Rows,
    params: Params,
    members: Array,
    infer: Callable[[Params], Array],
    is_suspect: Suspicion,
) -> Verdict | None:
    """For one response. `infer` gives its rows' responsibilities, from all the responses."""
    family, counts = spec.components, members.sum(axis=1)
    if not isinstance(family, Collapsible):
        return None
    collapsed = family.collapsed(rows, params)
    # Where the width has a formula, a component may have collapsed on a few of its rows alone.
    has_formulas = spec.regression and spec.regression.derived
    if collapsed.any() and (has_formulas or not _are_point_masses(spec, rows, members, collapsed)):
        held = counts[collapsed].min()
        return Verdict("collapsed", f"a component has narrowed to nothing on {held:.3g} rows")
    if spec.regression and (patch := spec.regression.narrow_patch(rows, params, members)):
        reason = f"the formula for the width lets a line pass through {patch:.3g} rows"
        return Verdict("spurious", reason)
    if not family.unbounded:
        return None

    spare = members @ family.exact_rows(rows) - family.traits.rows_to_fit
    for j in np.flatnonzero((spare < ENOUGH) & ~collapsed & (counts > 0)).tolist():
        others = np.where(collapsed | (np.arange(spec.k) == j), 0.0, counts)
        if not others.any():
            continue
        ratio, widened = family.widen(rows, params, j, members[j], others / others.sum())
        if ratio < NARROW and is_suspect(counts.sum(), counts[j], spare[j], ratio):
            # Rows that lie far from all others would be a component at any width.
            kept = infer(widened)[j] @ members[j]
            if kept < _SEPARATED * counts[j]:
                reason = f"{counts[j]:.3g} rows make a component {1 / ratio:,.0f} times narrower"
                return Verdict("spurious", f"{reason} than the rest")
    return None


def _are_point_masses(spec: Specification, rows: Rows, members: Array, collapsed: Array) -> bool:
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
    next_tie = max(
        np.bincount(np.unique(y, return_inverse=True)[1], rest).max() for y in np.atleast_2d(rows.y)
    )
    return bool(beyond >= _POINT_MASS_LEAD * next_tie)
