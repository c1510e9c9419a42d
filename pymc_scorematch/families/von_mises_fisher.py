"""The family "von_mises_fisher": directions whose natural parameter is linear in the covariates."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.errors import ImproperDensityError
from pymc_scorematch.laws.base import Law
from pymc_scorematch.laws.curved import DirectLaw
from pymc_scorematch.predictors.base import least_squares
from pymc_scorematch.predictors.declaration import Family, Guess
from pymc_scorematch.predictors.general import General
from pymc_scorematch.supports.shapes import Sphere

# Added to kappa squared, so that a uniform density has a direction of any kind and a smooth normaliser.
_LEAST_SQUARE = 1e-8


class VonMisesFisher(BaseDensity):
    r"""A vector of length 1, with :math:`\log p(y) = \eta^\top y`.

    Parameters
    ----------
    natural : tensor or array, shape (d,) or (n, d)
        The vector :math:`\eta`: the concentration kappa times the mean direction.

    Examples
    --------
    >>> directions = pms.simulate(pms.VonMisesFisher([0, 0, 10]), size=10_000, random_seed=1)
    >>> print(directions.shape, directions[:, 2].mean().round(1))
    (10000, 3) 0.9
    """

    signature: ClassVar = {"natural": 0}
    multivariate = True

    def __init__(self, natural: Any) -> None:
        super().__init__([as_tensor(natural, "natural")], Sphere())

    def logp(self, y: TensorVariable) -> TensorVariable:
        return (self.params[0] * y).sum(axis=1)

    def log_normaliser(self) -> TensorVariable:
        (natural,) = self.params
        kappa, half = pt.sqrt(pt.sqr(natural).sum(axis=-1) + _LEAST_SQUARE), natural.shape[-1] / 2
        return half * np.log(2 * np.pi) + pt.log(pt.ive(half - 1, kappa)) + kappa - (half - 1) * pt.log(kappa)

    def _by_rows(self) -> tuple[np.ndarray, np.ndarray]:
        natural = np.atleast_2d(self._values()[0])
        if not np.isfinite(natural).all():
            raise ImproperDensityError("VonMisesFisher needs a finite natural parameter.")
        natural = natural + np.sqrt(_LEAST_SQUARE) * ~natural.any(axis=1, keepdims=True)
        kappa = np.linalg.norm(natural, axis=1)
        return natural / kappa[:, None], kappa

    def mean(self) -> np.ndarray:
        """Return each row's mean vector, which points in the mean direction and is shorter than 1.

        Returns
        -------
        array of shape (d,) or (n, d)

        Examples
        --------
        >>> print(pms.VonMisesFisher([0, 0, 2]).mean().round(3))  # coth(2) - 1/2
        [0.    0.    0.537]
        """
        direction, kappa = self._by_rows()
        half = direction.shape[1] / 2
        lengths = special.ive(half, kappa) / special.ive(half - 1, kappa)
        return (lengths[:, None] * direction).reshape(*self.response_shape()[0], -1)

    def law(self) -> Law:
        direction, kappa = self._by_rows()

        def draw(rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
            draws, (rows, counts) = np.empty((len(row), direction.shape[1])), np.unique(row, return_counts=True)
            laws = (scipy.stats.vonmises_fisher(direction[each], kappa[each]) for each in rows)
            draws[np.argsort(row, kind="stable")] = np.vstack(
                [law.rvs(n, rng) for law, n in zip(laws, counts, strict=True)]
            )
            return draws

        return DirectLaw(draw, len(kappa))


class VonMisesFisherFamily(General):
    """Each column has a linear predictor."""

    has_exact_means = True

    def _guessed(self, covariates: Covariates, y: np.ndarray) -> Guess:
        beta, _, residuals = least_squares(covariates, y)
        # Across the direction, each of the other coordinates has a variance of about 1 / kappa.
        kappa = (y.shape[1] - 1) / max((residuals**2).sum(axis=1).mean(), 1e-12)
        return Guess(kappa * beta, 5 * kappa, 0.0, 0.0, [])


FAMILY = Family.built_in(VonMisesFisher, {"natural": "identity"}, general=VonMisesFisherFamily)
