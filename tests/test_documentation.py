"""The manual's lists are whole. `manual.py` runs its code, and `gallery.py` checks its examples."""

import inspect
import re

import pytest

import pymc_scorematch as pms
from tests import reference
from tests.gallery import EXAMPLES, faults
from tests.support import ROOT

SCRIPT = 'figure.savefig("a.png")\n# Answer\n# It is 0.42, of 1,200 rows.\n'
PAGE = """\
.. image-sg:: a.png

.. rst-class:: sphx-glr-script-out

 .. code-block:: none

    mean 0.4249

    rows 1200

It is 0.42, of 1,200 rows.
"""


def test_an_answer_is_held_to_what_its_script_printed():
    assert list(faults(SCRIPT, PAGE)) == []
    assert list(faults(SCRIPT, PAGE.replace("0.4249", "0.43"))) == ["quotes 0.42, which it does not print"]
    assert list(faults("", "")) == ["has no answer with a number in it", "draws and saves no picture"]


def test_the_gallery_lists_every_example():
    index = (ROOT / "docs" / "gallery" / "index.md").read_text()
    assert sorted(re.findall(r"\]\(examples/(\w+)\.rst\)", index)) == sorted(script.stem for script in EXAMPLES)


def test_the_reference_lists_exactly_the_public_names():
    assert sorted(re.findall(r"\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text())) == sorted(pms.__all__)


@pytest.mark.parametrize("name", reference.ENTRIES)
def test_an_entry_of_the_reference_is_whole(name):
    assert reference.described_parameters(name) == reference.parameters(name)
    assert ">>>" in (reference.section(name, "Examples") or "")
    if not inspect.isclass(reference.ENTRIES[name]):
        assert reference.section(name, "Returns")
