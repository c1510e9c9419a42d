"""Batches and their gradients, against PyTensor's own."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_scorematch.symbolic.batches import for_each, grad
from pymc_scorematch.symbolic.program import Program

OPERATIONS = {
    "triangular solve": lambda a, b: pt.linalg.solve_triangular(pt.linalg.cholesky(a), b, lower=True, b_ndim=1),
    "solve": lambda a, b: pt.linalg.solve(a, b, b_ndim=1),
    "inverse": lambda a, b: (pt.linalg.inv(a) @ b[..., None])[..., 0],
    "determinant": lambda a, b: pt.linalg.det(a)[..., None] * b,
}
# The batch shapes of a matrix and a vector.
SHAPES = {"one matrix": ((), (4,)), "one vector": ((4,), ()), "crossed": ((2, 1), (4,))}


@pytest.mark.parametrize("shapes", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_two_derivatives_of_a_batched_operation_are_those_by_differences(operation, shapes):
    rng, theta = np.random.default_rng(0), pt.tensor(shape=(3,), dtype="float64")
    root = rng.normal(size=(*shapes[0], 3, 3)) * theta
    cost = pt.sin(operation(root @ root.mT + np.eye(3), rng.normal(size=(*shapes[1], 3)) + theta)).sum()
    direction, at, step = rng.normal(size=3), np.array([0.3, -0.5, 0.4]), 1e-6
    slope = (grad(cost, theta) * direction).sum()
    program = Program([[theta]], [cost, slope, (grad(slope, theta) * direction).sum()])
    differences = (np.array(program(at + step * direction)) - program(at - step * direction)) / (2 * step)
    np.testing.assert_allclose(program(at)[1:], differences[:2], rtol=1e-6)


def test_what_reads_only_a_shape_is_worked_out_once_for_a_batch():
    single, batch = pt.dmatrix(), pt.dtensor3()
    graph = pt.tril(single).reshape((single.shape[1], -1)) + pt.arange(single.shape[0])
    own = for_each(graph, single, batch)
    values = np.random.default_rng(0).normal(size=(4, 2, 3))
    np.testing.assert_array_equal(*Program([[batch]], [own, vectorize_graph(graph, {single: batch})])(values))
    assert not any(isinstance(node.op, Blockwise) for node in toposort([own]))


@pytest.mark.parametrize("graph_of", [lambda x: pt.arange(x.shape[0]), lambda x: pt.arange(3)], ids=["shape", "none"])
def test_a_graph_that_ignores_the_values_has_a_row_for_each_member(graph_of):
    single, batch = pt.dvector(), pt.dmatrix()
    (values,) = Program([[batch]], [for_each(graph_of(single), single, batch)])(np.ones((2, 3)))
    np.testing.assert_array_equal(values, [[0, 1, 2], [0, 1, 2]])
