"""What every loss offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity


class Loss(ABC):
    """A rule that scores each row of a response against a density, without its normaliser."""

    discrete: ClassVar[bool]

    def pointwise(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        """Return the loss per row, of shape (n,)."""
        terms = self._by_coordinate(density, y)
        return terms if y.ndim == 1 else terms.sum(axis=1)

    @abstractmethod
    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        """Return each coordinate's share of the loss, shaped like y."""

    @property
    def bounded(self) -> bool:
        """Whether the loss is flat far from its minimum, in every direction."""
        return self.surrogate != self

    @property
    def surrogate(self) -> "Loss":
        """A loss without a plateau whose minimum lies near this one's: itself, unless it is bounded."""
        return self
