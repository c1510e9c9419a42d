"""The search for the lowest minimum of a regression of angles."""

import numpy as np
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms

FAMILY = pms.Family(
    lambda mu, kappa: pms.Density(lambda y, m, k: k * pt.cos(y - m), mu, kappa, support=pms.Circle()),
    mu="identity",
    kappa="log",
)
RNG = np.random.default_rng(0)
COVARIATES = {"normal": RNG.normal(size=150), "days": np.arange(150.0) + 2000, "levels": np.arange(150) % 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "level", "slope", "kappa"),
    [("normal", np.pi, 0, 3000), ("normal", -2, 6, 2), ("days", 1, -0.4, 5), ("levels", np.pi, 3, 500)],
)
def test_a_slope_is_found_however_the_angles_wrap(name, level, slope, kappa):
    rng, x = np.random.default_rng(1), COVARIATES[name]
    z = rng.normal(size=150)
    y = rng.vonmises(level + slope * x + 0.3 * z, kappa)
    table = pms.Regression("y ~ z + x", {"y": y, "x": x, "z": z}, FAMILY).fit().summary().loc[["beta[x]", "beta[z]"]]
    assert (abs(table["estimate"] - [slope, 0.3]) < 4 * table["se"]).all()
    assert (table["se"] < 0.2).all()


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "change"), [("y ~ g + x", 0), ("y ~ g * x", -9)])
@pytest.mark.parametrize("seed", range(3))
def test_groups_may_head_and_turn_in_opposite_directions(formula, change, seed):
    x, g = COVARIATES["normal"], COVARIATES["levels"]
    y = np.random.default_rng(seed).vonmises(1 + np.pi * g + (5 + change * g) * x, 8)
    params = pms.Regression(formula, {"y": y, "x": x, "g": g}, FAMILY).fit().params
    np.testing.assert_allclose(params["beta"][2:], [5, change][: 1 + bool(change)], atol=0.2)


def test_diffuse_angles_are_given_no_steep_slope():
    rng = np.random.default_rng(2)
    data = {"y": rng.vonmises(1, 0.5, 150), "x": COVARIATES["normal"]}
    assert abs(pms.Regression("y ~ x", data, FAMILY).fit().params["beta"][1]) < 1


@pytest.mark.slow
def test_a_steep_slope_is_found_where_only_all_the_rows_show_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    fit = pms.Regression("y ~ x", {"y": rng.vonmises(1 + 9 * x, 0.12), "x": x}, FAMILY).fit(progressbar=False)
    assert fit.params["beta"][1] == pytest.approx(9, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "wanted"), [("y ~ g * x", -5), ("y ~ 0 + g + g:x", -2)])
def test_a_rare_level_may_turn_its_own_way(formula, wanted):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(0, 10, 3000), np.where(np.arange(3000) < 60, "rare", "common")
    data = {"y": rng.vonmises(1 + np.where(g == "rare", -2, 3) * x, 2), "x": x, "g": g}
    fit = pms.Regression(formula, data, FAMILY).fit(progressbar=False)
    assert fit.params["beta"][-1] == pytest.approx(wanted, abs=0.2)
