import numpy as np
import pandas as pd
import pytest

import pymixreg as pmr

TRUTH = {"proportions": [0.3, 0.7], "coef": [[0, 1], [20, 1]], "sigma": [1, 2]}


def design(n, rng):
    return {"x": rng.normal(size=n)}


def test_measures_match_theory_for_lines_that_lie_far_apart():
    fits = {"truth": {"start": "truth"}, "search": {"n_starts": 6}}
    table = pmr.study(TRUTH, design, 400, fits, n_samples=150, random_seed=0).table
    for _, each in table.groupby("fit"):
        found = each.set_index(["measure", "parameter"])
        theory = {
            ("bias", "coef[0, Intercept]"): 0,
            ("mse", "coef[0, Intercept]"): 1 / 120,
            ("mse", "proportions[0]"): 0.21 / 400,
            ("coverage", "coef[1, x]"): 0.95,
            ("rmsep", ""): np.sqrt(0.21 * 400 + 0.3 + 0.7 * 4),
            ("correct", ""): 1,
            ("failures", ""): 0,
        }
        for key, value in theory.items():
            assert found.loc[key, "value"] == pytest.approx(value, abs=4 * found.loc[key, "mcse"])


@pytest.mark.slow
def test_a_fit_as_the_truth_on_any_number_of_workers(tone_fit):
    one, two = (
        pmr.study(tone_fit, n=[100, 150], n_samples=4, random_seed=0, cores=cores)
        for cores in (1, 2)
    )
    pd.testing.assert_frame_equal(one.table, two.table, check_exact=True)
    assert one.estimates["sigma[1]"].max() < 0.02
    assert "coverage" in repr(one)


def test_failures_are_counted_and_other_families_work():
    with pytest.warns(pmr.MixtureWarning, match="No sample of n=4"):
        table = pmr.study(TRUTH, design, [4, 50], n_samples=3, random_seed=0).table
    assert table.query("measure == 'failures'")["value"].tolist() == [1, 0]
    counts = pmr.study(
        {"coef": [[0], [3]]},
        n=200,
        formula="y ~ 1",
        model_options={"family": "poisson"},
        n_samples=3,
        random_seed=0,
    )
    assert counts.estimates["coef[1, Intercept]"].between(2.9, 3.1).all()
