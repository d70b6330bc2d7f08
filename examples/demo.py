"""Do richer countries emit more CO2? Choose k, fit, sample, and save the plot as co2.png."""

import pymixreg as pmr

model = pmr.Mixture("CO2 ~ GNP", pmr.datasets.load("co2"), k=2)

print("1. How many lines do the 28 countries follow?", flush=True)
print(pmr.select(model, k=[1, 2, 3]))

print("\n2. The two lines, by maximum likelihood")
fit = model.fit()
print(fit)

print("\n3. Their posterior", flush=True)
posterior = model.sample(start=fit, random_seed=1)
print(posterior)

posterior.plot().figure.savefig("co2.png", dpi=110)
print("\n4. Saved the figure as co2.png.")
