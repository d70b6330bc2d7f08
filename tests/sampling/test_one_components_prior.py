"""A prior that names one component tells only that one from the others."""

import numpy as np
import pymc as pm
import pytest
from helpers import doubts_allowed, lines, sample
from scipy import special

import pymixreg as pmr


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_the_other_components_stay_exchangeable(sampler):
    model = pmr.Mixture(
        "y ~ x", lines(300, ((0, 1), (9, 1), (18, 1)), (1, 1, 1), (0.5, 0.3, 0.2)), 3
    )
    vague = {"Intercept": pm.Normal.dist(9, 10), "x": pm.Normal.dist(0, 3)}
    alike = sample(model, 1000, priors=vague, sampler=sampler)
    own = sample(
        model, 1000, priors=vague | {"coef[1, Intercept]": pm.Normal.dist(9, 1)}, sampler=sampler
    )
    assert len(own.modes) == 1
    # Reweighting the exchangeable posterior, over all its orders, gives the same evidence.
    intercepts = alike.params["coef"].sel(term="Intercept").to_numpy().ravel()
    log_ratios = np.log(10) - (intercepts - 9) ** 2 * (1 - 1 / 100) / 2
    first, second = alike.log_evidence(), own.log_evidence()
    expected = first.estimate + special.logsumexp(log_ratios) - np.log(len(intercepts))
    # The mean of the ratios has a relative error of about 0.002.
    assert abs(second.estimate - expected) < 4 * np.sqrt(first.mcse**2 + second.mcse**2 + 0.002**2)


@pytest.mark.slow
def test_the_printed_result_says_when_a_number_takes_another_class(tmp_path):
    model = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"))
    level, steep = (
        sample(model, priors={"coef[1, GNP]": pm.Normal.dist(slope, 0.05)}) for slope in (0, 0.7)
    )
    level.save(tmp_path / "level.nc")
    for result in (level, pmr.load(tmp_path / "level.nc")):
        assert "components 0, 1 here hold the rows of its 1, 0" in str(result)
    assert "not the fit's" not in str(steep)


def test_a_priors_plot_keeps_the_data_in_view_and_gives_them_no_classes():
    students = pmr.datasets.load("biochemists")
    with doubts_allowed():
        ax = (
            pmr.Mixture("art ~ ment", students, family="poisson").sample_prior(random_seed=1).plot()
        )
    assert students["art"].max() < ax.get_ylim()[1] < 5 * students["art"].max()
    assert len(ax.collections[0].get_offsets()) == len(students)
