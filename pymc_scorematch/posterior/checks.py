"""Signs that a sampled generalized posterior should not be trusted."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_scorematch.calibration.adjustment import Adjustment, CalibratedLoss
from pymc_scorematch.checks.findings import Finding, report
from pymc_scorematch.checks.reliability import term_findings
from pymc_scorematch.engine.model import term_data
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.symbolic.program import program_of
from pymc_scorematch.symbolic.structure import unknowns
from pymc_scorematch.term import model_terms

_CENTRE_DRAWS = 15


def keep_findings(posterior: Any, findings: Iterable[Finding]) -> None:
    """Warn of what some checks found, and keep it in the notes, so that a stored posterior still says it."""
    for note in report(findings):
        posterior.attrs["notes"] += f"\n{note}"


def description_findings(posterior: Any, model: pm.Model) -> Iterator[Finding]:
    """Find the densities that, at the posterior's centre, do not describe their data.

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
        yield from term_findings(term_data(term), density)


def plateau_findings(
    problem: Problem, adjustment: Adjustment, mode: np.ndarray, thetas: np.ndarray
) -> Iterator[Finding]:
    """Find draws, shaped (chain, draw, p), that lie where a bounded loss has flattened out.

    There the loss stands far above its level at the mode, or has risen by much less than its curvature
    at the mode foretold.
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
        foretold = ((offsets @ adjustment.bread) * offsets).sum(axis=-1) / 2
        lost |= (foretold > far) & (rise + loss.value(mode) - loss.value(adjustment.centre) < foretold / 4)
    if lost.mean() > 0.01:
        yield Finding("plateau", {"share": lost.mean(), "labels": np.flatnonzero(lost.any(axis=1))})


def spread_findings(problem: Problem, expected: np.ndarray, thetas: np.ndarray) -> Iterator[Finding]:
    """Find where the draws' spread is far from that of `expected`, the draws of the normal approximation."""
    draws = thetas.reshape(-1, thetas.shape[-1])
    if len(draws) < 200:
        return
    draws, expected = (problem.space.natural(points.T).T for points in (draws, expected))
    ratio = draws.std(axis=0) / expected.std(axis=0)
    is_cut = _cut_by_bound(problem, expected)
    off = [i for i in problem.in_loss if ratio[i] > 1.5 or (ratio[i] < 1 / 1.5 and not is_cut[i])]
    if off:
        yield Finding("spread", {"labels": [f"{problem.space.labels[i]} (ratio {ratio[i]:.2g})" for i in off]})


def mixing_findings(acceptance: np.ndarray) -> Iterator[Finding]:
    """Find independence chains that stuck, as they do where the posterior's tail is heavier than the proposal's."""
    stays = np.diff(np.flatnonzero(np.append(np.ravel(acceptance > 0), True)), prepend=-1)
    if acceptance.size >= 100 and stays @ stays > 5 * acceptance.size:
        yield Finding("stuck", {"draws": stays.max()})


def _cut_by_bound(problem: Problem, draws: np.ndarray) -> np.ndarray:
    """Mark the coordinates that lie near a bound, or move with one that does: their posterior is a thin tail."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    is_near = np.minimum(mean - problem.space.lower, problem.space.upper - mean) < 2 * sd
    covariance = (draws - mean).T @ (draws - mean)[:, is_near] / len(draws)
    return (np.abs(covariance) > np.outer(sd, sd[is_near]) / 2).any(axis=1)
