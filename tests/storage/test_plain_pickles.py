"""Models, densities, supports, losses and families that release 0.3.0 pickled open by `pickle.loads`, and still work.

Such a pickle names each class by its module, and no reader of ours stands between. So those names must stay importable.
"""

import pickle
import sys

import numpy as np
import pytest

from tests.data import storing
from tests.data.release_0_3.store import PLAIN, holds_code
from tests.storage.rules import moved
from tests.support import DATA

STORED = storing.load(DATA / "release_0_3")


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.slow
def test_a_plain_pickle_gives_the_same_values_and_the_same_fit(name):
    if holds_code(name) and sys.version_info[:2] != STORED["python"]:
        pytest.skip("A function is stored as code, which belongs to one version of Python.")
    expected = STORED["plain"][name]
    _, use = PLAIN[name]
    values, fit = use(pickle.loads(expected["packed"]))
    for found, stored in zip(values, expected["values"], strict=True):
        np.testing.assert_allclose(found, stored, rtol=1e-9, atol=1e-12, equal_nan=False)
    if expected["recorded"] is not None:
        assert moved(fit.summary(), expected["recorded"]) == ([], [])
