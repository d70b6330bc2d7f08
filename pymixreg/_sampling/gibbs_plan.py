"""A posterior in the form that the compiled Gibbs sampler takes."""

import ctypes
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from pymixreg._arrays import Array
from pymixreg._compiled.em.newton import Linear
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.gibbs.random import Random
from pymixreg._compiled.gibbs.state import (
    ALL_PARAMETERS,
    CoordinateBlock,
    GibbsChain,
    GibbsPlan,
    Members,
    Peaks,
    Simplexes,
)
from pymixreg._compiled.toolchain import failures
from pymixreg._compiled.toolchain.lanes import WIDTH
from pymixreg._compiled.toolchain.structs import Struct
from pymixreg._components.multivariate.cells import Cells
from pymixreg._components.multivariate.normals import MultivariateNormals
from pymixreg._components.multivariate.profiles import Profiles
from pymixreg._messages import listing
from pymixreg._parameters.simplex import Simplex
from pymixreg._parameters.terms import as_linear
from pymixreg._sampling.peaks import Gaussian
from pymixreg._sampling.target import Target

_POINTER = ctypes.POINTER(ctypes.c_double)
_KERNEL = ctypes.CFUNCTYPE(None, *[_POINTER] * 4, ctypes.c_int64, ctypes.c_int64)
_MOST_CORRELATED = 24
"""A covariance is one block, whose proposal costs the cube of its number of entries."""
_DEFAULT_PRECISION = 1 / 9
"""Of the default prior of a coefficient. It stands in where a prior's own is not known."""


def obstacle_to_gibbs(target: Target) -> str | None:
    """Why the labels of this posterior cannot be drawn, if they cannot."""
    spec, weights = target.spec, target.rows.weights
    if not (spec.separable and spec.is_compiled):
        return f"it does not serve {spec.mixing.name} proportions"
    if target.rows.entry is not None:
        return "the chance of a delayed entry depends on all the components at once"
    components = spec.components
    is_correlated = isinstance(components, MultivariateNormals) and not components.diagonal
    if is_correlated and len(target.rows.y) > _MOST_CORRELATED:
        return f"it serves at most {_MOST_CORRELATED} correlated measures"
    if weights is not None and (weights != np.round(weights)).any():
        return "it draws a label for each copy of a row, so freq_weights must be whole numbers"
    if improper := target.improper_in_components:
        return f"the prior of {listing(improper)} is improper, so an empty component has no draw"
    return None


def random_of(rng: np.random.Generator) -> Random:
    bits = rng.bit_generator.ctypes
    address = ctypes.cast(bits.next_double, ctypes.c_void_p).value
    return Random(next_double=address, state=bits.state_address)


@dataclass(frozen=True, eq=False)
class Sweeper:
    """A plan, with all that its addresses point to."""

    target: Target
    plan: GibbsPlan
    coef: Array
    logits: Array
    """The starting values of these two hold the logs of any fixed probabilities."""
    alive: list[Any]

    @property
    def block_sizes(self) -> list[int]:
        return [len(each.places) for each in self.alive if isinstance(each, CoordinateBlock)]

    def chain(self, start: Array, rng: np.random.Generator) -> GibbsChain:
        plan, (k, stride) = self.plan, self.plan.offsets.shape
        self.alive.append(rng)
        widest = max(plan.model.width, len(plan.logits.origin))
        largest = max(self.block_sizes, default=0)
        return GibbsChain(
            plan=plan,
            random=random_of(rng),
            free=start.copy(),
            coef=self.coef.copy(),
            logits=self.logits.copy(),
            densities=np.zeros(k * stride + WIDTH),
            **{name: np.zeros((k, stride)) for name in ("responsibilities", "trial", "counts")},
            sizes=np.zeros(k),
            scratch=np.zeros((2, stride)),
            members=self._members(),
            information=np.zeros((widest, widest)),
            precision=np.zeros((largest, largest)),
            loglik=0.0,
            logp=0.0,
        )

    def _members(self) -> Members:
        model, data, k = self.plan.model, self.plan.data, self.plan.k
        # The copies of one unit may lie in several components.
        holders = np.minimum(self.plan.weights[: self.plan.n_units], k)
        most = (holders * (np.diff(data.starts) if len(data.starts) else 1)).sum()
        most = most if len(model.kernels) else 0
        room = (int(most) // WIDTH + k + 1) * WIDTH
        return Members(
            **{name: np.zeros(k) for name in ("firsts", "lengths", "totals")},
            rows=np.zeros(room),
            weights=np.zeros(room),
            x=np.zeros((len(data.X), room)),
            columns=np.zeros((len(data.columns), room)),
            predictors=np.zeros((len(model.predictors), room)),
            outputs=np.zeros((np.diff(model.firsts).max(initial=0) + 2, room)),
        )


def sweeper(target: Target, peaks: list[Gaussian]) -> Sweeper:
    """`peaks` are those around which a chain makes independence proposals."""
    spec, rows, k = target.spec, target.rows, target.spec.k
    proportions, z = spec.proportions, spec.mixing.terms(rows)
    padding, last = (0, -rows.n_units % WIDTH), len(spec.layout.parts) - 1

    def padded(by_unit: Array | None) -> Array:
        return np.empty((0, 0)) if by_unit is None else np.pad(by_unit, ((0, 0), padding))

    cells = None
    offsets = np.zeros((k, rows.n_units))
    probs = _blank(Simplexes, interpreted=-1)
    if isinstance(spec.components, Cells):
        model, data, coefficients = _blank(Model), _blank(Data), _blank(Linear)
        cells = rows.by_unit(rows.y)
        probs, coef = _simplexes(target, last, spec.components.cells)
        params = spec.layout.unpack(np.zeros(spec.layout.size))
        offsets = spec.log_density(rows, params) - np.log(spec.components.by_cell(params)) @ cells
    else:
        engine = spec.engine(rows)
        model, data, coefficients = engine.model, engine.data, engine.coefficients.linear
        coef = coefficients.origin
        if isinstance(spec.components, Profiles) and (items := spec.components.items):
            cells = rows.by_unit(rows.y[len(spec.components.centre) :])
            probs = _simplexes(target, last, items.cells, model.width - len(cells))[0]
    constant = _blank(Simplexes, interpreted=-1)
    logits = proportions.logits.origin
    if z is None:
        constant, logits = _simplexes(target, 0, ())

    alive: list[Any] = []
    blocks = _blocks(target, None if z is None else proportions.logits, coefficients, alive)
    callback = _callback(target)
    plan = GibbsPlan(
        k=k,
        n_units=rows.n_units,
        weights=np.pad(rows.weighted(np.ones(rows.n_units)), padding),
        has_copies=int(rows.weights is not None),
        model=model,
        data=data,
        coefficients=coefficients,
        to_scores=spec.fast.m_step.to_scores,
        cells=padded(cells),
        offsets=padded(offsets),
        probs=probs,
        z=padded(z),
        logits=proportions.logits,
        proportions=constant,
        priors=target.priors,
        callback=ctypes.cast(callback, ctypes.c_void_p).value if target.interpreted else 0,
        blocks=[block.address for block in blocks],
        pairs=_pairs(target) if z is None else np.empty((0, 4)),
        owned=_owned(target),
        peaks=_peaks(peaks),
    )
    return Sweeper(target, plan, coef, logits, [*alive, *blocks, callback])


def _blank(struct: Any, **values: Any) -> Any:
    """A struct for a part that the model lacks."""
    empty = {
        n: np.empty((0,) * t.ndim) if hasattr(t, "ndim") else 0
        for n, (_, t) in struct.fields.items()
    }
    return struct(**empty | values)


def _simplexes(
    target: Target, number: int, cells: tuple[Array, ...], skipped: int = 0
) -> tuple[Struct, Array]:
    """The probabilities that are a parameter's `cells`, and the logs of those that are fixed.

    Each component has `skipped` other coefficients before them.
    """
    (parameter, part), terms = target.spec.layout.parts[number], target.terms[number]
    simplex = parameter.constraint
    assert isinstance(simplex, Simplex)
    in_cells: Any = (slice(None), *cells)
    possible, held = simplex.possible, simplex.held[in_cells]
    positions = np.zeros(possible.shape, dtype=int)
    gaps = skipped * np.arange(1, len(held) + 1).repeat(held[0].size)
    positions[in_cells] = (np.arange(held.size) + gaps).reshape(held.shape)
    sizes, index = simplex.n_possible[simplex.n_possible > 0], simplex.index[possible]
    left = np.broadcast_to(1 - simplex.held.sum(axis=-1, keepdims=True), possible.shape)
    # The only prior of probabilities that has a compiled form is the Dirichlet.
    conjugate = len(terms.origin) == len(index)
    simplexes = Simplexes(
        ends=np.cumsum([0, *sizes]),
        places=np.where(index < 0, -1, part.start + index),
        positions=positions[possible],
        log_left=np.log(left[possible]),
        concentrations=terms.column("power") if conjugate else np.ones(len(index)),
        interpreted=number if number in target.interpreted else -1,
    )
    return simplexes, np.log(held.ravel() + 1e-300)


def _blocks(
    target: Target, logits: Linear | None, coefficients: Linear, alive: list[Any]
) -> list[CoordinateBlock]:
    """All the coordinates that are not probabilities, by parameter and by whom they serve."""
    k, parts = target.spec.k, target.spec.layout.parts

    def block(number: int, places: Array, components: Array, slopes: list[Any]) -> CoordinateBlock:
        linears = [as_linear(each, np.zeros(each.shape[0])) for each in slopes]
        terms = target.all_terms.involving(places)
        precision = terms.precision(places)
        of_spheres = terms.precision_of_spheres(places)
        precision += np.diag(_DEFAULT_PRECISION * ((precision + of_spheres).diagonal() == 0))
        alive.extend(linears)
        return CoordinateBlock(
            places=places,
            components=components,
            linears=[linear.address for linear in linears],
            priors=terms.compiled(),
            interpreted=number if number in target.interpreted else -1,
            # The density of a spread is too skewed for Newton's proposal when it has few rows.
            precision=precision if parts[number][0].dims else np.empty((0, 0)),
            of_spheres=of_spheres,
        )

    blocks, first = [], parts[0][1].stop
    if logits is not None and first:
        blocks.append(block(0, np.arange(first), np.empty(0), [_slopes(logits)]))
    if not len(coefficients.low):
        return blocks
    slopes, width = _slopes(coefficients), len(coefficients.origin) // k
    by_component = [slopes[j * width : (j + 1) * width] for j in range(k)]
    serves = np.array([abs(each).sum(axis=0) > 0 for each in by_component]).T
    for number, (parameter, part) in list(enumerate(parts))[1:]:
        if isinstance(parameter.constraint, Simplex):
            continue
        coordinates = np.arange(part.start, part.stop) - first
        for served in np.unique(serves[coordinates], axis=0) if len(coordinates) else ():
            places = coordinates[(serves[coordinates] == served).all(axis=1)]
            components = np.flatnonzero(served)
            slopes_by_component = [by_component[j][:, places] for j in components]
            blocks.append(block(number, first + places, components, slopes_by_component))
    return blocks


def _slopes(linear: Linear) -> Any:
    shape = len(linear.origin), len(linear.low)
    return sparse.csr_array((linear.slopes, linear.places, linear.starts), shape)


def _owned(target: Target) -> Array:
    owned = target.owned
    counts = owned.sum(axis=1, keepdims=True)
    places = np.argsort(~owned, axis=1, kind="stable")[:, : counts.max()]
    return np.where(np.arange(counts.max()) < counts, places, -1)


def _pairs(target: Target) -> Array:
    sets, simplex = target.spec.alike_sets, target.spec.layout.parameters[0].constraint
    assert isinstance(simplex, Simplex)
    # A move trades coordinates one for one, and component 0 may lack an intercept.
    counts = target.owned.sum(axis=1)
    alike = (sets[:, None] == sets) & (counts[:, None] == counts)
    # A spare component may also mimic one without parameters, with which it trades only its share.
    can_trade = alike | (np.minimum.outer(counts, counts) == 0)
    pairs = np.argwhere(np.triu(can_trade & np.outer(simplex.possible, simplex.possible), 1))
    return np.hstack([pairs, simplex.index[pairs]])


def _peaks(peaks: list[Gaussian]) -> Peaks:
    if not peaks:
        return _blank(Peaks)  # type: ignore[no-any-return]
    # Laplace's masses are rough, so every peak gets some of the proposals.
    weights = 0.8 * special.softmax([peak.log_mass for peak in peaks]) + 0.2 / len(peaks)
    return Peaks(
        centres=np.array([peak.centre for peak in peaks]),
        factors=np.vstack([peak.factor for peak in peaks]),
        weights=weights,
        log_constants=np.log(weights) - [peak.log_volume for peak in peaks],
    )


def _callback(target: Target) -> Any:
    size = target.spec.layout.size

    def add(free: Any, gradient: Any, value: Any, _: Any, parameter: int, __: int) -> None:
        state, slopes = (np.ctypeslib.as_array(each, (size,)) for each in (free, gradient))
        value[0] = sum(
            prior.add(state[part], slopes[part])
            for number, (prior, part) in target.interpreted.items()
            if parameter in (number, ALL_PARAMETERS)
        )

    def give_up(_: Any, __: Any, value: Any, *___: Any) -> None:
        value[0] = -np.inf

    return failures.callback(_KERNEL, add, give_up)
