"""What releases 0.2.0 and 0.3.0 stored opens whole, and their models still give the estimates that they recorded."""

import pickle
import sys

import arviz as az
import numpy as np
import pytest

import pymc_scorematch as pms
from pymc_scorematch.predictors import completion
from tests.data import storing
from tests.data.format_2 import store as release_0_2
from tests.data.release_0_3 import store as release_0_3
from tests.storage.rules import ESTIMATE_MOVE, SE_MOVE, assert_as_stored, assert_same_replicates, moved
from tests.support import DATA, finds

RELEASES = {"0.2.0": release_0_2, "0.3.0": release_0_3}
FOLDERS = {"0.2.0": DATA / "format_2", "0.3.0": DATA / "release_0_3"}
STORED = {release: storing.load(folder) for release, folder in FOLDERS.items()}
CASES = [(release, name) for release, stored in STORED.items() for name in stored["packed"]]
# With this scope a model's tests run one after the other, while its derivatives are still cached.
EACH_CASE = pytest.mark.parametrize(("release", "name"), CASES, scope="module")
# The standard errors that a release had wrong by more than the rule allows.
CORRECTED = {
    # It left the dispersion out of the jackknife over groups.
    ("0.2.0", "groups, dispersion"): ["beta[x]", "gamma[Intercept]", "gamma[x]"],
}

# Many of these models suit their data badly, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def draws_of_0_3(name, monkeypatch):
    """Draw missing items as 0.3.0 did. Its few draws had an error of their own, which more of them would remove."""
    if name == "missing, sampled":
        monkeypatch.setattr(completion, "SHARED", 0)


def unpacked(release, name):
    """Return a stored regression, its fit and its bootstrap."""
    holds_code = "own family" in name or name in release_0_3.OWN_MODELS
    if holds_code and sys.version_info[:2] != STORED[release]["python"]:
        pytest.skip("A user's function is stored as code, which belongs to one version of Python.")
    return [pickle.loads(packed) for packed in STORED[release]["packed"][name]]


def stored_posterior(release):
    return az.from_netcdf(storing.stem(FOLDERS[release]).with_suffix(".nc"))


def test_every_model_was_stored_and_every_correction_names_one():
    assert [(release, name) for release, module in RELEASES.items() for name in module.MODELS] == CASES
    assert set(CORRECTED) <= set(CASES)


@EACH_CASE
@pytest.mark.slow
@pytest.mark.usefixtures("draws_of_0_3")
def test_estimates_and_standard_errors_are_those_recorded(release, name):
    _, fit = RELEASES[release].MODELS[name]()
    estimates, errors = moved(fit.summary(), STORED[release]["recorded"][name])
    assert estimates == []
    assert errors == CORRECTED.get((release, name), [])


@EACH_CASE
@pytest.mark.slow
@pytest.mark.usefixtures("draws_of_0_3")
def test_stored_results_still_bootstrap_predict_and_diagnose(release, name):
    regression, fit, replicates = unpacked(release, name)
    expected = STORED[release]["expected"][name]
    assert_as_stored(replicates.summary(), expected["replicates"])
    same = pickle.loads(pickle.dumps(fit))
    assert_as_stored(same.summary(), expected["summary"])
    assert_same_replicates(pms.bootstrap(same, 3, kind="rows", **storing.QUIET), replicates)
    assert fit.to_arviz(2, random_seed=0).posterior.sizes["draw"] == 2
    if expected["pit"] is not None:
        np.testing.assert_allclose(storing.first_pits(regression, fit), expected["pit"], atol=1e-7)
    if regression is not None:
        prediction = regression.predict(fit, RELEASES[release].NEW, kind="linear")
        np.testing.assert_allclose(prediction, expected["prediction"], rtol=1e-6)


@pytest.mark.slow
def test_a_stored_fit_with_drawn_items_bootstraps_with_more_draws():
    _, fit, stored = unpacked("0.3.0", "missing, sampled")
    again = pms.bootstrap(fit, 3, kind="rows", **storing.QUIET)
    # The seed resamples the same rows, so only the error of the few draws parts the replicates.
    for name, values in stored.replicates.items():
        assert (np.abs(again.replicates[name] - values).to_numpy() <= np.asarray(fit.se[name])).all()


@pytest.mark.parametrize(("release", "name"), [("0.2.0", "cmp_mean, efficient"), ("0.3.0", "moves, counts")])
def test_a_stored_posterior_predicts(release, name):
    regression, _, _ = unpacked(release, name)
    prediction = regression.predict(stored_posterior(release), RELEASES[release].NEW)
    np.testing.assert_allclose(prediction, STORED[release]["expected"]["posterior"])


def test_the_identical_chains_of_a_stored_posterior_bring_a_warning():
    _, fit, _ = unpacked("0.2.0", "cmp_mean, efficient")
    with finds("identical chains"):
        pms.compare_uncertainty(fit, stored_posterior("0.2.0"))


def test_a_stored_comparison_of_networks_keeps_its_numbers():
    expected = STORED["0.3.0"]["comparison"]
    test = pickle.loads(expected["packed"])
    assert (test.statistic, test.df, test.p_value) == (expected["statistic"], expected["df"], expected["p_value"])
    assert test.edges.to_dict("list") == expected["edges"]
    assert "999 permutations" in repr(test)


def test_a_stored_fit_compares_its_networks_as_it_did():
    stored = pickle.loads(STORED["0.3.0"]["comparison"]["packed"])
    regression, fit, _ = unpacked("0.3.0", "two networks")
    again = regression.compare_networks(fit, permutations=stored.permutations, random_seed=0)
    assert again.df == stored.df
    # The root of a pair's statistic is an estimate over its standard error.
    roots = [np.sqrt(test.edges["statistic"]) for test in (again, stored)]
    np.testing.assert_allclose(*roots, rtol=SE_MOVE, atol=ESTIMATE_MOVE)
    np.testing.assert_allclose(np.sqrt(again.statistic), np.sqrt(stored.statistic), rtol=SE_MOVE)
    # A release may draw other permutations from the same seed.
    error = np.sqrt(2 * stored.p_value * (1 - stored.p_value) / stored.permutations)
    assert abs(again.p_value - stored.p_value) < 4 * error
