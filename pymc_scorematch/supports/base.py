"""Supports: the sets on which densities live."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import LARGEST_COUNT, as_tensor, check_finite
from pymc_scorematch.errors import BoundaryWarning, DataError, describe_rows, warn
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.structure import unknowns


def _as_bound(value: Any, name: str, absent: float) -> TensorVariable:
    if isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    bound = as_tensor(absent if value is None else value, name)
    if moving := unknowns([bound]):
        raise ValueError(
            f"The {name} bound depends on the parameter {moving[0]}. Score matching sees only the shape of a "
            "density inside a known support, so it cannot estimate a bound. Use numbers or pm.Data."
        )
    return bound


def is_absent(bound: Variable) -> bool:
    """Say whether a bound is infinite everywhere, and will stay so."""
    return isinstance(bound, Constant) and bool(np.isinf(bound.data).all())


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Support:
    """A box of reals or integers. `lower` and `upper` are tensors, infinite where there is no bound."""

    lower: TensorVariable
    upper: TensorVariable
    discrete: ClassVar[bool] = False

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        object.__setattr__(self, "lower", _as_bound(lower, "lower", -np.inf))
        object.__setattr__(self, "upper", _as_bound(upper, "upper", np.inf))
        self.limits()

    def __repr__(self) -> str:
        lower, upper = (f"{b:g}" if b.ndim == 0 else f"<{b.shape}>" for b in evaluate([self.lower, self.upper]))
        return f"{type(self).__name__}({lower}, {upper})"

    def with_bounds(self, bounds: Sequence[TensorVariable]) -> Self:
        """Return a support of the same kind between two other tensors."""
        other = copy.copy(self)
        for name, bound in zip(("lower", "upper"), bounds, strict=True):
            object.__setattr__(other, name, bound)
        return other

    def limits(self, shape: tuple[int, ...] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds' present values, checked and broadcast to a response's shape."""
        lower, upper = evaluate([self.lower, self.upper])
        if np.isnan(lower).any() or np.isnan(upper).any():
            raise DataError("A bound is missing (NaN). Write None or an infinity where there is no bound.")
        if self.discrete and ((lower != np.floor(lower)).any() or (upper != np.floor(upper)).any()):
            raise DataError("The bounds of an integer support must be whole numbers. Both are included in it.")
        try:
            shape = np.broadcast_shapes(lower.shape, upper.shape) if shape is None else shape
            bounds = np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)
        except ValueError:
            raise DataError(
                f"Bounds of shapes {lower.shape} and {upper.shape} do not fit a response of shape {shape}. Give "
                "a number or one per row; for d responses a number, or shape (d,), (n, 1) or (n, d)."
            ) from None
        empty = lower > upper if self.discrete else lower >= upper
        if empty.any():
            raise DataError(f"The support is empty in {describe_rows(empty)}: lower must be below upper.")
        return bounds

    def contains(self, y: TensorVariable) -> TensorVariable:
        """Return a mask of the entries of y that lie in the support."""
        inside = (y >= self.lower) & (y <= self.upper)
        return inside & pt.eq(y, pt.floor(y)) if self.discrete else inside

    def check(self, y: np.ndarray, what: str) -> None:
        """Raise `DataError` unless every row of y lies in the support."""
        check_finite(y, what)
        lower, upper = self.limits(y.shape)
        faults = {
            "below the lower bound of its support": y < lower,
            "above the upper bound of its support": y > upper,
        }
        if self.discrete:
            faults = {
                "negative, and so outside its support,": (y < 0) & (lower >= 0),
                **faults,
                "fractional, though its support holds whole numbers only,": y != np.floor(y),
                "above 2^53, the limit up to which whole numbers are held exactly,": (y > LARGEST_COUNT)
                | (y < -LARGEST_COUNT),
            }
        for fault, bad in faults.items():
            if bad.any():
                raise DataError(
                    f"{what} is {fault} in {describe_rows(bad)}; the first such value is {y[bad][0]:g}. "
                    f"Correct or drop those rows, or choose another support than {self!r}."
                )

    def warn_if_misdescribed(self, y: np.ndarray, what: str) -> None:
        """Warn of rows that lie in the support, but in a way that no density on it would give."""
        if y.ndim == 2 and len(y) >= 20 and y.sum(axis=1).std() < 0.05 * y.std(axis=0).min():
            warn(
                f"{what} has nearly the same sum in every row, as shares of a whole have. Such data do not fill a "
                "box, so the estimates will be wrong. Model their log ratios, or leave one column out."
            )
        if not self.discrete:
            self._warn_if_censored(y, what)

    def _warn_if_censored(self, y: np.ndarray, what: str) -> None:
        """Warn when more rows lie on a bound than rounding would put there."""
        for bound in self.limits(y.shape):
            for distance in np.abs(y - bound).reshape(len(y), -1).T:
                on_bound = distance == 0
                if on_bound.sum() < max(3, 0.01 * len(y)):
                    continue
                nearest = np.unique(distance[~on_bound], return_counts=True)[1][:3]
                if on_bound.sum() > 2 * nearest.max(initial=0):
                    warn(
                        f"{what} lies exactly on a bound in {describe_rows(on_bound)}. That looks like censoring "
                        "(values moved to the bound), and a truncated model (values beyond it never seen) would "
                        "be biased. Drop those rows, or use pm.Censored.",
                        BoundaryWarning,
                    )
                    return


class Interval(Support):
    """A half-line, an interval or a box of real numbers.

    Parameters
    ----------
    lower, upper : float, array or pm.Data, optional
        None or an infinity means no bound. For one response, a number or shape (n,). For d responses,
        a number or shape (d,), (n, 1) or (n, d). A bound may not depend on a parameter.
    """


class Reals(Support):
    """The whole real line, in each coordinate."""

    def __init__(self) -> None:
        super().__init__()

    def __repr__(self) -> str:
        return "Reals()"


class Integers(Support):
    """The whole numbers from `lower` to `upper`, both included.

    Parameters
    ----------
    lower, upper : int, array or pm.Data, optional
        Shaped as for `Interval`. None or an infinity means no bound.
    """

    discrete = True

    def __init__(self, lower: Any = 0, upper: Any = None) -> None:
        super().__init__(lower, upper)
