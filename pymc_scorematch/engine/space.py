"""The vector theta that a fit works on, its working coordinates, and its relation to the user's variables.

A raw year and its square leave a Hessian with no correct digit. So such a column is replaced by what the
columns before it leave unexplained, before any product is formed: theta = T u, with T unit triangular.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from pymc_scorematch.errors import listing, suggestion
from pymc_scorematch.labels import Layout, flatten
from pymc_scorematch.laws.gaussian import MvNormalLaw
from pymc_scorematch.numerics.jacobians import Predictor, dense
from pymc_scorematch.numerics.matrices import Spectrum
from pymc_scorematch.symbolic.derivatives import Transient

# A column is replaced if the earlier ones leave less than this share of its norm unexplained.
_ILL = 0.02
# What is left of it is rounding error if it is this small a share of the parts that cancelled.
_ROUNDING = 1e-12


def check_initval(name: str, free: Collection[str]) -> None:
    if name not in free:
        raise ValueError(f"initvals names {name!r}, which is no free variable. {suggestion(str(name), free)}")


def as_initval(name: str, value: Any, shape: tuple[int, ...], dtype: str = "float64") -> np.ndarray:
    """Return a start in a variable's shape. It may be flat, in the order of the summary."""
    try:
        value = np.reshape(value, shape) if np.shape(value) == (np.prod(shape),) else value
        return np.array(np.broadcast_to(value, shape), dtype=dtype)
    except (ValueError, TypeError):
        raise ValueError(f"The initial value of {name} must have shape {shape}, and hold numbers.") from None


class Space(ABC):
    """A box of parameter vectors.

    `labels`, `lower`, `upper` and `start` have one entry per coordinate of theta. `layout` covers every
    reported variable, of which `free` are those that are not derived from others.
    """

    labels: list[str]
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    layout: Layout
    free: list[str]
    edge_advice: str | None = None
    # How many rows the estimate uses up, if it is known to exist with fewer rows than parameters.
    least_rows: int | None = None
    # Marks the coordinates whose start the user gave.
    is_given: np.ndarray | bool = False

    @abstractmethod
    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return every reported variable, on the user's scale."""

    @abstractmethod
    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's Jacobian times the (p, m) `directions`, of shape (its size, m)."""

    def theta_of(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Undo `variables`, from the free ones."""
        return flatten(variables, self.free)

    def started_at(self, initvals: Mapping[str, Any]) -> Self:
        """Return the space with another start for some of its free variables."""
        if not initvals:
            return self
        variables = self.variables(self.start)
        for name, value in initvals.items():
            check_initval(name, self.free)
            variables[name] = as_initval(name, value, variables[name].shape)
        other = copy.copy(self)
        with np.errstate(divide="ignore"):
            other.start = self.theta_of(variables)
        other.check_start()
        other.is_given = other.start != self.start
        return other

    def check_start(self) -> None:
        outside = ~((self.start >= self.lower) & (self.start <= self.upper) & np.isfinite(self.start))
        if outside.any():
            names = self.names(outside)
            raise ValueError(
                f"The initial value of {names} lies outside its prior's support or its own range, or is not finite. "
                "Change initvals."
            )

    def names(self, chosen: np.ndarray) -> str:
        """List the coordinates at some positions, or under a mask, for a message."""
        return listing(np.array(self.labels)[chosen])

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the values that `labels` name, if theta is in working coordinates."""
        return theta

    def reported(self, theta: np.ndarray) -> np.ndarray:
        """Return `natural`, with any coordinate that is fitted on another scale as the user knows it."""
        return theta

    def advice(self, indices: np.ndarray, on_edge: bool) -> str | None:
        """Say what it means that some coordinates ended on their edge, or else nowhere, if that is known."""
        return self.edge_advice if on_edge else None

    def is_transformed(self, index: int) -> bool:
        """Say whether a coordinate reaches the edge of its variable's range only at infinity."""
        return False

    def is_angle(self, name: str) -> bool:
        """Say whether a derived variable is known to be an angle."""
        return False

    def objection(self, theta: np.ndarray) -> str | None:
        """Say why a point of the box stands for no valid parameters, if it does not."""
        return None

    def at_bound(self, theta: np.ndarray) -> np.ndarray:
        """Mark the coordinates that lie on the edge of the box."""
        return (theta <= self.lower) | (theta >= self.upper)

    def clipped(self, theta: np.ndarray) -> np.ndarray:
        return np.clip(theta, self.lower, self.upper)

    def blocked(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Mark the coordinates that lie on the edge, and that a step would take beyond it."""
        return ((theta <= self.lower) & (step < 0)) | ((theta >= self.upper) & (step > 0))

    def ahead(self, theta: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bound that each coordinate moves towards, and the multiple of the step that reaches it."""
        wall = np.where(step < 0, self.lower, self.upper)
        return wall, np.where(step != 0, (wall - theta) / step, np.inf)

    def inside(self, theta: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Move coordinates that lie on the edge a little way in."""
        margin = np.minimum(sd, self.upper - self.lower) / 4
        return theta + margin * (theta <= self.lower) - margin * (theta >= self.upper)

    def normal_draws(self, mean: np.ndarray, root: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (count, p) draws from a normal distribution of covariance root root', restricted to valid points."""
        kept: list[np.ndarray] = []
        while len(kept) < count:
            kept += [theta for theta in self._draws_in_box(mean, root, count, rng) if not self.objection(theta)]
        return np.array(kept[:count])

    def _draws_in_box(self, mean: np.ndarray, root: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        draws = mean + rng.standard_normal((count, root.shape[1])) @ root.T
        near = np.flatnonzero(np.minimum(mean - self.lower, self.upper - mean) < 9 * np.linalg.norm(root, axis=1))
        if len(near):
            block = root[near] @ root[near].T
            cut = MvNormalLaw(mean[None, near], block, self.lower[None, near], self.upper[None, near]).draw(
                rng, (count,)
            )
            draws += (cut - draws[:, near]) @ Spectrum(block).solve(root[near] @ root.T)
            draws[:, near] = cut
        return draws

    def stacked_variables(self, thetas: np.ndarray) -> dict[str, np.ndarray]:
        """Return `variables` at each of several points, stacked on a first axis."""
        points = [self.variables(theta) for theta in thetas]
        return {name: np.array([point[name] for point in points]) for name in self.layout.dims}


class Basis(Transient):
    """The matrix T. Without one, the working coordinates are theta itself."""

    def __init__(self, matrix: Any = None) -> None:
        self.matrix = matrix

    def natural(self, working: Any) -> Any:
        """Return T times a vector or a matrix."""
        return working if self.matrix is None else self.matrix @ working

    def working(self, natural: np.ndarray) -> np.ndarray:
        """Undo `natural`."""
        if self.matrix is None:
            return natural
        return spsolve(self.matrix.tocsc(), natural, permc_spec="NATURAL").reshape(natural.shape)

    def directions(self, size: int) -> Any:
        return sparse.eye_array(size, format="csc") if self.matrix is None else self.matrix.tocsc()

    def pulled(self, derivatives: np.ndarray) -> np.ndarray:
        """Turn derivatives in theta, along the first axis, into derivatives in the working coordinates."""
        return derivatives if self.matrix is None else self.matrix.T @ derivatives

    @cached_property
    def _parts(self) -> dict[bytes, tuple[Any, np.ndarray] | None]:
        return {}

    def rebased(self, predictor: Predictor) -> Predictor:
        """Return a predictor's Jacobian in the working coordinates."""
        if self.matrix is None:
            return predictor
        key = predictor.index.tobytes()
        if key not in self._parts:
            rows = self.matrix[predictor.index]
            used = np.unique(rows.indices)
            self._parts[key] = (rows[:, used], used) if rows.nnz > len(predictor.index) else None
        found = self._parts[key]
        if found is None:
            return predictor
        design = predictor.design
        return Predictor(design @ found[0] if sparse.issparse(design) else (dense(found[0]).T @ design.T).T, found[1])


def _orthogonalising(gram: np.ndarray, among: np.ndarray) -> Any:
    """Return the T that makes the ill columns, among some, orthogonal to those before them; or None."""
    norms = np.sqrt(np.diag(gram)[among])
    scaled = gram[np.ix_(among, among)] / norms / norms[:, None]
    scaled[np.diag_indices(len(among))] += 1e-14 * len(among)
    factor = linalg.cholesky(scaled.T, overwrite_a=True)
    ill = np.flatnonzero(np.diag(factor) < _ILL)
    if not ill.size:
        return None
    units = np.zeros((len(among), len(ill)))
    units[ill, np.arange(len(ill))] = factor[ill, ill]
    shifts = linalg.solve_triangular(factor, units)
    shifts[ill, np.arange(len(ill))] = 0
    row, column = np.nonzero(np.abs(shifts) > 1e-14)
    values = shifts[row, column] * norms[ill[column]] / norms[row]
    return sparse.eye_array(len(gram)) + sparse.csr_array((values, (among[row], among[ill[column]])), shape=gram.shape)


def find_basis(gram_in: Callable[[Basis], np.ndarray], among: np.ndarray) -> Basis:
    """Find the basis from the design's Gram matrix, which is worked out anew as its digits improve.

    A column that the others explain exactly stays as it is, so that the fit names it as collinear.
    """
    basis, gram = Basis(), gram_in(Basis())
    norms, exact = np.sqrt(np.diag(gram)), np.zeros(len(gram), dtype=bool)
    for _ in range(5):
        exact |= ~(np.sqrt(np.diag(gram)) > _ROUNDING * (abs(basis.directions(len(gram))).T @ norms))
        live = among[~exact[among]]
        step = _orthogonalising(gram, live) if len(live) and np.isfinite(gram).all() else None
        if step is None:
            break
        basis = Basis(sparse.csr_array(basis.natural(step)))
        gram = gram_in(basis)
    if basis.matrix is None:
        return basis
    matrix = sparse.csr_array(basis.matrix @ sparse.diags_array(1.0 * ~exact) + sparse.diags_array(1.0 * exact))
    matrix.eliminate_zeros()
    return Basis(matrix if matrix.nnz > len(gram) else None)


class WorkingSpace(Space):
    """A space seen in working coordinates. Those with bounds are the same in both."""

    def __init__(self, space: Space, basis: Basis) -> None:
        self._space, self._basis = space, basis
        self.labels, self.lower, self.upper = space.labels, space.lower, space.upper
        self.start, self.layout, self.free = basis.working(space.start), space.layout, space.free

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return self._basis.natural(theta)

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.variables(self.natural(theta))

    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.push(self.natural(theta), self.natural(directions))

    def reported(self, theta: np.ndarray) -> np.ndarray:
        return self._space.reported(self.natural(theta))

    def advice(self, indices: np.ndarray, on_edge: bool) -> str | None:
        return self._space.advice(indices, on_edge)

    def is_transformed(self, index: int) -> bool:
        return self._space.is_transformed(index)

    def objection(self, theta: np.ndarray) -> str | None:
        return self._space.objection(self.natural(theta))
