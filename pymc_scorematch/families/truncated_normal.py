"""The family "truncated_normal": one Gaussian on an interval, or several on a box with a precision matrix."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.custom import Density
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.sources import Node
from pymc_scorematch.errors import DataError, ImproperDensityError, describe_rows
from pymc_scorematch.laws.base import UnivariateLaw
from pymc_scorematch.laws.gaussian import MvNormalLaw, log_normal_mass, standard_draw, standard_moments
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.numerics.matrices import Spectrum
from pymc_scorematch.predictors.base import SizeBias, bounds_present, least_squares
from pymc_scorematch.predictors.declaration import Family, Guess, Level
from pymc_scorematch.predictors.networks import Joined, for_response, pair_positions
from pymc_scorematch.predictors.priors import Prior, coefficient_prior, create_variables
from pymc_scorematch.supports.box import Interval, Reals
from pymc_scorematch.symbolic.jets import jet_value


class TruncatedNormal(BaseDensity):
    r"""A Gaussian on an interval, with :math:`\log p(y) = -(y - \mu)^2 / 2\sigma^2`.

    Parameters
    ----------
    mu, sigma : tensor or array, shape () or (n,)
        The mean and standard deviation before truncation.
    lower, upper : float, array or pm.Data, optional
        The bounds; None means no bound.

    Examples
    --------
    >>> print(pms.TruncatedNormal(0, 1, lower=0).mean().round(3))  # half-normal: sqrt(2 / pi)
    0.798
    """

    signature: ClassVar = {"mu": 0, "sigma": 0}
    is_regular = True

    def __init__(self, mu: Any, sigma: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([as_tensor(mu, "mu"), as_tensor(sigma, "sigma")], Interval(lower, upper))

    def logp(self, y: TensorVariable) -> TensorVariable:
        mu, sigma = self.params
        return -pt.sqr((y - mu) / sigma) / 2

    def log_normaliser(self) -> TensorVariable:
        return jet_value(normal_log_total, self.params, self.box.tensors)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> "NormalLaw":
        mu, sigma = (np.broadcast_to(value, shape) for value in self._values())
        return NormalLaw(mu, sigma, lower, upper)


def _is_definite(matrices: np.ndarray) -> bool:
    """Cholesky's test, unlike the eigenvalues, does not depend on the units of the responses."""
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


class TruncatedMvNormal(BaseDensity):
    r"""A truncated multivariate Gaussian, with :math:`\log p(y) = -(y - \mu)^\top \tau (y - \mu) / 2`.

    Parameters
    ----------
    mu : tensor or array, shape (d,) or (n, d)
        The mean before truncation.
    tau : tensor or array, shape (d, d) or (n, d, d)
        The precision matrix before truncation: the inverse of the covariance.
    lower, upper : float, array or pm.Data, optional
        A number, or shape (d,), (n, 1) or (n, d). None or an infinity means no bound.

    References
    ----------
    Yu, Drton and Shojaie (2019), "Generalized Score Matching for Non-Negative Data", JMLR 20.

    Examples
    --------
    >>> quadrant = pms.TruncatedMvNormal(np.zeros(2), np.eye(2), lower=0)
    >>> print(pms.simulate(quadrant, size=10_000, random_seed=1).mean(axis=0).round(1))  # sqrt(2 / pi)
    [0.8 0.8]
    """

    signature: ClassVar = {"mu": 0, "tau": 1}
    is_regular = True
    multivariate = True

    def __init__(self, mu: Any, tau: Any, lower: Any = 0, upper: Any = None) -> None:
        tau = as_tensor(tau, "tau")
        if tau.ndim not in (2, 3):
            raise DataError(f"tau must be a precision matrix of shape (d, d) or (n, d, d); it has {tau.ndim} axes.")
        super().__init__([as_tensor(mu, "mu"), (tau + tau.mT) / 2], Interval(lower, upper))

    def logp(self, y: TensorVariable) -> TensorVariable:
        return ((y - self.params[0]) * self.score(y)[0]).sum(axis=1) / 2

    def score(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        # Written out, because differentiating would take one pass for each coordinate.
        mu, tau = self.params
        first = pt.dot(mu - y, tau) if tau.ndim == 2 else ((mu - y)[:, None, :] * tau).sum(axis=-1)
        return first, pt.zeros_like(y) - (tau * np.eye(y.type.shape[1])).sum(axis=-1)

    def objection(self) -> str | None:
        mu, tau = self._values()
        if np.isfinite(mu).all() and np.isfinite(tau).all() and _is_definite(tau):
            return None
        return (
            "The Gaussian is no distribution: mu must be finite and tau positive definite. If these come from a fit, "
            "the responses fall off too slowly for a truncated Gaussian, or the rows are too few."
        )

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> MvNormalLaw:
        if objection := self.objection():
            raise ImproperDensityError(objection)
        mu, tau = self._values()
        return MvNormalLaw(np.broadcast_to(mu, shape), np.linalg.inv(tau), lower, upper)


def normal_log_total(mu: np.ndarray, sigma: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the jet in (mu, sigma) of the log integral of exp(-z^2 / 2) between two bounds, z = (y - mu) / sigma."""
    ends = (np.array([lower, upper]) - mu) / sigma
    total = log_normal_mass(*ends) + np.log(2 * np.pi) / 2
    heights = np.exp(-ends * ends / 2 - total) * [[1], [-1]]
    ends = np.where(np.isinf(ends), 0, ends)
    # Integration by parts gives each moment of z from the one two below it.
    z1, z2, z3, z4 = ((heights * ends**power).sum(axis=0) for power in range(4))
    z2, z3, z4 = z2 + 1, z3 + 2 * z1, z4 + 3 * (z2 + 1)
    second = np.array([z2 - z1 * z1 - 1, z3 - z1 * z2 - 2 * z1, z4 - z2 * z2 - 3 * z2]) / sigma**2
    return np.array([total + np.log(sigma), z1 / sigma, z2 / sigma, *second])


class NormalLaw(UnivariateLaw):
    """Normal(mu, sigma) between two bounds; all arguments have shape (rows,)."""

    def __init__(self, mu: np.ndarray, sigma: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        bad = ~(np.isfinite(mu) & np.isfinite(sigma) & (sigma > 0))
        if bad.any():
            raise ImproperDensityError(
                f"The Gaussian is no distribution in {describe_rows(bad)}: it needs a finite mu and sigma > 0."
            ).at(bad)
        self.rows = len(mu)
        self._mu = mu
        self._sigma = sigma
        self._lower = lower
        self._upper = upper
        self._a, self._b = (lower - mu) / sigma, (upper - mu) / sigma

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = standard_moments(self._a, self._b)
        return self._mu + self._sigma * mean, self._sigma**2 * variance

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        a, b = self._a[row], self._b[row]
        z = np.clip((y - self._mu[row]) / self._sigma[row], a, b)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(z == a, 0.0, np.exp(log_normal_mass(a, z) - log_normal_mass(a, b)))

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        draws = self._mu[row] + self._sigma[row] * standard_draw(rng, self._a[row], self._b[row])
        return np.clip(draws, self._lower[row], self._upper[row])


def _gaussian_node(slope: TensorVariable, precision: TensorVariable) -> Density:
    """Return one response of a Gaussian given the others, in its natural parameters."""
    return Density(lambda y: slope * y - precision * pt.sqr(y) / 2, support=Reals())


def _spreads(covariance: Any) -> dict[str, Any]:
    sigma = (pt.diag(covariance) if isinstance(covariance, Variable) else np.diag(covariance)) ** 0.5
    return {"sigma": sigma, "corr": covariance / (sigma[:, None] * sigma)}


class MvNormalFamily(Joined):
    """A truncated Gaussian with a linear mean for each response.

    The fast fit works in tau beta and the distinct entries of tau, in which the loss is quadratic.
    """

    discrete = False
    is_unitless = True
    coordinates = None

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        names = rows.responses
        square = ("response", "other_response")
        dims = {"beta": ("response", "coef"), "tau": square, "sigma": ("response",), "corr": square}
        super().__init__(rows, size_bias, dims, dict.fromkeys(square, names))
        self.free = ["beta", "tau"]
        self._positions = pair_positions(len(names), diagonal=True)
        covariates, y = rows.repeated()
        beta, _, residuals = least_squares(covariates, y)
        self._sd = np.where(residuals.std(axis=0) > 0, residuals.std(axis=0), 1.0)
        upper = np.triu_indices(len(names))
        labels = self.layout.labels(["beta"]) + [f"tau[{names[j]}, {names[k]}]" for j, k in zip(*upper, strict=True)]
        self._set_box([beta / self._sd[:, None] ** 2, np.diag(self._sd**-2.0)[upper]], labels)
        # Each response is a regression on the others, and a precision matrix exists once those do.
        self.least_rows = len(names) + beta.shape[1]
        self._recipe = Recipe(_gaussian_node, 2, bounds_present(rows.covariates))

    @property
    def interaction_index(self) -> np.ndarray:
        return np.prod(self.layout.shape("beta")) + self._positions[np.triu_indices(len(self._sd), 1)]

    def statistic_sds(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """These are sds given the other responses, which make a standardised edge a partial correlation."""
        return np.diag(variables["tau"]) ** -0.5

    def standardisers(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        return -super().standardisers(rows, variables)

    def _tau(self, theta: np.ndarray) -> np.ndarray:
        return theta[np.prod(self.layout.shape("beta")) + self._positions]

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        tau = self._tau(theta)
        size, width = self.layout.shape("beta")
        covariance = np.linalg.inv(tau)
        return {"beta": covariance @ theta[: size * width].reshape(size, width), "tau": tau, **_spreads(covariance)}

    def theta_of(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        tau = variables["tau"]
        return np.concatenate([np.ravel(tau @ variables["beta"]), tau[np.triu_indices(len(tau))]])

    def objection(self, theta: np.ndarray) -> str | None:
        if Spectrum(self._tau(theta)).definite:
            return None
        return (
            "No finite estimate was found for tau: the precision matrix at the loss's minimum is not positive "
            "definite. The responses fall off too slowly for a truncated Gaussian, or the rows are too few. Try "
            'loss="efficient".'
        )

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        return TruncatedMvNormal(self.linear(variables, covariates), variables["tau"], lower, upper)

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        def cholesky(name: str, dims: Any) -> TensorVariable:
            sd = pm.HalfNormal.dist(5 * self._sd)
            return pm.LKJCholeskyCov(name, n=len(self._sd), eta=1, sd_dist=sd, compute_corr=False)

        covariates, y = rows.repeated()
        shifted = y - covariates.offset
        spread = 5 * shifted.std(axis=0)[:, None]
        centre = shifted.mean(axis=0)[:, None]
        return {"beta": coefficient_prior(covariates.x, spread, 0.0, centre), "chol": cholesky}

    def create_variables(self, rows: Rows, priors: Mapping[str, Any]) -> dict[str, TensorVariable]:
        variables = create_variables(self._default_priors(rows), priors, {**self.layout.dims, "chol": ()})
        factor = pm.math.expand_packed_triangular(len(self._sd), variables["chol"])
        inverse = pt.linalg.solve_triangular(factor, np.eye(len(self._sd)), lower=True)
        derived = {"tau": inverse.T @ inverse, **_spreads(factor @ factor.T)}
        dims = self.layout.dims
        return variables | {name: pm.Deterministic(name, value, dims=dims[name]) for name, value in derived.items()}

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        size, width = self.layout.shape("beta")
        ones, nodes = np.ones((len(y), 1)), []
        for j in range(size):
            tau_row = size * width + self._positions[j]
            design = np.hstack([covariates.x, covariates.offset - y * (np.arange(size) != j)])
            predictors = [
                Predictor(design, np.concatenate([j * width + np.arange(width), tau_row])),
                Predictor(ones, tau_row[[j]]),
            ]
            lower, upper = (for_response(bound, j) for bound in (covariates.lower, covariates.upper))
            nodes.append(Node(self._recipe, y[:, j], lower, upper, predictors))
        return nodes


def _guess(covariates: Covariates, y: np.ndarray) -> Guess:
    beta, _, residuals = least_squares(covariates, y)
    shifted = y - covariates.offset
    sd = float(residuals.std()) or 1.0
    return Guess(beta, 5 * (shifted.std() or 1.0), 0.0, shifted.mean(), [Level(sd, 5 * sd)])


FAMILY = Family.built_in(
    partial(TruncatedNormal, lower=None), {"mu": "identity", "sigma": "log"}, guess=_guess, several=MvNormalFamily
)
