"""The compiled code against the NumPy definition."""

import dataclasses

import numba
import numpy as np
import pytest
from cases import CASES, PARAMETRIC, data_of, fit_of, model_of
from helpers import (
    assert_engine_follows_the_definition,
    lines,
    maximum,
    numerical_hessian,
    two_lines_by_row,
    vector,
)
from numpy.testing import assert_allclose

import pymixreg as pmr
from pymixreg._arrays import NUMPY
from pymixreg._compiled.toolchain import tracing
from pymixreg._compiled.toolchain.compiler import run_at
from pymixreg._compiled.toolchain.memory import at
from pymixreg._components.regression.distribution import Distribution
from pymixreg._em.loop import Stopping, iterate
from pymixreg._model.likelihood import likelihood_of
from pymixreg.families._normal import NormalDistribution

pytestmark = pytest.mark.compiled

REGRESSIONS = [name for name in PARAMETRIC if isinstance(CASES[name].formula, str)]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", REGRESSIONS)
def test_pass_equals_the_definition_in_every_case(name, weighted):
    problem = model_of(
        name, freq_weights=0.5 + data_of(name)["g"] % 3 if weighted else None
    )._problem
    noise = 0.05 * np.random.default_rng(0).normal(size=problem.spec.layout.size)
    assert_engine_follows_the_definition(
        problem.spec, problem.table.rows, fit_of(name)._estimate.free + noise
    )


@pytest.mark.parametrize("family", ["normal", "categorical"])
@pytest.mark.parametrize(
    ("formula", "initial", "fixed"),
    [
        (None, "stationary", {}),
        (None, "stationary", {"transitions[0, 0]": 0.8, "transitions[2, 1]": 0}),
        (None, "estimated", {"transitions[1, 0]": 0, "initial[2]": 0.25}),
        ("~ z", "stationary", {}),
        ("~ z", "estimated", {"transition_coef[0, 1, z]": 0.5}),
    ],
)
def test_the_step_of_a_chain_equals_its_definition(formula, initial, fixed, family):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), np.arange(1, 13))
    y = np.where(np.arange(len(g)) % 7 == 3, np.nan, rng.integers(4, size=len(g)))
    data = {"g": g, "w": 1 + g % 3, "z": rng.normal(size=len(g)), "y": y}
    data["known"] = np.where(np.arange(len(g)) % 20 == 9, 1, np.nan)
    chain = pmr.mixing.Markov(formula, sequence="g", initial=initial)
    options = {"family": family, "fixed": fixed, "freq_weights": "w", "labels": "known"}
    response = "y ~ 1" if family == "normal" else ["y"]
    problem = pmr.Mixture(response, data, 3, mixing=chain, **options)._problem
    spec, rows = problem.spec, problem.table.rows
    state = rng.normal(0, 0.5, spec.layout.size)
    assert_engine_follows_the_definition(spec, rows, state)
    likelihood = likelihood_of(spec, rows)
    responsibilities = rows.weighted(spec.infer(rows, spec.layout.unpack(state)).responsibilities)
    for step in (likelihood.stepper(), likelihood.stepper(responsibilities)):
        before, following = step(state)
        assert step(following)[0] > before


def test_given_labels_give_a_chain_the_counts_of_their_moves():
    labels = np.array([0, 0, 1, 1, 1, 0, 0, 0, 1, 0] * 40)
    chain = pmr.mixing.Markov(initial="estimated")
    model = pmr.Mixture("y ~ 1", {"y": np.random.default_rng(0).normal(5 * labels)}, mixing=chain)
    spec, rows = model._problem.spec, model._problem.table.rows
    step = likelihood_of(spec, rows).stepper(np.eye(2)[labels].T)
    counts = np.histogram2d(labels[:-1], labels[1:], 2)[0]
    transitions = spec.layout.unpack(step(np.zeros(spec.layout.size))[1])["transitions"]
    # Each kind of move is given a further 0.01, among at least 80.
    assert_allclose(transitions, counts / counts.sum(axis=1, keepdims=True), atol=1e-4)


@pytest.mark.parametrize("sizes", [[1] * 9, [3, 700, 1, 9, 8, 199, 2], [5] * 81, range(1, 40)])
@pytest.mark.parametrize("mixing", [None, "~ z1 + z2 + z3"])
def test_pass_equals_the_definition_for_groups_of_any_size_and_order(sizes, mixing):
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    data = {f"z{i}": rng.normal(size=len(sizes))[group] for i in (1, 2, 3)}
    data |= {"x": rng.normal(size=len(group)), "y": rng.poisson(3, len(group)), "g": group}
    problem = pmr.Mixture("y ~ x", data, 4, family="poisson", group="g", mixing=mixing)._problem
    state = 0.1 * rng.normal(size=problem.spec.layout.size)
    assert_engine_follows_the_definition(problem.spec, problem.table.rows, state)


@numba.njit
def run_kernel(address, values, results):
    start, size = at(values, 0), len(values)
    run_at(address, (start, start, start, at(results, 0), size, size))


POSITIVE = np.r_[np.geomspace(1e-300, 1e300, 400), np.linspace(0.01, 40, 4000)]
REAL = np.r_[
    -np.geomspace(1e-20, 700, 400), np.geomspace(1e-20, 700, 400), np.linspace(-9, 9, 4000)
]


@pytest.mark.parametrize(
    ("name", "values", "atol"),
    [(name, REAL, 0) for name in ("exp", "expm1", "softplus", "expit")]
    + [("log", np.r_[POSITIVE, 0, -1, np.inf, np.nan, 1, 1, 1, 1], 0)]
    + [("log1p", np.r_[POSITIVE, -np.geomspace(1e-20, 1, 400)], 0)]
    # These two cross zero, where only their absolute error can be small.
    + [("gammaln", POSITIVE, 2e-14), ("digamma", POSITIVE, 2e-14), ("trigamma", POSITIVE[200:], 0)]
    + [("log_ndtr", np.r_[REAL, -np.geomspace(1, 1e100, 80)], 1e-300)],
)
def test_compiled_functions_are_those_of_scipy(name, values, atol):
    output = getattr(tracing.TRACING, name)(tracing.expression("predictor", 0))
    results = np.empty(len(values))
    run_kernel(tracing.CompiledKernel((output,), ()).address, values, results)
    with np.errstate(all="ignore"):
        expected = getattr(NUMPY, name)(values)
    assert_allclose(results, expected, rtol=3e-13 if name == "log_ndtr" else 1e-14, atol=atol)


def test_a_distribution_without_a_required_method_fails_when_it_is_defined():
    with pytest.raises(TypeError, match=r"must define draw, .*name"):

        class Partial(Distribution):
            def log_density(self, xp, row, *eta):
                return -eta[0]


def test_a_changed_density_is_not_served_by_its_parents_code():
    class Shifted(NormalDistribution):
        def log_density(self, xp, row, *eta):
            return super().log_density(xp, row, eta[0] + 1, eta[1])

    problem, state = problem_and_state(50, 2, 2)
    spec, rows = problem.spec, problem.table.rows
    before = likelihood_of(spec, rows).value_and_gradient(state)[0]
    family = dataclasses.replace(spec.components.families[0], distribution=Shifted())
    changed = dataclasses.replace(spec.components, families=(family, family))
    spec = dataclasses.replace(spec, components=changed)
    assert_engine_follows_the_definition(spec, rows, state)
    assert abs(likelihood_of(spec, rows).value_and_gradient(state)[0] - before) > 1


def problem_and_state(n, k, p, weighted=False, outlier=0.0):
    rng = np.random.default_rng(n + k + p)
    y, X = rng.normal(size=n), rng.normal(size=(n, p - 1))
    weights = rng.uniform(0.1, 3, n) if weighted else None
    problem = pmr.Mixture.from_arrays(y, X, k, freq_weights=weights)._problem
    problem.table.rows.y[n // 2] += outlier
    return problem, 0.3 * rng.normal(size=problem.spec.layout.size)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("n", "k", "p", "outlier"),
    [
        (9, 1, 1, 0),
        (199, 2, 2, 0),
        (200, 3, 5, 0),
        (201, 3, 4, 1e6),
        (1000, 50, 3, 0),
        (1031, 20, 7, 1e4),
        (300_001, 2, 2, 0),
    ],
)
def test_pass_equals_the_definition(n, k, p, outlier, weighted):
    problem, state = problem_and_state(n, k, p, weighted, outlier)
    assert_engine_follows_the_definition(problem.spec, problem.table.rows, state)


def test_the_information_of_a_pass_is_that_of_the_complete_data():
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=300) for name in "xzw"} | {"y": rng.poisson(3, 300)}
    options = {"family": "negative_binomial", "mixing": "~ z", "formulas": {"shape": "~ w"}}
    problem = pmr.Mixture("y ~ x", data, 3, **options)._problem
    spec, likelihood = problem.spec, likelihood_of(problem.spec, problem.table.rows)
    state, weights = rng.normal(0, 0.3, spec.layout.size), rng.random((3, 300))
    sums = likelihood.sums_given(state, weights)
    hessian = numerical_hessian(
        lambda free: likelihood.sums_given(free, weights)["loglik"],
        state,
        np.full(len(state), 1e-3),
    )
    slopes = spec.regression.coefficient_slopes(spec.layout, state)
    expected = (slopes.mT @ sums["information"] @ slopes).sum(axis=0)
    expected[:4, :4] = sums["mixing_information"]
    assert_allclose(-hessian, expected, atol=1e-4 * np.abs(expected).max())


def test_threads_do_not_change_the_sums(monkeypatch):
    problem, state = problem_and_state(400_000, 2, 2)
    results = []
    for threads in "12":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(likelihood_of(problem.spec, problem.table.rows).value_and_gradient(state))
    assert results[0][0] == results[1][0]
    assert (results[0][1] == results[1][1]).all()


def test_the_compiled_loop_is_the_interpreted_one():
    problem = pmr.Mixture("y ~ x", lines(), shared=["x"])._problem
    spec, rows, rule = problem.spec, problem.table.rows, Stopping(0.0, 9, True, True)
    state = 0.3 * np.random.default_rng(0).normal(size=spec.layout.size)
    likelihood = likelihood_of(spec, rows)
    compiled = iterate(likelihood.stepper(), state, rule)
    interpreted = iterate(lambda free: likelihood.step_and_gradient(free)[:2], state, rule)
    assert_allclose(compiled[0], interpreted[0], atol=1e-8)
    assert_allclose(compiled[1], interpreted[1], rtol=1e-10)


@pytest.mark.parametrize(("n", "k", "weights"), [(50, 1, None), (321, 3, "w"), (1000, 50, None)])
def test_the_pass_of_latent_classes_equals_the_definition(n, k, weights):
    rng = np.random.default_rng(n)
    data = {f"q{i}": rng.choice([0, 1, 2, np.nan], n, p=[0.5, 0.3, 0.15, 0.05]) for i in range(12)}
    problem = pmr.Mixture(
        list(data), data | {"w": rng.random(n)}, k, family="categorical", freq_weights=weights
    )._problem
    spec, rows = problem.spec, problem.table.rows
    assert_engine_follows_the_definition(spec, rows, 3 * rng.normal(size=spec.layout.size))


@pytest.mark.parametrize("bound", [None, 0.8])
def test_large_data_finish_in_fewer_passes_at_the_maximum_of_plain_em(bound):
    model = pmr.Mixture("y ~ x", lines(50_000, [(0, 1), (2.5, 1)], sigma=(1, 0.7)))
    fit = model.fit(min_sigma_ratio=bound)
    plain = model.fit(min_sigma_ratio=bound, accelerate=False)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert np.diff(fit.history).min() > -1e-9
    assert fit.n_iter < plain.n_iter


def test_large_data_under_heavy_overlap_reach_the_maximum():
    data = lines(20_000, [(0, 1), (1.5, 1)])
    fit = pmr.Mixture("y ~ x", data, shared=["x"]).fit(n_starts=10)

    def loglik(v):
        return two_lines_by_row(data, np.r_[v[:4], v[2], v[4:]]).sum()

    assert fit.converged
    assert fit.loglik == pytest.approx(
        maximum(loglik, np.delete(vector(fit.params), 4))[0], abs=1e-5
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda xp, z: xp.where(z == 1, 5.0, z),
        lambda xp, z: xp.where(z != 1, 5.0, z),
        lambda xp, z: z**0.5 + z**-1 + z**-2.5 + z**0,
    ],
)
def test_a_traced_density_computes_what_numpy_does(function):
    z = tracing.expression("predictor", 0)
    values = np.array([0.5, 1.0, 4.0])
    traced = tracing.evaluate(function(tracing.TRACING, z), NUMPY, {z: values})
    assert_allclose(traced, function(NUMPY, values))
    with pytest.raises(TypeError, match=r"xp\.exp and xp\.log"):
        z**0.3
