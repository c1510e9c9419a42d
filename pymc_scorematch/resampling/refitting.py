"""What the bootstrap and cross-validation ask of a fit: to be refitted, to draw responses and to score rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_scorematch.covariance.units import Units
from pymc_scorematch.effects.problem import GroupProblem
from pymc_scorematch.effects.quadrature import log_probabilities
from pymc_scorematch.effects.solver import solve
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.fitting.estimate import estimate
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.laws.base import Law
from pymc_scorematch.symbolic.derivatives import Transient


class Refitter(Transient):
    """A fit's problem, settings and estimate. `group_count` is the number of effects that were integrated out."""

    group_count: int | None = None

    def __init__(self, fit: Fit) -> None:
        self.problem, self.settings, self.theta = source_of(fit)
        self.units = self.settings.units

    def refit(self, problem: Problem, units: Units) -> np.ndarray:
        """Return the estimate for other responses or weights."""
        return estimate(problem, replace(self.settings, units=units), self.theta).theta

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

    def new_laws(self, rng: np.random.Generator) -> list[Law]:
        effects = rng.normal(0, self.theta[-1], self.problem.count)
        return [self.problem.density_given(self.theta, effects[self.problem.codes]).law()]

    def log_probabilities(self, term: int, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        held_out = self.problem.with_frequencies([self.problem.terms[term].frequencies * rows])
        return (log_probabilities(held_out, theta) / self.problem.sizes)[self.problem.codes[rows]]


def refitter_of(fit: Fit, what: str) -> Refitter:
    """Return a fit's refitter, or refuse a model with data that are not in its terms."""
    problem = source_of(fit)[0]
    if problem.has_likelihood:
        raise ValueError(
            f"{what} covers score-matching terms only, and would hold this model's ordinary observed variables "
            "fixed. Use the sandwich or sample, or write those variables as terms with Density.from_dist."
        )
    return _GroupRefitter(fit) if isinstance(problem, GroupProblem) else Refitter(fit)
