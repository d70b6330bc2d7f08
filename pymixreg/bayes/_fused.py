"""The compiled pass as a PyTensor Op.

A distribution must give one value a row, while the pass gives only their sum. So the rows are
marked with that sum, and a rewrite swaps it in wherever nothing else of them is used. JAX and
second derivatives cannot use the pass, and get the same kernels as a plain graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_specialize

from pymixreg._arrays import Array, Tensor
from pymixreg._compat.pytensor import Differentiable, ancestors, before_jax, graph_inputs, in_numba
from pymixreg._compiled.em.graph_pass import graph_pass
from pymixreg._compiled.toolchain.compiler import fingerprint
from pymixreg._compiled.toolchain.tracing import (
    CompiledKernel,
    Traced,
    addresses_by_name,
    evaluate,
    expression,
)
from pymixreg.bayes._namespace import PYTENSOR

_TABLES = {"predictors": 2, "derivatives": 2, "firsts": 1, "starts": 1, "order": 1}
_DATA = {"X": 2, "columns": 2, "Z": 2, "weights": 1, "log_allowed": 2, "prepared": 2}
"""The inputs before the parameters, with their dimensions. Most are arguments of `graph_pass`.

`order` brings each group's rows together. `prepared` holds a copy of `columns`, and below it the
terms in them alone, such as log y!, in that order. Those are used as long as the copy is true.
"""


@dataclass(frozen=True)
class Form:
    """What must be known of a pass before there are any values."""

    kernels: tuple[CompiledKernel, ...]
    """One for each component, or one for all."""
    predictors: tuple[tuple[int, int, int | None], ...]
    """As in the table of that name. A count of None stands for all the terms that remain."""
    quicker: tuple[CompiledKernel, ...] = ()
    """The same kernels as they read prepared terms, if there are any."""
    absent: frozenset[str] = frozenset()


def fused_total(
    form: Form, tables: Sequence[Tensor], data: Sequence[Tensor], coef: Tensor, logits: Tensor
) -> Tensor:
    """The log-likelihood by the pass. An array that does not apply is given as None."""
    given = dict(zip(_TABLES | _DATA, (*tables, *data), strict=True))
    absent = frozenset(name for name, values in given.items() if values is None)
    given |= {name: np.empty((0,) * (_TABLES | _DATA)[name]) for name in absent}
    arrays = [
        pt.as_tensor(values).astype("int64" if name in _TABLES else "float64")
        for name, values in given.items()
    ]
    parameters = coef.astype("float64"), logits.astype("float64")
    return FusedPass(replace(form, absent=absent))(*arrays, *parameters)[0]


def summing_to(by_unit: Tensor, total: Tensor) -> Tensor:
    """Say that `total` is a quicker way to the sum of `by_unit`."""
    return _Marked()(by_unit, total)


class _Marked(Differentiable, Op):
    """The identity on its first input."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *arguments: Any) -> Any:
        return [arguments[-1][0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], DisconnectedType()()]


class FusedPass(Differentiable, Op):
    """Gives the log-likelihood, and its gradients in the coefficients and the logits."""

    __props__ = ("form",)

    def __init__(self, form: Form) -> None:
        self.form = form

    def __str__(self) -> str:
        return "FusedPass"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar(), *(each.type() for each in inputs[-2:])])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        *tables, order, X, columns, Z, weights, log_allowed, prepared, coef, logits = inputs
        kernels = self.form.kernels
        if len(order):
            _require_length(order, X, columns)
            X = X.take(order, axis=1)
        if np.array_equal(columns, prepared[: len(columns)]):
            kernels, columns = self.form.quicker, prepared[len(columns) :]
        elif len(order):
            columns = columns.take(order, axis=1)
        addresses = np.resize([kernel.address for kernel in kernels], len(coef))
        arrays = *tables, X, columns, Z, weights, log_allowed, coef, logits
        results = graph_pass()(addresses, *map(np.ascontiguousarray, arrays))
        for output, value in zip(outputs, results, strict=True):
            output[0] = np.asarray(value)

    def infer_shape(self, *arguments: Any) -> Any:
        return [(), *arguments[-1][-2:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * 3] * (len(node.inputs) - 2) + [[True] * 3] * 2

    def backward(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        fixed = [DisconnectedType()() for _ in inputs[:-2]]
        used = [i for i, c in enumerate(cotangents) if not isinstance(c.type, DisconnectedType)]
        if used == [0]:
            return fixed + [cotangents[0] * gradient for gradient in outputs[1:]]
        stand_ins = [each.type() for each in inputs]
        plain = _as_plain_graph(self.form, stand_ins)
        cost = sum((cotangents[i] * plain[i]).sum() for i in used)
        slopes = pytensor.grad(cost, stand_ins[-2:], disconnected_inputs="ignore")
        return fixed + graph_replace(
            slopes, list(zip(stand_ins, inputs, strict=True)), strict=False
        )


def _as_plain_graph(form: Form, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The outputs of `FusedPass`, from inputs that are not computed from one another."""
    *_, starts, order, X, columns, Z, weights, log_allowed, _, coef, logits = inputs
    if "order" not in form.absent:
        X, columns = X[:, order], columns[:, order]

    def by_row(kernel: CompiledKernel, own: Tensor) -> Tensor:
        known: dict[Any, Tensor] = {leaf: columns[i] for i, leaf in enumerate(kernel.columns)}
        for i, (first, term, count) in enumerate(form.predictors):
            slopes, terms = own[:, first:][:, :count], X[term:][:count]
            known[expression("predictor", i)] = slopes @ terms
        for leaf in _constant_coefficients(kernel.outputs[0]):
            known[leaf] = own[:, leaf.operands[0], None]
        blank = pt.zeros((own.shape[0], columns.shape[1]))
        return evaluate(kernel.outputs[0], PYTENSOR, known) + blank

    if len(set(form.kernels)) == 1:
        joint = by_row(form.kernels[0], coef)
    else:
        joint = pt.concatenate([by_row(each, coef[j][None]) for j, each in enumerate(form.kernels)])
    if "starts" not in form.absent:
        group = pt.zeros((columns.shape[1],), "int64")[starts[1:-1]].set(1).cumsum()
        joint = PYTENSOR.sum_groups(joint, group, starts.shape[0] - 1)
    if "log_allowed" not in form.absent:
        joint += log_allowed
    if "Z" in form.absent:
        joint += logits[:, 0, None]
    else:
        joint += (linear := logits @ Z) - PYTENSOR.logsumexp(linear, 0)
    by_unit = PYTENSOR.logsumexp(joint, 0)[0]
    total = (by_unit if "weights" in form.absent else by_unit * weights).sum()
    return [total, *pytensor.grad(total, [coef, logits], disconnected_inputs="ignore")]


def _constant_coefficients(output: Any) -> list[Traced]:
    seen, pending = {}, [output]
    while pending:
        if isinstance(node := pending.pop(), Traced) and node not in seen:
            seen[node] = node.name
            pending += node.operands
    return [node for node, name in seen.items() if name == "coefficient"]


@register_canonicalize("fast_compile")
@node_rewriter([Sum])
def fuse_summed_mixture(fgraph: Any, node: Apply) -> list[Any] | None:
    mark = node.inputs[0].owner
    if mark is None or not isinstance(mark.op, _Marked) or node.outputs[0].ndim:
        return None
    total = mark.inputs[1]
    # The pass has no gradient in the data, so data that are themselves sampled keep the plain path.
    passes = (v.owner for v in ancestors([total]) if v.owner and isinstance(v.owner.op, FusedPass))
    # The tables are whole numbers, and may come from the shapes of the parameters.
    data = graph_inputs([each for own in passes for each in own.inputs[len(_TABLES) : -2]])
    if not all(isinstance(each, Constant | SharedVariable) for each in data):
        return None
    return [total.astype(node.outputs[0].dtype)]


@register_specialize("fast_compile")
@node_rewriter([_Marked])
def drop_mixture_mark(fgraph: Any, node: Apply) -> list[Any]:
    return [node.inputs[0]]


@before_jax
@node_rewriter([FusedPass])
def unfuse_mixture(fgraph: Any, node: Apply) -> list[Any]:
    stand_ins = [each.type() for each in node.inputs]
    pairs = list(zip(stand_ins, node.inputs, strict=True))
    plain = graph_replace(_as_plain_graph(node.op.form, stand_ins), pairs, strict=False)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, plain, strict=True)]


@register_jitable
def _require_length(order: Array, X: Array, columns: Array) -> None:
    if X.shape[1] != len(order) or columns.shape[1] != len(order):
        raise ValueError("The shapes of the mixture's data do not match. Use Mixture.set_data.")


@register_jitable
def _in_order(values: Array, order: Array) -> Array:
    """A plain loop is several times as fast as numba's own indexing."""
    result = np.empty(values.shape)
    for a in range(len(values)):
        for i in range(len(order)):
            result[a, i] = values[a, order[i]]
    return result


@register_jitable
def _is_copied(columns: Array, prepared: Array) -> bool:
    if len(prepared) <= len(columns) or prepared.shape[1] != columns.shape[1]:
        return False
    differences = 0
    for a in range(len(columns)):
        for i in range(columns.shape[1]):
            differences += columns[a, i] != prepared[a, i]
    return differences == 0


@in_numba(FusedPass)
def _fused_pass_in_numba(op: FusedPass) -> tuple[Any, str]:
    """This does what `perform` does."""
    every, count = op.form.kernels + op.form.quicker, len(op.form.kernels)
    addresses, run, dense = addresses_by_name(every), graph_pass(), np.ascontiguousarray

    def fused_pass(
        predictors: Any,
        derivatives: Any,
        firsts: Any,
        starts: Any,
        order: Any,
        X: Any,
        columns: Any,
        Z: Any,
        weights: Any,
        log_allowed: Any,
        prepared: Any,
        coef: Any,
        logits: Any,
    ) -> Any:
        terms, read, is_fresh = dense(X), dense(columns), _is_copied(columns, prepared)
        if len(order):
            _require_length(order, X, columns)
            terms = _in_order(X, order)
        if is_fresh:
            read = dense(prepared[len(columns) :])
        elif len(order):
            read = _in_order(columns, order)
        known, kernels = addresses(), np.empty(len(coef), np.int64)
        for component in range(len(coef)):
            kernels[component] = known[component % count + count * is_fresh]
        tables = dense(predictors), dense(derivatives), dense(firsts), dense(starts)
        data = terms, read, dense(Z), dense(weights), dense(log_allowed)
        value, by_coef, by_logit = run(kernels, *(tables + data + (dense(coef), dense(logits))))
        return np.asarray(value), by_coef, by_logit

    # PyTensor's cache would not otherwise notice a change to the pass.
    return fused_pass, fingerprint(__file__) + "".join(kernel.digest for kernel in every)
