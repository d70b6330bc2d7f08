"""The prior of a parameter for some of whose entries the user has given distributions."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymixreg._arrays import Array, Tensor
from pymixreg._compiled.em.posterior import log_prior
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.priors import Conditional, Prior
from pymixreg._parameters.terms import PriorTerms
from pymixreg.bayes import _user_density as density_of
from pymixreg.bayes._namespace import PYTENSOR
from pymixreg.bayes._prior_terms import describe
from pymixreg.bayes._user_density import UserDensity

_CHECKED_DRAWS = 12
"""The draws at which a compiled form is compared with PyMC's density."""


@dataclass(frozen=True, eq=False)
class UserPrior:
    """A density of the parameter's free coordinates."""

    parameter: Parameter
    densities: tuple[UserDensity, ...]
    """Each counts for its own entries. For a covariance matrix they are of its deviations."""
    rest: Prior
    """The prior from which all else has its distribution, given those entries."""
    views: tuple[Array, ...] = ()
    """Linear maps of the coordinates, over which the density is averaged if there are any."""
    eta: float = 1.0
    """Of the LKJ prior of a covariance matrix's correlations."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def is_proper(self) -> bool:
        return all(map(density_of.is_proper, self.densities))

    @property
    def names(self) -> Array:
        """For each entry, what `describe_priors` calls its prior."""
        index, default = self.parameter.constraint.index, f"default {self.rest.name}"
        found = np.full(index.shape, f"{default}, given the named entries", dtype=object)
        for each in self.densities:
            if each.shape != index.shape:
                found[...] = f"LKJ({self.eta:g}), with deviations {each.name}"
            else:
                own = np.isin(index, index.ravel()[np.array(each.distinct)])
                found[own] = each.name + ", from any exchangeable reference class" * bool(
                    self.views
                )
        return found

    @property
    def _link(self) -> str:
        return self.densities[0].link

    @cached_property
    def _linked(self) -> tuple[Array, Array]:
        """On the scale of their link, the entries are `origin + slopes @ free`."""
        # A complex step gives the value and the slopes at once, and loses no digits.
        constraint = self.parameter.constraint
        values = self.parameter.to_user(constraint.value(1e-30j * np.eye(constraint.size)))
        if values.shape[1:] != self.densities[0].shape:
            values = np.sqrt(values.diagonal(axis1=-2, axis2=-1))
        with np.errstate(divide="ignore", invalid="ignore"):
            flat = (values if self._link == "identity" else np.log(values)).reshape(len(values), -1)
        flat = np.where(np.isfinite(flat), flat, 0.0)
        return flat[0].real.copy(), flat.imag.T * 1e30

    @cached_property
    def _named(self) -> Array:
        return np.any([each.distinct for each in self.densities], axis=0)

    @cached_property
    def _conditional(self) -> Conditional:
        slopes = self._linked[1][self._named]
        if self._link == "logit":
            return Conditional([], 0.0, lambda _, values: values)
        if len(slopes) < self.parameter.constraint.size:
            return self.rest.conditional(slopes)
        volume = float(np.linalg.slogdet(slopes)[1])
        return Conditional([], volume, lambda _, values: np.linalg.solve(slopes, values.T).T)

    @cached_property
    def _slopes_by_view(self) -> list[Array]:
        slopes = self._linked[1]
        return [slopes @ each for each in self.views] or [slopes]

    def _states(self, rng: np.random.Generator, drawn: list[Array]) -> Array:
        """The coordinates at which the entries have values that each density has drawn."""
        parameter, count = self.parameter, len(drawn[0])
        values = np.zeros((count, len(self._named)))
        for density, own in zip(self.densities, drawn, strict=True):
            if self._link != "identity":
                # A sparse Dirichlet or a vague gamma draws exact zeros, which have no logarithm.
                least = 1e-12 * own.max(axis=-1, keepdims=True) * (self._link == "logit")
                own = np.maximum(own, least + 1e-100)
            values = np.where(density.distinct, own.reshape(count, -1), values)
        if self._link == "logit":
            return parameter.constraint.free(values.reshape(drawn[0].shape))
        named = values[:, self._named]
        linked = named if self._link == "identity" else np.log(named)
        states = self._conditional.draw(rng, linked - self._linked[0][self._named])
        if not self.views:
            return states
        # Each view is its own inverse.
        return np.einsum(
            "dij,dj->di", np.array(self.views)[rng.integers(len(self.views), size=count)], states
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        try:
            return self._states(rng, [each.draw(rng, count) for each in self.densities])
        except NotImplementedError as error:
            raise ValueError(
                f"PyMC cannot draw from the prior of {self.parameter.name!r}. Use a proper one."
            ) from error

    @cached_property
    def typical_states(self) -> Array:
        with np.errstate(all="ignore"):
            values = list(map(density_of.typical_values, self.densities))
            return self._states(np.random.default_rng(0), values)

    def graph(self, free: Tensor) -> Tensor:
        """The log density, in PyTensor."""
        by_view = [
            sum(
                density_of.on_link(each, self._linked[0] + slopes @ free) for each in self.densities
            )
            for slopes in self._slopes_by_view
        ]
        mean = (
            pt.logsumexp(pt.stack(by_view)) - math.log(len(by_view)) if self.views else by_view[0]
        )
        return mean + self._conditional.log_density(free, PYTENSOR)

    def add(self, free: Array, gradient: Array) -> float:
        """Return the log density as PyMC computes it, and add its gradient in place."""
        values, gradients = [], []
        for slopes in self._slopes_by_view:
            linked = self._linked[0] + slopes @ free
            found = [density_of.value_and_slope(each, linked) for each in self.densities]
            values.append(sum(value for value, _ in found))
            gradients.append(sum(slope for _, slope in found) @ slopes)
        if not max(values) > -np.inf:
            return -np.inf
        total = np.logaddexp.reduce(values)
        gradient += np.exp(values - total) @ np.nan_to_num(gradients)
        rest = log_prior(self._compiled_rest, np.ascontiguousarray(free), gradient)
        return float(total - math.log(len(values)) + rest)

    @cached_property
    def _compiled_rest(self) -> Any:
        return self._conditional.terms(self.parameter.constraint.size).compiled()

    def _by_the_interpreter(self, state: Array) -> float:
        """The log density without the rest, with nothing to compile."""
        by_view = []
        for slopes in self._slopes_by_view:
            linked = (self._linked[0] + slopes @ state).reshape(self.densities[0].shape)
            if self._link == "logit":
                linked = special.log_softmax(linked, axis=-1)
            values = linked if self._link == "identity" else np.exp(linked)
            stretch = 0.0 if self._link == "identity" else linked.ravel()[self._named].sum()
            by_view.append(stretch + sum(each.evaluate(values).sum() for each in self.densities))
        return float(np.logaddexp.reduce(by_view) - math.log(len(by_view)))

    @cached_property
    def terms(self) -> PriorTerms | None:
        """The compiled form, if the distributions are known ones and PyMC agrees with our copy."""
        described = [(each, describe(each.distribution)) for each in self.densities]
        if any(found is None for _, found in described):
            return None
        by_view = [
            PriorTerms.added(
                [self._tabulate(each, slopes, *found) for each, found in described if found]
            )
            for slopes in self._slopes_by_view
        ]
        terms = PriorTerms.mixed(by_view) if self.views else by_view[0]
        states = self.typical_states[:_CHECKED_DRAWS]
        with np.errstate(all="ignore"):
            expected = list(map(self._by_the_interpreter, states))
            best = int(np.argmax(np.nan_to_num(expected, nan=-np.inf)))
            terms = terms.through(states[best], expected[best])
            agrees = np.allclose(terms.log_densities(states), expected, rtol=1e-7, atol=1e-7)
        if not (agrees and np.isfinite(expected[best])):
            return None
        return PriorTerms.added([terms, self._conditional.terms(states.shape[1])])

    def _tabulate(
        self, density: UserDensity, slopes: Array, columns: dict[str, Any], whitener: Array | None
    ) -> PriorTerms:
        origin, shape, link = self._linked[0], density.shape, density.link
        if whitener is not None:
            origin = (whitener @ origin.reshape(*shape, 1)).ravel()
            slopes = (whitener @ slopes.reshape(*shape, -1)).reshape(slopes.shape)
        if link != "identity":
            # The Jacobian of a logarithm is one more power.
            columns = columns | {"is_log": 1, "power": columns.get("power", 0) + 1}
        kept = np.array(density.distinct)
        columns = {name: np.broadcast_to(v, shape).ravel()[kept] for name, v in columns.items()}
        simplexes = [shape[-1]] * (len(kept) // shape[-1]) if link == "logit" else []
        return PriorTerms.of(slopes[kept], origin[kept], simplexes, **columns)
