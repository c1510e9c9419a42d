"""The supports that are no box: those of angles, directions and shares, a user's region, and one for each column."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_scorematch.arrays import as_floats, residue
from pymc_scorematch.errors import DataError, describe_rows, report
from pymc_scorematch.numerics.matrices import Spectrum
from pymc_scorematch.supports.base import Flow, Move, Responses, Spread, Step, Support, along
from pymc_scorematch.supports.box import Box, Reals

# What arithmetic in single precision can do to an entry.
SINGLE = 5e-7
# What rounding to two decimals can do to an entry.
_ROUNDING = 0.00501
_LONGEST_TURN = 2.0
# Zeros in a greater share of the rows than this are unlikely to come from rounding.
_MANY_ZEROS = 0.05


class Circle(Flow):
    """Angles in radians, of shape (n,), or (n, d) for a torus.

    The data may use any range, such as 0 to 2 pi. They are wrapped to between -pi and pi, where draws lie too.

    Examples
    --------
    >>> angles = pms.simulate(pms.VonMises(0, kappa=2), size=5000, random_seed=1)
    >>> with pm.Model():
    ...     density = pms.Density(lambda y, k: k * pt.cos(y), pm.Flat("kappa"), support=pms.Circle())
    ...     term = pms.score_matching("y", density, observed=angles)
    ...     print(pms.fit_map().summary()["estimate"].round().to_dict())
    {'kappa': 2.0}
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
        remedy = "convert degrees or hours to radians, as np.radians does degrees, and wrap radians by % (2 * pi)"
        return {f"more than two turns from 0 ({remedy}),": ~self.holds(y)}

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        if np.abs(responses.counted).max() > 2 * np.pi + _ROUNDING:
            report(
                "other support",
                f"{responses.what} goes beyond a full turn. Angles must be in radians: convert any others, and wrap by "
                "% (2 * pi).",
            )


class Sphere(Flow):
    """Directions: rows of length 1, of shape (n, d). Rows that are off by rounding are rescaled to length 1.

    Examples
    --------
    >>> directions = pms.simulate(pms.VonMisesFisher([0, 0, 2]), size=2000, random_seed=1)
    >>> with pm.Model():
    ...     density = pms.Density(lambda y, k: k * y[:, 2], pm.Flat("kappa"), support=pms.Sphere())
    ...     term = pms.score_matching("y", density, observed=directions)
    ...     print(pms.fit_map().summary()["estimate"].round().to_dict())
    {'kappa': 2.0}
    """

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

    Rows that are off by rounding are rescaled to sum to 1. A share of 0, or within floating-point error of 0, is
    replaced by half the smallest positive share.

    Examples
    --------
    >>> shares = pms.simulate(pms.Dirichlet([2, 2, 2]), size=2000, random_seed=1)
    >>> with pm.Model():
    ...     density = pms.Density(lambda y, a: (a - 1) * pt.log(y).sum(axis=1), pm.Flat("a"), support=pms.Simplex())
    ...     term = pms.score_matching("y", density, observed=shares)
    ...     print(pms.fit_map().summary()["estimate"].round().to_dict())
    {'a': 2.0}
    """

    multivariate = True
    # The largest share that counts as 0.
    _zero = 0.0

    def near(self, y: np.ndarray) -> Self:
        other = super().near(y)
        other._zero = residue(y, SINGLE)
        return other

    def contains(self, y: TensorVariable) -> TensorVariable:
        return (y > -SINGLE).all(axis=-1) & (abs(y.sum(axis=-1) - 1) <= _ROUNDING * y.type.shape[-1])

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
        y = np.maximum(spread.y, spread.y[spread.y > residue(spread.y, SINGLE)].min() / 2)
        others = np.delete(y, j, axis=1)
        # A move of part j shifts its log odds, and keeps the ratios of the others.
        return spread.sizes(np.log(np.column_stack([y[:, j] / others.sum(axis=1), others[:, 1:] / others[:, :1]])))

    def far_steps(self, y: np.ndarray) -> list[Step]:
        return [100.0]

    def starts(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.dirichlet(np.ones(shape[1]), shape[0])

    def _faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "negative, as no share is,": y <= -SINGLE,
            "in percentages (divide them by 100)": self.holds(y / 100),
            "not a set of shares that sum to 1 (add the remainder, or divide each row by its sum)": ~self.holds(y),
        }

    def warn_if_misdescribed(self, responses: Responses, is_users: bool = False) -> None:
        has_zero = (responses.y <= residue(responses.y, SINGLE)).any(axis=1) & (responses.copies > 0)
        if responses.count(has_zero) > _MANY_ZEROS * responses.count():
            report(
                "zero shares",
                f"{responses.what} has a share of zero in {describe_rows(has_zero)}. A density on the simplex gives "
                "zeros no chance, so each counts as half the smallest positive share. That suits zeros from rounding, "
                "and biases the estimates if they are true zeros. Merge rare parts, or model the zeros apart.",
            )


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

    Examples
    --------
    A standard normal, seen only inside a disc:

    >>> def in_disc(y):
    ...     return (y**2).sum(axis=1) < 4
    >>> points = np.random.default_rng(1).normal(size=(3000, 2))
    >>> with pm.Model():
    ...     density = pms.Density(lambda y, t: -t * (y**2).sum(axis=1) / 2, pm.Flat("tau"), support=pms.Region(in_disc))
    ...     term = pms.score_matching("y", density, observed=points[in_disc(points)])
    ...     print(pms.fit_map().summary()["estimate"].round().to_dict())
    {'tau': 1.0}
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

    Examples
    --------
    A binary response, and a normal one whose mean it shifts by 2:

    >>> rng = np.random.default_rng(1)
    >>> group = rng.integers(2, size=2000)
    >>> def logp(y, shift):
    ...     return -((y[:, 1] - shift * y[:, 0]) ** 2) / 2
    >>> with pm.Model():
    ...     density = pms.Density(logp, pm.Flat("shift"), support=pms.Columns(pms.Integers(0, 1), pms.Reals()))
    ...     term = pms.score_matching("y", density, observed=np.column_stack([group, rng.normal(2 * group)]))
    ...     print(pms.fit_map().summary()["estimate"].round().to_dict())
    {'shift': 2.0}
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
    def diameter(self) -> float:  # type: ignore[override]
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
