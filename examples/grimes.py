"""Reproduce Grimes (2016): how well EM recovers five mixtures of normals."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from reporting import command_line, counted_warnings, heading, note, panels, show

import pymixreg as pmr

SEED = 2016
Interval = tuple[float, float]


@dataclass(frozen=True)
class Case:
    """A truth, with the paper's intervals for its proportions and the share classified right."""

    proportions: list[float]
    means: list[float]
    sigma: list[float]
    paper: dict[str, Interval]
    n: int = 100

    @property
    def k(self) -> int:
        return len(self.means)

    @property
    def params(self) -> dict[str, list[float]]:
        return {"proportions": self.proportions, "coef": self.means, "sigma": self.sigma}

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        labels = rng.choice(self.k, self.n, p=self.proportions)
        return rng.normal(np.take(self.means, labels), np.take(self.sigma, labels)), labels


def two(proportion: Interval, correct: Interval) -> dict[str, Interval]:
    return {"proportions[0]": proportion, "correct": correct}


CASES = {
    "1, n = 50": Case([0.4, 0.6], [0, 3], [1, 1], two((0.2088, 0.6141), (0.816, 1)), n=50),
    "1": Case([0.4, 0.6], [0, 3], [1, 1], two((0.2088, 0.6141), (0.816, 1))),
    "2": Case([0.4, 0.6], [0, 3], [4, 4], two((0.1293, 0.8722), (0.4378, 0.7642))),
    "3": Case([0.4, 0.6], [0, 0], [1, 3], two((0.04128, 0.89524), (0.1851, 0.8153))),
    "4": Case([0.1, 0.9], [0, 3], [1, 1], two((0, 0.4322), (0.7735, 1))),
    "5": Case(
        proportions=[0.25] * 4,
        means=[0, 3, 6, 9],
        sigma=[1] * 4,
        paper={
            "proportions[0]": (0.08125, 0.34774),
            "proportions[1]": (0.09565, 0.45380),
            "proportions[2]": (0.08657, 0.56405),
            "proportions[3]": (0.03864, 0.33230),
            "correct": (0.6580, 0.9676),
        },
    ),
}


def his_fit(y: np.ndarray, k: int) -> pmr.Fit:
    """Plain EM from his start, whose order the fit keeps, for at most his 99 iterations."""
    start = {"coef": np.quantile(y, np.linspace(0, 1, k)), "sigma": np.ones(k)}
    model = pmr.Mixture.from_arrays(y, k=k)
    return model.fit(start=start, accelerate=False, max_iter=99, tol=1e-10)


def his_runs(case: Case, samples: int) -> pd.DataFrame:
    rng, runs = np.random.default_rng(SEED), []
    for _ in range(samples):
        y, labels = case.draw(rng)
        fit = his_fit(y, case.k)
        shares = {f"proportions[{j}]": p for j, p in enumerate(fit.params["proportions"].values)}
        correct = np.mean(fit.classify() == labels)
        runs.append(shares | {"correct": correct, "converged": fit.converged})
    return pd.DataFrame(runs)


def his_interval(values: pd.Series) -> list[float]:
    return np.clip(values.mean() + 1.96 * values.std() * np.array([-1, 1]), 0, 1).tolist()


def his_procedure(samples: int) -> dict[str, pd.DataFrame]:
    heading(f"His procedure, on {samples} samples: the mean ± 1.96 sd, cut to [0, 1]")
    with counted_warnings():
        runs = {name: his_runs(case, samples) for name, case in CASES.items()}
        table = {
            (f"case {name}", measure): [*his_interval(runs[name][measure]), *interval]
            for name, case in CASES.items()
            for measure, interval in case.paper.items()
        }
        columns = pd.MultiIndex.from_product([["ours", "paper"], ["lower", "upper"]])
        show(pd.DataFrame(table, columns).T)
    note("""He stops after 99 iterations, when most runs have not converged; the warnings count
        those. The caption of case 1 says n = 50, but its intervals are those of n = 100, as his
        text says. Cases 3 to 5 agree less closely at the ends: their estimates have long tails,
        which move a standard deviation, and he stops on another rule.""")
    return runs


def matched_labels(runs: dict[str, pd.DataFrame], samples: int) -> None:
    heading(f"With labels matched to the truth, and run to convergence, on {samples} samples")
    fits = {
        "quantiles": {"start": "quantiles"},
        "search": {},
        "truth": {"start": "truth", "max_iter": 0},
    }
    table = {}
    for name, case in CASES.items():
        if case.n != 100:
            continue
        study = pmr.study(
            case.params,
            n=case.n,
            fits=fits,
            formula="y ~ 1",
            n_samples=samples,
            random_seed=SEED,
            cores=1,
        )
        values = study.table.set_index(["measure", "parameter", "fit"])["value"].sort_index()
        table[f"case {name}"] = pd.concat(
            {
                "his procedure": runs[name][["converged", "correct"]].mean(),
                "correct": values["correct", ""][list(fits)],
                "failed": values["failures", ""][["quantiles", "search"]],
            }
        )
    show(pd.DataFrame(table).T)
    note("""He does not match labels, so in case 3, whose means are equal, half of his classes are
        merely swapped. "truth" classifies by the true parameters, which no estimate can be
        expected to beat. A fit has failed if every maximum that it reached was set aside. Run to
        convergence, EM classifies no better than when he stops it: with 100 rows the maximum
        often lies farther from the truth than his start.""")


def plot_cases(runs: dict[str, pd.DataFrame], folder: Path) -> None:
    names = [name for name, case in CASES.items() if case.n == 100]
    with counted_warnings(), panels(folder, "grimes", len(names), 3) as axes:
        for (true, assigned, spread), name in zip(axes, names, strict=True):
            case = CASES[name]
            y, labels = case.draw(np.random.default_rng(SEED))
            fit = his_fit(y, case.k)
            fit.plot_classes(true, classes=labels).set_title(f"Case {name}: the true classes")
            fit.plot_classes(assigned).set_title("As EM assigns them")
            spread.hist(runs[name]["correct"], np.linspace(0, 1, 51) + 0.005, color="grey")
            spread.set(xlabel="share classified right", ylabel="samples")


def main() -> None:
    arguments = command_line(__doc__, samples=1000)
    runs = his_procedure(arguments.samples)
    matched_labels(runs, max(arguments.samples // 5, 3))
    if arguments.figures:
        plot_cases(runs, arguments.figures)


if __name__ == "__main__":
    main()
