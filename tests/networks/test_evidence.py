import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_scorematch as pms
from pymc_scorematch.networks.evidence import Quadratic, gibbs
from pymc_scorematch.networks.predictability import _shares_by_fold
from tests.support import finds

NAMES = list("abcde")
FORMULA = " + ".join(NAMES)
CHAIN = pms.OrdinalGraph(np.tile([0, -1.0], (5, 1)), 1.2 * np.eye(5, k=1))
ITEMS = pd.DataFrame(pms.simulate(CHAIN, size=3000, random_seed=0), columns=NAMES)
REAL = ["a:b", "b:c", "c:d", "d:e"]


def selected(data=ITEMS, formula=f"{FORMULA} ~ 1", family="ordinal_graph", **options):
    regression = pms.Regression(formula, data, family, **options)
    return regression.select_edges(regression.fit())


@pytest.mark.slow
@settings(max_examples=5, deadline=None)
@given(st.integers(0, 10**6))
def test_the_sampler_agrees_with_a_sum_over_all_graphs(seed):
    rng = np.random.default_rng(seed)
    root, slope = rng.normal(size=(8, 4)), 4 * rng.normal(size=4)
    precision, graphs = 2 * root.T @ root, np.array(list(product([False, True], repeat=4)))
    logs, means = [], np.zeros((16, 4))
    for graph, mean in zip(graphs, means, strict=True):
        inner = (precision + np.eye(4))[np.ix_(graph, graph)]
        mean[graph] = np.linalg.solve(inner, slope[graph])
        logs.append(special.betaln(1 + graph.sum(), 5 - graph.sum()) + (slope @ mean - np.linalg.slogdet(inner)[1]) / 2)
    found = gibbs(Quadratic(precision, slope, 1.0), np.zeros(4), 1000, 40, rng)
    np.testing.assert_allclose(found.present.mean(axis=0), special.softmax(logs) @ graphs, atol=0.03)
    np.testing.assert_allclose(found.draws.mean(axis=(0, 1)), special.softmax(logs) @ means, atol=0.05)


@pytest.mark.slow
def test_one_edge_has_the_bayes_factor_of_its_estimate_and_standard_error():
    regression = pms.Regression("a + c ~ 1", ITEMS.head(300), "ordinal_graph")
    (edge,) = regression.select_edges(regression.fit(), draws=4000).edges.itertuples()
    expected = stats.norm.pdf(edge.estimate, 0, np.hypot(1, edge.se)) / stats.norm.pdf(edge.estimate, 0, edge.se)
    assert edge.bayes_factor == pytest.approx(expected, rel=0.06)


def test_a_chain_is_found_with_its_strengths():
    network = selected()
    assert list(network.edges.query("verdict == 'present'").index) == REAL
    table, truth = network.centrality(), np.tile([1.2, 2.4, 2.4, 2.4, 1.2], 2)
    assert list(table.index) == list(product(["strength", "expected_influence"], NAMES))
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    draws = network.draws.posterior
    difference = np.median(draws["strength"].sel(response="b") - draws["strength"].sel(response="a"))
    assert network.centrality_differences().loc[("strength", "b - a"), "estimate"] == pytest.approx(difference)
    np.testing.assert_allclose(draws["global_strength"], draws["strength"].sum("response") / 2)
    assert pickle.loads(pickle.dumps(network)).centrality().equals(table)


def test_copies_within_clusters_add_no_evidence():
    few = ITEMS.head(300)
    copied = selected(pd.concat([few] * 4).reset_index(), cluster="index")
    np.testing.assert_allclose(copied.edges["inclusion"], selected(few).edges["inclusion"], atol=1e-3)


def test_missing_items_leave_less_evidence_for_their_own_edges():
    data = ITEMS.head(1000)
    whole, gaps = selected(data), selected(data.assign(e=data["e"].mask(data.index >= 150)), missing="integrate")
    ratio = np.log(gaps.edges["bayes_factor"]) / np.log(whole.edges["bayes_factor"])
    assert ratio["d:e"] < 0.4
    assert ratio["a:b"] == pytest.approx(1, abs=0.25)


def test_groups_that_differ_in_one_edge():
    other = pms.OrdinalGraph(np.tile([0, -1.0], (5, 1)), np.diag([0, 1.2, 1.2, 1.2], k=1))
    second = pd.DataFrame(pms.simulate(other, size=3000, random_seed=1), columns=NAMES)
    network = selected(pd.concat([ITEMS.assign(g="u"), second.assign(g="v")]), f"{FORMULA} ~ g", edges="~ g")
    assert list(network.edges.xs("g[T.v]", level="edge_coef").query("verdict == 'present'").index) == ["a:b"]
    (gap,) = network.global_strength({"g": "u"}, {"g": "v"}).itertuples()
    assert abs(gap.estimate - 1.2) < 3 * gap.se


def gaussians(rows=2000):
    precision = np.eye(5) - 0.4 * (np.eye(5, k=1) + np.eye(5, k=-1))
    y = np.random.default_rng(0).multivariate_normal(np.zeros(5), np.linalg.inv(precision), rows)
    return pd.DataFrame(y * [1, 100, 0.01, 1, 1], columns=NAMES), precision


def test_gaussian_centralities_add_up_partial_correlations():
    table = selected(gaussians()[0], family="truncated_normal", lower=None).centrality().loc["expected_influence"]
    assert (abs(table["estimate"] - [0.4, 0.8, 0.8, 0.8, 0.4]) < 3 * table["se"]).all()


@pytest.mark.parametrize("pair", ["a:b", "a:e", "b:e"])
def test_a_gaussian_pair_is_tested_by_the_product_of_its_residuals(pair):
    data = gaussians(300)[0]
    data = (data / data.std()) ** 2
    regression = pms.Regression(f"{FORMULA} ~ 1", data, "truncated_normal", lower=None)
    x, y = np.column_stack([np.ones(300), data.drop(columns=pair.split(":"))]), data[pair.split(":")]
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    products = residuals.prod(axis=1)
    variance = max((products**2).sum(), 300 * (residuals**2).mean().prod())
    expected = np.sqrt((1 - 6 / 300) / variance) * abs(products.sum())
    assert stats.norm.isf(regression.network(regression.fit()).loc[pair, "p_value"] / 2) == pytest.approx(expected)


@pytest.mark.slow
def test_predictability_is_the_share_of_variance_that_the_others_explain():
    data, precision = gaussians()
    regression = pms.Regression(f"{FORMULA} ~ 1", data, "truncated_normal", lower=None)
    table = regression.predictability(regression.fit(), folds=3)
    assert (abs(table["estimate"] - (1 - 1 / np.diag(np.linalg.inv(precision)))) < 3 * table["se"]).all()


@pytest.mark.slow
def test_unrelated_items_are_not_predictable_from_each_other_or_through_a_covariate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = pd.DataFrame(rng.random((200, 12)) < special.expit(x[:, None])).add_prefix("y")
    regression = pms.Regression(" + ".join(data) + " ~ x", data.assign(x=x), "ordinal_graph")
    assert regression.predictability(regression.fit())["estimate"].mean() < 0


@given(st.lists(st.integers(0, 30), min_size=1, max_size=9).filter(lambda each: sum(each) >= 3))
def test_every_copy_is_in_one_fold_and_the_folds_are_even(copies):
    dealt = _shares_by_fold(np.array(copies), 3, np.random.default_rng(0)) * copies
    np.testing.assert_allclose(dealt.sum(axis=0), copies)
    assert np.ptp(dealt.sum(axis=1)) < 1.001


def test_chains_that_cannot_choose_between_twins_say_so():
    data = pd.concat([ITEMS.assign(e=ITEMS["d"], n=1000), ITEMS.head(100).assign(n=1)])
    with finds("not mixed", "disagree"):
        assert selected(data, weights="n").monte_carlo_error > 0.05


def test_a_baseline_far_from_the_rows_is_refused():
    with pytest.raises(pms.DataError, match=r"year lies far from 0.*center"):
        selected(ITEMS.assign(year=2000 + np.arange(3000) % 9), f"{FORMULA} ~ year", edges="~ year")


def test_the_plots_show_verdicts_groups_rings_and_intervals():
    network = selected(ITEMS.head(400))
    counts = network.edges["verdict"].value_counts()
    ax = pms.plot_network(network, groups={"a": "$x$", "b": "y"}, predictability=dict.fromkeys(NAMES, 0.25))
    assert len(ax.lines) == counts["present"] + counts["undecided"]
    assert [text.get_text() for text in ax.get_legend().get_texts()][-4:] == [
        "undecided",
        "no line: absent",
        "$x$",
        "y",
    ]
    assert [each.theta2 - each.theta1 for each in ax.patches if hasattr(each, "theta1")] == [90] * 5
    strength = network.centrality().loc["strength", "estimate"].sort_values()
    ax = pms.plot_centrality(network)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), strength)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(strength.index)


def test_a_long_warning_stays_within_the_plot_of_centrality():
    table = selected(ITEMS[:300]).centrality()
    table.attrs["notes"] = ["Warning: many words. " * 20]
    figure = pms.plot_centrality(table).figure
    assert figure.get_tightbbox().width <= figure.get_figwidth()


def test_predictability_says_why_it_refuses_the_posterior_of_a_horseshoe():
    regression = pms.Regression(f"{FORMULA} ~ 1", ITEMS[:300], "ordinal_graph", priors={"interaction": "horseshoe"})
    with pytest.raises(pms.ConvergenceError, match="Pass a fit without priors"):
        regression.predictability(regression.fit(use_prior=False).to_arviz(2))


def test_bad_requests_are_refused():
    regression = pms.Regression(f"{FORMULA} ~ 1", ITEMS, "ordinal_graph")
    fit = regression.fit()
    with pytest.raises(TypeError, match="not a posterior"):
        regression.select_edges(fit.to_arviz(2))
    with pytest.raises(ValueError, match="slab must be a positive number"):
        regression.select_edges(fit, slab=0)
    with pytest.raises(ValueError, match="edges="):
        regression.select_edges(fit).centrality({"g": "u"})
    single = pms.Regression("a ~ 1", gaussians()[0], "truncated_normal", lower=None)
    with pytest.raises(ValueError, match="several responses"):
        single.predictability(single.fit())
