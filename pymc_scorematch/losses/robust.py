"""Score matching for continuous responses that gives up on far rows, and the regression that says where rows lie.

Losses choose their scales on a subsample of the rows. It depends neither on their order nor on whether repeated rows
were tabulated, since a subsample by position would let the order of the rows move the estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from scipy import linalg, special
from scipy.sparse.linalg import LinearOperator, cg

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.losses.base import Covariates, Graphs
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.numerics.matrices import DIGITS
from pymc_scorematch.numerics.quantiles import weighted_median
from pymc_scorematch.supports.base import Support

# The window's sd, in spreads. At 4, a few responses 10 sd away still break the fit.
_WIDTH = 3.0
_PILOT_ROWS, _FEW_ROWS, _WIDE = 10_000, 30, 100
_BIWEIGHT = 4.685  # In standard deviations; it keeps 95% of the precision of least squares.
_QUARTILE = special.ndtri(0.75)
# A window is stale if most responses lie over its width from their centres. First guesses see none beyond this edge.
_MOST, _EDGE = 0.5, 2 * _WIDTH
# A residual is an exact fit if it is this small a share of the larger ones, and is none if this many times the median.
_EXACT, _INEXACT = 1e-6, 1e3
# The biweight regression ends when no centre moves by this share of the scale.
_SETTLED = 0.01
# The level of the test that lets the scale vary, and how many scales off a row may then be to inform the centre.
_VARYING_LEVEL, _INLIER = 1e-4, 6
# With fewer rows for each column, a regression would follow the responses themselves.
_ROWS_PER_COLUMN = 4


def _key(values: np.ndarray) -> np.ndarray:
    """Return one number for each row, which differs between rows that do."""
    columns = values.reshape(len(values), -1).T
    # A matrix product may round a row differently in another position.
    return sum((column / np.sqrt(place + np.pi) for place, column in enumerate(columns)), np.zeros(len(values)))


def systematic_sample(
    y: np.ndarray, covariates: np.ndarray, weights: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` rows, evenly spaced in weight once sorted by their values, and the weight of each."""
    total = weights.sum()
    if max(total, np.count_nonzero(weights)) <= most:
        rows = np.flatnonzero(weights)
        return rows, weights[rows]
    order = np.lexsort([_key(covariates), _key(y)])
    places = np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) * (total / most))
    places, times = np.unique(places, return_counts=True)
    return order[places], times * (total / most)


@dataclass(frozen=True, repr=False)
class RobustLoss(ContinuousLoss):
    r"""`ContinuousLoss` with its weight h multiplied by :math:`\exp(-r^2 / 18)`.

    r is the response's distance from its row's centre, in units of its row's spread. For several responses
    it is the Mahalanobis distance under `correlation`, since each response enters the others' scores.

    The centres and log spreads, the `window`, are data like the response. Each term finds its own with a `Pilot`.
    """

    correlation: Any = None
    window: Any = field(default=None, compare=False)
    # What `shape_at` returns, for a kernel that takes it as data.
    shape: Any = field(default=None, compare=False)
    row_fields = ("window",)
    is_robust = True

    def __repr__(self) -> str:
        return super().__repr__().replace("Continuous", "Robust", 1)

    def fitted_to(self, y: np.ndarray, weights: np.ndarray | None, columns: Covariates, graphs: Graphs = None) -> Self:
        if self.window is not None:
            return self
        matrix = columns()
        pilot = Pilot.fit(y, weights, matrix)
        moving = graphs(pilot.used) if graphs and len(pilot.used) else None
        loss = replace(self, window=pilot.window(matrix[:, pilot.used] if moving is None else moving))
        if self.weight == "bounded" and self.scale is None:
            loss = replace(loss, scale=pilot.scale)
        if y.ndim == 2 and np.shape(self.correlation) != pilot.correlation.shape:
            loss = replace(loss, correlation=tuple(map(tuple, pilot.correlation.tolist())))
        return loss

    def residuals(self, y: Any) -> tuple[Any, Any]:
        """Return the responses' distances from their centres in spreads, and those spreads."""
        if self.window is None:
            raise ValueError('loss="robust" has no centres here. Pass it to score_matching or to pointwise_loss.')
        spread = _library(self.window, y).exp(self.window[:, 1])
        return (y - self.window[:, 0]) / spread, spread

    def is_stale(self, y: np.ndarray, shares: np.ndarray) -> bool:
        r, _ = self.residuals(y)
        return bool((shares @ (np.abs(r) > _WIDTH)).max() > _MOST)

    @property
    def starting_loss(self) -> ContinuousLoss:
        return ContinuousLoss(self.weight, self.scale, self.standardize)

    def starting_responses(self, y: np.ndarray, support: Support) -> np.ndarray:
        """Move outliers to the window's edge, since they would throw first guesses out to where the loss is flat."""
        r, spread = self.residuals(y)
        edge = self.window[:, 0] + np.sign(r) * _EDGE * spread
        return np.where((np.abs(r) > _EDGE) & support.holds(edge), edge, y)

    def kernel_data(self, y: np.ndarray) -> list[Any]:
        return [*super().kernel_data(y), *self.shape_at(y)]

    def with_kernel_data(self, data: Sequence[TensorVariable]) -> Self:
        return replace(super().with_kernel_data(data), shape=data[1:])

    @property
    def kernel_key(self) -> Self:
        return replace(self, scale=None, correlation=None, window=None)

    def shape_at(self, y: Any) -> tuple[Any, Any]:
        """Return the window's height and the slope of its log, each shaped like y."""
        r, spread = self.residuals(y)
        pull = r if y.ndim == 1 else r @ np.linalg.inv(self.correlation)
        squares = r * pull if y.ndim == 1 else (r * pull).sum(axis=1, keepdims=True)
        # A score shrinks as its row's spread grows, so the narrowest rows would otherwise decide the fit.
        balance = spread**0 if self.scale is None else (spread / np.asarray(self.scale)) ** 2
        return balance * _library(r).exp(-squares / (2 * _WIDTH**2)), -pull / (_WIDTH**2 * spread)

    def _weights(self, density: BaseDensity, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        h, dh = super()._weights(density, y)
        height, slope = self.shape or self.shape_at(y)
        return height * h, height * (dh + h * slope)


def _library(*values: Any) -> Any:
    return pt if any(isinstance(value, Variable) for value in values) else np


def _spread(residuals: np.ndarray, weights: np.ndarray) -> float:
    """Return the median absolute residual as a normal sd, or if most rows are fitted exactly, that of the others."""
    size = np.abs(residuals)
    if not size.any():
        raise DataError("A response is constant, so no scale can be chosen for the loss. Check the data.")
    typical = weighted_median(size, weights)
    if typical <= _EXACT * np.average(np.minimum(size, np.quantile(size, 0.9))):
        off = size > _INEXACT * typical if size.max() > _INEXACT * typical else size > 0
        typical = weighted_median(size[off], weights[off])
    return typical / _QUARTILE


def _least_squares(basis: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    size = basis.shape[1]
    if size > _WIDE:
        # The columns are orthonormal, so a few conjugate gradients do, at a cost that is linear in their number.
        normal = LinearOperator((size, size), lambda step: weights * (basis @ step) @ basis, dtype=float)
        return cg(normal, weights * y @ basis, rtol=1e-3, maxiter=10)[0]
    weighted = basis.T * weights
    return np.linalg.lstsq(weighted @ basis, weighted @ y, rcond=1e-12)[0]


def biweight(basis: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the coefficients of Tukey's biweight regression, and the residuals' scale. Column 0 is all ones.

    It starts from nearly the least absolute deviations, which no response can drag far.
    """
    coefficients = np.eye(basis.shape[1])[0] * weighted_median(y, weights)
    for has_start in (False, True):
        for _ in range(30):
            residuals = y - basis @ coefficients
            scale = _spread(residuals, weights)
            size = np.abs(residuals) / scale
            trust = (1 - np.minimum(size / _BIWEIGHT, 1) ** 2) ** 2 if has_start else 1 / np.maximum(size, 0.3)
            step = _least_squares(basis, residuals, weights * trust)
            coefficients = coefficients + step
            if np.abs(basis @ step).max() < _SETTLED * scale:
                break
    return coefficients, _spread(y - basis @ coefficients, weights)


def robust_residuals(y: np.ndarray, weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the residuals of a biweight regression of y on some columns."""
    used, origin, to_basis = _orthonormal(columns, weights)
    if not len(used):
        return y
    basis = np.column_stack([np.ones(len(y)), (columns[:, used] - origin) @ to_basis])
    return y - basis @ biweight(basis, y, weights)[0]


def _centre_and_spread(basis: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the coefficients of the centre and of the log spread, which is constant unless it plainly is not."""
    count, size = weights.sum(), basis.shape[1]
    centre, scale = biweight(basis, y, weights)
    slopes, relative = np.zeros(size), np.ones(len(y))
    for _ in range(2 if size > 1 else 0):
        logs = np.log(np.abs(y - basis @ centre) + 0.1 * scale * relative)
        found, noise = biweight(basis, logs, weights)
        found[0] = 0
        # The other columns are orthonormal about their means, so this is a Wald test that their slopes are 0.
        if count * (found @ found) / noise**2 < special.chdtri(size - 1, _VARYING_LEVEL):
            break
        slopes, relative = found, np.exp(np.clip(basis @ found, -20, 20))
        # Rows of a small spread would otherwise decide the whole line, which for a curved mean loses the others.
        centre = _least_squares(
            basis, y, weights * (np.abs(y - basis @ centre) < _INLIER * scale * relative) / relative
        )
        scale = _spread((y - basis @ centre) / relative, weights)
    slopes[0] = np.log(scale * np.sqrt(count / max(count - size, 1)))
    return np.array([centre, slopes])


def _correlation(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the correlation among the rows that are no outliers, shrunk a little so that it has an inverse."""
    size, kept = residuals.shape[1], np.abs(residuals).max(axis=1) < _BIWEIGHT
    products = (residuals[kept].T * weights[kept]) @ residuals[kept] + 1e-12 * np.eye(size)
    scale, share = np.sqrt(np.diag(products)), size / (size + weights[kept].sum())
    return (1 - share) * products / np.outer(scale, scale) + share * np.eye(size)


def _rows_to_fit(y: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows and their weights. Each rare level adds some, whose rows would else all look like outliers."""
    rows, shares = systematic_sample(y, columns, weights, _PILOT_ROWS)
    found = [(rows, shares)]
    for column in columns.T if max(weights.sum(), np.count_nonzero(weights)) > _PILOT_ROWS else ():
        usual = weighted_median(column[rows], shares)
        if shares[column[rows] != usual].sum() < _FEW_ROWS * weights.sum() / _PILOT_ROWS:
            level = np.flatnonzero(column != usual)
            some, of_level = systematic_sample(y[level], columns[level], weights[level], _FEW_ROWS)
            found.append((level[some], of_level))
    return np.concatenate([rows for rows, _ in found]), np.concatenate([shares for _, shares in found])


@dataclass(frozen=True)
class Pilot:
    """Each row's centre and log spread, as linear functions of the columns `used`.

    `scale` is each response's typical spread, and `correlation` that of the responses' residuals. `limits`
    keep the log spread within its usual range, so that a wild covariate cannot give its row all the weight.
    """

    used: np.ndarray
    origin: np.ndarray
    coefficients: np.ndarray
    limits: np.ndarray
    shape: tuple[int, ...]
    scale: np.ndarray
    correlation: np.ndarray

    @classmethod
    def fit(cls, y: np.ndarray, weights: np.ndarray | None, columns: np.ndarray) -> "Pilot":
        weights = np.ones(len(y)) if weights is None else weights
        rows, weights = _rows_to_fit(y, columns, weights)
        responses, columns = y[rows].reshape(len(rows), -1), columns[rows]
        used, origin, to_basis = _orthonormal(columns, weights)
        basis = np.column_stack([np.ones(len(rows)), (columns[:, used] - origin) @ to_basis])
        found = np.array([_centre_and_spread(basis, response, weights) for response in responses.T]).T
        centre, spread = basis @ found[:, 0], np.exp(np.clip(basis @ found[:, 1], -300, 300))
        coefficients = linalg.block_diag(1.0, to_basis) @ found.reshape(len(found), -1)
        correlation = _correlation((responses - centre) / spread, weights)
        middle = np.array([weighted_median(column, weights) for column in np.log(spread).T])
        reach = 4 * np.array([_spread(d, weights) if d.any() else 0 for d in (np.log(spread) - middle).T])
        limits = np.array([np.append(np.full(len(middle), side * np.inf), middle + side * reach) for side in (-1, 1)])
        return cls(used, origin, coefficients, limits, y.shape[1:], np.exp(found[0, 1]), correlation)

    def window(self, used: Any) -> Any:
        """Return the (n, 2) or (n, 2, d) centres and log spreads, from an array or a tensor of the columns in use."""
        if not len(self.used):
            return self.coefficients.reshape((1, 2, *self.shape))
        linear = (used - self.origin) @ self.coefficients[1:] + self.coefficients[0]
        return linear.clip(*self.limits).reshape((-1, 2, *self.shape))


def _orthonormal(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return some independent columns, their means, and the matrix that makes them uncorrelated with variance 1.

    With few rows for each column the pilot would follow the responses themselves, so it then uses none.
    """
    none = np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, 0))
    means = np.average(columns, axis=0, weights=weights)
    centred = (columns - means) * np.sqrt(weights / weights.sum())[:, None]
    size = np.linalg.norm(centred, axis=0)
    varying = np.flatnonzero(size > DIGITS * np.abs(means))
    if not len(varying):
        return none
    factor, order = linalg.qr(centred[:, varying] / size[varying], mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(factor)) > 1e-8)
    used = varying[order[:rank]]
    if rank > weights.sum() / _ROWS_PER_COLUMN:
        return none
    return used, means[used], np.linalg.inv(factor[:rank, :rank]) / size[used, None]
