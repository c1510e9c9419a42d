"""Evaluate a log density at many points in one pass through its graph."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_scorematch.symbolic.program import Program, with_lazy_branches
from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import on_inputs, rebuild


def _without_check(node: Apply, inputs: list[Any]) -> list[Variable]:
    """Give NaN where a parameter is invalid, since an error would take the other points with it."""
    if not isinstance(node.op, CheckParameterValue):
        return on_inputs(node, inputs, strict=True)
    value, *conditions = inputs
    return [pt.switch(pt.all(conditions), value, np.nan).astype(value.dtype)]


def at_many_points(
    vector: TensorVariable, scalar: TensorVariable, trials: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from rows of values of `vector` to the values of `scalar`, which are NaN where it has none.

    PyTensor cannot give every operation a further axis, and some graphs fail only when they run. So the batched graph
    must first agree with the plain one at the points `trials`. If it does not, the points are taken one by one.
    """
    (scalar,) = with_lazy_branches(stabilised(rebuild([scalar], _without_check)), [vector])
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
