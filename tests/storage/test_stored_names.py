import inspect
import pickle
import subprocess
import sys

import pytest

import pymc_scorematch as pms
from pymc_scorematch.stored_names import STORED
from tests.support import ROOT


def test_every_public_class_is_stored_under_the_name_of_the_package():
    classes = [each for each in map(vars(pms).get, pms.__all__) if inspect.isclass(each)]
    for each in [*classes, *STORED.values()]:
        assert pickle.dumps(each, 0).startswith(f"cpymc_scorematch\n{each.__name__}\n".encode())


@pytest.mark.slow
def test_a_module_that_has_gone_is_found_before_the_package_is_imported():
    program = r"import pickle; assert pickle.loads(b'cpymc_scorematch.graphs.marker\nMarker\n.').__name__ == 'Marker'"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True).returncode == 0


def test_a_name_that_was_never_stored_is_missing_as_usual():
    with pytest.raises(AttributeError, match="no attribute 'Poison'"):
        _ = pms.Poison
