"""A node that attaches a note, and the tensors that the note speaks of, to a value.

PyMC copies and edits models node by node, so those tensors follow every such change. Compiling drops the node.
"""

from collections.abc import Sequence
from typing import Any

from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless


class Marker(Op):
    """Passes on its first input."""

    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, note: Any) -> None:
        self.note = note

    def make_node(self, value: Variable, *others: Variable) -> Apply:
        return Apply(self, [value, *others], [value.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = inputs[0]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return arguments[-1][:1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    L_op = pullback  # Its name in PyTensor 2.


_vectorize_node.register(Marker, lambda op, node, *inputs: op.make_node(*inputs))


@register_canonicalize("fast_compile")
@register_useless("fast_compile")
@node_rewriter([Marker])
def local_drop_scorematch_marker(fgraph: Any, node: Apply) -> list[Variable]:
    return node.inputs[:1]
