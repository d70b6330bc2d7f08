"""A proposal that learns a whole posterior: a mixture of t's, refitted to its own weighted draws.

This is population Monte Carlo (Cappé et al., 2008), with new pieces put where weights are greatest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymixreg._arrays import Array, normalise
from pymixreg._sampling.peaks import Gaussian, laplace_factor, root
from pymixreg._sampling.target import Target

_DEGREES = 5
"""Of the t's, whose tails must be wider than the posterior's."""
_ROUNDS = 16
"""Of learning, at most."""
_DRAWS_A_ROUND = 5000
"""Enough to estimate a covariance for each of some twenty pieces."""
_REMEMBERED = 4
"""The latest rounds, whose draws are pooled to steady the weights."""
_NEW_PIECES = 3
"""Those that a round adds at its heaviest draws."""
_CLIPPED = 30
"""So many of the largest weights are cut to one size."""
_GOOD_EFFICIENCY = 0.4
"""Learning stops at this effective share of draws."""
_MOST_FITTED = 12
"""The pieces of a proposal that is fitted to a run's draws. Each adds to the cost of the bridge."""
_FITTED_AT_PEAKS = 3
"""The further pieces that start at the heaviest peaks."""
_FITTING_STEPS = 12
"""Of EM. The bridge is valid for any proposal, so a rough fit serves."""


@dataclass(frozen=True, eq=False)
class Proposal:
    pieces: list[Gaussian]
    piece_weights: Array
    orders: Array
    """The relabellings that leave the posterior as it is. The proposal is averaged over them."""
    target: Target

    @classmethod
    def fitted_to(
        cls, states: Array, peaks: Sequence[Gaussian], target: Target, rng: np.random.Generator
    ) -> "Proposal":
        """A mixture for some relabelled draws, with as many pieces as they can estimate."""
        n, d = states.shape
        factor = root(np.diag(states.var(axis=0)) / 2)
        centres = rng.choice(states, np.clip(n // (10 * d), 1, _MOST_FITTED), replace=False)
        pieces = [*peaks[:_FITTED_AT_PEAKS], *(Gaussian(centre, factor) for centre in centres)]
        piece_weights = np.full(len(pieces), 1 / len(pieces))
        proposal = cls(pieces, piece_weights, np.arange(target.spec.k)[None], target)
        for _ in range(_FITTING_STEPS):
            proposal = proposal._refitted(states, np.ones(n))
        return proposal

    def log_density(self, states: Array) -> Array:
        """In the pieces' own labels."""
        return normalise(self.log_joint(states))[0]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws in the pieces' own labels, which stand for those in any other."""
        which = rng.choice(len(self.pieces), count, p=self.piece_weights)
        noise = rng.standard_normal((count, len(self.pieces[0].centre)))
        noise /= np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / _DEGREES)
        for j, piece in enumerate(self.pieces):
            noise[which == j] = piece.centre + noise[which == j] @ piece.factor.T
        return noise

    def log_joint(self, states: Array) -> Array:
        """Log share plus log density, (piece, state)."""
        d = states.shape[1]
        constant = special.gammaln((_DEGREES + d) / 2) - special.gammaln(_DEGREES / 2)
        constant -= d / 2 * np.log(_DEGREES / 2)
        distances = np.array([piece.squared_distance(states) for piece in self.pieces])
        logps = np.log(self.piece_weights) + constant - [piece.log_volume for piece in self.pieces]
        return logps[:, None] - (_DEGREES + d) / 2 * np.log1p(distances / _DEGREES)

    def weigh(self, states: Array) -> tuple[Array, Array, Array]:
        """The states in the labels that suit us best, their log posterior and their log weights."""
        layout = self.target.spec.layout
        images = np.array(
            [layout.permute(states, np.tile(o, (len(states), 1))) for o in self.orders]
        )
        by_order = np.array([self.log_density(image) for image in images])
        logps = self.target.log_densities(states)
        log_weights = logps - normalise(by_order)[0] + np.log(len(images))
        return images[by_order.argmax(axis=0), np.arange(len(states))], logps, log_weights

    def _refitted(self, states: Array, weights: Array) -> "Proposal":
        """One step of EM. `weights` sum to the effective number of states."""
        members = normalise(self.log_joint(states))[1] * weights
        counts = members.sum(axis=1)
        pieces = [
            piece.refitted(states, each) for piece, each in zip(self.pieces, members, strict=True)
        ]
        # Every piece keeps a little, so that a peak which few draws have reached is not forgotten.
        piece_weights = 0.9 * counts / counts.sum() + 0.1 / len(counts)
        return replace(self, pieces=pieces, piece_weights=piece_weights)

    def extended(self, states: Array, log_weights: Array, count: int) -> "Proposal":
        """Add pieces at the states of greatest weight: on a spike, or in a tail that is too thin.

        They are shaped in turn by the curvature there, and like the nearest piece.
        """
        states = states[np.argsort(-log_weights)[:count]]
        nearest = [self.pieces[j] for j in self.log_joint(states).argmax(axis=0)]
        new = [
            Gaussian(at, 1.3 * old.factor if i % 2 else laplace_factor(self.target, at))
            for i, (at, old) in enumerate(zip(states, nearest, strict=True))
        ]
        piece_weights = np.r_[self.piece_weights, np.full(len(new), 0.02)]
        return replace(
            self, pieces=self.pieces + new, piece_weights=piece_weights / piece_weights.sum()
        )

    def adapted(self, states: Array, log_weights: Array) -> "Proposal":
        # A few huge weights would pull every piece onto themselves.
        weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-_CLIPPED]))
        used = weights > 0.01 / len(weights)
        states, weights = states[used], weights[used] / (weights**2).sum()
        return self._refitted(states, weights)._refitted(states, weights)


def efficiency(log_weights: Array) -> float:
    """The effective share of some importance draws."""
    return float(1 / (special.softmax(log_weights) ** 2).sum() / len(log_weights))


def learn(
    proposal: Proposal, rng: np.random.Generator, tick: Callable[[], None]
) -> tuple[Proposal, float]:
    """Adapt a proposal, and give the efficiency that it has reached."""
    seen: list[tuple[Array, Array]] = []
    for turn in range(_ROUNDS):
        tick()
        states, _, log_weights = proposal.weigh(proposal.draw(_DRAWS_A_ROUND, rng))
        seen = [*seen[1 - _REMEMBERED :], (states, log_weights)]
        pooled, logs = (np.concatenate(each) for each in zip(*seen, strict=True))
        if len(seen) == _REMEMBERED and efficiency(logs) > _GOOD_EFFICIENCY:
            break
        if turn < _ROUNDS - _REMEMBERED:
            proposal = proposal.extended(states, log_weights, _NEW_PIECES)
        proposal = proposal.adapted(pooled, logs)
    return proposal, efficiency(logs)
