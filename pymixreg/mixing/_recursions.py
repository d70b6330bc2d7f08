"""What a hidden chain's probabilities and some densities say of its states."""

from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em import chain_pass
from pymixreg._data.steps import Steps


def sequences_of(
    steps: Steps, step: Array, weights: Array | None, has_initial: bool = False
) -> chain_pass.Sequences:
    """The compiled form of some steps, and of where each unit lies among them."""
    unit = np.full(steps.count, -1)
    unit[step] = np.arange(len(step))
    return chain_pass.Sequences(
        starts=steps.starts,
        unit=unit,
        labels=[] if steps.labels is None else steps.labels,
        weights=np.ones(steps.n_sequences) if weights is None else weights,
        Z=np.empty((0, 0)) if steps.Z is None else steps.Z,
        has_initial=has_initial,
        initial_Z=np.empty((0, 0)),
    )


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
        copies = (each.copy() for each in (self.log_density, self.transitions, self.initial))
        chain_pass.smooth(chain := self._struct(weights, *copies))
        moves = chain.moves.reshape(self.transitions.shape)
        return States(chain.logliks[:, 0], chain.predicted, chain.filtered, chain.smoothed, moves)

    def path(self, rng: np.random.Generator | None = None) -> Array:
        """Each step's state on a path drawn from their posterior, or else on the most probable."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.transitions), np.log(self.initial)
        chain = self._struct(None, self.log_density, *logs)
        path = np.empty(self.steps.count)
        chain_pass.forward_in_logs(chain, rng is None)
        shape = chain.filtered.shape
        chain_pass.trace(chain, np.zeros(shape) if rng is None else rng.gumbel(size=shape), path)
        return path.astype(int)

    def _struct(
        self, weights: Array | None, evidence: Array, transitions: Array, initial: Array
    ) -> chain_pass.Chain:
        steps, k = self.steps, len(evidence)
        predicted, filtered, smoothed = np.empty((3, steps.count, k))
        return chain_pass.Chain(
            sequences=sequences_of(steps, self.step, weights),
            evidence=evidence,
            transitions=transitions.reshape(-1, k * k),
            initial=initial,
            logliks=np.empty((steps.n_sequences, 1)),
            predicted=predicted,
            filtered=filtered,
            smoothed=smoothed,
            moves=np.zeros((len(transitions), k * k)),
        )
