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

import pandas as pd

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
print(f"{len(budgets)} households remain.\n")

# %%
# Dirichlet regression
# --------------------
# The log ratio of each mean share to that of food is linear in the log of
# spending. The dots are the observed means of households in bands of spending.

formula = " + ".join(parts) + " ~ log(totexp)"
reg = pms.Regression(formula, budgets, "dirichlet")
fit = reg.fit(progressbar=False)
at = {"totexp": [50, 100, 200]}
print(reg.means(fit, at=at)["estimate"].unstack().round(2), end="\n\n")

ax = pms.plot_mean(reg, fit, "totexp")
observed = budgets.groupby(
    pd.qcut(budgets["totexp"], 10, duplicates="drop"), observed=True
).mean()
for part in parts:
    ax.scatter(observed["totexp"], observed[part], s=18)
ax.set(xlabel="Total spending (pounds)", ylabel="Mean share")
ax.figure.savefig("budget_shares.png")

# %%
# A check against the likelihood
# ------------------------------
# The Dirichlet's normaliser is known, so maximum likelihood can check the fit.
# The two estimate the same thing only if the density is right.

exact = pms.Regression(formula, budgets, "dirichlet", loss="likelihood")
means = exact.means(exact.fit(progressbar=False), at=at)
print(means["estimate"].unstack().round(2))

# %%
# Answer
# ------
# Necessities give way. From a total of 50 pounds to one of 200, food falls
# from 0.43 of the budget to 0.25, and fuel from 0.13 to 0.06. Clothing,
# alcohol and transport together rise from 0.21 to 0.41. Maximum likelihood
# gives nearly the same shares.
