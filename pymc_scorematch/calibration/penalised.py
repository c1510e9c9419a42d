"""Calibration of a network whose loss has no minimum of its own, or no meat of full rank.

A row of d responses holds d comparisons, so priors can place an empty cell or more parameters than rows. With P
the priors' curvature and M = (w H + P)^-1 at the posterior's mode, the rate solves w = tr(M H) / tr(M K).
Without priors this is the magnitude rate.
"""

import numpy as np

from pymc_scorematch.calibration.adjustment import Adjustment, trace_rate
from pymc_scorematch.covariance.sandwich import LEAST_UNSPENT, Settings
from pymc_scorematch.effects.roles import Structure
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.objective import Objective, Penalised
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, listing
from pymc_scorematch.numerics.matrices import Spectrum, positive_part
from pymc_scorematch.optimiser.newton import Newton

_LEAST_CLUSTERS = 30
# Each pair enters the loss through both of its members, so a higher rate could only come from overfitting.
_HIGHEST_RATE = 0.5
# A change in the rate by this share moves a standard error by half as much.
_SETTLED = 0.02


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
