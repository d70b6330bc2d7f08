"""Mixings that draw each unit's label on its own, and the simplest: constant proportions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Params, Sums, Tensor, draw_labels, normalise
from pymixreg._compiled.em.engine import Proportions, independent
from pymixreg._compiled.em.probabilities import Probabilities
from pymixreg._data.rows import Rows
from pymixreg._data.table import Table
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.linear import Piece, linear_form
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import ProportionsSimplex, Simplex
from pymixreg.mixing._contract import LabelPosterior, Mixing, MixingOptions


@dataclass(frozen=True, eq=False)
class IndependentLabels(LabelPosterior):
    mixing: Mixing
    rows: Rows
    params: Params

    def sums(self) -> Sums:
        weights = self.rows.weighted(self.responsibilities)
        return self.mixing.statistics(self.rows, self.params, weights)

    def draw(self, rng: np.random.Generator) -> Array:
        weights = self.rows.weights
        copies = 1 if weights is None else np.round(weights).astype(np.int64)
        return 1.0 * rng.multinomial(copies, self.responsibilities.mT).mT


class Independent(Mixing):
    """Given the parameters, each unit's label is drawn apart from all the others."""

    needs_stand_in = False
    has_graph = True

    def infer(self, rows: Rows, params: Params, log_density: Array) -> LabelPosterior:
        by_unit, responsibilities = normalise(log_density + self.log_proportions(rows, params))
        loglik = rows.weighted(by_unit).sum(axis=-1)
        return IndependentLabels(loglik, by_unit, responsibilities, self, rows, params)

    def draw(self, rows: Rows, params: Params, rng: np.random.Generator) -> Array:
        proportions = np.exp(self.log_proportions(rows, params))
        return draw_labels(np.broadcast_to(proportions, (self.k, rows.n_units)), rng)


class Varying(Independent):
    """The proportions vary with the predictors `Rows.Z`."""

    def features(self, rows: Rows) -> Array:
        assert rows.Z is not None
        centred = rows.Z - rows.Z.mean(axis=1, keepdims=True)
        spread = centred.std(axis=1)
        varying = spread > 1e-12 * np.abs(rows.Z).max(axis=1)
        return centred[varying] / spread[varying, None]


class Smoothed(Varying):
    """The proportions are a kernel estimate, and so have no finite set of parameters."""

    needs_stand_in = True


class Constant(MixingOptions):
    def _bind(self, table: Table, k: int) -> Mixing:
        return ConstantMixing(k)


class ConstantMixing(Independent):
    name = "constant"

    def describe(self) -> tuple[Parameter, ...]:
        simplex = ProportionsSimplex.over(np.ones(self.k, dtype=bool))
        return (Parameter("proportions", (), simplex, DirichletPrior(simplex, 2.0)),)

    @property
    def _simplex(self) -> Simplex:
        constraint = self.parameters[0].constraint
        assert isinstance(constraint, Simplex)
        return constraint

    def start(self, proportions: Array) -> Params:
        return {"proportions": proportions}

    def logits(self, params: Params, xp: Namespace = NUMPY) -> Tensor:
        return xp.log(params["proportions"])

    @cached_property
    def compiled(self) -> Proportions:
        piece = Piece(self.parameters[0].constraint, np.zeros((self.k, 1)), np.inf)
        constant = Probabilities(firsts=[0], ends=[self.k], fixed=self._simplex.known, least=0.0)
        return independent(linear_form([piece]), constant)
