"""Means at chosen values of some columns, and their contrasts.

A mean is a counterfactual average: every row gets the chosen values and keeps its others, and the rows' predictions
are averaged. That is standardisation, or the g-formula, and what emmeans gives with `counterfactuals`.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_scorematch.design.rows import Rows, chosen_columns
from pymc_scorematch.display import Summary
from pymc_scorematch.errors import check_choice
from pymc_scorematch.formula.prediction import MOST_LEVELS, Predictions
from pymc_scorematch.posterior.uncertainty import ADJUSTMENTS, Uncertainty, Variables, adjusted

# The values that each column is set to.
Grid = dict[str, list[Any]]
# Which levels are compared, as pairs of their positions, given how many there are.
_PAIRS = {
    "pairs": lambda count: combinations(range(count), 2),
    "reference": lambda count: product([0], range(1, count)),
    "sequential": lambda count: pairwise(range(count)),
}


def listed_values(at: Mapping[str, Any] | None) -> Grid:
    """Return a user's `at`, with a list for each column."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f'at must be a dict of values by column, as in {{"age": [30, 60]}}; got {at!r}.')
    listed = {name: list(values) if np.ndim(values) else [values] for name, values in (at or {}).items()}
    for name, values in listed.items():
        if not values or len(set(values)) < len(values):
            raise ValueError(f"at must list one or more different values of {name!r}; got {values}.")
    return listed


def grid_of(rows: Rows, by: str | Sequence[str] | None, at: Mapping[str, Any] | None) -> Grid:
    """Return all levels of the columns `by`, and the values that `at` lists, which take precedence."""
    listed = listed_values(at)
    names = chosen_columns(by or [], rows.settable, "this regression")
    chosen_columns(list(listed), rows.settable, "this regression")
    grid = {name: rows.frame[name].drop_duplicates().sort_values().tolist() for name in names} | listed
    for name, values in grid.items():
        if name not in listed and len(values) > MOST_LEVELS and not rows.holds_labels(name):
            raise ValueError(
                f"{name!r} is a number with {len(values)} values, so it has no levels. List the values to set it to, "
                f"as in at={{{name!r}: [{values[0]:.3g}, {values[-1]:.3g}]}}."
            )
    return grid


def _cells(predictions: Predictions, grid: Grid) -> list[Predictions]:
    return [predictions.at(dict(zip(grid, values, strict=True))) for values in product(*grid.values())]


def _averages(cells: Sequence[Predictions]) -> Uncertainty:
    """Return the uncertainty of the cells' means, which have the shape (cells, responses)."""
    cells[0].warn_if_simulated()
    means, own = zip(*(cell.average() for cell in cells), strict=True)

    def stacked(variables: Variables) -> np.ndarray:
        return np.reshape([mean(variables) for mean in means], (len(cells), -1))

    return cells[0].summarised.carried(stacked, np.vstack(own))


def _index(grid: Grid) -> pd.Index:
    if len(grid) > 1:
        return pd.MultiIndex.from_tuples(product(*grid.values()), names=list(grid))
    name, values = next(iter(grid.items()), (None, ["all rows"]))
    return pd.Index(values, name=name)


def means_table(predictions: Predictions, grid: Grid, ci_prob: float) -> Summary:
    """Return the table of `Regression.means`."""
    cells = _cells(predictions, grid)
    means = _averages(cells)
    lower, upper = np.stack([cell.outer_bounds() for cell in cells], axis=1)
    columns = predictions.bounded(means, np.asarray, ci_prob, lower, upper)
    title = f"{predictions.expectation.noun.capitalize()}, averaged over {len(predictions.frame)} rows"
    notes = [title, *means.describe(ci_prob), *predictions.weight_notes(), *predictions.far_notes(columns["estimate"])]
    return cells[0].table(columns, _index(grid), notes)


def contrasts_table(
    predictions: Predictions, grid: Grid, between: str, scale: str, adjust: str, ci_prob: float
) -> Summary:
    """Return the table of `Regression.contrasts`, which compares the levels of the grid's first column."""
    check_choice("between", between, _PAIRS)
    check_choice("scale", scale, ["difference", "ratio"])
    check_choice("adjust", adjust, ADJUSTMENTS)
    (column, levels), *others = grid.items()
    if len(levels) == 1:
        raise ValueError(f"A contrast needs two values of {column!r}. List more in at, or leave {column!r} out of it.")
    is_ratio = scale == "ratio"
    if is_ratio and predictions.are_angles:
        raise ValueError('A ratio of angles has no meaning. Use scale="difference".')
    if is_ratio and predictions.kind == "linear":
        raise ValueError('A ratio of linear predictors has no meaning. For a rate ratio, leave out kind="linear".')
    cells = _cells(predictions, grid)
    means = _averages(cells)
    if is_ratio and not (means.columns(np.asarray, ci_prob)["estimate"] > 0).all():
        raise ValueError('A ratio needs positive means, and some of these are not. Use scale="difference".')
    first, second = np.transpose(list(_PAIRS[between](len(levels))))

    def compared(values: np.ndarray) -> np.ndarray:
        by_level = values.reshape(len(levels), -1)
        return by_level[second] / by_level[first] if is_ratio else by_level[second] - by_level[first] - turns

    # A difference of angles goes the short way round.
    turns = 0.0
    if predictions.are_angles:
        turns = 2 * np.pi * np.round(compared(means.centre) / (2 * np.pi))

    columns = means.columns(compared, ci_prob, floor=0 if is_ratio else -np.inf)
    columns["p_value"] = means.p_values((lambda values: np.log(compared(values))) if is_ratio else compared)
    columns["p_adjusted"] = adjusted(columns["p_value"], adjust)
    labels = [f"{levels[b]} {'/' if is_ratio else '-'} {levels[a]}" for a, b in zip(first, second, strict=True)]
    apart = [name for name, values in others if len(values) > 1] + ["response"] * predictions.several
    notes = [
        f"{scale.capitalize()}s between levels of {column} in the {predictions.expectation.noun}, averaged over "
        f"{len(predictions.frame)} rows",
        *means.describe(ci_prob, has_p_values=True),
        f"p_adjusted: over {len(labels)} contrast{'s' * (len(labels) > 1)}, by {ADJUSTMENTS[adjust]}"
        + f", for each {' and '.join(apart)} on its own" * bool(apart),
        *predictions.weight_notes(),
        *predictions.far_notes(means.columns(np.asarray, ci_prob)["estimate"]),
    ]
    return cells[0].table(columns, _index({"contrast": labels} | dict(others)), notes)
