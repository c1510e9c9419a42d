"""The family "mixed_graph": a network of ordinal, normal and count nodes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_floats, as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.custom import Density
from pymc_scorematch.densities.networks import Tilted, as_coupling, pull
from pymc_scorematch.design.nodes import KINDS, NodeRows
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.sources import Node
from pymc_scorematch.errors import DataError, ImproperDensityError, check_choice, describe_rows
from pymc_scorematch.families.count_graph import CountGraph
from pymc_scorematch.families.ordinal_graph import NEVER, OrdinalGraphFamily
from pymc_scorematch.families.truncated_normal import NormalLaw
from pymc_scorematch.laws.base import Law, UnivariateLaw
from pymc_scorematch.laws.general import tabulate
from pymc_scorematch.laws.markov import Change
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.predictors.base import SizeBias
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.networks import sds_of
from pymc_scorematch.predictors.priors import Prior
from pymc_scorematch.supports.box import Integers, MixedBox


class MixedGraph(BaseDensity):
    r"""Ordinal, normal and count responses joined by pairwise interactions.

    .. math:: \log p(y) = \sum_j \big(\eta_j u_j + f_j(u_j)\big) + \sum_{j<k} \theta_{jk}\, s_j s_k

    Here u is y less its `origin`. An ordinal node has :math:`f = \tau_u` and :math:`s = u`, as in `OrdinalGraph`. A
    count has :math:`f = r \sqrt u - \nu \log u!` and :math:`s = \sqrt u`, as in `CountGraph`. A normal node has
    :math:`f = -\omega u^2 / 2` and :math:`s = u`. Each parameter has an entry for every node, which a node of another
    kind ignores.

    Parameters
    ----------
    nodes : list of {"ordinal", "normal", "count"}
        The kind of each response.
    linear : tensor or array, shape (), (d,) or (n, d)
        The coefficient :math:`\eta`: for a count log lambda, and for a normal node its mean times its precision.
    interaction : tensor or array, shape (d, d) or (n, d, d)
        Only the entries above the diagonal are read. A zero makes two nodes independent given the rest.
    threshold : tensor or array, shape (d, levels), optional
        As in `OrdinalGraph`. By default ordinal nodes are binary.
    nu, root, precision : tensor or array, shape (), (d,) or (n, d)
        A count's nu and r, and a normal node's omega, in the formulas above.
    origin : float or array of shape (d,)
        An ordinal node's lowest value, and a normal one's centre.
    upper : float or array of shape (d,), optional
        An ordinal node's highest value, if it has fewer levels than `threshold` has columns.
    unit : float or array of shape (d,)
        The smallest shift at which the loss compares a normal node's density. Keep it at or below that node's sd
        given the others.

    References
    ----------
    Yang, Baker, Ravikumar, Allen and Liu (2014), "Mixed Graphical Models via Exponential Families", AISTATS.

    Examples
    --------
    Whether a student is married, and the prestige of the department:

    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> y = np.column_stack([students["mar"] == "Married", students["phd"]])
    >>> with pm.Model():
    ...     theta = pm.Flat("theta") * np.ones((2, 2))
    ...     pair = pms.MixedGraph(["ordinal", "normal"], pm.Flat("linear", shape=2), theta, unit=0.5)
    ...     term = pms.score_matching("y", pair, observed=y)
    ...     print(pms.fit_map().summary().loc["theta", ["estimate", "se"]].round(2).to_dict())
    {'estimate': -0.16, 'se': 0.07}
    """

    signature: ClassVar = {"linear": 0, "interaction": 1, "nu": 0, "root": 0, "precision": 0}
    is_regular = True
    multivariate = True
    default_loss = "efficient"

    def __init__(
        self,
        nodes: Sequence[str],
        linear: Any,
        interaction: Any,
        *,
        threshold: Any = None,
        nu: Any = 1,
        root: Any = 0,
        precision: Any = 1,
        origin: Any = 0,
        upper: Any = None,
        unit: Any = 1,
    ) -> None:
        for kind in nodes:
            check_choice("Each of nodes", kind, KINDS)
        self._is_ordinal, self._is_normal, self._is_count = (np.array(nodes) == kind for kind in KINDS)
        threshold = as_tensor(np.zeros((len(nodes), 2)) if threshold is None else threshold, "threshold")
        if threshold.ndim != 2 or threshold.type.shape[0] != len(nodes) or threshold.type.shape[1] is None:
            raise DataError(f"threshold must have the shape ({len(nodes)}, levels); it has {threshold.type.shape}.")
        coupling = as_coupling(interaction)
        if coupling.type.shape[-1] not in (None, len(nodes)):
            raise DataError(f"There are {len(nodes)} nodes, and interaction has shape {coupling.type.shape}.")
        self._levels = threshold.type.shape[1]
        self._origin = np.where(self._is_count, 0, as_floats(origin, "origin"))
        upper = self._origin + self._levels - 1 if upper is None else as_floats(upper, "upper")
        bounds = np.where(self._is_normal, -np.inf, self._origin), np.where(self._is_ordinal, upper, np.inf)
        support = MixedBox(*bounds, ~self._is_normal, np.where(self._is_normal, as_floats(unit, "unit"), 1))
        others = [as_tensor(value, name) for name, value in {"nu": nu, "root": root, "precision": precision}.items()]
        super().__init__([as_tensor(linear, "linear"), coupling, *others, threshold], support)

    def bind(self, dimension: int | None) -> BaseDensity:
        if dimension not in (None, len(self._origin)):
            raise DataError(f"nodes describes {len(self._origin)} responses, but observed has {dimension} columns.")
        return super().bind(dimension)

    def _alone(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return each node's own log density, and its statistic."""
        linear, _, nu, root, precision, threshold = self.params
        u = y - self._origin
        counts = pt.switch(self._is_count, u, 0)
        level = pt.clip(u, 0, self._levels - 1).astype("int64") + self._levels * np.arange(len(self._origin))
        table = pt.switch(self._is_ordinal[:, None], pt.switch(pt.isinf(threshold), NEVER, threshold), 0)
        own = table.ravel()[level.ravel()].reshape((-1, len(self._origin)))
        own += root * pt.sqrt(counts) - nu * pt.gammaln(counts + 1) - precision * self._is_normal * pt.sqr(u) / 2
        return own + linear * u, pt.switch(self._is_count, pt.sqrt(counts), u)

    def logp(self, y: TensorVariable) -> TensorVariable:
        own, statistic = self._alone(y)
        # Each pair appears in the fields of both of its members.
        return (own + statistic * pull(statistic, self.params[1]) / 2).sum(axis=1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        own, statistic = self._alone(y)
        moved, its_statistic = self._alone(pt.switch(inside, y + step * self.box.units, y))
        return moved - own + (its_statistic - statistic) * pull(statistic, self.params[1])

    def _statistics(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._is_count, np.sqrt(np.abs(y)), y - self._origin)

    def _change(self, dimension: int) -> Change:
        linear, coupling, *others, threshold = self._values()

        def change(y: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
            slope, nu, root, precision = (np.broadcast_to(each, y.shape)[..., j] for each in (linear, *others))
            field = np.einsum("...k,...k", self._statistics(y), coupling[..., j, :])

            def height(u: np.ndarray) -> np.ndarray:
                if self._is_count[j]:
                    return slope * u + (field + root) * np.sqrt(u) - nu * special.gammaln(u + 1)
                return (slope + field) * u + (
                    threshold[j, u.astype(int)] if self._is_ordinal[j] else -precision * u * u / 2
                )

            return height(values - self._origin[j]) - height(y[..., j] - self._origin[j])

        return change

    def conditional_law(self, y: np.ndarray, coordinate: int) -> UnivariateLaw:
        lower, upper = (bound[:, coordinate] for bound in self.box.limits(y.shape))
        if not self._is_normal[coordinate]:
            return tabulate(partial(self._change(y.shape[1]), y, coordinate), lower, upper)
        linear, coupling, _, _, precision, _ = self._values()
        slope, precision = (np.broadcast_to(each, y.shape)[:, coordinate] for each in (linear, precision))
        field = np.einsum("...k,...k", self._statistics(y), coupling[..., coordinate, :])
        return NormalLaw(self._origin[coordinate] + (slope + field) / precision, precision**-0.5, lower, upper)

    def objection(self) -> str | None:
        """Say why the density at numeric parameters has no finite total, if it has none.

        Far out, its log is -s'Qs / 2 in the statistics of the normal nodes and of any counts with nu = 0. Every other
        node is bounded, or falls off faster. Counts that repel each other are taken as if they did not.
        """
        linear, coupling, nu, _, precision, _ = values = self._values()
        if not all(np.isfinite(each).all() for each in values[:-1]) or (nu * self._is_count < 0).any():
            return "The mixed network is no distribution: it needs finite parameters, and nu >= 0."
        is_flat = np.atleast_2d(self._is_count & (nu == 0)).any(axis=0)
        wide = np.flatnonzero(self._is_normal | is_flat)
        diagonal = np.atleast_2d(np.where(self._is_normal, precision, -2 * linear))[:, wide]
        joins = np.where(np.outer(is_flat, is_flat), np.maximum(coupling, 0), coupling)[..., wide[:, None], wide]
        matrices = diagonal[:, :, None] * np.eye(len(wide)) - joins
        sizes = np.sqrt(np.abs(diagonal)) + 1e-150
        bad = (np.linalg.eigvalsh(matrices / sizes[:, :, None] / sizes[:, None]) <= 0).any(axis=1)
        if not bad.any():
            return None
        return (
            f"The mixed network has no finite total{f' in {describe_rows(bad)}' * (len(bad) > 1)}: its normal nodes, "
            "or counts with nu = 0, pull each other outward without limit. It can be neither simulated nor averaged. "
            "Take the log of skewed responses, or cut them into ordinal levels."
        )

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> Law:
        if objection := self.objection():
            raise ImproperDensityError(objection)
        return super()._law(shape, lower, upper)


def _normal_node(slope: TensorVariable, precision: TensorVariable) -> Density:
    """Return a normal response given the others, measured in its moves, so that those are whole steps."""
    return Density(lambda y: slope * y - precision * pt.sqr(y) / 2, support=Integers(None))


_NORMAL = Recipe(_normal_node, 2, (False, False))
_COUNT = Recipe(partial(Tilted, CountGraph), 3, (True, False))


class MixedGraphFamily(OrdinalGraphFamily):
    """Ordinal nodes have thresholds. The others have an `intercept`, and a `precision` or a `nu` and a `root`."""

    discrete = False
    is_unitless = True
    reader = NodeRows
    incomplete_reader = None

    def __init__(self, rows: NodeRows, size_bias: SizeBias | None) -> None:
        self._rows = rows
        names, is_count, is_normal = np.array(rows.responses), rows.kinds == "count", rows.kinds == "normal"
        self._among = {"intercept": is_count | is_normal, "precision": is_normal, "nu": is_count, "root": is_count}
        self._among = {name: among for name, among in self._among.items() if among.any()}
        dims = {"intercept": "unbounded", "precision": "normal", "nu": "count", "root": "count"}
        coords = {dims[name]: names[among].tolist() for name, among in self._among.items()}
        super().__init__(rows, size_bias, {name: (dims[name],) for name in self._among}, coords)
        self.enumerable, self._lowest = False, rows.origin
        self._means = np.average(rows.y, axis=0, weights=rows.weights) * is_count
        starts = {"intercept": np.log(np.where(is_count, self._means, 1)), "precision": rows.residual_sd**-2}
        for name, start in (starts | {"nu": np.ones(len(names))}).items():
            if name in self._among:
                self.start[self._indices[name]] = start[self._among[name]]
                self.lower[self._indices[name]] = -np.inf if name == "intercept" else 0

    def _by_node(self, variables: Mapping[str, Any], name: str) -> Any:
        """Spread a variable over all nodes, with 0 for those that lack it."""
        return np.eye(len(self._lowest))[:, self._among[name]] @ variables[name] if name in self._among else 0

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        return MixedGraph(
            self._rows.kinds.tolist(),
            self.linear(variables, covariates) + self._by_node(variables, "intercept"),
            self._interaction(variables, covariates),
            threshold=self._thresholds(variables),
            **{name: self._by_node(variables, name) for name in ("nu", "root", "precision")},
            origin=self._lowest,
            upper=covariates.upper[0],
            unit=self._rows.support.units,
        )

    def statistic_sds(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """A normal node's is given all else, so the standardised edge of two is about their partial correlation."""
        sds = np.maximum(sds_of(self._rows.statistics, rows.weights), 0.5)
        return np.where(self._rows.kinds == "normal", self._rows.residual_sd, sds)

    def _scales(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sds, is_normal = self.statistic_sds(rows, {}), self._rows.kinds == "normal"
        return np.average(self._rows.statistics, 0, rows.weights), np.where(is_normal, sds, np.maximum(sds, 1)), sds

    def _own_priors(self, rows: Rows, undoing: np.ndarray) -> dict[str, Prior]:
        # A count of mean m and variance v has nu of about m / v, and log lambda of about nu log m.
        nu = np.maximum(self._means / sds_of(rows.y, rows.weights) ** 2, 1)
        level = np.where(self._rows.kinds == "normal", 1 / self._rows.residual_sd, nu * (1 + np.log1p(self._means)))
        sds = {
            "intercept": np.hypot(undoing, 5 * level),
            "precision": 5 / self._rows.residual_sd**2,
            "nu": 2.5 * nu,
            "root": np.hypot(undoing, 5 * nu * np.sqrt(1 + self._means)),
        }
        kinds = {"intercept": pm.Normal, "root": pm.Normal}
        return {name: partial(kinds.get(name, pm.HalfNormal), sigma=sds[name][at]) for name, at in self._among.items()}

    def _own(self, name: str, j: int, rows: int) -> Predictor:
        return Predictor(np.ones((rows, 1)), self._indices[name][[self._among[name][:j].sum()]])

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        statistics, free, nodes = self._rows.statistics_of(y), np.full(1, np.inf), []
        for j, kind in enumerate(self._rows.kinds):
            if kind == "ordinal":
                nodes.append(self._item(statistics, covariates, j))
                continue
            own = partial(self._own, j=j, rows=len(y))
            linear = own("intercept") + self._linear(covariates, j)
            neighbours = self._neighbours(statistics, covariates, j)
            if kind == "count":
                nodes.append(Node(_COUNT, y[:, j], np.zeros(1), free, [linear, own("nu"), own("root") + neighbours]))
                continue
            unit = self._rows.support.units[j]
            predictors = [(linear + neighbours).times(unit), own("precision").times(unit**2)]
            nodes.append(Node(_NORMAL, statistics[:, j] / unit, -free, free, predictors))
        return nodes


FAMILY = Family.built_in(several=MixedGraphFamily, default_loss="efficient")
