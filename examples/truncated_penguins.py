"""
A truncated sample: only the large penguins
===========================================

Can the sizes of all penguins be recovered if the small ones went unrecorded?

Kristen Gorman and Palmer Station Antarctica LTER measured penguins of three
species. Here every bird of at most 3,400 g, or with a flipper of at most
185 mm, is thrown away. The cut is artificial, so the full data can check the
answer.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymc_scorematch as pms

penguins = pd.read_csv(Path(sys.argv[0]).parent / "data" / "penguins.csv")
penguins = penguins.dropna().rename(
    columns={"body_mass_g": "mass", "flipper_length_mm": "flipper"}
)
seen = penguins.query("mass > 3400 and flipper > 185")
print(f"{len(seen)} of {len(penguins)} penguins pass the cut.\n")

# %%
# Three fits
# ----------
# Mass and flipper length are jointly Gaussian given species and sex, and
# ``lower=`` states the cut. The measurements are rounded to 25 g and 1 mm, so
# the true cut lies half a step above the last value that was left out.

cut = [3412.5, 185.5]
formula = "mass + flipper ~ species + sex"


def fit(data, lower):
    reg = pms.Regression(
        formula, data, "truncated_normal", lower=lower, loss="efficient"
    )
    return reg.fit().summary(["beta", "sigma"])


fits = {
    "all": fit(penguins, lower=None),
    "naive": fit(seen, lower=None),
    "truncated": fit(seen, lower=cut),
}
table = pd.DataFrame({name: rows["estimate"] for name, rows in fits.items()})
print(table.assign(se=fits["truncated"]["se"]).round(1).to_string())

# %%
# The intercepts are the means of female Adelie penguins, which are the
# smallest birds and lose most to the cut.

females = penguins.query("species == 'Adelie' and sex == 'female'")
kept = females.index.isin(seen.index)
print(f"\n{kept.sum()} of {len(females)} Adelie females pass the cut.")

figure, ax = plt.subplots(figsize=(5.6, 4.6), layout="constrained")
ax.plot("mass", "flipper", "o", data=females[kept], c="0.6", label="Recorded")
ax.plot("mass", "flipper", "x", data=females[~kept], c="0.6", label="Lost")
ax.plot([cut[0], cut[0], 4000], [204, cut[1], cut[1]], "k--", linewidth=1)
for name, rows in fits.items():
    means = rows.loc[["beta[mass, Intercept]", "beta[flipper, Intercept]"]]
    (x, y), (dx, dy) = means["estimate"], 1.96 * means["se"]
    ax.errorbar(x, y, dy, dx, "s", linewidth=2, label=f"Fit: {name}")
ax.set(xlabel="Mass (g)", ylabel="Flipper length (mm)")
ax.set_title("Adelie females, and their mean with 95% intervals")
figure.legend(loc="outside lower center", ncols=3, frameon=False)
figure.savefig("truncated_penguins.png")

# %%
# Answer
# ------
# Largely, yes. Only 27 of the 73 Adelie females pass the cut, and a fit that
# ignores it puts their mean mass at 3,536 g. The truncated model gives 3,314
# g, with a standard error of 61 g, and the full data give 3,372 g.
#
# The correction rests on the Gaussian shape of a tail that was never seen, and
# it can overshoot. It makes males 768 g heavier than females, about two
# standard errors above the full data's 668 g.
