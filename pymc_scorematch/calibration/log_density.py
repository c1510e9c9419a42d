"""The log density that NUTS asks for, compiled only when the run is long enough to repay it."""

import operator
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import as_nuts_function
from pymc_scorematch.engine.kernels import ByForm
from pymc_scorematch.engine.objective import UNDEFINED
from pymc_scorematch.symbolic.derivatives import UNSUPPORTED, Transient
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import present_values, readers, shared_inputs, substitute

# NumPy spends a microsecond or two on each operation, so this many take about as long as compiling.
_MOST_OPERATIONS = 6_000_000
_MOST_COMPILED, _MOST_REMEMBERED = 8, 64
# A compiled function has one set of buffers, so each thread keeps its own.
_LOCAL = threading.local()


def _is_data(variable: Variable) -> bool:
    """Tell what may differ between data sets from the indices and simple numbers that shape a graph."""
    if not isinstance(variable, TensorVariable):
        return False
    if not variable.dtype.startswith("float"):
        return (variable.ndim > 0 and (variable.type.shape[0] or 9) > 8) or bool(shared_inputs([variable]))
    return not isinstance(variable, Constant) or variable.data.size > 1 or 2 * variable.data.item() not in range(-4, 5)


def _compiled(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., Any]:
    """Compile a graph with its data as further inputs, so that the same model on other data finds it ready."""
    moving = readers(outputs, inputs)
    nodes = (node for node in toposort(outputs) if node.outputs[0] in moving)
    data = {v: v.type() for node in nodes for v in node.inputs if v not in moving and _is_data(v)}
    values = [np.array(value, v.dtype, order="C") for v, value in zip(data, Program([[]], list(data))(), strict=True)]
    stand_ins = [variable.type() for variable in inputs]
    graphs = substitute(outputs, data | dict(zip(inputs, stand_ins, strict=True)))
    inputs, known = [*stand_ins, *data.values()], vars(_LOCAL).setdefault("functions", ByForm(_MOST_COMPILED))
    function = known.get(inputs, graphs, lambda: pm.compile(inputs, graphs, on_unused_input="ignore", trust_input=True))
    return lambda *given: function(*given, *values)


class _LogDensity(Transient):
    """A model's log density and its gradient, as a function of the sampler's vector."""

    def __init__(self, model: pm.Model, point: Mapping[str, np.ndarray], calls: float) -> None:
        (logp,), self._vector = join_nonshared_inputs(dict(point), [model.logp()], model.value_vars)
        (logp,) = stabilised([logp])
        self._outputs = stabilised([logp, pt.grad(logp, self._vector)])
        self._calls, self.dtype = calls, self._vector.dtype
        # A pilot run changes the calibration's numbers as it goes.
        self._numbers = [v for v in shared_inputs(self._outputs) if (v.name or "").startswith("calibration_")]

    @cached_property
    def _at_numbers(self) -> Callable[..., Callable[[np.ndarray], Any]]:
        program = Program([self._numbers, [self._vector]], self._outputs)
        if self._calls * program.size < _MOST_OPERATIONS:
            return program
        return partial(partial, _compiled([*self._numbers, self._vector], self._outputs))

    @cached_property
    def _latest(self) -> list[Any]:
        return [None, None]

    def __call__(self, vector: np.ndarray) -> tuple[Any, np.ndarray]:
        numbers, (known, function) = present_values(self._numbers), self._latest
        if function is None or not all(map(operator.is_, numbers, known)):
            # Each iteration starts from a point that the last one has visited.
            function = lru_cache(_MOST_REMEMBERED)(partial(_evaluate, self._at_numbers(*numbers), self.dtype))
            self._latest[:] = numbers, function
        return function(np.asarray(vector, self.dtype).tobytes())


def _evaluate(function: Callable[[np.ndarray], Any], dtype: str, point: bytes) -> tuple[Any, np.ndarray]:
    vector = np.frombuffer(point, dtype).copy()
    try:
        logp, gradient = function(vector)
    except UNDEFINED:
        return np.array(-np.inf), np.zeros_like(vector)
    return logp, np.array(gradient)


def nuts_function(model: pm.Model, point: Mapping[str, np.ndarray], calls: float) -> Any:
    """Return NUTS's function of all variables, for about so many calls; None if the model has no gradient."""
    if model.discrete_value_vars:
        return None
    try:
        density = _LogDensity(model, point, calls)
    except UNSUPPORTED:
        return None
    # The first call does any compiling, which forked chains then inherit.
    density(np.concatenate([point[variable.name].ravel() for variable in model.value_vars]).astype(density.dtype))
    return as_nuts_function(density, density.dtype)
