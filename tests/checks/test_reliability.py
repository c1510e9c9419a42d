import pickle
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_scorematch as pms
from pymc_scorematch.checks.reliability import check_description
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import gathered
from pymc_scorematch.posterior.sampling import check_densities
from tests.support import QUICK, count_frame, design, finds

SILENT = {"progressbar": False}


def cautions(density, y):
    y = np.asarray(y, dtype=float)
    bound = density.bind(y.shape[1] if y.ndim == 2 else None)
    with gathered(quietly=True) as findings:
        check_description(TermData("y", "", pms.DiscreteLoss(), y), bound)
    return " ".join(map(str, findings))


def long_tailed():
    """Negative binomial counts with a log link, on which CMP's lambda passes 1 at the largest x."""
    x = design(2000)[:, 1]
    return {"x": x, "y": pms.simulate(pms.NegativeBinomial(1.5 + 0.8 * x, 0.7), random_seed=1)}


def messages(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, " ".join(str(each.message) for each in caught if each.category is pms.ReliabilityWarning)


@pytest.mark.slow
def test_a_fit_that_misses_long_tailed_counts_says_so_and_its_remedy_is_quiet():
    fit, said = messages(lambda: pms.Regression("y ~ x", long_tailed(), loss="efficient").fit(**SILENT))
    for text in (said, repr(pickle.loads(pickle.dumps(fit)))):
        assert all(part in text for part in ("does not describe 'y'", "positions", '"negative_binomial"'))
    pms.Regression("y ~ x", long_tailed(), "negative_binomial").fit(**SILENT)


@pytest.mark.parametrize("rows", [50, 100_000])
@pytest.mark.parametrize(("nu", "fault"), [(0, "no distribution"), (0.01, "as far out as")])
def test_one_bad_row_is_found_among_any_number(rows, nu, fault):
    log_lam = np.full(rows, -0.5)
    y = pms.simulate(pms.CMP(log_lam, nu), random_seed=0)
    assert not cautions(pms.CMP(log_lam, nu), y)
    log_lam[37] = 0.1
    assert fault in (said := cautions(pms.CMP(log_lam, nu), y))
    assert "positions 37 among" in said


@pytest.mark.slow
def test_a_users_density_is_checked_on_some_of_its_rows():
    x, y = np.linspace(1, 2, 1000), np.random.default_rng(0).exponential(size=1000)

    def density(rate):
        return pms.Density(lambda y, rate: -rate * x * y, rate, support=pms.Interval(lower=0))

    assert not cautions(density(1 / x), y)
    assert "no distribution" in cautions(density(1.5 - x), y)
    assert "as far out as" in cautions(density(1e-3 / x), y)


def test_means_that_are_off_in_most_rows_are_told_from_outliers():
    x = design(1000)[:, 1]
    y = pms.simulate(pms.Poisson(1 + 0.5 * x), random_seed=0)
    assert "means average" in cautions(pms.Poisson(2 + 0.5 * x), y)
    assert "means average" in cautions(pms.Poisson(-0.5 + 0.5 * x), y)
    assert not cautions(pms.Poisson(1 + 0.5 * x), y + 10_000 * (np.arange(1000) % 48 == 0))


def test_means_that_overshoot_in_a_few_rows_of_many_are_found():
    x = design(5000)[:, 1]
    y = pms.simulate(pms.NegativeBinomial(1 + 0.3 * x, 0.3), random_seed=0)
    assert not cautions(pms.NegativeBinomial(1 + 0.3 * x, 0.3), y)
    assert "means average" in cautions(pms.NegativeBinomial(np.where(x > 2.3, np.log(1.5 * y.max()), 1), 0.3), y)


@pytest.mark.parametrize("alpha", [0.3, 1, 100])
def test_the_true_density_is_never_at_fault(alpha):
    for seed in range(20):
        density = pms.NegativeBinomial(design([30, 300, 3000][seed % 3], seed) @ [0.5, 0.6], alpha)
        assert not cautions(density, pms.simulate(density, random_seed=100 + seed))


def test_a_tail_too_heavy_for_a_mean_is_no_fault():
    y = np.random.default_rng(0).standard_cauchy(300)
    assert not cautions(pms.Density(lambda y: -pt.log1p(y**2), support=pms.Reals()), y)


def test_rows_with_a_pole_do_not_hide_means_that_fall_where_the_responses_rise():
    x = np.append(np.linspace(8, 18, 30), 20.6)
    gamma = pm.Gamma.dist(mu=39.2 - 1.89 * x, sigma=10.8)
    assert "its means average" in cautions(pms.Density.from_dist(gamma), 0.05 * x**2.4)


def test_draws_that_break_a_constraint_are_reported_though_their_centre_does_not():
    y = np.random.default_rng(0).normal(size=200)
    with pm.Model() as model:
        pms.score_matching("y", pms.Density.from_dist(pm.Normal.dist(0, pm.Normal("sd"))), observed=y)
    check_densities(xr.Dataset({"sd": (("chain", "draw"), [[1.0, 0.9, 1.1]])}), model)
    with finds("improper", "sigma > 0, which some draws break"):
        check_densities(xr.Dataset({"sd": (("chain", "draw"), [[1.0, -0.1, 1.1]])}), model)


def test_several_counts_that_drive_each_other_away_are_found():
    y = np.random.default_rng(0).poisson(2, (200, 3))
    assert not cautions(pms.CountGraph(np.full(3, 0.5), 1.0, np.full((3, 3), 0.1)), y)
    assert "far outside" in cautions(pms.CountGraph(np.full(3, -0.5), 0.05, np.full((3, 3), 0.9)), y)


@pytest.mark.slow
def test_a_prediction_far_outside_the_responses_warns():
    regression = pms.Regression("y ~ x", count_frame(), "cmp_mean")
    fit = regression.fit(**SILENT)
    regression.predict(fit, {"x": [-4.0, 4.0]})
    with finds("extrapolation", naming=r"1 row \(position 1\)"):
        assert "far outside" in repr(regression.predict(fit, {"x": [0.0, 20.0]}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "route",
    [
        {"sampler": "independence", "tune": 500},
        {"calibration": None, "nuts_sampler": "pymc", "tune": 100, "max_treedepth": 3},
    ],
)
def test_a_posterior_that_misses_its_data_says_so(route):
    data = long_tailed()
    with pm.Model():
        beta = pm.Normal("beta", 0, 3, shape=2)
        density = pms.CMP(beta[0] + beta[1] * data["x"], pm.HalfNormal("nu"))
        pms.score_matching("y", density, observed=data["y"], loss=pms.DiscreteLoss("log", (1, 16)))
        idata, said = messages(lambda: pms.sample(100, **QUICK | {"chains": 1} | route))
    assert "does not describe 'y'" in said
    assert "does not describe 'y'" in idata.posterior.attrs["notes"]


@pytest.mark.slow
@pytest.mark.parametrize(("lower", "advice"), [(0, "negative binomial"), (1, "a prior or a model with a wider range")])
def test_the_advice_for_nu_at_zero_is_not_given_at_a_bound_of_the_users(lower, advice):
    data = {"y": np.random.default_rng(0).negative_binomial(0.4, 0.2, 300)}
    regression = pms.Regression("y ~ 1", data, "cmp_mean", priors={"nu": pm.Uniform.dist(lower, 3)})
    with pytest.warns(UserWarning) as caught:
        regression.fit()
    (edge,) = (each for each in caught if each.category is pms.BoundaryWarning)
    assert advice in str(edge.message)


def test_a_singular_matrix_in_one_draw_is_reported():
    with pm.Model() as model:
        precision = pt.linalg.inv(np.eye(2) + pm.Normal("r") * (1 - np.eye(2)))
        density = pms.Density(lambda y: -((y @ precision) * y).sum(axis=1) / 2, support=pms.Reals())
        pms.score_matching("y", density, observed=np.random.default_rng(0).normal(size=(100, 2)))
    with finds("improper", "a matrix that is not singular"):
        check_densities(xr.Dataset({"r": (("chain", "draw"), [[0.0, 1.0, 0.1]])}), model)


def test_a_mean_that_is_too_far_out_to_be_summed_is_reported():
    y = np.arange(30) % 7
    rates = np.where(np.arange(30) == 4, 1e-7, 0.3)
    geometric = pms.Density(lambda y, rate: -rate * y, rates, support=pms.Integers(0))
    assert "at positions 4 among" in cautions(geometric, y)
