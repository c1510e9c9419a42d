"""A start from the data for a user's density. Far from its responses a location leaves the loss flat, or rough."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.engine.graph_source import GraphSource
from pymc_scorematch.engine.objective import UNDEFINED
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.engine.space import Space
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.symbolic.program import Program, evaluate
from pymc_scorematch.symbolic.structure import depends
from pymc_scorematch.symbolic.tracing import response_placeholder

_MOST_ROWS = 2000
_MOST_PARAMETERS = 200
_TURNS = 6
# The slopes that a periodogram tries, in radians for each sd of a column, and nearest to 0 first.
_SLOPES = 0.2 * np.array(sorted(range(-200, 201), key=abs))
# Of so many peaks in the periodogram of uniform angles, one has this power in about one data set of 100.
_POWER = 10.0


def _highest_peak(residuals: np.ndarray, column: np.ndarray, cells: Any) -> float:
    """Return the least slope on a column that best lines up the angles in each cell, or 0 if chance could do as much.

    `cells` is a matrix that sums the rows of each cell, with their frequencies.
    """
    counts = cells.sum(axis=1)
    centred = column - (cells @ column / counts) @ (cells > 0)
    if not centred.std() > 1e-9 * np.abs(column).max():
        return 0.0
    slopes = _SLOPES / centred.std()
    power = np.array([(np.abs(cells @ np.exp(1j * (residuals - s * centred))) ** 2 / counts).sum() for s in slopes])
    # On evenly spaced values, slopes that differ by a whole turn for each step have the same power.
    least = slopes[np.argmax(power > 0.97 * power.max())]
    return least if power.max() > power[0] + _POWER * np.sqrt(len(counts)) else 0.0


def _unwrapping(residuals: np.ndarray, design: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Return the coefficients of a design that account for the turns of some angles, and for their means.

    The columns of two values mark cells, each with a mean of its own, and with its own slopes if the design has those.
    """
    sizes = np.abs(design).max(axis=0)
    design = design / sizes
    is_flag = np.array([len(np.unique(column)) <= 2 for column in design.round(6).T])
    codes = np.unique(design[:, is_flag].round(6), axis=0, return_inverse=True)[1].ravel()
    cells, solver = summing(codes, copies), np.linalg.pinv(design, 1e-9)
    coefficients = np.zeros(len(sizes))
    for column in design.T[~is_flag]:
        for part in [column, *(column * (codes == cell) for cell in np.unique(codes) if codes.any())]:
            if np.allclose(design @ (solver @ part), part, atol=1e-6):
                coefficients += _highest_peak(residuals - design @ coefficients, part, cells) * (solver @ part)
    means = np.angle(cells @ np.exp(1j * (residuals - design @ coefficients)))
    return (coefficients + solver @ means[codes]) / sizes


class Location:
    """The location of some `columns` of a term as a function of theta, and how far the responses are from it.

    It is the sum of `parts`: positions among the density's tensors, each with a sign.
    """

    def __init__(self, problem: Problem, term: int, columns: Any, parts: list[tuple[int, int]], is_angle: bool) -> None:
        self._problem = problem
        self._term = term
        self._parts = parts
        self.is_angle = is_angle
        self._y = problem.terms[term].y[..., columns]
        counted = np.flatnonzero(problem.terms[term].frequencies)
        self._rows = counted[:: -(-len(counted) // _MOST_ROWS)]
        y = self._y[self._rows]
        self._scale = np.median(np.abs(y - np.median(y, axis=0)), axis=0) + 1e-6 * y.std()

    def _differences(self, theta: np.ndarray) -> np.ndarray:
        values = evaluate(self._problem.density(self._term, theta).tensors)
        differences = (self._y - sum(sign * values[index] for index, sign in self._parts))[self._rows]
        return np.ravel(differences if self.is_angle else differences / self._scale)

    def _residuals(self, theta: np.ndarray) -> np.ndarray:
        return 2 * np.sin(self._differences(theta) / 2) if self.is_angle else self._differences(theta)

    def misfit(self, theta: np.ndarray) -> float:
        """Return the size of a typical residual."""
        return float(np.median(np.abs(self._residuals(theta))))

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """Return theta with the location fitted by a robust regression, and all else as it is."""
        space, rng = self._problem.space, np.random.default_rng(0)
        slopes = optimize.approx_fprime(theta, self._differences, 1e-6 * np.maximum(np.abs(theta), 1))
        slopes = np.nan_to_num(slopes.reshape(-1, len(theta)))
        free = np.flatnonzero(slopes.any(axis=0))
        if not len(free):
            return theta
        units = 1 / np.sqrt(np.mean(slopes[:, free] ** 2, axis=0))
        bounds = space.lower[free], space.upper[free]

        def whole(part: np.ndarray) -> np.ndarray:
            point = theta.copy()
            point[free] = part
            return point

        best = None
        first = theta[free]
        if self.is_angle:
            copies = np.repeat(self._problem.terms[self._term].copies[self._rows], self._y[0].size)
            first = first + _unwrapping(self._differences(theta), -slopes[:, free], copies)
        # The fit of angles has a minimum for each way in which they can wrap.
        for turn in range(_TURNS if self.is_angle else 1):
            start = np.clip(first + min(turn, 1) * 1.5 * units * rng.standard_normal(len(free)), *bounds)
            found = optimize.least_squares(
                lambda part: self._residuals(whole(part)),
                start,
                bounds=bounds,
                x_scale=units,
                loss="soft_l1",
                ftol=1e-4,
            )
            if best is None or found.cost < 0.98 * best.cost:
                best = found
        assert best is not None
        return whole(best.x)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    both = np.isfinite(first) & np.isfinite(second)
    return bool(both.any() and np.allclose(first[both], second[both], rtol=1e-9, atol=1e-9))


def _parts(
    logp: Callable[..., Any], values: list[np.ndarray], moving: list[int], y: np.ndarray, columns: Any, is_angle: bool
) -> list[tuple[int, int]]:
    """Return the tensors that logp reads only in y - tensor or y + tensor, for some columns, each with that sign.

    For one angle it may instead be the first tensor in which logp is periodic.
    """

    def at(y: np.ndarray, index: int, change: float) -> np.ndarray:
        # A tensor that logp writes twice, such as mu[0], is there twice.
        moved = [v + change if i in moving and np.array_equal(v, values[index]) else v for i, v in enumerate(values)]
        return logp(y, *moved)[0]

    chosen = y[..., columns]
    shift = 0.01 * chosen.std()
    shifted = y.copy()
    shifted[..., columns] += shift
    here = logp(y, *values)[0]
    if _agree(here, logp(shifted, *values)[0]):
        return []
    fitting = [
        i for i in moving if values[i].ndim <= chosen.ndim and values[i].shape[-1:] in ((), (1,), chosen.shape[-1:])
    ]
    distinct = {values[i].tobytes(): i for i in fitting}.values()
    parts = [(i, sign) for i, sign in product(distinct, (1, -1)) if _agree(here, at(shifted, i, sign * shift))]
    if parts or not is_angle or y.ndim == 2:
        return parts
    return [(i, 1) for i in distinct if _agree(here, at(y, i, 2 * np.pi)) and not _agree(here, at(y, i, 1.0))][:1]


def locations_of(problem: Problem, term: int) -> Iterator[Location]:
    """Yield the location of a user's density, or else that of each column which has one."""
    source, space, y = problem.sources[term], problem.space, problem.terms[term].y
    if not isinstance(source, GraphSource) or len(problem.in_loss) > _MOST_PARAMETERS:
        return
    graphs = source.graphs
    if graphs.density.is_regular or graphs.density.support.discrete:
        return
    params = enumerate(graphs.density.params)
    moving = [index for index, tensor in params if tensor.dtype.startswith("float") and depends(tensor, graphs.theta)]
    symbol = response_placeholder(y.shape[1] if y.ndim == 2 else None)
    inputs = [tensor.type() for tensor in graphs.density.tensors]
    logp = Program([[symbol, *inputs]], [graphs.density.with_tensors(inputs).logp(symbol)])
    seen, turned = evaluate([graphs.density.support.canonical(as_tensor(y[:1] + turn, "y")) for turn in (0, 2 * np.pi)])
    with suppress(*UNDEFINED):
        # At the start itself a factor may be 0, which would hide the others. A long step would lose an angle's digits.
        sizes = np.sqrt(np.fmax(np.diag(problem.gram(space.start)) / len(y), 1))
        values = evaluate(problem.density(term, scattered(space, 1e-3 / sizes, np.random.default_rng(0))).tensors)
        for columns in [slice(None), *range(y.shape[1] if y.ndim == 2 else 0)]:
            is_angle = np.allclose(seen[..., columns], turned[..., columns])
            parts = _parts(logp, values, moving, y, columns, is_angle)
            if parts:
                yield Location(problem, term, columns, parts, is_angle)
                if columns == slice(None):
                    return


def scattered(space: Space, sd: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Return a random point about the start, at most half of the way to any bound."""
    start = space.start
    return np.clip(start + rng.normal(0, sd, len(start)), (start + space.lower) / 2, (start + space.upper) / 2)


def unwound(loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
    """Bring each parameter in which the loss repeats after a turn to within half a turn of the start.

    The loss cannot tell the turns apart, but a prior can, and so can a reader.
    """
    problem = loss.problem
    turns = np.round(problem.basis.natural(theta - problem.space.start) / (2 * np.pi))
    for index in np.flatnonzero(turns):
        turn = problem.basis.working(2 * np.pi * np.eye(len(theta))[index])
        nearer = theta - turns[index] * turn
        is_inside = (nearer >= problem.space.lower).all() and (nearer <= problem.space.upper).all()
        if is_inside and np.isclose(loss.value(nearer), loss.value(theta), rtol=1e-10, atol=0):
            theta = nearer
    return theta
