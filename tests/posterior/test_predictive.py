"""Predictions from a posterior when data come from pm.Data, and what PyMC's own predictive sampling says of a term."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_scorematch as pms
from pymc_scorematch.compat import has_group, set_group
from tests.support import counts, finds

X, Y = counts(200)
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture
def fitted():
    z = np.random.default_rng(5).normal(2 * X[:, 1], 0.5)
    with pm.Model() as model:
        x, b = pm.Data("x", X[:, 1]), pm.Normal("b", 0, pm.Data("prior_sd", 10.0))
        pms.score_matching("y", pms.Poisson(pm.Normal("a") + pm.Normal("slope") * x), observed=Y)
        pm.Normal("z", pm.Deterministic("mean", b * x), 0.5, observed=z)
        idata = pms.fit_map().to_arviz(50, random_seed=0)
    set_group(idata, "constant_data", xr.Dataset({"prior_sd": 10.0, "x": ("row", X[:, 1])}))
    return model, idata


@pytest.mark.slow
def test_predictions_keep_the_draws_and_follow_new_covariates(fitted):
    model, idata = fitted
    pm.set_data({"x": np.full(200, 3.0)}, model=model)
    predicted = pms.sample_posterior_predictive(idata, model, **QUIET).posterior_predictive
    assert float(predicted["z"].mean()) == pytest.approx(6, abs=0.3)
    assert float(predicted["z"].std()) == pytest.approx(0.5, abs=0.05)
    expected = np.exp(idata.posterior["a"] + 3 * idata.posterior["slope"]).mean()
    assert float(predicted["y"].mean()) == pytest.approx(float(expected), rel=0.02)


@pytest.mark.slow
def test_a_prior_whose_data_changed_brings_a_warning(fitted):
    model, idata = fitted
    pm.set_data({"prior_sd": 1.0}, model=model)
    with finds("stale", naming=" b .*prior_sd"):
        pms.sample_posterior_predictive(idata, model, draws=5, **QUIET)


@pytest.mark.slow
def test_pymcs_own_predictive_sampling_is_told_that_a_term_is_no_response(fitted):
    model, idata = fitted
    with pytest.warns(UserWarning) as caught:
        pm.sample_posterior_predictive(idata, model, var_names=["y"], compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET)
    assert any("pms.sample_posterior_predictive" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_predictions_for_new_rows_leave_the_observed_data_alone(fitted):
    model, idata = fitted
    set_group(idata, "observed_data", xr.Dataset({"y": ("row", Y + 1)}))
    result = pms.sample_posterior_predictive(idata, model, draws=5, predictions=True, **QUIET)
    assert set(result.predictions.data_vars) == {"y", "z"} and not has_group(result, "posterior_predictive")
    np.testing.assert_array_equal(result.observed_data["y"], Y + 1)


@pytest.mark.slow
@pytest.mark.parametrize("labels", [[1, "many"], pd.date_range("2020", periods=2), [1.5, np.nan]])
def test_no_kind_of_label_makes_predictions_forget_the_draws(labels):
    side = np.arange(200) % 2
    with pm.Model(coords={"side": labels}):
        a = pm.Normal("a", 0, 50, dims="side")
        pms.score_matching("y", pms.Poisson(a[side]), observed=Y)
        pm.Normal("z", a, 0.1, observed=[0.6, 0.6], dims="side")
        result = pms.sample_posterior_predictive(pms.fit_map().to_arviz(5, random_seed=0), **QUIET)
    assert result.posterior_predictive["z"].std() < 0.3
    assert set(result.observed_data.data_vars) == set(result.posterior_predictive.data_vars) == {"y", "z"}
