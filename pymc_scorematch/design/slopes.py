"""Find out from a factor's values whether it has a slope in one of its columns."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_scorematch.design.factors import Factor
from pymc_scorematch.design.frames import take_rows
from pymc_scorematch.errors import DataError

_INTERVALS = 200
_ROWS = 2000
_PARTS = 5
_DEPTH = 15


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
    frame, spread = take_rows(fitted, np.repeat(rows, _PARTS + 1)), _spread(factor.evaluate(fitted).data)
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
