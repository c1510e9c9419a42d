"""Every doubt is a finding, which a result keeps."""

import ast
import pickle
import re

import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from pymc_scorematch.errors import gathered, report
from tests.support import ROOT, UNCOMPILED, count_frame, finds

SOURCES = list((ROOT / "pymc_scorematch").rglob("*.py"))


@pytest.mark.slow
def test_a_fit_and_a_posterior_keep_what_was_found_in_the_data_and_in_the_estimate():
    data = count_frame().assign(g=np.arange(300) % 8, x=lambda frame: frame["x"].mask(frame.index == 3))
    with finds("dropped rows"):
        regression = pms.Regression("y ~ x", data, cluster="g", dropna=True)
    with finds("few clusters") as caught:
        fit = pickle.loads(pickle.dumps(regression.fit()))
    assert [finding.kind for finding in fit.findings] == ["dropped rows", "few clusters"]
    assert fit.findings[1].message == str(caught[0].message)
    assert fit.findings[1].message in repr(fit)
    with finds("few clusters"):
        assert regression.sample(50, **UNCOMPILED).posterior.attrs["findings"] == "dropped rows, few clusters"


def test_a_fit_keeps_what_was_found_when_its_term_was_built():
    y = np.maximum(np.random.default_rng(0).normal(1, 1, 500), 0)
    with pm.Model() as model, finds("censored"):
        pms.score_matching("y", pms.TruncatedNormal(pm.Flat("mu"), pm.HalfFlat("sd")), observed=y)
    assert [finding.kind for finding in pms.fit_map(model.copy()).findings] == ["censored"]


def test_a_sound_fit_has_none(case_fit):
    assert case_fit.findings == ()


def test_quiet_findings_reach_no_one_else():
    with gathered() as outer, gathered(quietly=True) as inner:
        report("edge", "On the edge.")
    assert (outer, inner) == ([], [pms.Finding("edge", "On the edge.")])


def test_nothing_warns_but_through_a_finding():
    assert [path.name for path in SOURCES if "warnings.warn(" in path.read_text()] == ["errors.py"]


@pytest.mark.slow
def test_the_manual_lists_just_the_kinds_that_there_are():
    calls = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)]
    firsts = [call.args[0] for call in calls if re.fullmatch(r"report|self\._misfit", ast.unparse(call.func))]
    kinds = {first.value for first in firsts if isinstance(first, ast.Constant)}
    section = (ROOT / "docs" / "warnings.md").read_text().split("\n## ")[1]
    listed = re.findall(r'^\| `"([a-z ]+)"` \|', section, re.MULTILINE)
    assert sorted(listed) == sorted({*kinds, "unclassified"})
