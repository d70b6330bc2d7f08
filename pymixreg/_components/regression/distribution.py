"""What the distribution of a regression's response must provide.

The contract is private, so that it can still change. docs/architecture.md shows how to meet it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor
from pymixreg._compiled.toolchain.differentiation import gradient_and_hessian
from pymixreg._compiled.toolchain.tracing import TRACING, evaluate, expression
from pymixreg._data.roles import Observed
from pymixreg._data.rows import Rows
from pymixreg._parameters.links import LOG, Link, link_for
from pymixreg._parameters.priors import Prior


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of one response's log density in the values `eta`."""

    scores: Sequence[Tensor]
    curvatures: Mapping[tuple[int, int], Tensor]
    """Minus the second derivatives, by the pair of values with the later one first.

    They only steer the M-step, so a closed form may give their expectations, and leave pairs out.
    """


@dataclass(frozen=True)
class AuxiliaryParameter:
    """A parameter of a distribution, other than the first, which is always `coef`."""

    name: str
    typical: Any
    """The value from which EM starts. The free coordinate is its distance from here on the link."""
    prior: Callable[[int], Prior]
    """The default prior of so many free coordinates."""
    link: Link = LOG
    bounds: tuple[float, float] | None = None
    """The range that EM keeps to, if it is narrower than that of the link."""
    width_power: float = 0.0
    """The power of this parameter to which the distribution's width is proportional, if any.

    It is 1 for sigma, and -0.5 for a precision. A component has collapsed when its width reaches
    the floor that the bounds set, which for a negative power is at the upper bound.
    """
    floor_slack: float = 1.0
    """How far above its floor a collapsed width may stop, as a share of the floor.

    The error of a line is about `FLOOR` of the spread, and holds up the width about it by as much.
    So a higher floor needs less slack, and must have less, since real widths come near it.
    """
    fixed: float | None = None
    unit: Any = 1.0
    """How far one free coordinate moves it on the link's scale, unless that is a log or a logit."""
    labels: tuple[str, tuple[str, ...]] | None = None
    """For a vector, its dimension and the names along that. Each entry is then one `eta`."""
    pooled: bool = False
    """Whether only its average over the components shows in single rows with equal proportions."""
    may_stall: bool = False
    """Whether EM may stop short in it even with known classes, as at a skewness of zero."""
    limit: str | None = None
    """What it means when the estimate ends at the upper bound, to follow "Component 1 is"."""


@dataclass(frozen=True, eq=False)
class Scales:
    """Where a distribution's parameters lie for some data. Starts and priors follow from it."""

    centre: Array
    """The working coefficients of one regression through all the rows."""
    scale: float = 1.0
    """How far the rows lie from that regression, on the scale of the linear predictor."""
    auxiliaries: tuple[AuxiliaryParameter, ...] = field(default=())


@dataclass(frozen=True)
class Distribution(ABC):
    """The distribution of one response. It knows nothing of designs, components or EM.

    Its methods take `eta`: the linear predictor, followed by each auxiliary parameter on its
    link. These broadcast against the rows. The link of the mean is whatever the methods apply to
    `eta[0]`. If they exponentiate it, `mean` and `draw` must clip it, since draws from the prior
    can lie very far out.

    Methods that take `xp` also run in PyTensor and are compiled. So they use `xp.where` in place
    of `if`, and only arithmetic, comparisons, whole or half powers, and these functions of `xp`:
    exp, expm1, log, log1p, sqrt, absolute, maximum, minimum, softplus, expit, gammaln and log_ndtr.
    NumPy's own functions do not take a traced value.
    """

    name: ClassVar[str]
    discrete: ClassVar[bool] = False
    least_squares: ClassVar[bool] = False
    """Whether the M-step is weighted least squares, with sigma as the first auxiliary."""
    expects_far_values: ClassVar[bool] = False
    """Whether a response very far from the others is no sign of an error in the data."""
    has_parameters: ClassVar[bool] = True
    has_mean: ClassVar[bool] = True
    """If not, predictions leave its components out, and `mean` gives zero."""
    infinite_mean_if: ClassVar[str] = ""
    """What makes `mean` infinite, if some values of the parameters do."""
    smooth: ClassVar[bool] = True
    """Whether the log density has no kink in its parameters, as the Laplace has at its centre."""
    support: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    """The range of the mean. A continuous response lies strictly inside it."""

    def __init_subclass__(cls) -> None:
        def owner(method: str) -> type:
            return next(base for base in cls.__mro__ if method in vars(base))

        if ABC in cls.__bases__:
            return
        missing = [each for each in Distribution.__abstractmethods__ if owner(each) is Distribution]
        missing = sorted(missing) if hasattr(cls, "name") else [*sorted(missing), "name"]
        if missing:
            raise TypeError(f"The distribution {cls.__name__} must define {', '.join(missing)}.")
        # The shortcuts of a parent do not hold for another density.
        for shortcut in ("derivatives", "least_squares"):
            if "log_density" in vars(cls) and shortcut not in vars(cls):
                setattr(cls, shortcut, getattr(Distribution, shortcut))

    @abstractmethod
    def log_density(self, xp: Namespace, row: Observed, *eta: Tensor) -> Tensor:
        """The log density, with every constant. Bracket the terms in y alone, to be found once."""

    def derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        """Of traced values. They follow from `log_density`, unless a closed form is much faster."""
        scores, hessian = gradient_and_hessian(self.log_density(xp, row, *eta), eta)
        return Derivatives(scores, {pair: -entry for pair, entry in hessian.items()})

    def exact_derivatives(self, xp: Namespace, row: Observed, *eta: Tensor) -> Derivatives:
        """With every curvature as it is, which an integral over random effects needs."""
        return Distribution.derivatives(self, xp, row, *eta)

    def derivatives_at(self, row: Observed, *eta: Array) -> Derivatives:
        """The same for arrays."""
        arrays = {name: values for name, values in vars(row).items() if values is not None}
        columns = {name: expression("data", name) for name in arrays}
        variables = [expression("predictor", i) for i in range(len(eta))]
        traced = self.derivatives(TRACING, Observed(**columns), *variables)
        known = dict(zip([*columns.values(), *variables], [*arrays.values(), *eta], strict=True))
        # Both branches of a `where` are computed, and the one that is not taken may be undefined.
        with np.errstate(all="ignore"):
            return Derivatives(
                [evaluate(score, NUMPY, known) for score in traced.scores],
                {pair: evaluate(entry, NUMPY, known) for pair, entry in traced.curvatures.items()},
            )

    @abstractmethod
    def mean(self, *eta: Array) -> Array:
        """What predictions and bands show."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, row: Observed, *eta: Array) -> Array: ...

    @abstractmethod
    def in_scipy(self, row: Observed, *eta: Array) -> Any:
        """The same distribution from `scipy.stats`, for residuals and the expected information.

        If there is none, return None, and define `tails` and `variance`.
        """

    @abstractmethod
    def linked(self, row: Observed) -> Array:
        """Each response on the scale of the linear predictor, roughly. Starts are built on it."""

    @abstractmethod
    def scales(self, rows: Rows, linked: Array) -> Scales:
        """Measure the data, and declare the parameters after the first, in the order of `eta`.

        `linked` is from the method of that name, less any offset.

        With no further parameter, return `Scales(project(rows, linked))`. With a sigma, return
        `location_and_sigma(rows, linked)`. For a shape like the gamma's, add `relative_precision`
        as an auxiliary, and multiply its `typical` and `bounds` by a typical y if it has y's units.
        """

    def tails(self, row: Observed, *eta: Array) -> tuple[Array, Array, Array]:
        """The probabilities of a response below this one, of this one, and of one above it."""
        known = self.in_scipy(row, *eta)
        below = known.cdf(row.y - 1 if self.discrete else row.y)
        at = known.pmf(row.y) if self.discrete else np.zeros_like(below)
        return below, at, self.above(row, *eta)

    def above(self, row: Observed, *eta: Array) -> Array:
        """The last of the `tails`, which is all that a survival curve needs."""
        known = self.in_scipy(row, *eta)
        return self.tails(row, *eta)[2] if known is None else known.sf(row.y)

    def expected(self, row: Observed, *eta: Array) -> Array:
        """The mean of a response, given what its row holds, such as its trials."""
        return self.mean(*eta) * (1 if row.trials is None else row.trials)

    def variance(self, row: Observed, *eta: Array) -> Array:
        return self.in_scipy(row, *eta).var()

    def spread(self, row: Observed, *eta: Array) -> Array:
        """What a standardised residual is divided by."""
        return np.sqrt(self.variance(row, *eta))

    def prediction(self, *eta: Array) -> Array:
        """What `predict` gives. Any columns are a further axis before the rows."""
        return self.mean(*eta)

    def recorded(self, rng: np.random.Generator, row: Observed, y: Array) -> dict[str, Array]:
        """What the data would hold of some drawn responses, by the fields of `Observed`."""
        return {"y": y}

    @property
    def link_name(self) -> str:
        """That of the linear predictor, which is the usual one for the range of the mean."""
        return link_for(*self.support).name

    @property
    def atoms(self) -> tuple[float, ...]:
        """The values at which a distribution that is not discrete has a probability."""
        return ()

    @property
    def period(self) -> float:
        """By how much the linear predictor can move and change nothing, if it is an angle."""
        return 0.0

    @property
    def in_place_of_mean(self) -> str | None:
        """The parameter that `mean` gives instead, if the mean is not known."""
        return None

    def is_exact(self, row: Observed) -> Array:
        """Which responses are values of the distribution's own."""
        return np.ones(len(row.y), dtype=bool)

    def tells_width(self, row: Observed) -> Array:
        """Which responses tell of the distribution's width. One beyond a bound hardly does."""
        return self.is_exact(row)

    @property
    def can_record(self) -> bool:
        """Whether the data give `recorded` a rule."""
        return True

    def is_censored(self, xp: Namespace, row: Observed) -> Tensor:
        """Which responses stand for a range of values, or None if none can."""
        return None

    def greatest(self, row: Observed) -> Tensor:
        """The greatest count that a response can be. Few outcomes identify few components."""
        return np.inf

    def repeats(self, row: Observed) -> Tensor:
        """How many independent outcomes a response with a greatest count is the sum of."""
        return self.greatest(row)
