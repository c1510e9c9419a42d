"""The families for one response: a linear predictor, and a dispersion that is constant or log-linear."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.cmp import CMP
from pymc_scorematch.densities.gaussian import TruncatedNormal
from pymc_scorematch.fitting.kernels import Recipe
from pymc_scorematch.fitting.linear_problem import Node, Predictor
from pymc_scorematch.formula.family import (
    Family,
    SizeBias,
    bounds_present,
    count_scales,
    least_squares,
    log_count,
)
from pymc_scorematch.formula.priors import Prior, coefficient_prior
from pymc_scorematch.formula.rows import Covariates, Rows


@dataclass(frozen=True)
class _LogLink:
    """Makes a density from its location and the log of its dispersion."""

    kind: type[CMP] | type[TruncatedNormal]

    def __call__(self, location: Any, log_dispersion: Any) -> BaseDensity:
        return self.kind(location, pt.exp(log_dispersion))


class _Univariate(Family):
    kind: ClassVar[type[CMP] | type[TruncatedNormal]]
    dispersion: ClassVar[str]

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        beta, level = self._rough_fit(rows)
        z = rows.covariates.others.get("dispersion")
        if z is None:
            super().__init__(rows, size_bias, {"beta": ("coef",), self.dispersion: ()}, {})
            self._set_box(self.layout.labels(self.free), [beta, np.array(level)], positive=slice(-1, None))
        else:
            dims: dict[str, tuple[str, ...]] = {"beta": ("coef",), "gamma": ("dispersion_coef",)}
            super().__init__(rows, size_bias, dims, {"dispersion_coef": rows.others["dispersion"].names})
            gamma = np.linalg.lstsq(z[:5000], np.full(len(z[:5000]), np.log(level)), rcond=None)[0]
            self._set_box(self.layout.labels(self.free), [beta, gamma], positive=slice(0))
        self._recipe = Recipe(
            self.kind if z is None else _LogLink(self.kind), 2, bounds_present(rows.covariates), size_bias
        )

    @abstractmethod
    def _rough_fit(self, rows: Rows) -> tuple[np.ndarray, float]:
        """Return coefficients and a dispersion to start from."""

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        z = covariates.others.get("dispersion")
        dispersion = variables[self.dispersion] if z is None else np.exp(z @ variables["gamma"])
        return self.kind(self.linear(variables, covariates), dispersion, lower, upper)

    def _dispersion_prior(self, rows: Rows, scale: float, log_centre: float) -> dict[str, Prior]:
        if "dispersion" not in rows.others:
            return {self.dispersion: partial(pm.HalfNormal, sigma=scale)}
        return {"gamma": coefficient_prior(rows.covariates.others["dispersion"], 1.5, 0.0, log_centre)}

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        index, width = np.arange(len(self.start)), covariates.x.shape[1]
        z = covariates.others.get("dispersion", np.ones((len(y), 1)))
        predictors = [Predictor(covariates.x, index[:width], covariates.offset), Predictor(z, index[width:])]
        return [Node(self._recipe, y, covariates.lower, covariates.upper, predictors)]


class CMPFamily(_Univariate):
    """CMP counts with a linear log lambda."""

    discrete, kind, dispersion = True, CMP, "nu"

    def _rough_fit(self, rows: Rows) -> tuple[np.ndarray, float]:
        return least_squares(rows.covariates, log_count, rows.y)[0], 1.0

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        spread, level = count_scales(rows)
        return {
            "beta": coefficient_prior(rows.covariates.x, spread, level),
            **self._dispersion_prior(rows, float(spread), 0.0),
        }


class NormalFamily(_Univariate):
    """A truncated Gaussian with a linear mean before truncation."""

    discrete, kind, dispersion = False, TruncatedNormal, "sigma"

    def _rough_fit(self, rows: Rows) -> tuple[np.ndarray, float]:
        beta, _, residuals = least_squares(rows.covariates, np.asarray, rows.y)
        return beta, float(residuals.std()) or 1.0

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        shifted, sd = rows.y - rows.covariates.offset, self._rough_fit(rows)[1]
        beta = coefficient_prior(rows.covariates.x, 5 * (shifted.std() or 1.0), 0.0, shifted.mean())
        return {"beta": beta, **self._dispersion_prior(rows, 5 * sd, np.log(sd))}
