"""Batch graphs, and differentiate batched operations, knowing that all members of a batch have one shape.

PyTensor gives each member a shape of its own. What is built from a shape, such as the mask of a triangular matrix, then
becomes a loop over the batch. And to infer each such shape it rewrites a copy of the whole graph beneath, so the time
grows with the square of a graph's size. The values here are the same as PyTensor's.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable, ancestors
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.shape import Shape

from pymc_scorematch.symbolic.structure import on_inputs, rebuild, substitute


def _put_back(graphs: Sequence[Variable], stand_ins: Sequence[Variable], own: Sequence[Variable]) -> list[Any]:
    return substitute(graphs, {new: old for new, old in zip(stand_ins, own, strict=True) if new is not old})


def _batched(node: Apply, inputs: list[Any]) -> list[Variable]:
    added = [getattr(new, "ndim", 0) - getattr(old, "ndim", 0) for new, old in zip(inputs, node.inputs, strict=True)]
    if not any(added):
        return on_inputs(node, inputs, strict=True)
    if isinstance(node.op, Shape):
        return [pt.as_tensor([inputs[0].shape[axis] for axis in range(added[0], inputs[0].ndim)], dtype="int64")]
    # Stand-ins hide the graph beneath.
    given = [each.type() if isinstance(each, TensorVariable) and each.owner else each for each in inputs]
    singles = [old.type() if more else new for old, new, more in zip(node.inputs, given, added, strict=True)]
    batches = {single: new for single, new in zip(singles, given, strict=True) if single is not new}
    return _put_back(vectorize_graph(on_inputs(node, singles, strict=True), batches), given, inputs)


def _vectorised(graphs: Sequence[Variable], batches: Mapping[Variable, Variable]) -> list[Any]:
    """Return graphs of batches in the place of some inputs. One that reads only their shapes gains no axis."""
    return rebuild(graphs, _batched, batches)


def for_each(graph: TensorVariable, single: TensorVariable, batch: TensorVariable) -> TensorVariable:
    """Return a graph's values along a new first axis, with each member of `batch` in the place of the input `single`.

    What does not read that input stays the object that it is, since it may be a model's variable.
    """
    (values,) = _vectorised([graph], {single: batch})
    return values if values.ndim > graph.ndim else pt.broadcast_to(values, (batch.shape[0], *values.shape))


class _ByMember(Op):
    """Takes the place of a batched node while a graph is differentiated, and batches the gradient of one member."""

    def __init__(self, node: Apply) -> None:
        self._node, self._axes = node, node.op.batch_ndim(node)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [each.type() for each in self._node.outputs])

    def perform(self, *_: Any) -> None:
        raise NotImplementedError("The node itself is put back before anything runs.")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return self._node.op.connection_pattern(self._node)

    def _member(self, batch: Any) -> Variable:
        is_tensor = isinstance(batch, TensorVariable)
        return pt.tensor(dtype=batch.dtype, shape=batch.type.shape[self._axes :]) if is_tensor else batch

    def _shaped_like(self, slope: Any, batch: Any) -> Variable:
        """Sum a gradient over the members that share one value of an input."""
        if not isinstance(slope, TensorVariable):
            return slope
        slope = slope if slope.ndim == batch.ndim else pt.fill(batch, slope)
        shared = [axis for axis in range(self._axes) if batch.broadcastable[axis] and not slope.broadcastable[axis]]
        return slope.sum(axis=shared, keepdims=True) if shared else slope

    def pullback(self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]) -> list[Any]:
        op, given, weights = self._node.op.core_op, list(map(self._member, inputs)), list(map(self._member, cotangents))
        results = op.make_node(*given).outputs
        slopes = (op.pullback if hasattr(op, "pullback") else op.L_op)(given, results, weights)
        batches = dict(zip([*given, *results, *weights], [*inputs, *outputs, *cotangents], strict=True))
        return list(map(self._shaped_like, _vectorised(slopes, batches), inputs))

    L_op = pullback  # Its name in PyTensor 2.


def _by_member(node: Apply, inputs: list[Any]) -> list[Variable]:
    if isinstance(node.op, Blockwise) and node.op.batch_ndim(node):
        return _ByMember(node).make_node(*inputs).outputs
    return on_inputs(node, inputs, strict=True)


def grad(cost: TensorVariable, wrt: TensorVariable) -> TensorVariable:
    """Return the gradient of a scalar, which is zero where that ignores `wrt`."""
    own = [cost, *ancestors([cost], [wrt])]
    marked = rebuild(own, _by_member, {wrt: wrt})
    slope = pt.grad(marked[0], wrt, disconnected_inputs="ignore", return_disconnected="zero")
    return _put_back([slope], marked, own)[0]
