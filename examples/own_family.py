"""A density with no closed normaliser, behind a formula: two wells, whose tilt and barrier follow covariates."""

import numpy as np
import pandas as pd

import pymc_scorematch as pms


def double_well(tilt, barrier):
    return pms.Density(lambda y: tilt * y - barrier * (y**2 - 1) ** 2, support=pms.Reals())


rng = np.random.default_rng(1)
data = pd.DataFrame({"field": rng.standard_normal(800), "cooled": rng.integers(2, size=800)})
truth = double_well(0.2 + 0.8 * data["field"].to_numpy(), np.exp(0.6 * data["cooled"].to_numpy()))
data["y"] = pms.simulate(truth, random_seed=rng)

family = pms.Family(double_well, tilt="identity", barrier="log")
regression = pms.Regression("y ~ field", data, family, formulas={"barrier": "~ cooled"})
fit = regression.fit()

print("The truth is 0.2 and 0.8 for the tilt, and 0 and 0.6 for the log barrier.\n")
print(fit, end="\n\n")
print(regression.predict(fit, pd.DataFrame({"field": [-1, 0, 1], "cooled": 1})))
