"""The family of a regression with `field=`: any other, whose rows are joined to their neighbours."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.fields import Field, is_count
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.graphs import Graph
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.priors import Prior


class FieldFamily(BaseFamily):
    """It adds `coupling` to the variables of a family, and for counts `root`. Its fits go through the PyMC model."""

    has_nodes = False
    coordinates = None

    def __init__(self, family: BaseFamily, rows: Rows, graph: sparse.csr_array) -> None:
        self._family, self._graph, self._y = family, Graph(graph, None), rows.y
        self.discrete, self.is_regular = family.discrete, family.is_regular
        self.is_angle_valued = family.is_angle_valued
        support = family.density(rows.covariates.take(slice(1)), family.variables(family.start)).support
        self._own = ["root"] * is_count(support) + ["coupling"]
        self._is_centred = support.has_mean and rows.y.ndim == 1
        if taken := set(self._own) & set(family.layout.dims):
            raise ValueError(f"A field needs the name {taken.pop()!r} for itself. Rename that parameter of the family.")
        super().__init__(rows, None, family.layout.dims | dict.fromkeys(self._own, ()), family.layout.coords)
        self._set_box([family.reported(family.start), np.zeros(len(self._own))])

    def describe(self) -> str:
        """Say what the coefficients mean."""
        statistic = np.sqrt(self._y) if "root" in self._own else self._y
        centre = f", and the intercept holds where those are at c = {statistic.mean():.4g}" * self._is_centred
        return (
            f"{self._graph.matrix.nnz // 2} pairs of neighbours. Coefficients are effects given the neighbours{centre}"
        )

    def check_link(self, rows: Rows, variables: Mapping[str, Any]) -> None:
        self._family.check_link(rows, variables)

    @property
    def guess(self) -> dict[str, np.ndarray]:
        return self._family.guess

    @property
    def parameters(self) -> Mapping[str, Any]:
        return self._family.parameters

    def linear(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        return self._family.linear(variables, covariates)

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        self._family.check_estimable(rows, use_prior)

    def explain_failure(self, rows: Rows) -> None:
        self._family.explain_failure(rows)

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        if len(covariates.x) != len(self._y):
            raise ValueError('The sites of a field of several columns have no means. Predict kind="draws".')
        base = self._family.density(covariates, variables)
        field = Field(base, self._graph, variables["coupling"], root=variables.get("root", 0))
        return field.at_sites(as_tensor(self._y, "y"))

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        statistic = np.sqrt(rows.y) if "root" in self._own else rows.y
        # One sd of both statistics then moves the log density by about 2.5.
        spread = 2.5 / (statistic.var(axis=0).sum() or 1) / self._graph.matrix.data.mean()
        sds = {"root": 5 * np.sqrt(1 + abs(rows.y.mean())), "coupling": spread}
        return self._family._default_priors(rows) | {name: partial(pm.Normal, sigma=sds[name]) for name in self._own}
