"""Read binary and ordinal items, and find those that the data cannot identify."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pymc_scorematch.arrays import check_finite
from pymc_scorematch.design import frames
from pymc_scorematch.design.matrix import Design
from pymc_scorematch.design.rows import Rows, Table
from pymc_scorematch.errors import DataError, describe_rows, listing, report

_MOST_LEVELS = 200


class ItemRows(Rows):
    """Rows whose responses are items. Each is bounded by its own lowest and highest value.

    Ordered categories become 0, 1, 2 and so on. `counts` holds the total weight of each item's levels, and
    `levels` is -1 in the `gaps`. A subclass may have responses that are no items, and those have one level.
    """

    family = "ordinal_graph"
    remedy_for_gaps = 'Pass missing="integrate" to use the rows that lack items, or dropna=True to leave them out.'

    def __init__(
        self, formula: str, others: Mapping[str, str | None], data: Any, extras: Mapping[str, Any], *rest: Any
    ) -> None:
        if extras["upper"] is not None or not (np.isscalar(extras["lower"]) and extras["lower"] == 0):
            raise ValueError(
                f'The family "{self.family}" reads each item\'s range from the data. Leave out the bounds.'
            )
        self._categories: dict[str, pd.Index] = {}
        super().__init__(formula, others, data, extras, *rest)
        if self.y.ndim == 1:
            raise ValueError(f'The family "{self.family}" needs several items, as in "a + b + c ~ x".')
        self._fill_gaps()
        is_item, lower, upper = self._ranges()
        for j in np.flatnonzero(is_item):
            name, column = self.responses[j], self.y[:, j]
            check_finite(column, f"The item {name!r}")
            if (fractional := column % 1 != 0).any():
                raise DataError(
                    f"The item {name!r} is fractional in {describe_rows(fractional)}, and an ordinal item needs whole "
                    'levels. If it is a measurement, make it a normal node of "mixed_graph", or a covariate.'
                )
        self._check_ranges(np.ptp(self.y, axis=0), is_item)
        bounds: dict[str, Any] = {"lower": lower[None], "upper": upper[None]}
        self.values = self.values | bounds
        self.covariates = replace(self.covariates, **bounds)
        self._extras |= {key: bound[0].tolist() for key, bound in bounds.items()}
        self.levels = np.where(is_item, self.y - lower, 0).astype(np.int64)
        if self.gaps is not None:
            self.levels[self.gaps] = -1
        self.counts = [np.bincount(column + 1, self.copies)[1:] for column in self.levels.T]
        self._warn_of_unused_levels()

    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mark the responses that are items, and return the bounds of all."""
        return np.ones(len(self.responses), dtype=bool), self.y.min(axis=0), self.y.max(axis=0)

    def _read(self, data: Any, response: Design) -> tuple[Table, dict[str, np.ndarray]]:
        (frame, values, index), missing = super()._read(data, response)
        for name in response.columns:
            if name in response.terms and isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = self._codes(name, frame[name].array)
        return (frame, values, index), missing

    def _learn(
        self, table: Table, missing: dict[str, np.ndarray], counted: np.ndarray, dropna: bool, response: Design
    ) -> tuple[np.ndarray, Table]:
        if not dropna and any((missing[name] & counted).any() for name in response.columns):
            frames.without_gaps(missing, counted, self.remedy_for_gaps)
        return super()._learn(table, missing, counted, dropna, response)

    def _fill_gaps(self) -> None:
        """Put a random one of an item's observed values in each of its gaps, which is a start for the fit."""
        if self.gaps is None:
            return
        rng = np.random.default_rng(0)
        for name, column, gaps in zip(self.responses, self.y.T, self.gaps.T, strict=True):
            if gaps.all():
                raise DataError(f"The item {name!r} is missing in every row. Leave it out.")
            column[gaps] = rng.choice(column[~gaps], gaps.sum())

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the sd of each item's observed levels."""
        weights = (self.levels >= 0) * (1.0 if self.weights is None else self.weights[:, None])
        mean = np.average(self.levels, axis=0, weights=weights)
        return mean, np.sqrt(np.average((self.levels - mean) ** 2, axis=0, weights=weights))

    def _codes(self, name: str, column: pd.Categorical) -> np.ndarray:
        if not column.ordered:
            raise DataError(
                f"The item {name!r} holds labels without an order: {listing(map(repr, column.categories))}. Give "
                "them one with pd.Categorical(column, categories, ordered=True), or convert them to whole numbers."
            )
        self._categories[name] = column.categories
        return np.where(column.codes < 0, np.nan, column.codes)

    def _check_ranges(self, ranges: np.ndarray, is_item: np.ndarray) -> None:
        names = np.array(self.responses, dtype=object)
        constant = ranges == 0
        if constant.any():
            raise DataError(
                f"The item {listing(map(repr, names[constant]))} is constant, so it says nothing of its thresholds "
                "or interactions. Leave it out."
            )
        wide = is_item & (ranges >= _MOST_LEVELS)
        if wide.any():
            raise DataError(
                f"The item {listing(map(repr, names[wide]))} spans more than {_MOST_LEVELS} levels. Look for a code "
                'that stands for a missing value; for counts use "count_graph", and beside items "mixed_graph".'
            )

    def level_labels(self, item: int, levels: Sequence[int] | np.ndarray) -> list[str]:
        """Name some levels of an item, counted from its lowest, as in ``sleep=often``."""
        if not len(levels):
            return []
        name = self.responses[item]
        values = np.asarray(levels) + int(self.covariates.lower[0, item])
        return [f"{name}={value}" for value in (self._categories[name][values] if name in self._categories else values)]

    def _warn_of_unused_levels(self) -> None:
        unused = [label for j, n in enumerate(self.counts) for label in self.level_labels(j, np.flatnonzero(n == 0))]
        if unused:
            report(
                "unused level",
                f"No row has {listing(unused)}. Such a level gets probability 0 and no threshold, and the levels "
                "around it keep their distance. If they are in truth adjacent, or one is a code for a missing "
                "value, recode the item.",
            )

    def check_reach(self, steps: Sequence[int]) -> None:
        """Refuse an item whose levels the loss never compares, even by way of others."""
        for name, counts in zip(self.responses, self.counts, strict=True):
            used = np.flatnonzero(counts)
            if 1 in steps and len(used) == len(counts):
                continue
            if connected_components(np.isin(used[:, None] - used, steps), directed=False)[0] > 1:
                raise DataError(
                    f"The item {name!r} has levels at {listing(used)} above its lowest, which the loss's steps "
                    f"({listing(steps)}) do not join. Recode it as consecutive whole numbers."
                )

    def unasked(self) -> list[str]:
        """Name the items that are missing wherever some column of covariates could show its effect on them."""
        if self.gaps is None:
            return []
        x = np.hstack([self.covariates.x, *self.covariates.others.values()])
        x = x - x.mean(axis=0)
        x = np.column_stack([np.ones(len(x)), x / np.maximum(x.std(axis=0), 1e-300)])
        rank = np.linalg.matrix_rank(x)
        pairs = zip(self.responses, self.gaps.T, strict=True)
        return [name for name, gaps in pairs if gaps.any() and np.linalg.matrix_rank(x[~gaps]) < rank]

    def separated_pairs(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Mark the pairs whose interaction has no finite estimate `among` some rows, as `np.triu_indices` orders them.

        No two rows are ordered alike by both items, or none oppositely. For binary items that is an empty cell.
        """
        levels = self.levels[among].astype(np.int16)
        separated = []
        for j, counts in enumerate(self.counts):
            later = [levels[levels[:, j] == level, j + 1 :] for level in np.flatnonzero(counts)]
            least = np.array([part.min(axis=0, where=part >= 0, initial=_MOST_LEVELS) for part in later])
            most = np.array([part.max(axis=0, initial=-1) for part in later])
            never_falls = (np.maximum.accumulate(most)[:-1] <= least[1:]).all(axis=0)
            never_rises = (np.minimum.accumulate(least)[:-1] >= most[1:]).all(axis=0)
            separated.append(never_falls | never_rises)
        return np.concatenate(separated)


def _item_gaps(missing: Mapping[str, np.ndarray], response: Design) -> np.ndarray:
    return np.column_stack([np.any([missing[name] for name in read], axis=0) for read in response.columns_by_term])


class IncompleteItemRows(ItemRows):
    """The same, but a row may lack items. Only a gap in another column makes it an error, or drops it.

    A row without any item says nothing, so it is set aside as one of weight 0 is.
    """

    _set_aside = "of weight 0 or without any item"

    def _blank(self, missing: Mapping[str, np.ndarray], response: Design) -> np.ndarray:
        return _item_gaps(missing, response).all(axis=1)

    def _learn(
        self, table: Table, missing: dict[str, np.ndarray], counted: np.ndarray, dropna: bool, response: Design
    ) -> tuple[np.ndarray, Table]:
        frame = table[0]
        gaps = _item_gaps(missing, response)
        for name in set(response.columns) - set(self.covariate_names):
            observed = frame[name][counted].dropna()
            if observed.empty:
                raise DataError(f"The item {name!r} is missing in every row. Leave it out.")
            # Formulas can be evaluated only on values, and `_fill_gaps` then replaces what they give.
            first_finite = np.isfinite(observed).argmax() if observed.dtype.kind == "f" else 0
            frame[name] = frame[name].fillna(observed.iloc[first_finite])
            missing[name] = np.zeros(len(frame), dtype=bool)
        kept, table = Rows._learn(self, table, missing, counted, dropna, response)
        self.gaps = gaps[kept] if gaps[kept].any() else None
        return kept, table
