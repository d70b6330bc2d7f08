"""From the optima of a fit to draws of the whole posterior, by the sampler that suits it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymixreg._arguments import whole_number
from pymixreg._arrays import Array, Params
from pymixreg._diagnoses import Diagnosis
from pymixreg._em.m_step import states_from
from pymixreg._em.starts.weights import other_roles
from pymixreg._messages import counted, listing
from pymixreg._model.problem import Problem
from pymixreg._model.relabelling import Labelling
from pymixreg._parameters.layout import count_draws
from pymixreg._sampling.against_the_fit import about_conflict
from pymixreg._sampling.arrangements import by_arrangement
from pymixreg._sampling.bridge import combine, mode_evidence
from pymixreg._sampling.choice import has_small_component, has_spare_component
from pymixreg._sampling.diagnostics import (
    about_collapse,
    about_the_chains,
    diagnosed,
    efficiency,
    has_converged,
    least_effective,
)
from pymixreg._sampling.evidence import FromModes, FromSweeps
from pymixreg._sampling.gibbs import FIRST_THIN, Sweeps
from pymixreg._sampling.gibbs_plan import obstacle_to_gibbs
from pymixreg._sampling.modes import (
    DRAWS_TO_JUDGE,
    MOST_MODES,
    Mode,
    Region,
    explore,
    relabelled,
)
from pymixreg._sampling.peaks import Gaussian, find_peaks, in_best_orders, worth_starting_at
from pymixreg._sampling.priors import ChosenPriors
from pymixreg._sampling.record import EvidenceSource, ModeDraws, NoEvidence, Sampled
from pymixreg._sampling.samplers import Options
from pymixreg._sampling.target import Target

_LEAST_MASS = 1e-3
"""A slighter mode would get only a few of the draws, and is not shown."""
_WORST_MASS_ERROR = 0.03
"""A larger error in a mode's mass would move a 95% interval."""
_ENOUGH_EFFICIENCY = 0.1
"""The effective share of draws that gives the default run 100 for each chain."""
_SOUGHT_EFFICIENCY = 0.18
"""A longer run aims well above that, since the estimate is noisy."""
_DRAWS_FOR_R_HAT = 2000
"""With fewer draws than this in all, good chains often exceed the limit on R-hat by chance."""
_DEPTH_BESIDE_GIBBS = 7
"""NUTS is cut at 127 steps a draw where Gibbs could serve. If it needs more, Gibbs is quicker."""
_MOST_DIVERGENT = 0.01
"""With a greater share of divergent draws, NUTS misses a part of the posterior."""
_CAREFUL_ACCEPTANCE = 0.97
"""The `target_accept` of a second run, after draws have diverged. It about doubles the time."""
_MOST_NUTS_THIN = 10
"""Chains that would need more iterations than this for each draw are left with their warning."""


@dataclass(frozen=True, eq=False)
class _Setting:
    """What every sampler starts from."""

    problem: Problem
    target: Target
    peaks: list[Gaussian]
    labelling: Labelling | None
    """None if the labels mean something."""
    options: Options
    rng: np.random.Generator


def _gibbs_can_serve(target: Target, options: Options) -> bool:
    """A chain that draws labels cannot be kept to one mode, and one component has no labels."""
    return options.modes == "all" and target.spec.k > 1 and obstacle_to_gibbs(target) is None


def _setting(
    target: Target,
    problem: Problem,
    states: list[Array],
    options: Options,
    rng: np.random.Generator,
) -> _Setting:
    spec, everywhere = problem.spec, options.modes == "all"
    sets, labelling = target.exchangeable_sets(states[0]), None
    is_symmetric = np.array_equal(sets, spec.given_proportions.alike_sets)
    if not is_symmetric:
        target = replace(target, spec=replace(spec, sets_by_priors=tuple(sets.tolist())))
    if target.spec.log_relabellings:
        labelling = Labelling.of(target.spec, target.rows, spec.layout.unpack(states[0]))
    if everywhere and not spec.all_alike and spec.separable:
        # Unlike components may take each other's classes, and the search keeps only the best ways.
        others = states_from(spec, target.rows, other_roles(spec, target.rows, states[0]), False)
        states = [*states, *others[np.isfinite(others).all(axis=1)]]
    states = states if everywhere else states[:1]
    if not is_symmetric:
        states = in_best_orders(target, states, all_modes=everywhere)
    peaks = find_peaks(target, states, labelling, is_symmetric and not target.improper)
    return _Setting(problem, target, peaks if everywhere else peaks[:1], labelling, options, rng)


def sample(
    priors: ChosenPriors, states: list[Array], options: Options, rng: np.random.Generator
) -> Sampled:
    """`states` are where the posterior's peaks are sought, with the best first."""
    problem, target = priors.problem, priors.target
    if options.sampler == "gibbs" and (obstacle := obstacle_to_gibbs(target)):
        raise ValueError(f"sampler='gibbs' cannot be used here: {obstacle}. Use sampler='nuts'.")
    setting = _setting(target, problem, states, options, rng)
    samplers = {"auto": _automatically, "gibbs": _by_gibbs}
    sampled = samplers.get(options.sampler, _as_asked)(setting)
    if improper := target.improper:
        reason = (
            f"The prior of {listing(improper)} is improper, so the evidence does not exist: "
            "it could be given any value. Use a proper prior, or compare models by loo()."
        )
        sampled = replace(sampled, evidence=NoEvidence(reason))
    about_priors = *_about_priors(target), *about_conflict(problem, target, sampled.parts[0])
    diagnoses = *about_priors, *about_collapse(problem, sampled.parts), *sampled.diagnoses
    return replace(sampled, diagnoses=diagnoses, priors=priors)


def _automatically(setting: _Setting) -> Sampled:
    """Take the sampler that suits the posterior. If it fails, try once more and keep the better."""
    target, options, peak = setting.target, setting.options, setting.peaks[0]
    is_spare = options.modes == "all" and has_spare_component(target, peak)
    second: Callable[[_Setting], Sampled]
    if not _gibbs_can_serve(target, options):
        setting = _as_one_mode(setting) if is_spare else setting
        sampled = _by_nuts(setting)
        second = partial(_by_careful_nuts, sampled)
    elif is_spare or has_small_component(target, peak):
        sampled, second = _by_gibbs_instead(setting), _by_shallow_nuts
    else:
        sampled, second = _by_shallow_nuts(setting), _by_gibbs_instead
    is_judged = options.draws >= DRAWS_TO_JUDGE and math.prod(sampled.shape) >= _DRAWS_FOR_R_HAT
    if _is_reliable(sampled) or not is_judged:
        return sampled
    return max(sampled, second(setting), key=_merit)


def _as_one_mode(setting: _Setting) -> _Setting:
    """A spare component makes many chance peaks, which are bumps on one connected posterior.

    As with Gibbs, the chains start at different ones, so R-hat tells if they cannot cross.
    """
    peaks, ends = setting.peaks, setting.options.ends
    if ends is None:
        ends = np.array([each.centre for each in worth_starting_at(peaks)])
    return replace(setting, peaks=peaks[:1], options=replace(setting.options, ends=ends))


def _by_nuts(setting: _Setting, **changes: Any) -> Sampled:
    options = replace(setting.options, sampler="nuts", **changes)
    extra = {name: value for name, value in options.extra.items() if name != "thin"}
    return _by_modes(replace(setting, options=replace(options, extra=extra)))


def _by_shallow_nuts(setting: _Setting) -> Sampled:
    return _by_nuts(setting, extra={"maxdepth": _DEPTH_BESIDE_GIBBS} | setting.options.extra)


def _by_careful_nuts(failed: Sampled, setting: _Setting) -> Sampled:
    """Do what the warnings would advise: take shorter steps, or more of them for each draw."""
    parts, options = failed.parts, setting.options
    changes: dict[str, Any] = {}
    if any(each.n_divergent for each in parts) and options.target_accept is None:
        changes["target_accept"] = _CAREFUL_ACCEPTANCE
    reached = min(least_effective(each) / each.share_of_run for each in parts)
    factor = math.ceil(_SOUGHT_EFFICIENCY * math.prod(failed.shape) / max(reached, 1.0))
    may_lengthen = setting.target.compiled is not None and "draws" not in options.extra
    if may_lengthen and factor <= _MOST_NUTS_THIN:
        changes["thin"] = max(factor, 2)
    return _by_nuts(setting, **changes) if changes else failed


def _by_gibbs_instead(setting: _Setting) -> Sampled:
    extra = {name: value for name, value in setting.options.extra.items() if name == "thin"}
    gibbs = replace(setting, options=replace(setting.options, extra=extra))
    return _by_gibbs(gibbs, ", which suits this posterior better than NUTS")


def _merit(sampled: Sampled) -> tuple[bool, float]:
    """Reliable chains come first, and then those with more effective draws for their mass."""
    parts = sampled.parts
    diverged = sum(each.mass * each.n_divergent for each in parts) / math.prod(sampled.shape)
    effective = min(least_effective(each) / each.mass for each in parts)
    return _is_reliable(sampled), 0.0 if diverged > _MOST_DIVERGENT else effective


def _as_asked(setting: _Setting) -> Sampled:
    """NUTS or Metropolis, however they fare."""
    sampled = _by_modes(setting)
    if _is_reliable(sampled) or not _gibbs_can_serve(setting.target, setting.options):
        return sampled
    *others, last = sampled.diagnoses
    advice = "sampler='gibbs' suits a posterior with small or spare components better."
    return replace(sampled, diagnoses=(*others, last.advising(advice)))


def _is_reliable(sampled: Sampled) -> bool:
    return _are_reliable(sampled.parts, sampled.shape[0])


def _are_reliable(parts: list[ModeDraws], n_chains: int) -> bool:
    known = max(each.mass_mcse for each in parts) <= _WORST_MASS_ERROR
    return known and all(has_converged(each, n_chains) for each in parts)


def _by_modes(setting: _Setting) -> Sampled:
    """Local chains at each peak, and the mass of each mode by bridge sampling."""
    problem, target, options, rng = setting.problem, setting.target, setting.options, setting.rng
    modes, unvisited = explore(target, setting.peaks, setting.labelling, options, rng)
    seed = int(rng.integers(2**32))
    total = None
    masses = np.ones(1)
    errors = np.zeros(1)
    if len(modes) > 1:
        total, masses, errors = combine(
            [mode_evidence(target, modes, m, seed) for m in range(len(modes))]
        )
    shown = [m for m in np.argsort(-masses) if masses[m] >= _LEAST_MASS]
    parts = [
        replace(
            _draws_of(problem, modes[m], rng),
            mass=float(masses[m] / masses[shown].sum()),
            mass_mcse=float(errors[m]),
        )
        for m in shown
    ]
    parts = _arranged(setting, parts)
    diagnoses = about_the_chains(problem, parts, options.chains) + _about_masses(parts, unvisited)

    method = "NUTS" if options.sampler == "nuts" else "Metropolis"
    if options.thin > 1:
        method += f" ({options.thin} iterations a draw)"
    evidence: EvidenceSource = FromModes(target, modes, seed, total, ())
    if options.modes == "all" and any(part.spare.any() or part.n_divergent for part in parts):
        # Local chains miss some of the shapes that a small or spare component takes.
        evidence = FromModes(target, modes, seed, total, (_MISSED_MASS,))
        if _gibbs_can_serve(target, options):
            evidence = FromSweeps(target, setting.peaks, setting.labelling, options, seed)
    return Sampled(parts, modes[0].inside.shape, method, evidence, seed, tuple(diagnoses))


def _arranged(setting: _Setting, parts: list[ModeDraws]) -> list[ModeDraws]:
    return by_arrangement(setting.problem, parts, setting.target.spec.exchangeable_sets)


_MISSED_MASS = Diagnosis(
    "uncertain_evidence",
    "The log evidence may be too low by more than its stated error: a component is poorly "
    "identified or draws diverged, so the chains may have missed a part of the posterior.",
)


def _by_gibbs(setting: _Setting, why: str = "") -> Sampled:
    """Unless the user has set `thin`, it is raised until enough of the draws are effective."""
    problem, target, options, rng = setting.problem, setting.target, setting.options, setting.rng
    if unknown := options.extra.keys() - {"thin"}:
        raise ValueError(f"sampler_options for Gibbs takes only 'thin', not {listing(unknown)}.")
    sweeps = Sweeps(target, setting.peaks, options, rng)
    thin = whole_number("thin", options.extra.get("thin", min(FIRST_THIN, sweeps.most_thin)))
    most = thin if options.extra or options.draws < DRAWS_TO_JUDGE else sweeps.most_thin
    sweeps.burn_in(options.tune, thin)
    run = sweeps.draw(options.draws, thin)
    while True:
        mode = relabelled(target, Region(setting.peaks[0], setting.labelling), run)
        part = _draws_of(problem, mode, rng)
        reached = _efficiency_of(part, mode.inside.shape)
        settled = has_converged(part, options.chains) or mode.inside.size < _DRAWS_FOR_R_HAT
        factor = min(int(np.clip(_SOUGHT_EFFICIENCY / (reached + 1e-9) + 1, 2, 3)), most // thin)
        if factor < 2 or (reached > _ENOUGH_EFFICIENCY and settled):
            break
        run, thin = sweeps.extend(run, thin, factor), thin * factor
    parts = _arranged(setting, [replace(part, statistics={"lp": part.statistics["lp"]})])
    diagnoses = about_the_chains(problem, parts, options.chains) + _about_masses(parts, 0.0)
    if not _are_reliable(parts, options.chains) and options.draws >= DRAWS_TO_JUDGE:
        diagnoses[-1] = diagnoses[-1].advising(
            f"Gibbs took {counted(thin, 'sweep')} for each draw, and sampler_options={{'thin': "
            f"{4 * thin}}} would take more. sampler='nuts' weighs separate modes by their mass."
        )
    seed = int(rng.integers(2**32))
    evidence = FromSweeps(target, setting.peaks, setting.labelling, options, seed, mode, thin)
    method = f"Gibbs ({counted(thin, 'sweep')} a draw){why}"
    return Sampled(parts, mode.inside.shape, method, evidence, seed, tuple(diagnoses))


def _efficiency_of(part: ModeDraws, shape: tuple[int, ...]) -> float:
    """The sizes of the components move slowest, and in order of size they need no labels."""
    sizes = np.sort(part.draws["proportions"]).reshape(*shape, -1)
    varying = sizes[..., np.ptp(sizes, axis=(0, 1)) > 1e-3]
    judged = np.fmin(part.judged["ess_bulk"], part.judged["ess_tail"]) / math.prod(shape)
    return float(np.fmin.reduce([*judged, efficiency(varying) if varying.size else 1.0]))


def of_draws(
    problem: Problem,
    draws: Params,
    n_chains: int,
    statistics: dict[str, Array],
    method: str,
    no_evidence: str,
) -> Sampled:
    """Diagnose relabelled (chain × draw, ...) draws that some other sampler has made."""
    positions = np.arange(count_draws(draws)).reshape(n_chains, -1)
    draws = with_proportions(problem, draws, np.random.default_rng(0))
    parts = [diagnosed(problem, draws, statistics, list(positions))]
    diagnoses = tuple(about_the_chains(problem, parts, n_chains))
    return Sampled(parts, positions.shape, method, NoEvidence(no_evidence), diagnoses=diagnoses)


def with_proportions(problem: Problem, draws: Params, rng: np.random.Generator) -> Params:
    """Add the means over rows, and `proportions` where the sampler had none."""
    spec, rows = problem.spec, problem.table.rows
    draws = spec.with_row_means(rows, draws)
    return spec.mixing.completed_draws(rows, draws, spec.log_density, rng)


def _draws_of(problem: Problem, mode: Mode, rng: np.random.Generator) -> ModeDraws:
    layout, statistics = problem.spec.layout, mode.run.statistics
    draws = with_proportions(problem, layout.unpack(mode.run.states.reshape(-1, layout.size)), rng)
    loglik = statistics["loglik"].ravel() if "loglik" in statistics else None
    return diagnosed(problem, draws, statistics, mode.chains, loglik)


def _about_priors(target: Target) -> list[Diagnosis]:
    if not (improper := target.improper_in_components):
        return []
    return [
        Diagnosis(
            "improper_prior",
            f"The prior of {listing(improper)} is improper. A component may hold no rows, so the "
            "posterior is improper too, and these draws describe only the modes near the fit.",
            "Use a proper prior.",
        )
    ]


def _about_masses(parts: list[ModeDraws], unvisited: float) -> list[Diagnosis]:
    diagnoses = []
    if (mass_error := max(each.mass_mcse for each in parts)) > _WORST_MASS_ERROR:
        diagnoses.append(
            Diagnosis(
                "uncertain_masses",
                f"The masses of the modes are uncertain by ±{min(mass_error, 1):.2f}.",
                "Raise draws, and read the modes one at a time with mode().",
            )
        )
    if unvisited > 0.01:
        diagnoses.append(
            Diagnosis(
                "unsampled_modes",
                f"Only {MOST_MODES} modes were sampled, and the rest may hold {unvisited:.0%} as "
                "much mass as the greatest.",
                "Lower k.",
            )
        )
    return diagnoses
