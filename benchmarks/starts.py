"""How good the default search and the moments start are."""

import numpy as np
from common import PARALLEL, parallel_lines, without_doubts

import pymixreg as pmr


def reliability():
    for name, formula, best in (
        ("tone", "tuned ~ stretchratio", 145.4168),
        ("co2", "CO2 ~ GNP", -66.93977),
    ):
        model = pmr.Mixture(formula, pmr.datasets.load(name))
        hits = sum(abs(model.fit(random_seed=seed).loglik - best) < 1e-3 for seed in range(100))
        print(f"{name}: the reference optimum from {hits} of 100 seeds")


def against_the_truth(n, samples=500):
    rng, errors, as_high = np.random.default_rng(n), [], []
    for _ in range(samples):
        model = pmr.Mixture("y ~ x", parallel_lines(n, rng))
        fits = without_doubts(model.fit), without_doubts(model.fit, start=PARALLEL)
        # The first line is the lower one in the middle of the data.
        errors.append([min(fit.params.coef.values, key=sum)[0] for fit in fits])
        as_high.append(fits[0].optima["retained"][0] and fits[0].loglik > fits[1].loglik - 1e-4)
    search, truth = np.mean(np.square(errors), axis=0)
    print(
        f"n={n}: first intercept's MSE {search:.4f} by the search, {truth:.4f} from the "
        f"truth; as high an optimum in {np.mean(as_high):.1%}"
    )


def moments_rate(samples=100):
    rng, sizes, medians = np.random.default_rng(0), [1000, 10_000, 100_000], []
    for n in sizes:
        x, errors = np.linspace(1.5, 3, n), []
        for _ in range(samples):
            y = np.where(rng.random(n) < 0.5, rng.normal(x, 0.03), rng.normal(2, 0.05, n))
            coef = pmr.Mixture.from_arrays(y, x).fit(start="moments", max_iter=0).params.coef.values
            errors.append(np.abs(coef[np.argsort(coef[:, 0])] - [[0, 1], [2, 0]]).max())
        medians.append(np.median(errors))
    rate = -np.polyfit(np.log(sizes), np.log(medians), 1)[0]
    print(f"Moments start, configuration 1, n = {sizes}: median errors {np.round(medians, 4)}")
    print(f"They fall {medians[0] / medians[-1]:.1f}-fold, as n^-{rate:.2f}; the paper has n^-0.5")


if __name__ == "__main__":
    reliability()
    for size in (500, 100, 50):
        against_the_truth(size)
    moments_rate()
