"""What a mixture's variables and dimensions are called in a PyMC model."""

from typing import Any

SEPARATOR = "::"
"""PyMC puts this between the name of a nested model and that of a variable."""
EXCHANGEABLE_SETS = "component_kinds"
"""A data variable. Components with the same number in it are treated alike by the priors."""
HAS_OFFSET = "has_offset"
"""A data variable, which is there if `observe` was given an offset."""
AS_USED = "_as_used"
"""Ends the name of a parameter whose own name some other variable of the model has."""


def scope_of(model: Any) -> str:
    """What begins the names of a model's variables, and of a mixture's dimensions in it."""
    return f"{model.prefix}{SEPARATOR}" if model.prefix else ""


def split(name: Any) -> tuple[str, str]:
    """The scope and the rest."""
    prefix, separator, rest = str(name).rpartition(SEPARATOR)
    return prefix + separator, rest
