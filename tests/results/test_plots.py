import numpy as np
import pandas as pd
import pytest
from cases import CASES, fit_of, panels_of
from helpers import CLOCKS, doubts_allowed, lines, sample
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose
from scipy import special, stats

import pymixreg as pmr
from pymixreg._plots import figures, marks, style
from pymixreg._plots.scene import Scene
from pymixreg.datasets import load
from pymixreg.families import Censored, Noise, PointMass


def cutpoints():
    counts = pmr.cut_counts(load("water")[CLOCKS], [-20, 0, 20])
    return pmr.Mixture(list(counts), counts, family="multinomial").fit(n_starts=3)


def solid_lines(ax):
    return [line for line in ax.lines if line.get_linestyle() == "-" and len(line.get_xdata())]


def darwin():
    return pmr.Mixture("difference ~ 1", load("darwin"), shared=["sigma"])


PLOTS = {
    "fit": lambda m, f: f.plot,
    "history": lambda m, f: m.fit("sem", max_iter=20).plot_history,
    "residuals": lambda m, f: f.plot_residuals,
    "quantiles": lambda m, f: f.plot_quantiles,
    "responsibilities": lambda m, f: f.plot_responsibilities,
    "proportions": lambda m, f: f.plot_proportions,
    "moments": lambda m, f: f.plot_moments_start,
    "classes": lambda m, f: lambda ax: f.plot_classes(ax, classes=np.arange(150) % 3),
    "bootstrap": lambda m, f: f.bootstrap(20, "parametric", random_seed=0).plot,
    "joint": lambda m, f: sample(m, 50).plot_joint,
    "selection": lambda m, f: pmr.select(m, [1, 2]).plot,
    "test": lambda m, f: pmr.lr_test(m, n_boot=9, random_seed=0).plot,
    "study": lambda m, f: pmr.study(f, n_samples=2, random_seed=0).plot,
    "cdf": lambda m, f: lambda ax: cutpoints().plot_cdf(ax, measures=load("water")[CLOCKS]),
    "histogram": lambda m, f: darwin().fit().plot,
    "sensitivity": lambda m, f: pmr.prior_sensitivity(darwin(), [1, 2], [1]).plot,
    "profile": lambda m, f: pmr.profile_likelihood(darwin(), [0, 50, 90], [0.5, 0.9]).plot,
    "outliers": lambda m, f: pmr.outlier_test("difference ~ 1", load("darwin"), n_boot=3).plot,
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_given_axes_and_labels_them(name, tone_model, tone_fit):
    figure, ax = pyplot.subplots()
    assert PLOTS[name](tone_model, tone_fit)(ax=ax) is ax
    figure.canvas.draw()
    assert ax.has_data()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert len(pyplot.get_fignums()) == 1
    assert_legend_is_clear(ax)


def assert_legend_is_clear(ax):
    """Lines that run across the whole panel, such as that at zero, are no data."""
    if ax.get_legend() is None:
        return
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
    points = [line.get_xydata() for line in ax.lines if line.get_transform() == ax.transData]
    for each in ax.collections:
        is_scatter = isinstance(each, PathCollection)
        points += [each.get_offsets()] if is_scatter else [p.vertices for p in each.get_paths()]
    corners = [each.get_window_extent().corners() for each in ax.child_axes]
    corners += [
        bar.get_window_extent().corners()
        for bars in ax.containers
        for bar in bars
        if hasattr(bar, "get_height")
    ]
    assert not box.count_contains(np.vstack([*map(ax.transData.transform, points), *corners]))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_legend_of_every_model_gives_the_shares_and_covers_no_data(name):
    fit = fit_of(name)
    ax = panels_of(fit.plot(), name)[-1]
    texts = [each.get_text() for each in ax.get_legend().get_texts()] if ax.get_legend() else []
    texts += [panel.get_title().replace("\n", " ") for panel in ax.child_axes]
    assert (
        f"component 1{', cured' * ('cured' in name)} ({float(fit.params['proportions'][1]):.0%})"
        in texts
    )
    assert_legend_is_clear(ax)


def test_eight_components_differ_in_marker_and_the_legend_stays_clear():
    data = lines(400, [(8 * j, 1) for j in range(8)], [1] * 8, [1 / 8] * 8)
    ax = pmr.Mixture("y ~ x", data, 8).fit(start=data["label"]).plot()
    assert len({line.get_marker() for line in solid_lines(ax)}) == 8
    assert len({line.get_color() for line in solid_lines(ax)}) == 8
    assert_legend_is_clear(ax)


def test_a_line_is_solid_only_over_the_range_of_its_rows():
    co2 = load("co2")
    fit = pmr.Mixture("CO2 ~ GNP", co2).fit()
    ax, step = fit.plot(), np.ptp(co2["GNP"]) / 99
    for j, line in enumerate(solid_lines(ax)):
        own = co2["GNP"][fit.classify() == j]
        assert_allclose(line.get_xdata()[[0, -1]], [own.min(), own.max()], atol=step)
    assert co2["GNP"][fit.classify() == 1].max() < 30 < max(ax.lines[-1].get_xdata())


def test_items_of_many_levels_get_stacked_bars_and_binary_ones_get_intervals():
    election = load("election")
    fit = pmr.Mixture(list(election)[:12], election, 3, family="categorical").fit()
    ax = fit.plot()
    widths = [[bar.get_width() for bar in panel.patches] for panel in ax.child_axes]
    assert_allclose(widths, fit.params["probs"].values.reshape(3, -1), atol=1e-12)
    assert [each.get_text() for each in ax.get_yticklabels()] == list(election)[:12]
    binary = fit_of("categorical")
    ends = np.array([each.get_segments() for each in binary.plot().collections])[..., 1]
    expected = binary.summary().filter(regex=r"^probs.*1]", axis=0)[["lower", "upper"]]
    assert_allclose(ends.reshape(-1, 2), expected)


@pytest.fixture(scope="module")
def experts():
    formula, options = "art ~ ment + kid5 + fem", {"family": "poisson", "mixing": "~ phd + mar"}
    return pmr.Mixture(formula, load("biochemists"), **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "bootstrap", "posterior"])
def test_at_holds_the_other_predictors_and_the_figure_says_so(experts, kind):
    fit = experts.fit()
    result = {
        "fit": lambda: fit,
        "bootstrap": lambda: fit.bootstrap(10, random_seed=0),
        "posterior": lambda: sample(experts),
    }[kind]()
    at = {"kid5": 2, "fem": "Women"}
    ax = result.plot(at=at)
    line = solid_lines(ax)[0]
    bands = result.bands(pd.DataFrame({"ment": line.get_xdata()} | at)).query("component == 0")
    assert_allclose(line.get_ydata(), bands["estimate"])
    assert "kid5 = 2" in ax.get_title() and "fem = Women" in ax.get_title()
    assert "At kid5 = 0" in result.plot().get_title()
    assert result.plot(at={"ment": 3}).get_xlabel() == "kid5"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"at": {"kids": 1}}, "Did you mean 'kid5'"),
        ({"at": {"ment": 1}, "x": "ment"}, "horizontal axis"),
        ({"at": {"kid5": [1, 2]}}, "one finite value"),
        ({"at": {"fem": "women"}}, "never saw"),
    ],
)
def test_a_wrong_at_is_named(experts, keywords, message):
    with pytest.raises(ValueError, match=message):
        experts.fit().plot(**keywords)


def test_the_band_of_a_proportion_is_that_of_its_logit(experts):
    fit = experts.fit()
    ax = fit.plot_proportions(at={"mar": "Single"})
    phd, names = solid_lines(ax)[1].get_xdata(), fit.summary().index[5:8]
    terms = np.array([1 + 0 * phd, phd, 1 + 0 * phd])
    logits = fit.summary()["estimate"][names].to_numpy() @ terms
    errors = np.sqrt((terms * (fit.covariance().loc[names, names].to_numpy() @ terms)).sum(axis=0))
    assert_allclose(solid_lines(ax)[1].get_ydata(), special.expit(logits))
    outline = ax.collections[1].get_paths()[0].vertices
    assert_allclose(outline[1:101, 1], special.expit(logits - 1.959964 * errors), rtol=1e-4)
    assert "At mar = Single" in ax.get_title()
    assert len(sample(experts).plot_proportions().collections) == 2


def test_the_bins_of_a_histogram_hold_equally_many_whole_numbers():
    counts = np.tile(np.arange(36), 3)
    bars = pmr.Mixture("y ~ 1", {"y": counts}, 1, family="poisson").fit().plot().patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], 1 / 36)


def test_a_histogram_leaves_out_the_censored_rows():
    affairs = load("affairs")
    ax = pmr.Mixture("affairs ~ 1", affairs, 1, family=Censored("normal", lower=0)).fit().plot()
    area = sum(bar.get_width() * bar.get_height() for bar in ax.patches)
    assert area == pytest.approx((affairs["affairs"] > 0).mean())
    veteran = load("veteran")
    fit = pmr.Mixture("time ~ 1", veteran, 1, family=Censored("weibull", event="status")).fit()
    bars = fit.plot().patches
    survival = stats.ecdf(
        stats.CensoredData.right_censored(veteran["time"], veteran["status"] == 0)
    ).sf
    edge = bars[3].get_x()
    assert sum(b.get_width() * b.get_height() for b in bars[:3]) == pytest.approx(
        1 - survival.evaluate(edge - 1e-9)
    )
    assert "censored" in [each.get_text() for each in fit.plot_classes().get_legend().get_texts()]


def test_a_selection_shows_its_own_criterion_and_marks_the_minimum():
    selection = pmr.select(pmr.Mixture("waiting ~ 1", load("faithful")), [1, 2, 3], "icl")
    curve, star = selection.plot().lines
    assert_allclose(curve.get_ydata(), selection.table["icl"])
    assert_allclose(star.get_xydata(), [[2, selection.table["icl"].min()]])


def test_points_and_line_of_a_component_are_its_own_and_share_a_colour(tone, tone_fit):
    ax = tone_fit.plot()
    for j in (0, 1):
        points, line = ax.collections[j], solid_lines(ax)[j]
        assert np.allclose(points.get_offsets(), tone[tone_fit.classify() == j])
        assert np.allclose(
            line.get_ydata(), np.polyval(tone_fit.params.coef.values[j, ::-1], line.get_xdata())
        )
        assert to_hex(points.get_facecolor()[0]) == to_hex(line.get_color())


@pytest.mark.parametrize(("third", "n_lines"), [(Noise(), 2), (PointMass(2), 3)])
def test_noise_has_points_but_no_line(tone, third, n_lines):
    model = pmr.Mixture("tuned ~ stretchratio", tone, 3, family=["normal", "normal", third])
    ax = model.fit().plot()
    assert len(solid_lines(ax)) == n_lines
    assert len(ax.get_legend().get_texts()) == 3


@pytest.mark.slow
def test_a_posterior_is_drawn_when_a_component_has_no_rows_of_its_own():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 1.25, 90)
    arch = {"x": x, "y": 4 * np.exp(-(((x - 0.9) / 0.18) ** 2)) + rng.normal(0, 0.25, 90)}
    posterior = sample(pmr.Mixture("y ~ x", arch, 5))
    assert posterior.classify().nunique() < 5
    with doubts_allowed():
        ax = posterior.plot()
    ax.figure.canvas.draw()
    assert np.ptp(ax.get_ylim()) < 4 * np.ptp(arch["y"])


def two_modes(fit, band):
    """In the second mode, component 1 lies so far above the data that it has no rows."""
    draws = fit._draws
    far = draws | {"coef": draws["coef"] + [[0, 0], [100, 0]]}
    modes = ("near", draws), ("far", far)
    return figures.draw(Scene(fit._problem, draws, 0.95, band, modes=modes), None)


def test_a_mode_has_no_line_for_a_component_without_a_band(tone_fit):
    ax = two_modes(tone_fit, lambda rows: np.tile([[2.0], [np.nan]], (3, 1, rows.n_rows)))
    drawn = [line for line in ax.lines if np.isfinite(line.get_ydata()).any()]
    assert {line.get_color() for line in drawn} == {style.colour(0)}


def test_a_line_is_solid_only_in_the_modes_where_it_has_rows(tone_fit):
    ax = two_modes(tone_fit, lambda rows: np.full((3, 2, rows.n_rows), 2.0))
    far = [line for line in ax.lines if (np.asarray(line.get_ydata()) > 10).any()]
    assert [line.get_linewidth() for line in far] == [1]  # only dotted lines are so thin
    assert solid_lines(ax)[1].get_color() == style.colour(1)


def test_a_level_has_no_line_where_it_has_no_rows_and_the_axis_stays_near_the_data():
    rng, day = np.random.default_rng(0), np.arange(1, 141)
    mean = np.where(day >= 30, 30 * (day / 30) ** -2.0, 30) * rng.choice([3, 1], 140, p=[0.3, 0.7])
    data = pd.DataFrame({"day": day, "treated": day >= 30, "y": rng.poisson(mean)})
    ax = pmr.Mixture("y ~ treated * log(day)", data, family="poisson").fit().plot()
    treated = [line for line in ax.lines if line.get_linestyle() == "--" and line.get_markevery()]
    assert len(treated) == 2 and all(line.get_xdata().min() > 28 for line in treated)
    assert all(line.get_xdata().max() < 31 for line in solid_lines(ax))
    assert ax.get_ylim()[1] < 2 * data["y"].max()


@pytest.mark.parametrize(
    ("formula", "scale"),
    [
        ("log(y) ~ log(x)", "log"),
        ("log(y) ~ np.log10(x)", "log"),
        ("log(y) ~ x + log(x)", "linear"),
    ],
)
def test_a_predictor_that_enters_as_its_logarithm_has_a_log_axis(formula, scale):
    fit = pmr.Mixture(formula, np.exp(3 * lines(coef=((0, 1), (8, 1))))).fit()
    ax = fit.plot()
    assert ax.get_xscale() == fit.plot_residuals().get_xscale() == scale
    steps = np.diff(ax.transData.transform(solid_lines(ax)[0].get_xydata())[:, 0])
    assert_allclose(steps, steps[0])


def test_a_joint_region_follows_draws_that_are_no_ellipse_in_their_colour():
    rng, ax = np.random.default_rng(0), pyplot.subplots()[1]
    x = rng.normal(size=2000)
    draws = np.c_[x, x**2 + rng.normal(0, 0.2, 2000)]
    marks.region(ax, draws, 0.9, 1)
    (contour,) = ax.collections
    outline = contour.get_paths()[0]
    assert outline.contains_points(draws).mean() == pytest.approx(0.9, abs=0.01)
    assert not outline.contains_point([0, 1.5])
    assert to_hex(contour.get_edgecolor()[0]) == style.colour(1).lower()


def test_an_interval_without_an_end_runs_to_the_edge_of_a_forest_plot():
    x = np.random.default_rng(0).normal(size=40)
    data = pd.DataFrame({"x": x, "on": np.arange(40) < 8, "y": np.arange(40) % 3 > 0})
    with doubts_allowed():
        fit = pmr.Mixture("y ~ x + on", data.assign(y=data.y | data.on), 1, family="binomial").fit()
        ax, table = fit.plot_coefficients(), fit.summary()
    assert table["upper"].iloc[-1] == np.inf and table["estimate"].iloc[-1] > 10
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    assert ends[-1, 1] == ends.max() < ax.get_xlim()[1] < 5
