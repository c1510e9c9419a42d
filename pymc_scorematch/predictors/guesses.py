"""Rough values of a family's parameters, for a fit to start from and for priors to take their scale from."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
from scipy import special

from pymc_scorematch.compat import ParameterValueError
from pymc_scorematch.design.matrix import solve_roughly
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.predictors.base import least_squares, log_count
from pymc_scorematch.predictors.declaration import LINKS, Family, Guess, Level
from pymc_scorematch.symbolic.program import Program

_MOST_ROWS = 5000
# A scale may be an sd, a variance or the inverse of either, and differs from those by a factor near 1.
_POWERS, _STEPS = (1, 2, -1, -2), np.linspace(-2, 2, 9)
_DECADES = [sign * 10.0**power for power in range(-8, 9) for sign in (1, -1)]


def every_kth(design: np.ndarray, most: int | None = None) -> slice:
    """Select up to `most` evenly spaced rows. By default those are a few thousand, and more for a wide design."""
    return slice(None, None, -(-len(design) // (most or max(_MOST_ROWS, 10 * design.shape[1]))))


def thinned(covariates: Covariates, y: np.ndarray, most: int | None = None) -> tuple[Covariates, np.ndarray]:
    """Return `every_kth` row. They depend on the rows' order, so they can give a start but not a prior."""
    rows = every_kth(covariates.x, most)
    return covariates.take(rows), y[rows]


def mean_guess(covariates: Covariates, y: np.ndarray, dispersion: Callable[..., Level] | None = None) -> Guess:
    """Guess a log mean, and any dispersion from the means and squared residuals that it gives."""
    _, fitted, residuals = least_squares(covariates, log_count(y))
    # The mean of a log lies below the log of the mean, the more so the wider the counts spread.
    counts = np.exp(fitted + residuals) - 0.5
    shift = np.log(max(counts.sum(), 0.5)) - special.logsumexp(fitted)
    beta = least_squares(covariates, log_count(y) + shift)[0]
    mu = np.exp(fitted + shift)
    centre = float(fitted.mean() + shift - covariates.offset.mean())
    return Guess(beta, 2.5, 0.0, centre, [dispersion(mu, (counts - mu) ** 2)] if dispersion else [])


def constant_coefficients(design: np.ndarray, value: float) -> np.ndarray:
    """Return the coefficients that come nearest to giving every row one value."""
    some = design[every_kth(design)]
    return solve_roughly(some, np.full(len(some), value))


def _as_if_mean(link: str, y: np.ndarray) -> np.ndarray:
    """Take responses to a link's scale, as if its parameter were their mean."""
    if link == "identity":
        return y
    if link == "logit":
        return special.logit(np.clip(y / max(y.max(), 1), 0.05, 0.95))
    return log_count(np.abs(y)) if (y == np.floor(y)).all() else np.log(np.abs(y) + 1e-3 * np.abs(y).mean())


def plain_guess(family: Family, covariates: Covariates, y: np.ndarray) -> Guess:
    """Guess for a density of which only the links are known."""
    (_, first), *others = family.links
    beta = least_squares(covariates, _as_if_mean(first, y))[0]
    return scaled_guess(family, covariates, y, beta, [LINKS[link].neutral for _, link in others])


def scaled_guess(
    family: Family, covariates: Covariates, y: np.ndarray, beta: np.ndarray, values: Sequence[float]
) -> Guess:
    """Put wide priors about rough values. A parameter without a link may be in the units of y, or of 1 / y."""
    sd = float(y.std()) or 1.0
    fitted = covariates.x @ beta
    unit = {link: max(sd, 1 / sd) if link == "identity" else 0.0 for link in LINKS}
    spread = 5 * max(unit[family.links[0][1]], float(fitted.std()), 1)
    links = (link for _, link in family.links[1:])
    others = [Level(value, 10 * max(abs(value), unit[link])) for value, link in zip(values, links, strict=True)]
    return Guess(beta, spread, abs(fitted.mean()), fitted.mean(), others)


@np.errstate(all="ignore")
def spread_levels(logp: Program, links: Sequence[str], fitted: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Return the predictors' levels at which a density with a location and a scale spreads as the residuals do.

    Its log then falls by 1/2 over one sd, as a normal density's does. Any other density gives None. The loss cannot
    choose these levels: under a heavy tail it is flat far from the data, and has a spike at each row.
    """
    sd, zeros = np.std(y - fitted), np.zeros(len(links))

    def at(y: np.ndarray, location: np.ndarray, levels: np.ndarray) -> np.ndarray:
        try:
            return logp(y, location, *(np.full(len(y), level) for level in levels[1:]))[0]
        except ParameterValueError:
            return np.full(len(y), np.nan)

    def mismatch(levels: np.ndarray) -> float:
        fall = at(fitted, fitted, levels) - (at(fitted + sd, fitted, levels) + at(fitted - sd, fitted, levels)) / 2
        return np.fmin(abs(np.log(2 * np.median(fall))), np.inf)

    scales = [axis for axis, link in zip(np.eye(len(links)), links, strict=True) if link == "log"]
    if links[0] != "identity" or not scales or not np.allclose(at(y, fitted, zeros), at(y + sd, fitted + sd, zeros)):
        return None
    best = min((power * np.log(sd) * axis for axis in scales for power in _POWERS), key=mismatch)
    best = min((best + step * axis for axis in scales for step in _STEPS), key=mismatch)
    return best if mismatch(best) < 1 else None


def _is_better(new: np.ndarray, old: np.ndarray) -> bool:
    """Say whether losses per row fall by more than noise, so that a search does not drift along a flat."""
    if not (np.isfinite(new).all() and np.isfinite(old).all()):
        return bool(np.isfinite(new).all())
    return bool((old - new).sum() > 0.5 * np.linalg.norm(old - new))


@np.errstate(all="ignore")
def search_levels(
    rho: Program, links: Sequence[str], covariates: Covariates, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the predictors' levels that have the lowest loss in a coarse search.

    Each level moves in turn, in large steps. Both orders are tried, since a location that moves before its scale is
    right can leave the data for a plateau.
    """

    def losses(first: np.ndarray, levels: np.ndarray) -> np.ndarray:
        try:
            return rho(first + levels[0], *(np.full(len(first), level) for level in levels[1:]))[0]
        except ParameterValueError:
            return np.full(len(first), np.inf)

    places, found = list(range(len(links))), []
    orders = [places, places[::-1]] if len(places) > 1 else [places]
    for start, order in product((beta, -beta, 0 * beta), orders):
        levels, lowest = _search_in_order(partial(losses, covariates.x @ start + covariates.offset), links, order)
        found.append((np.nan_to_num(lowest.sum(), nan=np.inf), start, levels))
    return min(found, key=lambda each: each[0])[1:]


def _search_in_order(
    loss: Callable[[np.ndarray], np.ndarray], links: Sequence[str], order: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    levels = np.zeros(len(links))
    best = loss(levels)
    for _ in range(4):
        before = levels
        for index in order:
            link = links[index]
            # Where nothing is defined yet, short steps cannot find the way.
            jumps = [] if np.isfinite(best).all() else [sign * 2.0**power for power in range(1, 6) for sign in (1, -1)]
            for step in _DECADES if link == "identity" else [*jumps, 1.0, -1.0]:
                for _ in range(3 if link == "identity" else 40):
                    moved = levels + step * (np.arange(len(links)) == index)
                    found = loss(moved)
                    if not _is_better(found, best):
                        break
                    levels, best = moved, found
        if levels is before:
            break
    return levels, best
