"""Random effects in any family, in the compiled pass. Each of its rows is a whole group."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._compiled.em import quadrature
from pymixreg._compiled.em.regression_pass import PLACE_SIZE, Data
from pymixreg._compiled.toolchain import tracing
from pymixreg._compiled.toolchain.differentiation import gradient_and_hessian
from pymixreg._compiled.toolchain.tracing import TRACING, CompiledKernel, Traced, expression
from pymixreg._components.passes import Derivative, Place, RoutineCall, table_of, unit_data
from pymixreg._components.random_effects import small_matrices as small
from pymixreg._components.random_effects.compiled import EffectsPass
from pymixreg._components.random_effects.group_blocks import factor_and_directions
from pymixreg._components.random_effects.structure import EffectsStructure
from pymixreg._components.regression.compiled import (
    Program,
    by_place,
    data_columns,
    leaf_of,
    places_of,
    traced_row,
)
from pymixreg._components.regression.distribution import Derivatives
from pymixreg._components.regression.parts import Part
from pymixreg._components.regression.widths import Width
from pymixreg._data.rows import Rows


def sharpness(xp: Namespace, part: Part, eta: Sequence[Tensor]) -> Tensor:
    """One over the shortest distance in the linear predictor in which a density changes shape."""
    width, is_linear = Width.of(part), part.distribution.link_name == "identity"
    if width is None:
        return xp.measured(1 / part.unit) if is_linear else 1.0
    of_width = xp.exp(-width.auxiliary.width_power * eta[width.position])
    return of_width if is_linear else xp.maximum(of_width, 1.0)


@dataclass(frozen=True, eq=False)
class IntegralProgram(Program):
    read_by_row: tuple[Traced, ...]
    """The columns of the records."""


class IntegralPass(EffectsPass):
    has_routines = True

    def __init__(self, components: EffectsStructure, fineness: float) -> None:
        super().__init__(components)  # type: ignore[arg-type]
        self._fineness = fineness

    def program(self, rows: Rows, curvature: bool = True, precomputed: bool = True) -> Program:
        if (key := (tuple(data_columns(rows)), curvature)) not in self._programs:
            self._programs[key] = _compile(self.components, *key, self._fineness)
        return self._programs[key]

    def data_key(self, program: Program) -> Hashable:
        assert isinstance(program, IntegralProgram)
        return super().data_key(program), *(each.digest for each in program.read_by_row)

    def data(self, rows: Rows, program: Program, Z: Array | None) -> Data:
        assert isinstance(program, IntegralProgram) and rows.W is not None
        components, k = self.components, self.components.k
        if (key := (self.data_key(program), Z is None, rows.labels is not None and k)) in rows.memo:
            return rows.memo[key]  # type: ignore[no-any-return]
        read = tracing.compute_terms(program.read_by_row, NUMPY, data_columns(rows))
        others = rows.W[: -len(components.design.terms)]
        fields = rows.in_group_order(
            np.vstack([rows.X, others, components.framed_design(rows), *read])
        )
        starts = np.arange(rows.n_rows + 1) if rows.group is None else rows.group_starts
        columns = np.array([starts[:-1] * len(fields), np.diff(starts)])
        data = unit_data(rows, np.empty((0, rows.n_units)), columns, np.empty(0), Z, k)
        rows.memo[key] = data.replacing(records=fields.T.ravel())
        return rows.memo[key]  # type: ignore[no-any-return]

    def integrals(self, rows: Rows, coef: Array) -> Array:
        """(result, component, group): what `quadrature.py` finds, for rows of coefficients."""
        if rows.offset is not None and rows.offset.ndim > 1:
            pairs = zip(rows.offset, coef[:, None], strict=True)
            return np.hstack([self.integrals(replace(rows, offset=o), c) for o, c in pairs])
        program, n = self.program(rows, curvature=False), rows.n_units
        data, rule = self.data(rows, program, None), program.routines[0].context
        assert isinstance(rule, quadrature.Quadrature)
        results = np.empty((len(coef), len(program.predictors), n))
        for own, target in zip(np.ascontiguousarray(coef), results, strict=True):
            quadrature.integrate_groups(rule, data.records, data.X, data.columns, own, target, n, n)
        return results.swapaxes(0, 1)


def _compile(
    components: EffectsStructure, names: tuple[str, ...], curvature: bool, fineness: float
) -> IntegralProgram:
    """The routine integrates a row's derivatives, as if the entries of L were coefficients.

    Column b of L makes a linear predictor of its own, which the node multiplies by u[b].
    """
    lines, q = components.lines, len(components.design.terms)
    (part,), width = lines.parts, lines.columns[-1].stop
    n_terms = (
        len(lines.design.terms) + sum(len(f.design.terms) for f in lines.formulas.values()) + q
    )
    xp, row, offset = traced_row(names)
    predictors: list[Place] = []
    places = places_of(lines, part)
    of_factor = [Place(width + b * q, n_terms - q, q) for b in range(q)]
    linear, loadings = ([leaf_of(p, predictors) for p in each] for each in (places, of_factor))
    u = [expression("predictor", len(predictors) + b) for b in range(q)]
    eta = part.finished(xp, [linear[0] + small.dot(loadings, u), *linear[1:]], offset)
    log_density = part.distribution.log_density(xp, row, *eta)
    own = part.clipped(xp, eta, part.distribution.exact_derivatives(xp, row, *eta))

    values = by_place(_with_factor(own, u), [*places, *of_factor], curvature)
    slope, bend = own.scores[0], xp.maximum(own.curvatures[0, 0], 0.0)
    edge = sharpness(xp, part, eta) ** 2
    of_mode = [log_density]
    for b, loading in enumerate(loadings):
        squares = [loading * other for other in loadings[: b + 1]]
        of_mode += [slope * loading, *(bend * s for s in squares), *(edge * s for s in squares)]
    columns = tracing.terms_in_data([*of_mode, *values.values()])
    rule = quadrature.Quadrature(
        n_effects=q,
        n_terms=n_terms,
        n_columns=len(columns),
        width=width,
        predictors=np.reshape(predictors, (-1, PLACE_SIZE)),
        derivatives=table_of(values),
        has_curvature=curvature,
        kernel=CompiledKernel((log_density, *values.values()), columns).address,
        kernel_of_mode=CompiledKernel(tuple(of_mode), columns).address,
        fineness=fineness,
        strides=quadrature.STRIDES,
    )
    outputs, size = _in_coordinates(width, q, curvature), width + q * q
    own_columns = expression("data", "start of record"), expression("data", "size of record")
    integral = expression("predictor", quadrature.LOG_DENSITY)
    return IntegralProgram(
        (CompiledKernel((integral, *outputs.values()), own_columns),) * components.k,
        size,
        [Place(0)] * (quadrature.SCORES + size + curvature * size * (size + 1) // 2),
        [list(outputs)] * components.k,
        columns,
        routines=[RoutineCall(quadrature.integrate_groups, rule)],
    )


def _with_factor(own: Derivatives, u: Sequence[Traced]) -> Derivatives:
    """Add the derivatives in the predictors that u multiplies."""
    n, curvatures = len(own.scores), dict(own.curvatures)
    for b, node in enumerate(u):
        for other in (each for each in range(n) if (each, 0) in own.curvatures):
            curvatures[n + b, other] = own.curvatures[other, 0] * node
        for d in range(b + 1):
            curvatures[n + b, n + d] = own.curvatures[0, 0] * node * u[d]
    return Derivatives([*own.scores, *(own.scores[0] * node for node in u)], curvatures)


def _in_coordinates(width: int, q: int, curvature: bool) -> dict[Derivative, Any]:
    """Carry the routine's derivatives from the entries of L to the covariance's coordinates."""
    size = width + q * q

    def score(a: int) -> Traced:
        return expression("predictor", quadrature.SCORES + a)

    def information(a: int, b: int) -> Traced:
        return score(size + max(a, b) * (max(a, b) + 1) // 2 + min(a, b))

    coordinates = small.matrix_of(q, lambda i, j: expression("coefficient", width + i * q + j))
    factor, lower = factor_and_directions(TRACING, coordinates)[0], np.argwhere(np.tri(q)).tolist()
    numbers, variables = (
        [width + i * q + j for i, j in lower],
        [coordinates[i][j] for i, j in lower],
    )
    # For each of our coefficients, its slope in those of the routine's that it moves.
    slopes: dict[int, dict[int, Any]] = {a: {a: 1.0} for a in range(width)} | {
        a: {} for a in numbers
    }
    bends: dict[tuple[int, int], Any] = {}
    for i, j in lower:
        entry = width + j * q + i
        gradient, hessian = gradient_and_hessian(factor[i][j], tuple(variables))
        for number, slope in zip(numbers, gradient, strict=True):
            slopes[number] |= {entry: slope} if isinstance(slope, Traced) else {}
        for (a, b), bend in hessian.items():
            pair = numbers[a], numbers[b]
            bends[pair] = bends.get(pair, 0.0) + bend * score(entry)
    outputs = {
        Derivative(Place(a)): sum(s * score(m) for m, s in own.items()) for a, own in slopes.items()
    }
    for a, b in ((a, b) for a in slopes for b in slopes if curvature and b <= a):
        pairs = ((m, n, s * t) for m, s in slopes[a].items() for n, t in slopes[b].items())
        value = sum(product * information(m, n) for m, n, product in pairs)
        outputs[Derivative(Place(a), Place(b))] = value - bends.get((a, b), 0.0)
    return outputs
