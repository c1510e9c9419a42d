"""Symmetric-matrix algebra that does not depend on the units of the parameters.

A covariance is carried as a root R, with R R' the matrix. Multiplying it out would halve its digits.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

# Eigenvalues of a matrix with unit diagonal that are this small are rounding errors.
SINGULAR = 1e-13
# A result of many operations is taken for 0 if it is this small a share of the numbers that went in.
ROUNDING = 1e-9
# Inputs that differ by less than this share of their size differ in their last digits alone.
DIGITS = 1e-12
# A scale below this has no square that a float can hold.
TINY = 1e-140
# A coordinate takes part in some directions if they hold this share of its square.
_TAKES_PART = 1e-8


class Spectrum:
    """A symmetric matrix, scaled to a unit diagonal and factored.

    Cholesky's factor serves a positive definite matrix, at a twentieth of the cost of its eigenvectors.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        size = np.sqrt(np.abs(np.diag(matrix)))
        self.scale, self._matrix = np.where(size > TINY, size, 1.0), matrix
        self._whitener = None
        if len(matrix) and (factor := self._cholesky()) is not None:
            inverse_factor = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            # The squared norm is the sum of the inverse eigenvalues.
            if np.linalg.norm(inverse_factor) < SINGULAR**-0.5:
                inverse_factor /= self.scale
                self._whitener = inverse_factor.T
        self.definite = self._whitener is not None or bool((self.values > SINGULAR).all())

    def _scaled(self) -> np.ndarray:
        scaled = self._matrix / self.scale
        scaled /= self.scale[:, None]
        return scaled

    def _cholesky(self) -> np.ndarray | None:
        factor, failed = lapack.dpotrf(self._scaled().T, lower=True, overwrite_a=True)
        return None if failed else factor

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(self._scaled())
        return values, vectors

    @property
    def values(self) -> np.ndarray:
        return self._eigen[0]

    @property
    def vectors(self) -> np.ndarray:
        return self._eigen[1]

    def whitener(self) -> np.ndarray:
        """Return W with W W' the inverse, after negative eigenvalues are made positive."""
        if self._whitener is not None:
            return self._whitener
        return self.vectors / np.sqrt(np.maximum(np.abs(self.values), SINGULAR / 10)) / self.scale[:, None]

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the inverse times a vector or a matrix."""
        whitener = self.whitener()
        return whitener @ (whitener.T @ right)

    def root(self) -> np.ndarray:
        """Return R with R R' the matrix, after negative eigenvalues are set to zero."""
        factor = None if self._whitener is None else self._cholesky()
        return self.scale[:, None] * (self.vectors * np.sqrt(np.maximum(self.values, 0)) if factor is None else factor)

    def degenerate(self) -> np.ndarray:
        """Mark the coordinates that take part in a direction without positive curvature."""
        if self.definite:
            return np.zeros(len(self.scale), dtype=bool)
        return (self.vectors[:, self.values <= SINGULAR] ** 2).sum(axis=1) > _TAKES_PART

    def mean_ratio(self, other: np.ndarray) -> float:
        """Return the mean eigenvalue of the inverse times another matrix."""
        whitener = self.whitener()
        return float(np.einsum("ij,ij->", whitener, other @ whitener)) / max(len(other), 1)


def block(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the rows and columns at ascending positions, without a copy if that is all of them."""
    return matrix if len(index) == len(matrix) else matrix[np.ix_(index, index)]


def unit_axes(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return, as columns, directions that move only some coordinates, and along which a matrix is the identity."""
    axes = np.zeros((len(matrix), len(index)))
    axes[index] = Spectrum(block(matrix, index)).whitener()
    return axes


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Set a symmetric matrix's negative eigenvalues to zero."""
    if (spectrum := Spectrum(matrix)).definite:
        return matrix
    return (root := spectrum.root()) @ root.T


def relative_spectrum(matrix: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return values, V and B with matrix V = metric V diag(values), and B the inverse of V'.

    So ``matrix = B diag(values) B'`` and ``metric = B B'``.
    """
    spectrum = Spectrum(metric)
    whitener = spectrum.whitener()
    values, rotation = np.linalg.eigh(whitener.T @ matrix @ whitener)
    vectors = whitener @ rotation
    return values, vectors, spectrum.scale[:, None] * np.linalg.inv(spectrum.scale[:, None] * vectors).T


def matching_root(bread: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the C nearest the identity with C' bread C = target.

    It is the principal root of bread^-1 target, so it follows any linear change of the parameters.
    """
    values, vectors, dual = relative_spectrum(target, bread)
    return vectors * np.sqrt(np.maximum(values, 0)) @ dual.T
