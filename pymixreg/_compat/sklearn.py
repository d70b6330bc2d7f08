"""What we use of scikit-learn beyond its documented interface."""

from typing import Any

import numpy as np


def checked_weights(sample_weight: Any, X: Any) -> Any:
    """One weight for each row, refused in the words that scikit-learn's own checks expect."""
    if sample_weight is None:
        return np.ones(len(X))
    from sklearn.utils.validation import _check_sample_weight

    return _check_sample_weight(sample_weight, X, ensure_non_negative=True)
