"""Chains that draw the labels, and so pass cheaply through the shapes of a spare component."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.gibbs.sweeps import RECORDS, run_sweeps
from pymixreg._parallel import available_cores
from pymixreg._parameters.layout import Layout
from pymixreg._parameters.simplex import Simplex
from pymixreg._progress import progress
from pymixreg._sampling.gibbs_plan import sweeper
from pymixreg._sampling.peaks import (
    NEGLIGIBLE,
    Gaussian,
    count_orders,
    every_order,
    root,
    worth_starting_at,
)
from pymixreg._sampling.samplers import Options, Run
from pymixreg._sampling.target import Target

FIRST_THIN = 5
"""Sweeps for a draw, at first. Well-separated components need no more."""
_MOST_THIN = 320
"""However cheap a sweep is, chains that need more than this do not mix."""
_WORK_A_DRAW = 500_000
"""In log densities of one row under one component, of 10 to 60 ns each. A run then takes a
minute."""
_COLUMNS_A_ROW = 16
"""So many further cells or measures in a row cost as much as the row itself."""
_CUBES_A_ROW = 130
"""Newton's proposal for a block costs the cube of its size, over this, in the same units."""
_WORK_A_CALL = 5_000_000
"""Compiled code cannot be interrupted, so it is given about a fifth of a second at a time."""
_WORK_OF_PYTHON = 5000
"""What a call of a prior that is not compiled costs, in the same units."""
_MOST_PEAKS = 8
"""The peaks in the independence proposal. Each adds to the cost of every proposal."""
_MOST_ORDERS = 24
"""Up to so many orders of the labels are proposed too: all of them up to k=4."""
_MOST_PROPOSED_COORDINATES = 100
"""With more coordinates, an independence proposal is never accepted."""
_MOST_INDEPENDENCE_RATE = 0.5
"""At most this share of the sweeps make one."""
_USEFUL_ACCEPTANCE = 0.01
"""If fewer of them are accepted in the burn-in, they become ten times rarer."""
_MEANS = RECORDS[2:]
LEAST_PROBABILITY = 1e-290
"""A sparse prior draws probabilities that no float can hold. They are kept as this."""


class Sweeps:
    """Gibbs chains, each with a generator of its own, that go on from where they last stopped."""

    def __init__(
        self,
        target: Target,
        peaks: list[Gaussian],
        options: Options,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._options = target, options
        proposed = _proposed_peaks(target, peaks) if options.modes == "all" else []
        self._sweeper = sweeper(target, proposed)
        # Chains that start at different peaks let R-hat tell if they cannot cross between them.
        starts = worth_starting_at(peaks)
        states = [each.centre for each in starts] if options.ends is None else list(options.ends)
        self._chains = [
            self._sweeper.chain(states[c % len(states)], np.random.default_rng(seed))
            for c, seed in enumerate(rng.integers(2**63, size=options.chains))
        ]
        size = target.rows.n_rows + (target.rows.y.size - target.rows.n_rows) // _COLUMNS_A_ROW
        size = max(size, 100) + _WORK_OF_PYTHON * bool(target.interpreted)
        solving = sum(each**3 // _CUBES_A_ROW for each in self._sweeper.block_sizes)
        self._work = size * target.spec.k + solving
        # Independence proposals get a part of the time, however many peaks there are to weigh.
        cost = len(proposed) * target.spec.layout.size**2 / 4
        self._independence_rate = (
            min(_MOST_INDEPENDENCE_RATE, self._work / cost) if proposed else 0.0
        )

    @property
    def most_thin(self) -> int:
        """The most sweeps for a draw that we take without being asked."""
        return int(np.clip(_WORK_A_DRAW // self._work, 2, _MOST_THIN))

    def burn_in(self, n_draws: int, thin: int) -> None:
        accepted = self.draw(n_draws, thin).statistics["accepted"].mean()
        if accepted < _USEFUL_ACCEPTANCE * self._independence_rate:
            self._independence_rate /= 10

    def extend(self, run: Run, thin: int, factor: int) -> Run:
        """A run as long as the last, with `factor` times its `thin`. It begins with that one."""
        n_draws = run.states.shape[1]
        kept, used = np.s_[:, factor - 1 :: factor], n_draws // factor
        more = self.draw(n_draws - used, thin * factor)
        old = {name: values[kept] for name, values in run.statistics.items()}
        for name in _MEANS:
            old[name] = run.statistics[name][:, : used * factor].reshape(-1, used, factor).mean(2)
        statistics = {name: np.hstack([old[name], more.statistics[name]]) for name in old}
        return Run(np.hstack([run.states[kept], more.states]), statistics)

    def draw(self, n_draws: int, thin: int) -> Run:
        """The statistics of the run are the sampler's `RECORDS`."""
        layout, options = self._target.spec.layout, self._options
        values = np.empty((len(self._chains), n_draws, layout.size + len(RECORDS)))
        # Compiled code cannot be interrupted, so it is given a little work at a time.
        piece = max(1, _WORK_A_CALL // (self._work * thin))
        firsts = range(0, n_draws, piece)

        def advance(c: int, first: int) -> None:
            kept = values[c, first : first + piece]
            run_sweeps(self._chains[c], len(kept), thin, self._independence_rate, kept)

        _ = run_sweeps.compiled  # type: ignore[attr-defined]
        cores = 1 if self._target.interpreted else options.cores or available_cores()
        with (
            progress("Gibbs", len(firsts), options.progressbar) as tick,
            ThreadPoolExecutor(min(cores, len(values))) as pool,
        ):
            for first in firsts:
                list(pool.map(advance, range(len(values)), [first] * len(values)))
                tick()
        statistics = dict(zip(RECORDS, np.moveaxis(values[..., layout.size :], -1, 0), strict=True))
        return Run(_representable(layout, values[..., : layout.size].copy()), statistics)


def _proposed_peaks(target: Target, peaks: list[Gaussian]) -> list[Gaussian]:
    """The heavier peaks, in every order of the labels if those are few."""
    spec, layout = target.spec, target.spec.layout
    if layout.size > _MOST_PROPOSED_COORDINATES or not layout.size:
        return []
    peaks = [p for p in peaks[:_MOST_PEAKS] if p.log_mass > peaks[0].log_mass - NEGLIGIBLE]
    if not 1 < count_orders(spec.exchangeable_sets) <= _MOST_ORDERS:
        return peaks
    images = []
    for order in every_order(spec.exchangeable_sets):
        # Relabelling is an affine map of the free vector.
        corners = np.eye(layout.size + 1, layout.size, -1)
        origin, *axes = layout.permute(corners, np.tile(order, (len(corners), 1)))
        slopes = (axes - origin).T
        for peak in peaks:
            factor = slopes @ peak.factor
            images.append(
                replace(peak, centre=origin + slopes @ peak.centre, factor=root(factor @ factor.T))
            )
    return images


def _representable(layout: Layout, states: Array) -> Array:
    for parameter, part in layout.parts:
        simplex = parameter.constraint
        if isinstance(simplex, Simplex) and np.abs(states[..., part]).max(initial=0) > 300:
            least = LEAST_PROBABILITY * simplex.possible
            states[..., part] = simplex.free(np.maximum(simplex.value(states[..., part]), least))
    return states
