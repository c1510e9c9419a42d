"""A family on a support that is no box, or a user's one of several responses. Its fits go through the PyMC model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.predictors.base import SizeBias
from pymc_scorematch.predictors.declaration import LINKS, Family, Guess
from pymc_scorematch.predictors.priors import Prior, coefficient_prior
from pymc_scorematch.predictors.univariate import SlotFamily
from pymc_scorematch.supports.box import Box


class General(SlotFamily):
    """A `Family` whose first parameter has a linear predictor for each response. Any other has one value a row."""

    is_regular = False
    has_nodes = False
    # Whether the density of several responses has its own `mean`.
    has_exact_means = False

    def __init__(self, family: Family, rows: Rows, size_bias: SizeBias | None) -> None:
        super().__init__(family, rows, size_bias, self._axes(rows))
        self._y = rows.y
        self.enumerable = self.has_exact_means and size_bias is None
        self.is_angle_valued = not family.support.has_mean
        self._guess = self._guessed(*rows.repeated())
        if self._guess is None:
            self._start_at(np.zeros(self.layout.shape("beta")), [LINKS[s.link].neutral for s in self.slots[1:]], rows)
        else:
            self._start_at(self._guess.beta, [level.value for level in self._guess.others], rows)

    def _axes(self, rows: Rows) -> dict[str, list[str]]:
        """Return the dimension of `beta` before that of its coefficients, if it has one, with its labels."""
        return {"response": rows.responses} if rows.y.ndim == 2 else {}

    def _guessed(self, covariates: Covariates, y: np.ndarray) -> Guess | None:
        """Return a start and the priors' scales, if the family knows what its parameters mean."""
        return None

    @property
    def guess(self) -> dict[str, np.ndarray]:
        return {} if self._guess is None else super().guess

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        first, *others = self.slots
        values = [first.parameter(self.linear(variables, covariates))]
        values += [slot.value(variables, covariates) for slot in others]
        tensors = [pt.atleast_1d(as_tensor(value, "a parameter")) for value in values]
        dimension = self._y.shape[1] if self._y.ndim == 2 else None
        density = self.declared.density_of(self._token, tensors, dimension).bind(dimension)
        return density.between(lower, upper) if isinstance(density.support, Box) else density.near(self._y)

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        covariates, y = rows.repeated()
        if self._guess is not None:
            return self._guessed_priors(covariates, self._guess)
        # A parameter may be a location, or like a concentration grow as the inverse of the responses' variance.
        size = max(np.sqrt(np.mean(y**2, axis=0)).max(), 1.0)
        variance = y.var(axis=0).min() or 1.0
        spreads = {"identity": 5 * size * max(1, 1 / variance), "log": 5 + abs(np.log(variance)), "logit": 2.5}
        singles = {
            "identity": partial(pm.Normal, sigma=spreads["identity"]),
            "log": partial(pm.HalfCauchy, beta=max(np.sqrt(variance), 1.0)),
            "logit": partial(pm.Uniform, lower=0, upper=1),
        }
        designs = {"beta": covariates.x, **covariates.others}
        return {
            name: coefficient_prior(designs[name], spreads[link], 0.0) if self.layout.dims[name] else singles[link]
            for name, (_, link) in zip(self.free, self.declared.links, strict=True)
        }

    def _guessed_priors(self, covariates: Covariates, guess: Guess) -> dict[str, Prior]:
        """Each further parameter of a built-in family is a concentration."""
        priors = {"beta": coefficient_prior(covariates.x, guess.scale, guess.level, guess.centre)}
        for slot, (value, scale) in zip(self.slots[1:], guess.others, strict=True):
            by_formula = slot.dim and coefficient_prior(slot.design(covariates), 1.5, 1.0, np.log(value))
            priors[slot.variable] = by_formula or partial(pm.HalfCauchy, beta=2 * scale)
        return priors
