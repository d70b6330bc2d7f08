"""The steps of some sequences, which a chain passes through whether or not they have rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import Array

_STRETCH = 200
"""The steps in one piece of a sample. Its many starts would bias a chain if they were short."""


@dataclass(frozen=True, eq=False)
class Steps:
    """They are in the order of their sequences, and within each in that of time.

    A step without a row gives no evidence. So any selection of rows, under the same steps, has its
    own exact likelihood.
    """

    starts: Array
    """The first step of each sequence, and then the number of steps."""
    Z: Array | None = None
    """The predictors of the transition into each step, (term, step)."""
    labels: Array | None = None
    """Each step's component where that is known, and -1 elsewhere."""
    path: Array | None = None
    """Each step's true component, if the data were simulated."""
    initial_Z: Array | None = None
    """The predictors of each sequence's first state, (term, sequence)."""

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    @property
    def n_sequences(self) -> int:
        return len(self.starts) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def sequence(self) -> Array:
        """The number of each step's sequence."""
        return np.repeat(np.arange(self.n_sequences), self.lengths)

    @property
    def is_first(self) -> Array:
        """Whether each step begins its sequence, so that no move enters it."""
        return np.diff(self.sequence, prepend=-1) > 0

    def stretches(self, size: int) -> tuple["Steps", Array]:
        """About so many steps in runs, each of which begins a sequence; and their old numbers."""
        length = min(_STRETCH, size)
        n_runs = -(-self.count // length)
        chosen = np.random.default_rng(0).permutation(n_runs) < size // length
        old = np.flatnonzero(chosen.repeat(length)[: self.count])
        is_first = (np.diff(old, prepend=-2) > 1) | np.isin(old, self.starts)
        Z, labels = (None if each is None else each[..., old] for each in (self.Z, self.labels))
        of_runs = (
            None if self.initial_Z is None else self.initial_Z[:, self.sequence[old[is_first]]]
        )
        return Steps(np.r_[np.flatnonzero(is_first), len(old)], Z, labels, initial_Z=of_runs), old
