"""Sums over the counts of a law with one mode, at a cost that does not grow with the counts.

A law that spreads over at most 128 counts is summed term by term. A wider one is smooth from count to
count, so its sum is an integral, by Gauss-Legendre in a root of y, plus Euler-Maclaurin terms at both ends.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_scorematch.laws.base import DiscreteLaw

_FALL = 40.0  # The tails beyond a fall of 40 hold under 1e-16 of a log-concave mass.
_POINTS, _JOIN, _REACH = 128, 12, 6
_CELLS = 65_536
# In y the nodes would miss a power law near 0, and in log y too few would lie under a peak at large counts.
_ROOT = 8


def _end_weights() -> np.ndarray:
    """Weigh the first counts so that, with an integral from `_JOIN` - 1/2 on, they sum polynomials exactly."""
    odd = np.arange(1, 2 * _REACH, 2)
    wanted = (1 - 0.5**odd) * special.bernoulli(2 * _REACH)[odd + 1] / (odd + 1)
    differences = np.linalg.solve(2 * (odd / 2) ** odd[:, None], wanted)
    return np.concatenate([np.ones(_JOIN - _REACH), 1 - differences[::-1], differences])[:, None]


_ENDS = _end_weights()
_NODES, _WEIGHTS = (part[:, None] for part in special.roots_sh_legendre(_POINTS - 2 * len(_ENDS)))


def _wide_rule(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, steps = start + _JOIN - 0.5, np.arange(len(_ENDS))[:, None]
    span = np.expm1(np.log1p((stop - start - 2 * _JOIN + 1) / first) / _ROOT)
    middle = first + first * np.expm1(_ROOT * np.log1p(span * _NODES))
    slope = _ROOT * span * middle / (1 + span * _NODES)
    ends = np.broadcast_to(_ENDS, (len(_ENDS), len(start)))
    return np.vstack([start + steps, middle, stop - steps]), np.vstack([ends, _WEIGHTS * slope, ends])


class Terms(NamedTuple):
    """Points y and their probabilities, of shape (points, len(row)), and the log of the total over the mode's mass."""

    row: np.ndarray
    y: np.ndarray
    probability: np.ndarray
    log_total: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each row's expectation of values at the points."""
        return np.einsum("pr,pr->r", self.probability, values)

    def log_total_jet(
        self, at_mode: np.ndarray, first: Sequence[np.ndarray], second: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the jet of the log normaliser, from the log mass at the mode and its derivatives at the points."""
        slopes = [self.mean(values) for values in first]
        a, b = (values - slope for values, slope in zip(first, slopes, strict=True))
        curvatures = [self.mean(own + product) for own, product in zip(second, (a * a, a * b, b * b), strict=True)]
        return np.array([at_mode + self.log_total, *slopes, *curvatures])


class SummedLaw(DiscreteLaw):
    """A law with two parameters and one mode, between two bounds. All arrays have shape (rows,)."""

    def __init__(self, params: Sequence[np.ndarray], peak: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.rows, self._params, self._lower, self._upper = len(peak), params, lower, upper
        self.mode = np.clip(np.floor(peak), lower, upper)

    @abstractmethod
    def _log_ratio(self, y: np.ndarray, base: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return log p(y) - log p(base), ignoring the bounds, and smoothly between whole numbers."""

    def _log_mass(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return the log mass relative to the mode's."""
        mode, inside = self.mode[row], (y >= self._lower[row]) & (y <= self._upper[row])
        return np.where(inside, self._log_ratio(np.where(inside, y, mode), mode, row), -np.inf)

    def _distance(self, side: int, fall: float, least: float = 1.0) -> np.ndarray:
        """Return a distance from the mode, at most twice the least, at which the log mass is below -fall."""
        distance, row = np.full(self.rows, least), np.arange(self.rows)
        while len(row):
            row = row[self._log_mass(self.mode[row] + side * distance[row], row) > -fall]
            distance[row] *= 2
        return distance

    def _end(self, side: int) -> np.ndarray:
        """Return where the sum may stop. Bisection brings a far end in, so that no nodes are wasted beyond the mass."""
        distance = self._distance(side, _FALL, 7.0)
        row = np.flatnonzero(distance > _POINTS)
        for step in distance[row] / np.array([[4], [8]]) if len(row) else ():
            nearer = self.mode[row] + side * (distance[row] - step)
            distance[row] -= step * (self._log_mass(nearer, row) < -_FALL)
        return np.clip(self.mode + side * distance, self._lower, self._upper)

    def terms(self) -> Iterator[Terms]:
        """Yield the terms of the sums, for groups of rows of like width."""
        start, stop = self._end(-1), self._end(1)
        sizes = np.minimum(2 ** np.ceil(np.log2(stop - start + 1)), 2 * _POINTS)
        for size in np.unique(sizes):
            group = np.flatnonzero(sizes == size)
            for row in np.array_split(group, -(-len(group) * min(size, _POINTS) // _CELLS)):
                wide = size > _POINTS
                y, weights = _wide_rule(start[row], stop[row]) if wide else (start[row] + np.arange(size)[:, None], 1)
                mass = weights * np.exp(self._log_mass(y, row))
                # Leaving out the mode's own 1 keeps the digits of a total that barely exceeds it.
                rest = mass.sum(axis=0) - 1 if wide else (mass - (y == self.mode[row])).sum(axis=0)
                yield Terms(row, y, mass / (1 + rest), np.log1p(rest))

    def gather(self, function: Callable[[Terms], Sequence[np.ndarray] | np.ndarray], count: int) -> np.ndarray:
        """Return `count` numbers for each row, which `function` works out from the terms."""
        result = np.empty((count, self.rows))
        for terms in self.terms():
            result[:, terms.row] = function(terms)
        return result

    @cached_property
    def _log_total(self) -> np.ndarray:
        return self.gather(lambda terms: terms.log_total, 1)[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        def both(terms: Terms) -> list[np.ndarray]:
            mean = self.mode[terms.row] + terms.mean(terms.y - self.mode[terms.row])
            return [mean, terms.mean((terms.y - mean) ** 2)]

        mean, variance = self.gather(both, 2)
        return mean, variance

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        kind: Any = type(self)
        lower = self._lower[row]
        upper = np.clip(np.where(np.isnan(y), lower, np.floor(y)), lower, self._upper[row])
        part = kind(*(values[row] for values in self._params), lower, upper)
        share = np.exp(part._log_total + self._log_mass(part.mode, row) - self._log_total[row])
        return np.select([np.isnan(y), y < lower], [np.nan, 0.0], share)

    def _log_pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._log_mass(np.where(np.isinf(y), -1, y), row) - self._log_total[row]

    def _pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.exp(self._log_pmf(y, row))


def on_valid(valid: np.ndarray, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function of vectors to the valid rows, and give NaN elsewhere, from which a search steps back."""
    if valid.all():
        return function(*arrays)
    found = function(*(array[valid] for array in arrays))
    result = np.full((len(found), len(valid)), np.nan)
    result[:, valid] = found
    return result


def between_bounds(
    whole: np.ndarray, summed: Callable[[np.ndarray], np.ndarray], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Turn the jet of a log normaliser over all counts, where a zero has mass 1, into that between two bounds.

    `summed` gives that jet term by term, for a mask of the rows that have no shorter way.
    """
    if (lower == 1).any():
        rest = -np.expm1(-whole[0])
        a, b = whole[1:3] / rest
        second = whole[3:] / rest - np.exp(-whole[0]) * np.array([a * a, a * b, b * b])
        whole = np.where(lower == 1, [whole[0] + np.log(rest), a, b, *second], whole)
    cut = ((lower > 1) | np.isfinite(upper)) & np.isfinite(whole[0])
    if cut.any():
        whole[:, cut] = summed(cut)
    return whole
