"""The evidence of a posterior: by bridge sampling or, with spare components, from that at k - 1."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._diagnoses import Diagnosis
from pymixreg._model.relabelling import Labelling
from pymixreg._sampling import fewer as identity
from pymixreg._sampling.bridge import mode_evidence
from pymixreg._sampling.diagnostics import diagnose
from pymixreg._sampling.gibbs import FIRST_THIN, LEAST_PROBABILITY, Sweeps
from pymixreg._sampling.modes import Mode, Region, relabelled
from pymixreg._sampling.peaks import Gaussian, find_peaks
from pymixreg._sampling.record import Evidence, EvidenceSource
from pymixreg._sampling.samplers import Options, Run
from pymixreg._sampling.target import Target

_CHAINS = 4
"""The evidence runs chains of its own if the user's are fewer or shorter than these defaults."""
_DRAWS = 1000
"""For each of those chains."""
_TUNE = 250
"""The draws that each of them drops."""
_GOOD_BRIDGE = 0.04
"""A bridge with a smaller error than this needs no second estimate."""
_GOOD_RATIO = 0.025
"""The error that is sought for each step down in k, since several steps add up."""
_FAIR_ERROR = 0.1
"""Above this, one longer run is tried."""
_WORST_RATIO_ERROR = 0.15
"""A mean of rare events that is less sure than this has seen too few to know its own error."""
_WORST_R_HAT = 1.03
"""Of the log-likelihood. Above it, the chains weigh some part of the posterior differently."""


@dataclass(eq=False)
class FromModes:
    """Bridge sampling from the chains of each mode."""

    target: Target
    modes: list[Mode]
    seed: int
    known: Evidence | None
    diagnoses: tuple[Diagnosis, ...]
    is_quick = True

    def estimate(self, fewer: EvidenceSource | None = None) -> Evidence:
        self.known = self.known or mode_evidence(self.target, self.modes, 0, self.seed)
        return self.known


@dataclass(eq=False)
class FromSweeps:
    """The better of two estimates from Gibbs chains, which are run on if they are too short.

    Bridge sampling loses precision with each spare component, and the identity of `fewer` gains it.
    So the evidence steps down by the identity to a k at which the bridge is good.
    """

    target: Target
    peaks: list[Gaussian]
    labelling: Labelling | None
    options: Options
    seed: int
    mode: Mode | None = None
    thin: int = FIRST_THIN
    known: Evidence | None = None
    diagnoses: tuple[Diagnosis, ...] = field(default=())

    @property
    def is_quick(self) -> bool:
        return self.known is not None

    def estimate(self, fewer: EvidenceSource | None = None) -> Evidence:
        self.known = self.known or self._estimate(fewer)
        return self.known

    def _estimate(self, known: EvidenceSource | None) -> Evidence:
        rng, thin, mode = np.random.default_rng(self.seed), self.thin, self.mode
        options = replace(self.options, chains=_CHAINS, progressbar=False, ends=None)
        sweeps = Sweeps(self.target, self.peaks, options, rng)
        thin = min(thin, sweeps.most_thin) if mode is None else thin

        def draw(n_draws: int, thin: int) -> Mode:
            sweeps.burn_in(_TUNE, thin)
            peak = Region(self.peaks[0], self.labelling)
            return relabelled(self.target, peak, sweeps.draw(n_draws, thin))

        if mode is None or mode.inside.size < _CHAINS * _DRAWS or len(mode.inside) < 2:
            mode = draw(_DRAWS, thin)
        best, diagnoses = self._bridged(mode), tuple[Diagnosis, ...]()
        fewer = None if self.labelling is None else identity.with_one_fewer(self.target)
        if best.mcse > _GOOD_BRIDGE and fewer is not None:
            ratio = _log_emptiness(mode.run)
            longer = math.ceil(
                min(thin * (min(ratio.mcse, 1) / _GOOD_RATIO) ** 2, sweeps.most_thin)
            )
            if longer > 1.5 * thin and ratio.mcse * math.sqrt(thin / longer) < best.mcse:
                mode, thin = draw(_DRAWS, longer), longer
                best, ratio = self._bridged(mode), _log_emptiness(mode.run)
            if best.mcse > _GOOD_BRIDGE and ratio.mcse < min(best.mcse, _WORST_RATIO_ERROR):
                source = self._source_of(fewer, mode, known, int(rng.integers(2**32)))
                below = source.estimate()
                gain = identity.log_prior_emptiness(self.target) - ratio.estimate
                if (error := math.hypot(below.mcse, ratio.mcse)) < best.mcse:
                    best = Evidence(below.estimate + gain, error)
                    diagnoses = source.diagnoses
        if best.mcse > _FAIR_ERROR:
            more = draw(4 * _DRAWS, min(2 * thin, max(sweeps.most_thin // 4, 1)))
            if (again := self._bridged(more)).mcse < best.mcse:
                best, mode, diagnoses = again, more, ()
        self.diagnoses = diagnoses or _disagreement(self.target, mode.run)
        return best

    def _bridged(self, mode: Mode) -> Evidence:
        bridged = mode_evidence(self.target, [mode], 0, self.seed, mixture_around=self.peaks)
        # Where many probabilities were too small to keep, the draws are not the posterior's.
        edge = np.abs(mode.states).max(axis=1, initial=0) > -0.99 * math.log(LEAST_PROBABILITY)
        return replace(bridged, mcse=math.inf) if edge.mean() > 0.01 else bridged

    def _source_of(
        self, fewer: Target, mode: Mode, known: EvidenceSource | None, seed: int
    ) -> EvidenceSource:
        starts = identity.without_the_smallest(self.target, fewer, mode.states)
        if isinstance(known, FromModes | FromSweeps) and _same(known.target, fewer, starts):
            return known
        labelling = None
        if fewer.spec.k > 1:
            labelling = Labelling.of(fewer.spec, fewer.rows, fewer.spec.layout.unpack(starts[0]))
        return FromSweeps(
            fewer, find_peaks(fewer, starts, labelling), labelling, self.options, seed
        )


def _same(one: Target, other: Target, states: list[Array]) -> bool:
    """Whether two posteriors are one. A user's priors at k need not follow from those at k + 1."""
    if one.spec.layout.size != other.spec.layout.size:
        return False
    of_one, of_other = (each.log_densities(np.array(states)) for each in (one, other))
    return np.allclose(of_one, of_other, rtol=0, atol=1e-6)


def _log_emptiness(run: Run) -> Evidence:
    """The log posterior probability that a named component is empty, with its standard error."""
    from pymixreg._compat.arviz import effective_size

    values = run.statistics["emptiness"]
    if not values.mean() > 1e-100:
        return Evidence(-math.inf, math.inf)
    relative = values / values.mean()
    size = min(effective_size(relative[..., None], "mean")[0], values.size)
    return Evidence(math.log(values.mean()), float(relative.std() / math.sqrt(size)))


def _disagreement(target: Target, run: Run) -> tuple[Diagnosis, ...]:
    r_hat = diagnose(run.statistics["loglik"][..., None])["r_hat"][0]
    if not r_hat > _WORST_R_HAT:
        return ()
    return (
        Diagnosis(
            "uncertain_evidence",
            f"The log evidence cannot be estimated well: at k={target.spec.k} the chains disagree "
            f"(R-hat {r_hat:.3g}), so its true error may be far above the stated one.",
            "Compare models by loo() or by BIC.",
        ),
    )
