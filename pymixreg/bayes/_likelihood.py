"""A mixture's log-likelihood as a graph, and its new responses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.raise_op import Assert

from pymixreg._arrays import Array, Params, Tensor
from pymixreg._compat.pytensor import graph_inputs, uncompiled
from pymixreg._components.regression.compiled import RegressionPass, data_columns
from pymixreg._data.rows import OFFSET, Rows
from pymixreg._model.specification import Specification
from pymixreg._parameters.layout import select_draws
from pymixreg.bayes._chain import logliks
from pymixreg.bayes._fused import Form, fused_total, summing_to
from pymixreg.bayes._given import in_range
from pymixreg.bayes._integral import Integral
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.bayes._rows import SOURCES, GraphRows, has_blocks, rows_to_draw
from pymixreg.mixing._contract import Mixing
from pymixreg.mixing._integrated import IntegratedMixing
from pymixreg.mixing._markov import MarkovMixing

_NO_RESPONSES = Assert(
    "The rows that set_data gave this mixture lack responses, so they have no likelihood."
)
_STALE_BLOCKS = Assert(
    "The data of a mixture with random effects or several formulas changed after this function "
    "was compiled. Change them with Mixture.set_data, or compile it again."
)


@singledispatch
def _by_block(
    mixing: Mixing, rows: GraphRows, params: Params, log_density: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Each independent block's log-likelihood, and any weights that are still to be applied."""
    joint = log_density + mixing.log_proportions(rows, params, PYTENSOR)
    return PYTENSOR.logsumexp(joint, 0)[0], rows.weights


@_by_block.register
def _by_sequence(
    mixing: MarkovMixing, rows: GraphRows, params: Params, log_density: Tensor
) -> tuple[Tensor, Tensor | None]:
    return logliks(mixing, rows, params, log_density), rows.step_weights


@_by_block.register
def _as_one_block(
    mixing: IntegratedMixing, rows: GraphRows, params: Params, log_density: Tensor
) -> tuple[Tensor, Tensor | None]:
    return Integral(mixing)(log_density, rows.weighted(pt.ones((rows.n_units,))))[0], None


def _logliks(spec: Specification, rows: GraphRows, params: Params) -> tuple[Tensor, Tensor | None]:
    joint = rows.by_unit(spec.components.log_density(rows, params, PYTENSOR), PYTENSOR)
    if rows.labels is not None:
        joint += rows.log_allowed(spec.k)
    by_block, weights = _by_block(spec.mixing, rows, params, joint)
    if rows.entry is not None:
        by_block -= _logliks(spec, rows.censored_at_entry(PYTENSOR), params)[0]
    return by_block, weights


@dataclass(frozen=True, eq=False)
class LikelihoodGraph:
    """Its methods take the data in the order of `keys`, and then the parameters' values."""

    spec: Specification
    example: Rows
    """One unit, which shows what arrays the rows have."""
    keys: tuple[str, ...]
    checked: frozenset[str]
    """The parameters that the user gave, which may leave their ranges."""
    by_copy: bool
    """Whether a unit with a weight of 3 has three terms, which `loo` leaves out one at a time."""
    has_offset: bool
    """Whether a (component, row) tensor follows the parameters."""

    def _split(self, inputs: Sequence[Tensor]) -> tuple[dict[str, Tensor], Params]:
        names = [*self.spec.layout.by_name, *[OFFSET] * self.has_offset]
        values = dict(zip(names, inputs[len(self.keys) :], strict=True))
        return dict(zip(self.keys, inputs, strict=False)), values

    def working(self, values: Params) -> Params:
        by_name = self.spec.layout.by_name
        return values | {name: by_name[name].from_user(values[name]) for name in by_name}

    def draw(self, rng: np.random.Generator, *inputs: Array) -> Array:
        arrays, values = self._split(inputs)
        params = self.working(values) | select_draws(self.spec.mixing.draw_integrated(rng, 1), 0)
        rows = rows_to_draw(arrays).numbered()
        if self.has_offset and params[OFFSET].shape[1] != rows.n_rows:
            raise ValueError(
                f"The offset is for {params[OFFSET].shape[1]} rows, and the mixture now has "
                f"{rows.n_rows}. Change the offset's own data too, with pm.set_data."
            )
        with np.errstate(over="ignore", divide="ignore"):
            return self.spec.simulate(rows, params, rng)[0].y.T

    def logp(self, y: Tensor, *inputs: Tensor) -> Tensor:
        """One term for each unit or sequence, or one in all if the proportions are integrated."""
        data, values = self._split(inputs)
        # A row always has some response, so the first one tells whether there are any.
        data["y"] = _NO_RESPONSES(y, ~pt.isnan(y[0]).all())
        spec, rows, params = self.spec, GraphRows.from_tensors(data), self.working(values)
        valid = [
            in_range(spec.layout.by_name[name], values[name], PYTENSOR) for name in self._names
        ]
        message = f"{', '.join(self._names)} in range"

        by_block, weights = _logliks(spec, rows, params)
        terms = by_block if weights is None else by_block * weights
        total = self._by_the_pass(data | {"y": y}, rows, params)
        total = terms.sum() if total is None else total
        if self.by_copy and weights is not None:
            terms = by_block[pt.repeat(pt.arange(weights.shape[0]), weights.astype("int64"))]
        if valid:
            terms = check_parameters(terms, *valid, msg=message)
            total = pt.where(pt.all(valid), total, -np.inf)
        return summing_to(terms, total)

    @property
    def _names(self) -> list[str]:
        return sorted(self.checked)

    def _by_the_pass(self, data: Mapping[str, Tensor], rows: GraphRows, params: Params) -> Tensor:
        """The total, if the compiled pass can give it."""
        fast, mixing = self.spec.fast, self.spec.mixing
        logits = mixing.logits(params, PYTENSOR)
        if logits is None or rows.entry is not None or not isinstance(fast, RegressionPass):
            return None
        if fast.has_routines or self.has_offset:
            return None
        components, program = (
            fast.components,
            fast.program(self.example, curvature=False, precomputed=False),
        )
        if any(kernel.is_interpreted for kernel in program.kernels):
            # An exception in such a kernel could not pass through the code that PyTensor compiles.
            return None
        by_unit = [Z := mixing.terms(rows), rows.weights, rows.log_allowed(components.k)]
        if has_blocks(self.spec):
            if (fresh := _freshness(data)) is None:
                return None
            X, columns, starts = (data.get(f"block_{key}") for key in ("X", "columns", "starts"))
            columns, order = _STALE_BLOCKS(columns, fresh), None
        else:
            named, starts, order = data_columns(rows), rows.starts, rows.order
            X = rows.X if rows.W is None else pt.concatenate([rows.X, rows.W])
            if "X" not in data:
                X = pt.zeros((0, rows.n_rows)) if rows.W is None else rows.W
            columns = pt.stack([named[column.operands[0]] for column in program.columns])
            by_unit = [rows.in_pass_order(each) for each in by_unit]
        model, prepared = program.model, data.get("prepared")
        quicker = () if prepared is None else fast.program(self.example, False).kernels
        logits = pt.as_tensor(logits)
        return fused_total(
            Form(program.kernels, tuple(map(tuple, model.predictors.tolist())), quicker),
            [model.predictors, model.derivatives, model.firsts, starts, order],
            [X, columns, *by_unit, prepared],
            components.coefficients(params, PYTENSOR),
            logits[:, None] if Z is None else logits,
        )


def _freshness(data: Mapping[str, Tensor]) -> Tensor:
    """The condition that the blocks are those of the rows, or None if it may not hold now."""
    sources = [pt.atleast_2d(data[k].T if k == "y" else data[k]) for k in SOURCES if k in data]
    if not all(isinstance(each, Constant | SharedVariable) for each in graph_inputs(sources)):
        return None
    now, then = pt.concatenate(sources), data["block_source"]
    with uncompiled():
        holds = np.array_equal(now.eval(), then.eval(), equal_nan=True)
    return (pt.eq(now, then) | (pt.isnan(now) & pt.isnan(then))).all() if holds else None
