"""Responses that are known only in part: tobit models, survival times and intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymixreg._arguments import in_days, number_between
from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._components.regression.distribution import Distribution
from pymixreg._data.censoring import ends
from pymixreg._data.columns import LARGEST
from pymixreg._data.request import ENTRY, EVENT, LOWER, UNTIL, UPPER
from pymixreg._data.roles import Observed
from pymixreg._data.table import Table
from pymixreg.families._bins import Bins, FollowUp
from pymixreg.families._intervals import IntervalDistribution
from pymixreg.families._normal import Normal
from pymixreg.families._without_parameters import PointMassDistribution
from pymixreg.families._wrapping import Unobserved, WrapperOptions, with_response


@dataclass(frozen=True)
class Censored(WrapperOptions):
    """A family whose responses may be censored.

    Predictions, bands and effects are of the underlying response, before it is censored. Simulated
    responses are censored at the same bounds. With `event`, each simulated row draws a time of
    censoring from the Kaplan-Meier estimate of those times, whatever its predictors. With `until`,
    responses can be simulated only if the rows have their intervals in common, as binned or
    rounded data do.

    Args:
        family: `"normal"`, `"lognormal"`, `"weibull"`, `"exponential"` or `"loglogistic"`.
        lower: A number or a column. A response at or below it is censored there. It is on the scale
            of the formula's left side, and a column may hold minus infinity for no bound.
        upper: The same, for responses at or above it.
        event: A column that is 0 where the true value lies above the recorded one, and else 1.
        until: A column. The true value lies between the response and it, and is exact if they are
            equal. A missing or infinite `until` leaves the interval open above. A response that is
            missing, or the least that the family allows, leaves it open below. It is on the scale
            of the formula's left side, and goes with none of the other three.
        entry: A column with the time at which each row came under observation, such as the age at
            diagnosis. Each likelihood is divided by the whole mixture's survival at that time, so
            the proportions are those at time 0. It goes with `event`, `upper` or `until`.

    Examples:
        >>> import pymixreg as pmr
        >>> family = pmr.families.Censored("weibull", until="upper")
        >>> months = pmr.datasets.load("cosmesis")
        >>> fit = pmr.Mixture("lower ~ chemo", months, k=1, family=family).fit()
        >>> fit.params["coef"].values.round(2).tolist()
        [[3.89, -0.57]]
    """

    lower: Any = None
    upper: Any = None
    event: Any = None
    until: Any = field(default=None, kw_only=True)
    entry: Any = field(default=None, kw_only=True)

    _wraps = "normal", "lognormal", "weibull", "exponential", "loglogistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (LOWER, UPPER):
            object.__setattr__(self, name, in_days(getattr(self, name)))
        censoring = self._columns.keys() - {ENTRY}
        if not censoring:
            raise ValueError("Censored needs at least one of lower, upper, event and until.")
        if self.entry is not None and self.lower is not None:
            raise ValueError(
                "entry does not go with lower. Give each response that is censored on the left as "
                "an interval, with until=."
            )
        if self.until is not None and len(censoring) > 1:
            raise ValueError(
                "until goes with none of lower, upper and event. For a row that is censored on the "
                "right, leave until missing; for one on the left, leave the response missing."
            )
        for name, value in self._columns.items():
            if name in (EVENT, UNTIL, ENTRY) and not isinstance(value, str):
                raise TypeError(f"{name} must be the name of a column, not {type(value).__name__}.")
            if not isinstance(value, str):
                number_between(name, value, -np.inf, np.inf, "[]")

    @property
    def _columns(self) -> dict[str, Any]:
        given = {LOWER: self.lower, UPPER: self.upper, EVENT: self.event, UNTIL: self.until}
        given[ENTRY] = self.entry
        return {name: value for name, value in given.items() if value is not None}

    @property
    def _bottom(self) -> float | None:
        return None if self.until is None or isinstance(self._inner, Normal) else 0.0

    def _check(self, table: Table) -> None:
        rows = table.rows
        if rows.until is not None:
            table.refuse_rows(np.abs(rows.y) >= LARGEST, "An interval must have a finite end")
            is_reversed = (rows.until < rows.y) & (rows.until > -LARGEST)
            table.refuse_rows(is_reversed, f"until {self.until!r} must not be below the response")
        if rows.lower is not None and rows.upper is not None:
            table.refuse_rows(rows.lower >= rows.upper, "lower must be below upper")
        if rows.event is not None:
            wrong = (rows.event != 0) & (rows.event != 1)
            table.refuse_rows(wrong, f"event {self.event!r} must be 1, or 0 for a censored row")
        self._inner._check(with_response(table, _clipped(NUMPY, Observed.of(rows))))
        if rows.entry is not None:
            self._check_entry(table, rows.entry)

    def _check_entry(self, table: Table, entry: Array) -> None:
        rows, named = table.rows, f"entry {self.entry!r}"
        if not isinstance(self._inner, Normal):
            table.refuse_rows(entry < 0, f"{named} must not be below 0")
        low, high = ends(rows)
        what = "An event" if rows.until is None else "An event, or an interval's upper end,"
        table.refuse_rows(high <= entry, f"{what} must come after {named}")
        table.refuse_rows(np.isinf(high) & (low < entry), f"Censoring must not precede {named}")
        if rows.group is not None:
            table.refuse_rows(
                rows.by_row(rows.by_block(1.0) > 1),
                "entry allows for one spell of each subject, so a group must have one time",
            )

    def _distribution(self, table: Table) -> Distribution:
        rows, inner = table.rows, self._inner._distribution(table)
        if self.until is not None:
            return IntervalDistribution(inner, Bins.of(rows, inner.support[0]))
        if rows.event is None:
            return CensoredDistribution(inner)
        # A row that reached its own bound was not lost to follow-up, whatever its event says.
        y = _clipped(NUMPY, Observed.of(rows))
        lost = (rows.event == 0) & (True if rows.upper is None else y < rows.upper)
        lengths = y if rows.entry is None else y - rows.entry
        return CensoredDistribution(
            inner, FollowUp.of(lengths, lost, rows.frequencies, lengths.max())
        )

    def _examples(self, truth: Mapping[str, Any]) -> Sequence[float]:
        if any(isinstance(value, str) for value in self._columns.values()):
            raise ValueError("With censoring by a column, truth must be a Fit.")
        least = -np.inf if isinstance(self._inner, Normal) else 0.0
        low, high = max(least, -np.inf if self.lower is None else self.lower), self.upper
        high = max(low, 0.0) + 3 if high is None or np.isinf(high) else high
        return np.linspace(high - 3 if np.isinf(low) else low, high, 4)[1:3].tolist()


def _clipped(xp: Namespace, row: Observed) -> Tensor:
    y = row.y if row.lower is None else xp.maximum(row.y, row.lower)
    return y if row.upper is None else xp.minimum(y, row.upper)


def _zero() -> float:
    return 0.0


def _by_side(xp: Namespace, row: Observed, below: Any, exact: Tensor, above: Any) -> Tensor:
    """Choose by how each row is censored. The tails are functions, since few models need both."""
    if row.event is not None:
        exact = xp.where(row.event < 0.5, above(), exact)
    if row.upper is not None:
        exact = xp.where(row.y >= row.upper, above(), exact)
    return exact if row.lower is None else xp.where(row.y <= row.lower, below(), exact)


def _is_censored(xp: Namespace, row: Observed) -> Tensor:
    return _by_side(xp, row, _zero, 1.0 + 0.0 * row.y, _zero) < 0.5


@dataclass(frozen=True)
class CensoredPointMass(PointMassDistribution):
    """A point mass among censored responses. It can have any row whose range holds its value."""

    def _holds(self, xp: Namespace, row: Observed) -> Tensor:
        gap = self.value - _clipped(xp, row)
        exact = xp.where(xp.absolute(gap) > 0, 0.0, 1.0)
        if row.event is not None:
            exact = xp.where(row.event < 0.5, xp.where(gap > 0, 1.0, 0.0), exact)
        if row.until is not None:
            # An interval holds its upper end and not its lower one.
            low, high = xp.minimum(row.y, row.until), xp.maximum(row.y, row.until)
            return (high >= self.value) & (
                (low < self.value) | ((low >= high) & (low <= self.value))
            )
        bounded = replace(row, event=None)
        below, above = (lambda: xp.where(gap > 0, 0.0, 1.0)), (lambda: xp.where(gap < 0, 0.0, 1.0))
        return _by_side(xp, bounded, below, exact, above) > 0.5

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        return xp.where(self._holds(xp, row), 0.0, -np.inf)

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        at, y = self._holds(NUMPY, row), _clipped(NUMPY, row)
        return 1.0 * (~at & (self.value <= y)), 1.0 * at, 1.0 * (~at & (self.value > y))

    def is_exact(self, row: Observed) -> Array:
        return self._holds(NUMPY, row)


@dataclass(frozen=True, eq=False)
class CensoredDistribution(Unobserved):
    follow_up: FollowUp | None = None

    def with_follow_up_ended(self) -> "CensoredDistribution":
        return replace(self, follow_up=self.follow_up and self.follow_up.ended())

    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        y, form = _clipped(xp, row), self._standard.form
        z, exact = self._standard.z(xp, y, *eta), self._standard.log_density(xp, y, *eta)
        return _by_side(
            xp, row, lambda: form.log_cdf(xp, z), exact, lambda: form.log_survival(xp, z)
        )

    def tails_before_entry(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        below, _, above = self.inner.tails(replace(row, y=_clipped(NUMPY, row)), *eta)
        return (
            _by_side(NUMPY, row, _zero, below, lambda: below),
            _by_side(NUMPY, row, lambda: below, 0 * below, lambda: above),
            _by_side(NUMPY, row, lambda: above, above, _zero),
        )

    def recorded(self, rng: np.random.Generator, row: Observed, y: Array) -> dict[str, Array]:
        if self.follow_up is None:
            return {"y": _clipped(NUMPY, replace(row, y=y))}
        lost_at = self.follow_up.draw(rng, len(y)) + (0 if row.entry is None else row.entry)
        seen = _clipped(NUMPY, replace(row, y=np.minimum(y, lost_at)))
        within = True if row.upper is None else y < row.upper
        return {"y": seen, "event": 1.0 * ((y <= lost_at) & within)}

    def is_censored(self, xp: Namespace, row: Observed) -> Tensor:
        return _is_censored(xp, row)

    def is_exact(self, row: Observed) -> Array:
        return ~_is_censored(NUMPY, row)

    def linked(self, row: Observed) -> Array:
        return self.inner.linked(replace(row, y=_clipped(NUMPY, row)))
