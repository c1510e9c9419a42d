import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.losses.robust import Pilot, RobustLoss
from tests.support import UNCOMPILED, assert_same_fit, count_frame, design, finds, value

PRECISION = np.array([[20.0, 10.0], [10.0, 30.0]])


def gaussian(rows=500, seed=0):
    x = design(rows, seed)
    return {"x": x[:, 1], "y": pms.simulate(pms.TruncatedNormal(x @ [1, 0.5], 1.0), random_seed=seed + 1)}


def fit(data, formula="y ~ x", family="truncated_normal", loss="robust", **options):
    return pms.Regression(formula, data, family, loss=loss, **options).fit(progressbar=False)


def spoilt(data, size):
    y = np.array(data["y"])
    y[:: len(y) // 10] += np.array(size * y.std()).astype(y.dtype)
    return {**data, "y": y}


def shift(first, second):
    one, other = first.summary().dropna(), second.summary().dropna()
    return np.abs((one["estimate"] - other["estimate"]) / one["se"]).max()


def gaussian_model(data):
    with pm.Model() as model:
        x, y = (pm.Data(f"{name}_data", data[name]) for name in "xy")
        beta, sigma = pm.Normal("beta", 0, 10, shape=2), pm.HalfNormal("sigma", 10)
        pms.score_matching("y", pms.TruncatedNormal(beta[0] + beta[1] * x, sigma), observed=y, loss="robust")
    return model


@pytest.mark.slow
def test_the_names_choose_the_documented_losses():
    data = count_frame()
    efficient, robust, paper = (
        fit(data, family="cmp_mean", loss=n).losses["y"] for n in ("efficient", "robust", "paper")
    )
    assert (robust, paper) == (pms.DiscreteLoss("brier", efficient.steps), pms.DiscreteLoss())
    assert fit(gaussian(), loss="paper").losses["y"] == pms.ContinuousLoss()


def test_the_loss_is_that_of_the_same_weight_written_by_hand():
    y, centre = np.random.default_rng(0).uniform(0.1, 4, (2, 9, 2))
    correlation, spread = np.array([[1, 0.4], [0.4, 1]]), np.array([0.7, 1.3])

    def weight(y):
        r = (y - centre) / spread
        squares = (r @ np.linalg.inv(correlation) * r).sum(axis=1, keepdims=True)
        return (1 - pt.exp(-y / spread)) * pt.exp(-squares / 18)

    window = np.stack([centre, np.log(spread) + 0 * centre], axis=1)
    losses = RobustLoss("bounded", spread, correlation=correlation, window=window), pms.ContinuousLoss(weight)
    density, response = pms.TruncatedMvNormal([1, 2], PRECISION / 10), pt.constant(y)
    np.testing.assert_allclose(*(value(loss.pointwise(density, response)) for loss in losses), rtol=1e-10)


@pytest.mark.parametrize("size", [10, 1e6])
def test_gross_errors_barely_move_a_gaussian(size):
    data = gaussian()
    assert shift(fit(data), fit(spoilt(data, size))) < 1


@pytest.mark.parametrize("family", ["cmp", "cmp_mean", "poisson"])
@pytest.mark.slow
def test_gross_errors_move_counts_far_less_than_under_the_efficient_loss(family):
    data = count_frame(500, (2.0, 0.3), 2.0) if family != "poisson" else count_frame(500, (1.0, 0.3), 1.0)
    robust, efficient = (
        shift(*(fit(d, family=family, loss=loss) for d in (data, spoilt(data, 10)))) for loss in ("robust", "efficient")
    )
    assert robust < 1.5
    assert efficient > 3


@pytest.mark.slow
def test_an_error_in_one_response_does_not_reach_the_other():
    x = design(500)
    y = pms.simulate(pms.TruncatedMvNormal(x @ [[1, 0.4], [-0.5, 0.2]], PRECISION), random_seed=1)
    data = {"x": x[:, 1], "y": y[:, 0], "z": y[:, 1]}
    regression = pms.Regression("y + z ~ x", spoilt(data, 10), "truncated_normal", loss="robust")
    found = regression.fit(progressbar=False)
    assert shift(fit(data, "y + z ~ x"), found) < 1
    assert_same_fit(found, pms.fit_map(regression.model, use_prior=False, progressbar=False), ["beta", "tau"])


def test_a_spread_that_changes_with_a_covariate_costs_little_precision():
    x = design(1000)[:, 1]
    data = {"x": x, "y": 5 + x + np.exp(x) * np.random.default_rng(1).standard_normal(1000)}
    robust, exact = (fit(data, loss=loss, lower=None, dispersion="~ x") for loss in ("robust", "likelihood"))
    assert (robust.summary()["se"] < 1.3 * exact.summary()["se"]).all()


@pytest.mark.slow
def test_a_density_with_a_pole_keeps_the_squared_weight():
    def gamma(mu, shape):
        return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu), support=pms.Interval(lower=0))

    x = design(500)[:, 1]
    data = {"x": x, "y": np.random.default_rng(1).gamma(3, np.exp(0.3 * x) / 3)}
    found = fit(spoilt(data, 20), family=pms.Family(gamma, mu="log", shape="log"))
    assert found.losses["y"].weight == "squared"
    assert (np.abs(found.summary()["estimate"] - [0, 0.3, 3]) < 3 * found.summary()["se"]).all()


@pytest.mark.slow
def test_the_centres_follow_their_rows_through_set_data():
    data = spoilt(gaussian(), 10)
    with gaussian_model(data):
        before = pms.fit_map(use_prior=False, progressbar=False)
        assert_same_fit(before, fit(data))
        pm.set_data({f"{name}_data": np.tile(data[name][::-1], 2) for name in "xy"})
        after = pms.fit_map(use_prior=False, progressbar=False)
        np.testing.assert_allclose(after.summary()["estimate"], before.summary()["estimate"], rtol=1e-5)
        np.testing.assert_allclose(after.summary()["se"] * 2**0.5, before.summary()["se"], rtol=1e-4)
        pm.set_data({"x_data": data["x"], "y_data": gaussian()["y"] + 4})
        with finds("stale"):
            pms.fit_map(use_prior=False, progressbar=False)


@pytest.mark.slow
def test_a_chosen_loss_can_be_passed_back_stored_resampled_and_compared():
    data = spoilt(gaussian(), 10)
    found = pickle.loads(pickle.dumps(fit(data)))
    assert_same_fit(found, fit(data, loss=found.losses["y"]))
    for kind in ("rows", "parametric"):
        spread = pms.bootstrap(found, 100, kind=kind, random_seed=0, progressbar=False).summary()["se"]
        np.testing.assert_allclose(spread, found.summary()["se"], rtol=0.3)
    fits = {"flat": fit(data, "y ~ 1", loss=found.losses["y"]), "line": found}
    table = pms.cross_validate(fits, 5, random_seed=0, progressbar=False)
    assert table.loc["flat", "difference"] > 3 * table.loc["flat", "se_difference"] > 0


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-1e3, 1e3), st.floats(-6, 6), st.floats(0, 0.2))
def test_the_pilot_finds_the_line_in_any_units_despite_outliers(origin, log_unit, share):
    rng, unit = np.random.default_rng(0), 10**log_unit
    x = rng.standard_normal(600)
    y = 2 * x + rng.standard_normal(600) + 50 * (rng.random(600) < share)
    columns = np.column_stack([np.ones(600), origin + x, 3 * x])
    pilot = Pilot.fit(unit * (origin + y), None, columns)
    centre = pilot.window(columns[:, pilot.used])[:, 0] / unit - origin
    assert np.sqrt(np.mean((centre - 2 * x) ** 2)) < 0.2
    assert 0.85 < pilot.scale[0] / unit < 1.15 * stats.norm.ppf(0.5 + 0.25 / (1 - share)) / stats.norm.ppf(0.75)


def test_the_pilot_of_many_rows_still_sees_a_rare_level():
    rare = np.isin(np.arange(50_000), 1 + 5 * np.arange(12))[:, None] * 1.0
    pilot = Pilot.fit(30 * rare[:, 0] + np.random.default_rng(0).standard_normal(50_000), None, rare)
    assert pilot.window(rare)[1, 0] == pytest.approx(30, abs=1.5)


@pytest.mark.slow
def test_the_posterior_resists_gross_errors_too():
    data = spoilt(gaussian(), 10)
    posterior, expected = pms.sample(300, model=gaussian_model(data), **UNCOMPILED).posterior, fit(data)
    assert (
        np.abs(posterior["beta"].mean(["chain", "draw"]).values - expected.params["beta"]) < expected.se["beta"]
    ).all()
    np.testing.assert_allclose(posterior["beta"].std(["chain", "draw"]), expected.se["beta"], rtol=0.3)
