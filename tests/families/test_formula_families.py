"""The formula's fast fit equals the hand-written model's."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.support import (
    DATA,
    FORMULA,
    UNCOMPILED,
    assert_fit_matches,
    assert_matches,
    assert_same_fit,
    count_frame,
    publications,
)

GAUSSIAN, GRAPH, COUNTS = (
    pd.read_csv(DATA / "truncated_gaussian.csv"),
    pd.read_csv(DATA / "count_graph.csv"),
    count_frame(500),
)
RNG = np.random.default_rng(0)
for frame in (GAUSSIAN, GRAPH, COUNTS):
    frame["shift"], frame["w"] = RNG.normal(0, 0.05, len(frame)), RNG.integers(1, 4, len(frame))
    frame["top"] = 30 + frame["w"]


def test_the_case_study(case_regression, case_fit):
    assert_fit_matches("publications", case_fit)
    assert case_regression.model.named_vars_to_dims["beta"] == ("coef",)
    clustered = pms.Regression(FORMULA, publications().assign(lab=np.arange(640) // 8)).fit(cluster="lab")
    assert_fit_matches("publications_clustered_by_row_index_div_8", clustered)


def test_the_multivariate_references():
    assert_fit_matches("count_graph", pms.Regression("y1 + y2 + y3 ~ x", GRAPH, "count_graph").fit())
    table = pms.Regression("y1 + y2 ~ x", GAUSSIAN, "truncated_normal").fit().summary().iloc[[0, 2, 1, 3, 4, 5, 7]]
    assert_matches("truncated_gaussian", table["estimate"], table["se"])


@pytest.mark.slow
def test_every_keyword_equals_its_hand_written_model():
    data, x = COUNTS[COUNTS["y"] > 0], np.column_stack([np.ones(500), COUNTS["x"]])[COUNTS["y"] > 0]
    options = {"dispersion": "~ x", "offset": "shift", "weights": "w", "lower": 1, "upper": "top", "log_weight": pt.log}
    with pm.Model():
        density = pms.CMP(
            x @ pm.Flat("beta", shape=2) + data["shift"].to_numpy(),
            pt.exp(x @ pm.Flat("gamma", shape=2)),
            1,
            data["top"],
        )
        pms.score_matching("y", pms.Weighted(density, pt.log), observed=data["y"], weights=data["w"])
        assert_same_fit(pms.Regression("y ~ x", data, **options).fit(), pms.fit_map())


CASES = {
    "cmp": ("y ~ x", COUNTS, "cmp", {"loss": "efficient"}, ["beta", "nu"]),
    "normal": ("y1 ~ x", GAUSSIAN, "truncated_normal", {"dispersion": "~ x", "upper": "top"}, ["beta", "gamma"]),
    "biased": ("y1 ~ x", GAUSSIAN, "truncated_normal", {"log_weight": pt.log, "loss": "efficient"}, ["beta", "sigma"]),
    "mv": (
        "y1 + y2 ~ x",
        GAUSSIAN,
        "truncated_normal",
        {"loss": "efficient", "upper": [None, "top"]},
        ["beta", "tau", "sigma"],
    ),
    "graph": ("y1 + y2 + y3 ~ x", GRAPH, "count_graph", {"loss": "efficient"}, ["beta", "nu", "interaction"]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_fast_path_equals_the_general_one_and_default_priors_are_weak(name):
    formula, data, family, options, names = CASES[name]
    regression = pms.Regression(formula, data, family, offset="shift", weights="w", **options)
    fast = regression.fit()
    assert_same_fit(fast, pms.fit_map(regression.model, use_prior=False), names)
    moved = regression.fit(use_prior=True).summary(names)["estimate"] - fast.summary(names)["estimate"]
    assert (np.abs(moved) < 0.2 * fast.summary(names)["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "nu", "centre"), [((5.25, 0.05), 0.4, 0), ((25, 0.5), 7.4, 500), ((-3, 0.3), 1, 2000)]
)
def test_default_priors_are_weak_at_any_scale(beta, nu, centre):
    data = count_frame(2000, beta, nu)
    regression = pms.Regression("y ~ x", data.assign(x=centre + 10 * data["x"]))
    plain = regression.fit().summary()
    assert (np.abs(regression.fit(use_prior=True).summary()["estimate"] - plain["estimate"]) < 0.3 * plain["se"]).all()


@pytest.mark.slow
def test_given_priors_are_used():
    priors = {"beta": pm.Normal.dist(0, 0.05), "nu": lambda name, dims: pm.Gamma(name, 2, 2, dims=dims)}
    with pm.Model():
        density = pms.CMP(
            np.column_stack([np.ones(500), COUNTS["x"]]) @ pm.Normal("beta", 0, 0.05, shape=2), pm.Gamma("nu", 2, 2)
        )
        pms.score_matching("y", density, observed=COUNTS["y"])
        assert_same_fit(pms.Regression("y ~ x", COUNTS, priors=priors).fit(), pms.fit_map())
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        pms.Regression("y ~ x", COUNTS, priors={"betas": priors["beta"]}).fit()


@pytest.mark.slow
def test_a_cholesky_factor_is_sampled_with_clusters():
    regression = pms.Regression("y1 + y2 ~ x", GAUSSIAN.assign(g=np.arange(500) // 2), "truncated_normal", cluster="g")
    idata = regression.sample(300, **UNCOMPILED)
    assert "250 clusters" in idata.posterior.attrs["notes"]
    assert pms.compare_uncertainty(regression.fit(), idata, ["beta", "tau"])["sd_ratio"].between(0.75, 1.3).all()
