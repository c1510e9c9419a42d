"""Reasons to doubt the standard errors of an estimate that exists: edges, leverage, weights and small groups."""

import numpy as np

from pymc_scorematch.covariance.jackknife import jackknife_meat
from pymc_scorematch.covariance.sandwich import Sandwich, Settings
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.engine.space import Space
from pymc_scorematch.errors import BoundaryWarning, listing, warn
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.numerics.matrices import Spectrum, block, relative_spectrum

# At this ratio of standard errors, a 95% interval covers 81%.
_MUCH = 1.5
_FEW_CLUSTERS = 16
# The jackknife's work, in rows times responses times parameters: always done, and done on suspicion.
_LITTLE, _MOST = 100_000, 20_000_000
_SAMPLED = 2000
# With this many rows in a typical group, no loss has shown a material bias.
_ENOUGH = 8


def _is_concentrated(problem: Problem, found: Sandwich) -> bool:
    """Say whether a sample of the rows misses most of the curvature in some direction, which a few others hold."""
    total, used = np.zeros_like(found.bread), problem.in_loss
    for index, term in enumerate(problem.terms):
        rows = np.arange(0, len(term.y), -(-len(term.y) // _SAMPLED))
        rate = (np.arange(len(problem.terms)) == index) * term.learning_rate * len(term.y) / len(rows)
        total += TotalLoss(problem.on_rows(index, rows), rate).expand(found.theta).hessian
    shares = relative_spectrum(block(total, used), block(found.bread, used))[0]
    return bool(shares.min() < 0.6 or shares.max() > 2)


def _shortfalls(problem: Problem, settings: Settings, found: Sandwich) -> np.ndarray:
    """Return HC3's standard errors over the chosen ones, or ones where that would take long or is sure to be near 1."""
    used, ratios = problem.in_loss, np.ones(len(found.theta))
    work = sum(term.y.size for term in problem.terms) * len(used) * (1 + len(used) // 50)
    if work > _MOST or (work > _LITTLE and not _is_concentrated(problem, found)):
        return ratios
    natural = problem.space.natural(np.eye(len(ratios)))[np.ix_(used, used)]
    outer = Spectrum(block(found.bread, used)).solve(natural.T)
    meats = jackknife_meat(problem, found.theta, found.bread, settings.units), found.meat
    wide, chosen = (np.einsum("ij,ij->j", outer, block(meat, used) @ outer) for meat in meats)
    ratios[used] = np.sqrt(wide / chosen)
    return ratios


def leverage_cautions(problem: Problem, settings: Settings, found: Sandwich | None) -> list[str]:
    """Return a caution if the covariance is much too small. `found` is the loss at its own minimum, if it has one."""
    if settings.cov_type == "HC3":
        return []
    if settings.units.has_fewer_clusters(_FEW_CLUSTERS):
        return [
            f"With only {settings.units.cluster_count} clusters, {settings.cov_type} standard errors are too small and "
            'intervals too narrow. Use cov_type="HC3".'
        ]
    # On an edge, or where one row determines a parameter, there is already a warning about the standard errors.
    if found is None or found.unmeasured.any() or problem.space.at_bound(found.theta).any():
        return []
    ratios = _shortfalls(problem, settings, found)
    if not (short := np.flatnonzero(ratios > _MUCH)).size:
        return []
    names = listing(f"{problem.space.labels[i]} ({ratios[i]:.1f} times)" for i in short)
    return [
        f"A few {settings.units.noun} have so much leverage that {settings.cov_type} "
        f'standard errors are much too small. The jackknife gives larger ones for {names}. Use cov_type="HC3".'
    ]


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


def warn_of_small_groups(term: TermData, sizes: np.ndarray, name: str) -> None:
    """Warn if groups of these numbers of rows are too small for a term's loss."""
    sizes = sizes[sizes > 0]
    # The size of the group that a typical row is in.
    typical = float(sizes @ sizes / sizes.sum())
    if typical >= _ENOUGH or isinstance(term.loss, LikelihoodLoss):
        return
    exact = 'loss="likelihood" where the density has one'
    found = f"A typical row shares its value of {name} with only {typical - 1:.1g} others, and"
    is_count = bool(getattr(term.loss, "discrete", False))
    if term.loss.bounded and len(getattr(term.loss, "steps", (1,))) == 1:
        warn(
            f"{found} the paper's loss is bounded. In such groups it drifts onto its plateau, where the group sd and "
            f'the dispersion grow without limit. Use loss="efficient", or {exact}.'
        )
    elif term.loss.bounded:
        warn(
            f"{found} the loss is bounded, which can bias the group sd and the dispersion by 5% to 10%. Use "
            f'loss="efficient", or {exact}.'
        )
    elif typical < 2.5 or (is_count and typical < 5 and np.average(term.y, axis=0, weights=term.frequencies).max() < 1):
        reason = "such groups say" if typical < 2.5 else "the mean count is under 1. Such groups say"
        warn(
            f"{found} {reason} little of their own spread, which can bias the group sd and the dispersion by 5% or "
            f"more. Use {exact}, or cluster= in the place of the effects."
        )
