"""Finding out by trial what a built-in family states: its range, and what its parameters do."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from pymixreg._arrays import Array
from pymixreg._components.contract import FLOOR

_TRIAL_RESPONSES = np.array([0.3, 0.7, 1.0, 0.0, 2.0, 5.0, -1.3, -0.4, 30.0, 1e3, -1e3])
_MOST_OUTCOMES = 1000
"""A count that can reach this is taken to have no upper limit."""
_LINKED_RANGE = 30.0
"""How far along a log or a logit the likeliest parameter is sought."""
_STEPS_TO_A_PEAK = 52
"""Halvings of that range: one for each bit of a float."""
_FAINT_PULL = 0.002
"""How strongly a typical value is drawn to 0 on its link, so that it cannot run off to a limit."""
_FIRM_PULL = 0.05
"""The same where the data say little of it."""
_ROUGH_FLOOR = 1e-4
"""A narrower density than this, unless it is a mere shift of scale, is spoilt by rounding."""


@dataclass(frozen=True, eq=False)
class ProbedDensity:
    """Its functions take a response, and then each parameter on the scale of its link."""

    log_density: Callable[..., Array]
    scores: Callable[..., Sequence[Array]]
    links: tuple[str, ...]
    discrete: bool

    def _trials(self, y: Array) -> Iterator[tuple[Array, ...]]:
        """Parameters of which some should give each possible response a density that is not 0."""
        size, zero = np.log(np.abs(y) + 1e-300), np.zeros(len(y))
        by_link = {"identity": (zero + 0.5, y), "log": (zero, size, -size), "logit": (zero,)}
        return itertools.product(*(by_link[link] for link in self.links))

    def allows(self, y: Array) -> Array:
        allowed = np.zeros(len(y), dtype=bool)
        for eta in self._trials(y):
            allowed |= np.isfinite(self.log_density(y, *eta))
            if allowed.all():
                break
        return allowed & (y == np.round(y)) if self.discrete else allowed

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least of the real line, its upper half and the unit interval that holds the range."""
        sizes = 10.0 ** np.arange(0 if self.discrete else -6, 9)
        if self.allows(-sizes).any():
            return -np.inf, np.inf
        return 0.0, np.inf if self.allows(1 + sizes).any() else 1.0

    @cached_property
    def greatest(self) -> float:
        if not self.discrete or self.support[0] < 0:
            return np.inf
        last = np.flatnonzero(self.allows(np.arange(_MOST_OUTCOMES + 1.0))).max(initial=0)
        return float(last) if 0 < last < _MOST_OUTCOMES else np.inf

    @cached_property
    def kinked(self) -> tuple[bool, ...]:
        """In which parameters the score jumps. A smooth one changes less as the step shrinks."""
        y = _TRIAL_RESPONSES[self.allows(_TRIAL_RESPONSES)][:6, None]
        centre = [0.5 * (link == "identity") for link in self.links]

        def largest_change(i: int, count: int) -> Array:
            moved = centre[i] + 1e-5 + np.linspace(-3, 3, count)
            eta = [*centre[:i], moved, *centre[i + 1 :]]
            valid = np.isfinite(self.log_density(y, *eta))
            score = np.where(valid, self.scores(y, *eta)[i], np.nan)
            # Third differences, so that a steep but smooth stretch does not hide a jump.
            return np.nan_to_num(np.abs(np.diff(np.arcsinh(score), 3))).max(axis=1)

        pairs = [(largest_change(i, 1001), largest_change(i, 4001)) for i in range(len(centre))]
        return tuple(bool(((fine > 1e-4) & (fine > coarse / 2)).any()) for coarse, fine in pairs)

    def _is_unchanged(self, change: Callable[..., Sequence[Array]], log_ratio: float = 0.0) -> bool:
        """Whether some change of (response, *eta) only divides the density by a constant."""
        y = _TRIAL_RESPONSES[self.allows(_TRIAL_RESPONSES)][:3]
        eta = [np.full(len(y), 0.4 + 0.13 * i) for i in range(len(self.links))]
        before, after = self.log_density(y, *eta), self.log_density(*change(y, *eta))
        return bool(len(y) and np.isfinite(before).all() and np.allclose(before, after + log_ratio))

    @cached_property
    def period(self) -> float:
        """A full turn, if the first parameter is an angle, and else 0."""
        turned = self._is_unchanged(lambda y, first, *others: (y, first + 2 * np.pi, *others))
        return 2 * np.pi if turned else 0.0

    @cached_property
    def _has_location(self) -> bool:
        return self.links[0] == "identity" and all(
            self._is_unchanged(lambda y, first, *others, a=a: (y + a, first + a, *others))
            for a in (0.2, -70.0)
        )

    @cached_property
    def _powers(self) -> Array | None:
        """How the parameters follow the units of the response, if the family has no units itself.

        If the response is multiplied by c, a parameter is multiplied by c to its power in the
        first row, and gains log c times that in the second.
        """
        by_link = {
            "identity": [(0, 0), (1, 0), (0, 1), (-1, 0), (2, 0), (-2, 0)],
            "log": [(0, power) for power in (0, 1, -1, 2, -2)],
            "logit": [(0, 0)],
        }
        choices = itertools.product(*(by_link[link] for link in self.links))
        for powers in map(np.transpose, itertools.islice(choices, 0 if self.discrete else 2000)):

            def rescaled(y: Array, *eta: Array, powers: Array = powers) -> list[Array]:
                return [3 * y, *_in_units(np.transpose(eta), powers, 3.0).T]

            if self._is_unchanged(rescaled, np.log(3)):
                return powers
        return None

    def typical(self, y: Array, shift: Array | float = 0.0) -> Array:
        """Roughly the likeliest parameters for some responses, whose first has a known `shift`.

        They are sought for standardised responses, so that they follow the units and the origin.
        """
        origin, powers = 0.0, self._powers
        if self._has_location:
            origin = float(np.median(y - shift))
            y, shift = y - shift - origin, 0.0
        if powers is None:
            eta = self._likeliest(y, shift)
        else:
            unit = float(np.median(np.abs(y))) or float(np.abs(y).max()) or 1.0
            origin -= (middle := float(np.median(shift)))
            standard = self._likeliest(y / unit, (shift - middle) / unit ** powers[0, 0])
            eta = _in_units(standard, powers, unit)
        eta[0] += origin
        return eta

    def _likeliest(self, y: Array, shift: Array | float) -> Array:
        plain = np.array([link == "identity" for link in self.links])
        anchor, pulls = np.zeros(len(plain)), np.full(len(plain), _FAINT_PULL)

        def cost(eta: Array) -> Array:
            first, *others = eta[..., None]
            value = -self.log_density(y, first + shift, *others).mean(axis=-1)
            distance = np.where(plain, np.arcsinh(eta.T - anchor), eta.T - anchor)
            return np.where(np.isfinite(value), value + distance**2 @ pulls / 2, 1e300)

        starts = np.array([[np.median(each) for each in eta] for eta in self._trials(y)])
        starts[:, 0] -= np.median(shift)
        eta = starts[cost(starts.T).argmin()]
        for _ in range(2):
            # The simplex method stays near its start, away from limits where rounding misleads.
            steps = np.where(plain, self.units(y, eta, shift), 1.0)
            simplex = eta + np.vstack([0 * steps, np.diag(steps)]) / 2
            options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-7}
            eta = optimize.minimize(cost, eta, method="Nelder-Mead", options=options).x
            # What the data determine well is let go, so that it follows their units.
            clear = self.units(y, eta, shift) < np.where(plain, np.abs(eta) / 3, 3.0)
            clear[0] = True
            anchor, pulls = np.where(clear, eta, 0.0), np.where(clear, _FAINT_PULL, _FIRM_PULL)
        return eta

    def units(self, y: Array, eta: Array, shift: Array | float = 0.0) -> Array:
        """How far each parameter must move for one response to show it."""
        scores = np.broadcast_arrays(y, *self.scores(y, eta[0] + shift, *eta[1:]))[1:]
        sizes = np.sqrt(np.mean(np.square(scores), axis=1))
        return 1 / np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def likeliest_first(self, y: Array, eta: Sequence[Array | float] | Array) -> Array:
        """For each response the best first parameter, with the others as given; or else NaN."""
        plain = self.links[0] == "identity"
        reach = 4 * (np.abs(y - eta[0]) + np.abs(eta[0]) + 1) if plain else _LINKED_RANGE + 0 * y
        side = np.where(self.scores(y, *eta)[0] > 0, 1.0, -1.0)
        near, far = 0 * reach, np.full(len(y), np.inf)
        # The distance doubles until the peak is passed, and then the bracket is halved.
        for _ in range(_STEPS_TO_A_PEAK):
            distance = np.where(
                np.isinf(far), (2 * near).clip(reach / 256, reach), (near + far) / 2
            )
            at = y, eta[0] + side * distance, *eta[1:]
            rises = np.isfinite(self.log_density(*at)) & (side * self.scores(*at)[0] > 0)
            near, far = np.where(rises, distance, near), np.where(rises, far, distance)
        return np.where(np.isinf(far), np.nan, eta[0] + side * near)

    def width_power(self, y: float, eta: Array, position: int) -> float:
        """The power of a positive parameter to which the width is proportional, or 0 if none.

        A width shows itself by letting the density of one response rise without limit.
        """
        moved = [np.full(4, each) for each in eta]
        moved[position] += [-7.0, -5.0, 5.0, 7.0]
        responses = np.full(4, y)
        log_densities = self.log_density(
            responses, self.likeliest_first(responses, moved), *moved[1:]
        )
        with np.errstate(invalid="ignore"):
            rates = (
                np.nan_to_num(
                    [log_densities[0] - log_densities[1], log_densities[3] - log_densities[2]],
                    neginf=0,
                )
                / 2
            )
        rate = np.round(2 * rates.max()) / 2
        return float(rate if rates.argmax() == 0 else -rate) if 0 < rate < 10 else 0.0

    def floor(self, y: Array, eta: Array, power: float) -> float:
        """The least width that EM may reach, as a share of the typical one."""
        is_location = np.allclose(self.likeliest_first(y, eta), y, rtol=1e-9, atol=1e-9 * np.ptp(y))
        return FLOOR if is_location and abs(power) == 1 else _ROUGH_FLOOR


def _in_units(eta: Array, powers: Array, factor: float) -> Array:
    """The parameters, along the last axis, that suit a response which is multiplied by a factor."""
    return eta * factor ** powers[0] + powers[1] * np.log(factor)
