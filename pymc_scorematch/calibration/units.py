"""The sandwich of the shared parameters where the effects split the rows into many independent units.

The posterior of an effect that rests on a few rows is neither normal nor exactly calibrated, so means of the
rows' own products understate the meat. With a_g a unit's share of the gradient of minus the log posterior,
less the part that is linear in the effects, the meat is sum E[a_g] E[a_g]' and Louis's identity takes
sum Var[a_g] off the bread. The moments are over posterior draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import ROWS
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.numerics.jacobians import summing

# Groups are small below this many rows.
SMALL = 12
_LEAST_UNITS = 20
# A meat over units needs so many for each shared parameter, and so many for each effect that crosses them.
_PER_SHARED, _PER_CROSSING = 5, 4


def _gradients(problem: Problem, theta: np.ndarray) -> Iterator[tuple[int, np.ndarray, Any]]:
    """Yield a term, some rows' places among those of all terms, and their gradients."""
    for term, places in enumerate(ROWS.of_rows(problem)):
        yield from ((term, places[rows], gradients) for rows, gradients in problem.row_gradients(term, theta))


def _by_row(problem: Problem, arrays: Any) -> np.ndarray:
    return np.concatenate([arrays[first] for first, *_ in problem.row_sets()])


def _components(reads: Any, prior: np.ndarray, members: Any) -> list[np.ndarray]:
    """Number the rows and the effects by the sets that the rows' reads, the prior and the clusters join."""
    edges = sparse.block_array([[reads, members], [sparse.csr_array(prior), None]], format="coo")
    rows, size = reads.shape[0], reads.shape[0] + edges.shape[1]
    graph = sparse.coo_array((edges.data, (edges.row, rows + edges.col)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1][: edges.shape[0]]
    return np.split(np.unique(labels, return_inverse=True)[1], [rows])


@dataclass(frozen=True)
class EffectUnits:
    """The coordinates `local` to the units, and sparse maps from the rows and from those coordinates to the units."""

    local: np.ndarray
    of_rows: Any
    of_local: Any
    are_small: bool

    @classmethod
    def find(cls, problem: Problem, settings: Settings, theta: np.ndarray, prior: np.ndarray) -> "EffectUnits | None":
        """Return the units of the largest variable of effects, and of any others that leave them much as they are.

        There are none if they would be few, or if many other effects cross them. `prior` is the prior's curvature.
        """
        assert settings.roles is not None
        roles, copies = settings.roles, _by_row(problem, [term.copies for term in problem.terms])
        weights = _by_row(problem, [term.frequencies for term in problem.terms])
        entries = ((places, *gradients.nonzero()) for _, places, gradients in _gradients(problem, theta))
        pairs = [(places[rows], columns) for places, rows, columns in entries]
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        reads = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(copies), len(theta)))
        codes = _by_row(problem, settings.units.of_rows(problem))
        members = summing(codes).T
        found, local, were_small = None, np.zeros(0, dtype=int), False
        for pool in sorted((np.intersect1d(pool, roles.effects) for pool in roles.pools), key=len, reverse=True):
            tried = np.union1d(local, pool)
            of_rows, of_local = _components(reads[:, tried], prior[np.ix_(tried, tried)], members)
            has_effect = np.isin(of_rows, of_local)
            count = len(np.unique(of_rows[has_effect]))
            are_small = bool(copies[has_effect].sum() < SMALL * count)
            if count < max(_LEAST_UNITS, _PER_SHARED * len(roles.shared)) or (were_small and not are_small):
                continue
            local, were_small, size = tried, are_small, max(of_rows.max(), of_local.max()) + 1
            # The copies of a row that stands alone are units of their own.
            alone = np.where(has_effect, 1, np.maximum(settings.units.repeats(problem)[codes], 1e-300))
            if len(roles.effects) - len(local) <= count / _PER_CROSSING:
                sums = summing(of_rows, weights / np.sqrt(alone), size), summing(of_local, 1.0, size)
                found = cls(local, *sums, are_small)
        return found

    def moments(
        self, problem: Problem, rates: np.ndarray, draws: np.ndarray, of_loss: Any, of_prior: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sum E[a_g] E[a_g]' and sum Var[a_g].

        a_g is `of_loss` times the gradient of the unit's rows, plus `of_prior` times that of its effects' prior.
        """
        prior, shares = problem.penalty(use_prior=True), []
        assert prior is not None
        for theta in draws:
            by_row = np.zeros((self.of_rows.shape[1], len(of_loss)))
            for term, places, gradients in _gradients(problem, theta):
                by_row[places] += rates[term] * (gradients @ of_loss.T)
            shares.append(self.of_rows @ by_row + self.of_local @ (of_prior * prior.gradient(theta)[self.local]).T)
        means = np.mean(shares, axis=0)
        apart = (shares - means).reshape(-1, len(of_loss))
        variance = apart.T @ apart / (len(draws) - 1)
        inflation = len(means) / (len(means) - len(of_loss))
        return inflation * (means.T @ means - variance / len(draws)), variance
