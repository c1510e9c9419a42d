"""Supports that users put together: a region given by a NumPy function, and one support for each column."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_floats
from pymc_scorematch.errors import DataError
from pymc_scorematch.numerics.matrices import Spectrum
from pymc_scorematch.supports.base import Step, Support
from pymc_scorematch.supports.box import Box, Reals
from pymc_scorematch.supports.curved import Circle
from pymc_scorematch.supports.flows import Flow, along
from pymc_scorematch.supports.responses import Responses
from pymc_scorematch.supports.spread import Spread


class Membership(Op):
    """Applies a region's function to points, whose coordinates are on the last axis.

    It reads only data, so PyTensor folds it to a constant, and it needs neither a gradient nor compiled code.
    """

    __props__ = ("function",)

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self.function = function

    def make_node(self, points: TensorVariable) -> Apply:
        return Apply(self, [points], [pt.tensor(dtype="bool", shape=points.type.shape[:-1])])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        points = inputs[0].reshape(-1, inputs[0].shape[-1])
        inside = np.asarray(self.function(points.copy()))
        if inside.size != len(points) or inside.dtype.kind not in "biu":
            raise DataError(
                f"The function of a Region must return one boolean for each row. For points of shape {points.shape} "
                f"it returned {inside.dtype} of shape {inside.shape}."
            )
        storage[0][0] = inside.astype(bool).reshape(inputs[0].shape[:-1])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0][:-1]]


class Region(Flow):
    """Any set of positive volume, such as the places within a boundary.

    Parameters
    ----------
    contains : callable
        A NumPy function from points of shape (m, d) to m booleans, so a polygon library can serve. It is called
        with any number of points. For one response d is 1.
    examples : array of shape (m, d), optional
        Points inside, from which `simulate` starts. By default it searches for some about the origin.
    """

    def __init__(self, contains: Callable[[np.ndarray], Any], examples: Any = None) -> None:
        if not callable(contains):
            raise TypeError("Region takes a NumPy function, as in Region(lambda y: (y**2).sum(axis=1) < 1).")
        self._membership = Membership(contains)
        self.examples = None if examples is None else as_floats(examples, "examples")

    def contains(self, y: TensorVariable) -> TensorVariable:
        return self._membership(y if y.ndim == 2 else y[:, None])

    def _contains_stacked(self, targets: TensorVariable) -> TensorVariable:
        return self._membership(targets if targets.ndim == 3 else targets[..., None])

    def steps(self, spread: Spread) -> list[Step]:
        if spread.y.ndim == 1:
            return spread.sizes(spread.y, count=4).tolist()
        covariance = Spectrum(spread.second_moments(centred=True))
        if not covariance.definite:
            raise DataError("The rows do not fill a region: a column is constant, or follows from the others.")
        whitened = spread.y @ covariance.whitener()
        axes = covariance.root().T
        steps = []
        for j, axis in enumerate(axes):
            # Diagonals reach into the corners of a region that is not convex.
            diagonals = [(axis + axes[j - 1]) / 2, (axis - axes[j - 1]) / 2] if j else []
            sizes = spread.sizes(whitened, j, count=3)
            steps += [step for direction in (axis, *diagonals) for step in along(direction, sizes)]
        return steps

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        Reals().warn_if_misdescribed(responses)


class Columns(Flow):
    """One support for each column of the response, as in ``Columns(Integers(0, 1), Reals())``.

    Parameters
    ----------
    *supports : Reals, Interval, Integers or Circle
        Their bounds must be the same in all rows.
    """

    multivariate = True

    def __init__(self, *supports: Support) -> None:
        if len(supports) < 2 or not all(isinstance(each, Box | Circle) and not each.shape for each in supports):
            raise TypeError(
                "Columns takes Reals(), Interval(...), Integers(...) or Circle() for each of several columns, with "
                f"single numbers as bounds; got {supports!r}."
            )
        self._parts: list[Any] = list(supports)
        self.discrete = all(part.discrete for part in supports)
        self.has_mean = all(part.has_mean for part in supports)

    def __repr__(self) -> str:
        return f"Columns({', '.join(map(repr, self._parts))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._parts),)

    @property
    def diameter(self) -> float:
        return max(part.diameter for part in self._parts)

    def contains(self, y: TensorVariable) -> TensorVariable:
        return pt.stack([part.contains(y[..., j]) for j, part in enumerate(self._parts)]).all(axis=0)

    def canonical(self, y: TensorVariable) -> TensorVariable:
        return pt.stack([part.canonical(y[..., j]) for j, part in enumerate(self._parts)], axis=-1)

    def _vectors(self, y: TensorVariable, step: Step) -> np.ndarray:
        vectors = super()._vectors(y, step)
        for j, part in enumerate(self._parts):
            if part.discrete:
                vectors[:, j] = np.minimum(np.ceil(vectors[:, j]), part.diameter)
        return vectors

    def _sizes(self, spread: Spread, j: int) -> Sequence[Any] | np.ndarray:
        part = self._parts[j]
        if isinstance(part, Box) and not part.discrete:
            return spread.sizes(spread.y, j)
        return part.steps(replace(spread, y=spread.y[:, j]))

    def far_steps(self, y: np.ndarray) -> list[Step]:
        axes = np.eye(len(self._parts))
        return [step for j, part in enumerate(self._parts) for step in along(axes[j], part.far_steps(y[:, j]))]

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        if self.examples is not None:
            return super().starts(rng, shape)
        return np.column_stack([part.starts(rng, shape[:1]) for part in self._parts])

    def check(self, y: np.ndarray, what: str) -> None:
        if y.shape[1:] != self.shape:
            raise DataError(f"{what} has shape {y.shape}, but {self!r} describes {len(self._parts)} columns.")
        for j, part in enumerate(self._parts):
            part.check(y[:, j], f"{what}, in column {j},")

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        for part, column in zip(self._parts, responses.columns(), strict=True):
            part.warn_if_misdescribed(column, is_users)
