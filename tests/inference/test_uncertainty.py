import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import doubts_allowed, lines, numerical_hessian, two_lines_by_row, vector
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr


# De Veaux's three configurations at n=100, with bounds computed independently by quadrature.
@pytest.mark.parametrize(
    ("first", "coef", "sigma", "span", "bounds"),
    [
        (
            0.5,
            [[0, 1], [2, 0]],
            [0.03, 0.05],
            (1.5, 3),
            [0.0528, 0.0229, 0.0099, 0.0380, 0.0164, 0.0032, 0.0052],
        ),
        (
            1 / 3,
            [[0, 1], [1, -1]],
            [0.1, 0.2],
            (0, 1),
            [0.0582, 0.0381, 0.0640, 0.0521, 0.0896, 0.0162, 0.0197],
        ),
        (
            0.5,
            [[0, 1], [1, -1]],
            [0.2, 0.3],
            (0, 1),
            [0.0906, 0.0760, 0.1344, 0.1208, 0.2189, 0.0323, 0.0418],
        ),
    ],
)
def test_expected_errors_are_de_veauxs_bounds(first, coef, sigma, span, bounds):
    x = np.linspace(*span, 100)
    truth = {"proportions": [first, 1 - first], "coef": coef, "sigma": sigma}
    fit = pmr.Mixture.from_arrays(np.sin(9 * x), x).fit(start=truth, max_iter=0)
    assert_allclose(vector(fit.standard_errors("expected")), bounds, rtol=0.02)


def test_observed_and_sandwich_errors_are_those_of_an_independent_likelihood(tone, tone_fit):
    data, at = {"x": tone["stretchratio"], "y": tone["tuned"]}, vector(tone_fit.params)
    steps = np.array([1e-4] * 3 + [1e-6] * 2 + [1e-4, 1e-6])
    inverse = np.linalg.inv(
        -numerical_hessian(lambda v: two_lines_by_row(data, v).sum(), at, steps)
    )
    assert_allclose(
        tone_fit.covariance().iloc[np.r_[0, 2:8], np.r_[0, 2:8]], inverse, rtol=0.01, atol=1e-10
    )
    scores = np.array(
        [two_lines_by_row(data, at + h) - two_lines_by_row(data, at - h) for h in np.diag(steps)]
    ) / (2 * steps[:, None])
    assert_allclose(
        vector(tone_fit.standard_errors("sandwich")) ** 2,
        np.diag(inverse @ scores @ scores.T @ inverse),
        rtol=0.01,
    )


def test_wald_intervals_are_formed_on_log_and_logit_scales(tone_fit):
    summary, z = tone_fit.summary(0.9, interval="wald"), stats.norm.ppf(0.95)
    sigma, share = summary.loc["sigma[1]"], summary.loc["proportions[0]"]
    assert list(summary) == ["estimate", "sd", "lower", "upper"]
    assert sigma["upper"] == pytest.approx(
        sigma["estimate"] * np.exp(z * sigma["sd"] / sigma["estimate"])
    )
    reach = z * share["sd"] / share["estimate"] / (1 - share["estimate"])
    assert share["lower"] == pytest.approx(special.expit(special.logit(share["estimate"]) - reach))


def test_a_singular_information_is_reported_with_its_cause():
    data = lines()
    line = pmr.Mixture("y ~ x", data, 1).fit().params
    twins = {"coef": np.repeat(line.coef.values, 2, axis=0), "sigma": float(line.sigma[0])}
    fit = pmr.Mixture("y ~ x", data).fit(start=twins, max_iter=0)
    with pytest.warns(pmr.MixtureWarning, match=r"singular, because.*proportions\[0\]"):
        assert np.isnan(fit.standard_errors().proportions).all()


def test_bands_of_one_line_are_those_of_least_squares():
    data, at = lines(), {"x": [-1.0, 0.5, 4.0]}
    fit = pmr.Mixture("y ~ x", data, 1).fit()
    theirs = (
        sm.OLS(data["y"], sm.add_constant(data["x"])).fit().get_prediction(sm.add_constant(at["x"]))
    )
    assert_allclose(fit.bands(at, kind="assigned")[["lower", "upper"]], theirs.conf_int())
    wide = fit.bands(at, simultaneous=True)
    assert_allclose(
        wide["upper"] - wide["estimate"],
        theirs.se_mean * np.sqrt(298 / 300 * stats.chi2.ppf(0.95, 2)),
        rtol=1e-5,
    )
    wide = fit.bands(at, simultaneous=True, kind="assigned")
    assert_allclose(
        wide["upper"] - wide["estimate"], theirs.se_mean * np.sqrt(2 * stats.f.ppf(0.95, 2, 298))
    )
    assert list(fit.bands()) == ["x", "component", "estimate", "lower", "upper"]


@pytest.mark.slow
def test_intervals_and_simultaneous_bands_cover():
    intervals, bands, count = [], [], 200
    for seed in range(count):
        fit = pmr.Mixture("y ~ x", lines(500, seed=seed)).fit(n_starts=10)
        summary, band = (
            fit.summary(),
            fit.bands({"x": np.linspace(-30, 30, 301)}, simultaneous=True),
        )
        truth = [0.6, 0.4, 0, 1, 4, 1, 1, 1]
        intervals.append((summary["lower"] < truth) & (truth < summary["upper"]))
        line = band["x"] + 4 * band["component"]
        bands.append(
            ((band["lower"] < line) & (line < band["upper"])).groupby(band["component"]).all()
        )
    tolerance = 3 * np.sqrt(0.95 * 0.05 / count)
    assert np.mean(intervals) == pytest.approx(0.95, abs=tolerance)
    assert np.mean(bands) == pytest.approx(0.95, abs=tolerance)


def test_stated_values(tone_fit):
    steep = {"coef[1, Intercept]": 0, "coef[1, stretchratio]": 1}
    gap = tone_fit.params.coef[1].values - [0, 1]
    test = tone_fit.test(steep)
    assert test.statistic == pytest.approx(
        gap @ np.linalg.solve(tone_fit.covariance().loc[list(steep), list(steep)], gap)
    )
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert tone_fit.test({"coef[0,Intercept]": 2, "coef[0,stretchratio]": 0}).pvalue < 1e-4
    with pytest.raises(ValueError, match="no parameter 'slope'"):
        tone_fit.test({"slope": 1})
    with pytest.raises(ValueError, match="determine the others"):
        tone_fit.test({"proportions[0]": 0.5, "proportions[1]": 0.5})


def test_a_bootstrap_test_agrees_with_wald():
    fit, values = pmr.Mixture("y ~ x", lines(1000)).fit(), {"coef[0, x]": 1, "coef[1, x]": 1}
    # The p-value's own error is under 0.023, and that of the covariance adds about as much.
    assert fit.bootstrap(500, "parametric", random_seed=0).test(values).pvalue == pytest.approx(
        fit.test(values).pvalue, abs=0.12
    )


def test_tones_replicates_switch_optimum(tone_fit):
    with doubts_allowed():
        boot = tone_fit.bootstrap(400, random_seed=0)
    assert boot.n_switched / 400 > 0.4 - 3 * np.sqrt(0.24 / 400)
    # From the best optimum alone it would be 0.0014.
    assert 0.03 < boot.summary().loc["coef[1, stretchratio]", "sd"] < 0.05
    assert boot.params.coef.dims == ("draw", "component", "term")


@pytest.mark.parametrize("coef", [[(1, 1), (1, -1)], [(0, 1), (3, 1)]])
def test_labels_stay_matched_with_equal_proportions_and_intercepts_or_slopes(coef):
    fit = pmr.Mixture("y ~ x", lines(200, coef, (0.4, 0.4), (0.5, 0.5))).fit()
    assert np.abs(fit.bootstrap(200, random_seed=0).params.coef - fit.params.coef).max() < 0.6


def test_a_seed_gives_the_same_replicates_on_any_number_of_workers():
    fit = pmr.Mixture("y ~ x", lines()).fit()
    xr.testing.assert_identical(
        *(fit.bootstrap(12, random_seed=3, cores=cores).params for cores in (1, 2))
    )


def test_failed_replicates_are_counted_and_not_redrawn():
    y = np.r_[np.linspace(-2, 2, 18), 10, 11]
    with pytest.warns(pmr.MixtureWarning, match="of 60 replicates failed"):
        boot = pmr.Mixture.from_arrays(y).fit().bootstrap(60, random_seed=0)
    assert boot.n_failed > 0
    assert boot.params.sizes["draw"] == 60 - boot.n_failed


def test_residuals():
    data = lines(1000)
    fit = pmr.Mixture("y ~ x", data).fit()
    j, params = fit.classify().to_numpy(), fit.params
    means = params.coef.values[:, :1] + params.coef.values[:, 1:] * data["x"].to_numpy()
    assert_allclose(fit.residuals(), (data["y"] - means[j, data.index]) / params.sigma.values[j])
    below = params.proportions.values @ stats.norm.cdf(
        data["y"], means, params.sigma.values[:, None]
    )
    assert_allclose(fit.residuals("quantile"), stats.norm.ppf(below))


def test_the_running_mean_shows_a_proportion_that_varies():
    data = lines(1000)
    data["y"] = (
        data["x"]
        + 8 * (np.random.default_rng(1).random(1000) < (data["x"] + 1) / 5)
        + np.sin(data.index)
    )
    running = pmr.Mixture("y ~ x", data).fit().running_responsibilities()[1]
    middle = running.iloc[100:900]
    assert np.abs(middle - (middle.index + 1) / 5).max() < 4 * np.sqrt(0.25 / 200)


def test_replicates_in_which_a_small_component_is_narrow_are_kept():
    fit = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2")).fit()
    with doubts_allowed():
        sigma = fit.bootstrap(100, "parametric", random_seed=0).params.sigma.values
    # Seven rows leave five degrees of freedom, so their sigma is often under 0.4 of the truth.
    assert (sigma[:, 1] < sigma[:, 0] / 8).any()
    assert len(sigma) >= 90
