"""Store results with release 0.1.0 (commit b4c3c7f), and what that release did with them.

Run it with that release on the import path, once on each PyMC generation. Later releases only read the files.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_scorematch as pms

assert pms.__version__ == "0.1.0"
rng = np.random.default_rng(0)
x, group = rng.normal(size=150), np.arange(150) // 3
y = pms.simulate(pms.CMP(0.6 + 0.3 * x, 0.9), random_seed=1)
pair = pms.simulate(pms.TruncatedMvNormal(1 + 0.3 * np.outer(x, [1, -1]), [[4, 1], [1, 5]]), random_seed=2)
data = {"x": x, "y": y, "k": rng.poisson(2, 150), "u": pair[:, 0], "v": pair[:, 1], "g": group, "w": 1 + group % 2}
data["o"] = 0.1 * np.cos(group)

regressions = {
    "cmp": pms.Regression("y ~ scale(x)", data, offset="o", cluster="g"),
    "dispersion": pms.Regression("y ~ x", data, dispersion="~ x", weights="w", loss="efficient"),
    "priors": pms.Regression("y ~ x", data, priors={"beta": pm.Normal.dist(0, 0.5)}),
    "size bias": pms.Regression("u ~ x", data, "truncated_normal", log_weight=pt.log),
    "normal": pms.Regression("u ~ x", data, "truncated_normal", upper=9, loss="efficient"),
    "gaussians": pms.Regression("u + v ~ x", data, "truncated_normal", loss="efficient"),
    "graph": pms.Regression("y + k ~ x", data, "count_graph"),
}
fits = {name: regression.fit() for name, regression in regressions.items()}
with pm.Model():
    nu = pm.Deterministic("nu", pt.exp(pm.Normal("log_nu")))
    density = pms.CMP(pm.Normal("a") + pm.HalfNormal("b") * pm.Data("x", x), nu)
    pms.score_matching("y", density, observed=pm.Data("response", y))
    fits["by hand"] = pms.fit_map()
with pm.Model():
    mu = pm.Normal("mu")
    pms.score_matching("y", pms.Density(lambda y: -((y - mu) ** 4), support=pms.Reals()), observed=x)
    fits["own density"] = pms.fit_map(use_prior=False)

replicates = {name: pms.bootstrap(fit, 3, kind="rows", random_seed=0) for name, fit in fits.items()}
posterior = regressions["cmp"].sample(50, tune=100, chains=2, cores=1, random_seed=1)
new = {"x": [-1.0, 0.5], "o": [0.0, 0.1]}
expected = {
    name: {
        "summary": fit.summary().to_numpy(),
        "replicates": replicates[name].summary().to_numpy(),
        "pit": pms.pit(fit, random_seed=0),
        "prediction": regressions[name].predict(fit, new, kind="linear").to_numpy() if name in regressions else None,
    }
    for name, fit in fits.items()
}
expected["posterior"] = regressions["cmp"].predict(posterior, new).to_numpy()

stem = Path(__file__).with_name(f"pymc{pm.__version__[0]}")
posterior.to_netcdf(stem.with_suffix(".nc"))
stored = {name: (regressions.get(name), fits[name], replicates[name]) for name in fits}
packed = {name: [pickle.dumps(item) for item in items] for name, items in stored.items()}
stem.with_suffix(".pickle.gz").write_bytes(gzip.compress(pickle.dumps({"packed": packed, "expected": expected})))
