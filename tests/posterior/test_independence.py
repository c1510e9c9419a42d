"""The independence sampler, against closed forms and grids. `test_contract.py` sets it beside NUTS."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.compat import get_group
from pymc_scorematch.errors import report
from pymc_scorematch.posterior.independence import Ellipsoid, adapt, chain
from pymc_scorematch.posterior.sampling import check_mixing
from tests.support import cmp_model, count_frame, counts, finds

INDEPENDENCE = {"sampler": "independence", "random_seed": 0, "progressbar": False}
X, Y = counts()
MODEL = cmp_model(X, Y, sd=5)


def run(target, guess, box, seed=0, draws=10_000):
    rng = np.random.default_rng(seed)
    tuned = adapt(target, guess, box, 1000, rng)
    return chain(tuned, box, target, draws, math.ceil(1.2 / tuned.efficiency), rng)["theta"], tuned.efficiency


@pytest.mark.parametrize(
    ("law", "mode", "width", "size"),
    [
        (stats.invgamma(2), 0.33, 0.2, 1),
        (stats.cauchy(), 0, 0.7, 2),
        pytest.param(stats.lognorm(1), 0.37, 0.37, 10, marks=pytest.mark.slow),
    ],
)
def test_a_heavy_tail_is_reached_from_the_curvature_at_the_mode_with_every_seed(law, mode, width, size):
    def target(points):
        return law.logpdf(points[:, 0]) - (points[:, 1:] ** 2).sum(axis=1) / 2

    rest, levels = np.ones(size - 1), np.array([0.025, 0.5, 0.975, 0.995])
    guess = Ellipsoid(np.append(mode, 0 * rest), np.diag(np.append(width, rest)))
    for seed in range(4):
        draws, _ = run(target, guess, (np.append(law.support()[0], -np.inf * rest), np.inf), seed)
        errors = (draws[:, :1] < law.ppf(levels)).mean(axis=0) - levels
        # Four Monte Carlo errors, if the draws are worth half their number.
        assert (np.abs(errors) < 4 * np.sqrt(levels * (1 - levels) / 5000)).all()


def test_a_target_without_a_density_is_refused(monkeypatch):
    nowhere = lambda *_: lambda points: np.full(len(points), np.nan)  # noqa: E731
    monkeypatch.setattr("pymc_scorematch.posterior.independence.at_many_points", nowhere)
    with pytest.raises(pms.ConvergenceError, match="NaN or infinite at all"):
        pms.sample(model=MODEL, **INDEPENDENCE)


@pytest.mark.slow
@settings(max_examples=5, deadline=None, derandomize=True)
@given(shape=st.floats(1, 30), scale=st.floats(1e-4, 1e4), slope=st.floats(-50, 50))
def test_a_skewed_ridge_is_sampled_exactly_from_a_poor_guess(shape, scale, slope):
    gamma = stats.gamma(shape, scale=scale)

    def target(points):
        return gamma.logpdf(points[:, 0]) + stats.norm.logpdf(points[:, 1], slope * points[:, 0], scale)

    root = 0.7 * np.array([[gamma.std(), 0], [slope * gamma.std(), scale]])
    guess = Ellipsoid(np.array([1, slope]) * gamma.ppf(0.3), root)
    draws, efficiency = run(target, guess, (np.array([0, -np.inf]), np.full(2, np.inf)))
    levels = np.array([0.025, 0.5, 0.975])
    assert efficiency > 0.4
    np.testing.assert_allclose(gamma.cdf(np.quantile(draws[:, 0], levels)), levels, atol=0.02)
    assert (draws[:, 1] - slope * draws[:, 0]).std() == pytest.approx(scale, rel=0.04)


@pytest.mark.slow
def test_the_draws_follow_a_posterior_that_is_far_from_normal():
    """The counts say nothing of the other variables, whose posteriors have closed forms."""
    with cmp_model(X, Y, sd=5):
        pm.Binomial("heads", 12, pm.Beta("chance", 1, 1), observed=1)
        pm.Multinomial("faces", 9, pm.Dirichlet("shares", np.ones(3)), observed=[6, 2, 1])
        pm.VonMises("angle", 3.0, 2.0)
        pm.Deterministic("offset", pm.Data("shift", [1.0, 2.0]) + pm.modelcontext(None)["nu"])
        idata = pms.sample(**INDEPENDENCE)
    posterior = get_group(idata, "posterior")
    levels = [0.05, 0.5, 0.95]
    for draws, law in ((posterior["chance"], stats.beta(2, 12)), (posterior["shares"][..., 2], stats.beta(2, 10))):
        np.testing.assert_allclose(law.cdf(np.quantile(draws, levels)), levels, atol=0.035)
    assert float(np.cos(posterior["angle"] - 3).mean()) == pytest.approx(0.6978, abs=0.035)  # I_1(2) / I_0(2)
    np.testing.assert_allclose(posterior["offset"][..., 1], posterior["nu"] + 2)
    assert set(idata.observed_data.data_vars) == {"y", "heads", "faces"}
    assert idata.constant_data["shift"].to_numpy().tolist() == [1, 2]


@pytest.mark.slow
def test_a_formula_gets_labels_statistics_and_the_same_draws_from_a_seed(tmp_path):
    regression = pms.Regression("y ~ x", count_frame(), "cmp_mean")
    idata, again = (regression.sample(200, chains=3, **INDEPENDENCE) for _ in range(2))
    beta = idata.posterior["beta"]
    assert dict(beta.sizes) == {"chain": 3, "draw": 200, "coef": 2}
    assert beta.equals(again.posterior["beta"]) and not np.isin(beta[0], beta[1]).any()
    has_moved = (beta.diff("draw") != 0).any("coef")
    assert has_moved.equals(idata.sample_stats["acceptance_rate"][:, 1:] > 0)
    assert 0.7 < idata.posterior.attrs["acceptance_rate"] < 1
    assert pms.compare_uncertainty(regression.fit(), idata)["sd_ratio"].between(0.85, 1.15).all()
    assert len(regression.predict(idata, pd.DataFrame({"x": [0, 1]}))) == 2
    idata.to_netcdf(tmp_path / "posterior.nc")


def test_it_points_to_nuts_before_any_pilot_run(monkeypatch):
    monkeypatch.setattr(pm, "sample", None)
    data = count_frame().assign(g=np.arange(300) % 20)
    with pytest.raises(pms.ConvergenceError, match=r'effects.*sampler="nuts"'):
        pms.Regression("y ~ x + (1 | g)", data, "cmp_mean").sample(**INDEPENDENCE)


@pytest.mark.slow
def test_it_points_to_nuts_where_it_cannot_mix():
    with cmp_model(X, Y, sd=5), pytest.raises(pms.ConvergenceError, match=r'cannot mix.*sampler="nuts"'):
        pm.LogNormal("skewed", 0, 1, shape=25)
        pms.sample(tune=300, **INDEPENDENCE)


def test_a_chain_that_sticks_is_reported():
    acceptance = 1.0 * (np.random.default_rng(0).random((4, 1000)) < 0.7)
    check_mixing(acceptance)
    acceptance[2, 300:450] = 0
    with finds("not mixed", naming="for 15"):
        check_mixing(acceptance)


def test_a_doubt_about_the_draws_is_kept_with_them(monkeypatch):
    monkeypatch.setattr("pymc_scorematch.posterior.sampling.check_mixing", lambda _: report("not mixed", "It stuck."))
    with finds("not mixed"):
        idata = pms.sample(50, model=MODEL, **INDEPENDENCE)
    assert "Warning: It stuck." in idata.posterior.attrs["notes"]
    assert idata.posterior.attrs["findings"] == "not mixed"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_accept": 0.9}, "does not take target_accept"),
        ({"calibration": None}, "needs a calibration"),
        ({"sampler": "independent"}, "sampler must be"),
        ({"chains": 0}, "chains"),
    ],
)
def test_arguments_that_it_cannot_honour_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pms.sample(model=MODEL, **INDEPENDENCE | options)
