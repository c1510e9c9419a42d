"""A user's family of several responses, or on a support that is no box. Its fits go through the PyMC model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.sources import Node
from pymc_scorematch.predictors.base import BaseFamily, SizeBias
from pymc_scorematch.predictors.declaration import LINKS, Family
from pymc_scorematch.predictors.priors import Prior, coefficient_prior
from pymc_scorematch.supports.box import Box


class General(BaseFamily):
    """A `Family` whose first parameter has a linear predictor for each response. Any other has one value a row."""

    is_regular = False
    has_nodes = False

    def __init__(self, family: Family, rows: Rows, size_bias: SizeBias | None) -> None:
        self._family, self._y = family, rows.y
        self.discrete = family.discrete
        dims = {"beta": ("response", "coef")[-rows.y.ndim :]}
        coords = {"response": rows.responses} if rows.y.ndim == 2 else {}
        for name in family.names[1:]:
            key = f"beta_{name}"
            if key in rows.others:
                dims[key] = (f"{name}_coef",)
                coords[f"{name}_coef"] = rows.others[key].names
            else:
                dims[name] = ()
        if len(dims) < len(family.links):
            raise ValueError(f"The regression needs the name 'beta' for itself. Rename that parameter of {family!r}.")
        super().__init__(rows, size_bias, dims, coords)
        starts = [
            np.zeros(self.layout.shape(name)) if dims[name] else np.array(LINKS[link].neutral)
            for name, (_, link) in zip(dims, family.links, strict=True)
        ]
        self._set_box(self.layout.labels(self.free), starts)

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        (_, first), *others = self._family.links
        values = [LINKS[first].inverse(self.linear(variables, covariates))]
        for name, link in others:
            key = f"beta_{name}"
            has_formula = key in covariates.others
            values.append(
                LINKS[link].inverse(covariates.others[key] @ variables[key]) if has_formula else variables[name]
            )
        density = self._family.density([pt.atleast_1d(as_tensor(value, "a parameter")) for value in values])
        density = density.bind(self._y.shape[1] if self._y.ndim == 2 else None)
        return density.between(lower, upper) if isinstance(density.support, Box) else density.near(self._y)

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        # A parameter may be a location, or like a concentration grow as the inverse of the responses' variance.
        size = max(np.sqrt(np.mean(rows.y**2, axis=0)).max(), 1.0)
        variance = rows.y.var(axis=0).min() or 1.0
        spreads = {"identity": 5 * size * max(1, 1 / variance), "log": 5 + abs(np.log(variance)), "logit": 2.5}
        singles = {
            "identity": partial(pm.Normal, sigma=spreads["identity"]),
            "log": partial(pm.HalfCauchy, beta=max(np.sqrt(variance), 1.0)),
            "logit": partial(pm.Uniform, lower=0, upper=1),
        }
        designs = {"beta": rows.covariates.x, **rows.covariates.others}
        return {
            name: coefficient_prior(designs[name], spreads[link], 0.0) if self.layout.dims[name] else singles[link]
            for name, (_, link) in zip(self.free, self._family.links, strict=True)
        }

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        raise NotImplementedError("This family has no linear predictor for each response given the others.")
