"""A mixture of regressions inside your own PyMC model. PyMC is imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymixreg.bayes._distribution import RegressionMixture
    from pymixreg.bayes._initial_values import initial_values
    from pymixreg.bayes._tools import recover_proportions, relabel

__all__ = ["RegressionMixture", "initial_values", "recover_proportions", "relabel"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = {"RegressionMixture": "_distribution", "initial_values": "_initial_values"}
    module = modules.get(name, "_tools")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
