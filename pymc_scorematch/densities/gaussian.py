"""Gaussians on an interval or a box."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.graphs.jets import jet_value
from pymc_scorematch.laws.gaussian import MvNormalLaw, NormalLaw, normal_log_total
from pymc_scorematch.supports import Interval


class TruncatedNormal(BaseDensity):
    r"""A Gaussian on an interval, with :math:`\log p(y) = -(y - \mu)^2 / 2\sigma^2`.

    Parameters
    ----------
    mu, sigma : tensor or array, shape () or (n,)
        The mean and standard deviation before truncation.
    lower, upper : float, array or pm.Data, optional
        The bounds; None means no bound.
    """

    signature: ClassVar = {"mu": 0, "sigma": 0}

    def __init__(self, mu: Any, sigma: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([as_tensor(mu, "mu"), as_tensor(sigma, "sigma")], Interval(lower, upper))

    def logp(self, y: TensorVariable) -> TensorVariable:
        mu, sigma = self.params
        return -pt.sqr((y - mu) / sigma) / 2

    def log_normaliser(self) -> TensorVariable:
        return jet_value(normal_log_total, self.params, self.tensors[-2:])

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> NormalLaw:
        mu, sigma = (np.broadcast_to(value, shape) for value in self._values())
        return NormalLaw(mu, sigma, lower, upper)


class TruncatedMvNormal(BaseDensity):
    r"""A Gaussian on a box, with :math:`\log p(y) = -(y - \mu)^\top \tau (y - \mu) / 2`.

    Parameters
    ----------
    mu : tensor or array, shape (d,) or (n, d)
        The mean before truncation.
    tau : tensor or array, shape (d, d) or (n, d, d)
        The precision matrix before truncation: the inverse of the covariance.
    lower, upper : float, array or pm.Data, optional
        A number, or shape (d,), (n, 1) or (n, d). None or an infinity means no bound.
    """

    signature: ClassVar = {"mu": 0, "tau": 1}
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

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> MvNormalLaw:
        mu, tau = self._values()
        if not (np.isfinite(mu).all() and np.isfinite(tau).all() and (np.linalg.eigvalsh(tau) > 0).all()):
            raise ValueError("The Gaussian is no distribution: mu must be finite and tau positive definite.")
        return MvNormalLaw(np.broadcast_to(mu, shape), np.linalg.inv(tau), lower, upper)
