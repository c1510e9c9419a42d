"""What an earlier release stored opens, and does what it did then."""

import gzip
import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.storage.rules import assert_as_stored, assert_same_replicates
from tests.support import DATA, counts

STEM = DATA / "format_1" / f"pymc{pm.__version__[0]}"
STORED = pickle.loads(gzip.decompress(STEM.with_suffix(".pickle.gz").read_bytes()))
NEW = {"x": [-1.0, 0.5], "o": [0.0, 0.1]}
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.slow
@pytest.mark.parametrize("name", STORED["packed"])
def test_results_in_format_1_still_bootstrap_predict_and_diagnose(name):
    (regression, fit, replicates), expected = map(pickle.loads, STORED["packed"][name]), STORED["expected"][name]
    assert_as_stored(replicates.summary(), expected["replicates"])
    for same in (fit, pickle.loads(pickle.dumps(fit))):
        assert_as_stored(same.summary(), expected["summary"])
        again = pms.bootstrap(same, 3, kind="rows", **QUIET)
        assert_same_replicates(again, replicates)
    np.testing.assert_allclose(pms.pit(fit, random_seed=0), expected["pit"], atol=1e-7)
    draws = fit.to_arviz(200, random_seed=0)
    assert pms.compare_uncertainty(fit, draws, fit.cov.index[0].split("[")[0])["sd_ratio"].between(0.8, 1.4).all()
    if regression is not None:
        np.testing.assert_allclose(regression.predict(fit, NEW, kind="linear"), expected["prediction"], rtol=1e-6)


def test_a_posterior_in_format_1_predicts():
    regression, fit, _ = map(pickle.loads, STORED["packed"]["cmp"])
    posterior = az.from_netcdf(STEM.with_suffix(".nc"))
    np.testing.assert_allclose(regression.predict(posterior, NEW), STORED["expected"]["posterior"])
    assert "Posterior calibration: curvature" in repr(pms.compare_uncertainty(fit, posterior))


def test_a_stored_fit_keeps_the_model_and_the_data_of_its_day():
    x, y = counts(150)
    with pm.Model():
        density = pms.CMP(pm.Data("x", x) @ pm.Normal("beta", shape=2), pm.HalfNormal("nu"))
        pms.score_matching("y", density, observed=pm.Data("response", y))
        fit = pms.fit_map(cluster=np.arange(150) // 2)
        pm.set_data({"x": x[:50], "response": y[:50]})
        pm.Normal("later")
    again = pickle.loads(pickle.dumps(fit))
    ours, theirs = (pms.bootstrap(each, 3, kind="rows", **QUIET).summary() for each in (fit, again))
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    assert b"pymc_scorematch.engine" not in fit.__getstate__()["source"]
