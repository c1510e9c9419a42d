"""The family "count_graph": several counts that depend on each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.networks import NodeGraph
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import ImproperDensityError, UnidentifiedError, listing, report
from pymc_scorematch.families import cmp
from pymc_scorematch.laws.base import Law
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.numerics.matrices import Spectrum, block
from pymc_scorematch.predictors.base import SizeBias, bounds_present
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.networks import NodeFamily
from pymc_scorematch.predictors.priors import Prior, coefficient_prior

# The levels of the score test for a root in any count, and of those that then name the counts.
_ROOT_LEVEL, _NAMING_LEVEL = 0.01, 0.05


class CountGraph(NodeGraph):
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
        The coefficient r. Without it, counts that are independent but not CMP can show spurious interactions.
        With it, the default loss is ``"efficient"``.

    References
    ----------
    Inouye, Ravikumar and Dhillon (2016), "Square Root Graphical Models: Multivariate Generalizations of Univariate
    Exponential Families that Permit Positive Dependencies", ICML.

    Examples
    --------
    Two independent Poisson counts have no interaction:

    >>> counts = np.random.default_rng(1).poisson(3, size=(5000, 2))
    >>> with pm.Model():
    ...     pair = pms.CountGraph(pm.Flat("log_lam", shape=2), 1, pm.Flat("theta") * np.ones((2, 2)))
    ...     term = pms.score_matching("y", pair, observed=counts)
    ...     print(pms.fit_map().summary().loc["theta", "p_value"] > 0.05)
    True
    """

    node = cmp.CMP
    statistic = staticmethod(pt.sqrt)
    is_regular = True

    def __init__(self, log_lam: Any, nu: Any, interaction: Any, root: Any = 0) -> None:
        super().__init__(log_lam, nu, interaction=interaction)
        # A root of 0 is no parameter, as in the densities that stored models hold.
        if not (np.isscalar(root) and root == 0):
            params = (*self.params, as_tensor(root, "root"))
            vars(self).update(params=params, signature={**self.signature, "root": 0}, default_loss="efficient")

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> Law:
        values = self._values()
        if not (all(np.isfinite(each).all() for each in values) and (values[1] >= 0).all()):
            raise ImproperDensityError("CountGraph is no distribution here: it needs finite parameters and nu >= 0.")
        return super()._law(shape, lower, upper)


class CountGraphFamily(NodeFamily):
    """Counts with a linear log lambda and a nu each, perhaps a linear root, and an interaction for each pair."""

    network = CountGraph
    margin = cmp.FAMILY
    with_formulas = ("root",)

    def __init__(self, rows: Rows, size_bias: SizeBias | None) -> None:
        if (rows.covariates.lower != 0).any() or bounds_present(rows.covariates)[1]:
            raise ValueError(
                'The family "count_graph" has no bounds. For bounded counts write the density with Density.'
            )
        root = rows.others.get("beta_root")
        more = ({}, {}) if root is None else ({"beta_root": ("response", "root_coef")}, {"root_coef": root.names})
        super().__init__(rows, size_bias, *more)
        self._scales = np.array([guess.scale for guess in self._guesses])

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        binary = np.array(rows.responses)[rows.y.max(axis=0) == 1]
        if len(binary) and not use_prior:
            raise UnidentifiedError(
                f"No finite estimate exists for the nu of {listing(binary)}, whose counts are only 0 and 1. Binary or "
                'ordinal items take the family "ordinal_graph", or beside counts "mixed_graph".'
            )

    def _base(
        self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any, **more: Any
    ) -> BaseDensity:
        root = covariates.others["beta_root"] @ variables["beta_root"].T if "beta_root" in self.free else 0
        return super()._base(variables, covariates, lower, upper, root=root)

    def _field(self, statistics: np.ndarray, covariates: Covariates, j: int) -> Predictor:
        field = super()._field(statistics, covariates, j)
        if "beta_root" not in self.free:
            return field
        return Predictor(covariates.others["beta_root"], self._indices["beta_root"][j]) + field

    def _pair_sd(self, rows: Rows) -> np.ndarray:
        # An interaction shifts log lambda by about half of itself.
        return np.full(len(self.layout.coords["pair"]), self._scales.max())

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        priors = super()._default_priors(rows)
        if "beta_root" in self.free:
            # A root r shifts log lambda by about r / (2 sqrt(y)), and must be free to undo the other counts' pull.
            roots = np.sqrt(1 + np.average(rows.y, axis=0, weights=rows.weights))
            size = np.hypot(2 * self._scales * roots, self._scales.max() * np.linalg.norm(roots))
            priors["beta_root"] = coefficient_prior(rows.repeated()[0].others["beta_root"], size[:, None], 0.0)
        return {name: priors[name] for name in self.free}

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
        names = np.array(self.layout.coords["response"])[p_values <= max(_NAMING_LEVEL, p_values.min())]
        report(
            "no root",
            f"The counts {listing(names)} do not follow a CMP given the others, as happens with overdispersion or "
            f"extra zeros (score test, p = {p_value:.1g}). The interactions make up for those margins, and so join "
            'counts that are independent. Pass formulas={"root": "~ 1"}, or for items on a fixed scale use '
            '"ordinal_graph".',
        )


FAMILY = Family.built_in(several=CountGraphFamily)
