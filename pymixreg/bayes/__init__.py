"""A mixture of regressions inside your own PyMC model. PyMC is imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymixreg.bayes._distribution import RegressionMixture
    from pymixreg.bayes._tools import initial_values, recover_proportions, relabel

__all__ = ["RegressionMixture", "initial_values", "recover_proportions", "relabel"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "_distribution" if name == "RegressionMixture" else "_tools"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
