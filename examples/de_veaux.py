"""Reproduce De Veaux (1989), Mixtures of linear regressions: the simulation and the tone data."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from reporting import command_line, counted_warnings, estimates, heading, note, panels, show

import pymixreg as pmr

SEED, ROWS = 1989, 100
COLUMNS = ["proportion", "intercept 1", "slope 1", "intercept 2", "slope 2", "sigma 1", "sigma 2"]


@dataclass(frozen=True)
class Configuration:
    """A truth whose first line is y = x, with the paper's results in the order of COLUMNS."""

    proportion: float
    second_line: tuple[float, float]
    sigma: tuple[float, float]
    span: tuple[float, float]
    chose_crossed: int
    mean: list[float]
    sd: list[float]
    bound: list[float]

    def truth(self) -> pmr.Fit:
        x = np.linspace(*self.span, ROWS)
        params = {
            "proportions": [self.proportion, 1 - self.proportion],
            "coef": [(0, 1), self.second_line],
            "sigma": self.sigma,
        }
        # A fit without iterations holds its start. The response only has to be plausible.
        y = np.where(np.arange(ROWS) % 2, x, np.polyval(self.second_line[::-1], x))
        return pmr.Mixture.from_arrays(y, x).fit(start=params, max_iter=0)


CONFIGURATIONS = {
    1: Configuration(
        proportion=0.5,
        second_line=(2, 0),
        sigma=(0.03, 0.05),
        span=(1.5, 3),
        chose_crossed=91,
        mean=[0.499, 0.000, 0.995, 1.999, 0.001, 0.028, 0.049],
        sd=[0.0548, 0.0247, 0.0106, 0.0414, 0.0174, 0.0143, 0.0207],
        bound=[0.0500, 0.0225, 0.0098, 0.0376, 0.0163, 0.0134, 0.0223],
    ),
    2: Configuration(
        proportion=1 / 3,
        second_line=(1, -1),
        sigma=(0.1, 0.2),
        span=(0, 1),
        chose_crossed=92,
        mean=[0.329, 0.001, 0.997, 0.999, -0.996, 0.094, 0.193],
        sd=[0.0588, 0.0414, 0.0756, 0.0476, 0.0845, 0.0456, 0.0930],
        bound=[0.0471, 0.0353, 0.0607, 0.0494, 0.0850, 0.0503, 0.0840],
    ),
    3: Configuration(
        proportion=0.5,
        second_line=(1, -1),
        sigma=(0.2, 0.3),
        span=(0, 1),
        chose_crossed=63,
        mean=[0.506, -0.019, 1.008, 0.990, -0.991, 0.193, 0.291],
        sd=[0.1104, 0.0829, 0.1511, 0.1479, 0.2677, 0.1229, 0.1658],
        bound=[0.0565, 0.0640, 0.1069, 0.0981, 0.1628, 0.1024, 0.1658],
    ),
}

TONE_BINS = [(1.35, 1.91), (2.01, 2.30), (2.60, 3.00)]
TONE_START = [0.42, 0.22, 0.90, 1.90, 0.04, 0.010, 0.12]
TONE_ESTIMATE = [0.403, -0.00462, 1.003, 1.902, 0.0402, 0.00716, 0.0901]
TONE_INFORMATION = [0.046, 0.0051, 0.0023, 0.053, 0.024, 0.0033, 0.0375]
TONE_BOOTSTRAP = [0.053, 0.0144, 0.0071, 0.060, 0.025, 0.0036, 0.0431]
COHENS_LINES = {
    "coef[0, Intercept]": 0,
    "coef[0, stretchratio]": 1,
    "coef[1, Intercept]": 2,
    "coef[1, stretchratio]": 0,
}


def seven(values: pd.Series | list[float]) -> np.ndarray:
    """Drop the second proportion, which the first implies."""
    return np.delete(np.asarray(values), 1)


def as_errors_of_sigma(printed: list[float], sigma: Sequence[float]) -> list[float]:
    """The paper's last two columns hold sqrt(se(sigma²)), and se(sigma²) ≈ 2 sigma se(sigma)."""
    return [*printed[:5], *(np.square(printed[5:]) / (2 * np.array(sigma)))]


def crosses(fit: pmr.Fit, span: tuple[float, float]) -> bool:
    ends = fit.predict({"x": list(span)}, by_component=True)
    return bool((ends[0] - ends[1]).prod() < 0)


def follow_start(sample: pd.DataFrame, span: tuple[float, float]) -> dict[str, bool]:
    model = pmr.Mixture("y ~ x", sample)
    from_both = model.fit(start="moments")
    bins, pairs = from_both.moments_start()
    chosen = pairs[pairs["chosen"]]
    start = {
        "proportions": chosen["proportion"],
        "coef": chosen[["intercept", "slope"]].to_numpy(),
        "sigma": chosen["sigma"],
    }
    return {
        "a bin has no admissible root": not bins["by_moments"].all(),
        "the crossed pair is chosen": chosen["pair"].iloc[0] == "crossed",
        "EM from the chosen pair ends crossed": crosses(model.fit(start=start), span),
        "EM from both pairs ends crossed": crosses(from_both, span),
    }


def choice_of_pair(samples: int) -> None:
    heading(f"Section 3: the starting pair, in % of {samples} samples of {ROWS} rows")
    rng, table = np.random.default_rng(SEED), {}
    with counted_warnings():
        for number, each in CONFIGURATIONS.items():
            truth, name = each.truth(), f"config. {number}"
            runs = pd.DataFrame(
                follow_start(truth.simulate(random_seed=rng), each.span) for _ in range(samples)
            )
            table[name, "ours"] = 100 * runs.mean()
            table[name, "paper"] = [np.nan, each.chose_crossed, 100, np.nan]
        show(pd.DataFrame(table), digits=1)
    note("""The paper has 100 samples, so its shares have standard errors of 3 to 5 points. It does
        not give the simulation's bins, or say what it does when Pearson's equation has no root.
        Ours hold the lowest, middle and highest fifth of x, and such a bin is split in two. EM
        from a straight pair can stay straight, which the paper never sees. So start="moments"
        runs EM from both pairs, and keeps the higher likelihood.""")


def errors_against_bounds(samples: int) -> None:
    for number, each in CONFIGURATIONS.items():
        heading(f"Section 3: estimates in configuration {number}")
        truth, fits = each.truth(), {"moments": {"start": "moments"}}
        study = pmr.study(truth, fits=fits, n_samples=samples, random_seed=SEED, cores=1)
        theory = truth.summary(kind="expected")
        table = {
            "truth": seven(theory["estimate"]),
            "mean, ours": seven(study.estimates.mean()),
            "mean, paper": each.mean,
            "sd, ours": seven(study.estimates.std()),
            "sd, paper": as_errors_of_sigma(each.sd, each.sigma),
            "Cramér-Rao bound, ours": seven(theory["sd"]),
            "Cramér-Rao bound, paper": as_errors_of_sigma(each.bound, each.sigma),
        }
        show(pd.DataFrame(table, COLUMNS).T, digits=4)
        note(f"{len(study.estimates)} of {samples} samples gave a fit.")
    note("""The paper's errors for sigma match the square root of the variance's standard error, and
        are converted here. In configuration 1 it lists the two lines in one order for the sample
        and in the other for the bounds, which accounts for the errors that it finds below their
        bounds; they are realigned here. Its 0.981 in configuration 3 is read as 0.0981.""")
    note("""Its bounds are too small where the lines overlap. For the proportion in configurations 1
        and 2 they equal sqrt(p (1 - p) / n), which holds only if each row's line is known. Ours
        come from the expected information of the mixture, and both simulations lie nearer to
        them.""")


def steep_first(fit: pmr.Fit) -> pmr.Fit:
    slopes = fit.params["coef"].sel(term="stretchratio").to_numpy()
    return fit.reorder(np.argsort(-slopes).tolist())


def tone_analysis(samples: int, folder: Path | None) -> None:
    heading("Section 4: the tone data")
    model = pmr.Mixture("tuned ~ stretchratio", pmr.datasets.load("tone"))
    fits = {
        "moments": steep_first(model.fit(start=pmr.MomentsStart(TONE_BINS))),
        "search": steep_first(model.fit()),
    }
    note("""The paper's subject has 112 trials. The bundled data have 150, from the same experiment,
        so the method carries over and the figures need not. The start, with the paper's bins:""")
    for part in fits["moments"].moments_start(TONE_BINS):
        show(part)

    with counted_warnings():
        bootstraps = {
            name: fit.bootstrap(samples, "pairs", random_seed=SEED, cores=1)
            for name, fit in fits.items()
        }
    table = {
        ("paper", "start"): TONE_START,
        ("paper", "estimate"): TONE_ESTIMATE,
        ("paper", "information se"): as_errors_of_sigma(TONE_INFORMATION, TONE_ESTIMATE[5:]),
        ("paper", "bootstrap se"): as_errors_of_sigma(TONE_BOOTSTRAP, TONE_ESTIMATE[5:]),
    }
    for name, fit in fits.items():
        table[name, "estimate"] = seven(estimates(fit, "proportions", "coef", "sigma"))
        table[name, "information se"] = seven(fit.summary(kind="expected")["sd"])
        table[name, "bootstrap se"] = seven(bootstraps[name].summary()["sd"])
    show(pd.DataFrame(table, COLUMNS).T, digits=4)
    for name, fit in fits.items():
        note(f"""{name}: log-likelihood {fit.loglik:.3f}. {bootstraps[name].n_switched} of {samples}
            replicates prefer another optimum.""")
    note("""The moments start leads to the lower of two optima, in which the flat line is the narrow
        one. The default search finds the higher, which has a narrow y = x as the paper's subject
        does. Its bootstrap starts from both and so moves between them, which makes its errors
        far larger than the information's.""")
    cohens_hypothesis(bootstraps)
    if folder:
        plot_tone(fits, folder)


def cohens_hypothesis(bootstraps: dict[str, pmr.Bootstrap]) -> None:
    heading("Are the lines y = x and y = 2?")
    stated = pd.Series(COHENS_LINES, dtype=float)
    for name, bootstrap in bootstraps.items():
        found = bootstrap.summary().loc[stated.index]
        margin = 1.96 * found["sd"]
        intervals = pd.DataFrame(
            {
                "stated": stated,
                "lower": found["estimate"] - margin,
                "upper": found["estimate"] + margin,
                "inside": (found["estimate"] - stated).abs() <= margin,
            }
        )
        show(intervals.rename_axis(index=None, columns=name))
    note("""The intervals are the paper's: the estimate ± 1.96 bootstrap errors. For its subject all
        four values lie inside. Here y = x stands, but the flatter line rises a little, so y = 2
        does not.""")


def plot_tone(fits: dict[str, pmr.Fit], folder: Path) -> None:
    fit = fits["moments"]
    with panels(folder, "de_veaux_tone", 2, 3) as axes:
        fit.plot_moments_start(axes[0, 0], bins=TONE_BINS).set_title("Bins and pairs (Figure 3)")
        fit.plot(axes[0, 1]).set_title("EM from the moments start (Figure 5)")
        fits["search"].plot(axes[0, 2]).set_title("The default search")
        fit.plot_residuals(axes[1, 0]).set_title("Residuals (Figure 6)")
        fit.plot_quantiles(axes[1, 1]).set_title("Quantile residuals")
        fit.plot_responsibilities(axes[1, 2]).set_title("Is the proportion constant? (Figure 7)")


def plot_configurations(folder: Path) -> None:
    with panels(folder, "de_veaux_configurations", 1, 3) as axes:
        for ax, (number, each) in zip(axes, CONFIGURATIONS.items(), strict=True):
            model = pmr.Mixture("y ~ x", each.truth().simulate(random_seed=SEED))
            model.fit(start="moments").plot(ax).set_title(f"Configuration {number} (Figure 4)")


def main() -> None:
    arguments = command_line(__doc__, samples=500)
    choice_of_pair(arguments.samples)
    errors_against_bounds(arguments.samples)
    if arguments.figures:
        plot_configurations(arguments.figures)
    tone_analysis(arguments.samples, arguments.figures)


if __name__ == "__main__":
    main()
