"""Evaluate a log density at many points in one pass through its graph."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.rewriting import stabilised


def _without_checks(graph: TensorVariable) -> TensorVariable:
    """Give NaN where a parameter is invalid, since an error would take the other points with it."""
    new: dict[Variable, Variable] = {}
    for node in toposort([graph]):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, CheckParameterValue):
            new[node.outputs[0]] = pt.switch(pt.all(inputs[1:]), inputs[0], np.nan).astype(inputs[0].dtype)
        elif inputs != node.inputs:
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return new.get(graph, graph)


def at_many_points(
    vector: TensorVariable, scalar: TensorVariable, trials: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from rows of values of `vector` to the values of `scalar`, which are NaN where it has none.

    PyTensor cannot give every operation a further axis, and some graphs fail only when they run. So the batched graph
    must first agree with the plain one at the points `trials`. If it does not, the points are taken one by one.
    """
    (scalar,) = stabilised([_without_checks(scalar)])
    plain, rows = Program([[vector]], [scalar]), pt.matrix(dtype=vector.dtype, shape=(None, *vector.type.shape))

    def one_by_one(points: np.ndarray) -> np.ndarray:
        values = np.full(len(points), np.nan)
        for index, point in enumerate(points):
            with suppress(np.linalg.LinAlgError):
                (values[index],) = plain(point)
        return values

    def together(points: np.ndarray) -> np.ndarray:
        try:
            return batched(points)[0]
        except np.linalg.LinAlgError:
            return one_by_one(points)

    with suppress(NotImplementedError, TypeError, ValueError, AttributeError, IndexError):
        batched = Program([[rows]], [vectorize_graph(scalar, {vector: rows})])
        if np.allclose(together(trials), one_by_one(trials), rtol=1e-11, atol=1e-6):
            return together
    return one_by_one
