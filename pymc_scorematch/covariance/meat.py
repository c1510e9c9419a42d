"""The meat of the sandwich: the covariance of the loss's gradient."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_scorematch.arrays import as_labels
from pymc_scorematch.errors import DataError, describe_rows, listing
from pymc_scorematch.problems.designs import Predictor, Rows, add_block, dense
from pymc_scorematch.problems.problem import Problem, TotalLoss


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


def unit_gradients(loss: TotalLoss, theta: np.ndarray) -> Iterator[tuple[int, Rows, Any]]:
    """Yield a term, some of its rows, and their gradients, summed over the terms that describe the same units."""
    problem = loss.problem
    for row_set in problem.row_sets():
        terms = [term for term in row_set if loss.rates[term]]
        for blocks in zip(*(problem.row_gradients(term, theta, loss.guide) for term in terms), strict=True):
            scaled = [g if loss.rates[t] == 1 else loss.rates[t] * g for t, (_, g) in zip(terms, blocks, strict=True)]
            yield terms[0], blocks[0][0], scaled[0] if len(scaled) == 1 else sum(map(dense, scaled))


def meat(loss: TotalLoss, theta: np.ndarray, clusters: Clusters | None = None) -> np.ndarray:
    """Return the sum of the outer products of the gradients of rows, or of clusters.

    A frequency repeats a row's product. A sampling weight scales its gradient, and so enters squared.
    """
    total = np.zeros((len(theta) if clusters is None else len(clusters.copies), len(theta)))
    everything = np.arange(len(theta))
    for term, rows, gradients in unit_gradients(loss, theta):
        data, weighted = loss.problem.terms[term], gradients
        if data.weights is not None:
            again = data.sampling[rows] if data.sampling is not None and clusters is None else 1
            weighted = Predictor(gradients, everything).scaled(data.weights[rows] * again)
        if clusters is None:
            add_block(total, everything, everything, gradients.T @ weighted)
        else:
            present, codes = np.unique(clusters.codes[term][rows], return_inverse=True)
            members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
            total[present] += dense(members @ weighted)
    return total if clusters is None else total.T @ (total / np.maximum(clusters.copies, 1)[:, None])


def small_sample_factor(cov_type: str, rows: float, parameters: float, clusters: Clusters | None) -> float:
    """Return the factor by which HC1 inflates the meat. It stands in for HC3 where the meat is a posterior mean."""
    if cov_type == "HC0":
        return 1.0
    if clusters is None:
        return rows / (rows - parameters)
    return clusters.count / (clusters.count - 1) * (rows - 1) / (rows - parameters)
