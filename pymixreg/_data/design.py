"""Design matrices, and the rotation that makes their columns orthonormal."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import FormulaicError
from scipy import linalg

from pymixreg._arrays import Array, triangular_factor
from pymixreg._data.formulas import columns_in_factor
from pymixreg._data.limits import MOST_CELLS, MOST_TERMS
from pymixreg._messages import counted, listing

_ROWS_A_BLOCK = 16_384
# Epoch seconds that span a minute still differ from the intercept by a thousand times this.
_COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False)
class Design:
    """The right side of a formula, with its levels and transforms fixed."""

    spec: Any
    terms: tuple[str, ...]
    shared: Array
    """Which of the terms all components have in common."""
    basis: Array
    """The working predictors are basis' X, and the user's coefficients basis × the working ones."""

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The working predictors, (term, row)."""
        return _rotate(evaluate(self.spec, frame)[1], self.basis)

    def on_user_scale(self, working: Array) -> Array:
        return np.linalg.solve(self.basis.T, working)


def learn_design(
    side: Any, frame: pd.DataFrame, weights: Array | None, shared: Collection[str]
) -> tuple[Design, Array]:
    """Fix a design on the data of the fit, and give its working predictors."""
    if not len(side):
        raise ValueError("The formula has no term on its right side; write '~ 1' for an intercept.")
    _require_modest_width(side, frame)
    spec, matrix = evaluate(ModelSpec(formula=side, na_action="ignore"), frame)
    terms = tuple(spec.column_names)
    _require_size(len(terms), len(frame), "The formula")
    mask = np.zeros(len(terms), dtype=bool)
    for name, positions in term_positions(spec, frame.columns).items():
        mask[positions] |= name in shared
    basis = _orthonormal_basis(matrix, weights, mask, terms)
    return Design(spec, terms, mask, basis), _rotate(matrix, basis)


def term_positions(spec: Any, columns: Collection[Any]) -> dict[str, list[int]]:
    """Every name by which the user may call some columns of the design."""
    positions: dict[str, list[int]] = {"coef": list(range(len(spec.column_names)))}
    for term, where in spec.term_indices.items():
        if len(term.factors) == 1:
            for name, role in columns_in_factor(next(iter(term.factors)), set(columns)):
                if role == "factor":
                    positions[name] = list(where)
        positions[str(term)] = list(where)
    columns_alone = {name: [place] for place, name in enumerate(spec.column_names)}
    return positions | columns_alone | {f"`{name}`": at for name, at in columns_alone.items()}


def evaluate(spec: Any, frame: pd.DataFrame, context: Any = None) -> tuple[Any, Array]:
    """Evaluate one side of a formula to a new (column, row) array of finite numbers."""
    try:
        # What a transform makes infinite or NaN is reported below, with its row.
        with np.errstate(all="ignore"):
            result = spec.get_model_matrix(frame.reset_index(drop=True), context=context or {})
        spec, names = result.model_spec, list(result.columns)
        columns = [values for _, values in result.items()]
        del result
        # Each column is let go as it is copied, so that large data are not held twice.
        matrix = np.empty((len(names), len(frame)))
        for row in matrix:
            row[:] = columns.pop(0).to_numpy(dtype=float)
    except (FormulaicError, ValueError, TypeError) as error:
        raise ValueError(f"The formula cannot be evaluated on the data: {error}") from error
    for name, values in zip(names, matrix, strict=True):
        finite = np.isfinite(values)
        if not finite.all():
            raise ValueError(f"Term {name!r} is not finite in row {listing(frame.index[~finite])}.")
    return spec, matrix


def _require_modest_width(side: Any, frame: pd.DataFrame) -> None:
    """Count the dummy columns before they are made."""

    def width(factor: Any) -> int:
        names = [name for name, _ in columns_in_factor(factor, set(frame.columns))]
        if len(names) == 1 and isinstance(frame[names[0]].dtype, pd.CategoricalDtype):
            return max(len(frame[names[0]].cat.categories) - 1, 1)
        if factor.expr.startswith("C("):
            return _count_levels(factor.expr, frame)
        return 1

    for term in side:
        _require_size(math.prod(map(width, term.factors)), len(frame), f"Term {str(term)!r}")


def _count_levels(call: str, frame: pd.DataFrame) -> int:
    """Evaluate C(expression) with a C that gives codes in place of dummy columns."""
    context = {"C": lambda values, *_, **__: pd.factorize(np.asarray(values))[0]}
    spec = ModelSpec(formula=[call], na_action="ignore")
    return int(evaluate(spec, frame, context)[1].max())


def _require_size(n_terms: int, n_rows: int, what: str) -> None:
    if n_terms > MOST_TERMS:
        raise ValueError(
            f"{what} would make {counted(n_terms, 'column')}, and the limit is {MOST_TERMS}. "
            "Pool rare levels, or give an identifier as group=."
        )
    if n_terms * n_rows > MOST_CELLS:
        raise ValueError(
            f"{what} would make {n_terms * n_rows:,} cells, and the limit in memory is "
            f"{MOST_CELLS:,}. Give the data as a Dask frame."
        )


def _orthonormal_basis(
    matrix: Array, weights: Array | None, shared: Array, terms: tuple[str, ...]
) -> Array:
    """Invert the R of a QR factorisation. Own terms go first, so shared ones stay shared."""
    p, n = matrix.shape
    if n < p:
        raise ValueError(f"{counted(p, 'term')} need at least {p} rows, but the data have {n}.")
    order = np.argsort(shared, kind="stable")
    factor = np.empty((0, p))
    for first in range(0, n, _ROWS_A_BLOCK):
        block = matrix[order, first : first + _ROWS_A_BLOCK]
        if weights is not None:
            block *= np.sqrt(weights[first : first + _ROWS_A_BLOCK])
        factor = triangular_factor(np.concatenate([factor.T, block], axis=1))
    _require_full_rank(factor, [terms[i] for i in order])
    factor *= np.sign(factor.diagonal())[:, None] / np.sqrt(n if weights is None else weights.sum())
    basis = np.empty((p, p))
    basis[np.ix_(order, order)] = linalg.solve_triangular(factor, np.eye(p))
    return basis


def _require_full_rank(factor: Array, terms: list[str]) -> None:
    lengths = np.abs(factor).max(axis=0)
    for j in np.flatnonzero(np.abs(factor.diagonal()) <= _COLLINEAR * lengths):
        parts = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j])) * lengths[:j]
        others = [terms[i] for i in np.flatnonzero(parts > 1e-7 * lengths[j])]
        if others in ([], ["Intercept"]):
            raise ValueError(f"Term {terms[j]!r} is constant. Take it out of the formula.")
        raise ValueError(
            f"Term {terms[j]!r} is collinear with {listing(others)}. Take one of them out."
        )


def _rotate(matrix: Array, basis: Array) -> Array:
    """Overwrite the matrix a block at a time, so that large data are not held twice."""
    for first in range(0, matrix.shape[1], _ROWS_A_BLOCK):
        block = matrix[:, first : first + _ROWS_A_BLOCK]
        block[:] = basis.T @ block
    return matrix
