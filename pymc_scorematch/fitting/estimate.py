"""The estimate and its covariance, with or without priors, and through their completions for rows that lack items."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_scorematch.calibration.adjustment import (
    Adjustment,
    CalibratedLoss,
    adjust,
    penalised_adjustment,
    priors_suffice,
)
from pymc_scorematch.calibration.pooling import laplace_adjustment
from pymc_scorematch.covariance.sandwich import Sandwich, Settings, chosen_meat, covariance_root, penalised_root
from pymc_scorematch.covariance.units import Completions, Units
from pymc_scorematch.engine.problem import Objective, Penalised, Problem, TotalLoss
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import ConvergenceError, DataError, UnidentifiedError, listing
from pymc_scorematch.numerics.matrices import Spectrum, block, positive_part
from pymc_scorematch.optimiser.newton import Newton
from pymc_scorematch.optimiser.search import sandwich

# On the plateau, under this share of the curvature at the minimum is left.
_FLAT = 0.01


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


@dataclass(frozen=True)
class Estimate:
    """A minimum, a root of its covariance, and the calibration. With `needs_priors`, only they identify it."""

    theta: np.ndarray
    root: np.ndarray
    adjustment: Adjustment
    unmeasured: np.ndarray
    # The loss at its own minimum, if the covariance rests on that.
    sandwich: Sandwich | None = None
    needs_priors: bool = False


def as_solved(
    problem: Problem, settings: Settings, near: np.ndarray | None = None
) -> tuple[Problem, Settings, np.ndarray | None]:
    """Return the problem whose minimum is the estimate, its settings and a start. For rows with gaps it is another."""
    if not isinstance(problem, IncompleteProblem):
        return problem, settings, near
    completed, units, theta = problem.completed(settings.units)
    return completed, replace(settings, units=units), theta


def estimate(problem: Problem, settings: Settings, near: np.ndarray | None = None) -> Estimate:
    """Minimise a problem. Nothing here warns, so that replicates can run it quietly."""
    problem, settings, near = as_solved(problem, settings, near)
    penalty = problem.penalty(settings.use_prior)
    if penalty is not None and settings.calibration is None:
        return _as_it_stands(problem, settings, penalty, near)
    if penalty is not None and settings.roles is not None:
        return penalised(problem, laplace_adjustment(problem, settings, near), penalty)
    try:
        found = sandwich(problem, settings, near)
    except (ConvergenceError, DataError):
        if penalty is None or not priors_suffice(problem, settings):
            raise
        return _identified_by_priors(problem, settings, penalty)
    if penalty is not None:
        mode = penalised(problem, adjust(problem, found, settings.calibration), penalty)
        return replace(mode, unmeasured=found.unmeasured, sandwich=found)
    root = covariance_root(_informed(problem, found.bread), Spectrum(found.meat))
    return Estimate(found.theta, root, adjust(problem, found, None), found.unmeasured, found)


def penalised(problem: Problem, adjustment: Adjustment, penalty: Objective) -> Estimate:
    """Minimise a calibrated loss plus a penalty."""
    try:
        theta = _mode(problem, adjustment, penalty)
    except ConvergenceError as error:
        raise ConvergenceError(
            "The loss has a minimum, but the posterior has no smooth mode near it in "
            f"{listing(problem.space.labels[i] for i in error.suspects) or 'some parameter'}. A prior with a kink or "
            "a pole (Laplace, horseshoe) does this, as can a loss that says little beside the priors. Use sample, or "
            "use_prior=False."
        ) from None
    _check_off_plateau(problem, adjustment, theta)
    curvature = penalty.expand(theta).hessian
    _informed(problem, adjustment.bread + positive_part(curvature))
    root = penalised_root(adjustment.bread, adjustment.meat, curvature)
    return Estimate(theta, root, adjustment, unmeasured=np.zeros(len(theta), dtype=bool))


def _identified_by_priors(problem: Problem, settings: Settings, penalty: Objective) -> Estimate:
    """Return the mode of a network that only its priors identify.

    An empty cell leaves no gradient to measure, so there the posterior's own sd is a floor to the standard error.
    """
    adjustment = penalised_adjustment(problem, settings, penalty)
    found = penalised(problem, adjustment, penalty)
    curvature = penalty.expand(found.theta).hessian
    posterior = Spectrum(adjustment.bread + curvature).solve(np.eye(len(curvature)))
    # The floor holds in full where the prior gives a fifth of the precision, and fades where the data rule.
    share = np.clip(5 * np.einsum("ij,ij->i", posterior @ curvature, posterior) / np.diag(posterior), 0, 1)
    widening = np.sqrt(1 + share * np.maximum(np.diag(posterior) / (found.root**2).sum(axis=1) - 1, 0))
    return replace(found, root=widening[:, None] * found.root, needs_priors=True)


def _mode(problem: Problem, adjustment: Adjustment, penalty: Objective) -> np.ndarray:
    start = adjustment.centre
    if not penalty.expand(start).is_finite():
        start = problem.space.inside(start, adjustment.spread)
    objective = Penalised(CalibratedLoss(problem, adjustment), penalty)
    return Newton(objective, problem.space, np.arange(len(start)), kinked=problem.has_kinks).run(start).theta


def _as_it_stands(problem: Problem, settings: Settings, penalty: Objective, near: np.ndarray | None) -> Estimate:
    """Find the mode of the uncalibrated model, in which the prior may do what the loss cannot."""
    zeros = np.zeros((len(problem.space.start),) * 2)
    found = absent = Sandwich(problem.space.start, zeros, zeros, np.zeros(len(zeros), dtype=bool))
    with suppress(UnidentifiedError):
        found = sandwich(problem, settings, near)
    adjustment = adjust(problem, found, None)
    theta = _mode(problem, adjustment, penalty)
    if found is not absent:
        _check_off_plateau(problem, adjustment, theta)
    bread = TotalLoss(problem, adjustment.rates).expand(theta).hessian
    curvature = penalty.expand(theta).hessian
    spread = chosen_meat(problem, settings, theta, bread + positive_part(curvature))
    _informed(problem, positive_part(spread) + positive_part(curvature))
    return Estimate(theta, penalised_root(bread, spread, curvature), adjustment, found.unmeasured)


def _informed(problem: Problem, curvature: np.ndarray) -> Spectrum:
    """Factor a curvature, or name the parameters in which it vanishes."""
    spectrum = Spectrum(curvature)
    if not spectrum.definite:
        names = problem.space.names(spectrum.degenerate())
        raise UnidentifiedError(
            f"Nothing determines {names}: no term, observed variable or prior in use curves in that direction. "
            "Remove those parameters from the model, or give them a proper prior and set use_prior=True."
        )
    return spectrum


def _check_off_plateau(problem: Problem, adjustment: Adjustment, theta: np.ndarray) -> None:
    if not problem.has_plateau or adjustment.pooled:
        return
    there = block(CalibratedLoss(problem, adjustment).expand(theta).hessian, problem.in_loss)
    if abs(Spectrum(block(adjustment.bread, problem.in_loss)).mean_ratio(there)) < _FLAT:
        raise ConvergenceError(
            "The prior pulled the estimate onto the plateau of the bounded loss, where the data have no say. "
            'Widen the priors, calibrate the loss, or use loss="efficient", which has no plateau.'
        )
