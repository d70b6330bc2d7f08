"""Links: the scales on which parameters are linear in their free coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Array, Namespace, Tensor


@dataclass(frozen=True)
class Link:
    name: str
    apply: Callable[[Namespace, Tensor], Tensor]
    undo: Callable[[Namespace, Tensor], Tensor]
    pull: Callable[[Array, Array], Array]
    """From the values, and a gradient on the link's scale, to the gradient in the values."""

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return link_named, (self.name,)


def _first_and_log_gaps(xp: Namespace, value: Tensor) -> Tensor:
    return xp.concatenate([value[..., :1], xp.log(value[..., 1:] - value[..., :-1])], axis=-1)


def _add_up_gaps(xp: Namespace, linked: Tensor) -> Tensor:
    return xp.concatenate([linked[..., :1], xp.exp(linked[..., 1:])], axis=-1).cumsum(axis=-1)


def _pull_through_gaps(value: Array, gradient: Array) -> Array:
    by_step = np.concatenate([gradient[..., :1], gradient[..., 1:] / np.diff(value)], axis=-1)
    return -np.diff(by_step, append=0.0)


IDENTITY = Link("identity", lambda xp, v: v, lambda xp, u: u, lambda v, g: g)
LOG = Link("log", lambda xp, v: xp.log(v), lambda xp, u: xp.exp(u), lambda v, g: g / v)
# The inverse is written out, since derivatives by complex steps pass through it. An overflow
# would make those NaN.
LOGIT = Link(
    "logit",
    lambda xp, v: xp.log(v) - xp.log(1 - v),
    lambda xp, u: 1 / (1 + xp.exp(xp.minimum(-u, 700.0))),
    lambda v, g: g / (v * (1 - v)),
)
INCREASING = Link("increasing", _first_and_log_gaps, _add_up_gaps, _pull_through_gaps)


def link_named(name: str) -> Link:
    return {link.name: link for link in (IDENTITY, LOG, LOGIT, INCREASING)}[name]


def link_for(low: float, high: float) -> Link:
    """For a range that is the whole line, the positive numbers, or an interval."""
    return IDENTITY if np.isinf(low) else LOG if np.isinf(high) else LOGIT
