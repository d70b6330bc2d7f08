"""De Veaux's (1989) consistent start for two lines in one predictor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pymixreg._arrays import Array, Params, normalise, weighted_quantile
from pymixreg._compiled.em.calls import CompiledStep
from pymixreg._components.regression.components import Regression
from pymixreg._components.regression.distribution import AuxiliaryParameter, Scales
from pymixreg._components.regression.parts import Family
from pymixreg._data.design import Design
from pymixreg._data.rows import Rows
from pymixreg._em.loop import FAILED, Stopping, iterate
from pymixreg._model.specification import Specification
from pymixreg._parameters import defaults
from pymixreg.families._normal import NormalDistribution
from pymixreg.mixing._independent import ConstantMixing

_LEAST_ROWS = 4
"""A bin with fewer cannot show two groups."""
_WITHIN_BIN = Stopping(1e-4, 30, True, True)


@dataclass(frozen=True)
class MomentsStart:
    """De Veaux's start with bins of your own. `start="moments"` chooses them for you.

    Args:
        bins: Three `(low, high)` ranges of the predictor, which include their ends. The outer two
            give two candidate pairs of lines, and the middle one chooses between them.
    """

    bins: Sequence[tuple[float, float]] | None = None

    def __post_init__(self) -> None:
        if self.bins is not None:
            if len(self.bins) != 3 or any(np.shape(each) != (2,) for each in self.bins):
                raise ValueError(f"bins must be three (low, high) pairs, not {self.bins!r}.")
            if not all(low <= high for low, high in self.bins):
                raise ValueError(f"Each of bins must have low <= high, unlike {self.bins!r}.")


@dataclass(frozen=True)
class Bin:
    low: float
    high: float
    centre: float
    means: Array
    """The lower and the upper component's."""
    rows: Array
    weights: Array
    """(component, row of the bin)."""
    lower_share: float
    by_moments: bool


@dataclass(frozen=True)
class Moments:
    bins: tuple[Bin, ...]
    pairs: dict[str, Params]
    """The straight and the crossed pair of lines as (intercept, slope), the chosen one first."""


def obstacle(spec: Specification, rows: Rows) -> str | None:
    """Why the start does not apply, if it does not."""
    family = spec.components
    if not (isinstance(family, Regression) and family.response.least_squares):
        return f"it is for normal or t regressions, not the {family.name} family"
    if len(family.parts) > 1 or family.formulas:
        return "it needs components of one family, each with one sigma"
    if spec.k != 2:
        return f"it is for two lines, and k is {spec.k}"
    if len(family.design.terms) != 2 or family.design.terms[0] != "Intercept":
        return "it needs an intercept and exactly one predictor"
    if family.design.shared.any() or rows.group is not None:
        return "it allows no shared terms and no groups"
    return None


def analyse(
    spec: Specification, rows: Rows, limits: Sequence[tuple[float, float]] | None
) -> Moments:
    if reason := obstacle(spec, rows):
        raise ValueError(f"start='moments' does not apply: {reason}.")
    family = spec.components
    assert isinstance(family, Regression)
    x, y = family.design.on_user_scale(rows.X)[1], family.linked_response(rows)
    weights = rows.weighted(np.ones(len(x)))
    if limits is None:
        # Bins must narrow for the start to be consistent, but slowly, as they then hold fewer rows.
        share = min(0.2 * (rows.total_weight / 100) ** (-1 / 6), 1 / 3)
        levels = [[0, share], [0.5 - share / 2, 0.5 + share / 2], [1 - share, 1]]
        limits = weighted_quantile(x, levels, rows.weights).tolist()
    bins = tuple(_summarise(x, y, weights, low, high) for low, high in sorted(map(tuple, limits)))
    left, middle, right = bins
    if right.centre - left.centre <= 1e-9 * np.ptp(x):
        raise ValueError("start='moments' does not apply: its outer bins hold the same rows.")

    def misfit(pair: Params) -> float:
        return float(np.abs(np.sort(pair["coef"] @ [1, middle.centre]) - middle.means).sum())

    pairs = {"straight": _pair(x, y, bins, [0, 1]), "crossed": _pair(x, y, bins, [1, 0])}
    return Moments(bins, dict(sorted(pairs.items(), key=lambda item: misfit(item[1]))))


def _summarise(x: Array, y: Array, weights: Array, low: float, high: float) -> Bin:
    # The predictor has been through a rotation, so a value at an end may miss it by rounding.
    slack = 1e-9 * np.ptp(x)
    inside = np.flatnonzero((x >= low - slack) & (x <= high + slack))
    values, counts = y[inside], weights[inside]
    if counts.sum() < _LEAST_ROWS or np.ptp(values) == 0:
        raise ValueError(
            f"start='moments' does not apply: the bin from {low:g} to {high:g} needs at least "
            f"{_LEAST_ROWS} rows, whose responses differ."
        )
    share = counts / counts.sum()
    mean = share @ values
    deviation = np.sqrt(share @ (values - mean) ** 2)
    z = (values - mean) / deviation
    solutions = solve_moments(*(share @ z**power for power in range(2, 6)))
    proportions, means, variances = max(
        solutions or [_split(z, share)], key=lambda solution: share @ _e_step(z, *solution)[0]
    )
    members = counts * _e_step(z, *_refine(z, counts, proportions, means, variances))[1]
    centre, means = float(share @ x[inside]), mean + deviation * means
    return Bin(low, high, centre, means, inside, members, proportions[0], bool(solutions))


def _e_step(z: Array, proportions: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    log_constants = np.log(proportions / np.sqrt(variances))[:, None]
    return normalise(log_constants - (z - means[:, None]) ** 2 / (2 * variances[:, None]))


def _split(z: Array, share: Array) -> tuple[Array, Array, Array]:
    """The fallback: cut the sorted values where the two sides' means differ most."""
    order = np.argsort(z)
    below, total = share[order].cumsum()[:-1], (share * z)[order].cumsum()[:-1]
    between = total**2 / (below * (1 - below))
    cut = between.argmax()
    proportions = np.array([below[cut], 1 - below[cut]])
    return (
        proportions,
        total[cut] * np.array([1, -1]) / proportions,
        np.full(2, 1.001 - between[cut]),
    )


@cache
def _two_normals() -> Specification:
    """The mixture within one bin, on the scale of its standardised values."""
    sigma = AuxiliaryParameter(
        "sigma", 1.0, defaults.normal, bounds=(0.01, np.inf), width_power=1.0
    )
    family = Family(NormalDistribution(), Scales(np.zeros(1), 1.0, (sigma,)))
    design = Design(None, ("Intercept",), np.zeros(1, bool), np.eye(1))  # type: ignore[arg-type]
    return Specification(Regression(2, (family, family), design, ()), ConstantMixing(2))


def _refine(
    z: Array, counts: Array, proportions: Array, means: Array, variances: Array
) -> tuple[Array, Array, Array]:
    """EM within one bin, whose responsibilities weight the adjusted variances."""
    engine = _two_normals().engine(Rows(z, np.ones((1, len(z))), weights=counts))
    state = np.array([np.log(proportions[1] / proportions[0]), *means, *np.log(variances) / 2])
    state, _, status = iterate(CompiledStep(engine), state, _WITHIN_BIN)
    if status == FAILED:
        return proportions, means, variances
    order = np.argsort(state[1:3])
    return np.exp([0, state[0]])[order], state[1:3][order], np.exp(2 * state[3:])[order]


def _pair(x: Array, y: Array, bins: tuple[Bin, ...], partner: list[int]) -> Params:
    """Join the outer bins' means. The variances are about the lines (his equation 2.4)."""
    left, _, right = bins
    slopes = (right.means[partner] - left.means) / (right.centre - left.centre)
    coef = np.stack([left.means - slopes * left.centre, slopes], axis=1)
    squares, counts, proportions = np.zeros(2), np.zeros(2), np.zeros(2)
    for one_bin in bins:
        side = (coef @ [1, one_bin.centre]).argsort().argsort()
        residuals = y[one_bin.rows] - coef[:, :1] - coef[:, 1:] * x[one_bin.rows]
        squares += (one_bin.weights[side] * residuals**2).sum(axis=1)
        counts += one_bin.weights[side].sum(axis=1)
        proportions += np.array([one_bin.lower_share, 1 - one_bin.lower_share])[side] / len(bins)
    return {"proportions": proportions, "coef": coef, "sigma": np.sqrt(squares / counts)}


def states(spec: Specification, moments: Moments) -> Array:
    layout = spec.layout
    pooled, coef = layout.unpack(np.zeros(layout.size)), layout.by_name["coef"]
    pairings = [
        pooled | pair | {"coef": coef.from_user(pair["coef"])} for pair in moments.pairs.values()
    ]
    return np.array([layout.pack(spec.components.admissible(params)) for params in pairings])


def solve_moments(m2: float, m3: float, m4: float, m5: float) -> list[tuple[Array, Array, Array]]:
    """Pearson's method: every mixture of two normals with mean 0 and these central moments.

    Each is its proportions, means and variances. The product of the two means is a negative root of
    Pearson's nonic (Cohen, 1967).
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
