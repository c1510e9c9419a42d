"""Boxes of reals or integers: the supports in which each coordinate lies between two bounds."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import LARGEST_COUNT, as_tensor, residue
from pymc_scorematch.errors import BoundaryWarning, DataError, describe_rows, report
from pymc_scorematch.numerics.matrices import DIGITS
from pymc_scorematch.supports.base import Flow, Move, Responses, Spread, Step, Support
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.structure import unknowns

# In fewer rows, a pattern may be chance.
_ENOUGH_ROWS = 20
# Rows pile up on a bound if there are so many of them, they make this share of all, and they are this many times as
# common as each of the nearest values.
_PILE, _PILE_SHARE, _PILE_RATIO = 3, 0.01, 2
# What rounding to two decimals can do to the length of a direction.
_UNIT_LENGTH = 0.02


def _as_bound(value: Any, name: str, absent: float) -> TensorVariable:
    if isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    bound = as_tensor(absent if value is None else value, name)
    moving = unknowns([bound])
    if moving:
        raise ValueError(
            f"The {name} bound depends on the parameter {moving[0]}. Score matching sees only the shape of a "
            "density inside a known support, so it cannot estimate a bound. Use numbers or pm.Data."
        )
    return bound


def _is_absent(bound: Variable) -> bool:
    """Say whether a bound is infinite everywhere, and will stay so."""
    return isinstance(bound, Constant) and bool(np.isinf(bound.data).all())


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Box(Flow):
    """A box of reals or integers. `lower` and `upper` are tensors, infinite where there is no bound."""

    lower: TensorVariable
    upper: TensorVariable
    # The length of a step of 1, for all responses or for each.
    units: ClassVar[Any] = 1

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        object.__setattr__(self, "lower", _as_bound(lower, "lower", -np.inf))
        object.__setattr__(self, "upper", _as_bound(upper, "upper", np.inf))
        self.limits()

    def __repr__(self) -> str:
        bounds = map(np.unique, evaluate([self.lower, self.upper]))
        lower, upper = (f"{values[0]:g}" if len(values) == 1 else "varying" for values in bounds)
        return f"{type(self).__name__}({lower}, {upper})"

    @property
    def tensors(self) -> tuple[TensorVariable, TensorVariable]:
        return self.lower, self.upper

    def with_tensors(self, tensors: Sequence[TensorVariable]) -> Self:
        other = copy.copy(self)
        vars(other).update(zip(("lower", "upper"), tensors, strict=True))
        return other

    def values(self, shape: tuple[int, ...]) -> Sequence[np.ndarray]:
        return self.limits(shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.limits()[0].shape

    @property
    def diameter(self) -> float:  # type: ignore[override]
        lower, upper = self.limits()
        return (upper - lower).max()

    @property
    def whole(self) -> Any:
        """Whether the responses are whole numbers, for all or for each."""
        return self.discrete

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
        inside = (y >= self.lower) & (y <= self.upper)
        return inside & pt.eq(y, pt.floor(y)) if self.discrete else inside

    def holds(self, y: np.ndarray) -> np.ndarray:
        return self.clip(y) == y

    def moves(self, y: TensorVariable, size: Step) -> Iterator[Move]:
        if not self.has_whole_steps:
            yield from super().moves(y, size)
            return
        above, below = y + size * self.units, y + -size * self.units
        yield Move(above, above <= self.upper, not _is_absent(self.upper), size)
        yield Move(below, below >= self.lower, not _is_absent(self.lower), -size)

    def all_moves(self, y: TensorVariable, steps: Sequence[Step]) -> list[Move]:
        if not self.has_whole_steps:
            return super().all_moves(y, steps)
        return [move for step in steps for move in self.moves(y, step)]

    def steps(self, spread: Spread) -> list[Step]:
        return Support.steps(self, spread) if self.discrete else super().steps(spread)

    def near(self, y: np.ndarray) -> Self:
        return self

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        centre = self.clip(np.zeros(shape))
        return self.clip(centre + rng.standard_normal(shape), 0 if self.discrete else min(self.diameter, 1) / 10)

    def clip(self, y: np.ndarray, margin: Any = 0) -> np.ndarray:
        """Return the nearest points of the box that keep a margin from its bounds."""
        lower, upper = self.limits(y.shape)
        return np.clip(np.where(self.whole, y.round(), y), lower + margin, upper - margin)

    def nearby(self, y: np.ndarray) -> np.ndarray:
        lower, upper = self.limits(y.shape)
        return np.where(y + 1 <= upper, y + 1, np.maximum(y - 1, lower))

    def edge_distances(self, y: TensorVariable) -> list[tuple[TensorVariable, TensorVariable]]:
        return [
            (~pt.isinf(bound), pt.switch(pt.isinf(bound), 1.0, distance))
            for bound, distance in ((self.lower, y - self.lower), (self.upper, self.upper - y))
            if not _is_absent(bound)
        ]

    def smooth_distance(self, y: TensorVariable) -> TensorVariable:
        product = super().smooth_distance(y)
        if _is_absent(self.lower) or _is_absent(self.upper):
            return product
        return product / pt.switch(~pt.isinf(self.lower) & ~pt.isinf(self.upper), self.upper - self.lower, 1.0)

    def off_the_edge(self, y: TensorVariable) -> TensorVariable:
        for bound, side, limit in ((self.lower, 1, pt.maximum), (self.upper, -1, pt.minimum)):
            if not _is_absent(bound):
                y = limit(y, bound + side * pt.switch(pt.isinf(bound), 0.0, pt.abs(bound) * 1e-15 + 1e-50))
        return y

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        lower, upper = self.limits(y.shape)
        faults = {
            "below the lower bound of its support": y < lower,
            "above the upper bound of its support": y > upper,
        }
        if not self.discrete:
            return faults
        return {
            "negative, and so outside its support,": (y < 0) & (lower >= 0),
            **faults,
            "fractional, though its support holds whole numbers only,": y != np.floor(y),
            "above 2^53, the limit up to which whole numbers are held exactly,": np.abs(y) > LARGEST_COUNT,
        }

    def _surface(self, y: np.ndarray) -> str | None:
        """Say what surface the rows lie on, if they do not fill the box."""
        if y.ndim == 1:
            return None
        wrong = "Such data do not fill a box, so the estimates would be wrong."
        least = 0.05 * y.std(axis=0).min()
        if y.sum(axis=1).std() < least:
            remedy = "Leave one column out." if self.discrete else "Use the support Simplex(), with sums of 1."
            return f"has nearly the same sum in every row, as shares of a whole have. {wrong} {remedy}"
        lengths = np.sqrt(np.einsum("ij,ij->i", y, y))
        if not self.discrete and lengths.std() < least and np.abs(lengths - 1).max() < _UNIT_LENGTH:
            return f"has rows of length 1, as directions have. {wrong} Use the support Sphere()."
        return None

    def _doubts(self, responses: Responses, is_users: bool) -> Iterator[str]:
        """Yield the reasons to think that responses which fill the box belong on another support."""
        lower, upper = self.limits()
        is_turn = np.isclose(upper - lower, 2 * np.pi, rtol=1e-3) | ((upper - lower == 360) & (lower <= 0))
        if is_turn.any() and not self.discrete:
            yield (
                f"{responses.what} lies on an interval of one turn, as angles do. An interval has two ends, so the fit "
                "depends on where the circle is cut. For angles use the support Circle(), in radians."
            )
        for j, column in enumerate(responses.columns()):
            if self.discrete and is_users and (spacing := _spacing(column)) > 1:
                yield (
                    f"{column.what} takes only values that are {spacing} apart, and its support has the whole numbers "
                    "between them too. Unless the density gives those no mass, the estimates would be wrong. Recode it "
                    "as consecutive whole numbers, such as 0 and 1 for -1 and 1."
                )
            if not self.discrete and _is_binary(column.counted):
                where = f"in {responses.column_name(j)} " if responses.y.ndim == 2 else ""
                yield (
                    f"{responses.what} takes only two values {where}where its support is continuous, so the estimates "
                    "would be wrong. A binary response needs Integers(0, 1), and beside others "
                    'Columns(Integers(0, 1), Reals()), or in a network the family "mixed_graph".'
                )

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        if responses.count() >= _ENOUGH_ROWS:
            surface = self._surface(responses.counted)
            if surface and is_users and not self.discrete:
                raise DataError(f"{responses.what} {surface}")
            doubt = f"{responses.what} {surface}" if surface else next(self._doubts(responses, is_users), None)
            if doubt:
                report("other support", doubt)
        if not self.discrete:
            self._warn_if_censored(responses)

    def _warn_if_censored(self, responses: Responses) -> None:
        """Warn when more rows lie on a bound than rounding would put there."""
        for bound in self.limits(responses.y.shape):
            if np.isinf(bound).all():
                continue
            for column in replace(responses, y=np.abs(responses.y - bound)).columns():
                unit = DIGITS * column.y.max(where=np.isfinite(column.y), initial=1e-200)
                on_bound = (column.y <= residue(column.y, unit)) & (column.copies > 0)
                if column.count(on_bound) < max(_PILE, _PILE_SHARE * column.count()):
                    continue
                places = np.unique(np.round(column.y[~on_bound] / unit), return_inverse=True)[1]
                nearest = np.bincount(places, column.copies[~on_bound])[:3]
                if column.count(on_bound) > _PILE_RATIO * nearest.max(initial=0):
                    report(
                        "censored",
                        f"{column.what} lies exactly on a bound in {describe_rows(on_bound)}. That looks like "
                        "censoring (values moved to the bound), and a truncated model (values beyond it never seen) "
                        "would be biased. Drop those rows, or use pm.Censored.",
                        BoundaryWarning,
                    )
                    return


def _is_binary(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool(np.minimum(values - low, high - values).max() < DIGITS * (high - low))


def _spacing(column: Responses) -> int:
    """Return the common divisor of the gaps between whole numbers, or 1 if so few rows vary that it may be chance."""
    values = column.counted.astype(np.int64)
    # The first rows nearly always settle it.
    if np.gcd.reduce(values[:100] - values[0]) == 1:
        return 1
    commonest = np.bincount(np.unique(column.y, return_inverse=True)[1], column.copies).max()
    return int(np.gcd.reduce(values - values[0])) if column.count() - commonest >= _ENOUGH_ROWS else 1


def as_box(support: Support) -> Box:
    """Return a support as the box that it must be, for sums, integrals and truncation."""
    if not isinstance(support, Box):
        raise ValueError(
            "Moments, probabilities and truncation need Reals, Interval or Integers as the support, and this is "
            f"{support!r}. Work with draws, from simulate or from predict(kind='draws')."
        )
    return support


class Interval(Box):
    """A half-line, an interval or, for several responses, a product of intervals.

    Parameters
    ----------
    lower, upper : float, array or pm.Data, optional
        None or an infinity means no bound. For one response, a number or shape (n,). For d responses,
        a number or shape (d,), (n, 1) or (n, d). A bound may not depend on a parameter.

    Examples
    --------
    >>> print(pms.Density(lambda y: pt.log(y), support=pms.Interval(0, 1)).mean().round(3))  # Beta(2, 1)
    0.667
    """


class Reals(Box):
    """The whole real line, in each coordinate.

    Examples
    --------
    >>> print(pms.Density(lambda y: -y**2 / 8, support=pms.Reals()).variance().round(3))
    4.0
    """

    def __init__(self) -> None:
        super().__init__()

    def __repr__(self) -> str:
        return "Reals()"


class Integers(Box):
    """The whole numbers from `lower` to `upper`, both included.

    Parameters
    ----------
    lower, upper : int, array or pm.Data, optional
        Shaped as for `Interval`. None or an infinity means no bound.

    Examples
    --------
    >>> die = pms.Density(lambda y: 0 * y, support=pms.Integers(1, 6))
    >>> print(die.mean().round(3))
    3.5
    """

    discrete = True

    def __init__(self, lower: Any = 0, upper: Any = None) -> None:
        super().__init__(lower, upper)


class MixedBox(Box):
    """A box of whole numbers in some columns and of reals in the others, whose moves are whole multiples of `units`."""

    has_whole_steps = True
    whole: Any = None

    def __init__(self, lower: np.ndarray, upper: np.ndarray, whole: np.ndarray, units: np.ndarray) -> None:
        super().__init__(lower, upper)
        vars(self).update(whole=whole, units=units)

    def __repr__(self) -> str:
        return f"{self.whole.sum()} whole and {(~self.whole).sum()} real columns"

    def values(self, shape: tuple[int, ...]) -> Sequence[np.ndarray]:
        return [*self.limits(shape), self.whole, self.units]

    def contains(self, y: TensorVariable) -> TensorVariable:
        return super().contains(y) & (pt.eq(y, pt.floor(y)) | ~self.whole)

    def steps(self, spread: Spread) -> list[Step]:
        return Integers().steps(replace(spread, y=spread.y / self.units))

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return super()._faults(y) | {"fractional in a column of whole numbers": self.whole & (y != np.floor(y))}

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        """Each column has a kind of its own, so none is taken for another."""
