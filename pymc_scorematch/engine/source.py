"""What the engine needs of a term: for some rows, a kernel, its inputs, and its predictors' Jacobians."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.kernels import Kernel
from pymc_scorematch.errors import Finding
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.jacobians import Patch, Predictor, Rows, add_patches, half_products


@dataclass(frozen=True, eq=False)
class TermData:
    """A term's data and settings, as they were when the fit began."""

    name: str
    description: str
    loss: Loss
    y: np.ndarray
    weights: np.ndarray | None = None
    learning_rate: float = 1.0
    row_dim: str | None = None
    weight_type: str | None = None
    # Each row's sampling weight. It stays when a resample makes `weights` a multiple of it.
    sampling: np.ndarray | None = None
    # What the checks found when the term was built.
    findings: tuple[Finding, ...] = ()

    def __post_init__(self) -> None:
        if self.weight_type == "sampling" and self.sampling is None:
            object.__setattr__(self, "sampling", self.weights)

    @property
    def copies(self) -> np.ndarray:
        """How many independent observations each row stands for."""
        if self.sampling is None:
            return self.frequencies
        return np.round(self.frequencies / np.where(self.sampling > 0, self.sampling, 1))

    def meat_weights(self, rows: Rows) -> np.ndarray | None:
        """A frequency repeats a row's product. A sampling weight scales its gradient, and so enters squared."""
        if self.weights is None:
            return None
        return self.weights[rows] if self.sampling is None else self.weights[rows] * self.sampling[rows]

    @property
    def responses(self) -> int:
        """How many responses a row has."""
        return self.y[0].size

    @property
    def is_network(self) -> bool:
        """Whether each of several whole numbers is scored given the others, so that a row holds many comparisons."""
        return self.responses > 1 and self.loss.discrete

    @property
    def arrays(self) -> list[np.ndarray]:
        """What the loss reads beside the density."""
        return [self.y, *(np.broadcast_to(each, (len(self.y), *each.shape[1:])) for each in self.loss.row_data)]

    @property
    def frequencies(self) -> np.ndarray:
        """Each row's factor in the loss: its weight of either type, or 1."""
        return np.broadcast_to(1.0, len(self.y)) if self.weights is None else self.weights


def by_response(values: np.ndarray, leading: int, response_axes: int) -> np.ndarray:
    """Give an array that broadcasts against the response the two axes (rows, responses), after any leading ones."""
    shape = values.shape[leading:]
    shape = (1,) * (2 - len(shape)) + shape if response_axes == 2 else (*(shape or (1,)), 1)
    return values.reshape(values.shape[:leading] + shape)


class Piece(NamedTuple):
    """One response given any others, in a block of rows. A row's loss is the sum over its pieces."""

    kernel: Kernel
    inputs: Sequence[np.ndarray]
    predictors: Sequence[Predictor]

    def moved(self, shifts: Sequence[np.ndarray]) -> "Piece":
        """Return the piece after each predictor has moved by one of the shifts."""
        data = len(self.inputs) - len(shifts)
        return self._replace(inputs=[*self.inputs[:data], *map(np.add, self.inputs[data:], shifts)])

    def shifted(self, shifts: Sequence[np.ndarray], order: int, rows: int) -> list[np.ndarray]:
        """Return the kernel's outputs after such a move."""
        return self.kernel(self.moved(shifts).inputs, order, rows)

    def curvatures(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        """Arrange the second derivatives, which end the outputs, in the shape (rows, predictors, predictors)."""
        size, pairs = len(self.predictors), self.kernel.pairs
        found = np.empty((len(outputs[0]), size, size))
        for (a, b), second in zip(pairs, outputs[len(outputs) - len(pairs) :], strict=True):
            found[:, a, b] = found[:, b, a] = second
        return found


def slopes_of(pieces: Sequence[Piece], outputs: Sequence[Sequence[np.ndarray]]) -> list[tuple[Predictor, np.ndarray]]:
    """Pair each predictor with the loss's derivative in it, from what the pieces' kernels gave."""
    return [pair for p, each in zip(pieces, outputs, strict=True) for pair in zip(p.predictors, each[1:], strict=False)]


class Sums(NamedTuple):
    """A piece's loss, gradient and half of its Hessian, each on its predictors' own coordinates."""

    value: float
    gradients: list[tuple[np.ndarray, np.ndarray]]
    patches: list[Patch]
    slopes: list[np.ndarray]

    @classmethod
    def of(cls, piece: Piece, outputs: Sequence[np.ndarray], weights: np.ndarray | None) -> "Sums":
        rho, *derivatives = outputs if weights is None else [weights * output for output in outputs]
        slopes, curvatures = derivatives[: len(piece.predictors)], derivatives[len(piece.predictors) :]
        gradients = [(each.index, each.pull(slope)) for each, slope in zip(piece.predictors, slopes, strict=True)]
        return cls(float(rho.sum()), gradients, half_products(piece.predictors, curvatures), slopes)

    def add_to(self, gradient: np.ndarray, hessian: np.ndarray) -> float:
        for index, part in self.gradients:
            gradient[index] += part
        add_patches(hessian, self.patches)
        return self.value


# Takes theta, a loss, and whether Jacobians are needed; returns the pieces of a block, by its number.
Pieces = Callable[[np.ndarray, Loss, bool], Callable[[int], Sequence[Piece]]]
# For each block, its rows and the loss's derivatives there: one list for each piece, of one array for each predictor.
Slopes = Sequence[tuple[Rows, Sequence[Sequence[np.ndarray]]]]


class Source(ABC):
    """A term's predictors as functions of theta."""

    @abstractmethod
    def bind(self, term: TermData, blocks: Sequence[Rows]) -> Pieces:
        """Do the work that depends on the data alone."""

    @abstractmethod
    def density(self, theta: np.ndarray) -> BaseDensity:
        """Return the density of all rows, with numeric parameters."""

    @property
    def splits(self) -> bool:
        """Whether the kernels hold the loss's curvature. If not, the whole loss is their one predictor."""
        return True

    @property
    def is_nonlinear(self) -> bool:
        """Whether some predictor has second derivatives."""
        return False

    def with_responses(self, y: np.ndarray) -> "Source":
        """Return the source for other responses, which matter to it if rows read those of other rows."""
        return self

    def linear_for(self, term: TermData, loss: Loss) -> bool:
        """Say whether the kernels give a loss of the term's rows, from predictors that are linear in theta."""
        return loss == term.loss and self.splits and not self.is_nonlinear

    def hessian_product(
        self, term: TermData, theta: np.ndarray, loss: Loss, slopes: Slopes, directions: Any
    ) -> np.ndarray:
        """Return the predictors' Hessians, weighted by `slopes` and summed, times the directions."""
        return np.zeros(directions.shape)

    def linearised(self, theta: np.ndarray) -> "Source":
        """Return a source with the same values, which keeps the Jacobians that it has at theta."""
        return self
