"""K-fold cross-validation of one model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymixreg._api import fitting
from pymixreg._arrays import Array, indicators
from pymixreg._components.capabilities import Univariate
from pymixreg._data.design import Design
from pymixreg._data.limits import require_room
from pymixreg._data.request import INITIAL, MEAN, MIXING, OF_LABELS, base_of, owner_of
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._diagnoses import Diagnosis
from pymixreg._inference import predictions
from pymixreg._messages import UnsupportedError, counted, listing
from pymixreg._model.problem import Problem
from pymixreg._parameters.layout import as_draws


@dataclass(frozen=True, eq=False)
class Fold:
    """What one fold holds out, and which of that its training rows can predict."""

    train: Array
    test: Array
    """Weights by unit."""
    unscored: Array
    """Marks the held-out rows that have a level which the training rows lack."""
    narrowed: dict[str, tuple[Design, Array]]
    """Each design that loses terms with such a level, and the map to its working predictors."""


def fold_weights(rows: Rows, folds: int, rng: np.random.Generator) -> Array:
    """(fold, unit): what each fold holds out.

    Clusters and groups go whole. Without clusters, the copies of a unit go separately.
    """
    weights = rows.weighted(np.ones(rows.n_units))
    if folds <= max(rows.total_weight, rows.n_units):
        require_room(4 * folds * rows.n_rows, f"folds={folds:,}", "Use fewer folds.")
    strata = np.zeros(rows.n_units) if rows.strata is None else rows.strata
    if rows.cluster is not None:
        distinct, firsts, cluster = np.unique(rows.cluster, True, True)
        if folds > len(distinct):
            raise ValueError(f"folds is {folds}, but the data have only {len(distinct)} clusters.")
        return weights * indicators(_dealt(strata[firsts], folds, rng)[cluster], folds)
    whole = (weights == np.round(weights)).all()
    units = rows.copies() if whole else np.arange(rows.n_units)
    if folds > len(units):
        raise ValueError(
            f"folds is {folds}, but the data have only {len(units)} rows, groups or sequences."
        )
    held = np.zeros((folds, rows.n_units))
    np.add.at(held, (_dealt(strata[units], folds, rng), units), 1.0 if whole else weights)
    return held


def _dealt(strata: Array, folds: int, rng: np.random.Generator) -> Array:
    """A fold for each member of some strata, such that each stratum is spread over the folds."""
    return np.lexsort([rng.permutation(len(strata)), strata]).argsort() % folds


def make_folds(
    table: Table, count: int, rng: np.random.Generator
) -> tuple[list[Fold], list[Diagnosis]]:
    """Folds that serve every k alike, and a warning of the rows that none of them can score."""
    held = fold_weights(table.rows.as_blocks, count, rng)[:, table.rows.block]
    folds = [_fold(table, held.sum(axis=0) - test, test) for test in held]
    unscored = np.any([fold.unscored for fold in folds], axis=0)
    if unscored.all():
        raise ValueError(
            "No row can be scored by cross-validation, since each has a level that its training "
            "fold lacks. No factor may have a level for each group or cluster."
        )
    diagnosis = Diagnosis(
        "unscored_rows",
        f"Cross-validation leaves {counted(int(unscored.sum()), 'row')} out of the score at "
        f"every k: {listing(table.index[unscored])}. Each has a level, or a term, that its "
        "training fold lacks, and so cannot be predicted.",
    )
    return folds, [diagnosis] if unscored.any() else []


def _fold(table: Table, train: Array, test: Array) -> Fold:
    rows, narrowed = table.rows, {}
    unscored = np.zeros(rows.n_rows, dtype=bool)
    for part, design in table.encoder.designs.items():
        if part == INITIAL:
            assert rows.steps is not None and rows.steps.initial_Z is not None
            weights = rows.with_weights(train).as_blocks.frequencies
            if found := design.narrowed(rows.steps.initial_Z, weights):
                narrowed[part] = found[:2]
            continue
        working, by_unit = _working(table, part), part == MIXING
        if owner := owner_of(part):
            working = np.where(table.of_response(owner).kept, working, 0.0)
        if found := design.narrowed(working, train if by_unit else rows.by_row(train)):
            narrowed[part], beyond = found[:2], found[2]
            unscored |= rows.by_row(beyond) if by_unit else beyond
    if (request := table.encoder.plan.request).kind in ("items", "counts"):
        cells = rows.y[len(request.measured) :]
        unscored |= cells[cells @ rows.by_row(train) == 0].any(axis=0)
    if rows.among is not None:
        unscored = np.isin(rows.among, rows.among[unscored])
    return Fold(train, test, unscored & (rows.by_row(test) > 0), narrowed)


def cross_validate(
    problem: Problem, folds: list[Fold], options: dict[str, Any]
) -> dict[str, float]:
    """The held-out log-likelihood, and for one response Faria and Soromenho's RMSEP."""
    loglik = squares = count = 0.0
    has_errors = isinstance(problem.spec.components, Univariate)
    for fold in folds:
        if not (scored := (problem.table.rows.by_row(fold.test) > 0) & ~fold.unscored).any():
            continue
        part, rows = _training_problem(problem, fold)
        estimate = fitting.fit(part, checked=False, **options)._estimate
        if verdict := estimate.solution.best.verdict:
            raise UnsupportedError(f"in a fold, {verdict.reason}")
        test = rows.with_weights(fold.test).where(scored)
        loglik += part.spec.given_proportions.infer(test, estimate.params).loglik
        count += test.frequencies.sum()
        if has_errors:
            errors = predictions.errors(part.spec, test, as_draws(estimate.params))
            squares += test.frequencies @ errors**2
    rmsep = {"rmsep": np.sqrt(squares / count)} if has_errors else {}
    return {"cv_loglik": float(loglik)} | rmsep


def _training_problem(problem: Problem, fold: Fold) -> tuple[Problem, Rows]:
    """The model of a fold's training rows, and all the rows as that model encodes them."""
    table = problem.table
    if not fold.narrowed:
        train = table.rows.reweighted(fold.train)
        return replace(problem, table=replace(table, rows=train), source=train), table.rows
    if table.timeline is not None and fold.narrowed.keys() & set(OF_LABELS):
        raise UnsupportedError(
            "in a fold, the training rows lack a level of the chain's predictors"
        )
    designs = dict(table.encoder.designs)
    values = {part: _working(table, part) for part in designs if part != INITIAL}
    for part, (design, mapping) in fold.narrowed.items():
        designs[part] = design
        values[part] = mapping @ values[part]
    others = [values[part] for part in table.encoder.plan.request.row_designs]
    rows = replace(
        table.rows,
        X=np.vstack([values.get(p, table.rows.X) for p in table.encoder.plan.request.mean_designs]),
        Z=values.get(MIXING, table.rows.Z),
        W=np.concatenate(others) if others else None,
    )
    encoder = replace(table.encoder, designs=designs)
    table = replace(table, rows=rows.with_weights(fold.train), encoder=encoder)
    try:
        return problem.with_table(table.take(np.flatnonzero(fold.train))), rows
    except ValueError as error:
        raise UnsupportedError(f"in a fold, {error}") from error


def _working(table: Table, part: str) -> Array:
    rows = table.rows
    values = rows.Z if part == MIXING else rows.X if base_of(part) == MEAN else rows.W
    assert values is not None
    return values if part == MIXING else values[table.encoder.place_of(part)]
