"""Exact draws from a Gaussian on a box, for the truncated families and for a fit's normal approximation."""

import numpy as np
from scipy import special

from pymc_scorematch.laws.base import Law


def log_normal_mass(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return log P(a < Z < b), worked in the lower tail, where the normal cdf keeps its digits."""
    near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
    return near + np.log(-np.expm1(far - near))


def standard_moments(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = log_normal_mass(a, b) + np.log(2 * np.pi) / 2
    at_a, at_b = np.exp(-a * a / 2 - total), np.exp(-b * b / 2 - total)
    mean = at_a - at_b
    variance = 1 + at_a * np.where(at_a > 0, a - mean, 0) - at_b * np.where(at_b > 0, b - mean, 0)
    return mean, np.clip(variance, 0, 1)


def standard_draw(rng: np.random.Generator, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    level = np.logaddexp(special.log_ndtr(np.minimum(a, -b)), log_normal_mass(a, b) - rng.exponential(size=a.shape))
    return np.where(-b < a, -1, 1) * special.ndtri_exp(np.minimum(level, -1e-300))


class MvNormalLaw(Law):
    """A Gaussian on a box, by rejection from Botev's (2017) minimax tilting.

    Coordinates are proposed in turn from shifted truncated normals. The shifts that minimise the
    largest likelihood ratio solve t = (L L' - I) m(t), where L is the covariance's Cholesky factor
    scaled to a unit diagonal and m(t) is the mean of a standard normal on the box moved by -t.

    `mu`, `lower` and `upper` have shape (rows, d), and `covariance` (d, d) or (rows, d, d).
    """

    def __init__(self, mu: np.ndarray, covariance: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.rows, self._mu, self._lower, self._upper = len(mu), mu, lower, upper
        factor = np.linalg.cholesky(covariance)
        scale = np.diagonal(factor, axis1=-2, axis2=-1)
        self._scale = np.broadcast_to(scale, mu.shape)
        self._unit = np.broadcast_to(factor / scale[..., None], (*mu.shape, mu.shape[1]))
        self._a, self._b = (lower - mu) / scale, (upper - mu) / scale
        t = self._saddle_point()
        mean = standard_moments(self._a - t, self._b - t)[0]
        worst = np.einsum("rjk,rj->rk", self._unit, mean)
        self._shift = worst - mean
        log_mass = log_normal_mass(self._a - t, self._b - t)
        self._ceiling = (log_mass + self._shift * (self._shift / 2 - worst)).sum(axis=1)

    def _saddle_point(self) -> np.ndarray:
        identity = np.eye(self._mu.shape[1])
        coupling = self._unit @ self._unit.swapaxes(1, 2) - identity

        def residual(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, variance = standard_moments(self._a - t, self._b - t)
            return t - np.einsum("rjk,rk->rj", coupling, mean), variance

        t, length = np.zeros(self._mu.shape), np.ones((self.rows, 1))
        for _ in range(500):
            error, variance = residual(t)
            size = np.linalg.norm(error, axis=1)
            if (size < 1e-7 * (1 + np.abs(t).max(axis=1))).all():
                return t
            trial = (
                t - length * np.linalg.solve(identity + coupling * (1 - variance[:, None]), error[..., None])[..., 0]
            )
            better = (np.linalg.norm(residual(trial)[0], axis=1) <= size)[:, None]
            t, length = np.where(better, trial, t), np.where(better, 1, length / 2)
        raise ValueError("The truncated Gaussian is too close to singular to draw from. Check its precision matrix.")

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        draws, pending = np.empty((len(row), self._mu.shape[1])), np.arange(len(row))
        for _ in range(100_000):
            at = row[pending]
            z, log_ratio = np.zeros((len(at), draws.shape[1])), -self._ceiling[at]
            for j in range(draws.shape[1]):
                shift, earlier = self._shift[at, j], np.einsum("rk,rk->r", self._unit[at, j], z)
                a, b = self._a[at, j] - shift - earlier, self._b[at, j] - shift - earlier
                z[:, j] = shift + standard_draw(rng, a, b)
                log_ratio += log_normal_mass(a, b) + shift * (shift / 2 - z[:, j])
                draws[pending, j] = self._mu[at, j] + self._scale[at, j] * (earlier + z[:, j])
            pending = pending[-rng.exponential(size=len(at)) >= log_ratio]
            if not len(pending):
                return np.clip(draws, self._lower[row], self._upper[row])
        raise ValueError("Exact draws from this truncated Gaussian are too rare. Reduce its dimension or correlations.")
