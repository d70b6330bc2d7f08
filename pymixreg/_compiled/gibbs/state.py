"""What a Gibbs chain knows, and the memory that it works in.

An array by unit is padded to a whole number of lanes, and the padding has no weight.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from pymixreg._compiled.em.newton import Linear
from pymixreg._compiled.em.posterior import Priors
from pymixreg._compiled.em.regression_pass import Data, Model
from pymixreg._compiled.gibbs.random import Random
from pymixreg._compiled.toolchain.compiler import Pointer, routine, run_at
from pymixreg._compiled.toolchain.memory import zeros
from pymixreg._compiled.toolchain.structs import (
    IndexMatrix,
    Indices,
    Matrix,
    Struct,
    StructType,
    Vector,
)


class Simplexes(Struct):
    """Sets of probabilities, each of which shares out what the fixed ones leave."""

    ends: Indices
    """The first entry of each set, and then the number of entries."""
    places: Indices
    """Each entry's free coordinate, or -1 for the first of a set, which is its reference."""
    positions: Indices
    """Where each entry lies among the log probabilities, and among their counts."""
    log_left: Vector
    concentrations: Vector
    """Of their Dirichlet prior or, if Python knows the prior, of a proposal."""
    interpreted: int
    """The parameter's number if only Python knows its prior, and else -1."""


class CoordinateBlock(Struct):
    """The coordinates of one parameter that serve the same components, and so move together."""

    places: Indices
    components: Indices
    """Empty for the coefficients of the proportions."""
    linears: Indices
    """The address of a `Linear` from these coordinates to each component's coefficients."""
    priors: Priors
    """The terms in these coordinates."""
    interpreted: int
    precision: Matrix
    """The prior's, for Newton's proposal. If it is empty, the block takes slice steps only."""
    of_spheres: Matrix
    """The further precision of t priors at their centres, which falls in their tails."""


class Peaks(Struct):
    """A mixture of t's, one at each peak of the posterior."""

    centres: Matrix
    factors: Matrix
    """(peak × coordinate, coordinate): lower triangular roots of their scales."""
    weights: Vector
    log_constants: Vector
    """The log of each weight, less that of its volume."""


class GibbsPlan(Struct):
    """The model, which all chains share. With cells alone, it has no kernels."""

    k: int
    n_units: int
    weights: Vector
    has_copies: int
    """Whether any weight is other than 1."""
    model: Model
    data: Data
    coefficients: Linear
    to_scores: int
    """As in `Coefficients`."""
    cells: Matrix
    """The counts, (cell, unit). Their log probabilities end each component's coefficients."""
    offsets: Matrix
    """(component, unit): the part of a log density of cells that is in no parameter."""
    probs: Simplexes
    z: Matrix
    logits: Linear
    proportions: Simplexes
    priors: Priors
    callback: int
    """Python's priors as a kernel that takes (free, gradient, value, value, parameter, 0), or 0."""
    blocks: Indices
    pairs: IndexMatrix
    """Two exchangeable components, and the coordinates of their two proportions."""
    owned: IndexMatrix
    """The coordinates that are each component's alone, and then -1."""
    peaks: Peaks


class Members(Struct):
    """A copy of the rows, in which each component's own lie side by side."""

    firsts: Indices
    lengths: Indices
    rows: Indices
    weights: Vector
    totals: Vector
    """The weight of each component's rows."""
    x: Matrix
    columns: Matrix
    predictors: Matrix
    outputs: Matrix
    """What a kernel writes, and then a row for any use."""


class GibbsChain(Struct):
    plan: GibbsPlan
    random: Random
    free: Vector
    coef: Vector
    logits: Vector
    """The log proportions, or their coefficients."""
    densities: Vector
    responsibilities: Matrix
    """(component, unit): the weighted responsibilities."""
    trial: Matrix
    """The same at a proposed state, or the weighted proportions."""
    counts: Matrix
    """(component, unit): the labels, as the number of a unit's copies that a component holds."""
    sizes: Vector
    scratch: Matrix
    members: Members
    information: Matrix
    precision: Matrix
    loglik: float
    logp: float
    """The log posterior density."""


def _struct_at(struct: type[Struct]) -> Any:
    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return StructType(struct)(types.int64), emit

    return cast


block_at, linear_at = _struct_at(CoordinateBlock), _struct_at(Linear)
ALL_PARAMETERS = -1
"""In place of a parameter's number, it asks for the priors of them all."""


@routine
def interpreted_prior(plan: GibbsPlan, parameter: int, free: Pointer, gradient: Pointer) -> float:
    """Return the log density of priors that only Python knows, and add its gradient."""
    value = zeros(1)
    if plan.callback:
        run_at(plan.callback, (free, gradient, value, value, parameter, 0))
    return value[0]
