"""The meat of the sandwich: the covariance of the loss's gradient, summed over the independent units."""

from functools import reduce

import numpy as np

from pymc_scorematch.covariance.units import ROWS, Clusters, Units
from pymc_scorematch.engine.objective import Expansion
from pymc_scorematch.engine.problem import TotalLoss
from pymc_scorematch.numerics.jacobians import Predictor, add_patches, dense, outer_products, summing


def _whole(half: np.ndarray, rate: float) -> np.ndarray:
    half *= rate**2
    return half + half.T


def _of_rows(loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
    problem, found = loss.problem, []
    for row_set in problem.row_sets():
        terms = [term for term in row_set if loss.rates[term]]
        half = np.zeros((len(theta), len(theta)))
        if len(terms) == 1:
            problem.add_outer_products(half, terms[0], theta, loss.surrogate)
            found.append(_whole(half, loss.rates[terms[0]]))
            continue
        for blocks in zip(*(problem.row_gradients(term, theta, loss.surrogate) for term in terms), strict=True):
            summed = sum(loss.rates[term] * dense(each) for term, (_, each) in zip(terms, blocks, strict=True))
            weights = problem.terms[row_set[0]].meat_weights(blocks[0][0])
            parts = [(Predictor(summed, np.arange(len(theta))), np.ones(np.shape(summed)[0]))]
            add_patches(half, outer_products(parts, weights, len(theta)))
        found.append(_whole(half, 1))
    return reduce(np.add, found)


def _of_clusters(loss: TotalLoss, theta: np.ndarray, clusters: Clusters) -> np.ndarray:
    sums = np.zeros((len(clusters.copies), len(theta)))
    for term in map(int, np.flatnonzero(loss.rates)):
        for rows, gradients in loss.problem.row_gradients(term, theta, loss.surrogate):
            present, codes = np.unique(clusters.codes[term][rows], return_inverse=True)
            weights = loss.rates[term] * loss.problem.terms[term].frequencies[rows]
            sums[present] += dense(summing(codes, weights) @ gradients)
    return clusters.corrected(loss.problem, sums.T @ (sums / np.maximum(clusters.copies, 1)[:, None]))


def meat(loss: TotalLoss, theta: np.ndarray, units: Units = ROWS) -> np.ndarray:
    """Return the sum of the outer products of the units' gradients."""
    return _of_clusters(loss, theta, units) if isinstance(units, Clusters) else _of_rows(loss, theta)


class MeasuredLoss:
    """A loss that finds its rows' meat along with an expansion, where that costs less than a pass of its own.

    The first expansion goes without if `from_second`.
    """

    def __init__(self, loss: TotalLoss, from_second: bool = False) -> None:
        self._loss, self.value, self._waits = loss, loss.value, from_second
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def expand(self, theta: np.ndarray) -> Expansion:
        loss = self._loss
        waits, self._waits = self._waits, False
        term, *others = np.flatnonzero(loss.rates).tolist()
        if waits or others or not loss.problem.is_narrow:
            return loss.expand(theta)
        half = np.zeros((len(theta), len(theta)))
        found = loss.problem.expand(term, theta, loss.surrogate, half)
        self._latest = theta, _whole(half, loss.rates[term])
        return found.times(loss.rates[term])

    def meat(self, theta: np.ndarray) -> np.ndarray:
        if self._latest is not None and np.array_equal(self._latest[0], theta):
            return self._latest[1]
        return meat(self._loss, theta)
