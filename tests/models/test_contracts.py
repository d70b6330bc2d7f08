"""A mixing whose labels are dependent needs nothing beyond the contract."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import lines, maximum, numerical_hessian, sample
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._arrays import draw_labels, normalise
from pymixreg._parameters.layout import Parameter
from pymixreg._parameters.priors import DirichletPrior
from pymixreg._parameters.simplex import Simplex
from pymixreg.mixing._contract import LabelPosterior, Mixing, MixingOptions

STAY = 0.8


class Sticky(MixingOptions):
    """Rows come in pairs. The second keeps the first one's label, or else draws its own."""

    def _bind(self, table, k):
        if table.rows.weights is not None:
            raise ValueError("Sticky takes no weights.")
        return StickyMixing(k)


@dataclass(frozen=True, eq=False)
class PairPosterior(LabelPosterior):
    fresh: np.ndarray
    """How often each label is expected to have been drawn, and not kept."""
    stays: np.ndarray
    """The probability that each pair kept its label."""
    if_kept: np.ndarray
    if_alone: np.ndarray

    def sums(self):
        return {"members": self.fresh}

    def draw(self, rng):
        stays = np.repeat(rng.random(self.by_block.shape) < self.stays, 2)
        together = np.repeat(draw_labels(self.if_kept, rng), 2)
        labels = np.where(stays, together, draw_labels(self.if_alone, rng))
        return np.eye(len(self.fresh))[labels].T


class StickyMixing(Mixing):
    name = "sticky"

    def describe(self):
        simplex = Simplex.over(np.ones(self.k, dtype=bool))
        return (Parameter("proportions", (), simplex, DirichletPrior(simplex, 2.0)),)

    def start(self, proportions):
        return {"proportions": proportions}

    def infer(self, rows, params, log_density):
        joint = log_density + self.log_proportions(rows, params)
        # An odd row at the end, as in a sample of the rows, is paired with itself.
        first, second = (np.arange(i, rows.n_rows + i, 2).clip(max=rows.n_rows - 1) for i in (0, 1))
        kept, if_kept = normalise(joint[..., first] + log_density[..., second])
        alone, if_alone = normalise(joint)
        ways = [np.log(STAY) + kept, np.log1p(-STAY) + alone[..., first] + alone[..., second]]
        by_pair = np.logaddexp(*ways)
        stays = np.exp(ways[0] - by_pair)[..., None, :]
        together = np.repeat(stays * if_kept, 2, -1)[..., : rows.n_rows]
        apart = np.repeat(1 - stays, 2, -1)[..., : rows.n_rows] * if_alone
        fresh = (together / 2 + apart).sum(axis=-1)
        return PairPosterior(
            by_pair.sum(axis=-1),
            by_pair,
            together + apart,
            fresh,
            stays[..., 0, :],
            if_kept,
            if_alone,
        )

    def maximise(self, params, sums):
        return {"proportions": sums["members"] / sums["members"].sum()}

    def gradient(self, params, sums):
        return {"proportions": sums["members"] / params["proportions"]}

    def draw(self, rows, params, rng):
        labels = draw_labels(np.tile(params["proportions"][:, None], rows.n_rows), rng)
        labels[1::2] = np.where(rng.random(rows.n_rows // 2) < STAY, labels[::2], labels[1::2])
        return labels


@pytest.fixture(scope="module")
def model():
    rng, data = np.random.default_rng(1), lines(400)
    label = data["label"].to_numpy().copy()
    label[1::2] = np.where(rng.random(200) < STAY, label[::2], label[1::2])
    return pmr.Mixture("y ~ 1", {"y": rng.normal(3 * label)}, mixing=Sticky())


def log_joint(y, v):
    """(first label, second label, pair), at a proportion, two means and two sigmas."""
    p, densities = np.array([v[0], 1 - v[0]]), stats.norm.logpdf(y, v[1:3, None], v[3:, None])
    return np.reshape(
        [
            np.log(p[i] * (STAY * (i == j) + (1 - STAY) * p[j]))
            + densities[i, ::2]
            + densities[j, 1::2]
            for i, j in itertools.product(range(2), repeat=2)
        ],
        (2, 2, -1),
    )


def test_dependent_labels_give_the_maximum_the_errors_and_the_responsibilities(model):
    fit, y = model.fit(), model._problem.table.rows.y
    at = fit.summary()["estimate"].to_numpy()[[0, 2, 3, 4, 5]]

    def loglik(v):
        return special.logsumexp(log_joint(y, v), axis=(0, 1)).sum()

    assert fit.loglik == pytest.approx(maximum(loglik, at)[0], abs=1e-6)
    covariance = np.linalg.inv(-numerical_hessian(loglik, at, np.full(5, 1e-4)))
    assert_allclose(fit.summary()["sd"].iloc[1:], np.sqrt(covariance.diagonal()), rtol=1e-3)
    pairs = special.softmax(log_joint(y, at), axis=(0, 1))
    assert_allclose(fit.responsibilities().iloc[::2].T, pairs.sum(axis=1), atol=1e-9)


@pytest.mark.slow
def test_dependent_labels_can_be_sampled_and_simulated(model):
    fit, posterior = model.fit().summary(), sample(model).summary()
    assert (np.abs(posterior["estimate"] - fit["estimate"]) < fit["sd"]).all()
    replicates = model.fit().bootstrap(100, "parametric", random_seed=0, cores=1).summary()
    # The relative error of a deviation from 100 replicates is 7%.
    assert_allclose(replicates["sd"], fit["sd"], rtol=4 * 0.07)


def test_drawn_labels_have_the_responsibilities_for_their_mean(model):
    problem, rng = model._problem, np.random.default_rng(0)
    params = problem.spec.layout.unpack(model.fit()._estimate.solution.best.free)
    labels = problem.spec.infer(problem.table.rows, params)
    drawn = np.mean([labels.draw(rng) for _ in range(2500)], axis=0)
    assert_allclose(drawn, labels.responsibilities, atol=4.5 * 0.5 / 2500**0.5)


def test_what_needs_independent_labels_is_refused(model):
    fit = model.fit()
    for call in (fit.bootstrap, lambda: fit.summary(kind="sandwich"), model.to_pymc):
        with pytest.raises(ValueError, match="those of sticky proportions are not"):
            call()
