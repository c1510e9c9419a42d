"""Reweight a problem's independent units. A resample or a fold is a set of frequencies, not a copy."""

from dataclasses import replace

import numpy as np

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.effects.problem import GroupProblem
from pymc_scorematch.effects.solver import solve
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.fitting.estimate import estimate


def refit(problem: Problem, settings: Settings, near: np.ndarray) -> np.ndarray:
    """Return the estimate for other responses or weights."""
    return (solve(problem, near) if isinstance(problem, GroupProblem) else estimate(problem, settings, near)).theta


def check_refittable(problem: Problem, what: str) -> None:
    """Refuse a model with data that are not in its terms."""
    if problem.has_likelihood:
        raise ValueError(
            f"{what} covers score-matching terms only, and would hold this model's ordinary observed variables "
            "fixed. Use the sandwich or sample, or write those variables as terms with Density.from_dist."
        )


def with_copies(problem: Problem, settings: Settings, copies: np.ndarray) -> tuple[Problem, Settings]:
    """Return a clustered problem in which each cluster appears a given number of times."""
    assert settings.clusters is not None
    weights = [
        term.frequencies * copies[codes] for term, codes in zip(problem.terms, settings.clusters.codes, strict=True)
    ]
    return problem.with_frequencies(weights), replace(settings, clusters=replace(settings.clusters, copies=copies))


def whole_frequencies(weights: np.ndarray, what: str) -> np.ndarray:
    """Return weights as counts of rows."""
    if (weights != np.round(weights)).any():
        raise ValueError(
            f"{what} needs weights that are whole numbers, since each stands for that many rows. For survey weights "
            'pass weight_type="sampling".'
        )
    return weights.astype(np.int64)
