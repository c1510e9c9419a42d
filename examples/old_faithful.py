"""
Your own density in a PyMC model: Old Faithful
==============================================

After a short eruption of Old Faithful, how likely is another short one?

The data are 272 eruptions of the geyser, from Härdle (1991), each with its
length and the wait until the next. An eruption's length predicts the wait, and
the wait predicts the next length, so the answer needs a model of both. The
rows are taken as consecutive, although this version of the record is not
complete.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_scorematch as pms

geyser = pd.read_csv(Path(sys.argv[0]).parent / "data" / "faithful.csv")
length = geyser["eruptions"].to_numpy()[:-1]
wait = geyser["waiting"].to_numpy()[:-1]
next_length = geyser["eruptions"].to_numpy()[1:]

# %%
# The density
# -----------
# Eruptions last about two minutes or about four and a half. The exponential of
# a quartic can have two such modes, and its normaliser has no closed form. The
# linear term tilts it toward one mode or the other.


def two_modes(y, tilt, square, cube, fourth):
    z = y - 3.3
    return tilt * z + square * z**2 + cube * z**3 - fourth * z**4


def eruption(wait, p):
    tilt = p["tilt"] + p["tilt_slope"] * (wait - 70) / 10
    shape = p["square"], p["cube"], p["fourth"]
    return pms.Density(two_modes, tilt, *shape, support=pms.Reals())


# %%
# The model
# ---------
# The wait has an ordinary likelihood, and the next length a score-matching
# term. Calibration rescales the term and leaves the likelihood as it is.
#
# ``loss="moves"`` matters here. The default loss sees only the slope and the
# curvature of the log density at each row, which say little about the heights
# of two modes with few rows between them. Moves compare one mode with the
# other. On these data the default gives the short mode far too much weight.

with pm.Model() as model:
    base = pm.Normal("wait_base", 70, 20)
    slope = pm.Normal("wait_slope", 0, 20)
    sd = pm.HalfNormal("wait_sd", 10)
    pm.Normal("wait", base + slope * (length - 3.3), sd, observed=wait)

    for name in ("tilt", "tilt_slope", "square", "cube"):
        pm.Normal(name, 0, 5)
    pm.HalfNormal("fourth", 5)
    density = eruption(wait, model)
    pms.score_matching("next", density, observed=next_length, loss="moves")

    fit = pms.fit_map(progressbar=False)
    idata = pms.sample(
        sampler="independence", random_seed=1, progressbar=False
    )

table = pms.compare_uncertainty(fit, idata)
print(table[["mean", "sd", "sd_ratio", "r_hat"]].round(2))

# %%
# Check the density
# -----------------
# ``cdf`` integrates the fitted density numerically, which fitting never does.

estimate = {name: value.item() for name, value in fit.params.items()}
bins = np.arange(1.2, 5.7, 0.2)
panels = {
    "After a wait under 70 minutes": wait < 70,
    "After a longer wait": wait >= 70,
}

figure, axes = plt.subplots(2, figsize=(5.6, 5.6), layout="constrained")
for ax, (title, rows) in zip(axes, panels.items(), strict=True):
    below = eruption(wait[rows], estimate).cdf(bins[:, None]).sum(axis=1)
    ax.hist(next_length[rows], bins, color="0.8", label="Observed")
    ax.plot(bins[1:] - 0.1, np.diff(below), "o-", c="C3", label="Expected")
    ax.set(title=title, ylabel="Eruptions")
axes[0].legend(frameon=False)
axes[1].set_xlabel("Length of the eruption (minutes)")
figure.savefig("old_faithful.png")

# %%
# Join the two parts
# ------------------
# For each of 200 posterior draws, the chance that the next eruption lasts
# under three minutes is averaged over the wait, by Gauss-Hermite quadrature.
# The data's shares are those after all short eruptions, and all long ones.

thinned = idata.posterior.isel(draw=slice(None, None, 20))
draws = {name: np.repeat(thinned[name].values, 5) for name in estimate}
nodes, weights = np.polynomial.hermite_e.hermegauss(5)
noise = draws["wait_sd"] * np.resize(nodes, len(draws["wait_sd"]))

for minutes, alike in {2.0: length < 3, 4.3: length >= 3}.items():
    mean_wait = draws["wait_base"] + draws["wait_slope"] * (minutes - 3.3)
    short = eruption(mean_wait + noise, draws).cdf(3).reshape(-1, 5)
    chance = np.average(short, axis=1, weights=weights)
    low, middle, high = np.quantile(chance, [0.025, 0.5, 0.975])
    print(f"\nChance of a short eruption after one of {minutes} minutes:")
    print(f"  model {middle:.2f}, 95% interval {low:.2f} to {high:.2f}")
    print(f"  data  {np.mean(next_length[alike] < 3):.2f}")

# %%
# Answer
# ------
# Unlikely. After an eruption of two minutes, the chance of a short one is 0.06
# (95% interval 0.03 to 0.1), as it is in the data. A short eruption brings a
# short wait, and a short wait a long eruption.
#
# After a long eruption the model gives 0.42, against 0.52 in the data. The
# picture shows where it falls short: after long waits, the real mode at two
# minutes is sharper than this quartic's.
