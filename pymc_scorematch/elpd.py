"""ArviZ's `ELPDData`, in either generation, which prints what was held out and how. Importing this imports ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_scorematch.compat import ELPD_DDOF, ELPD_NAMES, elpd_class, make_elpd


class LeftOut(elpd_class()):  # type: ignore[misc]
    """The result of `loo`. ArviZ's own text would speak of observations and of draws, even for clusters and a fit."""

    def __str__(self) -> str:
        elpd, p, pointwise = (self[ELPD_NAMES[name]] for name in ("elpd", "p", "elpd_i"))
        table = [
            f"{'':8} {'Estimate':>10} {'SE':>8}",
            f"elpd_loo {elpd:10.2f} {self['se']:8.2f}",
            f"p_loo    {p:10.2f}",
        ]
        return "\n".join([*table, "", *pointwise.attrs["notes"]])

    __repr__ = __str__


def elpd_data(
    outside: xr.DataArray, inside: xr.DataArray, k: xr.DataArray, good_k: float, draws: int, notes: list[str]
) -> Any:
    """Sum up each unit's log density when it is held out, given also that in sample."""
    values = {
        "elpd": float(outside.sum()),
        "se": float(np.sqrt(outside.size * outside.var(ddof=ELPD_DDOF))),
        "p": float((inside - outside).sum()),
        "n_samples": draws,
        "n_data_points": outside.size,
        "warning": not (k <= good_k).all(),
        "elpd_i": outside.assign_attrs(notes=notes).rename(ELPD_NAMES["elpd_i"]),
        "pareto_k": k.rename("pareto_k"),
        "scale": "log",
        "good_k": good_k,
    }
    return make_elpd(LeftOut, values)
