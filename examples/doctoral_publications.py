"""
The paper's case study: doctoral publications
=============================================

What goes with publishing more as a doctoral student in biochemistry?

This repeats the case study of Xu, Scealy, Wood and Zou (2022), on the data of
J. S. Long (1990). Like the paper, it keeps the 640 students who published, and
counts their articles after the first. The covariates are sex, marriage, young
children, the department's prestige and the mentor's own articles.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymc_scorematch as pms

folder = Path(sys.argv[0]).parent / "data"
students = pd.read_csv(folder / "biochemists.csv").query("art > 0")
students = students.assign(
    y=students["art"] - 1,
    mar=pd.Categorical(students["mar"], ["Single", "Married"]),
)

# %%
# The paper's model
# -----------------
# The family ``"cmp"`` puts the coefficients on log lambda, and its default
# loss is the paper's. The estimates differ from the printed ones by less than
# a standard error, because the paper's search stopped short of the minimum.

formula = "y ~ fem + mar + scale(kid5) + scale(phd) + scale(ment)"
paper = pms.Regression(formula, students, "cmp")
fit = paper.fit()

table = fit.summary()[["estimate", "se"]].assign(
    paper=[-0.3141, -0.0893, 0.0445, -0.0705, 0.0693, 0.0830, 0.2564],
    paper_se=[0.1022, 0.0749, 0.0844, 0.0421, 0.0394, 0.0347, 0.0827],
)
print("The fit beside the paper's table:", table.round(4), sep="\n")
print(f"\n{pms.dispersion_test(fit)}")

# %%
# Only the mentor's output has a clear effect. ``nu`` lies far below 1, so the
# counts are much more dispersed than Poisson counts.
#
# Three measures of uncertainty
# -----------------------------
# The calibrated posterior should have the spread of the sandwich, so that
# ``sd_ratio`` is near 1. The paper checks its standard errors against 1,000
# parametric bootstrap replicates.

idata = paper.sample(sampler="independence", random_seed=1, progressbar=False)
comparison = pms.compare_uncertainty(fit, idata)
print("\nThe sandwich beside the calibrated posterior:")
print(comparison[["se", "sd", "sd_ratio", "r_hat"]].round(3))

replicates = pms.bootstrap(fit, 1000, random_seed=1, progressbar=False)

figure, axes = plt.subplots(2, figsize=(5.6, 7), layout="constrained")
pms.plot_uncertainty(fit, idata, ax=axes[0])
pms.plot_bootstrap(replicates, ax=axes[1])
figure.savefig("uncertainty.png")
print("\nSaved uncertainty.png.")

# %%
# Does the model fit?
# -------------------
# The PIT values stay in their band. The rootogram shows a few very productive
# students whom the model does not expect.

figure, axes = plt.subplots(2, figsize=(5.6, 7), layout="constrained")
pms.plot_pit(fit, random_seed=1, ax=axes[0])
pms.plot_rootogram(fit, ax=axes[1])
figure.savefig("diagnostics.png")
print("Saved diagnostics.png.")

# %%
# Coefficients on the mean
# ------------------------
# For your own counts, start with ``"cmp_mean"``. The exponential of a
# coefficient is then a ratio of means, and the default loss is more precise.
# Marginal effects put the coefficients in articles.

by_mean = pms.Regression(formula, students, "cmp_mean")
print('\nThe effects in articles, by "cmp_mean":')
print(by_mean.marginal_effects(by_mean.fit()))

# %%
# The paper reports a mean squared error of 2.64 on 192 students, after a fit
# to the other 448. Its split is not published, and the split matters far more
# than the model, so here are 20.


def held_out_errors(seed):
    rows = students.sample(frac=1, random_state=seed)
    train, test = rows[:448], rows[448:]
    means = {"no covariates": train["y"].mean()}
    for family in ("cmp", "cmp_mean"):
        reg = pms.Regression(formula, train, family)
        means[family] = reg.predict(reg.fit(), test)["estimate"]
    return {name: ((test["y"] - m) ** 2).mean() for name, m in means.items()}


errors = pd.DataFrame([held_out_errors(seed) for seed in range(20)])
print("\nHeld-out mean squared error in 20 splits:")
print(errors.agg(["min", "median", "max"]).round(2))

# %%
# Answer
# ------
# The mentor matters under both models. By ``"cmp_mean"``, each article of the
# mentor's goes with 0.035 more of the student's (95% interval 0.018 to 0.051).
# That model also finds that women publish 0.35 fewer articles (0.09 to 0.61),
# which the paper's does not. The two differ in their loss as well as their
# link, so report which you chose.
#
# Neither predicts a single student much better than the overall mean: the
# median held-out errors are 3.70 and 3.60, against 3.62 without covariates.
