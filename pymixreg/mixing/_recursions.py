"""What a hidden chain's probabilities and some densities say of its states."""

from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em import chain_pass
from pymixreg._data.steps import Steps

_LEAST_PLAIN = 1e-100
"""With a smaller probability of a move or a start, the recursions use logarithms."""


@dataclass(frozen=True, eq=False)
class States:
    logliks: Array
    """By sequence, before their weights."""
    predicted: Array
    """(step, state), given the earlier rows."""
    filtered: Array
    """Given the step's own row too."""
    smoothed: Array
    """Given all the rows."""
    moves: Array
    """(step or 1, from, to): the weighted expected moves into each step, or their total."""


@dataclass(frozen=True, eq=False)
class HiddenChain:
    steps: Steps
    transitions: Array
    """(step or 1, from, to)."""
    initial: Array
    """(sequence or 1, state)."""
    step: Array
    """Where each unit lies."""
    log_density: Array
    """(state, unit)."""

    def states(self, weights: Array | None = None) -> States:
        if min(self.transitions.min(), self.initial.min()) < _LEAST_PLAIN:
            chain = self._in_logs(weights)
            chain_pass.forward_in_logs(chain, 0)
            chain_pass.backward_in_logs(chain)
            found = [np.exp(each) for each in (chain.predicted, chain.filtered, chain.smoothed)]
            logliks = chain.logliks
        else:
            top = self.log_density.max(axis=0)
            evidence = self.log_density - top
            chain = self._struct(
                np.exp(evidence, out=evidence), self.transitions, self.initial, weights
            )
            chain_pass.forward(chain)
            chain_pass.backward(chain)
            found, n = [chain.predicted, chain.filtered, chain.smoothed], self.steps.n_sequences
            factors = top.sum() if n == 1 else np.bincount(self.steps.sequence[self.step], top, n)
            logliks = chain.logliks + factors
        return States(
            logliks, found[0], found[1], found[2], chain.moves.reshape(self.transitions.shape)
        )

    def path(self, rng: np.random.Generator | None = None) -> Array:
        """Each step's state on a path drawn from their posterior, or else on the most probable."""
        chain, path = self._in_logs(None), np.empty(self.steps.count)
        chain_pass.forward_in_logs(chain, rng is None)
        shape = chain.filtered.shape
        chain_pass.trace(chain, np.zeros(shape) if rng is None else rng.gumbel(size=shape), path)
        return path.astype(int)

    def _in_logs(self, weights: Array | None) -> chain_pass.Chain:
        with np.errstate(divide="ignore"):
            return self._struct(
                self.log_density, np.log(self.transitions), np.log(self.initial), weights
            )

    def _struct(
        self, evidence: Array, transitions: Array, initial: Array, weights: Array | None
    ) -> chain_pass.Chain:
        steps, k = self.steps, len(evidence)
        unit = np.full(steps.count, -1)
        unit[self.step] = np.arange(len(self.step))
        predicted, filtered, smoothed = np.empty((3, steps.count, k))
        return chain_pass.Chain(
            starts=steps.starts,
            unit=unit,
            labels=[] if steps.labels is None else steps.labels,
            weights=np.ones(steps.n_sequences) if weights is None else weights,
            evidence=evidence,
            transitions=transitions.reshape(-1, k * k),
            initial=initial,
            logliks=np.empty(steps.n_sequences),
            predicted=predicted,
            filtered=filtered,
            smoothed=smoothed,
            moves=np.zeros((len(transitions), k * k)),
        )
