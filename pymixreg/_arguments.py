"""Checks of plain arguments, whose errors name the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymixreg._arrays import Array
from pymixreg._messages import listing

Seed: TypeAlias = int | np.random.Generator | None
_MOST_REPETITIONS = 10_000_000
"""More starts or replicates than this would take days, and are surely a slip."""


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def repetitions(name: str, value: Any, least: int = 1) -> int:
    """A number of replicates, samples, starts or draws."""
    if whole_number(name, value, least) > _MOST_REPETITIONS:
        raise ValueError(f"{name} is {value:,}, and the limit is {_MOST_REPETITIONS:,}.")
    return int(value)


def number_between(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "()"
) -> float:
    """Check a number against an interval; `ends` holds its two brackets."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}.")
    return number


def probability(name: str, value: Any) -> float:
    return number_between(name, value, 0, 1)


def workers(cores: Any) -> int | None:
    return None if cores is None else whole_number("cores", cores)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {listing(choices, most=len(choices))}, not {value!r}."
        )
    return value


def generator(random_seed: Seed, default: int | None = None) -> np.random.Generator:
    """Make the generator of one call. A `default` makes an unseeded call repeatable."""
    if isinstance(random_seed, np.random.Generator):
        return random_seed
    if random_seed is None:
        return np.random.default_rng(default)
    return np.random.default_rng(whole_number("random_seed", random_seed, least=0))


def in_days(values: Any) -> Any:
    """A duration, or a list of them, as days. Anything else is left as it is."""
    if pd.api.types.infer_dtype(np.atleast_1d(values)) not in ("timedelta", "timedelta64"):
        return values
    return pd.to_timedelta(values) / pd.Timedelta(days=1)


def finite_numbers(name: str, values: Any) -> Array:
    """One finite number or a list of them, as a vector."""
    try:
        found = np.atleast_1d(np.asarray(in_days(values), dtype=float))
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim != 1 or not found.size or not np.isfinite(found).all():
        raise ValueError(f"{name} must be a list of finite numbers.")
    return found
