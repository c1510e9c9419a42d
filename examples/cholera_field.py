"""
A field on a map: cholera in Soho
=================================

How fast did the cholera of 1854 thin out with distance from the Broad Street
pump?

John Snow mapped 578 deaths. Here his map is cut into 700 squares of 40 metres,
and the response is whether anyone died in a square. Squares that touch share
streets, houses and water, so they are not independent. The normaliser of their
joint distribution is a sum over 2⁷⁰⁰ maps.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_scorematch as pms

squares = pd.read_csv(Path(sys.argv[0]).parent / "data" / "cholera.csv")
squares["struck"] = squares["deaths"] > 0
places = squares[["col", "row"]]
grid = pms.neighbours(places, 1)

# %%
# Are the squares independent?
# ----------------------------
# ``distance`` is in hundreds of metres. After a logistic regression on it, the
# residuals of neighbours are still correlated. ``neighbours=`` keeps the
# estimates, and widens their standard errors to allow for that.

plain = pms.Regression("struck ~ distance", squares, "bernoulli")
independent, overall = plain.fit(), plain.fit(neighbours=grid)
print(pms.dependence_test(independent, grid))
for name, each in {"independent": independent, "neighbours": overall}.items():
    print(f"\n{name}\n{each.summary()[['estimate', 'se']].round(3)}")

# %%
# A model of the dependence
# -------------------------
# With ``field=``, the log odds of a square rise by ``coupling`` for each of
# its four neighbours that was struck. This is the autologistic model.
# ``compare`` asks which model better predicts a square that was left out.

field = pms.Regression("struck ~ distance", squares, "bernoulli", field=grid)
fit = field.fit()
print(fit.summary()[["estimate", "ci_lower", "ci_upper"]].round(2))
print(f"\n{pms.compare({'field': fit, 'plain': overall})}")

# %%
# Maps that are drawn from the fit should look like the real one. They come
# from Markov chains, and a warning says so.

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pms.ApproximationWarning)
    axes = pms.plot_field(fit, places, random_seed=1)
axes[0].figure.savefig("cholera_field.png")

# %%
# The two slopes answer different questions. The plain one describes how the
# risk falls over the map. The field's compares two squares whose neighbours
# fared alike, so it leaves out what distance does through those neighbours.


def odds_ratios(values):
    ratios = {"for each 100 m": np.exp(values["beta"][1])}
    if "coupling" in values:
        ratios["for each struck neighbour"] = np.exp(values["coupling"])
    return ratios


for name, each in {"overall": overall, "field": fit}.items():
    table = pms.derive(each, odds_ratios)
    print(f"\n{name}\n{table[['estimate', 'ci_lower', 'ci_upper']].round(2)}")

# %%
# Answer
# ------
# The odds of a death in a square are multiplied by 0.39 for each 100 metres
# from the pump. Given the neighbours the factor is 0.60, and each struck
# neighbour about doubles the odds.
#
# The map does not say how many people lived in each square, so these are risks
# of places, and not of persons.
