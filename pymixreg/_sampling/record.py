"""What is kept of a posterior, whichever sampler drew it: plain arrays, numbers and sentences."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._diagnoses import Diagnosis
from pymixreg._parameters.layout import count_draws, select_draws
from pymixreg._sampling.priors import ChosenPriors, SavedPriors


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood. `float()` of it is the estimate.

    Attributes:
        estimate: The logarithm, with every constant.
        mcse: Its Monte Carlo standard error.
    """

    estimate: float
    mcse: float

    def __float__(self) -> float:
        return float(self.estimate)


class EvidenceSource(Protocol):
    """Most uses of a posterior do not need its evidence, so that is estimated on demand."""

    @property
    def is_quick(self) -> bool:
        """Whether `estimate` needs no further chains."""

    @property
    def diagnoses(self) -> tuple[Diagnosis, ...]:
        """Reasons to distrust the estimate beyond its stated error."""

    def estimate(self, fewer: "EvidenceSource | None" = None) -> Evidence:
        """`fewer` is of a model with one component less, and may spare some work."""


@dataclass(frozen=True)
class KnownEvidence:
    value: Evidence
    diagnoses: tuple[Diagnosis, ...] = ()
    is_quick = True

    def estimate(self, fewer: EvidenceSource | None = None) -> Evidence:
        return self.value


@dataclass(frozen=True)
class NoEvidence:
    reason: str
    diagnoses = ()
    is_quick = True

    def estimate(self, fewer: EvidenceSource | None = None) -> Evidence:
        raise ValueError(self.reason)


@dataclass(frozen=True, eq=False)
class ModeDraws:
    """One mode, as results see it."""

    draws: Params
    """All that its chains drew, (chain × draw, ...)."""
    statistics: dict[str, Array]
    chains: list[Array]
    """The positions of each chain's draws inside the mode."""
    diagnostics: dict[str, Array]
    """For each number that results show."""
    spare: Array
    """Which components are poorly identified."""
    label_free: dict[str, Array] = field(default_factory=dict)
    """If any are, the diagnostics of the log-likelihood and then of some predictive densities."""
    mass: float = 1.0
    mass_mcse: float = 0.0
    arrangement: int = 0
    """Modes with the same number have their unlike components in the same places."""
    log_prior: dict[str, Array] = field(default_factory=dict)
    """By parameter, for each draw. Only a posterior that was loaded keeps it here."""

    @property
    def inside(self) -> Params:
        return select_draws(self.draws, np.concatenate(self.chains))

    def spaced(self, most: int) -> Params:
        """At most so many of the draws inside the mode, evenly spaced."""
        inside = np.concatenate(self.chains)
        return select_draws(self.draws, inside[:: 1 + len(inside) // most])

    @property
    def share_of_run(self) -> float:
        """Of its chains' draws. The others strayed, or have their components in other places."""
        return sum(map(len, self.chains)) / count_draws(self.draws)

    @property
    def n_divergent(self) -> int:
        return int(np.sum(self.statistics.get("diverging", 0)))

    @property
    def judged(self) -> dict[str, Array]:
        """The diagnostics that tell whether the chains can be trusted."""
        return self.label_free or self.diagnostics

    def positions(self, chain: int, count: int) -> Array:
        """So many of a chain's draws, evenly spaced and in their order."""
        positions = self.chains[chain % len(self.chains)]
        return positions[(np.arange(count) * len(positions)) // max(count, 1)]


class Mixed(NamedTuple):
    draws: Params
    statistics: dict[str, Array]
    """(chain, draw)."""
    log_prior: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Sampled:
    parts: list[ModeDraws]
    shape: tuple[int, int]
    """The chains, and the draws of each."""
    method: str
    """Which sampler ran, and why."""
    evidence: EvidenceSource
    seed: int = 0
    diagnoses: tuple[Diagnosis, ...] = ()
    priors: ChosenPriors | SavedPriors | None = None
    """Draws from the user's own model have none, and nor do those that release 0.2 saved."""
    fitted_mode: int = 0
    """The heaviest mode whose components are those of the fit, if there is one."""
    fitted_order: tuple[int, ...] = ()
    """The fit's number for each of that mode's components, if they are numbered otherwise."""

    def mixed(self, parts: list[ModeDraws]) -> Mixed:
        """Deal out the modes' draws by mass. A chain takes only from that chain of each mode."""
        rng, (n_chains, n_draws) = np.random.default_rng(self.seed), self.shape
        cumulative = np.cumsum([part.mass for part in parts])
        levels = (np.arange(n_draws) + (np.arange(n_chains)[:, None] + 0.5) / n_chains) / n_draws
        which = rng.permuted(np.searchsorted(cumulative / cumulative[-1], levels), axis=1)
        source = np.empty(which.shape, dtype=int)
        for chain, m in np.ndindex(n_chains, len(parts)):
            in_mode = which[chain] == m
            source[chain, in_mode] = m * which.size + parts[m].positions(chain, in_mode.sum())

        def gather(by_mode: list[dict[str, Array]], chosen: Array) -> dict[str, Array]:
            return {
                name: np.concatenate([one[name] for one in by_mode])[chosen] for name in by_mode[0]
            }

        statistics = gather([part.statistics for part in parts], source)
        numbers = np.array([self.parts.index(part) for part in parts])
        draws, log_prior = (
            gather([getattr(part, name) for part in parts], source.ravel())
            for name in ("draws", "log_prior")
        )
        return Mixed(draws, statistics | {"mode": numbers[which]}, log_prior)
