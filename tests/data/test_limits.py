"""A request that is too large is refused before its memory is taken, or needs little."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import cap_memory, doubts_allowed, in_a_process, lines, megabytes, sample

import pymixreg as pmr

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


def requests():
    """By name, each call and whether it should be refused."""
    data = lines(12_000).assign(id=np.arange(12_000), site=pd.Categorical(np.arange(12_000) % 150))
    data = data.assign(pair=pd.Categorical(data["id"] // 2), w=10**6)
    model = pmr.Mixture("y ~ x", data)
    fit, by_site = model.fit(), pmr.Mixture("y ~ site", data[:3000], 1).fit()
    weighted = pmr.Mixture("y ~ x", data[:3000], freq_weights="w")
    heavy, posterior = weighted.fit(), sample(weighted, 20, tune=20)
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 6000))).add_prefix("v")
    ids = pd.DataFrame({f"q{j}": [f"{j}: {i}" for i in range(90)] for j in range(1200)})
    terms = " * ".join(wide.columns[:30])
    cells = ":".join(f"C({each} > 0)" for each in wide.columns[:26])
    return {
        "levels of an outcome": (lambda: fit.distal_outcome("pair", data), True),
        "measures": (lambda: pmr.Mixture(list(wide), wide, family="mvnormal"), True),
        "labels of items": (lambda: pmr.Mixture(list(ids), ids, family="categorical"), True),
        "levels of a factor": (lambda: pmr.Mixture("y ~ C(id)", data), True),
        "degree": (lambda: pmr.Mixture("y ~ poly(x, 10**9)", data), True),
        "interactions": (lambda: pmr.Mixture(f"v99 ~ {terms}", wide), True),
        "factors in a term": (lambda: pmr.Mixture(f"v99 ~ {cells}", wide), True),
        "components": (lambda: pmr.Mixture("y ~ x", data, 10**9), True),
        "values of k": (lambda: pmr.select(model, range(1, 10**12)), True),
        "starts": (lambda: model.fit(n_starts=10**12), True),
        "replicates": (lambda: fit.bootstrap(10**12), True),
        "draws": (lambda: model.sample(draws=10**12), True),
        "copies to simulate": (heavy.simulate, True),
        "copies to plot": (posterior.plot_predictive, True),
        "effects of many levels": (lambda: by_site.effects("site"), False),
    }


def costs():
    found = {}
    with doubts_allowed():
        calls = requests()
        cap_memory(max(4096, megabytes("VmSize") + 1024))
        for name, (call, too_large) in calls.items():
            before, refused = megabytes("VmHWM"), False
            try:
                call()
            except ValueError:
                refused = True
            found[name] = [refused == too_large, megabytes("VmHWM") - before]
    return found


@pytest.mark.slow
def test_no_request_takes_much_memory():
    found = in_a_process(costs)
    assert not {name: cost for name, cost in found.items() if not cost[0] or cost[1] > 300}


@cache
def counts_near(mean):
    rng = np.random.default_rng(3)
    x = rng.uniform(size=200)
    fit = pmr.Mixture("y ~ x", {"x": x, "y": rng.poisson(mean * np.exp(x))}, 1, family="poisson")
    return fit.fit(), np.c_[np.ones(200), x]


@pytest.mark.parametrize("mean", [1e3, 1e9, 1e12])
@pytest.mark.parametrize("kind", ["observed", "expected"])
def test_errors_for_huge_counts_are_those_of_the_formula(mean, kind):
    fit, design = counts_near(mean)
    information = design.T * fit.predict().to_numpy() @ design
    right = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(fit.standard_errors(kind)["coef"][0], right, rtol=0.02)
