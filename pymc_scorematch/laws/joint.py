"""Draws of several responses whose density has no sampler of its own: by enumeration, or by Markov chains."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pymc_scorematch.errors import report
from pymc_scorematch.laws.base import Law, LogDensity, first_reaching, no_distribution

# Gives each row's change in log density when coordinate j of y takes new values.
Change = Callable[[np.ndarray, int, np.ndarray], np.ndarray]
MOST_STATES = 4096
SWEEPS = 1000


class Enumeration(Law):
    """Exact draws from a small box of integers, such as {0, 1}^d. Bounds have shape (rows, d)."""

    def __init__(self, logp: LogDensity, lower: np.ndarray, upper: np.ndarray) -> None:
        self.rows, self._lower = len(lower), lower
        self._states = np.array(
            list(itertools.product(*(range(int(size) + 1) for size in (upper - lower).max(axis=0))))
        )
        log_mass = np.array(
            [
                np.where((lower + s <= upper).all(axis=1), logp(np.minimum(lower + s, upper)), -np.inf)
                for s in self._states
            ]
        )
        bad = ~np.isfinite(log_mass.max(axis=0))
        if bad.any():
            raise no_distribution(bad)
        self._cumulative = np.exp(log_mass - log_mass.max(axis=0)).cumsum(axis=0)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        level = rng.random(len(row)) * self._cumulative[-1, row]
        return self._lower[row] + self._states[first_reaching(self._cumulative, row, level)]


class MarkovLaw(Law):
    """Approximate draws: each is the end of its own chain of Metropolis-within-Gibbs sweeps.

    Step sizes adapt for each row and coordinate during the first half of the sweeps, and are then fixed.
    """

    exact = False

    def __init__(self, change: Change, lower: np.ndarray, upper: np.ndarray, discrete: bool) -> None:
        self.rows = len(lower)
        self._change = change
        self._lower, self._upper, self._discrete = lower, upper, discrete

    def _sweeps(self, rng: np.random.Generator, chains: int) -> Iterator[np.ndarray]:
        shape = (chains, self._lower.shape[1])
        lower, upper = np.broadcast_to(self._lower, shape), np.broadcast_to(self._upper, shape)
        margin = 0 if self._discrete else np.minimum(1, (upper - lower) / 2)
        y = np.clip(0.0, lower + margin, upper - margin)
        scale = np.ones(shape)
        for sweep in itertools.count():
            for j in range(shape[1]):
                jump = scale[:, j] * rng.standard_normal(chains)
                proposal = y[:, j] + (np.sign(jump) * np.ceil(np.abs(jump)) if self._discrete else jump)
                inside = (proposal >= lower[:, j]) & (proposal <= upper[:, j])
                proposal = np.where(inside, proposal, y[:, j])
                accepted = inside & (self._change(y, j, proposal) > -rng.exponential(size=chains))
                y[accepted, j] = proposal[accepted]
                if sweep < SWEEPS // 2:
                    scale[:, j] *= np.exp((accepted - 0.4) * (1 - 2 * sweep / SWEEPS))
                    scale[:, j] = np.maximum(scale[:, j], 0.7 if self._discrete else 0)
            runaway = np.abs(y) > 1e15
            if runaway.any():
                raise no_distribution(runaway)
            yield y

    def _run(self, rng: np.random.Generator, chains: int) -> np.ndarray:
        middle, end = (
            y.copy() for y in itertools.islice(self._sweeps(rng, chains), SWEEPS // 2, SWEEPS + 1, SWEEPS // 2)
        )
        drift = end - middle
        if chains >= 30 and (np.abs(drift.mean(axis=0)) > 5 * drift.std(axis=0) / np.sqrt(chains)).any():
            report(
                "not mixed",
                f"The chains were still drifting after {SWEEPS} sweeps, so the draws do not follow the density.",
            )
        return end

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        if self.rows == 1:
            return self._run(rng, len(row))
        return np.concatenate([self._run(rng, self.rows) for _ in range(len(row) // self.rows)])

    def stream(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.array(
            [y.copy() for y in itertools.islice(self._sweeps(rng, self.rows), SWEEPS, SWEEPS + 5 * count, 5)]
        )


def joint_law(logp: LogDensity, lower: np.ndarray, upper: np.ndarray, discrete: bool) -> Law:
    """Enumerate a small support, and run chains on any other."""
    if discrete and np.prod((upper - lower + 1).max(axis=0)) <= MOST_STATES:
        return Enumeration(logp, lower, upper)

    def change(y: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
        moved = y.copy()
        moved[:, j] = values
        with np.errstate(invalid="ignore"):
            return logp(moved) - logp(y)

    return MarkovLaw(change, lower, upper, discrete)
