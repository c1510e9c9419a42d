"""Reasons to doubt the standard errors of an estimate that exists: edges, leverage, weights and small groups."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_scorematch.covariance.sandwich import Sandwich, Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.engine.space import Space
from pymc_scorematch.errors import BoundaryWarning, ConvergenceError, listing, report
from pymc_scorematch.numerics.matrices import ROUNDING, TINY, Spectrum, block, relative_spectrum, unit_axes
from pymc_scorematch.optimiser.search import minimum_near, secant_hessian

# At this ratio of standard errors, a 95% interval covers 81%.
MUCH = 1.5
# Below this many clusters, HC0's intervals fall well short of their level.
_FEW_CLUSTERS = 16
# A variance that rests on fewer rows has no finite mean square error.
_LEAST_EFFECTIVE_ROWS = 3
# The jackknife's work, in rows times responses times parameters: always done, and done on suspicion.
_LITTLE_WORK, _MOST_WORK = 100_000, 20_000_000
_MOST_SECANT_WORK = 2_000_000
_SAMPLED = 2000
# So many refits, of so many steps, test a jackknife that is far above the sandwich.
_REFITS, _REFIT_STEPS = 10, 20
# The curvature that a sample of rows implies, over that of all rows, lies in this range if no few rows hold much.
_LEAST_SHARE, _MOST_SHARE = 0.6, 2
# The rows in a typical group below which a loss has shown a material bias: any loss, with low counts, and if bounded.
_PAIRS, _SAFE_WITH_LOW_COUNTS, _SAFE_GROUP = 2.5, 5, 8


def _is_concentrated(problem: Problem, found: Sandwich) -> bool:
    """Say whether a sample of the rows misses most of the curvature in some direction, which a few others hold."""
    total, used = np.zeros_like(found.bread), problem.in_loss
    for index, term in enumerate(problem.terms):
        rows = np.arange(0, len(term.y), -(-len(term.y) // _SAMPLED))
        rate = (np.arange(len(problem.terms)) == index) * term.learning_rate * len(term.y) / len(rows)
        total += TotalLoss(problem.on_rows(index, rows), rate).expand(found.theta).hessian
    shares = relative_spectrum(block(total, used), block(found.bread, used))[0]
    return bool(shares.min() < _LEAST_SHARE or shares.max() > _MOST_SHARE)


def _jackknife_ratios(problem: Problem, settings: Settings, found: Sandwich | None) -> np.ndarray:
    """Return HC3's standard errors over HC0's or HC1's, or ones where that would take long or is sure to be near 1."""
    used, ratios, units = problem.in_loss, np.ones(len(problem.space.start)), settings.units
    # On an edge, or where one row determines a parameter, there is already a warning about the standard errors.
    if found is None or found.unmeasured.any() or problem.space.at_bound(found.theta).any():
        return ratios
    work = sum(term.y.size for term in problem.terms) * len(used) * (1 + len(used) // 50)
    if settings.cov_type == "HC3":
        meats = found.meat, units.meat(TotalLoss(problem, problem.learning_rates), found.theta)
    elif work > _MOST_WORK or (work > _LITTLE_WORK and not _is_concentrated(problem, found)):
        return ratios
    else:
        meats = units.jackknife_meat(problem, found.theta, found.bread), found.meat
    natural = problem.space.natural(np.eye(len(ratios)))[np.ix_(used, used)]
    outer = Spectrum(block(found.bread, used)).solve(natural.T)
    wide, plain = (np.einsum("ij,ij->j", outer, block(meat, used) @ outer) for meat in meats)
    ratios[used] = np.sqrt(wide / plain)
    return ratios


def _longest_steps(problem: Problem, units: Units, found: Sandwich, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the units whose jackknife steps move some parameters by the most standard errors, and those steps."""
    axes = unit_axes(found.bread, problem.in_loss)
    natural = problem.space.natural(axes)[chosen]
    errors = np.sqrt(np.einsum("ij,ij->i", natural @ (axes.T @ found.meat @ axes), natural))
    movers, steps = np.zeros(0, dtype=int), np.zeros((0, len(natural)))
    for some in units.moves(problem, found.theta, axes):
        movers, steps = np.append(movers, some.units), np.vstack([steps, some.moves @ natural.T])
        longest = np.argsort(-np.abs(steps / errors).max(axis=1))[:_REFITS]
        movers, steps = movers[longest], steps[longest]
    return movers, steps


def _overshoots(problem: Problem, units: Units, found: Sandwich | None, ratios: np.ndarray) -> np.ndarray:
    """Return how many times further the jackknife's longest steps go than refits, where its ratio is large; else 1."""
    overshoots, is_large = np.ones(len(ratios)), ratios > MUCH
    if found is None or not is_large.any():
        return overshoots
    movers, steps = _longest_steps(problem, units, found, is_large)
    repeats, refitted = units.repeats(problem), np.zeros_like(steps)
    # A row of frequency 3 takes the turns of three rows.
    turns = np.diff(np.minimum(repeats[movers].cumsum(), _REFITS), prepend=0)
    for place in np.flatnonzero(turns):
        kept = np.ones(len(repeats))
        kept[movers[place]] = max(1 - 1 / repeats[movers[place]], 0)
        try:
            refit = minimum_near(units.weighted(problem, kept)[0], found.theta, _REFIT_STEPS)
            refitted[place] = problem.space.natural(refit.theta - found.theta)[is_large]
        except ConvergenceError:
            turns[place] = 0
    overshoots[is_large] = np.sqrt(turns @ steps**2) / np.maximum(np.sqrt(turns @ refitted**2), TINY)
    return np.maximum(overshoots, 1)


def _shortfalls(problem: Problem, settings: Settings, found: Sandwich | None) -> np.ndarray:
    ratios = _jackknife_ratios(problem, settings, found)
    return ratios / _overshoots(problem, settings.units, found, ratios)


def check_leverage(space: Space, settings: Settings, shortfalls: Callable[[], np.ndarray]) -> None:
    """Report a covariance that is too small. `shortfalls` gives HC3's standard errors over the chosen ones."""
    units, cov_type = settings.units, settings.cov_type
    if cov_type == "HC3":
        return
    if units.has_fewer_clusters(_FEW_CLUSTERS):
        report(
            "few clusters",
            f"With only {units.cluster_count} clusters, {cov_type} standard errors are too small and intervals too "
            'narrow. Use cov_type="HC3".',
        )
        return
    ratios = shortfalls()
    if short := [f"{space.labels[i]} ({ratios[i]:.1f} times)" for i in np.flatnonzero(ratios > MUCH)]:
        report(
            "leverage",
            f"A few {units.noun} have so much leverage that {cov_type} standard errors are much too small. The "
            f'jackknife gives larger ones for {listing(short)}. Use cov_type="HC3".',
        )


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
    if found is None or work > _MOST_SECANT_WORK or problem.space.at_bound(found.theta).any() or found.unmeasured.any():
        return False
    if not any(term.loss.uses_score for term in problem.terms):
        return False
    with np.errstate(all="ignore"):
        secant = block(secant_hessian(problem, found.theta, found.bread, 1.0), used)
    return bool(np.isfinite(secant).all() and relative_spectrum(secant, block(found.bread, used))[0].min() < 1 / MUCH)


def check_edges(space: Space, theta: np.ndarray, held: np.ndarray) -> None:
    """Report the coordinates that are `held` on the edge of their range."""
    if not held.size:
        return
    # A density's own range ends at 0, in nu or in 1 / alpha. Its advice does not hold for a bound of the user's.
    at_zero = held[theta[held] == 0]
    advice = space.advice(at_zero, on_edge=True) if at_zero.size else None
    values = listing(f"{space.labels[i]} = {space.reported(theta)[i]:g}" for i in held)
    report(
        "edge",
        f"The estimate lies on the edge of its range: {values}. The data would put it beyond the edge, and the other "
        "estimates are conditional on it. Standard errors ignore the edge, so Wald intervals and p-values are rough; "
        f"prefer sample or bootstrap. {advice or 'Consider a prior or a model with a wider range.'}",
        BoundaryWarning,
    )


def check_estimate(problem: Problem, theta: np.ndarray, unmeasured: np.ndarray, found: Sandwich | None) -> None:
    """Report the limits of an estimate. `found` is the loss at its own minimum, if that is at hand."""
    space = problem.space
    check_edges(space, theta, np.flatnonzero(space.at_bound(theta)))
    if unmeasured.any():
        report(
            "unmeasured",
            f"The data cannot show the sampling error of {space.names(unmeasured)}: it rests on a single row or "
            "cluster, or the loss is flat there. Its standard error borrows the average spread of the other parameters "
            "and is only a guide. Merge rare levels, or fix the parameter.",
        )
    if problem.is_regular:
        return
    thin = (_effective_rows(problem, theta, found) < _LEAST_EFFECTIVE_ROWS) & ~unmeasured
    if thin.any():
        report(
            "few effective rows",
            f"The standard error of {space.names(thin)} rests in effect on fewer than "
            f"{_LEAST_EFFECTIVE_ROWS} rows, so neither it nor the estimate is reliable. The usual causes are a few "
            "extreme rows, and a parameter that only weighs modes with a gap between them, which score matching cannot "
            "see.",
        )
    if _is_rough(problem, found):
        report(
            "rough loss",
            "The loss is far from quadratic within one standard error of the estimate, so the standard errors are not "
            "reliable, and there may be other minima nearby. The usual causes are few rows, and a sharp peak in logp, "
            'for which use loss="moves".',
        )


def check_weights(problem: Problem) -> bool:
    """Report weights that do not look like the frequencies which they were taken for, and say whether all do."""
    untyped = [term for term in problem.terms if term.weights is not None and term.weight_type is None]
    fractional = [term for term in untyped if np.abs(term.frequencies - term.frequencies.round()).max() > ROUNDING]
    for term in fractional:
        report(
            "fractional weights",
            f"The weights of {term.name!r} are not whole numbers, yet were taken as frequencies, which count repeated "
            "rows. For survey or inverse-probability weights that gives wrong standard errors: pass "
            'weight_type="sampling". If they are frequencies, pass weight_type="frequency".',
        )
    return not fractional


def check_covariance(problem: Problem, settings: Settings, found: Sandwich | None) -> None:
    """Report a reason to doubt the standard errors that another argument would remove."""
    if settings.cov_type != "HC3":
        check_leverage(problem.space, settings, partial(_shortfalls, problem, settings, found))
        return
    ratios = _jackknife_ratios(problem, settings, found)
    if (is_rough := _overshoots(problem, settings.units, found, ratios) > MUCH).any():
        report(
            "rough jackknife",
            f"HC3 standard errors may be far too large for {problem.space.names(is_rough)}. The jackknife takes one "
            "Newton step in the place of each refit, and here that step goes much too far, as it can for an outlying "
            "row, the spread of few rows or a correlation near 1. Use bootstrap, which refits.",
        )


def check_group_sizes(term: TermData, sizes: np.ndarray, name: str) -> None:
    """Report groups of these numbers of rows, if they are too small for a term's loss."""
    # The size of the group that a typical row is in.
    typical = float(sizes @ sizes / sizes.sum())
    if typical >= _SAFE_GROUP or term.loss.is_likelihood:
        return
    exact = 'loss="likelihood" where the density has one'
    little = (
        "say little of their own spread, which can bias the group sd and the dispersion by 5% or more. "
        f"Use {exact}, or cluster= in the place of the effects."
    )
    is_count = term.loss.discrete and term.y.ndim == 1
    if term.loss.bounded and len(term.loss.steps) <= 1:
        cause = "the paper's loss is bounded. In such groups it drifts onto its plateau, where the group sd and the "
        cause += f'dispersion grow without limit. Use loss="efficient", or {exact}.'
    elif term.loss.bounded:
        cause = "the loss is bounded, which can bias the group sd and the dispersion by 5% to 10%. "
        cause += f'Use loss="efficient", or {exact}.'
    elif typical < _PAIRS:
        cause = f"such groups {little}"
    elif is_count and typical < _SAFE_WITH_LOW_COUNTS and np.average(term.y, weights=term.frequencies) < 1:
        cause = f"the mean count is under 1. Such groups {little}"
    else:
        return
    report("small groups", f"A typical row shares its value of {name} with only {typical - 1:.1g} others, and {cause}")
