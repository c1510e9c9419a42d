"""The independent units of a problem, and the meat that they give. They are its rows, or clusters of them.

Every covariance, check, calibration and resample takes them from `Settings.units`. A resample or a fold is a set of
frequencies, not a copy of the data.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pymc_scorematch.arrays import as_labels
from pymc_scorematch.covariance.jackknife import Jackknife, Moves
from pymc_scorematch.engine.problem import Expansion, Problem, TotalLoss
from pymc_scorematch.errors import DataError, describe_rows, listing
from pymc_scorematch.numerics.jacobians import dense, summing
from pymc_scorematch.numerics.matrices import unit_axes

# A variance cannot be estimated from fewer independent units than this, be they rows, groups or clusters.
FEW_UNITS = 10


@dataclass(frozen=True, eq=False)
class Units:
    """Independent rows, for which nothing is stored. A row of frequency w is w units."""

    noun = "rows"
    are_rows = True

    @staticmethod
    def of(cluster: Any, problem: Problem) -> "Units":
        """Read a user's `cluster`: None, one array of labels for all terms, or a mapping from each term's name."""
        if cluster is None:
            return ROWS
        if isinstance(cluster, Units):
            return cluster.checked(problem)
        names = [term.name for term in problem.terms]
        if not isinstance(cluster, Mapping):
            cluster = dict.fromkeys(names, cluster)
        if set(cluster) != set(names):
            raise DataError(f"cluster must have one array of labels for each term: {listing(names)}.")
        columns = [_labels(cluster[term.name], len(term.y)) for term in problem.terms]
        codes, labels = pd.factorize(pd.concat(columns))
        by_term = np.split(codes, np.cumsum([len(column) for column in columns])[:-1])
        weights = np.concatenate([term.frequencies for term in problem.terms])
        return Clusters(
            tuple(by_term), 1.0 * (np.bincount(codes, weights, len(labels)) > 0), labels=list(map(str, labels))
        )

    def checked(self, problem: Problem) -> "Units":
        """Return these units, unless they cannot be those of a problem."""
        return self

    def describe(self) -> str:
        """Say what they are, unless they are plain rows."""
        return f"{self.cluster_count} clusters" if self.cluster_count else ""

    def check_independent(self, what: str) -> None:
        """Refuse some work that parts the units, if they may depend on each other."""

    def with_dependents(self, values: np.ndarray) -> np.ndarray:
        """Add to each unit's values those of the units that depend on it."""
        return values

    def variances(self, values: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Return the variance of the sum of each column, from the totals over each unit's copies, which sum to 0."""
        return (values[copies > 0] ** 2 / copies[copies > 0, None]).sum(axis=0)

    @property
    def cluster_count(self) -> int | None:
        return None

    def count(self, problem: Problem) -> float:
        return problem.count_rows()

    def has_fewer_clusters(self, least: float) -> bool:
        """Say whether the units are clusters, and fewer than `least`."""
        return self.cluster_count is not None and self.cluster_count < least

    def of_rows(self, problem: Problem) -> list[np.ndarray]:
        """Number each term's rows by their unit."""
        codes: dict[int, np.ndarray] = {}
        start = 0
        for terms in problem.row_sets():
            rows = len(problem.terms[terms[0]].y)
            codes |= dict.fromkeys(terms, start + np.arange(rows))
            start += rows
        return [codes[term] for term in sorted(codes)]

    def repeats(self, problem: Problem) -> np.ndarray:
        """Return how many independent units each of those numbers stands for."""
        return np.concatenate([problem.terms[first].copies for first, *_ in problem.row_sets()])

    def totals(self, problem: Problem, values: Sequence[np.ndarray]) -> np.ndarray:
        """Add up each term's values by unit, such that T'T is their meat."""
        repeats = self.repeats(problem)
        parts = zip(self.of_rows(problem), problem.terms, values, strict=True)
        totals = sum(summing(codes, term.frequencies, len(repeats)) @ each for codes, term, each in parts)
        return totals / np.sqrt(np.where(repeats > 0, repeats, 1))[:, None]

    def _gradients(self, loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
        """Return the sum of the rows' weighted gradients in each unit, over all of its copies."""
        problem, codes = loss.problem, self.of_rows(loss.problem)
        sums = np.zeros((len(self.repeats(problem)), len(theta)))
        for term in map(int, np.flatnonzero(loss.rates)):
            for rows, gradients in problem.row_gradients(term, theta, loss.surrogate):
                present, places = np.unique(codes[term][rows], return_inverse=True)
                weights = loss.rates[term] * problem.terms[term].frequencies[rows]
                sums[present] += dense(summing(places, weights) @ gradients)
        return sums

    def meat(self, loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
        """Return K, the sum of the outer products of the units' gradients."""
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
                half += np.transpose(summed) @ (summed if weights is None else weights[:, None] * summed) / 2
            found.append(_whole(half, 1))
        return reduce(np.add, found)

    def jackknife_meat(self, problem: Problem, theta: np.ndarray, bread: np.ndarray) -> np.ndarray:
        """Return the sum over the units of the outer products of H (H - H_i)^-1 g_i.

        H_i leaves out the predictors' own curvature, which is 0 in expectation and would make the result depend
        on whether a parameter is written as nu or as log nu.
        """
        used = problem.in_loss
        axes = unit_axes(bread, used)
        spread, back = self._jackknifed(problem, self.moves(problem, theta, axes), len(used)), np.linalg.inv(axes[used])
        total = np.zeros_like(bread)
        total[np.ix_(used, used)] = back.T @ spread @ back
        return self.corrected(problem, total)

    def _jackknifed(self, problem: Problem, moves: Iterator[Moves], size: int) -> np.ndarray:
        """Return the sum of the outer products of the units' moves, which have some size."""
        repeats = self.repeats(problem)
        return sum((some.moves.T @ (repeats[some.units, None] * some.moves) for some in moves), np.zeros((size, size)))

    def moves(self, problem: Problem, theta: np.ndarray, axes: np.ndarray) -> Iterator[Moves]:
        """Yield how far the estimate moves without each unit, along `axes` on which the curvature is the identity."""
        return Jackknife(problem, theta, axes).of_rows()

    def corrected(self, problem: Problem, meat: np.ndarray) -> np.ndarray:
        """Return the meat that goes with the loss's own Hessian as the bread."""
        return meat

    def degrees_of_freedom(self, problem: Problem, parameters: int) -> float:
        return max(problem.count_rows() - parameters, 1.0)

    def small_sample_factor(self, problem: Problem, parameters: float) -> float:
        """Return the factor by which HC1 inflates the meat."""
        rows = problem.count_rows()
        return rows / (rows - parameters)

    def weighted(self, problem: Problem, factors: np.ndarray) -> tuple[Problem, "Units"]:
        """Return the problem and its units when each unit appears so many times. A factor of 0 leaves it out."""
        pairs = zip(problem.terms, self.of_rows(problem), strict=True)
        return problem.with_frequencies([term.frequencies * factors[codes] for term, codes in pairs]), self

    def resampled(self, problem: Problem, rng: np.random.Generator) -> tuple[Problem, "Units"]:
        """Return the same for units drawn with replacement."""
        drawn: dict[int, np.ndarray] = {}
        for terms in problem.row_sets():
            term = problem.terms[terms[0]]
            counts = whole_frequencies(term.copies, "The bootstrap")
            copies = rng.multinomial(counts.sum(), counts / counts.sum())
            drawn |= dict.fromkeys(terms, copies * (1.0 if term.sampling is None else term.sampling))
        return problem.with_frequencies([drawn[term] for term in sorted(drawn)]), self


ROWS = Units()


@dataclass(frozen=True, eq=False)
class Clusters(Units):
    """Each term's rows, numbered by cluster. `copies` says how often each cluster appears."""

    codes: tuple[np.ndarray, ...]
    copies: np.ndarray
    labels: Sequence[str] | None = field(default=None, kw_only=True)
    noun = "clusters"
    are_rows = False

    @property
    def names(self) -> np.ndarray:
        """The clusters' labels. Those of a fit that was stored without any are numbered as they first appear."""
        return np.array(range(len(self.copies)) if self.labels is None else self.labels, dtype=str)

    @property
    def cluster_count(self) -> int:
        return int(self.copies.sum())

    def count(self, problem: Problem) -> float:
        return self.cluster_count

    def of_rows(self, problem: Problem) -> list[np.ndarray]:
        return list(self.codes)

    def repeats(self, problem: Problem) -> np.ndarray:
        return self.copies

    def meat(self, loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
        sums = self._gradients(loss, theta)
        return self.corrected(loss.problem, sums.T @ (sums / np.maximum(self.copies, 1)[:, None]))

    def moves(self, problem: Problem, theta: np.ndarray, axes: np.ndarray) -> Iterator[Moves]:
        return Jackknife(problem, theta, axes).of_clusters(self.codes, self.copies)

    def degrees_of_freedom(self, problem: Problem, parameters: int) -> float:
        return self.cluster_count - 1.0

    def small_sample_factor(self, problem: Problem, parameters: float) -> float:
        rows = problem.count_rows()
        return self.cluster_count / (self.cluster_count - 1) * (rows - 1) / (rows - parameters)

    def weighted(self, problem: Problem, factors: np.ndarray) -> tuple[Problem, Units]:
        return super().weighted(problem, factors)[0], replace(self, copies=self.copies * factors)

    def resampled(self, problem: Problem, rng: np.random.Generator) -> tuple[Problem, Units]:
        return self.weighted(problem, rng.multinomial(self.cluster_count, self.copies / self.cluster_count))


@dataclass(frozen=True, eq=False)
class Completions(Clusters):
    """The weighted completions of rows with gaps, numbered by the unit that each has among the `whole` rows.

    The weights move with the estimate, so the bread is a Jacobian J and not the Hessian H. With the `correction`
    B = J'^-1 H, the meat B' K B between two Hessians gives the sandwich J^-1 K J'^-1.
    """

    whole: Units
    correction: np.ndarray

    @property
    def noun(self) -> str:  # type: ignore[override]
        return self.whole.noun

    @property
    def cluster_count(self) -> Any:
        return self.whole.cluster_count

    def count(self, problem: Problem) -> float:
        return self.whole.count(problem)

    def corrected(self, problem: Problem, meat: np.ndarray) -> np.ndarray:
        correction = problem.basis.working(self.correction @ problem.basis.natural(np.eye(len(meat))))
        return correction.T @ meat @ correction

    def degrees_of_freedom(self, problem: Problem, parameters: int) -> float:
        return self.whole.degrees_of_freedom(problem, parameters)

    def small_sample_factor(self, problem: Problem, parameters: float) -> float:
        return self.whole.small_sample_factor(problem, parameters)


def _whole(half: np.ndarray, rate: float) -> np.ndarray:
    half *= rate**2
    return half + half.T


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
        return ROWS.meat(self._loss, theta)


def _labels(cluster: Any, rows: int) -> pd.Series:
    labels = as_labels(cluster)
    if labels.shape not in ((rows,), (rows, 1)):
        raise DataError(
            f"cluster has shape {labels.shape}; give one label for each of the {rows} rows. For terms of "
            "different lengths, pass a dict from each term's name to its labels."
        )
    missing = pd.isna(labels)
    if missing.any():
        raise DataError(f"cluster is missing in {describe_rows(missing)}. Label or drop those rows.")
    return pd.Series(labels.ravel())


def whole_frequencies(weights: np.ndarray, what: str) -> np.ndarray:
    """Return weights as counts of rows."""
    if (weights != np.round(weights)).any():
        raise ValueError(
            f"{what} needs weights that are whole numbers, since each stands for that many rows. For survey weights "
            'pass weight_type="sampling".'
        )
    return weights.astype(np.int64)
