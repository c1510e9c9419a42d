"""Fit a network to rows that lack some items, for `missing="integrate"` and for `compare_networks`.

Given its observed items, a row's missing ones follow a law that needs no normaliser, only a sum over the row's
completions. With f the log density, the estimate solves

    sum over rows of E[gradient of rho | observed items] = 0,

where the expectation is taken at theta itself. The Jacobian of that sum is J = E[H] + Cov(gradient of rho,
gradient of f). This is consistent if items are missing at random.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.engine.problem import Penalised, Ridge, TotalLoss
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import ConvergenceError, DataError
from pymc_scorematch.fitting.estimate import Completed
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.numerics.matrices import Spectrum
from pymc_scorematch.optimiser.newton import Newton

# A row with more completions than this gets a sample of them: so many draws for each copy of the row.
MOST_LISTED = 36
DRAWS = 16
# Few such rows cannot average out the draws' error. So they share this many completions, up to a limit for each.
SHARED, _LARGEST_SHARE = 4000, 128
_MOST_CELLS = 250_000_000
_BLOCK_CELLS = 2_000_000
_MOST_STEPS = 25
_MOST_SAMPLES = 10
# The draws' effective share: below the first they are drawn anew, and below the second they support no estimate.
_FRESH, _USABLE = 0.95, 0.4
# The search ends when no completion's weight changes by this share, and the step is under 0.1 standard errors.
_SETTLED_SHARES, _SETTLED_DECREMENT = 0.05, 0.01
# A failure names the parameters whose last step was at least this share of the longest.
_SUSPECT = 0.2


class _Candidates(NamedTuple):
    """All completed rows. Those with gaps have log probabilities ``statistics @ theta + base``, up to a constant."""

    y: np.ndarray
    statistics: np.ndarray
    base: np.ndarray


class Completer:
    """Lists the completions of some rows, and solves for theta. `gaps` marks the missing items, if there are any.

    `family` is a `GraphFamily`, which for gaps needs the methods `values`, `statistics` and `draw_gaps`.
    `copies` are the rows' frequencies. If `is_steadied`, a ridge with the curvature of one row identifies what the
    data cannot.
    """

    def __init__(
        self, family: Any, covariates: Covariates, gaps: np.ndarray | None, copies: np.ndarray, is_steadied: bool
    ) -> None:
        self._family = family
        self._covariates = covariates
        self._gaps = np.zeros((len(covariates.x), 0), dtype=bool) if gaps is None else gaps
        self._is_steadied = is_steadied
        sizes = [len(self._family.values(item)) for item in range(self._gaps.shape[1])]
        counts = np.where(self._gaps, sizes, 1).prod(axis=1, dtype=float)
        self._copies = np.maximum(np.ceil(copies), 1).astype(int)
        share = min(SHARED // max(self._copies[counts > MOST_LISTED].sum(), 1), _LARGEST_SHARE)
        self._draws = max(DRAWS, share)
        self._is_drawn = counts > np.maximum(MOST_LISTED + DRAWS * (self._copies - 1), share * self._copies)
        counts = np.where(self._is_drawn, self._draws * self._copies, counts).astype(int)
        completions = counts[counts > 1].sum()
        if completions * len(family.start) > _MOST_CELLS:
            raise DataError(
                f"The gaps have {completions:,} completions for {len(family.start):,} parameters, and the product "
                f"of those may be at most {_MOST_CELLS:,}. Leave out the items that are most often missing."
            )
        self._source = np.repeat(np.arange(len(counts)), counts)
        self._firsts = np.cumsum(counts) - counts
        self._open = np.flatnonzero(counts[self._source] > 1)
        self.covariates = covariates.take(self._source)

    def _candidates(self, y: np.ndarray, theta: np.ndarray) -> _Candidates:
        """List each row's completions, or draw them at theta."""
        family = self._family
        completed = y[self._source]
        place = np.arange(len(completed)) - self._firsts[self._source]
        for item, is_missing in enumerate(self._gaps[self._source].T):
            values = family.values(item)
            completed[is_missing, item] = values[place[is_missing] % len(values)]
            place[is_missing] //= len(values)
        rows = np.repeat(np.flatnonzero(self._is_drawn), self._copies[self._is_drawn])
        is_drawn = self._is_drawn[self._source]
        if len(rows):
            draws = family.draw_gaps(theta, self._covariates.take(rows), y[rows], self._gaps[rows], self._draws)
            completed[is_drawn] = draws.reshape(-1, y.shape[1])
        statistics, offset = self._statistics(completed)
        # Draws are importance sampled, against the density that they came from.
        return _Candidates(completed, statistics, np.where(is_drawn[self._open], -(statistics @ theta), offset))

    def _statistics(self, completed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistics of the rows with gaps, by blocks, since the family makes several copies of them."""
        statistics = np.empty((len(self._open), len(self._family.start)))
        offset = np.empty(len(self._open))
        size = _BLOCK_CELLS // statistics.shape[1]
        for start in range(0, len(self._open), size):
            block = slice(start, start + size)
            rows = self._open[block]
            statistics[block], offset[block] = self._family.statistics(self.covariates.take(rows), completed[rows])
        return statistics, offset

    def _shares(self, candidates: _Candidates, theta: np.ndarray) -> np.ndarray:
        log_mass = np.zeros(len(self._source))
        log_mass[self._open] = candidates.statistics @ theta + candidates.base
        mass = np.exp(log_mass - np.maximum.reduceat(log_mass, self._firsts)[self._source])
        return mass / np.add.reduceat(mass, self._firsts)[self._source]

    def _efficiency(self, shares: np.ndarray) -> float:
        """Return the draws' effective number over their number, on average."""
        squares = np.add.reduceat(shares**2, self._firsts)[self._is_drawn]
        return float(np.sum(1 / squares) / (self._draws * self._copies[self._is_drawn].sum())) if len(squares) else 1.0

    def _term(self, term: TermData, candidates: _Candidates, theta: np.ndarray) -> tuple[TermData, np.ndarray]:
        """Return the completions as weighted rows, and each one's share of its row."""
        shares = self._shares(candidates, theta)
        weights = term.frequencies[self._source] * shares
        return replace(term, y=candidates.y, weights=weights, weight_type="frequency", sampling=None), shares

    def _covariance(self, term: TermData, candidates: _Candidates, shares: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the sum over the rows of Cov(gradient of rho, gradient of f)."""
        source = self._source[self._open]
        means = summing(source, shares[self._open], len(self._firsts)) @ candidates.statistics
        problem = self._family.problem(self.covariates, term).on_rows(0, self._open)
        total = np.zeros((len(theta), len(theta)))
        for rows, gradients in problem.row_gradients(0, theta):
            centred = candidates.statistics[np.searchsorted(self._open, rows)] - means[self._source[rows]]
            centred *= term.frequencies[rows, None]
            total += gradients.T @ centred
        return total

    def solve(self, term: TermData, near: np.ndarray | None = None) -> Completed:
        """Return the solution for the rows of a term, whose gaps may hold any of the item's values."""
        family = self._family
        problem = family.problem(self._covariates, term)
        surrogate = TotalLoss(problem, np.ones(1), surrogate=True)
        curvature = np.zeros((len(family.start), len(family.start)))
        if self._is_steadied:
            hessian = surrogate.expand(family.start).hessian
            # The diagonal identifies collinear columns.
            curvature = hessian / problem.count_rows() + np.diag(1e-12 * np.diag(hessian))
        ridge = Ridge(family.start, curvature)
        if near is None:
            objective = Penalised(surrogate, ridge)
            tolerance = 3.0 if len(self._open) else 0.02
            near = Newton(objective, family, np.arange(len(family.start)), tolerance=tolerance).run(family.start).theta
        if len(self._open):
            return self._iterate(term, near, ridge)
        hessian = Penalised(TotalLoss(problem, np.ones(1)), ridge).expand(near).hessian
        return Completed(term, self._source, np.ones(len(term.y)), near, hessian, hessian)

    def _iterate(self, term: TermData, theta: np.ndarray, ridge: Ridge) -> Completed:
        """Take Newton's steps, and draw the completions anew while theta is far from where they were drawn.

        `Newton` cannot serve: the equations are the gradient of no function, and they change with each set of draws.
        """
        candidates = self._candidates(term.y, theta)
        for count in range(_MOST_STEPS):
            if count < _MOST_SAMPLES and self._efficiency(self._shares(candidates, theta)) < _FRESH:
                del candidates  # Two sets may not fit in memory.
                candidates = self._candidates(term.y, theta)
            completed, shares = self._term(term, candidates, theta)
            loss = TotalLoss(self._family.problem(self.covariates, completed), np.ones(1))
            _, gradient, hessian = Penalised(loss, ridge).expand(theta)
            covariance = self._covariance(completed, candidates, shares, theta)
            jacobian = hessian + covariance
            # Far from the solution the Jacobian may point the wrong way. Without the covariance this is an EM step.
            for damping in (1, 0.9, 0.5, 0):
                damped = hessian + damping * covariance
                if Spectrum(damped + damped.T).definite:
                    break
            step = -np.linalg.solve(damped, gradient) if damping else -Spectrum(hessian).solve(gradient)
            change = np.abs(self._shares(candidates, theta + step) / np.maximum(shares, 1e-300) - 1)
            theta = theta + step
            if change.max() < _SETTLED_SHARES and abs(gradient @ step) < _SETTLED_DECREMENT:
                completed, shares = self._term(term, candidates, theta)
                if self._efficiency(shares) > _USABLE:
                    return Completed(completed, self._source, shares, theta, hessian, jacobian)
                break
        names = self._family.names(np.abs(step) >= _SUSPECT * np.abs(step).max())
        raise ConvergenceError(
            f"The items that were observed give no stable estimate of {names}. A level is too rare, or too much is "
            f"missing for {self._draws} draws in each row. Merge rare levels, or leave out the items that are most "
            "often missing."
        )
