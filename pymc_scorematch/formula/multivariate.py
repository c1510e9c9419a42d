"""The families for several responses. `beta` has one row for each response."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.count_graph import CountGraph, CountNode
from pymc_scorematch.densities.custom import Density
from pymc_scorematch.densities.gaussian import TruncatedMvNormal
from pymc_scorematch.formula.family import (
    BaseFamily,
    SizeBias,
    bounds_present,
    count_scales,
    least_squares,
    log_count,
)
from pymc_scorematch.formula.pairs import GraphFamily, for_response, pair_positions, refuse_dispersion
from pymc_scorematch.formula.priors import Prior, coefficient_prior, create_variables
from pymc_scorematch.formula.rows import Covariates, Rows
from pymc_scorematch.matrices import Spectrum
from pymc_scorematch.problems.designs import Predictor
from pymc_scorematch.problems.kernels import Recipe
from pymc_scorematch.problems.linear import Node
from pymc_scorematch.supports import Reals


def _scales(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    return count_scales(rows.covariates, *least_squares(rows.covariates, log_count, rows.y)[1:])


class CountGraphFamily(GraphFamily):
    """Counts with a linear log lambda and a nu each, and an interaction for each pair."""

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        if (rows.covariates.lower != 0).any() or bounds_present(rows.covariates)[1]:
            raise ValueError(
                'The family "count_graph" has no bounds. For bounded counts write the density with Density.'
            )
        super().__init__(rows, size_bias, {"beta": ("response", "coef"), "nu": ("response",)}, {}, rows.covariates.x)
        beta = least_squares(rows.covariates, log_count, rows.y)[0]
        start = [beta, np.ones(len(beta)), np.zeros(self.layout.shape("interaction"))]
        self._set_box(self.layout.labels(self.free), start, positive=slice(beta.size, beta.size + len(beta)))

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        return CountGraph(self.linear(variables, covariates), variables["nu"], self._interaction(variables, covariates))

    def _pair_spread(self, rows: Rows) -> np.ndarray:
        return np.full(len(self.layout.coords["pair"]), _scales(rows)[0].max())

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        spread, level = _scales(rows)
        # An interaction shifts log lambda by about half of itself, which the intercept must be free to undo.
        beta = coefficient_prior(rows.covariates.x, spread[:, None], level[:, None] + 1)
        return {"beta": beta, "nu": partial(pm.HalfNormal, sigma=spread), "interaction": self._interaction_prior(rows)}

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        size, width = self.layout.shape("beta")
        recipe, roots, ones, nodes = Recipe(CountNode, 3, (True, False)), np.sqrt(y), np.ones((len(y), 1)), []
        for j in range(size):
            predictors = [
                Predictor(covariates.x, j * width + np.arange(width), for_response(covariates.offset, j)),
                Predictor(ones, np.array([size * width + j])),
                self._neighbours(roots, covariates, j),
            ]
            nodes.append(Node(recipe, y[:, j], np.zeros(1), np.full(1, np.inf), predictors))
        return nodes


def _gaussian_node(slope: TensorVariable, precision: TensorVariable) -> Density:
    """Return one response of a Gaussian given the others, in its natural parameters."""
    return Density(lambda y: slope * y - precision * pt.sqr(y) / 2, support=Reals())


def _spreads(covariance: Any) -> dict[str, Any]:
    sigma = (pt.diag(covariance) if isinstance(covariance, Variable) else np.diag(covariance)) ** 0.5
    return {"sigma": sigma, "corr": covariance / (sigma[:, None] * sigma)}


class MvNormalFamily(BaseFamily):
    """A truncated Gaussian with a linear mean for each response.

    The fast fit works in tau beta and the distinct entries of tau, in which the loss is quadratic.
    """

    discrete = False

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        refuse_dispersion(rows)
        names, square = rows.responses, ("response", "other_response")
        dims = {"beta": ("response", "coef"), "tau": square, "sigma": ("response",), "corr": square}
        super().__init__(rows, size_bias, dims, dict.fromkeys(square, names))
        self.free, self._positions = ["beta", "tau"], pair_positions(len(names), diagonal=True)
        beta, _, residuals = least_squares(rows.covariates, np.asarray, rows.y)
        self._sd = np.where(residuals.std(axis=0) > 0, residuals.std(axis=0), 1.0)
        upper = np.triu_indices(len(names))
        labels = [
            *self.layout.labels(["beta"]),
            *(f"tau[{names[j]}, {names[k]}]" for j, k in zip(*upper, strict=True)),
        ]
        self._set_box(labels, [beta / self._sd[:, None] ** 2, np.diag(self._sd**-2.0)[upper]], positive=slice(0))
        self._recipe = Recipe(_gaussian_node, 2, bounds_present(rows.covariates))

    def _tau(self, theta: np.ndarray) -> np.ndarray:
        return theta[np.prod(self.layout.shape("beta")) + self._positions]

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        tau, (size, width) = self._tau(theta), self.layout.shape("beta")
        covariance = np.linalg.inv(tau)
        return {
            "beta": covariance @ theta[: size * width].reshape(size, width),
            "tau": tau,
            **_spreads(covariance),
        }

    def objection(self, theta: np.ndarray) -> str | None:
        if Spectrum(self._tau(theta)).definite:
            return None
        return (
            "No finite estimate was found for tau: the precision matrix at the loss's minimum is not positive "
            "definite. The responses fall off too slowly for a truncated Gaussian, or the rows are too few. Try "
            'loss="efficient".'
        )

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        return TruncatedMvNormal(self.linear(variables, covariates), variables["tau"], lower, upper)

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        def cholesky(name: str, dims: Any) -> TensorVariable:
            return pm.LKJCholeskyCov(
                name, n=len(self._sd), eta=1, sd_dist=pm.HalfNormal.dist(5 * self._sd), compute_corr=False
            )

        shifted = rows.y - rows.covariates.offset
        beta = coefficient_prior(
            rows.covariates.x, 5 * shifted.std(axis=0)[:, None], 0.0, shifted.mean(axis=0)[:, None]
        )
        return {"beta": beta, "chol": cholesky}

    def create_variables(self, rows: Rows, priors: Mapping[str, Any]) -> dict[str, TensorVariable]:
        variables = create_variables(self._default_priors(rows), priors, {**self.layout.dims, "chol": ()})
        factor = pm.math.expand_packed_triangular(len(self._sd), variables["chol"])
        inverse = pt.linalg.solve_triangular(factor, np.eye(len(self._sd)), lower=True)
        derived = {"tau": inverse.T @ inverse, **_spreads(factor @ factor.T)}
        return variables | {
            name: pm.Deterministic(name, value, dims=self.layout.dims[name]) for name, value in derived.items()
        }

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        size, width = self.layout.shape("beta")
        ones, nodes = np.ones((len(y), 1)), []
        for j in range(size):
            tau_row = size * width + self._positions[j]
            design = np.hstack([covariates.x, covariates.offset - y * (np.arange(size) != j)])
            predictors = [
                Predictor(design, np.concatenate([j * width + np.arange(width), tau_row])),
                Predictor(ones, tau_row[[j]]),
            ]
            nodes.append(
                Node(
                    self._recipe,
                    y[:, j],
                    for_response(covariates.lower, j),
                    for_response(covariates.upper, j),
                    predictors,
                )
            )
        return nodes
