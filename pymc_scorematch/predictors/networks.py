"""The families with an `interaction` for each pair of responses, and `NodeFamily` for those of one kind of node."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.networks import NodeGraph, Tilted
from pymc_scorematch.design.items import ItemRows
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.sources import Node
from pymc_scorematch.errors import UnidentifiedError, check_choice, listing, report
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.predictors.base import BaseFamily, SizeBias, bounds_present
from pymc_scorematch.predictors.declaration import LINKS, Family
from pymc_scorematch.predictors.guesses import every_kth, plain_guess
from pymc_scorematch.predictors.priors import Prior, coefficient_prior, single_prior
from pymc_scorematch.supports.box import as_box


def pair_positions(size: int, diagonal: bool) -> np.ndarray:
    """Return a symmetric matrix that numbers the pairs row by row, with -1 on a diagonal left out."""
    positions = np.full((size, size), -1)
    first, second = np.triu_indices(size, 0 if diagonal else 1)
    positions[first, second] = positions[second, first] = np.arange(len(first))
    return positions


def pair_labels(names: Sequence[str]) -> list[str]:
    """Name the pairs, in the order of `pair_positions`."""
    return [f"{first}:{second}" for first, second in combinations(names, 2)]


def for_response(values: np.ndarray, j: int) -> np.ndarray:
    """Return one response's column of offsets or bounds, which may have one column for all."""
    return values[:, j if values.shape[1] > 1 else 0]


def _horseshoe(name: str, dims: tuple[str, ...], slab: np.ndarray, rows: float) -> TensorVariable:
    """Create a regularised horseshoe (Piironen and Vehtari, 2017), whose large values are Normal(0, slab).

    A standard error is about slab / sqrt(rows), so that global scale expects a minority of the values to escape.
    """
    scale = pm.HalfCauchy(f"{name}_global", rows**-0.5) * pm.HalfCauchy(f"{name}_local", 1, dims=dims)
    value = pm.Normal(f"{name}_raw", dims=dims) * slab * scale / pt.sqrt(1 + pt.sqr(scale))
    return pm.Deterministic(name, value, dims=dims)


def _warn_if_edges_stand_alone(rows: Rows, location: np.ndarray) -> None:
    """Warn of a covariate that may move the interactions but not the responses' own levels."""
    some = every_kth(location, 20_000)
    x, z = (m[some] / np.maximum(np.abs(m).max(axis=0), 1e-300) for m in (location, rows.covariates.others["edges"]))
    alone = np.abs(z - x @ np.linalg.lstsq(x, z, rcond=1e-10)[0]).max(axis=0) > 1e-6
    if alone.any():
        report(
            "edges alone",
            f"edges has {listing(np.array(rows.others['edges'].names)[alone])}, which the main formula lacks. A "
            "difference in the responses' own levels will then pass for a difference in the network. Add the "
            "same terms to the main formula.",
        )


def _separated_pairs(rows: Rows, among: np.ndarray) -> np.ndarray:
    """Mark the pairs whose table has an empty cell among some rows. Counts then are never both positive."""
    if isinstance(rows, ItemRows):
        return rows.separated_pairs(among)
    y = rows.y[among]
    return (y.T @ y)[np.triu_indices(y.shape[1], 1)] == 0


class Joined(BaseFamily):
    """A family of several responses with an edge for each pair, which is 0 if they are independent given the rest."""

    # Whether edges are added up and drawn on their standardised scale, since the responses' units may differ.
    is_unitless = False

    @property
    @abstractmethod
    def interaction_index(self) -> np.ndarray:
        """The positions of the edges in theta, by pair and by any coefficient of `edges=`."""

    @abstractmethod
    def statistic_sds(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the sd of what each response contributes to a pair's product."""

    def standardisers(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the factors that give each edge per sd of both its responses."""
        sds = self.statistic_sds(rows, variables)
        return np.outer(sds, sds)[np.triu_indices(len(sds), 1)]


def sds_of(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return the sd of each column, or 1 if it is constant."""
    sds = np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))
    return np.where(sds > 0, sds, 1)


class GraphFamily(Joined):
    """A family whose last variable is `interaction`, on `pair` or with `edges=` on (`pair`, `edge_coef`)."""

    discrete = True
    has_edges = True

    def __init__(
        self,
        rows: Rows,
        size_bias: SizeBias | None,
        dims: dict[str, tuple[str, ...]],
        coords: Mapping[str, Sequence[str]],
        location: np.ndarray,
    ) -> None:
        """`location` holds the columns on which each response's own level depends."""
        coords = {"response": rows.responses, "pair": pair_labels(rows.responses), **coords}
        dims = {**dims, "interaction": ("pair",)}
        self._positions = pair_positions(len(rows.responses), False)
        if "edges" in rows.others:
            _warn_if_edges_stand_alone(rows, location)
            dims["interaction"] = ("pair", "edge_coef")
            coords["edge_coef"] = rows.others["edges"].names
        super().__init__(rows, size_bias, dims, coords)

    @property
    def interaction_index(self) -> np.ndarray:
        shape = self.layout.shape("interaction")
        return np.arange(len(self.start) - np.prod(shape), len(self.start)).reshape(shape)

    def with_edge_columns(self, count: int) -> Self:
        """Return the family for another design of `edges=`, with so many columns."""
        other = copy.copy(self)
        other.layout = replace(self.layout, coords={**self.layout.coords, "edge_coef": range(count)})
        other.labels = other.layout.labels(self.free)
        size = len(other.labels)
        other.start, other.lower, other.upper = self.start[:size], self.lower[:size], self.upper[:size]
        return other

    def explain_failure(self, rows: Rows) -> None:
        """Name a group of `edges=` in which a pair's table has an empty cell."""
        if "edges" not in rows.others:
            return
        for group, among in rows.groups_of("edges"):
            pairs = np.array(self.layout.coords["pair"])[_separated_pairs(rows, among)]
            if len(pairs):
                raise UnidentifiedError(
                    f"The data give no finite estimate of the interaction of {listing(pairs)} where {group}: in those "
                    f"{among.sum()} rows the pair's table has an empty cell. Pass priors={{}} for the default priors, "
                    "merge that group with another, or leave out the rarer response."
                ) from None

    def _interaction(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        """Return the (d, d) interactions, or with `edges=` those of each row."""
        z = covariates.others.get("edges")
        interaction = variables["interaction"]
        if z is None:
            return interaction[self._positions]
        return (z @ interaction[self._positions.ravel()].T).reshape((len(z), *self._positions.shape))

    def _neighbours(self, values: np.ndarray, covariates: Covariates, j: int) -> Predictor:
        """Return the sum over the other responses k of interaction[j, k] values[k]."""
        others = np.arange(values.shape[1]) != j
        z = covariates.others.get("edges")
        index = self.interaction_index[self._positions[j, others]]
        design = values[:, others] if z is None else (values[:, others, None] * z[:, None]).reshape(len(z), -1)
        return Predictor(design, index.ravel())

    @abstractmethod
    def _pair_sd(self, rows: Rows) -> np.ndarray:
        """Return the prior sd of each pair's interaction."""

    def _interaction_prior(self, rows: Rows) -> Prior:
        spread = self._pair_sd(rows)
        z = rows.repeated()[0].others.get("edges")
        return partial(pm.Normal, mu=0, sigma=spread) if z is None else coefficient_prior(z, spread[:, None], 0.0)

    def create_variables(self, rows: Rows, priors: Mapping[str, Any]) -> dict[str, TensorVariable]:
        name = priors.get("interaction")
        if isinstance(name, str):
            check_choice("The prior of interaction, unless it is a distribution or a function,", name, ["horseshoe"])
            slab = self._interaction_prior(rows).keywords["sigma"]  # type: ignore[attr-defined]
            count = len(rows.y) if rows.weights is None else rows.weights.sum()
            priors = {**priors, "interaction": partial(_horseshoe, slab=slab, rows=count)}
        return super().create_variables(rows, priors)


class NodeFamily(GraphFamily):
    """Each response has a linear predictor for its node's first parameter, and one value of each other parameter.

    A subclass names the `network`, and the `margin`: the family of one response that has the links of its node.
    """

    network: ClassVar[type[NodeGraph]]
    margin: ClassVar[Family]

    def __init_subclass__(cls) -> None:
        cls.discrete, cls.is_regular = cls.margin.discrete, cls.network.is_regular
        cls.limits, cls.edge_advice = as_box(cls.margin.support).limits(), cls.network.edge_advice

    def __init__(
        self,
        rows: Rows,
        size_bias: SizeBias | None,
        more_dims: Mapping[str, tuple[str, ...]] = {},
        more_coords: Mapping[str, Sequence[str]] = {},
    ) -> None:
        (covariates, responses), (_, *others) = rows.repeated(), self.margin.links
        dims = {"beta": ("response", "coef"), **{name: ("response",) for name, _ in others}, **more_dims}
        super().__init__(rows, size_bias, dims, more_coords, rows.covariates.x)
        guess = self.margin.guess or partial(plain_guess, self.margin)
        self._guesses = [
            guess(replace(covariates, offset=for_response(covariates.offset, j)), y) for j, y in enumerate(responses.T)
        ]
        start = {name: np.zeros(self.layout.shape(name)) for name in self.free}
        start["beta"] = np.array([each.beta for each in self._guesses])
        start |= {name: self._levels(place)[0] for place, (name, _) in enumerate(others)}
        self._set_box(list(start.values()))
        for name, link in others:
            self.lower[self._indices[name]], self.upper[self._indices[name]] = LINKS[link].range

    def _levels(self, place: int) -> np.ndarray:
        """Return the fields of a further parameter's `Level`, each with an entry for each response."""
        return np.transpose([each.others[place] for each in self._guesses])

    @classmethod
    def _parameters(cls, linear: Any, *others: Any) -> list[Any]:
        return [LINKS[cls.margin.links[0][1]].inverse(linear), *others]

    @classmethod
    def _tilted(cls, *predictors: TensorVariable) -> Tilted:
        return Tilted(cls.network, *cls._parameters(*predictors))

    def _base(
        self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any, **more: Any
    ) -> BaseDensity:
        params = self._parameters(self.linear(variables, covariates), *(variables[n] for n in self.margin.names[1:]))
        density = self.network(*params, interaction=self._interaction(variables, covariates), **more)
        return density.with_tensors([*density.params, *self.margin.prototype.between(lower, upper).support.tensors])

    def statistic_sds(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        return sds_of(self.network.statistic_of(rows.y), rows.weights)

    def _pair_sd(self, rows: Rows) -> np.ndarray:
        # One sd of both statistics then moves the log density by about 2.5.
        return 2.5 / self.standardisers(rows, {})

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        by_response = [(each.scale, each.level, each.centre) for each in self._guesses]
        scale, level, centre = np.transpose(by_response)[..., None]
        # The intercept must be free to undo the other responses' pull.
        priors = {"beta": coefficient_prior(rows.repeated()[0].x, scale, level + 1, centre)}
        for place, (name, link) in enumerate(self.margin.links[1:]):
            priors[name] = single_prior(link, *self._levels(place))
        return priors | {"interaction": self._interaction_prior(rows)}

    def _field(self, statistics: np.ndarray, covariates: Covariates, j: int) -> Predictor:
        """Return the coefficient of one response's statistic, given the others."""
        return self._neighbours(statistics, covariates, j)

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        recipe = Recipe(self._tilted, len(self.margin.links) + 1, bounds_present(covariates))
        statistics, ones, nodes = self.network.statistic_of(y), np.ones((len(y), 1)), []
        for j, column in enumerate(y.T):
            predictors = [
                Predictor(covariates.x, self._indices["beta"][j], for_response(covariates.offset, j)),
                *(Predictor(ones, self._indices[name][[j]]) for name in self.margin.names[1:]),
                self._field(statistics, covariates, j),
            ]
            lower, upper = (for_response(bound, j) for bound in (covariates.lower, covariates.upper))
            nodes.append(Node(recipe, column, lower, upper, predictors))
        return nodes
