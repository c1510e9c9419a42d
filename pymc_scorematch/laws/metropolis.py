"""Draws from a density on any support, by Metropolis chains that propose the support's own moves."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_scorematch.errors import report
from pymc_scorematch.laws.base import Law, LogDensity, no_distribution
from pymc_scorematch.supports.base import Step, Support
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.tracing import response_placeholder

# Gives the targets of m moves of n rows, and their (m, n) log Jacobians, which are -inf where a move leaves.
Proposals = Callable[[np.ndarray], Sequence[np.ndarray]]
_LEAST_CHAINS, _TUNING_ROUNDS, _DOUBLINGS, _THINNING = 600, 12, 6, 10
# No whole number of one size makes another, so the chains are not held to a lattice.
_SIZES = (np.e - 0.5) ** -np.arange(22.0)


def proposals(support: Support, steps: Sequence[Step], shape: tuple[int, ...]) -> Proposals:
    """Return the moves of some steps as a function of responses of this shape, with any number of rows."""
    y = response_placeholder(shape[1] if len(shape) == 2 else None)
    (move,) = support.all_moves(y, steps)
    rows = pt.zeros((move.target.shape[0], y.shape[0]))
    return Program([[y]], [move.target, pt.switch(move.inside, rows + move.log_jacobian, -np.inf)])


def has_no_total(logp: LogDensity, support: Support, y: np.ndarray) -> np.ndarray:
    """Mark the rows whose mass does not fall off between a far move and one twice as far."""
    steps = support.far_steps(y)
    if not steps:
        return np.zeros(len(y), dtype=bool)
    masses = []
    for factor in (1, 2):
        targets, log_jacobians = proposals(support, [np.multiply(step, factor) for step in steps], y.shape)(y)
        masses.append(np.array([logp(target) for target in targets]) + log_jacobians)
    return (np.isfinite(masses[0]) & (masses[1] >= masses[0])).any(axis=0)


class _Chains:
    """The states of some chains, of shape (copies, rows) or (copies, rows, d)."""

    def __init__(self, logp: LogDensity, y: np.ndarray, rng: np.random.Generator) -> None:
        self._logp, self._rng = logp, rng
        self.y = y
        self.height = np.nan_to_num(logp(y), nan=-np.inf, neginf=-np.inf)

    def step(self, propose: Proposals) -> float:
        """Offer each chain one of some moves at random, and return the share that took it."""
        targets, log_jacobians = propose(self.y.reshape(-1, *self.y.shape[2:]))
        chosen = self._rng.integers(len(targets), size=self.height.size), np.arange(self.height.size)
        target = targets[chosen].reshape(self.y.shape)
        log_jacobian = log_jacobians[chosen].reshape(self.height.shape)
        height = self._logp(target)
        accepted = np.isfinite(height) & (height + log_jacobian - self.height > np.log(self._rng.random(height.shape)))
        # A chain that took every swap would alternate between odd and even permutations.
        accepted &= self._rng.random(height.shape) < 0.9
        self.y[accepted] = target[accepted]
        self.height[accepted] = height[accepted]
        return accepted.mean()

    def run(self, choices: Sequence[Proposals], count: int) -> None:
        for index in self._rng.integers(len(choices), size=count):
            self.step(choices[index])

    @property
    def features(self) -> np.ndarray:
        return np.dstack([self.y, self.height])


def _have_mixed(before: np.ndarray, after: np.ndarray) -> bool:
    """Say whether no feature drifted, and whether twin chains forgot which of them was the higher."""
    half = len(before) // 2
    memory = np.sign(before[:half] - before[half:]) * np.sign(after[:half] - after[half:])
    signs = (each.reshape(-1, before.shape[2]) for each in (memory, np.sign(after - before)))
    return all((np.abs(each.mean(axis=0)) < 0.02 + 3.5 / np.sqrt(len(each))).all() for each in signs)


class MetropolisLaw(Law):
    """Approximate draws, each the end of its own chain. `logp` takes copies of the response, on a first axis.

    The chains keep the sizes of move that they accept neither always nor never. They run until they have
    forgotten an earlier state, and then as long again.
    """

    exact = False

    def __init__(self, logp: LogDensity, support: Support, shape: tuple[int, ...]) -> None:
        self.rows = shape[0]
        self._logp, self._support, self._shape = logp, support, shape

    def _sizes(self, starts: np.ndarray) -> Sequence[Step]:
        diameter = self._support.diameter
        if self._support.discrete:
            return [2**power for power in range(7) if 2**power <= max(diameter, 1)]
        return (min(0.8 * diameter, 30 * (np.ptp(starts, axis=0).max() or np.abs(starts).max() or 1)) * _SIZES).tolist()

    def _mixed(self, rng: np.random.Generator, count: int) -> tuple[_Chains, list[Proposals]]:
        """Return at least `count` chains, and their proposals."""
        count = max(count, _LEAST_CHAINS)
        rows = self.rows if self.rows > 1 else -(-count // 2)
        copies = 2 * -(-count // (2 * rows))
        starts = self._support.starts(rng, (copies * rows, *self._shape[1:]))
        improper = has_no_total(lambda y: self._logp(y[None])[0], self._support, starts[:rows])
        if improper.any():
            raise no_distribution(improper.reshape(self.rows, -1))
        chains = _Chains(self._logp, starts.reshape(copies, rows, *self._shape[1:]), rng)
        choices = [proposals(self._support, [size], self._shape) for size in self._sizes(starts)]
        rates = np.mean([[chains.step(each) for each in choices] for _ in range(_TUNING_ROUNDS)][-4:], axis=0)
        useful = (rates > 0.002) & (rates < 0.85 * rates.max())
        useful[np.argmax(rates > 0.5 * rates.max())] = True
        choices = [each for each, kept in zip(choices, useful, strict=True) if kept or self._support.discrete]
        for length in 25 * starts[0].size * 2 ** np.arange(_DOUBLINGS):
            before = chains.features
            chains.run(choices, length)
            if _have_mixed(before, chains.features):
                chains.run(choices, length)
                return chains, choices
        report(
            "not mixed",
            f"The chains have not mixed after {2 * length} steps, so the draws do not follow the density. It may have "
            "modes far apart, a narrow ridge, or no finite total.",
        )
        return chains, choices

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            chains, _ = self._mixed(rng, len(row))
        return chains.y.reshape(-1, *self._shape[1:])[: len(row)]

    def stream(self, rng: np.random.Generator, count: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            chains, choices = self._mixed(rng, self.rows)
            draws = []
            for _ in range(-(-count * self.rows // chains.height.size)):
                draws.append(chains.y.copy())
                chains.run(choices, _THINNING * chains.y[0, 0].size)
        return np.reshape(draws, (-1, *self._shape))[:count]
