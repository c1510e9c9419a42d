"""What densities, losses and checks may ask of the set on which a response lives, and what it sees of the data."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor, check_finite
from pymc_scorematch.errors import DataError, describe_rows
from pymc_scorematch.numerics.matrices import ROUNDING
from pymc_scorematch.numerics.quantiles import weighted_quantiles
from pymc_scorematch.symbolic.program import evaluate

_MOST_SIZES = 10
# The narrowest interval that holds a quarter of a normal distribution, in standard deviations.
_QUARTER = 0.637

# The size of some moves; or for a built-in support the vector that generates one of them and its inverse.
Step = Any
_MOST_EXAMPLES = 200
# Whole steps double until they pass this many standard deviations of the response.
_REACH = 3.0


@dataclass(frozen=True)
class Responses:
    """The rows y, of which each stands for so many `copies`. Messages call them `what`, and their columns `names`."""

    y: np.ndarray
    copies: np.ndarray
    what: str
    names: Sequence[str] = ()

    @classmethod
    def of(cls, y: np.ndarray, copies: np.ndarray | None, what: str, names: Sequence[str] = ()) -> "Responses":
        return cls(y, np.ones(len(y)) if copies is None else copies, what, names)

    @property
    def counted(self) -> np.ndarray:
        """The rows that have a weight."""
        return self.y if self.copies.all() else self.y[self.copies > 0]

    def count(self, rows: np.ndarray | slice = slice(None)) -> float:
        """Return how many observations some rows stand for, or all of them."""
        return float(self.copies[rows].sum())

    def column_name(self, j: int) -> str:
        is_named = len(self.names) == self.y.shape[1] and isinstance(self.names[j], str)
        return repr(str(self.names[j])) if is_named else f"column {j}"

    def columns(self) -> Iterator["Responses"]:
        """Yield each response on its own."""
        if self.y.ndim == 1:
            yield self
            return
        for j, column in enumerate(self.y.T):
            yield replace(self, y=column, what=f"{self.what}, in {self.column_name(j)},")


@dataclass(frozen=True)
class Spread:
    """Some rows of a response. `residuals(values, others)` regresses values on the covariates and other columns."""

    y: np.ndarray
    weights: np.ndarray
    residuals: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def sizes(self, columns: np.ndarray, j: int = 0, largest: float | None = None, count: int = 2) -> np.ndarray:
        """Return at least `count` sizes of a shift in column j.

        They halve from `largest`, or else from the column's range, until they are about its spread given the rest.
        That spread is taken where the rows are densest, so that neither heavy tails nor a second mode widen it.
        """
        columns = columns.reshape(len(columns), -1)
        values = columns[:, j]
        if values.min() == values.max():
            raise DataError("A response is constant, so no scale can be chosen for the loss. Check the data.")
        if largest is None:
            largest = np.ptp(weighted_quantiles(values, self.weights, np.array([0.025, 0.975]))) or np.ptp(values)
        residuals = self.residuals(values, np.delete(columns, j, axis=1))
        starts = np.linspace(0.025, 0.725, 8)
        low, high = weighted_quantiles(residuals, self.weights, np.array([starts, starts + 0.25]))
        widths = high - low
        sd = widths[widths > ROUNDING * largest].min(initial=largest) / _QUARTER
        halvings = int(np.ceil(np.log2(largest / (1.1 * sd))))
        return (largest / 2.0 ** np.arange(max(halvings + 1, count)))[-_MOST_SIZES:]

    def second_moments(self, centred: bool) -> np.ndarray:
        """Return the mean outer product of the rows, about their mean or about 0."""
        y = self.y - centred * np.average(self.y, axis=0, weights=self.weights)
        return (y.T * self.weights) @ y / self.weights.sum()


class Move(NamedTuple):
    """An invertible map, applied to every row of y.

    Parameters
    ----------
    target : tensor
        Where the map takes y.
    inside : tensor, optional
        Marks the rows that stay in the support. By default all do.
    can_leave : bool
        Pass False only if no row can leave the support.
    step : int, optional
        For counts: the move stands for y + step e_j in each coordinate j alone, and `inside` is shaped like y.
    log_jacobian : tensor or float
        The log of the absolute Jacobian determinant of the map, at each row.

    Examples
    --------
    Doubling and halving a positive response:

    >>> y = pt.vector("y")
    >>> moves = [pms.Move(y * factor, log_jacobian=np.log(factor)) for factor in (2, 0.5)]
    >>> print(moves[0].target.eval({y: [1, 3]}, mode="FAST_COMPILE"))
    [2. 6.]
    """

    target: TensorVariable
    inside: Any = np.True_
    can_leave: bool = True
    step: int | None = None
    log_jacobian: Any = 0.0


class Support(ABC):
    """The set of possible responses. To define your own, subclass it and write `contains` and `moves`.

    A move is an invertible map, such as a shift. The loss compares the density at each row and at its image.

    Attributes
    ----------
    discrete : bool
        Whether the responses are whole numbers. The sizes of the moves are then 1, 2, 4 and so on.
    diameter : float
        The largest size of a move that can stay inside.
    examples : array, optional
        Some rows that it contains, from which `simulate` starts. By default it searches for some about the origin.

    Examples
    --------
    >>> class Hours(pms.Support):
    ...     discrete, diameter = True, 11
    ...     def contains(self, y):
    ...         return (y >= 0) & (y < 24) & pt.eq(y, pt.floor(y))
    ...     def moves(self, y, size):
    ...         return [pms.Move((y + size) % 24), pms.Move((y - size) % 24)]
    >>> night = pms.Density(lambda y: pt.cos(np.pi * y / 12), support=Hours())
    >>> loss = pms.pointwise_loss(night, [0, 12], pms.DiscreteLoss("log", steps=[6]))
    >>> print(loss.eval(mode="FAST_COMPILE").round(2))  # 2 log(1 + 1/e) and 2 log(1 + e)
    [0.63 2.63]
    """

    discrete: bool = False
    diameter: float = np.inf
    examples: Any = None
    multivariate: ClassVar[bool] = False
    # Whether an average of responses means anything, as that of angles does not.
    has_mean: bool = True

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def contains(self, y: TensorVariable) -> TensorVariable:
        """Say which responses lie in the support.

        Parameters
        ----------
        y : tensor, shape (n,) or (n, d)

        Returns
        -------
        tensor of bool
            One for each row, or for each entry if the columns are constrained separately.

        Examples
        --------
        >>> print(pms.Interval(0, 1).contains(pt.constant([0.5, 2.0])).eval(mode="FAST_COMPILE"))
        [ True False]
        """

    @abstractmethod
    def moves(self, y: TensorVariable, size: Step) -> Iterable[Move]:
        """Return the moves of one size. The inverse of each must be among them.

        Parameters
        ----------
        y : tensor, shape (n,) or (n, d)
        size : int or float
            How far to move: one of the `steps` of the loss.

        Returns
        -------
        iterable of Move

        Examples
        --------
        >>> moves = pms.Integers().moves(pt.constant([5.0]), 2)
        >>> print([move.target.eval(mode="FAST_COMPILE").item() for move in moves])
        [7.0, 3.0]
        """

    def all_moves(self, y: TensorVariable, steps: Sequence[Step]) -> list[Move]:
        """Return the moves of some steps as one, stacked on a first axis, unless each has a `step`."""
        moves = [move for step in steps for move in self.moves(y, step)]
        rows = pt.zeros(y.shape[:1], dtype="float64")
        inside = pt.stack([rows + move.inside for move in moves]) > 0
        log_jacobian = pt.stack([rows + move.log_jacobian for move in moves])
        return [Move(pt.stack([move.target for move in moves]), inside, log_jacobian=log_jacobian)]

    def steps(self, spread: Spread) -> list[Step]:
        """Return the sizes of move that suit some data."""
        if not self.discrete:
            largest = self.diameter / 2 if np.isfinite(self.diameter) else None
            return max((spread.sizes(spread.y, j, largest, 4) for j in range(spread.y[0].size)), key=len).tolist()
        centred = spread.y - np.average(spread.y, axis=0, weights=spread.weights)
        reach = _REACH * np.sqrt(np.average(centred**2, axis=0, weights=spread.weights).max())
        diameter = self.diameter
        steps = [1]
        while steps[-1] < reach and 2 * steps[-1] <= diameter:
            steps.append(2 * steps[-1])
        return steps

    def far_steps(self, y: np.ndarray) -> list[Step]:
        """Return steps that lead so far from these rows that any density with a finite total falls off there."""
        return [] if np.isfinite(self.diameter) else [int(1e3 * (np.abs(y).max() + 1))]

    def canonical(self, y: TensorVariable) -> TensorVariable:
        """Return the rows as a density sees them: angles within one turn, and shares that sum to exactly 1."""
        return y

    def near(self, y: np.ndarray) -> Self:
        """Return the support with some of these rows as its `examples`."""
        other = copy.copy(self)
        vars(other)["examples"] = y[:: -(-len(y) // _MOST_EXAMPLES)].copy()
        return other

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return rows from which Markov chains can start."""
        points = self.examples
        if points is None:
            points = np.concatenate([3.0**power * rng.standard_normal((5000, *shape[1:])) for power in range(-4, 9)])
            points = points.round() if self.discrete else points
        points = np.asarray(points, dtype=float).reshape(-1, *shape[1:])
        points = points[self.holds(points).reshape(len(points), -1).all(axis=1)]
        if not len(points):
            raise ValueError(f"No point of {self!r} was found for the draws to start from. Give some as its examples.")
        return rng.choice(points[:_MOST_EXAMPLES], shape[0])

    @property
    def has_whole_steps(self) -> bool:
        """Whether the sizes of its moves are 1, 2, 4 and so on, for a `DiscreteLoss`."""
        return self.discrete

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

    def holds(self, y: np.ndarray) -> np.ndarray:
        """Return `contains` for an array."""
        return evaluate([self.contains(as_tensor(y, "y"))])[0].astype(bool)

    def nearby(self, y: np.ndarray) -> np.ndarray:
        """Return other responses that the support holds, one for each row."""
        return np.roll(y, 1, axis=0)

    def check(self, y: np.ndarray, what: str) -> None:
        """Raise `DataError` unless every row of y lies in the support."""
        check_finite(y, what)
        if self.multivariate and y.ndim == 1:
            raise DataError(f"{what} has one column, but {self!r} needs rows of several, of shape (n, d).")
        for fault, bad in self._faults(y).items():
            if bad.any():
                first = ", ".join(f"{value:g}" for value in np.ravel(y[bad][0]))
                raise DataError(
                    f"{what} is {fault} in {describe_rows(bad)}; the first such value is {first}. "
                    f"Correct or drop those rows, or choose a family or density on another support than {self!r}."
                )

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Return each way of lying outside, in words, with a mask of where y does so."""
        return {"outside its support": ~self.holds(y)}

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:  # noqa: B027
        """Warn of rows in the support that no density on it would give. Under a user's, some are an error."""

    def edge_distances(self, y: TensorVariable) -> list[tuple[TensorVariable, TensorVariable]]:
        """Return, for each edge, where it exists and how far y is from it. Both broadcast against y."""
        raise ValueError(f'The losses that take derivatives in y do not work on {self!r}. Use loss="moves".')

    def smooth_distance(self, y: TensorVariable) -> TensorVariable:
        """Return a smooth function, shaped like y, that vanishes at the edge as fast as the distance does."""
        product = pt.ones_like(y)
        for _, distance in self.edge_distances(y):
            product = product * distance
        return product

    def off_the_edge(self, y: TensorVariable) -> TensorVariable:
        """Move the rows that lie on the edge inside by a rounding error, since a score may be infinite there."""
        return y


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
