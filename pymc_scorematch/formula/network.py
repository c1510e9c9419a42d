"""The table of a regression's pairs, and the test that its network is the same in every row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_scorematch.arrays import as_floats
from pymc_scorematch.covariance.sandwich import describe_reference, tail
from pymc_scorematch.design.matrix import Design
from pymc_scorematch.design.rows import Rows, chosen_columns
from pymc_scorematch.errors import DataError, check_choice, listing, suggestion
from pymc_scorematch.fitting.hypotheses import WaldTest, hotelling, wald
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.formula.uncertainty import Quantity, Uncertainty, Variables
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.pairs import pair_labels
from pymc_scorematch.tables import Summary, summary_table

_ADJUSTMENTS = {"holm": "Holm's method", "fdr": "Benjamini and Hochberg's false discovery rate"}


def adjusted(p_values: np.ndarray, method: str) -> np.ndarray:
    """Adjust p-values for their number."""
    if method == "fdr":
        return scipy.stats.false_discovery_control(p_values)
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def _partial_correlations(variables: Variables) -> np.ndarray:
    scale = np.sqrt(np.diag(variables["tau"]))
    return -(variables["tau"] / np.outer(scale, scale))[np.triu_indices(len(scale), 1)]


def _edges(rows: Rows, purpose: str) -> Design:
    if "edges" not in rows.others or not rows.others["edges"].columns:
        raise ValueError(f'{purpose} needs a network that varies. Give Regression a formula such as edges="~ group".')
    return rows.others["edges"]


def _edge_row(rows: Rows, at: Mapping[str, Any]) -> np.ndarray:
    """Return the design of `edges=` at one value of each of its covariates."""
    design = _edges(rows, "at")
    if not isinstance(at, Mapping) or set(at) != set(design.columns) or any(map(np.ndim, at.values())):
        raise ValueError(f"at must be a dict with one value for each of {design.columns}; got {at!r}.")
    frame = pd.DataFrame(index=[0])
    for name, value in at.items():
        known = rows.frame[name]
        matches = known[known == value]
        if matches.size:
            frame[name] = matches.array[:1]
        elif isinstance(known.dtype, pd.CategoricalDtype):
            raise DataError(f"{name!r} has no level {value!r}. {suggestion(str(value), known.cat.categories)}")
        else:
            frame[name] = as_floats([value], f"at[{name!r}]")
    return design.matrix(frame)[0]


def _columns(uncertainty: Uncertainty, quantity: Quantity, ci_prob: float) -> tuple[dict[str, np.ndarray], str]:
    """Return the estimates with their intervals and two-sided p-values, and a note on how they were found."""
    if uncertainty.draws is None:
        columns = uncertainty.linearised(quantity, ci_prob)
        share = np.zeros(())
        note = f"Intervals: {100 * ci_prob:g}% Wald{describe_reference(uncertainty.df)}, each on its own"
    else:
        columns = uncertainty.sampled(quantity, ci_prob)
        positive = np.mean([quantity(variables) > 0 for variables in uncertainty.each_draw()], axis=0)
        share = np.minimum(positive, 1 - positive)
        note = f"Intervals: {100 * ci_prob:g}% equal-tailed, about the posterior median; p-values are posterior tails"
    # Draws cannot resolve the far tail that an adjustment needs, and a normal one misses a spike at zero.
    normal = tail(uncertainty.df, columns["estimate"] / np.maximum(columns["se"], 1e-300))
    return columns | {"p_value": 2 * np.maximum(normal, share)}, note


def network_table(
    family: BaseFamily, rows: Rows, result: Any, at: Mapping[str, Any] | None, ci_prob: float, adjust: str
) -> Summary:
    """Return the table of `Regression.network`."""
    check_choice("adjust", adjust, _ADJUSTMENTS)
    if len(rows.responses) < 2:
        raise ValueError('A network needs several responses, as in "a + b + c ~ x".')
    name = "interaction" if "interaction" in family.free else "tau"
    z = None if at is None else _edge_row(rows, at)

    def quantity(variables: Variables) -> np.ndarray:
        values = _partial_correlations(variables) if name == "tau" else variables[name]
        return values if z is None else values @ z

    columns, note = _columns(Uncertainty(result, family.layout, [name], None), quantity, ci_prob)
    columns["p_adjusted"] = np.apply_along_axis(adjusted, 0, columns["p_value"], adjust)
    pairs = pd.Index(pair_labels(rows.responses), name="pair")
    ends = list(combinations(rows.responses, 2))
    index = pairs
    if columns["estimate"].ndim == 2:
        index = pd.MultiIndex.from_product([pairs, family.layout.coords["edge_coef"]], names=["pair", "edge_coef"])
    first, second = np.repeat(np.array(ends, dtype=object), len(index) // len(pairs), axis=0).T
    title = "Partial correlation" if name == "tau" else "Interaction"
    where = "" if at is None else " at " + ", ".join(f"{key} = {value}" for key, value in at.items())
    notes = [f"{title}{where}", note, f"p_adjusted: over {len(pairs)} pairs, by {_ADJUSTMENTS[adjust]}"]
    table = {"first": first, "second": second} | {key: values.ravel() for key, values in columns.items()}
    return summary_table(table, index, notes)


@dataclass(frozen=True, repr=False)
class HotellingTest(WaldTest):
    """A Wald test whose p-value allows for the noise in a meat that sums over `units` rows or clusters."""

    units: float

    def __repr__(self) -> str:
        law = f"T2({self.df}, {self.units:g})"
        return f"Wald test of {self.hypothesis}: {law} = {self.statistic:.4g}, p = {self.p_value:.3g}"


def _contrasts(rows: Rows, names: Sequence[str]) -> np.ndarray:
    """Return rows that span every change that some covariates make in the design of `edges=`, however it is coded."""
    z = rows.covariates.others["edges"]
    first = np.zeros(len(rows.frame), dtype=int)
    held = rows.others["edges"].matrix(rows.frame.assign(**{name: rows.frame[name].array[first] for name in names}))
    size = np.maximum(np.abs(z - held).max(axis=0), 1e-9 * np.abs(z).max(axis=0))
    _, values, vectors = np.linalg.svd((z - held) / size, full_matrices=False)
    return vectors[values > 1e-6 * values[0]] * size


def equal_networks(rows: Rows, fit: Fit, columns: str | Sequence[str] | None) -> WaldTest:
    """Return the test of `Regression.compare_networks`."""
    names = chosen_columns(columns, _edges(rows, "compare_networks").columns, "edges")
    contrasts = _contrasts(rows, names)
    estimate = fit.params["interaction"].to_numpy()
    root = (contrasts @ fit._root(["interaction"]).reshape(*estimate.shape, -1)).reshape(-1, len(fit._record["theta"]))
    problem, settings, _ = source_of(fit)
    units = settings.units.count(problem)
    if units <= len(root):
        raise DataError(
            f"The test has {len(root)} equations but only {units:g} independent rows or clusters; it needs more of "
            "those than equations. Compare the networks of fewer items."
        )
    test = wald(f"equal networks across {listing(names)}", (estimate @ contrasts.T).ravel(), root)
    # The meat of independent binary rows is nearly a function of the estimates, so it adds no noise of its own.
    if not settings.units.cluster_count and (np.ptp(rows.y, axis=0) == 1).all():
        return test
    return HotellingTest(test.hypothesis, test.statistic, test.df, hotelling(test, units), units)
