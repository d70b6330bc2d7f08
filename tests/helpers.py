"""Data, and likelihoods that are written with scipy.stats and know nothing of the package."""

import json
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymixreg as pmr
from pymixreg._components.passes import Pass
from pymixreg._model.likelihood import likelihood_of

CLOCKS = [f"clock_{hour}" for hour in (11, 4, 2, 7, 10, 5, 1, 8)]


def slow_but_for(names, *quick):
    """The cases of a generated test, of which `make test` runs only those that are `quick`."""
    assert set(quick) <= set(names)
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def published(name):
    """A data set that only the tests use. data/README.md gives its source."""
    return pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")


def lines(n=300, coef=((0, 1), (4, 1)), sigma=(1, 1), proportions=(0.6, 0.4), seed=0):
    rng = np.random.default_rng(seed)
    x, label = rng.uniform(-1, 3, n), rng.choice(len(coef), n, p=proportions)
    coef = np.array(coef)[label]
    y = rng.normal(coef[:, 0] + coef[:, 1] * x, np.array(sigma)[label])
    return pd.DataFrame({"x": x, "y": y, "label": label})


def line_log_joint(x, y, proportions, coef, sigma):
    coef, sigma = np.asarray(coef), np.asarray(sigma)
    means = coef[..., :1] + coef[..., 1:] * np.asarray(x)
    return np.log(proportions)[..., None] + stats.norm.logpdf(y, means, sigma[..., None])


def two_lines_by_row(data, v):
    """The last axis of v is the first proportion, the four coefficients and the two sigmas."""
    proportions = np.stack([v[..., 0], 1 - v[..., 0]], axis=-1)
    coef = v[..., 1:5].reshape(*v.shape[:-1], 2, 2)
    joint = line_log_joint(data["x"], data["y"], proportions, coef, v[..., 5:])
    return np.logaddexp.reduce(joint, axis=-2)


def vector(params):
    return np.r_[params.proportions[0], params.coef.values.ravel(), params.sigma]


def maximum(loglik, start):
    found = optimize.minimize(lambda v: -loglik(v), start, method="BFGS")
    found = optimize.minimize(lambda v: -loglik(v), found.x, method="Nelder-Mead", tol=1e-9)
    return -found.fun, found.x


def assert_reference(fit, loglik, n_params, published):
    """Each estimate has five digits or more, and each error three."""
    assert fit.loglik == pytest.approx(loglik, abs=1e-5) and fit.n_params == n_params
    for name, (estimate, *error) in published.items():
        row = fit.summary().loc[name]
        assert row["estimate"] == pytest.approx(estimate, rel=1e-4, abs=1e-4)
        assert not error or row["sd"] == pytest.approx(error[0], rel=3e-3, abs=5e-5)


def numerical_hessian(function, at, steps):
    shifts = np.diag(steps)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [
            [sum(s * t * function(at + s * a + t * b) for s, t in corners) for b in shifts]
            for a in shifts
        ]
    ) / (4 * np.outer(steps, steps))


def mcse(summary):
    return summary["sd"] / np.sqrt(summary["ess_bulk"])


@contextmanager
def doubts_allowed():
    """For short chains and generated data, where our own warning may or may not be due."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.MixtureWarning)
        yield


def sample(model, draws=300, chains=2, random_seed=1, tune=200, **options):
    with doubts_allowed():
        return model.sample(
            draws=draws,
            tune=tune,
            chains=chains,
            random_seed=random_seed,
            progressbar=False,
            **options,
        )


def in_a_process(function, *arguments, **environment):
    """Call a test module's function in a new process, for what may crash or change a setting."""
    code = (
        "import json, runpy, sys; file, name, arguments = sys.argv[1:]\n"
        "print('\\n' + json.dumps(runpy.run_path(file)[name](*json.loads(arguments))))"
    )
    named = function.__code__.co_filename, function.__name__, json.dumps(arguments)
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2])),
        "OPENBLAS_NUM_THREADS": "1",
    }
    done = subprocess.run(
        [sys.executable, "-c", code, *named],
        env=os.environ | settings | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])


def megabytes(field):
    """An entry of Linux's account of this process, such as its resident memory, "VmRSS"."""
    entries = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(entries[field].split()[0]) / 1024


def cap_memory(at):
    """Let this process have only so many megabytes of address space."""
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (int(at * 2**20), resource.RLIM_INFINITY))


def assert_engine_follows_the_definition(spec, rows, state):
    """Its densities are NumPy's, its gradient their finite difference, and its parts its whole."""

    def posterior_of_labels(free):
        params = spec.layout.unpack(free)
        return spec.mixing.e_step(rows, params, Pass(spec.components).log_density)

    params, likelihood = spec.layout.unpack(state), likelihood_of(spec, rows)
    log_density = Pass(spec.components).log_density(rows, params)
    assert_allclose(spec.log_density(rows, params), log_density, rtol=1e-11, atol=1e-11)
    labels, sums = posterior_of_labels(state), likelihood.sums(state)
    loglik, gradient = likelihood.value_and_gradient(state)
    assert_allclose([loglik, sums["loglik"]], labels.loglik, rtol=1e-11)
    members = rows.weighted(labels.responsibilities).sum(axis=1)
    assert_allclose(sums["members"], members, rtol=1e-10, atol=1e-11 * members.max())

    length = np.linalg.norm(gradient)
    for direction in np.random.default_rng(0).normal(size=(3, len(state))):
        up, down = (posterior_of_labels(state + h * direction).loglik for h in (1e-6, -1e-6))
        # Rounding leaves a difference about 1e-15 of the log-likelihood, over the step.
        assert abs(gradient @ direction - (up - down) / 2e-6) < 1e-7 * length + 2e-9 * abs(loglik)
    assert_allclose(likelihood.gradient(state, sums), gradient, atol=1e-10 * length)
    assert_allclose(likelihood.update(state, sums), likelihood.stepper()(state)[1], atol=1e-12)
