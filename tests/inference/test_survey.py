"""Clusters and sampling weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import lines, maximum, numerical_hessian, two_lines_by_row, vector
from scipy import stats

import pymixreg as pmr
from pymixreg._analysis.cross_validation import fold_weights


@pytest.fixture(scope="module")
def data():
    rng, data = np.random.default_rng(1), lines(600, coef=((0, 1), (6, 1)))
    school = np.arange(600) // 10
    data = data.assign(school=school, y=data["y"] + rng.normal(0, 0.7, 60)[school])
    return data.assign(w=rng.uniform(1, 5, 600), count=rng.poisson(np.exp(data["y"] / 6)))


@pytest.mark.parametrize(
    ("family", "peer", "formula"),
    [("normal", smf.ols, "y ~ x"), ("poisson", smf.poisson, "count ~ x")],
)
def test_one_component_has_statsmodels_cluster_errors(family, peer, formula, data):
    fit = pmr.Mixture(formula, data, k=1, family=family, cluster="school").fit()
    theirs = peer(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data["school"]})
    # statsmodels multiplies the covariance by (n - 1) / (n - p) as well.
    np.testing.assert_allclose(
        fit.standard_errors()["coef"][0], theirs.bse * (598 / 599) ** 0.5, 1e-4
    )


def test_one_component_has_statsmodels_weighted_errors(data):
    fit = pmr.Mixture("y ~ x", data, k=1, sampling_weights="w").fit()
    theirs = sm.WLS(data["y"], sm.add_constant(data["x"]), data["w"]).fit(cov_type="HC0")
    np.testing.assert_allclose(fit.params["coef"][0], theirs.params, 1e-6)
    # Each row is a cluster, so the covariance has the factor n / (n - 1).
    errors = theirs.bse * (600 / 599) ** 0.5
    np.testing.assert_allclose(fit.standard_errors()["coef"][0], errors, 1e-4)


def test_two_lines_have_the_sandwich_of_an_independent_pseudo_likelihood(data):
    fit = pmr.Mixture("y ~ x", data, cluster="school", sampling_weights="w").fit()
    arrays, weights = {n: data[n].to_numpy() for n in "xy"}, (data["w"] / data["w"].mean()).values
    best = vector(fit.params)

    def loglik(v):
        return two_lines_by_row(arrays, v) @ weights

    assert fit.loglik == pytest.approx(maximum(loglik, best)[0], abs=1e-5)
    shifts = 1e-5 * np.eye(7)
    scores = (
        two_lines_by_row(arrays, best + shifts) - two_lines_by_row(arrays, best - shifts)
    ) / 2e-5
    totals = pd.DataFrame((scores * weights).T).groupby(data["school"]).sum().to_numpy()
    bread = np.linalg.inv(numerical_hessian(loglik, best, np.full(7, 1e-4)))
    expected = np.sqrt((bread @ totals.T @ totals @ bread).diagonal() * 60 / 59)
    np.testing.assert_allclose(vector(fit.standard_errors()), expected, 1e-4)


def test_the_scale_of_the_weights_changes_nothing(data):
    one, other = (
        pmr.Mixture("y ~ x", data, sampling_weights=data["w"] * c).fit() for c in (1, 1e4)
    )
    np.testing.assert_allclose(one.summary(), other.summary(), 1e-5)
    assert (one.loglik, one.bic, one.entropy) == pytest.approx(
        (other.loglik, other.bic, other.entropy)
    )


def test_every_default_is_the_robust_one(data):
    fit, plain = (pmr.Mixture("y ~ x", data, cluster=c).fit() for c in ("school", None))
    name, at = "coef[0, Intercept]", {"x": [0.0]}
    sd = fit.summary(kind="sandwich").loc[name, "sd"]
    assert sd > 1.1 * plain.summary().loc[name, "sd"]
    np.testing.assert_allclose(fit.summary(kind="observed")["sd"], plain.summary()["sd"], 1e-4)
    band = fit.bands(at).iloc[0]
    found = [
        fit.summary().loc[name, "sd"],
        fit.covariance().loc[name, name] ** 0.5,
        fit.test({name: 0}).table.loc[name, "sd"],
        fit.derive(lambda p: p["coef"]).loc[name, "sd"],
        fit.means(at).loc[0, "sd"],
        (band["upper"] - band["lower"]) / 2 / stats.t(data["school"].nunique() - 1).ppf(0.975),
    ]
    np.testing.assert_allclose(found, sd, 1e-5)
    assert "robust" in repr(fit) and "criteria are only a guide" in repr(fit)


def test_the_pairs_bootstrap_draws_clusters(data):
    # Ten copies of each row tell no more than the row, which only whole clusters show.
    copies = data.head(100).loc[np.repeat(range(100), 10)].reset_index()
    fit = pmr.Mixture("y ~ x", copies, k=1, cluster="index").fit()
    found = fit.bootstrap(400, random_seed=1, cores=1).summary()["sd"].iloc[1:3]
    expected = smf.ols("y ~ x", data.head(100)).fit(cov_type="HC0").bse
    # 400 replicates give a deviation to 3.5%.
    np.testing.assert_allclose(found, expected, 0.14)


def test_folds_take_whole_clusters(data):
    rows = pmr.Mixture("y ~ x", data, cluster="school")._problem.table.rows
    held = pd.DataFrame(fold_weights(rows, 5, np.random.default_rng(0)).T).groupby(data["school"])
    assert (held.nunique() == 1).all(axis=None) and (held.first().sum() == 12).all()


@pytest.mark.parametrize("design", [{"cluster": "school"}, {"sampling_weights": "w"}])
def test_what_trusts_the_likelihood_is_refused(design, data):
    model = pmr.Mixture("y ~ x", data, **design)
    fit = model.fit()
    for call in (
        model.sample,
        model.to_pymc,
        lambda: pmr.lr_test(model),
        lambda: pmr.select(model, k=[1, 2], by="lr_test"),
        lambda: pmr.select(model, k=[1, 2], by="evidence"),
        lambda: fit.test_nested(fit),
        lambda: fit.summary(interval="profile"),
        lambda: fit.bootstrap(kind="parametric"),
        lambda: fit.bands(kind="assigned"),
    ):
        with pytest.raises(ValueError, match=next(iter(design))):
            call()


def test_faulty_designs(data):
    with pytest.raises(ValueError, match="nest within clusters"):
        pmr.Mixture("y ~ x", data, cluster="school", group=np.arange(600) // 4)
    with pytest.raises(ValueError, match="negative in row"):
        pmr.Mixture("y ~ x", data, sampling_weights=data["w"] - 2)
    with pytest.warns(pmr.MixtureWarning, match="6 clusters are few"):
        pmr.Mixture("y ~ x", data, cluster=data["school"] // 10).fit().summary()
    with pytest.raises(ValueError, match="at least two clusters"):
        pmr.Mixture("y ~ x", data, cluster=np.zeros(600))
