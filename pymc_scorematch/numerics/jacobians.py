"""A predictor's Jacobian, and its products with the rows' derivatives.

A design is a dense or a sparse matrix, with a row for each row of the data or a single one for all of them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

Rows = slice | np.ndarray
# The rows and the columns of a matrix, and what to add there.
Patch = tuple[np.ndarray, np.ndarray, Any]


@dataclass(frozen=True)
class Predictor:
    """``design @ theta[index] + offset``, for some rows; or, if it is not linear, that to first order."""

    design: Any
    index: np.ndarray
    offset: np.ndarray | float = 0.0

    def value(self, theta: np.ndarray) -> np.ndarray:
        product = self.design @ theta[self.index]
        return product if np.size(self.offset) == 1 and not np.any(self.offset) else product + self.offset

    def __add__(self, other: "Predictor") -> "Predictor":
        """Add one with a dense design on other coordinates."""
        design, index = np.hstack([self.design, other.design]), np.concatenate([self.index, other.index])
        return Predictor(design, index, self.offset + other.offset)

    def times(self, factor: float) -> "Predictor":
        return Predictor(factor * self.design, self.index, factor * self.offset)

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the design's rows."""
        return weights.sum() * self.design[0] if self.design.shape[0] == 1 else weights @ self.design

    def scaled(self, weights: np.ndarray) -> Any:
        """Return the design with each row multiplied by its weight."""
        if not sparse.issparse(self.design):
            return (weights * self.design.T).T
        design = self.design.tocsr()
        values = design.data * np.repeat(weights, np.diff(design.indptr))
        return sparse.csr_array((values, design.indices, design.indptr), shape=design.shape)

    @property
    def parts(self) -> list["Predictor"]:
        """The predictor as a sum, with the well-filled columns of a sparse design apart: dense products are quicker."""
        return self._apart or [self]

    @cached_property
    def _apart(self) -> list["Predictor"]:
        if not sparse.issparse(self.design):
            return []
        design = sparse.csr_array(self.design)
        filled = np.bincount(design.indices, minlength=len(self.index)) > design.shape[0] / 8
        if not filled.any():
            return []
        full = Predictor(design[:, filled].toarray(order="F"), self.index[filled])
        return [full] if filled.all() else [full, Predictor(design[:, ~filled], self.index[~filled])]


def take(values: Any, rows: Rows) -> Any:
    """Return some rows of an array, unless it has one row for all."""
    return values if values.shape[0] == 1 else values[rows]


def _cross(left: Predictor, weights: np.ndarray, right: Predictor) -> Any:
    """Return left' diag(weights) right."""
    if left.design.shape[0] == 1:
        return left.design[0][:, None] * right.pull(weights)
    if right.design.shape[0] == 1:
        return left.pull(weights)[:, None] * right.design[0]
    if right.design.shape[1] > left.design.shape[1]:
        return (right.design.T @ left.scaled(weights)).T
    return left.design.T @ right.scaled(weights)


def half_products(predictors: Sequence[Predictor], weights: Iterable[np.ndarray]) -> list[Patch]:
    """Return patches of a matrix M, such that M + M' is the sum of J_a' diag(w_ab) J_b over all a and b.

    `weights` gives w_ab for a <= b, in the order of `combinations_with_replacement`.
    """
    patches = []
    for (a, b), each in zip(combinations_with_replacement(range(len(predictors)), 2), weights, strict=True):
        for place, left in enumerate(predictors[a].parts):
            for right in predictors[b].parts[place if a == b else 0 :]:
                product = _cross(left, each, right)
                patches.append((left.index, right.index, product / 2 if a == b and left is right else product))
    return patches


def outer_products(parts: Sequence[tuple[Predictor, np.ndarray]], weights: np.ndarray | None, size: int) -> list[Patch]:
    """Return patches of M, such that M + M' is the weighted sum of the outer products of the `row_gradients`."""
    if len(parts) > 3:
        root = np.sqrt((1 if weights is None else weights) / 2)
        gradients = row_gradients([(predictor, root * slope) for predictor, slope in parts], size)
        return [(np.arange(size), np.arange(size), gradients.T @ gradients)]
    products = (a * b for (_, a), (_, b) in combinations_with_replacement(parts, 2))
    return half_products([each for each, _ in parts], products if weights is None else (weights * p for p in products))


def add_patches(total: np.ndarray, patches: Iterable[Patch]) -> None:
    """Add dense or sparse blocks to some rows and columns of a matrix."""
    for rows, columns, values in patches:
        if not isinstance(values, np.ndarray):
            values = values.tocoo()
            total[rows[values.row], columns[values.col]] += values.data
        elif len(rows) > 64 and _is_run(rows) and _is_run(columns):
            total[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += values
        else:
            total[rows[:, None], columns] += values


def _is_run(index: np.ndarray) -> bool:
    return bool(len(index) and (np.diff(index) == 1).all())


def row_gradients(parts: Sequence[tuple[Predictor, np.ndarray]], size: int) -> Any:
    """Return the (rows, size) gradients, from each predictor and the loss's derivative in it."""
    count = len(parts[0][1])
    if not any(sparse.issparse(predictor.design) for predictor, _ in parts):
        gradients = np.zeros((size, count))
        for predictor, slope in parts:
            gradients[predictor.index] += slope * predictor.design.T
        return gradients.T
    blocks = [(sparse.coo_array(predictor.scaled(slope)), predictor.index) for predictor, slope in parts]
    values, rows, columns = (
        np.concatenate(p) for p in zip(*((b.data, b.row, i[b.col]) for b, i in blocks), strict=True)
    )
    return sparse.csr_array((values, (rows, columns)), shape=(count, size))


def summing(codes: np.ndarray, weights: Any = 1.0, count: int | None = None) -> sparse.csr_array:
    """Return the matrix that adds up weighted rows by their codes."""
    entries = np.broadcast_to(weights, len(codes)), (codes, np.arange(len(codes)))
    return sparse.csr_array(entries, None if count is None else (count, len(codes)))


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def from_tangents(batches: Iterable[np.ndarray], index: np.ndarray) -> list[Predictor]:
    """Collect a Jacobian as one predictor for each response, on the coordinates that it really reads.

    Each batch has the shape (coordinates, rows, responses), and together they cover `index`.
    """
    found, used, entries = [], [], 0
    for batch in batches:
        nonzero = np.count_nonzero(batch, axis=1)
        used.append(nonzero > 0)
        parts = [batch[kept, :, j] for j, kept in enumerate(used[-1].T)]
        entries, rows = entries + nonzero.sum(), batch.shape[1]
        found.append(
            [sparse.csr_array(p) if _is_sparse(n.sum(), p.shape) else p for p, n in zip(parts, nonzero.T, strict=True)]
        )
    reads = np.vstack(used)
    thin = _is_sparse(entries, (reads.sum(), rows))
    return [
        Predictor(
            sparse.vstack([sparse.csr_array(part) for part in parts]).T.tocsr()
            if thin
            else np.vstack([dense(part) for part in parts]).T,
            index[kept],
        )
        for parts, kept in zip(zip(*found, strict=True), reads.T, strict=True)
    ]


def _is_sparse(entries: int, shape: tuple[int, ...]) -> bool:
    """Say whether sparse products would repay their overhead."""
    return bool(shape[1] > 1 and shape[0] * shape[1] > 50_000 and entries < 0.05 * shape[0] * shape[1])
