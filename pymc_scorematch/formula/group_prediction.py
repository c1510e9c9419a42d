"""Predictions with group effects: for the groups that were seen, for new ones, or averaged over groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.display import Summary
from pymc_scorematch.errors import DataError, check_choice, describe_rows, suggestion
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.formula.prediction import Predictions
from pymc_scorematch.numerics.matrices import TINY
from pymc_scorematch.posterior.predictive import draw_from_each
from pymc_scorematch.posterior.uncertainty import Columns, Quantity, Variables
from pymc_scorematch.predictors.base import SHIFT
from pymc_scorematch.predictors.groups import Effects

_CHOICES = {
    "seen": "each row has its own group's effect",
    "new": "a new group; the estimate is for an effect of 0, and the interval includes the spread of the effects",
    "seen_or_new": "each row has its own group's effect, but {} of {} are in new groups, whose spread is included",
    "average": "averaged over the distribution of the effects",
    "typical": "a typical group, whose effect is 0",
}
_OTHER_CHOICES = 'Pass groups="new", "average" or "typical"; "seen_or_new" keeps the effects that are known.'
# The variable that moves each row's effect by so many of its own sds, for the delta method.
_NOISE, _STEP = "own noise", 1e-3
# The rows of one density or lattice. More would gain no time, and each needs memory for its table or its nodes.
_ROWS_BLOCK = 10_000
# A table of counts is as long as its longest row. So this many of the highest nodes get a density of their own.
_HIGHEST = 4


def choose(groups: str | Mapping[str, str] | None, effects: Sequence[Effects], defaults: Sequence[str]) -> list[str]:
    """Return the choice for each grouping."""
    names = [each.name for each in effects]
    given = groups if isinstance(groups, Mapping) else {} if groups is None else dict.fromkeys(names, groups)
    for name, choice in given.items():
        if name not in names:
            raise ValueError(f"groups names {name!r}, which has no group term. {suggestion(str(name), names)}")
        check_choice("groups", choice, _CHOICES)
    return [given.get(name, default) for name, default in zip(names, defaults, strict=True)]


def _trapezoidal_rule(sd: float) -> tuple[float, np.ndarray]:
    """Return the spacing of the nodes, in sds of a normal effect, and their steps from the last one below its mean.

    On a log or logit scale a probability changes within a unit, so a wider effect needs closer nodes. An exponential
    mean moves the peak of the integrand up by sd, so they must also reach further.
    """
    spacing = 0.7 / np.clip(sd, 1, 4)
    count = round((5.5 + min(sd, 2.5)) / spacing)
    return spacing, np.arange(-count, count + 2)


def _shared_nodes(kinds: np.ndarray, starts: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge each row's run of `length` whole numbers with those of the rows that have the same `kinds`.

    Return a row and a place in its run for each node, in ascending order within a kind, and each row's first node.
    """
    order = np.lexsort([starts, *kinds.T])
    is_alike = (kinds[order[1:]] == kinds[order[:-1]]).all(axis=1)
    gaps = np.where(is_alike, np.diff(starts[order]), length)
    added = np.append(length, np.fmin(gaps, length)).astype(int)
    first = np.empty_like(order)
    first[order] = added.cumsum() - length
    rows = order.repeat(added)
    return rows, np.arange(len(rows)) - first[rows], first


@dataclass(frozen=True)
class _Placed:
    """Some rows' groups, under one choice. `codes` from `count` on are new groups."""

    effects: Effects
    choice: str
    codes: np.ndarray
    count: int

    @classmethod
    def of(cls, effects: Effects, choice: str, frame: pd.DataFrame) -> "_Placed":
        count = effects.layout.shape(effects.effect)[0]
        columns = list(effects.columns)
        alone = count + np.arange(len(frame))
        labelled = all(name in frame for name in columns)
        if choice.startswith("seen") and not labelled:
            absent = next(name for name in columns if name not in frame)
            raise DataError(f"The new rows have no column {absent!r} to name their group. {_OTHER_CHOICES}")
        if not labelled or choice in ("average", "typical"):
            return cls(effects, choice, alone, count)
        codes = effects.codes_of(frame)
        missing = frame[columns].isna().any(axis=1).to_numpy()
        if choice == "seen" and missing.any():
            raise DataError(f"The label of {effects.name} is missing in {describe_rows(missing)}. {_OTHER_CHOICES}")
        unseen = codes >= count
        if choice == "seen" and unseen.any():
            label = ":".join(map(repr, frame[columns].astype(object)[unseen].iloc[0]))
            raise DataError(
                f"{effects.name} has a group that the fit has not seen, {label}, and such groups have "
                f"{describe_rows(unseen)}. {_OTHER_CHOICES}"
            )
        codes = np.where(missing, codes.max() + 1 + alone, codes + count * (choice == "new"))
        codes[codes >= count] = count + pd.factorize(codes[codes >= count])[0]
        return cls(effects, choice, codes, count)

    def note(self) -> str:
        new = np.count_nonzero(self.codes >= self.count)
        return f"Groups of {self.effects.name}: {_CHOICES[self.choice if new else 'seen'].format(new, len(self.codes))}"

    def shift(self, variables: Variables, covariates: Covariates, rng: np.random.Generator | None) -> np.ndarray:
        """Return each row's effect. That of a new group is drawn if there is an `rng`, and is otherwise 0."""
        known = variables[self.effects.effect]
        new = np.zeros((max(self.codes.max() + 1 - self.count, 0), *known.shape[1:]))
        if rng is not None and self.choice != "typical":
            root = self.effects.root(variables)
            new = (rng.standard_normal((len(new), len(root))) @ root.T).reshape(new.shape)
        return self.effects.shift(np.concatenate([known, new]), self.codes, covariates)

    def variance(self, variables: Variables, covariates: Covariates) -> np.ndarray:
        """Return the variance between groups of each row's predictor."""
        return ((self.effects.design(covariates) @ self.effects.root(variables)) ** 2).sum(axis=1)


@dataclass(frozen=True)
class GroupPredictions(Predictions):
    """Rows with a choice for each grouping. `fit` is the result, unless that is a posterior."""

    effects: Sequence[Effects]
    choices: Sequence[str]
    fit: Fit | None

    @cached_property
    def _placed(self) -> list[_Placed]:
        return [_Placed.of(*pair, self.frame) for pair in zip(self.effects, self.choices, strict=True)]

    @cached_property
    def _own_sd(self) -> np.ndarray:
        """For a fit, the sd of each row's effect that is left when the parameters are known."""
        assert self.fit is not None
        (each,) = self._placed
        sd = self.uncertainty.centre[self.effects[0].sd]
        own = np.append(self.fit._own_sd(each.effects.effect), sd * each.choice.endswith("new"))
        return own[np.minimum(each.codes, each.count)]

    def _shift(self, covariates: Covariates, variables: Variables) -> Any:
        if self.fit is not None:
            return self._placed[0].shift(variables, covariates, None) + variables.get(_NOISE, 0) * self._own_sd
        return sum(
            each.shift(variables, covariates, None if each.choice == "average" else self.rng) for each in self._placed
        )

    def _exact_mean(self, covariates: Covariates, variables: Variables) -> np.ndarray:
        shift = self._shift(covariates, variables)
        averaged = [each for each in self._placed if each.choice == "average"]
        if not averaged or self.kind == "linear":
            return super()._exact_mean(covariates, variables | {SHIFT: shift})
        sd = np.sqrt(sum(each.variance(variables, covariates) for each in averaged))
        blocks = (slice(first, first + _ROWS_BLOCK) for first in range(0, len(sd), _ROWS_BLOCK))
        return np.concatenate([self._averaged(covariates.take(at), variables, shift[at], sd[at]) for at in blocks])

    def _averaged(self, covariates: Covariates, variables: Variables, shift: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Average each row's mean over a normal effect, by the trapezoidal rule.

        The nodes lie on one lattice of the linear predictor, so rows that differ in nothing else share their means.
        """
        linear = self.family.linear(variables | {SHIFT: shift}, covariates)
        spacing, steps = _trapezoidal_rule(sd.max())
        below, fraction = np.divmod(linear / np.maximum(spacing * sd, TINY), 1)
        z = spacing * (steps - fraction[:, None])
        columns = np.broadcast_arrays(sd, covariates.lower, covariates.upper)
        kinds = np.column_stack([*columns, *covariates.others.values()])
        rows, places, first = _shared_nodes(kinds, below, len(steps))
        shifts = shift[rows] + sd[rows] * z[rows, places]
        cuts = sorted(range(len(rows) - _HIGHEST, 0, -_ROWS_BLOCK))
        means = []
        for at in np.split(np.arange(len(rows)), cuts):
            means.append(super()._exact_mean(covariates.take(rows[at]), variables | {SHIFT: shifts[at]}))
        by_row = np.concatenate(means)[first[:, None] + np.arange(len(steps))]
        weights = np.exp(-(z**2) / 2)
        return np.einsum("rn,rn->r", weights, by_row) / weights.sum(axis=1)

    def _own_slopes(self, by_row: Quantity) -> np.ndarray:
        """Return how far each row's value moves with one of its effect's own sds."""
        if self.fit is None or not self._own_sd.any():
            return np.zeros(len(self.frame))
        after, before = (by_row(self.uncertainty.centre | {_NOISE: np.array(step)}) for step in (_STEP, -_STEP))
        return (after - before) / (2 * _STEP)

    def _own_root(self, by_row: Quantity) -> np.ndarray:
        if any(each.choice.endswith("new") and each.codes.max() >= each.count for each in self._placed):
            raise ValueError('This is an average over rows. For groups that were not seen, pass groups="average".')
        first = self._placed[0]
        return np.bincount(first.codes, self._shares * self._own_slopes(by_row), first.count)[None, : first.count]

    def table(self, columns: Columns, index: pd.Index, notes: list[str]) -> Summary:
        return super().table(columns, index, [notes[0], *(each.note() for each in self._placed), *notes[1:]])

    def draws(self, count: int, progressbar: bool) -> np.ndarray:
        covariates, rows = self._covariates, len(self.frame)

        def shift(variables: Variables) -> Any:
            if self.fit is not None:
                name = self.effects[0].effect
                variables = variables | {name: self.rng.normal(variables[name], own_sd)}
            return sum(each.shift(variables, covariates, self.rng) for each in self._placed)

        own_sd = 0 if self.fit is None else self.fit._own_sd(self.effects[0].effect)
        if (draws := self.uncertainty.draws) is not None:
            densities = (
                self.family.density(covariates, at | {SHIFT: shift(at)}) for at in self.uncertainty.each_draw()
            )
            return draw_from_each(densities, len(draws), rows, self.rng, progressbar)
        # Only the effects change between a fit's draws, so one density serves many copies of the rows.
        blocks = -(-count * rows // _ROWS_BLOCK)
        centre, copies = self.uncertainty.centre, -(-count // min(blocks, count))
        again, blocks = covariates.take(np.tile(np.arange(rows), copies)), -(-count // copies)
        shifts = (np.concatenate([shift(centre) for _ in range(copies)]) for _ in range(blocks))
        densities = (self.family.density(again, centre | {SHIFT: each}) for each in shifts)
        drawn = draw_from_each(densities, blocks, copies * rows, self.rng, progressbar)
        return drawn.reshape(-1, rows, *drawn.shape[2:])[:count]
