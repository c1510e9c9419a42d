"""Reasons to doubt the standard errors of an estimate that exists: edges, leverage, weights and small groups."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_scorematch.checks.findings import Finding
from pymc_scorematch.covariance.jackknife import jackknife_meat
from pymc_scorematch.covariance.sandwich import Sandwich, Settings
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.engine.space import Space
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.numerics.matrices import Spectrum, block, relative_spectrum
from pymc_scorematch.optimiser.kinks import secant_hessian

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


def _shortfalls(problem: Problem, settings: Settings, found: Sandwich | None) -> np.ndarray:
    """Return HC3's standard errors over the chosen ones, or ones where that would take long or is sure to be near 1."""
    used, ratios = problem.in_loss, np.ones(len(problem.space.start))
    # On an edge, or where one row determines a parameter, there is already a warning about the standard errors.
    if found is None or found.unmeasured.any() or problem.space.at_bound(found.theta).any():
        return ratios
    work = sum(term.y.size for term in problem.terms) * len(used) * (1 + len(used) // 50)
    if work > _MOST or (work > _LITTLE and not _is_concentrated(problem, found)):
        return ratios
    natural = problem.space.natural(np.eye(len(ratios)))[np.ix_(used, used)]
    outer = Spectrum(block(found.bread, used)).solve(natural.T)
    meats = jackknife_meat(problem, found.theta, found.bread, settings.units), found.meat
    wide, chosen = (np.einsum("ij,ij->j", outer, block(meat, used) @ outer) for meat in meats)
    ratios[used] = np.sqrt(wide / chosen)
    return ratios


def leverage_findings(space: Space, settings: Settings, shortfalls: Callable[[], np.ndarray]) -> list[Finding]:
    """Find a covariance that is much too small. `shortfalls` gives HC3's standard errors over the chosen ones."""
    units = settings.units
    if settings.cov_type == "HC3":
        return []
    if units.has_fewer_clusters(_FEW_CLUSTERS):
        return [Finding("few clusters", {"count": units.cluster_count, "cov_type": settings.cov_type})]
    ratios = shortfalls()
    short = {space.labels[i]: ratios[i] for i in np.flatnonzero(ratios > _MUCH)}
    return [Finding("leverage", {"units": units.noun, "cov_type": settings.cov_type, "ratios": short})] if short else []


@np.errstate(over="ignore", invalid="ignore")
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
            second += copies[rows] @ squares
            fourth += copies[rows] @ (squares * squares)
    # An influence so large that it overflows is that of a few rows.
    counts[used] = np.nan_to_num(second**2 / np.maximum(fourth, 1e-300), posinf=0)
    return counts


def _is_rough(problem: Problem, found: Sandwich | None) -> bool:
    """Say whether derivatives in y make the curvature at the estimate unlike that within a standard error of it."""
    used = problem.in_loss
    work = sum(term.y.size for term in problem.terms) * len(used) ** 2
    if found is None or work > _MOST / 10 or problem.space.at_bound(found.theta).any() or found.unmeasured.any():
        return False
    if not any(isinstance(term.loss, ContinuousLoss) for term in problem.terms):
        return False
    with np.errstate(all="ignore"):
        secant = block(secant_hessian(problem, found.theta, found.bread, 1.0), used)
    return bool(np.isfinite(secant).all() and relative_spectrum(secant, block(found.bread, used))[0].min() < 1 / _MUCH)


def about_coordinates(kind: str, space: Space, marked: np.ndarray) -> list[Finding]:
    """Return a finding that names the coordinates which a mask marks, if there are any."""
    return [Finding(kind, {"labels": [space.labels[i] for i in np.flatnonzero(marked)]})] if marked.any() else []


def edge_findings(space: Space, theta: np.ndarray, held: np.ndarray) -> list[Finding]:
    """Return a finding if any coordinates are `held` on the edge of their range."""
    if not held.size:
        return []
    # A density's own range ends at 0, in nu or in 1 / alpha. Its advice does not hold for a bound of the user's.
    at_zero = held[theta[held] == 0]
    advice = space.advice(at_zero, on_edge=True) if at_zero.size else None
    advice = advice or "Consider a prior or a model with a wider range."
    return [Finding("edge", {"values": {space.labels[i]: space.reported(theta)[i] for i in held}, "advice": advice})]


def limit_findings(
    problem: Problem, theta: np.ndarray, unmeasured: np.ndarray, found: Sandwich | None = None
) -> list[Finding]:
    """Find what a reader of this estimate must know. `found` is the loss at its own minimum, if that is at hand."""
    space = problem.space
    findings = edge_findings(space, theta, np.flatnonzero(space.at_bound(theta)))
    findings += about_coordinates("unmeasured", space, unmeasured)
    if problem.has_own_density:
        thin = _effective_rows(problem, theta, found) < 3
        findings += about_coordinates("few effective rows", space, thin & ~unmeasured)
        if not thin.any() and _is_rough(problem, found):
            findings.append(Finding("rough loss", {}))
    return findings


def weight_findings(problem: Problem) -> list[Finding]:
    """Find weights that do not look like the frequencies which they were taken for."""
    return [
        Finding("fractional weights", {"term": term.name})
        for term in problem.terms
        if term.weights is not None
        and term.weight_type is None
        and np.abs(term.weights - term.weights.round()).max() > 1e-9
    ]


def covariance_findings(problem: Problem, settings: Settings, found: Sandwich | None) -> list[Finding]:
    """Find the reasons to doubt the standard errors that another argument would remove."""
    shortfalls = partial(_shortfalls, problem, settings, found)
    return weight_findings(problem) or leverage_findings(problem.space, settings, shortfalls)


def small_group_findings(term: TermData, sizes: np.ndarray, name: str) -> list[Finding]:
    """Return a finding if groups of these numbers of rows are too small for a term's loss."""
    # The size of the group that a typical row is in.
    typical = float(sizes @ sizes / sizes.sum())
    if typical >= _ENOUGH or term.loss.is_likelihood:
        return []
    is_count = term.loss.discrete and term.y.ndim == 1
    if term.loss.bounded:
        kind = "small groups, plateau" if len(term.loss.steps) <= 1 else "small groups, bounded"
    elif typical < 2.5:
        kind = "small groups"
    elif is_count and typical < 5 and np.average(term.y, weights=term.frequencies) < 1:
        kind = "small groups, low counts"
    else:
        return []
    return [Finding(kind, {"name": name, "others": typical - 1})]
