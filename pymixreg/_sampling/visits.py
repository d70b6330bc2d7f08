"""Whether chains that some other sampler ran have visited the modes that matter."""

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._diagnoses import Diagnosis
from pymixreg._messages import counted
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._sampling.modes import Region, owners
from pymixreg._sampling.peaks import Gaussian, find_peaks
from pymixreg._sampling.target import Target

_DRAWS_A_CHAIN = 250
"""The draws of each chain that are assigned to a peak."""
_MOST_OPTIMA = 8
"""The optima of the fit from which a peak is sought. Each costs a climb."""
_MOST_CHAINS_CLIMBED = 8
"""The same for the chains' last draws."""
_APART = 0.8
"""Chains sit in different modes if their shares of draws in one mode differ by more than this."""
_LIKE_MASS = 0.01
"""A missed optimum matters if it has this share of the mass of the greatest visited one."""


def about_the_modes(
    problem: Problem, draws: Params, n_chains: int, optima: list[Array]
) -> list[Diagnosis]:
    """Compare (chain × draw, ...) draws with one another, and with the optima of a fit.

    Each draw is counted to the nearest peak, whatever its labels. The peaks are those under the
    default priors, which smooth away the optima that hold only a few rows.
    """
    spec = problem.spec
    by_chain = np.arange(count_draws(draws)).reshape(n_chains, -1)
    chosen = by_chain[:, :: 1 + by_chain.shape[1] // _DRAWS_A_CHAIN]
    if spec.k == 1 or not spec.layout.size:
        return []
    with np.errstate(all="ignore"):
        states = spec.layout.pack(select_draws(draws, chosen.ravel()))
    # A probability may have been rounded to 0 or 1.
    states = np.nan_to_num(states, posinf=40.0, neginf=-40.0).reshape(*chosen.shape, -1)

    target = Target(spec, problem.table.rows, {})
    labelling = _labelling_of(target, optima[0])
    starts = [*optima[:_MOST_OPTIMA], *states[:_MOST_CHAINS_CLIMBED, -1]]
    peaks = _distinct(target, find_peaks(target, starts, labelling))
    nearest_peak = owners(peaks, states)
    fractions = (nearest_peak[..., None] == np.arange(len(peaks))).mean(axis=1)

    diagnoses = []
    if (np.ptp(fractions, axis=0) > _APART).any():
        homes = fractions.argmax(axis=1)
        sets = " and ".join(str(np.flatnonzero(homes == m).tolist()) for m in np.unique(homes))
        diagnoses.append(
            Diagnosis(
                "chains_in_different_modes",
                f"The chains sit in different modes, as {sets}, so the draws do not weigh those "
                "by their mass.",
                "Start at the fit with initvals=pmr.bayes.initial_values(fit), or use "
                "pm.sample_smc or Mixture.sample.",
            )
        )
    masses = np.array([each.shape.log_mass for each in peaks])
    visited = fractions.any(axis=0)
    missed = np.flatnonzero(~visited & (masses > masses[visited].max() + np.log(_LIKE_MASS)))
    if len(missed):
        ratio = np.exp(min(masses[missed].max() - masses[visited].max(), 700.0))
        diagnoses.append(
            Diagnosis(
                "missed_mode",
                f"The likelihood has {counted(len(missed), 'mode')} that no chain visited; see "
                f"fit().optima. Under the default priors, one has about {ratio:.2g} times the "
                "mass of the greatest that was.",
                "Unless your priors rule it out, use pm.sample_smc or Mixture.sample.",
            )
        )
    return diagnoses


def _labelling_of(target: Target, state: Array) -> Labelling | None:
    spec = target.spec
    if not spec.log_relabellings:
        return None
    return Labelling.of(spec, target.rows, spec.layout.unpack(state))


def _distinct(target: Target, peaks: list[Gaussian]) -> list[Region]:
    """Leave out a peak that repeats a heavier one under other labels, or lies on its flank."""
    regions: list[Region] = []
    for peak in peaks:
        centre = peak.centre[None]
        gaps = (each.shape.squared_distance(each.canonical(centre))[0] for each in regions)
        if all(gap > len(peak.centre) for gap in gaps):
            regions.append(Region(peak, _labelling_of(target, peak.centre)))
    return regions
