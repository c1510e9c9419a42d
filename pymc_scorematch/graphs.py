"""Graphs of the rows that are neighbours: make one from points, or read one in any of the usual forms."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from pymc_scorematch.arrays import as_floats, check_finite
from pymc_scorematch.errors import DataError, describe_rows, listing
from pymc_scorematch.numerics.matrices import ROUNDING


def neighbours(points: Any, distance: float = 1) -> sparse.csr_array:
    """Return the graph that joins the rows within some distance of each other.

    Parameters
    ----------
    points : array or DataFrame, shape (n,) or (n, k)
        Each row's time as a number, such as ``(dates - dates.min()).dt.days``, or its coordinates.
        Rows at one place are neighbours too.
    distance : float
        The greatest Euclidean distance between neighbours. On a unit grid 1 gives four neighbours, and 1.5 gives eight.

    Returns
    -------
    scipy.sparse.csr_array
        Of 0 and 1, with a row and a column for each point, in their order.

    Examples
    --------
    >>> print(pms.neighbours([2001, 2002, 2004], distance=2).toarray())
    [[0. 1. 0.]
     [1. 0. 1.]
     [0. 1. 0.]]
    """
    points = as_floats(points, "points")
    if points.ndim not in (1, 2) or not len(points):
        raise DataError(f"points must have a time or some coordinates in each row; it has shape {points.shape}.")
    check_finite(points, "points")
    if not (isinstance(distance, int | float | np.number) and 0 <= distance < np.inf):
        raise ValueError(f"distance must be a number of at least 0, in the units of the points; got {distance!r}.")
    # Steps of 0.1 do not add up exactly, and each should still reach the next.
    tree = scipy.spatial.KDTree(points.reshape(len(points), -1))
    first, second = tree.query_pairs(distance * (1 + ROUNDING), output_type="ndarray").T
    above = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(points),) * 2)
    return sparse.csr_array(above + above.T)


def _matrix_and_labels(given: Any, what: str) -> tuple[Any, list[Any] | None]:
    if isinstance(given, str | dict):
        raise TypeError(
            f"{what} must be a graph: a square matrix, as from pms.neighbours, or one of networkx or libpysal."
        )
    if isinstance(given, pd.DataFrame) and given.shape[0] == given.shape[1]:
        # The header of a CSV file is read as text, even where its first column is read as numbers.
        given = given.rename(columns={str(label): label for label in given.index})
        if unmatched := sorted(map(repr, set(given.index) ^ set(given.columns))):
            raise DataError(
                f"{what} is a table, whose rows and columns must have the same labels, but only one side has "
                f"{listing(unmatched)}. Relabel it, or pass a plain matrix in the order of the rows."
            )
        return as_floats(given[given.index], what), list(given.index)
    if hasattr(given, "adjacency") and hasattr(given, "nodes"):
        import networkx as nx

        return nx.to_scipy_sparse_array(given), list(given)
    if hasattr(given, "sparse") and not isinstance(given, pd.DataFrame):
        # libpysal has a class W, and a newer class Graph.
        return given.sparse, list(given.id_order if hasattr(given, "id_order") else given.unique_ids)
    return given if sparse.issparse(given) else as_floats(given, what), None


class Graph(NamedTuple):
    """A symmetric matrix of weights without a diagonal, and the labels of its nodes if it came with any."""

    matrix: sparse.csr_array
    labels: list[Any] | None

    @classmethod
    def of(cls, given: Any, what: str) -> "Graph":
        """Read a sparse or dense matrix, a labelled table, or a graph of networkx or libpysal."""
        if isinstance(given, Graph):
            return given
        matrix, labels = _matrix_and_labels(given, what)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise DataError(
                f"{what} has shape {matrix.shape}, and must be a square matrix with a row and a column for each row of "
                "the data. For coordinates or times, use pms.neighbours(points, distance)."
            )
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.eliminate_zeros()
        if not (np.isfinite(matrix.data) & (matrix.data > 0)).all():
            raise DataError(f"{what} has weights that are negative, missing or infinite. Write 0 for no neighbour.")
        if matrix.diagonal().any():
            raise DataError(
                f"{what} makes {describe_rows(matrix.diagonal() != 0)} its own neighbour. Set the diagonal to 0."
            )
        if matrix.nnz and abs(matrix - matrix.T).max() > ROUNDING * matrix.max():
            raise DataError(
                f"{what} is not symmetric, as row-standardised weights and nearest neighbours are not. A pair has one "
                "weight, so pass 0 and 1, as from (W + W.T) > 0."
            )
        return cls(matrix, labels)

    def places(self, rows: pd.Index, kept: np.ndarray, what: str) -> np.ndarray:
        """Return the node of each of the `kept` rows of some data: by their labels `rows`, or else by position."""
        if self.labels is None:
            if self.matrix.shape[0] != len(kept):
                raise DataError(
                    f"{what} has {self.matrix.shape[0]} nodes, and the data have {len(kept)} rows. Make it from the "
                    "same rows, before any is dropped."
                )
            return np.flatnonzero(kept)
        known = {label: place for place, label in enumerate(self.labels)}
        if (unknown := [label for label in rows if label not in known]) or not rows.is_unique:
            fault = f"has no node {listing(map(repr, unknown))}" if unknown else "meets the same label twice"
            raise DataError(
                f"{what} has labels, which are matched to the data's index, and it {fault}. Set the index to its "
                "labels, or pass a plain matrix in the order of the rows."
            )
        return np.array([known[label] for label in rows])

    def among(self, places: np.ndarray) -> sparse.csr_array:
        """Return the matrix of some nodes, in their order."""
        is_whole = np.array_equal(places, np.arange(self.matrix.shape[0]))
        return self.matrix if is_whole else self.matrix[places][:, places]

    def plain(self, what: str) -> sparse.csr_array:
        """Return the matrix for rows that have no labels but their positions."""
        count = self.matrix.shape[0]
        return self.among(self.places(pd.RangeIndex(count), np.ones(count, dtype=bool), what))


def colours(matrix: sparse.csr_array) -> np.ndarray:
    """Number the nodes so that no neighbours share a number. Each takes the lowest that its earlier ones leave."""
    found, indices, starts = [-1] * matrix.shape[0], matrix.indices.tolist(), matrix.indptr.tolist()
    for node in range(len(found)):
        taken = {found[other] for other in indices[starts[node] : starts[node + 1]]}
        found[node] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return np.array(found)
