"""The family for networks of binary and ordinal items."""

from collections.abc import Mapping
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.ordinal_graph import OrdinalGraph, OrdinalNode
from pymc_scorematch.errors import UnidentifiedError, listing, warn
from pymc_scorematch.formula.family import SizeBias
from pymc_scorematch.formula.items import ItemRows
from pymc_scorematch.formula.pairs import GraphFamily, for_response
from pymc_scorematch.formula.priors import Prior, coefficient_prior, unit_moves
from pymc_scorematch.formula.rows import Covariates, Rows
from pymc_scorematch.laws.ordinal import MOST_STATES
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.discrete import DiscreteLoss
from pymc_scorematch.problems.designs import Predictor
from pymc_scorematch.problems.kernels import Recipe
from pymc_scorematch.problems.linear import Node

# Stands for -inf as the threshold of a level that never occurs, in graphs that are multiplied by 0 or subtracted.
_NEVER = -1e4


@cache
def _recipe(steps: tuple[int, ...]) -> Recipe:
    return Recipe(partial(OrdinalNode, steps), 1 + len(steps), (True, True))


class OrdinalGraphFamily(GraphFamily):
    """Items with a threshold for each level above the lowest, and `beta` for the covariates beside an intercept."""

    reader = ItemRows
    default_loss = "efficient"
    _steps: tuple[int, ...]

    def __init__(self, rows: ItemRows, size_bias: SizeBias | None) -> None:
        x, names = rows.covariates.x, rows.location.names
        self._columns = np.flatnonzero([name != "Intercept" for name in names])
        used = [np.flatnonzero(counts)[1:] for counts in rows.counts]
        labels = [label for j, levels in enumerate(used) for label in rows.level_labels(j, levels)]
        dims: dict[str, tuple[str, ...]] = {"threshold": ("level",)}
        dims |= {"beta": ("response", "coef")} if len(self._columns) else {}
        coords = {"level": labels, "coef": [names[column] for column in self._columns]}
        super().__init__(rows, size_bias, dims, coords, np.column_stack([np.ones(len(x)), x]))
        # Where each item's levels lie in the thresholds, followed by 0 and _NEVER.
        self._places = np.full((len(used), max(map(len, rows.counts))), len(labels) + 1)
        self._places[:, 0], self._steps = len(labels), (1,)
        self._items, self._levels = np.repeat(np.arange(len(used)), list(map(len, used))), np.concatenate(used)
        self._places[self._items, self._levels] = np.arange(len(labels))
        self.enumerable = size_bias is None and prod(len(levels) + 1 for levels in used) <= MOST_STATES
        log_odds = np.concatenate([np.log(n[levels] / n[0]) for n, levels in zip(rows.counts, used, strict=True)])
        start = [log_odds, *(np.zeros(self.layout.shape(name)) for name in self.free[1:])]
        self._set_box(self.layout.labels(self.free), start, positive=slice(0))

    def prepare(self, rows: Rows, loss: Loss) -> None:
        assert isinstance(rows, ItemRows) and isinstance(loss, DiscreteLoss)
        rows.check_reach(loss.steps)
        self._steps = tuple(loss.steps)

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        assert isinstance(rows, ItemRows)
        if not (separated := rows.separated_pairs()).any():
            return
        pairs = listing(np.array(self.layout.coords["pair"])[separated])
        fault = (
            f"The data give no finite estimate of the interaction of {pairs}: the pair's table has an empty cell, "
            "or for ordinal items it never goes against one direction."
        )
        if not use_prior:
            raise UnidentifiedError(f"{fault} Pass priors={{}} for the default priors, or leave out the rarer item.")
        warn(f"{fault} Its size therefore rests on the prior.")

    def linear(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        if "beta" not in variables:
            return np.broadcast_to(covariates.offset, (len(covariates.x), len(self._places)))
        return covariates.x[:, self._columns] @ variables["beta"].T + covariates.offset

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        if isinstance(variables["threshold"], Variable):
            threshold = pt.concatenate([variables["threshold"], np.array([0.0, _NEVER])])[self._places]
        else:
            threshold = np.append(variables["threshold"], [0.0, -np.inf])[self._places]
        if "beta" in variables or covariates.offset.any():
            threshold = threshold + self.linear(variables, covariates)[:, :, None] * np.arange(self._places.shape[1])
        return OrdinalGraph(
            threshold, self._interaction(variables, covariates), covariates.lower[0], covariates.upper[0]
        )

    def _moments(self, rows: ItemRows) -> tuple[np.ndarray, np.ndarray]:
        """Return each item's mean level, and the change in it that priors count as one unit."""
        mean = np.average(rows.levels, axis=0, weights=rows.weights)
        return mean, np.maximum(np.average((rows.levels - mean) ** 2, axis=0, weights=rows.weights) ** 0.5, 1)

    def _pair_spread(self, rows: Rows) -> np.ndarray:
        assert isinstance(rows, ItemRows)
        unit = self._moments(rows)[1]
        # With few rows for each item, a wide prior would let the other items predict it perfectly.
        count = rows.counts[0].sum()
        return min(2, np.sqrt(count / (2 * len(unit)))) / np.outer(unit, unit)[np.triu_indices(len(unit), 1)]

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        assert isinstance(rows, ItemRows)
        (mean, unit), x = self._moments(rows), rows.covariates.x[:, self._columns]
        # Levels count from the lowest, so an item's own parameters must be free to undo the average pull of the
        # other items, and its thresholds that of the covariates and the offset too.
        pull = (self._pair_spread(rows)[self._positions] ** 2 * (self._positions >= 0)) @ mean**2
        spread = np.sqrt((2.5 / unit) ** 2 + pull * ("edges" in rows.others))
        shift = spread**2 * max(unit_moves(np.column_stack([np.ones(len(x)), x]))[0] ** 2 - 1, 0)
        slope = np.sqrt(pull + shift + 4 * rows.covariates.offset.mean(axis=0) ** 2)
        priors: dict[str, Prior] = {
            "threshold": partial(pm.Normal, mu=0, sigma=np.hypot(5, self._levels * slope[self._items])),
            "beta": coefficient_prior(x - x.mean(axis=0), spread[:, None], 0.0),
            "interaction": self._interaction_prior(rows),
        }
        return {name: priors[name] for name in self.free}

    def _gap(self, item: int, level: np.ndarray, step: int, top: int) -> Predictor:
        """Return an item's threshold `step` levels away, less that of its own level."""
        places, index = self._places[item, : top + 1], np.flatnonzero(self._items == item)
        table = np.column_stack([places[:, None] == index, _NEVER * (places > len(self._items))])
        change = (table[np.clip(np.arange(top + 1) + step, 0, top)] - table)[level]
        return Predictor(change[:, :-1], index, change[:, -1])

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        levels, x, nodes = y - covariates.lower, covariates.x[:, self._columns], []
        for j, top in enumerate((covariates.upper - covariates.lower)[0].astype(int)):
            neighbours = self._neighbours(levels, covariates, j)
            designs = [x, neighbours.design]
            index = [len(self._items) + j * x.shape[1] + np.arange(x.shape[1]), neighbours.index]
            steps = tuple(sign * step for step in self._steps if step <= top for sign in (1, -1))
            if top == 1:
                # A binary item's one threshold is an intercept, which leaves a single predictor.
                designs, index, steps = [*designs, np.ones((len(y), 1))], [*index, self._places[j, 1:2]], ()
            field = Predictor(np.hstack(designs), np.concatenate(index), for_response(covariates.offset, j))
            gaps = [self._gap(j, levels[:, j].astype(int), step, top) for step in steps]
            nodes.append(Node(_recipe(steps), levels[:, j], np.zeros(1), np.full(1, float(top)), [field, *gaps]))
        return nodes
