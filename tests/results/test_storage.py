"""What users store must open, whole, under every release and both generations of ArviZ.

The files in `stored/` were written by `store` below. Add to them; never rewrite them.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr
from cases import CASES, fit_of
from helpers import sample

from pymixreg._compat.arviz import group

STORED = Path(__file__).parents[1] / "stored"


def store(model, path):
    posterior = sample(model, 20)
    posterior.compute_log_likelihood().to_netcdf(path)
    return posterior.idata


@pytest.mark.parametrize("name", CASES)
def test_params_reopen_whole(name, tmp_path):
    fit_of(name).params.to_netcdf(tmp_path / "params.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "params.nc"), fit_of(name).params)


def test_idata_reopens_whole(tone_model, tmp_path):
    idata, again = store(tone_model, tmp_path / "idata.nc"), az.from_netcdf(tmp_path / "idata.nc")
    for name in ("posterior", "sample_stats", "observed_data", "log_likelihood"):
        xr.testing.assert_identical(group(again, name), group(idata, name))


@pytest.mark.parametrize("name", ["format1-pymc5.nc", "format1-pymc6.nc"])
def test_stored_posteriors_open_under_todays_names(name, tone_model, tmp_path):
    old, new = az.from_netcdf(STORED / name), store(tone_model, tmp_path / "idata.nc")
    for each in ("posterior", "sample_stats", "observed_data", "log_likelihood"):
        assert group(old, each).attrs["format_version"] == 1
        for variable, values in group(old, each).items():
            assert (values.dims, values.shape) == (
                new[each][variable].dims,
                new[each][variable].shape,
            )
            assert np.isfinite(values).all()
    assert list(old.posterior["term"].values) == ["Intercept", "stretchratio"]


def test_the_names_of_variables_and_dimensions_are_fixed():
    found = {
        (name, *values.dims[1:]) for case in CASES for name, values in fit_of(case).params.items()
    }
    assert found == {
        ("proportions",),
        ("coef", "term"),
        ("coef", "level", "term"),
        ("sigma",),
        ("nu",),
        ("shape",),
        ("location", "response"),
        ("scale", "response"),
        ("cov", "response", "response_2"),
        ("probs", "item", "level"),
        ("probs", "level"),
        ("bandwidth", "block"),
        ("mixing_coef", "mixing_term"),
        ("mixing_bandwidth", "mixing_term"),
        ("precision",),
        ("thresholds", "threshold"),
        ("zero",),
        ("zero_coef", "zero_term"),
        ("sigma_coef", "sigma_term"),
        ("random_cov", "random_term", "random_term_2"),
        *((f"{response}_coef", f"{response}_term") for response in "yb"),
        ("y_sigma",),
        ("b_shape",),
        ("y_random_cov", "y_random_term", "y_random_term_2"),
    }
