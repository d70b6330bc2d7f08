"""Normal and multivariate t priors, on independent blocks of coordinates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from pymixreg._arrays import NUMPY, Array, Namespace, Tensor, triangular_factor
from pymixreg._parameters.priors import Conditional, Prior
from pymixreg._parameters.terms import PriorTerms


@dataclass(frozen=True, eq=False)
class EllipticalPrior(Prior):
    """Each block of `whitener @ (free - mean)` is a standard multivariate t, or normal.

    Such a block looks the same in any rotation, so the order of the terms does not matter.
    """

    mean: Array
    whitener: Array
    """A matrix, or just its diagonal."""
    blocks: Array
    """The number of each coordinate's block, from 0."""
    degrees: float
    """Of freedom. Infinity gives the normal."""

    @classmethod
    def spherical(cls, blocks: Array, scale: float, degrees: float = math.inf) -> Self:
        numbers = np.unique(blocks, return_inverse=True)[1]
        return cls(np.zeros(len(blocks)), np.full(len(blocks), 1 / scale), numbers, degrees)

    @property
    def name(self) -> str:
        return "normal" if math.isinf(self.degrees) else f"t({self.degrees:g})"

    @property
    def size(self) -> int:
        return len(self.mean)

    @cached_property
    def _matrix(self) -> Array:
        return np.diag(self.whitener) if self.whitener.ndim == 1 else self.whitener

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self.blocks)

    def log_density(self, free: Tensor, xp: Namespace = NUMPY) -> Tensor:
        diagonal, nu = self.whitener.ndim == 1, self.degrees
        whitened = (
            (free - self.mean) * self.whitener if diagonal else (free - self.mean) @ self.whitener.T
        )
        volume = np.log(self.whitener).sum() if diagonal else np.linalg.slogdet(self.whitener)[1]
        if math.isinf(nu):
            return volume - 0.5 * (whitened.dot(whitened) + self.size * math.log(2 * math.pi))
        powers = (nu + self._sizes) / 2
        volume += (special.gammaln(powers) - math.lgamma(nu / 2)).sum()
        volume -= self.size * math.log(nu * math.pi) / 2
        squares = whitened**2 @ (1.0 * (self.blocks[:, None] == np.arange(len(powers))))
        return volume - xp.log1p(squares / nu).dot(powers)

    def _shape(self) -> PriorTerms:
        slopes = sparse.diags(self.whitener) if self.whitener.ndim == 1 else self.whitener
        order = np.argsort(self.blocks, kind="stable")
        slopes = sparse.csr_array(slopes)[order]
        if math.isinf(self.degrees):
            return PriorTerms.of(slopes, -slopes @ self.mean, inverse=1, square=1)
        slopes, powers = slopes / math.sqrt(self.degrees), (self.degrees + self._sizes) / 2
        return PriorTerms.of_spheres(slopes, -slopes @ self.mean, self._sizes, powers)

    def _stretch(self, rng: np.random.Generator, squares: Array, n_known: int) -> Array:
        """A t is a normal whose scale is drawn too. Some known coordinates tell of that scale."""
        if math.isinf(self.degrees):
            return np.ones(squares.shape)
        return np.sqrt(
            (self.degrees + squares) / rng.chisquare(self.degrees + n_known, squares.shape)
        )

    def _standard(self, rng: np.random.Generator, count: int) -> Array:
        stretches = self._stretch(rng, np.zeros((count, len(self._sizes))), 0)
        return rng.standard_normal((count, self.size)) * stretches[:, self.blocks]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.mean + np.linalg.solve(self._matrix, self._standard(rng, count).T).T

    def given(self, origin: Array, matrix: Array, kept: Array) -> Prior:
        if self.whitener.ndim == 2:
            whitener = self.whitener @ matrix
            mean = np.linalg.lstsq(whitener, self.whitener @ (self.mean - origin), rcond=None)[0]
            return EllipticalPrior(mean, triangular_factor(whitener.T), 0 * kept, self.degrees)
        # Blocks that the restrictions join become one, so that none of them is singled out.
        touches = sparse.csr_array(self.blocks == np.arange(len(self._sizes))[:, None]) @ np.abs(
            matrix
        )
        joined = connected_components(sparse.csr_array(touches.T @ touches), directed=False)[1]
        return replace(self, mean=np.zeros(len(kept)), whitener=self.whitener[kept], blocks=joined)

    def conditional(self, slopes: Array) -> Conditional:
        """A value that involves several blocks conditions the last of them, given the others."""
        whitened = np.linalg.solve(self._matrix.T, slopes.T).T
        involved = np.abs(whitened) > 1e-12 * np.abs(whitened).max(axis=1, keepdims=True)
        last = np.where(involved, self.blocks, -1).max(axis=1)
        factors, steps, log_volume = [(1, self, np.eye(self.size))], [], 0.0
        for block in np.unique(last):
            rows, own = last == block, self.blocks == block
            axes, upper = np.linalg.qr(whitened[np.ix_(rows, own)].T)
            to = axes.T @ self._matrix[own]
            margin = replace(
                self.spherical(np.zeros(len(to)), 1.0, self.degrees), mean=to @ self.mean
            )
            factors.append((-1, margin, to))
            log_volume += np.linalg.slogdet(upper)[1]
            steps.append((rows, own, axes, upper))

        def draw(rng: np.random.Generator, values: Array) -> Array:
            standard, gaps = self._standard(rng, len(values)), values - slopes @ self.mean
            for rows, own, axes, upper in steps:
                left = gaps[:, rows] - standard[:, ~own] @ whitened[np.ix_(rows, ~own)].T
                known = np.linalg.solve(upper.T, left.T).T
                noise = rng.standard_normal((len(values), len(axes)))
                noise *= self._stretch(rng, (known**2).sum(axis=1, keepdims=True), len(upper))
                standard[:, own] = noise + (known - noise @ axes) @ axes.T
            return self.mean + np.linalg.solve(self._matrix, standard.T).T

        return Conditional(list(factors), float(log_volume), draw)
