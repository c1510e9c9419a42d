"""Observed responses as a support sees them, when it asks whether they belong on another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Responses:
    """The rows y, of which each stands for so many `copies`. Messages call them `what`, and their columns `names`."""

    y: np.ndarray
    copies: np.ndarray
    what: str
    names: Sequence[str] = ()

    @classmethod
    def of(cls, y: np.ndarray, copies: np.ndarray | None, what: str, names: Sequence[str] = ()) -> "Responses":
        return cls(y, np.ones(len(y)) if copies is None else copies, what, names)

    @property
    def counted(self) -> np.ndarray:
        """The rows that have a weight."""
        return self.y if self.copies.all() else self.y[self.copies > 0]

    def count(self, rows: np.ndarray | slice = slice(None)) -> float:
        """Return how many observations some rows stand for, or all of them."""
        return float(self.copies[rows].sum())

    def column_name(self, j: int) -> str:
        is_named = len(self.names) == self.y.shape[1] and isinstance(self.names[j], str)
        return repr(str(self.names[j])) if is_named else f"column {j}"

    def columns(self) -> Iterator["Responses"]:
        """Yield each response on its own."""
        if self.y.ndim == 1:
            yield self
            return
        for j, column in enumerate(self.y.T):
            yield replace(self, y=column, what=f"{self.what}, in {self.column_name(j)},")
