"""The sandwich H^-1 K H^-1 of the paper's Theorem 3, and the t distribution to which estimates are referred.

The bread H is the Hessian of the summed loss, and the meat K comes from the `Units`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_scorematch.covariance.units import ROWS, Units
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import ConvergenceError, DataError, UnidentifiedError, check_choice
from pymc_scorematch.numerics.matrices import Spectrum, block, positive_part, relative_spectrum
from pymc_scorematch.term import ONE_LONG_ROW

# However many parameters a network has, its priors leave at least this share of the rows to measure the meat.
LEAST_UNSPENT = 0.25
# A coordinate is unmeasured if directions without a meat make up this share of its variance.
UNMEASURED = 0.01
# A meat this small beside the loss's own scale is the square of a rounding error.
_EXACT_FIT = 1e-24


@dataclass(frozen=True, eq=False)
class Roles:
    """The coordinates of a loss that does not identify them all by itself.

    The `shared` ones rest on many rows. The `effects` rest on few, and are penalised by their prior. The others in the
    loss scale the effects, or are discrete. The learning rate is pooled over each set of coordinates in `pools`.
    """

    shared: np.ndarray
    effects: np.ndarray
    pools: Sequence[np.ndarray]


@dataclass(frozen=True)
class Settings:
    """The choices that define an estimate and its covariance."""

    use_prior: bool = True
    calibration: str | None = "curvature"
    cov_type: str = "HC0"
    units: Units = ROWS
    roles: Roles | None = None

    def __post_init__(self) -> None:
        check_choice("calibration", self.calibration, ["curvature", "magnitude", None])
        check_choice("cov_type", self.cov_type, ["HC0", "HC1", "HC3"])

    def degrees_of_freedom(self, problem: Problem) -> float:
        """Return those of the t intervals, which only HC3 has."""
        if self.cov_type != "HC3":
            return np.inf
        parameters = len(problem.in_loss if self.roles is None else self.roles.shared)
        # Each of several responses is a regression on the others, and a parameter spends a row of at most two.
        responses = min(term.responses for term in problem.terms)
        spent = min(parameters, 2 * parameters // responses, problem.spent_rows)
        if problem.is_crowded and responses > 1 and self.use_prior:
            spent = min(spent, int((1 - LEAST_UNSPENT) * problem.count_rows()))
        return self.units.degrees_of_freedom(problem, spent)

    def small_sample_factor(self, problem: Problem, parameters: float) -> float:
        """Return HC1's factor on the meat, or 1 under HC0. It stands in for HC3 where the meat is a posterior mean."""
        return 1.0 if self.cov_type == "HC0" else self.units.small_sample_factor(problem, parameters)


@dataclass(frozen=True)
class Sandwich:
    """The loss at its minimum, at the user's learning rates. Both matrices are zero outside the loss.

    `unmeasured` marks coordinates whose meat the data could not supply.
    """

    theta: np.ndarray
    bread: np.ndarray
    meat: np.ndarray
    unmeasured: np.ndarray


def covariance_root(bread: Spectrum, meat: Spectrum) -> np.ndarray:
    """Return R = H^-1 K^1/2, so that R R' = H^-1 K H^-1. The product itself would halve the digits."""
    return bread.solve(meat.root())


def penalised_root(bread: np.ndarray, meat: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return a root of (H + P)^-1 (K + P) (H + P)^-1, for a prior of curvature P."""
    outer, inner = Spectrum(bread + curvature), Spectrum(meat + curvature)
    if not (outer.definite and inner.definite):
        curvature = positive_part(curvature)
        outer, inner = Spectrum(bread + curvature), Spectrum(meat + curvature)
    return covariance_root(outer, inner)


def check_counts(problem: Problem, units: Units = ROWS) -> None:
    """Refuse data that cannot give a meat of full rank."""
    parameters, rows = len(problem.in_loss), problem.count_rows()
    if not parameters:
        raise ValueError("No term depends on a free variable, so there is nothing to estimate.")
    remedy = ""
    if all(term.is_network for term in problem.terms):
        loss = ' and loss="efficient"' * problem.has_plateau
        remedy = f" A network can instead be identified by proper priors{loss}, with 30 clusters or more if it has any."
    elif problem.terms[0].y.ndim == 2 and rows <= parameters == problem.spent_rows:
        remedy = ' The family "truncated_normal" needs only more rows than responses, if fitted with use_prior=False.'
    if rows == 1 and problem.terms[0].responses > 1:
        remedy = f" {ONE_LONG_ROW}"
    if rows <= problem.spent_rows:
        raise UnidentifiedError(
            f"The loss has {parameters} parameters but only {rows:g} rows; it needs more than {problem.spent_rows}. "
            f'Remove parameters.{remedy} Weights are frequencies, which count rows, unless weight_type="sampling".'
        )
    if units.has_fewer_clusters(parameters + 1):
        raise DataError(
            f"The loss has {parameters} parameters but only {units.cluster_count} clusters; a clustered covariance "
            f"needs more clusters than parameters. Use finer clusters or fewer parameters.{remedy}"
        )


def chosen_meat(
    problem: Problem, settings: Settings, theta: np.ndarray, bread: np.ndarray, of_rows: np.ndarray | None = None
) -> np.ndarray:
    """Return the meat that the settings ask for. It takes over the plain meat `of_rows`, if that is at hand."""
    if settings.cov_type == "HC3":
        return settings.units.jackknife_meat(problem, theta, bread)
    if of_rows is None or not settings.units.are_rows:
        of_rows = settings.units.meat(TotalLoss(problem, problem.learning_rates), theta)
    of_rows *= settings.small_sample_factor(problem, min(problem.spent_rows, problem.count_rows() - 1))
    return of_rows


def sandwich_at(
    problem: Problem, settings: Settings, theta: np.ndarray, bread: np.ndarray, spread: np.ndarray | None
) -> Sandwich:
    """Return the sandwich at a minimum, given the Hessian there and perhaps the rows' meat. It takes both over."""
    spread = chosen_meat(problem, settings, theta, bread, spread)
    found = Sandwich(theta, bread, spread, np.zeros(len(bread), dtype=bool))
    for _, free in problem.components():
        _mend(problem, found, free)
    return found


def _bent_up(bread: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Reverse any negative curvature of the profile in the coordinates that a bound holds.

    Unlike the eigenvalues of the whole matrix, that curvature does not depend on the origins of the covariates.
    """
    if held.all() or not (others := Spectrum(bread[np.ix_(~held, ~held)])).definite:
        return bread
    mixed = bread[np.ix_(~held, held)]
    profile = bread[np.ix_(held, held)] - mixed.T @ others.solve(mixed)
    bent = bread.copy()
    bent[np.ix_(held, held)] += 2 * positive_part(-profile)
    return bent


def _mend(problem: Problem, found: Sandwich, free: np.ndarray) -> None:
    """Fill in the directions in which the meat vanishes, which would show as a tiny standard error.

    A row that alone determines a parameter has no gradient left at the minimum, and a parameter held by a
    bound may sit where the loss is flat.
    """
    bread, spread, theta = block(found.bread, free), block(found.meat, free), found.theta[free]
    held = problem.space.at_bound(found.theta)[free]
    if held.any():
        bread = found.bread[np.ix_(free, free)] = _bent_up(bread, held)
    spectrum = Spectrum(bread)
    typical, definite = spectrum.mean_ratio(spread), spectrum.definite
    del spectrum
    if not typical > _EXACT_FIT * np.abs(theta @ bread @ theta):
        raise ConvergenceError(
            f"Every row is fitted exactly, so {problem.space.names(free)} have no finite "
            "standard error. Check for a constant response, or one that is a function of the covariates."
        )
    # So few rows leave the meat singular, but it still measures each parameter on its own.
    if problem.is_crowded:
        return
    least = typical * (1e-4 if held.any() else 1e-9)
    if definite and Spectrum(spread - least * bread).definite:
        return
    values, vectors, dual = relative_spectrum(spread, bread)
    # If the bread is still not definite, this is the matrix that Newton's steps used.
    found.bread[np.ix_(free, free)] = dual @ dual.T
    lost = values < least
    if lost.any():
        found.meat[np.ix_(free, free)] += dual[:, lost] @ dual[:, lost].T * values[~lost].mean()
        found.unmeasured[free] = (vectors[:, lost] ** 2).sum(axis=1) > UNMEASURED * (vectors**2).sum(axis=1)


def quantile(df: float, probability: float) -> float:
    return float(special.ndtri(probability) if np.isinf(df) else special.stdtrit(df, probability))


def tail(df: float, statistic: Any) -> Any:
    """Return the chance of exceeding a statistic's absolute value."""
    return special.ndtr(-np.abs(statistic)) if np.isinf(df) else special.stdtr(df, -np.abs(statistic))


def describe_reference(df: float) -> str:
    """Return what a table's note on its intervals adds."""
    return "" if np.isinf(df) else f", t on {df:g} degrees of freedom"
