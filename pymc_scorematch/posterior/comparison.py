"""The sandwich and the posterior, side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_scorematch.compat import get_group, posterior_summary
from pymc_scorematch.errors import listing, warn
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.tables import Summary, summary_table

_DRAWS = ("chain", "draw")


def shared_variables(fit: Fit, posterior: xr.Dataset, var_names: str | Sequence[str] | None) -> list[str]:
    """Return the variables to compare, after checking that both results mean the same by them."""
    if not isinstance(fit, Fit):
        raise TypeError(f"The first argument must be a Fit, and the second the posterior; got {type(fit).__name__}.")
    asked = fit._layout.select(var_names)
    names = [name for name in asked if name in posterior]
    if not names or (var_names is not None and names != asked):
        raise ValueError(
            f"The posterior lacks {listing(n for n in asked if n not in names)}. Compare results of one model."
        )
    for name in names:
        theirs = [list(map(str, posterior.get_index(dim))) for dim in posterior[name].dims if dim not in _DRAWS]
        if theirs != [list(map(str, fit.params.get_index(dim))) for dim in fit._layout.dims[name]]:
            raise ValueError(f"{name} has other labels in the fit than in the posterior. Compare results of one model.")
    return names


def flat_draws(posterior: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """Return draws of shape (chain, draw, entry), with the entries in the order of a fit's summary."""
    arrays = [posterior[name].transpose(*_DRAWS, ...).to_numpy() for name in names]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2)


def compare_uncertainty(
    fit: Fit, idata: Any, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.95
) -> Summary:
    """Set a fit's summary beside ArviZ's summary of a posterior.

    Parameters
    ----------
    fit : Fit
    idata : InferenceData or DataTree
    var_names : str or sequence of str, optional
        By default every variable that both hold.
    ci_prob : float
        The probability of both kinds of interval.

    Returns
    -------
    DataFrame
        The columns of `Fit.summary`, those of ``az.summary``, and `sd_ratio`: the posterior sd over the
        standard error. Calibration aims at a ratio of 1.
    """
    posterior = get_group(idata, "posterior")
    names = shared_variables(fit, posterior, var_names)
    own = fit.summary(names, ci_prob=ci_prob)
    draws = flat_draws(posterior, names)
    if len(np.unique(draws, axis=0)) < len(draws):
        warn(
            "Some chains of this posterior are identical, as release 0.2.0 left them. So r_hat cannot see a chain that "
            "is stuck, and the effective sample sizes are too high. Sample again."
        )
    # ArviZ orders its rows in a way of its own, so each entry goes in as a variable and is found by its name.
    entries = xr.Dataset({str(index): (_DRAWS, draws[..., index]) for index in range(len(own))})
    with np.errstate(all="ignore"):
        theirs = posterior_summary(entries, ci_prob).loc[list(entries)]
    table = own.assign(**{column: theirs[column].to_numpy() for column in theirs})
    table["sd_ratio"] = table["sd"] / table["se"].where(table["z"].notna())
    sampled = posterior.attrs.get("notes", "Calibration: not recorded").splitlines()
    notes = [
        *own.attrs["notes"],
        *(f"Posterior {line[0].lower()}{line[1:]}" for line in sampled if line.startswith("Calibration")),
    ]
    return summary_table(table, table.index, notes)
