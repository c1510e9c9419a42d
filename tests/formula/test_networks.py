"""Networks from a formula: their estimates, their items, their table, their test and their plot."""

import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import pymc_scorematch as pms
from benchmarks.network_settings import Network, exact_fit
from pymc_scorematch.posterior.uncertainty import adjusted
from tests.support import ROOT, SHALLOW, assert_same_fit, finds


def regression(data, formula="a + b + c ~ 1", family="ordinal_graph", **options):
    return pms.Regression(formula, data, family, **options)


@pytest.fixture(scope="module")
def items():
    """Items of 2, 3 and 4 levels, whose levels move with x, and whose first pair differs by sex."""
    rng = np.random.default_rng(0)
    x, sex = rng.standard_normal(900), rng.choice(["f", "m"], 900)
    threshold = (np.outer(x, [0.5, -0.3, 0]) - 0.4)[:, :, None] * np.arange(4)
    interaction = np.tile([[0, 0.2, 0], [0, 0, 0.4], [0, 0, 0]], (900, 1, 1))
    interaction[sex == "m", 0, 1] += 0.9
    y = pms.simulate(pms.OrdinalGraph(threshold, interaction, upper=[1, 2, 3]), random_seed=rng)
    return pd.DataFrame(y, columns=list("abc")).assign(x=x, sex=sex)


@pytest.fixture(scope="module")
def by_sex(items):
    reg = regression(items, "a + b + c ~ x + sex", edges="~ sex")
    return reg, reg.fit()


@pytest.mark.slow
@pytest.mark.parametrize("network", [Network(8), Network(5, 5)], ids=repr)
def test_the_fit_is_as_precise_as_exact_maximum_likelihood(network):
    data = network.draw(20_000, np.random.default_rng(0))
    table = regression(data, network.formula).fit().summary()
    estimate, se = exact_fit(data[network.names].to_numpy())
    truth = np.concatenate([network.threshold[:, 1:].ravel(), network.truth])
    assert (np.abs(table["estimate"] - truth) < 4 * table["se"]).all()
    assert (np.abs(table["estimate"] - estimate) < se).all()
    np.testing.assert_allclose(table["se"], se, rtol=0.05)


def test_two_binary_items_give_the_log_odds_ratio_with_woolfs_error():
    cells = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [40, 12, 9, 25]}
    reg = regression(cells, "a + b ~ 1", weights="n")
    found = reg.network(reg.fit()).loc["a:b"]
    assert found["estimate"] == pytest.approx(np.log(40 * 25 / (12 * 9)), rel=1e-5)
    assert found["se"] == pytest.approx(np.sqrt(1 / 40 + 1 / 12 + 1 / 9 + 1 / 25), rel=1e-4)


def test_covariates_and_edges_are_recovered(by_sex):
    table = by_sex[1].summary(["beta", "interaction"])
    truth = [0.5, 0, -0.3, 0, 0, 0, 0.2, 0.9, 0, 0, 0.4, 0]
    assert (np.abs(table["estimate"] - truth) < 4 * table["se"]).all()
    assert table.loc["interaction[a:b, sex[T.m]]", "z"] > 3


@pytest.mark.filterwarnings("ignore:The fitted density does not describe")
@pytest.mark.slow
def test_the_fast_fit_has_the_thresholds_and_the_edges_of_the_model(items):
    reg = regression(items, "b + c ~ sex", edges="~ sex", offset="x", loss=pms.DiscreteLoss("brier", (1, 3)))
    assert_same_fit(reg.fit(), pms.fit_map(reg.model, use_prior=False))


def test_items_of_any_type_and_start_give_the_same_fit(items):
    order = ["never", "at times", "always"]
    b = pd.Categorical.from_codes(items["b"] + 1, ["unheard of", *order], ordered=True)
    other = items.assign(a=items["a"] == 1, b=b, c=items["c"] - 2)
    polars = pl.DataFrame({"a": 1 + items["a"], "b": pl.Series(list(b), dtype=pl.Enum(order)), "c": 1.0 * items["c"]})
    plain, reg = regression(items).fit(), regression(other)
    assert_same_fit(plain, fit := reg.fit())
    assert_same_fit(plain, regression(polars).fit())
    assert list(fit.params["level"].values) == ["a=1", "b=at times", "b=always", "c=-1", "c=0", "c=1"]
    draws = reg.predict(fit, other[:2], kind="draws", random_seed=0)
    np.testing.assert_array_equal([draws.min(axis=(0, 1)), draws.max(axis=(0, 1))], [[0, 1, -2], [1, 3, 1]])


def test_weights_are_repeated_rows_and_a_weight_of_zero_adds_no_level(items):
    counts = items.groupby(list("abc")).size().reset_index(name="n")
    counts.loc[len(counts)] = [-1, 9, 0, 0]
    assert_same_fit(regression(items).fit(), regression(counts, weights="n").fit())


def test_copies_of_a_row_in_one_cluster_add_nothing(items):
    tripled = items.loc[items.index.repeat(3)].reset_index()
    assert_same_fit(regression(items).fit(), regression(tripled, cluster="index").fit())


@pytest.mark.slow
def test_an_unused_middle_level_keeps_its_place():
    network = Network(3, 4)
    data = network.draw(6000, np.random.default_rng(0)).query("y1 != 2")
    with finds("unused level", naming="y1=2"):
        reg = regression(data, network.formula)
    fit = reg.fit()
    table = reg.network(fit)
    assert (np.abs(table["estimate"] - network.truth) < 4 * table["se"]).all()
    assert_same_fit(fit, pms.fit_map(reg.model, use_prior=False))
    assert set(reg.predict(fit, data[:1], kind="draws", random_seed=0)[..., 1].ravel()) == {0, 1, 3}


@pytest.mark.filterwarnings("ignore:No row has")
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: {"b": 2}, {}, "'b' is constant"),
        (lambda d: {"b": d["b"] / 2}, {}, "'b' is fractional"),
        (lambda d: {"b": d["sex"]}, {}, "'b' holds labels without an order"),
        (lambda d: {"b": d["b"].replace(2, 999)}, {}, "'b' spans more than"),
        (lambda d: {"a": 3 * d["a"]}, {}, "'a' has levels at 0, 3"),
        (lambda d: {"b": (d["c"] > 1) * d["a"]}, {}, "interaction of a:b.*empty cell"),
        (lambda d: {"b": -np.minimum(d["c"], 2)}, {}, "interaction of b:c"),
        (lambda d: {}, {"upper": 3}, "Leave out the bounds"),
        (lambda d: {}, {"formula": "a ~ x"}, "several"),
        (lambda d: {}, {"dispersion": "~ x"}, "dispersion"),
        (lambda d: {}, {"family": "truncated_normal", "edges": "~ x"}, "edges"),
    ],
)
def test_what_cannot_be_fitted_is_named(items, change, options, message):
    with pytest.raises(ValueError, match=message):
        regression(items.assign(**change(items)), **options).fit()


@pytest.mark.slow
def test_priors_place_an_empty_cell_without_a_tiny_error():
    cells = {"a": [0, 0, 1], "b": [0, 1, 0], "n": [300, 80, 20]}
    with finds("needs priors"):
        found = regression(cells, "a + b ~ 1", weights="n", priors={}).fit().summary().loc["interaction[a:b]"]
    # The exact posterior of the log odds ratio, on a grid: a's log odds are known where b is 0.
    grid = np.linspace(-12, 4, 400)
    mass = stats.norm.pdf(grid, 0, 2) * (1 + 20 / 300 * np.exp(grid)) ** -80.0
    sd = np.sqrt(np.cov(grid, aweights=mass, ddof=0))
    assert abs(found["estimate"] - grid[mass.argmax()]) < 0.5 * sd
    assert 0.7 < found["se"] / sd < 1.3


@pytest.mark.filterwarnings("ignore:The data give no finite", "ignore:With so few rows")
@pytest.mark.parametrize(("rows", "cluster_size"), [(120, 1), (400, 4)])
@pytest.mark.slow
def test_priors_allow_more_parameters_than_rows_or_clusters(rows, cluster_size):
    network = Network(16)
    data = network.draw(rows, np.random.default_rng(0), cluster_size)
    reg = regression(data, network.formula, cluster="cluster" if cluster_size > 1 else None)
    with pytest.raises(pms.DataError, match="136 parameters but only"):
        reg.fit()
    with finds("needs priors"):
        table = reg.network(reg.fit(use_prior=True))
    assert 0.75 < ((table["estimate"] - network.truth) / table["se"]).std() < 1.25


@pytest.mark.slow
def test_a_horseshoe_shrinks_absent_pairs_and_leaves_clear_ones_their_error():
    interaction = np.zeros((5, 5))
    interaction[0, 1], interaction[2, 3] = 1.5, -2.2
    y = pms.simulate(pms.OrdinalGraph(np.zeros((5, 2)), interaction), size=300, random_seed=0)
    data = pd.DataFrame(y, columns=list("abcde")).assign(id=np.arange(300), n=3)
    reg = regression(data, "a + b + c + d + e ~ 1", weights="n", cluster="id", priors={"interaction": "horseshoe"})
    with pytest.raises(pms.ConvergenceError, match="use sample"):
        reg.fit()
    plain = regression(data, "a + b + c + d + e ~ 1")
    free, shrunk = plain.network(plain.fit()), reg.network(reg.sample(600, **SHALLOW | {"chains": 1, "tune": 300}))
    clear = free.index.isin(["a:b", "c:d"])
    assert list(shrunk["p_adjusted"] < 0.05) == list(clear)
    assert shrunk["estimate"][~clear].abs().sum() < 0.7 * free["estimate"][~clear].abs().sum()
    np.testing.assert_allclose(shrunk["se"][clear], free["se"][clear], rtol=0.15)


def test_edges_without_their_main_effect_bring_a_warning(items):
    with finds("edges alone", naming=r"sex\[T.m\]"):
        regression(items, edges="~ sex")


def test_a_group_s_network_is_that_of_its_own_rows(items):
    binary = items.assign(b=items["b"] > 0, c=items["c"] > 1)
    both, alone = regression(binary, "a + b + c ~ sex", edges="~ sex"), regression(binary.query("sex == 'm'"))
    pd.testing.assert_frame_equal(both.network(both.fit(), at={"sex": "m"}), alone.network(alone.fit()), rtol=1e-3)


def test_the_table_agrees_with_the_summary_and_survives_pickling(by_sex):
    reg, fit = pickle.loads(pickle.dumps(by_sex))
    columns = ["estimate", "se", "ci_lower", "ci_upper", "p_value"]
    np.testing.assert_allclose(
        reg.network(fit, ci_prob=0.8)[columns], fit.summary("interaction", ci_prob=0.8)[columns], rtol=1e-6
    )
    drawn, exact = reg.network(fit.to_arviz(random_seed=0)), reg.network(fit)
    assert (np.abs(drawn[columns[:4]] - exact[columns[:4]]).max(axis=1) < 0.2 * exact["se"]).all()
    with pytest.raises(pms.DataError, match="no level 'x'"):
        reg.network(fit, at={"sex": "x"})
    with pytest.raises(ValueError, match="one value for each"):
        reg.network(fit, at={"x": 0})


def test_p_values_are_adjusted_by_steps():
    p_values = np.array([0.04, 0.01, 0.9, 0.012])
    np.testing.assert_allclose(adjusted(p_values, "holm"), [0.08, 0.04, 0.9, 0.04])
    np.testing.assert_allclose(adjusted(p_values, "fdr"), [0.16 / 3, 0.024, 0.9, 0.024])


def test_a_gaussian_network_holds_the_correlations_of_residuals():
    y = np.random.default_rng(0).standard_normal((3000, 3)) @ [[1, 0.5, 0.2], [0, 2, -1], [0, 0, 3]]
    reg = regression(pd.DataFrame(y, columns=list("abc")), family="truncated_normal", lower=None)
    found = reg.network(reg.fit()).loc["a:b"]
    residuals = [y[:, j] - stats.linregress(y[:, 2], y[:, j]).slope * y[:, 2] for j in (0, 1)]
    assert found["estimate"] == pytest.approx(np.corrcoef(residuals)[0, 1], rel=1e-5)
    assert found["se"] == pytest.approx((1 - found["estimate"] ** 2) / np.sqrt(3000), rel=0.1)


@pytest.mark.slow
def test_means_of_few_states_are_exact_and_on_the_items_own_scale(items):
    binary = items.assign(a=items["a"] + 4, b=(items["b"] > 0) - 1)
    reg = regression(binary, "a + b ~ sex", edges="~ sex")
    # Two binary items in each of two groups make a saturated model.
    groups, fit = binary.groupby("sex")[["a", "b"]], reg.fit()
    found = reg.predict(fit, {"sex": ["m", "f", "m"]})
    np.testing.assert_allclose(found["estimate"], groups.mean().loc[["m", "f", "m"]].to_numpy().ravel(), rtol=1e-5)
    np.testing.assert_allclose(found["se"], groups.sem(ddof=0).loc[["m", "f", "m"]].to_numpy().ravel(), rtol=1e-3)
    np.testing.assert_allclose(reg.marginal_effects(fit)["estimate"], groups.mean().diff().loc["m"], rtol=1e-4)


def test_a_network_without_covariates_predicts_each_row(items):
    fit = (reg := regression(items)).fit()
    assert reg.predict(fit, kind="draws", draws=3, random_seed=0).shape == (3, 900, 3)
    assert reg.predict(fit.to_arviz(2), items[:5], kind="draws", progressbar=False).shape == (8, 5, 3)
    np.testing.assert_allclose(reg.predict(fit).loc[899, "estimate"], items[list("abc")].mean(), atol=0.02)


@pytest.mark.slow
def test_means_of_many_states_are_drawn():
    data = pd.read_csv(ROOT / "examples" / "data" / "personality.csv").iloc[:, :7].dropna()
    fit = (reg := regression(data, " + ".join(data) + " ~ 1")).fit()
    with pytest.warns(pms.ApproximationWarning):
        found = reg.predict(fit, data[:1], random_seed=0)
    np.testing.assert_allclose(found["estimate"], data.mean(), atol=0.2)


@pytest.mark.slow
def test_the_plot_draws_the_clear_pairs_between_labels_that_do_not_overlap():
    data = pd.read_csv(ROOT / "examples" / "data" / "personality.csv").iloc[:, :25].dropna() > 3
    data = data.rename(columns={"A1": "$x_$"})
    reg = regression(data, " + ".join(f"`{name}`" for name in data) + " ~ 1")
    table = reg.network(reg.fit())
    ax = pms.plot_network(table)
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert sorted(text.get_text() for text in ax.texts) == sorted(data)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(ax.lines) == (table["p_adjusted"] <= 0.05).sum() > 20
    plt.close("all")


def test_the_plot_takes_a_coefficient_no_lines_and_positions_in_the_place_of_networkx(by_sex, monkeypatch):
    table = by_sex[0].network(by_sex[1])
    assert not pms.plot_network(table, alpha=1e-300).lines
    monkeypatch.setitem(sys.modules, "networkx", None)
    ax = pms.plot_network(table, edge_coef="sex[T.m]", positions={"a": (0, 0), "b": (1, 2), "c": (2, 0)})
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 0], [1, 2]]]
    with pytest.raises(ImportError, match=r"\[network\]"):
        pms.plot_network(table)
    plt.close("all")


@pytest.mark.slow
def test_long_names_go_into_a_key_and_groups_share_a_layout_and_a_scale():
    names = [f"a_rather_long_question_number_{j}" for j in range(12)]
    ends = {"first": names[:-1], "second": names[1:], "p_adjusted": 0.01}
    tables = {name: pd.DataFrame(ends | {"estimate": size}) for name, size in (("$x_$", 1.0), ("men", -0.5))}
    left, right = pms.plot_network(tables)
    left.figure.canvas.draw()
    boxes = [(text.get_bbox_patch() or text).get_window_extent() for text in right.texts]
    assert all(box.count_overlaps(boxes) == 1 and box.x1 <= left.figure.bbox.x1 for box in boxes)
    assert set(names) <= {text.get_text() for text in right.texts}
    assert [text.get_position() for text in left.texts] == [text.get_position() for text in right.texts[:12]]
    assert left.lines[0].get_linewidth() == 2 * right.lines[0].get_linewidth()
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["+1", "+0.25", "-0.25", "-1"]
    plt.close("all")


def test_residuals_without_covariates_are_drawn_by_row():
    fit = pms.Regression("y ~ 1", {"y": np.random.default_rng(0).poisson(3, 50)}, "poisson").fit()
    np.testing.assert_array_equal(pms.plot_residuals(fit).lines[0].get_xdata(), np.arange(50))
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"family": "truncated_normal", "lower": None}], ids=["items", "Gaussian"])
def test_a_network_prints_its_largest_edges(options):
    network = Network(8, 3)
    reg = regression(network.draw(1000, np.random.default_rng(0)), network.formula, **options)
    fit = reg.fit()
    table = reg.network(fit)
    largest = table.loc[table["estimate"].abs().idxmax()]
    lines = repr(fit).splitlines()
    assert len(lines) < 25 and largest.name in fit._repr_html_()
    assert lines[-10].split()[:3] == [largest.name, f"{largest['estimate']:.4f}", f"{largest['se']:.4f}"]


def test_a_gaussian_network_needs_more_rows_than_responses_not_than_parameters():
    y = np.random.default_rng(0).standard_normal((70, 12))
    data = pd.DataFrame(y, columns=Network(12).names)
    reg = regression(data, Network(12).formula, "truncated_normal", lower=None)
    np.testing.assert_allclose(reg.fit().params["tau"], np.linalg.inv(np.cov(y.T, ddof=0)), atol=1e-6)
    for cov_type in ("HC1", "HC3"):
        assert np.median(reg.network(reg.fit(cov_type=cov_type))["se"]) == pytest.approx(58**-0.5, rel=0.15)
    with pytest.raises(pms.DataError, match="needs more than 13"):
        regression(data[:12], Network(12).formula, "truncated_normal", lower=None).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(rests in effect|so much leverage)")
def test_a_barely_significant_pair_among_few_rows_is_called_doubtful():
    noise = np.random.default_rng(0).standard_normal((80, 8))
    y = np.linalg.qr(noise - noise.mean(axis=0))[0]
    y[:, 1] += 0.34 * y[:, 0]
    y[:, 3] += y[:, 2]
    reg = regression(pd.DataFrame(y, columns=Network(8).names), Network(8).formula, "truncated_normal", lower=None)
    # A size bias, even a flat one, leaves only the plain test.
    plain = regression(reg._data, Network(8).formula, "truncated_normal", lower=None, log_weight=lambda y: 0 * y[:, 0])
    with finds("doubtful pairs", naming="y0:y1"):
        plain.network(plain.fit())
    assert list(reg.network(reg.fit()).query("p_adjusted < 0.05").index) == ["y2:y3"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.ReliabilityWarning")
def test_priors_keep_the_absent_edges_of_many_ordinal_items_in_few_rows_near_zero():
    real = pd.read_csv(ROOT / "examples" / "data" / "personality.csv").iloc[:, :25].dropna()
    data = pd.DataFrame(np.random.default_rng(0).permuted(real, axis=0)[:50], columns=real.columns)
    reg = regression(data, " + ".join(data) + " ~ 1", priors={})
    assert 0.92 < (reg.network(reg.fit())["p_value"] > 0.05).mean() < 0.995


def test_refusals_name_the_way_on(items):
    with pytest.raises(ValueError, match='ordinal items take "ordinal_graph"'):
        pms.Regression("a + b + c ~ 1", items)
    with pytest.raises(pms.DataError, match=r"only 5 clusters.*priors=\{\}"):
        regression(items, cluster=np.arange(900) % 5).fit()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "levels"), [("ordinal_graph", 2), ("count_graph", 4)])
def test_an_empty_cell_within_a_group_of_edges_is_named(family, levels):
    data = pd.DataFrame(np.random.default_rng(0).integers(0, levels, (200, 3)), columns=list("abc"))
    data["g"] = ["u", "v"] * 100
    data["b"] = data["b"].mask((data["g"] == "v") & (data["a"] > 0), 0)
    with pytest.raises(pms.ConvergenceError, match=r"of a:b where g is v: in those 100 rows .* empty cell"):
        pms.Regression("a + b + c ~ g", data, family, edges="~ g").fit()


def test_narrow_panels_share_one_legend_that_fits():
    table = pd.DataFrame({"first": ["a", "b"], "second": ["b", "c"], "estimate": [0.029, -0.01], "p_adjusted": 0.01})
    left, right = pms.plot_network([table, table], positions={"a": (0, 0), "b": (1, 1), "c": (2, 0)})
    left.figure.canvas.draw()
    assert left.get_legend() is None and right.get_legend().get_window_extent().x1 <= left.figure.bbox.x1
    plt.close("all")
