"""Calibration: the change to the loss that gives it the curvature of a log likelihood.

A network's loss may have no minimum of its own, or no meat of full rank. But a row of d responses holds d comparisons,
so priors can identify an empty cell or more parameters than rows. With P the priors' curvature and M = (w H + P)^-1 at
the posterior's mode, the rate then solves w = tr(M H) / tr(M K). Without priors this is the magnitude rate.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_scorematch.covariance.sandwich import LEAST_UNSPENT, Sandwich, Settings
from pymc_scorematch.effects.roles import Structure
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import Expansion, Objective, Penalised, Problem, TotalLoss
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, listing
from pymc_scorematch.numerics.matrices import TINY, Spectrum, block, matching_root, positive_part
from pymc_scorematch.optimiser.newton import Newton

_LEAST_CLUSTERS = 30
# Each pair enters the loss through both of its members, so a higher rate could only come from overfitting.
_HIGHEST_RATE = 0.5
# A change in the rate by this share moves a standard error by half as much.
_SETTLED = 0.02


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


def priors_suffice(problem: Problem, settings: Settings) -> bool:
    """Say whether a problem is one network of discrete responses, under proper priors of fixed scale."""
    term, *others = problem.terms
    return (
        settings.use_prior
        and isinstance(problem, ModelProblem)
        and not (others or problem.has_plateau or problem.hierarchy)
        and term.is_network
        and not settings.units.has_fewer_clusters(_LEAST_CLUSTERS)
        and bool(problem.proper.all() and np.ptp(term.y[term.frequencies > 0], axis=0).all())
        and not Structure(problem).scales.any()
    )


def _unspent(problem: Problem, share: float) -> float:
    """Return the share of a response's rows that the fit leaves free, if the data decide a `share` of the parameters.

    A fit draws its own rows' gradients toward 0 by about this factor. Each pair spends a row of both its members.
    """
    spent = 2 * share * len(problem.space.start) / problem.terms[0].y.shape[1]
    return max(1 - spent / problem.count_rows(), LEAST_UNSPENT)


def _refuse_idle(problem: Problem, hessian: np.ndarray) -> None:
    """Refuse a parameter of a user's density that reaches no row, which its prior would pass off as an estimate."""
    idle = [problem.space.labels[i] for i in problem.in_loss if not hessian[i].any()]
    if idle and not problem.is_regular:
        raise UnidentifiedError(
            f"No row's loss changes with {listing(idle)}. Check that logp joins it to y. Between tensors, == and != "
            "are plain Python, and compare no values: write pt.eq and pt.neq."
        ) from None


def penalised_adjustment(problem: Problem, settings: Settings, prior: Objective) -> Adjustment:
    """Alternate between the mode and the rate. The adjustment's centre is that mode."""
    loss, theta, rate = TotalLoss(problem, np.ones(1)), problem.space.start, _HIGHEST_RATE
    inflation = settings.small_sample_factor(problem, 1)
    for _ in range(30):
        objective = Penalised(TotalLoss(problem, np.array([rate])), prior)
        found = Newton(objective, problem.space, np.arange(len(theta)), tolerance=0.1).run(theta)
        theta, outer = found.theta, Spectrum(found.hessian)
        hessian = loss.expand(theta).hessian
        _refuse_idle(problem, hessian)
        bread = positive_part(hessian)
        meat = inflation * settings.units.meat(loss, theta) / _unspent(problem, rate * outer.mean_ratio(bread))
        before, rate = rate, min(trace_rate(outer, bread, meat), _HIGHEST_RATE)
        if abs(rate / before - 1) < _SETTLED:
            return Adjustment("magnitude", np.array([rate]), theta, rate * bread, rate**2 * meat)
    raise ConvergenceError("No learning rate balances the loss and the priors. Give the interactions a tighter prior.")
