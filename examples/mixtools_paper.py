"""Reproduce the worked examples of Benaglia, Chauveau, Hunter and Young's paper on mixtools.

The paper's source has its R code but not the output. Figures marked "mixtools" come from the R
package, and those marked "paper" from the prose.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from reporting import command_line, counted_warnings, estimates, heading, note, panels, show
from scipy import stats
from scipy.cluster.vq import kmeans2

import pymixreg as pmr

SEED, ROWS = 2009, 300
PROPORTIONS = [0.4, 0.6]
COLOURS = ["#0072B2", "#D55E00"]

Densities = list[list[Any]]
"""A frozen SciPy distribution for each component and block."""


def old_faithful(folder: Path | None) -> None:
    heading("Old Faithful: two normals with one sigma")
    faithful = pmr.datasets.load("faithful")
    model = pmr.Mixture("waiting ~ 1", faithful, shared=["sigma"])
    normal = model.fit(start={"coef": [55, 80], "sigma": 5})
    table = {
        "ours": [*estimates(normal, "proportions", "coef", "sigma")[:5], normal.loglik],
        "mixtools": [0.36085, 0.63915, 54.6136, 80.0903, 5.86909, -1034.0018],
    }
    columns = ["proportion 1", "proportion 2", "centre 1", "centre 2"]
    show(pd.DataFrame(table, [*columns, "sigma", "log-likelihood"]).T, digits=4)

    heading("Old Faithful: two copies of one symmetric density")
    nearer_80 = faithful["waiting"] > (55 + 80) / 2
    fits = {
        bandwidth: pmr.Mixture(
            ["waiting"], faithful, family=pmr.families.SymmetricLocation(bandwidth)
        ).fit(start=nearer_80)
        for bandwidth in (None, 1, 2, 6, 8)
    }
    rows = [estimates(fit, "proportions", "location", "bandwidth")[:5] for fit in fits.values()]
    rows.insert(0, [0.35342, 0.64658, 54.6853, 79.7584, 3.98756])
    index = ["mixtools", *["ours"] * len(fits)]
    show(pd.DataFrame(rows, index, [*columns, "bandwidth"]), digits=4)
    note("""As the paper says, a bandwidth near 2 comes close to the normal fit, and at 8 the method
        breaks down: the two centres meet.""")
    if folder:
        with panels(folder, "mixtools_faithful", 2, 3) as axes:
            normal.plot(axes[0, 0]).set_title("Normal components")
            for ax, fit in zip(axes.flat[1:], fits.values(), strict=True):
                fit.plot(ax).set_title(f"Bandwidth {estimates(fit, 'bandwidth')[0]:.2g}")


def water_level(folder: Path | None) -> None:
    heading("The water-level task: counts between cutpoints, and the choice of k")
    angles = pmr.datasets.load("water").filter(like="clock_")
    counts = pmr.cut_counts(angles, 10.5 * np.arange(-6, 7))
    model = pmr.Mixture(list(counts), counts, family="multinomial")
    selection = pmr.select(model, k=range(1, 5))
    criteria = selection.table[["loglik", "aic", "bic", "icl", "caic"]]
    best_of_30 = pd.Series({2: -3082.434, 3: -2924.748, 4: -2881.278})
    show(criteria.assign(**{"loglik, mixtools": best_of_30}))
    table = {
        "k = 3, ours": estimates(selection.fits[3], "proportions"),
        "k = 3, mixtools": [0.4373, 0.3962, 0.1665],
        "k = 4, ours": estimates(selection.fits[4], "proportions"),
    }
    show(
        pd.DataFrame({name: pd.Series(row) for name, row in table.items()}).T.rename_axis(
            columns="proportions"
        ),
        4,
    )
    choices = criteria.drop(columns="loglik").idxmin()
    note(f"""The choices are {", ".join(f"{name.upper()} {k}" for name, k in choices.items())}; the
        paper finds 3 or 4. The log-likelihoods of mixtools are its best of 30 starts. Its ICL uses
        the entropy of the proportions, and ours that of the responsibilities.""")
    if folder:
        with panels(folder, "mixtools_water", 1, 3) as axes:
            for ax, k in zip(axes[:2], (3, 4), strict=True):
                selection.fits[k].plot_cdf(ax, measures=angles).set(
                    title=f"k = {k}", xlabel="angle"
                )
            selection.plot(axes[2])


def kernel_fit(
    truth: Densities, blocks: list[int], centres: list[list[float]], rng: np.random.Generator
) -> pmr.Fit:
    """Draw a sample, and fit npEM with adaptive bandwidths from k-means at the given centres."""
    labels = rng.choice(2, ROWS, p=PROPORTIONS)
    columns = [np.choose(labels, [row[b].rvs(ROWS, rng) for row in truth]) for b in blocks]
    data = pd.DataFrame(np.transpose(columns)).add_prefix("x")
    start = kmeans2(data.to_numpy(), np.array(centres, dtype=float), minit="matrix")[1]
    family = pmr.families.Kernel(blocks, bandwidth="adaptive")
    return pmr.Mixture(list(data), data, family=family).fit(start=start)


def known_labels_error(density: Any, n: float, bandwidth: float) -> float:
    """The exact MISE of a Gaussian kernel estimate from n values of a density, by quadrature."""
    step = bandwidth / 50
    at = np.arange(density.ppf(1e-4) - 6 * bandwidth, density.isf(1e-4) + 6 * bandwidth, step)
    height = density.pdf(at)
    kernel = stats.norm.pdf(np.arange(-250, 251) * step, scale=bandwidth)
    expected = step * np.convolve(height, kernel, mode="same")
    variance = (np.sum(kernel**2) - np.sum(expected**2)) / n
    return step * (np.sum((expected - height) ** 2) + variance)


def kernel_study(
    truth: Densities, blocks: list[int], centres: list[list[float]], samples: int
) -> pmr.Fit:
    """Print the root mean integrated squared errors, and return the last fit."""
    rng, table = np.random.default_rng(SEED), {}
    with counted_warnings():
        fits = [kernel_fit(truth, blocks, centres, rng) for _ in range(samples)]
    for j, block in np.ndindex(2, len(truth[0])):
        density, n = truth[j][block], ROWS * PROPORTIONS[j] * blocks.count(block)
        errors = np.array([fit.integrated_squared_error(density.pdf, j, block) for fit in fits])
        bandwidth = np.mean([fit.params["bandwidth"][j, block] for fit in fits])
        root = np.sqrt(errors.mean())
        table[f"component {j}", f"block {block}"] = {
            "root MISE": root,
            "its Monte Carlo error": stats.sem(errors) / (2 * root),
            "with known labels": np.sqrt(known_labels_error(density, n, bandwidth)),
            "mean bandwidth": bandwidth,
        }
    show(pd.DataFrame(table).T, digits=4)
    first = np.array([estimates(fit, "proportions")[0] for fit in fits])
    note(f"""The first proportion has mean {first.mean():.3f} and sd {first.std(ddof=1):.3f}; the
        truth is {PROPORTIONS[0]}. It is the larger in {np.sum(first > 0.5)} samples, which is the
        paper's sign of switched labels.""")
    return fits[-1]


def plot_densities(
    fit: pmr.Fit, truth: Densities, spans: list[tuple[float, float]], folder: Path, name: str
) -> None:
    with panels(folder, name, 1, len(spans)) as axes:
        for block, (ax, span) in enumerate(zip(axes, spans, strict=True)):
            at = np.linspace(*span, 400)
            for j, height in enumerate(fit.density(at).isel(block=block)):
                ax.plot(at, height, color=COLOURS[j], label=f"component {j}")
                ax.plot(
                    at, truth[j][block].pdf(at), ":", color=COLOURS[j], label="its true density"
                )
            ax.set(title=f"Block {block}", xlabel="value", ylabel="density")
        axes[0].legend(fontsize="small")


def trivariate_normal(samples: int, folder: Path | None) -> None:
    heading(f"npEM on three normal measures: {samples} samples of {ROWS}")
    truth = [[stats.norm(mean) for mean in means] for means in [(0, 0, 0), (3, 4, 5)]]
    fit = kernel_study(truth, [0, 1, 2], [[0, 0, 0], [4, 4, 4]], samples)
    note("""The paper's source gives no values for these errors. The yardstick is the exact error of
        a kernel estimate that knows each row's component, at the same mean bandwidth.""")
    if folder:
        plot_densities(fit, truth, [(-4, 9)] * 3, folder, "mixtools_trivariate")


def five_measures(samples: int, folder: Path | None) -> None:
    heading(f"npEM on three t measures and two beta measures: {samples} samples of {ROWS}")
    truth = [[stats.t(2), stats.beta(1, 1)], [stats.nct(10, 8), stats.beta(1, 5)]]
    centres = [[0, 0, 0, 0.5, 0.5], [4, 4, 4, 0.5, 0.5]]
    fit = kernel_study(truth, [0, 0, 0, 1, 1], centres, samples)
    note("""The paper fits one sample. The beta block's errors are the larger because its densities
        jump at their ends, which a Gaussian kernel smooths over.""")
    if folder:
        plot_densities(fit, truth, [(-8, 20), (-0.3, 1.3)], folder, "mixtools_five_measures")


def emissions(samples: int, folder: Path | None) -> None:
    heading("CO2 against GNP: two regressions")
    co2 = pmr.datasets.load("co2")
    model = pmr.Mixture("CO2 ~ GNP", co2)
    start = {"proportions": [0.25, 0.75], "coef": [(8, -1), (1, 1)], "sigma": [2, 1]}
    from_start, fit = model.fit(start=start), model.fit()
    mixing = pmr.mixing.Local("GNP", bandwidth=20, kernel="triweight")
    local = pmr.Mixture("CO2 ~ GNP", co2, mixing=mixing).fit(start=fit)

    def row(each: pmr.Fit) -> list[float]:
        return [*estimates(each, "proportions", "coef", "sigma")[1:], each.loglik]

    table = {
        ("constant", "the paper's start"): row(from_start),
        ("constant", "default search"): row(fit),
        ("constant", "mixtools"): [
            0.24508,
            8.67897,
            -0.023343,
            1.41514,
            0.676596,
            2.04932,
            0.80939,
            -66.93977,
        ],
        ("local", "ours"): row(local),
        ("local", "mixtools"): [np.nan, 8.937, -0.0326, 1.544, 0.6714, 2.002, 0.795, np.nan],
    }
    columns = ["share 2", "intercept 1", "slope 1", "intercept 2", "slope 2", "sigma 1", "sigma 2"]
    show(pd.DataFrame(table, [*columns, "loglik"]).T)
    note("""The local proportions are IGLE's, with a triweight kernel of bandwidth 20. mixtools
        stops at the first step which does not raise the likelihood, and we run it to its fixed
        point, so the two agree only roughly. As in the paper, it raises the log-likelihood.""")
    emissions_bootstrap(from_start, samples)
    if folder:
        with panels(folder, "mixtools_co2", 2, 2) as axes:
            from_start.plot_history(axes[0, 0]).set_title("EM from the paper's start")
            fit.plot(axes[0, 1], prob=0.99, simultaneous=True, kind="assigned")
            local.plot(axes[1, 0]).set_title("Lines with local proportions")
            local.plot_proportions(axes[1, 1]).set_title("The local proportions")


def emissions_bootstrap(fit: pmr.Fit, samples: int) -> None:
    heading(f"CO2 against GNP: a parametric bootstrap of {samples}")
    with counted_warnings():
        bootstrap = fit.bootstrap(samples, "parametric", random_seed=SEED, cores=1)
        errors = {"bootstrap se": bootstrap.summary()["sd"], "information se": fit.summary()["sd"]}
        show(pd.DataFrame(errors))
    intercepts = bootstrap.params["coef"].sel(term="Intercept").to_pandas()
    low, high = intercepts.min(), intercepts.max()
    note(f"""The first intercept runs from {low[0]:.1f} to {high[0]:.1f} (the paper: 4 to 11), and
        the second from {low[1]:.1f} to {high[1]:.1f} (the paper: close to 0), so no labels
        switched. The second line rests on seven rows, and a few replicates lose it.""")


def main() -> None:
    arguments = command_line(__doc__, samples=100)
    old_faithful(arguments.figures)
    water_level(arguments.figures)
    trivariate_normal(arguments.samples, arguments.figures)
    five_measures(arguments.samples, arguments.figures)
    emissions(arguments.samples, arguments.figures)


if __name__ == "__main__":
    main()
