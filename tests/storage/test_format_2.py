"""What release 0.2.0 stored opens whole, and its models still give the estimates that it recorded."""

import json
import lzma
import pickle
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.data.format_2.store import MODELS, NEW
from tests.support import DATA

STEM = DATA / "format_2" / f"pymc{pm.__version__[0]}"
STORED = pickle.loads(lzma.decompress(STEM.with_suffix(".pickle.xz").read_bytes()))
RECORDED = json.loads(STEM.with_suffix(".json").read_text())
# Release 0.2.0 left the dispersion and the zero model out of the jackknife over groups, so these errors were wrong.
CORRECTED = {
    "groups, dispersion": ["beta[Intercept]", "beta[x]", "gamma[Intercept]", "gamma[x]"],
    "groups, hurdle": ["delta[Intercept]", "delta[x]"],
    "groups, inflation": ["beta[Intercept]", "beta[x]", "delta[Intercept]"],
    # It also stretched the meat of parameters beside latent values, which applied their sandwich twice.
    "imputed": ["missing[0]", "missing[4]", "a", "b"],
}

# Many of these models suit their data badly, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_standard_errors_are_those_recorded(name):
    table, recorded = MODELS[name]()[1].summary(), RECORDED[name]
    for column in ("estimate", "se"):
        close = np.isclose(
            table[column], recorded[column], rtol=1e-14, atol=1e-6 * np.nan_to_num(recorded["se"]) + 1e-15
        )
        differs = ~close & ~(table[column].isna() & np.isnan(recorded[column]))
        assert list(table.index[differs]) == (CORRECTED.get(name, []) if column == "se" else []), column


@pytest.mark.parametrize("name", STORED["packed"])
def test_stored_results_still_bootstrap_predict_and_diagnose(name):
    if "own family" in name and sys.version_info[:2] != STORED["python"]:
        pytest.skip("A user's function is stored as code, which belongs to one version of Python.")
    (regression, fit, replicates), expected = map(pickle.loads, STORED["packed"][name]), STORED["expected"][name]
    np.testing.assert_allclose(replicates.summary(), expected["replicates"])
    same = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(same.summary(), expected["summary"])
    again = pms.bootstrap(same, 3, kind="rows", random_seed=0, progressbar=False)
    np.testing.assert_allclose(again.summary(), expected["replicates"], rtol=1e-4, atol=1e-4)
    term = "y" if regression is None else None
    np.testing.assert_allclose(pms.pit(fit, term=term, random_seed=0)[:20], expected["pit"], atol=1e-7)
    assert fit.to_arviz(2, random_seed=0).posterior.sizes["draw"] == 2
    if regression is not None:
        np.testing.assert_allclose(regression.predict(fit, NEW, kind="linear"), expected["prediction"], rtol=1e-6)


def test_a_stored_posterior_predicts():
    regression = pickle.loads(STORED["packed"]["cmp_mean, efficient"][0])
    posterior = az.from_netcdf(STEM.with_suffix(".nc"))
    np.testing.assert_allclose(regression.predict(posterior, NEW), STORED["expected"]["posterior"])


def test_the_identical_chains_of_a_stored_posterior_bring_a_warning():
    fit = pickle.loads(STORED["packed"]["cmp_mean, efficient"][1])
    with pytest.warns(pms.ReliabilityWarning, match="identical"):
        pms.compare_uncertainty(fit, az.from_netcdf(STEM.with_suffix(".nc")))
