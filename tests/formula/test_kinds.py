"""The chance of a zero, the zero model's own and the other counts' mean, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_scorematch as pms
from pymc_scorematch.laws.sums import SummedLaw
from tests.support import DATA

KINDS = ["mean", "zero", "extra_zero", "conditional"]
NEW = pd.DataFrame({"x": [-1.0, 0.5, 2.0], "g": [0, 1, 2]})


def make_data():
    rng, g = np.random.default_rng(0), np.arange(600) // 15
    x = rng.normal(size=600)
    mu = np.exp(1 + 0.4 * x + rng.normal(0, 0.5, 40)[g])
    return pd.DataFrame({"y": rng.negative_binomial(4, 4 / (4 + mu)) * (rng.random(600) > 0.3), "x": x, "g": g})


COUNTS = make_data()


def closed_form(kind, zeros, theta, x, effect=0.0):
    mu, alpha, chance = np.exp(theta[0] + theta[1] * x + effect), theta[2], special.expit(theta[3] + theta[4] * x)
    base = stats.nbinom.pmf(0, alpha, alpha / (alpha + mu))
    others, zero = (mu / (1 - base), chance) if zeros == "hurdle" else (mu, chance + (1 - chance) * base)
    return {"mean": (1 - chance) * others, "zero": zero, "extra_zero": chance, "conditional": others}[kind] + 0 * mu


def assert_delta_method(table, function, fit):
    theta = fit.summary()["estimate"].to_numpy()
    slopes = np.array([function(theta + step) - function(theta - step) for step in 1e-5 * np.eye(len(theta))]) / 2e-5
    np.testing.assert_allclose(table["estimate"], function(theta), rtol=1e-4)
    np.testing.assert_allclose(table["se"] ** 2, (slopes * (fit.cov.to_numpy() @ slopes)).sum(axis=0), rtol=1e-3)


@pytest.fixture(scope="module", params=["hurdle", "zero_inflation"])
def zeros(request):
    return request.param


def fitted(formula, zeros):
    regression = pms.Regression(formula, COUNTS, "negative_binomial", loss="likelihood", **{zeros: "~ x"})
    return regression, regression.fit(progressbar=False)


@pytest.fixture(scope="module")
def plain(zeros):
    return fitted("y ~ x", zeros)


@pytest.fixture(scope="module")
def grouped(zeros):
    return fitted("y ~ x + (1 | g)", zeros)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_predictions_and_marginal_effects_are_their_formulas_without_a_sum(plain, zeros, kind, monkeypatch):
    (regression, fit), x = plain, COUNTS["x"].to_numpy()
    monkeypatch.delattr(SummedLaw, "terms")
    table = regression.predict(fit, NEW, kind=kind)
    assert_delta_method(table, lambda theta: closed_form(kind, zeros, theta, NEW["x"].to_numpy()), fit)

    def slope(theta):
        change = closed_form(kind, zeros, theta, x + 1e-3) - closed_form(kind, zeros, theta, x - 1e-3)
        return change.mean(keepdims=True) / 2e-3

    assert_delta_method(regression.marginal_effects(fit, kind=kind), slope, fit)


@pytest.mark.parametrize("kind", KINDS)
def test_groups_are_seen_or_averaged_over(grouped, zeros, kind):
    (regression, fit), x = grouped, NEW["x"].to_numpy()
    seen = closed_form(kind, zeros, fit.summary()["estimate"].to_numpy(), x, fit.params["effect_g"].to_numpy()[:3])
    np.testing.assert_allclose(regression.predict(fit, NEW, kind=kind)["estimate"], seen)
    z = np.linspace(-8, 8, 161)

    def average(theta):
        return 0.1 * stats.norm.pdf(z) @ closed_form(kind, zeros, theta, x, theta[5] * z[:, None])

    assert_delta_method(regression.predict(fit, NEW[["x"]], kind=kind, groups="average"), average, fit)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[1:])
def test_draws_agree_with_the_delta_method(grouped, kind):
    regression, fit = grouped
    delta, drawn = (regression.predict(each, NEW, kind=kind) for each in (fit, fit.to_arviz(100, random_seed=0)))
    assert (np.abs(drawn["estimate"] - delta["estimate"]) < 0.3 * delta["se"]).all()
    np.testing.assert_allclose(drawn["se"], delta["se"], rtol=0.2)


def test_an_interval_for_a_chance_is_that_of_its_logit(plain):
    regression, fit = plain
    table = regression.predict(fit, {"x": [0.0]}, kind="extra_zero")[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(table.iloc[0], special.expit(fit.summary().loc["delta[Intercept]", table.columns]))


@pytest.mark.parametrize("family", ["poisson", "cmp", "cmp_mean", "negative_binomial"])
@pytest.mark.parametrize("options", [{}, {"upper": 12}, {"hurdle": "~ 1"}, {"hurdle": "~ 1", "upper": 12}], ids=str)
@pytest.mark.slow
def test_every_count_family_agrees_with_its_own_draws(family, options):
    data = COUNTS.assign(y=np.random.default_rng(1).negative_binomial(5, 0.75, 600).clip(0, 12))
    regression = pms.Regression("y ~ x", data, family, loss="likelihood", **options)
    fit = regression.fit()
    draws = regression.predict(fit, NEW, kind="draws", draws=20_000, random_seed=0)
    for kind, values in (("zero", draws == 0), ("mean", draws)):
        gap = regression.predict(fit, NEW, kind=kind)["estimate"] - values.mean(axis=0)
        assert (np.abs(gap) < 4 * stats.sem(values)).all()


def test_a_zero_outside_the_support_has_no_chance():
    regression = pms.Regression("y ~ x", COUNTS.query("y > 0"), "cmp_mean", lower=1, loss="likelihood")
    assert not regression.predict(regression.fit(), NEW, kind="zero").to_numpy().any()


@pytest.mark.slow
def test_each_count_of_a_network_has_its_chance_of_a_zero():
    regression = pms.Regression("y1 + y2 + y3 ~ x", pd.read_csv(DATA / "count_graph.csv"), "count_graph")
    fit, new = regression.fit(), {"x": [-1.0]}
    with pytest.warns(pms.ApproximationWarning):
        table = regression.predict(fit, new, kind="zero", random_seed=0)
        draws = regression.predict(fit, new, kind="draws", draws=2000, random_seed=1)
    np.testing.assert_allclose(table["estimate"], (draws == 0).mean(axis=0).ravel(), atol=0.06)


@pytest.mark.parametrize(
    ("family", "kind", "message"),
    [("cmp_mean", "extra_zero", "has neither"), ("truncated_normal", "zero", "continuous")],
)
def test_a_kind_that_the_model_lacks_is_refused(family, kind, message):
    regression = pms.Regression("y ~ x", COUNTS.assign(y=np.arange(600) % 9 + 1), family, loss="likelihood")
    with pytest.raises(ValueError, match=message):
        regression.predict(regression.fit(), kind=kind)
