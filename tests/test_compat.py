"""The three things in use that PyMC and PyTensor do not document, and that nothing else reaches into them."""

import ast
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_scorematch as pms
from pymc_scorematch.compat import initial_values, start_at
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.term import Marker
from tests.support import ROOT


def test_the_graphs_of_the_initial_point_give_pymcs_own():
    with pm.Model() as model:
        pm.Normal("b", pm.Gamma("a", 6, 2), 1, shape=2)
        pm.Beta("c", 1, 1, initval=0.2)
    graphs = initial_values(model.free_RVs, model.rvs_to_transforms, model.rvs_to_initial_values, True)
    for ours, theirs in zip(evaluate(graphs), model.initial_point().values(), strict=True):
        np.testing.assert_allclose(ours, theirs)


def test_a_term_is_still_a_term_over_many_draws():
    with pm.Model():
        a = pm.Normal("a")
        potential = pms.score_matching("y", pms.Poisson(a), observed=[1, 2, 4])
    many = vectorize_graph(potential, {a: pt.dvector()})
    assert many.ndim == 2
    assert isinstance(many.owner.op, Marker)


def test_pymc_copies_a_model_with_our_starts_and_none_with_its_own():
    with pm.Model() as model:
        a = pm.Normal("a")
    start_at(model, {"a": 3.0})
    assert (model.initial_point()["a"], model.copy().initial_point()["a"]) == (3, 0)
    with pm.Model() as model:
        a = pm.Normal("a")
    model.set_initval(a, 3.0)
    with pytest.raises(NotImplementedError):
        model.copy()


def test_no_other_module_imports_a_private_name():
    for path in (ROOT / "pymc_scorematch").rglob("*.py"):
        imports = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        names = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
        private = [name for name in names if "._" in name and not name.startswith("pymc_scorematch")]
        assert private == (["pytensor.graph.replace._vectorize_node"] if path.name == "compat.py" else []), path


SAME_GRAPHS = """
import pymc as pm, pytensor
from pymc.pytensorf import rewrite_pregrad

def graph():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a") ** 2, observed=[0, 1])
    return pytensor.dprint(rewrite_pregrad(model.logp()), file="str", id_type="")

before = graph()
import pymc_scorematch
assert graph() == before
"""


@pytest.mark.slow
def test_importing_the_package_changes_no_other_models_graph():
    assert subprocess.run([sys.executable, "-c", SAME_GRAPHS], cwd=ROOT, capture_output=True).returncode == 0
