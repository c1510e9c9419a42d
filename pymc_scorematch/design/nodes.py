"""Read the responses of a mixed network, and judge of what kind each is."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_scorematch.arrays import check_finite
from pymc_scorematch.design.items import ItemRows
from pymc_scorematch.errors import DataError, check_choice, describe_rows, suggestion
from pymc_scorematch.numerics.matrices import ROUNDING
from pymc_scorematch.supports.box import MixedBox

KINDS = ("ordinal", "normal", "count")
# A scale from 0 to 10 has so many levels.
_MOST_JUDGED_LEVELS = 11


def _judged(column: np.ndarray) -> tuple[str, str]:
    """Return the kind of a response, and the reason."""
    if (column % 1).any():
        return "normal", "fractions"
    span = f"whole numbers from {column.min():g} to {column.max():g}"
    if np.ptp(column) < _MOST_JUDGED_LEVELS:
        return "ordinal", span
    # Ages and total scores are whole too, but lie far from 0.
    return "count" if column.min() in (0, 1) else "normal", span


class NodeRows(ItemRows):
    """Rows whose responses have the `kinds` that `nodes` names, or that their values suggest. `verdict` says which.

    Only the ordinal ones are items. A normal one has an `origin` at its mean, and a `residual_sd` given all else.
    """

    family = "mixed_graph"
    remedy_for_gaps = "Fill them, or pass dropna=True to leave those rows out."

    def __init__(self, *arguments: Any, nodes: Mapping[str, str] | None = None) -> None:
        if not isinstance(nodes, Mapping | None):
            raise TypeError(f'nodes must be a dict of kinds by response, as in {{"bmi": "normal"}}; got {nodes!r}.')
        self._nodes = dict(nodes or {})
        super().__init__(*arguments)
        is_normal, lower = self.kinds == "normal", self.covariates.lower[0]
        self.origin = np.where(is_normal, np.average(self.y, axis=0, weights=self.weights), lower)
        self.statistics = self.statistics_of(self.y)
        sd, self.residual_sd = self._spreads()
        # A move is about as long as the sd given all else. It is tied to the plain sd, so that most models share it.
        halvings = np.maximum(np.ceil(np.log2(sd / self.residual_sd)), 1)
        self.support = MixedBox(lower, self.covariates.upper[0], ~is_normal, np.where(is_normal, sd / 2**halvings, 1))

    def statistics_of(self, y: np.ndarray) -> np.ndarray:
        """Return what each response contributes to a pair's product."""
        return np.where(self.kinds == "count", np.sqrt(np.abs(y)), y - self.origin)

    def _spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each statistic's sd, and for normal responses that about least squares on all else."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        columns = np.column_stack([self.statistics, self.covariates.x])
        columns = (columns - np.average(columns, 0, weights)) * np.sqrt(weights / weights.sum())[:, None]
        sd = np.linalg.norm(columns, axis=0)
        columns, left = columns / np.where(sd > 0, sd, 1), np.ones(len(self.kinds))
        for j in np.flatnonzero(self.kinds == "normal") if 2 * len(sd) < weights.sum() else ():
            others = np.delete(columns, j, axis=1)
            left[j] = np.linalg.norm(columns[:, j] - others @ np.linalg.lstsq(others, columns[:, j], rcond=1e-10)[0])
            if left[j] < ROUNDING:
                raise DataError(
                    f"{self.responses[j]!r} is a linear function of the other columns, as a total score is of its "
                    "items. Leave it out."
                )
        return sd[: len(left)], sd[: len(left)] * left

    def _ranges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        for name, kind in self._nodes.items():
            if name not in self.responses:
                raise ValueError(f"nodes names {name!r}, which is no response. {suggestion(name, self.responses)}")
            check_choice(f"The kind of the node {name!r}", kind, KINDS)
        found = [self._kind_of(name, column) for name, column in zip(self.responses, self.y.T, strict=True)]
        self.kinds = np.array([kind for kind, _ in found])
        by_verdict: dict[tuple[str, str], list[str]] = {}
        for name, verdict in zip(self.responses, found, strict=True):
            by_verdict.setdefault(verdict, []).append(name)
        self.verdict = "; ".join(f"{kind} ({why}): {', '.join(names)}" for (kind, why), names in by_verdict.items())
        is_item, lower, upper = self.kinds == "ordinal", *super()._ranges()[1:]
        floor = np.where(self.kinds == "count", 0, -np.inf)
        return is_item, np.where(is_item, lower, floor), np.where(is_item, upper, np.inf)

    def _kind_of(self, name: str, column: np.ndarray) -> tuple[str, str]:
        check_finite(column, f"The response {name!r}")
        if name not in self._nodes:
            return ("ordinal", "ordered categories") if name in self._categories else _judged(column)
        kind = self._nodes[name]
        if kind == "count" and (bad := (column < 0) | (column % 1 != 0)).any():
            raise DataError(f'The count {name!r} is negative or fractional in {describe_rows(bad)}. Make it "normal".')
        if kind != "ordinal" and len(np.unique(column)) == 2:
            raise DataError(f'{name!r} takes only two values, so it is no {kind} node. Make it "ordinal".')
        return kind, "as named"

    def separated_pairs(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        is_item = self.kinds == "ordinal"
        return super().separated_pairs(among) & np.outer(is_item, is_item)[np.triu_indices(len(is_item), 1)]
