"""The mass of one mode, by bridge sampling (Meng and Wong, 1996)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from pymixreg._arrays import Array
from pymixreg._sampling.modes import Mode, owners
from pymixreg._sampling.peaks import Gaussian
from pymixreg._sampling.proposal import Proposal
from pymixreg._sampling.record import Evidence
from pymixreg._sampling.target import Target

_LEAST_PROPOSALS = 2000
"""Even short chains get so many, since proposals are cheap."""
_MORE_FOR_A_MIXTURE = 4
"""A mode that needs a mixture has rare heavy weights, and so gets this many times more."""


def mode_evidence(
    target: Target,
    modes: list[Mode],
    which: int,
    seed: int,
    mixture_around: Sequence[Gaussian] = (),
) -> Evidence:
    """The proposal is normal or, given some peaks, a mixture that suits a mode of any shape."""
    from pymixreg._compat.arviz import effective_size

    mode, rng = modes[which], np.random.default_rng([seed, which])
    late = np.arange(mode.inside.shape[1]) >= mode.inside.shape[1] // 2
    fitting, bridging = mode.run.states[mode.inside & ~late], mode.run.states[mode.inside & late]
    if min(len(fitting), len(bridging)) < 2:
        return Evidence(-np.inf, 0.0)
    # Fitting the proposal to the draws that it is bridged to would bias the estimate.
    proposal: Gaussian | Proposal = mode.peak.shape.refitted(fitting)
    count = max(len(mode.states), _LEAST_PROPOSALS)
    if mixture_around:
        proposal = Proposal.fitted_to(fitting, mixture_around, rng)
        count *= _MORE_FOR_A_MIXTURE
    proposed = proposal.draw(count, rng)
    with np.errstate(all="ignore"):
        in_mode = owners([each.region for each in modes], proposed) == which
    relabellings = 0.0
    if (labelling := mode.region.labelling) is not None:
        # The region holds one order of the labels, and each order has the same mass.
        with np.errstate(all="ignore"):
            orders = labelling.orders(target.spec.layout.unpack(proposed))
        in_mode &= (orders == np.arange(target.spec.k)).all(axis=1)
        relabellings = target.spec.log_relabellings
    at_proposed = np.full(len(proposed), -np.inf)
    inside = proposed[in_mode]
    at_proposed[in_mode] = target.log_densities(inside) - proposal.log_density(inside)
    at_draws = target.log_densities(bridging) - proposal.log_density(bridging)
    if not np.isfinite(at_proposed).any():
        return Evidence(mode.peak.shape.log_mass + relabellings, np.inf)

    def effective(values: Array) -> float:
        size = (
            effective_size(values[None, :, None], "mean")[0]
            if len(values) > 8 and np.ptp(values)
            else 1
        )
        return float(min(size, len(values)))

    odds = math.log(effective(at_draws) / len(proposed))

    def terms(log_mass: float) -> tuple[Array, Array]:
        from_proposed = special.expit(at_proposed - log_mass + odds) * math.exp(-odds)
        return from_proposed, special.expit(log_mass - at_draws - odds)

    def imbalance(log_mass: float) -> float:
        from_proposed, from_draws = terms(log_mass)
        return float(from_proposed.mean() - from_draws.mean())

    ratios = np.concatenate([at_draws, at_proposed[np.isfinite(at_proposed)]])
    log_mass = optimize.brentq(imbalance, ratios.min() - 50, ratios.max() + 50, maxiter=2000)
    # Frühwirth-Schnatter's (2004) relative error.
    from_proposed, from_draws = terms(log_mass)
    variance = from_proposed.var() / len(proposed) + from_draws.var() / effective(from_draws)
    return Evidence(
        log_mass + relabellings, float(np.sqrt(variance) / max(from_draws.mean(), 1e-300))
    )


def combine(by_mode: list[Evidence]) -> tuple[Evidence, Array, Array]:
    """The evidence of all modes together, and each one's share with its standard error."""
    estimates = np.array([evidence.estimate for evidence in by_mode])
    masses = special.softmax(estimates)
    parts = (masses * np.minimum([evidence.mcse for evidence in by_mode], 1e3)) ** 2
    errors = np.sqrt((1 - masses) ** 2 * parts + masses**2 * (parts.sum() - parts).clip(0))
    return (
        Evidence(float(special.logsumexp(estimates)), float(np.sqrt(parts.sum()))),
        masses,
        errors,
    )
