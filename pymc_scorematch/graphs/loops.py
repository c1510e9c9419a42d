"""PyTensor's two kinds of loop, run in Python. Its own versions compile, and share buffers between callers."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor import tensor
from pytensor.tensor.math import Dot


def batched(node: Apply, function_of: Callable[[Apply], Callable[..., Any]]) -> Callable[..., Any]:
    """Return the function of a Blockwise node, which applies a core operation along leading axes."""
    axes, op = node.op.batch_ndim(node), node.op.core_op
    if isinstance(op, Dot) and all(variable.ndim == axes + 2 for variable in node.inputs):
        return _matmul
    if axes and len(node.inputs) == 2 and hasattr(op, "b_ndim"):
        return _solver(node, function_of)
    core = function_of(op.make_node(*(tensor(dtype=v.dtype, shape=v.type.shape[axes:]) for v in node.inputs)))
    if not axes:
        return core

    def run(*values: np.ndarray) -> Any:
        shape = np.broadcast_shapes(*(value.shape[:axes] for value in values))
        arrays = [np.broadcast_to(value, shape + value.shape[axes:]) for value in values]
        found = [core(*(array[(*at, ...)] for array in arrays)) for at in np.ndindex(shape)]
        parts = zip(*found, strict=True) if len(node.outputs) > 1 else [found]
        stacked = [np.reshape(part, shape + np.shape(part[0])) for part in parts]
        return stacked if len(node.outputs) > 1 else stacked[0]

    return run


def _solver(node: Apply, function_of: Callable[[Apply], Callable[..., Any]]) -> Callable[..., Any]:
    """Return the function of a batch of linear systems, which solves all that share a matrix at once."""
    axes, op = node.op.batch_ndim(node), node.op.core_op
    for_matrices = type(op)(**{**op._props_dict(), "b_ndim": 2})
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
