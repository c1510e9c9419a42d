"""Run PyTensor graphs with NumPy, in stages and without compiling.

Compiling a loss and its derivatives takes seconds, and a whole fit takes milliseconds. A fit also
changes its inputs at different rates (the data once, the parameters each step, the directions of
a Jacobian in batches), and `pytensor.function` would redo all of the work every time.

A program runs a graph as it stands. Pass a user's graph through `rewriting.stabilised` first.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, Variable, ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_scorematch.symbolic.operations import batched, implementation, scanned
from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import (
    is_fill,
    is_ifelse,
    labelled_like,
    on_inputs,
    placeholder,
    rebuild,
    substitute,
    unlabelled,
)
from pymc_scorematch.symbolic.tape import Arithmetic, Tape


class Program(Tape):
    """A graph as a curried function: ``program(*first)(*second)`` gives the list of outputs.

    Each call does the work that its inputs allow, and keeps only what later calls need. Equal nodes
    run once. Shared variables that are not listed as inputs are read when the program is built.

    Parameters
    ----------
    stages
        The inputs of each successive call.
    outputs
        What the last call returns.
    elementwise
        A promise that the graph is elementwise, so that broadcasts can be left to NumPy. Outputs may
        then be smaller than their types say.
    """

    def __init__(
        self, stages: Sequence[Sequence[Variable]], outputs: Sequence[Variable], *, elementwise: bool = False
    ) -> None:
        super().__init__([len(group) for group in stages])
        slots = dict(zip(chain(*stages), chain(*self.inputs), strict=True))
        outputs = with_lazy_branches(outputs, list(slots))
        arithmetic, written = Arithmetic(self), dict[Any, int]()

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = self.constant(_value_of(variable))
            return slots[variable]

        with np.errstate(all="ignore"):
            for node in toposort(outputs, blockers=list(slots)):
                sources = tuple(map(slot, node.inputs))
                if (whole := written.get((node.op, sources))) is None:
                    whole = sources[1] if elementwise and is_fill(node) else arithmetic.write(node, sources)
                    whole = self.apply(_function_of(node), *sources) if whole is None else whole
                    written[node.op, sources] = whole
                for index, variable in enumerate(node.outputs):
                    slots.setdefault(variable, self.apply(_item(index), whole) if node.outputs[1:] else whole)
        self.close([slot(variable) for variable in outputs])


_item = cache(itemgetter)


class _Branches(Op):
    """An `ifelse` that holds its two branches as graphs of `inputs`, and runs only the one that is taken.

    The other may have no value, as a guarded index has none. Its gradient is such a node too, and PyTensor batches it
    by a loop, so neither runs the other branch. The gradient and the batches of PyTensor's own `ifelse` would.
    """

    def __init__(self, inputs: list[Variable], branches: list[list[Variable]], types: list[Any]) -> None:
        self._inputs, self._branches, self._types = inputs, branches, types
        self._programs: dict[int, Program] = {}

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [kind() for kind in self._types])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        if (taken := 0 if inputs[0] else 1) not in self._programs:
            self._programs[taken] = Program([self._inputs], self._branches[taken])
        for cell, value in zip(storage, self._programs[taken](*inputs[1:]), strict=True):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index > 0 and _is_float(v)] * len(self._types) for index, v in enumerate(node.inputs)]

    def pullback(self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]) -> list[Any]:
        weights = {i: v.type() for i, v in enumerate(cotangents) if not isinstance(v.type, DisconnectedType)}
        wrt = [variable for variable in self._inputs if _is_float(variable)]
        costs = [pt.add(*((weight * branch[i]).sum() for i, weight in weights.items())) for branch in self._branches]
        slopes = [pt.grad(cost, wrt, disconnected_inputs="ignore") for cost in costs]
        slopes = [[pt.cast(slope, v.dtype) for slope, v in zip(each, wrt, strict=True)] for each in slopes]
        pulled = _Branches([*self._inputs, *weights.values()], slopes, [variable.type for variable in wrt])
        found = iter(pulled.make_node(*inputs, *(cotangents[i] for i in weights)).outputs)
        return [next(found) if index and _is_float(v) else DisconnectedType()() for index, v in enumerate(inputs)]

    L_op = pullback  # Its name in PyTensor 2.


def _is_float(variable: Variable) -> bool:
    return getattr(variable, "dtype", "").startswith("float")


def _as_branches(keep: Sequence[Variable], node: Apply, inputs: list[Any]) -> list[Variable]:
    if not is_ifelse(node):
        return on_inputs(node, inputs)
    count = len(node.outputs)
    condition, first, second = (
        set(ancestors(part, keep)) for part in (inputs[:1], inputs[1 : 1 + count], inputs[1 + count :])
    )
    # What is needed whichever branch is taken stays outside, and so is worked out once.
    outside = {v for v in condition | (first & second) | set(keep) if not isinstance(v, Constant)}
    reached = ancestors(inputs[1:], outside)
    read = {v: v.type() for v in reached if v in outside or (v.owner is None and not isinstance(v, Constant))}
    inner = substitute(inputs[1:], read)
    branches = _Branches(list(read.values()), [inner[:count], inner[count:]], [v.type for v in node.outputs])
    return branches.make_node(inputs[0], *read).outputs


def with_lazy_branches(outputs: Sequence[Variable], keep: Sequence[Variable]) -> list[Any]:
    """Return graphs of the variables `keep` for a `Program`, also to run once they are differentiated or batched."""
    return rebuild(outputs, partial(_as_branches, keep), {variable: variable for variable in keep})


def _value_of(variable: Variable) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise ValueError(f"The symbolic input {variable} has no value. Pass numbers or pm.Data.")


def _function_of(node: Apply) -> Callable[..., Any]:
    """Run a nested graph as a program too, since its own `perform` would compile it."""
    if isinstance(node.op, Blockwise):
        return batched(node, _function_of)
    if not (isinstance(node.op, OpFromGraph) or type(node.op).__name__ == "Scan"):
        return implementation(node)
    # PyTensor 3 freezes inner graphs.
    graph = node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph
    # PyTensor's own subclasses, such as its log-sum-exp, are what stabilising leads to.
    is_own = isinstance(node.op, OpFromGraph) and type(node.op) is not OpFromGraph
    inner = Program([graph.inputs], graph.outputs if is_own else stabilised(graph.outputs))
    run = inner if isinstance(node.op, OpFromGraph) else scanned(node.op.info, inner)
    return run if len(node.outputs) > 1 else lambda *values: run(*values)[0]


def program_of(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
    """Return a user's graphs as a function of arrays, one for each of some of the variables in them."""
    stand_ins = [placeholder(variable) for variable in inputs]
    swaps = {variable: labelled_like(variable, new) for variable, new in zip(inputs, stand_ins, strict=True)}
    return Program([stand_ins], stabilised([unlabelled(output) for output in substitute(outputs, swaps)]))


def evaluate(outputs: Sequence[Variable]) -> list[np.ndarray]:
    """Return the present values of graphs of constants and shared variables."""
    if all(isinstance(variable, Constant) for variable in outputs):
        return [np.asarray(variable.data) for variable in outputs]
    return [np.asarray(value) for value in Program([[]], stabilised([unlabelled(output) for output in outputs]))()]
