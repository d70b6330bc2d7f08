import numpy as np
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import special

import pymixreg as pmr
from pymixreg._analysis.cross_validation import fold_weights


def test_criteria(tone_fit):
    deviance, entropy = -2 * tone_fit.loglik, special.entr(tone_fit.responsibilities()).sum().sum()
    bic = deviance + 7 * np.log(150)
    assert_allclose(
        [tone_fit.aic, tone_fit.bic, tone_fit.icl, tone_fit.caic],
        [deviance + 14, bic, bic + 2 * entropy, bic + 7],
    )


def test_criteria_count_groups():
    fit = pmr.Mixture(
        "y ~ x", lines().assign(g=lambda d: d.index % 20 * 2 + d["label"]), group="g"
    ).fit()
    assert fit.bic == pytest.approx(-2 * fit.loglik + 7 * np.log(40))


def test_an_unsupported_k_stays_in_the_table():
    selection = pmr.select(pmr.Mixture("y ~ x", lines(20, sigma=(0.2, 0.2))), k=[1, 2, 8])
    assert (selection.k, selection.best.k) == (2, 2)
    assert "at least 24 rows" in selection.table.loc[8, "note"]
    assert "k=8" in repr(selection)


@pytest.mark.slow
def test_cross_validation_and_rmsep():
    data = lines(200)
    table = pmr.select(
        pmr.Mixture("y ~ x", data), k=[1, 2], by="cv", folds=200, fit_options={"n_starts": 4}
    ).table
    X = np.c_[np.ones(200), data["x"]]
    hat = X @ np.linalg.pinv(X)
    assert table.loc[1, "rmsep"] == pytest.approx(
        np.sqrt(np.mean(((data["y"] - hat @ data["y"]) / (1 - hat.diagonal())) ** 2))
    )
    assert table["cv_loglik"].idxmax() == 2
    assert (table["cv_loglik"] < table["loglik"]).all()
    with pytest.raises(ValueError, match="by must be"):
        pmr.select(pmr.Mixture("y ~ x", data), by="rmsep")


def test_folds_take_whole_groups():
    rows = pmr.Mixture(
        "y ~ x", lines().assign(g=np.arange(300) % 17), group="g"
    )._problem.table.rows
    held = fold_weights(rows, 5, np.random.default_rng(0))
    assert held.shape == (5, 17)
    assert (held.sum(axis=0) == 1).all()


@pytest.mark.slow
def test_the_test_on_tone(tone_model):
    test = pmr.lr_test(tone_model, n_boot=19, random_seed=0)
    assert test.pvalue == 1 / 20
    assert test.statistic == pytest.approx(2 * (145.4168 - test.null_fit.loglik), abs=1e-3)
    assert test.chi2_pvalue is None
    assert_allclose(
        pmr.lr_test(tone_model, n_boot=19, random_seed=0, cores=2).replicates,
        test.replicates,
        rtol=0,
    )


@pytest.mark.slow
def test_p_values_are_uniform_under_the_null():
    count = 100
    with doubts_allowed():
        models = (
            pmr.Mixture("y ~ x", lines(50, [(0, 1)], [1], [1], seed)) for seed in range(count)
        )
        pvalues = [
            pmr.lr_test(model, n_boot=4, random_seed=i, cores=1).pvalue
            for i, model in enumerate(models)
        ]
    assert np.mean(pvalues) == pytest.approx(0.6, abs=3 * np.sqrt(0.08 / count))
    assert np.mean(np.array(pvalues) <= 0.2) == pytest.approx(0.2, abs=3 * np.sqrt(0.16 / count))


@pytest.mark.slow
def test_testing_upwards_stops_at_the_first_that_does_not_reject():
    selection = pmr.select(
        pmr.Mixture("y ~ x", lines(150, sigma=(0.5, 0.5))),
        range(1, 6),
        "lr_test",
        n_boot=19,
        random_seed=0,
    )
    pvalues = selection.table["pvalue"].dropna()
    assert pvalues[2] == 0.05
    assert (pvalues.iloc[:-1] <= 0.05).all()
    assert pvalues.iloc[-1] > 0.05
    assert selection.k == pvalues.index[-1] - 1


def test_the_table_describes_the_classes():
    selection = pmr.select(pmr.Mixture("y ~ x", lines(200)), [1, 2], by="sabic")
    table, fit = selection.table, selection.fits[2]
    assert list(table)[-4:] == ["note", "sabic", "entropy", "smallest_share"]
    assert_allclose(table["sabic"], -2 * table["loglik"] + table["n_params"] * np.log(202 / 24))
    assert_allclose(table["entropy"], [1, fit.entropy])
    assert_allclose(table["smallest_share"], [1, fit.responsibilities().mean().min()], atol=1e-4)
    assert selection.k == table["sabic"].idxmin()
    assert "SABIC" in selection.plot().get_legend_handles_labels()[1]


def test_a_k_that_the_model_cannot_have_stays_in_the_table():
    data = lines(150)
    fixed = pmr.select(pmr.Mixture("y ~ x", data, fixed={"coef[1, x]": 1}), [1, 2])
    assert "names component 1" in fixed.table.loc[1, "note"]
    noisy = pmr.Mixture("y ~ x", data, family=["normal", pmr.families.Noise()])
    with doubts_allowed():
        assert "leaves no normal" in pmr.select(noisy, [1, 2, 3]).table.loc[1, "note"]


@pytest.mark.parametrize("by", ["evidence", "loo", "lr_test"])
def test_a_survey_design_is_refused_where_the_likelihood_must_be_the_datas(by):
    model = pmr.Mixture("y ~ x", lines(100).assign(c=np.arange(100) // 4), cluster="c")
    with pytest.raises(ValueError, match="not valid with cluster"):
        pmr.select(model, [1, 2], by)


@pytest.mark.parametrize(
    ("by", "k_prior", "match"),
    [
        ("bic", [1, 1], "by='evidence'"),
        ("evidence", [1], "one weight for each"),
        ("evidence", {1: 0.5}, "k=2"),
        ("evidence", [1, -1], "k_prior at k=2"),
        ("evidence", lambda k: 0, "every k"),
    ],
)
def test_a_bad_prior_on_k_is_refused(tone_model, by, k_prior, match):
    with pytest.raises(ValueError, match=match):
        pmr.select(tone_model, [1, 2], by, k_prior=k_prior)
