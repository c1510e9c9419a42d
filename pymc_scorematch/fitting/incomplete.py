"""The problem of rows that lack some responses, which is estimated through their weighted completions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_scorematch.covariance.units import Completions, Units
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import UnidentifiedError


@dataclass(frozen=True, eq=False)
class Completed:
    """The completions of a term's rows as a weighted `term`, whose loss has its minimum at `theta`.

    Each has a `source` row, and a share of that row's probability. `hessian` holds the shares fixed, and `jacobian`
    lets them move with theta.
    """

    term: TermData
    source: np.ndarray
    shares: np.ndarray
    theta: np.ndarray
    hessian: np.ndarray
    jacobian: np.ndarray

    def units(self, whole: Units, problem: Problem) -> Completions:
        """Return the units of the completions, from those of the problem of the rows."""
        codes = whole.of_rows(problem)[0][self.source]
        try:
            correction = np.linalg.solve(self.jacobian.T, self.hessian)
        except np.linalg.LinAlgError:
            raise UnidentifiedError(
                "The items that were observed leave some parameters undetermined. Merge rare levels, remove collinear "
                "columns, or leave out the items that are most often missing."
            ) from None
        return Completions((codes,), whole.repeats(problem), whole, correction)

    def drawn(self) -> np.ndarray:
        """Return each row with its gaps filled by one draw, which is the same in every run."""
        rows = np.arange(self.source[-1] + 1)
        positions = np.searchsorted(np.cumsum(self.shares), rows + np.random.default_rng(0).random(len(rows)))
        return self.term.y[positions]


class IncompleteProblem(Problem):
    """The user's rows, each with one draw in its gaps, for diagnostics and for resampling to work on.

    `inner` is the problem of the completions `found`. `solve(term, near)` finds those for other weights or responses.
    """

    def __init__(self, rows: Problem, inner: Problem, found: Completed, solve: Callable[..., Completed]) -> None:
        term = replace(rows.terms[0], y=found.drawn())
        super().__init__(inner.space, [term], rows.sources, inner.reads, inner._penalties)
        self._inner = inner
        self._solve = solve
        self._found = found
        self._solved_for = term

    def completed(self, units: Units) -> tuple[Problem, Units, np.ndarray]:
        """Return the problem of the completions, its units, and the minimum of its loss."""
        found = self._found
        if self.terms[0] is not self._solved_for:
            found = self._solve(self.terms[0], found.theta)
        problem = self._inner.with_terms([found.term]).in_basis(self.basis)
        return problem, found.units(units, self), self.basis.working(found.theta)
