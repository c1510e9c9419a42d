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

import matplotlib.pyplot as plt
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
# The fit beside the data
# -----------------------
# The bars count the days of a season by the direction that the wind came from.
# The curve is the fitted density, averaged over those days. Only this picture
# needs the normaliser, which a sum over a grid supplies.

degrees = np.arange(361)
angles = np.radians(degrees)
betas = ["beta", "beta_east", "beta_cos2", "beta_sin2"]
intercepts, slopes = np.transpose([fit.params[name] for name in betas])
seasons = {"December to February": [12, 1, 2], "June to August": [6, 7, 8]}

figure, axes = plt.subplots(
    2, figsize=(5.6, 8), subplot_kw={"polar": True}, layout="constrained"
)
for ax, (season, months) in zip(axes, seasons.items(), strict=True):
    days = wind[wind["month"].isin(months)]
    params = intercepts + np.outer(days["winter"], slopes)
    density = np.exp(logp(angles[:, None], *params.T))
    density = (density / density[1:].sum(axis=0)).mean(axis=1)
    print(f"{season}: the mode is at {density.argmax()} degrees.")

    sector = (days["wind_dir"] + 15) // 30 % 12
    counts = np.bincount(sector.astype(int), minlength=12)
    ax.bar(angles[:-1:30], counts, np.radians(28), color="0.8")
    ax.plot(angles, 30 * len(days) * density, color="C3")
    ax.set(title=season, theta_direction=-1, theta_offset=np.pi / 2)
    ax.set_xticks(angles[:-1:90], list("NESW"))
    ax.set(ylim=(0, 42), yticks=[10, 20, 30, 40])
figure.savefig("wind_directions.png")

# %%
# Answer
# ------
# In winter the wind comes mostly from the west-north-west, with its mode at
# 292 degrees and a wide spread. In summer it comes from the south, where the
# sea is, with its mode at 177 degrees. The summer wind is much steadier, and
# even steadier than the fitted curve allows.
