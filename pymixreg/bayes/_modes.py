"""Sampling each mode of the posterior, and dividing the space between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array
from pymixreg._inference.relabelling import Labelling
from pymixreg.bayes._peaks import NEGLIGIBLE, Gaussian
from pymixreg.bayes._samplers import Options, Run, run_chains
from pymixreg.bayes._target import Target

MOST_MODES = 12
_CROSSINGS_A_CHAIN = 10
_SAME_SHARE = 0.1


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
        size, distance = states.shape[1], self.shape.squared_distance(self.canonical(states))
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
        each = [chain[kept] for chain, kept in zip(positions, self.inside, strict=True)]
        longest = max(map(len, each))
        return [chain for chain in each if len(chain) > longest // 5]


def explore(
    target: Target,
    peaks: list[Gaussian],
    labelling: Labelling | None,
    options: Options,
    rng: np.random.Generator,
) -> tuple[list[Mode], float]:
    """Sample from each peak that no earlier run has covered. Also gives the mass left unvisited."""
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
        mode = _sample_mode(target, candidate, options, rng)
        if not any(_coincide(known, mode) for known in modes):
            modes.append(mode)

    regions = [mode.region for mode in modes]
    inside = [owners(regions, mode.run.states) == m for m, mode in enumerate(modes)]
    return [replace(mode, inside=kept) for mode, kept in zip(modes, inside, strict=True)], unvisited


def _labelling_at(target: Target, labelling: Labelling | None, states: Array) -> Labelling | None:
    return None if labelling is None else labelling.settled(target.spec.layout.unpack(states))


def _sample_mode(target: Target, peak: Region, options: Options, rng: np.random.Generator) -> Mode:
    run = run_chains(target, peak.shape, options, rng)
    flat = run.states.reshape(-1, run.states.shape[-1])
    labelling = _labelling_at(target, peak.labelling, flat[:: 1 + len(flat) // 500])
    flat = Region(peak.shape, labelling).canonical(flat)
    run = replace(run, states=flat.reshape(run.states.shape))
    return Mode(
        Region(peak.shape.refitted(flat), labelling), peak, run, np.ones(run.states.shape[:2], bool)
    )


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
    shares = [owners([known.peak, new.peak], mode.run.thinned).mean() for mode in (known, new)]
    return bool(abs(shares[0] - shares[1]) < _SAME_SHARE)
