"""`missing="integrate"` against its estimating equation by brute force, and through all that a fit can do."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, special

import pymc_scorematch as pms
from benchmarks.network_settings import Network
from pymc_scorematch.predictors import completion
from tests.support import UNCOMPILED, assert_same_fit, finds


def regression(data, formula="y0 + y1 + y2 ~ 1", **options):
    return pms.Regression(formula, data, "ordinal_graph", missing="integrate", **options)


def with_gaps(network, rows, share=0.4):
    """Items go missing far more often where the first, which is always there, is high."""
    rng = np.random.default_rng(0)
    data = network.draw(rows, rng)
    chance = share * (0.3 + 1.4 * data[["y0"]].to_numpy() / (network.levels - 1))
    others = network.names[1:]
    return data.assign(**data[others].mask(rng.random((rows, len(others))) < chance), x=rng.standard_normal(rows))


@pytest.fixture(scope="module")
def data():
    return with_gaps(Network(3, 3), 600)


@pytest.fixture(scope="module")
def fit(data):
    return regression(data).fit()


@pytest.mark.slow
def test_the_fit_solves_the_expected_gradient_and_has_its_sandwich(data):
    data = data.assign(o=0.5 * (data["x"] > 0))
    states = np.array(list(product(range(3), repeat=3)))
    patterns = data.groupby(["y0", "y1", "y2", "group", "o"], dropna=False).size().reset_index(name="n")

    def statistics(y, g):
        pairs = np.array([y[0] * y[1], y[0] * y[2], y[1] * y[2]])
        return np.concatenate([(y[:, None] == [1, 2]).ravel(), y * g, np.outer(pairs, [1, g]).ravel()])

    table = np.array([[statistics(y, g) for y in states] for g in (0, 1)], dtype=float)
    are_neighbours = np.abs(states[:, None] - states).sum(axis=2) == 1

    def expected_gradients(theta):
        for *y, g, offset, _ in patterns.to_numpy():
            s = table[int(g)]
            f = s @ theta + offset * states.sum(axis=1)
            slopes = are_neighbours * special.expit(f - f[:, None])
            agrees = ((states == y) | np.isnan(y)).all(axis=1)
            yield special.softmax(f[agrees]) @ (slopes @ s - slopes.sum(axis=1)[:, None] * s)[agrees]

    def total(theta):
        return patterns["n"].to_numpy() @ np.array(list(expected_gradients(theta)))

    theta = optimize.root(total, np.zeros(15), tol=1e-10).x
    bread = optimize.approx_fprime(theta, total, 1e-6)
    influences = np.linalg.solve(bread, np.array(list(expected_gradients(theta))).T)
    se = np.sqrt(influences**2 @ patterns["n"].to_numpy())
    options = {"edges": "~ group", "offset": "o", "loss": pms.DiscreteLoss("log", (1,))}
    found = regression(data, "y0 + y1 + y2 ~ group", **options).fit().summary()
    assert (np.abs(found["estimate"] - theta) < 0.002 * se).all()
    np.testing.assert_allclose(found["se"], se, rtol=0.005)


@pytest.mark.slow
def test_a_sample_of_the_completions_agrees_with_their_list(monkeypatch):
    network = Network(5, 3)
    data = with_gaps(network, 800)
    monkeypatch.setattr(completion, "MOST_LISTED", 81)
    listed = regression(data, network.formula + " + x").fit().summary()
    monkeypatch.setattr(completion, "MOST_LISTED", 3)
    monkeypatch.setattr(completion, "DRAWS", 128)
    drawn, again = (regression(data, network.formula + " + x").fit().summary() for _ in range(2))
    assert 0 < (np.abs(drawn["estimate"] - listed["estimate"]) / listed["se"]).max() < 0.2
    np.testing.assert_allclose(drawn["se"], listed["se"], rtol=0.03)
    pd.testing.assert_frame_equal(drawn, again)


@pytest.mark.slow
@pytest.mark.parametrize(("items", "allowed"), [(5, 1e-6), (6, 0.2)], ids=["listed", "drawn"])
def test_a_few_rows_with_many_gaps_come_near_their_exact_sum(monkeypatch, items, allowed):
    network = Network(items, 3)
    data = network.draw(100, np.random.default_rng(0)).astype(dict.fromkeys(network.names, float))
    data.loc[::4, network.names[1:]] = np.nan
    found = regression(data, network.formula).fit().summary()
    monkeypatch.setattr(completion, "MOST_LISTED", 243)
    exact = regression(data, network.formula).fit().summary()
    assert (np.abs(found["estimate"] - exact["estimate"]) / exact["se"]).max() < allowed


@pytest.mark.slow
def test_weights_clusters_and_blank_rows_mean_what_they_do_without_gaps(data, fit):
    tripled = data.loc[data.index.repeat(3)].reset_index()
    others = [
        regression(tripled, cluster="index"),
        regression(data.assign(w=2.5), weights="w", weight_type="sampling"),
        regression(data.reindex(range(650))),
    ]
    for other in others:
        found = other.fit().summary()
        assert (np.abs(found["estimate"] - fit.summary()["estimate"]) < 0.002 * found["se"]).all()
        np.testing.assert_allclose(found["se"], fit.summary()["se"], rtol=0.005)


@pytest.mark.slow
def test_gaps_are_read_from_any_type_of_item(data):
    plain = data.assign(y1=(data["y1"] > 0).mask(data["y1"].isna()).astype(float))
    expected = regression(plain).fit()
    codes = data["y2"].fillna(-1).astype(int)
    ordered = pd.Categorical.from_codes(codes, ["no", "some", "much"], ordered=True)
    assert_same_fit(expected, regression(plain.assign(y1=plain["y1"].astype("boolean"), y2=ordered)).fit())
    assert_same_fit(expected, regression(data.astype({"y2": "Int64"}), "y0 + I(y1 > 0) + y2 ~ 1").fit())
    columns = {name: plain[name].to_numpy() for name in ("y0", "y1", "y2")}
    assert_same_fit(expected, regression(pl.DataFrame(columns, nan_to_null=True)).fit())
    whole = plain.dropna()
    assert_same_fit(regression(whole).fit(), pms.Regression("y0 + y1 + y2 ~ 1", whole, "ordinal_graph").fit())


@pytest.mark.slow
def test_a_stored_fit_predicts_and_checks_every_row(data, fit):
    reg, loaded = pickle.loads(pickle.dumps((regression(data), fit)))
    assert_same_fit(fit, reg.fit())
    network = Network(3, 3)
    means = pms.OrdinalGraph(network.threshold, network.coupling).mean()
    found = reg.predict(loaded)
    assert len(found) == 1800 and (np.abs(found["estimate"][:3] - means) < 3 * found["se"][:3]).all()
    np.testing.assert_array_equal(pms.pit(loaded, random_seed=0), pms.pit(fit, random_seed=0))
    assert f"{data.isna().sum().sum()} missing items" in repr(loaded)
    with finds("imputed once"):
        assert len(reg.model.coords["obs"]) == 600


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "parametric"])
def test_the_bootstrap_completes_each_replicate_anew(fit, kind):
    found = pms.bootstrap(fit, 100, kind=kind, random_seed=0, progressbar=False).summary()
    assert np.mean(found["se"] / fit.summary()["se"]) == pytest.approx(1, abs=0.1)
    assert found.loc["interaction[y1:y2]", "se"] == pytest.approx(fit.se["interaction"].values[2], rel=0.2)


@pytest.mark.slow
def test_priors_and_the_posterior_have_the_spread_of_the_sandwich(data, fit):
    reg = regression(data, priors={})
    np.testing.assert_allclose(reg.fit().summary()["se"], fit.summary()["se"], rtol=0.03)
    idata = reg.sample(500, **UNCOMPILED)
    found, expected = reg.network(idata), reg.network(fit)
    assert (np.abs(found["estimate"] - expected["estimate"]) < 0.3 * expected["se"]).all()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.15)
    np.testing.assert_array_equal(idata.observed_data["y"], data[["y0", "y1", "y2"]])


def test_what_cannot_be_integrated_is_named(data, fit):
    with pytest.raises(pms.DataError, match='missing="integrate"'):
        pms.Regression("y0 + y1 + y2 ~ 1", data, "ordinal_graph")
    with pytest.raises(ValueError, match='is for "ordinal_graph"'):
        pms.Regression("y0 + y1 ~ 1", data, "count_graph", missing="integrate")
    with pytest.raises(pms.DataError, match=r"missing: 'y2' in .* dropna=True"):
        regression(data, "y0 + y1 ~ y2")
    with pytest.raises(pms.DataError, match="'y2' is missing in every row"):
        regression(data.assign(y2=np.nan))
    with pytest.raises(pms.DataError, match="interaction of y1:y2"):
        regression(data.assign(y2=data["y2"].where(data["y1"].isna()))).fit()
    with pytest.raises(pms.ConvergenceError, match=r"beta\[y1, group\]"):
        regression(data.assign(y1=data["y1"] * data["group"]), "y0 + y1 + y2 ~ group").fit()
    with pytest.raises(ValueError, match="lacks items has no loss"):
        pms.cross_validate({"one": fit})


def test_an_item_that_one_wave_never_asked_is_refused():
    rng = np.random.default_rng(0)
    items = pd.DataFrame(rng.integers(0, 2, (300, 3)), columns=list("abc")).assign(wave=np.arange(300) % 3)
    items["b"] = items["b"].mask(items["wave"] == 0)
    with pytest.raises(pms.ConvergenceError, match="'b' is missing in every row of some level"):
        pms.Regression("a + b + c ~ C(wave)", items, "ordinal_graph", missing="integrate").fit()
    assert pms.Regression("a + b + c ~ wave", items, "ordinal_graph", missing="integrate").fit().se["beta"].max() < 0.5


def test_rows_without_any_item_are_predicted_but_not_counted(data):
    blank = regression(data.reindex(range(650)))
    fit = blank.fit(cov_type="HC1")
    assert "600 rows" in repr(blank) and "50 rows without any item" in repr(fit)
    assert_same_fit(fit, regression(data).fit(cov_type="HC1"))
    assert len(blank.predict(fit)) == 3 * 650
    assert "600 rows" in repr(regression(data.reindex(range(650)), "y0 + y1 + y2 ~ x"))


def test_an_infinite_item_does_not_spread_to_the_gaps(data):
    with pytest.raises(pms.DataError, match=r"'y1' is infinite or undefined in 1 row"):
        regression(data.assign(y1=[np.inf, *data["y1"][1:]]))
