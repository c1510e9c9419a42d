"""The meat of the sandwich: the covariance of the loss's gradient."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_scorematch.arrays import as_labels
from pymc_scorematch.engine.objective import Expansion
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import DataError, describe_rows, listing
from pymc_scorematch.numerics.jacobians import Predictor, add_patches, dense, outer_products, summing


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each term's rows, numbered by cluster. `copies` says how often a bootstrap drew each cluster."""

    codes: tuple[np.ndarray, ...]
    copies: np.ndarray

    @classmethod
    def of(cls, cluster: Any, problem: Problem) -> "Clusters | None":
        """Read one array of labels for all terms, or a mapping from each term's name to its own."""
        if cluster is None:
            return None
        names = [term.name for term in problem.terms]
        if isinstance(cluster, Mapping) and set(cluster) != set(names):
            raise DataError(f"cluster must have one array of labels for each term: {listing(names)}.")
        columns = [
            _labels(cluster[t.name] if isinstance(cluster, Mapping) else cluster, len(t.y)) for t in problem.terms
        ]
        codes, labels = pd.factorize(pd.concat(columns))
        by_term = np.split(codes, np.cumsum([len(column) for column in columns])[:-1])
        weights = np.concatenate([term.frequencies for term in problem.terms])
        return cls(tuple(by_term), 1.0 * (np.bincount(codes, weights, len(labels)) > 0))

    @property
    def count(self) -> int:
        return int(self.copies.sum())


def _labels(cluster: Any, rows: int) -> pd.Series:
    labels = as_labels(cluster)
    if labels.shape not in ((rows,), (rows, 1)):
        raise DataError(
            f"cluster has shape {labels.shape}; give one label for each of the {rows} rows. For terms of "
            "different lengths, pass a dict from each term's name to its labels."
        )
    if (missing := pd.isna(labels)).any():
        raise DataError(f"cluster is missing in {describe_rows(missing)}. Label or drop those rows.")
    return pd.Series(labels.ravel())


def _whole(half: np.ndarray, rate: float) -> np.ndarray:
    half *= rate**2
    return half + half.T


def _of_rows(loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
    problem, everything, found = loss.problem, np.arange(len(theta)), []
    for row_set in problem.row_sets():
        terms, half = [term for term in row_set if loss.rates[term]], np.zeros((len(theta), len(theta)))
        if len(terms) == 1:
            problem.add_outer_products(half, terms[0], theta, loss.surrogate)
            found.append(_whole(half, loss.rates[terms[0]]))
            continue
        for blocks in zip(*(problem.row_gradients(term, theta, loss.surrogate) for term in terms), strict=True):
            summed = sum(loss.rates[term] * dense(each) for term, (_, each) in zip(terms, blocks, strict=True))
            weights = problem.terms[row_set[0]].meat_weights(blocks[0][0])
            parts = [(Predictor(summed, everything), np.ones(np.shape(summed)[0]))]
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
    return sums.T @ (sums / np.maximum(clusters.copies, 1)[:, None])


def meat(loss: TotalLoss, theta: np.ndarray, clusters: Clusters | None = None) -> np.ndarray:
    """Return the sum of the outer products of the gradients of clusters, or of the units that rows describe."""
    return _of_rows(loss, theta) if clusters is None else _of_clusters(loss, theta, clusters)


class MeasuredLoss:
    """A loss that finds its rows' meat along with an expansion, where that costs less than a pass of its own.

    The first expansion goes without if `from_second`.
    """

    def __init__(self, loss: TotalLoss, from_second: bool = False) -> None:
        self._loss, self.value, self._waits = loss, loss.value, from_second
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def expand(self, theta: np.ndarray) -> Expansion:
        loss, waits, self._waits = self._loss, self._waits, False
        term, *others = np.flatnonzero(loss.rates).tolist()
        if waits or others or not loss.problem.is_narrow:
            return loss.expand(theta)
        found = loss.problem.expand(term, theta, loss.surrogate, half := np.zeros((len(theta), len(theta))))
        self._latest = theta, _whole(half, loss.rates[term])
        return found.times(loss.rates[term])

    def meat(self, theta: np.ndarray) -> np.ndarray:
        if self._latest is not None and np.array_equal(self._latest[0], theta):
            return self._latest[1]
        return meat(self._loss, theta)


def small_sample_factor(cov_type: str, rows: float, parameters: float, clusters: Clusters | None) -> float:
    """Return the factor by which HC1 inflates the meat. It stands in for HC3 where the meat is a posterior mean."""
    if cov_type == "HC0":
        return 1.0
    if clusters is None:
        return rows / (rows - parameters)
    return clusters.count / (clusters.count - 1) * (rows - 1) / (rows - parameters)
