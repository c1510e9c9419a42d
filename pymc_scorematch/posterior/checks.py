"""Signs that a sampled generalized posterior should not be trusted."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_scorematch.calibration.adjustment import Adjustment, CalibratedLoss
from pymc_scorematch.checks.reliability import check_description
from pymc_scorematch.checks.standard_errors import MUCH
from pymc_scorematch.engine.model import term_data
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import listing, report
from pymc_scorematch.symbolic.program import program_of
from pymc_scorematch.symbolic.structure import unknowns
from pymc_scorematch.term import model_terms

_CENTRE_DRAWS = 15
# A draw is on the plateau if the loss has risen by under this share of its parabola. A few such draws change nothing.
_FLATTENED, _MOST_LOST = 0.25, 0.01
# Fewer draws show neither their sd nor how long a chain stays at a point.
_LEAST_DRAWS, _LEAST_FOR_STAYS = 200, 100
# A chain is stuck if its average draw is part of a longer stay.
_LONG_STAY = 5
# A bound within so many sds narrows the posterior of its coordinate, and of those that have this correlation with it.
_NEAR_BOUND, _CORRELATED = 2, 0.5


def check_densities(posterior: Any, model: pm.Model) -> None:
    """Report the densities that, at the posterior's centre, do not describe their data.

    The centre is the median of the density's own parameters over some draws of one chain. That of the
    variables need not be a value that they can take, and chains may label the same mode differently.
    """
    for term in model_terms(model):
        inputs = unknowns(term.density.tensors)
        if not all(rv.name in posterior for rv in inputs):
            continue
        program, arrays = program_of(inputs, term.density.tensors), [posterior[rv.name].to_numpy()[0] for rv in inputs]
        draws = np.linspace(0, posterior.sizes["draw"] - 1, _CENTRE_DRAWS).astype(int)
        values = zip(*(program(*(array[draw] for array in arrays)) for draw in draws), strict=True)
        density = term.density.with_tensors([np.sort(each, axis=0)[_CENTRE_DRAWS // 2] for each in values])
        check_description(term_data(term), density)


def check_plateau(problem: Problem, adjustment: Adjustment, mode: np.ndarray, thetas: np.ndarray) -> None:
    """Report draws, shaped (chain, draw, p), that lie where a bounded loss has flattened out.

    There the loss stands far above its level at the mode, or has risen by much less than its curvature
    at the mode predicted.
    """
    if not problem.has_plateau:
        return
    thetas = thetas[:, :: -(-thetas.shape[1] // 100)]
    loss = CalibratedLoss(problem, adjustment)
    rise = np.apply_along_axis(loss.value, -1, thetas) - loss.value(mode)
    far = special.chdtri(len(problem.in_loss), 1e-6)
    lost = rise > far
    if not adjustment.pooled:
        offsets = thetas - adjustment.centre
        predicted = ((offsets @ adjustment.bread) * offsets).sum(axis=-1) / 2
        lost |= (predicted > far) & (rise + loss.value(mode) - loss.value(adjustment.centre) < _FLATTENED * predicted)
    if lost.mean() > _MOST_LOST:
        report(
            "plateau",
            f"{lost.mean():.0%} of the draws (chains {listing(np.flatnonzero(lost.any(axis=1)))}) lie on the plateau "
            "of the bounded loss, far from the estimate, where only the prior holds them. Do not use this posterior. "
            'Tighten the priors, start the chains at the estimate, or use loss="efficient", which has no plateau.',
        )


def check_sds(problem: Problem, expected: np.ndarray, thetas: np.ndarray) -> None:
    """Report where the draws' sd is far from that of `expected`, the draws of the normal approximation."""
    draws = thetas.reshape(-1, thetas.shape[-1])
    if len(draws) < _LEAST_DRAWS:
        return
    draws, expected = (problem.space.natural(points.T).T for points in (draws, expected))
    ratio = draws.std(axis=0) / expected.std(axis=0)
    is_cut = _cut_by_bound(problem, expected)
    off = [i for i in problem.in_loss if ratio[i] > MUCH or (ratio[i] < 1 / MUCH and not is_cut[i])]
    if off:
        names = listing(f"{problem.space.labels[i]} (ratio {ratio[i]:.2g})" for i in off)
        report(
            "posterior sd",
            f"The posterior sd and the sandwich standard error disagree for {names}. Unless the chains failed to mix, "
            "there are too few rows for the large-sample theory behind both, and neither interval is reliable. Use "
            "more data, fewer parameters or tighter priors.",
        )


def check_mixing(acceptance: np.ndarray) -> None:
    """Report independence chains that stuck, as they do in a tail that is heavier than the proposal's."""
    stays = np.diff(np.flatnonzero(np.append(np.ravel(acceptance > 0), True)), prepend=-1)
    if acceptance.size >= _LEAST_FOR_STAYS and stays @ stays > _LONG_STAY * acceptance.size:
        report(
            "not mixed",
            f"The independence sampler stayed at one point for {stays.max()} draws, so the posterior has a tail that "
            'its proposal rarely reaches, and these intervals cannot be trusted. Use sampler="nuts".',
        )


def _cut_by_bound(problem: Problem, draws: np.ndarray) -> np.ndarray:
    """Mark the coordinates that lie near a bound, or move with one that does: their posterior is a thin tail."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    is_near = np.minimum(mean - problem.space.lower, problem.space.upper - mean) < _NEAR_BOUND * sd
    covariance = (draws - mean).T @ (draws - mean)[:, is_near] / len(draws)
    return (np.abs(covariance) > _CORRELATED * np.outer(sd, sd[is_near])).any(axis=1)
