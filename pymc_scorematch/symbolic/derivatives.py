"""Derivatives of graphs, for the losses and the engine: as graphs, and as functions of a parameter vector."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph import graph_replace
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_scorematch.compat import SCAN_BENDS_WRONGLY, is_scan
from pymc_scorematch.symbolic.batches import for_each, grad
from pymc_scorematch.symbolic.program import Program, with_lazy_branches
from pymc_scorematch.symbolic.structure import depends, readers, stabilised

# How PyTensor says that it cannot differentiate or batch an operation.
UNSUPPORTED = (
    NullTypeGradError,
    MethodNotDefined,
    NotImplementedError,
    TypeError,
    ValueError,
    AssertionError,
    IndexError,
)
_CELLS = 4_000_000


def _passes_a_loops_gradient(cost: TensorVariable, wrt: TensorVariable) -> bool:
    nodes = (variable.owner for variable in readers([cost], [wrt]) - {wrt})
    return any(is_scan(node) and node.op.info.n_mit_mot for node in nodes)


def gradient(cost: TensorVariable, wrt: TensorVariable) -> TensorVariable:
    """Return the gradient of the sum of `cost`, which is zero where `cost` ignores `wrt`."""
    if SCAN_BENDS_WRONGLY and _passes_a_loops_gradient(cost, wrt):
        raise NotImplementedError(
            "Under PyMC 5, PyTensor gives wrong second derivatives through scan, and this density needs them. "
            "Write the loop in Python, or use PyMC 6."
        )
    return grad(cost.sum(), wrt)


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


class Transient:
    """Leaves cached properties out of pickles and copies. They hold graphs, which are rebuilt on demand."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in self.__dict__.items() if not isinstance(getattr(kind, k, None), cached_property)}


class Function(Transient):
    """`output` as a function of `inputs` and of the vector `theta`.

    Derivatives come from the graph. Where an operation has none, or only the first that NUTS needs, the
    missing order is taken by differences. `directions` is a dense or sparse matrix with theta along its rows.
    """

    def __init__(
        self, inputs: Sequence[TensorVariable], theta: TensorVariable, output: TensorVariable, is_gradient: bool = False
    ) -> None:
        self._inputs, self._theta, self._output, self._is_gradient = list(inputs), theta, output, is_gradient

    @cached_property
    def _values(self) -> Program:
        return Program([self._inputs, [self._theta]], [self._output])

    @cached_property
    def _lazy(self) -> TensorVariable:
        return with_lazy_branches([self._output], [*self._inputs, self._theta])[0]

    @cached_property
    def _pulled(self) -> "Function | None":
        weights = self._output.type()
        try:
            (slope,) = stabilised([gradient(weights * self._lazy, self._theta)])
        except UNSUPPORTED:
            return None
        return Function([*self._inputs, weights], self._theta, slope, is_gradient=True)

    @cached_property
    def _tangent(self) -> tuple[TensorVariable, TensorVariable] | None:
        direction = self._theta.type()
        try:
            if self._is_gradient:
                return direction, gradient(self._lazy * direction, self._theta)
            return direction, directional(self._lazy, self._theta, direction)
        except UNSUPPORTED:
            return None

    @cached_property
    def _tangents(self) -> Program | None:
        if self._tangent is None:
            return None
        directions = pt.tensor(shape=(None, *self._theta.type.shape), dtype="float64")
        try:
            batch = for_each(self._tangent[1], self._tangent[0], directions)
        except UNSUPPORTED:
            return None
        return Program([self._inputs, [self._theta], [directions]], [batch])

    @cached_property
    def _sizes(self) -> dict[tuple[Any, ...], int]:
        """For data of some shapes, the size of the largest array that one direction needs."""
        return {}

    @property
    def has_derivative(self) -> bool:
        """Whether the graph itself has a first derivative."""
        return self._output.dtype.startswith("float") and (self._tangent is not None or self._pulled is not None)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the Jacobian is the same at every theta."""
        return self._tangent is not None and not depends(self._tangent[1], self._theta)

    def value(self, data: Sequence[Any], theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._values(*data)(theta)[0])

    def tangents(
        self, data: Sequence[Any], theta: np.ndarray, directions: Any, value: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Yield the derivatives along the directions, in batches of shape (some directions, *output's shape).

        Passing the `value` at theta, if it is known, saves an evaluation.
        """
        if value is None or self._tangents is None:
            function = self._values(*data)
            value = function(theta)[0]
        if self._tangents is None:
            for batch in _batches(directions, np.size(value)):
                yield np.array([_difference(lambda at: function(at)[0], theta, direction) for direction in batch])
            return
        along, shapes = self._tangents(*data)(theta), tuple(map(np.shape, data))
        if shapes not in self._sizes:
            sizes = [np.size(value), len(theta)]
            along(np.ones((1, len(theta))), sizes=sizes)
            self._sizes[shapes] = max(sizes)
        for batch in _batches(directions, self._sizes[shapes]):
            yield np.broadcast_to(along(batch)[0], (len(batch), *np.shape(value)))

    def jacobian(self, data: Sequence[Any], theta: np.ndarray, directions: Any) -> np.ndarray:
        """Return the Jacobian of the flattened output times the directions."""
        return np.vstack([batch.reshape(len(batch), -1) for batch in self.tangents(data, theta, directions)]).T

    def pull(self, data: Sequence[Any], theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of the weighted sum of the output."""
        if self._pulled is not None:
            return self._pulled.value([*data, weights], theta)
        return np.ravel(weights) @ self.jacobian(data, theta, np.eye(len(theta)))

    def hessian_product(
        self, data: Sequence[Any], theta: np.ndarray, weights: np.ndarray, directions: Any
    ) -> np.ndarray:
        """Return the Hessian of the weighted sum of the output times the directions."""
        if self._pulled is not None:
            return self._pulled.jacobian([*data, weights], theta, directions)
        # The weighted sum is taken last: at a minimum it cancels, and would leave no scale to choose a step by.
        jacobian = partial(self.jacobian, data, directions=np.eye(len(theta)))
        columns = (_difference(jacobian, theta, d, 1e-3) for batch in _batches(directions, 1) for d in batch)
        return np.array([np.ravel(weights) @ column for column in columns]).T


def _batches(directions: Any, size: int) -> Iterator[np.ndarray]:
    """Yield the columns as dense rows, as many at a time as keep arrays of `size` for each of them small."""
    count = int(np.clip(_CELLS // max(size, 1), 1, 256))
    for start in range(0, directions.shape[1], count):
        batch = directions[:, start : start + count].T
        yield np.ascontiguousarray(batch.toarray() if sparse.issparse(batch) else batch)


def _difference(
    function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, direction: np.ndarray, size: float = 1e-4
) -> np.ndarray:
    """Differentiate by central differences, shortening the step for as long as that makes the result settle."""
    if not direction.any():
        return np.zeros_like(function(theta), dtype=float)
    step = size / np.abs(direction / np.maximum(np.abs(theta), 1)).max()

    def slope(length: float) -> np.ndarray:
        above, below = (np.asarray(function(theta + side * length * direction), dtype=float) for side in (1, -1))
        if np.isfinite(above).all() == np.isfinite(below).all():
            return (above - below) / (2 * length)
        # One side lies beyond a bound.
        return (above - function(theta)) / length if np.isfinite(above).all() else (function(theta) - below) / length

    with np.errstate(all="ignore"):
        best, change, noise = slope(step), np.inf, 1e-8 * np.abs(function(theta)).max()
        for _ in range(14):
            if np.abs(best).max() * step < noise:
                break
            finer = slope(step := step / 8)
            gap = np.abs(finer - best).max() / max(np.abs(finer).max(), 1e-300)
            if gap >= change and change < 1e-2:
                break
            best, change = finer, gap
            if gap < 1e-6:
                break
    return best
