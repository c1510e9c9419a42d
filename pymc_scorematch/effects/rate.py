"""The pooled learning rate against the one that the fitted density implies, for the solver and the fit's checks.

The rate is E[rho''] / E[rho'^2] over the observed responses, so it falls as they spread. In a family without a
dispersion it acts as one, and the fit is then no longer that family's mixed model.
"""

import numpy as np

from pymc_scorematch.effects.problem import GroupProblem

# An excess beyond this factor, in either direction, is far from 1.
FAR = 4.0
_DRAWS = 2000


def excess_dispersion(problem: GroupProblem, theta: np.ndarray, effects: np.ndarray, rate: float) -> float:
    """Return the rate of responses drawn from the density, given the groups' effects, over the data's own `rate`.

    It is 1 where nothing can be drawn, and where the rate has no dispersion to stand in for.
    """
    term, rng = problem.terms[0], np.random.default_rng(0)
    if term.loss.is_likelihood or (not term.loss.discrete and len(next(problem.blocks(theta)).piece.predictors) > 1):
        return 1.0
    rows = rng.choice(len(term.y), _DRAWS, p=term.frequencies / term.frequencies.sum())
    shifts = effects[problem.codes[rows]]
    try:
        y = problem.density_given(theta, shifts, rows).law().draw(rng, (_DRAWS,))
    except ValueError:
        return 1.0
    piece = problem.piece_of(y, rows, theta)
    _, *derivatives = piece.kernel.shifted(piece.inputs, 2)(shifts[None])
    slopes, seconds = derivatives[0], derivatives[len(piece.predictors)]
    excess = seconds.mean() / (slopes**2).mean() / rate
    return float(excess) if 0 < excess < np.inf else 1.0
