"""One table of cases: every family and every mixing, with a known truth."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dependent import Chosen, Grouped, Incomplete, Profile, Shifted, Unordered
from distributions import At, Between, Cut, Hurdled, Inflated, Never, Ordered, SideBySide
from scipy import special, stats

import pymixreg as pmr
from pymixreg import families, mixing

N = 480
MEASURES, ITEMS = ["a", "b", "c"], [f"i{j}" for j in range(6)]


@dataclass(frozen=True)
class Case:
    formula: object
    options: dict
    truth: dict
    component: object
    """From the data, the parameters and j to that component's scipy.stats distribution."""
    parametric: bool = True
    more: dict = field(default_factory=dict)
    recorded: object = lambda data, rng: data
    """From the true responses to what the data hold of them."""

    @property
    def responses(self):
        return ["y"] if isinstance(self.formula, str) else [f.split()[0] for f in self.formula]


def predictor(data, params, j):
    return params["coef"][j][0] + params["coef"][j][1] * data["x"].to_numpy() + data["o"].to_numpy()


def normal(d, p, j):
    return stats.norm(predictor(d, p, j), p["sigma"][j])


def student(d, p, j):
    return stats.t(p["nu"][j], predictor(d, p, j), p["sigma"][j])


def poisson(d, p, j):
    return stats.poisson(np.exp(predictor(d, p, j)))


def binomial(d, p, j):
    return stats.binom(d["m"].to_numpy(), special.expit(predictor(d, p, j)))


def gamma(inverse_link):
    def component(d, p, j):
        return stats.gamma(p["shape"][j], scale=inverse_link(predictor(d, p, j)) / p["shape"][j])

    return component


def negative_binomial(d, p, j):
    return stats.nbinom(p["shape"][j], 1 / (1 + np.exp(predictor(d, p, j)) / p["shape"][j]))


def lognormal(d, p, j):
    return stats.lognorm(p["sigma"][j], scale=np.exp(predictor(d, p, j)))


def weibull(d, p, j):
    return stats.weibull_min(p["shape"][j], scale=np.exp(predictor(d, p, j)))


def exponential(d, p, j):
    return stats.expon(scale=np.exp(predictor(d, p, j)))


def loglogistic(d, p, j):
    return stats.fisk(p["shape"][j], scale=np.exp(predictor(d, p, j)))


def beta(d, p, j):
    mean = special.expit(predictor(d, p, j))
    return stats.beta(mean * p["precision"][j], (1 - mean) * p["precision"][j])


def ordinal(d, p, j):
    return Ordered((p["coef"][j][0] * d["x"] + d["o"]).to_numpy(), p["thresholds"][j])


def nominal(d, p, j):
    return Unordered(np.array(p["coef"][j]) @ [np.ones(len(d)), d["x"]])


def choices(d, p, j):
    return Chosen((p["coef"][j][0] * d["x"] + d["o"]).to_numpy(), d["c"].to_numpy())


def in_z(name, d, p, j):
    return p[f"{name}_coef"][j][0] + p[f"{name}_coef"][j][1] * d["z"].to_numpy()


def widening(d, p, j):
    return stats.norm(predictor(d, p, j), np.exp(in_z("sigma", d, p, j)))


def with_zeros(kind, inner):
    def component(d, p, j):
        varies = "zero_coef" in p
        return kind(
            inner(d, p, j), special.expit(in_z("zero", d, p, j)) if varies else p["zero"][j]
        )

    return component


def each_its_own(*components):
    return lambda d, p, j: components[j](d, p, j)


def multivariate(d, p, j):
    return stats.multivariate_normal(p["location"][j], p["cov"][j])


def with_random_slopes(d, p, j):
    design = np.column_stack([np.ones(len(d)), d["x"]])
    return Grouped(predictor(d, p, j), design, d["g"].to_numpy(), p["random_cov"][j], p["sigma"][j])


def with_random_rates(d, p, j):
    deviation = np.sqrt(p["random_cov"][j][0][0])
    return Shifted(
        lambda b: stats.poisson(np.exp(predictor(d, p, j) + b)), d["g"].to_numpy(), deviation
    )


def multinomial(d, p, j):
    return stats.multinomial(12, np.array(p["probs"][j]) / np.sum(p["probs"][j]))


def items(d, p, j):
    return stats.bernoulli(np.array(p["probs"][j])[:, 1])


def of_response(name, component, offset=True):
    def own(d, p, j):
        named = {key.removeprefix(f"{name}_"): values for key, values in p.items()}
        return component(d if offset else d.assign(o=0.0), named, j)

    return own


def side_by_side(*components):
    return lambda d, p, j: SideBySide([each(d, p, j) for each in components])


def censored_weibull(d, p, j):
    return Cut(weibull(d, p, j), event=d.get("e", 1))


def followed(column, least, mean):
    def recorded(data, rng):
        ends = least + rng.exponential(mean, len(data))
        return data.assign(e=1 * (data[column] <= ends), **{column: np.minimum(data[column], ends)})

    return recorded


def entering_late(data, rng):
    """Whoever does not last until the time of entry is replaced by another, of either class."""
    data = data.assign(start=rng.uniform(0, 0.7, len(data)))
    while (gone := data["y"] <= data["start"]).any():
        label = 1 * (rng.random(len(data)) < 0.35)
        y = np.choose(label, [weibull(data, TIMES, j).rvs(len(data), rng) for j in (0, 1)])
        data = data.assign(y=data["y"].mask(gone, y), label=data["label"].mask(gone, label))
    return followed("y", 0.7, 60)(data, rng)


def binned(data, rng):
    edges = np.r_[0, np.geomspace(0.2, 30, 16), np.nan]
    which = edges[:-1].searchsorted(data["y"])
    return data.assign(y=edges[which - 1], u=edges[which])


def with_counts_missing(data, rng):
    return data.assign(b=data["b"].mask(rng.random(len(data)) < 0.2))


def with_one_time_a_group(data, rng):
    data = followed("b", 0, 60)(data, rng)
    return data.assign(**{name: data[name].mask(data["g"].duplicated()) for name in "be"})


LINES = {"coef": [[0, 1], [4, -0.5]], "sigma": [0.5, 0.8]}
COUNTS = {"coef": [[0.5, 0.5], [3, -0.3]]}
LOGITS = {"coef": [[-1.5, 0.5], [1.5, -0.3]]}
CLOUDS = {"location": [[0, 0, 0], [3, 4, 5]], "cov": [np.eye(3) * 0.6 + 0.4, np.diag([1, 2, 0.5])]}
BALLS = CLOUDS | {"cov": [np.eye(3)] * 2}
ANSWERS = {"probs": [[[0.85, 0.15]] * 6, [[0.2, 0.8]] * 6]}
TIMES = {"coef": [[0, 0.5], [3, -0.3]], "shape": [2, 3]}


def regression(family, truth, component, parametric=True, recorded=Case.recorded, **options):
    options = {"family": family, "offset": "o", **options}
    return Case("y ~ x", options, truth, component, parametric, recorded=recorded)


def by_response(**truths):
    return {f"{name}_{key}": each for name, own in truths.items() for key, each in own.items()}


CASES = {
    "normal": regression("normal", LINES, normal),
    "normal, shared": regression(
        "normal", {"coef": [[0, 1], [4, 1]], "sigma": [0.7, 0.7]}, normal, shared=["x", "sigma"]
    ),
    "normal, shared slope": regression(
        "normal", LINES | {"coef": [[0, 1], [4, 1]]}, normal, shared=["x"]
    ),
    "normal, groups": regression("normal", LINES, normal, group="g"),
    "normal, logistic": regression("normal", LINES, normal, mixing="~ z"),
    "normal, integrated": regression("normal", LINES, normal, mixing=mixing.IntegratedBeta(1, 1)),
    "normal, local": regression("normal", LINES, normal, False, mixing=mixing.Local("z")),
    "t": regression("t", LINES | {"nu": [4, 4]}, student, shared=["nu"]),
    "t, fixed": regression(families.StudentT(nu=5), LINES | {"nu": [5, 5]}, student),
    "poisson": regression("poisson", COUNTS, poisson),
    "poisson, groups, logistic": regression("poisson", COUNTS, poisson, group="g", mixing="~ z"),
    "poisson, integrated": regression(
        "poisson", COUNTS, poisson, mixing=mixing.IntegratedDirichlet(1)
    ),
    "binomial": regression("binomial", LOGITS, binomial, trials="m"),
    "binomial, local": regression(
        "binomial", LOGITS, binomial, False, trials="m", mixing=mixing.Local("z", 2)
    ),
    "gamma": regression("gamma", COUNTS | {"shape": [8, 15]}, gamma(np.exp)),
    "gamma, inverse": regression(
        families.Gamma("inverse"),
        {"coef": [[6, 1], [1, 0.2]], "shape": [20, 20]},
        gamma(np.reciprocal),
        shared=["shape"],
    ),
    "gamma, identity": regression(
        families.Gamma("identity"),
        {"coef": [[2, 0.5], [12, 2]], "shape": [20, 15]},
        gamma(np.positive),
    ),
    "negative binomial": regression(
        "negative_binomial", {"coef": [[0.5, 0.5], [4, -0.3]], "shape": [2, 8]}, negative_binomial
    ),
    "lognormal": regression("lognormal", LINES, lognormal),
    "weibull, censored by event": regression(
        families.Censored("weibull", event="e"),
        TIMES,
        censored_weibull,
        recorded=followed("y", 0, 60),
    ),
    "weibull, delayed entry": regression(
        families.Censored("weibull", event="e", entry="start"),
        TIMES,
        censored_weibull,
        recorded=entering_late,
    ),
    "exponential": regression("exponential", {"coef": [[0, 0.5], [6, -0.3]]}, exponential),
    "loglogistic": regression("loglogistic", TIMES | {"shape": [5, 6]}, loglogistic),
    "weibull, binned": regression(
        families.Censored("weibull", until="u"),
        TIMES,
        lambda d, p, j: Between(weibull(d, p, j), d.get("u", np.nan)),
        recorded=binned,
    ),
    "list, weibull and cured": regression(
        [families.Censored("weibull", event="e"), families.Cured()],
        {"coef": [[0, 0.5], [np.nan] * 2], "shape": [2, np.nan]},
        each_its_own(censored_weibull, lambda d, p, j: Never(d.get("e", 1))),
        recorded=followed("y", 1.5, 3),
    ),
    "normal, censored on both sides": regression(
        families.Censored("normal", -0.5, 5), LINES, lambda *of: Cut(normal(*of), -0.5, 5)
    ),
    "beta": regression("beta", LOGITS | {"precision": [20, 30]}, beta),
    "from PyMC": regression(
        families.FromPyMC(pm.Moyal, {"mu": "identity", "sigma": "log"}),
        LINES | {"sigma": [0.2, 0.3]},
        lambda d, p, j: stats.moyal(predictor(d, p, j), p["sigma"][j]),
    ),
    "ordinal, groups": regression(
        "ordinal",
        {"coef": [[3], [-3]], "thresholds": [[0, 1, 2], [-2, -1, 0]]},
        ordinal,
        group="g",
    ),
    "nominal, groups": Case(
        "y ~ x",
        {"family": "nominal", "group": "g"},
        {"coef": [[[0, 0], [-1, 2], [-1, -2]], [[0, 0], [2, -1], [1, 1]]]},
        nominal,
    ),
    "choices": regression(families.Choice("c"), {"coef": [[2.5], [-2]]}, choices, group="g"),
    "zero-inflated poisson": regression(
        families.ZeroInflated("poisson"),
        {"coef": [[1.5, 0.3], [3.5, -0.3]], "zero": [0.12, 0.12]},
        with_zeros(Inflated, poisson),
    ),
    "hurdle gamma, formula": regression(
        families.Hurdle("gamma"),
        COUNTS | {"shape": [8, 15], "zero_coef": [[-2, 0.7], [-2, 0.7]]},
        with_zeros(Hurdled, gamma(np.exp)),
        formulas={"zero": "~ z"},
        shared=["zero"],
    ),
    "normal, formula": regression(
        "normal",
        {"coef": LINES["coef"], "sigma_coef": [[-0.7, 0.3], [-0.4, -0.2]]},
        widening,
        formulas={"sigma": "~ z"},
    ),
    "normal, fixed": regression(
        "normal", LINES, normal, fixed={"coef[0, Intercept]": 0, "sigma[1]": 0.8}
    ),
    "normal, labels": regression("normal", LINES, normal, labels="known"),
    "list, poisson and point mass": regression(
        ["poisson", families.PointMass()],
        {"coef": [[1.2, 0.5], [np.nan] * 2]},
        each_its_own(poisson, lambda d, p, j: At(0, len(d))),
    ),
    "list, normal and gamma": regression(
        ["normal", "gamma"],
        {"coef": [[0, 1], [2, 0.3]], "sigma": [0.5, np.nan], "shape": [np.nan, 15]},
        each_its_own(normal, gamma(np.exp)),
    ),
    "normal, random effects": regression(
        "normal",
        LINES | {"random_cov": [[[0.5, 0.1], [0.1, 0.6]]] * 2},
        with_random_slopes,
        group="g",
        random="~ x",
        shared=["random_cov"],
    ),
    "poisson, random effects": regression(
        "poisson",
        COUNTS | {"random_cov": [[[0.1]]] * 2},
        with_random_rates,
        group="g",
        random="~ 1",
        shared=["random_cov"],
    ),
    "two formulas, gaps": Case(
        ["y ~ x", "b ~ x"],
        {"family": {"b": "poisson"}, "offset": {"y": "o"}},
        by_response(y=LINES, b=COUNTS),
        side_by_side(of_response("y", normal), of_response("b", poisson, offset=False)),
        recorded=with_counts_missing,
    ),
    "two formulas, marker and time": Case(
        ["y ~ x", "b ~ x"],
        {
            "family": {"b": families.Censored("weibull", event="e")},
            "offset": {"y": "o", "b": "o"},
            "group": "g",
            "random": {"y": "~ x"},
            "shared": ["y_random_cov"],
        },
        by_response(y=LINES | {"random_cov": [[[0.5, 0.1], [0.1, 0.6]]] * 2}, b=TIMES),
        side_by_side(of_response("y", with_random_slopes), of_response("b", censored_weibull)),
        recorded=with_one_time_a_group,
    ),
    "mvnormal, gaps": Case(
        MEASURES,
        {"family": families.MultivariateNormal(missing="keep")},
        CLOUDS,
        lambda d, p, j: Incomplete(p["location"][j], p["cov"][j]),
    ),
    "mixed items, gaps": Case(
        MEASURES,
        {"family": {"a": "normal", "b": "normal", "c": "categorical"}},
        {
            "location": [[0, 10], [4, 20]],
            "scale": [[1, 2], [0.7, 3]],
            "probs": [[[0.6, 0.3, 0.1]], [[0.2, 0.3, 0.5]]],
        },
        lambda d, p, j: Profile(p["location"][j], p["scale"][j], p["probs"][j][0]),
    ),
    "mvnormal": Case(MEASURES, {"family": "mvnormal"}, CLOUDS, multivariate),
    "mvnormal, diagonal, shared": Case(
        MEASURES,
        {"family": families.MultivariateNormal("diagonal"), "shared": ["cov"]},
        BALLS,
        multivariate,
    ),
    "multinomial": Case(
        MEASURES,
        {"family": "multinomial"},
        {"probs": [[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]]},
        multinomial,
    ),
    "categorical": Case(ITEMS, {"family": "categorical"}, ANSWERS, items),
    "kernel": Case(
        MEASURES, {"family": families.Kernel(bandwidth="adaptive")}, BALLS, multivariate, False
    ),
    "location-scale": Case(
        MEASURES, {"family": families.LocationScale()}, BALLS, multivariate, False
    ),
    "symmetric": Case(["c"], {"family": families.SymmetricLocation()}, BALLS, multivariate, False),
}
LOGITS_OF_SEVERAL = ["nominal, groups", "choices"]
OF_ONE_NUMBER = [
    n for n, c in CASES.items() if isinstance(c.formula, str) and n not in LOGITS_OF_SEVERAL
]
PARAMETRIC = [name for name, case in CASES.items() if case.parametric]


@cache
def data_of(name):
    return simulated(name)


def simulated(name, N=N, place_x=lambda x, label: x, truth=None):
    """`place_x` moves the predictor, which is uniform on (-1, 1), before responses are drawn."""
    case, rng = CASES[name], np.random.default_rng(1)
    group = rng.integers(N // 4, size=N) if "group" in case.options else np.arange(N)
    group = np.arange(N) // 12 if name == "choices" else group
    z = rng.normal(size=N)
    varies = isinstance(case.options.get("mixing"), str | mixing.Local)
    label = (rng.random(N) < special.expit(special.logit(0.35) + varies * z))[group].astype(int)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, N), "z": z[group], "g": group, "label": label})
    data["x"] = place_x(data["x"].to_numpy(), label)
    data = data.assign(o=rng.uniform(0, 0.2, N), m=rng.integers(10, 30, N))
    data = data.assign(c=data.index // 3) if name == "choices" else data
    columns = MEASURES if case.formula == ["c"] else case.responses
    size = (N, len(ITEMS)) if columns == ITEMS else N
    first, second = (
        case.component(data, truth or case.truth, j).rvs(size, random_state=rng) for j in (0, 1)
    )
    data[columns] = np.where(label[:, None], second.reshape(N, -1), first.reshape(N, -1))
    data = case.recorded(data, rng)
    return data.assign(known=data["label"].where(data["g"] % 10 == 0))


def model_of(name, data=None, **options):
    case = CASES[name]
    return pmr.Mixture(
        case.formula, data_of(name) if data is None else data, **(case.options | options)
    )


@cache
def fit_of(name):
    return model_of(name).fit()


def log_densities(name, params):
    """(component, unit), by scipy.stats."""
    case, data = CASES[name], data_of(name)
    y, by_component = data["y" if isinstance(case.formula, str) else case.responses].to_numpy(), []
    for j in (0, 1):
        distribution = case.component(data, params, j)
        by_row = (getattr(distribution, "logpmf", None) or distribution.logpdf)(y)
        if "labels" in case.options:
            by_row = np.where(data["known"] == 1 - j, -np.inf, by_row)
        by_component.append(pd.Series(by_row.reshape(N, -1).sum(axis=1)).groupby(data["g"]).sum())
    return np.array(by_component)


def loglik(name, params):
    densities, data = log_densities(name, params), data_of(name)
    if "integrated" in name:
        # Both priors of the table are uniform on (1/2, 1).
        nodes, weights = np.polynomial.legendre.leggauss(N)
        first = 0.75 + nodes[:, None] / 4
        each = np.logaddexp(np.log(first) + densities[0], np.log1p(-first) + densities[1]).sum(
            axis=1
        )
        return special.logsumexp(each, b=weights / 2)
    if "mixing_coef" in params:
        coef, z = params["mixing_coef"], data.groupby("g")["z"].first().to_numpy()
        log_proportions = special.log_softmax(coef[:, :1] + coef[:, 1:] * z, axis=0)
    else:
        log_proportions = np.log(params["proportions"])[:, None]
    if "entry" in name:
        lasting = [weibull(data, params, j).logsf(data["start"]) for j in (0, 1)]
        densities = densities - special.logsumexp(lasting + log_proportions, axis=0)
    return special.logsumexp(densities + log_proportions, axis=0).sum()


def values(params):
    return {name: value.to_numpy() for name, value in params.items()}


def panels_of(ax, name):
    """Each of several formulas, or each level of a nominal response, gets a panel."""
    return ax.child_axes if "two formulas" in name or "nominal" in name else [ax]


with_the_cured = pytest.mark.filterwarnings("ignore:Component 1 is cured")
