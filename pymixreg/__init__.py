"""Finite mixtures of regressions: EM, tests and bands, and a plugin for PyMC."""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING, Any

from pymixreg import bayes, datasets, families, mixing
from pymixreg._analysis.lr_test import lr_test
from pymixreg._analysis.outliers import outlier_test
from pymixreg._analysis.pooling import pool
from pymixreg._analysis.selection import select
from pymixreg._analysis.sensitivity import prior_sensitivity, profile_likelihood
from pymixreg._analysis.study import study
from pymixreg._api.mixture import Mixture
from pymixreg._data.cutpoints import cut_counts
from pymixreg._em.starts.moments import MomentsStart
from pymixreg._messages import MixtureWarning
from pymixreg._results.bootstrap import Bootstrap
from pymixreg._results.fit import Fit
from pymixreg._results.loading import load
from pymixreg._results.posterior import Posterior

if TYPE_CHECKING:
    from pymixreg._analysis.estimator import MixtureRegressor as MixtureRegressor
    from pymixreg._analysis.estimator import log_likelihood_scorer as log_likelihood_scorer

__version__ = _version("pymixreg")

# The two names that need scikit-learn are left out, so that `import *` works without it.
__all__ = [
    "Bootstrap",
    "Fit",
    "Mixture",
    "MixtureWarning",
    "MomentsStart",
    "Posterior",
    "bayes",
    "cut_counts",
    "datasets",
    "families",
    "load",
    "lr_test",
    "mixing",
    "outlier_test",
    "pool",
    "prior_sensitivity",
    "profile_likelihood",
    "select",
    "study",
]


def __getattr__(name: str) -> Any:
    if name not in ("MixtureRegressor", "log_likelihood_scorer"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from pymixreg._analysis import estimator
    except ModuleNotFoundError as error:
        raise ImportError(f"{name} needs scikit-learn: install the extra 'sklearn'.") from error
    return getattr(estimator, name)
