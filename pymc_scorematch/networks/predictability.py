"""How much of each response the others explain, in rows that the fit has not seen."""

import numpy as np

from pymc_scorematch.covariance.sandwich import describe_reference, quantile
from pymc_scorematch.covariance.units import FEW_UNITS
from pymc_scorematch.design.rows import Rows
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.errors import ConvergenceError, DataError, check_count, interval_tails
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.resampling.refitting import Refitter


def _shares_by_fold(copies: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Deal the units out to the folds in turn, copy by copy, and return the share of each unit that each fold gets."""
    order = rng.permutation(len(copies))
    counts = np.ceil(copies[order])
    if folds > counts.sum():
        raise ValueError(f"There are only {counts.sum():g} rows or clusters for {folds} folds. Use fewer folds.")
    dealt = np.diff((np.append(0, np.cumsum(counts)) + np.arange(folds)[:, None]) // folds)
    return (dealt / np.maximum(counts, 1))[:, np.argsort(order)]


def _from_covariates(rows: Rows, weights: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Predict some rows' responses by least squares on the covariates and the offset."""
    x = np.column_stack([rows.covariates.x, np.broadcast_to(rows.covariates.offset, rows.y.shape)])
    x = x - x.mean(axis=0)
    x = np.column_stack([np.ones(len(x)), x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)])
    observed = np.ones(rows.y.shape) if rows.gaps is None else ~rows.gaps
    roots = np.sqrt(weights * observed.T)
    fits = [
        np.linalg.lstsq(x * root[:, None], y * root, rcond=1e-10)[0] for y, root in zip(rows.y.T, roots, strict=True)
    ]
    return x[held_out] @ np.transpose(fits)


def predictability_table(
    family: BaseFamily, rows: Rows, fitted: Refitter, folds: int, ci_prob: float, rng: np.random.Generator
) -> Summary:
    """Return the table of `Regression.predictability`."""
    check_count("folds", folds, least=2)
    problem, units = fitted.problem, fitted.units
    units.check_independent("predictability")
    (term,), (codes,) = problem.terms, units.of_rows(problem)
    # A gap could only be filled from the rest of its row, which would give away the response that is predicted.
    is_whole = np.ones(len(rows.y), dtype=bool) if rows.gaps is None else ~rows.gaps.any(axis=1)
    if term.copies[is_whole].sum() < FEW_UNITS:
        raise DataError("Too few rows have every item. Leave out the items that are most often missing.")
    errors = np.zeros((2, *rows.y.shape))
    for shares in _shares_by_fold(units.repeats(problem), folds, rng):
        try:
            theta = fitted.refit(*units.weighted(problem, 1 - shares))
        except (ConvergenceError, DataError) as error:
            raise ConvergenceError(
                f"There is no fit without some fold. Pass priors={{}} to Regression, or use more folds. {error}"
            ) from error
        held_out = np.flatnonzero(is_whole & (shares[codes] > 0))
        if not len(held_out):
            continue
        y, density = rows.y[held_out], family.density(rows.covariates.take(held_out), problem.space.variables(theta))
        means = np.column_stack([density.conditional_law(y, j).moments()[0] for j in range(y.shape[1])])
        plain = _from_covariates(rows, term.frequencies * (1 - shares[codes]), held_out)
        errors[:, held_out] += shares[codes[held_out], None] * (y - np.array([means, plain])) ** 2
    left, whole = term.frequencies @ errors
    se = np.linalg.norm(units.totals(problem, [errors[0] - left / whole * errors[1]]), axis=0) / whole
    # An interval that is symmetric in the log of the share left stays below 1.
    df = fitted.settings.degrees_of_freedom(problem)
    upper, lower = (1 - left / whole * np.exp(quantile(df, p) * se * whole / left) for p in interval_tails(ci_prob))
    notes = [
        f"Held-out R squared in {folds} folds: the share of the squared error, after the covariates, that the other "
        "responses remove",
        f"Intervals: {100 * ci_prob:g}%, over the {units.noun} that are scored{describe_reference(df)}",
        *[f"Scored: the {is_whole.sum()} rows that have every item"] * (not is_whole.all()),
    ]
    table = summary_table(
        {"estimate": 1 - left / whole, "se": se, "ci_lower": lower, "ci_upper": upper}, rows.responses, notes
    )
    table.index.name = "response"
    return table
