"""Warnings about an estimate that exists but should be read with care."""

import numpy as np

from pymc_scorematch.covariance.leverage import leverage_cautions
from pymc_scorematch.covariance.sandwich import Sandwich, Settings
from pymc_scorematch.errors import BoundaryWarning, listing, warn
from pymc_scorematch.matrices import Spectrum, block
from pymc_scorematch.problems.problem import Problem, TotalLoss
from pymc_scorematch.problems.space import Space


def _effective_rows(problem: Problem, theta: np.ndarray, found: Sandwich | None) -> np.ndarray:
    """Return how many equally influential rows would make up each variance as unevenly as the data do."""
    used, rates = problem.in_loss, problem.learning_rates
    bread = Spectrum(block(TotalLoss(problem, rates).expand(theta).hessian if found is None else found.bread, used))
    outer = np.zeros((len(theta), len(used)))
    outer[used] = bread.solve(problem.space.natural(np.eye(len(theta)))[np.ix_(used, used)].T)
    second, fourth, counts = np.zeros(len(used)), np.zeros(len(used)), np.full(len(theta), np.inf)
    for index, term in enumerate(problem.terms):
        copies = term.copies
        for rows, gradients in problem.row_gradients(index, theta):
            squares = (gradients @ (rates[index] * outer)) ** 2
            squares *= 1 if term.sampling is None else term.sampling[rows, None] ** 2
            second, fourth = second + copies[rows] @ squares, fourth + copies[rows] @ (squares * squares)
    counts[used] = second**2 / np.maximum(fourth, 1e-300)
    return counts


def warn_of_edges(space: Space, theta: np.ndarray, held: np.ndarray) -> None:
    """Say what it means that some coordinates lie on the edge of their range."""
    if held.size:
        advice = space.advice(held, on_edge=True) or (
            "For CMP, nu = 0 means that the counts are at least as dispersed as geometric ones: consider a negative "
            "binomial model."
        )
        warn(
            "The estimate lies on the edge of its range: "
            f"{listing(f'{space.labels[i]} = {space.reported(theta)[i]:g}' for i in held)}. "
            "The data would put it beyond the edge, and the other estimates are conditional on it. Standard errors "
            f"ignore the edge, so Wald intervals and p-values are rough; prefer sample or bootstrap. {advice}",
            BoundaryWarning,
        )


def warn_of_limits(problem: Problem, theta: np.ndarray, unmeasured: np.ndarray, found: Sandwich | None = None) -> None:
    """Say what a reader of this estimate must know. `found` is the loss at its own minimum, if that is at hand."""
    space = problem.space
    warn_of_edges(space, theta, np.flatnonzero(space.at_bound(theta)))
    if unmeasured.any():
        warn(
            "The data cannot show the sampling error of "
            f"{listing(space.labels[i] for i in np.flatnonzero(unmeasured))}: "
            "it rests on a single row or cluster, or the loss is flat there. Its standard error borrows the average "
            "spread of the other parameters and is only a guide. Merge rare levels, or fix the parameter."
        )
    if not problem.has_own_density:
        return
    if (thin := np.flatnonzero((_effective_rows(problem, theta, found) < 3) & ~unmeasured)).size:
        warn(
            f"The standard error of {listing(space.labels[i] for i in thin)} rests in effect on fewer than 3 rows, so "
            "neither it nor the estimate is reliable. The usual causes are a few extreme rows, and a parameter that "
            "only weighs modes with a gap between them, which score matching cannot see."
        )


def weight_cautions(problem: Problem) -> list[str]:
    """Return a caution for weights that do not look like the frequencies which they were taken for."""
    return [
        f"The weights of {term.name!r} are not whole numbers, yet were taken as frequencies, which count repeated "
        "rows. For survey or inverse-probability weights that gives wrong standard errors: pass "
        'weight_type="sampling". If they are frequencies, pass weight_type="frequency".'
        for term in problem.terms
        if term.weights is not None
        and term.weight_type is None
        and np.abs(term.weights - term.weights.round()).max() > 1e-9
    ]


def covariance_cautions(problem: Problem, settings: Settings, found: Sandwich | None) -> list[str]:
    """Return the reasons to doubt the standard errors that another argument would remove."""
    return weight_cautions(problem) or leverage_cautions(problem, settings, found)
