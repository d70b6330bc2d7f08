"""Random effects within components."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from dependent import Grouped
from helpers import doubts_allowed, sample
from numpy.testing import assert_allclose
from scipy import optimize, special

import pymixreg as pmr
from pymixreg._model.likelihood import likelihood_of

CURVE, ALIKE = "log(weight) ~ day + I(day**2)", ("sigma", "random_cov")
RANDOM = ["~ 1", "~ t", "~ t + I(t**2)"]
FULL = [[1, 0], [-0.1, 0.5]]


@cache
def chicks(k):
    data = pmr.datasets.load("chicks")
    return pmr.Mixture(CURVE, data, k, group="chick", random="~ day", shared=ALIKE).fit()


def subjects(factor=FULL, gaps=(0, 1), n=120, seed=0):
    """Unequal groups in no order, at times of their own. Some have one row."""
    rng, factor = np.random.default_rng(seed), np.array(factor, dtype=float)
    group = rng.permutation(np.repeat(np.arange(n), rng.integers(1, 11, n)))
    t, label = rng.uniform(0, 4, len(group)), rng.integers(len(gaps), size=n)
    effects = (rng.normal(size=(n, len(factor))) @ factor.T)[group]
    own = (np.vander(t, len(factor), increasing=True) * effects).sum(axis=1)
    y = 1 + t + np.take(gaps, label)[group] * (5 + 2 * t) + own + rng.normal(0, 0.5, len(t))
    by_group = {
        "label": label,
        "z": rng.normal(label / 2),
        "w": rng.integers(1, 4, n),
        "known": np.where(np.arange(n) % 8 == 0, label, np.nan),
    }
    columns = {name: values[group] for name, values in by_group.items()}
    return pd.DataFrame({"g": [f"s{i:03}" for i in group], "t": t, "y": y, **columns})


def model(data, k=2, random="~ t", **options):
    return pmr.Mixture("y ~ t", data, k, group="g", random=random, **options)


@cache
def two_classes():
    return model(subjects()).fit()


def by_scipy(data, params):
    """(component, group), with the groups in the order of their names."""
    cov, t = np.asarray(params["random_cov"]), data["t"].to_numpy()
    design, group = np.vander(t, cov.shape[1], increasing=True), data["g"].to_numpy()
    each = zip(np.asarray(params["coef"]), cov, np.asarray(params["sigma"]), strict=True)
    by_row = [
        Grouped(a + b * t, design, group, c, s).logpdf(data["y"].values) for (a, b), c, s in each
    ]
    return pd.DataFrame(np.transpose(by_row)).groupby(group).sum().to_numpy().T


def by_elimination(data, params):
    """The same in extended precision. SciPy loses four digits to a nearly singular covariance."""
    result = np.zeros((len(params["sigma"]), data["g"].nunique()), np.longdouble)
    for j, by_group in enumerate(result):
        coef, cov, sigma = (np.longdouble(params[n][j]) for n in ("coef", "random_cov", "sigma"))
        for g, (_, rows) in enumerate(data.groupby("g")):
            t, y = (rows[name].to_numpy(np.longdouble) for name in "ty")
            design = np.vander(t, len(cov), increasing=True)
            whole, errors = (
                design @ cov @ design.T + sigma**2 * np.eye(len(t)),
                y - coef[0] - coef[1] * t,
            )
            for i in range(len(t)):
                by_group[g] -= (np.log(2 * np.pi * whole[i, i]) + errors[i] ** 2 / whole[i, i]) / 2
                slopes = whole[i] / whole[i, i]
                whole, errors = whole - np.outer(slopes, whole[i]), errors - slopes * errors[i]
    return result.astype(float)


@pytest.mark.parametrize(
    ("k", "loglik", "n_params"), [(1, 541.06666, 7), (2, 633.7038, 11), (3, 676.6793, 15)]
)
def test_chicks_reach_the_published_maxima(k, loglik, n_params):
    assert chicks(k).loglik == pytest.approx(loglik, abs=2e-3)
    assert chicks(k).n_params == n_params


def test_chicks_have_the_estimates_of_lme4_and_flexmix():
    cov = chicks(1).params["random_cov"].values[0]
    deviations = np.sqrt(cov.diagonal())
    assert_allclose([*deviations, *chicks(1).params["sigma"]], [0.074111, 0.022490, 0.071888], 1e-4)
    assert cov[0, 1] / deviations.prod() == pytest.approx(-0.4073, abs=1e-4)
    assert_allclose(chicks(2).params["proportions"], [0.5432, 0.4568], atol=1e-4)


def test_one_component_has_the_errors_and_effects_of_statsmodels():
    from statsmodels.regression.mixed_linear_model import MixedLM

    fit, data = chicks(1), pmr.datasets.load("chicks")
    # Its optimiser needs the time on a scale near 1, and it takes small variances for zero.
    X = np.vander(data["day"] / 10, 3, increasing=True)
    peer = MixedLM(10 * np.log(data["weight"]), X, data["chick"], X[:, :2]).fit(
        reml=False, gtol=1e-8
    )
    unit = np.array([10, 100, 1000])
    assert peer.llf + len(data) * np.log(10) == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(fit.standard_errors()["coef"][0] * unit, peer.bse_fe, rtol=1e-4)
    effects = pd.DataFrame(peer.random_effects).T
    assert_allclose(fit.random_effects().loc[effects.index] * unit[:2], effects, atol=1e-4)
    assert_allclose(fit.predict(by_group=True), peer.fittedvalues / 10, atol=1e-5)


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize("singular", [False, True])
def test_a_group_has_the_likelihood_of_its_whole_covariance(q, singular):
    data = subjects(n=30)
    problem, rng = model(data, random=RANDOM[q - 1])._problem, np.random.default_rng(q)
    spec, rows = problem.spec, problem.table.rows
    free = 0.3 * rng.normal(size=spec.layout.size)
    free[-1] = (12 if q > 1 else -15) if singular else free[-1]
    params, order = spec.layout.unpack(free), np.argsort(data["g"].unique())
    expected = (by_elimination if singular else by_scipy)(data, spec.layout.to_user(params))
    plain = rows.by_unit(spec.components.log_density(rows, params))
    # A singular covariance rules most of these groups out, at log densities down to -1400. Merely
    # rounding it to the user's scale moves those by 1e-16 times a condition of some thousands.
    for found in (spec.log_density(rows, params), plain):
        assert_allclose(found[:, order], expected, rtol=1e-12 * singular, atol=1e-10)

    def loglik(at):
        return likelihood_of(spec, rows).sums(at)["loglik"]

    slopes = [(loglik(free + h) - loglik(free - h)) / 2e-5 for h in 1e-5 * np.eye(len(free))]
    assert_allclose(
        likelihood_of(spec, rows).value_and_gradient(free)[1], slopes, rtol=1e-6, atol=1e-6
    )


def direct_maximum(data, q):
    """One component, by BFGS on a Cholesky factor without constraints, and whole covariances."""
    t, y = data["t"].to_numpy(), data["y"].to_numpy()
    design, X = np.vander(t, q, increasing=True), np.vander(t, 2, increasing=True)
    together = data["g"].to_numpy() == data["g"].to_numpy()[:, None]

    def deviance(v):
        loadings = design @ v[1:].reshape(q, q)
        root = np.linalg.cholesky(loadings @ loadings.T * together + v[0] ** 2 * np.eye(len(y)))
        white = np.linalg.solve(root, np.column_stack([X, y]))
        squares = np.linalg.lstsq(white[:, :2], white[:, 2])[1][0]
        return np.log(root.diagonal()).sum() + (squares + len(y) * np.log(2 * np.pi)) / 2

    return -optimize.minimize(deviance, np.r_[0.5, 0.3 * np.eye(q).ravel()]).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "words"),
    [([[0]], "variance of 'Intercept' is 0"), ([[1, 0], [-0.4, 0]], "two effects is ±1")],
)
def test_a_singular_covariance_is_reached_quickly_and_reported(factor, words):
    """About half of such samples have their maximum at the edge. All must reach their maximum."""
    singular = []
    for seed in range(6):
        data, q = subjects(factor, [0], 20, seed), len(factor)
        with doubts_allowed():
            fit = model(data, 1, RANDOM[q - 1]).fit()
        assert fit.converged
        assert fit.n_iter < 30
        assert fit.loglik == pytest.approx(direct_maximum(data, q), abs=1e-5)
        singular += [fit] * (words in repr(fit))
    assert 0 < len(singular) < 6
    with pytest.warns(pmr.MixtureWarning, match="edge of their range"):
        errors = singular[0].standard_errors()
    assert np.isfinite(errors["coef"]).all()
    assert np.isnan(errors["random_cov"][0, -1, 0])


def test_a_run_that_starts_at_a_singular_covariance_leaves_it():
    """A bootstrap replicate may start there, and its first gains are then tiny."""
    data = subjects([[0.2, 0], [0, 0.05]], [0])
    with doubts_allowed():
        best = model(data, 1).fit()
        for cov in (1e-14 * np.eye(2), 1e-14 * np.ones((2, 2)), np.outer([1, -1], [1, -1])):
            start = dict(best.params) | {"random_cov": [cov]}
            found = model(data, 1).fit(start=start, tol=1e-6)
            assert found.loglik == pytest.approx(best.loglik, abs=1e-3)


def test_the_origin_and_the_unit_of_time_change_nothing():
    data, fit = subjects(), two_classes()
    moved = data.assign(t=1.7e9 + 86400 * data["t"], y=1e-4 * data["y"])
    other = model(moved).fit()
    assert other.loglik + len(data) * np.log(1e-4) == pytest.approx(fit.loglik, abs=1e-5)
    assert_allclose(1e4 * other.predict(by_group=True), fit.predict(by_group=True), atol=1e-4)


UNCORRELATED = {"random_cov[0, Intercept, t]": 0, "random_cov[1, t, Intercept]": 0}
OPTIONS = {
    "shared": ({"shared": ["random_cov", "sigma"]}, 9),
    "partly shared": ({"shared": {"random_cov": [0, 1]}}, 10),
    "uncorrelated": ({"fixed": UNCORRELATED}, 11),
    "variance, labels": ({"fixed": {"random_cov[1, t, t]": 0.25}, "labels": "known"}, 12),
    "shared and fixed": ({"fixed": {"random_cov[1, t, Intercept]": 0}, "shared": ALIKE}, 8),
    "weights, logistic": ({"freq_weights": "w", "mixing": "~ z", "fixed": {"sigma": 0.5}}, 12),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_other_options_give_a_maximum_of_the_likelihood_by_scipy(name):
    (options, n_params), data = OPTIONS[name], subjects(n=60)
    fit, by_group = model(data, **options).fit(), data.groupby("g").first()
    layout, free = fit._problem.spec.layout, fit._estimate.free

    def loglik(at):
        params = layout.to_user(layout.unpack(at))
        if "mixing" in options:
            logits = params["mixing_coef"] @ [np.ones(60), by_group["z"]]
        else:
            logits = np.log(params["proportions"])[:, None]
        joint = by_scipy(data, params) + special.log_softmax(logits, axis=0)
        if "labels" in options:
            joint[by_group["known"].to_numpy() == [[1], [0]]] = -np.inf
        weights = by_group["w"] if "freq_weights" in options else 1
        return (special.logsumexp(joint, axis=0) * weights).sum()

    assert fit.n_params == n_params
    assert fit.loglik == pytest.approx(loglik(free), abs=1e-8)
    step = 1e-3 * np.random.default_rng(0).normal(size=len(free))
    assert max(loglik(free + step), loglik(free - step)) < fit.loglik
    summary, cov = fit.summary(), fit.params["random_cov"].values
    assert (cov == cov.mT).all()
    assert ("shared" in options) == np.allclose(cov[0], cov[1])
    assert np.isfinite(summary["sd"]).all()
    for held in options.get("fixed", {}).keys() - {"sigma"}:
        assert summary.loc[held, ["estimate", "sd"]].tolist() == [options["fixed"][held], 0]


def test_three_effects_can_be_independent_but_not_in_every_pattern():
    data, terms = subjects(np.diag([1, 0.5, 0.3]), [0]), ["Intercept", "t", "I(t ** 2)"]
    names = [f"random_cov[0, {terms[i]}, {terms[j]}]" for i, j in [(0, 1), (0, 2), (1, 2)]]
    fit = model(data, 1, RANDOM[2], fixed=dict.fromkeys(names, 0)).fit()
    assert np.count_nonzero(fit.params["random_cov"]) == 3
    assert fit.loglik == pytest.approx(by_scipy(data, fit.params).sum(), abs=1e-8)
    with pytest.raises(ValueError, match="each earlier term"):
        model(data, 1, RANDOM[2], fixed={names[2]: 0})
    with pytest.raises(ValueError, match="only at 0"):
        model(data, 1, fixed={names[0]: 0.1})


@pytest.mark.slow
def test_random_effects_keep_selection_from_finding_too_many_classes():
    data, ks = subjects(), range(1, 5)
    with doubts_allowed():
        assert pmr.select(model(data), ks).k == 2
        assert pmr.select(model(data, random=None), ks).k == 4
        assert pmr.select(model(data), [1, 2], by="cv", folds=3).k == 2
        test = pmr.lr_test(model(data), n_boot=19, random_seed=0, cores=1)
    assert test.pvalue == 0.05


def test_a_group_is_predicted_from_its_own_rows():
    fit, p = two_classes(), two_classes().params
    new = pd.DataFrame({"g": ["new"] * 3, "t": [0.5, 1.0, 6.0], "y": [4.4, 5.6, np.nan]})
    design, lines, effects = np.vander(new["t"], 2, increasing=True), [], []
    for coef, cov, sigma in zip(p.coef.values, p.random_cov.values, p.sigma.values, strict=True):
        seen = design[:2]
        total = seen @ cov @ seen.T + sigma**2 * np.eye(2)
        effects.append(cov @ seen.T @ np.linalg.solve(total, new["y"][:2] - seen @ coef))
        lines.append(design @ (coef + effects[-1]))
    shares = special.softmax(by_scipy(new[:2], p)[:, 0] + np.log(p.proportions.values))
    assert 0.01 < shares[0] < 0.99
    assert_allclose(fit.responsibilities(new[:2]), [shares] * 2)
    assert_allclose(fit.predict(new, by_component=True, by_group=True).T, lines)
    assert_allclose(fit.predict(new, by_group=True), shares @ lines)
    assert_allclose(fit.random_effects(new[:2]).loc["new"], shares @ effects)
    assert_allclose(fit.random_effects(new[:2], by_component=True).loc["new"], np.ravel(effects))
    assert_allclose(fit.predict(new[["t"]], by_component=True).T, p.coef.values @ design.T)


def test_a_group_without_new_responses_is_predicted_from_the_fit():
    fit, data = two_classes(), subjects()
    rows = data.sample(20, random_state=0)
    expected = fit.predict(by_group=True)[rows.index]
    assert_allclose(fit.predict(rows[["g", "t"]], by_group=True), expected)
    assert_allclose(fit.predict(data, by_group=True), fit.predict(by_group=True))
    others = pd.DataFrame({"g": ["new", "stranger"], "t": 1.0, "y": [9.0, np.nan]}, [-1, -2])
    with pytest.warns(pmr.MixtureWarning, match="Group 'stranger' has no response"):
        mixed = fit.predict(pd.concat([others, rows[["g", "t"]]]), by_group=True)
    assert_allclose(mixed[rows.index], expected)
    assert mixed[-2] == pytest.approx(fit.predict(others)[-2])
    assert mixed[-1] == pytest.approx(9, abs=0.5)


def test_groups_without_random_effects_are_predicted_by_their_class():
    fit = model(subjects(), random=None).fit()
    expected = (fit.predict(by_component=True) * fit.responsibilities()).sum(axis=1)
    assert_allclose(fit.predict(by_group=True), expected)
    assert fit.plot_trajectories().collections
    with pytest.raises(ValueError, match="no random effects"):
        fit.random_effects()


def test_a_posterior_has_the_effects_of_the_fit():
    fit = two_classes()
    posterior = sample(model(subjects()), start=fit)
    # The effects' deviations are 1 and 0.5, and the uncertainty of the means a tenth of that.
    assert (posterior.random_effects() - fit.random_effects()).abs().mean().max() < 0.05
    assert (posterior.predict(by_group=True) - fit.predict(by_group=True)).abs().max() < 0.1
    assert len(posterior.plot_trajectories().collections) == 2


def test_trajectories_join_each_group_in_the_order_of_time():
    fit, data = two_classes(), subjects()
    ax = fit.plot_trajectories(prob=None)
    thin = [line for line in ax.lines if line.get_linewidth() < 1]
    assert not ax.collections
    for j, line in enumerate(thin):
        points = line.get_xydata()
        pieces = np.split(points, np.flatnonzero(np.isnan(points[:, 1])))
        drawn = {tuple(piece[~np.isnan(piece[:, 1])].ravel()) for piece in pieces}
        own = data[fit.classify() == j].sort_values("t").groupby("g")
        assert drawn == {tuple(rows[["t", "y"]].to_numpy().ravel()) for _, rows in own}
        assert sum(line.get_markevery()) >= (own.size() == 1).sum() > 0
    assert len(thin) == 2


def test_a_class_that_passes_through_one_subject_is_set_aside():
    data = subjects(gaps=[0], n=40)
    exact = pd.DataFrame({"g": "exact", "t": [0.0, 1, 2, 3], "y": [1.0, 2, 3, 4]})
    data = pd.concat([data, exact], ignore_index=True)
    with pytest.warns(pmr.MixtureWarning, match="narrowed to nothing"):
        model(data).fit(start=(data["g"] == "exact").to_numpy())
    with doubts_allowed():
        assert model(data).fit().params["sigma"].min() > 0.01


def test_a_class_of_one_outlying_subject_is_reported():
    data = subjects(gaps=[0], n=40)
    data.loc[data["g"] == "s001", "y"] += 20
    with pytest.warns(pmr.MixtureWarning, match="Component 1 holds only one group"):
        fit = model(data, shared=ALIKE).fit()
    assert set(data["g"][fit.classify() == 1]) == {"s001"}


def test_effects_that_the_data_cannot_tell_from_the_errors_are_reported():
    with doubts_allowed():
        alone = model(subjects(gaps=[0]).drop_duplicates("g"), 1, "~ 1").fit()
        constant = model(subjects(), 1, "~ label").fit()
    assert "not identifiable" in repr(alone)
    assert "not identifiable" in repr(constant)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "nominal"}, "one linear predictor"),
        ({"family": ["normal", "t"]}, "one family for all"),
        ({"group": None}, "needs group="),
        ({"random": "~ t | g"}, "as group="),
        ({"random": ["t"]}, "must be a formula"),
        ({"random": "y ~ t"}, "nothing left of"),
        ({"random": "~ tt"}, "'tt'"),
        ({"random": "~ poly(t, 6)"}, "the limit is 6"),
        ({"formulas": {"sigma": "~ t"}, "random": "~ poly(t, 2)"}, "normal family is 2"),
        ({"random": None, "shared": ["random_cov"]}, "which this model lacks"),
        ({"group": np.zeros(len(subjects())), "k": 1}, "at least two groups"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pmr.Mixture("y ~ t", subjects(), **({"group": "g", "random": "~ t"} | options))


def test_what_needs_groups_is_refused_without_them():
    fit = pmr.Mixture("y ~ t", subjects(), 1).fit()
    for call in (fit.plot_trajectories, lambda: fit.predict(by_group=True)):
        with pytest.raises(ValueError, match="has no groups"):
            call()
