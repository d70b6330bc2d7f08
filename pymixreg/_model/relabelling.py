"""One relabelling step, for SEM, the bootstrap, the posterior and simulation studies.

It matches responsibilities (Stephens, 2000), since no order of a parameter survives lines that
cross or share an intercept.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from pymixreg._arrays import Array, Params
from pymixreg._data.rows import Rows
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import batches

_MOST_UNITS = 300
"""The responsibilities of so many units tell the components apart. Each draw costs a pass over
them."""
_MOST_ENUMERATED = 4
"""Up to this k, trying every order for all draws at once is quicker than the Hungarian method."""
_ROUNDS = 5
"""Stephens's iteration usually settles in two. This ends it where components are spare."""


def best_orders(
    responsibilities: Array, reference: Array, exchangeable_sets: Array | None = None
) -> Array:
    """For (draw, component, unit) shares, which component of each draw is the reference's j-th.

    Given `exchangeable_sets`, components change places only within their own set.
    """
    k = len(reference)
    agreement = np.log(reference + 0.01 / k) @ responsibilities.swapaxes(1, 2)
    if exchangeable_sets is not None:
        agreement = np.where(exchangeable_sets[:, None] == exchangeable_sets, agreement, -np.inf)
    if k > _MOST_ENUMERATED:
        return np.array([linear_sum_assignment(each, maximize=True)[1] for each in agreement])
    orders = np.array(list(itertools.permutations(range(k))))
    return orders[agreement[:, np.arange(k), orders].sum(axis=2).argmax(axis=1)]


def settle(
    responsibilities: Array, reference: Array, exchangeable_sets: Array | None = None
) -> Array:
    """Move the reference to the mean of the relabelled draws, until their orders stop changing."""
    orders = None
    for _ in range(_ROUNDS):
        before = orders
        orders = best_orders(responsibilities, reference, exchangeable_sets)
        if np.array_equal(before, orders):  # type: ignore[arg-type]
            break
        reference = responsibilities[np.arange(len(responsibilities))[:, None], orders].mean(axis=0)
    return reference


def units_for_matching(reference: Array) -> Array:
    """A few units of each class, so that a small one counts too."""
    k, n = reference.shape
    if n <= _MOST_UNITS:
        return np.arange(n)
    shuffled = np.random.default_rng(0).permutation(n)
    classes = reference[:, shuffled].argmax(axis=0)
    chosen = [shuffled[classes == j][: max(_MOST_UNITS // k, 20)] for j in range(k)]
    return np.unique(np.concatenate([*chosen, shuffled[: _MOST_UNITS // 6]]))


@dataclass(frozen=True, eq=False)
class Labelling:
    """What each label means: its responsibilities for some rows."""

    spec: Specification
    rows: Rows
    reference: Array

    @classmethod
    def of(cls, spec: Specification, rows: Rows, params: Params) -> "Labelling":
        # Without a finite set of parameters, a model is bound to its own rows.
        if not spec.parametric:
            return cls(spec, rows, spec.given_proportions.infer(rows, params).responsibilities)
        rows = rows.thinned(20_000)
        reference = spec.given_proportions.infer(rows, params).responsibilities
        units = units_for_matching(reference)
        return cls(spec, rows.take(units), reference[:, units])

    def responsibilities(self, draws: Params) -> Array:
        pieces = batches(draws, self.spec.k * self.rows.y.size)
        with np.errstate(all="ignore"):
            responsibilities = [
                self.spec.infer_each(self.rows, piece).responsibilities for piece in pieces
            ]
        return np.nan_to_num(np.concatenate(responsibilities))

    def orders(self, draws: Params) -> Array:
        return best_orders(
            self.responsibilities(draws), self.reference, self.spec.exchangeable_sets
        )

    def settled(self, draws: Params) -> "Labelling":
        """The labelling that suits these draws best, with the labels as near to ours as can be."""
        responsibilities = self.responsibilities(draws)
        exchangeable_sets = self.spec.exchangeable_sets
        # A trace of one draw tells apart components that our own reference has as twins.
        first = responsibilities[
            0, best_orders(responsibilities[:1], self.reference, exchangeable_sets)[0]
        ]
        reference = settle(
            responsibilities, 0.99 * self.reference + 0.01 * first, exchangeable_sets
        )
        return replace(
            self,
            reference=reference[best_orders(reference[None], self.reference, exchangeable_sets)[0]],
        )

    def apply(self, states: Array) -> Array:
        """Relabel (draw, coordinate) free vectors."""
        layout = self.spec.layout
        if not self.spec.log_relabellings:
            return states
        return layout.permute(states, self.orders(layout.unpack(states)))
