"""The family "poisson", which borrows the law of CMP and the normaliser of the negative binomial."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.counts import MeanCounts, cmp_log_ratio
from pymc_scorematch.families.cmp import CMPLaw
from pymc_scorematch.families.negative_binomial import negative_binomial_log_total
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.guesses import mean_guess
from pymc_scorematch.symbolic.jets import jet_value


class Poisson(MeanCounts):
    r"""Poisson counts, with :math:`\log p(y) = y \log\mu - \log y!`.

    Parameters
    ----------
    log_mu : tensor or array, shape () or (n,)
        The log of the mean before truncation.
    lower, upper : int, array or pm.Data, optional
        The least and greatest count that can be seen.

    Examples
    --------
    >>> print(pms.Poisson(np.log(2), lower=1).mean().round(3))  # zero-truncated: 2 / (1 - exp(-2))
    2.313
    """

    signature: ClassVar = {"log_mu": 0}
    is_regular = True
    unit_mass_at_zero = True

    def __init__(self, log_mu: Any, lower: Any = 0, upper: Any = None) -> None:
        super().__init__([log_mu], lower, upper)

    def logp(self, y: TensorVariable) -> TensorVariable:
        return y * self.params[0] - pt.gammaln(y + 1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        return cmp_log_ratio(self.params[0], np.float64(1), y, step)

    def log_normaliser(self) -> TensorVariable:
        return jet_value(negative_binomial_log_total, [self.params[0], np.float64(0)], self.box.tensors)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> CMPLaw:
        return CMPLaw(np.broadcast_to(self._values()[0], shape), np.ones(shape), lower, upper)


FAMILY = Family.built_in(Poisson, {"log_mu": "identity"}, guess=mean_guess)
