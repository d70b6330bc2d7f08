"""Components that are nearly alike are never blended, and a few draws never dominate a mean."""

import numpy as np
import pymc as pm
import pytest
from helpers import doubts_allowed, sample
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._api.sampling import chosen_priors
from pymixreg._inference.centres import centres
from pymixreg._parameters.simplex import Simplex

FAITHFUL = pmr.datasets.load("faithful")


def levels(k):
    """Flat levels at 0, 6, 12 and so on, and the mean of each one's rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    label = (np.outer(x, np.linspace(-0.5, 0.5, k)) + rng.gumbel(size=(300, k))).argmax(axis=1)
    y = rng.normal(6 * label)
    return {"x": x, "y": y}, np.array([y[label == j].mean() for j in range(k)])


def intercepts(posterior):
    return np.sort(posterior.summary().filter(regex=r"^coef.*Intercept", axis=0)["estimate"])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
@pytest.mark.parametrize(
    ("options", "priors"),
    [
        ({"family": ["normal", "t"]}, None),
        ({"fixed": {"coef[0, x]": 0}}, None),
        ({}, {"coef": pm.Normal.dist([[0], [6]], 10)}),
    ],
    ids=["families", "fixed", "priors"],
)
def test_what_is_by_component_is_of_one_arrangement(options, priors, sampler, tmp_path):
    data, means = levels(2)
    model = pmr.Mixture("y ~ x", data, **options)
    posterior = sample(model, 1000, 4, priors=priors, sampler=sampler)
    posterior.save(tmp_path / "posterior.nc")
    for each in (posterior, pmr.load(tmp_path / "posterior.nc")):
        assert_allclose(intercepts(each), means, atol=0.1)
        assert_allclose(np.sort(each.bands({"x": [0.0]})["estimate"]), means, atol=0.1)
        assert (each.responsibilities().max(axis=1) > 0.9).mean() > 0.95
        assert "most probable arrangement" in str(each) and len(each.modes) == 2
    swapped = posterior.params["coef"][..., 0, 0] > 3
    modes = posterior.idata.sample_stats["mode"]
    assert abs(np.corrcoef(np.ravel(swapped), np.ravel(modes))[0, 1]) > 0.999
    assert posterior.predict().mean() == pytest.approx(data["y"].mean(), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_the_mass_of_an_arrangement_is_the_ratio_of_its_priors(sampler):
    data, means = levels(2)
    priors = {"coef": pm.Normal.dist([[0], [6]], 6)}
    modes = sample(pmr.Mixture("y ~ 1", data), 1000, 4, priors=priors, sampler=sampler).modes
    each = np.array([stats.norm.pdf(order, [0, 6], 6).prod() for order in (means, means[::-1])])
    assert_allclose(modes["mass"], each / each.sum(), atol=4 * modes["mass_mcse"].max() + 0.002)


def test_old_faithful_keeps_its_two_waits_whichever_has_the_t():
    posterior = sample(pmr.Mixture("waiting ~ 1", FAITHFUL, family=["normal", "t"]), 1000, 4)
    means = FAITHFUL["waiting"].groupby(FAITHFUL["waiting"] > 67).mean()
    assert_allclose(intercepts(posterior), means, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("k", [3, 7])
def test_one_prior_for_all_of_mixing_coef_singles_out_no_class(k):
    data, means = levels(k)
    model, priors = (
        pmr.Mixture("y ~ 1", data, k, mixing="~ x"),
        {"mixing_coef": pm.Normal.dist(0, 5)},
    )
    posterior = sample(model, priors=priors)
    assert_allclose(intercepts(posterior), means, atol=0.15)
    coef = posterior.params["mixing_coef"].values[0, 0]
    each = [stats.norm.pdf(np.delete(coef - coef[j], j, 0), 0, 5).prod() for j in range(k)]
    found = posterior.compute_log_prior().log_prior["mixing_coef"][0, 0]
    assert float(found) == pytest.approx(np.log(np.mean(each)))
    assert chosen_priors(model._problem, priors).target.compiled is not None


def test_a_mean_gives_way_to_the_median_only_under_very_heavy_tails():
    rng = np.random.default_rng(0)
    light = [stats.norm(), stats.t(3), stats.expon(), stats.lognorm(1), stats.bernoulli(0.01)]
    heavy = [stats.pareto(0.7), stats.lognorm(4)]
    values = np.column_stack([each.rvs(4000, random_state=rng) for each in light + heavy])
    estimates, is_median = centres(values)
    assert is_median.tolist() == [False] * 5 + [True] * 2
    assert_allclose(estimates[:5], values[:, :5].mean(axis=0))
    assert_allclose(estimates[5:], np.median(values[:, 5:], axis=0), rtol=0.01)


@pytest.mark.slow
def test_a_spare_poisson_component_does_not_dominate_any_result():
    rolls = pmr.datasets.load("fabric")
    model = pmr.Mixture("Faults ~ log(Length)", rolls, 4, family="poisson")
    posterior = sample(model, 1000, 4, sampler="gibbs")
    with pytest.warns(pmr.MixtureWarning, match="median is given"):
        predicted = posterior.predict()
    assert predicted.mean() == pytest.approx(rolls["Faults"].mean(), rel=0.2)
    with doubts_allowed():
        tables = [
            posterior.bands(),
            posterior.means(),
            posterior.effects("Length"),
            posterior.derive(lambda params: np.exp(params["coef"].sum("term"))),
        ]
        assert predicted.mean() == pytest.approx(model.fit().predict().mean(), rel=0.2)
    for table in tables:
        assert table["estimate"].between(table["lower"], table["upper"]).all()


@pytest.mark.slow
def test_the_shape_of_a_nearly_poisson_component_is_given_by_its_median():
    rng = np.random.default_rng(0)
    y = np.r_[rng.poisson(3, 150), rng.negative_binomial(5, 1 / 7, 150)]
    posterior = sample(pmr.Mixture("y ~ 1", {"y": y}, family="negative_binomial"), 1000, 4)
    with pytest.warns(pmr.MixtureWarning, match=r"mean of 'shape\[.\]'.*median is given"):
        table = posterior.summary()
    assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_proportions_that_underflow_can_change_places():
    simplex = Simplex.over(np.ones(3, dtype=bool))
    assert_allclose(simplex.permuted(np.array([-2000.0, 1.0]), [1, 0, 2]), [2000, 2001])
