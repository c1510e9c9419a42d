"""The curvature of a loss over a few standard errors, which its Hessian at one point misses if it has kinks."""

from dataclasses import replace

import numpy as np

from pymc_scorematch.covariance.sandwich import covariance_root
from pymc_scorematch.covariance.units import ROWS
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import ConvergenceError, listing
from pymc_scorematch.numerics.matrices import Spectrum, block
from pymc_scorematch.optimiser.newton import Minimum

# In standard errors. A shorter secant crosses too few kinks, and a longer one is biased.
_REACH = 3.0


def secant_hessian(problem: Problem, theta: np.ndarray, hessian: np.ndarray, reach: float) -> np.ndarray:
    """Return the Hessian that the change of the gradient implies, `reach` standard errors to either side."""
    loss = TotalLoss(problem, problem.learning_rates)
    used, space = problem.in_loss, problem.space
    root = covariance_root(Spectrum(block(hessian, used)), Spectrum(block(ROWS.meat(loss, theta), used)))
    steps, changes = [], []
    for direction in root.T:
        step = np.zeros(len(theta))
        step[used] = reach * direction
        # A bound is often a pole, as a scale of 0 is, so the secant goes at most half of the way there.
        low, high = (
            np.clip(end, (theta + space.lower) / 2, (theta + space.upper) / 2) for end in (theta - step, theta + step)
        )
        steps.append((high - low)[used])
        changes.append((loss.expand(high).gradient - loss.expand(low).gradient)[used])
    scale = np.linalg.norm(root, axis=1)
    slopes = np.linalg.pinv(steps / scale) @ changes / scale[:, None]
    secant = np.zeros_like(hessian)
    secant[np.ix_(used, used)] = (slopes + slopes.T) / 2
    return secant


def across_kinks(problem: Problem, found: Minimum) -> Minimum:
    """Return a minimum with the curvature that the sandwich needs.

    The kinks' share of it has mean 0 if the density is right, and can be large if it is not. The first secant
    only finds the size of a standard error, since a row near a cusp can dominate the Hessian.
    """
    hessian = found.hessian
    with np.errstate(all="ignore"):
        for _ in range(2):
            hessian = secant_hessian(problem, found.theta, hessian, _REACH)
            if not (np.isfinite(hessian).all() and Spectrum(block(hessian, problem.in_loss)).definite):
                raise ConvergenceError(
                    f"The loss has kinks, and no clear minimum in {listing(problem.space.labels)}. There may be too "
                    "few rows, or the density may have a cusp, as abs(y - mu)**0.5 has. If not, pass initvals."
                )
    return replace(found, hessian=hessian)
