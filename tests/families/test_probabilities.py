"""Censored rows and point masses have probabilities, which are not to be treated as densities."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines, published
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg.families import Censored, Hurdle, Noise, PointMass, ZeroInflated


def clipped(n=300, **truth):
    return lines(n, **truth).assign(y=lambda d: d["y"].clip(lower=0))


@pytest.mark.parametrize(
    "options",
    [
        {"family": Censored("normal", lower=0)},
        {"family": Hurdle("gamma")},
        {"family": ["normal", PointMass(0)]},
        {"group": "uneven"},
    ],
)
def test_trimming_is_refused_where_the_units_would_decide_what_is_trimmed(options):
    data = clipped().assign(uneven=np.sqrt(np.arange(300)).astype(int))
    with pytest.raises(ValueError, match="trim"):
        pmr.Mixture("y ~ x", data, **options).fit(trim=0.1)


def test_groups_of_one_size_are_trimmed_alike_in_any_units():
    data = lines(200).assign(g=np.arange(200) // 4)
    small, large = (
        pmr.Mixture("y ~ x", data.assign(y=unit * data["y"]), 1, group="g").fit(trim=0.1).trimmed
        for unit in (1e-4, 1e4)
    )
    assert len(small) == 20 and list(small) == list(large)


def test_a_point_mass_beside_a_tobit_has_the_likelihood_of_its_definition():
    data = clipped(600, coef=((0.5, 1.5), (-50, 0)))
    fit = pmr.Mixture("y ~ x", data, family=[Censored("normal", lower=0), PointMass(0)]).fit()
    p = fit.params.isel(component=0)
    line, share = stats.norm(np.polyval(p["coef"][::-1], data["x"]), p["sigma"]), p["proportions"]
    each = np.where(data["y"] > 0, line.pdf(data["y"]), line.cdf(0) - 1 + 1 / share.item())
    assert fit.loglik == pytest.approx(np.log(share.item() * each).sum())
    assert share == pytest.approx(0.6, abs=4 * np.sqrt(0.24 / 600))


@pytest.mark.parametrize("seed", range(6))
def test_rows_that_are_tied_only_by_censoring_are_no_point_mass(seed):
    data = clipped(100, coef=((-1, 0.3), (2.5, 0.3)), seed=seed)
    model = pmr.Mixture("y ~ x", data, family=Censored("normal", lower=0))
    with doubts_allowed():
        fit, from_truth = model.fit(), model.fit(start=data["label"])
    assert fit.params["sigma"].min() > 0.01 and fit.loglik > from_truth.loglik - 0.01


def test_a_component_with_only_censored_rows_is_pointed_out():
    model = pmr.Mixture(
        "y ~ x", clipped(coef=((8, 1), (-20, 0))), family=Censored("normal", lower=0)
    )
    with pytest.warns(pmr.MixtureWarning, match="censored") as caught:
        model.fit()
    assert "usable" not in str(caught[0].message)


def test_rows_that_were_censored_only_at_their_bound_are_simulated_so():
    rng = np.random.default_rng(4)
    time, end = rng.weibull(2, 5000), rng.uniform(0.3, 2, 5000)
    data = pd.DataFrame({"y": np.minimum(time, end), "end": end, "died": time < end})
    fit = pmr.Mixture("y ~ 1", data, 1, family=Censored("weibull", upper="end", event="died")).fit()
    fitted = stats.weibull_min(fit.params["shape"].item(), scale=np.exp(fit.params["coef"].item()))
    drawn = fit.simulate(random_seed=0)
    censored = ((drawn["died"] == 0) | (drawn["y"] >= end)).mean()
    assert censored == pytest.approx(fitted.sf(end).mean(), abs=4 * 0.5 / np.sqrt(5000))


def test_no_residual_depends_on_how_far_beyond_its_bound_a_row_was_recorded():
    family = Censored("normal", lower=0)
    raw, at_bound = (pmr.Mixture("y ~ x", d, family=family).fit() for d in (lines(), clipped()))
    for kind in ("standardized", "response", "quantile"):
        assert_allclose(raw.residuals(kind), at_bound.residuals(kind), atol=1e-3)
    assert "censored below" in raw.plot_residuals().get_legend_handles_labels()[1]


def test_quantile_residuals_are_finite_at_the_ends_of_the_noise():
    data = lines(400, coef=((0, 1), (0, 0)), sigma=(1, 15), proportions=(0.9, 0.1))
    found = pmr.Mixture("y ~ x", data, family=["normal", Noise()]).fit().residuals("quantile")
    # The largest of 400 standard normal values passes 4.7 once in a thousand samples.
    assert found.abs().max() < 4.7


def test_groups_that_stay_at_zero_get_no_advice_that_would_be_refused():
    group = np.arange(240) // 4
    data = lines(240).assign(g=group, y=lambda d: (d["y"] + 9 + np.sin(group)) * (group % 2))
    with pytest.warns(pmr.MixtureWarning) as caught:
        pmr.Mixture("y ~ x", data, group="g", random="~ 1").fit()
    assert not any("PointMass" in str(each.message) for each in caught)


def test_extra_zeros_that_only_a_factor_predicts_cannot_be_told_apart():
    rng = np.random.default_rng(5)
    y = rng.poisson(rng.choice([3, 20], 800)) * (rng.random(800) < 0.7)
    options = {"family": ZeroInflated("poisson"), "formulas": {"zero": "~ f"}}
    data = {"y": y, "f": np.resize(["u", "v"], 800)}
    with pytest.warns(pmr.MixtureWarning, match="zero"):
        pmr.Mixture("y ~ 1", data, **options).fit()
    assert pmr.Mixture("y ~ 1", data, shared=["zero"], **options).fit().n_params == 5


def test_reading_skills_reach_the_published_maximum():
    """Grün, Kosmidis and Zeileis (2012) put a uniform component round the tied top scores."""
    family = ["beta", "beta", Noise(0.98, 1)]
    with doubts_allowed():
        fit = pmr.Mixture("accuracy ~ iq", published("reading"), family=family, k=3).fit()
    assert fit.loglik == pytest.approx(56.881, abs=0.002)
    assert sorted(fit.classify().value_counts()) == [10, 14, 20]


@pytest.mark.parametrize("special", [PointMass(0), Noise(-1, 1)])
def test_a_component_without_parameters_is_saved_without_the_rows(special, tmp_path):
    data = clipped(coef=((12, 1), (-20, 0)))
    fit = pmr.Mixture("y ~ x", data, family=["normal", special]).fit()
    fit.save(tmp_path / "fit.nc", data=False)
    assert_allclose(pmr.load(tmp_path / "fit.nc").predict(data), fit.predict())
