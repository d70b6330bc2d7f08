"""A mixture of t's that is fitted to a posterior's draws, as a proposal for bridge sampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymixreg._arrays import Array, normalise
from pymixreg._sampling.peaks import Gaussian, root

_DEGREES = 5
"""Of the t's, whose tails must be wider than the posterior's."""
_MOST_FITTED = 12
"""The pieces that start at draws. Each adds to the cost of the bridge."""
_FITTED_AT_PEAKS = 3
"""The further pieces that start at the heaviest peaks."""
_FITTING_STEPS = 12
"""Of EM. The bridge is valid for any proposal, so a rough fit serves."""


@dataclass(frozen=True, eq=False)
class Proposal:
    pieces: list[Gaussian]
    piece_weights: Array

    @classmethod
    def fitted_to(
        cls, states: Array, peaks: Sequence[Gaussian], rng: np.random.Generator
    ) -> "Proposal":
        """A mixture for some relabelled draws, with as many pieces as they can estimate."""
        n, d = states.shape
        factor = root(np.diag(states.var(axis=0)) / 2)
        centres = rng.choice(states, np.clip(n // (10 * d), 1, _MOST_FITTED), replace=False)
        pieces = [*peaks[:_FITTED_AT_PEAKS], *(Gaussian(centre, factor) for centre in centres)]
        proposal = cls(pieces, np.full(len(pieces), 1 / len(pieces)))
        for _ in range(_FITTING_STEPS):
            proposal = proposal._refitted(states)
        return proposal

    def log_density(self, states: Array) -> Array:
        return normalise(self._log_joint(states))[0]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.pieces), count, p=self.piece_weights)
        noise = rng.standard_normal((count, len(self.pieces[0].centre)))
        noise /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        for j, piece in enumerate(self.pieces):
            noise[which == j] = piece.centre + noise[which == j] @ piece.factor.T
        return noise

    def _log_joint(self, states: Array) -> Array:
        """Log share plus log density, (piece, state)."""
        d = states.shape[1]
        constant = special.gammaln((_DEGREES + d) / 2) - special.gammaln(_DEGREES / 2)
        constant -= d / 2 * np.log(_DEGREES / 2)
        distances = np.array([piece.squared_distance(states) for piece in self.pieces])
        logps = np.log(self.piece_weights) + constant - [piece.log_volume for piece in self.pieces]
        return logps[:, None] - (_DEGREES + d) / 2 * np.log1p(distances / _DEGREES)

    def _refitted(self, states: Array) -> "Proposal":
        """One step of EM."""
        members = normalise(self._log_joint(states))[1]
        counts = members.sum(axis=1)
        pieces = [
            piece.refitted(states, weights)
            for piece, weights in zip(self.pieces, members, strict=True)
        ]
        # Every piece keeps a little, so that a peak which few draws have reached is not forgotten.
        return Proposal(pieces, 0.9 * counts / counts.sum() + 0.1 / len(counts))
