"""The circle, the sphere and the simplex: the supports of angles, directions and shares."""

from itertools import combinations
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_scorematch.arrays import residue
from pymc_scorematch.errors import describe_rows, report
from pymc_scorematch.supports.base import Move, Step
from pymc_scorematch.supports.flows import Flow, along
from pymc_scorematch.supports.responses import Responses
from pymc_scorematch.supports.spread import Spread

# What arithmetic in single precision can do to an entry.
_SINGLE = 5e-7
# What rounding to two decimals can do to an entry.
_ROUNDING = 0.00501
_LONGEST_TURN = 2.0
# Zeros in a greater share of the rows than this are unlikely to come from rounding.
_MANY_ZEROS = 0.05


class Circle(Flow):
    """Angles in radians, of shape (n,), or (n, d) for a torus.

    Any turn will do for the data, such as 0 to 2 pi. The density sees them, and draws them, between -pi and pi.
    """

    diameter = np.pi
    has_mean = False

    def contains(self, y: TensorVariable) -> TensorVariable:
        return abs(y) <= 4 * np.pi

    def canonical(self, y: TensorVariable) -> TensorVariable:
        return (y + np.pi) % (2 * np.pi) - np.pi

    def _moved(self, y: TensorVariable, vectors: np.ndarray) -> Move:
        return Move(self.canonical(y + vectors[:, None]), can_leave=False)

    def _sizes(self, spread: Spread, j: int) -> np.ndarray:
        points = np.exp(1j * spread.y)
        about_the_mean = np.angle(points * np.conj(spread.weights @ points))
        # A linear regression overrates the spread of angles that wrap, so the sizes always go down to 1/16.
        return spread.sizes(about_the_mean, j, _LONGEST_TURN, count=6)

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.uniform(-np.pi, np.pi, shape)

    def edge_distances(self, y: TensorVariable) -> list[tuple[TensorVariable, TensorVariable]]:
        return []

    def off_the_edge(self, y: TensorVariable) -> TensorVariable:
        return self.canonical(y)

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        fault = "more than two turns from 0, as degrees are (take np.radians of those, and wrap radians by % (2 * pi)),"
        return {fault: ~self.holds(y)}

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        if np.abs(responses.counted).max() > 2 * np.pi + _ROUNDING:
            report(
                "other support",
                f"{responses.what} goes beyond a full turn. Angles must be in radians: convert any others, and wrap by "
                "% (2 * pi).",
            )


class Sphere(Flow):
    """Directions: rows of length 1, of shape (n, d). Lengths that rounding has changed are set to 1."""

    diameter = np.pi
    multivariate = True

    def contains(self, y: TensorVariable) -> TensorVariable:
        return abs(pt.sqrt(pt.sqr(y).sum(axis=-1)) - 1) <= _ROUNDING * np.sqrt(y.type.shape[-1])

    def canonical(self, y: TensorVariable) -> TensorVariable:
        return y / pt.sqrt(pt.sqr(y).sum(axis=-1, keepdims=True))

    def _axes(self, y: TensorVariable) -> np.ndarray:
        size = y.type.shape[1]
        return np.eye(size * (size - 1) // 2)

    def _moved(self, y: TensorVariable, vectors: np.ndarray) -> Move:
        # A vector holds the upper triangle of a skew-symmetric matrix, whose exponential is a rotation.
        size = y.type.shape[1]
        upper = np.zeros((len(vectors), size, size))
        upper[:, *np.triu_indices(size, 1)] = vectors
        rotations = linalg.expm(upper - upper.transpose(0, 2, 1))
        return Move(pt.matmul(rotations, y.T).dimshuffle(0, 2, 1), can_leave=False)

    def steps(self, spread: Spread) -> list[Step]:
        values, axes = np.linalg.eigh(spread.second_moments(centred=False))
        values = values[::-1]
        axes = axes[:, ::-1].T
        axes = axes * np.copysign(1, axes @ (spread.weights @ spread.y))[:, None]
        steps = []
        for j, k in combinations(range(len(axes)), 2):
            # A rotation hardly moves the rows unless they reach along one of its axes.
            if j < 3 and values[j] > values[0] / 4:
                plane = np.outer(axes[j], axes[k]) - np.outer(axes[k], axes[j])
                angles = np.arctan2(spread.y @ axes[k], spread.y @ axes[j])
                largest = min(_LONGEST_TURN, np.ptp(angles) / 2)
                steps += along(plane[np.triu_indices(len(axes), 1)], spread.sizes(angles, largest=largest))
        return steps

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        points = rng.standard_normal(shape)
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {"not of unit length (divide each row by its length; for angles use Circle())": ~self.holds(y)}


class Simplex(Flow):
    """Shares of a whole: rows that sum to 1, of shape (n, d).

    Sums that rounding has changed are set to 1, and a share of 0 counts as half the smallest positive one. A share
    that a subtraction has left in the place of 0 is 0.
    """

    multivariate = True
    # The largest share that counts as 0.
    _zero = 0.0

    def near(self, y: np.ndarray) -> Self:
        other = super().near(y)
        other._zero = residue(y, _SINGLE)
        return other

    def contains(self, y: TensorVariable) -> TensorVariable:
        return (y > -_SINGLE).all(axis=-1) & (abs(y.sum(axis=-1) - 1) <= _ROUNDING * y.type.shape[-1])

    def canonical(self, y: TensorVariable) -> TensorVariable:
        positive = pt.maximum(y, pt.switch(y > np.float64(self._zero), y, 1.0).min() / 2)
        return positive / positive.sum(axis=-1, keepdims=True)

    def _moved(self, y: TensorVariable, vectors: np.ndarray) -> Move:
        # Each part is multiplied by the exponential of its entry, and the row is divided by its new total.
        factors = np.exp(vectors)
        # With each part contiguous in memory, a density's sum over the parts is several times quicker.
        parts = pt.stack([y[:, j] for j in range(vectors.shape[1])])
        total = pt.dot(factors, parts)
        target = factors[:, :, None] * parts / total[:, None, :]
        log_jacobian = vectors.sum(axis=1, keepdims=True) - vectors.shape[1] * pt.log(total)
        return Move(target.dimshuffle(0, 2, 1), can_leave=False, log_jacobian=log_jacobian)

    def _sizes(self, spread: Spread, j: int) -> np.ndarray:
        y = np.maximum(spread.y, spread.y[spread.y > residue(spread.y, _SINGLE)].min() / 2)
        others = np.delete(y, j, axis=1)
        # A move of part j shifts its log odds, and keeps the ratios of the others.
        return spread.sizes(np.log(np.column_stack([y[:, j] / others.sum(axis=1), others[:, 1:] / others[:, :1]])))

    def far_steps(self, y: np.ndarray) -> list[Step]:
        return [100.0]

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.dirichlet(np.ones(shape[1]), shape[0])

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "negative, as no share is,": y <= -_SINGLE,
            "in percentages (divide them by 100)": self.holds(y / 100),
            "not a set of shares that sum to 1 (add the remainder, or divide each row by its sum)": ~self.holds(y),
        }

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        has_zero = (responses.y <= residue(responses.y, _SINGLE)).any(axis=1) & (responses.copies > 0)
        if responses.count(has_zero) > _MANY_ZEROS * responses.count():
            report(
                "zero shares",
                f"{responses.what} has a share of zero in {describe_rows(has_zero)}. A density on the simplex gives "
                "zeros no chance, so each counts as half the smallest positive share. That suits zeros from rounding, "
                "and biases the estimates if they are true zeros. Merge rare parts, or model the zeros apart.",
            )
