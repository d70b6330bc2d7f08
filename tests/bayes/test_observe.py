"""A mixture's likelihood in the user's own model, and new rows for it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import CASES, PARAMETRIC, data_of, fit_of, loglik, model_of
from helpers import line_log_joint, lines, slow_but_for
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import special, stats

import pymixreg as pmr
from pymixreg._compat.pytensor import ancestors, in2out, uncompiled
from pymixreg._model.likelihood import likelihood_of
from pymixreg.bayes._fused import FusedPass, fuse_summed_mixture, unfuse_mixture
from pymixreg.bayes._namespace import PYTENSOR

# Uncompiled graphs are slow to run but quick to build, which suits a few evaluations.
QUICK = pytensor.compile.Mode("py", None)
DATA = lines(60, [(0, 1), (7, 1)])
VALUES = {"proportions": [0.6, 0.4], "coef": [[0, 1], [7, 1]], "sigma": [1.0, 1.0]}


@pytest.fixture(autouse=True)
def without_a_compiler():
    with uncompiled():
        yield


def rewritten(graph, rewrite):
    # The copy keeps the graph's own inputs, which PyTensor 2 would clone too.
    copy = clone_replace(graph)
    return rewrite_graph(copy, include=(), custom_rewrite=in2out(rewrite), clone=False)


def is_fused(graph):
    return any(v.owner and isinstance(v.owner.op, FusedPass) for v in ancestors([graph]))


def by_hand(data, **values):
    values = VALUES | values
    return special.logsumexp(line_log_joint(data["x"], data["y"], **values), axis=0)


def observed_at(mixture, free):
    """A model in which every parameter is a function of one vector."""
    with pm.Model(coords=mixture.coords) as model:
        parts = mixture._problem.spec.layout.parts
        given = {
            p.name: p.to_user(p.constraint.value(free[part], PYTENSOR))
            for p, part in parts
            if p.constraint.size
        }
        mixture.observe("outcome", **given)
    return model


@pytest.mark.parametrize(
    "name", slow_but_for(PARAMETRIC, "normal", "mvnormal", "categorical", "poisson, integrated")
)
def test_observe_has_the_likelihood_and_gradient_of_the_fit_and_follows_new_rows(name):
    mixture, fit, data = model_of(name), fit_of(name), data_of(name)
    spec, rows = mixture._problem.spec, mixture._problem.table.rows
    state = fit._estimate.free + 0.01 * np.random.default_rng(0).normal(size=spec.layout.size)
    model = observed_at(mixture, free := pt.tensor(shape=state.shape))
    total = rewritten(model.observedlogp, fuse_summed_mixture)
    assert is_fused(total) == bool(
        spec.with_terms and not (spec.integrated or spec.fast.has_routines or "entry" in name)
    )
    outputs = [total, pytensor.grad(total, free), rewritten(total, unfuse_mixture)]
    evaluate = pytensor.function([free], outputs, mode=QUICK)
    value, gradient, plain = evaluate(state)
    params = spec.layout.to_user(spec.layout.unpack(state))
    assert_allclose([value, plain], loglik(name, params), rtol=0, atol=1e-6)
    assert_allclose(
        gradient, likelihood_of(spec, rows).value_and_gradient(state)[1], rtol=1e-6, atol=1e-6
    )

    # The function that is already compiled follows too. With some groups, it is their likelihood.
    with model:
        mixture.set_data(part := data[data["g"] % 3 == 1].iloc[::-1])
    expected = likelihood_of(
        spec, mixture._problem.encode(part, response=True).rows
    ).value_and_gradient(state)[0]
    if "labels" not in CASES[name].options:
        assert evaluate(state)[0] == pytest.approx(expected, abs=1e-6)

    # Draws at many copies of two new rows have the means that `simulate` gives there.
    count, responses = 1500, list(mixture._problem.table.encoder.plan.responses)
    new = data.iloc[[0] * count + [1] * count].assign(g=np.arange(2 * count))
    new = new.assign(x=np.repeat([-0.9, 0.9], count), z=np.repeat([1.0, -1.0], count))
    if name == "choices":
        # Each pair of rows is a choice, and the first of them is drawn from.
        pairs = np.arange(2 * count) // 2
        new = new.assign(g=pairs, c=pairs, x=new["x"] * (np.arange(2 * count) % 2))
    new = (
        new if name == "multinomial" else new.drop(columns=[*responses, "e", "u"], errors="ignore")
    )
    with model:
        mixture.set_data(new)
    draw = pm.pytensorf.compile([free], model["outcome"], random_seed=0, mode=QUICK)
    drawn = draw(fit._estimate.free).reshape(2, count, -1)
    if spec.integrated:
        assert drawn.shape == (2, count, 1) and np.isfinite(drawn).all()
        return
    simulated = mixture._problem.encode(fit.simulate(new, random_seed=0), response=True).rows.y
    simulated = simulated.T.reshape(drawn.shape)
    if name == "choices":
        drawn, simulated, count = drawn[:, ::2], simulated[:, ::2], count // 2
    error = np.hypot(drawn.std(axis=1), simulated.std(axis=1)) / np.sqrt(count)
    assert (np.abs(drawn.mean(axis=1) - simulated.mean(axis=1)) <= 4.5 * error).all()


def test_a_shared_parameter_may_be_given_once():
    mixture = pmr.Mixture("y ~ x", DATA, shared=["sigma"])
    fit = mixture.fit()
    with pm.Model() as own:
        mixture.observe("y", sigma=pm.HalfNormal("sigma"))
    for model in (own, mixture.to_pymc()):
        start = pm.initial_point.make_initial_point_fn(
            model=model, overrides=pmr.bayes.initial_values(fit)
        )(0)
        assert model.compile_fn(model.observedlogp)(start) == pytest.approx(fit.loglik)


def test_fixed_and_shared_entries_overrule_a_tensor():
    fixed = {"coef[0, Intercept]": 0.5, "proportions[2]": 0.2}
    mixture = pmr.Mixture("y ~ x", DATA, k=3, shared={"x": [1, 2]}, fixed=fixed)
    with pm.Model() as model:
        coef, proportions = pt.dmatrix(), pt.dvector()
        mixture.observe("y", coef=coef, proportions=proportions, sigma=[1, 2, 3])
    total = model.observedlogp.eval({coef: [[9, 1], [7, 2], [4, 9]], proportions: [0.3, 0.1, 0.6]})
    used = {"coef": [[0.5, 1], [7, 2], [4, 2]], "proportions": [0.6, 0.2, 0.2], "sigma": [1, 2, 3]}
    assert total == pytest.approx(by_hand(DATA, **used).sum())


def test_values_out_of_range_have_no_density():
    with pm.Model() as model:
        sigma, proportions = pm.Normal("sigma", 1, shape=2), pm.Normal("proportions", shape=2)
        pmr.Mixture("y ~ x", DATA).observe(
            "y", **VALUES | {"sigma": sigma, "proportions": proportions}
        )
    for graph in (model.observedlogp, rewritten(model.observedlogp, fuse_summed_mixture)):
        logp = model.compile_fn(graph)
        assert logp({"sigma": [1, 1], "proportions": [0.6, 0.4]}) == pytest.approx(
            by_hand(DATA).sum()
        )
        with np.errstate(all="ignore"):
            assert logp({"sigma": [1, -1], "proportions": [0.6, 0.4]}) == -np.inf
        assert logp({"sigma": [1, 1], "proportions": [0.6, 0.6]}) == -np.inf


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({}, lambda: {"coefs": 1}, "'coefs'.*Did you mean 'coef'"),
        (
            {},
            lambda: {"coef": pm.Normal("b", shape=(2, 3))},
            r"shape \(2, 3\), but must have \(2, 2\)",
        ),
        ({}, lambda: {"coef": pm.Flat("b", dims="term")}, r"shape \(2,\).*shared=\['coef'\]"),
        ({}, lambda: {"coef": pm.Normal("b", dims=("term", "component"))}, "has the dimensions"),
        ({}, lambda: {"coef": pm.Normal.dist(shape=(2, 2))}, r"made by \.dist"),
        ({}, lambda: {"sigma": "wide"}, "tensor or an array"),
        ({}, lambda: {"sigma": [1, -1]}, "values that 'sigma' cannot take"),
        ({}, lambda: {"proportions": [0.5, 0.6]}, "values that 'proportions' cannot take"),
        ({}, lambda: {"sigma": pm.HalfNormal("coef", shape=2)}, "'coef', which observe was not"),
        ({"shared": ["sigma"]}, lambda: {"sigma": [1, 2]}, "fixed or shared"),
        ({"fixed": {"sigma": 1}}, lambda: {"sigma": pm.HalfNormal("s", shape=2)}, "is fixed"),
        ({"mixing": "~ x"}, lambda: {"proportions": [0.5, 0.5]}, "follows from.*'mixing_coef'"),
        ({"mixing": pmr.mixing.Local("x")}, dict, "no finite set of parameters"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_model_as_it_was(options, given, message):
    mixture = pmr.Mixture("y ~ x", DATA, **options)
    with pm.Model(coords=mixture.coords) as model:
        given = given()
        before = set(model.named_vars)
        with pytest.raises((ValueError, TypeError), match=message):
            mixture.observe("y", **given)
    assert set(model.named_vars) == before


def test_the_context_must_suit():
    mixture = pmr.Mixture("y ~ x", DATA)
    with pytest.raises(TypeError, match=r"inside `with pm\.Model"):
        mixture.observe("y")
    with pm.Model(coords={"term": ["x", "Intercept"]}):
        with pytest.raises(ValueError, match="dimension 'term' is not the mixture's"):
            mixture.observe("y")
        with pytest.raises(ValueError, match="holds it 0 times"):
            mixture.set_data(DATA)
    with mixture.to_pymc(), pytest.raises(ValueError, match=r"has a mixture already.*named model"):
        mixture.observe("again")


def test_a_second_mixture_has_its_own_names_dimensions_and_rows():
    first = pmr.Mixture("y ~ x", DATA)
    second = pmr.Mixture("label ~ x + y", DATA[:25], k=3, family="poisson")
    with pm.Model(coords=first.coords) as model:
        first.observe("y")
        with pm.Model("counts"):
            second.observe("y")
        second.set_data(DATA[:4])
        prior = pm.sample_prior_predictive(3, random_seed=0)
    assert prior.prior["coef"].dims[2:] == ("component", "term")
    assert prior.prior["counts::coef"].dims[2:] == ("counts::component", "counts::term")
    assert prior.prior["counts::coef"].shape[2:] == (3, 3)
    assert prior.prior_predictive["y"].shape[2:] == (60,)
    assert prior.prior_predictive["counts::y"].shape[2:] == (4,)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_new_rows_keep_their_labels_and_leave_the_mixture_alone():
    mixture = pmr.Mixture("y ~ x", DATA.assign(g=DATA.index // 3), group="g")
    before = mixture._problem.table.rows.X.copy()
    with pm.Model() as model:
        mixture.observe("y", **VALUES | {"sigma": [1e-3, 1e-3]})
        with pytest.warns(pmr.MixtureWarning, match="Left out 1 row"):
            mixture.set_data(pd.DataFrame({"x": [100, np.nan, 200]}, ["a", "b", "c"]))
        drawn = pm.sample_prior_predictive(40, random_seed=0).prior_predictive["y"][0]
        with pytest.raises(AssertionError, match="lack responses"):
            model.observedlogp.eval()
        with pytest.raises(ValueError, match="'x'"):
            mixture.set_data({"z": [1]})
    assert drawn["row"].values.tolist() == ["a", "c"]
    # Without their column of groups, the rows have components of their own.
    assert {*map(tuple, drawn.values.round())} == {(a, b) for a in (100, 107) for b in (200, 207)}
    assert_array_equal(mixture._problem.table.rows.X, before)
    assert_array_equal(mixture.coords["row"], DATA.index)


def test_placeholder_responses_do_not_stop_predictions():
    mixture = model_of("lognormal")
    with mixture.to_pymc() as model, pytest.warns(pmr.MixtureWarning, match="predictions only"):
        mixture.set_data({"x": [0, 1], "o": [0, 0], "y": [0, 0]})
    assert pm.draw(model["y"]).shape == (2,)


def test_pymcs_own_set_data_moves_both_the_likelihood_and_the_draws():
    mixture = pmr.Mixture("y ~ x", DATA)
    model = pm.do(mixture.to_pymc(), VALUES | {"coef": [[0.0, 1], [7, 1]]})
    moved = DATA[:10].assign(x=DATA["x"] + 1000, y=DATA["y"] + 1000)
    design = mixture._problem.encode(moved).rows.X
    pm.set_data({"design": design}, model=model)
    with pytest.raises(ValueError, match="'design' is for 10 rows"):
        pm.draw(model["y"])
    pm.set_data({"response_values": moved["y"].to_numpy()}, model=model)
    assert model.observedlogp.eval() == pytest.approx(by_hand(moved).sum())
    assert_allclose(pm.draw(model["y"], random_seed=0), 1004, atol=12)
    with model:
        mixture.set_data(DATA[:5])
    assert model.observedlogp.eval() == pytest.approx(by_hand(DATA[:5]).sum())


def test_unequal_groups_keep_their_own_weights_labels_and_predictors():
    data, name = data_of("poisson, groups, logistic"), "poisson, groups, logistic"
    mixture = model_of(name, freq_weights=1 + data["g"] % 3, labels="known")
    problem, state = mixture._problem, fit_of(name)._estimate.free
    model = observed_at(mixture, free := pt.tensor(shape=state.shape))
    expected = likelihood_of(problem.spec, problem.table.rows).value_and_gradient(state)[0]
    for total in (model.observedlogp, rewritten(model.observedlogp, fuse_summed_mixture)):
        assert total.eval({free: state}, mode=QUICK) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [QUICK, "NUMBA"], ids=["python", "numba"])
def test_terms_that_were_prepared_from_the_responses_are_never_stale(mode):
    data = DATA.assign(y=DATA["y"].abs().round(), g=DATA.index % 7)
    with pm.Model() as model:
        mixture = pmr.Mixture("y ~ x", data, family="poisson", group="g")
        mixture.observe("y", coef=(coef := pt.dmatrix()), proportions=[0.6, 0.4])
    total = pytensor.function([coef], rewritten(model.observedlogp, fuse_summed_mixture), mode=mode)
    for y in (data["y"], data["y"] + 1):
        pm.set_data({"response_values": y.to_numpy()}, model=model)
        each = [stats.poisson.logpmf(y, np.exp(j + 0.1 * data["x"])) for j in (1, 2)]
        by_group = np.array([np.bincount(data["g"], values) for values in each])
        expected = special.logsumexp(by_group, axis=0, b=[[0.6], [0.4]]).sum()
        assert total([[1, 0.1], [2, 0.1]]) == pytest.approx(expected)


def test_the_blocks_of_random_effects_are_never_stale():
    name = "normal, random effects"
    model = observed_at(model_of(name), free := pt.tensor(shape=fit_of(name)._estimate.free.shape))
    at = {free: fit_of(name)._estimate.free}
    compiled = rewritten(model.observedlogp, fuse_summed_mixture)
    pm.set_data({"response_values": data_of(name)["y"].to_numpy() + 1}, model=model)
    with pytest.raises(AssertionError, match="changed after this function was compiled"):
        compiled.eval(at, mode=QUICK)
    params = {n: v.to_numpy() for n, v in fit_of(name).params.items()}
    expected = loglik(name, params | {"coef": params["coef"] - [1, 0]})
    again = rewritten(model.observedlogp, fuse_summed_mixture)
    assert again.eval(at, mode=QUICK) == pytest.approx(expected)


@pytest.mark.parametrize(("weights", "n_terms"), [([1, 2, 3], 120), ([0.5, 1, 1.5], 60)])
def test_a_whole_weight_gives_a_term_for_each_copy(weights, n_terms):
    weights = np.resize(weights, 60)
    with pm.Model() as model:
        pmr.Mixture("y ~ x", DATA, freq_weights=weights).observe("y", **VALUES)
    terms = model.logp(sum=False)[0].eval()
    assert_allclose(
        terms, by_hand(DATA).repeat(weights) if n_terms > 60 else by_hand(DATA) * weights
    )
    assert rewritten(model.logp(), fuse_summed_mixture).eval() == pytest.approx(terms.sum())
