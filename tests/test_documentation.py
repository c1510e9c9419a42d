"""The README, the manual and the examples run as written."""

import re
import runpy

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import ROOT

EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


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


def numbers(text):
    """Return the unsigned numbers in a text, as they are written but for commas between thousands."""
    return [number.replace(",", "") for number in re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?", text)]


def rounds_to(printed, quoted):
    decimals = len(quoted.partition(".")[2])
    return abs(float(printed) - float(quoted)) <= 0.501 * 10**-decimals


@pytest.mark.slow
@pytest.mark.skipif(not pm.__version__.startswith("5."), reason="`make docs` runs the examples on PyMC 6")
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_an_example_draws_a_picture_and_prints_the_numbers_in_its_answer(script, capsys, tmp_path):
    runpy.run_path(str(script), run_name="__main__")
    printed = numbers(capsys.readouterr().out)
    _, answer = script.read_text(encoding="utf-8").split("\n# Answer\n")
    quoted = numbers(answer.replace("95%", ""))
    assert quoted
    assert [number for number in quoted if not any(rounds_to(value, number) for value in printed)] == []
    assert list(tmp_path.glob("*.png"))


def test_the_gallery_lists_every_example():
    index = (ROOT / "docs" / "gallery" / "index.md").read_text()
    assert sorted(re.findall(r"\]\(examples/(\w+)\.rst\)", index)) == sorted(script.stem for script in EXAMPLES)


def test_the_reference_lists_exactly_the_public_names():
    assert sorted(re.findall(r"\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.rst").read_text())) == sorted(pms.__all__)
