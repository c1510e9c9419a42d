"""The sandwich of a varying intercept, over its groups or over clusters of them.

The rate's equation is stacked under those of theta, so the error of the rate is a part of the covariance. The bread is
then a Jacobian J and not a Hessian, and the root of J^-1 K J'^-1 is made of each cluster's move J^-1 g.
"""

from dataclasses import dataclass

import numpy as np

from pymc_scorematch.covariance.jackknife import add_products, batches, leave_out
from pymc_scorematch.covariance.sandwich import UNMEASURED, Settings
from pymc_scorematch.effects.quadrature import Block, Equations, GroupProblem
from pymc_scorematch.errors import DataError
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.numerics.matrices import Spectrum, block


@dataclass(frozen=True)
class GroupSandwich:
    """A root of the covariance of theta, and of the effects' means, beside each effect's `own` sd given theta.

    The estimate of the variance v = sd^2 has the standard error `variance_se`. It is skewed, as a
    chi-squared variable less a constant is, and `total` is v plus that constant. HC3 also finds its
    `shortfall`, the part of v that the coefficients absorb. `rate_se` is the standard error of the log of the rate.
    `moves` says how far theta moves without each cluster, which has one of the `leverages`.
    """

    root: np.ndarray
    unmeasured: np.ndarray
    variance_se: float
    total: float
    shortfall: float
    effects_root: np.ndarray
    own: np.ndarray
    rate_se: float
    moves: np.ndarray
    leverages: np.ndarray


def clusters_of_groups(problem: GroupProblem, settings: Settings) -> np.ndarray:
    """Return each group's cluster, or refuse clusters that split a group."""
    (by_row,) = settings.units.of_rows(problem)
    clusters = np.zeros(problem.count, dtype=int)
    clusters[problem.codes] = by_row
    split = len(np.unique(problem.codes[clusters[problem.codes] != by_row]))
    if split:
        raise DataError(
            f"cluster splits {split} of the groups of {problem.name}, whose rows depend on each other. Each group "
            "must lie within one cluster. Leave out cluster, which makes each group a cluster."
        )
    if settings.units.count(problem) < 2:
        raise DataError("All rows are in one cluster, so there is no spread between clusters. Leave out cluster.")
    return clusters


class _Information:
    """The information about the coefficients `index` of every formula: the mean's, the dispersion's and the zeros'.

    A row has the Hessian U'AU, as in `covariance.jackknife`. With S a group's curvature in its effect and c the centre
    of its rows, the effect takes c c' S^2 v / (1 + v S) off their sum. Written as parts within the groups and
    between them, that loses no digits to a large group. Each part's U and A are kept, with its group.
    """

    def __init__(self, problem: GroupProblem, theta: np.ndarray, found: Equations) -> None:
        blocks = list(problem.blocks(theta))
        predictors = blocks[0].piece.predictors
        # A parameter without a formula has the same design in all rows.
        chosen = [0] + [place for place in range(1, len(predictors)) if len(predictors[place].design) > 1]
        self.index = np.unique(np.concatenate([predictors[place].index for place in chosen]))
        codes = np.concatenate([problem.codes[each.rows] for each in blocks])
        jacobians = np.concatenate([self._jacobians(each, chosen) for each in blocks])
        curvatures = np.concatenate(found.curvatures)[:, chosen][:, :, chosen]
        curvatures[:, 0, 0] = np.maximum(curvatures[:, 0, 0], 0)

        by_group = summing(codes, count=problem.count)
        sums = by_group @ curvatures[:, 0, 0]
        self.precisions = sums / (1 + theta[-1] ** 2 * sums)
        moments = by_group @ np.einsum("na,nap->np", curvatures[:, 0], jacobians)
        self.centres = moments / np.where(sums > 0, sums, np.inf)[:, None]
        jacobians[:, 0] -= self.centres[codes]

        in_effect = np.eye(len(chosen))[0]
        self.groups = np.append(codes, np.arange(problem.count))
        self.jacobians = np.concatenate([jacobians, in_effect[:, None] * self.centres[:, None]])
        self.curvatures = np.concatenate([curvatures, self.precisions[:, None, None] * np.diag(in_effect)])
        total = np.tensordot(self.jacobians, self.curvatures @ self.jacobians, axes=([0, 1], [0, 1]))
        self.whitener = Spectrum(total).whitener()

    def _jacobians(self, some: Block, chosen: list[int]) -> np.ndarray:
        jacobians = np.zeros((len(some.rows), len(chosen), len(self.index)))
        for line, place in enumerate(chosen):
            predictor = some.piece.predictors[place]
            jacobians[:, line, np.searchsorted(self.index, predictor.index)] = predictor.design
        return jacobians

    @property
    def leverages(self) -> np.ndarray:
        """The leverage of each group's mean."""
        return self.precisions * ((self.centres @ self.whitener) ** 2).sum(axis=1)

    def jackknifed(self, clusters: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Turn each cluster's move of the coefficients, I^-1 g, into (I - I_c)^-1 g, and give its leverage.

        Also return the model's own covariance root in the directions that a single cluster determines, where g is 0.
        """
        order = np.argsort(clusters[self.groups], kind="stable")
        codes = clusters[self.groups][order]
        moves = np.linalg.solve(self.whitener, moves.T).T[:, :, None]
        size, leverages, alone = len(self.index), np.zeros(len(moves)), []
        for batch in batches(len(moves), size):
            parts = slice(*np.searchsorted(codes, [batch.start, batch.stop]))
            jacobians = self.jacobians[order[parts]] @ self.whitener
            shares = np.zeros((batch.stop - batch.start, size, size))
            add_products(shares, codes[parts] - batch.start, jacobians, self.curvatures[order[parts]] @ jacobians)
            moves[batch], leverages[batch], directions = leave_out(shares, moves[batch])
            alone.append(directions)
        return moves[:, :, 0] @ self.whitener.T, leverages, self.whitener @ np.vstack(alone).T


def _solve(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the inverse of a matrix times each of some rows."""
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    return np.linalg.solve(matrix / scale / scale[:, None], (rows / scale).T).T / scale


def group_sandwich(problem: GroupProblem, settings: Settings, theta: np.ndarray, found: Equations) -> GroupSandwich:
    """Return the covariance. HC3 allows for few groups, through their leverages and a floor for the sd's error."""
    clusters = clusters_of_groups(problem, settings)
    sd, is_hc3 = theta[-1], settings.cov_type == "HC3"
    gradients = summing(clusters) @ found.by_group
    gradients -= gradients.mean(axis=0)
    inflation = len(gradients) / (len(gradients) - 1)
    free = np.flatnonzero(np.append(np.ones(len(theta) - 1), [sd, 1]))
    moves = np.zeros_like(gradients)
    moves[:, free] = _solve(block(found.jacobian, free), gradients[:, free])
    information = _Information(problem, theta, found)
    index = information.index
    direct = _solve(block(found.jacobian, index), gradients[:, index])
    jackknifed, leverages, alone = information.jackknifed(clusters, direct)
    if is_hc3:
        moves *= inflation
        moves[:, index] += jackknifed - inflation * direct
    else:
        moves *= np.sqrt(settings.small_sample_factor(problem, min(len(theta), problem.count_rows() - 1)))
    extra = np.zeros((len(found.total), alone.shape[1] + 1))
    extra[index, :-1] = alone
    root = np.hstack([np.linalg.qr(moves, mode="r").T, extra])

    precisions = information.precisions
    # The sandwich of a variance rests on fourth moments, which a few groups mostly understate.
    measured = 2 * sd * np.linalg.norm(root[-2])
    least = np.sqrt(2 / (precisions @ precisions))
    variance_se = max(measured, inflation * least) if is_hc3 or not sd else measured
    # Near 0 the delta method would give the sd an error without limit.
    slope = 1 / max(2 * sd, np.sqrt(variance_se))
    slopes = sd * found.slopes
    slopes[:, -2] += found.mean
    root[-2] *= 2 * sd * slope
    root[-2, -1] = slope * np.sqrt(variance_se**2 - measured**2)
    natural = np.abs(problem.space.natural(root[:-1])) ** 2
    unmeasured = natural[:, -extra.shape[1] : -1].sum(axis=1) > UNMEASURED * natural.sum(axis=1)
    total = precisions.sum() * least**2 / 2
    shortfall = is_hc3 * precisions @ information.leverages * least**2 / 2
    own, rate_se = sd * np.sqrt(found.variance), float(np.linalg.norm(root[-1]))
    variance = variance_se, total, shortfall
    return GroupSandwich(root[:-1], unmeasured, *variance, slopes @ root, own, rate_se, moves[:, :-1], leverages)
