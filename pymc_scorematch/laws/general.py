"""The laws of any density: a table for whole numbers, and Gauss-Legendre quadrature for one continuous response.

Two changes of variable make one rule serve all shapes. A log or logit sends the support to the whole
line, which removes poles at the bounds. Then u = peak + width sinh(t) turns even a Cauchy tail into an
exponential one. Panels in t are halved until the distribution function settles.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special
from scipy.special import expit, log_expit

from pymc_scorematch.errors import report
from pymc_scorematch.laws.base import (
    NEGLIGIBLE,
    DiscreteLaw,
    Law,
    LogDensity,
    StackedLogDensity,
    UnivariateLaw,
    find_peak,
    first_reaching,
    no_distribution,
    on_grid,
    reach,
)

# A larger table would not fit in memory.
_MOST_CELLS = 50_000_000
_BLOCK_CELLS = 2**21

_NODES, _WEIGHTS = legendre.leggauss(10)
# Maps the density at a panel's nodes to the Legendre series of its integral from the panel's start.
_INTEGRATE = legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 9)), lbnd=-1)
_TOLERANCE = 1e-8
# An error in a probability above this would show in a table.
_VISIBLE = 1e-5
# A variance that has this share in the outermost panels has not converged.
_IN_TAILS = 1e-3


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


def tabulate(logp: StackedLogDensity, lower: np.ndarray, upper: np.ndarray) -> Table:
    """Tabulate any log mass function over all counts that carry mass, between bounds of shape (rows,)."""
    distances = np.unique(np.round(2 ** np.arange(0, 50, 0.5)))
    distances = distances[: 1 + np.searchsorted(distances, (upper - lower).max())]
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
    if width.max() * len(width) > _MOST_CELLS:
        raise ValueError(
            f"The distribution spreads over {width.max():.3g} counts in each of {len(width)} rows, and the limit for a "
            f"sum is {_MOST_CELLS:,} terms. Give the support an upper bound, or pass fewer rows at a time."
        )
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


class Quadrature(UnivariateLaw):
    """The law proportional to exp(logp) between bounds of shape (rows,)."""

    def __init__(self, logp: StackedLogDensity, lower: np.ndarray, upper: np.ndarray) -> None:
        self.rows, self._logp, self._lower, self._upper = len(lower), logp, lower, upper
        # Which rows have no bound, a lower one, an upper one, or both.
        self._kinds = np.isfinite(lower) + 2 * np.isfinite(upper)
        self._present = np.unique(self._kinds)
        with np.errstate(all="ignore"):
            self._locate()
            self._refine()

    def _by_kind(self, row: np.ndarray | slice, *formulas: Callable[[], Any]) -> np.ndarray:
        """Return each row's value by the formula for its kind of bounds. Only those that some row needs are run."""
        kinds = self._kinds[row]
        first, *others = self._present
        with np.errstate(all="ignore"):
            values = formulas[first]()
            for kind in others:
                values = np.where(kinds == kind, formulas[kind](), values)
        return values

    def _response(self, u: np.ndarray, row: np.ndarray | slice = slice(None)) -> np.ndarray:
        lower, upper = self._lower[row], self._upper[row]

        def between() -> np.ndarray:
            distance = (upper - lower) * expit(-np.abs(u))
            return np.where(u < 0, lower + distance, upper - distance)

        return self._by_kind(row, lambda: u, lambda: lower + np.exp(u), lambda: upper - np.exp(-u), between)

    def _unbounded(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        y = np.clip(y, self._lower[row], self._upper[row])
        with np.errstate(all="ignore"):
            left, right = np.log(y - self._lower[row]), np.log(self._upper[row] - y)
        return self._by_kind(row, lambda: y, lambda: left, lambda: -right, lambda: left - right)

    def _log_density(self, u: np.ndarray) -> np.ndarray:
        y = self._response(u)
        values = self._logp(y)
        # Rounding can put y on a bound, where a density may have a pole.
        values = np.where(np.isfinite(values) | ((y > self._lower) & (y < self._upper)), values, -np.inf)

        def between() -> np.ndarray:
            return np.log(self._upper - self._lower) + log_expit(u) + log_expit(-u)

        return values + self._by_kind(slice(None), lambda: 0.0, lambda: u, lambda: -u, between)

    def _locate(self) -> None:
        distances = 2.0 ** np.arange(-40, 64)
        start = np.concatenate([-distances[:36:-1], [0], distances[37:]])
        self._peak, self._height = find_peak(self._log_density, np.tile(start[:, None], self.rows), whole=False)
        falls = [self._height - on_grid(self._log_density, self._peak + s * distances[:, None]) for s in (-1, 1)]
        self._width = distances[(np.maximum(*falls) > 0.5).argmax(axis=0)]
        scaled = np.log(distances[:, None] / self._width)
        spans = np.array([reach(distances, fall - np.maximum(scaled, 0) < NEGLIGIBLE) for fall in falls])
        # A density that only stops because exp(u) overflows has not fallen off.
        overflows = np.isinf(self._response(self._peak + np.array([[-0.5], [0.5]]) * spans))
        ends = np.isinf(self._response(self._peak + np.array([[-1.0], [1.0]])))
        endless = (np.isinf(spans) | overflows | ends).any(axis=0)
        if endless.any():
            raise no_distribution(endless)
        self._start, self._stop = np.arcsinh(np.array([[-1], [1]]) * spans / self._width)

    def _integrate(self, panels: int) -> None:
        self._step = (self._stop - self._start) / panels
        t = self._start + (np.arange(panels)[:, None] + (_NODES + 1) / 2).reshape(-1, 1) * self._step
        self._u = self._peak + self._width * np.sinh(t)
        log_density = on_grid(self._log_density, self._u, fine=True) + np.log(np.cosh(t))
        density = np.exp(log_density - log_density.max(axis=0)).reshape(panels, len(_NODES), self.rows)
        mass = np.einsum("j,pjr->pr", _WEIGHTS, density)
        self.log_total = log_density.max(axis=0) + np.log(mass.sum(axis=0) * self._width * self._step / 2)
        self._density = density / mass.sum(axis=0)
        self._cumulative = np.vstack([np.zeros(self.rows), mass.cumsum(axis=0) / mass.sum(axis=0)])

    def _refine(self) -> None:
        self._integrate(16)
        for panels in (32, 64, 128, 256, 512, 1024):
            coarse = self._cumulative
            self._integrate(panels)
            error = np.abs(self._cumulative[::2] - coarse).max()
            if error < _TOLERANCE:
                return
        if not error < _VISIBLE:
            report(
                "rough quadrature",
                f"The density is too rough for quadrature: its probabilities may be off by {error:.1g}.",
            )

    def _series(self, panel: np.ndarray, row: np.ndarray) -> np.ndarray:
        return _INTEGRATE @ self._density[panel, :, row].T

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mass = (self._density * _WEIGHTS[:, None]).reshape(-1, self.rows)
        y = np.where(mass > 0, self._response(self._u), 0.0)
        mean = (mass * y).sum(axis=0)
        squares = mass * (y - mean) ** 2
        tails = squares[: len(_NODES)].sum(axis=0) + squares[-len(_NODES) :].sum(axis=0)
        if (tails > _IN_TAILS * squares.sum(axis=0)).any():
            report(
                "no moments", "The density's tails are so heavy that its variance, and perhaps its mean, may not exist."
            )
        return mean, squares.sum(axis=0)

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        t = np.arcsinh((self._unbounded(y, row) - self._peak[row]) / self._width[row])
        position = np.clip((t - self._start[row]) / self._step[row], 0, len(self._density))
        panel = np.minimum(np.nan_to_num(position).astype(int), len(self._density) - 1)
        inside = legendre.legval(2 * (position - panel) - 1, self._series(panel, row), tensor=False)
        return self._cumulative[panel, row] + inside

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        level = rng.random(len(row))
        panel = first_reaching(self._cumulative[1:], row, level)
        series, rest = self._series(panel, row), level - self._cumulative[panel, row]
        x = np.zeros(len(row))
        for halving in range(1, 40):
            x += np.where(legendre.legval(x, series, tensor=False) < rest, 1, -1) / 2**halving
        t = self._start[row] + (panel + (x + 1) / 2) * self._step[row]
        return self._response(self._peak[row] + self._width[row] * np.sinh(t), row)
