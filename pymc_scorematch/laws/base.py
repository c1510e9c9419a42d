"""What every normalised distribution offers, and the search for where a log density has its mass."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pymc_scorematch.errors import ImproperDensityError, describe_rows

# Maps one response per row to one unnormalised log density per row.
LogDensity = Callable[[np.ndarray], np.ndarray]
# The same for several responses in each row, along a further first axis.
StackedLogDensity = Callable[[np.ndarray], np.ndarray]
_BLOCK_CELLS = 2**15
# Mass below e^-32 of the peak's, about 1e-14, is left out.
NEGLIGIBLE = 32.0


class Law(ABC):
    """One distribution for each of `rows` rows. A law with one row serves any number of rows."""

    rows: int
    exact = True

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return independent draws; the last axis of `shape` runs over the rows."""
        draws = self._draw(rng, self._row_index(shape))
        return draws.reshape(shape + draws.shape[1:])

    def stream(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` draws for each row that are good for averages, though perhaps correlated."""
        return self.draw(rng, (count, self.rows))

    def _row_index(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.arange(self.rows), shape).ravel()

    @abstractmethod
    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        """Return one draw for each entry of `row`."""


class UnivariateLaw(Law):
    """A law of one response, which also has moments and a distribution function."""

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's mean and variance."""

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return P(Y <= y); the last axis of y runs over the rows."""
        y = np.broadcast_to(y, np.broadcast_shapes(np.shape(y), (self.rows,)))
        return np.clip(self._cdf(y.ravel(), self._row_index(y.shape)), 0, 1).reshape(y.shape)

    @abstractmethod
    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return P(Y <= y[i]) in row[i]."""


class DiscreteLaw(UnivariateLaw):
    """A law of one whole number."""

    def pmf(self, y: np.ndarray) -> np.ndarray:
        """Return P(Y = y); the last axis of y runs over the rows."""
        y = np.broadcast_to(y, np.broadcast_shapes(np.shape(y), (self.rows,)))
        mass = self._pmf(y.ravel(), self._row_index(y.shape)).reshape(y.shape)
        return np.where(y == np.floor(y), mass, 0.0)

    @abstractmethod
    def _pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return P(Y = y[i]) in row[i], for whole numbers y."""


def on_grid(logp: StackedLogDensity, grid: np.ndarray, fine: bool = False) -> np.ndarray:
    """Evaluate a log density at (points, rows) responses in ascending or descending order.

    Far out in a tail that has died away, a value that is not finite has no mass. Overflow anywhere else is an
    error: between finite values, or on a `fine` grid next to a point that has mass.
    """
    size = max(_BLOCK_CELLS // grid.shape[1], 1)
    values = np.concatenate([logp(grid[first : first + size]) for first in range(0, len(grid), size)])
    finite = np.isfinite(values)
    kept = np.where(finite, values, -np.inf)
    lost = ~finite & (values != -np.inf)
    if lost.any():
        inside = np.logical_or.accumulate(finite) & np.logical_or.accumulate(finite[::-1])[::-1]
        bad = (values == np.inf) & (inside | ~finite.any(axis=0))
        if fine:
            massive = finite & (kept > kept.max(axis=0) - 20)
            bad[1:] |= lost[1:] & massive[:-1]
            bad[:-1] |= lost[:-1] & massive[1:]
        if bad.any():
            raise ValueError(
                f"logp overflows or is undefined where the density has mass, in {describe_rows(bad.any(axis=0))}. Keep "
                "its sums on the log scale, with pt.logaddexp or pt.logsumexp, and state the support in support=."
            )
    return kept


def first_reaching(cumulative: np.ndarray, row: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the first index at which column row[i] of `cumulative` exceeds level[i]."""
    low, high = np.zeros(len(row), dtype=int), np.full(len(row), len(cumulative) - 1)
    while (low < high).any():
        middle = (low + high) // 2
        above = cumulative[middle, row] > level
        low, high = np.where(above, low, np.minimum(middle + 1, high)), np.where(above, middle, high)
    return low


def no_distribution(bad: np.ndarray) -> ImproperDensityError:
    """Return the error for rows whose density has no finite total."""
    return ImproperDensityError(
        f"The density is no distribution in {describe_rows(bad)}: it vanishes everywhere, or does not fall off "
        "fast enough to have a finite total. Check the parameters, or bound the support."
    ).at(bad)


def find_peak(logp: StackedLogDensity, grid: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Zoom in on the best point of an ascending (points, rows) grid; return it and its log density."""
    rows = np.arange(grid.shape[1])
    for _ in range(24):
        values = on_grid(logp, grid)
        best = values.argmax(axis=0)
        peak, height = grid[best, rows], values[best, rows]
        if np.isinf(height).any():
            raise no_distribution(np.isinf(height))
        below, above = (grid < peak).sum(axis=0) - 1, (grid <= peak).sum(axis=0)
        sides = np.clip([below, above], 0, len(grid) - 1)
        left, right = grid[sides, rows]
        if ((right - left <= 2) if whole else (height - values[sides, rows].min(axis=0) < 0.01)).all():
            break
        grid = np.concatenate([np.linspace(left, peak, 5)[:-1], np.linspace(peak, right, 5)])
        grid = np.round(grid) if whole else grid
    return peak, height


def reach(distances: np.ndarray, relevant: np.ndarray) -> np.ndarray:
    """Return, for each row, the first of the ascending distances beyond all the relevant ones."""
    last = np.where(relevant.any(axis=0), len(relevant) - relevant[::-1].argmax(axis=0), 0)
    return np.append(distances, np.inf)[last]
