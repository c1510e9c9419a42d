"""HC3: the meat of the one-step jackknife.

One Newton step without unit i moves the estimate by (H - H_i)^-1 g_i, and the covariance is the sum of those
moves' outer products. The work is done in coordinates in which H is the identity. There a row has the gradient
U's and the Hessian U'AU, where U has a line for each of its few predictors, so its move is U'(I - AUU')^-1 s.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.numerics.jacobians import take

_CELLS = 2_000_000
# A unit that holds all but this share of some direction's curvature determines that direction alone.
_ALONE = 1e-5
# Below this sum of squared leverages, no leverage is near 1 and a plain solve is safe.
_HEAVY = 0.8


class _Rows(NamedTuple):
    """Some rows' positions, with U of shape (n, m, p), s of shape (n, m, 1) and A of shape (n, m, m)."""

    positions: np.ndarray
    jacobians: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def times(self, factors: np.ndarray) -> "_Rows":
        factors = factors[:, None, None]
        return self._replace(slopes=factors * self.slopes, curvatures=factors * self.curvatures)


def _side_by_side(parts: list[_Rows]) -> _Rows:
    """Join the predictors of several responses, or terms, in the same rows."""
    if len(parts) == 1:
        return parts[0]
    positions, jacobians, slopes, curvatures = zip(*parts, strict=True)
    filled = block_diag(*(np.ones(each.shape[1:], dtype=bool) for each in curvatures)).astype(bool)
    joined = np.zeros((len(positions[0]), *filled.shape))
    joined[:, filled] = np.hstack([each.reshape(len(each), -1) for each in curvatures])
    return _Rows(positions[0], np.hstack(jacobians), np.hstack(slopes), joined)


class Moves(NamedTuple):
    """Some units' numbers, their moves, and their leverages: the share of the curvature that each holds."""

    units: np.ndarray
    moves: np.ndarray
    leverages: np.ndarray


def _along(moves: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return the share B of the curvature in the direction of each move d, given that (I - B) d = g."""
    return np.einsum("np,np->n", moves, moves - gradients) / np.maximum(np.einsum("np,np->n", moves, moves), 1e-300)


def leave_out(shares: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the moves (I - B)^-1 g, for the units' symmetric shares B of the curvature, and their leverages.

    Also return, as rows, the directions that one unit determines alone. No move is made along those.
    """
    heavy = np.einsum("nab,nab->n", shares, shares) > _HEAVY
    moves = np.linalg.solve(np.eye(shares.shape[1]) - shares * ~heavy[:, None, None], gradients)
    values, vectors = np.linalg.eigh(shares[heavy])
    alone = np.abs(1 - values) < _ALONE
    left = np.where(alone, np.inf, 1 - values)[:, :, None]
    moves[heavy] = vectors @ (vectors.swapaxes(1, 2) @ gradients[heavy] / left)
    leverages = _along(moves[:, :, 0], gradients[:, :, 0])
    leverages[heavy] = values[:, -1]
    return moves, leverages, vectors.swapaxes(1, 2)[alone]


def _row_moves(rows: _Rows) -> tuple[np.ndarray, np.ndarray]:
    _, jacobians, slopes, curvatures = rows
    shares = curvatures @ np.einsum("nap,nbp->nab", jacobians, jacobians)
    heavy = np.einsum("nab,nba->n", shares, shares) > _HEAVY
    shares[heavy] = 0
    moves = np.einsum("nap,na->np", jacobians, np.linalg.solve(np.eye(shares.shape[1]) - shares, slopes)[:, :, 0])
    leverages = _along(moves, np.einsum("nap,na->np", jacobians, slopes[:, :, 0]))
    if heavy.any():
        span, factor = np.linalg.qr(jacobians[heavy].swapaxes(1, 2))
        shares = factor @ curvatures[heavy] @ factor.swapaxes(1, 2)
        within, leverages[heavy], _ = leave_out(shares, factor @ slopes[heavy])
        moves[heavy] = (span @ within)[:, :, 0]
    return moves, leverages


def add_products(totals: np.ndarray, codes: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Add left' right of rows, sorted by cluster, to their clusters' totals. Equal clusters share one product."""
    present, starts, sizes = np.unique(codes, return_index=True, return_counts=True)
    for size in np.unique(sizes):
        members = starts[sizes == size][:, None] + np.arange(size)
        first, second = (part[members].reshape(len(members), -1, part.shape[2]) for part in (left, right))
        totals[present[sizes == size]] += first.swapaxes(1, 2) @ second


def batches(count: int, size: int) -> list[slice]:
    """Split so many clusters into runs whose square matrices of a given size fit in memory."""
    most = 1 + _CELLS // size**2
    return [slice(first, min(first + most, count)) for first in range(0, count, most)]


@dataclass(frozen=True)
class Jackknife:
    """A problem at theta. The columns of `axes` are directions of theta along which H is the identity."""

    problem: Problem
    theta: np.ndarray
    axes: np.ndarray

    def _from_kernels(self, term: int, positions: np.ndarray, most: int) -> Iterator[_Rows]:
        for rows, pieces in self.problem.on_rows(term, positions).row_expansions(term, self.theta):
            for start in range(0, len(rows), most):
                some, parts = slice(start, start + most), []
                for predictors, slopes, curvatures in pieces:
                    jacobians = np.empty((*slopes[some].shape, self.axes.shape[1]))
                    for place, predictor in enumerate(predictors):
                        jacobians[:, place] = take(predictor.design, some) @ self.axes[predictor.index]
                    parts.append(_Rows(rows[some], jacobians, slopes[some, :, None], curvatures[some]))
                yield _side_by_side(parts)

    def _from_differences(self, term: int, positions: np.ndarray) -> _Rows:
        """Where a loss has no few predictors, its rows' Hessians come from their gradients at nearby points."""
        problem, size = self.problem.on_rows(term, positions), self.axes.shape[1]

        def gradients(theta: np.ndarray) -> np.ndarray:
            return np.vstack([each @ self.axes for _, each in problem.row_gradients(term, theta)])

        here = gradients(self.theta)
        step = 1e-5 * np.sqrt((here**2).mean() * len(problem.terms[term].y)) or 1e-8
        changes = np.stack([gradients(self.theta + step * axis) - here for axis in self.axes.T], axis=2) / step
        identity = np.broadcast_to(np.eye(size), changes.shape)
        return _Rows(positions, identity, here[:, :, None], (changes + changes.swapaxes(1, 2)) / 2)

    def _rows(self, terms: list[int], positions: np.ndarray) -> Iterator[_Rows]:
        """Yield some rows, in their order, of terms that describe the same units."""
        problem, size = self.problem, self.axes.shape[1]
        terms = [term for term in terms if problem.reads[term].any()]
        if not terms or not len(positions):
            return
        if all(problem.sources[term].splits for term in terms):
            width = 3 * sum(problem.terms[term].y[0].size for term in terms)
            found = [self._from_kernels(term, positions, 1 + _CELLS // (width * max(size, width))) for term in terms]
        else:
            chunks = np.array_split(positions, min(len(positions), 1 + len(positions) * size**2 // (4 * _CELLS)))
            found = [map(self._from_differences, [term] * len(chunks), chunks) for term in terms]
        rates = problem.learning_rates[terms, None]
        for parts in zip(*found, strict=True):
            yield _side_by_side([part.times(rate) for part, rate in zip(parts, rates, strict=True)])

    def of_rows(self) -> Iterator[Moves]:
        """Yield the moves without one copy of each row. The rows of different units are numbered in one sequence."""
        first = 0
        for terms in self.problem.row_sets():
            data = self.problem.terms[terms[0]]
            copies = data.copies
            for rows in self._rows(terms, np.flatnonzero(copies)):
                weighted = rows if data.sampling is None else rows.times(data.sampling[rows.positions])
                # A frequency below 1 has no whole row to leave out.
                held = np.minimum(copies[rows.positions], 1)[:, None, None]
                found = _row_moves(weighted._replace(curvatures=held * weighted.curvatures))
                yield Moves(first + rows.positions, *found)
            first += len(copies)

    def of_clusters(self, clusters: Sequence[np.ndarray], repeats: np.ndarray) -> Iterator[Moves]:
        """Yield the same for each term's `clusters`, which occur so many times, as many at a time as memory allows."""
        problem, size = self.problem, self.axes.shape[1]
        orders = [np.argsort(codes, kind="stable") for codes in clusters]
        ordered = [codes[order] for codes, order in zip(clusters, orders, strict=True)]
        for batch in batches(len(repeats), size):
            copies = repeats[batch]
            shares, gradients = np.zeros((len(copies), size, size)), np.zeros((len(copies), size, 1))
            for term, data in enumerate(problem.terms):
                positions = orders[term][slice(*np.searchsorted(ordered[term], [batch.start, batch.stop]))]
                for rows in self._rows([term], positions[data.frequencies[positions] > 0]):
                    codes = clusters[term][rows.positions] - batch.start
                    weighted = rows.times(data.frequencies[rows.positions] / copies[codes])
                    add_products(shares, codes, rows.jacobians, weighted.curvatures @ rows.jacobians)
                    add_products(gradients, codes, rows.jacobians, weighted.slopes)
            moves, leverages, _ = leave_out(shares, gradients)
            yield Moves(np.arange(batch.start, batch.stop), moves[:, :, 0], leverages)
