import gc

import matplotlib
import pytensor
import pytest
from hypothesis import settings
from pytensor.link.c.op import ExternalCOp

import pymc_scorematch as pms
from tests.support import EXPECTED, FORMULA, cmp_model, publications, publications_arrays

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
# Graphs are made of many small objects, which the collector would otherwise visit again and again.
gc.set_threshold(100_000, 20, 20)


def read_c_code_once():
    """PyTensor 2 reads and parses a C file for each broadcast in a graph, which is 4% of the tests' time."""
    load, known = ExternalCOp.load_c_code, {}

    def load_c_code(op, files):
        key = type(op), *files
        if key not in known:
            load(op, files)
            known[key] = op.func_codes, op.code_sections
        op.func_codes, op.code_sections = known[key]

    ExternalCOp.load_c_code = load_c_code


if pytensor.__version__.startswith("2."):
    read_c_code_once()

# To keep within its time, `.ci/run` shares out the slow tests of these parts. All others run on both generations.
SHARES = {
    "for_pymc5": (
        *("densities/", "fitting/", "formula/", "losses/", "resampling/", "supports/"),
        "posterior/test_sampling.py",
    ),
    "for_pymc6": (
        *("checks/", "covariance/", "diagnostics/", "effects/", "engine/", "families/", "predictors/"),
        "calibration/",
        "posterior/test_contract.py::test_the_contract_holds_for_the_hardest_kinds",
    ),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for marker, parts in SHARES.items():
            if item.get_closest_marker("slow") and item.nodeid.removeprefix("tests/").startswith(parts):
                item.add_marker(marker)


@pytest.fixture(scope="session")
def case_model():
    return cmp_model(*publications_arrays(), sd=2.5, names=EXPECTED["publications"]["names"][:-1])


@pytest.fixture(scope="session")
def case_regression():
    return pms.Regression(FORMULA, publications(), family="cmp")


@pytest.fixture(scope="session")
def case_fit(case_regression):
    return case_regression.fit()
