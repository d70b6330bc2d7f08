"""The compiled steps of multivariate normals and latent profiles, against NumPy and SciPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_engine_follows_the_definition
from numpy.testing import assert_allclose
from scipy import stats

import pymixreg as pmr
from pymixreg._compiled.em.normals import normal_scores
from pymixreg._em.loop import Stopping, iterate
from pymixreg._model.likelihood import likelihood_of
from pymixreg._parameters.covariance import CovarianceMatrix
from pymixreg.families import MultivariateNormal

pytestmark = pytest.mark.compiled

MEASURES = ["a", "b", "c"]
FAMILIES = {
    "full": MultivariateNormal(missing="keep"),
    "diagonal": MultivariateNormal("diagonal", missing="keep"),
    "profiles": dict.fromkeys(MEASURES, "normal"),
    "with items": dict.fromkeys(MEASURES, "normal") | {"p": "categorical", "q": "categorical"},
}
OPTIONS = {
    "plain": {},
    "weights and labels": {"freq_weights": "w", "labels": "known"},
    "groups": {"group": "g"},
    "logistic": {"mixing": "~ z"},
    "markov": {"mixing": pmr.mixing.Markov(sequence="g")},
    "shared location": {"shared": ["location"]},
    "shared width": {"shared": ["WIDTH"]},
    "width shared by two": {"shared": {"WIDTH": [0, 2]}},
    "fixed location": {"fixed": {"location[1, b]": 30.0}},
    "fixed width": {"fixed": {"WIDTH[0, a]": 2.0}},
}


def measures(gaps, n=203):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, 3)) @ [[1, 50, 0.01], [0, 40, -0.02], [0, 0, 0.01]] + [3, 0, 1]
    values[:, 1:][rng.random((n, 2)) < 0.2 * gaps] = np.nan
    others = {"p": rng.choice([0, 1, 2, np.nan], n), "q": rng.integers(2, size=n)}
    others |= {"w": 1 + np.arange(n) % 3, "g": rng.integers(40, size=n), "z": rng.normal(size=n)}
    known = np.where(np.arange(n) % 20 == 9, 1, np.nan)
    return pd.DataFrame(values, columns=MEASURES).assign(**others, known=known)


def problem_for(family, option, gaps):
    family, options = FAMILIES[family], dict(OPTIONS[option])
    is_mapping = isinstance(family, dict)
    width, entry = ("scale", "scale[0, a]") if is_mapping else ("cov", "cov[0, a, a]")
    names = {"WIDTH": width, "WIDTH[0, a]": entry}
    for key in {"shared", "fixed"} & options.keys():
        given = options[key]
        renamed = [names.get(name, name) for name in given]
        is_list = isinstance(given, list)
        options[key] = renamed if is_list else dict(zip(renamed, given.values(), strict=True))
    if is_mapping and "q" in family and "fixed" in options:
        options["fixed"] |= {"probs[2, p, 1]": 0.25}
    columns = list(family) if is_mapping else MEASURES
    return pmr.Mixture(columns, measures(gaps), 3, family=family, **options)._problem


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_step_equals_its_definition(family, option, gaps):
    problem = problem_for(family, option, gaps)
    spec, rows = problem.spec, problem.table.rows
    state = np.random.default_rng(1).normal(0, 0.4, spec.layout.size)
    assert_engine_follows_the_definition(spec, rows, state)
    # For fixed weights, its M-steps end where the complete log-likelihood is flat.
    likelihood = likelihood_of(spec, rows)
    weights = rows.weighted(spec.infer(rows, spec.layout.unpack(state)).responsibilities)
    end = iterate(likelihood.stepper(weights), state, Stopping(1e-11, 2000, True, False))[0]
    assert np.abs(likelihood.gradient(end, likelihood.sums_given(end, weights))).max() < 1e-3


@pytest.mark.parametrize("d", [1, 2, 4])
def test_the_information_is_the_variance_of_the_scores(d):
    """Fisher's information of a normal is tr(P dΣ P dΣ) / 2, with P the inverse of Σ."""
    rng, constraint = np.random.default_rng(d), CovarianceMatrix.of(1, np.ones(d), False, False)
    free, places = rng.normal(size=constraint.size), constraint.index[0][np.tril_indices(d)]
    coef = np.r_[d, 0, rng.normal(size=d), free[places]]
    found = np.zeros((len(coef), len(coef)))
    normal_scores(coef, 7.0, np.zeros(len(coef)), found, len(coef))
    precision = np.linalg.inv(constraint.value(free)[0])
    slopes = constraint.value(free + 1e-30j * np.eye(len(free))[places])[:, 0].imag * 1e30
    of_cov = np.einsum("aij,bji->ab", precision @ slopes, precision @ slopes) / 2
    assert_allclose(found[2 : 2 + d, 2 : 2 + d], np.tril(7 * precision), atol=1e-9)
    assert_allclose(found[2 + d :, 2 + d :], np.tril(7 * of_cov), atol=1e-9)


@pytest.mark.parametrize("d", [24, 40])
def test_many_correlated_measures(d):
    rng = np.random.default_rng(d)
    label = np.arange(400) < 150
    values = rng.normal(size=(400, d)) @ rng.normal(size=(d, d)) + 40 * label[:, None]
    frame = pd.DataFrame(values).add_prefix("y")
    fit = pmr.Mixture(list(frame), frame, family="mvnormal").fit()
    expected = sum(
        stats.multivariate_normal(own.mean(axis=0), np.cov(own.T, ddof=0)).logpdf(own).sum()
        + len(own) * np.log(len(own) / 400)
        for own in (values[label], values[~label])
    )
    assert fit.loglik == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"fixed": {"cov[1, a, a]": 1.0}}])
def test_rows_on_a_plane_collapse_a_component_and_raise_nothing(options):
    data = measures(False)
    data.loc[:29, "c"] = 5 + 0.01 * data["a"] + 0.001 * data["b"]
    problem = pmr.Mixture(MEASURES, data, family="mvnormal", **options)._problem
    spec, rows = problem.spec, problem.table.rows
    weights = np.array([np.arange(len(data)) < 30, np.arange(len(data)) >= 30], dtype=float)
    step, state = likelihood_of(spec, rows).stepper(weights), np.zeros(spec.layout.size)
    for _ in range(300):
        state = step(state)[1]
    params = spec.layout.unpack(state)
    assert spec.collapsed(rows, params).tolist() == [True, False]
    assert np.isfinite(spec.infer(rows, params).loglik)
