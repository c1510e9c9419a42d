"""What densities, losses and checks may ask of the set on which a response lives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor, check_finite
from pymc_scorematch.errors import DataError, describe_rows
from pymc_scorematch.symbolic.program import evaluate


class Move(NamedTuple):
    """An invertible map, applied to every row of y.

    It takes y to `target`, and `inside` marks the rows that stay in the support. A move with a `step` stands for
    one move of each coordinate alone, y + step e_j, so its `inside` is shaped like y.
    """

    target: TensorVariable
    inside: TensorVariable
    can_leave: bool = True
    step: int | None = None


class Support(ABC):
    """A set of responses. A subclass says which rows it contains, and what its moves are."""

    discrete: ClassVar[bool] = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def contains(self, y: TensorVariable) -> TensorVariable:
        """Return a mask of the rows of y that lie in the support, or of the entries if each does so on its own."""

    @abstractmethod
    def moves(self, y: TensorVariable, size: int) -> Iterable[Move]:
        """Return the moves of one size, each with its inverse. Either all of them have a `step`, or none."""

    @property
    def tensors(self) -> tuple[TensorVariable, ...]:
        """The data that define the support, which may differ by row and follow `pm.set_data`."""
        return ()

    def with_tensors(self, tensors: Sequence[TensorVariable]) -> Self:
        """Return the same support with other graphs in the place of `tensors`."""
        return self

    def values(self, shape: tuple[int, ...]) -> Sequence[np.ndarray]:
        """Return the present values of `tensors`, in a form that is equal for equal supports of such a response."""
        return evaluate(self.tensors)

    @property
    def shape(self) -> tuple[int, ...]:
        """What `tensors` imply of the response's shape."""
        return ()

    @property
    def diameter(self) -> float:
        """The largest size of a move that can stay inside."""
        return np.inf

    def holds(self, y: np.ndarray) -> np.ndarray:
        """Return `contains` for an array."""
        return evaluate([self.contains(as_tensor(y, "y"))])[0].astype(bool)

    def nearby(self, y: np.ndarray) -> np.ndarray:
        """Return other responses that the support holds, one for each row."""
        return np.roll(y, 1, axis=0)

    def check(self, y: np.ndarray, what: str) -> None:
        """Raise `DataError` unless every row of y lies in the support."""
        check_finite(y, what)
        for fault, bad in self._faults(y).items():
            if bad.any():
                first = ", ".join(f"{value:g}" for value in np.ravel(y[bad][0]))
                raise DataError(
                    f"{what} is {fault} in {describe_rows(bad)}; the first such value is {first}. "
                    f"Correct or drop those rows, or choose another support than {self!r}."
                )

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Return each way of lying outside, in words, with a mask of where y does so."""
        return {"outside its support": ~self.holds(y)}

    def warn_if_misdescribed(self, y: np.ndarray, what: str) -> None:  # noqa: B027
        """Warn of rows that lie in the support, but in a way that no density on it would give."""

    def edge_distances(self, y: TensorVariable) -> list[tuple[TensorVariable, TensorVariable]]:
        """Return, for each edge, where it exists and how far y is from it. Both broadcast against y."""
        raise ValueError(f"ContinuousLoss needs the distances to the edge of {self!r}, which has no edge_distances.")

    def smooth_distance(self, y: TensorVariable) -> TensorVariable:
        """Return a smooth function, shaped like y, that vanishes at the edge as fast as the distance does."""
        product = pt.ones_like(y)
        for _, distance in self.edge_distances(y):
            product = product * distance
        return product

    def off_the_edge(self, y: TensorVariable) -> TensorVariable:
        """Move the rows that lie on the edge inside by a rounding error, since a score may be infinite there."""
        return y
