"""The family "cmp_mean": CMP by its mean, with the derivatives of log lambda and the log normaliser in (log mu, nu).

With d = Y - mu, and r the residual of log Y! regressed on Y, a step in log mu adds d mu / Var(Y) to the
log mass, and a step in nu subtracts r. Every derivative below is a moment of d and r.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.densities.counts import LARGEST_DISPERSION, MeanCounts, cmp_log_ratio
from pymc_scorematch.errors import ImproperDensityError, describe_rows
from pymc_scorematch.families.cmp import CMP, CMPLaw, cmp_log_total
from pymc_scorematch.laws.sums import Terms, between_bounds, on_valid
from pymc_scorematch.numerics.factorials import log_factorial_ratio
from pymc_scorematch.predictors.declaration import Family, Level
from pymc_scorematch.predictors.guesses import mean_guess
from pymc_scorematch.symbolic.jets import Jet, chain, jet_value

_DEGREE = 15
_MOST_HALVINGS = 2
_TOLERANCE = 1e-9
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))

_LINK, _TOTAL = slice(0, 6), slice(6, 12)
_NORMAL = 1e9  # Beyond this many counts the normal limit is more precise than a sum.
_NU_PER_SQUARE = 1.4
_LEAST_STEPPED = 8


class Patchwork:
    """Chebyshev interpolation of `function(u, v)`, of shape (outputs, n), on the unit squares of the plane.

    A square is split while the last coefficients of a `checked` output are not negligible beside its
    range. Where that does not help, the function itself is called. So a point's result depends on
    neither the other points nor earlier calls.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], checked: Sequence[int]) -> None:
        self._function, self._checked = function, list(checked)
        self._series = lru_cache(maxsize=2048)(self._fit)

    def _fit(self, depth: int, column: float, row: float) -> np.ndarray | None:
        """Return a square's coefficients, indexed by output, degree in u and degree in v."""
        u, v = np.meshgrid(*((corner + (_NODES + 1) / 2) / 2**depth for corner in (column, row)), indexing="ij")
        values = self._function(u.ravel(), v.ravel()).reshape(-1, *u.shape)
        series = _TO_SERIES @ values @ _TO_SERIES.T
        tail = np.maximum(np.abs(series[:, -2:]).max(axis=(1, 2)), np.abs(series[:, :, -2:]).max(axis=(1, 2)))
        settled = tail <= _TOLERANCE * np.ptp(values, axis=1).min(axis=1)
        return series if settled[self._checked].all() and np.isfinite(series).all() else None

    def __call__(self, u: np.ndarray, v: np.ndarray, outputs: slice, depth: int = 0) -> np.ndarray:
        """Return some of the outputs at finite points with v >= 0."""
        if depth > _MOST_HALVINGS or not len(u):
            points, copies = np.unique(u + 1j * v, return_inverse=True)
            return self._function(points.real, points.imag)[outputs, copies]
        scaled = np.array([u, v]) * 2**depth
        corners = np.floor(scaled)
        square = corners[0] * (corners[1].max() + 1) + corners[1]
        square -= square.min()
        # NumPy sorts short integers in linear time.
        square = square.astype(np.min_scalar_type(int(square.max())))
        order = np.argsort(square, kind="stable")
        square = square.take(order)
        starts = np.append(0, 1 + np.flatnonzero(square[1:] != square[:-1]))
        across, up = 2 * (scaled - corners).take(order, axis=1) - 1
        level = np.minimum.reduceat(up, starts) == np.maximum.reduceat(up, starts)
        basis, heights = _basis(across), _basis(up[starts]).T
        found, rough = np.empty((outputs.stop - outputs.start, len(u))), []
        for index, at in enumerate(map(slice, starts, [*starts[1:], None])):
            series = self._series(depth, *corners[:, order[at.start]].tolist())
            if series is None:
                rough.append(order[at])
            elif level[index]:
                found[:, at] = series[outputs] @ heights[index] @ basis[:, at]
            else:
                found[:, at] = np.einsum("kun,un->kn", series[outputs] @ _basis(up[at]), basis[:, at])
        places = np.empty_like(order)
        places[order] = np.arange(len(u))
        result = found.take(places, axis=1)
        if rough:
            rest = np.concatenate(rough)
            result[:, rest] = self(u[rest], v[rest], outputs, depth + 1)
        return result


def _basis(x: np.ndarray) -> np.ndarray:
    """Return the Chebyshev polynomials at x. Their recurrence is quicker than cosines only for many points."""
    if len(x) < 200:
        return np.cos(np.arange(_DEGREE + 1)[:, None] * np.arccos(x))
    basis, twice = np.empty((_DEGREE + 1, len(x))), 2 * x
    basis[0], basis[1] = 1, x
    for earlier, last, new in zip(basis, basis[1:], basis[2:], strict=False):
        np.subtract(np.multiply(twice, last, out=new), earlier, out=new)
    return basis


class MeanCMP(MeanCounts):
    r"""Conway-Maxwell-Poisson counts by their mean: `CMP` at the :math:`\lambda` that gives :math:`E Y = \mu`.

    Finding that rate takes sums over the counts. They are made once on a grid and then interpolated, so
    the cost per row does not grow with the counts.

    Parameters
    ----------
    log_mu : tensor or array, shape () or (n,)
        The log of the mean before truncation, so a log exposure can simply be added to it.
    nu : tensor or array, shape () or (n,)
        The dispersion: 0 is geometric, 1 is Poisson, and above 1 is less dispersed than Poisson.
    lower, upper : int, array or pm.Data, optional
        The least and greatest count that can be seen.

    References
    ----------
    Huang (2017), "Mean-Parametrized Conway-Maxwell-Poisson Regression Models for Dispersed Counts", Statistical
    Modelling 17.

    Examples
    --------
    >>> counts = pms.MeanCMP(np.log(4), nu=[0, 1, 2])
    >>> print(counts.mean().round(2), counts.variance().round(2))
    [4. 4. 4.] [20.    4.    2.13]
    """

    signature: ClassVar = {"log_mu": 0, "nu": 0}
    is_regular = True
    unit_mass_at_zero = True
    edge_advice = CMP.edge_advice

    def __init__(self, log_mu: Any, nu: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_mu, nu], lower, upper)

    @cached_property
    def _log_lam(self) -> TensorVariable:
        return jet_value(cmp_log_rate, self.params)

    def logp(self, y: TensorVariable) -> TensorVariable:
        return y * self._log_lam - self.params[1] * pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        return cmp_log_ratio(self._log_lam, self.params[1], y, step)

    def log_normaliser(self) -> TensorVariable:
        return jet_value(mean_cmp_log_total, self.params, self.box.tensors)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> CMPLaw:
        log_mu, nu = (np.broadcast_to(value, shape) for value in self._values())
        log_lam = Jet(cmp_log_rate, 2).evaluate(log_mu, nu)[0]
        if np.isnan(log_lam).any():
            raise ImproperDensityError(
                f"MeanCMP is no distribution in {describe_rows(np.isnan(log_lam))}: it needs a finite nu >= 0, and "
                "a mean above 0 and below 2^53."
            ).at(np.isnan(log_lam))
        return CMPLaw(log_lam, nu, lower, upper)


def _at_rate(log_lam: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return both jets at a given log lambda, and then the log of the mean there."""
    law = CMPLaw(log_lam, nu, np.zeros(len(nu)), np.full(len(nu), np.inf))

    def jets(terms: Terms) -> list[np.ndarray]:
        mode = law.mode[terms.row]
        rate = log_lam[terms.row]
        mean = terms.mean
        d, r = terms.y - mode, log_factorial_ratio(terms.y, mode)
        shift = mean(d)
        level = mean(r)
        at_mode = log_factorial_ratio(mode, np.zeros(1))
        d = d - shift
        r = r - level
        mu = mode + shift
        squares = d * d
        variance = mean(squares)
        a, b = mu / variance, mean(d * r) / variance
        r = r - b * d
        aa = a - a * a * mean(squares * d) / variance
        ab = a * mean(squares * r) / variance
        bb = -mean(d * r * r) / variance
        total = terms.log_total + mode * rate - nu[terms.row] * at_mode
        second = [mu * (a + aa), mu * ab, mu * bb + mean(r * r)]
        return [rate, a, b, aa, ab, bb, total, mu * a, mu * b - level - at_mode, *second, np.log(mu)]

    return law.gather(jets, 13)


def _three_counts(mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return the log lambda that gives the mean if only the nearest count and its two neighbours have mass."""
    count = np.round(mu)
    gap = mu - count
    # The masses above and below, over that of the count, have this product. The mean then sets a quadratic.
    product = (count / (count + 1)) ** nu
    larger = (np.abs(gap) + np.sqrt(gap**2 + 4 * product * (1 - gap**2))) / (2 * (1 - np.abs(gap)))
    return nu * np.log(count + (gap >= 0)) + np.where(gap >= 0, 1, -1) * np.log(larger)


def _by_newton(log_mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    # Jensen's inequality, on E Y^nu = lambda and on lambda E (Y + 1)^(1 - nu) = mu, brackets the root.
    mu = np.exp(log_mu)
    near = nu * log_mu + (nu - 1) * np.logaddexp(0, -log_mu)
    low, high = np.minimum(near, nu * log_mu), np.maximum(near, nu * log_mu)
    smooth = near + nu * (1 - nu) * mu / (2 * (1 + mu) * (1 + nu * mu))
    log_lam = np.clip(np.where(nu > 2 * (1 + mu), _three_counts(mu, nu), smooth), low, high)
    result = np.full((12, len(nu)), np.nan)
    row = np.arange(len(nu))
    for _ in range(100):
        found = _at_rate(log_lam[row], nu[row])
        gap = log_mu[row] - found[-1]
        # One last step along the jets closes a small gap, unless the mean barely moves with lambda.
        done = np.abs(gap) < np.maximum(1e-10 / np.maximum(found[1], 1), 1e-15 * (1 + np.abs(log_mu[row])))
        found[[0, 6]] += gap * found[[1, 7]]
        result[:, row[done]] = found[:-1, done]
        low[row], high[row] = np.where(gap > 0, log_lam[row], low[row]), np.where(gap < 0, log_lam[row], high[row])
        step = found[0] + np.where(np.abs(gap * found[3]) < found[1], gap**2 * found[3] / 2, 0)
        log_lam[row] = np.where((step > low[row]) & (step < high[row]), step, (low[row] + high[row]) / 2)
        row = row[~done]
        if not len(row):
            break
    return result


def _normal_limit(log_mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    mu = np.exp(log_mu)
    zero = np.zeros(len(nu))
    spread = (1 - np.log(2 * np.pi) - log_mu) / 2
    link = [nu * log_mu + (nu - 1) / (2 * mu), nu, log_mu, zero, zero + 1, zero]
    total = nu * mu + (nu - 1) * spread - np.log(nu) / 2
    return np.array([*link, total, nu * mu - (nu - 1) / 2, mu + spread - 0.5 / nu, nu * mu, mu - 0.5, 0.5 / nu**2])


def _two_counts(log_mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return the limit of large nu, in which all mass lies on the two counts beside the mean."""
    mu = np.exp(log_mu)
    zero = np.zeros(len(nu))
    below, share = np.divmod(mu, 1)
    step = np.log1p(below)
    factorial = log_factorial_ratio(below, zero)
    a = mu / (share * (1 - share))
    rate = nu * step + special.logit(share)
    aa = a - a * a * (1 - 2 * share)
    total = [below * rate - nu * factorial - np.log1p(-share), mu * a, below * step - factorial, mu * (a + aa)]
    return np.array([rate, a, step, aa, zero, zero, *total, zero, zero])


def _nu_unit(log_mu: np.ndarray) -> np.ndarray:
    """Return the nu below which CMP is nearly geometric. Above it, the link is smooth in log nu."""
    return 1 / (16 * (1 + np.exp(np.floor(log_mu))))


def _on_plane(log_mu: np.ndarray, height: np.ndarray) -> np.ndarray:
    nu = _nu_unit(log_mu) * np.expm1(height * _NU_PER_SQUARE)
    normal = log_mu - np.abs(np.log(nu)) > np.log(_NORMAL)
    # A mode beyond 2^53 cannot be summed around.
    summed = on_valid(~normal & (log_mu < 35), _by_newton, log_mu, nu)
    return np.where(normal, _normal_limit(log_mu, nu), summed)


_PATCHES = Patchwork(_on_plane, checked=[0, 6])


def _interpolated(outputs: slice, log_mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    return _PATCHES(log_mu, np.log(1 + nu / _nu_unit(log_mu)) / _NU_PER_SQUARE, outputs)


def _jet(outputs: slice, log_mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    valid = (np.abs(log_mu) < 300) & (nu >= 0) & (nu < LARGEST_DISPERSION)
    if not (nu > _LEAST_STEPPED).any():
        return on_valid(valid, partial(_interpolated, outputs), log_mu, nu)
    mu = np.exp(log_mu)
    # Where the variance is far below 1, the link climbs in steps that no polynomial follows.
    stepped = valid & (nu > _LEAST_STEPPED * (1 + mu)) & ((mu > 0.5) | (nu > 100))
    jet = on_valid(valid & ~stepped, partial(_interpolated, outputs), log_mu, nu)
    if stepped.any():
        # A third count holds at most exp(-nu / (mu + 2)) of the mass, times the odds of the other two.
        limit = stepped & (nu / (mu + 2) > 30 + 2 * np.abs(special.logit(mu % 1)) * (mu > 0.5))
        for rows, solve in ((limit, _two_counts), (stepped & ~limit, _by_newton)):
            jet[:, rows] = solve(log_mu[rows], nu[rows])[outputs]
    return jet


def cmp_log_rate(log_mu: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Return the jet of the log lambda at which CMP has the mean exp(log_mu)."""
    return _jet(_LINK, log_mu, nu)


def mean_cmp_log_total(log_mu: np.ndarray, nu: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the jet of the log normaliser between two bounds."""
    both = _jet(slice(_LINK.start, _TOTAL.stop), log_mu, nu)

    def summed(rows: np.ndarray) -> np.ndarray:
        link = both[_LINK, rows]
        return chain(cmp_log_total(link[0], nu[rows], lower[rows], upper[rows]), link)

    return between_bounds(both[_TOTAL], summed, lower, upper)


def _guess_nu(mu: np.ndarray, squares: np.ndarray) -> Level:
    nu = float(np.clip(mu.sum() / max(squares.sum(), 1e-9), 1e-9, 20))
    return Level(nu, 2.5 * max(nu, 1))


FAMILY = Family.built_in(MeanCMP, {"log_mu": "identity", "nu": "log"}, guess=partial(mean_guess, dispersion=_guess_nu))
