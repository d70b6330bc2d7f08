"""Other libraries' private names are used in `_compat` alone, and each has a test here.

A failure in this file means that a library has moved or changed something, and names it.
"""

import ast
import importlib
import warnings
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymixreg as pmr

PACKAGE = Path(pmr.__file__).parent


def compat(library):
    try:
        return importlib.import_module(f"pymixreg._compat.{library}")
    except ImportError as error:
        pytest.fail(f"{library} has moved a name that _compat/{library}.py imports: {error}")


def test_every_module_of_compat_has_a_test_here():
    for file in (PACKAGE / "_compat").glob("[a-z]*.py"):
        assert any(name.startswith(f"test_{file.stem}_") for name in globals()), file.name


def test_numba_names_its_cache_files_as_we_expect():
    def double(x):
        return 2 * x

    checked_cache, double.__qualname__ = compat("numba").checked_cache, "double"
    with checked_cache(double):
        compiled = numba.njit("int64(int64)", cache=True)(double)
    files = list(Path(compiled.stats.cache_path).glob("*double*.nb[ic]"))
    for file in files:
        file.write_bytes(file.read_bytes()[:-1])
    with checked_cache(double):
        assert files and not any(file.exists() for file in files)


def test_sklearn_checks_sample_weights():
    checked_weights = compat("sklearn").checked_weights
    assert_array_equal(checked_weights([1, 2], np.zeros((2, 1))), [1.0, 2.0])
    with pytest.raises(ValueError, match="Negative"):
        checked_weights([1, -2], np.zeros((2, 1)))


def test_dask_has_an_empty_frame_and_tells_of_a_client():
    import dask
    import dask.dataframe as dd
    from distributed import Client

    frame, ours = pd.DataFrame({"a": [1.5], "b": [2]}), compat("dask")
    empty = ours.empty_frame(dd.from_pandas(frame, npartitions=1))
    assert not len(empty) and empty.dtypes.equals(frame.dtypes), "Dask's _meta has changed"
    assert not ours.has_client()
    # This is the scheduler that a client registers. tests/test_dask.py starts a real one.
    with dask.config.set(scheduler=Client.get):
        assert ours.has_client(), "Dask's get_scheduler no longer gives a Client's method"


def test_formulaic_takes_the_columns_for_a_dot():
    terms = compat("formulaic").parse("y ~ .", ["y", "a", "b"]).rhs
    assert [str(term) for term in terms] == ["1", "a", "b"], "formulaic's context has changed"


def test_formulaic_marks_transforms_and_their_values():
    from formulaic.transforms import TRANSFORMS

    ours, text = compat("formulaic"), np.array(["p", "q"])
    assert ours.is_stateful(TRANSFORMS["center"]), "__is_stateful_transform__ has moved"
    assert not ours.is_stateful(np.log)
    marked = TRANSFORMS["C"](text)
    assert ours.is_wrapped(marked), "__formulaic_metadata__ has moved"
    assert ours.is_marked_categorical(marked) and not ours.is_marked_categorical(text)
    assert type(ours.unwrap(marked)) is np.ndarray, "__wrapped__ has moved"
    assert ours.unwrap(ours.safe_to_encode(marked)).tolist() == ["p", "q"]


def test_formulaic_keeps_its_states_under_the_keys_that_we_fill():
    from formulaic.transforms import TRANSFORMS

    ours, x, learnt = compat("formulaic"), np.array([0.0, 1, 3, 7]), {}
    expected = np.asarray(TRANSFORMS["poly"](x, 2, **{ours.STATE: learnt}))
    assert set(learnt) == set(ours.polynomial_state([], [])), "the state of poly has other keys"
    centres, norms = ([v for _, v in sorted(learnt[key].items())] for key in ("alpha", "norms2"))
    state = ours.polynomial_state(centres, norms)
    assert_allclose(np.asarray(TRANSFORMS["poly"](x[:2], 2, **{ours.STATE: state})), expected[:2])


def test_nutpie_takes_our_compiled_density():
    model = compat("nutpie").compiled_model(None, None, np.zeros(1), 2, lambda seed: np.zeros(2))
    assert model is not None, "CompiledPyMCModel has changed, so sampling would fall back on Python"
    assert model.n_dim == 2


def test_nutpie_samples_a_python_density():
    ours = compat("nutpie")
    model = ours.python_model(lambda z: (-0.5 * z @ z, -z), 1, lambda seed: np.full(1, 0.5))
    trace = ours.run(model, draws=400, tune=100, chains=1, seed=0, progress_bar=False)
    draws = trace.posterior["z"].to_numpy()
    assert draws.shape == (1, 400, 1) and 0.7 < draws.std() < 1.3


def test_pytensor_and_pymc_know_means_checks_and_draws():
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    ours, sigma = compat("pytensor"), pt.dscalar()
    with ours.uncompiled():
        assert ours.mean_of(pm.Gamma.dist(6, 2)).eval() == pytest.approx(3)
        [logp] = ours.checks_as_switches([pm.logp(pm.Normal.dist(0, sigma), 0.0)])
        assert sigma in ours.ancestors([logp]) and sigma in ours.graph_inputs([logp])
        with np.errstate(invalid="ignore"):
            assert logp.eval({sigma: -1.0}) == -np.inf
        generator = pytensor.shared(np.random.default_rng(0))
        following, draws = ours.draw_with(pt.random.normal, size=3, rng=generator)
        assert following.type == generator.type and draws.eval().shape == (3,)
        assert ours.holds_a_draw(draws + 1) and not ours.holds_a_draw(draws.shape)
        assert np.isnan(ours.cholesky(pt.as_tensor(-np.eye(2))).eval()).any()


def doubling():
    import pytensor.tensor as pt
    from pytensor.graph.basic import Apply
    from pytensor.graph.op import Op

    class Doubling(compat("pytensor").Differentiable, Op):
        def make_node(self, x):
            return Apply(self, [x], [x.type()])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(2 * inputs[0])

        def backward(self, inputs, outputs, cotangents):
            return [2 * cotangents[0]]

    return Doubling, pt.dvector()


def test_pytensor_asks_our_operations_for_their_gradients():
    import pytensor

    operation, x = doubling()
    with compat("pytensor").uncompiled():
        assert pytensor.grad(operation()(x).sum(), x).eval({x: [1.0]}) == 2


def test_pytensor_finds_our_code_for_numba():
    import pytensor

    ours = compat("pytensor")
    for register in (ours.in_object_mode, lambda op: ours.in_numba(op)(lambda _: (abs_, "abs"))):
        operation, x = doubling()
        register(operation)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            function = pytensor.function([x], operation()(x), mode="NUMBA")
        assert function(np.array([-1.0])) == (-2 if register is ours.in_object_mode else 1)


def abs_(x):
    return np.abs(x)


def test_pytensor_runs_our_rewrites_on_the_way_to_jax_alone():
    import pytensor
    from pytensor.graph.fg import FunctionGraph
    from pytensor.graph.rewriting.basic import node_rewriter

    operation, x = doubling()

    @compat("pytensor").before_jax
    @node_rewriter([operation])
    def without_doubling(fgraph, node):
        return [2 * node.inputs[0]]

    for mode, remains in (("JAX", False), ("NUMBA", True)):
        graph = FunctionGraph([x], [operation()(x)], clone=True)
        pytensor.compile.mode.get_mode(mode).optimizer.rewrite(graph)
        assert any(isinstance(node.op, operation) for node in graph.apply_nodes) == remains


def test_arviz_holds_groups_and_gives_diagnostics():
    ours, rng = compat("arviz"), np.random.default_rng(0)
    draws = rng.normal(size=(2, 2000, 1))
    dataset = xr.Dataset({"x": (("chain", "draw", "row"), draws)})
    idata = ours.inference_data({"posterior": dataset})
    for values in (dataset, -0.01 * dataset**2):
        ours.set_group(idata, "log_likelihood", values)
        xr.testing.assert_equal(ours.group(idata, "log_likelihood"), values)
    assert list(ours.groups(idata)) == ["posterior", "log_likelihood"]
    assert_allclose(ours.highest_density(draws, 0.9), [[-1.645], [1.645]], atol=0.2)
    for method in ("bulk", "tail", "mean"):
        assert_allclose(ours.effective_size(draws, method), [4000], rtol=0.2)
    assert ours.r_hat(draws[:1]) < 1.01 < ours.r_hat(draws + np.c_[[0, 1]][..., None])
    assert ours.loo_estimate(ours.loo(idata))[0] == pytest.approx(-0.01, abs=0.002)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "id", None) or getattr(node, "attr", None)


def borrowed_names(tree, own):
    """Private names that are imported from elsewhere, or read although we define none such."""
    # Python documents the first four, and numba's guide to extensions the last.
    allowed = own | {"_asdict", "_replace", "_fields", "_getframe", "_getvalue"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = [*filter(None, [getattr(node, "module", None)]), alias.name]
                top, *rest = ".".join(path).split(".")
                if top != "pymixreg" and any(map(is_private, [top, *rest])):
                    yield ".".join(path)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            yield from {node.attr} - allowed
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            name = getattr(node.args[1], "value", None)
            yield from {name} - allowed if isinstance(name, str) and is_private(name) else ()


@pytest.mark.slow
def test_no_private_name_of_another_library_is_used_outside_compat():
    trees = {file: ast.parse(file.read_text("utf-8")) for file in PACKAGE.rglob("*.py")}
    own = {name for tree in trees.values() for name in defined_names(tree)}
    found = {
        (str(file.relative_to(PACKAGE).as_posix()), name)
        for file, tree in trees.items()
        for name in borrowed_names(tree, own)
    }
    assert ("_compat/dask.py", "_meta") in found
    assert ("_compat/sklearn.py", "sklearn.utils.validation._check_sample_weight") in found
    assert not [each for each in found if not each[0].startswith("_compat/")]
