"""The design of a factor with many levels, which holds only its entries that are not zero."""

from typing import Any

import numpy as np
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.linalg import lsmr


class SparseDesign(sparse.csr_array):
    """Stands in for an array. Whatever has no sparse form, such as a graph, gets the dense one."""

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.toarray(order="F").astype(dtype or float, copy=False)

    def __matmul__(self, other: Any) -> Any:
        return np.asarray(self) @ other if isinstance(other, Variable) else super().__matmul__(other)


def solve_roughly(design: Any, values: np.ndarray) -> np.ndarray:
    """Return least-squares coefficients that are good enough to start from, whatever the columns' units."""
    if not sparse.issparse(design):
        size = np.abs(design).max(axis=0)
        # These rows may lack a rare level, whose coefficient is then 0.
        size[size == 0] = np.inf
        return np.linalg.lstsq(design / size, values, rcond=1e-10)[0].T / size
    size = np.sqrt(np.maximum(np.bincount(design.indices, design.data**2, design.shape[1]), 1e-300))
    return lsmr(sparse.csr_array(design) @ sparse.diags_array(1 / size), values, atol=1e-4, maxiter=100)[0] / size
