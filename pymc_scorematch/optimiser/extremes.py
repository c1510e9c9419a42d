"""Rows whose covariates lie far from all the others', as a miscoded value does."""

import numpy as np
from scipy import sparse

from pymc_scorematch.problems.basis import Basis
from pymc_scorematch.problems.problem import Problem

# In median absolute deviations, which makes it about 4 standard deviations of a normal column.
_FAR = 6.0
_LOOKED_AT = 512


def _far_out(design: np.ndarray) -> np.ndarray:
    """Mark the far rows of the columns whose spread is mostly theirs."""
    some = design[:: -(-len(design) // _LOOKED_AT)]
    centre = np.median(some, axis=0)
    deviations = np.sort(np.abs(some - centre), axis=0)
    # Ties at the median are left out, so that a rare dummy is not far.
    middle = np.minimum(((deviations == 0).sum(axis=0) + len(some)) // 2, len(some) - 1)
    scale = deviations[middle, np.arange(design.shape[1])]
    distance = np.abs(design - centre)
    far = (distance > _FAR * scale) & (scale > 0)
    columns = far.any(axis=0)
    squares, far = distance[:, columns] ** 2, far[:, columns]
    return far[:, (squares * far).sum(axis=0) > 0.25 * squares.sum(axis=0)].any(axis=1)


def extreme_rows(problem: Problem, theta: np.ndarray) -> list[np.ndarray]:
    """Return a mask of such rows for each term."""
    natural, masks = problem.in_basis(Basis()), [np.zeros(len(term.y), dtype=bool) for term in problem.terms]
    for row_set in problem.row_sets():
        for term in row_set:
            masks[term] = masks[row_set[0]]
            for rows, count, predictors in natural.designs(term, problem.basis.natural(theta)):
                for design in (predictor.design for predictor in predictors if predictor.design.shape[0] > 1):
                    if sparse.issparse(design):
                        design = design[:, np.bincount(design.indices, minlength=design.shape[1]) > count / 5].toarray()
                    masks[term][rows] |= _far_out(design)
    return masks
