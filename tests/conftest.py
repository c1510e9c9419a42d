import gc

import matplotlib
import pytest
from hypothesis import settings

import pymc_scorematch as pms
from tests.support import EXPECTED, FORMULA, cmp_model, publications, publications_arrays

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
# Graphs are made of many small objects, which the collector would otherwise visit again and again.
gc.set_threshold(100_000, 20, 20)


@pytest.fixture(scope="session")
def case_model():
    return cmp_model(*publications_arrays(), sd=2.5, names=EXPECTED["publications"]["names"][:-1])


@pytest.fixture(scope="session")
def case_regression():
    return pms.Regression(FORMULA, publications(), family="cmp")


@pytest.fixture(scope="session")
def case_fit(case_regression):
    return case_regression.fit()
