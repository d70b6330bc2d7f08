"""Priors as tables of simple terms, which is the form that compiled samplers take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pymixreg._arrays import Array
from pymixreg._compiled.em.newton import Linear
from pymixreg._compiled.em.posterior import ALTERNATIVE, SIMPLEX, SPHERE, Priors, log_priors

_DEFAULTS = {
    "is_log": 0,
    "power": 0,
    "rate": 0,
    "exponent": 1,
    "of_log": 0,
    "centre": 0,
    "inverse": 0,
    "square": 0,
    "tails": 0,
    "absolute": 0,
    "low": -np.inf,
    "high": np.inf,
    "pooled": 0,
}
"""In the order of the columns that `_compiled/em/posterior.py` names."""


@dataclass(frozen=True, eq=False)
class PriorTerms:
    """A log density that is a sum of terms in u = `origin` + `slopes` @ free.

    Let x be exp(u) if `is_log`, and else u. Let z be (x - `centre`) × `inverse`, with log x in
    place of x if `of_log`. Between `low` and `high`, a term is

        power log x - rate x^exponent - square z² / 2 - tails log(1 + z²) - absolute |z|.

    That covers the normal, t, Laplace, gamma and Weibull distributions and their relatives.
    Consecutive terms may also form a group of one of these kinds.

    - In a simplex, the x are first divided by their sum, which gives the Dirichlet.
    - A sphere adds -`pooled` log(1 + the sum of its u²), which gives the multivariate t.
    - The alternatives are added as densities and not as logs, which gives a mixture.
    """

    origin: Array
    slopes: Any
    table: Array
    groups: Array
    """The first term of each group, the one after its last, and its kind."""
    constant: float = 0.0

    @classmethod
    def of(
        cls, slopes: Any, origin: Any = 0.0, simplex_sizes: Any = (), **columns: Any
    ) -> "PriorTerms":
        slopes, ends = sparse.csr_array(slopes), np.cumsum([0, *simplex_sizes])
        n_terms = slopes.shape[0]
        table = [np.broadcast_to(value, n_terms) for value in (_DEFAULTS | columns).values()]
        groups = np.column_stack([ends[:-1], ends[1:], np.full(len(ends) - 1, SIMPLEX)])
        return cls(np.zeros(n_terms) + origin, slopes, np.array(table, dtype=float).T, groups)

    @classmethod
    def of_spheres(cls, slopes: Any, origin: Array, sizes: Array, powers: Array) -> "PriorTerms":
        terms = cls.of(slopes, origin, sizes, pooled=powers.repeat(sizes))
        return replace(terms, groups=np.where([False, False, True], SPHERE, terms.groups))

    @classmethod
    def added(cls, each: Sequence["PriorTerms"], constant: float = 0.0) -> "PriorTerms":
        """The product of some densities of the same coordinates."""
        firsts = np.cumsum([0, *(len(one.origin) for one in each)])
        groups = [one.groups + np.array([at, at, 0]) for one, at in zip(each, firsts, strict=False)]
        return cls(
            np.concatenate([one.origin for one in each]),
            sparse.csr_array(sparse.vstack([one.slopes for one in each])),
            np.concatenate([one.table for one in each]),
            np.concatenate(groups),
            constant + sum(one.constant for one in each),
        )

    @classmethod
    def joined(cls, each: Sequence["PriorTerms"]) -> "PriorTerms":
        """Independent priors on consecutive parts of the free vector."""
        slopes = sparse.csr_array(sparse.block_diag([one.slopes for one in each]))
        without = [replace(one, slopes=one.slopes[:, :0]) for one in each]
        return replace(cls.added(without), slopes=slopes)

    @classmethod
    def mixed(cls, each: Sequence["PriorTerms"]) -> "PriorTerms":
        """A mixture of densities that have no groups, and one constant, which is left open."""
        ends = np.cumsum([0, *(len(one.origin) for one in each)])
        groups = np.column_stack([ends[:-1], ends[1:], np.full(len(each), ALTERNATIVE)])
        return replace(cls.added(each), groups=groups)

    def of_function(self, matrix: Array, sign: int = 1) -> "PriorTerms":
        """This density of `matrix @ free`, or with a sign of -1 the reciprocal of a normal or t."""
        signs = [sign if name in ("square", "pooled") else 1 for name in _DEFAULTS]
        slopes = sparse.csr_array(self.slopes @ matrix)
        return replace(self, slopes=slopes, table=self.table * signs, constant=sign * self.constant)

    def column(self, name: str) -> Array:
        return self.table[:, list(_DEFAULTS).index(name)]

    def involving(self, places: Array) -> "PriorTerms":
        """The terms that change with some coordinates, and the whole of their groups."""
        return self.where(abs(self.slopes[:, places]).sum(axis=1) > 0)

    def where(self, kept: Array) -> "PriorTerms":
        """Select terms by a mask. A group is selected whole, if any of its terms is."""
        kept = kept.copy()
        for first, end, _ in self.groups:
            kept[first:end] = kept[first:end].any()
        groups = self.groups[kept[self.groups[:, 0]]]
        groups[:, :2] = np.r_[0, kept.cumsum()][groups[:, :2]]
        which = np.flatnonzero(kept)
        return PriorTerms(self.origin[which], self.slopes[which], self.table[which], groups)

    def precision(self, places: Array) -> Array:
        """A typical curvature in some coordinates. It is exact for normal terms, and else rough."""
        column, slopes = self.column, self.slopes[:, places].toarray()
        peaked = (column("square") + column("tails") + column("absolute")) * column("inverse") ** 2
        linear = (column("is_log") == 0) & (column("of_log") == 0)
        weights = linear * (peaked + 12 / (column("high") - column("low")) ** 2)
        return (slopes.T * weights) @ slopes / max((self.groups[:, 2] == ALTERNATIVE).sum(), 1)

    def precision_of_spheres(self, places: Array) -> Array:
        """The curvature of the spheres at their centres."""
        slopes = self.slopes[:, places].toarray()
        return (slopes.T * 2 * self.column("pooled")) @ slopes

    def compiled(self) -> Priors:
        linear = as_linear(self.slopes, self.origin)
        return Priors(linear=linear, table=self.table, groups=self.groups, constant=self.constant)

    def log_densities(self, states: Array) -> Array:
        states, values = np.ascontiguousarray(states, dtype=float), np.empty(len(states))
        log_priors(self.compiled(), states, len(states), states.shape[1], values)
        return values

    def through(self, state: Array, value: float) -> "PriorTerms":
        """Set the constant so that the log density has this value at this state."""
        gap = value - self.log_densities(state[None])[0]
        return replace(self, constant=self.constant + gap)


def as_linear(slopes: Any, origin: Array) -> Linear:
    """A compiled linear function from sparse rows, for code that takes no Newton step in it."""
    unused = dict.fromkeys(("owner", "reach"), np.zeros(slopes.shape[1]))
    unused |= {"low": np.full(slopes.shape[1], -np.inf), "high": np.full(slopes.shape[1], np.inf)}
    return Linear(
        origin=origin, starts=slopes.indptr, places=slopes.indices, slopes=slopes.data, **unused
    )
