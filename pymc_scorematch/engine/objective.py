"""What the optimiser asks of a function to minimise: its value, gradient and Hessian."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from pymc.logprob.utils import ParameterValueError

# What an operation raises where its function is not defined.
UNDEFINED = (ParameterValueError, np.linalg.LinAlgError)


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at a point."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def constant(cls, value: float, size: int) -> "Expansion":
        return cls(value, np.zeros(size), np.zeros((size, size)))

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all())

    def times(self, factor: float) -> "Expansion":
        return self if factor == 1 else Expansion(factor * self.value, factor * self.gradient, factor * self.hessian)

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)


class Objective(Protocol):
    """A function to minimise. Its value is infinite or NaN where it is not defined."""

    def value(self, theta: np.ndarray) -> float: ...

    def expand(self, theta: np.ndarray) -> Expansion: ...


@dataclass(frozen=True)
class Penalised:
    """A loss plus a penalty."""

    loss: Objective
    penalty: Objective

    def value(self, theta: np.ndarray) -> float:
        return self.loss.value(theta) + self.penalty.value(theta)

    def expand(self, theta: np.ndarray) -> Expansion:
        return self.loss.expand(theta).plus(self.penalty.expand(theta))


@dataclass(frozen=True)
class Ridge:
    """A quadratic penalty on the distance from a centre, which keeps an estimate finite or a step short."""

    centre: np.ndarray
    curvature: np.ndarray

    def value(self, theta: np.ndarray) -> float:
        return self.expand(theta).value

    def expand(self, theta: np.ndarray) -> Expansion:
        gradient = self.curvature @ (theta - self.centre)
        return Expansion(float(gradient @ (theta - self.centre)) / 2, gradient, self.curvature)
