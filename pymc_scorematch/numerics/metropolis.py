"""Independence Metropolis on a box, for a log density that takes many points at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

LogDensity = Callable[[np.ndarray], np.ndarray]
Box = tuple[np.ndarray, np.ndarray]

_MOST_ROUNDS = 4
_GOOD_EFFICIENCY = 0.55
# A proposal is moved out across a bound until only this share of its draws fall in the box.
_LEAST_INSIDE = 0.25


def _is_inside(points: np.ndarray, box: Box) -> np.ndarray:
    return ((points > box[0]) & (points < box[1])).all(axis=1)


@dataclass(frozen=True)
class Ellipsoid:
    """A centre, and a lower triangular root of a covariance or scale matrix."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Ellipsoid":
        """Return the mean and covariance of some points. QR keeps the digits of a thin ridge."""
        centre = points.mean(axis=0)
        return cls(centre, np.linalg.qr(points - centre, mode="r").T / np.sqrt(len(points)))

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, (points - self.centre).T, lower=True).T

    def placed(self, standard: np.ndarray) -> np.ndarray:
        return self.centre + standard @ self.root.T

    def moved(self, mean: np.ndarray, covariance: np.ndarray) -> "Ellipsoid":
        """Return the ellipsoid that has this mean and covariance in the standard coordinates."""
        return Ellipsoid(self.placed(mean), self.root @ np.linalg.cholesky(covariance))

    def towards(self, points: np.ndarray, weights: np.ndarray) -> "Ellipsoid":
        """Move to the moments of weighted points, less the part of the change that is noise (James-Stein)."""
        standard, size = self.standardised(points), len(self.centre)
        noise = weights @ weights
        mean = weights @ standard
        change = (standard - mean).T * weights @ (standard - mean) - np.eye(size)
        shift = max(1 - noise * size / (mean @ mean), 0)
        stretch = max(1 - noise * size * (size + 1) / (change**2).sum(), 0)
        return self.moved(shift * mean, np.eye(size) + stretch * change)


@dataclass(frozen=True)
class Proposal:
    """A multivariate t distribution, cut to a box."""

    shape: Ellipsoid
    box: Box

    @classmethod
    def matching(cls, target: Ellipsoid, box: Box, rng: np.random.Generator) -> "Proposal":
        """Return a proposal whose part in the box has nearly the target's moments.

        This is EM for a truncated normal. Where the target piles up on a bound, the centre moves out of the box, and
        leaves a tail inside that is nearly exponential.
        """
        shape, size = target, len(target.centre)
        noise = rng.standard_normal((4000, size))
        for _ in range(20):
            outside = target.standardised(points := shape.placed(noise))[~_is_inside(points, box)]
            inside = 1 - len(outside) / len(noise)
            if not _LEAST_INSIDE < inside < 0.99:
                break
            mean = outside.sum(axis=0) / len(noise)
            second = inside * np.eye(size) + outside.T @ outside / len(noise)
            shape = target.moved(mean, second - np.outer(mean, mean))
        return cls(shape, box)

    @property
    def freedom(self) -> float:
        """In many dimensions, heavy tails would waste most draws on the wrong distances from the centre."""
        return 7 + len(self.shape.centre)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        kept = np.zeros((0, len(self.shape.centre)))
        while len(kept) < count:
            scales = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
            points = self.shape.placed(scales * rng.standard_normal((count, kept.shape[1])))
            kept = np.vstack([kept, points[_is_inside(points, self.box)]])
        return kept[:count]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density in the box, less a constant."""
        squares = (self.shape.standardised(points) ** 2).sum(axis=1)
        return -(self.freedom + points.shape[1]) / 2 * np.log1p(squares / self.freedom)


@dataclass(frozen=True)
class Trial:
    """Draws from a proposal, with the target's log density and the logs of their importance weights."""

    proposal: Proposal
    points: np.ndarray
    log_density: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def of(cls, proposal: Proposal, target: LogDensity, count: int, rng: np.random.Generator) -> "Trial":
        points = proposal.draw(count, rng)
        log_density = np.nan_to_num(target(points), nan=-1e300, neginf=-1e300)
        return cls(proposal, points, log_density, log_density - proposal.log_density(points))

    @property
    def weights(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def efficiency(self) -> float:
        """The effective share of the draws, by Kish's formula."""
        return float(1 / (self.weights @ self.weights) / len(self.points))


def adapt(target: LogDensity, moments: Ellipsoid, box: Box, count: int, rng: np.random.Generator) -> Trial:
    """Improve a guess at the target's moments in rounds of `count` draws, and return the last round."""
    for _ in range(_MOST_ROUNDS):
        trial = Trial.of(Proposal.matching(moments, box, rng), target, count, rng)
        if trial.efficiency > _GOOD_EFFICIENCY:
            break
        moments = moments.towards(trial.points, trial.weights)
    return trial


def states(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the point at which a chain stands after each point is proposed to it. It starts at the first."""
    thresholds = (log_weights + rng.standard_exponential(len(log_weights))).tolist()
    visited, current = [], 0
    for index, threshold in enumerate(thresholds):
        current = index if threshold > log_weights[current] else current
        visited.append(current)
    return np.array(visited)
