"""Components that differ: fixed values, partial sharing, lists of families and known labels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from cases import ITEMS, MEASURES, data_of, fit_of
from helpers import doubts_allowed, lines, maximum, numerical_hessian
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg.datasets import load
from pymixreg.families import Censored, Hurdle, Noise, PointMass, StudentT

OPTIONS = {
    "a slope": {"fixed": {"coef[2, x]": 0}},
    "an intercept": {"fixed": {"coef[0, Intercept]": -100}},
    "a width": {"fixed": {"sigma[0]": 0.5}},
    "a proportion": {"fixed": {"proportions[1]": 0.3}},
    "a mixing term": {"mixing": "~ z", "fixed": {"mixing_coef[2, z]": 0}},
    "a term of two": {"shared": {"x": [0, 1]}},
    "a width of two": {"shared": {"sigma": [1, 2]}},
    "a list": {"family": ["normal", "normal", StudentT(4)]},
    "labels": {"labels": "known"},
    "groups": {"group": "g"},
    "weights": {"freq_weights": "w"},
}
CROSSED = [
    pair
    for pair in itertools.combinations_with_replacement(OPTIONS, 2)
    if pair != ("a proportion", "a mixing term")
]


def three_lines():
    """x is far from zero, so a coefficient of the rotated predictors is nothing like the user's."""
    rng, group = np.random.default_rng(0), np.arange(240) // 2
    label = rng.choice(3, 120, p=[0.4, 0.3, 0.3])[group]
    x, z = rng.uniform(100, 102, 240), rng.normal(size=120)[group]
    y = rng.normal(np.choose(label, [x - 100, x - 94, -6 + 0 * x]), np.where(label, 0.8, 0.5))
    known = np.where(group % 8 == 0, label, np.nan)
    return pd.DataFrame({"x": x, "z": z, "y": y, "g": group, "w": 1 + group % 3, "known": known})


def written_by_hand(data, options):
    """The names of the free parameters, and the log-likelihood as a function of those."""
    fixed, shared = options.get("fixed", {}), options.get("shared", {})
    copies = {"coef[1, x]": "coef[0, x]"} if "x" in shared else {}
    copies |= {"sigma[2]": "sigma[1]"} if "sigma" in shared else {}
    names = [f"coef[{j}, {term}]" for j in range(3) for term in ("Intercept", "x")]
    names += [f"sigma[{j}]" for j in range(3)]
    if "mixing" in options:
        names += [f"mixing_coef[{j}, {term}]" for j in (1, 2) for term in ("Intercept", "z")]
    else:
        names += ["proportions[1]", "proportions[2]"]
    names = [name for name in names if name not in fixed and name not in copies]
    x, y, z, known, w = (data[name].to_numpy() for name in ("x", "y", "z", "known", "w"))
    every = 2 if "group" in options else 1

    def loglik(values):
        p = dict(zip(names, values, strict=True)) | fixed
        p |= {name: p[source] for name, source in copies.items()}
        joint = []
        for j in range(3):
            line = p[f"coef[{j}, Intercept]"] + p[f"coef[{j}, x]"] * x, p[f"sigma[{j}]"]
            is_t = j == 2 and "family" in options
            by_row = stats.t.logpdf(y, 4, *line) if is_t else stats.norm.logpdf(y, *line)
            if "labels" in options:
                by_row = np.where(np.isnan(known) | (known == j), by_row, -np.inf)
            joint.append(by_row.reshape(-1, every).sum(axis=1))
        if "mixing" in options:
            logits = [
                p[f"mixing_coef[{j}, Intercept]"] + p[f"mixing_coef[{j}, z]"] * z for j in (1, 2)
            ]
            shares = special.softmax([0 * z, *logits], axis=0)[:, ::every]
        else:
            later = [p["proportions[1]"], p["proportions[2]"]]
            shares = np.array([[1 - sum(later)], *np.c_[later]])
        by_unit = np.logaddexp.reduce(joint + np.log(shares))
        return by_unit @ w[::every] if "freq_weights" in options else by_unit.sum()

    return names, loglik


@pytest.mark.slow
@pytest.mark.parametrize("pair", CROSSED, ids=" with ".join)
def test_options_alone_and_in_pairs_have_the_likelihood_and_errors_of_a_model_by_hand(pair):
    one, other = (OPTIONS[name] for name in pair)
    options = (
        one
        | other
        | {key: one[key] | other[key] for key in {"fixed", "shared"} & {*one} & {*other}}
    )
    data = three_lines()
    fit, (names, loglik) = (
        pmr.Mixture("y ~ x", data, 3, **options).fit(),
        written_by_hand(data, options),
    )
    table = fit.summary()
    at, errors = table.loc[names, "estimate"].to_numpy(), table.loc[names, "sd"].to_numpy()
    assert fit.n_params == len(names)
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-7)
    # Differences are taken along the fit's own principal axes, in which they are well conditioned.
    axes = np.linalg.cholesky(fit.covariance().loc[names, names])
    steps = np.full(len(at), 1e-3)
    information = -numerical_hessian(lambda v: loglik(at + axes @ v), 0 * at, steps)
    assert_allclose(np.sqrt(np.diag(axes @ np.linalg.inv(information) @ axes.T)), errors, rtol=1e-3)
    slopes = [(loglik(at + 1e-3 * axis) - loglik(at - 1e-3 * axis)) / 2e-3 for axis in axes.T]
    assert np.abs(slopes).max() < 1e-3
    for name, value in options.get("fixed", {}).items():
        assert table.loc[name, ["estimate", "sd"]].tolist() == [value, 0]
    truth = {"coef": [[-100, 1], [-94, 1], [-6, 0]], "sigma": [0.5, 0.8, 0.8]}
    assert fit.loglik > pmr.Mixture("y ~ x", data, 3, **options).fit(start=truth).loglik - 1e-6


@pytest.mark.slow
def test_noise_takes_the_outliers_and_keeps_its_range():
    # With the generator of `lines` itself, the outliers would be a line in x.
    rng, data = np.random.default_rng(0).spawn(1)[0], lines(600, [(0, 1), (5, -1)], (0.3, 0.3))
    data.loc[:59, "y"] = rng.uniform(-15, 20, 60)
    model = pmr.Mixture("y ~ x", data, 3, family=["normal", "normal", Noise()])
    fit = model.fit()
    truth = {"coef[0, Intercept]": 0, "coef[0, x]": 1, "coef[1, Intercept]": 5, "coef[1, x]": -1}
    assert fit.test(truth | {"sigma[0]": 0.3, "sigma[1]": 0.3, "proportions[2]": 0.1}).pvalue > 1e-3
    assert fit.params["coef"][2].isnull().all()
    assert "sigma[2]" not in fit.summary().index
    chosen = pmr.select(model, range(1, 5))
    assert chosen.k == 3
    assert "leaves no normal component" in chosen.table.loc[1, "note"]
    # A range that was taken afresh would leave the extreme rows of a fold without a density.
    scored = pmr.select(model, [3], "cv", folds=3).table["cv_loglik"].item()
    assert fit.loglik - 30 < scored < fit.loglik
    assert pmr.lr_test(model, n_boot=9, random_seed=0).pvalue == 0.1
    assert fit.bootstrap(10, random_seed=0).params["proportions"][:, 2].max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("family", ["normal", "lognormal", "gamma"])
def test_a_point_mass_takes_all_its_rows_beside_a_continuous_family(family):
    data = data_of("gamma").assign(y=lambda d: d["y"].where(d.index % 4 > 0, 0))
    fit = pmr.Mixture("y ~ x", data, 3, family=[PointMass(), family, family]).fit()
    rest = pmr.Mixture("y ~ x", data[data["y"] > 0], family=family).fit()
    assert fit.loglik == pytest.approx(rest.loglik + 120 * np.log(0.25) + 360 * np.log(0.75))
    assert ((fit.classify() == 0) == (data["y"] == 0)).all()
    if family != "normal":
        assert fit.loglik == pytest.approx(
            pmr.Mixture("y ~ x", data, family=Hurdle(family)).fit().loglik
        )


def test_labels_on_every_row_give_discriminant_analysis():
    data = data_of("mvnormal")
    fit = pmr.Mixture(MEASURES, data, family="mvnormal", labels=1 - data["label"]).fit()
    classes = data.groupby(1 - data["label"])[MEASURES]
    assert_allclose(fit.params["location"], classes.mean())
    assert_allclose(fit.params["cov"], classes.cov(ddof=0).to_numpy().reshape(2, 3, 3))
    assert_allclose(fit.params["proportions"], classes.size() / len(data))
    assert (fit.classify(data[MEASURES]) == 1 - data["label"]).mean() > 0.95


def test_a_few_labels_among_many_rows_settle_the_numbering():
    data = lines(20_000, sigma=(0.5, 0.5))
    known = (1 - data["label"]).where(data.index < 2)
    for seed in range(4):
        fit = pmr.Mixture("y ~ x", data, labels=known).fit(random_seed=seed)
        assert (fit.classify() == 1 - data["label"]).mean() > 0.99


@pytest.mark.slow
def test_item_probabilities_can_be_fixed():
    data, free = data_of("categorical"), fit_of("categorical")
    fixed = {"probs[0, i0, 1]": 0.75, "probs[1, i1, 1]": 0}
    fit = pmr.Mixture(ITEMS, data, family="categorical", fixed=fixed).fit()

    def loglik(v):
        p = np.insert(special.expit(v[1:]), [0, 6], [0.75, 0]).reshape(2, 1, 6)
        by_class = stats.bernoulli.pmf(data[ITEMS].to_numpy(), p).prod(axis=2)
        return np.log(special.expit([v[0], -v[0]]) @ by_class).sum()

    assert fit.n_params == free.n_params - 2
    assert fit.loglik == pytest.approx(maximum(loglik, np.r_[0, [1] * 5, [-1] * 5])[0], abs=1e-5)


@pytest.mark.slow
def test_a_multivariate_normal_takes_fixed_and_partly_shared_parameters():
    data = load("faithful")
    fixed = {"location[0, waiting]": 55, "cov[1, eruptions, waiting]": 0}
    fit = pmr.Mixture(["eruptions", "waiting"], data, family="mvnormal", fixed=fixed).fit()

    def loglik(v):
        y, deviations, r = data[["eruptions", "waiting"]], np.exp(v[4:8]), np.tanh(v[8])
        cov = np.outer(deviations[:2], deviations[:2]) * [[1, r], [r, 1]]
        short = stats.multivariate_normal([v[1], 55], cov).pdf(y)
        long = stats.norm.pdf(y, v[2:4], deviations[2:]).prod(axis=1)
        return np.log(special.expit([v[0], -v[0]]) @ [short, long]).sum()

    assert fit.loglik == pytest.approx(maximum(loglik, [0, 2, 4, 80, -1, 2, -1, 2, 0])[0], abs=1e-5)
    tied, whole = (
        pmr.Mixture(["eruptions", "waiting"], data, family="mvnormal", shared=shared).fit()
        for shared in ({"cov": [0, 1]}, ["cov"])
    )
    assert_allclose(tied.summary(), whole.summary(), rtol=1e-4)


def test_only_components_that_are_described_alike_change_places():
    model = pmr.Mixture("y ~ x", three_lines(), 3, fixed={"coef[0, x]": 0})
    fit = model.fit()
    assert fit.params["proportions"][1] > fit.params["proportions"][2]
    assert_allclose(fit.reorder([0, 2, 1]).loglik, fit.loglik)
    with pytest.raises(ValueError, match="describes alike"):
        fit.reorder([1, 0, 2])
    replicates = fit.bootstrap(20, random_seed=0)
    assert replicates.summary().loc["coef[0, x]", "sd"] == 0
    assert (replicates.params["coef"][:, 0, 0] < -5).all()


def test_selection_keeps_a_k_that_lacks_a_named_component():
    model = pmr.Mixture("y ~ x", three_lines(), 3, fixed={"coef[2, x]": 0})
    with doubts_allowed():
        chosen = pmr.select(model, [2, 3, 4])
    assert chosen.k == 3
    assert "fixed names component 2, which k=2 lacks" in chosen.table.loc[2, "note"]
    listed = pmr.Mixture(
        "y ~ x", three_lines(), 3, family=["normal", "normal", "t"], labels="known"
    )
    for call in (pmr.select, pmr.lr_test):
        with pytest.raises(ValueError, match="numbers of the components would shift"):
            call(listed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"coef[1, X]": 0}}, r"Did you mean 'coef\[1, x\]'"),
        ({"fixed": {"sigma[0]": 0}}, "must be above 0"),
        ({"fixed": {"sigma[0]": np.nan}}, "must lie in"),
        ({"fixed": {"proportions[0]": 0.7, "proportions[1]": 0.7}}, "total more than 1"),
        ({"fixed": {"proportions[0]": 0}}, "no proportion"),
        ({"fixed": {"proportions[0]": 0.2}, "mixing": "~ z"}, "follows from the other"),
        ({"fixed": {"mixing_coef[0, z]": 1}, "mixing": "~ z"}, "makes it 0"),
        ({"fixed": {"sigma[0]": 1, "sigma[1]": 2}, "shared": ["sigma"]}, "makes it 1"),
        ({"shared": {"x": [0, 3]}}, "names component 3"),
        ({"shared": {"x": [1]}}, "at least two"),
        ({"shared": {"w": [0, 1]}}, "shared names 'w'"),
        ({"shared": {"sigma": [0, 2]}, "family": ["normal", "t", Noise()]}, "component 2 lacks"),
        ({"family": ["normal", "t"]}, "k must be that"),
        ({"family": ["normal", "poisson", "t"]}, "continuous and discrete"),
        ({"family": ["poisson", "poisson", Noise()]}, "continuous and discrete"),
        ({"family": ["normal", "normal", "mvnormal"]}, "takes regression families"),
        ({"family": ["normal", "normal", Censored("normal", 0)]}, "censored in the same way"),
        ({"family": ["gamma", "gamma", PointMass()]}, "one of the families can have"),
        ({"family": ["normal", "normal", PointMass(99)]}, "point mass family's own"),
        ({"family": [Noise(), Noise(), PointMass()]}, "that has parameters"),
        ({"family": Noise()}, "Give it in a list"),
        ({"family": ["normal", "normal", "gamma"], "labels": "known"}, "any label names"),
        ({"labels": "w"}, "labels names component 3"),
        ({"labels": "z"}, "numbers of components"),
        ({"labels": np.arange(240) % 2, "group": "g"}, "same within a group"),
    ],
)
def test_what_is_impossible_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pmr.Mixture("y ~ x", three_lines(), 3, **options)
