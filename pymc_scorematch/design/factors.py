"""The values of a formula's factors: a column, or the code between two of the formula's operators.

Marginal effects also ask here whether those values have a slope in a column.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.cast import as_columns

from pymc_scorematch.arrays import LARGEST_COUNT, as_floats
from pymc_scorematch.design.code import Code, Flags, Run, Use
from pymc_scorematch.design.frames import is_text, take_rows, used_levels, with_levels
from pymc_scorematch.design.syntax import as_typed, first_line
from pymc_scorematch.errors import DataError

_INTERVALS = 200
_ROWS = 2000
_PARTS = 5
_DEPTH = 15
# What mgcv, R's splines, rms, brms and bambi call their smooth terms.
_OTHERS_SPLINES = ("s", "te", "ti", "t2", "ns", "rcs", "gp", "hsgp")
_SPLINES = (
    ". The splines here have a fixed number of columns and no penalty: bs(x, df=5), the natural cr(x, df=5, "
    'constraints="center") and the cyclic cc(x, df=5, constraints="center"). There is also poly(x, 3).'
)
_READS_OTHER_ROWS = (
    "depends on which other rows are present, so it cannot be worked out for new ones. Write its statistic into the "
    "formula, as in I(x - x.mean()), or put it in a column of its own."
)


@dataclass(frozen=True, eq=False)
class Values:
    """A factor on some rows: levels, or numbers of shape (rows, columns), and which rows have none.

    `keys` names the columns if there may be several, and `metadata` tells formulaic how to encode them.
    """

    data: Any
    gaps: np.ndarray
    keys: list[Any] | None = None
    metadata: Any = None

    @property
    def categorical(self) -> bool:
        return isinstance(self.data, pd.Categorical)

    def take(self, rows: Any) -> "Values":
        return replace(self, data=self.data[rows], gaps=self.gaps[rows])

    def differs(self, other: "Values") -> np.ndarray:
        """Mark the rows in which other values of the same factor differ by more than rounding."""
        if self.categorical != other.categorical or self.data.shape != other.data.shape:
            return np.ones(len(self.gaps), dtype=bool)
        if self.categorical:
            apart = self.data.codes != other.data.set_categories(self.data.categories).codes
        else:
            apart = ~np.isclose(self.data, other.data, rtol=1e-11, atol=1e-13 * _typical_size(self.data)).all(axis=1)
        return (self.gaps != other.gaps) | (apart & ~self.gaps)

    def for_formulaic(self) -> Any:
        if self.categorical:
            data = pd.Series(self.data)
        else:
            data = self.data[:, 0] if self.keys is None else dict(zip(self.keys, self.data.T, strict=True))
        return data if self.metadata is None else FactorValues(data, metadata=self.metadata)


def _typical_size(numbers: np.ndarray) -> np.ndarray:
    return np.abs(np.where(np.isfinite(numbers), numbers, 0)).mean(axis=0)


def _as_values(result: Any, label: str, rows: int) -> Values:
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = np.asarray(result) if isinstance(result, list) else result
    result, keys = as_columns(result), None
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        keys = [key for key in result if not str(key).startswith("__")]
    columns = [result] if keys is None else [result[key] for key in keys]
    if not columns or any(np.shape(column) != (rows,) for column in columns):
        raise DataError(f"{label} must give one value for each of the {rows} rows.")
    kind = getattr(columns[0], "dtype", np.dtype(object)).kind
    if keys is None and (kind in "OUT" or (metadata is not None and metadata.kind.value == "categorical")):
        levels = pd.Categorical(result)
        return Values(levels, levels.codes < 0, None, metadata)
    floats = [as_floats(column, label) for column in columns]
    numbers = floats[0][:, None] if len(floats) == 1 else np.array(floats).T
    return Values(numbers, np.isnan(numbers).any(axis=1), keys, metadata)


class Factor:
    """A factor, with the statistics and the levels that it has learnt from the fitted rows."""

    def __init__(
        self, parsed: Any, names: Mapping[str, str], available: Collection[str], context: Mapping[str, Any]
    ) -> None:
        self.is_column = parsed.eval_method.value == "lookup"
        self._code = None if self.is_column else Code(parsed.expr, names, available, context)
        self.label = names.get(parsed.expr, parsed.expr) if self.is_column else as_typed(parsed.expr, names)
        self.uses = [Use(self.label)] if self._code is None else self._code.uses
        self.columns = list(dict.fromkeys(use.name for use in self.uses))
        self.levels: pd.Index | None = None
        self._memory: dict[Any, Any] = {}
        self._frame: pd.DataFrame

    def learn(self, frame: pd.DataFrame, fallback: Values | None = None) -> Values:
        """Fix the statistics and the levels on the fitted rows.

        `fallback` holds these rows' values from before others were dropped. They stand if the factor has
        gaps again, as a lag would for ever.
        """
        self._frame, earlier, self._memory = frame, self._memory, {}
        values = self.evaluate(frame, learning=True)
        if fallback is not None and values.gaps.any():
            values, self._memory = fallback, earlier
        if values.categorical:
            values = replace(values, data=used_levels(values.data))
            self.levels = values.data.categories
        return values

    def _operand(self, use: Use, column: pd.Series) -> pd.Series:
        """Return a copy of a column for code, which may overwrite it, in the type that keeps its meaning."""
        if column.dtype.kind == "b":
            return Flags(column.to_numpy(), copy=True)
        if is_text(column) and not (use.label or use.coded):
            return column.astype(object)
        if column.dtype.kind in "iu" and not use.label:
            # Whole numbers would overflow in a power. Flags cannot, and & and | need them whole, as do long ids.
            low, high = (float(end(self._frame[use.name].to_numpy())) for end in (np.min, np.max))
            if (low < 0 or high > 1) and max(-low, high) < LARGEST_COUNT:
                return column.astype(np.float64)
        return column.copy()

    def _run(self, run: Run, frame: pd.DataFrame) -> Values:
        assert self._code is not None
        try:
            with np.errstate(all="ignore"):
                result = self._code(run, [self._operand(use, frame[use.name]) for use in self.uses])
        except Exception as error:
            is_smooth = isinstance(error, NameError) and error.name in _OTHERS_SPLINES
            raise DataError(
                f"The formula cannot be evaluated on these data: {self.label} raises "
                f"{type(error).__name__}: {first_line(error)}{_SPLINES * is_smooth}"
            ) from error
        values = _as_values(result, self.label, len(frame))
        return replace(values, gaps=np.any([values.gaps, *run.gaps], axis=0)) if run.gaps else values

    def evaluate(self, frame: pd.DataFrame, learning: bool = False) -> Values:
        """Return the values on some rows, without asking whether they mean what they did in the fit."""
        if self.is_column:
            return _as_values(frame[self.label], self.label, len(frame))
        run = Run(len(frame), self._memory, learning)
        values = self._run(run, frame)
        if not run.guessed:
            return values
        other = self._run(Run(len(frame), self._memory, False, guess=True), frame)
        return replace(values, gaps=values.gaps | values.differs(other))

    @cached_property
    def _fitted(self) -> Values:
        return self.evaluate(self._frame)

    def _trial_rows(self) -> Iterator[np.ndarray]:
        """Yield sets of fitted rows on which any statistic, or any neighbour, is far from what it was."""
        rows = np.random.default_rng(0).permutation(len(self._frame))
        yield rows
        yield from rows[:3, None]
        data = self._fitted.data
        for values in (data if self._fitted.categorical else data[:, 0], *(self._frame[c] for c in self.columns)):
            order = np.asarray(values.argsort())
            yield from (order[:1], order[-1:], order[: len(order) // 3 + 1], order[-len(order) // 3 :])

    @cached_property
    def _reads_other_rows(self) -> bool:
        try:
            return any(
                self._fitted.take(rows).differs(self.evaluate(take_rows(self._frame[self.columns], rows))).any()
                for rows in self._trial_rows()
            )
        except DataError:
            return True

    def _changes_in_company(self, frame: pd.DataFrame, alone: Values) -> bool:
        """Say whether new rows and the fitted ones change each other's values, whichever come first."""
        old, new = self._frame[self.columns], frame[self.columns]
        joint = self.evaluate(pd.concat([new, old, new], ignore_index=True))
        parts = np.split(np.arange(len(joint.gaps)), [len(new), len(new) + len(old)])
        expected = (alone, self._fitted, alone)
        return any(values.differs(joint.take(rows)).any() for values, rows in zip(expected, parts, strict=True))

    def check_row_by_row(self) -> None:
        """Refuse a factor whose value in one of the fitted rows depends on the others."""
        if not self.is_column and self._reads_other_rows:
            raise ValueError(f"{self.label} {_READS_OTHER_ROWS}")

    def on_new_rows(self, frame: pd.DataFrame) -> Values:
        """Return the values that some rows would have had in the fit."""
        self.check_row_by_row()
        values = self.evaluate(frame)
        if values.gaps.any():
            return values
        if not self.is_column and self._changes_in_company(frame, values):
            raise ValueError(f"{self.label} {_READS_OTHER_ROWS}")
        if self.levels is None:
            return values
        return replace(values, data=with_levels(values.data, pd.CategoricalDtype(self.levels), self.label))


def step_ends(known: pd.Series, column: np.ndarray, size: float = 1e-5) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a small step at each value of a column whose fitted values are `known`."""
    # The step shrinks near 0 for the sake of logs, and stays in the range that a spline may not leave.
    near_zero = np.maximum(np.abs(column), known[known > 0].min()) if known.min() >= 0 else np.inf
    step = np.maximum(size * np.minimum(known.std(), near_zero), 4 * np.spacing(np.abs(column)))
    inside = column + step <= known.max()
    return np.where(inside, column, column - step), np.where(inside, column + step, column)


def _numbers(factor: Factor, frame: pd.DataFrame, name: str, column: np.ndarray) -> np.ndarray:
    values = factor.evaluate(frame.assign(**{name: column}))
    return np.where(values.gaps[:, None], np.nan, values.data)


def _spread(numbers: np.ndarray) -> np.ndarray:
    return np.ptp(numbers, axis=0) + 1e-6 * np.abs(numbers).max(axis=0) + 1e-300


def _narrowed(
    at: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, by_size: bool
) -> list[np.ndarray]:
    """Narrow each interval to its part that changes most, or most unlike the rest, and list those changes."""
    each, changes = np.arange(len(low)), []
    for _ in range(_DEPTH):
        points = np.linspace(low, high, _PARTS + 1, axis=1)
        steps = np.diff(at(points), axis=1)
        part = np.abs(steps - (0 if by_size else np.median(steps, axis=1, keepdims=True))).max(axis=2).argmax(axis=1)
        low, high = points[each, part], points[each, part + 1]
        changes.append(np.abs(steps[each, part]).max(axis=1))
    return changes


def _jumps(factor: Factor, fitted: pd.DataFrame, name: str) -> bool:
    """Search the column's fitted range for a change that neither shrinks nor grows as its interval does."""
    known = np.unique(fitted[name].to_numpy(dtype=float))
    edges = known[np.unique(np.linspace(0, len(known) - 1, _INTERVALS + 1).astype(int))]
    low, high = edges[:-1], edges[1:]
    rows = np.resize(np.random.default_rng(0).permutation(len(fitted)), len(low))
    if len(factor.columns) > 1:  # Where it jumps may then differ from row to row.
        more = fitted.drop(columns=name).drop_duplicates().index.to_numpy()
        more = more[:: -(-len(more) // _ROWS)]
        rows, low, high = np.r_[rows, more], np.r_[low, [known[0]] * len(more)], np.r_[high, [known[-1]] * len(more)]
    frame = take_rows(fitted, np.repeat(rows, _PARTS + 1))
    spread = _spread(factor.evaluate(fitted).data)
    rounding = max(1e-6, 1e3 * np.spacing(np.abs(known).max()) / np.ptp(known))
    undefined = np.zeros(len(rows), dtype=bool)

    def at(points: np.ndarray) -> np.ndarray:
        values = _numbers(factor, frame, name, points.ravel()).reshape(*points.shape, -1) / spread
        undefined[~np.isfinite(values).all(axis=(1, 2))] = True
        return np.where(undefined[:, None, None], 0.0, values)

    for by_size in (True, False):
        *_, earlier, _, _, last = _narrowed(at, low, high, by_size)
        if ((last > rounding) & (np.abs(last - earlier) < 0.01 * last)).any():
            return True
    return False


def _steepens(factor: Factor, frame: pd.DataFrame, name: str, known: pd.Series) -> bool:
    """Say whether the steepest slope at some rows depends on the size of the step."""
    steepest, column = [], frame[name].to_numpy(dtype=float)
    for size in (1e-5, 1e-7):
        low, high = step_ends(known, column, size)
        before, after = (_numbers(factor, frame, name, end) for end in (low, high))
        if not (np.isfinite(before).all() and np.isfinite(after).all()):
            return True
        rounding = 8 * np.spacing(np.abs(before)) * (size < 1e-5)
        steepest.append(((np.abs(after - before) - rounding) / (high - low)[:, None]).max(axis=0))
    # Where every slope is near 0, as at the bottom of a square, only rounding is left to compare.
    return bool((steepest[1] > 1.05 * steepest[0] + 1e-4 * _spread(before) / known.std()).any())


def why_no_slope(factor: Factor, fitted: pd.DataFrame, frame: pd.DataFrame, name: str) -> str | None:
    """Say why a factor has no slope in a column that could be averaged over a frame's rows, if so."""
    if factor.levels is not None:
        return f"{factor.label} changes by steps"
    if factor.is_column or fitted[name].nunique() == 1:
        return None
    try:
        if _jumps(factor, fitted[factor.columns], name):
            return f"{factor.label} changes by steps"
    except DataError:
        pass  # The search pairs values as no row does, and a spline may refuse them. The rows themselves decide.
    try:
        steep = _steepens(factor, frame[factor.columns], name, fitted[name])
    except DataError:
        steep = True
    return f"that of {factor.label} is undefined, infinite or nearly so in some rows" if steep else None
