"""Any table and any model give a finite result, or one of our own errors.

PYMIXREG_EXAMPLES sets how many are generated, and PYMIXREG_SEED which.
"""

import os
import traceback
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import doubts_allowed
from hypothesis import HealthCheck, event, given, seed, settings
from hypothesis import strategies as st

import pymixreg as pmr
from pymixreg import families, mixing

REGRESSIONS = [
    "normal",
    "normal",
    "t",
    "poisson",
    "binomial",
    "gamma",
    families.Gamma("inverse"),
    families.Gamma("identity"),
]
OTHERS = [
    "mvnormal",
    "categorical",
    "multinomial",
    families.Kernel(bandwidth="adaptive"),
    families.LocationScale(),
]
MIXINGS = [None, None, None, "~ z", mixing.IntegratedBeta(0.5, 2), mixing.Local("z")]
ODD = [0.0, 1.0, -1.0, 0.5, 9999999.0, 1e-300, 1e60, np.nan, np.inf]


@st.composite
def columns(draw, n, rng, family):
    values = rng.normal(3 * rng.integers(2, size=n))
    values = draw(
        st.sampled_from([values, values.round(), values.clip(0), values**3, np.sign(values)])
    )
    values = values * draw(st.sampled_from([1, 1, 1, 1e-9, 1e9])) + draw(
        st.sampled_from([0, 0, 0, 1.7e9])
    )
    if family in ("poisson", "multinomial", "categorical"):
        values = np.abs(values).round()
    elif family == "binomial":
        values = 1.0 * (values > np.median(values))
    elif family == "gamma" or isinstance(family, families.Gamma):
        values = np.abs(values) + 0.01 * np.abs(values).max()
    if draw(st.integers(0, 5)) == 5:
        values[draw(st.integers(0, n - 1))] = draw(st.sampled_from(ODD))
    return values


@st.composite
def problems(draw):
    n, rng = (
        draw(st.sampled_from([30, 12, 60, 7, 4, 1])),
        np.random.default_rng(draw(st.integers(0, 999))),
    )
    family = draw(st.sampled_from(REGRESSIONS + OTHERS))
    data = {name: draw(columns(n, rng, family if name in "yv" else None)) for name in "yvxz"}
    data |= {
        "f": rng.choice(list("abc"), n),
        "g": rng.integers(n // 2 + 1, size=n),
        "w": rng.integers(4, size=n),
    }
    options = {
        "k": draw(st.sampled_from([2, 1, 3])),
        "family": family,
        "mixing": draw(st.sampled_from(MIXINGS)),
    }
    options |= draw(st.sampled_from([{}, {}, {"group": "g"}, {"freq_weights": "w"}]))
    formula = ["y", "v"]
    if family in REGRESSIONS:
        formula = draw(st.sampled_from(["y ~ x", "y ~ 1", "y ~ x + f", "y ~ 0 + x"]))
        options |= draw(
            st.sampled_from([{}, {}, {}, {"shared": ["x"]}, {"shared": ["sigma"]}, {"offset": "z"}])
        )
    how = draw(
        st.sampled_from(
            [{}, {}, {}, {"method": "cem"}, {"method": "sem"}, {"trim": 0.1}, {"start": "random"}]
        )
    )
    return formula, pd.DataFrame(data), options, how


def is_ours(error):
    last = traceback.extract_tb(error.__traceback__)[-1]
    return Path(pmr.__file__).parent in Path(last.filename).parents and last.line.startswith(
        "raise"
    )


@pytest.mark.slow
@seed(int(os.environ.get("PYMIXREG_SEED", "0")))
@settings(
    max_examples=int(os.environ.get("PYMIXREG_EXAMPLES", "150")),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(problems())
def test_a_finite_result_or_our_own_error(problem):
    formula, data, options, how = problem
    before = data.copy()
    try:
        with doubts_allowed():
            fit = pmr.Mixture(formula, data, **options).fit(
                n_starts=3, max_iter=20, accelerate=False, **how
            )
    except (ValueError, TypeError) as error:
        if not is_ours(error):
            raise
        event("refused")
        return
    finally:
        assert data.equals(before)
    assert np.isfinite(fit.loglik)
    assert all(np.isfinite(values).all() for values in fit.params.values())
    assert np.allclose(fit.responsibilities().sum(axis=1), 1)
    assert "log-likelihood" in repr(fit)
    if fit._problem.spec.parametric and fit.method == "em":
        assert (np.diff(fit.history) >= -1e-9 * (1 + np.abs(fit.history[1:]))).all()
