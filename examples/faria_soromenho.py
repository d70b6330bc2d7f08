"""Reproduce Faria and Soromenho's comparison of EM, CEM and SEM for mixtures of regressions."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from reporting import command_line, heading, note, panels, show

import pymixreg as pmr

SEED, ROWS = 2010, 100
INTERCEPT, SIGMA = "coef[0, Intercept]", "sigma[0]"
MEASURES = {
    "iterations": ("iterations", ""),
    "intercept bias": ("bias", INTERCEPT),
    "intercept MSE": ("mse", INTERCEPT),
    "sigma bias": ("bias", SIGMA),
    "sigma MSE": ("mse", SIGMA),
    "RMSEP": ("rmsep", ""),
    "failed": ("failures", ""),
}
STARTS = {"truth": {"start": "truth"}, "random": {"start": "random", "n_starts": 20}}

Fits = dict[str, dict[str, Any]]


def uniform_x(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame({"x": rng.uniform(-1, 3, n)})


@dataclass(frozen=True)
class Lines:
    proportions: list[float]
    coef: list[tuple[float, float]]
    sigma: list[float]

    def truth(self, n: int) -> pmr.Fit:
        """A fit that holds these parameters, and n rows drawn from them."""
        rng = np.random.default_rng(SEED)
        data = uniform_x(n, rng)
        labels = rng.choice(len(self.coef), n, p=self.proportions)
        intercept, slope = np.array(self.coef)[labels].T
        data["y"] = rng.normal(intercept + slope * data["x"], np.array(self.sigma)[labels])
        return pmr.Mixture("y ~ x", data, k=len(self.coef)).fit(start=vars(self), max_iter=0)

    def study(self, n: int | list[int], fits: Fits, samples: int) -> Any:
        return pmr.study(
            vars(self), uniform_x, n, fits, n_samples=samples, random_seed=SEED, cores=1
        )


LINES = {
    "two parallel lines": Lines([0.5, 0.5], [(0, 1), (4, 1)], [1, 1]),
    "two concurrent lines": Lines([0.5, 0.5], [(1, -1), (0, 0.5)], [0.2, 0.2]),
    "three parallel lines": Lines([0.3, 0.3, 0.4], [(-1, 1), (1, 1), (0, 1)], [0.2, 0.2, 0.2]),
    "three concurrent lines": Lines([0.3, 0.3, 0.4], [(-1, 1), (3, -1), (3, 1)], [0.5, 1, 0.3]),
}

# Tables 2 to 7 and 9 to 14 at n = 100: the first five of MEASURES. SEM runs as long as EM.
PAPER = {
    "two parallel lines": {
        "EM, truth": [30.03, -0.0078, 0.0579, -0.0184, 0.0243],
        "CEM, truth": [11.07, -0.0578, 0.0460, -0.0711, 0.0202],
        "SEM, truth": [30.03, -0.0726, 0.0622, -0.0781, 0.0253],
        "EM, random": [134.24, 0.3370, 0.5714, 0.1559, 0.2524],
        "CEM, random": [21.71, 0.5293, 0.6020, 0.3023, 0.2379],
        "SEM, random": [134.24, 0.0368, 0.1656, -0.0499, 0.0707],
    },
    "two concurrent lines": {
        "EM, truth": [8.07, 0.0026, 0.0016, -0.0104, 0.0006],
        "CEM, truth": [7.96, 0.0044, 0.0016, -0.0155, 0.0007],
        "SEM, truth": [8.07, 0.0042, 0.0017, -0.0139, 0.0007],
        "EM, random": [17.49, 0.0026, 0.0016, -0.0104, 0.0006],
        "CEM, random": [16.56, -1.1072, 1.2838, 0.2173, 0.0561],
        "SEM, random": [17.49, -0.1006, 0.1163, 0.0133, 0.0082],
    },
    "three parallel lines": {
        "EM, truth": [19.75, -0.0031, 0.0030, -0.0084, 0.0011],
        "CEM, truth": [10.33, -0.0058, 0.0026, -0.0122, 0.0009],
        "SEM, truth": [19.75, -0.0059, 0.0030, -0.0122, 0.0011],
        "EM, random": [175.81, 0.1462, 0.0866, 0.0653, 0.0311],
        "CEM, random": [26.89, 0.4101, 0.2822, 0.1524, 0.0664],
        "SEM, random": [175.81, 0.0532, 0.0195, 0.0056, 0.0087],
    },
    "three concurrent lines": {
        "EM, truth": [22.47, -0.0058, 0.0176, -0.0207, 0.0080],
        "CEM, truth": [13.64, -0.0152, 0.0175, -0.0550, 0.0095],
        "SEM, truth": [22.47, -0.0243, 0.0167, -0.0548, 0.0124],
        "EM, random": [155.93, 0.3689, 0.3507, 0.2695, 0.1756],
        "CEM, random": [18.47, 0.1865, 1.2765, 0.2257, 0.1219],
        "SEM, random": [155.93, 0.0275, 0.0494, -0.0002, 0.0356],
    },
}


def algorithms(truth: pmr.Fit, sem_iterations: float) -> Fits:
    """The paper's three. It stops at a change of 1e-10 relative to the log-likelihood."""
    plain = {"accelerate": False, "tol": 1e-10 * abs(truth.loglik)}
    return {
        "EM": plain,
        "CEM": {"method": "cem", "posterior_weighted": True, **plain},
        "SEM": {"method": "sem", "posterior_weighted": True, "max_iter": round(sem_iterations)},
    }


def measured(study: Any, n: int) -> pd.DataFrame:
    """One row for each way of fitting, and one column for each of MEASURES."""
    rows = study.table[study.table["n"] == n]
    wide = rows.pivot_table("value", "fit", ["measure", "parameter"], sort=False)
    return pd.DataFrame({name: wide[key] for name, key in MEASURES.items()})


def interleaved(ours: pd.DataFrame, paper: pd.DataFrame) -> pd.DataFrame:
    """Put each of the paper's rows under ours."""
    both = pd.concat({"ours": ours, "paper": paper}).swaplevel()
    return both.loc[list(ours.index)].rename_axis([None, None])


def compare_algorithms(name: str, samples: int) -> None:
    lines, paper = LINES[name], pd.DataFrame(PAPER[name], list(MEASURES)[:5]).T
    heading(f"{name.capitalize()}: {samples} samples of {ROWS}, proportions {lines.proportions}")
    truth, fits = lines.truth(ROWS), {}
    for start, options in STARTS.items():
        for method, rule in algorithms(truth, paper.loc[f"EM, {start}", "iterations"]).items():
            fits[f"{method}, {start}"] = rule | options
    fits["default search"] = {}
    show(interleaved(measured(lines.study(ROWS, fits, samples), ROWS), paper), digits=4)


def explain_comparison() -> None:
    note("""From the truth, our iterations, bias and MSE are close to the paper's. Its σ²
        columns hold σ. From random starts ours are mostly far better: its errors show starts
        that miss the maximum, while ours fit each line to a handful of rows. So its finding that
        SEM is the safest from random starts is one about those starts. RMSEP hardly differs
        between methods, since it scores the proportion-weighted mean, which is one line; ours is
        on a fresh sample, and the paper's by cross-validation. The parameters of the three-line
        cases are inferred from its other tables, as its Table 8 lacks a column. The default
        search counts accelerated iterations, of its best run alone.""")


def weighted_step(samples: int) -> None:
    heading("The paper's M-step against the textbook's: parallel lines, n = 500, from the truth")
    lines = replace(LINES["two parallel lines"], proportions=[0.2, 0.8])
    fits = algorithms(lines.truth(500), sem_iterations=26.46)
    for method in ("CEM", "SEM"):
        fits[f"{method}, textbook"] = fits[method] | {"posterior_weighted": False}
    fits = {name: options | STARTS["truth"] for name, options in fits.items()}
    table_4 = {
        "EM": [26.46, -0.0023, 0.0337, -0.0149, 0.0101],
        "CEM": [12.33, -0.1456, 0.0421, -0.1360, 0.0237],
        "SEM": [26.46, -0.1654, 0.0496, -0.1413, 0.0253],
    }
    paper = pd.DataFrame(table_4, list(MEASURES)[:5]).T
    show(interleaved(measured(lines.study(500, fits, samples), 500), paper), digits=4)
    note("""The proportions are 0.2 and 0.8. The paper's equations 11 and 12 weight each member of a
        class by its responsibility, where the textbook gives it weight 1. Only the paper's step
        gives its Table 4. It biases SEM, so pymixreg's default is the textbook step.""")


def growing_samples(samples: int, folder: Path | None) -> None:
    heading("Does the error fall with n? MSE of the first intercept, two parallel lines")
    fits = {"EM, truth": STARTS["truth"], "EM, random": STARTS["random"], "default search": {}}
    sizes = [50, 100, 500]
    study = LINES["two parallel lines"].study(sizes, fits, samples)
    ours = pd.DataFrame({n: measured(study, n)["intercept MSE"] for n in sizes})
    tables_4_and_5 = {"EM, truth": [0.1426, 0.0579, 0.0101], "EM, random": [0.5163, 0.5714, 0.7181]}
    show(interleaved(ours, pd.DataFrame(tables_4_and_5, sizes).T).add_prefix("n = "), digits=4)
    note("""The paper's error from random starts grows with n, which that of a maximum-likelihood
        estimate does not: its starts miss the maximum. At n = 50 a search does worse than a start
        at the truth, because a wrong pair of lines sometimes has the higher likelihood.""")
    if folder:
        with panels(folder, "faria_soromenho_mse") as ax:
            study.plot(ax, measure="mse", parameter=INTERCEPT)


def plot_samples(folder: Path) -> None:
    with panels(folder, "faria_soromenho_lines", 2, 2) as axes:
        for ax, (name, lines) in zip(axes.flat, LINES.items(), strict=True):
            lines.truth(ROWS).plot(ax, prob=None).set_title(name.capitalize())


def main() -> None:
    arguments = command_line(__doc__, samples=200)
    for name in LINES:
        compare_algorithms(name, arguments.samples)
    explain_comparison()
    weighted_step(arguments.samples)
    growing_samples(arguments.samples, arguments.figures)
    if arguments.figures:
        plot_samples(arguments.figures)


if __name__ == "__main__":
    main()
