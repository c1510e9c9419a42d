"""Conway-Maxwell-Poisson counts."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError, describe_rows
from pymc_scorematch.factorials import log_rising
from pymc_scorematch.graphs.jets import Jet, jet_value
from pymc_scorematch.laws.base import DiscreteLaw
from pymc_scorematch.laws.cmp import CMPLaw, cmp_log_total
from pymc_scorematch.laws.mean_link import cmp_log_rate, mean_cmp_log_total
from pymc_scorematch.supports import Integers


def cmp_log_ratio(log_lam: TensorVariable, nu: TensorVariable, y: TensorVariable, step: int) -> TensorVariable:
    """Return log p(y + step) - log p(y), which is finite even where y + step is negative."""
    if step > 0:
        return step * log_lam - nu * log_rising(y, step)
    return step * log_lam + nu * log_rising(pt.maximum(y + step, 0), -step)


class CountDensity(BaseDensity):
    """One count with a cheap normaliser, and with logp(0) = 0."""

    default_loss: ClassVar[str | None] = "efficient"

    def __init__(self, params: Sequence[Any], lower: Any, upper: Any) -> None:
        support = Integers(0 if lower is None else lower, upper)
        if (support.limits()[0] < 0).any():
            raise DataError(f"{type(self).__name__} has no negative counts, so lower must be 0 or more.")
        super().__init__([as_tensor(value, name) for name, value in zip(self.signature, params, strict=True)], support)

    def __getstate__(self) -> dict[str, Any]:
        # Graphs that the steps of a loss share are cached, and a copy may be given other parameters.
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}

    @abstractmethod
    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> DiscreteLaw: ...


class MeanCounts(CountDensity):
    """Counts whose first parameter is the log of their mean before truncation. Any other is at least 0."""

    def mean(self) -> Any:
        (log_mu, *others), (lower, upper) = self._values(), self.support.limits()
        valid = (np.abs(log_mu) < 36).all() and all(((value >= 0) & (value < 1e12)).all() for value in others)
        if not valid or lower.any() or np.isfinite(upper).any():
            return super().mean()
        return np.exp(np.broadcast_to(log_mu, self.response_shape()[0]))[()]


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
    """

    signature: ClassVar = {"log_lam": 0, "nu": 0}
    default_loss = None

    def __init__(self, log_lam: Any, nu: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_lam, nu], lower, upper)

    def logp(self, y: TensorVariable) -> TensorVariable:
        log_lam, nu = self.params
        return y * log_lam - nu * pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        log_lam, nu = self.params
        return cmp_log_ratio(log_lam, nu, y, step)

    def log_normaliser(self) -> TensorVariable:
        return jet_value(cmp_log_total, self.params, self.tensors[-2:])

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> CMPLaw:
        log_lam, nu = (np.broadcast_to(value, shape) for value in self._values())
        return CMPLaw(log_lam, nu, lower, upper)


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
    """

    signature: ClassVar = {"log_mu": 0, "nu": 0}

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
        return jet_value(mean_cmp_log_total, self.params, self.tensors[-2:])

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> CMPLaw:
        log_mu, nu = (np.broadcast_to(value, shape) for value in self._values())
        log_lam = Jet(cmp_log_rate, 2).evaluate(log_mu, nu)[0]
        if np.isnan(log_lam).any():
            raise ValueError(
                f"MeanCMP is no distribution in {describe_rows(np.isnan(log_lam))}: it needs a finite nu >= 0, and "
                "a mean above 0 and below 2^53."
            )
        return CMPLaw(log_lam, nu, lower, upper)
