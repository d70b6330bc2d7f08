"""A tensor of the user's own in the linear predictor."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import doubts_allowed
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr

N, RNG = 60, np.random.default_rng(0)
COEF, SHARES = np.array([[0.5, 0.5], [3, -0.3]]), np.array([0.6, 0.4])
OFFSET = RNG.normal(0, 0.3, (2, N))
DATA = pd.DataFrame(
    {"x": RNG.uniform(-1, 1, N), "o": RNG.uniform(0, 0.2, N), "g": np.arange(N) // 3}
)
MEANS = np.exp(COEF @ [np.ones(N), DATA["x"]] + DATA["o"].to_numpy() + OFFSET)
DATA["y"] = RNG.poisson(MEANS[1 * (RNG.random(N) < 0.4), np.arange(N)])
JOINT = stats.poisson.logpmf(DATA["y"], MEANS) + np.log(SHARES)[:, None]


def counts(data=DATA, **options):
    return pmr.Mixture("y ~ x", data, **{"family": "poisson", "offset": "o"} | options)


def logp(mixture, offset, **more):
    with pm.Model() as model:
        mixture.observe("y", offset=offset, coef=COEF, proportions=SHARES, **more)
    return model.compile_logp()({})


def test_it_adds_to_the_offset_of_the_model():
    assert logp(counts(), OFFSET) == pytest.approx(special.logsumexp(JOINT, axis=0).sum())


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_it_equals_a_column_beside_random_effects(family):
    options = {"family": family, "group": "g", "random": "~ 1"}
    more = {"random_cov": [[[0.2]], [[0.3]]]} | ({"sigma": [1, 9]} if family == "normal" else {})
    as_column = logp(counts(DATA.assign(o=DATA["o"] + OFFSET[0]), **options), None, **more)
    assert logp(counts(**options), OFFSET[0], **more) == pytest.approx(as_column)


@pytest.fixture(scope="module")
def posterior():
    """The same point in every draw, with the labels of half of them swapped."""
    orders = np.tile([[0, 1], [1, 0]], (2, 10, 1))
    variables = {
        "coef": (("chain", "draw", "component", "term"), COEF[orders]),
        "proportions": (("chain", "draw", "component"), SHARES[orders]),
        "offset": (("chain", "draw", "component", "row"), OFFSET[orders]),
    }
    with doubts_allowed():
        return counts().posterior(xr.Dataset(variables), relabel=True)


def test_a_posterior_relabels_it_and_includes_it(posterior, tmp_path):
    posterior.save(tmp_path / "draws.nc")
    for each in (posterior, pmr.load(tmp_path / "draws.nc")):
        assert_allclose(each.idata.posterior["offset"], np.broadcast_to(OFFSET, (2, 20, 2, N)))
        assert_allclose(each.predict(), SHARES @ MEANS)
        assert_allclose(each.responsibilities().T, special.softmax(JOINT, axis=0))
        assert each.classification_table().to_numpy().sum() == pytest.approx(N + 2)
        by_row = each.compute_log_likelihood().log_likelihood["y"][0, 1]
        assert_allclose(by_row, special.logsumexp(JOINT, axis=0))


def test_new_rows_are_refused(posterior, tmp_path):
    posterior.save(tmp_path / "draws.nc", data=False)
    for each in (posterior, pmr.load(tmp_path / "draws.nc")):
        with pytest.raises(ValueError, match="known only for the fitted rows"):
            each.predict(DATA)


@pytest.mark.parametrize(("means", "sets"), [([0, 0], [0, 0]), ([0, 1], [0, 1])])
def test_its_prior_can_tell_the_components_apart(means, sets):
    mixture = counts()
    with pm.Model(coords=mixture.coords) as model:
        slope = pm.Normal("slope", means, dims="component")
        mixture.observe("y", offset=slope[:, None] * DATA["g"].to_numpy() / 20)
    assert model["component_kinds"].eval().tolist() == sets


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shape \(59,\), but must have \(60,\)"):
        logp(counts(), OFFSET[0, 1:])
