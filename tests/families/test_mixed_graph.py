from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_scorematch as pms
from pymc_scorematch.errors import ImproperDensityError, gathered
from pymc_scorematch.fitting.result import source_of
from pymc_scorematch.symbolic.program import evaluate
from tests.support import assert_same_fit, finds

KINDS = ["ordinal", "count", "normal"]
THRESHOLD = np.array([[0, 0.3, -1.0], [0, 0, 0], [0, 0, 0]])
COUPLING = np.array([[0, 0.3, -0.3], [0, 0, 0.2], [0, 0, 0]])
DENSITY = pms.MixedGraph(
    KINDS, [0, 0.5, 1], COUPLING, threshold=THRESHOLD, nu=0.8, root=0.3, precision=0.5, origin=[1, 0, 50]
)
# The level and the count in each state, with the normal node integrated out.
LEVEL, COUNT = np.array(list(product(range(3), range(40))), dtype=float).T
SLOPE = 1 - 0.3 * LEVEL + 0.2 * np.sqrt(COUNT)
HEIGHT = (
    THRESHOLD[0, LEVEL.astype(int)]
    + 0.5 * COUNT
    - 0.8 * special.gammaln(COUNT + 1)
    + 0.3 * (1 + LEVEL) * np.sqrt(COUNT)
)
CHANCE = special.softmax(HEIGHT + SLOPE**2)


def exact_draws(rows, seed=0):
    rng = np.random.default_rng(seed)
    state = rng.choice(len(CHANCE), rows, p=CHANCE)
    return pd.DataFrame({"a": 1 + LEVEL[state], "b": COUNT[state], "c": rng.normal(50 + 2 * SLOPE[state], 2**0.5)})


DATA = exact_draws(3000)


def regression(data=DATA, formula="a + b + c ~ 1", nodes=None, **options):
    return pms.Regression(formula, data, "mixed_graph", nodes={"b": "count"} if nodes is None else nodes, **options)


@pytest.mark.slow
def test_the_fit_finds_the_truth_and_uniform_residuals():
    """The seed of the data would give the residuals the very uniform numbers that chose the rows."""
    fit = regression().fit()
    table = fit.summary(["interaction", "nu", "precision"])
    assert (abs(table["estimate"] - [0.3, -0.3, 0.2, 0.8, 0.5]) < 3 * table["se"]).all()
    assert (stats.kstest(pms.pit(fit, random_seed=1), "uniform").pvalue > 0.001).all()


@pytest.mark.slow
def test_simulated_moments_are_those_of_the_exact_law():
    with finds("approximate"):
        y = pms.simulate(DENSITY, size=3000, random_seed=0)
    expected = CHANCE @ np.column_stack([1 + LEVEL, COUNT, 50 + 2 * SLOPE])
    assert (abs(y.mean(axis=0) - expected) < 3.5 * y.std(axis=0) / np.sqrt(3000)).all()
    np.testing.assert_allclose(np.corrcoef(y.T), exact_draws(100_000).corr(), atol=0.06)
    assert not (y[:, :2] % 1).any()


@pytest.mark.slow
def test_the_graph_of_the_loss_is_that_of_the_nodes():
    data = DATA.head(300).assign(x=np.random.default_rng(0).normal(size=300))
    formula = regression(data, "a + b + c ~ x", edges="~ x", offset=0.1 * data["x"].to_numpy())
    fit = formula.fit()
    potential = pm.do(formula.model, {name: value.to_numpy() for name, value in fit.params.items()})["y"]
    problem, _, theta = source_of(fit)
    np.testing.assert_allclose(-evaluate([potential])[0], problem.pointwise(0, theta), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [("ordinal", {"family": "ordinal_graph"}), ("count", {"family": "count_graph", "formulas": {"root": "~ 1"}})],
)
def test_nodes_of_one_kind_give_that_kinds_own_network(kind, options):
    data = pd.DataFrame({"a": DATA["b"], "b": exact_draws(3000, 1)["b"] + DATA["a"] - 1, "x": DATA["c"]})
    data = data.clip(upper=[4, 4, np.inf]) if kind == "ordinal" else data
    loss = pms.DiscreteLoss("log", (1, 2, 4))
    mixed = regression(data, "a + b ~ x", dict.fromkeys("ab", kind), loss=loss).fit()
    assert_same_fit(mixed, pms.Regression("a + b ~ x", data, loss=loss, **options).fit(), "interaction")


def test_standardised_edges_ignore_units_and_are_partial_correlations():
    data = DATA.assign(d=DATA["c"] + np.random.default_rng(0).normal(size=3000))
    tables = []
    for each in (data, data.assign(d=1e6 - 1e-3 * data["d"])):
        mixed = regression(each, "a + b + c + d ~ 1")
        tables.append(mixed.network(mixed.fit())["standardised"])
    np.testing.assert_allclose(tables[0].abs(), tables[1].abs(), atol=1e-5)
    inverse = np.linalg.inv(data.assign(b=np.sqrt(data["b"])).cov())
    assert tables[0]["c:d"] == pytest.approx(-inverse[2, 3] / np.sqrt(inverse[2, 2] * inverse[3, 3]), abs=0.02)


def test_the_summary_says_how_each_node_was_judged():
    data = DATA.assign(b=DATA["b"] + 3 * DATA["a"] - 3, age=(DATA["c"] + np.arange(3000) % 20).round())
    notes = regression(data, "a + b + c + age ~ 1", {})._attrs["nodes"].split("; ")
    assert [note.split(" ")[0] for note in notes] == ["ordinal", "count", "normal", "normal"]
    assert "Nodes: ordinal (whole numbers from 1 to 3): a; count (as named): b; normal (fractions): c" in repr(
        regression().fit()
    )


@pytest.mark.slow
def test_a_density_without_a_finite_total_is_refused_and_a_fit_of_one_warns():
    with pytest.raises(ImproperDensityError, match="no finite total"):
        pms.simulate(pms.MixedGraph(["normal", "count"], [0, -0.1], [[0, 0.5], [0, 0]], nu=0), size=2)
    # Nothing in the loss keeps a fit proper, so a prior can put two normal nodes beyond a partial correlation of 1.
    data = pd.DataFrame(np.random.default_rng(0).standard_t(2, (300, 2)), columns=["a", "c"])
    priors = {"interaction": pm.Normal.dist(2, 0.001), "precision": pm.Gamma.dist(mu=1, sigma=0.001)}
    with gathered(quietly=True) as findings:
        regression(data, "a + c ~ 1", {}, priors=priors).fit()
    assert "improper" in {finding.kind for finding in findings}


@pytest.mark.parametrize(
    ("changes", "nodes", "message"),
    [
        ({"a": np.resize(["north", "south", "east"], 3000)}, {}, "'a' holds labels without an order"),
        ({}, {"c": "count"}, "'c' is negative or fractional"),
        ({}, {"c": "ordinal"}, "'c' is fractional"),
        ({"a": DATA["a"] > 1}, {"a": "normal"}, "only two values"),
        ({}, {"cc": "normal"}, "Did you mean 'c'"),
        ({}, {"c": "gaussian"}, "must be one of"),
        ({"c": DATA["a"] / 3}, {}, "linear function of the other columns"),
        ({"c": 0.5}, {}, "'c' is constant"),
    ],
)
def test_bad_nodes_are_refused_by_name(changes, nodes, message):
    with pytest.raises(ValueError, match=message):
        regression(DATA.assign(**changes), nodes=nodes)


@pytest.mark.parametrize("family", ["ordinal_graph", "count_graph"])
def test_the_other_networks_point_here(family):
    with pytest.raises(pms.DataError, match="mixed_graph"):
        pms.Regression("a + b + c ~ 1", DATA, family)
    with pytest.raises(ValueError, match="mixed_graph"):
        pms.Regression("a + b ~ 1", DATA, family, nodes={"b": "count"})


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.05, 0.3, 0.7, 0.9, 0.99])
def test_a_pair_is_tested_by_each_nodes_own_fit_however_strong_the_edge(correlation):
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 500)
    mixed, products = regression(pd.DataFrame(y, columns=["a", "b"]), "a + b ~ 1", {}), 1
    for column, unit in zip(y.T, mixed._rows.support.units, strict=True):
        moves = unit * np.outer([1, -1], mixed.loss.steps).ravel()
        changes = np.stack(np.broadcast_arrays(moves, -np.outer(column, moves) - moves**2 / 2), axis=-1)
        alone = optimize.minimize(lambda theta, each=changes: np.logaddexp(0, each @ theta).sum(), [0, 1]).x
        products = products * (special.expit(changes @ alone) @ moves)
    expected = np.sqrt(1 - 3 / 500) * abs(products.sum()) / np.linalg.norm(products)
    assert stats.norm.isf(mixed.network(mixed.fit())["p_value"].item() / 2) == pytest.approx(expected, rel=0.01)
