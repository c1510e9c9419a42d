"""What the engine, the checks and the formula layer may ask of any loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.numerics.jacobians import Rows, take
from pymc_scorematch.supports.base import Support

# Gives an (n, m) matrix that spans the rows' covariates.
Covariates = Callable[[], np.ndarray]
# Gives some of those columns as a tensor that follows the model's data, or None if they cannot change.
Graphs = Callable[[np.ndarray], Any] | None


class Loss(ABC):
    """A rule that scores each row of a response against a density, without its normaliser.

    A subclass is a frozen dataclass that sets `discrete` and writes `_by_coordinate`. All else has a default.
    """

    discrete: ClassVar[bool]
    # Whether it is minus the log likelihood, whose learning rate is 1.
    is_likelihood: ClassVar[bool] = False
    # Whether it takes derivatives in y, which a kink or a pole of the density upsets.
    uses_score: ClassVar[bool] = False
    # The fields that hold an entry for each row, or one for all. Each has the default None and compare=False.
    row_fields: ClassVar[tuple[str, ...]] = ()
    # The sizes of the moves by which it compares neighbours, if it does.
    steps: Sequence[Any] = ()
    # Whether it may have kinks in the parameters, as it does if the density has one that moves with them.
    kinked: bool = False

    def pointwise(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        """Return the loss per row, of shape (n,)."""
        terms = self._by_coordinate(density, y)
        return terms if terms.ndim == 1 else terms.sum(axis=1)

    @abstractmethod
    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        """Return each row's loss, or its share for each coordinate or move, along a second axis."""

    @property
    def bounded(self) -> bool:
        """Whether the loss is flat far from its minimum, in every direction."""
        return self.surrogate != self

    @property
    def is_robust(self) -> bool:
        """Whether it limits the pull of any one response."""
        return self.bounded

    @property
    def is_separable(self) -> bool:
        """Whether it scores each of several responses given the others, so that a network's nodes can serve it."""
        return self.discrete and bool(self.steps)

    @property
    def has_user_function(self) -> bool:
        """Whether it calls a function of the user's, which must be checked and may read every response."""
        return False

    @property
    def surrogate(self) -> "Loss":
        """A loss without a plateau whose minimum lies near this one's: itself, unless it is bounded."""
        return self

    @property
    def smoother(self) -> "Loss":
        """A relative that is smooth far from its minimum: itself, unless it has sharp bends there."""
        return self

    @property
    def starting_loss(self) -> "Loss":
        """The loss for first guesses, which see only some of the rows, and no model of the zeros."""
        return self.surrogate

    def shared_with(self, others: Sequence["Loss"]) -> "Loss":
        """Return the loss that scores models which were fitted with `others`, this one included, on one scale."""
        return self

    def starting_responses(self, y: np.ndarray, support: Support) -> np.ndarray:
        """Return the responses for first guesses: y itself, unless the loss gives up on some of them."""
        return y

    def fitted_to(self, y: np.ndarray, weights: np.ndarray | None, columns: Covariates, graphs: Graphs = None) -> Self:
        """Return the loss with `row_data` for these rows, unless it has them."""
        return self

    @property
    def row_data(self) -> list[Any]:
        """The arrays or tensors in `row_fields`, if they are set."""
        return [getattr(self, name) for name in self.row_fields if getattr(self, name) is not None]

    def with_row_data(self, data: Sequence[Any]) -> Self:
        """Return the loss with other `row_data`. With none it can serve any rows."""
        fields = dict.fromkeys(self.row_fields) | dict(zip(self.row_fields, data, strict=False))
        return replace(self, **fields) if fields else self  # type: ignore[type-var]

    def take(self, rows: Rows) -> Self:
        """Return the loss of some of the rows."""
        return self.with_row_data([take(values, rows) for values in self.row_data])

    def is_stale(self, y: np.ndarray, shares: np.ndarray) -> bool:
        """Say whether `row_data` were plainly made for other responses than y, whose `shares` sum to 1."""
        return False

    def kernel_data(self, y: np.ndarray) -> list[Any]:
        """Return the numbers that the kernel of one response takes as inputs. Each broadcasts against y."""
        return self.row_data

    def with_kernel_data(self, data: Sequence[TensorVariable]) -> Self:
        """Return the loss that reads these vectors in the place of `kernel_data`."""
        return self.with_row_data(data)

    @property
    def kernel_key(self) -> Self:
        """The loss without what `kernel_data` holds. Losses with equal keys share a kernel."""
        return self.with_row_data([])
