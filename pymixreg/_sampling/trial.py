"""Short runs of NUTS and of Gibbs that take the same work, to see which makes more of it."""

from dataclasses import replace

import numpy as np

from pymixreg._model.relabelling import Labelling
from pymixreg._sampling.diagnostics import efficiency, label_free, spare_components
from pymixreg._sampling.gibbs import Sweeps
from pymixreg._sampling.modes import DRAWS_TO_JUDGE, MOST_MODES, Region, relabelled
from pymixreg._sampling.peaks import NEGLIGIBLE, Gaussian
from pymixreg._sampling.samplers import Options, Run, run_chains
from pymixreg._sampling.target import Target

_PROBES = 40
"""The points at which the posterior is compared with its normal approximation."""
_NEARLY_NORMAL = 1.5
"""If the deviation of their log ratio is below this, NUTS needs no trial."""
_FEW_PEAKS = 2
"""With more peaks than this, it gets a trial in any case."""
_TUNE = 100
"""The draws that a trial drops. NUTS starts whitened, and needs few."""
_DEPTH = 6
"""A trial's trees are cut at 63 steps. A whitened posterior should need under 15."""
_SWEEPS_A_STEP = 0.5
"""A sweep of Gibbs costs about two compiled steps of NUTS."""
_SWEEPS_A_PYTHON_STEP = 2.0
"""A step that goes through the interpreter costs about two sweeps."""
MOST_DIVERGENT = 0.01
"""With a greater share of divergent draws, NUTS misses a part of the posterior."""


def favours_nuts(
    target: Target,
    peaks: list[Gaussian],
    labelling: Labelling | None,
    options: Options,
) -> bool:
    """The work is counted and not timed, and the seed is fixed, so the choice never varies."""
    peak, rng = peaks[0], np.random.default_rng(0)
    probes = peak.draw(_PROBES, rng)
    gaps = target.log_densities(probes) - peak.log_density(probes)
    n_peaks = sum(each.log_mass > peak.log_mass - NEGLIGIBLE for each in peaks)
    if n_peaks <= _FEW_PEAKS and np.isfinite(gaps).all() and gaps.std() < _NEARLY_NORMAL:
        return True
    trial = replace(options, draws=DRAWS_TO_JUDGE, tune=_TUNE, chains=2, progressbar=False)
    nuts = run_chains(target, peak, replace(trial, sampler="nuts", extra={"maxdepth": _DEPTH}), rng)
    if nuts.statistics["diverging"].mean() > MOST_DIVERGENT:
        return False
    sweeps = Sweeps(target, peaks[:1], trial, rng)
    rate = _SWEEPS_A_PYTHON_STEP if target.compiled is None else _SWEEPS_A_STEP
    thin = int(np.clip(rate * nuts.statistics["n_steps"].mean(), 1, sweeps.most_thin))
    sweeps.burn_in(_TUNE, thin)
    runs = nuts, sweeps.draw(DRAWS_TO_JUDGE, thin)
    of_nuts, of_gibbs = (_efficiency(target, Region(peak, labelling), run) for run in runs)
    # NUTS runs all its chains at each peak, and Gibbs runs them once.
    return of_nuts > of_gibbs * min(n_peaks, MOST_MODES)


def _efficiency(target: Target, region: Region, run: Run) -> float:
    """Of the slowest coordinate or, if a component is spare, of what needs no labels."""
    spec, mode = target.spec, relabelled(target, region, run)
    draws = spec.layout.unpack(mode.states)
    if not spare_components(spec, target.rows, draws).any():
        return efficiency(mode.run.states)
    sizes = np.sort(spec.with_row_means(target.rows.thinned(200), draws)["proportions"])
    values = np.hstack([label_free(spec, target.rows, draws, None), sizes])
    return efficiency(values.reshape(*mode.inside.shape, -1))
