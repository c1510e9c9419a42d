"""The family "bernoulli": one response of 0 and 1, with a logit link."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.predictors.base import least_squares
from pymc_scorematch.predictors.declaration import Family, Guess
from pymc_scorematch.supports.box import Integers


class Bernoulli(BaseDensity):
    r"""A response of 0 or 1, with :math:`\log p(y) = y \cdot \text{logit}`.

    Its default loss equals the negative log likelihood.

    Parameters
    ----------
    logit : tensor or array, shape () or (n,)
        The log odds of a 1.

    Examples
    --------
    >>> print(pms.Bernoulli(np.log([1, 3])).mean().round(3))
    [0.5  0.75]
    """

    signature: ClassVar = {"logit": 0}
    is_regular = True
    default_loss = "efficient"

    def __init__(self, logit: Any) -> None:
        super().__init__([as_tensor(logit, "logit")], Integers(0, 1))

    def logp(self, y: TensorVariable) -> TensorVariable:
        return y * self.params[0]

    def log_normaliser(self) -> TensorVariable:
        lower, upper = self.box.tensors
        return pt.switch(pt.eq(lower, upper), lower * self.params[0], pt.softplus(self.params[0]))


def _guess(covariates: Covariates, y: np.ndarray) -> Guess:
    # Near a chance of a half, the logit is four times the distance from it.
    return Guess(least_squares(covariates, 4 * y - 2)[0], 2.5, 1.0, 0.0, [])


FAMILY = Family.built_in(Bernoulli, {"logit": "identity"}, guess=_guess)
