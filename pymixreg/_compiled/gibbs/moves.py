"""Metropolis moves with the labels summed out, for the journeys that labels make slow."""

import math

from pymixreg._compiled.em.posterior import log_prior
from pymixreg._compiled.gibbs.labels import expectation_step
from pymixreg._compiled.gibbs.random import exponential, log_gamma, normal, uniform
from pymixreg._compiled.gibbs.state import ALL_PARAMETERS, GibbsChain, Peaks, interpreted_prior
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import at, zeros

_DEGREES = 8.0
"""Of the t's in the independence proposal, whose tails must be wider than the posterior's."""


@routine
def whole_prior(chain: GibbsChain, free: Pointer) -> float:
    unused = zeros(len(chain.free))
    value = log_prior(chain.plan.priors, free, unused)
    return value + interpreted_prior(chain.plan, ALL_PARAMETERS, free, unused)


@routine
def _consider(chain: GibbsChain, proposed: Pointer, log_ratio: float) -> int:
    """Accept a state or not. `log_ratio` is the part of the odds that the proposal brings."""
    prior = whole_prior(chain, proposed)
    if not prior > -math.inf:
        return 0
    loglik = expectation_step(chain, proposed, at(chain.trial, 0))
    if not -exponential(chain.random) < loglik + prior - chain.logp + log_ratio < math.inf:
        return 0
    for i in range(len(chain.free)):
        at(chain.free, i)[0] = proposed[i]
    chain.responsibilities, chain.trial = chain.trial, chain.responsibilities
    chain.loglik, chain.logp = loglik, loglik + prior
    return 1


@routine
def _log_share(logit: float) -> float:
    return min(logit, 0.0) - math.log1p(math.exp(-abs(logit)))


@routine
def redivide(chain: GibbsChain) -> None:
    """Merge two components, and split them anew with the same total proportion and the same mean.

    Two components that copy one line trade only about √n rows in a sweep, and this trades them all.
    Half the time their distance changes too, so that the spread between them stays as it was.
    """
    plan, random, proposed = chain.plan, chain.random, zeros(len(chain.free))
    for i in range(len(chain.free)):
        proposed[i] = at(chain.free, i)[0]
    pair = at(plan.pairs, int(uniform(random) * len(plan.pairs)))
    # The first may be the reference of the proportions, whose logit has no coordinate.
    one, other, logit_of_one, logit_of_other = pair[0], pair[1], pair[2], pair[3]
    old = (proposed[logit_of_one] if logit_of_one >= 0 else 0.0) - proposed[logit_of_other]
    new = old + 1.5 * normal(random)
    first, second = _log_share(new) - _log_share(old), _log_share(-new) - _log_share(-old)
    proposed[logit_of_other] += second
    if logit_of_one >= 0:
        proposed[logit_of_one] += first
    else:
        for i in range(len(plan.logits.low)):
            proposed[i] -= first

    log_stretch = -(first + second) / 2 if uniform(random) < 0.5 else 0.0
    stretch = math.exp(log_stretch)
    was = math.exp(_log_share(old))
    share = math.exp(_log_share(new))
    of_first = at(plan.owned, one)
    of_second = at(plan.owned, other)
    log_jacobian = 0.0
    for i in range(plan.owned.shape[1]):
        if of_first[i] >= 0 and of_second[i] >= 0:
            gap = proposed[of_first[i]] - proposed[of_second[i]]
            mean = proposed[of_second[i]] + was * gap
            proposed[of_first[i]] = mean + (1 - share) * stretch * gap
            proposed[of_second[i]] = mean - share * stretch * gap
            log_jacobian += log_stretch
    _consider(chain, proposed, log_jacobian)


@routine
def _log_density(peaks: Peaks, state: Pointer) -> float:
    """Up to a constant."""
    (count, size), value = peaks.centres.shape, -math.inf
    whitened = zeros(size)
    for m in range(count):
        distance = 0.0
        for i in range(size):
            row = at(peaks.factors, m * size + i)
            rest = state[i] - at(peaks.centres, m)[i]
            for j in range(i):
                rest -= row[j] * whitened[j]
            whitened[i] = rest / row[i]
            distance += whitened[i] * whitened[i]
        term = at(peaks.log_constants, m)[0] - (_DEGREES + size) / 2 * math.log1p(
            distance / _DEGREES
        )
        value = max(value, term) - _log_share(abs(term - value))
    return value


@routine
def independence_step(chain: GibbsChain) -> int:
    """Propose a state near any peak, wherever the chain is. This is what crosses between modes."""
    peaks, random, size = chain.plan.peaks, chain.random, len(chain.free)
    m, level, noise, proposed = 0, uniform(random), zeros(size), zeros(size)
    while m < len(peaks.weights) - 1 and level >= at(peaks.weights, m)[0]:
        level, m = level - at(peaks.weights, m)[0], m + 1
    scale = math.sqrt(_DEGREES / 2 * math.exp(-log_gamma(random, _DEGREES / 2)))
    for i in range(size):
        noise[i], proposed[i] = scale * normal(random), at(peaks.centres, m)[i]
        for j in range(i + 1):
            proposed[i] += at(peaks.factors, m * size + i)[j] * noise[j]
    log_ratio = _log_density(peaks, at(chain.free, 0)) - _log_density(peaks, proposed)
    return _consider(chain, proposed, log_ratio)
