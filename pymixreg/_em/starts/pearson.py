"""Pearson's method of moments for a mixture of two normals."""

import numpy as np

from pymixreg._arrays import Array


def solve_moments(m2: float, m3: float, m4: float, m5: float) -> list[tuple[Array, Array, Array]]:
    """Every mixture with mean 0 and these central moments: proportions, means and variances.

    The product of the two means is a negative root of Pearson's nonic (Cohen, 1967).
    """
    k4, k5 = m4 - 3 * m2**2, m5 - 10 * m2 * m3
    nonic = [
        24,
        0,
        84 * k4,
        36 * m3**2,
        90 * k4**2 + 72 * k5 * m3,
        444 * k4 * m3**2 - 18 * k5**2,
        288 * m3**4 - 108 * m3 * k4 * k5 + 27 * k4**3,
        -(63 * k4**2 + 72 * m3 * k5) * m3**2,
        -96 * m3**4 * k4,
        -24 * m3**6,
    ]
    solutions = []
    for root in np.roots(nonic):
        product = root.real
        divisor = product * (2 * product**3 + 3 * k4 * product + 4 * m3**2)
        if abs(root.imag) > 1e-7 * m2 or product >= 0 or divisor == 0:
            continue
        dividend = -8 * m3 * product**3 + 3 * k5 * product**2 + 6 * m3 * k4 * product + 2 * m3**3
        total = dividend / divisor
        means = total / 2 + np.array([-1, 1]) * np.sqrt(total**2 / 4 - product)
        variances = means * (2 * total - m3 / product) / 3 + m2 - means**2
        if (variances > 0).all():
            solutions.append((np.abs(means[::-1]) / np.ptp(means), means, variances))
    return solutions
