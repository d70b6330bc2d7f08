"""Random effects in the compiled pass of regressions, whose rows are then the groups' blocks."""

from functools import cache

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.regression_pass import Data
from pymixreg._compiled.toolchain.tracing import TRACING, CompiledKernel, expression
from pymixreg._components.passes import Derivative, Place
from pymixreg._components.random_effects.group_blocks import GroupBlock, terms_of
from pymixreg._components.random_effects.small_matrices import matrix_of
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression.compiled import Program, RegressionPass
from pymixreg._data.rows import Rows
from pymixreg._parameters.linear import Piece

_REACH_OF_COEF = 3.0
"""The longest step of a coefficient, in free coordinates. A longer one can overshoot."""
_REACH_OF_SIGMA = 2.0
"""The longest step of log sigma: a factor of about seven."""
_REACH_OF_COVARIANCE = 1.5
"""The longest step of a log deviation or of a correlation's angle: under a quarter turn."""


class RandomEffectsPass(RegressionPass):
    """A component's coefficients are those of its mean, log sigma, and q × q coordinates."""

    components: EffectsStructure  # type: ignore[assignment]

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        components = self.components
        return _program(components.k, len(rows.X), len(components.design.terms), curvature)

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        return super().data(self.components.blocks(rows), program, Z)

    def pieces(self) -> list[Piece]:
        """Fisher's scoring on the likelihood with the effects integrated out.

        EM that takes the effects as missing data would crawl where a variance nears zero.
        """
        components = self.components
        params = self._layout.unpack(np.zeros(self._layout.size))
        (mean, width), (coef, sigma, cov) = components.regression.predictors, components.parameters
        origin = components.coordinates(params).reshape(components.k, -1)
        return [
            Piece(coef.constraint, mean.coefficients(params), _REACH_OF_COEF),
            Piece(sigma.constraint, width.coefficients(params), _REACH_OF_SIGMA, width.bounds),
            # Near a singular covariance some gradients are tiny beside the rest. With its step
            # limited on its own, such a coordinate keeps its pace, towards the edge and back.
            Piece(
                cov.constraint,
                origin,
                _REACH_OF_COVARIANCE,
                components.covariance.bounds,
                apart=True,
            ),
        ]


@cache
def _program(k: int, p: int, q: int, curvature: bool) -> Program:
    columns = [expression("getitem", expression("data", "y"), i) for i in range(q + q * q + 1)]
    block = GroupBlock.of(columns, [expression("predictor", i) for i in range(q)])
    coordinates = matrix_of(q, lambda i, j: expression("coefficient", p + 1 + i * q + j))
    terms = terms_of(TRACING, block, expression("coefficient", p), coordinates)

    # All the rows of a block have the same coefficients, each with terms of its own.
    means = [Place(0, i * p, p) for i in range(q)]
    of_covariance = [p + 1 + i * q + j for i in range(q) for j in range(i + 1)]
    places = means + [Place(coefficient) for coefficient in (p, *of_covariance)]
    derivatives = [Derivative(place) for place in places]
    outputs = [terms.log_density, *terms.scores]
    for (a, b), value in terms.information.items() if curvature else ():
        derivatives.append(Derivative(places[a], places[b]))
        outputs.append(value)
    kernel = CompiledKernel(tuple(outputs), tuple(columns))
    return Program((kernel,) * k, p + 1 + q * q, means, [derivatives] * k)
