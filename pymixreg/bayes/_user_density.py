"""One PyMC distribution that the user gives as a prior, on the data's own scale."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad

from pymixreg._arrays import Array, Tensor
from pymixreg._compat.pytensor import spelt_out

# A compiled function has one workspace, and compiling is not safe in threads either.
_LOCK = threading.RLock()
TYPICAL_DRAWS = 200
"""From a user's prior: enough to find its quartiles."""


@dataclass(frozen=True)
class UserDensity:
    """It knows no data. It is equal when the distribution is the same object, to be built once."""

    distribution: Any
    shape: tuple[int, ...]
    link: str
    distinct: tuple[bool, ...]
    """Which of the values count: a shared entry has its prior once."""

    @property
    def event_dims(self) -> int:
        return int(self.distribution.owner.op.ndim_supp)

    @property
    def counted(self) -> Array:
        """Which terms of the log density count. A multivariate one has a term for a whole row."""
        distinct = np.reshape(self.distinct, self.shape)
        return (distinct.any(axis=-1) if self.event_dims else distinct).ravel()

    def terms(self, value: Tensor) -> Tensor:
        terms = pm.logp(self.distribution, value, warn_rvs=False).ravel()
        return terms if self.counted.all() else terms[np.flatnonzero(self.counted)]

    def resized(self, *leading: int) -> Tensor:
        size = (*leading, *self.shape[: len(self.shape) - self.event_dims])
        return change_dist_size(self.distribution, size)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        with _LOCK:
            return np.array(
                pm.draw(self.resized(count), random_seed=rng, mode="FAST_COMPILE"), float
            )

    @property
    def name(self) -> str:
        return spelt_out(self.distribution)

    def evaluate(self, values: Array) -> Array:
        """The terms at some values, in the interpreter, which is quick to set up."""
        with np.errstate(all="ignore"), _LOCK:
            return np.array(_interpreted(self)(values))


@lru_cache(maxsize=64)
def _interpreted(density: UserDensity) -> Any:
    value = pt.tensor(dtype="float64", shape=density.shape)
    return compile_graph([value], density.terms(value), mode="FAST_COMPILE")


def on_link(density: UserDensity, linked: Tensor) -> Tensor:
    """The log density of all the values on the scale of their link, as a graph."""
    values, total = linked.reshape(density.shape), 0.0
    if density.link == "logit":
        values = pt.special.log_softmax(values, axis=-1)
        total += values.sum()
    elif density.link == "log":
        total += linked[np.flatnonzero(density.distinct)].sum()
    return total + density.terms(values if density.link == "identity" else pt.exp(values)).sum()


def value_and_slope(density: UserDensity, linked: Array) -> tuple[float, Array]:
    with _LOCK, np.errstate(all="ignore"):
        value, slope = _compiled(density)(linked)
        return float(value), np.array(slope)


@lru_cache(maxsize=64)
def _compiled(density: UserDensity) -> Any:
    linked = pt.dvector()
    total = on_link(density, linked)
    total = rewrite_pregrad(total)
    gradient = pytensor.grad(total, linked, disconnected_inputs="ignore")
    function = compile_graph([linked], [total, gradient])
    function.trust_input = True
    return function


@lru_cache(maxsize=64)
def is_proper(density: UserDensity) -> bool:
    """A density has a finite integral only if x p(x) falls away at each open end of its range."""
    if density.link == "logit":
        return True
    ends = [(1e30, 1e60), (1e-30, 1e-60), (-1e30, -1e60), (-1e-30, -1e-60)]
    for pair in ends[: 2 if density.link == "log" else 4]:
        near, far = (
            density.evaluate(np.full(density.shape, x))
            + np.log(abs(x)) * (density.shape[-1] if density.event_dims else 1)
            for x in pair
        )
        if (np.isfinite(far) & (far > near - 1e-6)).any():
            return False
    return True


@lru_cache(maxsize=64)
def typical_values(density: UserDensity) -> Array:
    try:
        return density.draw(np.random.default_rng(0), TYPICAL_DRAWS)
    except (NotImplementedError, ValueError, RuntimeError):
        # An improper prior cannot be drawn from, nor can a CustomDist that has only a density.
        rng, shape = np.random.default_rng(0), (TYPICAL_DRAWS, *density.shape)
        values = (rng.normal(size=shape).T * np.geomspace(0.01, 100, TYPICAL_DRAWS)).T
        return values if density.link == "identity" else np.abs(values)
