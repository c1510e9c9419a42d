"""How widely a response spreads, from which a continuous support chooses the sizes of its moves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_scorematch.errors import DataError
from pymc_scorematch.numerics.matrices import ROUNDING

_MOST_SIZES = 10
# The narrowest interval that holds a quarter of a normal distribution, in standard deviations.
_QUARTER = 0.637


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, below[-1] * (levels - 1e-9))]]


@dataclass(frozen=True)
class Spread:
    """Some rows of a response. `residuals(values, others)` regresses values on the covariates and other columns."""

    y: np.ndarray
    weights: np.ndarray
    residuals: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def sizes(self, columns: np.ndarray, j: int = 0, largest: float | None = None, count: int = 2) -> np.ndarray:
        """Return at least `count` sizes of a shift in column j.

        They halve from `largest`, or else from the column's range, until they are about its spread given the rest.
        That spread is taken where the rows are densest, so that neither heavy tails nor a second mode widen it.
        """
        columns = columns.reshape(len(columns), -1)
        values = columns[:, j]
        if values.min() == values.max():
            raise DataError("A response is constant, so no scale can be chosen for the loss. Check the data.")
        if largest is None:
            largest = np.ptp(_quantiles(values, self.weights, np.array([0.025, 0.975]))) or np.ptp(values)
        residuals = self.residuals(values, np.delete(columns, j, axis=1))
        starts = np.linspace(0.025, 0.725, 8)
        low, high = _quantiles(residuals, self.weights, np.array([starts, starts + 0.25]))
        widths = high - low
        sd = widths[widths > ROUNDING * largest].min(initial=largest) / _QUARTER
        halvings = int(np.ceil(np.log2(largest / (1.1 * sd))))
        return (largest / 2.0 ** np.arange(max(halvings + 1, count)))[-_MOST_SIZES:]

    def second_moments(self, centred: bool) -> np.ndarray:
        """Return the mean outer product of the rows, about their mean or about 0."""
        y = self.y - centred * np.average(self.y, axis=0, weights=self.weights)
        return (y.T * self.weights) @ y / self.weights.sum()
