"""The README, the manual and the examples run as written."""

import json
import re
import runpy

import matplotlib.pyplot as plt
import pytest

import pymc_scorematch as pms
from tests.support import ROOT


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(sources, name):
    namespace = {}
    for source in sources:
        exec(compile(source, name, "exec"), namespace)
    return namespace


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.slow
def test_the_readme_prints_what_it_shows(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace = run(blocks(ROOT / "README.md", "python"), "README.md")
    assert blocks(ROOT / "README.md", "text")[0] in capsys.readouterr().out
    assert namespace["table"]["sd_ratio"].between(0.9, 1.1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in sorted((ROOT / "docs").glob("*.md")) if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_manual_runs(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    assert run(blocks(page, "python"), page.name)["pms"] is pms


@pytest.mark.slow
def test_the_notebook_is_executed_and_its_code_runs(monkeypatch):
    cells = [
        cell
        for cell in json.loads((ROOT / "docs" / "case-study.ipynb").read_text())["cells"]
        if cell["cell_type"] == "code"
    ]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    monkeypatch.chdir(ROOT / "docs")
    assert run(["".join(cell["source"]) for cell in cells], "case-study.ipynb")["fit"].at_bound == ()


@pytest.mark.filterwarnings("ignore::pymc_scorematch.ApproximationWarning")
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
@pytest.mark.slow
def test_the_examples_run(script, capsys, tmp_path):
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\bse\b", capsys.readouterr().out)
    if script.stem == "doctoral_publications":
        assert {path.name for path in tmp_path.iterdir()} == {"uncertainty.png", "diagnostics.png"}


def test_the_reference_lists_exactly_the_public_names():
    assert sorted(re.findall(r"\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text())) == sorted(pms.__all__)
