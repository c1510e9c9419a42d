import pickle
from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse, special
from scipy.spatial.distance import cdist

import pymc_scorematch as pms
from pymc_scorematch.errors import ImproperDensityError
from pymc_scorematch.graphs import colours
from tests.support import UNCOMPILED, assert_same_fit, finds

pytestmark = pytest.mark.filterwarnings("ignore::pymc_scorematch.ApproximationWarning", "ignore:Dropped")


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T


POINTS, GRAPH = grid(20), pms.neighbours(grid(20))


def plants():
    rng = np.random.default_rng(0)
    smooth = np.linalg.solve(np.eye(400) - 0.22 * GRAPH.toarray(), rng.normal(size=(400, 2)))
    return pd.DataFrame({"x": smooth[:, 0], "y": 1 * (smooth @ [0.3, 1] + rng.logistic(size=400) > 0.5)})


DATA = plants()


def field(data=DATA, graph=GRAPH, **options):
    return pms.Regression("y ~ x", data, "bernoulli", field=graph, **options)


def autologistic(data, graph, used=slice(None)):
    """Return the logistic regression on the neighbours' centred sum, which is the pseudolikelihood."""
    design = np.column_stack([np.ones(len(data)), data["x"], graph @ (data["y"] - data["y"].mean())])
    return sm.Logit(data["y"].to_numpy()[used], design[used]).fit(disp=0)


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=30), st.sampled_from([0, 1, 1.5, 3])
)
def test_neighbours_are_the_points_within_the_distance_and_differ_in_colour(points, distance):
    graph = pms.neighbours(np.array(points) / 10, distance / 10)
    np.testing.assert_array_equal(
        graph.toarray(), (cdist(points, points) <= distance) & ~np.eye(len(points), dtype=bool)
    )
    first, second = graph.nonzero()
    assert (colours(graph)[first] != colours(graph)[second]).all()


def test_a_binary_field_is_the_pseudolikelihood_with_the_larger_of_two_meats():
    theirs, table = autologistic(DATA, GRAPH), field().fit().summary()
    g, step = theirs.model.score_obs(theirs.params), np.eye(400) + GRAPH.toarray()
    # Radius 3 is the least at which a ball holds 20 sites on average.
    balls = cdist(POINTS, POINTS, "cityblock") <= 3
    sums = balls @ (g / np.sqrt(balls.sum(axis=1))[:, None])
    wide = sums.T @ sums / (1 - balls.mean())
    ratios, axes = linalg.eigh(g.T @ step @ g, wide)
    root = theirs.cov_params() @ wide @ axes * np.sqrt(np.maximum(ratios, 1))
    np.testing.assert_allclose(table[["estimate", "se"]].T, [theirs.params, np.linalg.norm(root, axis=1)], rtol=1e-5)


def test_separate_cliques_are_clusters_and_no_neighbours_are_rows():
    plain, labels = pms.Regression("y ~ x", DATA, "bernoulli"), np.arange(400) // 4
    for graph, cluster, size in ((pms.neighbours(labels, 0), labels, 4), (sparse.csr_array((400, 400)), None, 1)):
        for cov_type in ("HC0", "HC3")[: 1 + (cluster is None)]:
            ours, theirs = plain.fit(neighbours=graph, cov_type=cov_type), plain.fit(cluster=cluster, cov_type=cov_type)
            np.testing.assert_allclose(ours.cov * (1 - size / 400), theirs.cov, rtol=1e-6)


def test_a_missing_site_leaves_its_neighbours_as_neighbours_alone():
    kept = ~np.isin(np.arange(400), [0, 45, 210])
    is_whole = (GRAPH @ ~kept == 0)[kept]
    expected = autologistic(DATA[kept], GRAPH[kept][:, kept], is_whole).params
    dropped = field(DATA.assign(y=DATA["y"].where(kept)), dropna=True).fit()
    np.testing.assert_allclose(dropped.summary()["estimate"], expected, rtol=1e-5)
    labelled = DATA.set_axis(pd.MultiIndex.from_arrays(POINTS.T))[kept].sample(frac=1, random_state=0)
    assert_same_fit(dropped, field(labelled, nx.grid_2d_graph(20, 20)).fit())
    assert "10 sites beside missing ones" in repr(dropped)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "pair"), [(2, None), (3, pt.eq)])
def test_draws_of_a_small_field_have_its_exact_moments(levels, pair):
    graph = sparse.csr_array(pms.neighbours([[0, 0], [0, 1], [1, 0], [1, 1], [2, 1], [5, 5]], 1.5) * 0.5)
    slopes, states = np.linspace(-0.5, 0.5, 6), np.array(list(product(range(levels), repeat=6)))
    pairs = states[:, :, None] == states[:, None] if pair else (states[:, :, None] - 0.3) * (states[:, None] - 0.3)
    chance = special.softmax(states @ slopes + 1.6 * (pairs * graph.toarray()).sum(axis=(1, 2)) / 2)
    base = pms.Density(lambda y, each: each * y, slopes, support=pms.Integers(0, levels - 1))
    y = pms.simulate(pms.Field(base, graph, 1.6, pair, centre=0.3), size=(6000, 6), random_seed=0)
    np.testing.assert_allclose(y.T @ y / 6000, (states.T * chance) @ states, atol=0.025 * (levels - 1) ** 2)


@pytest.mark.slow
def test_draws_of_a_gaussian_field_have_its_covariance_unless_it_has_none():
    graph, base = pms.neighbours(grid(3)), pms.TruncatedNormal(100, 1, lower=None)
    y = pms.simulate(pms.Field(base, graph, 0.25, centre=100), size=(4000, 9), random_seed=0)
    np.testing.assert_allclose(np.cov(y.T), np.linalg.inv(np.eye(9) - 0.25 * graph.toarray()), atol=0.13)
    for coupling in (0.36, -0.36):
        with pytest.raises(ImproperDensityError, match="no finite total"):
            pms.simulate(pms.Field(base, graph, coupling, centre=100))


@pytest.mark.slow
def test_a_field_with_two_phases_says_that_it_has_not_mixed():
    with finds("not mixed"):
        pms.simulate(pms.Field(pms.Bernoulli(0), pms.neighbours(grid(8)), 5, centre=0.5), size=(20, 64), random_seed=0)


def test_predictions_are_given_the_neighbours():
    regression = field()
    table = regression.predict(regression.fit())
    np.testing.assert_allclose(table["estimate"], autologistic(DATA, GRAPH).predict(), rtol=1e-5)
    assert "given its neighbours" in repr(table)


@pytest.mark.slow
def test_the_bootstrap_and_the_posterior_have_the_spread_of_the_fit():
    y = pms.simulate(pms.Field(pms.Bernoulli(0.3 * DATA["x"].to_numpy()), GRAPH, 0.7, centre=0.5), random_seed=0)
    regression = field(DATA.assign(y=y))
    fit = pickle.loads(pickle.dumps(regression.fit()))
    estimate, se = fit.params["coupling"].item(), fit.se["coupling"].item()
    replicates = pms.bootstrap(fit, 60, random_seed=0, progressbar=False).summary().loc["coupling"]
    assert (replicates["ci_lower"] + replicates["ci_upper"]) / 2 == pytest.approx(estimate, abs=0.6 * se)
    assert replicates["se"] == pytest.approx(se, rel=0.35)
    assert regression.sample(500, **UNCOMPILED).posterior["coupling"].std() == pytest.approx(se, rel=0.1)


def test_a_model_by_hand_brings_its_graph_and_follows_its_data():
    with pm.Model() as model:
        eta, y = pm.Flat("a") + pm.Flat("b") * DATA["x"].to_numpy(), pm.Data("data", DATA["y"].to_numpy()[::-1])
        pms.score_matching("y", pms.Field(pms.Bernoulli(eta), GRAPH, pm.Flat("coupling")), observed=y)
        pm.set_data({"data": DATA["y"].to_numpy()})
    assert_same_fit(pms.fit_map(model, use_prior=False), field().fit())


@pytest.mark.slow
def test_the_test_of_dependence_finds_it_and_keeps_its_level():
    assert pms.dependence_test(pms.Regression("y ~ x", DATA, "bernoulli").fit(), GRAPH).p_value < 0.001
    shuffled = (pms.Regression("y ~ x", DATA.sample(frac=1, random_state=seed), "bernoulli") for seed in range(60))
    assert np.mean([pms.dependence_test(each.fit(), GRAPH).statistic for each in shuffled]) == pytest.approx(
        1, abs=0.45
    )
    with pytest.raises(pms.DataError, match="beyond any that the field joins"):
        pms.dependence_test(field().fit(), GRAPH)


def test_the_plot_shows_the_responses_beside_draws():
    observed, drawn = (ax.collections[0] for ax in pms.plot_field(field().fit(), POINTS, draws=1, random_seed=0))
    np.testing.assert_array_equal(observed.get_array(), DATA["y"])
    assert 0.2 < (drawn.get_array() != observed.get_array()).mean() < 0.6


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (GRAPH[1:, 1:], "399 nodes, and the data have 400 rows"),
        (GRAPH + sparse.eye_array(400), "own neighbour"),
        (GRAPH / GRAPH.sum(axis=1)[:, None], "not symmetric, as row-standardised"),
        (-GRAPH, "negative"),
        (POINTS, r"pms\.neighbours\(points"),
        (nx.path_graph(range(1, 401)), "has no node 0"),
        (0 * GRAPH, "joins no two rows"),
        (DATA[[]], r"shape \(400, 0\)"),
        (pd.DataFrame(GRAPH.toarray()).rename(columns={7: "007"}), "only one side has '007', 7"),
    ],
)
def test_bad_graphs_are_refused(graph, message):
    with pytest.raises(pms.DataError, match=message):
        field(graph=graph)


def test_a_table_of_numbered_sites_is_the_same_graph_after_a_csv_file(tmp_path):
    pd.DataFrame(GRAPH.toarray()).sample(frac=1, random_state=0).to_csv(tmp_path / "graph.csv")
    assert_same_fit(field(graph=pd.read_csv(tmp_path / "graph.csv", index_col=0)).fit(), field().fit())


@pytest.mark.parametrize("pair", [lambda a, b: a * b**2, lambda a, b: (a * b).sum()])
def test_a_pair_that_is_not_one_symmetric_number_is_refused(pair):
    with pm.Model(), pytest.raises(ValueError, match="one number for each two responses"):
        density = pms.Field(pms.CMP(0, 1, upper=4), GRAPH, pm.Flat("coupling"), pair)
        pms.score_matching("y", density, observed=np.arange(400) % 5)
    with pytest.raises(ValueError, match="one number for each two responses"):
        pms.simulate(pms.Field(pms.CMP(0, 1, upper=4), GRAPH, 0.1, pair))


def test_work_that_takes_the_rows_as_independent_is_refused():
    regression = field()
    fit, plain = regression.fit(), pms.Regression("y ~ x", DATA, "bernoulli", neighbours=GRAPH).fit()
    for call in (
        lambda: pms.bootstrap(fit, kind="rows"),
        lambda: pms.cross_validate({"a": fit}),
        lambda: pms.bootstrap(plain),
    ):
        with pytest.raises(ValueError, match="takes the rows to be independent"):
            call()
    with pytest.raises(ValueError, match="New rows have no neighbours"):
        regression.predict(fit, DATA)


def test_a_field_as_one_long_row_is_pointed_to_field():
    with pm.Model(), pytest.raises(pms.DataError, match=r"pms\.Field"):
        density = pms.Density(
            lambda y, c: c * (y[:, 1:] * y[:, :-1]).sum(axis=1) - (y**2).sum(axis=1), pm.Flat("c"), support=pms.Reals()
        )
        pms.score_matching("y", density, observed=DATA[["x"]].head(12).T, loss="efficient")


def test_only_models_with_the_same_neighbours_are_compared():
    plain = pms.Regression("y ~ x", DATA, "bernoulli")
    assert pms.compare({"plain": plain.fit(neighbours=GRAPH), "field": field().fit()}).index[0] == "field"
    with pytest.raises(ValueError, match="different neighbours"):
        pms.compare({"with": plain.fit(neighbours=GRAPH), "without": plain.fit()})


def test_wide_neighbourhoods_cost_degrees_of_freedom_and_are_at_last_refused():
    plain = pms.Regression("y ~ x", DATA, "bernoulli")
    assert plain.fit(neighbours=pms.neighbours(np.arange(400) // 25, 0), cov_type="HC3").df == 15
    with pytest.raises(pms.DataError, match="shorter distance"):
        plain.fit(neighbours=pms.neighbours(POINTS, 10))
