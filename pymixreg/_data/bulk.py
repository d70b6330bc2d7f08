"""How the bulk of the rows are spread over the predictors, leaving out rows that lie far out."""

import numpy as np

from pymixreg._arrays import Array

_MOST_ROWS = 20_000
"""A far row that such a sample misses is left out just as well."""
_FAR = 25.0
"""A squared distance of this, beyond twice the number of terms, is rare among normal predictors."""
_TOLERATED = 0.5
"""The bulk may have this share of all rows' variance before it counts as any narrower."""
_UNSEEN = 1e-13
"""A direction with less variance than this belongs to the far rows alone, as a rare level does."""
_MOST_PEELS = 20
"""Far rows hide less far ones, so they are removed in turns."""


def bulk_moments(working: Array, weights: Array | None, centred: bool) -> Array | None:
    """The (term, term) second moments of the bulk's working predictors, or None if they are usual.

    Those of all the rows are the identity. The result is nowhere wider, and it does not depend on
    the units or the origins of the predictors.
    """
    n_terms, n_rows = working.shape
    weights = np.ones(n_rows) if weights is None else weights
    if n_rows > _MOST_ROWS:
        chosen = np.random.default_rng(0).integers(n_rows, size=_MOST_ROWS)
        working, weights = working[:, chosen], weights[chosen]
    in_bulk = np.ones(len(weights), dtype=bool)
    for _ in range(_MOST_PEELS):
        shares = weights * in_bulk / (weights @ in_bulk)
        values = working - (working @ shares)[:, None] if centred else working
        variances, axes = np.linalg.eigh((values * shares) @ values.T)
        variances = np.where(variances > _UNSEEN, variances, 1.0)
        squares = (1 / variances) @ (axes.T @ values) ** 2
        # The distance is from the other rows, since in a small sample a far row hides itself.
        leverages = squares * np.minimum(weights, 1) / (weights @ in_bulk)
        kept = in_bulk & (squares <= (_FAR + 2 * n_terms) * (1 - leverages))
        if (kept == in_bulk).all() or weights @ kept < weights.sum() / 2:
            break
        in_bulk = kept
    narrowing = np.minimum(variances / _TOLERATED, 1.0)
    return (axes * narrowing) @ axes.T if (narrowing < 1).any() else None
