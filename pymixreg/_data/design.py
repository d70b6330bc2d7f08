"""Design matrices, and the rotation that makes their columns orthonormal."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from pymixreg._arrays import Array, triangular_factor
from pymixreg._data.alternatives import Alternatives
from pymixreg._data.bulk import bulk_moments
from pymixreg._data.formula.matrices import Coding
from pymixreg._data.formula.names import as_spelt_in, term_positions
from pymixreg._messages import counted, listing

_ROWS_A_BLOCK = 16_384
"""Above so many rows, the quicker Cholesky factorisation is tried before QR."""
# Epoch seconds that span a minute still differ from the intercept by a thousand times this.
_COLLINEAR = 1e-11
# Up to this condition of the Gram matrix, Cholesky leaves the columns orthonormal to about 1e-12.
_WELL_CONDITIONED = 1e4
_UNSEEN = 1e-12
"""Over the largest. A direction with less variance than this has no rows."""


@dataclass(frozen=True, eq=False)
class Design:
    """The right side of a formula, with its levels and transforms fixed."""

    coding: Coding
    terms: tuple[str, ...]
    shared: Array
    """Which of the terms all components have in common."""
    basis: Array
    """The working predictors are basis' X, and the user's coefficients basis × the working ones."""
    centred: bool = False
    """Whether thresholds take the intercept's place, and the basis is of centred predictors."""
    bulk: Array | None = None
    """The second moments of the working predictors without any far rows. They scale the priors."""

    @property
    def has_levels(self) -> bool:
        """Whether a centred design has an intercept all the same, which is then not rotated."""
        return self.centred and self.terms[:1] == ("Intercept",)

    def with_levels(self, shared: bool) -> "Design":
        return replace(
            self,
            terms=("Intercept", *self.terms),
            shared=np.r_[shared, self.shared],
            basis=linalg.block_diag(1.0, self.basis),
            bulk=None if self.bulk is None else linalg.block_diag(1.0, self.bulk),
        )

    def without_levels(self) -> "Design":
        return replace(
            self,
            terms=self.terms[1:],
            shared=self.shared[1:],
            basis=self.basis[1:, 1:],
            bulk=None if self.bulk is None else self.bulk[1:, 1:],
        )

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The working predictors, (term, row)."""
        return self.rotated(self.coding.matrix(frame))

    def rotated(self, columns: Array) -> Array:
        """Turn the user's (term, row) values into working predictors, in place."""
        is_kept = np.isin(self.coding.names, self.terms)
        return _rotate(columns if is_kept.all() else columns[is_kept], self.basis)

    def places(self, name: str) -> list[int]:
        """The coefficients that a name stands for, such as those of all a factor's levels."""
        positions = term_positions(self.coding)
        named = [self.coding.names[i] for i in positions.get(as_spelt_in(positions, name), [])]
        return [place for place, term in enumerate(self.terms) if term in named]

    def on_user_scale(self, working: Array) -> Array:
        return np.linalg.solve(self.basis.T, working)

    def narrowed(self, working: Array, weights: Array) -> "tuple[Design, Array, Array] | None":
        """The design of the rows that have weight, if they cannot tell all the terms apart.

        With it come the map from these working predictors to its own, and a mark on each row
        whose mean those rows leave undetermined. It cannot encode a frame.
        """
        if self.has_levels:
            if (slopes := self.without_levels().narrowed(working[1:], weights)) is None:
                return None
            design, mapping, beyond = slopes
            return design.with_levels(self.shared[0]), linalg.block_diag(1.0, mapping), beyond
        if self.centred:
            return self._narrowed_around_mean(working, weights)
        sizes, directions = np.linalg.eigh((working * weights) @ working.T)
        unseen = directions[:, sizes < _UNSEEN * sizes[-1]]
        if unseen.shape[1] in (0, len(sizes)):
            return None
        beyond = np.linalg.norm(unseen.T @ working, axis=0) > 1e-4 * np.linalg.norm(working, axis=0)
        # In this order each working predictor adds one term to those before it. The last one
        # that an unseen direction involves is therefore a term that the others can stand for.
        order = np.argsort(self.shared, kind="stable")
        kept = np.ones(len(sizes), dtype=bool)
        for term in order[::-1]:
            if unseen.shape[1] and np.linalg.norm(unseen[term]) > 1e-6:
                kept[term], unseen = False, unseen @ linalg.null_space(unseen[[term]])
        to_user = np.linalg.inv(self.basis.T)[kept]
        terms = tuple(term for term, keep in zip(self.terms, kept, strict=True) if keep)
        basis = orthonormal_basis(to_user @ working, weights, self.shared[kept], terms)
        return Design(self.coding, terms, self.shared[kept], basis), basis.T @ to_user, beyond

    def _narrowed_around_mean(
        self, working: Array, weights: Array
    ) -> "tuple[Design, Array, Array] | None":
        centred = working - np.average(working, axis=1, weights=weights)[:, None]
        found = replace(self, centred=False).narrowed(centred, weights) if len(working) else None
        return found and (replace(found[0], centred=True), *found[1:])


def learn_design(
    coding: Coding,
    matrix: Array,
    weights: Array | None,
    shared: Collection[str],
    centred: bool = False,
) -> tuple[Design, Array]:
    """Fix the rotation on the data of the fit, and turn the matrix into working predictors."""
    if not len(matrix):
        raise ValueError("The formula has no term on its right side; write '~ 1' for an intercept.")
    mask = _shared_among(coding, shared)
    if not centred:
        basis = orthonormal_basis(matrix, weights, mask, coding.names)
        return _with_bulk(Design(coding, coding.names, mask, basis), matrix, weights)
    if coding.names[0] != "Intercept":
        raise ValueError(
            "Leave the intercept in the formula of an ordinal model. The thresholds take its place."
        )
    # The intercept comes first, so the rest of the basis is that of the centred predictors.
    mask[0] = False
    basis = orthonormal_basis(matrix, weights, mask, coding.names)[1:, 1:]
    return _with_bulk(Design(coding, coding.names[1:], mask[1:], basis, True), matrix[1:], weights)


def _shared_among(coding: Coding, shared: Collection[str]) -> Array:
    mask, positions = np.zeros(len(coding.names), dtype=bool), term_positions(coding)
    for name in shared:
        mask[positions.get(as_spelt_in(positions, name), [])] = True
    return mask


def learn_attributes(
    coding: Coding,
    matrix: Array,
    weights: Array | None,
    shared: Collection[str],
    sets: Alternatives,
) -> Design:
    """The design of choices, in which only the differences between alternatives count."""
    is_kept = np.array(coding.names) != "Intercept"
    for positions in map(list, term_positions(coding).values()):
        # Levels that add up to a constant of the choice, as in brand:income, lose the first.
        is_kept[positions[0]] &= len(positions) == 1 or sets.varies(matrix[positions].sum(axis=0))
    names, mask = np.array(coding.names), _shared_among(coding, shared)[is_kept]
    if (is_constant := is_kept & ~sets.varies(matrix)).any():
        raise ValueError(
            f"Term {listing(names[is_constant].tolist())} never varies within a choice, so it "
            "cannot affect which alternative is chosen. Multiply it by an attribute with ':', or "
            "put it in mixing."
        )
    if not is_kept.any():
        raise ValueError("A choice has no intercept, so its formula needs an attribute.")
    terms, centred = tuple(names[is_kept].tolist()), sets.centred(matrix[is_kept])
    basis = orthonormal_basis(centred, weights, mask, terms)
    return _with_bulk(Design(coding, terms, mask, basis), centred, weights)[0]


def _with_bulk(design: Design, matrix: Array, weights: Array | None) -> tuple[Design, Array]:
    working = _rotate(matrix, design.basis)
    return replace(design, bulk=bulk_moments(working, weights, design.centred)), working


def orthonormal_basis(
    matrix: Array, weights: Array | None, shared: Array, terms: tuple[str, ...]
) -> Array:
    """Invert the R of a QR factorisation. Own terms go first, so shared ones stay shared."""
    p, n = matrix.shape
    if n < p:
        raise ValueError(f"{counted(p, 'term')} need at least {p} rows, but the data have {n}.")
    order = np.argsort(shared, kind="stable")
    factor = _by_cholesky(matrix, weights, order) if n > _ROWS_A_BLOCK else None
    if factor is None:
        factor = np.empty((0, p))
        for block in _weighted_blocks(matrix, weights):
            factor = triangular_factor(np.concatenate([factor.T, block[order]], axis=1))
        _require_full_rank(factor, [terms[i] for i in order])
    factor *= np.sign(factor.diagonal())[:, None] / np.sqrt(n if weights is None else weights.sum())
    basis = np.empty((p, p))
    basis[np.ix_(order, order)] = linalg.solve_triangular(factor, np.eye(p))
    return basis


def _weighted_blocks(matrix: Array, weights: Array | None) -> Iterator[Array]:
    for first in range(0, matrix.shape[1], _ROWS_A_BLOCK):
        rows = slice(first, first + _ROWS_A_BLOCK)
        yield matrix[:, rows] if weights is None else matrix[:, rows] * np.sqrt(weights[rows])


def _by_cholesky(matrix: Array, weights: Array | None, order: Array) -> Array | None:
    """The same R in a fraction of the time, or None where that would lose accuracy."""
    with np.errstate(all="ignore"):
        gram = np.sum([block @ block.T for block in _weighted_blocks(matrix, weights)], axis=0)
        lengths = np.sqrt(gram.diagonal())[order]
        cosines = gram[np.ix_(order, order)] / np.outer(lengths, lengths)
    if not np.isfinite(cosines).all() or lengths.min() < 1e-100:
        return None
    least, greatest = np.linalg.eigvalsh(cosines)[[0, -1]]
    return np.linalg.cholesky(cosines).T * lengths if greatest < _WELL_CONDITIONED * least else None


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
