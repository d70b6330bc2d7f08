"""Integrals over a simplex of  prod_i (w · g_i)^(c_i)  prod_m w_m^(e_m - 1).

The integrand is a polynomial for small data and a narrow peak for large data, so the rules are
centred on its mode and scaled by its curvature, in the logits of w.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array

_MOST_EXACT_ROWS = 100
"""Up to so many rows the integrand is a polynomial that a small Gauss rule integrates exactly."""
_SCRAMBLES = 4
"""Independent scramblings of the Sobol' points, whose spread gives the error."""
_POINTS_A_SCRAMBLE = 1024
"""A power of two, as Sobol' points need. Every E-step costs this many passes for each
scrambling."""
SOBOL_POINTS = _SCRAMBLES * _POINTS_A_SCRAMBLE
_PILOT = slice(512)
_TAIL_DEGREES = 5
"""Of the t through which the points are mapped. Its tails must be wider than the integrand's."""
_SLICE_STEPS = 25
"""Each about halves the distance from the peak, and inside it forgets half of what it knew."""
_CELLS_A_CHUNK = 1 << 18
"""Arrays of so many numbers stay in the cache."""


@dataclass(frozen=True)
class Integrand:
    densities: Array
    """g, as (vertex, row)."""
    powers: Array
    """c, by row."""
    exponents: Array
    """e, by vertex."""

    def log_product(self, nodes: Array) -> Array:
        total = np.zeros(len(nodes))
        for chunk in self._chunks(len(nodes)):
            total += np.log(nodes @ self.densities[:, chunk]) @ self.powers[chunk]
        return total

    def expected_ratios(self, nodes: Array, probabilities: Array, numerators: Array) -> Array:
        """The mean over nodes of numerators / (w · g_i), as (numerator, row)."""
        used = probabilities > 1e-16
        nodes, weighted = nodes[used], numerators[used].T * probabilities[used]
        pieces = [weighted @ (1 / (nodes @ self.densities[:, c])) for c in self._chunks(len(nodes))]
        return np.concatenate(pieces, axis=1)

    def _chunks(self, n_nodes: int) -> list[slice]:
        step = max(1, _CELLS_A_CHUNK // n_nodes)
        return [slice(first, first + step) for first in range(0, len(self.powers), step)]

    def at_logits(self, logits: Array) -> tuple[Array, Array]:
        """The nodes, and the log of the integrand there, with the Jacobian of the logits."""
        padded = np.concatenate([np.zeros((len(logits), 1)), logits], axis=1)
        log_nodes = padded - NUMPY.logsumexp(padded, 1)
        nodes = np.maximum(np.exp(log_nodes), 1e-300)
        return nodes, self.log_product(nodes) + log_nodes @ self.exponents


@dataclass(frozen=True)
class Rule:
    nodes: Array
    """(node, vertex)."""
    log_terms: Array
    """Their exponentials sum to the integral."""

    @property
    def log_integral(self) -> float:
        return float(NUMPY.logsumexp(self.log_terms, 0)[0])

    @property
    def probabilities(self) -> Array:
        return np.exp(self.log_terms - self.log_integral)


def integrate(integrand: Integrand) -> Rule:
    """The most accurate rule that applies."""
    if len(integrand.exponents) > 2:
        return sobol_rule(integrand)
    powers = integrand.powers
    if powers.sum() <= _MOST_EXACT_ROWS and ((powers == np.round(powers)) & (powers >= 0)).all():
        nodes, log_weights = _gauss_jacobi(int(powers.sum()) // 2 + 2, *integrand.exponents)
        return Rule(nodes, log_weights + integrand.log_product(nodes))
    return _trapezoid_rule(integrand)


def fixed_rule(prior: Integrand, total_weight: float) -> Rule:
    """For two vertices, a rule that serves the prior times any likelihood of so many rows.

    A peak is at least 1 / √n wide in the angle in which Gauss's nodes are evenly spaced.
    """
    size = total_weight + np.abs(prior.powers).sum()
    n_nodes = min(int(size / 2), int(4 * np.sqrt(size))) + 12
    with np.errstate(divide="ignore"):
        nodes, log_weights = _gauss_jacobi(n_nodes, *prior.exponents)
    return Rule(nodes, log_weights + prior.log_product(nodes))


def draws_on_a_line(integrands: list[Integrand], rng: np.random.Generator) -> Array:
    """For two vertices, a draw of w from each integrand, by slice sampling (Neal, 2003).

    The integrands differ only in their densities. Each slice shrinks from the whole line, on the
    scale on which the Beta factor is uniform, so a few steps forget the start.
    """
    densities, first = np.array([each.densities for each in integrands]), integrands[0]

    def nodes_at(levels: Array) -> Array:
        return np.column_stack(
            [
                special.betaincinv(*first.exponents, levels),
                special.betainccinv(*first.exponents[::-1], levels),
            ]
        )

    def log_product(which: Array, levels: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                np.log(np.einsum("dv,dvr->dr", nodes_at(levels), densities[which])) @ first.powers
            )

    every = np.arange(len(densities))
    levels = rng.random(len(every))
    values = log_product(every, levels)
    for _ in range(_SLICE_STEPS):
        floors = values - rng.exponential(size=len(every))
        low, high, pending = np.zeros(len(every)), np.ones(len(every)), every
        while len(pending):
            trials = rng.uniform(low[pending], high[pending])
            reached = log_product(pending, trials)
            is_inside, is_below = ~(reached < floors[pending]), trials < levels[pending]
            low[pending[is_below]], high[pending[~is_below]] = trials[is_below], trials[~is_below]
            levels[pending[is_inside]], values[pending[is_inside]] = (
                trials[is_inside],
                reached[is_inside],
            )
            pending = pending[~is_inside]
    return nodes_at(levels)


@cache
def _gauss_jacobi(n_nodes: int, a: float, b: float) -> tuple[Array, Array]:
    # SciPy's recurrence evaluates a 0/0 that it then discards when a + b = 1.
    with np.errstate(invalid="ignore", divide="ignore"):
        roots, weights = special.roots_sh_jacobi(n_nodes, a + b - 1, a)
    log_weights = np.log(weights / weights.sum()) + special.betaln(a, b)
    return np.stack([roots, 1 - roots], axis=1), log_weights


def _trapezoid_rule(integrand: Integrand) -> Rule:
    """The trapezoid rule after a sinh map, whose error squares each time the step is halved."""
    mode, factor = _peak(integrand)
    width = min(float(factor[0, 0]), 1.0)

    def evaluate(grid: Array) -> tuple[Array, Array]:
        nodes, values = integrand.at_logits(mode + width * np.sinh(grid)[:, None])
        return nodes, values + np.log(width * np.cosh(grid))

    step = 0.5
    farthest = np.arcsinh((abs(mode[0]) + 50 / min(integrand.exponents.min(), 1)) / width)
    grid = np.arange(-farthest, farthest + step, step)
    nodes, values = evaluate(grid)
    matters = grid[values > values.max() - 40]
    low, high = matters[0] - step, matters[-1] + step
    rule = Rule(nodes, values + np.log(step))
    for _ in range(8):
        more_nodes, more_values = evaluate(np.arange(low + step / 2, high, step))
        step /= 2
        terms = np.concatenate([rule.log_terms - np.log(2), more_values + np.log(step)])
        coarse = rule
        rule = Rule(np.concatenate([rule.nodes, more_nodes]), terms)
        if abs(rule.log_integral - coarse.log_integral) < 1e-7:
            break
    return rule


def sobol_rule(integrand: Integrand, part: slice = slice(None)) -> Rule:
    """Importance sampling at fixed Sobol' points of a heavy-tailed proposal."""
    centre, factor = _peak(integrand)
    if len(centre) == 1:
        return _weighted_points(integrand, centre, factor, part)
    # The integrand is skewed, so its moments place the proposal better than its peak does.
    points = _sobol_points(len(centre))[0][_PILOT]
    weights = _weighted_points(integrand, centre, factor, _PILOT).probabilities
    spread = np.cov(points.T, aweights=weights, ddof=0) + 0.1 * np.eye(len(centre))
    centre, factor = centre + factor @ (weights @ points), factor @ np.linalg.cholesky(spread)
    return _weighted_points(integrand, centre, factor / 1.25, part)


def _weighted_points(integrand: Integrand, centre: Array, factor: Array, part: slice) -> Rule:
    points, log_proposal = (each[part] for each in _sobol_points(len(centre)))
    nodes, values = integrand.at_logits(centre + points @ factor.T)
    log_volume = np.linalg.slogdet(factor)[1] - np.log(len(points))
    return Rule(nodes, values - log_proposal + log_volume)


def sobol_error(rule: Rule) -> float:
    """The standard error of the log integral, from the independent scrambles."""
    estimates = NUMPY.logsumexp(rule.log_terms.reshape(_SCRAMBLES, -1), 1)
    return float(estimates.std(ddof=1) / np.sqrt(_SCRAMBLES))


@cache
def _sobol_points(dimension: int) -> tuple[Array, Array]:
    from scipy import stats

    engines = [stats.qmc.Sobol(dimension, seed=seed) for seed in range(_SCRAMBLES)]
    uniform = np.concatenate([engine.random(_POINTS_A_SCRAMBLE) for engine in engines])
    proposal = stats.t(_TAIL_DEGREES, scale=1.2)
    points = proposal.ppf(uniform)
    return points, proposal.logpdf(points).sum(axis=1)


def _peak(integrand: Integrand) -> tuple[Array, Array]:
    """The mode in the logits, and a square root of the inverse curvature there.

    Newton's method runs on relative changes of w, in which the log integrand is concave.
    """
    densities, powers, exponents = integrand.densities, integrand.powers, integrand.exponents
    size = len(exponents)
    w, best = np.full(size, 1 / size), -np.inf
    for _ in range(100):
        fractions = w[:, None] * densities / (w @ densities)
        contrast = (np.eye(size) - w)[:, 1:]
        gradient = contrast.T @ (fractions @ powers + exponents)
        curvature = (
            contrast.T @ ((fractions * powers) @ fractions.T + np.diag(exponents)) @ contrast
        )
        values, vectors = np.linalg.eigh(curvature)
        factor = vectors / np.sqrt(np.abs(values) + 1e-8)
        whitened = factor.T @ gradient
        if whitened @ whitened < 1e-10:
            break
        change = contrast @ factor @ whitened
        change *= 0.9 / max(0.9, -change.min())
        for _ in range(30):
            trial = w * (1 + change)
            reached = integrand.log_product(trial[None])[0] + np.log(trial) @ exponents
            if reached >= best - 1e-6:
                break
            change /= 2
        w, best = trial, reached
    return np.log(w[1:] / w[0]), np.linalg.cholesky(factor @ factor.T)
