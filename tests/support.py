"""Data, models and assertions that several test files use."""

import json
import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.compile import Mode

import pymc_scorematch as pms

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
FORMULA = "y ~ fem + mar + scale(kid5) + scale(phd) + scale(ment)"
QUICK = {
    "tune": 150,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
# Long trajectories serve the slow directions of a hierarchy, such as its mean. A test of other parameters needs none.
SHALLOW = QUICK | {"nuts": {"max_treedepth": 5, "early_max_treedepth": 4}}
# This sampler compiles nothing, so it serves every test whose subject is the posterior and not NUTS.
UNCOMPILED = {"sampler": "independence", "chains": 2, "random_seed": 1, "progressbar": False}


def publications():
    data = pd.read_csv(ROOT / "examples" / "data" / "biochemists.csv").query("art > 0")
    return data.assign(y=data["art"] - 1, mar=pd.Categorical(data["mar"], ["Single", "Married"]))


def publications_arrays():
    data = publications()
    numbers = data[["kid5", "phd", "ment"]]
    x = [
        np.ones(len(data)),
        data["fem"] == "Women",
        data["mar"] == "Married",
        (numbers - numbers.mean()) / numbers.std(),
    ]
    return np.column_stack(x).astype(float), data["y"].to_numpy()


def design(rows, seed=0):
    return np.column_stack([np.ones(rows), np.random.default_rng(seed).standard_normal(rows)])


def counts(rows=300, beta=(0.5, 0.3), nu=0.8, seed=0):
    x = design(rows, seed)
    return x, pms.simulate(pms.CMP(x @ beta, nu), random_seed=seed + 1)


def count_frame(*args, **kwargs):
    x, y = counts(*args, **kwargs)
    return pd.DataFrame({"x": x[:, 1], "y": y})


def cmp_model(x, y, *, sd=None, names=None, lower=0, **term):
    """A CMP regression with flat priors, or with normal ones of a given sd."""
    with pm.Model(coords={"coef": names or range(x.shape[1])}, model=None) as model:
        beta = pm.Flat("beta", dims="coef") if sd is None else pm.Normal("beta", 0, sd, dims="coef")
        nu = pm.HalfFlat("nu") if sd is None else pm.HalfNormal("nu", sd)
        pms.score_matching("y", pms.CMP(x @ beta, nu, lower), observed=y, **term)
    return model


@contextmanager
def finds(kind, naming=""):
    """Expect a finding of some kind, which names something. Any other warning is passed on."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
    found = [each for each in caught if getattr(each.message, "kind", None) == kind]
    assert any(re.search(naming, str(each.message)) for each in found), [str(each.message) for each in caught]
    for each in caught:
        if each not in found:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def value(graph):
    """Evaluate with PyTensor's own Python backend, independently of the package's evaluator."""
    with np.errstate(all="ignore"):
        return pytensor.function([], graph, mode=Mode("py", "minimum_compile"))()


def assert_matches(name, estimate, se):
    expected = EXPECTED[name]
    assert np.abs((np.asarray(estimate) - expected["estimate"]) / expected["se"]).max() < 1e-3
    np.testing.assert_allclose(se, expected["se"], rtol=1e-3)


def assert_fit_matches(name, fit):
    assert_matches(name, fit.summary()["estimate"], fit.summary()["se"])


def assert_same_fit(first, second, var_names=None):
    one, other = first.summary(var_names), second.summary(var_names)
    assert np.abs((one["estimate"].to_numpy() - other["estimate"].to_numpy()) / one["se"].to_numpy()).max() < 1e-4
    np.testing.assert_allclose(one["se"], other["se"], rtol=1e-4)
