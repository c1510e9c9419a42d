"""Calibration: the change to the loss that gives it the curvature of a log likelihood."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_scorematch.covariance.sandwich import Sandwich
from pymc_scorematch.engine.objective import Expansion
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.numerics.matrices import TINY, Spectrum, block, matching_root


@dataclass(frozen=True)
class Adjustment:
    """The calibrated loss: the sum over terms of ``rate * D(centre + C (theta - centre))``.

    C is `matrix` on the coordinates `moved`, and the identity on the others. `bread` and `meat` are the
    calibrated loss's Hessian and its gradient's covariance. `pooled` says that they are averages over a
    posterior, whose mean is the centre, and not values at the loss's own minimum.
    """

    method: str | None
    rates: np.ndarray
    centre: np.ndarray
    bread: np.ndarray
    meat: np.ndarray
    moved: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    matrix: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    pooled: bool = False

    @property
    def spread(self) -> np.ndarray:
        """Each coordinate's rough sd, with the others held fixed."""
        curvature = np.abs(np.diag(self.bread))
        return np.where(curvature > TINY**2, curvature, 1.0) ** -0.5

    def apply(self, theta: np.ndarray) -> np.ndarray:
        image = theta.copy()
        image[self.moved] = self.centre[self.moved] + self.matrix @ (theta - self.centre)[self.moved]
        return image

    def pulled(self, derivatives: np.ndarray) -> np.ndarray:
        """Return C' times a vector, or C' M C for a matrix M."""
        result = derivatives.copy()
        result[self.moved] = self.matrix.T @ result[self.moved]
        if result.ndim == 2:
            result[:, self.moved] = result[:, self.moved] @ self.matrix
        return result


def curvature_matrix(bread: np.ndarray, meat: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return C with C' H C = H K^-1 H, in which the coordinates `held` depend only on each other.

    The gradient at a minimum on a bound points along those coordinates. This C keeps it so, which keeps
    the minimum where it is and keeps the loss from being asked beyond the bound.
    """
    root = bread @ Spectrum(meat).whitener()
    target = root @ root.T
    if not held.any() or held.all():
        return matching_root(bread, target)
    ff, fh, hh = np.ix_(~held, ~held), np.ix_(~held, held), np.ix_(held, held)
    slopes = [Spectrum(m[ff]).solve(m[fh]) for m in (bread, target)]
    matrix = np.zeros_like(bread)
    matrix[ff] = matching_root(bread[ff], target[ff])
    matrix[hh] = matching_root(bread[hh] - bread[fh].T @ slopes[0], target[hh] - target[fh].T @ slopes[1])
    matrix[fh] = matrix[ff] @ slopes[1] - slopes[0] @ matrix[hh]
    return matrix


def trace_rate(precision: Spectrum, bread: np.ndarray, meat: np.ndarray) -> float:
    """Return w = tr(M H) / tr(M K), where M is the inverse of the posterior's precision, up to a factor."""
    return precision.mean_ratio(bread) / precision.mean_ratio(meat)


def adjust(problem: Problem, found: Sandwich, method: str | None) -> Adjustment:
    """Calibrate a loss at its minimum.

    The magnitude rate is w = p / tr(H^-1 K), one for each set of terms that share parameters. The
    curvature adjustment then adds C with w C' H C = H K^-1 H.
    """
    rates, factor, used = problem.learning_rates, np.ones(len(found.theta)), problem.in_loss
    if method is None:
        return Adjustment(None, rates, found.theta, found.bread, found.meat)
    for terms, free in problem.components():
        bread = block(found.bread, free)
        factor[free] = trace_rate(Spectrum(bread), bread, block(found.meat, free))
        rates[terms] *= factor[free[0]]
    scalar = Adjustment(
        method, rates, found.theta, factor[:, None] * found.bread, np.outer(factor, factor) * found.meat
    )
    if method == "magnitude":
        return scalar
    matrix = curvature_matrix(
        block(scalar.bread, used), block(scalar.meat, used), problem.space.at_bound(found.theta)[used]
    )
    stretched = replace(scalar, moved=used, matrix=matrix)
    target = stretched.pulled(scalar.bread)
    target = (target + target.T) / 2
    return replace(stretched, bread=target, meat=target)


@dataclass(frozen=True)
class CalibratedLoss:
    """A problem's loss under an adjustment."""

    problem: Problem
    adjustment: Adjustment

    def value(self, theta: np.ndarray) -> float:
        return TotalLoss(self.problem, self.adjustment.rates).value(self.adjustment.apply(theta))

    def expand(self, theta: np.ndarray) -> Expansion:
        value, gradient, hessian = TotalLoss(self.problem, self.adjustment.rates).expand(self.adjustment.apply(theta))
        return Expansion(value, self.adjustment.pulled(gradient), self.adjustment.pulled(hessian))
