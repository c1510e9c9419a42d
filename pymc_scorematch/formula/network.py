"""The table of a regression's pairs."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_scorematch.arrays import as_floats
from pymc_scorematch.covariance.sandwich import LEAST_UNSPENT, describe_reference, quantile, tail
from pymc_scorematch.design.matrix import Design
from pymc_scorematch.design.rows import Rows
from pymc_scorematch.errors import DataError, check_choice, listing, report, suggestion
from pymc_scorematch.fitting.digest import partial_correlations
from pymc_scorematch.fitting.hypotheses import HotellingTest  # noqa: F401 - Stored results name it here.
from pymc_scorematch.formula.uncertainty import Quantity, Uncertainty, Variables
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.pairs import pair_labels
from pymc_scorematch.tables import Summary, summary_table

_ADJUSTMENTS = {"holm": "Holm's method", "fdr": "Benjamini and Hochberg's false discovery rate"}
# This takes the chance of any false pair from 5% to 7%.
_MOST_EXCESS = 1.4
# The level at which a reader takes a pair for real.
_LEVEL = 0.05


def adjusted(p_values: np.ndarray, method: str) -> np.ndarray:
    """Adjust p-values for their number."""
    if method == "fdr":
        return scipy.stats.false_discovery_control(p_values)
    order = np.argsort(p_values)
    stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(stepped, 1)[np.argsort(order)]


def edge_design(rows: Rows, purpose: str) -> Design:
    """Return the design of `edges=`, or refuse a network that is the same in every row."""
    if "edges" not in rows.others or not rows.others["edges"].columns:
        raise ValueError(f'{purpose} needs a network that varies. Give Regression a formula such as edges="~ group".')
    return rows.others["edges"]


def _edge_row(rows: Rows, at: Mapping[str, Any]) -> np.ndarray:
    """Return the design of `edges=` at one value of each of its covariates."""
    design = edge_design(rows, "at")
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


def _tail_of_draws(values: np.ndarray) -> np.ndarray:
    """Return the probability beyond 0: that of a normal law, or more if the draws prove more.

    Draws cannot resolve the far tail that an adjustment needs, and a normal law misses a spike at zero. The proof is
    Clopper and Pearson's lower 99% limit, so that a stray draw decides nothing.
    """
    normal = tail(np.inf, values.mean(axis=0) / np.maximum(values.std(axis=0), 1e-300))
    beyond = np.minimum((values > 0).sum(axis=0), (values <= 0).sum(axis=0))
    return np.fmax(normal, scipy.special.betaincinv(beyond, len(values) - beyond + 1, 0.01))


def _columns(uncertainty: Uncertainty, quantity: Quantity, ci_prob: float) -> tuple[dict[str, np.ndarray], str]:
    """Return the estimates with their intervals and two-sided p-values, and a note on how they were found."""
    if uncertainty.draws is None:
        columns = uncertainty.linearised(quantity, ci_prob)
        beyond = tail(uncertainty.df, columns["estimate"] / np.maximum(columns["se"], 1e-300))
        note = f"Intervals: {100 * ci_prob:g}% Wald{describe_reference(uncertainty.df)}, each on its own"
    else:
        columns = uncertainty.sampled(quantity, ci_prob)
        beyond = _tail_of_draws(np.array([quantity(variables) for variables in uncertainty.each_draw()]))
        note = f"Intervals: {100 * ci_prob:g}% equal-tailed, about the posterior median. "
        note += "A p-value is that of a normal law, unless the draws show a heavier tail"
    return columns | {"p_value": 2 * beyond}, note


def _excess(family: BaseFamily, rows: Rows, df: float) -> np.ndarray:
    """Return about how many times too often each absent pair reaches the z that an adjustment for all pairs needs.

    Unless it is the jackknife's, a sandwich is too small by the share of the rows that each response's parameters
    use up, and is itself noisy. For Gaussians, Edgeworth's expansion adds the effect of skewness.
    """
    first, second = np.triu_indices(len(rows.responses), 1)
    copies = np.ones(len(rows.y)) if rows.copies is None else rows.copies
    weights = copies if rows.weights is None else rows.weights
    z = rows.covariates.others.get("edges", np.ones((len(rows.y), 1)))
    # The coefficient of a small group, or one under uneven weights, rests on fewer rows, by Kish's formula.
    squares = (z @ np.linalg.pinv(z.T @ (weights[:, None] * z)) * (weights / copies)[:, None]) ** 2
    count = ((copies @ squares) ** 2 / np.maximum(copies @ squares**2, 1e-300)).min()
    level = 0.025 / len(first)
    critical = -quantile(df, level)
    excess = np.ones(len(first))
    if np.isinf(df):
        spent = (len(family.start) - len(first) * (z.shape[1] - 2)) / len(rows.responses)
        units = count if rows.cluster is None else min(count, len(pd.unique(rows.cluster)))
        # A product of two normals has a kurtosis of 9, which leaves its variance a quarter of the degrees of freedom.
        units /= 1 if family.discrete else 4
        excess *= tail(units, critical * np.sqrt(max(1 - spent / count, LEAST_UNSPENT))) / level
    if not family.discrete:
        skewness = scipy.stats.skew(rows.y)
        excess *= np.cosh(np.clip(skewness[first] * skewness[second] * critical**3 / (3 * np.sqrt(count)), -5, 5))
    return excess


def _warn_of_doubtful_pairs(family: BaseFamily, rows: Rows, df: float, p_adjusted: np.ndarray) -> None:
    excess = _excess(family, rows, df)[:, None]
    p_adjusted = p_adjusted.reshape(len(excess), -1)
    doubtful = ((p_adjusted <= _LEVEL) & (excess * p_adjusted > _LEVEL)).any(axis=1)
    if excess.mean() > _MOST_EXCESS and doubtful.any():
        remedies = ['use cov_type="HC3"'] * bool(np.isinf(df)) + ["transform any that is skewed"] * (
            not family.discrete
        )
        report(
            "doubtful pairs",
            f"With so few rows or clusters for these responses, p_adjusted is too small, and the evidence for "
            f"{listing(np.array(pair_labels(rows.responses))[doubtful])} may be chance. To be sure, "
            f"{' and '.join(remedies)}.",
        )


def network_table(
    family: BaseFamily, rows: Rows, result: Any, at: Mapping[str, Any] | None, ci_prob: float, adjust: str
) -> Summary:
    """Return the table of `Regression.network`."""
    check_choice("adjust", adjust, _ADJUSTMENTS)
    if not family.is_network:
        raise ValueError(
            'A network needs several responses, as in "a + b + c ~ x", of the family "ordinal_graph", "count_graph" or '
            '"truncated_normal". For any other model, read the summary of its fit.'
        )
    name = "interaction" if "interaction" in family.free else "tau"
    z = None if at is None else _edge_row(rows, at)

    def quantity(variables: Variables) -> np.ndarray:
        values = partial_correlations(variables["tau"]) if name == "tau" else variables[name]
        return values if z is None else values @ z

    uncertainty = Uncertainty(result, family.layout, [name], None)
    columns, note = _columns(uncertainty, quantity, ci_prob)
    columns["p_adjusted"] = np.apply_along_axis(adjusted, 0, columns["p_value"], adjust)
    _warn_of_doubtful_pairs(family, rows, uncertainty.df, columns["p_adjusted"])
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
