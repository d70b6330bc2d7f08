"""Reproduce Aitkin and Rubin (1985), Section 5: are there outliers in Darwin's data?"""

from pathlib import Path

import numpy as np
import pandas as pd
from reporting import command_line, heading, note, panels, show
from scipy import stats

import pymixreg as pmr

SEED = 1985
POWERS = np.array([-0.5, 0, 0.5, 1, 1.5, 2])

# Table 1 as it is printed, with q down and p across.
STATISTICS = np.array(
    [
        [4.8, 4.5, 4.1, 3.6, 3.1, 2.7],
        [5.2, 5.2, 4.9, 4.5, 4.1, 3.7],
        [5.3, 5.5, 5.4, 5.1, 4.8, 4.5],
        [5.3, 5.7, 5.7, 5.5, 5.3, 5.0],
        [5.3, 5.8, 5.9, 5.8, 5.6, 5.4],
        [5.2, 5.8, 6.0, 6.0, 5.8, 5.6],
    ]
)
CORRELATIONS = np.array(
    [
        [0.133, 0.119, 0.100, 0.083, 0.070, 0.060],
        [0.082, 0.089, 0.083, 0.075, 0.067, 0.060],
        [0.055, 0.067, 0.067, 0.063, 0.059, 0.054],
        [0.040, 0.052, 0.054, 0.053, 0.051, 0.048],
        [0.030, 0.041, 0.045, 0.045, 0.044, 0.043],
        [0.023, 0.033, 0.037, 0.039, 0.039, 0.038],
    ]
)


def ordinary_fit(model: pmr.Mixture, darwin: pd.DataFrame) -> None:
    heading("The fit with an ordinary proportion")
    fit, one = model.fit(), pmr.Mixture("difference ~ 1", darwin, k=1).fit()
    shares = fit.responsibilities().loc[darwin["difference"].sort_values().index]
    table = {
        "fall in -2 log-likelihood": [2 * (fit.loglik - one.loglik), 6.9],
        "least probability that the lowest two are outliers": [shares[1].iloc[:2].min(), 1.0],
        "least probability that the others are not": [shares[0].iloc[2:].min(), 0.999],
    }
    show(pd.DataFrame(table, ["ours", "paper"]).T, digits=4)
    note("""At the maximum the probabilities fall short of the paper's in the third decimal. The
        same two rows stand out.""")


def side_by_side(ours: np.ndarray, paper: np.ndarray, label: str) -> pd.DataFrame:
    q, p = pd.Index(POWERS.astype(str), name="q"), pd.Index(POWERS.astype(str), name="p")
    parts = {"ours": pd.DataFrame(ours, q, p), label: pd.DataFrame(paper, q, p)}
    return pd.concat(parts, axis=1)


def table_1(model: pmr.Mixture, folder: Path | None) -> None:
    # The prior (λ - ½)^p (1 - λ)^q is IntegratedBeta(p + 1, q + 1).
    sensitivity = pmr.prior_sensitivity(model, a=POWERS + 1, b=POWERS + 1)
    wide = sensitivity.table.pivot(index="b", columns="a")
    statistics, correlations = wide["statistic"].to_numpy(), wide["correlation"].to_numpy()

    heading("Table 1: likelihood-ratio statistics under the prior (λ - ½)^p (1 - λ)^q")
    show(side_by_side(statistics, STATISTICS.T, "paper, transposed"), digits=2)
    gaps = np.abs(statistics - STATISTICS.T)
    note(f"""The paper prints its statistics with p and q exchanged: ours differ from the table as
        printed by up to {np.abs(statistics - STATISTICS).max():.2f}. From its transpose they differ
        by up to {gaps[1:, 1:].max():.2f} where p and q are at least 0, and by up to
        {gaps.max():.2f} where one is -0.5. There the prior is infinite at an end, which our
        Gauss-Jacobi rule integrates exactly; the paper does not give its rule.""")
    note("""The exchange bears on the conclusion. The statistic falls below 3.84, the 5% point of
        χ², when q is large and p small: when the prior expects two groups of like size. A prior
        that makes outliers rare, with p large and q small, does not discount the evidence.""")

    heading("Table 1: correlations between observations")
    show(side_by_side(correlations, CORRELATIONS, "paper, as printed"))
    note(f"They differ by at most {np.abs(correlations - CORRELATIONS).max():.4f}.")
    if folder:
        with panels(folder, "aitkin_rubin_table_1") as ax:
            sensitivity.plot(ax)


def figure_1(model: pmr.Mixture, folder: Path | None) -> None:
    heading("Figure 1: the profile likelihood of the shift and the proportion")
    profile = pmr.profile_likelihood(
        model, shifts=np.linspace(0, 140, 29), proportions=np.linspace(0.01, 0.99, 34)
    )
    table = profile.table
    relative = np.exp(table["loglik"] - table["loglik"].max())
    peak = table.loc[relative.idxmax()]
    note(f"""The grid's highest point has shift {peak["shift"]:.0f} and proportion
        {peak["proportion"]:.2f}. Along shift 0 the likelihood is that of one normal, flat at
        {relative[table["shift"] == 0].mean():.3f} of the peak. The paper's fall of 6.9 implies
        {np.exp(-6.9 / 2):.3f}.""")
    if folder:
        with panels(folder, "aitkin_rubin_figure_1") as ax:
            profile.plot(ax)


def calibration(darwin: pd.DataFrame, samples: int, folder: Path | None) -> None:
    heading(f"Does χ² hold? {samples} normal samples of 15, with p = q = 0")
    test = pmr.outlier_test("difference ~ 1", darwin, n_boot=samples, random_seed=SEED, cores=1)
    rejected = np.mean(test.replicates > stats.chi2.isf(0.05, test.df))
    table = {
        "p-value for Darwin's data": [test.pvalue, test.chi2_pvalue],
        "size of the 5% test by χ²": [rejected, 0.05],
    }
    show(pd.DataFrame(table, ["by simulation", "by χ², as in the paper"]).T)
    note("""The paper takes χ² on one degree of freedom as adequate. With 15 rows it rejects too
        often, so the evidence for outliers is weaker than Table 1 suggests.""")
    if folder:
        with panels(folder, "aitkin_rubin_outliers") as ax:
            test.plot(ax)


def main() -> None:
    arguments = command_line(__doc__, samples=999)
    darwin = pmr.datasets.load("darwin")
    model = pmr.Mixture("difference ~ 1", darwin, shared=["sigma"])
    ordinary_fit(model, darwin)
    table_1(model, arguments.figures)
    figure_1(model, arguments.figures)
    calibration(darwin, arguments.samples, arguments.figures)
    note("Section 6, on teaching styles, is not reproduced: the paper does not give its data.")


if __name__ == "__main__":
    main()
