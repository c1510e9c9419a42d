"""`compare_networks` holds its level, finds the pairs that differ, and does not depend on how the data are coded."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_scorematch as pms
from benchmarks.network_settings import Network
from pymc_scorematch.networks.comparison import _edge_table, _permuted
from tests.support import ROOT, finds


def compared(
    data, covariates="g", columns=None, permutations=199, items="a + b + c", family="ordinal_graph", **options
):
    reg = pms.Regression(f"{items} ~ {covariates}", data, family, **{"edges": f"~ {covariates}"} | options)
    return reg.compare_networks(reg.fit(progressbar=False), columns, permutations)


@pytest.fixture(scope="module")
def items():
    """Three closely related items, whose first pair differs in group m, and whose levels differ in group f."""
    rng = np.random.default_rng(0)
    g = rng.choice(["f", "m", "o"], 1500)
    interaction = np.tile(0.6 * (1 - np.eye(3)), (1500, 1, 1))
    interaction[g == "m", 0, 1] -= 0.8
    threshold = (np.outer(g == "f", [0.6, 0, -0.6]) - 1.1)[:, :, None] * np.arange(3)
    y = pms.simulate(pms.OrdinalGraph(threshold, interaction), random_seed=rng)
    return pd.DataFrame(y, columns=list("abc")).assign(g=g, x=rng.standard_normal(1500))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.ReliabilityWarning")
@pytest.mark.parametrize("setting", ["a tenth", "levels differ", "clusters"])
def test_random_groups_of_real_items_are_rarely_told_apart(setting):
    real = pd.read_csv(ROOT / "examples" / "data" / "personality.csv").iloc[:, 15:20].dropna()
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(40):
        data = real.sample(600, random_state=rng)
        total = data.sum(axis=1).to_numpy()
        cluster = np.argsort(np.argsort(total + rng.normal(0, 4, 600))) // 10
        g = {
            "a tenth": rng.random(600) < 0.1,
            "levels differ": rng.random(600) < special.expit((total - total.mean()) / total.std() - 1),
            "clusters": (rng.random(60) < 0.5)[cluster],
        }[setting]
        options = {"items": " + ".join(real), "cluster": cluster if setting == "clusters" else None}
        p_values.append(compared(data.assign(g=g), permutations=99, **options).p_value)
    assert np.sum(np.array(p_values) <= 0.05) <= 6
    assert 0.35 < np.mean(p_values) < 0.65


def test_only_the_pair_that_differs_is_named(items):
    test = compared(items[items["g"] != "o"])
    assert test.p_value == 1 / 200
    assert list(test.edges["p_adjusted"] <= 0.05) == [True, False, False]
    assert test.edges.loc["a:b", "estimate"] == pytest.approx(-0.8, abs=0.3)
    assert "a:b" in repr(pickle.loads(pickle.dumps(test)))
    assert compared(items[items["g"] != "m"]).p_value > 0.05


def test_a_pairs_statistic_is_near_its_squared_z(items):
    reg = pms.Regression("a + b + c ~ x", items, "ordinal_graph", edges="~ x")
    fit = reg.fit()
    z = fit.summary("interaction")["z"].to_numpy()[1::2]
    np.testing.assert_allclose(np.sqrt(reg.compare_networks(fit).edges["statistic"]), np.abs(z), atol=0.15)


@pytest.mark.slow
def test_the_test_does_not_depend_on_the_coding(items):
    found = [
        [compared(items, "g + x", columns, edges=edges) for columns in ("g", "x", None)]
        for edges in ("~ g + x", "~ 0 + g + I(1000 * x + 5)")
    ]
    assert [test.df for test in found[1]] == [6, 3, 9]
    np.testing.assert_allclose(*([[test.statistic, test.p_value] for test in tests] for tests in found), rtol=1e-4)
    assert found[0][0].p_value < 0.01 < found[0][1].p_value


def test_copies_in_a_cluster_and_equal_sampling_weights_add_nothing(items):
    plain = compared(items)
    tripled = items.loc[items.index.repeat(3)].reset_index()
    assert compared(tripled, cluster="index").statistic == pytest.approx(plain.statistic, rel=0.02)
    weighted = compared(items.assign(w=7.5), weights="w", weight_type="sampling")
    assert weighted.statistic == pytest.approx(plain.statistic, rel=1e-6)


def test_a_covariate_moves_with_whole_clusters_or_within_them():
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(4), [2, 2, 3, 5])
    (between,) = _permuted(np.array([0.0, 1, 2, 3])[codes, None], codes, [50], rng)
    assert {tuple(np.sort(z[[0, 2, 4, 7], 0])) for z in between} == {(0, 1, 2, 3)}
    assert (between == between[:, [0, 2, 4, 7]][:, codes]).all() and len(np.unique(between[:, 0])) == 4
    (within,) = _permuted(np.tile([[0.0], [1]], (4, 1)), np.arange(8) // 2, [50], rng)
    assert (within.reshape(50, 4, 2).sum(axis=2) == 1).all() and 0.3 < within[:, 0].mean() < 0.7


def test_pairs_are_adjusted_by_the_largest_of_those_that_remain():
    statistics = np.array([[5.0, 1, 3], [6, 0, 0], [0, 2, 0], [0, 4, 0], [4, 0, 0]])
    table = _edge_table(statistics, list("abc"), None, "")
    np.testing.assert_allclose(table[["p_value", "p_adjusted"]].T, [[0.4, 0.6, 0.2], [0.4, 0.6, 0.4]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.ReliabilityWarning")
def test_priors_allow_fewer_clusters_than_pairs():
    network = Network(10)
    data = network.draw(400, np.random.default_rng(0), cluster_size=10)
    test = compared(data, "group", items=" + ".join(network.names), cluster="cluster", priors={})
    assert test.df == 45 and test.p_value > 0.05


@pytest.mark.filterwarnings("ignore::pymc_scorematch.BoundaryWarning")
def test_counts_are_compared_too():
    rng = np.random.default_rng(0)
    g = np.arange(600) % 2
    y = rng.poisson(2, (600, 3))
    y[:, :2] += np.where(g[:, None], rng.poisson(2, (600, 1)), rng.poisson(2, (600, 2)))
    data = pd.DataFrame(y, columns=list("abc")).assign(g=g)
    test = compared(data, family="count_graph", formulas={"root": "~ g"})
    assert list(test.edges["p_adjusted"] <= 0.05) == [True, False, False]


def test_what_cannot_be_compared_is_named(items):
    plain = pms.Regression("a + b + c ~ 1", items, "ordinal_graph")
    with pytest.raises(ValueError, match="needs a network that varies"):
        plain.compare_networks(plain.fit())
    with pytest.raises(ValueError, match="permutations must be a whole number"):
        compared(items, permutations=0)


@pytest.mark.slow
def test_a_wald_test_of_a_small_group_warns_though_the_rows_are_many():
    network = Network(6, 3)
    data = network.draw(3000, np.random.default_rng(0)).assign(few=np.arange(3000) < 80)

    def wald(name):
        fit = pms.Regression(f"{network.formula} + {name}", data, "ordinal_graph", edges=f"~ {name}").fit()
        return fit.wald_test(dict.fromkeys(fit.summary("interaction").index[1::2], 0))

    assert wald("group").df == 15
    with finds("few units", naming=r"15 equations.* \d\d rows"):
        wald("few")
