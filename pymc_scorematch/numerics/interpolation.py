"""Replace a costly smooth function of two numbers by polynomials, made where and when they are needed."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

_DEGREE = 15
_MOST_HALVINGS = 2
_TOLERANCE = 1e-9
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


class Patchwork:
    """Chebyshev interpolation of `function(u, v)`, of shape (outputs, n), on the unit squares of the plane.

    A square is split while the last coefficients of a `checked` output are not negligible beside its
    range. Where that does not help, the function itself is called. So a point's result depends on
    neither the other points nor earlier calls.
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], checked: Sequence[int]) -> None:
        self._function, self._checked = function, list(checked)
        self._series = lru_cache(maxsize=2048)(self._fit)

    def _fit(self, depth: int, column: float, row: float) -> np.ndarray | None:
        """Return a square's coefficients, indexed by output, degree in u and degree in v."""
        u, v = np.meshgrid(*((corner + (_NODES + 1) / 2) / 2**depth for corner in (column, row)), indexing="ij")
        values = self._function(u.ravel(), v.ravel()).reshape(-1, *u.shape)
        series = _TO_SERIES @ values @ _TO_SERIES.T
        tail = np.maximum(np.abs(series[:, -2:]).max(axis=(1, 2)), np.abs(series[:, :, -2:]).max(axis=(1, 2)))
        settled = tail <= _TOLERANCE * np.ptp(values, axis=1).min(axis=1)
        return series if settled[self._checked].all() and np.isfinite(series).all() else None

    def __call__(self, u: np.ndarray, v: np.ndarray, outputs: slice, depth: int = 0) -> np.ndarray:
        """Return some of the outputs at finite points with v >= 0."""
        if depth > _MOST_HALVINGS or not len(u):
            points, copies = np.unique(u + 1j * v, return_inverse=True)
            return self._function(points.real, points.imag)[outputs, copies]
        scaled = np.array([u, v]) * 2**depth
        corners = np.floor(scaled)
        square = corners[0] * (corners[1].max() + 1) + corners[1]
        square -= square.min()
        # NumPy sorts short integers in linear time.
        square = square.astype(np.min_scalar_type(int(square.max())))
        order = np.argsort(square, kind="stable")
        square = square.take(order)
        starts = np.append(0, 1 + np.flatnonzero(square[1:] != square[:-1]))
        across, up = 2 * (scaled - corners).take(order, axis=1) - 1
        level = np.minimum.reduceat(up, starts) == np.maximum.reduceat(up, starts)
        basis, heights = _basis(across), _basis(up[starts]).T
        found, rough = np.empty((outputs.stop - outputs.start, len(u))), []
        for index, at in enumerate(map(slice, starts, [*starts[1:], None])):
            series = self._series(depth, *corners[:, order[at.start]].tolist())
            if series is None:
                rough.append(order[at])
            elif level[index]:
                found[:, at] = series[outputs] @ heights[index] @ basis[:, at]
            else:
                found[:, at] = np.einsum("kun,un->kn", series[outputs] @ _basis(up[at]), basis[:, at])
        places = np.empty_like(order)
        places[order] = np.arange(len(u))
        result = found.take(places, axis=1)
        if rough:
            rest = np.concatenate(rough)
            result[:, rest] = self(u[rest], v[rest], outputs, depth + 1)
        return result


def _basis(x: np.ndarray) -> np.ndarray:
    """Return the Chebyshev polynomials at x. Their recurrence is quicker than cosines only for many points."""
    if len(x) < 200:
        return np.cos(np.arange(_DEGREE + 1)[:, None] * np.arccos(x))
    basis, twice = np.empty((_DEGREE + 1, len(x))), 2 * x
    basis[0], basis[1] = 1, x
    for earlier, last, new in zip(basis, basis[1:], basis[2:], strict=False):
        np.subtract(np.multiply(twice, last, out=new), earlier, out=new)
    return basis
