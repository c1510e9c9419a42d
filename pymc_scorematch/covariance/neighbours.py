"""Rows that may depend on their neighbours in a graph, as one more kind of `Units`.

The *neighbours' meat* adds each row's products with its neighbours. It is right for a Markov field, but dependence in
real data reaches further. The *balls' meat* sums over all rows within some radius, which is safe but noisy. In each of
their common directions the larger one is used.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_scorematch.covariance.jackknife import Moves
from pymc_scorematch.covariance.units import FEW_UNITS, ROWS, Units
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import DataError
from pymc_scorematch.graphs import Graph
from pymc_scorematch.numerics.matrices import relative_spectrum
from pymc_scorematch.term import Statement, model_terms

# Balls grow until they hold this many rows on average, or the root of all rows if that is fewer.
_BALL = 50
# Balls that hold over this share of the rows are too few to give a variance.
_MOST_SHARE = 0.25
# The radius is found from the balls of about so many rows.
_MEASURED = 2000
# Balls are made for so many rows at a time.
_BLOCK = 50_000


@dataclass(frozen=True, eq=False)
class Neighbours(Units):
    """Rows, of which those that `graph` joins may be dependent. Only where it has entries matters."""

    graph: sparse.csr_array
    are_rows = False

    def checked(self, problem: Problem) -> Units:
        for term in problem.terms:
            if len(term.y) != self.graph.shape[0]:
                raise DataError(
                    f"neighbours has {self.graph.shape[0]} nodes, and {term.name!r} has {len(term.y)} rows. Give it "
                    "one for each row."
                )
        if len(problem.row_sets()) > 1:
            raise DataError("With neighbours, all terms must describe the same rows. Give them the same dims.")
        if self._neighbourhood > max(_MOST_SHARE * self.graph.shape[0], FEW_UNITS):
            raise DataError(
                f"Each of the {self.graph.shape[0]} rows has about {self._neighbourhood - 1:.0f} neighbours. That "
                "leaves too few independent ones for a standard error. Use a shorter distance, in the points' units."
            )
        return self

    @property
    def _neighbourhood(self) -> float:
        """How many rows a row and its neighbours are, on average."""
        return 1 + self.graph.nnz / self.graph.shape[0]

    def degrees_of_freedom(self, problem: Problem, parameters: int) -> float:
        """Neighbourhoods count as clusters do."""
        as_clusters = max(round(problem.count_rows() / self._neighbourhood) - 1.0, 1.0)
        return min(as_clusters, super().degrees_of_freedom(problem, parameters))

    def describe(self) -> str:
        return f"rows with {self._neighbourhood - 1:.3g} neighbours on average"

    def check_independent(self, what: str) -> None:
        raise ValueError(
            f"{what} takes the rows to be independent, and these have neighbours. Use what allows for those: sample, "
            "compare, a fit without group terms, or for a field the parametric bootstrap."
        )

    @cached_property
    def _step(self) -> sparse.csr_array:
        """Marks each row and its neighbours."""
        return sparse.csr_array((self.graph != 0) + sparse.eye_array(self.graph.shape[0], dtype=bool))

    def with_dependents(self, values: np.ndarray) -> np.ndarray:
        return self._step @ values

    @cached_property
    def _radius(self) -> int | None:
        """The least from 2 at which balls are large enough or stop growing, unless they are then too large."""
        rows = self.graph.shape[0]
        some = np.random.default_rng(0).permutation(rows)[:_MEASURED]
        inner, radius = self._step[some], 2
        while (balls := inner @ self._step).nnz > inner.nnz and balls.nnz < len(some) * min(rows**0.5, _BALL):
            inner, radius = balls, radius + 1
        return radius if balls.nnz <= _MOST_SHARE * rows * len(some) else None

    @cached_property
    def _balls(self) -> list[sparse.csr_array]:
        """Each row's ball, in blocks of rows. Rows stand alone if balls would be too large."""
        rows, found = self.graph.shape[0], []
        for start in range(0, rows, _BLOCK):
            balls = sparse.eye_array(min(_BLOCK, rows - start), rows, k=start, dtype=bool, format="csr")
            for _ in range(self._radius or 0):
                balls = balls @ self._step
            found.append(balls)
        return found

    def _over_balls(self, values: np.ndarray) -> np.ndarray:
        """Return the sums whose outer products make up the balls' meat."""
        sizes = np.concatenate([np.diff(balls.indptr) for balls in self._balls])
        scaled = values / np.sqrt(sizes * (1 - bool(self._radius) * sizes.mean() / len(sizes)))[:, None]
        return np.vstack([balls @ scaled for balls in self._balls])

    def _meat_of(self, values: np.ndarray) -> np.ndarray:
        used, sums = np.flatnonzero(values.any(axis=0)), self._over_balls(values)
        near, wide = values.T @ self.with_dependents(values), sums.T @ sums
        ratios, _, dual = relative_spectrum(near[np.ix_(used, used)], wide[np.ix_(used, used)])
        wide[np.ix_(used, used)] = (dual * np.maximum(ratios, 1)) @ dual.T
        return wide

    def variances(self, values: np.ndarray, copies: np.ndarray) -> np.ndarray:
        near = np.einsum("nk,nk->k", values, self.with_dependents(values))
        return np.maximum(near, (self._over_balls(values) ** 2).sum(axis=0))

    def totals(self, problem: Problem, values: Sequence[np.ndarray]) -> np.ndarray:
        """Only the diagonal of T'T is that of the meat."""
        totals = sum(term.frequencies[:, None] * each for term, each in zip(problem.terms, values, strict=True))
        own = np.maximum(np.sum(totals**2, axis=0), 1e-300)
        return totals * np.sqrt(self.variances(np.asarray(totals), self.repeats(problem)) / own)

    def meat(self, loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
        return self._meat_of(self._gradients(loss, theta))

    def _jackknifed(self, problem: Problem, moves: Iterator[Moves], size: int) -> np.ndarray:
        sums, repeats = np.zeros((self.graph.shape[0], size)), ROWS.repeats(problem)
        for some in moves:
            sums[some.units] = some.moves * repeats[some.units, None]
        return self._meat_of(sums)


def dependence(cluster: Any, neighbours: Any) -> Any:
    """Return what `Units.of` reads, from a user's two arguments."""
    if neighbours is None:
        return cluster
    if cluster is not None:
        raise ValueError("cluster and neighbours both say which rows are dependent. Join the clusters in the graph.")
    return Neighbours(Graph.of(neighbours, "neighbours").plain("neighbours"))


def dependence_in(model: pm.Model, statement: Statement, given: Any) -> Any:
    """Return what a call gave, or else the formula's own clusters or neighbours, or else the graph of any fields."""
    known = statement.cluster if given is None else given
    graphs = [term.density.graph for term in model_terms(model) if term.density.graph is not None]
    return Neighbours(sum(graphs[1:], graphs[0])) if known is None and graphs else known
