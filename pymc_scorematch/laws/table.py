"""Laws that are held as a table of probabilities: of one count, or of all states of several whole numbers."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from pymc_scorematch.laws.base import (
    NEGLIGIBLE,
    DiscreteLaw,
    Law,
    LogDensity,
    find_peak,
    first_reaching,
    no_distribution,
    on_grid,
    reach,
)

MOST_CELLS = 50_000_000
_BLOCK_CELLS = 2**21


class Table(DiscreteLaw):
    """Probabilities proportional to exp(log_mass) at `values`, both of shape (points, rows)."""

    def __init__(self, values: np.ndarray, log_mass: np.ndarray) -> None:
        self.rows = values.shape[1]
        self._values = values
        mass = np.exp(log_mass - log_mass.max(axis=0))
        self.log_total = log_mass.max(axis=0) + np.log(mass.sum(axis=0))
        self._mass = mass / mass.sum(axis=0)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return self._mass.cumsum(axis=0)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = (self._mass * self._values).sum(axis=0)
        return mean, (self._mass * (self._values - mean) ** 2).sum(axis=0)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        level = rng.random(len(row)) * self._cumulative[-1, row]
        return self._values[first_reaching(self._cumulative, row, level), row]

    def _look_up(self, table: np.ndarray, y: np.ndarray, row: np.ndarray, beyond: float) -> np.ndarray:
        index = np.floor(y) - self._values[0, row]
        found = table[np.clip(np.nan_to_num(index), 0, len(table) - 1).astype(int), row]
        return np.select([np.isnan(y), index < 0, index >= len(table)], [np.nan, 0.0, beyond], found)

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._look_up(self._cumulative, y, row, 1.0)

    def _pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._look_up(self._mass, y, row, 0.0)


def check_table_size(points: float, rows: int) -> None:
    """Refuse a table that would not fit in memory."""
    if points * rows > MOST_CELLS:
        raise ValueError(
            f"The distribution spreads over {points:.3g} counts in each of {rows} rows, and the limit for a sum "
            f"is {MOST_CELLS:,} terms. Give the support an upper bound, or pass fewer rows at a time."
        )


def tabulate(logp: LogDensity, lower: np.ndarray, upper: np.ndarray) -> Table:
    """Tabulate any log mass function over all counts that carry mass, between bounds of shape (rows,)."""
    distances = np.unique(np.round(2 ** np.arange(0, 50, 0.5)))
    offsets = np.concatenate([-distances[::-1], [0], distances])[:, None]
    peak, height = find_peak(logp, np.clip(np.clip(0, lower, upper) + offsets, lower, upper), whole=True)
    ends = []
    for side in (-1, 1):
        grid = peak + side * distances[:, None]
        # A tail holds about its first term times its distance, if it falls like a power.
        tail = on_grid(logp, np.clip(grid, lower, upper)) + np.log(distances)[:, None]
        relevant = (tail > height - NEGLIGIBLE) & (grid >= lower) & (grid <= upper)
        ends.append(np.clip(peak + side * reach(distances, relevant), lower, upper))
    width = ends[1] - ends[0] + 1
    if np.isinf(width).any():
        raise no_distribution(np.isinf(width))
    check_table_size(width.max(), len(width))
    values = ends[0] + np.arange(width.max())[:, None]
    return Table(values, np.where(values <= ends[1], on_grid(logp, np.minimum(values, ends[1]), fine=True), -np.inf))


def all_states(levels: Sequence[np.ndarray]) -> np.ndarray:
    """Return every combination of some levels of each coordinate, of shape (states, d). The first varies fastest."""
    return np.array(np.meshgrid(*levels[::-1], indexing="ij"), dtype=float)[::-1].reshape(len(levels), -1).T


class Enumeration(Law):
    """Exact draws and means of several whole numbers, each of which takes some `levels` above its lower bound.

    `lower` has shape (rows, d). `log_mass(rows)` gives some rows' unnormalised values at `all_states`.
    """

    def __init__(
        self, levels: Sequence[np.ndarray], log_mass: Callable[[np.ndarray], np.ndarray], lower: np.ndarray
    ) -> None:
        self.rows, self._lower = len(lower), lower
        self._states, self._log_mass = all_states(levels), log_mass

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some rows, and their (rows, states) probabilities."""
        size = max(1, _BLOCK_CELLS // len(self._states))
        for rows in np.split(np.arange(self.rows), np.arange(size, self.rows, size)):
            yield rows, special.softmax(self._log_mass(rows), axis=1)

    def means(self) -> np.ndarray:
        """Return each row's mean of each coordinate."""
        return self._lower + np.concatenate([mass @ self._states for _, mass in self._blocks()])

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        drawn, uniform = np.empty(len(row), dtype=int), rng.random(len(row))
        for rows, mass in self._blocks():
            chosen = (row >= rows[0]) & (row <= rows[-1])
            cumulative, within = mass.cumsum(axis=1).T, row[chosen] - rows[0]
            drawn[chosen] = first_reaching(cumulative, within, uniform[chosen] * cumulative[-1, within])
        return self._lower[row] + self._states[drawn]


def enumerate_box(logp: LogDensity, lower: np.ndarray, upper: np.ndarray) -> Enumeration:
    """Evaluate any log mass function at each state of a small box, whose bounds have shape (rows, d)."""
    levels = [np.arange(width + 1) for width in (upper - lower).max(axis=0)]
    points = (lower + state for state in all_states(levels))
    log_mass = np.array([np.where((y <= upper).all(axis=1), logp(np.minimum(y, upper)), -np.inf) for y in points]).T
    if (bad := ~np.isfinite(log_mass.max(axis=1))).any():
        raise no_distribution(bad)
    return Enumeration(levels, log_mass.__getitem__, lower)
