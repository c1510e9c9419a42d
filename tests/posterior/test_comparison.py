"""compare_uncertainty, on draws from a fit's own normal approximation, so that nothing is compiled."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from pymc_scorematch.compat import from_groups, get_group
from tests.support import finds


@pytest.mark.slow
def test_each_entry_of_a_matrix_stands_beside_its_own_draws():
    rng = np.random.default_rng(1)
    x, arm = rng.normal(size=(900, 12)), rng.integers(0, 2, 900)
    y = rng.poisson(np.exp(1 + (x * rng.normal(0, 0.15, (2, 12))[arm]).sum(axis=1)))
    with pm.Model(coords={"covariate": list("lkjihgfedcba"), "arm": ["treated", "control"]}):
        b = pm.Normal("b", dims=("covariate", "arm"))
        pms.score_matching("y", pms.Poisson(pm.Normal("z") + (x * b.T[arm]).sum(axis=1)), observed=y)
        fit = pms.fit_map()
    table = pms.compare_uncertainty(fit, fit.to_arviz(200, random_seed=0))
    assert ((table["mean"] - table["estimate"]).abs() < 0.2 * table["se"]).all()


def with_draws(fit, change):
    return from_groups({"posterior": change(get_group(fit.to_arviz(200, random_seed=0), "posterior"))})


def test_identical_chains_bring_a_warning(case_fit):
    copies = with_draws(case_fit, lambda draws: draws.isel(chain=[0, 1, 1]).assign_coords(chain=range(3)))
    with finds("identical chains"):
        pms.compare_uncertainty(case_fit, copies)


def waves():
    time = np.linspace(0, 2 * np.pi, 400)
    return time, np.random.default_rng(0).poisson(np.exp(1 + 0.7 * np.cos(time - np.pi)))


def as_a_phase(prior):
    return lambda time: pm.HalfNormal("amplitude") * pt.cos(time - prior("phase"))


def as_a_direction(time):
    across, up = pm.Normal("across"), pm.Normal("up")
    pm.Deterministic("phase", pt.arctan2(up, across))
    return across * np.cos(time) + up * np.sin(time)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wave",
    [
        as_a_phase(lambda name: pm.VonMises(name, 2, 0.5)),
        as_a_phase(lambda name: pm.Normal(name, 3, 5)),
        as_a_direction,
    ],
)
def test_an_angle_is_summarised_as_one_across_the_cut(wave):
    time, y = waves()
    with pm.Model():
        pms.score_matching("y", pms.Poisson(pm.Normal("a", 0, 2) + wave(time)), observed=y)
        fit = pms.fit_map()
    cut = with_draws(fit, lambda draws: draws.assign(phase=np.arctan2(np.sin(draws.phase), np.cos(draws.phase))))
    assert np.ptp(cut.posterior["phase"].to_numpy()) > 6
    row = pms.compare_uncertainty(fit, cut).loc["phase"]
    assert abs(row["mean"] - row["estimate"]) < 0.2 * row["se"]
    assert 0.9 < row["sd_ratio"] < 1.1


def test_chains_a_turn_apart_in_an_ordinary_parameter_stay_apart(case_fit):
    apart = with_draws(case_fit, lambda draws: draws.assign(nu=draws.nu + 2 * np.pi * (draws.chain == 0)))
    assert pms.compare_uncertainty(case_fit, apart).loc["nu", "r_hat"] > 1.3


def test_a_groups_sd_has_a_ratio():
    rng = np.random.default_rng(0)
    group = np.arange(200) % 20
    data = {"y": rng.poisson(np.exp(rng.normal(1, 0.5, 20))[group]), "g": group}
    fit = pms.Regression("y ~ (1 | g)", data, "poisson").fit()
    table = pms.compare_uncertainty(fit, fit.to_arviz(200, random_seed=0), "sd_g")
    assert table.loc["sd_g", "sd_ratio"] == pytest.approx(1, abs=0.1)
