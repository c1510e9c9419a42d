"""The vector theta that a fit works on, and its relation to the variables that the user wrote."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_scorematch.errors import DataError
from pymc_scorematch.labels import Layout
from pymc_scorematch.laws.gaussian import MvNormalLaw
from pymc_scorematch.matrices import Spectrum

MOST_PARAMETERS = 5000


def check_size(parameters: int) -> None:
    """Refuse a model whose dense covariance would not fit."""
    if parameters > MOST_PARAMETERS:
        raise DataError(
            f"The model has {parameters:,} free parameters, and the limit for a dense covariance is "
            f"{MOST_PARAMETERS:,} parameters. Use fewer, for instance by merging the levels of a factor."
        )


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

    @abstractmethod
    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return every reported variable, on the user's scale."""

    @abstractmethod
    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's Jacobian times the (p, m) `directions`, of shape (its size, m)."""

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the values that `labels` name, if theta is in working coordinates."""
        return theta

    def reported(self, theta: np.ndarray) -> np.ndarray:
        """Return `natural`, with any coordinate that is fitted on another scale as the user knows it."""
        return theta

    def advice(self, indices: np.ndarray, on_edge: bool) -> str | None:
        """Say what it means that some coordinates ended on their edge, or else nowhere, if that is known."""
        return None

    def is_transformed(self, index: int) -> bool:
        """Say whether a coordinate reaches the edge of its variable's range only at infinity."""
        return False

    def objection(self, theta: np.ndarray) -> str | None:
        """Say why a point of the box stands for no valid parameters, if it does not."""
        return None

    def at_bound(self, theta: np.ndarray) -> np.ndarray:
        """Mark the coordinates that lie on the edge of the box."""
        return (theta <= self.lower) | (theta >= self.upper)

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
