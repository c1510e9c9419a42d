import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_scorematch as pms
from tests.support import DATA, count_frame, finds

COUNTS = count_frame(400).assign(g=np.tile(["a", "b"], 200), k=np.tile([1, 2, 3, 4], 100), o=np.linspace(0, 0.4, 400))


def cmp_mean(log_lam, nu):
    y = np.arange(400.0)[:, None]
    return (y * special.softmax(y * log_lam - nu * special.gammaln(y + 1), axis=0)).sum(axis=0)


@pytest.mark.slow
def test_means_and_their_errors_match_a_brute_force_delta_method():
    regression = pms.Regression("y ~ x", COUNTS, offset="o")
    fit, new = regression.fit(), pd.DataFrame({"x": [0.0, 1.5], "o": [0.7, -1]}, index=["p", "q"])
    theta, table = fit.summary()["estimate"].to_numpy(), regression.predict(fit, new)

    def mean(t):
        return cmp_mean(t[0] + t[1] * new["x"].to_numpy() + new["o"].to_numpy(), t[2])

    jacobian = np.array([(mean(theta + h) - mean(theta - h)) / 2e-6 for h in 1e-6 * np.eye(3)]).T
    np.testing.assert_allclose(table["estimate"], mean(theta), rtol=1e-10)
    np.testing.assert_allclose(table["se"] ** 2, np.diag(jacobian @ fit.cov.to_numpy() @ jacobian.T), rtol=1e-5)
    assert list(table.index) == ["p", "q"]
    draws = regression.predict(fit, new, kind="draws", draws=20_000, random_seed=0)
    assert (np.abs(draws.mean(axis=0) - mean(theta)) < 4 * stats.sem(draws)).all()


def test_the_linear_predictor_is_not_the_truncated_mean():
    # These weighted nodes integrate Normal(-0.5, 1) on y > 0, so the fit is the truth.
    nodes, weights = special.roots_legendre(80)
    y = 5 * (nodes + 1)
    regression = pms.Regression(
        "y ~ 1", {"y": y}, "truncated_normal", weights=1e4 * weights * stats.norm.pdf(y, -0.5), weight_type="frequency"
    )
    fit = regression.fit()
    assert regression.predict(fit, kind="linear")["estimate"][0] == pytest.approx(-0.5, abs=1e-6)
    assert regression.predict(fit, kind="mean")["estimate"][0] == pytest.approx(0.641078, abs=1e-6)


@pytest.mark.slow
def test_one_new_row_uses_the_training_statistics_and_levels():
    regression = pms.Regression("y ~ scale(x) + C(k)", COUNTS, dispersion="~ g")
    fit = regression.fit()
    np.testing.assert_allclose(regression.predict(fit, COUNTS[7:8]), regression.predict(fit)[7:8])
    for change, message in (
        ({"g": "zebra"}, "not seen: 'zebra'"),
        ({"k": 9}, "not seen: 9"),
        ({"x": np.nan}, "missing: 'x'"),
        ({"x": "high"}, "'x'"),
    ):
        with pytest.raises(pms.DataError, match=message):
            regression.predict(fit, COUNTS[:1].assign(**change))


def test_an_offset_given_as_values_must_be_given_again():
    regression = pms.Regression("y ~ x", COUNTS, offset=COUNTS["o"].to_numpy())
    fit = regression.fit()
    with pytest.raises(pms.DataError, match="offset="):
        regression.predict(fit, COUNTS)
    np.testing.assert_allclose(regression.predict(fit, COUNTS[:2], offset=COUNTS["o"][:2]), regression.predict(fit)[:2])


def test_the_result_of_another_regression_is_refused():
    other_model = pms.fit_map(pms.Regression("y ~ g", COUNTS).model)
    for other in (
        pms.Regression("y ~ scale(x)", COUNTS[:200]).fit(),
        pms.Regression("y ~ g", COUNTS).fit(),
        other_model,
    ):
        with pytest.raises(ValueError, match="same Regression"):
            pms.Regression("y ~ scale(x)", COUNTS).predict(other)


def test_a_fit_that_is_no_distribution_for_a_row_does_not_predict_it():
    data = COUNTS.assign(y=np.random.default_rng(0).negative_binomial(0.4, 0.4 / (0.4 + np.exp(COUNTS["x"] - 0.5))))
    regression = pms.Regression("y ~ x", data)
    with pytest.warns(pms.BoundaryWarning), finds("improper"):
        fit = regression.fit()
    lam = np.exp(float(fit.params["beta"][0]))
    assert regression.predict(fit, {"x": [0.0]})["estimate"][0] == pytest.approx(lam / (1 - lam))
    with pytest.raises(ValueError, match="no distribution"):
        regression.predict(fit, {"x": [30.0]})


@pytest.mark.slow
def test_marginal_effects_match_the_variance_identity_and_brute_force():
    regression = pms.Regression("y ~ scale(x) + g", COUNTS)
    fit = regression.fit()
    (_, slope, level), nu = fit.params["beta"].to_numpy(), float(fit.params["nu"])
    log_lam, table = regression.predict(fit, kind="linear")["estimate"].to_numpy(), regression.marginal_effects(fit)
    at_a = log_lam - level * (COUNTS["g"] == "b").to_numpy()
    expected = [
        slope / COUNTS["x"].std() * pms.CMP(log_lam, nu).variance().mean(),
        (cmp_mean(at_a + level, nu) - cmp_mean(at_a, nu)).mean(),
    ]
    assert list(table.index) == ["x", "g: b - a"]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-4)
    sampled = regression.marginal_effects(fit.to_arviz(100, random_seed=0))
    np.testing.assert_allclose(sampled["se"], table["se"], rtol=0.2)


@pytest.mark.slow
def test_means_of_several_responses_are_flagged_and_near_long_averages():
    regression = pms.Regression("y1 + y2 ~ x", pd.read_csv(DATA / "truncated_gaussian.csv"), "truncated_normal")
    fit, new = regression.fit(), {"x": [-2.0, 2.0]}
    with pytest.warns(pms.ApproximationWarning):
        table, effects = (
            regression.predict(fit, new, random_seed=0),
            regression.marginal_effects(fit, new_data={"x": [0.0]}, random_seed=0),
        )
    draws = regression.predict(fit, new, kind="draws", draws=20_000, random_seed=1)
    assert (np.abs(table["estimate"] - draws.mean(axis=0).ravel()) < 0.13 * draws.std(axis=0).ravel()).all()
    np.testing.assert_allclose(effects["estimate"], fit.params["beta"].sel(coef="x"), rtol=0.2)


def test_a_threshold_has_contrasts_and_no_slope():
    regression = pms.Regression("y ~ I(k > 2) + I(x > 0)", COUNTS)
    fit = regression.fit()
    with finds("left out", naming="'x'"):
        effects = regression.marginal_effects(fit)["estimate"]
    after, before = (regression.predict(fit, COUNTS.assign(k=k))["estimate"].mean() for k in (3, 1))
    assert effects.to_dict() == pytest.approx({"k: 2 - 1": 0, "k: 3 - 1": after - before, "k: 4 - 1": after - before})


@pytest.mark.filterwarnings("ignore:The fitted density does not describe")
def test_slopes_follow_a_skewed_column_through_its_log_and_its_offset():
    data = COUNTS.assign(u=np.exp(3 * COUNTS["x"] - 9))
    regression = pms.Regression("y ~ np.log(u)", data, offset="u")
    fit = regression.fit()
    variance = pms.CMP(regression.predict(fit, kind="linear")["estimate"], fit.params["nu"]).variance()
    expected = (variance * (float(fit.params["beta"][1]) / data["u"] + 1)).mean()
    assert regression.marginal_effects(fit)["estimate"].item() == pytest.approx(expected, rel=1e-4)
