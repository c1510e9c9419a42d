"""The sandwich and the posterior, side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_scorematch.compat import get_group, posterior_summary
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.problem import TotalLoss
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.errors import listing, report
from pymc_scorematch.fitting.result import NO_ERROR, Fit, source_of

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


def _is_angle(fit: Fit, name: str, place: int) -> bool:
    """Say whether an entry of a variable is an arctan2, or a parameter in which the loss repeats after each turn."""
    try:
        problem, _, theta = source_of(fit)
    except RuntimeError:
        return False
    problem, theta = problem.in_basis(Basis()), problem.basis.natural(theta)
    if name not in problem.space.free:
        return problem.space.is_angle(name)
    labels = fit._layout.labels([name])[place], f"{name} (free element {place})"
    is_own = np.isin(problem.space.labels, labels) & problem.reads.any(axis=0)
    loss = TotalLoss(problem, problem.learning_rates)
    values = [loss.value(theta + turns * 2 * np.pi * is_own) for turns in (0, 1, -1)]
    return bool(is_own.any() and np.allclose(values, values[0], rtol=1e-12, atol=0))


def entry_draws(fit: Fit, posterior: xr.Dataset, names: Sequence[str]) -> np.ndarray:
    """Return draws of shape (chain, draw, entry), in the order of a fit's summary.

    The draws of an angle are taken within half a turn of its estimate, wherever the circle was cut.
    """
    entries = []
    for name in names:
        draws = posterior[name].transpose(*_DRAWS, ...).to_numpy()
        draws = draws.reshape(*draws.shape[:2], -1).astype(float)
        with np.errstate(invalid="ignore"):
            turns = np.round((draws - np.ravel(fit.params[name])) / (2 * np.pi))
        # An angle that is worth a summary has no standard error as large as a turn.
        for place in np.flatnonzero(turns.any(axis=(0, 1)) & (np.ravel(fit.se[name]) < 2 * np.pi)):
            if _is_angle(fit, name, int(place)):
                draws[..., place] -= 2 * np.pi * turns[..., place]
        entries.append(draws)
    return np.concatenate(entries, axis=2)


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
        standard error. Calibration aims at a ratio of 1. An angle's draws are wrapped to within pi of its estimate.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ ment", students, "cmp_mean")
    >>> idata = reg.sample(300, sampler="independence", random_seed=1, progressbar=False)
    >>> print(pms.compare_uncertainty(reg.fit(), idata)["sd_ratio"].between(0.8, 1.2).all())
    True
    """
    posterior = get_group(idata, "posterior")
    names = shared_variables(fit, posterior, var_names)
    own = fit.summary(names, ci_prob=ci_prob)
    draws = entry_draws(fit, posterior, names)
    if np.ptp(draws, axis=1).any() and len({chain.tobytes() for chain in draws}) < len(draws):
        report(
            "identical chains",
            "Some chains of this posterior are identical, as release 0.2.0 left them. So r_hat cannot see a chain that "
            "is stuck, and the effective sample sizes are too high. Sample again.",
        )
    # ArviZ orders its rows in a way of its own, so each entry goes in as a variable and is found by its name.
    entries = xr.Dataset({str(index): (_DRAWS, draws[..., index]) for index in range(len(own))})
    with np.errstate(all="ignore"):
        theirs = posterior_summary(entries, ci_prob).loc[list(entries)]
    table = own.assign(**{column: theirs[column].to_numpy() for column in theirs})
    # A constant has a standard error of 0, or of rounding error.
    table["sd_ratio"] = table["sd"] / table["se"].where(table["se"] > NO_ERROR * table["estimate"].abs())
    sampled = posterior.attrs.get("notes", "Calibration: not recorded").splitlines()
    notes = [
        *(line.replace("Calibration:", "Fit calibration:") for line in own.attrs["notes"]),
        *(f"Posterior {line[0].lower()}{line[1:]}" for line in sampled if line.startswith("Calibration")),
    ]
    unrated = table.index[table["sd_ratio"].isna()]
    if len(unrated):
        notes.append(f"No sd_ratio for {listing(unrated)}: the standard error is 0 or missing")
    return summary_table(table, table.index, notes)
