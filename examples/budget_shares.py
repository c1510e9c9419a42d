"""
Shares: household budgets
=========================

How does a household divide its budget as it spends more?

The data are the budget shares of 1,519 British households in 1980 to 1982,
from Blundell, Duncan and Pendakur (1998). A household's shares add up to 1, so
they lie on a simplex.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import optimize, special

import pymc_scorematch as pms

budgets = pd.read_csv(Path(sys.argv[0]).parent / "data" / "budgets.csv")
budgets = budgets.rename(columns=lambda name: name.removeprefix("w"))

# %%
# A density on the simplex has no zeros, and many households buy no alcohol or
# no clothing. Those two are merged with transport into a personal share, and
# the few households that still have a zero are left out.

parts = ["food", "fuel", "personal", "other"]
budgets["personal"] = budgets["cloth"] + budgets["alc"] + budgets["trans"]
budgets = budgets[(budgets[parts] > 0).all(axis=1)]
budgets = budgets.assign(spending=np.log(budgets["totexp"] / 90))
print(f"{len(budgets)} households remain.\n")

# %%
# Dirichlet regression
# --------------------
# A ``Family`` puts any density behind a formula. This is the Dirichlet density
# without its gamma functions, with a log link for each part's alpha.


def dirichlet(alpha):
    def logp(y):
        return ((alpha - 1) * pt.log(y)).sum(axis=1)

    return pms.Density(logp, support=pms.Simplex())


family = pms.Family(dirichlet, alpha="log")
reg = pms.Regression(" + ".join(parts) + " ~ spending", budgets, family)
fit = reg.fit(progressbar=False)

# %%
# A part's mean share is its alpha over the sum of the alphas. The dots are the
# observed means of households in bands of spending.


def mean_shares(totals):
    beta = fit.params["beta"].to_numpy()
    alpha = np.exp(beta[:, 0] + np.outer(np.log(totals / 90), beta[:, 1]))
    return pd.DataFrame(alpha / alpha.sum(axis=1)[:, None], totals, parts)


print("Mean shares, by total spending in pounds:")
print(mean_shares(np.array([50, 100, 200])).round(2))

curves = mean_shares(np.linspace(40, 200))
bands = pd.qcut(budgets["totexp"], 10, labels=False, duplicates="drop")
observed = budgets.groupby(bands).mean()

figure, ax = plt.subplots(figsize=(5.6, 4), layout="constrained")
for part in parts:
    ax.plot(curves[part], label=part)
    ax.scatter(observed["totexp"], observed[part], s=18)
ax.set(xlabel="Total spending (pounds)", ylabel="Mean share", ylim=(0, 0.55))
ax.legend(ncols=4, frameon=False, columnspacing=1)
figure.savefig("budget_shares.png")

# %%
# A check against the likelihood
# ------------------------------
# The Dirichlet's normaliser is known, so maximum likelihood can check the fit.
# The two estimate the same thing only if the density is right.


def minus_log_likelihood(beta):
    alpha = np.exp(beta[::2] + np.outer(budgets["spending"], beta[1::2]))
    kernel = (alpha - 1) * np.log(budgets[parts].to_numpy())
    total = special.gammaln(alpha.sum(axis=1))
    return (special.gammaln(alpha) - kernel).sum() - total.sum()


table = fit.summary()[["estimate", "se"]]
table["ml"] = optimize.minimize(minus_log_likelihood, table["estimate"]).x
table["gap_in_se"] = (table["estimate"] - table["ml"]) / table["se"]
print(f"\n{table.round(2)}")

# %%
# Answer
# ------
# Necessities give way. From a total of 50 pounds to one of 200, food falls
# from 0.43 of the budget to 0.26, and fuel from 0.13 to 0.07. Clothing,
# alcohol and transport together rise from 0.21 to 0.41.
#
# The Dirichlet is only an approximation here. Its curve for fuel runs a little
# above the dots, and every coefficient lies below that of maximum likelihood,
# by up to 2.4 standard errors.
