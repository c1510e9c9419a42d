"""The family "ordinal_graph": networks of binary or ordinal items.

In the laws, thresholds have shape (rows, d, levels), with -inf for a level that never occurs, and couplings
(rows, d, d). Either may have one row for all.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from math import prod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_floats, as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.networks import as_coupling, pull
from pymc_scorematch.design.items import IncompleteItemRows, ItemRows
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.sources import Node
from pymc_scorematch.errors import DataError, ImproperDensityError, UnidentifiedError, listing, report
from pymc_scorematch.laws.base import Law
from pymc_scorematch.laws.general import Enumeration
from pymc_scorematch.laws.markov import Chains, MarkovLaw
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.predictors.base import SizeBias
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.networks import GraphFamily, for_response
from pymc_scorematch.predictors.priors import Prior, coefficient_prior, unit_moves
from pymc_scorematch.supports.box import Integers
from pymc_scorematch.symbolic.tracing import Probe, is_probeable

# The masses of all states come from one pass, so more can be enumerated than for a density that is known only by logp.
MOST_STATES = 2**16
# Sweeps before the first draw of a row's missing items. Its observed ones hold the chain near one mode.
_GAP_SWEEPS = 29
# Stands for -inf as the threshold of a level that never occurs, in graphs that are multiplied by 0 or subtracted.
NEVER = -1e4


class OrdinalGraph(BaseDensity):
    r"""Binary or ordinal items joined by pairwise interactions. With two levels it is the Ising model.

    .. math:: \log p(y) = \sum_j \tau_{j, y_j} + \sum_{j<k} \theta_{jk}\, y_j y_k

    Parameters
    ----------
    threshold : tensor or array, shape (d, levels) or (n, d, levels)
        Only the differences within an item matter, so hold the first column at 0. An entry of ``-inf`` is a
        level that never occurs.
    interaction : tensor or array, shape (d, d) or (n, d, d)
        Only the entries above the diagonal are read. Each is the log odds ratio of adjacent levels of two
        items given the rest, and a zero makes them independent given the rest.
    lower : int or array of shape (d,)
        Each item's lowest value. The formula counts :math:`y_j` from it.
    upper : int or array of shape (d,), optional
        Each item's highest value, if some have fewer levels than `threshold` has columns.

    References
    ----------
    Marsman, van den Bergh and Haslbeck (2025), "Bayesian Analysis of the Ordinal Markov Random Field",
    Psychometrika 90.

    Examples
    --------
    Two binary items with an odds ratio of 2, so that P(1, 1) = 2/5:

    >>> ising = pms.OrdinalGraph(np.zeros((2, 2)), [[0, np.log(2)], [0, 0]])
    >>> print(pms.simulate(ising, size=10_000, random_seed=1).all(axis=1).mean().round(1))
    0.4
    """

    signature: ClassVar = {"interaction": 1}
    is_regular = True
    multivariate = True

    def __init__(self, threshold: Any, interaction: Any, lower: Any = 0, upper: Any = None) -> None:
        threshold, coupling = as_tensor(threshold, "threshold"), as_coupling(interaction)
        items, levels = _items_and_levels(threshold)
        lower = as_floats(lower, "lower")
        upper = lower + levels - 1 if upper is None else as_floats(upper, "upper")
        if any(bound.shape not in ((), (items,)) for bound in (lower, upper)):
            raise DataError(f"lower and upper must each be a number, or one for each of the {items} items.")
        if not (upper - lower < levels).all():
            raise DataError(f"threshold has {levels} columns, too few for the levels from lower to upper.")
        super().__init__([coupling, threshold], Integers(lower, upper))
        self._size = items, levels

    def bind(self, dimension: int | None) -> BaseDensity:
        if dimension not in (None, self._size[0]):
            raise DataError(f"threshold describes {self._size[0]} items, but observed has {dimension} columns.")
        return super().bind(dimension)

    def _read(self, table: TensorVariable, columns: int, column: TensorVariable) -> TensorVariable:
        """Return each item's entry in a table shaped like the thresholds. A column out of range reads the nearest."""
        if columns == 1:
            return table[..., 0]
        items = self._size[0]
        index = pt.clip(column, 0, columns - 1).astype("int64") + columns * np.arange(items)
        if table.ndim == 3 and table.type.shape[0] != 1:
            index = index + items * columns * pt.arange(table.shape[0])[:, None]
        return table.ravel()[index.ravel()].reshape((-1, items))

    def logp(self, y: TensorVariable) -> TensorVariable:
        level = y - self.box.lower
        # Each pair appears in the fields of both of its members.
        own = self._read(self.params[1], self._size[1], level)
        return (own + level * pull(level, self.params[0]) / 2).sum(axis=1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        level, threshold, levels = y - self.box.lower, self.params[1], self._size[1]
        size = min(abs(step), levels - 1)
        threshold = pt.switch(pt.isinf(threshold), NEVER, threshold)
        rises = threshold[..., size:] - threshold[..., :-size]
        # A move down undoes the move up from where it lands, so both read the same product and the same table.
        upward = size * pull(level, self.params[0]) + self._read(rises, levels - size, level + min(step, 0))
        return upward if step > 0 else -upward

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        coupling, threshold = self._values()
        counts = {len(value) for value in (coupling, threshold) if value.ndim == 3}
        if coupling.shape[-1] != self._size[0] or len(counts - {1}) > 1:
            raise DataError(
                f"threshold of shape {threshold.shape} and interaction of shape {coupling.shape} do not describe "
                "the same rows and items."
            )
        return (max(counts),) if counts else (), self._size[0]

    def mean(self) -> np.ndarray:
        """Return each item's mean, of shape (d,) or (n, d), for numeric parameters and up to 65,536 states."""
        law = self.law()
        if not isinstance(law, Enumeration):
            raise ValueError(f"Exact means need at most {MOST_STATES:,} states. Average draws from simulate instead.")
        return law.means().reshape(*self.response_shape()[0], -1)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> Law:
        coupling, threshold = (value.reshape(-1, *value.shape[-2:]) for value in self._values())
        threshold = np.where(np.arange(self._size[1]) <= (upper - lower)[0, :, None], threshold, -np.inf)
        if not (np.isfinite(coupling).all() and np.isfinite(threshold.max(axis=2)).all()):
            raise ImproperDensityError("OrdinalGraph is no distribution here: it needs finite parameters.")
        levels = _levels(threshold)
        if prod(map(len, levels)) <= MOST_STATES:
            return Enumeration(levels, partial(_log_masses, threshold, coupling), lower)
        return MarkovLaw(partial(GibbsChains, threshold, coupling, lower[0]), shape)


def _items_and_levels(threshold: TensorVariable) -> tuple[int, int]:
    shape = threshold.type.shape
    if None in shape[-2:] and is_probeable([threshold]):
        shape = Probe([threshold])()[0].shape
    if len(shape) not in (2, 3) or None in shape[-2:] or shape[-1] < 2:
        raise DataError(
            f"threshold has shape {shape}; it must be (d, levels) or (n, d, levels), with a column for the lowest "
            "level too. For binary items stack a column of zeros and one of log odds."
        )
    return shape[-2:]


class OrdinalNode(BaseDensity):
    """One item of an `OrdinalGraph` given the others, known only at its own level and `steps` away from it.

    An item has a parameter for each level, so it is no `Tilted` density of a fixed number of them. The other
    items act through `field`. Each of `gaps` is the threshold at that step less the item's own.
    """

    signature: ClassVar = {"field": 0}
    is_regular = True

    def __init__(self, steps: Sequence[int], field: TensorVariable, *gaps: TensorVariable) -> None:
        super().__init__([field, *gaps], Integers())
        self._steps = tuple(steps)

    def logp(self, y: TensorVariable) -> TensorVariable:
        raise NotImplementedError("A node has only the ratios to its neighbours.")

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        field, *gaps = self.params
        return step * field + gaps[self._steps.index(step)] if step in self._steps else step * field


def _at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values if len(values) == 1 else values[rows]


def _levels(threshold: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(occurs) for occurs in np.isfinite(threshold).any(axis=0)]


def _log_masses(threshold: np.ndarray, coupling: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some rows' log masses at `all_states`, by adding one item at a time."""
    states, log_mass = np.zeros((1, 0)), np.zeros((len(rows), 1))
    for j, levels in enumerate(_levels(threshold)):
        field = _at(coupling[:, j, :j], rows) @ states.T
        log_mass = log_mass[:, None] + _at(threshold[:, j, levels, None], rows) + levels[:, None] * field[:, None]
        log_mass = log_mass.reshape(len(rows), -1)
        states = np.column_stack([np.tile(states, (len(levels), 1)), np.repeat(levels, len(states))])
    return log_mass


class GibbsChains(Chains):
    """Draws each item given the others.

    A chain starts at random with every item at its lowest level or at its highest, so that a network with two
    distant modes shows as chains that do not mix.
    """

    def __init__(
        self,
        threshold: np.ndarray,
        coupling: np.ndarray,
        lower: np.ndarray,
        shape: tuple[int, ...],
        rng: np.random.Generator,
    ) -> None:
        self._lower, self._shape, self._rng = lower, shape, rng
        self._levels, row = _levels(threshold), np.tile(np.arange(shape[1]), shape[0])
        high = rng.random(len(row)) < 0.5
        self._state = np.array([np.where(high, levels[-1], levels[0]) for levels in self._levels], dtype=float)
        self._thresholds = [_at(threshold[:, j, levels], row).T.copy() for j, levels in enumerate(self._levels)]
        self._coupling = coupling

    @property
    def y(self) -> np.ndarray:  # type: ignore[override]
        return self._lower + self._state.T.reshape(self._shape)

    def sweep(self) -> None:
        state = self._state
        for j, levels in enumerate(self._levels):
            coupling = self._coupling[:, j]
            if len(coupling) == 1:
                field = coupling[0] @ state
            else:
                field = np.einsum("rk,kcr->cr", coupling, state.reshape(len(state), *self._shape[:2])).ravel()
            log_mass = self._thresholds[j] + levels[:, None] * field
            cumulative = np.exp(log_mass - log_mass.max(axis=0))
            for level in range(1, len(levels)):
                cumulative[level] += cumulative[level - 1]
            state[j] = levels[(cumulative[:-1] <= self._rng.random(len(field)) * cumulative[-1]).sum(axis=0)]


@cache
def _recipe(steps: tuple[int, ...]) -> Recipe:
    return Recipe(partial(OrdinalNode, steps), 1 + len(steps), (True, True))


class OrdinalGraphFamily(GraphFamily):
    """Items with a threshold for each level above the lowest, and `beta` for the covariates beside an intercept."""

    reader: ClassVar[type[Rows]] = ItemRows
    incomplete_reader: ClassVar[type[Rows] | None] = IncompleteItemRows
    _steps: tuple[int, ...] = (1,)

    def __init__(
        self,
        rows: ItemRows,
        size_bias: SizeBias | None,
        more_dims: Mapping[str, tuple[str, ...]] = {},
        more_coords: Mapping[str, Sequence[str]] = {},
    ) -> None:
        x, names = rows.covariates.x, rows.location.names
        self._columns = np.flatnonzero([name != "Intercept" for name in names])
        used = [np.flatnonzero(counts)[1:] for counts in rows.counts]
        labels = [label for j, levels in enumerate(used) for label in rows.level_labels(j, levels)]
        dims: dict[str, tuple[str, ...]] = {"threshold": ("level",)} if labels else {}
        dims |= {"beta": ("response", "coef")} if len(self._columns) else {}
        coords = {"level": labels, "coef": [names[column] for column in self._columns]}
        super().__init__(
            rows, size_bias, {**dims, **more_dims}, {**coords, **more_coords}, np.column_stack([np.ones(len(x)), x])
        )
        # Where each item's levels lie in the thresholds, followed by 0 and NEVER.
        self._places = np.full((len(used), max(map(len, rows.counts))), len(labels) + 1)
        self._places[:, 0] = len(labels)
        self._lowest = rows.covariates.lower[0]
        self._items = np.repeat(np.arange(len(used)), list(map(len, used)))
        self._levels = np.concatenate(used)
        self._places[self._items, self._levels] = np.arange(len(labels))
        self.enumerable = size_bias is None and prod(len(levels) + 1 for levels in used) <= MOST_STATES
        log_odds = np.concatenate([np.log(n[levels] / n[0]) for n, levels in zip(rows.counts, used, strict=True)])
        start = [log_odds, *(np.zeros(self.layout.shape(name)) for name in self.free if name != "threshold")]
        self._set_box(start)

    def prepare(self, rows: Rows, loss: Loss) -> None:
        assert isinstance(rows, ItemRows)
        if loss.is_separable:
            rows.check_reach(loss.steps)
            self._steps = tuple(loss.steps)

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        assert isinstance(rows, ItemRows)
        unasked = rows.unasked()
        if unasked:
            raise UnidentifiedError(
                f"The item {listing(map(repr, unasked))} is missing in every row of some level of a covariate, so "
                "nothing shows that level's effect on it. Leave out the item, the covariate or that level's rows."
            )
        separated = rows.separated_pairs()
        if not separated.any():
            return
        pairs = listing(np.array(self.layout.coords["pair"])[separated])
        fault = (
            f"The data give no finite estimate of the interaction of {pairs}: the pair's table has an empty cell, "
            "or for ordinal items it never goes against one direction, among the rows that have both, if any do."
        )
        if not use_prior:
            raise UnidentifiedError(f"{fault} Pass priors={{}} for the default priors, or leave out the rarer item.")
        report("needs priors", f"{fault} Its size therefore rests on the prior.")

    def linear(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        if "beta" not in variables:
            return np.broadcast_to(covariates.offset, (len(covariates.x), len(self._places)))
        return covariates.x[:, self._columns] @ variables["beta"].T + covariates.offset

    def _thresholds(self, variables: Mapping[str, Any]) -> Any:
        """Return those of every level of each response."""
        threshold = variables.get("threshold", np.zeros(0))
        if isinstance(threshold, Variable):
            table = pt.concatenate([threshold, np.array([0.0, NEVER])])[self._places]
            return pt.specify_shape(table, self._places.shape)
        return np.append(threshold, [0.0, -np.inf])[self._places]

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        threshold = self._thresholds(variables)
        if "beta" in variables or covariates.offset.any():
            threshold = threshold + self.linear(variables, covariates)[:, :, None] * np.arange(self._places.shape[1])
        return OrdinalGraph(
            threshold, self._interaction(variables, covariates), covariates.lower[0], covariates.upper[0]
        )

    def statistic_sds(self, rows: Rows, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """A binary item has the sd of a fair coin, since a rare one has no larger log odds ratios than others."""
        assert isinstance(rows, ItemRows)
        return np.maximum(rows.moments()[1], 0.5)

    def _scales(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each statistic's mean, the change in it that the priors are scaled to, and its sd."""
        assert isinstance(rows, ItemRows)
        mean, sd = rows.moments()
        return mean, np.maximum(sd, 1), self.statistic_sds(rows, {})

    def _pair_sd(self, rows: Rows) -> np.ndarray:
        assert isinstance(rows, ItemRows)
        _, unit, sd = self._scales(rows)
        pairs = np.triu_indices(len(sd), 1)
        # With few rows for each item, a wide prior would let the other items predict it far too well. What counts
        # there is the item's own sd, which for a binary item is taken at its largest.
        crowded = sd * 2
        rows_per_item = np.mean([counts.sum() for counts in rows.counts]) / len(sd)
        # Past 8 rows for each item that risk fades, and by 21 this limit binds no more.
        limit = np.sqrt(rows_per_item / 2) * max(rows_per_item / 8, 1)
        return np.minimum(2 / np.outer(unit, unit), limit / np.outer(crowded, crowded))[pairs]

    def _own_priors(self, rows: Rows, undoing: np.ndarray) -> dict[str, Prior]:
        """Return the priors of a subclass's further variables, given the sd by which each level must be free."""
        return {}

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        mean, unit, _ = self._scales(rows)
        covariates, _ = rows.repeated()
        x = covariates.x[:, self._columns]
        # Levels count from the lowest, so an item's own parameters must be free to undo the average pull of the
        # other items, and its thresholds that of the covariates and the offset too.
        pull = (self._pair_sd(rows)[self._positions] ** 2 * (self._positions >= 0)) @ mean**2
        spread = np.sqrt((2.5 / unit) ** 2 + pull * ("edges" in rows.others))
        shift = spread**2 * max(unit_moves(np.column_stack([np.ones(len(x)), x]))[0] ** 2 - 1, 0)
        slope = np.sqrt(pull + shift + 4 * covariates.offset.mean(axis=0) ** 2)
        priors: dict[str, Prior] = {
            "threshold": partial(pm.Normal, mu=0, sigma=np.hypot(5, self._levels * slope[self._items])),
            "beta": coefficient_prior(x - x.mean(axis=0), spread[:, None], 0.0),
            "interaction": self._interaction_prior(rows),
            **self._own_priors(rows, slope),
        }
        return {name: priors[name] for name in self.free}

    def values(self, item: int) -> np.ndarray:
        """Return the values that an item takes."""
        return self._lowest[item] + np.append(0, self._levels[self._items == item])

    def statistics(self, covariates: Covariates, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return S and c such that the rows' log densities are S theta + c."""
        levels = y - self._lowest
        first, second = np.triu_indices(y.shape[1], 1)
        z = covariates.others.get("edges", np.ones((len(y), 1)))
        parts = [
            levels[:, self._items] == self._levels,
            levels[:, :, None] * covariates.x[:, None, self._columns],
            (levels[:, first] * levels[:, second])[:, :, None] * z[:, None],
        ]
        return np.hstack([part.reshape(len(y), -1) for part in parts]), (levels * covariates.offset).sum(axis=1)

    def draw_gaps(
        self, theta: np.ndarray, covariates: Covariates, y: np.ndarray, gaps: np.ndarray, count: int
    ) -> np.ndarray:
        """Return (rows, count, d) draws of the missing items given the others, which are the same in every run."""
        coupling, threshold = self._base(self.variables(theta), covariates, None, None)._values()
        is_possible = gaps[:, :, None] | ((y - self._lowest)[:, :, None] == np.arange(threshold.shape[-1]))
        coupling = coupling.reshape(-1, *coupling.shape[-2:])
        threshold = np.where(is_possible, threshold, -np.inf)
        chains, draws = GibbsChains(threshold, coupling, self._lowest, (1, *y.shape), np.random.default_rng(0)), []
        chains.run(_GAP_SWEEPS)
        for _ in range(count):
            chains.run(2)
            draws.append(chains.y[0])
        return np.stack(draws, axis=1)

    def _gap(self, item: int, level: np.ndarray, step: int, top: int) -> Predictor:
        """Return an item's threshold `step` levels away, less that of its own level."""
        places = self._places[item, : top + 1]
        index = np.flatnonzero(self._items == item)
        table = np.column_stack([places[:, None] == index, NEVER * (places > len(self._items))])
        change = (table[np.clip(np.arange(top + 1) + step, 0, top)] - table)[level]
        return Predictor(change[:, :-1], index, change[:, -1])

    def _linear(self, covariates: Covariates, j: int) -> Predictor:
        """Return what the covariates and the offset add to one response."""
        index = self._indices["beta"][j] if "beta" in self._indices else np.zeros(0, dtype=int)
        return Predictor(covariates.x[:, self._columns], index, for_response(covariates.offset, j))

    def _item(self, statistics: np.ndarray, covariates: Covariates, j: int) -> Node:
        """Return the node of an item, whose statistic is its level."""
        level, top = statistics[:, j], int(covariates.upper[0, j] - covariates.lower[0, j])
        field = self._linear(covariates, j) + self._neighbours(statistics, covariates, j)
        steps = tuple(sign * step for step in self._steps if step <= top for sign in (1, -1))
        if top == 1:
            # A binary item's one threshold is an intercept, which leaves a single predictor.
            field, steps = field + Predictor(np.ones((len(level), 1)), self._places[j, 1:2]), ()
        gaps = [self._gap(j, level.astype(int), step, top) for step in steps]
        return Node(_recipe(steps), level, np.zeros(1), np.full(1, float(top)), [field, *gaps])

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        levels = y - covariates.lower
        return [self._item(levels, covariates, j) for j in range(y.shape[1])]


FAMILY = Family.built_in(several=OrdinalGraphFamily, default_loss="efficient")
