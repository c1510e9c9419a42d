"""Time a first fit in this process, with the import of this package but not that of PyMC."""

import json
import sys
import time
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor


def first_fits(kind):
    data = pd.read_csv("examples/data/biochemists.csv").query("art > 0").eval("y = art - 1")
    start = time.perf_counter()
    import pymc_scorematch as pms

    if kind == "formula":
        pms.Regression("y ~ fem + mar + scale(kid5) + scale(phd) + scale(ment)", data).fit().summary()
        return {"first formula": time.perf_counter() - start}
    x = np.column_stack([np.ones(640), data["fem"] == "Women", data["mar"] == "Married", data[["kid5", "phd", "ment"]]])
    with pm.Model():
        density = pms.CMP(pm.Data("x", x) @ pm.Normal("beta", 0, 2.5, shape=6), pm.HalfNormal("nu", 2))
        pms.score_matching("y", density, observed=pm.Data("response", data["y"].to_numpy()))
        pms.fit_map().summary()
        first = time.perf_counter() - start
        rows = np.random.default_rng(0).integers(640, size=640)
        pm.set_data({"x": x[rows], "response": data["y"].to_numpy()[rows]})
        # Any attempt to compile now raises.
        with mock.patch.object(pytensor.compile.FunctionMaker, "__init__", None):
            start = time.perf_counter()
            pms.fit_map().summary()
        return {"first fit_map": first, "repeat fit_map": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(first_fits(sys.argv[1])))
