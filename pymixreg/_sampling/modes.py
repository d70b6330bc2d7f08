"""Sampling each mode of the posterior, and dividing the space between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array
from pymixreg._model.relabelling import Labelling
from pymixreg._sampling.peaks import NEGLIGIBLE, Gaussian
from pymixreg._sampling.samplers import Options, Run, run_chains
from pymixreg._sampling.target import Target

MOST_MODES = 12
"""Each costs a whole run of the sampler."""
_CROSSINGS_A_CHAIN = 10
"""A chain that passes between two peaks so often weighs them well enough by itself."""
_SAME_SHARE = 0.1
"""Two runs whose shares of time near a peak differ by less are of one mode."""
DRAWS_TO_JUDGE = 150
"""The efficiency of a shorter chain cannot be estimated."""
_DIVISIONS = 6
"""The most times that the draws are divided between the modes."""
_SETTLED = 0.02
"""The division is final once a smaller share of each run's draws than this changes sides."""
_DRAWS_TO_SETTLE = 500
"""The draws from which the meaning of the labels is learnt."""


@dataclass(frozen=True, eq=False)
class Region:
    """A normal approximation to a mode, with the labels that it is written in."""

    shape: Gaussian
    labelling: Labelling | None

    def canonical(self, states: Array) -> Array:
        return states if self.labelling is None else self.labelling.apply(states)

    def claim(self, states: Array) -> Array:
        """A point belongs to the region with the greatest claim, whatever its labels."""
        # A t's tails, so that a wide mode does not take the outskirts of a narrow one.
        size = states.shape[1]
        distance = self.shape.squared_distance(self.canonical(states))
        return -(10 + size) / 2 * np.log1p(distance / 10) - self.shape.log_volume


def owners(regions: list[Region], states: Array) -> Array:
    """For (..., coordinate) states, the position of the region that each lies in."""
    if len(regions) == 1:
        return np.zeros(states.shape[:-1], dtype=int)
    flat = states.reshape(-1, states.shape[-1])
    return np.argmax([region.claim(flat) for region in regions], axis=0).reshape(states.shape[:-1])


@dataclass(frozen=True, eq=False)
class Mode:
    region: Region
    peak: Region
    run: Run
    """Relabelled."""
    inside: Array
    """(chain, draw): false where a chain had strayed into another mode."""

    @cached_property
    def states(self) -> Array:
        return self.run.states[self.inside]

    @property
    def chains(self) -> list[Array]:
        """For each chain that stayed a while, the positions of its draws among all the run's."""
        positions = np.arange(self.inside.size).reshape(self.inside.shape)
        inside_by_chain = [chain[kept] for chain, kept in zip(positions, self.inside, strict=True)]
        longest = max(map(len, inside_by_chain))
        return [chain for chain in inside_by_chain if len(chain) > longest // 5]


def explore(
    target: Target,
    peaks: list[Gaussian],
    labelling: Labelling | None,
    options: Options,
    rng: np.random.Generator,
) -> tuple[list[Mode], float]:
    """Sample from each peak that no earlier run has covered. Also give the mass left unvisited."""
    modes: list[Mode] = []
    unvisited = 0.0
    for peak in peaks:
        share = np.exp(peak.log_mass - peaks[0].log_mass)
        if share < np.exp(-NEGLIGIBLE):
            break
        candidate = Region(peak, _labelling_at(target, labelling, peak.centre[None]))
        if any(_crosses_freely(mode, candidate) for mode in modes):
            continue
        if len(modes) == MOST_MODES:
            unvisited += share
            continue
        mode = relabelled(
            target, candidate, run_chains(target, peak, _near(peak, peaks, options), rng)
        )
        if not any(_coincide(known, mode) for known in modes):
            modes.append(mode)
    return _divided(modes), unvisited


def _divided(modes: list[Mode]) -> list[Mode]:
    """Mark the draws that strayed. They would widen their own mode's region, so it is refitted."""
    for turn in range(_DIVISIONS):
        if turn:
            modes = [replace(mode, region=_region_of_those_inside(mode)) for mode in modes]
        regions, before = [mode.region for mode in modes], modes
        inside = [owners(regions, mode.run.states) == m for m, mode in enumerate(modes)]
        modes = [replace(mode, inside=kept) for mode, kept in zip(modes, inside, strict=True)]
        if max(np.mean(a.inside != b) for a, b in zip(before, inside, strict=True)) < _SETTLED:
            break
    return modes


def _region_of_those_inside(mode: Mode) -> Region:
    return replace(mode.region, shape=mode.peak.shape.refitted(mode.states))


def _near(peak: Gaussian, peaks: list[Gaussian], options: Options) -> Options:
    """Keep only those ends of earlier chains that are nearest to one peak."""
    if options.ends is None:
        return options
    is_at_peak = owners([Region(each, None) for each in peaks], options.ends) == peaks.index(peak)
    return replace(options, ends=options.ends[is_at_peak] if is_at_peak.any() else None)


def _labelling_at(target: Target, labelling: Labelling | None, states: Array) -> Labelling | None:
    return None if labelling is None else labelling.settled(target.spec.layout.unpack(states))


def relabelled(target: Target, peak: Region, run: Run) -> Mode:
    flat = run.states.reshape(-1, run.states.shape[-1]).copy()
    thinned = flat[:: 1 + len(flat) // _DRAWS_TO_SETTLE]
    if (labelling := _labelling_at(target, peak.labelling, thinned)) is not None:
        doubtful = np.ones(len(flat), dtype=bool)
        if (labelling.orders(target.spec.layout.unpack(thinned)) == np.arange(target.spec.k)).all():
            # No label switched in these, so only a draw far from the peak can have another order.
            distances = peak.shape.squared_distance(flat)
            doubtful = distances >= np.quantile(peak.shape.squared_distance(thinned), 0.9)
        flat[doubtful] = labelling.apply(flat[doubtful])
    run, inside = replace(run, states=flat.reshape(run.states.shape)), run.states.shape[:2]
    return Mode(Region(peak.shape.refitted(flat), labelling), peak, run, np.ones(inside, bool))


def _crosses_freely(mode: Mode, other: Region) -> bool:
    """Chains that pass to and fro between two peaks already give each its due."""
    states = mode.run.thinned
    sides = owners([mode.peak, other], states)
    crossings = (np.diff(sides, axis=1) != 0).sum(axis=1)
    typical = (
        other.shape.squared_distance(other.canonical(states[sides == 1]))
        if sides.any()
        else [np.inf]
    )
    # A visit counts only if it comes near the peak, and is not just a stay in our own far tail.
    near = np.quantile(typical, 0.1, method="lower") < 2 * len(other.shape.centre) + 4
    return bool(near and crossings.min() >= _CROSSINGS_A_CHAIN)


def _coincide(known: Mode, new: Mode) -> bool:
    """Runs of one distribution divide their time alike between the two peaks' regions."""
    fractions = [owners([known.peak, new.peak], mode.run.thinned).mean() for mode in (known, new)]
    return bool(abs(fractions[0] - fractions[1]) < _SAME_SHARE)
