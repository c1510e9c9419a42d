"""The family "dirichlet": shares, with linear log ratios of their means to the first one's, and a precision."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.matrix import solve_roughly
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.errors import ImproperDensityError
from pymc_scorematch.laws.base import Law
from pymc_scorematch.laws.curved import DirectLaw
from pymc_scorematch.predictors.declaration import Family, Guess, Level
from pymc_scorematch.predictors.general import General
from pymc_scorematch.supports.shapes import Simplex


class Dirichlet(BaseDensity):
    r"""Shares that sum to 1, with :math:`\log p(y) = \sum_j (\alpha_j - 1) \log y_j`.

    Parameters
    ----------
    alpha : tensor or array, shape (d,) or (n, d)
        The mean shares times the precision.

    Examples
    --------
    >>> shares = pms.simulate(pms.Dirichlet([2, 3, 5]), size=10_000, random_seed=1)
    >>> print(shares.mean(axis=0).round(1))
    [0.2 0.3 0.5]
    """

    signature: ClassVar = {"alpha": 0}
    multivariate = True

    def __init__(self, alpha: Any) -> None:
        super().__init__([as_tensor(alpha, "alpha")], Simplex())

    def logp(self, y: TensorVariable) -> TensorVariable:
        return ((self.params[0] - 1) * pt.log(y)).sum(axis=1)

    def log_normaliser(self) -> TensorVariable:
        return pt.gammaln(self.params[0]).sum(axis=-1) - pt.gammaln(self.params[0].sum(axis=-1))

    def _alpha(self) -> np.ndarray:
        (alpha,) = self._values()
        if not (np.isfinite(alpha) & (alpha > 0)).all():
            raise ImproperDensityError("Dirichlet is no distribution here: it needs a finite alpha > 0.")
        return alpha

    def mean(self) -> np.ndarray:
        """Return each row's mean shares.

        Returns
        -------
        array of shape (d,) or (n, d)

        Examples
        --------
        >>> print(pms.Dirichlet([2, 3, 5]).mean())
        [0.2 0.3 0.5]
        """
        alpha = self._alpha()
        return alpha / alpha.sum(axis=-1, keepdims=True)

    def law(self) -> Law:
        alpha = np.atleast_2d(self._alpha())

        def draw(rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
            # A gamma variable of small shape underflows, and its log does not.
            logs = np.log(rng.gamma(alpha[row] + 1)) - rng.exponential(size=alpha[row].shape) / alpha[row]
            return special.softmax(logs, axis=1)

        return DirectLaw(draw, len(alpha))


def by_mean(log_ratios: TensorVariable, phi: TensorVariable) -> Dirichlet:
    """Return the density whose mean shares have these logs, up to a constant, and whose alphas sum to phi."""
    return Dirichlet(pt.exp(log_ratios - pt.logsumexp(log_ratios, axis=-1, keepdims=True)) * phi[:, None])


class DirichletFamily(General):
    """`beta` has a row for each share but the first, whose linear predictor is 0."""

    has_exact_means = True

    def _axes(self, rows: Rows) -> dict[str, list[str]]:
        return {"share": rows.responses[1:]}

    def linear(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        ratios = super().linear(variables, replace(covariates, offset=np.zeros(1)))
        # One offset for all would cancel, so it moves the others against the first.
        offset = covariates.offset * (np.arange(self._y.shape[1]) > 0 if covariates.offset.shape[1] == 1 else 1)
        return ratios @ np.eye(self._y.shape[1])[1:] + offset

    def _guessed(self, covariates: Covariates, y: np.ndarray) -> Guess:
        floor = y.mean(axis=0) / 20 + 1e-12
        beta = solve_roughly(covariates.x, np.log((y + floor)[:, 1:] / (y + floor)[:, :1]))
        means = special.softmax(self.linear({"beta": beta}, covariates), axis=1)
        phi = max((means * (1 - means)).sum() / max(((y - means) ** 2).sum(), 1e-12) - 1, 0.5)
        return Guess(beta, 2.5, float(np.ptp(np.log(floor))), 0.0, [Level(phi, phi)])


FAMILY = Family.built_in(by_mean, {"log_ratios": "identity", "phi": "log"}, general=DirichletFamily)
