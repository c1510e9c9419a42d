"""Negative binomial and Poisson counts."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.cmp import MeanCounts, cmp_log_ratio
from pymc_scorematch.factorials import log_rising
from pymc_scorematch.graphs.jets import jet_value
from pymc_scorematch.laws.cmp import CMPLaw
from pymc_scorematch.laws.negative_binomial import (
    NegativeBinomialLaw,
    log_product,
    log_product_from,
    negative_binomial_log_total,
)

_BY_PRODUCT = 2


def reciprocal(alpha: Any) -> Any:
    """Return 1 / alpha. If alpha is itself a quotient, turn that over, so that its divisor may reach 0."""
    if not isinstance(alpha, TensorVariable):
        with np.errstate(divide="ignore"):
            return np.divide(1, alpha)
    source = alpha
    # A Deterministic is a named copy of its value.
    while source.owner and (
        type(source.owner.op).__name__ == "ViewOp"
        or isinstance(getattr(source.owner.op, "scalar_op", None), scalar.Identity)
    ):
        source = source.owner.inputs[0]
    if source.owner and isinstance(getattr(source.owner.op, "scalar_op", None), scalar.TrueDiv):
        return source.owner.inputs[1] / source.owner.inputs[0]
    return 1 / alpha


class NegativeBinomial(MeanCounts):
    r"""Negative binomial counts with mean :math:`\mu` and variance :math:`\mu + \mu^2 / \alpha`, as in PyMC.

    .. math:: \log p(y) = y \log\frac{\mu}{1 + \mu / \alpha} + \sum_{j < y} \log(1 + j / \alpha) - \log y!

    Parameters
    ----------
    log_mu : tensor or array, shape () or (n,)
        The log of the mean before truncation.
    alpha : tensor or array, shape () or (n,)
        Infinity is Poisson. Write it as ``1 / kappa`` for a fit that can end there, at ``kappa = 0``.
    lower, upper : int, array or pm.Data, optional
        The least and greatest count that can be seen.
    """

    # The density holds 1 / alpha, in which it is smooth at the Poisson end.
    signature: ClassVar = {"log_mu": 0, "alpha": 0}

    def __init__(self, log_mu: Any, alpha: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_mu, reciprocal(as_tensor(alpha, "alpha"))], lower, upper)

    @cached_property
    def _slope(self) -> TensorVariable:
        log_mu, kappa = self.params
        return log_mu - pt.log1p(kappa * pt.exp(log_mu))

    def logp(self, y: TensorVariable) -> TensorVariable:
        return y * self._slope + jet_value(log_product, [self.params[1]], [y]) - pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        kappa, size, start = self.params[1], abs(step), pt.maximum(y + min(step, 0), 0)
        if size <= _BY_PRODUCT:
            product = pt.add(*(pt.log1p((start + j) * kappa) for j in range(size)))
        else:
            product = jet_value(log_product_from, [kappa], [start, np.float64(size)])
        return step * self._slope + np.sign(step) * (product - log_rising(start, size))

    def log_normaliser(self) -> TensorVariable:
        return jet_value(negative_binomial_log_total, self.params, self.tensors[-2:])

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> NegativeBinomialLaw:
        log_mu, kappa = (np.broadcast_to(value, shape) for value in self._values())
        return NegativeBinomialLaw(log_mu, kappa, lower, upper)


class Poisson(MeanCounts):
    r"""Poisson counts, with :math:`\log p(y) = y \log\mu - \log y!`.

    Parameters
    ----------
    log_mu : tensor or array, shape () or (n,)
        The log of the mean before truncation.
    lower, upper : int, array or pm.Data, optional
        The least and greatest count that can be seen.
    """

    signature: ClassVar = {"log_mu": 0}

    def __init__(self, log_mu: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_mu], lower, upper)

    def logp(self, y: TensorVariable) -> TensorVariable:
        return y * self.params[0] - pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        return cmp_log_ratio(self.params[0], np.float64(1), y, step)

    def log_normaliser(self) -> TensorVariable:
        return jet_value(negative_binomial_log_total, [self.params[0], np.float64(0)], self.tensors[-2:])

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> CMPLaw:
        return CMPLaw(np.broadcast_to(self._values()[0], shape), np.ones(shape), lower, upper)
