"""The family "count_graph": several counts that depend on each other."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import cmp_log_ratio
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.linear import Node
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import ImproperDensityError, UnidentifiedError, listing, report
from pymc_scorematch.families.cmp import CMP, rate_guess
from pymc_scorematch.laws.joint import MarkovLaw
from pymc_scorematch.numerics.factorials import log_factorial_ratio
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.numerics.matrices import Spectrum, block
from pymc_scorematch.predictors.base import SizeBias, bounds_present
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.pairs import GraphFamily, as_coupling, for_response, pull
from pymc_scorematch.predictors.priors import Prior, coefficient_prior
from pymc_scorematch.supports.box import Integers

_ROOT_LEVEL = 0.01


class CountGraph(BaseDensity):
    r"""CMP counts joined by pairwise interactions between their square roots.

    .. math::
        \log p(y) = \sum_j (y_j \log\lambda_j - \nu_j \log y_j! + r_j \sqrt{y_j})
        + \sum_{j<k} \theta_{jk} \sqrt{y_j y_k}

    Parameters
    ----------
    log_lam, nu : tensor or array, shape (), (d,) or (n, d)
        As in `CMP`, for each response.
    interaction : tensor or array, shape (d, d) or (n, d, d)
        Only the entries above the diagonal are read. A zero makes two counts independent given the rest.
    root : tensor or array, shape (), (d,) or (n, d)
        The coefficient r. Without it, the interactions stand in for it wherever a count does not follow a CMP, and
        so join counts that are independent. With it, the default loss is ``"efficient"``.
    """

    signature: ClassVar = {"log_lam": 0, "nu": 0, "interaction": 1}
    is_regular = True
    multivariate = True
    edge_advice = CMP.edge_advice

    def __init__(self, log_lam: Any, nu: Any, interaction: Any, root: Any = 0) -> None:
        params = [as_tensor(log_lam, "log_lam"), as_tensor(nu, "nu"), as_coupling(interaction)]
        # A root of 0 is no parameter, as in the densities that stored models hold.
        if not (np.isscalar(root) and root == 0):
            params.append(as_tensor(root, "root"))
            object.__setattr__(self, "signature", {**self.signature, "root": 0})
            object.__setattr__(self, "default_loss", "efficient")
        super().__init__(params, Integers())

    def _node(self, y: TensorVariable, share: float) -> "CountNode":
        log_lam, nu, coupling, *root = self.params
        return CountNode(log_lam, nu, sum(root, share * pull(pt.sqrt(y), coupling)))

    def logp(self, y: TensorVariable) -> TensorVariable:
        # Each pair appears in the fields of both of its members.
        return self._node(y, 0.5).logp(y).sum(axis=1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        return self._node(y, 1).log_ratio(y, step, inside)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> MarkovLaw:
        log_lam, nu, coupling, *roots = self._values()
        log_lam, nu, root = (np.broadcast_to(value, shape) for value in (log_lam, nu, sum(roots)))
        if not (np.isfinite(log_lam + root).all() and np.isfinite(coupling).all() and (nu >= 0).all()):
            raise ImproperDensityError("CountGraph is no distribution here: it needs finite parameters and nu >= 0.")

        def change(y: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
            own = (values - y[:, j]) * log_lam[:, j] - nu[:, j] * log_factorial_ratio(values, y[:, j])
            field = np.sqrt(y) @ coupling[j] if coupling.ndim == 2 else (np.sqrt(y) * coupling[:, j]).sum(axis=1)
            return own + (field + root[:, j]) * (np.sqrt(values) - np.sqrt(y[:, j]))

        return MarkovLaw(change, lower, upper, discrete=True)


class CountNode(BaseDensity):
    """One count of a `CountGraph` given the others, which act on its square root through `field`."""

    signature: ClassVar = {"log_lam": 0, "nu": 0, "field": 0}
    is_regular = True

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
    """Counts with a linear log lambda and a nu each, perhaps a linear root, and an interaction for each pair."""

    edge_advice = CMP.edge_advice
    with_formulas = ("root",)

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        if (rows.covariates.lower != 0).any() or bounds_present(rows.covariates)[1]:
            raise ValueError(
                'The family "count_graph" has no bounds. For bounded counts write the density with Density.'
            )
        dims: dict[str, tuple[str, ...]] = {"beta": ("response", "coef"), "nu": ("response",)}
        coords = {}
        if "beta_root" in rows.others:
            dims["beta_root"] = ("response", "root_coef")
            coords["root_coef"] = rows.others["beta_root"].names
        super().__init__(rows, size_bias, dims, coords, rows.covariates.x)
        beta, self._spread, self._level = rate_guess(rows.covariates, rows.y)
        start = [beta, np.ones(len(beta)), *(np.zeros(self.layout.shape(name)) for name in self.free[2:])]
        self._set_box(self.layout.labels(self.free), start, positive=slice(beta.size, beta.size + len(beta)))

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        binary = np.array(rows.responses)[rows.y.max(axis=0) == 1]
        if len(binary) and not use_prior:
            raise UnidentifiedError(
                f"No finite estimate exists for the nu of {listing(binary)}, whose counts are only 0 and 1. Binary or "
                'ordinal items take the family "ordinal_graph".'
            )

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        root = covariates.others["beta_root"] @ variables["beta_root"].T if "beta_root" in self.free else 0
        interaction = self._interaction(variables, covariates)
        return CountGraph(self.linear(variables, covariates), variables["nu"], interaction, root)

    def _pair_spread(self, rows: Rows) -> np.ndarray:
        return np.full(len(self.layout.coords["pair"]), self._spread.max())

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        spread = self._spread
        # An interaction shifts log lambda by about half of itself, which the intercept must be free to undo.
        beta = coefficient_prior(rows.covariates.x, spread[:, None], self._level[:, None] + 1)
        priors: dict[str, Prior] = {"beta": beta, "nu": partial(pm.HalfNormal, sigma=spread)}
        if "beta_root" in self.free:
            # A root r shifts log lambda by about r / (2 sqrt(y)), and must be free to undo the other counts' pull.
            roots = np.sqrt(1 + np.average(rows.y, axis=0, weights=rows.weights))
            size = np.hypot(2 * spread * roots, spread.max() * np.linalg.norm(roots))
            priors["beta_root"] = coefficient_prior(rows.covariates.others["beta_root"], size[:, None], 0.0)
        return priors | {"interaction": self._interaction_prior(rows)}

    def check_estimate(self, problem: Problem, theta: np.ndarray, units: Units) -> None:
        """Test for a root term that the model lacks, by each count's gradient in it less what theta explains."""
        if "beta_root" in self.free or self.size_bias is not None or not problem.terms[0].loss.is_separable:
            return
        weights = problem.terms[0].frequencies
        slopes = np.zeros(problem.terms[0].y.shape)
        mixed = np.zeros((len(theta), slopes.shape[1]))
        for rows, nodes in problem.row_expansions(0, theta):
            # A root adds to the field, which is a node's last predictor.
            for j, (predictors, first, second) in enumerate(nodes):
                slopes[rows, j] = first[:, -1]
                for predictor, curvature in zip(predictors, second[:, -1].T, strict=True):
                    mixed[predictor.index, j] += predictor.pull(weights[rows] * curvature)
        free = np.flatnonzero(~problem.space.at_bound(theta))
        explained = Spectrum(block(problem.expand(0, theta).hessian, free)).solve(mixed[free])
        for rows, gradients in problem.row_gradients(0, theta):
            slopes[rows] -= gradients[:, free] @ explained
        totals = units.totals(problem, [slopes])
        statistics = (weights @ slopes) ** 2 / np.maximum((totals**2).sum(axis=0), 1e-300)
        p_values = special.chdtrc(1, statistics)
        p_value = min(special.chdtrc(len(statistics), statistics.sum()), len(statistics) * p_values.min())
        if p_value > _ROOT_LEVEL:
            return
        names = np.array(self.layout.coords["response"])[p_values <= max(0.05, p_values.min())]
        report(
            "no root",
            f"The counts {listing(names)} do not follow a CMP given the others, as happens with overdispersion or "
            f"extra zeros (score test, p = {p_value:.1g}). The interactions make up for those margins, and so join "
            'counts that are independent. Pass formulas={"root": "~ 1"}, or for items on a fixed scale use '
            '"ordinal_graph".',
        )

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        size, width = self.layout.shape("beta")
        recipe = Recipe(CountNode, 3, (True, False))
        roots = np.sqrt(y)
        ones = np.ones((len(y), 1))
        nodes = []
        for j in range(size):
            field = self._neighbours(roots, covariates, j)
            if "beta_root" in self.free:
                z = covariates.others["beta_root"]
                index = size * (width + 1) + j * z.shape[1] + np.arange(z.shape[1])
                field = Predictor(np.hstack([z, field.design]), np.concatenate([index, field.index]))
            predictors = [
                Predictor(covariates.x, j * width + np.arange(width), for_response(covariates.offset, j)),
                Predictor(ones, np.array([size * width + j])),
                field,
            ]
            nodes.append(Node(recipe, y[:, j], np.zeros(1), np.full(1, np.inf), predictors))
        return nodes


FAMILY = Family.built_in(several=CountGraphFamily)
