"""Random numbers for compiled code, from a NumPy generator that Python has seeded."""

import math

from pymixreg._compiled.toolchain.compiler import call_at, routine
from pymixreg._compiled.toolchain.structs import Struct

FEW_TRIALS = 12
"""Up to so many trials are quicker to draw one at a time."""


class Random(Struct):
    """The C interface of a NumPy bit generator, which must outlive this."""

    next_double: int
    state: int


@routine
def uniform(random: Random) -> float:
    """From 0, and below 1."""
    return call_at(random.next_double, (random.state,))


@routine
def exponential(random: Random) -> float:
    return -math.log(1 - uniform(random))


@routine
def normal(random: Random) -> float:
    """Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(random) - 1, 2 * uniform(random) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@routine
def log_gamma(random: Random, shape: float) -> float:
    """The log of a gamma variate (Marsaglia and Tsang, 2000). A tiny shape cannot underflow it."""
    offset = -exponential(random) / shape if shape < 1 else 0.0
    d = shape + (shape < 1) - 1 / 3
    while True:
        z = normal(random)
        root = 1 + z / math.sqrt(9 * d)
        if root > 0:
            log_cube = 3 * math.log(root)
            if -exponential(random) < z * z / 2 + d * (1 - root * root * root + log_cube):
                return math.log(d) + log_cube + offset


@routine
def binomial(random: Random, trials: float, chance: float) -> float:
    """Count the uniforms below `chance`, halving many of them by their median (Devroye, 1986)."""
    count = 0.0
    while trials > FEW_TRIALS:
        rank = 1.0 + math.floor(trials / 2)
        above = log_gamma(random, trials + 1 - rank)
        median = 1 / (1 + math.exp(above - log_gamma(random, rank)))
        if median >= chance:
            trials, chance = rank - 1, chance / median
        else:
            count, trials, chance = count + rank, trials - rank, (chance - median) / (1 - median)
    for _ in range(int(trials)):
        count += uniform(random) < chance
    return count
