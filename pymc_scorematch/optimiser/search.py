"""The minimum of the loss alone, which rows with extreme covariates must not hide."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pymc_scorematch.covariance.meat import MeasuredLoss, meat
from pymc_scorematch.covariance.sandwich import Sandwich, Settings, check_counts, sandwich_at
from pymc_scorematch.engine.objective import UNDEFINED
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, describe_rows, listing, report
from pymc_scorematch.numerics.matrices import Spectrum, block
from pymc_scorematch.optimiser.kinks import across_kinks
from pymc_scorematch.optimiser.newton import TOLERANCE, Minimum, Newton, Sketch
from pymc_scorematch.optimiser.starts import locations_of, scattered, unwound

# In median absolute deviations, which makes it about 4 standard deviations of a normal column.
_FAR = 6.0
_LOOKED_AT = 512
# In standard errors: near enough for a minimum that is only the start of another search.
_ROUGH = 0.3
_RESTARTS = 5
_OWN_DENSITY = (
    "The start may be too far from the data: pass initvals, above all for a location, a direction or a scale. {} "
    "Otherwise the data do not determine those parameters, so fix or remove them."
)
_TRY_MOVES = 'A density with heavy tails or a sharp peak is easier to fit with loss="moves".'
_LONG_MOVES = "The moves may be too long: they are chosen when the term is built, so build it again for new data."


def _far_out(design: np.ndarray) -> np.ndarray:
    """Mark the far rows of the columns whose spread is mostly theirs."""
    some = design[:: -(-len(design) // _LOOKED_AT)]
    centre = np.median(some, axis=0)
    deviations = np.sort(np.abs(some - centre), axis=0)
    # Ties at the median are left out, so that a rare dummy is not far.
    middle = np.minimum(((deviations == 0).sum(axis=0) + len(some)) // 2, len(some) - 1)
    scale = deviations[middle, np.arange(design.shape[1])]
    distance = np.abs(design - centre)
    far = (distance > _FAR * scale) & (scale > 0)
    columns = far.any(axis=0)
    squares, far = distance[:, columns] ** 2, far[:, columns]
    return far[:, (squares * far).sum(axis=0) > 0.25 * squares.sum(axis=0)].any(axis=1)


def extreme_rows(problem: Problem, theta: np.ndarray) -> list[np.ndarray]:
    """Return a mask of such rows for each term."""
    natural = problem.in_basis(Basis())
    masks = [np.zeros(len(term.y), dtype=bool) for term in problem.terms]
    for row_set in problem.row_sets():
        for term in row_set:
            masks[term] = masks[row_set[0]]
            for rows, count, predictors in natural.designs(term, problem.basis.natural(theta)):
                for design in (predictor.design for predictor in predictors if predictor.design.shape[0] > 1):
                    if sparse.issparse(design):
                        design = design[:, np.bincount(design.indices, minlength=design.shape[1]) > count / 5].toarray()
                    masks[term][rows] |= _far_out(design)
    return masks


def _informative_start(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Return the start, or a point near it, at which every direction changes some row's loss; or refuse.

    A start can be special: a factor of 0 hides its partner, and PyMC's Beta ignores a shape of exactly 1.
    """
    loss, space = TotalLoss(problem, problem.learning_rates, surrogate=True), problem.space
    for attempt in range(2):
        try:
            with np.errstate(all="ignore"):
                spread = loss.expand(theta).hessian if problem.is_crowded else meat(loss, theta)
        except UNDEFINED:
            return theta
        if not np.isfinite(spread).all():
            return theta
        spectrum = Spectrum(block(spread, problem.in_loss))
        if spectrum.definite:
            return theta
        if not attempt:
            size = np.minimum(np.sqrt(problem.count_rows() / np.maximum(np.diag(spread), 1e-300)), 1 + np.abs(theta))
            room = np.maximum(space.upper - theta, theta - space.lower)
            side = np.where(space.upper - theta >= theta - space.lower, 1, -1)
            theta = theta + side * np.minimum(size, room) * np.random.default_rng(0).uniform(0.02, 0.2, len(theta))
    names = listing((space.labels[i] for i in problem.in_loss[spectrum.degenerate()]), most=12)
    raise UnidentifiedError(
        f"The data give no finite, unique estimate of {names}: some combination of them changes no row's loss. "
        "The usual causes are collinear columns and a constant response. Remove one of those parameters; or, if "
        "informative priors tell them apart, as for group effects, use sample."
    )


def _is_own_continuous(problem: Problem) -> bool:
    return not problem.is_regular and not any(term.loss.is_likelihood or term.loss.discrete for term in problem.terms)


def _descend(loss: TotalLoss, free: np.ndarray, theta: np.ndarray, tolerance: float = TOLERANCE) -> Minimum:
    measured = MeasuredLoss(loss)
    problem = loss.problem
    remedy = _LONG_MOVES if any(term.loss.steps for term in problem.terms) else _TRY_MOVES
    advice = _OWN_DENSITY.format(remedy) if _is_own_continuous(problem) else None
    return Newton(measured, problem.space, free, measured.meat, tolerance, None, problem.has_kinks, advice).run(theta)


def _from_subsample(loss: TotalLoss, free: np.ndarray, theta: np.ndarray, smaller: Problem, unit: float) -> Minimum:
    """Go on from the minimum of a subsample, which then predicts how the curvature changes along the first step."""
    measured = MeasuredLoss(loss, from_second=True)
    sketch = Sketch(replace(loss, problem=smaller), unit)
    return Newton(measured, loss.problem.space, free, measured.meat, sketch=sketch, kinked=smaller.has_kinks).run(theta)


def _from_afar(loss: TotalLoss, free: np.ndarray, theta: np.ndarray, tolerance: float) -> Minimum:
    """Reach the minimum from any start, by way of the losses' surrogates."""
    problem = loss.problem
    if all(term.loss.surrogate == term.loss for term in problem.terms):
        return _descend(loss, free, theta, tolerance)
    found: list[Minimum] = []
    errors = []
    extreme = extreme_rows(problem, theta)
    # A bounded loss can give up on a row. A row with a wild covariate drags the surrogate to where it is fitted, and
    # that is a local minimum, so the search also starts from the minimum without such rows.
    rest = [problem.with_frequencies([t.frequencies * ~e for t, e in zip(problem.terms, extreme, strict=True)])]
    start = theta
    has_rest = any(rows.any() for rows in extreme) and all(term.frequencies.any() for term in rest[0].terms)
    for candidate in [problem, *(rest if has_rest else [])]:
        try:
            start = _descend(TotalLoss(candidate, loss.rates, surrogate=True), free, start, _ROUGH).theta
        except ConvergenceError as error:
            start = theta
            errors.append(error)
        if found and _is_downhill(loss, start, found[0]):
            continue
        try:
            found.append(_descend(loss, free, start, tolerance))
        except ConvergenceError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if len(found) == 1 or loss.value(found[1].theta) < loss.value(found[0].theta):
        return found[-1]
    gap = found[1].theta - found[0].theta
    if gap @ found[0].hessian @ gap > len(free) * found[0].unit:
        where = listing(
            f"{describe_rows(e)} of {t.name!r}" for t, e in zip(problem.terms, extreme, strict=True) if e.any()
        )
        report(
            "two minima",
            f"The loss has two minima. The lower one, which is reported, is decided by extreme covariates in {where}; "
            "the other gives up on them, and has other estimates. Check them for a code such as 999, or transform it.",
        )
    return found[0]


def _is_downhill(loss: TotalLoss, start: np.ndarray, minimum: Minimum) -> bool:
    """Say whether a point lies in a minimum's own bowl: the loss there is what the Hessian predicts."""
    predicted = (start - minimum.theta) @ minimum.hessian @ (start - minimum.theta) / 2
    return bool(0.7 * predicted < loss.value(start) - loss.value(minimum.theta) < 1.4 * predicted)


def minimise_loss(problem: Problem, near: np.ndarray | None = None, tolerance: float = TOLERANCE) -> Minimum:
    """Minimise the loss over the coordinates in it, from a point known to be near if there is one.

    Terms that share no parameter are minimised apart, since their scales may differ by any factor.
    """
    with suppress(ConvergenceError):
        if near is not None:
            return _by_component(problem, near, _descend)
        smaller = problem.subsample()
        if smaller is not None:
            first = minimise_loss(smaller, tolerance=_ROUGH)
            return _by_component(problem, first.theta, partial(_from_subsample, smaller=smaller, unit=first.unit))
    found = _from_best_start(problem, partial(_from_afar, tolerance=tolerance))
    if not _is_own_continuous(problem):
        return found
    with np.errstate(all="ignore"):
        return replace(found, theta=unwound(TotalLoss(problem, problem.learning_rates), found.theta))


def _from_best_start(problem: Problem, search: Callable[..., Minimum]) -> Minimum:
    """Search from the given start and from one with each location fitted to the data, and keep the lower minimum.

    The start of lower loss goes first, and is enough if it leads to locations that follow the data.
    """
    given = fitted = problem.space.start
    with np.errstate(all="ignore"):
        locations = [location for term in range(len(problem.terms)) for location in locations_of(problem, term)]
        for location in locations:
            with suppress(ValueError):
                fitted = location.fitted(fitted)
        loss = TotalLoss(problem, problem.learning_rates)
        # A step from a wrong spread can overshoot to where the location is lost, so the others are fitted first.
        others = np.intersect1d(problem.in_loss, np.flatnonzero(fitted == given))
        if len(others) and locations:
            with suppress(ConvergenceError):
                fitted = _descend(loss, others, fitted, _ROUGH).theta
        starts = [given] if fitted is given else sorted([given, fitted], key=lambda at: np.fmin(loss.value(at), np.inf))
    found, errors = [], []
    for start in starts:
        try:
            found.append(_by_component(problem, _informative_start(problem, start), search))
        except ConvergenceError as error:
            errors.append(error)
            continue
        if all(location.misfit(found[-1].theta) < 1.1 * location.misfit(fitted) for location in locations):
            return found[-1]
    if not found:
        return _from_random_starts(problem, search, errors[0])
    return min(found, key=lambda minimum: loss.value(minimum.theta)) if found[1:] else found[0]


def _from_random_starts(problem: Problem, search: Callable[..., Minimum], failure: ConvergenceError) -> Minimum:
    """Return the lowest minimum below the point where a search failed, as it does from a direction's far side."""
    if not _is_own_continuous(problem) or failure.reached is None:
        raise failure
    loss = TotalLoss(problem, problem.learning_rates)
    rng = np.random.default_rng(0)
    best, lowest = None, loss.value(failure.reached)
    for _ in range(_RESTARTS):
        with suppress(ConvergenceError):
            found = _by_component(problem, scattered(problem.space, 2.0, rng), search)
            if loss.value(found.theta) < lowest:
                best, lowest = found, loss.value(found.theta)
    if best is None:
        raise failure
    return best


def _by_component(problem: Problem, theta: np.ndarray, search: Callable[..., Minimum]) -> Minimum:
    found = []
    for terms, free in problem.components():
        found.append(search(TotalLoss(problem, problem.learning_rates * terms), free, theta))
        theta = found[-1].theta
    return found[0] if len(found) == 1 else Minimum(theta, np.sum([part.hessian for part in found], axis=0), None)


def sandwich(problem: Problem, settings: Settings, near: np.ndarray | None = None) -> Sandwich:
    """Minimise the loss, and return its bread and meat there."""
    check_counts(problem, settings.units)
    found = minimise_loss(problem, near)
    if problem.has_kinks:
        found = across_kinks(problem, found)
    objection = problem.space.objection(found.theta)
    if objection:
        raise ConvergenceError(objection)
    return sandwich_at(problem, settings, found.theta, found.hessian, found.meat)
