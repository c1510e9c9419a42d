"""Sample a calibrated model by independence Metropolis, from a proposal that its fit has already described.

Proposals do not depend on the chain, so they are evaluated in batches, with no gradient and nothing compiled.

A chain is right only where its proposal reaches, and draws from a narrow proposal cannot show what it misses. So a
share of the proposals always goes far out, and tuning adds components to a mixture wherever the target outweighs it.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import ceil
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import linalg, special

from pymc_scorematch.compat import from_groups, is_circular
from pymc_scorematch.covariance.units import FEW_UNITS
from pymc_scorematch.display import progress
from pymc_scorematch.engine.model import Coordinates
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import ConvergenceError, check_count, listing
from pymc_scorematch.labels import labelled
from pymc_scorematch.numerics.threads import in_order, quiet_blas
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.shortcuts import at_many_points
from pymc_scorematch.term import is_term

LogDensity = Callable[[np.ndarray], np.ndarray]
Box = tuple[np.ndarray, np.ndarray]

_MOST_ROUNDS = 10
_EM_STEPS = 3
# Tuning ends early with this efficiency, if the target nowhere exceeds the proposal by more than this factor.
_GOOD_EFFICIENCY, _GOOD_RATIO = 0.6, 4
# In draws, on average, at the point that is hardest to leave.
_LONGEST_STAY = 6
# A proposal is moved out across a bound until only this share of its draws fall in the box.
_LEAST_INSIDE = 0.25
# The share of the proposals that go far out, while tuning and afterwards.
_FAR_IN_TUNING, _FAR = 0.4, 0.1
# The factors by which those are stretched, and how often each is used.
_STRETCHES, _CHANCES = np.array([2.5, 7, 20, 60, 200]), np.array([0.4, 0.3, 0.15, 0.1, 0.05])
# Keeps a component that serves a thin tail in use, and so in view.
_LEAST_SHARE = 0.02
# A variance changes if it lies this many times further out than noise would put it, and a coordinate is off at so many
# standard errors.
_BEYOND_NOISE, _OFF = 1.5, 3
# A bound that leaves this share of the draws inside changes nothing.
_NEARLY_ALL = 0.99

USE_NUTS = 'Use sampler="nuts".'
# Where the log prior is this much lower than near the fit, and 1 more for each parameter, the posterior has no mass.
_RULED_OUT = 50
_MOST_PARAMETERS = 150
_LEAST_EFFICIENCY = 0.05
# Numbers in each array of a batch, which keeps them in the processor's cache.
_BATCH = 2**15
_log = logging.getLogger("pymc")


def _is_inside(points: np.ndarray, box: Box) -> np.ndarray:
    return ((points > box[0]) & (points < box[1])).all(axis=1)


def _freedom(size: int) -> int:
    """In many dimensions, heavy tails would waste most draws on the wrong distances from the centre."""
    return 7 + size


def _standard_t(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((count, size)) * np.sqrt(_freedom(size) / rng.chisquare(_freedom(size), (count, 1)))


def _log_t(squares: np.ndarray, size: int) -> np.ndarray:
    """Return the log density of `_standard_t` at some squared distances, less a constant."""
    return -(_freedom(size) + size) / 2 * np.log1p(squares / _freedom(size))


@dataclass(frozen=True)
class Ellipsoid:
    """A centre, and a lower triangular root of a covariance or scale matrix. It draws as a t distribution."""

    centre: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Ellipsoid":
        """Return the mean and covariance of some points. QR keeps the digits of a thin ridge."""
        centre = points.mean(axis=0)
        return cls(centre, np.linalg.qr(points - centre, mode="r").T / np.sqrt(len(points)))

    @property
    def log_volume(self) -> float:
        return np.log(np.abs(np.diag(self.root))).sum()

    @property
    def axes(self) -> np.ndarray:
        """For each coordinate, the standard direction that moves it, and the others as their correlations say."""
        return self.root / np.linalg.norm(self.root, axis=1, keepdims=True)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, (points - self.centre).T, lower=True, check_finite=False).T

    def placed(self, standard: np.ndarray) -> np.ndarray:
        return self.centre + standard @ self.root.T

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.placed(_standard_t(count, len(self.centre), rng))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return _log_t((self.standardised(points) ** 2).sum(axis=1), len(self.centre)) - self.log_volume

    def moved(self, mean: np.ndarray, covariance: np.ndarray) -> "Ellipsoid":
        """Return the ellipsoid that has this mean and covariance in the standard coordinates."""
        return Ellipsoid(self.placed(mean), self.root @ np.linalg.cholesky(covariance))

    def _towards_within(self, basis: np.ndarray, points: np.ndarray, weights: np.ndarray) -> "Ellipsoid":
        """Move along some orthonormal standard directions, less the part of the change that is noise.

        The mean is shrunk as by James and Stein. A variance changes only along an eigenvector whose value lies well
        outside the range that noise alone would give (Marchenko and Pastur).
        """
        standard, noise = self.standardised(points) @ basis, basis.shape[1] * (weights @ weights)
        mean = weights @ standard
        mean *= 1 - noise / max(mean @ mean, noise)
        values, vectors = np.linalg.eigh((standard - mean).T * weights @ (standard - mean))
        is_real = np.abs(np.sqrt(np.abs(values)) - 1) > _BEYOND_NOISE * np.sqrt(noise)
        change, vectors = is_real * (np.maximum(values, 0.1) - 1), basis @ vectors
        return self.moved(basis @ mean, np.eye(len(basis)) + vectors * change @ vectors.T)

    def towards(self, points: np.ndarray, weights: np.ndarray) -> "Ellipsoid":
        """Move to the moments of weighted points.

        The coordinates whose own mean or variance is off by three errors go first, since a few points in one
        parameter's tail would otherwise pass their noise on to all the others.
        """
        scores, error = self.standardised(points) @ self.axes.T, np.sqrt(weights @ weights)
        is_off = np.maximum(np.abs(weights @ scores), np.abs(weights @ scores**2 - 1) / 2) > _OFF * error
        first = self._towards_within(np.linalg.qr(self.axes[is_off].T)[0], points, weights) if is_off.any() else self
        return first._towards_within(np.eye(len(is_off)), points, weights)

    def before_cut(self, box: Box, rng: np.random.Generator) -> tuple["Ellipsoid", float]:
        """Return an ellipsoid whose part in a box has nearly these moments, and the share of that part.

        This is EM for a truncated normal. Where the target piles up on a bound, the centre moves out of the box, and
        leaves a tail inside that is nearly exponential.
        """
        shape, size = self, len(self.centre)
        noise = rng.standard_normal((2000, size))
        for _ in range(20):
            points = shape.placed(noise)
            outside = self.standardised(points[~_is_inside(points, box)])
            inside = 1 - len(outside) / len(noise)
            if not _LEAST_INSIDE < inside < _NEARLY_ALL:
                break
            mean = outside.sum(axis=0) / len(noise)
            second = inside * np.eye(size) + outside.T @ outside / len(noise)
            shape = self.moved(mean, second - np.outer(mean, mean))
        return shape, max(inside, _LEAST_INSIDE)


@dataclass(frozen=True)
class _FarOut:
    """A t distribution whose draws are stretched: half along one coordinate, and half in all directions.

    Among many parameters, only the first kind can find a tail that one of them has.
    """

    shape: Ellipsoid

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        standard, axes = _standard_t(count, len(self.shape.centre), rng), rng.choice(self.shape.axes, count)
        part = np.where(rng.random((count, 1)) < 0.5, standard, axes * (standard * axes).sum(axis=1, keepdims=True))
        return self.shape.placed(standard + (rng.choice(_STRETCHES, (count, 1), p=_CHANCES) - 1) * part)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        standard, size = self.shape.standardised(points), points.shape[1]
        squares, along = (standard**2).sum(axis=1), (self.shape.axes @ standard.T) ** 2
        parts = []
        for stretch, chance in zip(_STRETCHES, _CHANCES / 2, strict=True):
            each = _log_t(squares - (1 - stretch**-2) * along, size)
            top = each.max(axis=0)
            parts.append(top + np.log(np.exp(each - top).mean(axis=0) * chance / stretch))
            parts.append(_log_t(squares / stretch**2, size) + np.log(chance) - size * np.log(stretch))
        return np.logaddexp.reduce(parts) - self.shape.log_volume


@dataclass(frozen=True)
class Mixture:
    """Distributions and their shares."""

    parts: Sequence[Ellipsoid | _FarOut]
    shares: np.ndarray

    def with_part(self, part: Ellipsoid | _FarOut, share: float) -> "Mixture":
        return Mixture([*self.parts, part], np.append((1 - share) * self.shares, share))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self.shares)
        return rng.permutation(np.vstack([part.draw(n, rng) for part, n in zip(self.parts, counts, strict=True)]))

    def by_part(self, points: np.ndarray) -> np.ndarray:
        """Return the log of each part's share times its density, of shape (parts, points)."""
        return np.array([part.log_density(points) for part in self.parts]) + np.log(self.shares)[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density, less a constant that depends only on the dimension."""
        return np.logaddexp.reduce(self.by_part(points))


def _try(
    proposal: Mixture, box: Box, target: LogDensity, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return draws in a box, the target's log density at them, and about how many attempts they took."""
    kept: list[np.ndarray] = []
    while (found := sum(map(len, kept))) < count:
        points = proposal.draw(count, rng)
        kept.append(points[_is_inside(points, box)])
    points = np.vstack(kept)[:count]
    log_density = target(points)
    return points, np.where(np.isfinite(log_density), log_density, -np.inf), count * count * len(kept) / found


@dataclass(frozen=True)
class Tuning:
    """A proposal, and the points of all rounds of tuning at which the target has a density.

    Under `weights` they are a sample of the target. `ratios` holds the target's density over the proposal's.
    """

    proposal: Mixture
    points: np.ndarray
    log_density: np.ndarray
    weights: np.ndarray
    ratios: np.ndarray

    @classmethod
    def of(cls, proposal: Mixture, points: np.ndarray, log_density: np.ndarray, log_drawn: np.ndarray) -> "Tuning":
        """Weigh points that were drawn with a log density of `log_drawn`, less a constant."""
        own, known = special.log_softmax(proposal.log_density(points) - log_drawn), log_density > -np.inf
        weights = (log_density - log_drawn)[known]
        weights -= np.logaddexp.reduce(weights)
        return cls(proposal, points[known], log_density[known], np.exp(weights), np.exp(weights - own[known]))

    @property
    def efficiency(self) -> float:
        """The draws that one proposal is worth: by Kish's formula, or less if a chain would stay long at any point.

        It is 0 for a target that has no density at any point.
        """
        return float(1 / max(self.weights @ self.ratios, self.ratios.max() / _LONGEST_STAY)) if self.ratios.size else 0


def _proposal(parts: list[Ellipsoid], shares: np.ndarray, box: Box, rng: np.random.Generator) -> Mixture:
    """Return a mixture whose components have some moments and shares in the box."""
    shapes, inside = zip(*(part.before_cut(box, rng) for part in parts), strict=True)
    shares = np.maximum(shares, _LEAST_SHARE) / inside
    return Mixture(shapes, shares / shares.sum())


def _refitted(parts: list[Ellipsoid], shares: np.ndarray, found: Tuning) -> tuple[list[Ellipsoid], np.ndarray]:
    """Fit a mixture to the weighted points by EM."""
    for _ in range(_EM_STEPS):
        owned = special.softmax(Mixture(parts, shares).by_part(found.points), axis=0) * found.weights + 1e-300
        shares = owned.sum(axis=1)
        parts = [part.towards(found.points, row / row.sum()) for part, row in zip(parts, owned, strict=True)]
    return parts, shares


def adapt(target: LogDensity, guess: Ellipsoid, box: Box, count: int, rng: np.random.Generator) -> Tuning:
    """Improve a guess at the target's moments in rounds of `count` draws.

    After the first, each round adds a component where the target most exceeds the proposal. A guess that fails its
    first round must then pass two in a row, since the far draws go further as more of a tail is found.
    """
    whole, parts, shares, was_good = guess, [guess], np.ones(1), True
    rounds: list[tuple[Mixture, float]] = []
    points, log_density, log_drawn = np.zeros((0, len(guess.centre))), np.zeros(0), np.zeros(0)
    while True:
        proposal = _proposal(parts, shares, box, rng)
        new, values, attempts = _try(
            wide := proposal.with_part(_FarOut(whole), _FAR_IN_TUNING), box, target, count, rng
        )
        # Each point is weighed against the proposals of all rounds together, so that no round forgets a tail.
        earlier = [np.log(tried) + each.log_density(new) for each, tried in rounds]
        points, log_density = np.vstack([points, new]), np.append(log_density, values)
        log_drawn = np.append(log_drawn, np.logaddexp.reduce([np.full(count, -np.inf), *earlier]))
        log_drawn = np.logaddexp(log_drawn, np.log(attempts) + wide.log_density(points))
        rounds.append((wide, attempts))
        found = Tuning.of(proposal.with_part(_FarOut(whole), _FAR), points, log_density, log_drawn)
        is_good = found.efficiency > _GOOD_EFFICIENCY and found.ratios.max() < _GOOD_RATIO
        if (is_good and was_good) or not found.efficiency or len(rounds) == _MOST_ROUNDS:
            return found
        whole, was_good = whole.towards(found.points, found.weights), is_good
        missed = found.weights * (found.ratios > min(_GOOD_RATIO, found.ratios.max()) / 2)
        if rounds[1:] and not is_good and missed.any():
            parts, shares = [*parts, whole.towards(found.points, missed / missed.sum())], np.append(0.9 * shares, 0.1)
        parts, shares = _refitted(parts, shares, found)


def states(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the point at which a chain stands after each point is proposed to it. It starts at the first."""
    thresholds = (log_weights + rng.standard_exponential(len(log_weights))).tolist()
    visited, current = [], 0
    for index, threshold in enumerate(thresholds):
        current = index if threshold > log_weights[current] else current
        visited.append(current)
    return np.array(visited)


def chain(
    tuning: Tuning, box: Box, target: LogDensity, draws: int, steps: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return a draw after every `steps` proposals, and its statistics. The start is resampled from the tuning."""
    start = rng.choice(len(tuning.points), 1, p=tuning.weights)
    points, log_density, _ = _try(tuning.proposal, box, target, draws * steps, rng)
    points, log_density = np.vstack([tuning.points[start], points]), np.append(tuning.log_density[start], log_density)
    visited = states(log_density - tuning.proposal.log_density(points), rng)
    return {
        "theta": points[visited[steps::steps]],
        "lp": log_density[visited[steps::steps]],
        "acceptance_rate": (np.diff(visited) > 0).reshape(draws, steps).mean(axis=1),
    }


@dataclass(frozen=True)
class Options:
    """The arguments of `pm.sample` that mean something here. `cores` and `initvals` are taken, and change no draw."""

    chains: int = 4
    tune: int = 1000
    random_seed: Any = None
    var_names: Sequence[str] | None = None
    progressbar: Any = True
    quiet: bool = False
    compute_convergence_checks: bool = True
    cores: int | None = None
    initvals: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        given = {name: value for name, value in given.items() if value is not None}
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f'sampler="independence" does not take {listing(unknown)}. It takes {listing(known, len(known))}. '
                "Leave that out, or use NUTS."
            )
        options = cls(**given)
        check_count("chains", options.chains)
        check_count("tune", options.tune, 100)
        return options


def _log_posterior(coordinates: Coordinates, problem: Problem, near: np.ndarray) -> LogDensity:
    model = coordinates.model
    others = [*model.basic_RVs, *(potential for potential in model.potentials if not is_term(potential))]
    graphs = [coordinates.log_density(part, jacobian=True) for part in (others, [*model.basic_RVs, *model.potentials])]
    rest, function = (at_many_points(coordinates.theta, graph, near) for graph in graphs)
    floor = np.nan_to_num(rest(near), nan=-np.inf).min() - _RULED_OUT - near.shape[1]
    size = max(_BATCH // sum(term.y.size for term in problem.terms), 1)

    def log_posterior(points: np.ndarray) -> np.ndarray:
        values = np.full(len(points), -np.inf)
        # A loss is lowest near the fit, so it cannot make up for such a prior. Far out it can take long to evaluate.
        log_prior = np.concatenate([rest(batch) for batch in np.split(points, range(size, len(points), size))])
        possible = np.flatnonzero(log_prior > floor)
        batches = [possible[start : start + size] for start in range(0, len(possible), size)]
        for batch, found in zip(batches, in_order(lambda i: function(points[batches[i]]), len(batches)), strict=True):
            values[batch] = found
        return values

    return log_posterior


def _box(coordinates: Coordinates, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of theta. An angle keeps to the one turn around its centre."""
    lower, upper = coordinates.box()
    is_angle = coordinates.where(lambda rv: is_circular(coordinates.model.rvs_to_transforms[rv]))
    return np.where(is_angle, centre - np.pi, lower), np.where(is_angle, centre + np.pi, upper)


def _data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    groups = {
        "observed_data": {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs},
        "constant_data": {variable.name: variable for variable in model.data_vars},
    }
    values = {key: dict(zip(graphs, evaluate(list(graphs.values())), strict=True)) for key, graphs in groups.items()}
    return {key: labelled(arrays, model) for key, arrays in values.items() if arrays}


def _variables(problem: Problem, thetas: np.ndarray, model: pm.Model, names: Any) -> dict[str, np.ndarray]:
    """Return the model's variables at draws of shape (chain, draw, p)."""
    space = problem.space
    values = space.stacked_variables(problem.basis.working(thetas.reshape(-1, thetas.shape[-1]).T).T)
    return {
        name: values[name].reshape(*thetas.shape[:2], *space.layout.shape(name)).astype(model[name].dtype)
        for name in space.layout.select(names)
    }


def sample_independently(draws: int, model: pm.Model, problem: Problem, normal: np.ndarray, options: Options) -> Any:
    """Return the groups of `pm.sample`. `normal` holds draws from an approximate posterior, in working coordinates."""
    check_count("draws", draws)
    if normal.shape[1] > _MOST_PARAMETERS:
        raise ConvergenceError(f"The independence sampler cannot mix with {normal.shape[1]} parameters. {USE_NUTS}")
    began, coordinates, points = perf_counter(), Coordinates(model), problem.space.natural(normal.T).T
    guess, target = Ellipsoid.of(points), _log_posterior(coordinates, problem, points[:2])
    tuning, *streams = np.random.default_rng(options.random_seed).spawn(1 + options.chains)
    show = bool(options.progressbar) and not options.quiet
    with quiet_blas(), progress("Sampling", None, show):
        box = _box(coordinates, guess.centre)
        tuned = adapt(target, guess, box, options.tune, tuning)
        if not tuned.efficiency:
            raise ConvergenceError(
                f"The model's log density is NaN or infinite at all of {options.tune} points around the fit. Check "
                "its priors, Potentials and observed variables with model.debug()."
            )
        if tuned.efficiency < max(_LEAST_EFFICIENCY, FEW_UNITS / options.tune):
            raise ConvergenceError(
                f"The independence sampler cannot mix here: after tuning, {options.tune} proposals are worth "
                f"{options.tune * tuned.efficiency:.0f} draws. The posterior is too far from normal. {USE_NUTS}"
            )
        steps = ceil(1.2 / tuned.efficiency)
        chains = [chain(tuned, box, target, draws, steps, rng) for rng in streams]
    stats = {name: np.array([each[name] for each in chains]) for name in chains[0]}
    index = {"chain": np.arange(options.chains), "draw": np.arange(draws)}
    posterior = labelled(_variables(problem, stats.pop("theta"), model, options.var_names), model, **index)
    acceptance, seconds = float(stats["acceptance_rate"].mean()), perf_counter() - began
    posterior.attrs.update(sampler="independence", acceptance_rate=acceptance, steps=steps, sampling_time=seconds)
    if not options.quiet:
        _log.info(
            f"Independence Metropolis accepted {acceptance:.0%} of its proposals, and made {steps} for each draw."
        )
    sample_stats = xr.Dataset({name: (list(index), value) for name, value in stats.items()}, index)
    return from_groups({"posterior": posterior, "sample_stats": sample_stats, **_data_groups(model)})
