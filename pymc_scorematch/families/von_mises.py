"""The family "von_mises": one angle, whose direction turns by less than half a turn each way from the intercept."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.matrix import solve_roughly
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.errors import ImproperDensityError, listing, report
from pymc_scorematch.laws.base import Law
from pymc_scorematch.laws.curved import DirectLaw, within_half_a_turn
from pymc_scorematch.predictors.base import SHIFT, SizeBias
from pymc_scorematch.predictors.declaration import Family, Guess, Level
from pymc_scorematch.predictors.general import General
from pymc_scorematch.predictors.guesses import thinned
from pymc_scorematch.predictors.priors import Prior
from pymc_scorematch.supports.shapes import Circle

# The intercepts that are tried for a start.
_TRIED = np.linspace(-np.pi, np.pi, 24, endpoint=False)
# Beyond this sum of the terms, the direction is within 23 degrees of the one that no coefficient can reach.
_FLAT = 5


class VonMises(BaseDensity):
    r"""An angle in radians, with :math:`\log p(y) = \kappa \cos(y - \mu)`.

    Parameters
    ----------
    mu, kappa : tensor or array, shape () or (n,)
        The mean direction, and the concentration.

    Examples
    --------
    >>> angles = pms.simulate(pms.VonMises(mu=3, kappa=5), size=10_000, random_seed=1)
    >>> print(np.angle(np.exp(1j * angles).mean()).round(1))  # the circular mean
    3.0
    """

    signature: ClassVar = {"mu": 0, "kappa": 0}

    def __init__(self, mu: Any, kappa: Any) -> None:
        super().__init__([as_tensor(mu, "mu"), as_tensor(kappa, "kappa")], Circle())

    def logp(self, y: TensorVariable) -> TensorVariable:
        mu, kappa = self.params
        return kappa * pt.cos(y - mu)

    def log_normaliser(self) -> TensorVariable:
        return pt.log(2 * np.pi * pt.ive(0, self.params[1])) + abs(self.params[1])

    def _by_rows(self) -> list[np.ndarray]:
        mu, kappa = np.broadcast_arrays(*map(np.atleast_1d, self._values()))
        if not (np.isfinite(mu + kappa).all() and (kappa >= 0).all()):
            raise ImproperDensityError("VonMises needs a finite mu, and a finite kappa >= 0.")
        return [mu, kappa]

    def resultant(self) -> np.ndarray:
        mu, kappa = self._by_rows()
        # At kappa = 0 the direction is still mu.
        return np.maximum(special.i1e(kappa) / special.i0e(kappa), 1e-100) * np.exp(1j * mu)

    def law(self) -> Law:
        mu, kappa = self._by_rows()
        return DirectLaw(lambda rng, row: rng.vonmises(within_half_a_turn(mu[row]), kappa[row]), len(mu))


class VonMisesFamily(General):
    """The direction is the intercept plus 2 atan of the other terms. An offset and group effects turn it as a whole."""

    def __init__(self, family: Family, rows: Rows, size_bias: SizeBias | None) -> None:
        self._is_intercept = 1.0 * (np.array(rows.location.names) == "Intercept")
        super().__init__(family, rows, size_bias)

    def linear(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        beta = variables["beta"]
        atan = pt.arctan if isinstance(beta, Variable) else np.arctan
        turn = self._is_intercept @ beta + 2 * atan((covariates.x * (1 - self._is_intercept)) @ beta)
        return turn + covariates.offset + variables.get(SHIFT, 0)

    def check_link(self, rows: Rows, variables: Mapping[str, Any]) -> None:
        x = rows.covariates.x * (1 - self._is_intercept)
        is_flat = np.abs(x @ np.asarray(variables["beta"])) > _FLAT
        weights = np.ones(len(x)) if rows.weights is None else rows.weights
        is_doubtful = (weights * is_flat) @ (x != 0) > weights @ (x != 0) / 2
        if is_doubtful.any():
            report(
                "flat link",
                f"Most rows of {listing(np.array(rows.location.names)[is_doubtful])} point nearly opposite to the "
                "intercept, where 2 atan is flat, so tests of the coefficients and the posterior mislead. Centre the "
                "covariates. For levels that are so far apart, use the linear link of "
                'Family(VonMises, mu="identity", kappa="log").',
            )

    def _guessed(self, covariates: Covariates, y: np.ndarray) -> Guess:
        """Try intercepts around the circle. For each, tan(half the angle from it) is linear in the other terms."""
        few, y = thinned(covariates, y, 2000)
        found = []
        for intercept in _TRIED if self._is_intercept.any() else [0.0]:
            half = (y - few.offset - intercept) / 2
            # These weights undo the stretch of the tangent.
            design = np.cos(half)[:, None] ** 2 * few.x * (1 - self._is_intercept)
            slopes = solve_roughly(design, np.cos(half) * np.sin(half))
            beta = np.where(self._is_intercept, intercept, slopes)
            found.append((np.cos(y - self.linear({"beta": beta}, few)).mean(), beta))
        length, beta = max(found, key=lambda each: each[0])
        # The estimate will lie near its start, which should be in the same turn as the data.
        turned = beta @ self._is_intercept + np.angle(np.exp(1j * (y - self.linear({"beta": beta}, few))).sum())
        beta = np.where(self._is_intercept, within_half_a_turn(turned, np.pi * (y.max() > np.pi)), beta)
        kappa = max(length, 0.05) * (2 - length**2) / max(1 - length**2, 1e-9)
        return Guess(beta, 1.0, 0.0, 0.0, [Level(kappa, kappa)])

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        """The intercept's prior holds it within one turn. The slopes' are not widened for it, as it is outside atan."""
        x, start = rows.repeated()[0].x, self.variables(self.start)["beta"]
        sds = np.where(self._is_intercept, np.pi / 2, 1 / np.where(x.std(axis=0) > 0, x.std(axis=0), 1))
        return super()._default_priors(rows) | {"beta": partial(pm.Normal, mu=self._is_intercept * start, sigma=sds)}


FAMILY = Family.built_in(VonMises, {"mu": "identity", "kappa": "log"}, general=VonMisesFamily)
