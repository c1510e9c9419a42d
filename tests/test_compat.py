"""What we use that PyMC and PyTensor do not document, and that nothing else reaches into them."""

import ast
import re
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_scorematch as pms
from pymc_scorematch import compat
from pymc_scorematch.compat import initial_values, start_at
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.term import Marker
from tests.support import ROOT

UNDOCUMENTED = r"\._|^pymc\.(data|initial_point|logprob\.(abstract|transforms|utils))\.|RNGConsumerOp"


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


def test_draws_minibatches_branches_and_loops_are_recognised():
    x = pt.dvector()
    mixture = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Gamma.dist(2, 1)])
    assert [compat.is_random(each) for each in (pm.Normal.dist(), mixture, x + 1)] == [True, True, False]
    assert [compat.is_minibatch(each) for each in (pm.Minibatch(np.ones(9), batch_size=2), x + 1)] == [True, False]
    assert compat.is_ifelse(pytensor.ifelse(x[0] > 0, x, -x).owner)
    loop = pytensor.scan(lambda value: 2 * value, sequences=x, return_updates=False)
    assert [node.op.info.n_seqs for node in pytensor.graph.traversal.toposort([loop]) if compat.is_scan(node)] == [1]


def test_a_broken_constraint_is_a_node_that_raises():
    logp = pm.logp(pm.Normal.dist(0, pt.as_tensor(-1.0)), 0.0)
    assert isinstance(logp.owner.op, compat.CheckParameterValue)
    with pytest.raises(compat.ParameterValueError):
        logp.eval(mode="FAST_COMPILE")


def test_the_named_rewrites_stabilise_and_leave_a_zero_quotient():
    x = pt.dvector()
    graph = pytensor.graph.FunctionGraph(outputs=[pt.log(pt.sigmoid(x)), 0 / x], clone=True)
    compat.stabiliser(with_shapes=True).rewrite(graph)
    assert hasattr(graph, "shape_feature")
    assert "softplus" in pytensor.dprint(graph.outputs[0], file="str").lower()
    if pytensor.__version__.startswith("2."):
        assert graph.outputs[1].owner.op == pt.true_div


def test_bounds_are_read_from_a_transform():
    assert evaluate(list(map(pt.as_tensor, compat.natural_bounds(pm.Uniform.dist(2, 5))))) == [2, 5]
    assert [compat.natural_bounds(each) for each in (pm.Gamma.dist(2, 1), pm.Beta.dist(2, 2))] == [(0, None), (0, 1)]


def test_a_gaussian_process_is_copied_without_a_warning():
    with pm.Model() as model:
        pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 1)).prior("f", np.arange(3.0)[:, None])
    with pytest.warns(UserWarning, match="GP objects"):
        model.copy()
    with compat.copying(model):
        model.copy()


@pytest.mark.slow
def test_a_step_method_keeps_its_arguments():
    with pm.Model():
        assert compat.step_arguments(pm.Slice([pm.Normal("a")], w=3.0))[1]["w"] == 3


@pytest.mark.slow
def test_no_other_module_imports_a_private_name():
    for path in (ROOT / "pymc_scorematch").rglob("*.py"):
        imports = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        names = [f"{node.module}.{alias.name}" for node in imports for alias in node.names]
        private = [name for name in names if re.search(UNDOCUMENTED, name) and not name.startswith("pymc_scorematch")]
        assert bool(private) == (path.name == "compat.py"), path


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
