"""Gaussians on an interval or a box, exact however far outside the mean lies."""

import numpy as np
from scipy import special

from pymc_scorematch.errors import describe_rows
from pymc_scorematch.laws.base import Law, UnivariateLaw


def _log_mass(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return log P(a < Z < b), worked in the lower tail, where the normal cdf keeps its digits."""
    near, far = special.log_ndtr(np.minimum(b, -a)), special.log_ndtr(np.minimum(a, -b))
    return near + np.log(-np.expm1(far - near))


def _standard_moments(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = _log_mass(a, b) + np.log(2 * np.pi) / 2
    at_a, at_b = np.exp(-a * a / 2 - total), np.exp(-b * b / 2 - total)
    mean = at_a - at_b
    variance = 1 + at_a * np.where(at_a > 0, a - mean, 0) - at_b * np.where(at_b > 0, b - mean, 0)
    return mean, np.clip(variance, 0, 1)


def normal_log_total(mu: np.ndarray, sigma: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the jet in (mu, sigma) of the log integral of exp(-z^2 / 2) between two bounds, z = (y - mu) / sigma."""
    ends = (np.array([lower, upper]) - mu) / sigma
    total = _log_mass(*ends) + np.log(2 * np.pi) / 2
    heights, ends = np.exp(-ends * ends / 2 - total) * [[1], [-1]], np.where(np.isinf(ends), 0, ends)
    # Integration by parts gives each moment of z from the one two below it.
    z1, z2, z3, z4 = ((heights * ends**power).sum(axis=0) for power in range(4))
    z2, z3, z4 = z2 + 1, z3 + 2 * z1, z4 + 3 * (z2 + 1)
    second = np.array([z2 - z1 * z1 - 1, z3 - z1 * z2 - 2 * z1, z4 - z2 * z2 - 3 * z2]) / sigma**2
    return np.array([total + np.log(sigma), z1 / sigma, z2 / sigma, *second])


def _standard_draw(rng: np.random.Generator, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    level = np.logaddexp(special.log_ndtr(np.minimum(a, -b)), _log_mass(a, b) - rng.exponential(size=a.shape))
    return np.where(-b < a, -1, 1) * special.ndtri_exp(np.minimum(level, -1e-300))


class NormalLaw(UnivariateLaw):
    """Normal(mu, sigma) between two bounds; all arguments have shape (rows,)."""

    def __init__(self, mu: np.ndarray, sigma: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        if (bad := ~(np.isfinite(mu) & np.isfinite(sigma) & (sigma > 0))).any():
            raise ValueError(
                f"The Gaussian is no distribution in {describe_rows(bad)}: it needs a finite mu and sigma > 0."
            )
        self.rows, self._mu, self._sigma, self._lower, self._upper = len(mu), mu, sigma, lower, upper
        self._a, self._b = (lower - mu) / sigma, (upper - mu) / sigma

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _standard_moments(self._a, self._b)
        return self._mu + self._sigma * mean, self._sigma**2 * variance

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        a, b = self._a[row], self._b[row]
        z = np.clip((y - self._mu[row]) / self._sigma[row], a, b)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(z == a, 0.0, np.exp(_log_mass(a, z) - _log_mass(a, b)))

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        draws = self._mu[row] + self._sigma[row] * _standard_draw(rng, self._a[row], self._b[row])
        return np.clip(draws, self._lower[row], self._upper[row])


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
        mean = _standard_moments(self._a - t, self._b - t)[0]
        worst = np.einsum("rjk,rj->rk", self._unit, mean)
        self._shift = worst - mean
        self._ceiling = (_log_mass(self._a - t, self._b - t) + self._shift * (self._shift / 2 - worst)).sum(axis=1)

    def _saddle_point(self) -> np.ndarray:
        identity = np.eye(self._mu.shape[1])
        coupling = self._unit @ self._unit.swapaxes(1, 2) - identity

        def residual(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, variance = _standard_moments(self._a - t, self._b - t)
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
                z[:, j] = shift + _standard_draw(rng, a, b)
                log_ratio += _log_mass(a, b) + shift * (shift / 2 - z[:, j])
                draws[pending, j] = self._mu[at, j] + self._scale[at, j] * (earlier + z[:, j])
            pending = pending[-rng.exponential(size=len(at)) >= log_ratio]
            if not len(pending):
                return np.clip(draws, self._lower[row], self._upper[row])
        raise ValueError("Exact draws from this truncated Gaussian are too rare. Reduce its dimension or correlations.")
