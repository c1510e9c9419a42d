"""The family "cmp": Conway-Maxwell-Poisson counts by their rate, with exact draws and bounded sums.

The law rests on log-concavity. Once the log mass has fallen by f at distance s from the mode, it
falls at least f / s per count from there on. That bounds the tails left out of a sum, and gives an
envelope for rejection sampling that accepts a fixed share of proposals at any parameters.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import LARGEST_COUNT
from pymc_scorematch.densities.counts import CountDensity, cmp_log_ratio
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.errors import ImproperDensityError, describe_rows
from pymc_scorematch.laws.sums import SummedLaw, Terms, on_valid
from pymc_scorematch.numerics.factorials import log_factorial_ratio
from pymc_scorematch.predictors.base import least_squares, log_count
from pymc_scorematch.predictors.declaration import Family, Guess, Level
from pymc_scorematch.symbolic.jets import jet_value


class CMP(CountDensity):
    r"""Conway-Maxwell-Poisson counts, with :math:`\log p(y) = y \log\lambda - \nu \log y!`.

    Parameters
    ----------
    log_lam : tensor or array, shape () or (n,)
        The log rate. It is the log of the mean only when `nu` is 1.
    nu : tensor or array, shape () or (n,)
        The dispersion: 0 is geometric, 1 is Poisson, and above 1 is less dispersed than Poisson.
    lower, upper : int, array or pm.Data, optional
        The least and greatest count that can be seen. ``lower=1`` gives zero-truncated counts.

    References
    ----------
    Shmueli, Minka, Kadane, Borle and Boatwright (2005), "A Useful Distribution for Fitting Discrete Data: Revival of
    the Conway-Maxwell-Poisson Distribution", JRSS C 54.

    Examples
    --------
    >>> counts = pms.CMP(np.log(4), nu=[0.5, 1, 2])
    >>> print(counts.mean().round(2), counts.variance().round(2))
    [16.51  4.    1.73] [31.98  4.    1.02]
    """

    signature: ClassVar = {"log_lam": 0, "nu": 0}
    is_regular = True
    default_loss = None
    unit_mass_at_zero = True
    edge_advice = (
        "For CMP, nu = 0 means that the counts are at least as dispersed as geometric ones: consider a negative "
        "binomial model."
    )

    def __init__(self, log_lam: Any, nu: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_lam, nu], lower, upper)

    def logp(self, y: TensorVariable) -> TensorVariable:
        log_lam, nu = self.params
        return y * log_lam - nu * pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        log_lam, nu = self.params
        return cmp_log_ratio(log_lam, nu, y, step)

    def log_normaliser(self) -> TensorVariable:
        return jet_value(cmp_log_total, self.params, self.box.tensors)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> "CMPLaw":
        log_lam, nu = (np.broadcast_to(value, shape) for value in self._values())
        return CMPLaw(log_lam, nu, lower, upper)


def _is_proper(log_lam: np.ndarray, nu: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.isfinite(log_lam) & np.isfinite(nu) & (nu >= 0) & ((nu > 0) | (log_lam < 0) | np.isfinite(upper))


class CMPLaw(SummedLaw):
    """Mass proportional to lambda^y / y!^nu between two bounds; all arguments have shape (rows,).

    A row whose mode is beyond 2^53 draws infinity, and has the moments of the normal limit.
    """

    def __init__(self, log_lam: np.ndarray, nu: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        improper = ~_is_proper(log_lam, nu, upper)
        if improper.any():
            first = improper.argmax()
            raise ImproperDensityError(
                f"CMP is no distribution in {describe_rows(improper)}, first at log_lam = {log_lam[first]:g}, "
                f"nu = {nu[first]:g}. It needs nu > 0, or nu = 0 with lambda < 1. If these come from a fit, "
                "the counts are too dispersed for CMP: try a negative binomial model."
            ).at(improper)
        self._log_lam, self._nu = log_lam, nu
        with np.errstate(all="ignore"):
            self._centre = np.exp(np.nan_to_num(log_lam / nu))
        self._vast = np.minimum(self._centre, upper) > LARGEST_COUNT
        super().__init__((log_lam, nu), self._centre, lower, np.where(self._vast, lower, upper))

    def _log_ratio(self, y: np.ndarray, base: np.ndarray, row: np.ndarray) -> np.ndarray:
        return (y - base) * self._log_lam[row] - self._nu[row] * log_factorial_ratio(y, base)

    @cached_property
    def _envelope(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, for each side, where the flat top ends, the slope beyond it, and the mass there."""
        distance = np.array([self._distance(side, 0.7) for side in (-1, 1)])
        height = self._log_mass(self.mode + np.array([[-1], [1]]) * distance, np.arange(self.rows))
        return distance, -height / distance, np.exp(height) / -np.expm1(height / distance)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        draws = np.full(len(row), np.inf)
        pending = np.flatnonzero(~self._vast[row])
        while len(pending):
            at = row[pending]
            distance, slope, tail = (part[:, at] for part in self._envelope)
            top = distance.sum(axis=0) - 1
            position = rng.random(len(at)) * (top + tail.sum(axis=0))
            left = position < top + tail[0]
            rate = np.where(left, *slope)
            away = np.where(left, *distance) + np.floor(rng.exponential(size=len(at)) / rate)
            flat = position < top
            y = self.mode[at] + np.where(flat, np.floor(position) - distance[0] + 1, np.where(left, -away, away))
            accepted = -rng.exponential(size=len(at)) - np.where(flat, 0, rate * away) < self._log_mass(y, at)
            draws[pending[accepted]] = y[accepted]
            pending = pending[~accepted]
        return draws

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = super().moments()
        with np.errstate(all="ignore"):
            return np.where(self._vast, self._centre, mean), np.where(self._vast, self._centre / self._nu, variance)

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.where(self._vast[row], 0.0, super()._cdf(y, row))

    def _log_pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.where(self._vast[row], -np.inf, super()._log_pmf(y, row))

    def log_total_jet(self, terms: Terms) -> np.ndarray:
        """Return the jet of the log normaliser in (log lambda, nu), for some rows."""
        mode = self.mode[terms.row]
        zero = np.zeros(1)
        first = [terms.y, -log_factorial_ratio(terms.y, mode) - log_factorial_ratio(mode, zero)]
        jet = terms.log_total_jet(self._log_ratio(mode, zero, terms.row), first, [zero] * 3)
        return np.where(self._vast[terms.row], np.nan, jet)


def cmp_log_total(log_lam: np.ndarray, nu: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the jet of the log normaliser between two bounds."""

    def summed(*arguments: np.ndarray) -> np.ndarray:
        law = CMPLaw(*arguments)
        return law.gather(law.log_total_jet, 6)

    return on_valid(_is_proper(log_lam, nu, upper), summed, log_lam, nu, lower, upper)


def _guess(covariates: Covariates, y: np.ndarray) -> Guess:
    """Guess the coefficients of log lambda. Its level, and so the scale of its priors, grows with nu."""
    beta, fitted, residuals = least_squares(covariates, log_count(y))
    nu = float(np.clip(1 / max((residuals**2 * np.exp(np.minimum(fitted, 300))).mean(), 1e-9), 1, 50))
    level = nu * abs(fitted.mean()) + abs(covariates.offset.mean())
    return Guess(beta, 2.5 * nu, level, 0.0, [Level(1.0, 2.5 * nu)])


FAMILY = Family.built_in(CMP, {"log_lam": "identity", "nu": "log"}, guess=_guess)
