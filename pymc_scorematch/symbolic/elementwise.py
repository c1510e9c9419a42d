"""Split a graph into a top that works element by element, and the tensors that feed it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_scorematch.symbolic.structure import is_fill, rebuild


def _passes_on(node: Apply) -> Variable | None:
    """Return the input that a node only broadcasts, which NumPy does unasked."""
    if is_fill(node):
        return node.inputs[1]
    if isinstance(node.op, DimShuffle):
        axes = node.inputs[0].ndim
        return (
            node.inputs[0]
            if list(node.op.new_order) == ["x"] * (node.outputs[0].ndim - axes) + [*range(axes)]
            else None
        )
    return node.inputs[0] if isinstance(node.op, SpecifyShape) else None


def _feeds(variable: Variable) -> list[Variable]:
    """Return what an elementwise node reads, and nothing for any other variable."""
    node = variable.owner
    if node is None:
        return []
    if (same := _passes_on(node)) is not None:
        return [same]
    works_by_element = isinstance(node.op, Elemwise | CheckParameterValue) or getattr(node.op, "elementwise", False)
    return list(node.inputs) if works_by_element else []


def _is_number(variable: Variable) -> bool:
    return isinstance(variable, Constant) and np.size(variable.data) == 1


@dataclass(frozen=True)
class Split:
    """`tops` are the outputs as graphs of the vectors `inputs`, which stand for the tensors `leaves`."""

    leaves: list[TensorVariable]
    inputs: list[TensorVariable]
    tops: list[TensorVariable]

    def on(self, vectors: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return the tops as graphs of other vectors, which may have length 1."""
        swaps = dict(zip(self.inputs, vectors, strict=True))
        return rebuild(self.tops, lambda node, inputs: node.op.make_node(*inputs).outputs, swaps)


def split(outputs: Sequence[TensorVariable]) -> Split:
    """Split graphs below their elementwise tops. Equal subgraphs become one leaf."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    MergeOptimizer().rewrite(graph)
    reached = dict.fromkeys(walk(graph.outputs, _feeds))
    new = {v: pt.constant(np.reshape(v.data, 1), dtype=v.dtype) for v in reached if _is_number(v)}
    inputs = {v: pt.vector(dtype=v.dtype) for v in reached if not _feeds(v) and v not in new}
    new |= inputs
    for node in toposort(graph.outputs, blockers=list(new)):
        if any(output in reached for output in node.outputs):
            new.update(zip(node.outputs, _on_vectors(node, new), strict=True))
    return Split(list(inputs), list(inputs.values()), [new[output] for output in graph.outputs])


def _on_vectors(node: Apply, new: dict[Variable, TensorVariable]) -> list[Variable]:
    if (same := _passes_on(node)) is not None:
        return [new[same]]
    inputs = [new[variable] for variable in node.inputs]
    if isinstance(node.op, CheckParameterValue):
        for condition in inputs[1:]:
            inputs[0] = pt.switch(condition, inputs[0], np.nan)
        return inputs[:1]
    return node.op.make_node(*(inputs if isinstance(node.op, Elemwise) else pt.broadcast_arrays(*inputs))).outputs
