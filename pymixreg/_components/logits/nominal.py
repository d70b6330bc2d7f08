"""The multinomial logit of an unordered response. Its first level is the baseline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import special

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Tensor, draw_labels
from pymixreg._compiled.toolchain import tracing
from pymixreg._compiled.toolchain.tracing import CompiledKernel
from pymixreg._components.logits.common import Logits, LogitsPass
from pymixreg._components.passes import Place
from pymixreg._components.regression.checks import count_distinct
from pymixreg._components.regression.compiled import Program, by_place, leaf_of, traced_row
from pymixreg._components.regression.distribution import Derivatives
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters import defaults
from pymixreg._parameters.constraints import WithLevels, places
from pymixreg._parameters.layout import Parameter


def _is_at(xp: Namespace, y: Tensor, level: int) -> Tensor:
    return xp.where(xp.absolute(y - level) < 0.5, 1.0, 0.0)


def _softmax(xp: Namespace, y: Tensor, eta: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """The log probability of y, and the probabilities of the levels after the first."""
    top = reduce(xp.maximum, eta[1:], xp.maximum(eta[0], 0.0))
    odds = [xp.exp(each - top) for each in eta]
    total = sum(odds, xp.exp(-top))
    observed = sum(_is_at(xp, y, level) * each for level, each in enumerate(eta, 1))
    return observed - top - xp.log(total), [each / total for each in odds]


@dataclass(frozen=True, eq=False)
class Nominal(Logits):
    levels: tuple[str, ...]

    name = "nominal"
    separated_if = "it never has some level, or the predictors separate the levels"

    def describe(self) -> tuple[Parameter, ...]:
        free = places(self.k, np.tile(self.design.shared, (len(self.levels) - 1, 1)))
        constraint = WithLevels(np.concatenate([np.full_like(free[:, :1], -1), free], axis=1))
        prior = defaults.of_levels(free, self.design)
        parameter = Parameter("coef", ("level", "term"), constraint, prior, self.design.basis)
        return (parameter.prefixed(self.prefix),)

    def coords(self, table: Table) -> dict[str, list[str]]:
        return {f"{self.prefix}level": [*self.levels], f"{self.prefix}term": [*self.design.terms]}

    def log_density(self, rows: Rows, params: Params, xp: Namespace = NUMPY) -> Tensor:
        eta = [params[self.coef][:, level] @ rows.X for level in range(1, len(self.levels))]
        return _softmax(xp, rows.y, eta)[0]

    @cached_property
    def fast(self) -> "NominalPass":
        return NominalPass(self)

    def mean(self, rows: Rows, params: Params) -> Array:
        """(component, level, row) probabilities."""
        return np.asarray(special.softmax(params[self.coef] @ rows.X, axis=1))

    def mean_slopes(self, rows: Rows, rates: Rows, steps: Array, params: Params) -> Array:
        shares, speeds = self.mean(rows, params), params[self.coef] @ rates.X
        return np.asarray(shares * (speeds - (shares * speeds).sum(axis=1, keepdims=True)))

    def draw(self, rows: Rows, params: Params, labels: Array, rng: np.random.Generator) -> Rows:
        shares = self.mean(rows, params)[labels, :, np.arange(rows.n_rows)]
        return replace(rows, y=1.0 * draw_labels(shares.T, rng))

    def features(self, rows: Rows) -> Array:
        return 1.0 * (rows.y == np.arange(len(self.levels))[:, None])

    def count_answers(self, rows: Rows) -> tuple[float, int]:
        return rows.by_block(1.0).max(), count_distinct(rows.X) * (len(self.levels) - 1)


class NominalPass(LogitsPass):
    def compile(self, names: tuple[str, ...], curvature: bool, precomputed: bool) -> Program:
        components = self.components
        assert isinstance(components, Nominal)
        n_levels, p = len(components.levels), len(components.design.terms)
        (xp, row, _), predictors = traced_row(names, precomputed), list[Place]()
        of_levels = [Place(level * p, 0, p) for level in range(1, n_levels)]
        log_density, shares = _softmax(xp, row.y, [leaf_of(each, predictors) for each in of_levels])
        scores = [_is_at(xp, row.y, level) - share for level, share in enumerate(shares, 1)]
        pairs = np.argwhere(np.tri(n_levels - 1)).tolist()
        curvatures = {(a, b): shares[a] * (1.0 * (a == b) - shares[b]) for a, b in pairs}
        values = by_place(Derivatives(scores, curvatures), of_levels, curvature)
        outputs = log_density, *values.values()
        kernel = CompiledKernel(outputs, tracing.terms_in_data(outputs, precomputed))
        k = components.k
        return Program((kernel,) * k, n_levels * p, predictors, [list(values)] * k)
