"""Any univariate PyMC distribution as a family. PyMC is imported only when one is made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from pymixreg._arguments import one_of
from pymixreg._arrays import NUMPY, Array, Namespace, Tensor, weighted_quantile
from pymixreg._components.contract import FLOOR
from pymixreg._components.regression.distribution import (
    AuxiliaryParameter,
    Derivatives,
    Distribution,
    Scales,
)
from pymixreg._components.regression.scales import project
from pymixreg._components.spread import measure_spread, sample_for_scales
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.links import IDENTITY, LOGIT, link_named
from pymixreg._parameters.priors import Prior, UniformProbabilityPrior
from pymixreg.families._options import RegressionOptions, require
from pymixreg.families._probed_density import ProbedDensity

_LIMITS = {"identity": np.inf, "log": 300.0, "logit": 36.0}
"""The range of the linear predictor. An overflow on one row must not spoil a whole component."""
_RESERVED = ("coef", "proportions", "component", "term", "chain", "draw", "row", "mixing")
_LEVELS, _KNOTS = (np.arange(200) + 0.5) / 200, 200
_REACH_OF_A_SHAPE = 1e5
"""The factor by which a shape may leave its typical value. Further out, densities lose digits."""


@dataclass(frozen=True, eq=False)
class FromPyMC(RegressionOptions):
    """A regression whose response has any univariate PyMC distribution.

    PyTensor derives the gradients. Predictions and bands are of the distribution's mean, or of
    the first parameter where PyMC knows no mean. Quantile residuals need PyMC to know the
    distribution function. The range of the response must not depend on the parameters.

    Args:
        distribution: A PyMC class such as `pm.Laplace`, or a function that takes the parameters by
            name and returns a distribution made by `.dist()`, such as a `pm.CustomDist`.
        links: Each parameter's name, with `"identity"`, `"log"` or `"logit"`. The first parameter
            gets the formula, and its coefficients are `coef`. The others keep their names, and
            `shared`, `fixed` and `formulas` may name them.

    Examples:
        >>> import pymc as pm
        >>> import pymixreg as pmr
        >>> family = pmr.families.FromPyMC(pm.Logistic, {"mu": "identity", "s": "log"})
        >>> tone = pmr.datasets.load("tone")
        >>> fit = pmr.Mixture("tuned ~ stretchratio", tone, family=family).fit()
        >>> list(fit.params)
        ['proportions', 'coef', 's']
    """

    distribution: Any
    links: Mapping[str, str]

    def __post_init__(self) -> None:
        if not callable(self.distribution):
            raise TypeError(
                "distribution must be a PyMC class such as pm.Laplace, or a function that returns "
                f"a distribution, and not {self.distribution!r}."
            )
        if not isinstance(self.links, Mapping) or not self.links:
            raise TypeError("links must map parameters to links, as {'mu': 'identity'} does.")
        object.__setattr__(self, "links", dict(self.links))
        for name, link in self.links.items():
            one_of(f"links[{name!r}]", link, tuple(_LIMITS))
        others = tuple(self.links)[1:]
        for name in (name for name in others if name in _RESERVED):
            raise ValueError(f"Results use the name {name!r} already. Rename it in a function.")
        in_mean = tuple(name for name in others if name in _derived(*self._key)[0].in_mean)
        for role, names in {"_shareable": others, "_varying": others, "_in_mean": in_mean}.items():
            object.__setattr__(self, role, names)
        _derived(*self._key)

    @property
    def _key(self) -> tuple[Any, tuple[tuple[str, str], ...]]:
        return self.distribution, tuple(self.links.items())

    def __eq__(self, other: object) -> bool:
        """The order of the links matters, which it would not in comparing two dicts."""
        return isinstance(other, FromPyMC) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _name(self) -> str:
        name = getattr(getattr(self.distribution, "func", self.distribution), "__name__", "")
        return name if name.isidentifier() else "custom"

    def _check(self, table: Table) -> None:
        allowed = _derived(*self._key)[1].allows(table.rows.y)
        require(table, allowed, f"be a value that the {self._name} distribution can have")

    def _distribution(self, table: Table) -> Distribution:
        rows = sample_for_scales(table.rows)
        return PyMCDistribution(self, weighted_quantile(rows.y, _LEVELS, rows.row_weights))

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        values = np.array([1, 2, 0, 0.3, 0.6, *np.geomspace(4, 2**20, 19), -1, -2])
        return values[_derived(*self._key)[1].allows(values)][:2].tolist()


@lru_cache(maxsize=64)
def _derived(distribution: Any, links: tuple[tuple[str, str], ...]) -> tuple[Any, ProbedDensity]:
    """Each process derives these for itself, so that a family is pickled as the user wrote it."""
    from pymixreg.families._pymc.graphs import graphs_of

    graphs = graphs_of(distribution, links)
    smooth = graphs.derivatives((False,) * len(links))
    return graphs, ProbedDensity(
        lambda *values: graphs.log_density(NUMPY, *values)[0],
        lambda *values: smooth(NUMPY, *values)[: len(links)],
        tuple(link for _, link in links),
        graphs.discrete,
    )


@dataclass(frozen=True, eq=False)
class PyMCDistribution(Distribution):
    options: FromPyMC
    quantiles: Array
    """Of the responses, which tell roughly where the parameters lie."""

    expects_far_values = True

    @property
    def _graphs(self) -> Any:
        return _derived(*self.options._key)[0]

    @property
    def _probed(self) -> ProbedDensity:
        return _derived(*self.options._key)[1]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.options._name

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self._probed.discrete

    @property
    def support(self) -> tuple[float, float]:  # type: ignore[override]
        return self._probed.support

    @property
    def link_name(self) -> str:
        return self._probed.links[0]

    @property
    def _kinked(self) -> tuple[bool, ...]:
        probed = self._probed
        return probed.kinked if self._graphs.may_have_kinks else (False,) * len(probed.links)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return not any(self._kinked)

    @property
    def period(self) -> float:
        return self._probed.period

    @property
    def in_place_of_mean(self) -> str | None:
        return next(iter(self.options.links)) if self._graphs.mean is None else None

    def _limited(self, xp: Namespace, eta: Sequence[Tensor]) -> list[Tensor]:
        limit = _LIMITS[self._probed.links[0]]
        first = eta[0] if np.isinf(limit) else xp.minimum(xp.maximum(eta[0], -limit), limit)
        return [first, *eta[1:]]

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return self._graphs.log_density(xp, row.y, *self._limited(xp, eta))[0]

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        found = self._graphs.derivatives(self._kinked)(xp, row.y, *self._limited(xp, eta))
        curvatures = dict(zip(self._graphs.pairs, found[len(eta) :], strict=True))
        return Derivatives(found[: len(eta)], curvatures)

    def exact_derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        return self.derivatives(xp, row, *eta)

    def mean(self, *eta: Array) -> Array:
        values = self._limited(NUMPY, eta)
        if self._graphs.mean is None:
            return link_named(self._probed.links[0]).undo(NUMPY, values[0])
        return self._graphs.mean(NUMPY, 0.0, *values)[0] + np.zeros_like(values[0])

    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array:
        return self._graphs.draw(rng, *self._limited(NUMPY, eta))

    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        return None

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        if (log_cdf := self._graphs.log_cdf) is None:
            raise ValueError(
                f"PyMC knows no distribution function of the {self.name} distribution, and this "
                "needs one. A CustomDist takes it as logcdf."
            )
        values = self._limited(NUMPY, eta)
        up_to = np.minimum(log_cdf(NUMPY, row.y, *values)[0], 0.0)
        if not self.discrete:
            return np.exp(up_to), np.zeros_like(up_to), -np.expm1(up_to)
        below = np.exp(log_cdf(NUMPY, row.y - 1, *values)[0])
        return below, np.exp(self.log_density(NUMPY, row, *eta)), -np.expm1(up_to)

    def variance(self, row: Observed, *eta: Array) -> Array:
        raise ValueError(
            f"PyMC knows no variance of the {self.name} distribution, and this needs one. "
            "Residuals of kind='quantile' or 'response' need none."
        )

    def greatest(self, row: Observed) -> Tensor:
        return self._probed.greatest

    @cached_property
    def _possible(self) -> Array:
        """In a list of families, some of the responses may belong to the others alone."""
        allowed = self.quantiles[self._probed.allows(self.quantiles)]
        return allowed if len(allowed) else np.array(self.options._examples({}))

    @cached_property
    def _typical(self) -> Array:
        """The parameters that suit the responses if their predictors are ignored."""
        return self._probed.typical(self._possible)

    def linked(self, row: Observed) -> Array:
        """The first parameter that makes each response likeliest, by interpolation."""
        knots = np.unique(row.y)
        knots = knots[np.unique(np.linspace(0, len(knots) - 1, _KNOTS).round().astype(int))]
        best, centre = self._probed.likeliest_first(knots, self._typical), self._typical[0]
        # A count of zero has no best rate, so it is put a step beyond the responses that have one.
        known = np.r_[best[np.isfinite(best)], centre]
        rises = self._probed.scores(knots, *self._typical)[0] > 0
        best = np.where(np.isfinite(best), best, np.where(rises, known.max() + 1, known.min() - 1))
        return np.asarray(np.interp(row.y, knots, best))

    def scales(self, rows: Rows, linked: Array) -> Scales:
        centre, probed = project(rows, linked), self._probed
        sample = sample_for_scales(replace(rows, y=np.vstack([rows.y, linked])))
        (y, linked), weights = sample.y, sample.row_weights
        residuals = linked - centre @ sample.X
        spread = measure_spread(linked, residuals, weights)
        scale = max(spread.typical, float(np.sqrt(np.average(residuals**2, weights=weights))))

        # Rows at the quantiles of the residuals stand for them all, whatever their order.
        order = np.lexsort([y, residuals])
        totals = sample.frequencies[order].cumsum()
        chosen = order[np.searchsorted(totals, _LEVELS * totals[-1])]
        line = centre @ sample.X + (0.0 if sample.offset is None else sample.offset)
        y, line = y[chosen], line[chosen]
        eta = probed.typical(y, line)
        units, middle = probed.units(y, eta, line), float(np.median(y))
        centre = centre + eta[0] * project(rows, np.ones(rows.n_rows))
        eta[0] += np.median(line)

        auxiliaries = []
        for i, (name, link) in list(enumerate(self.options.links.items()))[1:]:
            is_width = link == "log" and not self.discrete
            if is_width and (power := probed.width_power(middle, eta, i)):
                ratios = probed.floor(y, eta, power), spread.prior(scale, scale, power)
                auxiliaries.append(_width(name, np.exp(eta[i]), power, *ratios))
            else:
                auxiliaries.append(replace(_shape(name, link, eta[i], units[i]), may_stall=True))
        return Scales(centre, scale if probed.links[0] == "identity" else 1.0, tuple(auxiliaries))


def _width(
    name: str, typical: float, power: float, floor: float, prior: Callable[[int], Prior]
) -> AuxiliaryParameter:
    narrowest = typical * floor ** (1 / power)
    bounds = (narrowest, np.inf) if power > 0 else (0.0, narrowest)
    return AuxiliaryParameter(
        name, typical, prior, bounds=bounds, width_power=power, floor_slack=FLOOR / floor
    )


def _shape(name: str, link: str, centre: float, unit: float) -> AuxiliaryParameter:
    if link == "identity":
        return AuxiliaryParameter(name, centre, defaults.independent_ts, IDENTITY, unit=unit)
    if link == "logit":
        prior = partial(UniformProbabilityPrior, centre)
        return AuxiliaryParameter(name, special.expit(centre), prior, LOGIT, (1e-8, 1 - 1e-8))
    typical = float(np.exp(centre))
    bounds = typical / _REACH_OF_A_SHAPE, typical * _REACH_OF_A_SHAPE
    return AuxiliaryParameter(
        name, typical, partial(defaults.independent_ts, scale=2.0), bounds=bounds
    )
