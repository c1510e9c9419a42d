"""Faults in the data that leave a regression of counts without an estimate, for `Univariate` to name."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.errors import DataError, UnidentifiedError, describe_rows, listing, report
from pymc_scorematch.predictors.base import least_squares, log_count

_CONSTRAINTS, _MOST_ROUNDS = 200, 30
# What the log of an offset must gain, in log probability for each event, to bring a warning and a refusal.
_DOUBTFUL, _HOPELESS = 1.0, 5.0
# The rows must agree on that gain by so many standard errors.
_AGREED = 2
# An offset on CMP's log lambda may well be nu times as wide as its effect on the log mean, and nu as large as this.
_LARGE_NU = 20
# The linear program's answers hold to this tolerance.
_FEASIBLE = 1e-6


def check_offset(covariates: Covariates, y: np.ndarray, is_log_mean: bool) -> None:
    """Object to an offset whose log describes the counts far better than it does, as that of an exposure would."""
    offset = covariates.offset
    if offset.min() < 0 or not np.ptp(offset):
        return
    log_shares = []
    for candidate in (offset, np.log(np.maximum(offset, offset[offset > 0].min()))):
        _, fitted, residuals = least_squares(replace(covariates, offset=candidate), log_count, y)
        log_shares.append(special.log_softmax(fitted))
    counts = np.round(np.exp(fitted + residuals) - 0.5)
    gains = counts * (log_shares[1] - log_shares[0])
    if not gains.sum() > _AGREED * np.linalg.norm(gains):
        return
    message = (
        f"The offset runs from {offset.min():.3g} to {offset.max():.3g} on the log scale, and the counts follow its "
        "log far better. If it is an exposure, pass its log, as in offset=np.log(exposure)."
    )
    gain = gains.sum() / counts.sum()
    if gain > _HOPELESS * (1 if is_log_mean else _LARGE_NU):
        raise DataError(message)
    # Logs are not whole numbers.
    if gain > _DOUBTFUL or (offset == np.round(offset)).all():
        report("offset", message)


def _separation(design: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Look for coefficients that move some rows' predictors the way of their signs, and no row any other way.

    Return masks of those coefficients and rows. The linear program takes on rows only as its answers break them.
    """
    if not signs.any():
        return None
    matrix = sparse.csr_array(design)
    matrix = matrix @ sparse.diags_array(1 / np.maximum(abs(matrix).max(axis=0).toarray().ravel(), 1e-300))
    sides = sparse.vstack([matrix[signs >= 0], -matrix[signs <= 0]], format="csr")
    used = np.arange(0, sides.shape[0], -(-sides.shape[0] // max(_CONSTRAINTS, 5 * sides.shape[1])))
    for _ in range(_MOST_ROUNDS):
        direction = optimize.linprog(-(signs @ matrix), -sides[used], np.zeros(len(used)), bounds=(-1, 1)).x
        if direction is None:
            break
        margins = sides @ direction
        if margins.min() > -_FEASIBLE:
            moved = np.abs(matrix @ direction) > 1e4 * max(-margins.min(), 1e-10)
            return (np.abs(direction) > _FEASIBLE, moved) if moved.any() else None
        used = np.union1d(used, np.argsort(margins)[:_CONSTRAINTS])
    return None


def _levels_within(frame: pd.DataFrame, marked: np.ndarray) -> list[str]:
    """Name the levels of factors all of whose rows are marked."""
    found = []
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            is_whole = pd.Series(marked).groupby(column.array, observed=True).all()
            found += [f"{name} is {level!r}" for level in is_whole.index[is_whole]]
    return found


def refuse_separation(
    design: np.ndarray, signs: np.ndarray, y: np.ndarray, labels: Sequence[str], frame: pd.DataFrame
) -> None:
    """Name coefficients that can grow without limit. `signs` says which way each row would have its predictor go."""
    found = _separation(design, signs)
    if found is None:
        return
    coefficients, rows = found
    counts = y[rows]
    if not counts.any():
        cause = "every count is 0, with no positive one,"
    elif counts.min() == counts.max():
        cause = f"every count is {counts[0]:g}"
    elif counts.all():
        cause = "no count is 0"
    else:
        cause = "the covariates separate the zeros from the positive counts"
    levels = _levels_within(frame, rows)
    raise UnidentifiedError(
        f"No finite estimate exists for {listing(np.array(labels)[coefficients])}: {cause} in {describe_rows(rows)}"
        f"{f', where {listing(levels)}' if levels else ''}. Take that term out of that formula, merge its levels, or "
        "drop those rows."
    ) from None
