"""The count families and their zero models, against glmmTMB and known truths."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import pymc_scorematch as pms
from tests.support import DATA, ROOT, assert_same_fit, design, finds

REFERENCES = json.loads((DATA / "glmmtmb.json").read_text())
ARTICLES = pd.read_csv(ROOT / "examples" / "data" / "biochemists.csv")
BIDS = pd.read_csv(DATA / "bids.csv")
SHIPS = pd.read_csv(DATA / "ships.csv").assign(log_service=lambda ships: np.log(ships["service"]))
MODEL = "art ~ fem + kid5 + ment"
MODELS = {
    "underdispersed": ("numbids ~ leglrest + whtknght + bidprem + size", BIDS, "cmp_mean", {}),
    "overdispersed": (MODEL, ARTICLES, "cmp_mean", {}),
    "offset": ("incidents ~ type + period", SHIPS, "cmp_mean", {"offset": "log_service"}),
    "dispersion": ("numbids ~ whtknght + size", BIDS, "cmp_mean", {"dispersion": "~ whtknght"}),
    "inflated": (MODEL, ARTICLES, "cmp_mean", {"zero_inflation": "~ ment"}),
    "hurdle": ("numbids ~ whtknght + size", BIDS, "cmp_mean", {"hurdle": "~ bidprem"}),
    "poisson_inflated": (MODEL, ARTICLES, "poisson", {"zero_inflation": "~ ment"}),
    "nb": (MODEL, ARTICLES, "negative_binomial", {}),
    "nb_inflated": (MODEL, ARTICLES, "negative_binomial", {"zero_inflation": "~ ment"}),
    "nb_hurdle": (MODEL, ARTICLES, "negative_binomial", {"hurdle": "~ ment"}),
}
X = design(1500)[:, 1]


def on_glmmtmb_scales(params):
    scales = {
        "beta": ("beta", np.asarray),
        "delta": ("betazi", np.asarray),
        "alpha": ("betad", np.log),
        "gamma": ("betad", np.negative),
        "nu": ("betad", lambda nu: -np.log(nu)),
    }
    return {scales[name][0]: scales[name][1](params[name].to_numpy()) for name in params}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:A few rows have so much leverage")
def test_the_likelihood_gives_the_fit_of_glmmtmb(name):
    *arguments, options = MODELS[name]
    regression, wanted = pms.Regression(*arguments, loss="likelihood", **options), REFERENCES[name]
    fit = regression.fit()
    found = on_glmmtmb_scales(fit.params)
    assert found.keys() == wanted["estimate"].keys()
    for part, values in found.items():
        assert np.abs((values - wanted["estimate"][part]) / wanted["se"][part]).max() < 0.02
    assert (fit.log_likelihood, fit.aic) == pytest.approx((wanted["log_likelihood"], wanted["aic"]), abs=0.01)
    np.testing.assert_allclose(regression.predict(fit)["estimate"][:5], wanted["first_means"], rtol=1e-3)


@pytest.mark.parametrize(("key", "model"), [("hurdle", pms.Hurdle), ("zero_inflation", pms.ZeroInflated)])
@pytest.mark.slow
def test_zeros_far_below_the_other_counts_are_as_well_known_as_by_likelihood(key, model):
    y = pms.simulate(model(pms.MeanCMP(5.9 + 0.05 * X, 1.5), -1 + 0.5 * X), random_seed=1)
    fit, exact = (
        pms.Regression("y ~ x", {"y": y, "x": X}, "cmp_mean", loss=loss, **{key: "~ x"}).fit().summary()
        for loss in (None, "likelihood")
    )
    assert (np.abs(fit["estimate"] - [5.9, 0.05, 1.5, -1, 0.5]) < 4 * fit["se"]).all()
    assert (fit["se"] / exact["se"]).between(0.95, 1.1).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few rows have so much leverage")
def test_an_offset_is_an_exposure():
    regression = pms.Regression("incidents ~ period", SHIPS, "cmp_mean", offset="log_service")
    fit = regression.fit()
    doubled = regression.predict(fit, SHIPS.assign(log_service=SHIPS["log_service"] + np.log(2)))
    np.testing.assert_allclose(doubled, 2 * regression.predict(fit), rtol=1e-6)


@pytest.mark.parametrize("loss", [None, "likelihood"])
@pytest.mark.slow
def test_counts_without_extra_dispersion_end_at_poisson(loss):
    data = {"y": pms.simulate(pms.MeanCMP(1 + 0.3 * X, 1.5), random_seed=1), "x": X}
    regression = pms.Regression("y ~ x", data, "negative_binomial", loss=loss)
    with finds("edge", naming="alpha = inf.*Poisson"):
        fit = regression.fit()
    poisson = pms.Regression("y ~ x", data, "poisson", loss=loss)
    assert (fit.at_bound, fit.params["alpha"]) == (("alpha",), np.inf)
    np.testing.assert_allclose(fit.params["beta"], poisson.fit().params["beta"], rtol=1e-6)
    np.testing.assert_allclose(regression.predict(fit), poisson.predict(poisson.fit()), rtol=0.1)
    assert pms.bootstrap(fit, 10, random_seed=1, progressbar=False).summary().loc["alpha", "ci_upper"] == np.inf


@pytest.mark.filterwarnings("ignore:A few rows have so much leverage")
@pytest.mark.slow
def test_a_zero_model_is_the_same_by_its_pymc_model_and_after_pickling():
    regression = pms.Regression(MODEL, ARTICLES, "cmp_mean", hurdle="~ ment", formulas={"nu": "~ fem"})
    fit = regression.fit()
    assert list(fit.params) == ["beta", "beta_nu", "delta"]
    assert_same_fit(fit, pms.fit_map(regression.model, use_prior=False))
    again, stored = pickle.loads(pickle.dumps((regression, fit)))
    pd.testing.assert_frame_equal(again.marginal_effects(stored), regression.marginal_effects(fit))
    assert abs(pms.pit(stored, random_seed=1).mean() - 0.5) < 0.03
    with pytest.raises(ValueError, match="another formula"):
        pms.Regression(MODEL, ARTICLES, "cmp_mean", zero_inflation="~ ment", formulas={"nu": "~ fem"}).predict(fit)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("cmp_mean", {"hurdle": "~ 1", "zero_inflation": "~ 1"}, "not both"),
        ("truncated_normal", {"hurdle": "~ 1"}, "families of one count"),
        ("poisson", {"dispersion": "~ fem"}, "has no dispersion"),
        ("cmp_mean", {"dispersion": "~ fem", "formulas": {"nu": "~ 1"}}, "Leave one out"),
        ("negative_binomial", {"formulas": {"alpah": "~ 1"}}, "Did you mean 'alpha'"),
        ("cmp_mean", {"lower": -1}, "negative"),
        ("cmp", {"loss": "likelihood", "log_weight": lambda y: y / 9}, "has no cheap one"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(family, options, message):
    with pytest.raises(ValueError, match=message):
        pms.Regression(MODEL, ARTICLES, family, **options)


def test_a_zero_model_needs_zeros():
    with pytest.raises(pms.ConvergenceError, match="No count is 0"):
        pms.Regression(MODEL, ARTICLES.query("art > 0"), "poisson", hurdle="~ 1").fit()


def test_counts_that_need_no_extra_zeros_are_told_so():
    data = {"y": pms.simulate(pms.MeanCMP(0 * X, 2), random_seed=1)}
    with pytest.raises(pms.ConvergenceError, match=r"delta\[Intercept\].*need no extra zeros"):
        pms.Regression("y ~ 1", data, "poisson", zero_inflation="~ 1").fit()


def test_the_plot_shows_the_prediction_at_typical_values():
    regression = pms.Regression(MODEL, ARTICLES, "negative_binomial")
    fit = regression.fit()
    x, y = pms.plot_mean(regression, fit, "ment", at={"fem": "Women"}).lines[0].get_data()
    wanted = regression.predict(fit, pd.DataFrame({"ment": x, "fem": "Women", "kid5": ARTICLES["kid5"].median()}))
    np.testing.assert_allclose(y, wanted["estimate"])
    assert [label.get_text() for label in pms.plot_mean(regression, fit, "fem").get_xticklabels()] == ["Men", "Women"]
