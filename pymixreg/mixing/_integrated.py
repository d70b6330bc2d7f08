"""Proportions that have a prior and are integrated out (Aitkin and Rubin, 1985).

The allowed proportions form a simplex of their own. Writing them as a mixture of its vertices
turns every prior here into the one integral of `_quadrature`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymixreg._arguments import number_between
from pymixreg._arrays import Array, Params, draw_labels
from pymixreg._compiled.em.engine import Proportions
from pymixreg._compiled.em.integrated_step import accumulate_integrated
from pymixreg._compiled.em.probabilities import NO_PROBABILITIES
from pymixreg._compiled.toolchain.compiler import address_of
from pymixreg._data.rows import Rows, Source
from pymixreg._data.table import Table
from pymixreg._messages import UnsupportedError
from pymixreg._parameters.layout import Parameter, batches, fold
from pymixreg._parameters.linear import zeros_form
from pymixreg.mixing._contract import LabelPosterior, LogDensity, Mixing, MixingOptions
from pymixreg.mixing._independent import ConstantMixing, IndependentLabels
from pymixreg.mixing._quadrature import (
    SOBOL_POINTS,
    Integrand,
    Rule,
    draws_on_a_line,
    fixed_rule,
    integrate,
    sobol_error,
    sobol_rule,
)

_MOST_COMPONENTS = 6
"""With more, the Sobol' points no longer give the integral accurately."""


class Integrated(MixingOptions):
    def _bind(self, table: Table, k: int) -> Mixing:
        return self._for_k(k, table.rows.total_weight)

    def _for_k(self, k: int, total_weight: float) -> Mixing:
        if k == 1:
            return ConstantMixing(1)
        return IntegratedMixing(k, self, *self._prior(k), total_weight)

    def _prior(self, k: int) -> tuple[Array, Array, Array]:
        """The vertices, the exponents of their weights, and the powers of the proportions."""
        raise NotImplementedError


@dataclass(frozen=True)
class IntegratedBeta(Integrated):
    """Two components, with the first one's proportion integrated out.

    The likelihood is then regular enough to test for a second group (Aitkin and Rubin, 1985).

    Args:
        a: The first shape of a Beta prior, stretched from (0, 1) to (`lower`, 1). Aitkin and
            Rubin's p is `a - 1`.
        b: The second shape. Their q is `b - 1`.
        lower: The least proportion of component 0.
    """

    a: float
    b: float
    lower: float = 0.5

    def __post_init__(self) -> None:
        number_between("a", self.a)
        number_between("b", self.b)
        number_between("lower", self.lower, 0, 1, "[)")

    def _prior(self, k: int) -> tuple[Array, Array, Array]:
        if k != 2:
            raise UnsupportedError(
                f"IntegratedBeta is for k=2, not k={k}. Use IntegratedDirichlet for more."
            )
        vertices = np.array([[1, 0], [self.lower, 1 - self.lower]], dtype=float)
        return vertices, np.array([self.a, self.b], dtype=float), np.zeros(2)


@dataclass(frozen=True)
class IntegratedDirichlet(Integrated):
    """Up to six components, with their proportions integrated out.

    This is the model of Aitkin and Rubin (1985). For more than two components the integral is found
    by importance sampling, and `Fit.integration_error` is its standard error.

    Args:
        alpha: One concentration, or one for each component. The prior is that Dirichlet density,
            restricted to falling proportions and renormalised.
    """

    alpha: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        for value in np.ravel(self.alpha).tolist():
            number_between("alpha", value)

    def _prior(self, k: int) -> tuple[Array, Array, Array]:
        if k > _MOST_COMPONENTS:
            raise UnsupportedError(
                f"IntegratedDirichlet covers k up to {_MOST_COMPONENTS}, not k={k}: beyond that "
                "its integral is not accurate. Use constant proportions."
            )
        if np.ndim(self.alpha) and np.size(self.alpha) != k:
            raise UnsupportedError(f"alpha has {np.size(self.alpha)} values, but k is {k}.")
        powers = np.ones(k) * self.alpha - 1
        # The last proportion is the last vertex's weight over k, so its power is an exponent.
        exponents = np.append(np.ones(k - 1), powers[-1] + 1)
        return np.tri(k) / np.arange(1, k + 1)[:, None], exponents, np.append(powers[:-1], 0.0)


@dataclass(frozen=True, eq=False)
class IntegratedMixing(Mixing):
    """Integrating ties all the units into one block, and the prior orders the components."""

    options: Integrated
    vertices: Array
    """(vertex, component)."""
    exponents: Array
    powers: Array
    total_weight: float
    """Of the data, which sets how many nodes the engine needs."""

    name = "integrated"
    has_graph = True

    def describe(self) -> tuple[Parameter, ...]:
        return ()

    def start(self, proportions: Array) -> Params:
        return {}

    def with_k(self, k: int) -> Mixing:
        return replace(self.options._for_k(k, self.total_weight), restrictions=self.restrictions)

    @cached_property
    def given_proportions(self) -> Mixing:
        return ConstantMixing(self.k)

    @property
    def greatest_proportions(self) -> Array:
        return self.vertices.max(axis=0)

    @property
    def nested_ks(self) -> range:
        """A model with more than one component has a prior of its own."""
        return range(1, 2)

    def exchangeable_sets(self, of_components: Array) -> Array:
        return np.arange(self.k)

    def row_means(self, rows: Rows, draws: Params, log_density: LogDensity) -> Params:
        return {}

    def _integrand(self, densities: Array, weights: Array | None) -> Integrand:
        """Each power of a proportion in the prior acts as a row that only its component has."""
        imagined = self.powers != 0
        counts = np.ones(densities.shape[1]) if weights is None else weights
        at_vertices = self.vertices @ np.concatenate(
            [densities, np.eye(self.k)[:, imagined]], axis=1
        )
        return Integrand(
            at_vertices, np.concatenate([counts, self.powers[imagined]]), self.exponents
        )

    @cached_property
    def prior(self) -> Rule:
        return integrate(self._integrand(np.empty((self.k, 0)), None))

    @cached_property
    def compiled(self) -> Proportions | None:
        """For two components, whose integral has one dimension."""
        if self.k > 2:
            return None
        prior = self._integrand(np.empty((2, 0)), None)
        rule = fixed_rule(prior, self.total_weight)
        return Proportions(
            accumulator=address_of(accumulate_integrated),
            logits=zeros_form(2),
            constant=NO_PROBABILITIES,
            n_curved=0,
            nodes=np.column_stack([rule.nodes @ self.vertices, rule.log_terms - rule.log_integral]),
        )

    def integrate(self, log_density: Array, weights: Array | None) -> tuple[float, Array]:
        """The log-likelihood and the responsibilities, by their equations 11 and 14."""
        top = log_density.max(axis=0)
        if not np.isfinite(top).all():
            return np.nan, np.full_like(log_density, np.nan)
        densities = np.exp(log_density - top)
        integrand = self._integrand(densities, weights)
        rule = integrate(integrand)
        ratios = integrand.expected_ratios(
            rule.nodes, rule.probabilities, rule.nodes @ self.vertices
        )
        scaling = top.sum() if weights is None else top @ weights
        loglik = scaling + rule.log_integral - self.prior.log_integral
        responsibilities = densities * ratios[:, : len(top)]
        return float(loglik), responsibilities / responsibilities.sum(axis=0)

    def infer(self, rows: Rows, params: Params, log_density: Array) -> LabelPosterior:
        """The M-step needs only each label's margin, and SEM draws from those."""
        by_draw = log_density.reshape(-1, *log_density.shape[-2:])
        logliks, shares = zip(*(self.integrate(one, rows.weights) for one in by_draw), strict=True)
        loglik = np.reshape(logliks, log_density.shape[:-2])
        responsibilities = np.reshape(shares, log_density.shape)
        return IndependentLabels(
            loglik[()], loglik[..., None], responsibilities, self, rows, params
        )

    def draw(self, rows: Rows, params: Params, rng: np.random.Generator) -> Array:
        return self.given_proportions.draw(rows, params, rng)

    def _posterior(self, rows: Rows, log_density: Array) -> Integrand:
        return self._integrand(np.exp(log_density - log_density.max(axis=0)), rows.weights)

    def completed(self, source: Source, params: Params, log_density: LogDensity) -> Params:
        assert isinstance(source, Rows)
        rule = integrate(self._posterior(source, log_density(source, params)))
        return {"proportions": rule.probabilities @ rule.nodes @ self.vertices} | params

    def completed_draws(
        self, rows: Rows, draws: Params, log_density: LogDensity, rng: np.random.Generator
    ) -> Params:
        if "proportions" in draws:
            return draws
        pieces = batches(draws, self.k * rows.n_rows)
        densities = (
            log_density(rows, fold(each)).reshape(-1, self.k, rows.n_units) for each in pieces
        )
        proportions = [self._draw_posterior(rows, each, rng) for each in densities]
        return draws | {"proportions": np.concatenate(proportions)}

    def prior_moments(self) -> tuple[Array, Array]:
        """The mean of the proportions, and their covariance."""
        nodes = self.prior.nodes @ self.vertices
        probabilities = self.prior.probabilities
        return probabilities @ nodes, np.cov(nodes.T, aweights=probabilities, ddof=0)

    def posterior_nodes(
        self, source: Source, params: Params, log_density: LogDensity
    ) -> tuple[Array, Array]:
        """Their equation 15."""
        assert isinstance(source, Rows)
        rule = sobol_rule(self._posterior(source, log_density(source, params)))
        return rule.nodes @ self.vertices, rule.probabilities

    def draw_integrated(self, rng: np.random.Generator, count: int) -> Params:
        """(draw, component), resampled from all the Sobol' points."""
        rule = self._prior_points
        return {"proportions": rng.choice(rule.nodes, count, p=rule.probabilities) @ self.vertices}

    @cached_property
    def _prior_points(self) -> Rule:
        return sobol_rule(self._integrand(np.empty((self.k, 0)), None))

    def _draw_posterior(self, rows: Rows, log_densities: Array, rng: np.random.Generator) -> Array:
        """One draw for each set of (component, unit) log densities."""
        integrands, size = [self._posterior(rows, each) for each in log_densities], 1024
        if self.k == 2:
            return draws_on_a_line(integrands, rng) @ self.vertices
        drawn = []
        # Each is resampled from a run of the Sobol' points, which is itself evenly spread.
        for integrand in integrands:
            first = size * int(rng.integers(SOBOL_POINTS // size))
            rule = sobol_rule(integrand, slice(first, first + size))
            drawn.append(rule.nodes[draw_labels(rule.probabilities[:, None], rng)[0]])
        return np.array(drawn) @ self.vertices

    def integration_error(self, rows: Rows, params: Params, log_density: LogDensity) -> float:
        """The standard error of the log-likelihood, or its bound for two components."""
        if self.k == 2:
            return 1e-6
        rule = sobol_rule(self._posterior(rows, log_density(rows, params)))
        return float(np.hypot(sobol_error(rule), sobol_error(self.prior)))
