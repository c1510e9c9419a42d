"""The family "count_graph": several counts that depend on each other."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import cmp_log_ratio
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.linear import Node
from pymc_scorematch.errors import ImproperDensityError
from pymc_scorematch.families.cmp import CMP, rate_guess
from pymc_scorematch.laws.joint import MarkovLaw
from pymc_scorematch.numerics.factorials import log_factorial_ratio
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.predictors.base import SizeBias, bounds_present
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.pairs import GraphFamily, as_coupling, for_response, pull
from pymc_scorematch.predictors.priors import Prior, coefficient_prior
from pymc_scorematch.supports.box import Integers


class CountGraph(BaseDensity):
    r"""CMP counts joined by pairwise interactions between their square roots.

    .. math::
        \log p(y) = \sum_j (y_j \log\lambda_j - \nu_j \log y_j!) + \sum_{j<k} \theta_{jk} \sqrt{y_j y_k}

    Parameters
    ----------
    log_lam, nu : tensor or array, shape (), (d,) or (n, d)
        As in `CMP`, for each response.
    interaction : tensor or array, shape (d, d) or (n, d, d)
        Only the entries above the diagonal are read. A zero makes two counts independent given the rest.
    """

    signature: ClassVar = {"log_lam": 0, "nu": 0, "interaction": 1}
    multivariate = True
    edge_advice = CMP.edge_advice

    def __init__(self, log_lam: Any, nu: Any, interaction: Any) -> None:
        super().__init__([as_tensor(log_lam, "log_lam"), as_tensor(nu, "nu"), as_coupling(interaction)], Integers())

    def logp(self, y: TensorVariable) -> TensorVariable:
        log_lam, nu, coupling = self.params
        # Each pair appears in the fields of both of its members.
        return CountNode(log_lam, nu, pull(pt.sqrt(y), coupling) / 2).logp(y).sum(axis=1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        log_lam, nu, coupling = self.params
        return CountNode(log_lam, nu, pull(pt.sqrt(y), coupling)).log_ratio(y, step, inside)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> MarkovLaw:
        *by_row, coupling = self._values()
        log_lam, nu = (np.broadcast_to(value, shape) for value in by_row)
        if not (np.isfinite(log_lam).all() and np.isfinite(coupling).all() and (nu >= 0).all()):
            raise ImproperDensityError("CountGraph is no distribution here: it needs finite parameters and nu >= 0.")

        def change(y: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
            own = (values - y[:, j]) * log_lam[:, j] - nu[:, j] * log_factorial_ratio(values, y[:, j])
            field = np.sqrt(y) @ coupling[j] if coupling.ndim == 2 else (np.sqrt(y) * coupling[:, j]).sum(axis=1)
            return own + field * (np.sqrt(values) - np.sqrt(y[:, j]))

        return MarkovLaw(change, lower, upper, discrete=True)


class CountNode(BaseDensity):
    """One count of a `CountGraph` given the others, which act on its square root through `field`."""

    signature: ClassVar = {"log_lam": 0, "nu": 0, "field": 0}

    def __init__(self, log_lam: TensorVariable, nu: TensorVariable, field: TensorVariable) -> None:
        super().__init__([log_lam, nu, field], Integers())

    def logp(self, y: TensorVariable) -> TensorVariable:
        log_lam, nu, field = self.params
        return CMP(log_lam, nu).logp(y) + field * pt.sqrt(y)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        log_lam, nu, field = self.params
        root_change = step / pt.maximum(pt.sqrt(pt.maximum(y + step, 0)) + pt.sqrt(y), 1)
        return cmp_log_ratio(log_lam, nu, y, step) + field * root_change


class CountGraphFamily(GraphFamily):
    """Counts with a linear log lambda and a nu each, and an interaction for each pair."""

    edge_advice = CMP.edge_advice

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        if (rows.covariates.lower != 0).any() or bounds_present(rows.covariates)[1]:
            raise ValueError(
                'The family "count_graph" has no bounds. For bounded counts write the density with Density.'
            )
        super().__init__(rows, size_bias, {"beta": ("response", "coef"), "nu": ("response",)}, {}, rows.covariates.x)
        beta, self._spread, self._level = rate_guess(rows.covariates, rows.y)
        start = [beta, np.ones(len(beta)), np.zeros(self.layout.shape("interaction"))]
        self._set_box(self.layout.labels(self.free), start, positive=slice(beta.size, beta.size + len(beta)))

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        return CountGraph(self.linear(variables, covariates), variables["nu"], self._interaction(variables, covariates))

    def _pair_spread(self, rows: Rows) -> np.ndarray:
        return np.full(len(self.layout.coords["pair"]), self._spread.max())

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        spread = self._spread
        # An interaction shifts log lambda by about half of itself, which the intercept must be free to undo.
        beta = coefficient_prior(rows.covariates.x, spread[:, None], self._level[:, None] + 1)
        return {"beta": beta, "nu": partial(pm.HalfNormal, sigma=spread), "interaction": self._interaction_prior(rows)}

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        size, width = self.layout.shape("beta")
        recipe = Recipe(CountNode, 3, (True, False))
        roots = np.sqrt(y)
        ones = np.ones((len(y), 1))
        nodes = []
        for j in range(size):
            predictors = [
                Predictor(covariates.x, j * width + np.arange(width), for_response(covariates.offset, j)),
                Predictor(ones, np.array([size * width + j])),
                self._neighbours(roots, covariates, j),
            ]
            nodes.append(Node(recipe, y[:, j], np.zeros(1), np.full(1, np.inf), predictors))
        return nodes


FAMILY = Family.built_in(several=CountGraphFamily)
