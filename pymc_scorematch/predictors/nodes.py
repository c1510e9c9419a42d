"""The family of a `NodeGraph` on one data set. A new network of one kind of node subclasses `NodeFamily`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.networks import NodeGraph, Tilted
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.linear import Node
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.predictors.base import SizeBias, bounds_present
from pymc_scorematch.predictors.declaration import LINKS, Family
from pymc_scorematch.predictors.guesses import plain_guess
from pymc_scorematch.predictors.pairs import GraphFamily, for_response
from pymc_scorematch.predictors.priors import Prior, coefficient_prior, single_prior
from pymc_scorematch.supports.box import as_box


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
        covariates, (_, *others) = rows.covariates, self.margin.links
        dims = {"beta": ("response", "coef"), **{name: ("response",) for name, _ in others}, **more_dims}
        super().__init__(rows, size_bias, dims, more_coords, covariates.x)
        guess = self.margin.guess or partial(plain_guess, self.margin)
        self._guesses = [
            guess(replace(covariates, offset=for_response(covariates.offset, j)), y) for j, y in enumerate(rows.y.T)
        ]
        start = {name: np.zeros(self.layout.shape(name)) for name in self.free}
        start["beta"] = np.array([each.beta for each in self._guesses])
        start |= {name: self._levels(place)[0] for place, (name, _) in enumerate(others)}
        self._set_box(self.layout.labels(self.free), list(start.values()))
        self._indices = self.layout.unflatten(np.arange(len(self.start)), self.free)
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
        return self.network(*params, interaction=self._interaction(variables, covariates), **more).between(lower, upper)

    def _pair_sd(self, rows: Rows) -> np.ndarray:
        sd = np.sqrt(np.diag(np.cov(self.network.statistic_of(rows.y).T, aweights=rows.weights, ddof=0)))
        sd[sd == 0] = 1
        # One sd of both statistics then moves the log density by about 2.5.
        return 2.5 / np.outer(sd, sd)[np.triu_indices(len(sd), 1)]

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        scale, level, centre = np.transpose([(each.scale, each.level, each.centre) for each in self._guesses])[
            ..., None
        ]
        # The intercept must be free to undo the other responses' pull.
        priors = {"beta": coefficient_prior(rows.covariates.x, scale, level + 1, centre)}
        for place, (name, link) in enumerate(self.margin.links[1:]):
            priors[name] = single_prior(link, *self._levels(place)[:2])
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
