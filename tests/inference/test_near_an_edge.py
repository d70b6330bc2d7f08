"""Estimates that are retained, but lie close to where the usual theory ends."""

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed, lines

import pymixreg as pmr


def test_a_few_rows_that_line_up_far_too_well_get_a_warning():
    data, x = lines(150, coef=((0, 1), (0, 1))), np.linspace(-1, 3, 14)
    exact = pd.DataFrame({"x": x, "y": 0.8 * x + 1e-4 * np.cos(5 * np.arange(14))})
    model = pmr.Mixture("y ~ x", pd.concat([data, exact], ignore_index=True))
    with pytest.warns(pmr.MixtureWarning, match="times narrower"):
        fit = model.fit(start={"coef": [[0, 1], [0, 0.8]], "sigma": [1, 1e-3]})
    assert list(fit.warnings) == ["narrow_component"]


@pytest.mark.slow
def test_a_small_probability_with_a_small_error_has_a_short_interval():
    gore = pmr.datasets.load("election").filter(regex="G$")
    with doubts_allowed():
        fit = pmr.Mixture(list(gore), gore, 4, family="categorical").fit()
        wald, profile = fit.summary(interval="wald"), fit.summary(interval="profile")
    near = wald["estimate"] < wald["sd"]
    assert near.any()
    assert (wald["upper"][near] > 0.5 * profile["upper"][near]).all()
    assert (wald["upper"][near] < 4 * profile["upper"][near]).all()
