"""Each independent unit's loss as if the model had not seen it, without a refit.

A fit scores unit i at its estimate moved by (H - H_i)^-1 g_i, the Newton step that HC3 takes. A posterior reweights its
draws by the inverse of the unit's factor in the calibrated posterior, with Pareto smoothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse, special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.calibration.calibrated_model import PREFIX, calibration_of, stretched_terms
from pymc_scorematch.compat import get_group, has_group, smoothed_log_weights
from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.posterior.predictive import at_each_draw, sampled_model, thin
from pymc_scorematch.resampling.refitting import refitter_of, refuse_observed
from pymc_scorematch.resampling.scores import NO_GAPS, Scored, pointwise, with_loss
from pymc_scorematch.symbolic.models import rebuilt
from pymc_scorematch.symbolic.shortcuts import with_shortcuts
from pymc_scorematch.term import Term, is_term, model_terms, statement_of

_WHAT = "Leaving one out"
# A score's slope alone misses about half of the unit's leverage, as a share of the score's change.
_LIGHT = 0.1
_STEP = 1e-3  # In standard errors.
# Vehtari and others' limit for Pareto's k.
_GOOD_K = 0.7
# A unit with more leverage outweighs all the others. One step then misjudges its loss by half or more.
_MOST_LEVERAGE = 0.5
# Pareto's k is fitted to a fifth of the draws at most, and needs five.
_LEAST_DRAWS = 25


class HeldOut(NamedTuple):
    """For one copy of each unit: its loss in sample and held out, and Pareto's k or its leverage."""

    inside: np.ndarray
    outside: np.ndarray
    k: np.ndarray


class Result(Scored, ABC):
    """A fit or a posterior, whose units can be held out."""

    group_count: int | None = None
    draws = 0
    # How the held-out loss is found, what `HeldOut.k` is, and how high it may be.
    method: str
    diagnostic: str
    good_k: float

    @abstractmethod
    def held_out(self, losses: Sequence[Loss | None], rates: np.ndarray) -> HeldOut:
        """Score the units by each term's loss, or by minus its log density, times its rate."""

    def _by_unit(self, values: Sequence[np.ndarray], rates: np.ndarray) -> np.ndarray:
        """Add up each term's values, with their weights, for one copy of each unit."""
        problem, copies = self.problem, self.units.repeats(self.problem)
        totals = np.zeros(len(copies))
        for term, codes, each, rate in zip(problem.terms, self.units.of_rows(problem), values, rates, strict=True):
            totals += rate * np.bincount(codes, term.frequencies * np.where(term.frequencies > 0, each, 0), len(copies))
        return totals / np.where(copies > 0, copies, 1)


class OfFit(Result):
    """A fit, whose estimate takes one Newton step for each unit."""

    method, diagnostic, good_k = "one Newton step from the estimate", "leverage", _MOST_LEVERAGE

    def __init__(self, fit: Fit) -> None:
        self._fitted = fitted = refitter_of(fit, _WHAT)
        self.problem, self.units, self.theta = fitted.problem, fitted.units, fitted.theta
        self.group_count = fitted.group_count

    def held_out(self, losses: Sequence[Loss | None], rates: np.ndarray) -> HeldOut:
        moves, leverages = self._fitted.moves()
        moves = np.clip(moves, self.problem.space.lower - self.theta, self.problem.space.upper - self.theta)
        with np.errstate(all="ignore"):
            found = [self._scores(term, loss, moves, leverages) for term, loss in enumerate(losses)]
        inside, outside = (self._by_unit(values, rates) for values in zip(*found, strict=True))
        return HeldOut(inside, outside, leverages)

    def _scores(self, term: int, loss: Loss | None, moves: np.ndarray, leverages: np.ndarray) -> tuple[Any, Any]:
        """Return the loss of a term's rows at the estimate, and after their units' moves."""
        problem, theta, codes = self.problem, self.theta, self.units.of_rows(self.problem)[term]
        chosen = loss or (LikelihoodLoss() if problem.density(term, theta).has_normaliser else None)
        if chosen and not self.group_count and problem.sources[term].linear_for(problem.terms[term], chosen):
            problem = with_loss(problem, term, chosen)
            return problem.pointwise(term, theta), problem.pointwise_after(term, theta, moves, codes)
        score = partial(self._at, term, loss)
        inside = score(theta, codes >= 0)
        is_heavy = leverages > _LIGHT
        outside = inside + self._first_order(score, inside, moves * ~is_heavy[:, None], codes)
        for unit in np.intersect1d(np.flatnonzero(is_heavy), codes):
            outside[codes == unit] = score(theta + moves[unit], codes == unit)
        return inside, outside

    def _at(self, term: int, loss: Loss | None, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if loss is not None:
            return pointwise(self.problem, term, loss, theta)[rows]
        try:
            return -self._fitted.log_probabilities(term, theta, rows)
        except ValueError:
            return np.full(rows.sum(), np.nan)

    def _first_order(self, score: Callable[..., Any], here: np.ndarray, moves: np.ndarray, codes: np.ndarray) -> Any:
        """Return the change in each row's score, from its slopes along a basis of the moves."""
        shares, directions = np.linalg.qr(moves)
        return sum(
            share[codes] * (score(self.theta + _STEP * direction, codes >= 0) - here) / _STEP
            for share, direction in zip(shares.T, directions, strict=True)
            if direction.any()
        )


def _stored_calibration(idata: Any, model: pm.Model) -> dict[str, Any]:
    """Return the numbers of `Calibration.stored`, without their prefix."""
    kept = get_group(idata, "constant_data") if has_group(idata, "constant_data") else xr.Dataset()
    if f"{PREFIX}rates" not in kept and (carried := calibration_of(model)):
        kept = carried.stored()
    if f"{PREFIX}rates" in kept:
        return {name.removeprefix(PREFIX): kept[name].to_numpy() for name in map(str, kept) if name.startswith(PREFIX)}
    if get_group(idata, "posterior").attrs.get("calibration") == "none":
        return {"rates": np.array([term.learning_rate for term in model_terms(model)])}
    raise ValueError(
        "This posterior does not hold the calibration that it was sampled with, so its draws cannot be reweighted. "
        "Sample again with pms.sample. For the draws of Fit.to_arviz pass the fit, and for a model from calibrate "
        "pass that model."
    )


def _log_losses(term: Term, model: pm.Model, posterior: xr.Dataset) -> Iterator[np.ndarray]:
    """Yield minus the log density of a term's rows in each draw, where that needs a sum or a quadrature."""
    y = term.data()[0]
    for tensors in at_each_draw(term.density.tensors, model, posterior):
        try:
            yield -term.density.with_tensors(tensors).log_probability(y)
        except ValueError:
            yield np.full(len(y), np.nan)


class OfPosterior(Result):
    """A posterior, whose draws are reweighted for each unit."""

    diagnostic = "Pareto k"

    def __init__(self, idata: Any, model: Any, draws: int | None) -> None:
        if isinstance(model, pm.Model) and not any(map(is_term, model.potentials)):
            raise ValueError("This model has no term. Use az.loo for it, and rank that beside pms.loo by az.compare.")
        model = sampled_model(idata, model)
        statement = statement_of(model)
        if statement.completed is not None:
            raise ValueError(NO_GAPS)
        self._posterior = thin(get_group(idata, "posterior"), draws)
        self._numbers = numbers = _stored_calibration(idata, model)
        names, self._reference = list(numbers.get("variables", ())), None
        if set(names) == {rv.name for rv in model.free_RVs}:
            # PyMC's copies do not keep the order of the variables, which is that of theta.
            model = rebuilt(model, order=names)
        elif names:
            self._reference = getattr(calibration_of(model), "reference", statement.reference)
            if self._reference is None:
                raise ValueError("The posterior has other variables. Pass the model that it was sampled from.")
        self._model = model
        self.problem = problem = ModelProblem(model)
        refuse_observed(problem, _WHAT)
        self.theta, self.units = problem.space.start, Units.of(statement.cluster, problem)
        if "clusters" in numbers:
            ends = np.cumsum([len(term.y) for term in problem.terms])[:-1]
            by_term = np.split(numbers["labels"][numbers["clusters"]], ends)
            self.units = Units.of(dict(zip((term.name for term in problem.terms), by_term, strict=True)), problem)
        if "neighbours" in numbers:
            size = len(problem.terms[0].y)
            self.units = Neighbours(
                sparse.csr_array((np.ones(numbers["neighbours"].shape[1]), tuple(numbers["neighbours"])), (size, size))
            )
        self.draws = self._posterior.sizes["chain"] * self._posterior.sizes["draw"]
        if self.draws < _LEAST_DRAWS:
            raise ValueError(f"{self.draws} draws are too few to reweight. Use {_LEAST_DRAWS} at the very least.")
        self.good_k = min(1 - 1 / np.log10(self.draws), _GOOD_K)
        self.method = f"Pareto-smoothed importance sampling of {self.draws} draws"

    def _losses(self, term: Term, loss: Loss | None) -> Iterator[np.ndarray]:
        if loss is None and not term.density.has_normaliser:
            return _log_losses(term, self._model, self._posterior)
        loss = loss or LikelihoodLoss()
        loss = loss.with_row_data([as_tensor(values, "the loss's data") for values in loss.row_data])
        graph = with_shortcuts(loss.pointwise(term.density, term.observed), term.tensors)
        return (rho for (rho,) in at_each_draw([graph], self._model, self._posterior))

    def _totals(self, terms: Sequence[Term], losses: Sequence[Loss | None], rates: np.ndarray) -> np.ndarray:
        """Return the units' losses, of shape (units, draws)."""
        by_draw = zip(*map(self._losses, terms, losses), strict=True)
        return np.column_stack([self._by_unit(values, rates) for values in by_draw])

    def held_out(self, losses: Sequence[Loss | None], rates: np.ndarray) -> HeldOut:
        """Return minus the log of the mean of exp(-w loss), over w.

        For a log density w is 1, which makes this the usual predictive density. For a loss it is the learning rate.
        """
        problem, calibrated = self.problem, self._numbers["rates"]
        terms, copies = model_terms(self._model), self.units.repeats(problem)
        stretched, _ = stretched_terms(self._model, self._reference, self._numbers)
        used = copies > 0
        with np.errstate(all="ignore"):
            # A frequency below 1 has no whole row to leave out.
            ratios = (
                self._totals(stretched, [term.loss for term in stretched], calibrated) * np.minimum(copies, 1)[:, None]
            )
            scores = self._totals(terms, losses, rates)[used]
        # A sampling weight scales a unit's score, and is no power of its density.
        counted = self._by_unit([np.ones(len(term.y)) for term in problem.terms], rates)
        unweighted = self._by_unit(
            [term.copies / np.maximum(term.frequencies, 1e-300) for term in problem.terms], rates
        )
        rate = (1 if losses[0] is None else np.mean(calibrated / rates)) * unweighted[used] / counted[used]
        found, powers = np.zeros((3, len(copies))), -rate[:, None] * scores
        log_weights, found[2, used] = smoothed_log_weights(self.units.with_dependents(ratios)[used])
        found[0, used] = (np.log(self.draws) - special.logsumexp(powers, axis=1)) / rate
        found[1, used] = -special.logsumexp(powers + log_weights, axis=1) / rate
        return HeldOut(*found)
