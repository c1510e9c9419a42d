"""Laws of a network of ordinal items.

Thresholds have shape (rows, d, levels), with -inf for a level that never occurs, and couplings (rows, d, d).
Either may have one row for all.
"""

from collections.abc import Iterator
from itertools import islice
from math import prod

import numpy as np

from pymc_scorematch.errors import warn
from pymc_scorematch.laws.base import Law, first_reaching
from pymc_scorematch.laws.joint import SWEEPS

MOST_STATES = 2**16
_BLOCK = 2**21


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[rows]


class _OrdinalLaw(Law):
    def __init__(self, threshold: np.ndarray, coupling: np.ndarray, lower: np.ndarray) -> None:
        self.rows, self._threshold, self._coupling = max(len(threshold), len(coupling)), threshold, coupling
        self._lower, self._levels = lower, _levels(threshold)


def _levels(threshold: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(occurs) for occurs in np.isfinite(threshold).any(axis=0)]


class OrdinalTable(_OrdinalLaw):
    """Exact draws and means, from the probability of every state."""

    def _blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield some rows, the (states, d) levels, and their (rows, states) probabilities."""
        size = max(1, _BLOCK // prod(map(len, self._levels)))
        for rows in np.split(np.arange(self.rows), np.arange(size, self.rows, size)):
            threshold, coupling = _at(self._threshold, rows), _at(self._coupling, rows)
            states, log_mass = np.zeros((1, 0)), np.zeros((len(rows), 1))
            for j, levels in enumerate(self._levels):
                field = coupling[:, j, :j] @ states.T
                log_mass = log_mass[:, None] + threshold[:, j, levels, None] + levels[:, None] * field[:, None]
                log_mass = log_mass.reshape(len(rows), -1)
                states = np.column_stack([np.tile(states, (len(levels), 1)), np.repeat(levels, len(states))])
            mass = np.exp(log_mass - log_mass.max(axis=1, keepdims=True))
            yield rows, states, mass / mass.sum(axis=1, keepdims=True)

    def means(self) -> np.ndarray:
        """Return each row's mean of each item."""
        return self._lower + np.concatenate([mass @ states for _, states, mass in self._blocks()])

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        draws, uniform = np.empty((len(row), len(self._levels))), rng.random(len(row))
        for rows, states, mass in self._blocks():
            chosen, cumulative = (row >= rows[0]) & (row <= rows[-1]), mass.cumsum(axis=1).T
            within = row[chosen] - rows[0]
            draws[chosen] = states[first_reaching(cumulative, within, uniform[chosen] * cumulative[-1, within])]
        return self._lower + draws


class OrdinalGibbs(_OrdinalLaw):
    """Approximate draws: each ends its own chain of Gibbs sweeps, and all the chains move together.

    Each starts at random with every item at its lowest level or at its highest, so that a network with two
    distant modes shows as a difference between the two halves.
    """

    exact = False

    def _sweeps(self, rng: np.random.Generator, row: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
        y = np.array([np.where(high, levels[-1], levels[0]) for levels in self._levels], dtype=float)
        thresholds = [_at(self._threshold[:, j, levels], row).T.copy() for j, levels in enumerate(self._levels)]
        while True:
            for j, levels in enumerate(self._levels):
                coupling = _at(self._coupling[:, j], row)
                field = coupling[0] @ y if len(coupling) == 1 else np.einsum("nk,kn->n", coupling, y)
                log_mass = thresholds[j] + levels[:, None] * field
                cumulative = np.exp(log_mass - log_mass.max(axis=0))
                for level in range(1, len(levels)):
                    cumulative[level] += cumulative[level - 1]
                y[j] = levels[(cumulative[:-1] <= rng.random(len(row)) * cumulative[-1]).sum(axis=0)]
            yield y.T

    def _settled(self, rng: np.random.Generator, row: np.ndarray) -> tuple[np.ndarray, Iterator[np.ndarray]]:
        """Return the end of a chain for each entry of `row`, and the sweeps that follow it."""
        high = rng.random(len(row)) < 0.5
        sweeps = self._sweeps(rng, row, high)
        end = next(islice(sweeps, SWEEPS - 1, None))
        memory = (end - end.mean(axis=0)).T @ (high - high.mean())
        if (np.abs(memory) > 5 * end.std(axis=0) * high.std() * np.sqrt(len(row))).any():
            warn(
                f"The chains still depend on their start after {SWEEPS} sweeps, so the draws do not follow the "
                "density. Its interactions are strong enough to make separate modes."
            )
        return end, sweeps

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return self._lower + self._settled(rng, row)[0]

    def stream(self, rng: np.random.Generator, count: int) -> np.ndarray:
        # A few rows get many chains each, which costs little more than one and lets the check see both modes.
        chains = min(count, -(-200 // self.rows))
        sweeps = self._settled(rng, self._row_index((chains, self.rows)))[1]
        draws = np.array([self._lower + y for y in islice(sweeps, 0, 5 * -(-count // chains), 5)])
        return draws.reshape(-1, self.rows, len(self._levels))[:count]


def ordinal_law(threshold: np.ndarray, coupling: np.ndarray, lower: np.ndarray) -> Law:
    """Enumerate the states if they are few, and otherwise run chains."""
    few = prod(map(len, _levels(threshold))) <= MOST_STATES
    return (OrdinalTable if few else OrdinalGibbs)(threshold, coupling, lower)
