"""Supports whose moves form a group, as shifts and rotations do, so that one array operation makes them all."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_scorematch.supports.base import Move, Step, Support
from pymc_scorematch.supports.spread import Spread


def along(direction: np.ndarray, sizes: Sequence[float] | np.ndarray) -> list[Step]:
    """Return steps of some sizes in one direction."""
    return [tuple((size * direction).tolist()) for size in sizes]


class Flow(Support):
    """A support on which a vector v generates a move, and -v its inverse. By default that move is y + v.

    A step is such a vector, or a number, which stands for a vector of that length along each axis.
    """

    def _axes(self, y: TensorVariable) -> np.ndarray:
        """Return the vectors that a step of 1 stands for."""
        return np.ones(1) if y.ndim == 1 else np.eye(y.type.shape[1])

    def _vectors(self, y: TensorVariable, step: Step) -> np.ndarray:
        axes = self._axes(y)
        if np.ndim(step) and np.shape(step) != axes.shape[1:]:
            raise ValueError(f'These steps were chosen for another support or response than {self!r}. Use "moves".')
        return np.array([step]) if np.ndim(step) else np.multiply(step, axes)

    def _moved(self, y: TensorVariable, vectors: np.ndarray) -> Move:
        """Return the moves that some vectors generate, stacked on a first axis."""
        target = self.canonical(y + vectors[:, None])
        return Move(target, self._contains_stacked(target))

    def _contains_stacked(self, targets: TensorVariable) -> TensorVariable:
        inside = self.contains(targets)
        return inside if inside.ndim == 2 else inside.all(axis=2)

    def all_moves(self, y: TensorVariable, steps: Sequence[Step]) -> list[Move]:
        vectors = np.concatenate([self._vectors(y, step) for step in steps])
        return [self._moved(y, np.concatenate([vectors, -vectors]))]

    def moves(self, y: TensorVariable, size: Step) -> Iterator[Move]:
        for vector in self._vectors(y, size):
            both = self._moved(y, np.array([vector, -vector]))
            for side in (0, 1):
                inside, log_jacobian = (x[side] if np.ndim(x) else x for x in (both.inside, both.log_jacobian))
                yield Move(both.target[side], inside, both.can_leave, log_jacobian=log_jacobian)

    def _sizes(self, spread: Spread, j: int) -> Sequence[float] | np.ndarray:
        """Return the sizes of the moves along axis j."""
        return spread.sizes(spread.y, j)

    def steps(self, spread: Spread) -> list[Step]:
        if spread.y.ndim == 1:
            return list(map(float, self._sizes(spread, 0)))
        axes = np.eye(spread.y.shape[1])
        return [step for j, axis in enumerate(axes) for step in along(axis, self._sizes(spread, j))]
