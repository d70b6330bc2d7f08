"""NUTS and Metropolis, in coordinates that a peak's curvature has made round."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymixreg._arguments import whole_number
from pymixreg._arrays import Array
from pymixreg._compiled.em.posterior import Whitened, density_for_nuts, draw_for_nuts
from pymixreg._compiled.toolchain import failures
from pymixreg._messages import listing
from pymixreg._parallel import available_cores
from pymixreg._progress import progress
from pymixreg._sampling.peaks import Gaussian
from pymixreg._sampling.target import Target

# Under this much work a pass, threads would lose more waiting for the interpreter than they gain.
_WORTH_THREADS = 100_000
_STATISTICS = ("diverging", "energy", "step_size", "n_steps", "depth", "mean_tree_accept")
_ARVIZ_NAMES = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate", "logp": "lp"}


@dataclass(frozen=True)
class Options:
    sampler: str
    modes: str
    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float | None
    progressbar: bool
    extra: dict[str, Any]
    ends: Array | None = None
    """The (chain, coordinate) ends of earlier chains, if the new ones go on from there."""
    thin: int = 1
    """The iterations of NUTS for each draw that is kept."""


@dataclass(frozen=True)
class Run:
    states: Array
    """(chain, draw, coordinate)."""
    statistics: dict[str, Array]

    @property
    def thinned(self) -> Array:
        return self.states[:, :: 1 + self.states.shape[1] // 300]


def run_chains(target: Target, peak: Gaussian, options: Options, rng: np.random.Generator) -> Run:
    centre, factor = peak.centre, peak.factor

    def whitened(z: Array) -> tuple[float, Array]:
        value, gradient = target(centre + factor @ z)
        return value, gradient @ factor

    def start(chain_rng: np.random.Generator) -> Array:
        if options.ends is None:
            return _spread_start(whitened, len(centre), chain_rng)
        return np.linalg.solve(factor, chain_rng.choice(options.ends) - centre)

    run = (
        _nuts(target, peak, whitened, start, options, rng)
        if options.sampler == "nuts"
        else _metropolis(whitened, len(centre), start, options, rng)
    )
    return Run(centre + run.states @ factor.T, run.statistics)


Density = Callable[[Array], tuple[float, Array]]
FirstState = Callable[[np.random.Generator], Array]


def _spread_start(density: Density, size: int, rng: np.random.Generator) -> Array:
    """Wider than the posterior, so that R-hat can tell chains that have not met."""
    z, top = 1.5 * rng.standard_normal(size), density(np.zeros(size))[0]
    while not density(z)[0] > top - 10 * size:
        z /= 2
    return z


def _nuts(
    target: Target,
    peak: Gaussian,
    density: Density,
    first: FirstState,
    options: Options,
    rng: np.random.Generator,
) -> Run:
    from pymixreg._compat import nutpie
    from pymixreg._compat.arviz import group

    def start(seed: int) -> Array:
        return first(np.random.default_rng(seed))

    size = len(peak.centre)
    model = None
    cores = options.cores or available_cores()
    if target.compiled is not None:
        data = Whitened(posterior=target.compiled, centre=peak.centre, factor=peak.factor)
        callbacks = (each.compiled for each in (density_for_nuts, draw_for_nuts))  # type: ignore[union-attr]
        model = nutpie.compiled_model(*callbacks, data.words, size, start)  # type: ignore[call-arg]
    if model is None:
        model = nutpie.python_model(density, size, start)
        cores = cores if options.cores or target.rows.y.size * target.spec.k > _WORTH_THREADS else 1
    keywords = {
        "draws": options.draws * options.thin,
        "tune": options.tune,
        "chains": options.chains,
        "cores": min(cores, options.chains),
        "seed": int(rng.integers(2**32)),
        "target_accept": options.target_accept or 0.85,
        "save_warmup": False,
        "progress_bar": options.progressbar,
    }
    with failures.in_other_threads():
        trace = nutpie.run(model, **keywords | options.extra)
    sample_stats = group(trace, "sample_stats")
    statistics = {
        _ARVIZ_NAMES.get(name, name): sample_stats[name].to_numpy()
        for name in (*_STATISTICS, "logp")
    }
    kept = np.s_[:, options.thin - 1 :: options.thin]
    # A draw counts as divergent if any iteration on the way to it was.
    diverged = (
        statistics["diverging"].reshape(len(sample_stats["chain"]), -1, options.thin).any(axis=2)
    )
    statistics = {name: each[kept] for name, each in statistics.items()} | {"diverging": diverged}
    return Run(group(trace, "posterior")["z"].to_numpy()[kept], statistics)


def _metropolis(
    density: Density, size: int, first: FirstState, options: Options, rng: np.random.Generator
) -> Run:
    if unknown := options.extra.keys() - {"thin"}:
        raise ValueError(
            f"sampler_options for Metropolis takes only 'thin', not {listing(unknown)}."
        )
    # A random walk needs about three steps a coordinate for each independent draw.
    thin = whole_number("thin", options.extra.get("thin", 2 * size))
    total, aim = options.tune + options.draws, options.target_accept or 0.25
    states, logps = np.empty((options.chains, total, size)), np.empty((options.chains, total))
    accepted = np.zeros((options.chains, total))
    with progress("Metropolis", options.chains * total, options.progressbar) as advance:
        for chain in range(options.chains):
            z, step = first(rng), 2.38 / np.sqrt(size)
            logp = density(z)[0]
            for draw in range(total):
                moves = step * rng.standard_normal((thin, size))
                margins = rng.exponential(size=thin)
                for move, margin in zip(moves, margins, strict=True):
                    if (proposed := density(z + move)[0]) > logp - margin:
                        z, logp = z + move, proposed
                        accepted[chain, draw] += 1 / thin
                if draw < options.tune:
                    step *= np.exp((accepted[chain, draw] - aim) / (draw + 1) ** 0.6)
                states[chain, draw], logps[chain, draw] = z, logp
                advance()
    kept = np.s_[:, options.tune :]
    return Run(states[kept], {"lp": logps[kept], "acceptance_rate": accepted[kept]})
