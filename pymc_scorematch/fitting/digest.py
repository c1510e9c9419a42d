"""What a fitted network prints in the place of its hundreds of parameters."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from pymc_scorematch.covariance.sandwich import quantile
from pymc_scorematch.tables import Summary, summary_table

_SHOWN = 10


def partial_correlations(tau: np.ndarray) -> np.ndarray:
    """Return those of a precision matrix, pair by pair."""
    scale = np.sqrt(np.diag(tau))
    return -(tau / np.outer(scale, scale))[np.triu_indices(len(scale), 1)]


def strongest_edges(record: Mapping[str, Any]) -> Summary | None:
    """Return the largest edges in the record of a regression's fit, if it is a network of five responses or more."""
    coords = record["coords"]
    pairs = list(coords.get("pair", [f"{a}:{b}" for a, b in combinations(coords.get("response", ()), 2)]))
    if "formula" not in record["attrs"] or len(pairs) < _SHOWN:
        return None
    values = record["values"]
    if "interaction" in values:
        what = "interactions" + "".join(f" ({name})" for name in coords.get("edge_coef", ())[:1])
        estimate = values["interaction"].reshape(len(pairs), -1)[:, 0]
        root = record["roots"]["interaction"][:: values["interaction"].size // len(pairs)]
    elif np.ndim(values.get("tau")) == 2:
        what = "partial correlations"
        tau = values["tau"]
        estimate = partial_correlations(tau)
        # A complex step gives the derivative in each direction of the root.
        moves = record["roots"]["tau"].T.reshape(-1, *tau.shape)
        root = np.transpose([partial_correlations(tau + 1e-20j * move).imag * 1e20 for move in moves])
    else:
        return None
    shown = np.argsort(-np.abs(estimate))[:_SHOWN]
    se = np.linalg.norm(root[shown], axis=1)
    margin = quantile(record.get("df", np.inf), 0.975) * se
    estimate = estimate[shown]
    notes = [
        *record["notes"],
        f"The {_SHOWN} largest of {len(pairs)} {what}, with 95% intervals that are each on their own",
        "Regression.network tests all pairs, and summary() lists every parameter",
    ]
    columns = {"estimate": estimate, "se": se, "ci_lower": estimate - margin, "ci_upper": estimate + margin}
    return summary_table(columns, [pairs[index] for index in shown], notes)
