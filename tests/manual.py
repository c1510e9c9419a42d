"""The code in the README, the manual and the docstrings runs as written.

`make manual` runs this file, and `make test` does not.
"""

import doctest
import inspect
import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.reference import ENTRIES
from tests.support import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page):
    namespace = {}
    for source in blocks(page, "python"):
        exec(compile(source, page.name, "exec"), namespace)
    return namespace


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_the_readme_prints_what_it_shows(capsys):
    table = run(ROOT / "README.md")["table"]
    posterior, contrast = blocks(ROOT / "README.md", "text")
    shown = pd.read_csv(io.StringIO(posterior), sep=r"\s+")
    # The tolerance is the rounding, and for the posterior a few Monte Carlo errors too.
    assert np.allclose(table[shown.columns], shown, rtol=0, atol=[0.005, 0.005, 0.03, 0.03])
    assert " ".join(contrast.split()) in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "page",
    [page for page in sorted((ROOT / "docs").glob("*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_manual_runs(page):
    assert run(page)["pms"] is pms


# A method that several classes inherit is run once.
DOCSTRINGS = {inspect.getdoc(entry): name for name, entry in reversed(ENTRIES.items())}


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=DOCSTRINGS.values())
def test_an_example_of_the_reference_prints_what_it_shows(docstring):
    imported = {"np": np, "pd": pd, "pm": pm, "pms": pms, "pt": pt}
    test = doctest.DocTestParser().get_doctest(docstring, imported, DOCSTRINGS[docstring], None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(test)
    assert attempted and not failed
