"""What is derived from a model carries all of it, and uses the rows that it was given."""

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr

QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}


def test_a_value_that_is_fixed_for_all_components_holds_at_every_k():
    model = pmr.Mixture("y ~ x", lines(), fixed={"sigma": 0.9})
    for k in (1, 3):
        with doubts_allowed():
            assert_allclose(
                pmr.select(model, [k], progressbar=False).best.params["sigma"], [0.9] * k
            )


def test_a_fit_keeps_its_notes_when_it_is_reordered():
    model = pmr.Mixture("y ~ 1", {"y": stats.norm.ppf(np.arange(1, 200) / 200)}, shared=["sigma"])
    with pytest.warns(pmr.MixtureWarning, match="redundant"):
        fit = model.fit()
    assert "redundant" in str(fit.reorder([1, 0]))


def test_a_study_takes_the_true_proportions_from_its_own_design():
    rng = np.random.default_rng(1)
    x = rng.normal(size=500)
    data = {"x": x, "y": rng.normal(10 * (rng.random(500) < special.expit(2 * x)))}
    fit, design = pmr.Mixture("y ~ 1", data, mixing="~ x").fit(), {"x": np.linspace(0, 1.5, 400)}
    table = pmr.study(fit, design, n_samples=9, **QUIET).table
    bias = table.query("measure == 'bias' and parameter == 'proportions[0]'")["value"].item()
    assert abs(bias) < 4 * 0.5 / np.sqrt(9 * 400)


def test_a_study_refuses_a_truth_that_the_model_rules_out():
    truth = {"proportions": [0.6, 0.4], "coef": [[0, 2], [9, 2]], "sigma": [1, 1]}
    options = {"fixed": {"coef[1, x]": 0}}
    with pytest.raises(ValueError, match=r"fixe"):
        pmr.study(truth, {"x": np.linspace(0, 1, 50)}, n_samples=2, model_options=options, **QUIET)


@pytest.mark.parametrize("seed", range(4))
def test_a_weibull_with_a_fixed_shape_is_nested_in_the_free_one(seed):
    data = lines(200, coef=((0, 0.3), (2, 0.3)), sigma=(0, 0), seed=seed)
    data["y"] = np.exp(data["y"]) * np.random.default_rng(seed).weibull(9, 200)
    full = pmr.Mixture("y ~ x", data, family="weibull").fit()
    held = pmr.Mixture("y ~ x", data, family="weibull", fixed={"shape[0]": 9}).fit()
    assert full.test_nested(held).statistic == pytest.approx(2 * (full.loglik - held.loglik))


def test_the_test_of_class_predictors_does_not_depend_on_their_coding():
    data = lines(600).assign(f=np.resize(["a", "b", "c"], 600))
    fit = pmr.Mixture("y ~ x", data).fit()
    one, other = (fit.class_predictors(each, data) for each in ("~ f", "~ f - 1"))
    assert other.pvalue == pytest.approx(one.pvalue, rel=1e-3)


def test_cross_validation_does_not_take_a_measure_for_a_level():
    data = pd.DataFrame({"v": np.resize([-2.0, 2.0], 80), "item": np.resize(list("aab"), 80)})
    family, scores = {"v": "normal", "item": "categorical"}, []
    for origin in (0, 7):
        model = pmr.Mixture(["v", "item"], data.assign(v=data["v"] + origin), family=family)
        selections = [
            pmr.select(model, [1], "cv", folds=4, random_seed=seed, progressbar=False)
            for seed in range(4)
        ]
        scores.append([each.table["cv_loglik"].item() for each in selections])
    assert_allclose(*scores)


def test_the_rootogram_of_many_sorted_rows_expects_the_counts_of_them_all():
    x = np.linspace(-2, 2, 40_000)
    data = {"x": x, "y": np.random.default_rng(2).poisson(np.exp(x))}
    fit = pmr.Mixture("y ~ x", data, 1, family="poisson").fit()
    (line,) = (each for each in fit.plot_rootogram().lines if each.get_label() == "expected")
    right = [stats.poisson.pmf(count, fit.predict()).sum() for count in line.get_xdata()]
    # The root of a count has a standard error of one half.
    assert_allclose(line.get_ydata(), np.sqrt(right), atol=0.25)


def test_a_level_that_starts_with_an_underscore_is_in_the_legend():
    data = lines().assign(site=np.resize(["_rest", "city"], 300))
    legend = pmr.Mixture("y ~ x + site", data).fit().plot().get_legend()
    assert any("_rest" in each.get_text() for each in legend.get_texts())


@pytest.mark.slow
def test_the_users_choice_of_a_joblib_backend_changes_no_result(tone_fit):
    with doubts_allowed():
        with joblib.parallel_config(backend="multiprocessing"):
            found = tone_fit.bootstrap(6, random_seed=0, cores=2, progressbar=False)
        assert_allclose(found.params["coef"], tone_fit.bootstrap(6, **QUIET).params["coef"])
