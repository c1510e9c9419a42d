"""The manual's lists are whole. `manual.py` runs its code, and `gallery.py` checks its examples."""

import inspect
import re

import pytest

import pymc_scorematch as pms
from tests import headlines, reference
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


def test_the_headline_figures_are_those_of_the_studies():
    assert (ROOT / "README.md").read_text() == headlines.readme()


def test_each_table_of_a_study_names_its_commit():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    stamps = re.findall(r"\*From `benchmarks/\w+\.py` at commit \w{7}\.\*\n<!-- end -->", pages)
    assert len(stamps) == pages.count("<!-- end -->") > 0


def test_the_index_lists_every_study():
    folder = ROOT / "benchmarks"
    studies = {script.stem for script in folder.glob("*.py") if "harness.publish(" in script.read_text()}
    assert set(re.findall(r"^\| `(\w+)`", (folder / "README.md").read_text(), re.MULTILINE)) == studies
