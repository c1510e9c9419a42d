"""What the bootstrap and cross-validation share: a fit that can be refitted, and replicates on any executor."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from pytensor import config

from pymc_scorematch.covariance.units import Units
from pymc_scorematch.display import progress
from pymc_scorematch.effects.quadrature import GroupProblem, log_probabilities
from pymc_scorematch.effects.sandwich import group_sandwich
from pymc_scorematch.effects.solver import solve
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.fitting.estimate import estimate
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.laws.base import Law
from pymc_scorematch.numerics.matrices import Spectrum, block, positive_part, unit_axes
from pymc_scorematch.symbolic.derivatives import Transient

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_BATCHES = 40


class Refitter(Transient):
    """A fit's problem, settings and estimate. `group_count` is the number of effects that were integrated out."""

    group_count: int | None = None

    def __init__(self, fit: Fit) -> None:
        self.problem, self.settings, self.theta = source_of(fit)
        self.units, self._rates = self.settings.units, np.array(list(fit.learning_rates.values()))

    def refit(self, problem: Problem, units: Units) -> np.ndarray:
        """Return the estimate for other responses or weights."""
        return estimate(problem, replace(self.settings, units=units), self.theta).theta

    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Newton step that the estimate takes without each unit and its dependents, and its leverage.

        Estimates on a bound stay there, as do the scales of any effects.
        """
        theta, roles = self.theta, self.settings.roles
        terms = zip(self.problem.terms, self._rates, strict=True)
        problem = self.problem.with_terms([replace(term, learning_rate=rate) for term, rate in terms])
        curvature = TotalLoss(problem, self._rates).expand(theta).hessian
        if prior := problem.penalty(self.settings.use_prior):
            curvature = curvature + positive_part(prior.expand(theta).hessian)
        free = np.arange(len(theta)) if roles is None else np.union1d(roles.shared, roles.effects).astype(int)
        free = free[~problem.space.at_bound(theta)[free] & (np.diag(curvature)[free] != 0)]
        if not Spectrum(block(curvature, free)).definite:
            raise ValueError(
                "The loss does not curve upward at the estimate, as can happen under strong priors, so one Newton step "
                "cannot stand in for a refit. Use cross_validate, which refits."
            )
        axes = unit_axes(curvature, free)
        count = len(self.units.repeats(problem))
        moves, leverages = np.zeros((count, len(theta))), np.zeros(count)
        for some in self.units.moves(problem, theta, axes) if len(free) else ():
            moves[some.units], leverages[some.units] = some.moves @ axes.T, some.leverages
        return self.units.with_dependents(moves), leverages

    @cached_property
    def laws(self) -> list[Law]:
        return [self.problem.density(term, self.theta).law() for term in range(len(self.problem.terms))]

    def new_laws(self, rng: np.random.Generator) -> list[Law]:
        """Return each term's law in a new data set."""
        return self.laws

    def log_probabilities(self, term: int, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return those of the rows that a mask holds out."""
        data = self.problem.terms[term]
        return np.where(data.frequencies > 0, self.problem.density(term, theta).log_probability(data.y), 0)[rows]


class _GroupRefitter(Refitter):
    """New data have new effects, and the rows of a held-out group share its log probability equally."""

    problem: GroupProblem

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.group_count = self.problem.count

    def refit(self, problem: Problem, units: Units) -> np.ndarray:
        return solve(self.problem.with_terms(problem.terms), self.theta).theta

    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        found = solve(self.problem, self.theta)
        sandwich = group_sandwich(self.problem, replace(self.settings, cov_type="HC3"), found.theta, found.equations)
        return sandwich.moves, sandwich.leverages

    def new_laws(self, rng: np.random.Generator) -> list[Law]:
        effects = rng.normal(0, self.theta[-1], self.problem.count)
        return [self.problem.density_given(self.theta, effects[self.problem.codes]).law()]

    def log_probabilities(self, term: int, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        held_out = self.problem.with_frequencies([self.problem.terms[term].frequencies * rows])
        return (log_probabilities(held_out, theta) / self.problem.sizes)[self.problem.codes[rows]]


def refuse_observed(problem: Problem, what: str) -> None:
    """Refuse a model with data that are not in its terms."""
    if problem.has_likelihood:
        raise ValueError(
            f"{what} covers score-matching terms only, and would hold this model's ordinary observed variables "
            "fixed. Use the sandwich or sample, or write those variables as terms with Density.from_dist."
        )


def refitter_of(fit: Fit, what: str) -> Refitter:
    """Return a fit's refitter, for the task `what`."""
    problem = source_of(fit)[0]
    refuse_observed(problem, what)
    return _GroupRefitter(fit) if isinstance(problem, GroupProblem) else Refitter(fit)


# Keeping the unpickled task keeps its programs too, so that each worker builds them once.
_unpack = lru_cache(maxsize=1)(pickle.loads)


def _run_batch(packed: bytes, items: Sequence[Any]) -> list[Any]:
    task = _unpack(packed)
    return [task(item) for item in items]


def run_all(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    executor: Executor | None,
    description: str,
    progressbar: bool,
) -> list[Result]:
    """Return ``[task(item) for item in items]``."""
    # PyTensor changes these for a moment as it builds a graph. Threads that overlap in that can leave its compiler off.
    settings = config.change_flags(cxx=config.cxx, optdb__max_use_ratio=config.optdb__max_use_ratio)
    with progress(description, len(items), progressbar) as advance, settings:
        if executor is None:
            results = []
            for item in items:
                results.append(task(item))
                advance(1)
            return results
        if not isinstance(executor, Executor):
            raise TypeError("executor must be a concurrent.futures.Executor. For dask, pass client.get_executor().")
        packed, size = cloudpickle.dumps(task), -(-len(items) // _MOST_BATCHES)
        futures = [executor.submit(_run_batch, packed, items[at : at + size]) for at in range(0, len(items), size)]
        try:
            for future in as_completed(futures):
                advance(len(future.result()))
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()
        return [result for future in futures for result in future.result()]
