"""Counts with a further chance of a zero."""

import numpy as np
from scipy import special

from pymc_scorematch.errors import describe_rows
from pymc_scorematch.laws.base import DiscreteLaw


class ZeroMixture(DiscreteLaw):
    """A zero with probability expit(logit), and otherwise a draw from `counts`; `logit` has shape (rows,)."""

    def __init__(self, logit: np.ndarray, counts: DiscreteLaw) -> None:
        if np.isnan(logit).any():
            raise ValueError(f"The chance of a zero is missing in {describe_rows(np.isnan(logit))}.")
        self.rows, self._counts = len(logit), counts
        self._zero, self._rest = special.expit(logit), special.expit(-logit)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._counts.moments()
        return self._rest * mean, self._rest * (variance + self._zero * mean**2)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return np.where(rng.random(len(row)) < self._zero[row], 0.0, self._counts._draw(rng, row))

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._zero[row] * (y >= 0) + self._rest[row] * self._counts._cdf(y, row)

    def _pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._zero[row] * (y == 0) + self._rest[row] * self._counts._pmf(y, row)
