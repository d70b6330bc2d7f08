"""Warnings are values with stable codes."""

import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from helpers import doubts_allowed, lines, sample

import pymixreg as pmr
from pymixreg._diagnoses import Code
from pymixreg._storage.format import warnings_from

ROOT = Path(__file__).parents[2]
FEW = {"random_seed": 0, "cores": 1, "progressbar": False}


def test_the_manual_lists_every_code_and_no_other():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(get_args(Code))


def test_healthy_results_have_no_warnings():
    data = lines(400, coef=((0, 1), (7, 1))).assign(z=np.cos(np.arange(400)))
    model = pmr.Mixture("y ~ x", data)
    fit = model.fit()
    results = [model, fit, fit.bootstrap(5, **FEW), sample(model, 1000, chains=4)]
    results += [pmr.select(model, [1, 2], progressbar=False), pmr.lr_test(model, n_boot=2, **FEW)]
    results += [fit.distal_outcome("z", data), fit.test({"coef[0, x]": 1})]
    results += [fit.test_nested(pmr.Mixture("y ~ x", data, shared=["x"]).fit())]
    results += [pmr.study(fit, n_samples=2, **FEW)]
    assert [each.warnings for each in results] == [{}] * len(results)


def test_a_result_keeps_what_it_warned_of_when_it_is_saved(tone_model, tmp_path):
    with pytest.warns(pmr.MixtureWarning) as caught:
        fit = tone_model.fit(max_iter=2)
    assert f"{fit.warnings['not_converged']} [not_converged]" in str(caught[0].message)
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data)
        assert pmr.load(tmp_path / "fit.nc").warnings == fit.warnings


def test_a_selection_has_the_warnings_of_its_choice(tone_model):
    with pytest.warns(pmr.MixtureWarning):
        chosen = pmr.select(tone_model, [2], fit_options={"max_iter": 2}, progressbar=False)
    assert chosen.warnings["not_converged"].startswith("At k=2: ")


def test_a_warning_about_the_data_keeps_only_its_code_without_the_rows(tmp_path):
    data = lines().assign(y=lambda d: d["y"].where(d.index != 9, 98765.0))
    with pytest.warns(pmr.MixtureWarning, match="98765"):
        fit = pmr.Mixture("y ~ x", data, 1).fit()
    fit.save(tmp_path / "fit.nc", data=False)
    assert "98765" not in pmr.load(tmp_path / "fit.nc").warnings["wild_value"]


def test_the_plain_texts_of_format_1_get_their_codes():
    texts = ["EM did not converge in 3 iterations.", "12 draws diverged.", "Something else."]
    assert [d.code for d in warnings_from(texts)] == ["not_converged", "divergences", "other"]


@pytest.mark.slow
def test_a_poorly_identified_component_has_a_code():
    posterior = sample(pmr.Mixture("y ~ x", lines(90, sigma=(0.6, 0.6)), 3))
    assert repr(posterior).count(posterior.warnings["poorly_identified"]) == 1
    assert not sample(pmr.Mixture("y ~ x", lines(90, sigma=(0.6, 0.6))), 1000).warnings


def test_a_line_that_is_carried_far_from_its_rows_is_pointed_out_and_the_remedy_helps():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=57), -1.2, -1.0, -0.8]
    counts = rng.poisson(np.exp(np.r_[1.5 + 0.5 * x[:57], 2.0, 3.0, 4.0]).repeat(4))
    data = {"id": np.repeat(range(60), 4), "x": x.repeat(4), "y": counts}
    with pytest.warns(pmr.MixtureWarning, match="into mixing.*far_predictions"):
        fit = pmr.Mixture("y ~ x", data, family="poisson", group="id").fit()
    with doubts_allowed():
        better = pmr.Mixture("y ~ x", data, family="poisson", group="id", mixing="~ x").fit()
    assert counts.mean() < better.predict().mean() < fit.predict().mean() / 5
