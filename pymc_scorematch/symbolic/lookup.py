"""Put a table of bicubic polynomials in the place of a costly `Jet`, so that a compiled graph runs natively.

The table covers where a posterior is expected. Any other row goes to the `Jet`, so a poor guess costs only time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.symbolic.jets import Jet

# The sides of a cell: in the first variable, and in the log of the second.
_WIDTH, _HEIGHT = 1 / 64, 1 / 32
# A cell is used if its error is no more than such a shift of the first variable would make.
TOLERANCE = 1e-7
_MOST_CELLS = 2**17
# A log goes no further than this from its middle value, whatever a loss that is nearly flat suggests.
_FURTHEST = 2.5
# Takes (f(0), f(1), f'(0), f'(1)) to the coefficients of 1, x, x^2 and x^3.
_HERMITE = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]], dtype=float)


@dataclass(frozen=True)
class _Grid:
    """Cells over a and log(b + unit), from the corner (left, bottom). The unit keeps b = 0 within reach."""

    left: float
    bottom: float
    unit: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, a: np.ndarray, b: np.ndarray) -> "_Grid":
        """Cover values that have one row for each point."""
        middle, unit = np.median(a, axis=0), b.max() / 16
        a = np.clip(a, middle - _FURTHEST, middle + _FURTHEST)
        heights = np.log(b + unit)
        return cls(a.min(), heights.min(), unit, (int(np.ptp(a) / _WIDTH) + 1, int(np.ptp(heights) / _HEIGHT) + 1))

    def points(self, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        b = np.maximum(np.exp(self.bottom + _HEIGHT * rows) - self.unit, 0)
        return self.left + _WIDTH * columns[:, None], b

    def position(self, a: TensorVariable, b: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        return (a - self.left) / _WIDTH, (pt.log(b + self.unit) - self.bottom) / _HEIGHT


def _coefficients(jet: Jet, grid: _Grid, data: Sequence[float]) -> np.ndarray:
    """Return the (columns, rows, 16) coefficients, which are NaN on a border and wherever they are not accurate."""
    columns, rows = (np.arange(count + 1) for count in grid.shape)
    a, b = grid.points(columns, rows)
    f, f_a, f_b, _, f_ab, _ = jet.evaluate(a, b, *data)
    rise = _HEIGHT * (b + grid.unit)
    corners = np.array([[f, rise * f_b], [_WIDTH * f_a, _WIDTH * rise * f_ab]])
    cells = np.lib.stride_tricks.sliding_window_view(corners, (2, 2), axis=(2, 3))
    cells = _HERMITE @ cells.transpose(2, 3, 0, 4, 1, 5).reshape(*grid.shape, 4, 4) @ _HERMITE.T
    # The error is largest near a cell's middle.
    middle, slope, *_ = jet.evaluate(*grid.points(columns[1:] - 0.5, rows[1:] - 0.5), *data)
    powers = 0.5 ** np.arange(4)
    cells[~(np.abs(cells @ powers @ powers - middle) <= TOLERANCE * np.abs(slope))] = np.nan
    return np.pad(cells.reshape(*grid.shape, 16), [(1, 1), (1, 1), (0, 0)], constant_values=np.nan)


def _cubic(c: Sequence[TensorVariable], x: TensorVariable) -> TensorVariable:
    return c[0] + x * (c[1] + x * (c[2] + x * c[3]))


def looked_up(
    jet: Jet, inputs: Sequence[TensorVariable], values: Sequence[np.ndarray], name: str
) -> TensorVariable | None:
    """Return a jet's value by a table over some `values` of its inputs, or None if they do not suit one."""
    a, b, *data = values
    if not (np.isfinite([a, b]).all() and b.min() >= 0 and b.max() > 0 and all((d == d.flat[0]).all() for d in data)):
        return None
    grid = _Grid.over(a, b)
    if np.prod(grid.shape, dtype=float) > _MOST_CELLS:
        return None
    with np.errstate(all="ignore"):
        cells = _coefficients(jet, grid, [d.flat[0] for d in data])
    # Shared variables let compiled code be used again for another table.
    table = pytensor.shared(cells.reshape(-1, 16), name=name, shape=(None, 16))
    position = grid.position(*inputs[:2])
    column, row = (pt.clip(pt.floor(x).astype("int64"), -1, n) for x, n in zip(position, grid.shape, strict=True))
    found = table[(column + 1) * cells.shape[1] + row + 1]
    is_same = [pt.eq(variable, d.flat[0]) for variable, d in zip(inputs[2:], data, strict=True)]
    is_known = reduce(pt.and_, is_same, ~pt.isnan(found[..., 0]))
    # Each branch gets NaN for the other's rows. That saves the jet's work, and keeps NaN out of the gradient.
    across, up = (pt.switch(is_known, x - cell, np.nan) for x, cell in zip(position, (column, row), strict=True))
    value = _cubic([_cubic([found[..., 4 * i + j] for j in range(4)], up) for i in range(4)], across)
    exact = jet(*(pt.switch(is_known, np.nan, variable) for variable in inputs[:2]), *inputs[2:])[0]
    return pt.switch(is_known, value, exact)
