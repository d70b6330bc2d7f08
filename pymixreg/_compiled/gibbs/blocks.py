"""Steps for one block of coordinates, given the labels. Neither of them needs tuning."""

import math

from pymixreg._compiled.em.cholesky import factorise, solve_lower, solve_upper
from pymixreg._compiled.gibbs.conditional import conditional
from pymixreg._compiled.gibbs.random import exponential, normal, uniform
from pymixreg._compiled.gibbs.state import CoordinateBlock, GibbsChain
from pymixreg._compiled.toolchain.compiler import Pointer, routine
from pymixreg._compiled.toolchain.memory import at, nowhere, zeros

_FULL_STEPS = 0.8
"""The share of Newton proposals that go the whole way. Shorter ones serve a skewed density."""
_SLICES = 0.2
"""The share of updates by slice sampling, which moves where Newton's proposal is rejected."""
_MOST_SHRINKINGS = 60
"""After so many the slice is narrower than rounding, and the chain stays where it is."""


@routine
def _whiten(precision: Pointer, slope: Pointer, size: int) -> float:
    """Put the Cholesky factor L in place, solve L x = slope, and return log det L."""
    # A proposal need only be a function of the state, so any positive pivot is valid.
    least_pivots, log_determinant = zeros(size), 0.0
    for i in range(size):
        least_pivots[i] = 1e-30
    factorise(precision, size, least_pivots)
    solve_lower(precision, slope, size)
    for i in range(size):
        log_determinant += math.log(precision[i * size + i])
    return log_determinant


@routine
def _newton_step(chain: GibbsChain, block: CoordinateBlock) -> None:
    """Metropolis from the normal distribution that a Newton step implies (Gamerman, 1997).

    Where the block is itself normal, as the coefficients of a normal regression are under a normal
    prior, this is the conjugate draw and is always accepted. Now and then the step is shortened,
    which lets a chain leave a tail from which a whole step would overshoot.
    """
    random, size, free = chain.random, len(block.places), at(chain.free, 0)
    places, factor = at(block.places, 0), at(chain.precision, 0)
    slope, move, before = zeros(size), zeros(size), zeros(size)
    length = 1.0 if uniform(random) < _FULL_STEPS else math.exp(-2 * exponential(random))
    spread = math.sqrt(length * (2 - length))

    log_ratio = -conditional(chain, block, slope)
    log_ratio -= _whiten(factor, slope, size)
    for i in range(size - 1, -1, -1):
        noise = normal(random)
        log_ratio += noise * noise / 2
        move[i] = length * slope[i] + spread * noise
    solve_upper(factor, move, size)
    for i in range(size):
        before[i] = free[places[i]]
        free[places[i]] += move[i]

    log_ratio += conditional(chain, block, slope)
    log_ratio += _whiten(factor, slope, size)
    for j in range(size):
        back = length * slope[j]
        for i in range(j, size):
            back += factor[i * size + j] * move[i]
        log_ratio -= back * back / (2 * spread * spread)
    if not -exponential(random) < log_ratio < math.inf:
        for i in range(size):
            free[places[i]] = before[i]


@routine
def _slice_step(chain: GibbsChain, block: CoordinateBlock) -> None:
    """Slice sampling of one coordinate, by shrinking an interval (Neal, 2003).

    Coordinates have no units, so the rows that bear on one tell its spread. The interval is
    sometimes far wider, for the sake of a wide prior.
    """
    random, n_rows = chain.random, 0.0
    for n in range(len(block.components)):
        n_rows += at(chain.members.totals, at(block.components, n)[0])[0]
    place = at(block.places, int(uniform(random) * len(block.places)))[0]
    value, width = at(chain.free, place), 5 * math.exp(exponential(random) / 2)
    width /= math.sqrt(1 + n_rows)
    start = value[0]
    level = conditional(chain, block, nowhere()) - exponential(random)
    low = start - width * uniform(random)
    high = low + width
    for _ in range(_MOST_SHRINKINGS):
        value[0] = low + (high - low) * uniform(random)
        if conditional(chain, block, nowhere()) > level:
            return
        low, high = (value[0], high) if value[0] < start else (low, value[0])
    value[0] = start


@routine
def update_block(chain: GibbsChain, block: CoordinateBlock) -> None:
    if len(block.precision):
        _newton_step(chain, block)
    if not len(block.precision) or uniform(chain.random) < _SLICES:
        _slice_step(chain, block)
