"""Dirichlet regression: how British households' budget shares change with their total spending.

The data are Ecdat's BudgetUK; see data/README.md.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import optimize, special

import pymc_scorematch as pms

PARTS = ["food", "fuel", "personal", "other"]

budgets = pd.read_csv(Path(__file__).parent / "data" / "budgets.csv").rename(columns=lambda name: name.lstrip("w"))
# Many households buy no alcohol or clothing, and a density on the simplex has no zeros, so these parts are merged.
budgets["personal"] = budgets["cloth"] + budgets["alc"] + budgets["trans"]
budgets = budgets[(budgets[PARTS] > 0).all(axis=1)].assign(spending=lambda rows: np.log(rows["totexp"] / 90))


def dirichlet(alpha):
    return pms.Density(lambda y: ((alpha - 1) * pt.log(y)).sum(axis=1), support=pms.Simplex())


family = pms.Family(dirichlet, alpha="log")
table = pms.Regression(f"{' + '.join(PARTS)} ~ spending", budgets, family).fit().summary()[["estimate", "se"]]


def deviance(beta):
    alpha = np.exp(beta[::2] + np.outer(budgets["spending"], beta[1::2]))
    log_total = special.gammaln(alpha).sum() - special.gammaln(alpha.sum(axis=1)).sum()
    return log_total - ((alpha - 1) * np.log(budgets[PARTS].to_numpy())).sum()


table["likelihood"] = optimize.minimize(deviance, table["estimate"]).x
table["gap in se"] = (table["estimate"] - table["likelihood"]) / table["se"]
print(f"{len(budgets)} households.\n\n{table.round(2).to_string()}")
