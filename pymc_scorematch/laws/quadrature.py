"""The law of any continuous univariate density, by Gauss-Legendre quadrature.

Two changes of variable make one rule serve all shapes. A log or logit sends the support to the whole
line, which removes poles at the bounds. Then u = peak + width sinh(t) turns even a Cauchy tail into an
exponential one. Panels in t are halved until the distribution function settles.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit, log_expit

from pymc_scorematch.errors import report
from pymc_scorematch.laws.base import (
    NEGLIGIBLE,
    LogDensity,
    UnivariateLaw,
    find_peak,
    first_reaching,
    no_distribution,
    on_grid,
    reach,
)

_NODES, _WEIGHTS = legendre.leggauss(10)
# Maps the density at a panel's nodes to the Legendre series of its integral from the panel's start.
_INTEGRATE = legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 9)), lbnd=-1)
_TOLERANCE = 1e-8
# An error in a probability above this would show in a table.
_VISIBLE = 1e-5
# A variance that has this share in the outermost panels has not converged.
_IN_TAILS = 1e-3


class Quadrature(UnivariateLaw):
    """The law proportional to exp(logp) between bounds of shape (rows,)."""

    def __init__(self, logp: LogDensity, lower: np.ndarray, upper: np.ndarray) -> None:
        self.rows, self._logp, self._lower, self._upper = len(lower), logp, lower, upper
        self._kinds = [np.isfinite(lower) & np.isfinite(upper), np.isfinite(lower), np.isfinite(upper)]
        with np.errstate(all="ignore"):
            self._locate()
            self._refine()

    def _response(self, u: np.ndarray, row: np.ndarray | slice = slice(None)) -> np.ndarray:
        lower, upper = self._lower[row], self._upper[row]
        with np.errstate(all="ignore"):
            between = np.where(u < 0, lower + (upper - lower) * expit(u), upper - (upper - lower) * expit(-u))
            return np.select([kind[row] for kind in self._kinds], [between, lower + np.exp(u), upper - np.exp(-u)], u)

    def _unbounded(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        y = np.clip(y, self._lower[row], self._upper[row])
        with np.errstate(all="ignore"):
            left, right = np.log(y - self._lower[row]), np.log(self._upper[row] - y)
            return np.select([kind[row] for kind in self._kinds], [left - right, left, -right], y)

    def _log_density(self, u: np.ndarray) -> np.ndarray:
        y = self._response(u)
        values = self._logp(y)
        # Rounding can put y on a bound, where a density may have a pole.
        values = np.where(np.isfinite(values) | ((y > self._lower) & (y < self._upper)), values, -np.inf)
        return values + np.select(self._kinds, [log_expit(u) + log_expit(-u), u, -u], 0.0)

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
