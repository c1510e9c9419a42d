"""The minimum of the loss alone, and its bread. Neither extreme covariates nor kinks may hide them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_scorematch.covariance.sandwich import Sandwich, Settings, check_counts, covariance_root, sandwich_at
from pymc_scorematch.covariance.units import ROWS, MeasuredLoss
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import ConvergenceError, describe_rows, listing, report
from pymc_scorematch.numerics.matrices import Spectrum, block
from pymc_scorematch.optimiser.newton import MOST_STEPS, TOLERANCE, Minimum, Newton, Sketch
from pymc_scorematch.optimiser.starts import StartFinder, extreme_rows, informative, unwound

# In standard errors. A shorter secant crosses too few kinks, and a longer one is biased.
_REACH = 3.0

# In standard errors: near enough for a minimum that is only the start of another search.
_ROUGH = 0.3
# The loss at a point in the bowl of a minimum is within this factor of what its Hessian predicts.
_IN_BOWL = 1.4
_OWN_DENSITY = (
    "The start may be too far from the data: pass initvals, above all for a location, a direction or a scale. {} "
    "Otherwise the data do not determine those parameters, so fix or remove them."
)
_TRY_MOVES = 'A density with heavy tails or a sharp peak is easier to fit with loss="moves".'
_LONG_MOVES = "The moves may be too long: they are chosen when the term is built, so build it again for new data."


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


def _is_own_continuous(problem: Problem) -> bool:
    return not problem.is_regular and not any(term.loss.is_likelihood or term.loss.discrete for term in problem.terms)


def _descend(
    loss: TotalLoss, free: np.ndarray, theta: np.ndarray, tolerance: float = TOLERANCE, steps: int = MOST_STEPS
) -> Minimum:
    measured = MeasuredLoss(loss)
    problem = loss.problem
    remedy = _LONG_MOVES if any(term.loss.steps for term in problem.terms) else _TRY_MOVES
    advice = _OWN_DENSITY.format(remedy) if _is_own_continuous(problem) else None
    newton = Newton(measured, problem.space, free, measured.meat, tolerance, None, problem.has_kinks, advice, steps)
    return newton.run(theta)


def _from_subsample(loss: TotalLoss, free: np.ndarray, theta: np.ndarray, smaller: Problem, unit: float) -> Minimum:
    """Go on from the minimum of a subsample, which then predicts how the curvature changes along the first step."""
    measured = MeasuredLoss(loss, from_second=True)
    sketch = Sketch(replace(loss, problem=smaller), unit)
    return Newton(measured, loss.problem.space, free, measured.meat, sketch=sketch, kinked=smaller.has_kinks).run(theta)


def _from_afar(loss: TotalLoss, free: np.ndarray, theta: np.ndarray, tolerance: float, steps: int) -> Minimum:
    """Reach the minimum from any start, by way of the losses' surrogates."""
    problem = loss.problem
    if all(term.loss.surrogate == term.loss for term in problem.terms):
        return _descend(loss, free, theta, tolerance, steps)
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
            start = _descend(TotalLoss(candidate, loss.rates, surrogate=True), free, start, _ROUGH, steps).theta
        except ConvergenceError as error:
            start = theta
            errors.append(error)
        if found and _is_downhill(loss, start, found[0]):
            continue
        try:
            found.append(_descend(loss, free, start, tolerance, steps))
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
    return bool(predicted / _IN_BOWL < loss.value(start) - loss.value(minimum.theta) < _IN_BOWL * predicted)


def minimum_near(problem: Problem, near: np.ndarray, steps: int = MOST_STEPS) -> Minimum:
    """Descend from a point that is near the minimum, and from no other."""
    return _by_component(problem, near, partial(_descend, steps=steps))


def minimise_loss(problem: Problem, near: np.ndarray | None = None, tolerance: float = TOLERANCE) -> Minimum:
    """Minimise the loss over the coordinates in it, from a point known to be near if there is one.

    Terms that share no parameter are minimised apart, since their scales may differ by any factor.
    """
    with suppress(ConvergenceError):
        if near is not None:
            return minimum_near(problem, near)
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
    """Search from each start that the finder proposes, and keep the lowest minimum."""
    loss = TotalLoss(problem, problem.learning_rates)
    finder = StartFinder(problem, lambda own, free, theta: _descend(own, free, theta, _ROUGH).theta)
    found, errors = list[Minimum](), list[ConvergenceError]()

    def minima(starts: Iterable[np.ndarray], steps: int) -> Iterator[Minimum]:
        for start in starts:
            try:
                yield _by_component(problem, informative(problem, start), partial(search, steps=steps))
            except ConvergenceError as error:
                errors.append(error)

    for minimum in minima(finder.first(), MOST_STEPS):
        found.append(minimum)
        if finder.follows_the_data(minimum.theta):
            return min(found, key=lambda each: loss.value(each.theta))
    ends = [error for error in errors if error.reached is not None]
    # A search also fails from the far side of a direction. Where there is no minimum, each restart would follow the
    # same valley, so they share the steps of one search.
    if ends and not found and _is_own_continuous(problem):
        restarts = finder.random()
        found = list(minima(restarts, MOST_STEPS // len(restarts)))
    # A minimum above the point where a search failed is no estimate.
    lowest = min((loss.value(error.reached) for error in ends), default=np.inf)
    found = [minimum for minimum in found if not loss.value(minimum.theta) > lowest]
    if not found:
        raise errors[0]
    return min(found, key=lambda minimum: loss.value(minimum.theta))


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
