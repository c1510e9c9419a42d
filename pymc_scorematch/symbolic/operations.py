"""The NumPy function that carries out each node of a PyTensor graph, for `Program`.

Loops run in Python, because PyTensor's own versions compile, and share buffers between callers.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import cache, partial, reduce
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.special
from pytensor import scalar
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import tensor
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Shape
from pytensor.tensor.subtensor import AdvancedIncSubtensor, IncSubtensor, Subtensor, indices_from_subtensor
from pytensor.tensor.type import TensorType

from pymc_scorematch.numerics.factorials import log_gamma

# An operation that compiles a graph of its own keeps one set of buffers for all callers.
_COMPILED = threading.RLock()
# An array of fewer entries stays in the processor's cache.
_SMALL = 20_000
_WRITES = (IncSubtensor, AdvancedIncSubtensor)


def sigmoid_from_exp(exp: np.ndarray) -> np.ndarray:
    return np.reciprocal(np.reciprocal(exp) + 1.0)


def softplus_from_exp(exp: np.ndarray, x: np.ndarray) -> np.ndarray:
    result = np.log1p(exp)
    # Where the exponential has overflowed, the softplus is x to every digit.
    return result if (result.max(initial=0) if result.ndim else result) < np.inf else np.where(exp == np.inf, x, result)


def _gammaln(x: np.ndarray) -> np.ndarray:
    return log_gamma(x) if x.size > 2048 and x.dtype == np.float64 else scipy.special.gammaln(x)


def _fill(model: np.ndarray, value: np.ndarray) -> np.ndarray:
    return value if model.shape == value.shape else np.broadcast_to(value, np.broadcast(model, value).shape)


def _clip(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Unlike NumPy, PyTensor passes over a bound that is NaN, and tries the lower one first if they cross."""
    return np.where(x < lower, lower, np.where(x > upper, upper, x))


# PyTensor's Python backend runs these element by element, or through a slower SciPy function.
_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    scalar.Sigmoid: lambda x: sigmoid_from_exp(np.exp(x)),
    scalar.Softplus: lambda x: softplus_from_exp(np.exp(x), x),
    scalar.Second: _fill,
    scalar.Identity: np.asarray,
    scalar.Cast: np.asarray,
    scalar.Clip: _clip,
    scalar.math.GammaLn: _gammaln,
    scalar.math.TriGamma: partial(scipy.special.polygamma, 1),
    scalar.math.PolyGamma: scipy.special.polygamma,
}


def _elementwise(node: Apply) -> Callable[..., Any] | None:
    operation = node.op.scalar_op
    if isinstance(operation, scalar.Switch) and "float64" in (variable.dtype for variable in node.inputs[1:]):
        return np.where
    function = _ELEMENTWISE.get(type(operation))
    if function is None:
        name, arity, results = getattr(operation, "nfunc_spec", None) or ("", 0, 0)
        function = getattr(scipy.special if name.startswith("scipy.") else np, name.split(".")[-1], None)
        if function is None or results != 1:
            return None
        if arity == 2 and len(node.inputs) != arity:
            # Small whole numbers and flags are widened first, or two of them could overflow before they met a third.
            binary, dtype = function, node.outputs[0].dtype
            return lambda *terms: reduce(binary, [np.asarray(term, dtype) for term in terms])
    return _with_dtype(node, function)


def _with_dtype(node: Apply, function: Callable[..., Any]) -> Callable[..., Any]:
    """Follow PyTensor's result type where NumPy's differs: NumPy takes the log of an int8 in float16."""
    dtype = node.outputs[0].dtype
    if all(variable.dtype == dtype for variable in node.inputs):
        return function
    if dtype.startswith("float"):
        return lambda *values: function(*[np.asarray(value, dtype) for value in values])
    return lambda *values: np.asarray(function(*values), dtype)


def _shuffle(node: Apply) -> Callable[..., Any]:
    order = [*node.op.shuffle, *node.op.drop]
    index = (
        *(None if axis == "x" else slice(None) for axis in node.op.new_order),
        *(0 for _ in node.op.drop),
    )
    if list(node.op.shuffle) == sorted(node.op.shuffle) and not (node.op.drop and node.op.shuffle):
        return itemgetter(index)
    return lambda x: x.transpose(order)[index]


def _with_fixed_index(node: Apply) -> Callable[..., Any] | None:
    """Work out a constant index once. A prior's graph is mostly such slices of theta."""
    given = node.inputs[1 if isinstance(node.op, Subtensor) else 2 :]
    if not all(isinstance(variable, Constant) for variable in given):
        return None
    index = indices_from_subtensor([int(variable.data) for variable in given], node.op.idx_list)
    if isinstance(node.op, Subtensor):
        return lambda x, *_: np.asarray(x[index])
    sets = node.op.set_instead_of_inc

    def changed(x: np.ndarray, y: np.ndarray, *_: Any) -> np.ndarray:
        x = np.array(x)
        x[index] = y if sets else x[index] + y
        return x

    return changed


def _through_perform(node: Apply) -> Callable[..., Any]:
    # Preparing a node writes to it, and to its inner graph if it has one.
    node = node.clone()
    if isinstance(node.op, HasInnerGraph):
        node.op = node.op.clone()
    if isinstance(node.op, Elemwise):
        node.op.prepare_node(node, None, None, "py")
    reads, writes = ([type(v.type) is TensorType for v in variables] for variables in (node.inputs, node.outputs))
    guard = _COMPILED if isinstance(node.op, HasInnerGraph) else nullcontext()

    def run(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in writes]
        with guard:
            node.op.perform(node, list(map(_as_stored, values, reads)), storage)
        found = [_as_stored(cell[0], is_tensor) for cell, is_tensor in zip(storage, writes, strict=True)]
        return found if len(found) > 1 else found[0]

    return run


def _as_stored(value: Any, is_tensor: bool) -> Any:
    return np.asarray(value) if is_tensor else value


def _takes_rows(op: Op, inputs: Sequence[Variable]) -> bool:
    """Say whether an operation is x[index] for whole numbers, which `take` does several times faster."""
    is_gather = type(op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1") and len(inputs) == 2
    return is_gather and tuple(getattr(op, "idx_list", (0,))) == (0,) and inputs[1].dtype == "int64"


def _solves(op: Op, inputs: Sequence[Variable]) -> bool:
    return len(inputs) == 2 and hasattr(op, "b_ndim")


def _solution(solve: Callable[..., np.ndarray], dtype: str, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For a singular matrix PyTensor gives NaN in the shape of the matrix, and not in that of a solution."""
    with suppress(np.linalg.LinAlgError):
        if (found := solve(matrix, right)).shape == right.shape:
            return found.astype(dtype, copy=False)
    return np.full(right.shape, np.nan, dtype)


def implementation(node: Apply) -> Callable[..., Any]:
    """Return a function of the node's input values: its output, or a list if there are several."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(node)) is not None:
        return function
    if isinstance(op, DimShuffle):
        return _shuffle(node)
    if isinstance(op, Subtensor | IncSubtensor) and (function := _with_fixed_index(node)) is not None:
        return function
    if _takes_rows(op, node.inputs):
        return lambda x, index: np.asarray(x).take(index, axis=0)
    if type(op) is Dot:
        return np.matmul
    if isinstance(op, Shape):
        return lambda x: np.array(x.shape, dtype=np.int64)
    if isinstance(op, Alloc) and isinstance(value := node.inputs[0], Constant) and not value.data.any():
        return lambda zero, *shape: np.zeros(shape, zero.dtype)
    if isinstance(op, Sum):
        axis, dtype = op.axis, node.outputs[0].dtype
        if dtype == "float32":
            return lambda x: np.add.reduce(x, axis=axis, dtype=np.float64).astype(dtype)
        return lambda x: np.add.reduce(x, axis=axis, dtype=dtype)
    if isinstance(op, CheckAndRaise):
        fail = _through_perform(node)
        return lambda value, *conditions: value if all(conditions) else fail(value, *conditions)
    if _solves(op, node.inputs):
        # SciPy's solver would warn of each ill-conditioned matrix that a search or a sampler tries.
        is_general = getattr(op, "assume_a", None) == "gen"
        return partial(_solution, np.linalg.solve if is_general else _through_perform(node), node.outputs[0].dtype)
    return _through_perform(node)


def batched(node: Apply, function_of: Callable[[Apply], Callable[..., Any]]) -> Callable[..., Any]:
    """Return the function of a Blockwise node, which applies a core operation along leading axes."""
    axes, op = node.op.batch_ndim(node), node.op.core_op
    if isinstance(op, Dot) and all(variable.ndim == axes + 2 for variable in node.inputs):
        return _matmul
    if axes == 1 and _takes_rows(op, node.inputs) and node.inputs[0].type.shape[0] == 1:
        return lambda x, index: x[0].take(index, axis=0)
    if axes and _solves(op, node.inputs):
        return _solver(node, function_of)
    if axes and isinstance(op, _WRITES) and all(all(index.broadcastable[:axes]) for index in node.inputs[2:]):
        return _writer(node, function_of)
    core = function_of(op.make_node(*(tensor(dtype=v.dtype, shape=v.type.shape[axes:]) for v in node.inputs)))
    if not axes:
        return core

    def run(*values: np.ndarray) -> Any:
        whole = np.broadcast_shapes(*(value.shape[:axes] for value in values))
        distinct = [_without_repeats(value, axes) for value in values]
        shape = np.broadcast_shapes(*(value.shape[:axes] for value in distinct))
        arrays = [np.broadcast_to(value, shape + value.shape[axes:]) for value in distinct]
        found = [core(*(array[(*at, ...)] for array in arrays)) for at in np.ndindex(shape)]
        parts = zip(*found, strict=True) if len(node.outputs) > 1 else [found]
        stacked = [np.reshape(part, shape + np.shape(part[0])) for part in parts]
        stacked = [np.broadcast_to(part, whole + part.shape[axes:]) for part in stacked]
        return stacked if len(node.outputs) > 1 else stacked[0]

    return run


def _without_repeats(value: np.ndarray, axes: int) -> np.ndarray:
    """Cut each leading axis along which a value is constant to one entry. PyTensor repeats a shape for every row."""
    for axis in range(axes):
        first = value[(slice(None),) * axis + (slice(1),)]
        if value.shape[axis] > 1 and (value == first).all():
            value = first
    return value


def _writer(node: Apply, function_of: Callable[[Apply], Callable[..., Any]]) -> Callable[..., Any]:
    """Return the function of a batch of writes to the same places. With the batch on the last axes, they are one."""
    axes = node.op.batch_ndim(node)
    arrays = [tensor(dtype=v.dtype, shape=(None,) * v.ndim) for v in node.inputs[:2]]
    indices = [tensor(dtype=v.dtype, shape=v.type.shape[axes:]) for v in node.inputs[2:]]
    core = function_of(node.op.core_op.make_node(*arrays, *indices))
    first, last = range(axes), range(-axes, 0)

    def run(x: np.ndarray, y: np.ndarray, *places: np.ndarray) -> np.ndarray:
        batch = np.broadcast_shapes(x.shape[:axes], y.shape[:axes])
        x, y = (np.moveaxis(np.broadcast_to(each, batch + each.shape[axes:]), first, last) for each in (x, y))
        return np.moveaxis(core(x, y, *(place[(0,) * axes + (...,)] for place in places)), last, first)

    return run


def _solver(node: Apply, function_of: Callable[[Apply], Callable[..., Any]]) -> Callable[..., Any]:
    """Return the function of a batch of linear systems, which solves all that share a matrix at once."""
    axes, op = node.op.batch_ndim(node), node.op.core_op
    for_matrices = type(op)(**{name: getattr(op, name) for name in op.__props__} | {"b_ndim": 2})
    core = function_of(for_matrices.make_node(*(tensor(dtype=v.dtype, shape=(None, None)) for v in node.inputs)))

    def run(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
        right = np.broadcast_to(
            right, np.broadcast_shapes(matrices.shape[:axes], right.shape[:axes]) + right.shape[axes:]
        )
        result = np.empty(right.shape, node.outputs[0].dtype)
        for at in np.ndindex(matrices.shape[:axes]):
            where = tuple(
                slice(None) if size == 1 else slice(i, i + 1) for i, size in zip(at, matrices.shape, strict=False)
            )
            columns = np.moveaxis(right[where], axes, 0)
            solved = core(matrices[at], columns.reshape(len(columns), -1))
            result[where] = np.moveaxis(solved.reshape(columns.shape), 0, axes)
        return result

    return run


def _matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply one matrix into a batch of vectors in one pass, where NumPy would take a pass for each."""
    if left.ndim == 3 and len(left) == 1 and right.shape[2] == 1:
        return (right[:, :, 0] @ left[0].T)[:, :, None]
    return np.matmul(left, right)


def scanned(info: Any, step: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """Return the function of a Scan node, from its `ScanInfo` and the function of one step.

    A recurrent output is a buffer that begins with its initial values. Each step reads it, and writes
    to it, at fixed distances (taps) from its own position.
    """
    reads = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    writes = [*info.mit_mot_out_slices, *[(0,)] * (len(reads) - len(info.mit_mot_in_slices))]
    firsts = [-min(taps) for taps in reads]

    def run(steps: int, *values: Any) -> list[Any]:
        given = iter(values)
        sequences, buffers = list(islice(given, info.n_seqs)), [np.array(v) for v in islice(given, len(reads))]
        states = list(islice(given, info.n_untraced_sit_sot))
        collected: list[list[Any]] = [[] for _ in islice(given, info.n_nit_sot)]
        constants = list(given)
        for t in range(int(steps)):
            past = [b[t + first + tap] for b, first, taps in zip(buffers, firsts, reads, strict=True) for tap in taps]
            results = iter(step(*(sequence[t] for sequence in sequences), *past, *states, *constants))
            # A result may be a view of a place that another is about to overwrite.
            new = [[np.array(next(results)) for _ in taps] for taps in writes]
            for buffer, first, taps, found in zip(buffers, firsts, writes, new, strict=True):
                buffer[[t + first + tap for tap in taps]] = found
            for output in collected:
                output.append(next(results))
            states = list(islice(results, len(states)))
            if info.as_while and next(results):
                buffers = [buffer[: t + first + 1] for buffer, first in zip(buffers, firsts, strict=True)]
                break
        return [*buffers, *map(np.array, collected), *states]

    return run


@cache
def sum_of_products(axes: tuple[int, ...] | None) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return the function that sums a product over some axes, without holding the product if that is large."""

    def run(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if left.ndim != right.ndim or max(left.size, right.size) < _SMALL:
            return np.add.reduce(left * right, axis=axes)
        left = _unbroadcast(left, right.shape)
        right = _unbroadcast(right, left.shape)
        labels = list(range(left.ndim))
        kept = [] if axes is None else [label for label in labels if label not in axes]
        # Where each factor has an axis that the other lacks, this is a product of matrices.
        is_outer = np.broadcast(left, right).size > 2 * max(left.size, right.size)
        return np.einsum(left, labels, right, labels, kept, optimize=is_outer)

    return run


def _unbroadcast(value: np.ndarray, other: tuple[int, ...]) -> np.ndarray:
    """Undo a broadcast along the axes on which another shape would repeat it."""
    is_repeated = (step == 0 and size > 1 for step, size in zip(value.strides, other, strict=True))
    return value[tuple(slice(1) if repeated else slice(None) for repeated in is_repeated)]
