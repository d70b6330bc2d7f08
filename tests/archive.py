"""Write an archive of saved results of every kind, as the installed release saves them.

Run `python tests/archive.py` at each release, under each generation of PyMC. It adds one file to
`stored/`, which holds the results, some new rows for each, and the answers that the results gave
before they were saved. `results/test_archives.py` opens them all.
"""

import json
import tarfile
import tempfile
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
from cases import CASES, ITEMS, MEASURES, data_of
from dateutil import tz
from helpers import doubts_allowed, sample

import pymixreg as pmr
from pymixreg import families, mixing

STORED = Path(__file__).parent / "stored"
N_ROWS = 160


def doubled(x):
    return 2 * x


CONTEXT = {"Moyal": CASES["from PyMC"].options["family"], "doubled": doubled}


def rows_of(name):
    data = data_of(name)
    return data.sort_values("g", kind="stable").head(N_ROWS - (name == "choices"))


def examples():
    """By name: the formula, the data, the options of the model, and those of the fit."""
    found = {name: (c.formula, rows_of(name), c.options, {}) for name, c in CASES.items()}
    lines, counts, shapes = rows_of("normal"), rows_of("poisson"), rows_of("gamma")
    place = np.arange(N_ROWS)
    lines = lines.assign(f=np.resize(["a", "b", "c"], N_ROWS), w=1 + place % 3, on=place % 4 == 0)
    zeros = lines.assign(y=lines["y"].where(place % 5 > 0, 0.0))
    far = lines.assign(y=lines["y"].where(place % 8 > 0, 20 + place / 16))
    few = counts.assign(y=counts["y"].where(place % 5 > 0, 0))
    dated = lines.assign(
        day=pd.date_range("2020-01-01", periods=N_ROWS, tz="Europe/Paris"),
        wait=pd.to_timedelta(place % 7, "D"),
        rank=pd.Categorical.from_codes(place % 3, ["low", "middle", "high"], ordered=True),
    )
    # pandas 2 cannot read the zones of a current dateutil.
    zone = "Europe/Paris" if pd.__version__.startswith("2.") else tz.gettz("Europe/Paris")
    days = pd.date_range("2020-01-01", periods=N_ROWS, tz=zone)

    def add(name, data=lines, formula="y ~ x", fit=None, **options):
        found[name] = formula, data, options, fit or {}

    for name, fit in {
        "cem": {"method": "cem"},
        "sem": {"method": "sem", "max_iter": 40},
        "trimmed": {"trim": 0.1},
        "bounded ratio": {"min_sigma_ratio": 0.9},
    }.items():
        add(name, fit=fit)
    add("one component", k=1)
    add("partly shared", k=3, shared={"x": [0, 1]})
    add("fixed sigma", fixed={"sigma": 0.7})
    add("frequency weights", freq_weights="w")
    add("weights as an array", freq_weights=lines["w"].to_numpy())
    add("survey", cluster=place // 4, sampling_weights="w")
    add("survey of groups", group=place // 4, sampling_weights=1.0 + place // 4 % 3)
    add("offset as an expression", offset="0.5 * o")
    add("offset as an array", offset=lines["o"].to_numpy())
    add("trials as a number", rows_of("binomial"), family="binomial", trials=30)
    add("bernoulli", lines.assign(y=lines["y"] > 2), family="binomial", k=1)
    add("point mass", zeros, family=["normal", "normal", families.PointMass(0)], k=3)
    add("point mass first", zeros, family=[families.PointMass(0), "t"])
    add("noise", far, family=["normal", "normal", families.Noise()], k=3)
    add("noise in a range", far, family=["normal", families.Noise(20, 30)])
    add("normal and t", family=["normal", "t"])
    add("zero-inflated negative binomial", few, family=families.ZeroInflated("negative_binomial"))
    add("hurdle poisson", few, family=families.Hurdle("poisson"))
    add(
        "hurdle lognormal",
        shapes.assign(y=shapes["y"].where(place % 5 > 0, 0.0)),
        family=families.Hurdle("lognormal"),
    )
    add(
        "censored at a column",
        lines.assign(y=np.minimum(lines["y"], 4 + lines["o"]), end=4 + lines["o"]),
        family=families.Censored("normal", upper="end"),
    )
    add(
        "censored lognormal",
        shapes.assign(e=1 * (place % 6 > 0)),
        family=families.Censored("lognormal", event="e"),
    )
    add("shape by formula", shapes, family="gamma", formulas={"shape": "~ z"})
    add("random intercepts", rows_of("normal, random effects"), group="g", random="~ 1")
    add("factors", formula="y ~ x * f + on", shared=["f"], mixing="~ C(w)")
    add("transforms", formula="np.exp(y / 9) ~ bs(x, df=4) + poly(z, 2) + C(f, contr.sum)", k=1)
    add("summaries", formula="y ~ I(x - x.mean()) + scale(z) + cr(o, df=3) - 1", k=1)
    add("own function", formula="y ~ doubled(x)")
    add("levels and constants", formula="y ~ C(w, levels=[3, 2, 1]) + I(np.round(x, 1) ** 2)", k=1)
    add("hashed", formula="y ~ x + hashed(g, levels=3) - 1", k=1)
    add("weights that are the offset", offset="log(w)", sampling_weights="w")
    add("dask", dd.from_pandas(lines, 2), "y ~ scale(x) + f")
    add("factor and number", formula="y ~ x + C(w)", mixing="~ w")
    add("dates", dated.set_index(["f", "g"], drop=False), "y ~ x + day + wait + rank")
    add("index in a time zone", lines.set_axis(days))
    add("missing rows", lines.assign(x=lines["x"].where(place % 9 > 0)))
    add("local with a bandwidth", mixing=mixing.Local("z", 1.0, "beta"))
    add("items, logistic", rows_of("categorical"), ITEMS, family="categorical", mixing="~ z")
    diagonal = families.MultivariateNormal("diagonal")
    add("diagonal", rows_of("mvnormal"), MEASURES, family=diagonal)
    add("kernel blocks", rows_of("kernel"), MEASURES, family=families.Kernel([0, 0, 1], 0.5))
    add("strata", cluster=place // 4, strata=place // 16, sampling_weights="w")
    levels = rows_of("ordinal, groups")
    add("random ratings", levels, family="ordinal", group="g", random="~ 1", k=1)
    add("shared thresholds", levels, family="ordinal", group="g", shared=["thresholds"])
    add("nominal beside a measure", levels, ["y ~ x", "o ~ 1"], family={"y": "nominal"}, group="g")
    steps = lines.assign(t=place, s=place // 10)
    add("markov", steps.assign(y=steps["y"].where(place % 7 != 3)), mixing=mixing.Markov())
    chain = mixing.Markov("~ z", sequence="s", time="t", initial="estimated")
    add("markov, logistic", steps, mixing=chain)
    add("first states", steps, mixing=mixing.Markov(sequence="s", time="t", initial="~ z"))
    chain = mixing.Markov(time="t", initial="estimated")
    add("change point", steps, mixing=chain, fixed={"transitions[1, 0]": 0})
    return found


def answers(result, new):
    """What a result says of its parameters and of new rows, by question.

    A fit is asked for Wald's intervals, since every release has those.
    """
    wald = {"interval": "wald"} if isinstance(result, pmr.Fit) else {}
    questions = {
        "summary": lambda: result.summary(**wald),
        "predict": lambda: result.predict(new),
        "responsibilities": lambda: result.responsibilities(new),
        "bands": lambda: result.bands(new, **wald)[["estimate", "lower", "upper"]],
    }
    found = {}
    for name, ask in questions.items():
        if hasattr(result, name):
            with doubts_allowed():
                try:
                    found[name] = pd.DataFrame(ask()).to_numpy(float).tolist()
                except ValueError:
                    continue
    return found


def results_of(formula, data, options, fit_options):
    model = pmr.Mixture(formula, data, **options)
    yield "fit", (fit := model.fit(**fit_options))
    makers = {
        "bootstrap": lambda: fit.bootstrap(6, random_seed=1, cores=1),
        "posterior": lambda: sample(model, 8, tune=60, start=fit, modes="best"),
    }
    for kind, make in makers.items():
        try:
            yield kind, make()
        except ValueError as refusal:
            print(f"  no {kind}: {refusal}")


def from_own_model(formula, data, has_offset=False):
    """A posterior that also holds a variable of the user's."""
    mixture = pmr.Mixture(formula, data)
    with pm.Model(coords=mixture.coords):
        offset = pm.Normal("shift", 0, 0.1, dims="row") if has_offset else None
        sigma = pm.HalfNormal("sigma", pm.HalfNormal("size"), dims="component")
        mixture.observe("y", sigma=sigma, offset=offset)
        idata = pm.sample(8, tune=60, chains=2, cores=1, random_seed=1, progressbar=False)
        return mixture.posterior(idata)


def write(folder):
    expected = {}
    for name, (formula, data, *options) in examples().items():
        print(name, flush=True)
        stem, rows = name.replace(",", "").replace(" ", "-"), dask.compute(data)[0]
        chosen = slice(6) if name == "choices" else slice(None, None, 40)
        new = rows.dropna(subset="x").iloc[chosen].reset_index(drop=True)
        new.to_parquet(folder / f"{stem}.parquet")
        results = dict(results_of(formula, data, *options))
        if name == "missing rows":
            results["own-posterior"] = from_own_model(formula, data)
            results["offset-posterior"] = from_own_model(formula, data, has_offset=True)
        for kind, result in results.items():
            for suffix, keep in (("nc", True), ("no-rows.nc", False)):
                try:
                    result.save(folder / f"{stem}.{kind}.{suffix}", keep)
                except ValueError as refusal:
                    print(f"  not saved: {refusal}")
                else:
                    expected[f"{stem}.{kind}.{suffix}"] = answers(result, new)
    (folder / "answers.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    archive = STORED / f"release-{pmr.__version__}-pymc{pm.__version__[0]}.tar.xz"
    with tempfile.TemporaryDirectory() as scratch, doubts_allowed():
        write(Path(scratch))
        with tarfile.open(archive, "x:xz") as file:
            for path in sorted(Path(scratch).iterdir()):
                file.add(path, path.name)
