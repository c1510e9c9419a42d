"""Derivatives in the forms that losses and fits need."""

import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import SCAN_BENDS_WRONGLY
from pymc_scorematch.graphs.structure import readers


def _passes_a_loops_gradient(cost: TensorVariable, wrt: TensorVariable) -> bool:
    nodes = (variable.owner for variable in readers([cost], [wrt]) - {wrt})
    return any(type(node.op).__name__ == "Scan" and node.op.info.n_mit_mot for node in nodes)


def gradient(cost: TensorVariable, wrt: TensorVariable) -> TensorVariable:
    """Return the gradient of the sum of `cost`, which is zero where `cost` ignores `wrt`."""
    if SCAN_BENDS_WRONGLY and _passes_a_loops_gradient(cost, wrt):
        raise NotImplementedError(
            "Under PyMC 5, PyTensor gives wrong second derivatives through scan, and this density needs them. "
            "Write the loop in Python, or use PyMC 6."
        )
    return pt.grad(cost.sum(), wrt, disconnected_inputs="ignore", return_disconnected="zero")


def directional(output: TensorVariable, wrt: TensorVariable, direction: TensorVariable) -> TensorVariable:
    """Return the Jacobian of `output` times `direction`.

    The gradient of ``v . output`` is linear in v, so differentiating it in v gives every row's
    derivative in one pass, and asks nothing of an operation but its ordinary gradient.
    """
    weights = output.type()
    pulled = gradient(weights * output, wrt)
    pushed = gradient(pulled * direction, weights)
    return graph_replace(pushed, {weights: pt.zeros_like(output)}, strict=False)


def own_derivative(values: TensorVariable, y: TensorVariable) -> TensorVariable:
    """Return each entry's derivative in the matching entry of y, given that rows do not mix."""
    if y.ndim == 1:
        return gradient(values, y)
    return pt.stack([gradient(values[:, j], y)[:, j] for j in range(y.type.shape[1])], axis=1)
