"""Run PyTensor graphs with NumPy, in stages and without compiling.

Compiling a loss and its derivatives takes seconds, and a whole fit takes milliseconds. A fit also
changes its inputs at different rates (the data once, the parameters each step, the directions of
a Jacobian in batches), and `pytensor.function` would redo all of the work every time.

A program runs a graph as it stands. Pass a user's graph through `rewriting.stabilised` first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_scorematch.graphs.loops import batched, scanned
from pymc_scorematch.graphs.operations import implementation
from pymc_scorematch.graphs.rewriting import stabilised
from pymc_scorematch.graphs.structure import labelled_like, placeholder, substitute, unlabelled


@dataclass
class _Step:
    function: Callable[..., Any]
    sources: tuple[int, ...]
    target: int
    spent: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        first, *others = self.sources
        self.read = itemgetter(*self.sources) if others else itemgetter(slice(first, first + 1))


class Program:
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
        self._elementwise = elementwise
        self._values: list[Any] = []
        self._stage: list[int] = []
        self._steps: list[list[_Step]] = [[] for _ in stages]
        self._known: dict[Any, int] = {}
        self._slots = {variable: self._add(index) for index, group in enumerate(stages) for variable in group}
        self._inputs = [[self._slots[variable] for variable in group] for group in stages]
        with np.errstate(all="ignore"):
            for node in toposort(outputs, blockers=list(self._slots)):
                self._schedule(node)
        self._outputs = [self._slot(variable) for variable in outputs]
        self._prune()
        del self._known, self._slots

    def __call__(self, *values: Any) -> Any:
        return self._run(0, self._values, values)

    @property
    def size(self) -> int:
        """The number of operations that depend on an input."""
        return sum(map(len, self._steps))

    def _run(self, stage: int, held: list[Any], given: Sequence[Any]) -> Any:
        values = held.copy()
        for slot, value in zip(self._inputs[stage], given, strict=True):
            values[slot] = np.asarray(value) if isinstance(value, float | int | list) else value
        with np.errstate(all="ignore"):
            for step in self._steps[stage]:
                values[step.target] = step.function(*step.read(values))
                for slot in step.spent:
                    values[slot] = None
        if stage + 1 < len(self._steps):
            return lambda *later: self._run(stage + 1, values, later)
        return [values[slot] for slot in self._outputs]

    def _add(self, stage: int, value: Any = None) -> int:
        self._values.append(value)
        self._stage.append(stage)
        return len(self._values) - 1

    def _constant(self, value: Any) -> int:
        if not isinstance(value, np.ndarray | np.generic) or value.size > 1:
            return self._add(-1, value)
        key = (type(value), value.dtype, value.shape, value.tobytes())
        if key not in self._known:
            self._known[key] = self._add(-1, value)
        return self._known[key]

    def _slot(self, variable: Variable) -> int:
        if variable not in self._slots:
            if isinstance(variable, Constant):
                self._slots[variable] = self._constant(variable.data)
            elif isinstance(variable, SharedVariable):
                self._slots[variable] = self._constant(variable.get_value(borrow=True))
            else:
                raise ValueError(f"The symbolic input {variable} has no value. Pass numbers or pm.Data.")
        return self._slots[variable]

    def _emit(self, function: Callable[..., Any], sources: tuple[int, ...]) -> int:
        stage = max((self._stage[slot] for slot in sources), default=-1)
        if stage < 0:
            return self._constant(function(*[self._values[slot] for slot in sources]))
        self._steps[stage].append(_Step(function, sources, self._add(stage)))
        return len(self._values) - 1

    def _schedule(self, node: Apply) -> None:
        sources = tuple(self._slot(variable) for variable in node.inputs)
        key = (node.op, sources)
        if key not in self._known:
            same = self._unchanged_input(node, sources) if self._elementwise else None
            self._known[key] = self._emit(_function_of(node), sources) if same is None else same
        for index, variable in enumerate(node.outputs):
            whole = self._known[key]
            slot = whole if len(node.outputs) == 1 else self._emit(itemgetter(index), (whole,))
            self._slots.setdefault(variable, slot)

    def _unchanged_input(self, node: Apply, sources: tuple[int, ...]) -> int | None:
        """Find the input that a broadcast or a product with 1 passes on: gradients are full of both."""
        operation = getattr(node.op, "scalar_op", None)
        if isinstance(operation, scalar.Second):
            return sources[1]
        if isinstance(operation, scalar.Mul) and len(sources) == 2:
            for mine, other in ((0, 1), (1, 0)):
                is_one = self._stage[sources[other]] < 0 and np.all(self._values[sources[other]] == 1)
                if is_one and node.inputs[mine].dtype == node.outputs[0].dtype:
                    return sources[mine]
        return None

    def _prune(self) -> None:
        """Drop the steps that no output needs, and free each value after its last use."""
        needed = set(self._outputs)
        for steps in reversed(self._steps):
            kept = []
            for step in reversed(steps):
                if step.target in needed:
                    step.spent = list(set(step.sources) - needed)
                    needed.update(step.sources)
                    kept.append(step)
            steps[:] = reversed(kept)
        self._values = [value if slot in needed else None for slot, value in enumerate(self._values)]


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
