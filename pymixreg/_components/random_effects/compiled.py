"""Random effects in the compiled pass of regressions."""

from collections.abc import Hashable
from functools import cache

import numpy as np

from pymixreg._arrays import Array
from pymixreg._compiled.em.regression_pass import Data
from pymixreg._compiled.toolchain.tracing import TRACING, CompiledKernel, expression
from pymixreg._components.passes import Derivative, Place
from pymixreg._components.random_effects.group_blocks import GroupBlock, as_blocks, terms_of
from pymixreg._components.random_effects.small_matrices import matrix_of
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression.compiled import Program, RegressionPass
from pymixreg._data.rows import Rows
from pymixreg._parameters.linear import Piece

_REACH_OF_COVARIANCE = 1.5
"""The longest step of a log deviation or of a correlation's angle: under a quarter turn."""


class EffectsPass(RegressionPass):
    """A component's coefficients are those of its lines, and then q × q coordinates."""

    components: EffectsStructure  # type: ignore[assignment]

    def data_key(self, program: Program) -> Hashable:
        return super().data_key(program), self.components.covariance.frame.tobytes()

    def pieces(self) -> list[Piece]:
        """Newton's method on the likelihood with the effects integrated out.

        EM that takes the effects as missing data would crawl where a variance nears zero.
        """
        components = self.components
        origin = components.coordinates(self._layout.unpack(np.zeros(self._layout.size)))
        # Near a singular covariance some gradients are tiny beside the rest. With its step limited
        # on its own, such a coordinate keeps its pace, towards the edge and back.
        of_covariance = Piece(
            components.parameters[-1].constraint,
            origin.reshape(components.k, -1),
            _REACH_OF_COVARIANCE,
            components.covariance.bounds,
            apart=True,
        )
        return [*components.regression.fast.pieces(), of_covariance]


class NormalEffectsPass(EffectsPass):
    """Its rows are the groups' blocks, and its information the expected one."""

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        components = self.components
        return _program(components.k, len(rows.X), len(components.design.terms), curvature)

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        components = self.components
        if (key := (as_blocks, components.covariance.frame.tobytes())) not in rows.memo:
            rows.memo[key] = as_blocks(rows, components.framed_design(rows))
        return super().data(rows.memo[key], program, Z)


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
