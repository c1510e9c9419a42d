"""Laws on supports that are no box: those that a library draws from, those of one angle, and those known by draws."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_scorematch.laws.base import Law, StackedLogDensity, UnivariateLaw, on_grid
from pymc_scorematch.laws.general import Quadrature

# The sum over so many angles is exact to rounding up to a concentration of about 50,000.
_ANGLES = np.linspace(-np.pi, np.pi, 2048, endpoint=False)


def within_half_a_turn(angles: np.ndarray, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the same directions, as the angles that lie nearest to a centre."""
    return centre + (angles - centre + np.pi) % (2 * np.pi) - np.pi


def resultants(logp: StackedLogDensity, rows: int) -> np.ndarray:
    """Return each row's mean of exp(i y), whose angle is its mean direction."""
    grid = np.broadcast_to(_ANGLES[:, None], (len(_ANGLES), rows))
    return np.exp(1j * _ANGLES) @ special.softmax(on_grid(logp, grid), axis=0)


class DirectLaw(Law):
    """Exact draws by `draw(rng, row)`, which gives one for each entry of `row`."""

    def __init__(self, draw: Callable[[np.random.Generator, np.ndarray], np.ndarray], rows: int) -> None:
        self.rows, self._direct = rows, draw

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return self._direct(rng, row)


class AngleLaw(UnivariateLaw):
    """One angle, with the circle cut opposite each row's mean direction."""

    def __init__(self, logp: StackedLogDensity, resultant: np.ndarray) -> None:
        self.rows, self._centre = len(resultant), np.angle(resultant)
        self._line = Quadrature(lambda y: logp(within_half_a_turn(y)), self._centre - np.pi, self._centre + np.pi)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._centre, self._line.moments()[1]

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._line._cdf(within_half_a_turn(y, self._centre[row]), row)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return within_half_a_turn(self._line._draw(rng, row))


class SampleLaw(UnivariateLaw):
    """The law of a continuous response that is known by its draws, of shape (draws, rows)."""

    exact = False

    def __init__(self, draws: np.ndarray) -> None:
        self.rows, self._draws = draws.shape[1], draws

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._draws.mean(axis=0), self._draws.var(axis=0)

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return ((self._draws[:, row] < y).sum(axis=0) + 0.5) / (len(self._draws) + 1)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return self._draws[rng.integers(len(self._draws), size=len(row)), row]
