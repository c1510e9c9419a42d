"""One row's loss and its derivatives in that row's few predictors. Graphs of the same form share a kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_scorematch.compat import CheckParameterValue
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.symbolic.derivatives import Transient, gradient
from pymc_scorematch.symbolic.forms import ByForm
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.structure import is_fill, substitute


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
    """`tops` are the outputs as graphs of vectors. `inputs` maps each leaf to the vector that stands for it."""

    inputs: dict[TensorVariable, TensorVariable]
    tops: list[TensorVariable]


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
    return Split(inputs, [new[output] for output in graph.outputs])


def _on_vectors(node: Apply, new: dict[Variable, TensorVariable]) -> list[Variable]:
    if (same := _passes_on(node)) is not None:
        return [new[same]]
    inputs = [new[variable] for variable in node.inputs]
    if isinstance(node.op, CheckParameterValue):
        for condition in inputs[1:]:
            inputs[0] = pt.switch(condition, inputs[0], np.nan)
        return inputs[:1]
    return node.op.make_node(*(inputs if isinstance(node.op, Elemwise) else pt.broadcast_arrays(*inputs))).outputs


class Kernel(Transient):
    """The graph `rho` of vectors of data and of predictors, in which row i reads only entry i of each.

    Unless it is `elementwise` through and through, inputs of length 1 are broadcast before it runs.
    """

    def __init__(
        self,
        data: Sequence[TensorVariable],
        predictors: Sequence[TensorVariable],
        rho: TensorVariable,
        elementwise: bool = True,
    ) -> None:
        self._data, self._predictors, self._rho, self._elementwise = list(data), list(predictors), rho, elementwise
        self.pairs = list(combinations_with_replacement(range(len(predictors)), 2))

    @cached_property
    def _first(self) -> list[TensorVariable]:
        return [gradient(self._rho, predictor) for predictor in self._predictors]

    @cached_property
    def _second(self) -> list[TensorVariable]:
        return [gradient(self._first[a], self._predictors[b]) for a, b in self.pairs]

    @cached_property
    def _programs(self) -> dict[tuple[int, bool], Program]:
        return {}

    def _program(self, order: int, staged: bool = False) -> Program:
        """Return the program of the outputs up to `order`. If `staged`, the first predictor comes in a second call."""
        if (order, staged) not in self._programs:
            data, predictors = self._data, self._predictors
            stages = [data + predictors[1:], predictors[:1]] if staged else [data + predictors]
            outputs = [self._rho, *(self._first if order > 0 else []), *(self._second if order > 1 else [])]
            self._programs[order, staged] = Program(stages, outputs, elementwise=self._elementwise)
        return self._programs[order, staged]

    def shifted(self, inputs: Sequence[np.ndarray], order: int) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return the outputs of order 0 or 2 as a function of (nodes, rows) shifts in the first predictor.

        The work that does not read that predictor is done once, here. The outputs broadcast against the shifts.
        """
        data, (first, *others) = inputs[: len(self._data)], inputs[len(self._data) :]
        if self._elementwise:
            rest = self._program(order, staged=True)(*data, *others)
            return lambda shifts: rest(first + shifts)

        def tiled(shifts: np.ndarray) -> list[np.ndarray]:
            flat = [np.broadcast_to(value, shifts.shape).ravel() for value in (*data, first + shifts, *others)]
            return [output.reshape(shifts.shape) for output in self(flat, order, shifts.size)]

        return tiled

    def __call__(self, inputs: Sequence[np.ndarray], order: int, rows: int) -> list[np.ndarray]:
        """Return the loss, then its first derivatives, then its second ones in the order of `pairs`, up to `order`."""
        program = self._program(order)
        outputs = program(*(inputs if self._elementwise else [np.broadcast_to(value, rows) for value in inputs]))
        return [output if output.shape == (rows,) else np.full(rows, output) for output in outputs]


_MOST_KERNELS = 64
_KERNELS = ByForm[dict[int, Kernel]](_MOST_KERNELS)


def shared_kernel(data: Sequence[TensorVariable], predictors: Sequence[TensorVariable], rho: TensorVariable) -> Kernel:
    """Return an elementwise kernel. Equal graphs share one, and so are differentiated once."""
    return _KERNELS.get([*data, *predictors], [rho], dict).setdefault(len(data), Kernel(data, predictors, rho))


@dataclass(frozen=True)
class Recipe:
    """How to make a univariate density from vectors of predictors. Equal recipes share their kernels."""

    make: Callable[..., BaseDensity]
    predictors: int
    has_bound: tuple[bool, bool]
    wrap: Callable[[BaseDensity], BaseDensity] | None = None


@lru_cache(maxsize=_MOST_KERNELS)
def kernel(recipe: Recipe, key: Loss, settings: int) -> Kernel:
    """Return the kernel of (y, lower, upper, *settings, *predictors), built once in each process.

    `key` is a loss's `kernel_key`, and `settings` the length of its `kernel_data`.
    """
    data = [pt.dvector() for _ in range(3 + settings)]
    predictors = [pt.dvector() for _ in range(recipe.predictors)]
    y, lower, upper, *given = data
    density = recipe.make(*predictors)
    bounds = [
        b if has else far for b, has, far in zip((lower, upper), recipe.has_bound, (-np.inf, np.inf), strict=True)
    ]
    density = density.with_tensors([*density.params, *bounds])
    loss = key.with_kernel_data(given)
    rho = loss.pointwise((density if recipe.wrap is None else recipe.wrap(density)).bind(None), y)
    parts = split([rho])
    if not set(parts.inputs) <= {*data, *predictors}:
        return Kernel(data, predictors, rho, elementwise=False)
    (top,) = substitute(parts.tops, {vector: leaf for leaf, vector in parts.inputs.items()})
    return shared_kernel(data, predictors, top)
