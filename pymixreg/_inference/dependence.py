"""How far each pair of responses is from being independent within the components."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pymixreg._arrays import Array, Params
from pymixreg._components.capabilities import SeveralResponses
from pymixreg._data.rows import Rows, concatenate
from pymixreg._em.estimate import Estimate
from pymixreg._inference.information import scores
from pymixreg._inference.predictions import proportions, responsibilities
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import as_draws

_SIMULATED_UNITS = 20_000
"""They give the share of a score's variance that the model leaves to about 1%."""
_STEP = 1e-5
"""In free coordinates, for the differences that give each unit's scores."""


@dataclass(frozen=True, eq=False)
class Pairs:
    """Called with rows and the estimates from them, it gives each pair's statistic."""

    spec: Specification
    columns: list[slice]
    """Where each response lies in `Rows.y`. The measures come first."""
    n_measures: int
    precisions: dict[tuple[int, int], Array]
    """For each pair with a measure, the inverse of its score's variance under the model."""

    @classmethod
    def of(cls, estimate: Estimate) -> "Pairs":
        problem, response = estimate.problem, estimate.problem.table.encoder.response
        sizes = [1] * len(response.measures) + response.n_levels
        ends = np.cumsum([0, *sizes]).tolist()
        columns = list(map(slice, ends[:-1], ends[1:]))
        pairs = cls(problem.spec, columns, len(response.measures), {})
        if not pairs.n_measures:
            return pairs
        return replace(pairs, precisions=pairs._precisions(problem.table.rows, estimate.free))

    @property
    def positions(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.columns)), 2))

    @property
    def degrees(self) -> list[int]:
        each = [own.stop - own.start - (a >= self.n_measures) for a, own in enumerate(self.columns)]
        return [each[a] * each[b] for a, b in self.positions]

    def answered(self, rows: Rows) -> Array:
        """(response, row)."""
        return np.array(
            [
                np.isfinite(rows.y[own][0]) if a < self.n_measures else rows.y[own].any(axis=0)
                for a, own in enumerate(self.columns)
            ]
        )

    def __call__(self, rows: Rows, params: Params) -> Array:
        spec, draws, answered = self.spec, as_draws(params), self.answered(rows)
        shares = proportions(spec, rows, draws) * rows.frequencies
        means, found = spec.components.mean(rows, params)[..., 0], []
        if self.n_measures:
            residuals = self._residuals(rows, params)
            members = responsibilities(spec, rows, draws) * rows.frequencies
        for a, b in self.positions:
            first, second = self.columns[a], self.columns[b]
            if a < self.n_measures:
                score = np.einsum("jn,jn,jcn->c", members, residuals[:, a], residuals[:, second])
                found.append(score @ self.precisions[a, b] @ score)
            else:
                observed = (rows.y[first] * rows.frequencies) @ rows.y[second].T
                sizes = shares @ (answered[a] & answered[b])
                expected = (means[:, first].T * sizes) @ means[:, second]
                found.append(((observed - expected) ** 2 / (expected + 1e-300)).sum())
        return np.array(found)

    def _residuals(self, rows: Rows, params: Params) -> Array:
        """(component, column, row), with zero at a gap. Those of measures are standardised."""
        components = self.spec.components
        assert isinstance(components, SeveralResponses)
        seen = self.answered(rows).repeat([each.stop - each.start for each in self.columns], axis=0)
        return np.where(seen, components.residuals(rows, params), 0.0)

    def _precisions(self, rows: Rows, free: Array) -> dict[tuple[int, int], Array]:
        """With the classes and the parameters known, a score's variance has a closed form.

        The share of it that is left when they are not is found on data drawn from the fit.
        """
        spec, params, some = (
            self.spec,
            self.spec.layout.unpack(free),
            rows.thinned(_SIMULATED_UNITS),
        )
        repeated = concatenate([some] * -(-_SIMULATED_UNITS // some.n_units))
        drawn = spec.simulate(repeated, params, np.random.default_rng(0))[0]
        root = np.sqrt(drawn.weighted(np.ones(drawn.n_units)))
        nuisance = scores(spec, drawn, free, _STEP * np.eye(len(free))) * root
        basis, sizes, _ = np.linalg.svd(nuisance.T, full_matrices=False)
        basis = basis[:, sizes > 1e-7 * sizes.max(initial=0)]
        residuals, members = (
            self._residuals(drawn, params),
            responsibilities(spec, drawn, as_draws(params)),
        )
        shares = proportions(spec, rows, as_draws(params)) * rows.frequencies
        means, answered, found = spec.components.mean(rows, params)[..., 0], self.answered(rows), {}
        for a, b in (pair for pair in self.positions if pair[0] < self.n_measures):
            products = residuals[:, a, None] * residuals[:, self.columns[b]]
            own = drawn.by_unit(np.einsum("jn,jcn->cn", members, products)) * root
            own -= (own @ basis) @ basis.T
            simulated = np.einsum("jn,jcn->", members * drawn.frequencies, products**2)
            spread = (
                1.0 if b < self.n_measures else 1 - (means[:, self.columns[b]] ** 2).sum(axis=1)
            )
            known = np.sum(spread * (shares @ (answered[a] & answered[b])))
            variance = own @ own.T * known / (simulated + 1e-300)
            found[a, b] = np.linalg.pinv(variance, 1e-9, hermitian=True)
        return found
