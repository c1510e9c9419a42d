"""One posterior of the case study, and all that is done with it."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import QUICK, publications


@pytest.fixture(scope="module")
def idata(case_regression):
    return case_regression.sample(sampler="independence", random_seed=1, progressbar=False)


@pytest.mark.slow
def test_the_posterior_has_the_spread_of_the_sandwich(case_fit, idata):
    table = pms.compare_uncertainty(case_fit, idata)
    assert table["sd_ratio"].between(0.9, 1.1).all()
    assert (table["r_hat"] < 1.01).all()
    assert "Posterior calibration: curvature" in repr(table)


@pytest.mark.slow
def test_the_loss_is_not_stored_as_a_likelihood(idata):
    assert not hasattr(idata, "log_likelihood")
    np.testing.assert_array_equal(idata.observed_data["y"], publications()["y"])


@pytest.mark.slow
def test_a_reloaded_posterior_keeps_its_record_and_predicts(case_regression, case_fit, idata, tmp_path):
    idata.to_netcdf(tmp_path / "posterior.nc")
    again = az.from_netcdf(tmp_path / "posterior.nc")
    assert again.posterior.attrs["calibration"] == "curvature"
    assert again.posterior.attrs["learning_rate"] == idata.posterior.attrs["learning_rate"]
    assert pms.compare_uncertainty(case_fit, again).equals(pms.compare_uncertainty(case_fit, idata))
    rows = publications().head(5)
    sampled, fitted = case_regression.predict(again, rows, draws=200), case_regression.predict(case_fit, rows)
    assert (np.abs(sampled["estimate"] - fitted["estimate"]) < 0.3 * fitted["se"]).all()
    np.testing.assert_allclose(sampled["se"], fitted["se"], rtol=0.2)


@pytest.mark.filterwarnings("ignore:.*exceed 2.53:pymc_scorematch.ReliabilityWarning")
@pytest.mark.slow
def test_predictive_draws_resemble_the_data_and_suit_arviz(case_regression, idata):
    result = pms.sample_posterior_predictive(idata, case_regression.model, draws=10, random_seed=0, progressbar=False)
    assert not hasattr(idata, "posterior_predictive")
    assert result.posterior_predictive["y"].dims == ("chain", "draw", "obs")
    assert float((result.posterior_predictive["y"] == 0).mean()) == pytest.approx(
        (publications()["y"] == 0).mean(), abs=0.04
    )
    assert (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_rootogram)(result) is not None
    plt.close("all")


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
@pytest.mark.slow
def test_pymc_itself_runs_on_the_uncalibrated_model(case_model):
    fit, point = pms.fit_map(case_model, calibration=None), pm.find_MAP(model=case_model, progressbar=False)
    np.testing.assert_allclose(point["beta"], fit.params["beta"], atol=2e-3)
    assert point["nu"] == pytest.approx(float(fit.params["nu"]), abs=2e-3)
    plain = pms.sample(150, calibration=None, model=case_model, nuts_sampler="pymc", **QUICK)
    assert plain.posterior.attrs["calibration"] == "none"
    assert (pms.compare_uncertainty(pms.fit_map(case_model), plain)["sd_ratio"] > 1.4).all()
