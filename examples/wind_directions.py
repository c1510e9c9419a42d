"""
Directions: the afternoon wind
==============================

Where does the afternoon wind at JFK airport come from, season by season?

The data are the wind at 15:00 on each day of 2013, from the Iowa Environmental
Mesonet. Directions of 359 and 1 degrees are neighbours, so the response lies
on a circle. Calm days have no direction, and are left out.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_scorematch as pms

wind = pd.read_csv(Path(sys.argv[0]).parent / "data" / "wind.csv")
wind = wind.query("wind_speed > 0").dropna()
day = pd.to_datetime(wind[["month", "day"]].assign(year=2013)).dt.day_of_year
wind = wind.assign(
    direction=np.radians(wind["wind_dir"]),
    winter=np.cos(2 * np.pi * (day - 15) / 365),
    week=day // 7,
)

# %%
# A density with two harmonics
# ----------------------------
# The terms in ``north`` and ``east`` alone make a von Mises density. A second
# harmonic allows a sharper peak or a second one, and leaves no normaliser in
# closed form. All four parameters follow ``winter``, which runs from 1 in
# January to -1 in July. One day's weather is like the next one's, so the weeks
# are the independent units.


def logp(y, north, east, cos2, sin2):
    # Unlike most of NumPy, np.cos and np.sin also accept tensors.
    first = north * np.cos(y) + east * np.sin(y)
    return first + cos2 * np.cos(2 * y) + sin2 * np.sin(2 * y)


def harmonics(north, east, cos2, sin2):
    return pms.Density(logp, north, east, cos2, sin2, support=pms.Circle())


names = ["north", "east", "cos2", "sin2"]
reg = pms.Regression(
    "direction ~ winter",
    wind,
    pms.Family(harmonics, **dict.fromkeys(names, "identity")),
    formulas=dict.fromkeys(names[1:], "~ winter"),
    cluster="week",
)
fit = reg.fit(progressbar=False)
print(fit.summary()[["estimate", "se"]].round(2), end="\n\n")

# %%
# A von Mises density would have ``cos2`` and ``sin2`` at 0 all year. Both
# coefficients of ``cos2`` lie over four standard errors from that.
#
# The mean direction
# ------------------
# It comes from a sum over the circle, as do the residuals and the log density
# by which ``compare`` sets this model against a von Mises one.

means = reg.means(fit, at={"winter": [1, -1]})
print(
    np.degrees(means[["estimate", "ci_lower", "ci_upper"]]).round(), end="\n\n"
)
pms.plot_mean(reg, fit, "winter").figure.savefig("wind_directions.png")

plain = pms.Regression(
    "direction ~ winter",
    wind,
    "von_mises",
    dispersion="~ winter",
    cluster="week",
)
print(pms.compare({"two harmonics": fit, "von Mises": plain.fit()}))

# %%
# Answer
# ------
# In midwinter the wind comes on average from the west-north-west, at 287
# degrees. In midsummer it comes from the south, where the sea is, at 181.
