"""The family "negative_binomial". Its law is in kappa = 1 / alpha, in forms that are smooth down to Poisson at 0.

Its mass is proportional to (mu / (1 + kappa mu))^y / y! times the product of 1 + j kappa over j < y.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.polynomial import Polynomial
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import LARGEST_COUNT, as_tensor
from pymc_scorematch.densities.counts import MeanCounts, log_rising
from pymc_scorematch.errors import ImproperDensityError, describe_rows
from pymc_scorematch.laws.sums import SummedLaw, Terms, between_bounds, on_valid
from pymc_scorematch.numerics.factorials import log_factorial_ratio
from pymc_scorematch.predictors.declaration import Family, Level, reciprocal
from pymc_scorematch.predictors.guesses import mean_guess
from pymc_scorematch.symbolic.jets import jet_value

_SHIFT = 8
_BY_PRODUCT = 2
# Repeats are sought among so many entries, if kappa changes in under this share of them.
_MANY, _FEW_KAPPAS = 100, 0.1


class NegativeBinomial(MeanCounts):
    r"""Negative binomial counts with mean :math:`\mu` and variance :math:`\mu + \mu^2 / \alpha`, as in PyMC.

    .. math:: \log p(y) = y \log\frac{\mu}{1 + \mu / \alpha} + \sum_{j < y} \log(1 + j / \alpha) - \log y!

    Parameters
    ----------
    log_mu : tensor or array, shape () or (n,)
        The log of the mean before truncation.
    alpha : tensor or array, shape () or (n,)
        Infinity is Poisson. Write it as ``1 / kappa`` so that a fit can reach that limit, at ``kappa = 0``.
    lower, upper : int, array or pm.Data, optional
        The least and greatest count that can be seen.

    Examples
    --------
    >>> print(pms.NegativeBinomial(np.log(4), alpha=[1, 4, np.inf]).variance().round(3))
    [20.  8.  4.]
    """

    # The density holds 1 / alpha, in which it is smooth at the Poisson end.
    signature: ClassVar = {"log_mu": 0, "alpha": 0}
    is_regular = True
    unit_mass_at_zero = True
    edge_advice = (
        "At an infinite alpha the counts need no more dispersion than Poisson ones, and are fitted as by the family "
        '"poisson". If they are less dispersed, use "cmp_mean".'
    )

    def __init__(self, log_mu: Any, alpha: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_mu, reciprocal(as_tensor(alpha, "alpha"))], lower, upper)

    @cached_property
    def _slope(self) -> TensorVariable:
        log_mu, kappa = self.params
        return log_mu - pt.log1p(kappa * pt.exp(log_mu))

    def logp(self, y: TensorVariable) -> TensorVariable:
        return y * self._slope + jet_value(log_product, [self.params[1]], [y]) - pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        kappa = self.params[1]
        size = abs(step)
        start = pt.maximum(y + min(step, 0), 0)
        if size <= _BY_PRODUCT:
            product = pt.add(*(pt.log1p((start + j) * kappa) for j in range(size)))
        else:
            product = jet_value(log_product_from, [kappa], [start, np.float64(size)])
        return step * self._slope + np.sign(step) * (product - log_rising(start, size))

    def log_normaliser(self) -> TensorVariable:
        return jet_value(negative_binomial_log_total, self.params, self.box.tensors)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> "NegativeBinomialLaw":
        log_mu, kappa = (np.broadcast_to(value, shape) for value in self._values())
        return NegativeBinomialLaw(log_mu, kappa, lower, upper)


def _with_derivatives(coefficients: list[float]) -> np.ndarray:
    """Return a series and its two derivatives, of shape (powers, 3, 1), for `polyval` to evaluate together."""
    series = [np.pad(Polynomial(coefficients).deriv(order).coef, (0, order)) for order in range(3)]
    return np.transpose(series)[::-1, :, None]


_LOG_SERIES = _with_derivatives([(-1) ** n / (n + 1) for n in range(11)])
_STIRLING = _with_derivatives([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188])


def _log_over(t: np.ndarray) -> np.ndarray:
    """Return log(1 + t) / t and its two derivatives."""
    small = t < 0.02
    safe = np.where(small, 1.0, t)
    value = np.log1p(safe) / safe
    first = (1 / (1 + safe) - value) / safe
    jet = np.array([value, first, -(1 / (1 + safe) ** 2 + 2 * first) / safe])
    if small.any():
        jet[:, small] = np.polyval(_LOG_SERIES, t[small])
    return jet


def _antidifference(kappa: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return `log_product` but for a term free of the count: Stirling's series some counts on, and the way back."""
    x = count + _SHIFT
    t = x * kappa
    s = 1 / (1 + t)
    ratio, first, second = _log_over(t)
    rest, rest_first, rest_second = np.polyval(_STIRLING, (kappa * s).ravel()).reshape(3, *s.shape)
    back = np.add.outer(np.arange(_SHIFT), count)
    factors = 1 + back * kappa
    shares = back / factors
    return np.array(
        [
            x * ((1 + t) * ratio - 1) - np.log1p(t) / 2 + rest - np.log(factors.prod(axis=0)),
            x * x * (ratio + (1 + t) * first) - x * s / 2 + rest_first * s * s - shares.sum(axis=0),
            x * x * (x * (2 * first + (1 + t) * second) + s * s / 2)
            + (rest_second * s - 2 * x * rest_first) * s * s * s
            + (shares * shares).sum(axis=0),
        ]
    )


def _without_repeats(jet_of: Callable[..., np.ndarray], kappa: np.ndarray, *counts: np.ndarray) -> np.ndarray:
    """A loss or a table asks for many counts, most of which repeat, and for one kappa or a batch of a few."""
    kappas, size = kappa.ravel(), np.broadcast(kappa, *counts).size
    if size > _MANY:
        is_new = np.append(True, kappas[1:] != kappas[:-1])
        if is_new.mean() < _FEW_KAPPAS:
            places, distinct = zip(*(pd.factorize(each.ravel(), use_na_sentinel=False) for each in counts), strict=True)
            if is_new.sum() * math.prod(map(len, distinct)) < size:
                grid = np.meshgrid(kappas[is_new], *distinct, indexing="ij")
                shaped = map(np.reshape, (is_new.cumsum() - 1, *places), map(np.shape, (kappa, *counts)))
                cells = np.ravel_multi_index(tuple(shaped), grid[0].shape)
                return jet_of(*map(np.ravel, grid)).take(cells, axis=1)
    return jet_of(kappa, *counts)


def log_product(kappa: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the jet in kappa of the sum of log(1 + j kappa) over j < count."""
    return _without_repeats(_log_product, kappa, count)


def _log_product(kappa: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.where(kappa >= 0, _antidifference(kappa, count) - _antidifference(kappa, np.zeros(kappa.shape)), np.nan)


def log_product_from(kappa: np.ndarray, start: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the same over `count` values of j from `start` on, without the loss of digits in a difference."""
    return _without_repeats(_log_product_from, kappa, start, count)


def _log_product_from(kappa: np.ndarray, start: np.ndarray, count: np.ndarray) -> np.ndarray:
    s = 1 / (1 + start * kappa)
    value, first, second = _log_product(kappa * s, count)
    second = s * s * (s * s * second - 2 * start * s * first - count * start**2)
    return np.array([value + count * np.log1p(start * kappa), s * (s * first + count * start), second])


def _is_proper(log_mu: np.ndarray, kappa: np.ndarray) -> np.ndarray:
    return np.isfinite(log_mu) & (log_mu < np.log(LARGEST_COUNT)) & (kappa >= 0) & (kappa < 1e30)


class NegativeBinomialLaw(SummedLaw):
    """Mean exp(log_mu) and variance mu + kappa mu^2 before truncation; all arguments have shape (rows,)."""

    def __init__(self, log_mu: np.ndarray, kappa: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        bad = ~_is_proper(log_mu, kappa)
        if bad.any():
            raise ImproperDensityError(
                f"The negative binomial is no distribution in {describe_rows(bad)}: it needs alpha > 0, and a "
                "mean above 0 and below 2^53."
            ).at(bad)
        self._mu, self._kappa = np.exp(log_mu), kappa
        self._slope = log_mu - np.log1p(kappa * self._mu)
        super().__init__((log_mu, kappa), self._mu * (1 - kappa), lower, upper)

    def _log_ratio(self, y: np.ndarray, base: np.ndarray, row: np.ndarray) -> np.ndarray:
        product = log_product_from(self._kappa[row], np.minimum(y, base), np.abs(y - base))[0]
        return (y - base) * self._slope[row] + np.sign(y - base) * product - log_factorial_ratio(y, base)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self._lower.any() or np.isfinite(self._upper).any():
            return super().moments()
        return self._mu, self._mu + self._kappa * self._mu**2

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        draws = np.empty(len(row))
        pending = np.arange(len(row))
        for _ in range(30):
            at = row[pending]
            alpha = 1 / np.maximum(self._kappa[at], 1e-100)
            draws[pending] = y = rng.poisson(self._mu[at] * rng.gamma(alpha, 1 / alpha))
            pending = pending[(y < self._lower[at]) | (y > self._upper[at])]
            if not len(pending):
                return draws
        draws[pending] = self._quantile(rng.random(len(pending)), row[pending])
        return draws

    def _quantile(self, level: np.ndarray, row: np.ndarray) -> np.ndarray:
        low, high = self._lower[row], np.minimum(self.mode + self._distance(1, 40.0), self._upper)[row]
        while (low < high).any():
            at = np.flatnonzero(low < high)
            middle = np.floor((low[at] + high[at]) / 2)
            above = self._cdf(middle, row[at]) > level[at]
            low[at], high[at] = np.where(above, low[at], middle + 1), np.where(above, middle, high[at])
        return low

    def log_total_jet(self, terms: Terms) -> np.ndarray:
        """Return the jet of the log normaliser in (log mu, kappa), for some rows."""
        y = terms.y
        mu = self._mu[terms.row]
        kappa = self._kappa[terms.row]
        mode = self.mode[terms.row]
        s = 1 / (1 + kappa * mu)
        _, first, second = log_product(kappa[None], y)
        curvatures = [-y * kappa * mu * s * s, -y * mu * s * s, second + y * (mu * s) ** 2]
        at_mode = self._log_ratio(mode, np.zeros(len(mode)), terms.row)
        return terms.log_total_jet(at_mode, [y * s, first - y * mu * s], curvatures)


def _summed_total(*arguments: np.ndarray) -> np.ndarray:
    law = NegativeBinomialLaw(*arguments)
    return law.gather(law.log_total_jet, 6)


def negative_binomial_log_total(
    log_mu: np.ndarray, kappa: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the jet of the log normaliser between two bounds. Without them it is log(1 + kappa mu) / kappa."""
    mu = np.exp(log_mu)
    ratio, first, second = _log_over(kappa * mu)
    damped = mu / (1 + kappa * mu)
    whole = np.array([mu * ratio, damped, mu**2 * first, damped / (1 + kappa * mu), -(damped**2), mu**3 * second])

    def summed(rows: np.ndarray) -> np.ndarray:
        some = [values[rows] for values in (log_mu, kappa, lower, upper)]
        return on_valid(_is_proper(*some[:2]), _summed_total, *some)

    return between_bounds(np.where(kappa >= 0, whole, np.nan), summed, lower, upper)


def _guess_alpha(mu: np.ndarray, squares: np.ndarray) -> Level:
    """The scale is that of 1 / alpha, on which the prior lies."""
    kappa = float(max((squares - mu).sum(), 0.1 * mu.sum()) / (mu**2).sum())
    return Level(1 / kappa, 2.5 * max(kappa, 1))


FAMILY = Family.built_in(
    NegativeBinomial,
    {"log_mu": "identity", "alpha": "log"},
    guess=partial(mean_guess, dispersion=_guess_alpha),
    inverted="alpha",
    hurdle_advice="If alpha falls to 0, the positive counts have a longer tail than any negative binomial without its "
    'zeros. Use "cmp_mean", or leave out the hurdle.',
)
