"""The jobs of the speed benchmark. Each returns, for each row of its table, one (ours, peer) pair per round.

A `shrink` above 1 divides the sizes, for a run that only shows that a job works.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_scorematch as pms
from benchmarks.cold_start import first_fits
from benchmarks.settings import PRINTED_ESTIMATES, publications, publications_design

FORMULA = "y ~ fem + mar + scale(kid5) + scale(phd) + scale(ment)"
# The case study's coefficients, and others that give mean counts near 400 and near 500,000.
TRUTHS = {
    "1.4": PRINTED_ESTIMATES,
    "400": np.array([3.0, *PRINTED_ESTIMATES[1:-1] / 5, 0.5]),
    "500,000": np.array([5.25, *PRINTED_ESTIMATES[1:-1] / 5, 0.4]),
}


def seconds(work, *args, **kwargs):
    start = time.perf_counter()
    work(*args, **kwargs)
    return time.perf_counter() - start


def fit(data, formula=FORMULA, **options):
    return pms.Regression(formula, data, **options).fit(progressbar=False).summary()


def resampled(rows, mean="1.4", seed=0):
    """Draw rows of the case study's design, and new responses for them."""
    rng, source = np.random.default_rng(seed), publications()
    chosen, truth = rng.integers(len(source), size=rows), TRUTHS[mean]
    log_lam = (publications_design(source) @ truth[:-1])[chosen]
    y = np.concatenate(
        [pms.simulate(pms.CMP(part, truth[-1]), random_seed=rng) for part in np.array_split(log_lam, 20)]
    )
    return source.iloc[chosen].reset_index(drop=True).assign(y=y)


def glmmtmb():
    if (
        shutil.which("Rscript")
        and not (run := subprocess.run(["Rscript", "benchmarks/glmmtmb.R"], capture_output=True)).returncode
    ):
        return float(run.stdout)
    print("Skipping glmmTMB: install R and glmmTMB (r-cran-glmmtmb on Debian).", file=sys.stderr)
    return None


def in_fresh_process(kind):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-W", "ignore", "-m", "benchmarks.cold_start", kind]
        run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
        return json.loads(run.stdout.splitlines()[-1])


def small(rounds, shrink):
    pairs, first = defaultdict(list), pms.Regression(FORMULA, publications()).fit()
    cold, repeats = (in_fresh_process, 10) if shrink == 1 else (first_fits, 1)
    for index in range(rounds):
        peer, by_hand, formula = glmmtmb(), cold("hand"), cold("formula")
        later = np.median([seconds(fit, resampled(640, seed=10 * index + i)) for i in range(repeats)])
        bootstrap = seconds(pms.bootstrap, first, 1000 // shrink, random_seed=index, progressbar=False)
        for key, own in {**by_hand, **formula, "later formula": later, "bootstrap": bootstrap}.items():
            pairs[key].append((own, peer))
    return pairs


def glum(data, formula=FORMULA):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, formula=formula, drop_first=True, robust=True)
    return model.fit(data, store_covariance_matrix=True).std_errors()


def users_cmp(log_lam, nu):
    return pms.Density(lambda y: y * log_lam - nu * pt.gammaln(y + 1), support=pms.Integers())


def with_levels(data, count):
    return data.assign(level=pd.Categorical(np.random.default_rng(1).integers(count, size=len(data))))


def large(rounds, shrink):
    pairs, data = defaultdict(list), resampled(1_000_000 // shrink)
    vast, huge = resampled(len(data), "500,000"), pd.concat([data] * 10, ignore_index=True)
    wide = with_levels(data[: len(data) // 5], 500 // shrink)
    kinds = {
        "paper": {},
        "robust": {"loss": "robust"},
        "family": {"family": pms.Family(users_cmp, log_lam="identity", nu="log")},
    }
    for options in kinds.values():
        fit(data[:2000], **options)
    glum(data[:2000])
    for _ in range(rounds):
        peer = seconds(glum, data)
        for key, options in kinds.items():
            pairs[key].append((seconds(fit, data, **options), peer))
        pairs["vast counts"].append((seconds(fit, vast), pairs["paper"][-1][0]))
        pairs["ten million"].append((seconds(fit, huge), pairs["paper"][-1][0]))
        pairs["500 levels"].append([seconds(each, wide, FORMULA + " + level") for each in (fit, glum)])
    return pairs


def memory(rounds, shrink):
    levels, data = 4900 // shrink, resampled(200_000 // shrink, "400")
    elapsed = seconds(fit, with_levels(data, levels), FORMULA + " + level")
    print(f"{levels} levels took {elapsed:.0f} s.", file=sys.stderr)
    return {"4,900 levels": [(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, len(data) * levels * 8 / 1e6)]}


def _by_hand(x, y):
    with pm.Model():
        density = pms.CMP(x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1]), pm.HalfNormal("nu", 2))
        pms.score_matching("y", density, observed=y)
        return pms.fit_map(progressbar=False).summary()


def ising(y):
    items = y.shape[1]
    with pm.Model():
        field, pairs = pm.Normal("field", 0, 2.5, shape=items), pm.Normal("pair", shape=items * (items - 1) // 2)
        coupling = pt.zeros((items, items))[np.triu_indices(items, 1)].set(pairs)
        density = pms.Density(lambda y: y @ field + (y @ coupling * y).sum(axis=1), support=pms.Integers(0, 1))
        pms.score_matching("y", density, observed=y)
        return pms.fit_map(progressbar=False).summary()


def hand(rounds, shrink):
    import statsmodels.api as sm

    def poisson(x, y):
        return sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="HC0").bse

    pairs = defaultdict(list)
    for rows, columns in ((1_000_000 // shrink, 6), (100_000 // shrink, 50)):
        options = _wide_problem("coefficients", columns, rows)
        x, y = sm.add_constant(options["data"].drop(columns="y").to_numpy()), options["data"]["y"].to_numpy()
        _by_hand(x[:2000], y[:2000])
        for _ in range(rounds):
            peer = seconds(poisson, x, y)
            pairs[f"hand {columns}"].append((seconds(_by_hand, x, y), peer))
            pairs[f"priors {columns}"].append((seconds(fit, **options, priors={}), peer))
    return pairs


def _wide_problem(kind, size, rows):
    rng, names = np.random.default_rng(0), [f"v{j}" for j in range(size)]
    if kind == "coefficients":
        x = rng.standard_normal((rows, size - 1))
        y = pms.simulate(pms.CMP(0.3 + 0.02 * x.sum(axis=1), 0.7), random_seed=rng)
        return {"data": pd.DataFrame(x, columns=names[1:]).assign(y=y), "formula": f"y ~ {' + '.join(names[1:])}"}
    x, chain = rng.standard_normal(rows), np.eye(size, k=1) * 0.3
    location = 0.5 + np.outer(x, np.full(size, 0.2))
    density = (
        pms.CountGraph(location, 1, chain)
        if kind == "count_graph"
        else pms.TruncatedMvNormal(location, np.eye(size) + chain + chain.T)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pms.ApproximationWarning)
        data = pd.DataFrame(pms.simulate(density, random_seed=rng), columns=names).assign(x=x)
    return {"data": data, "formula": f"{' + '.join(names)} ~ x", "family": kind}


def wide(rounds, shrink):
    pairs = {}
    for kind, size, rows in (
        ("count_graph", 20, 10_000),
        ("truncated_normal", 10, 10_000),
        ("coefficients", 200, 100_000),
    ):
        sizes = (size, size // 2) if shrink == 1 else (4, 2)
        problems = [_wide_problem(kind, each, max(rows // shrink, 300)) for each in sizes]
        fit(**problems[1])
        pairs[kind] = [[seconds(fit, **problem) for problem in problems] for _ in range(rounds)]
    return pairs
