"""Mixings that draw each unit's label on its own."""

from dataclasses import dataclass

import numpy as np

from pymixreg._arrays import Array, Params, Sums, draw_labels, normalise
from pymixreg._data.rows import Rows
from pymixreg.mixing._contract import LabelPosterior, Mixing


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
