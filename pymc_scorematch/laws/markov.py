"""Approximate draws from a density that has no exact sampler.

`MarkovLaw` decides how long chains run, and checks that they mixed. What differs between densities is the update of a
set of `Chains`: along the moves of any support, or one coordinate of a box at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_scorematch.arrays import LARGEST_COUNT
from pymc_scorematch.errors import report
from pymc_scorematch.laws.base import Law, LogDensity, no_distribution
from pymc_scorematch.supports.base import Step, Support
from pymc_scorematch.supports.box import Box
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.tracing import response_placeholder

# Gives the targets of m moves of n rows, and their (m, n) log Jacobians, which are -inf where a move leaves.
Proposals = Callable[[np.ndarray], Sequence[np.ndarray]]
# Gives the change in each chain's log density when coordinate j of y takes new values.
Change = Callable[[np.ndarray, int, np.ndarray], np.ndarray]
# Fewer chains could not show that they have not mixed.
_LEAST_CHAINS = 600
# In sweeps: the longest run, the gap between the draws of one chain, and the tuning of a coordinate's step.
_LONGEST_RUN, _THINNING, _TUNING_SWEEPS = 800, 5, 300
# Chains have mixed if their mean sign of memory, and of drift, is under this slack plus so many standard errors.
_SLACK, _NOISE = 0.02, 3.5
# A size of move is of use if chains accept it more often than this, and less often than this share of the best rate.
_RARELY, _NEARLY_ALWAYS = 0.002, 0.85
# A chain that took every swap would alternate between odd and even permutations, so it takes only this share.
_TAKEN = 0.9
_TUNING_ROUNDS = 12
_TARGET_ACCEPTANCE = 0.4
# No whole number of one size makes another, so the chains are not held to a lattice.
_SIZES = (np.exp(1) - 0.5) ** -np.arange(22.0)


def proposals(support: Support, steps: Sequence[Step], shape: tuple[int, ...]) -> Proposals:
    """Return the moves of some steps as a function of responses of this shape, with any number of rows."""
    y = response_placeholder(shape[1] if len(shape) == 2 else None)
    (move,) = Support.all_moves(support, y, steps) if support.has_whole_steps else support.all_moves(y, steps)
    program = Program([[y]], [move.target, pt.switch(move.inside, move.log_jacobian + np.float64(0), -np.inf)])

    def propose(responses: np.ndarray) -> Sequence[np.ndarray]:
        targets, log_jacobians = program(responses)
        return targets, np.broadcast_to(log_jacobians, (len(targets), len(responses)))

    return propose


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


class Chains(ABC):
    """Markov chains that move together. Their states `y` have shape (copies, rows) or (copies, rows, d)."""

    y: np.ndarray
    # How many sweeps it usually takes to forget a state.
    first_run = 100

    @abstractmethod
    def sweep(self) -> None:
        """Give each coordinate of each chain a chance to move."""

    def run(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self.sweep()

    def warm_up(self) -> None:
        """Leave the start behind, and tune whatever the update needs."""
        self.run(self.first_run)

    @property
    def features(self) -> np.ndarray:
        """The numbers by which mixing is judged, on a third axis."""
        return self.y.copy()


class MoveChains(Chains):
    """Metropolis on a support's own moves, of the sizes that the chains accept neither always nor never.

    `logp` takes copies of the response, on a first axis.
    """

    first_run = 12
    # Marks the rows that may move in the next step.
    _movable: Any = True

    def __init__(self, logp: LogDensity, support: Support, shape: tuple[int, ...], rng: np.random.Generator) -> None:
        copies, rows, *rest = shape
        starts = support.starts(rng, (copies * rows, *rest))
        improper = has_no_total(lambda y: logp(y[None])[0], support, starts[:rows])
        if improper.any():
            raise no_distribution(improper)
        self._logp, self._is_discrete, self._rng = logp, support.discrete, rng
        self._choices = [proposals(support, [size], shape[1:]) for size in _sizes(support, starts)]
        self.y = starts.reshape(shape)
        self._height = np.nan_to_num(logp(self.y), nan=-np.inf, neginf=-np.inf)

    def _step(self, propose: Proposals) -> float:
        """Offer each chain one of some moves at random, and return the share that took it."""
        rng, shape = self._rng, self._height.shape
        targets, log_jacobians = propose(self.y.reshape(-1, *self.y.shape[2:]))
        chosen = rng.integers(len(targets), size=self._height.size), np.arange(self._height.size)
        target = targets[chosen].reshape(self.y.shape)
        height = self._logp(target)
        log_ratio = height + log_jacobians[chosen].reshape(shape) - self._height
        accepted = np.isfinite(height) & (log_ratio > np.log(rng.random(shape))) & (rng.random(shape) < _TAKEN)
        accepted &= self._movable
        self.y[accepted] = target[accepted]
        self._height[accepted] = height[accepted]
        return accepted.mean()

    def sweep(self) -> None:
        for index in self._rng.integers(len(self._choices), size=2 * self.y[0, 0].size):
            self._step(self._choices[index])

    def warm_up(self) -> None:
        rates = np.mean([[self._step(each) for each in self._choices] for _ in range(_TUNING_ROUNDS)][-4:], axis=0)
        useful = (rates > _RARELY) & (rates < _NEARLY_ALWAYS * rates.max())
        useful[np.argmax(rates > rates.max() / 2)] = True
        self._choices = [each for each, kept in zip(self._choices, useful, strict=True) if kept or self._is_discrete]

    @property
    def features(self) -> np.ndarray:
        return np.dstack([self.y, self._height])


class FieldChains(MoveChains):
    """Moves the sites of one colour at a time, since those are independent given the rest.

    `local(fields, targets)` is each site's log density at its target. A chain starts with one response at all sites, so
    a field with two distant modes shows as chains that do not mix.
    """

    def __init__(
        self,
        local: Callable[[np.ndarray, np.ndarray], np.ndarray],
        colours: np.ndarray,
        examples: Callable[[np.random.Generator], np.ndarray],
        support: Support,
        shape: tuple[int, ...],
        rng: np.random.Generator,
    ) -> None:
        pool = examples(rng).astype(float)
        self._local, self._colours, self._is_discrete, self._rng = local, colours, support.discrete, rng
        self._choices = [proposals(support, [size], shape[1:]) for size in _sizes(support, pool)]
        self.y = np.repeat(rng.choice(pool, shape[0])[:, None], shape[1], axis=1)

    def _step(self, propose: Proposals) -> float:
        moved = 0.0
        for colour in range(self._colours.max() + 1):
            self._logp, self._movable = partial(self._local, self.y), self._colours == colour
            self._height = self._logp(self.y)
            moved += super()._step(propose)
        return moved


def _sizes(support: Support, starts: np.ndarray) -> Sequence[Step]:
    if support.discrete:
        return [2**power for power in range(7) if 2**power <= max(support.diameter, 1)]
    extent = np.ptp(starts, axis=0).max() or np.abs(starts).max() or 1
    return (min(0.8 * support.diameter, 30 * extent) * _SIZES).tolist()


class CoordinateChains(Chains):
    """Metropolis within Gibbs on a box. Each chain tunes a step size for each coordinate, and then keeps it."""

    def __init__(self, change: Change, box: Box, shape: tuple[int, ...], rng: np.random.Generator) -> None:
        self._change, self._is_whole, self._rng = change, np.broadcast_to(box.whole, shape[2]), rng
        self._lower, self._upper = box.limits(shape)
        self.y = box.clip(np.zeros(shape), np.minimum(1, (self._upper - self._lower) / 2) * ~self._is_whole)
        self._scale = np.ones(shape)
        self._is_defined = np.zeros(shape[:2], dtype=bool)

    def sweep(self, adaptation: float = 0) -> None:
        y, rng = self.y, self._rng
        for j in range(y.shape[2]):
            jump = self._scale[..., j] * rng.standard_normal(y.shape[:2])
            proposal = y[..., j] + (np.sign(jump) * np.ceil(np.abs(jump)) if self._is_whole[j] else jump)
            inside = (proposal >= self._lower[..., j]) & (proposal <= self._upper[..., j])
            change = self._change(y, j, np.where(inside, proposal, y[..., j]))
            accepted = inside & (change > -rng.exponential(size=change.shape))
            y[accepted, j] = proposal[accepted]
            if adaptation:
                self._is_defined |= ~np.isnan(change)
                scale = self._scale[..., j] * np.exp(adaptation * (accepted - _TARGET_ACCEPTANCE))
                self._scale[..., j] = np.maximum(scale, 0.7 if self._is_whole[j] else 0)
        if (runaway := np.abs(y) > LARGEST_COUNT).any():
            raise no_distribution(runaway.any(axis=0))

    def warm_up(self) -> None:
        for adaptation in np.linspace(1, 0, _TUNING_SWEEPS, endpoint=False):
            self.sweep(adaptation)
        if not self._is_defined.any(axis=0).all():
            raise no_distribution(~self._is_defined.any(axis=0))


def _have_mixed(before: np.ndarray, after: np.ndarray) -> bool:
    """Say whether no feature drifted, and whether twin chains forgot which of them was the higher."""
    half = len(before) // 2
    memory = np.sign(before[:half] - before[half:]) * np.sign(after[:half] - after[half:])
    signs = (each.reshape(-1, before.shape[2]) for each in (memory, np.sign(after - before)))
    return all((np.abs(each.mean(axis=0)) < _SLACK + _NOISE / np.sqrt(len(each))).all() for each in signs)


class MarkovLaw(Law):
    """Draws that each end a chain of their own. `start(shape, rng)` gives the chains for states of some shape.

    They run until they have forgotten an earlier state, and then as long again.
    """

    exact = False

    def __init__(self, start: Callable[[tuple[int, ...], np.random.Generator], Chains], shape: tuple[int, ...]) -> None:
        self.rows, self._start, self._shape = shape[0], start, shape

    def _mixed(self, rng: np.random.Generator, count: int) -> Chains:
        """Return at least `count` chains, in twins."""
        count = max(count, _LEAST_CHAINS)
        rows = self.rows if self.rows > 1 else ceil(count / 2)
        chains = self._start((2 * ceil(count / (2 * rows)), rows, *self._shape[1:]), rng)
        chains.warm_up()
        length = chains.first_run
        while length <= _LONGEST_RUN:
            before = chains.features
            chains.run(length)
            if _have_mixed(before, chains.features):
                chains.run(length)
                return chains
            length *= 2
        report(
            "not mixed",
            f"The chains have not mixed after {length - chains.first_run} sweeps: they still drift, or depend on their "
            "start, so the draws do not follow the density. It may have modes far apart, a narrow ridge, or no finite "
            "total.",
        )
        return chains

    @np.errstate(all="ignore")
    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return self._mixed(rng, len(row)).y.reshape(-1, *self._shape[1:])[: len(row)]

    @np.errstate(all="ignore")
    def stream(self, rng: np.random.Generator, count: int) -> np.ndarray:
        chains, draws = self._mixed(rng, self.rows), []
        for _ in range(ceil(count * self.rows / np.prod(chains.y.shape[:2]))):
            draws.append(chains.y.copy())
            chains.run(_THINNING)
        return np.reshape(draws, (-1, *self._shape))[:count]
