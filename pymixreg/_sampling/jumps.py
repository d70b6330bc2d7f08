"""Sampling by jumps, for posteriors in which local chains crawl.

Where a component rests on few rows, its parameters range from a narrow peak to the whole prior, and
no one step size serves. Independence Metropolis from a proposal that has learnt that shape does.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from pymixreg._arrays import Array
from pymixreg._progress import progress
from pymixreg._sampling.peaks import Gaussian, every_order, root
from pymixreg._sampling.proposal import Proposal, efficiency, learn
from pymixreg._sampling.samplers import Options, Run
from pymixreg._sampling.target import Target

MOST_COORDINATES = 24
"""With more, an independence proposal is seldom accepted."""
MOST_COMPONENTS = 4
"""The proposal is averaged over every order, and there are 24 at this k."""
_MOST_PEAKS = 24
"""The peaks from which the proposal starts. Each adds to the cost of every draw."""
_RETRIES = 2
"""How often the proposal learns again from a run that found a spike."""
_NEW_PIECES = 10
"""The pieces that it then gains."""
_LEAST_THIN = 15
"""Proposals for each draw, at least, so that a chain seldom repeats one."""
_MOST_THIN = 40
"""At most, to bound the time."""
_STATES_A_BATCH = 5000
"""Proposals are weighed so many at a time, between which the progress bar moves."""
_MOST_LOOSENED = 3
"""The peaks that also get copies with their small components widened."""
_LOOSE = 2.0
"""The deviation of those, in free coordinates: about that of a default prior."""


def run_jumps(
    target: Target,
    peaks: list[Gaussian],
    options: Options,
    rng: np.random.Generator,
) -> tuple[Run, tuple[float, float]]:
    """The chains, and the log evidence with its standard error, from the same weights."""
    pieces = peaks[:_MOST_PEAKS]
    orders = every_order(target.spec.exchangeable_sets)
    pieces += [piece for peak in peaks[:_MOST_LOOSENED] for piece in _loosened(target, peak)]
    proposal = Proposal(pieces, np.full(len(pieces), 1 / len(pieces)), orders, target)
    with progress("Sampling by jumps", None, options.progressbar) as advance:
        proposal, expected = learn(proposal, rng, advance)
        thin = int(np.clip(3 / expected, _LEAST_THIN, _MOST_THIN))
        count = options.chains * (options.draws + 1) * thin
        states, logps, log_weights = _propose(proposal, count, rng, advance)
        # A long run finds spikes that learning missed, and its chains would stick on them.
        for _ in range(_RETRIES):
            if efficiency(log_weights) * thin > 1:
                break
            proposal = proposal.extended(states, log_weights, _NEW_PIECES)
            proposal = proposal.adapted(states, log_weights)
            states, logps, log_weights = _propose(proposal, count, rng, advance)

    offsets = np.arange(count).reshape(options.chains, -1)
    visited = np.array([chain[_walk(log_weights[chain], rng)] for chain in offsets])
    moved = (visited == offsets).reshape(options.chains, -1, thin).mean(axis=2)[:, 1:]
    kept = visited[:, 2 * thin - 1 :: thin]
    run = Run(states[kept], {"lp": logps[kept], "acceptance_rate": moved})

    error = float(np.sqrt(count) * special.softmax(log_weights).std())
    return run, (float(special.logsumexp(log_weights) - np.log(count)), error)


def _propose(
    proposal: Proposal, count: int, rng: np.random.Generator, tick: Callable[[], None]
) -> list[Array]:
    batches = []
    for done in range(0, count, _STATES_A_BATCH):
        batches.append(proposal.weigh(proposal.draw(min(_STATES_A_BATCH, count - done), rng)))
        tick()
    return [np.concatenate(each) for each in zip(*batches, strict=True)]


def _loosened(target: Target, peak: Gaussian) -> Iterator[Gaussian]:
    """A peak with its smallest components as wide as a prior: nearly empty ones have no peak."""
    spec, owned = target.spec, target.owned
    responsibilities = spec.infer(
        target.rows.thinned(2000), spec.layout.unpack(peak.centre)
    ).responsibilities
    for loose in np.logical_or.accumulate(owned[np.argsort(responsibilities.sum(axis=1))[:-1]]):
        cov = peak.factor @ peak.factor.T * np.outer(~loose, ~loose) + np.diag(_LOOSE**2 * loose)
        yield Gaussian(np.where(loose, 0, peak.centre), root(cov))


def _walk(log_weights: Array, rng: np.random.Generator) -> Array:
    """Which of some proposals the chain stands at, after each of them."""
    weights, margins = log_weights.tolist(), rng.exponential(size=len(log_weights)).tolist()
    at, path = 0, []
    for step, (weight, margin) in enumerate(zip(weights, margins, strict=True)):
        if weight + margin > weights[at]:
            at = step
        path.append(at)
    return np.array(path)
