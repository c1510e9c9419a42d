"""The sandwich of a varying intercept, over its groups or over clusters of them.

The rate's equation is stacked under those of theta, so the error of the rate is a part of the covariance.
"""

from dataclasses import dataclass

import numpy as np

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.effects.problem import GroupProblem
from pymc_scorematch.effects.quadrature import Equations
from pymc_scorematch.errors import DataError
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.numerics.matrices import Spectrum

_CELLS = 2_000_000


@dataclass(frozen=True)
class GroupSandwich:
    """A root of the covariance of theta, and of the effects' means, beside each effect's `own` sd given theta.

    The estimate of the variance v = sd^2 has the standard error `variance_se`. It is skewed, as a
    chi-squared variable less a constant is, and `total` is v plus that constant. HC3 also finds its
    `shortfall`, the part of v that the coefficients absorb.
    """

    root: np.ndarray
    unmeasured: np.ndarray
    variance_se: float
    total: float
    shortfall: float
    effects_root: np.ndarray
    own: np.ndarray


def clusters_of_groups(problem: GroupProblem, settings: Settings) -> np.ndarray:
    """Return each group's cluster, or refuse clusters that split a group."""
    (by_row,) = settings.units.of_rows(problem)
    clusters = np.zeros(problem.count, dtype=int)
    clusters[problem.codes] = by_row
    if split := len(np.unique(problem.codes[clusters[problem.codes] != by_row])):
        raise DataError(
            f"cluster splits {split} of the groups of {problem.name}, whose rows depend on each other. Each group "
            "must lie within one cluster. Leave out cluster, which makes each group a cluster."
        )
    if settings.units.count(problem) < 2:
        raise DataError("All rows are in one cluster, so there is no spread between clusters. Leave out cluster.")
    return clusters


def _jackknifed(
    problem: GroupProblem, theta: np.ndarray, curvature: np.ndarray, clusters: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn each cluster's move of the coefficients, I^-1 g, into (I - I_c)^-1 g.

    A group's information is X'(C - c c' v / (1 + v sum c))X, with c its rows' curvatures. Also return the
    model's own covariance root in the directions that a single cluster determines, where g is 0, and the
    leverage of each group's mean.
    """
    design, groups = np.zeros((len(curvature), moves.shape[1])), summing(problem.codes)
    for block in problem.blocks(theta):
        design[block.rows] = block.piece.predictors[0].design
    sums = groups @ curvature
    centres = groups @ (curvature[:, None] * design) / np.maximum(sums, 1e-300)[:, None]
    # As a sum of squares within and between groups it loses no digits to a large group.
    within = (design - centres[problem.codes]) * np.sqrt(curvature)[:, None]
    parts = np.vstack([within, centres * np.sqrt(sums / (1 + theta[-1] ** 2 * sums))[:, None]])
    whitener = Spectrum(parts.T @ parts).whitener()
    parts, members = parts @ whitener, summing(np.append(clusters[problem.codes], clusters))
    moves, alone = np.linalg.solve(whitener, moves.T).T, [np.zeros((0, len(whitener)))]
    for first in range(0, len(moves), count := max(_CELLS // whitener.size, 1)):
        some = members[first : first + count]
        shares = np.stack([some.multiply(column).tocsr() @ parts for column in parts.T], axis=1)
        leverages, vectors = np.linalg.eigh(shares)
        factors = np.where(lone := leverages > 1 - 1e-6, 0, 1 / np.maximum(1 - leverages, 1e-6))
        along = np.einsum("cij,ci->cj", vectors, moves[first : first + count])
        moves[first : first + count] = np.einsum("cij,cj->ci", vectors, along * factors)
        alone.append(vectors.transpose(0, 2, 1)[lone])
    return moves @ whitener.T, whitener @ np.vstack(alone).T, (parts[len(design) :] ** 2).sum(axis=1)


def _solve(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the inverse of a matrix times each of some rows."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    return np.linalg.solve(matrix / scale / scale[:, None], (rows / scale).T).T / scale


def group_sandwich(problem: GroupProblem, settings: Settings, theta: np.ndarray, found: Equations) -> GroupSandwich:
    """Return the covariance. HC3 allows for few groups, through their leverages and a floor for the sd's error."""
    clusters, sd, curvature = clusters_of_groups(problem, settings), theta[-1], np.maximum(found.curvature, 0)
    gradients = summing(clusters) @ found.by_group
    gradients -= gradients.mean(axis=0)
    count, free = len(gradients), np.flatnonzero(np.append(np.ones(len(theta) - 1), [sd, 1]))
    moves, first = np.zeros_like(gradients), next(problem.blocks(theta)).piece.predictors[0].index
    moves[:, free] = _solve(found.jacobian[np.ix_(free, free)], gradients[:, free])
    direct = _solve(found.jacobian[np.ix_(first, first)], gradients[:, first])
    jackknifed, lone, leverages = _jackknifed(problem, theta, curvature, clusters, direct)
    if settings.cov_type == "HC3":
        moves *= count / (count - 1)
        moves[:, first] += jackknifed - direct * count / (count - 1)
    else:
        moves *= np.sqrt(settings.small_sample_factor(problem, min(len(theta), problem.count_rows() - 1)))
    extra = np.zeros((len(found.total), lone.shape[1] + 1))
    extra[first, :-1] = lone
    root = np.hstack([np.linalg.qr(moves, mode="r").T, extra])

    sums = np.bincount(problem.codes, curvature)
    precisions = sums / (1 + sd**2 * sums)
    # The sandwich of a variance rests on fourth moments, which a few groups mostly understate.
    measured, least = 2 * sd * np.linalg.norm(root[-2]), np.sqrt(2 / (precisions @ precisions))
    variance_se = max(measured, least * count / (count - 1)) if settings.cov_type == "HC3" or not sd else measured
    # Near 0 the delta method would give the sd an error without limit.
    slope = 1 / max(2 * sd, np.sqrt(variance_se))
    slopes = sd * found.slopes
    slopes[:, -2] += found.mean
    root[-2] *= 2 * sd * slope
    root[-2, -1] = slope * np.sqrt(variance_se**2 - measured**2)
    natural = np.abs(problem.space.natural(root[:-1])) ** 2
    unmeasured = natural[:, -extra.shape[1] : -1].sum(axis=1) > 0.01 * natural.sum(axis=1)
    total, shortfall = (
        precisions.sum() * least**2 / 2,
        (settings.cov_type == "HC3") * precisions @ leverages * least**2 / 2,
    )
    return GroupSandwich(
        root[:-1], unmeasured, variance_se, total, shortfall, slopes @ root, sd * np.sqrt(found.variance)
    )
