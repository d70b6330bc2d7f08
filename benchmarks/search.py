"""How often the default search reaches what EM finds from the true labels, and how often it warns.

Give names of designs to run only those, and --samples N for another number than 40. With --rough,
it counts the seeds from which the search reaches the best known maximum of rough likelihoods.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import rough
from common import without_doubts
from scipy import special

import pymixreg as pmr

# The response from the linear predictor, and about its standard deviation on that scale.
FAMILIES = {
    "normal": (lambda rng, eta: rng.normal(eta), 1.0),
    "t": (lambda rng, eta: eta + rng.standard_t(4, len(eta)), 1.4),
    "poisson": (lambda rng, eta: rng.poisson(np.exp(4 + eta)), 0.17),
    "binomial": (lambda rng, eta: rng.binomial(200, special.expit(eta)), 0.18),
    "gamma": (lambda rng, eta: rng.gamma(16, np.exp(eta) / 16), 0.25),
    "negative_binomial": (lambda rng, eta: rng.poisson(rng.gamma(10, np.exp(6 + eta) / 10)), 0.35),
    "lognormal": (lambda rng, eta: rng.lognormal(eta, 0.5), 0.5),
    "weibull": (lambda rng, eta: np.exp(eta) * rng.weibull(4, len(eta)), 0.32),
    "beta": (lambda rng, eta: rng.beta(*100 * special.expit([eta, -eta])), 0.25),
    "ordinal": (lambda rng, eta: np.digitize(rng.logistic(eta), [-1, 1]), 0.4),
}


@dataclass(frozen=True)
class Design:
    family: str
    k: int
    n: int
    slopes: int
    factors: int = 0
    """Each has four levels."""
    group: int = 1
    experts: bool = False

    def __str__(self):
        extras = [f"groups of {self.group}"] * (self.group > 1) + ["logistic"] * self.experts
        terms = 1 + self.slopes + 3 * self.factors
        return ", ".join([f"{self.family}, k={self.k}, n={self.n}, {terms} terms", *extras])

    def draw(self, gap, rng):
        """A model and its true labels. Intercepts lie `gap` standard deviations apart."""
        (response, spread), k, n = FAMILIES[self.family], self.k, self.n
        unit = np.arange(n) // self.group
        data = pd.DataFrame({f"x{i}": rng.normal(size=n) for i in range(self.slopes)})
        data = data.assign(**{f"f{i}": rng.choice(list("abcd"), n) for i in range(self.factors)})
        formula, X = "y ~ " + " + ".join(data), pd.get_dummies(data, drop_first=True, dtype=float)
        z = data["x0"].to_numpy()[:: self.group]
        logits = np.log(rng.uniform(1, 2, k)) + self.experts * np.outer(
            z, np.linspace(-1.5, 1.5, k)
        )
        labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)[unit]
        slopes = rng.normal(size=(k, X.shape[1])) / np.sqrt(X.shape[1])
        eta = spread * (gap * (labels - (k - 1) / 2) + (slopes[labels] * X.to_numpy()).sum(axis=1))
        data = data.assign(y=response(rng, eta), z=z[unit], g=unit)
        options = {
            "group": "g" if self.group > 1 else None,
            "mixing": "~ z" if self.experts else None,
            "trials": 200 if self.family == "binomial" else None,
        }
        return pmr.Mixture(formula, data, k, family=self.family, **options), labels


DESIGNS = [
    Design("normal", 2, 200, 1),
    Design("normal", 5, 750, 2),
    Design("normal", 10, 1500, 1),
    Design("normal", 2, 900, 29),
    Design("normal", 3, 600, 1, factors=2),
    Design("normal", 6, 1200, 2, group=5),
    Design("normal", 3, 500, 1, experts=True),
    Design("normal", 4, 1000, 2, group=4, experts=True),
    Design("t", 3, 450, 2),
    Design("poisson", 3, 600, 1, factors=3),
    Design("poisson", 4, 600, 2, experts=True),
    Design("binomial", 3, 450, 4),
    Design("binomial", 4, 600, 1, factors=1, group=3),
    Design("gamma", 3, 450, 2),
    Design("negative_binomial", 2, 400, 1, factors=1),
    Design("lognormal", 3, 450, 2),
    Design("weibull", 3, 450, 2),
    Design("beta", 2, 300, 2),
    Design("ordinal", 2, 1200, 2, group=12),
]


def reaches(design, rng):
    model, labels = design.draw(3, rng)
    known = without_doubts(model.fit, start=labels, progressbar=False)
    return without_doubts(model.fit, progressbar=False).loglik > known.loglik - 0.5


def warning(design, rng):
    with warnings.catch_warnings(record=True, action="always") as caught:
        design.draw(7, rng)[0].fit(progressbar=False)
    return " ".join(str(each.message) for each in caught)


def on_rough_likelihoods(names, seeds):
    """The best known maximum is the highest of any seed, and of a search with 1,500 starts."""
    shares = []
    for name, model in rough.models():
        if names and not any(each in name for each in names):
            continue
        began = time.process_time()
        found = [
            without_doubts(model.fit, random_seed=s, progressbar=False).loglik for s in range(seeds)
        ]
        seconds = (time.process_time() - began) / seeds
        best = max(
            *found,
            without_doubts(model.fit, n_starts=1500, random_seed=seeds, progressbar=False).loglik,
        )
        shares.append(np.mean(np.array(found) > best - 0.01))
        print(
            f"{name:<60} reaches {shares[-1]:4.0%}, at worst {min(found) - best:.2f}, "
            f"{seconds:.2f} s",
            flush=True,
        )
    print(f"Reached from {np.mean(shares):.1%} of the seeds, and from at least {min(shares):.0%}.")


def main(names, samples):
    table = {}
    for number, design in enumerate(DESIGNS):
        if names and not any(name in str(design) for name in names):
            continue
        began, rng = time.process_time(), np.random.default_rng(number)
        reached = [reaches(design, rng) for _ in range(samples)]
        warned = [text for _ in range(samples) if (text := warning(design, rng))]
        table[design] = np.mean(reached), len(warned) / samples
        seconds = (time.process_time() - began) / samples / 2
        print(
            f"{design!s:<60} reaches {sum(reached)}, warns {len(warned)}, {seconds:.2f} s",
            flush=True,
        )
        for text in {text[:90] for text in warned}:
            print("   ", text)
    reached, warned = np.transpose(list(table.values()))
    print(f"Reached in {reached.mean():.1%}, and in at least {reached.min():.1%} of a design.")
    print(f"Warned in {warned.mean():.1%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--rough", action="store_true")
    given = parser.parse_args()
    (on_rough_likelihoods if given.rough else main)(given.names, given.samples)
