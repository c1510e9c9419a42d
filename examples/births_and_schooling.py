"""
A Bayesian workflow: births and schooling
=========================================

How many fewer children have women borne who stayed longer at school?

The data are the 879 women aged 25 to 29 in Botswana's Demographic and Health
Survey of 1988. Births are spaced, so their counts vary less than Poisson ones.
This page goes from the priors to a table of ratios, and sets the posterior
beside that of a plain PyMC model.
"""

import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_scorematch as pms

women = pd.read_csv(Path(sys.argv[0]).parent / "data" / "botswana.csv")
levels = ["none", "primary", "secondary"]
women["school"] = pd.cut(women["educ"], [-1, 0, 7, 20], labels=levels)
women["years"] = women["age"] - 27
women = women.rename(columns={"ceb": "births"})

# %%
# What do the priors imply?
# -------------------------
# The coefficients act on the log of the mean count. Their priors are given by
# the names of the formula's terms.

priors = {
    "Intercept": pm.Normal.dist(1, 0.5),
    "school": pm.Normal.dist(0, 0.5),
    "years": pm.Normal.dist(0, 0.1),
    "urban": pm.Normal.dist(0, 0.5),
}
formula = "births ~ school + years + urban"
reg = pms.Regression(formula, women, "cmp_mean", priors=priors)

prior = pms.sample_prior_predictive(100, reg, random_seed=1)
births = prior["prior_predictive"]["births"]
print("Median, 90% and 99%:", np.quantile(births, [0.5, 0.9, 0.99]))

# %%
# Sample and check
# ----------------
# A ``nu`` above 1 means less dispersion than Poisson counts have. In the
# rootogram, the bars of a right model end near the zero line.

idata = reg.sample(500, sampler="independence", random_seed=1)
print(az.summary(idata, var_names=["beta", "nu"])[["mean", "sd", "r_hat"]])

figure, ax = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
pms.plot_rootogram(idata, model=reg, ax=ax)
figure.savefig("births_rootogram.png")

# %%
# Compare with a plain PyMC model
# -------------------------------
# ``pms.loo`` returns what ``az.loo`` does, so ArviZ can rank our posterior
# beside that of a Poisson likelihood with the same priors.

schooled = pd.get_dummies(women["school"], drop_first=True)
x = schooled.join(women[["years", "urban"]]).to_numpy(float)
with pm.Model():
    slopes = pm.Normal("slopes", 0, [0.5, 0.5, 0.1, 0.5])
    mean = pm.math.exp(pm.Normal("intercept", 1, 0.5) + x @ slopes)
    pm.Poisson("births", mean, observed=women["births"])
    poisson = pm.sample(500, chains=2, random_seed=1, progressbar=False)
    pm.compute_log_likelihood(poisson, progressbar=False)

scores = {
    "CMP": pms.loo(idata, reg, draws=250),
    "Poisson": az.loo(poisson, pointwise=True),
}
print(az.compare(scores)[["rank", "elpd_diff", "dse"]])

# %%
# Means and contrasts
# -------------------
# Each mean gives every woman the same schooling, and keeps her age and her
# place of residence.

columns = ["estimate", "ci_lower", "ci_upper"]
ratios = reg.contrasts(idata, "school", between="reference", scale="ratio")
print(reg.means(idata, by="school")[columns].round(2))
print(f"\n{ratios[columns].round(2)}")

# %%
# Answer
# ------
# Women without schooling have borne 2.7 children on average, and those with
# secondary schooling 1.9, at the same age and place. That is 0.7 times as
# many, and the 95% interval ends at 0.8. Primary schooling alone makes no
# clear difference. These are associations in a survey, and need not be
# effects.
#
# The counts are underdispersed, and the CMP model predicts them better than
# the Poisson one, by about four standard errors.
