"""A start from the data for a user's density. Far from its responses a location leaves the loss flat, or rough."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.graph_source import GraphSource
from pymc_scorematch.engine.objective import UNDEFINED
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.supports.curved import Circle
from pymc_scorematch.symbolic.program import Program, evaluate
from pymc_scorematch.symbolic.structure import depends
from pymc_scorematch.symbolic.tracing import response_placeholder

_MOST_ROWS, _MOST_PARAMETERS, _TURNS = 2000, 200, 6


def _locations(density: BaseDensity, candidates: list[int], y: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the parameters that logp reads only as y - parameter or y + parameter, each with that sign."""
    values = evaluate(density.tensors)
    symbol = response_placeholder(y.shape[1] if y.ndim == 2 else None)
    inputs = [tensor.type() for tensor in density.tensors]
    program = Program([[symbol, *inputs]], [density.with_tensors(inputs).logp(symbol)])
    here = program(y, *values)[0]
    shift = 0.01 * y.std()
    if np.allclose(here, program(y + shift, *values)[0], rtol=1e-12, atol=0):
        return
    for index in candidates:
        for sign in (1, -1):
            moved = [value + sign * shift if place == index else value for place, value in enumerate(values)]
            there = program(y + shift, *moved)[0]
            both = np.isfinite(here) & np.isfinite(there)
            fits = values[index].ndim <= y.ndim and values[index].shape[-1:] in ((), (1,), y.shape[-1:])
            if fits and both.any() and np.allclose(here[both], there[both], rtol=1e-9, atol=1e-9):
                yield index, sign
                break


class Location:
    """The location of one term's density as a function of theta, and how far the responses are from it."""

    def __init__(self, problem: Problem, term: int, parts: list[tuple[int, int]], is_angle: bool) -> None:
        self._problem, self._term, self._parts, self._is_angle = problem, term, parts, is_angle
        counted = np.flatnonzero(problem.terms[term].frequencies)
        self._rows = counted[:: -(-len(counted) // _MOST_ROWS)]
        y = problem.terms[term].y[self._rows]
        self._scale = np.median(np.abs(y - np.median(y, axis=0)), axis=0) + 1e-6 * y.std()

    @classmethod
    def of(cls, problem: Problem, term: int) -> "Location | None":
        """Return a term's location, if its density is a user's and has one."""
        source = problem.sources[term]
        if not isinstance(source, GraphSource) or len(problem.in_loss) > _MOST_PARAMETERS:
            return None
        symbolic = source.graphs.density
        if symbolic.signature or symbolic.support.discrete or symbolic.support.multivariate:
            return None
        moving = [i for i, tensor in enumerate(symbolic.params) if depends(tensor, source.graphs.theta)]
        # At the start itself a factor may be 0, which would hide the others.
        space = problem.space
        theta = np.clip(
            space.start + np.random.default_rng(0).uniform(0, 1e-3, len(space.start)), space.lower, space.upper
        )
        y = problem.terms[term].y
        try:
            parts = list(_locations(problem.density(term, theta), moving, y))
        except UNDEFINED:
            return None
        return cls(problem, term, parts, isinstance(symbolic.support, Circle)) if parts else None

    def _residuals(self, theta: np.ndarray) -> np.ndarray:
        values = evaluate(self._problem.density(self._term, theta).tensors)
        residuals = (self._problem.terms[self._term].y - sum(sign * values[i] for i, sign in self._parts))[self._rows]
        return np.ravel(2 * np.sin(residuals / 2) if self._is_angle else residuals / self._scale)

    def misfit(self, theta: np.ndarray) -> float:
        """Return the size of a typical residual."""
        return float(np.median(np.abs(self._residuals(theta))))

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """Return theta with the location fitted by a robust regression, and all else as it is."""
        space, rng = self._problem.space, np.random.default_rng(0)
        slopes = optimize.approx_fprime(theta, self._residuals, 1e-6 * np.maximum(np.abs(theta), 1))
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
        # The fit of angles has a minimum for each way in which they can wrap.
        for turn in range(_TURNS if self._is_angle else 1):
            start = np.clip(theta[free] + min(turn, 1) * 1.5 * units * rng.standard_normal(len(free)), *bounds)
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
