"""A Gaussian within a polygon: earthquakes along the Tonga trench, if only those inside a boundary were recorded.

The data are R's quakes; see data/README.md.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.path import Path as Polygon
from scipy import optimize, special

import pymc_scorematch as pms

boundary = Polygon([(178, -27), (184, -28), (187, -20), (186, -16), (179, -16), (179.5, -21)])
places = pd.read_csv(Path(__file__).parent / "data" / "quakes.csv")[["long", "lat"]].to_numpy()
places = places[boundary.contains_points(places)]


def logp(y, centre, sd, correlation):
    z = (y - centre) / sd
    return (2 * correlation * z[:, 0] * z[:, 1] - (z**2).sum(axis=1)) / (2 * (1 - correlation**2))


with pm.Model(coords={"axis": ["long", "lat"]}):
    params = pm.Flat("centre", dims="axis"), pm.HalfFlat("sd", dims="axis"), pm.Uniform("correlation", -1, 1)
    density = pms.Density(logp, *params, support=pms.Region(boundary.contains_points))
    pms.score_matching("place", density, observed=places)
    table = pms.fit_map().summary()[["estimate", "se"]]

grid = np.mgrid[178:187:0.04, -28:-16:0.04].reshape(2, -1).T + 0.02
grid = grid[boundary.contains_points(grid)]


def deviance(theta):
    params = theta[:2], theta[2:4], theta[4]
    return len(places) * special.logsumexp(logp(grid, *params)) - logp(places, *params).sum()


table["likelihood"] = optimize.minimize(deviance, table["estimate"]).x
table["gap in se"] = (table["estimate"] - table["likelihood"]) / table["se"]
print(f"{len(places)} earthquakes lie within the boundary.\n\n{table.round(2).to_string()}")
