"""Put a NumPy function that knows its own derivatives into a graph.

A jet is a function's value, its first derivatives and its second derivatives, stacked on a first axis.
In two variables the order is f, f_a, f_b, f_aa, f_ab, f_bb.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import vectorises_as_itself

_BLOCK = 32768


class Jet(Op):
    """Runs `function` element by element. It takes vectors, and returns a jet in the first `variables` of them."""

    __props__ = ("function", "variables")
    elementwise = True

    def __init__(self, function: Callable[..., np.ndarray], variables: int) -> None:
        self.function, self.variables = function, variables
        # The variables in which each output is a derivative.
        self.orders = [pair for order in range(3) for pair in combinations_with_replacement(range(variables), order)]

    def __str__(self) -> str:
        return self.function.__name__

    def make_node(self, *inputs: TensorVariable) -> Apply:
        alike = pt.broadcast_arrays(*inputs) if len({v.type.broadcastable for v in inputs}) > 1 else inputs
        return Apply(self, list(alike), [alike[0].type() for _ in self.orders])

    def evaluate(self, *inputs: Any) -> list[np.ndarray]:
        """Return the outputs for arrays that broadcast together. A first input that is all NaN needs no work."""
        arrays = np.broadcast_arrays(*inputs)
        if np.isnan(arrays[0]).all():
            return [np.full(arrays[0].shape, np.nan) for _ in self.orders]
        flat, jet = [array.reshape(-1) for array in arrays], np.empty((len(self.orders), arrays[0].size))
        with np.errstate(all="ignore"):
            for start in range(0, jet.shape[1], _BLOCK):
                jet[:, start : start + _BLOCK] = self.function(*(array[start : start + _BLOCK] for array in flat))
        return [part.reshape(arrays[0].shape) for part in jet]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        for cell, part in zip(storage, self.evaluate(*inputs), strict=True):
            cell[0] = part

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]] * len(self.orders)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < self.variables] * len(self.orders) for index in range(len(node.inputs))]

    def derivative(self, output: int, variable: int) -> int:
        """Return which output is the derivative of another."""
        return self.orders.index(tuple(sorted((*self.orders[output], variable))))

    def pullback(self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]) -> list[Any]:
        used = [index for index, weight in enumerate(cotangents) if not isinstance(weight.type, DisconnectedType)]
        gradients = [
            pt.add(*(cotangents[index] * outputs[self.derivative(index, variable)] for index in used))
            if max(used) <= self.variables
            else grad_not_implemented(self, variable, inputs[variable], "It has two derivatives only.")
            for variable in range(self.variables)
        ]
        return [*gradients, *(DisconnectedType()() for _ in inputs[self.variables :])]

    L_op = pullback  # Its name in PyTensor 2.


vectorises_as_itself(Jet)


def jet_value(
    function: Callable[..., np.ndarray], variables: Sequence[Any], data: Sequence[Any] = ()
) -> TensorVariable:
    """Return `function(*variables, *data)` as a graph that can be differentiated twice in the variables."""
    inputs = pt.broadcast_arrays(*(pt.cast(pt.as_tensor_variable(value), "float64") for value in (*variables, *data)))
    return Jet(function, len(variables))(*inputs)[0]


def chain(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return the jet of f(g(a, b), b) in (a, b), from the jets of f and of g."""
    (f, f_g, f_b, f_gg, f_gb, f_bb), (_, g_a, g_b, g_aa, g_ab, g_bb) = outer, inner
    mixed = f_gg * g_b + f_gb
    second = [f_gg * g_a**2 + f_g * g_aa, mixed * g_a + f_g * g_ab, (mixed + f_gb) * g_b + f_bb + f_g * g_bb]
    return np.array([f, f_g * g_a, f_g * g_b + f_b, *second])


def _register(backend: str) -> None:
    """Swap in a backend's own subclass when it compiles, since importing a backend takes seconds."""

    @node_rewriter([Jet])
    def swap(fgraph: Any, node: Apply) -> list[Variable] | None:
        kind = import_module(f"{__name__}_{backend}").BackendJet
        return None if isinstance(node.op, kind) else kind(node.op.function, node.op.variables)(*node.inputs)

    optdb.register(f"scorematch_jet_{backend}", WalkingGraphRewriter(swap), backend, position=100)


_register("numba")
_register("jax")
