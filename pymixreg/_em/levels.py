"""Levels of a factor from which a component has too few rows to estimate its coefficient."""

from collections.abc import Iterator

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._components.regression.components import Regression
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import listing
from pymixreg._model.problem import Problem

_LEAST_ROWS = 1.5
"""A coefficient that rests on a single stray row is as arbitrary as one that rests on none."""
_CHANCE_GAIN = 3.0
"""In log-likelihood. One free coefficient gains less than this by chance in 99% of samples."""
_CLEAR_GAIN = 20.0
"""What the component would gain at a level if it were as useful there as elsewhere, at least."""
_LEAST_SHARE = 1e-3
"""It bounds what one certain row can count for, so that a stray row does not decide."""


def unseen_levels(problem: Problem, params: Params) -> list[Diagnosis]:
    if problem.by_response:
        return [
            d.of_response(n)
            for n, response in problem.by_response.items()
            for d in unseen_levels(response, params)
        ]
    spec, family, rows = problem.spec, problem.spec.regression, problem.table.rows
    if family is None or spec.k == 1:
        return []
    if not (cells := list(_cells(problem.table, family.design))):
        return []
    whole = problem.whole or problem
    by_unit = whole.spec.infer(whole.table.rows, params).responsibilities
    responsibilities = problem.among_own_rows(whole.table.rows.by_row(by_unit))
    # The table of a Dask frame is only a sample of it.
    members = responsibilities * rows.frequencies * problem.source.total_weight / rows.total_weight
    thin = [
        np.any([(np.bincount(codes, weights) < _LEAST_ROWS)[codes] for codes in cells], axis=0)
        for weights in members
    ]
    unseen = _undetermined(family, rows, thin) | _borrowed(problem, rows, params, responsibilities)
    return [
        Diagnosis(
            "unseen_level",
            f"Component {j} has next to no rows to estimate "
            f"{listing(np.array(family.design.terms)[is_unseen])} from, so that coefficient is "
            "arbitrary.",
            "Share the term, or pool levels.",
        )
        for j, is_unseen in enumerate(unseen)
        if is_unseen.any()
    ]


def _cells(table: Table, design: Design) -> Iterator[Array]:
    """For each term that has factors, a number for each row's combination of their levels."""
    side, readings = design.coding.side, table.encoder.readings
    used = ({name for e in side.expressions_in(term) for name in e.roles} for term in side.terms)
    for factors in {tuple(name for name in names if readings[name].is_factor) for names in used}:
        if factors:
            yield table.frame.groupby(list(factors), observed=True).ngroup().to_numpy()


def _undetermined(family: Regression, rows: Rows, thin: list[Array]) -> Array:
    """(component, term): the coefficients that the rows outside the thin cells leave free."""
    constraint, basis = family.parameters[0].constraint, family.design.basis
    if not (np.any(thin) and constraint.size):
        return np.zeros(constraint.index.shape, dtype=bool)
    slopes = constraint.dense_slopes.reshape(*constraint.index.shape, -1)
    grams = (rows.X[:, ~own] @ rows.X[:, ~own].T for own in thin)
    values, vectors = np.linalg.eigh(sum(s.T @ g @ s for s, g in zip(slopes, grams, strict=True)))
    on_user_scale = basis @ slopes
    moves = np.linalg.norm(on_user_scale @ vectors[:, values <= 1e-11 * values[-1]], axis=2)
    return (moves > 1e-4 * np.linalg.norm(on_user_scale, axis=2)) & (constraint.index >= 0)


def _borrowed(problem: Problem, rows: Rows, params: Params, responsibilities: Array) -> Array:
    """(component, term): the levels at which a component, needed elsewhere, only copies another.

    With a free coefficient, a component that has no rows at a level moves onto another's there.
    """
    spec, family = problem.spec, problem.spec.regression
    assert family is not None
    borrowed = np.zeros((spec.k, len(family.design.terms)), dtype=bool)
    if rows.group is not None or rows.entry is not None or not (spec.additive and family.is_plain):
        return borrowed
    proportions = np.exp(spec.mixing.log_proportions(rows, params))
    # By how much each row's log-likelihood falls if the others take the component's place.
    before, after = (
        np.log(np.maximum(1 - p, _LEAST_SHARE)) for p in (proportions, responsibilities)
    )
    gains, weights = rows.weighted(before - after), rows.weighted(np.ones(rows.n_rows))
    for term, column in enumerate(family.design.on_user_scale(rows.X)):
        level = np.isclose(column, 1)
        if family.design.shared[term] or level.all() or not np.allclose(column, level):
            continue
        due = weights[level].sum() * gains[:, ~level].sum(axis=1) / weights[~level].sum()
        borrowed[:, term] = (gains[:, level].sum(axis=1) < _CHANCE_GAIN) & (due > _CLEAR_GAIN)
    return borrowed
