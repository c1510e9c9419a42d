"""Each covariance and check, for the mean, the dispersion and the zeros, across groups, clusters and weights."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_scorematch as pms

GROUPS, SIZE = 40, 12
LAYOUTS = [
    pytest.param(grouped, cluster, weights, id=f"{'groups' if grouped else 'rows'}-{cluster}-{weights}")
    for grouped, cluster, weights in product([False, True], [None, "c"], [None, "frequency", "sampling"])
    if not (grouped and weights == "sampling")
]


def make_data():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(GROUPS), SIZE)
    x = rng.normal(size=len(g))
    mu = np.exp(1.8 + 0.3 * x + rng.normal(0, 0.5, GROUPS)[g])
    y = rng.negative_binomial(2, 2 / (2 + mu)) * (rng.random(len(g)) > 0.3)
    return pd.DataFrame({"y": y, "x": x, "z": rng.normal(size=GROUPS)[g], "g": g, "c": g // 2, "w": 1 + (x > 0.5)})


DATA = make_data()


def regression(grouped, cluster, weights, zeros="hurdle", data=DATA, **terms):
    terms = {"beta": "x", "gamma": "x", "delta": "z"} | terms
    options = {"dispersion": f"~ {terms['gamma']}", zeros: f"~ {terms['delta']}", "cluster": cluster}
    options |= {"weights": weights and "w", "weight_type": weights, "loss": "likelihood"}
    return pms.Regression(f"y ~ {terms['beta']}" + " + (1 | g)" * grouped, data, "negative_binomial", **options)


def row_log_likelihoods(theta, zeros, effects):
    y, x, z = (DATA[name].to_numpy() for name in "yxz")
    mu, alpha = np.exp(theta[0] + theta[1] * x + effects), np.exp(theta[2] + theta[3] * x)
    chance, law = special.expit(theta[4] + theta[5] * z), partial(stats.nbinom.pmf, n=alpha, p=alpha / (alpha + mu))
    counts = law(y) if zeros == "zero_inflation" else law(y) * (y > 0) / (1 - law(0))
    return np.log(chance * (y == 0) + (1 - chance) * counts)


def derivatives(function, theta):
    steps = 1e-4 * np.eye(len(theta))
    return np.stack([function(theta + step) - function(theta - step) for step in steps], axis=-1) / 2e-4


def textbook_errors(theta, zeros, grouped, cluster, weights):
    """Return the standard errors of each covariance, from differences of the units' log likelihoods."""
    w = DATA["w"].to_numpy() if weights else np.ones(len(DATA))
    is_repeated = weights == "frequency" and not (grouped or cluster)
    copies = w if is_repeated else np.ones(GROUPS // 2 if cluster else GROUPS if grouped else len(DATA))
    nodes = np.linspace(-4.5, 4.5, 31)[:, None]

    def of_units(at):
        if grouped:
            by_group = (w * row_log_likelihoods(at, zeros, at[6] * nodes)).reshape(-1, GROUPS, SIZE).sum(axis=2)
            values = special.logsumexp(by_group - nodes**2 / 2, axis=0)
        else:
            values = row_log_likelihoods(at, zeros, 0) * (1 if is_repeated else w)
        return values.reshape(len(copies), -1).sum(axis=1)

    scores, hessians = derivatives(of_units, theta), derivatives(partial(derivatives, of_units), theta)
    bread = np.tensordot(copies, hessians, 1)
    plain = np.sqrt(copies @ np.linalg.solve(bread, scores.T).T ** 2)
    jackknife = np.sqrt(copies @ np.linalg.solve(bread - hessians, scores[:, :, None])[:, :, 0] ** 2)
    rows, units = w.sum() if weights == "frequency" else len(w), copies.sum()
    factor = units / (units - 1) * (rows - 1) / (rows - len(theta))
    return {"HC0": plain, "HC1": plain * np.sqrt(factor), "HC3": jackknife}


@pytest.mark.filterwarnings("ignore:A few clusters have so much leverage")
@pytest.mark.parametrize("zeros", ["hurdle", "zero_inflation"])
@pytest.mark.parametrize(("grouped", "cluster", "weights"), LAYOUTS)
@pytest.mark.slow
def test_each_covariance_is_the_textbook_one(zeros, grouped, cluster, weights):
    model = regression(grouped, cluster, weights, zeros)
    # One Newton step in a group sd overshoots, so with groups HC3 is held to refits below.
    kinds = ["HC0", "HC1"] if grouped else ["HC0", "HC1", "HC3"]
    tables = {kind: model.fit(cov_type=kind, progressbar=False).summary() for kind in kinds}
    expected = textbook_errors(tables["HC0"]["estimate"].to_numpy(), zeros, grouped, cluster, weights)
    for kind, table in tables.items():
        np.testing.assert_allclose(table["se"][:6], expected[kind][:6], rtol=0.005, err_msg=kind)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zeros", "cluster", "weights"),
    [("hurdle", "c", None), ("zero_inflation", "c", "frequency")],
)
def test_hc3_beside_groups_is_the_jackknife_by_refitting(zeros, cluster, weights):
    def table(data):
        return regression(True, cluster, weights, zeros, data).fit(progressbar=False).summary()[:6]

    whole, units = table(DATA), DATA[cluster or "g"]
    moves = [table(DATA[units != unit])["estimate"] - whole["estimate"] for unit in units.unique()]
    np.testing.assert_allclose(whole["se"], np.linalg.norm(moves, axis=0), rtol=0.07)


def warnings_of(model, cov_type):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(cov_type=cov_type, progressbar=False)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("predictor", ["beta", "gamma", "delta"])
@pytest.mark.parametrize(("grouped", "cluster", "weights"), [each for each in LAYOUTS if any(each.values[:2])])
@pytest.mark.slow
def test_a_coefficient_that_rests_on_one_unit_or_nearly_is_named(predictor, grouped, cluster, weights):
    # The unit must be overdispersed by itself, or its own alpha would have no estimate.
    unit = cluster or "g"
    positive = DATA.query("y > 0").groupby(unit)["y"]
    alone = 1.0 * (DATA[unit] == (positive.var() / positive.mean()).idxmax())
    data = DATA.assign(one=alone, mostly=alone + 0.02 * DATA["z"])
    for column, cov_type, phrase in (("one", "HC3", "a single"), ("mostly", "HC0", "leverage")):
        said = warnings_of(regression(grouped, cluster, weights, data=data, **{predictor: column}), cov_type)
        assert any(f"{predictor}[{column}]" in each and phrase in each for each in said), said
