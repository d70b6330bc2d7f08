"""The same posterior with one component fewer, and how the evidence of the two compares.

If the components are alike, the model with k - 1 is the model with k in which one of them holds no
unit. So the ratio of their evidence is the posterior probability of that, over its prior
probability (Nobile, 2004).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arrays import Array
from pymixreg._compiled.em.posterior import log_prior
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import Simplex
from pymixreg._parameters.terms import PriorTerms
from pymixreg._sampling.target import Target
from pymixreg.mixing._independent import Varying

_STARTS = 6
"""The draws from which the smaller model's peaks are sought. Each costs a climb."""


@dataclass(frozen=True, eq=False)
class _Tabled:
    """A proper prior that is known only by its terms, and that treats the components alike."""

    terms: PriorTerms
    is_proper = True

    @property
    def typical_states(self) -> Array:
        return np.zeros((1, self.terms.slopes.shape[1]))

    def add(self, free: Array, gradient: Array) -> float:
        return log_prior(self.terms.compiled(), free, gradient)


def with_one_fewer(target: Target) -> Target | None:
    """For exchangeable priors, the posterior with k - 1, if the identity holds between the two."""
    spec = target.spec
    if spec.k == 1 or not spec.all_alike or spec.restrictions or target.interpreted:
        return None
    if (
        isinstance(spec.mixing, Varying)
        or spec.layout.levelled
        or ((abs(target.all_terms.slopes) @ target.owned.T > 0).sum(1) > 1).any()
    ):
        return None
    fewer, given = spec.with_k(spec.k - 1), dict[str, Any]()
    triples = zip(spec.layout.parts, fewer.layout.parameters, target.terms, strict=True)
    for number, ((old, part), new, terms) in enumerate(triples):
        if old.name not in target.given or not new.constraint.size:
            continue
        if number == 0:
            assert isinstance(new.constraint, Simplex)
            kept = DirichletPrior(new.constraint, _concentration(target)).terms
        elif (kept := _without_last(terms, old, new, target.owned[:, part])) is None:  # type: ignore[assignment]
            return None
        given[old.name] = _Tabled(kept)
    return Target(fewer, target.rows, given)


def _concentration(target: Target) -> float:
    return float(target.terms[0].column("power")[0])


def _without_last(
    terms: PriorTerms, old: Parameter, new: Parameter, owned: Array
) -> PriorTerms | None:
    """One parameter's prior without its last component, if its constant can be divided up."""
    if not owned.any():
        return terms
    places = old.constraint.index[:-1][new.constraint.first]
    dropped = abs(terms.slopes) @ owned[-1] > 0
    kept = terms.where(~dropped)
    kept = replace(kept, slopes=kept.slopes[:, places])
    if owned.any(axis=0).all():
        return replace(kept, constant=terms.constant * (1 - 1 / len(owned)))
    if len(terms.table) != len(owned.T) or (terms.table != terms.table[0]).any():
        return None
    # Equal terms have equal constants, and the rest is the volume of their coordinates.
    volume, kept_volume = (np.linalg.slogdet(each.slopes.toarray())[1] for each in (terms, kept))
    share = len(kept.table) / len(terms.table)
    return replace(kept, constant=(terms.constant - volume) * share + kept_volume)


def log_prior_emptiness(target: Target) -> float:
    """The log prior probability that one named component holds no unit."""
    alpha, n = _concentration(target), target.rows.total_weight
    rest = alpha * (target.spec.k - 1)
    return float(special.betaln(alpha, rest + n) - special.betaln(alpha, rest))


def without_the_smallest(target: Target, fewer: Target, states: Array) -> list[Array]:
    """Starts for the smaller model: the draws that come nearest to it."""
    spec, starts = target.spec, []
    sizes = spec.mixing.log_proportions(target.rows, spec.layout.unpack(states))[..., 0]
    for i in np.argsort(sizes.min(axis=1))[:_STARTS]:
        params = spec.reorder(spec.layout.unpack(states[i]), np.argsort(-sizes[i])[:-1])
        starts.append(fewer.spec.layout.pack(params))
    return starts
