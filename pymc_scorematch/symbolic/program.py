"""Run PyTensor graphs with NumPy, in stages and without compiling.

Compiling a loss and its derivatives takes seconds, and a whole fit takes milliseconds. A fit also
changes its inputs at different rates (the data once, the parameters each step, the directions of
a Jacobian in batches), and `pytensor.function` would redo all of the work every time.

A program runs a graph as it stands. Pass a user's graph through `rewriting.stabilised` first.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_scorematch.symbolic.operations import batched, implementation, scanned
from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import is_fill, labelled_like, placeholder, substitute, unlabelled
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
