"""Models, densities, supports, losses and families that earlier releases pickled open by `pickle.loads`, and work."""

import pickle
import sys

import numpy as np
import pytest

import pymc_scorematch as pms
from tests.data import storing
from tests.data.format_2 import plain as release_0_2
from tests.data.release_0_3 import store as release_0_3
from tests.storage.rules import moved
from tests.support import DATA, UNCOMPILED

STORED = {"0.2.0": release_0_2.load(), "0.3.0": storing.load(DATA / "release_0_3")}
PLAIN = {"0.2.0": release_0_2.PLAIN, "0.3.0": release_0_3.PLAIN}


def loaded(release, name):
    if storing.holds_code(name) and sys.version_info[:2] != STORED[release]["python"]:
        pytest.skip("A function is stored as code, which belongs to one version of Python.")
    return pickle.loads(STORED[release]["plain"][name]["packed"])


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in PLAIN for name in PLAIN[release]])
@pytest.mark.filterwarnings("ignore:.*(rests in effect|leverage)")  # A few of the stored gamma rows weigh much.
@pytest.mark.slow
def test_a_plain_pickle_gives_the_same_values_and_the_same_fit(release, name):
    expected = STORED[release]["plain"][name]
    _, use = PLAIN[release][name]
    values, fit = use(loaded(release, name))
    for found, stored in zip(values, expected["values"], strict=True):
        np.testing.assert_allclose(found, stored, rtol=1e-9, atol=1e-12, equal_nan=False)
    if expected["recorded"] is not None:
        assert moved(fit.summary(), expected["recorded"]) == ([], [])


@pytest.mark.parametrize("release", STORED)
@pytest.mark.slow
def test_a_calibrated_model_is_still_sampled_with_its_calibration(release):
    model = loaded(release, "model, calibrated")
    table = pms.compare_uncertainty(pms.fit_map(model), pms.sample(500, model=model, **UNCOMPILED))
    np.testing.assert_allclose(table["sd_ratio"], 1, atol=0.15)
